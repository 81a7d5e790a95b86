"""What ScanB finds, and how often it finds what is not there."""

import tracemalloc

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import binom

from scanb_plugins import ScanB, ScanBWarning


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def autoregressive(rng, n, phi):
    return lfilter([(1 - phi**2) ** 0.5], [1, -phi], rng.normal(size=n + 100))[100:]


def count_with_breaks(signals, **options):
    return sum(len(ScanB(**options).fit_predict(x)) > 1 for x in signals)


def test_the_level_on_independent_samples(rng):
    """At alpha 0.1 the level is about 0.06. A third of that, or three times, would pass under 1% of the time."""
    laws = [rng.standard_normal, rng.standard_cauchy, rng.standard_exponential, lambda n: rng.poisson(2, n)]
    count = count_with_breaks((law(200) for law in laws * 150), alpha=0.1)
    assert binom.isf(0.01, 600, 0.06 / 3) < count < binom.ppf(0.01, 600, 0.06 * 3)


@pytest.mark.filterwarnings("ignore::scanb_plugins.ScanBWarning")
def test_the_level_under_dependence(rng):
    """At three times the 0.05 asked, 27 of 180 signals would have a break."""
    laws = [
        lambda: autoregressive(rng, 300, 0.4),
        lambda: autoregressive(rng, 300, 0.85),
        lambda: autoregressive(rng, 300, -0.7),
        lambda: np.convolve(rng.normal(size=307), np.ones(8), "valid"),
        lambda: np.cumsum(rng.random(300) < 0.1) % 2,
        lambda: 4 * (np.arange(300) % 24 < 12) + rng.normal(size=300),
    ]
    assert count_with_breaks(law() for law in laws * 30) < binom.ppf(0.01, 180, 0.15)
    assert count_with_breaks((laws[1]() for _ in range(10)), dependence="none") >= 9


CHANGES = {
    "mean": lambda r: np.r_[r.normal(size=400), r.normal(1, 1, 400)],
    "scale": lambda r: np.r_[r.normal(size=400), r.normal(0, 2, 400)],
    "shape": lambda r: np.r_[r.normal(size=400), r.choice([-0.95, 0.95], 400) + r.normal(0, 0.3, 400)],
    "correlation": lambda r: np.r_[r.normal(size=(400, 2)), r.normal(size=(400, 2)) @ [[1, 0.9], [0, 0.436]]],
    "autocorrelation": lambda r: np.r_[autoregressive(r, 400, 0.6), autoregressive(r, 400, -0.6)],
    "period": lambda r: np.sin(np.arange(800) / np.repeat([3, 1.5], 400)) + r.normal(0, 0.2, 800),
    "mean under dependence": lambda r: autoregressive(r, 800, 0.8) + np.repeat([0, 2.5], 400),
    "error rate": lambda r: r.random(800) < np.repeat([0.05, 0.4], 400),
}


@pytest.mark.parametrize("kind", CHANGES)
def test_each_kind_of_change_gives_one_break(rng, kind):
    """A method that is right 9 times in 10 passes with probability 0.995."""
    results = [ScanB().fit_predict(CHANGES[kind](rng)) for _ in range(8)]
    assert sum(found == pytest.approx([400, 800], abs=40) for found in results) >= 5


def test_short_segments_beside_long_ones_and_spikes(rng):
    lengths = [20_000, 30, 5_000, 40, 40, 40, 3_000]
    x = rng.normal(np.repeat([0, 8, 0, -8, 8, -8, 0], lengths))
    x[np.arange(500, 25_000, 1_000)] = 1e9
    assert ScanB(alpha=0.01).fit_predict(x) == pytest.approx(np.cumsum(lengths), abs=1)


def test_least_squares_finds_a_small_step_beside_a_huge_one(rng):
    x = rng.normal(np.repeat([0, 5, 500], 200))
    assert ScanB("l2", alpha=0.01).fit_predict(x) == [200, 400, 600]


def test_many_short_segments(rng):
    x = rng.normal(5 * (np.arange(600) // 30 % 2))
    changes = ScanB(alpha=0.01).fit(x).changes()
    assert [change.index for change in changes] == pytest.approx(range(30, 600, 30), abs=1)
    assert max(change.pvalue for change in changes) <= 0.01


def test_exact_steps_and_a_rare_value():
    assert ScanB().fit_predict(np.repeat([2, 0, 2, 7], 45)) == [45, 90, 135, 180]
    assert ScanB().fit_predict(np.repeat([0, 1, 0], [60_000, 15, 40_000])) == [60_000, 60_015, 100_015]


def test_n_bkps_passes_over_the_cycles_of_a_periodic_signal(rng):
    phase = np.arange(3_000) * 2 * np.pi / 150
    x = np.sin(phase) + np.repeat([0, 0.3], 1_500) * np.sin(3 * phase) + rng.normal(0, 0.05, 3_000)
    assert ScanB().fit_predict(x, 1)[0] == pytest.approx(1_500, abs=75)


@pytest.mark.parametrize(
    "draw",
    [lambda r: r.normal(size=1_000).cumsum(), lambda r: r.normal(np.linspace(0, 5, 1_000))],
    ids=["walk", "trend"],
)
def test_one_warning_and_a_usable_result_where_the_promise_fails(rng, draw):
    algo = ScanB().fit(np.c_[rng.normal(size=1_000), draw(rng)])
    assert len(algo.predict(3)) == 4
    with pytest.warns(ScanBWarning, match="column 1.*diff") as caught:
        assert 2 <= len(algo.predict()) == len(algo.predict()) <= 20
    assert len(caught) == 1


def test_a_step_that_fails_a_small_alpha_is_not_taken_for_a_trend(rng):
    for _ in range(5):
        algo = ScanB(alpha=1e-30).fit(autoregressive(rng, 500, 0.9) + np.repeat([0, 4], 250))
        assert algo.predict() == [500]


def test_memory_matches_the_theory(rng):
    """For AR(1), a block of B has 1 + 2 Σ (1 − k/B) φᵏ times the plain variance. 512 blocks give it to about 10%."""
    sums = np.r_[0, autoregressive(rng, 100_000, 0.7).cumsum()][:, None]
    lags = np.arange(1, 50)
    expected = 1 + 2 * np.sum((1 - lags / 50) * 0.7**lags)
    assert memory(sums, np.array([0, 100_000]), 0, 100_000, 50, np.zeros(1)) == pytest.approx(expected, rel=0.3)


def test_the_likelihood_ratio_matches_least_squares(rng):
    x = autoregressive(rng, 60, 0.9) + np.repeat([0, 1], 30)
    plain = np.c_[np.ones(59), x[:-1]]
    errors = [np.linalg.lstsq(design, x[1:])[1][0] for design in (plain, np.c_[plain, np.arange(1, 60) >= 30])]
    ratio = likelihood_ratio(np.r_[0, x.cumsum()][:, None], np.array([0, 30, 60]), 1, 0)
    assert ratio == pytest.approx(60 * np.log(errors[0] / errors[1]), rel=1e-4)


def test_there_is_no_square_matrix(rng):
    """One would take 400 kB for each of these samples."""
    x = rng.normal(size=(50_000, 3))
    ScanB().fit_predict(x[:500])
    tracemalloc.start()
    ScanB().fit_predict(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000 * len(x)
