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


@pytest.fixture(scope="module")
def independent_with_breaks():
    rng = np.random.default_rng(0)
    laws = [rng.standard_normal, rng.standard_cauchy, rng.standard_exponential, lambda n: rng.poisson(2, n)]
    return count_with_breaks((law(200) for law in laws * 150), alpha=0.1)


def test_the_level_on_independent_samples(independent_with_breaks):
    """It is at most alpha, and over a tenth of it. A true level at either bound would pass 99 times in 100."""
    assert binom.ppf(0.01, 600, 0.1 / 10) <= independent_with_breaks <= binom.isf(0.01, 600, 0.1)


def test_independent_samples_spend_a_quarter_of_alpha(independent_with_breaks):
    assert independent_with_breaks >= binom.ppf(0.01, 600, 0.1 / 4)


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


def test_the_level_on_trends_and_bursts(rng):
    """At three times the 0.05 asked, 22 of 150 signals would have a break."""
    t = np.arange(400)
    laws = [
        lambda: rng.normal(size=400).cumsum(),
        lambda: rng.normal(40 / (1 + np.exp(5 - t / 40))),
        lambda: np.exp(t / 200 + 0.3 * np.sin(t * 2 * np.pi / 17.3) + 0.03 * autoregressive(rng, 400, 0.4)),
        lambda: rng.poisson(20 * np.exp(t / 400 + 0.5 * np.sin(t * np.pi / 12))),
        lambda: np.maximum(autoregressive(rng, 400, 0.8) - 1, 0),
    ]
    assert count_with_breaks(law() for law in laws * 30) < binom.ppf(0.01, 150, 0.15)


CHANGES = {
    "period": lambda r: np.sin(np.arange(800) / np.repeat([3, 1.5], 400)) + r.normal(0, 0.2, 800),
    "mean": lambda r: np.r_[r.normal(size=400), r.normal(1, 1, 400)],
    "scale": lambda r: np.r_[r.normal(size=400), r.normal(0, 2, 400)],
    "shape": lambda r: np.r_[r.normal(size=400), r.choice([-0.95, 0.95], 400) + r.normal(0, 0.3, 400)],
    "correlation": lambda r: np.r_[r.normal(size=(400, 2)), r.normal(size=(400, 2)) @ [[1, 0.9], [0, 0.436]]],
    "autocorrelation": lambda r: np.r_[autoregressive(r, 400, 0.6), autoregressive(r, 400, -0.6)],
    "mean under dependence": lambda r: autoregressive(r, 800, 0.8) + np.repeat([0, 2.5], 400),
    "a bend in a random walk": lambda r: r.normal(np.repeat([0, 1.2], 400)).cumsum(),
    "a season's phase": lambda r: 3 * np.sin(np.arange(800) * np.pi / 10 + np.repeat([0, 2], 400)) + r.normal(size=800),
    "the size of a short job": lambda r: r.normal((np.arange(800) % 40 < 4) * np.repeat([12, 8], 400)),
    "error rate": lambda r: r.random(800) < np.repeat([0.05, 0.4], 400),
}


@pytest.mark.parametrize("kind", CHANGES)
def test_each_kind_of_change_gives_one_break(rng, kind):
    """A method that is right 9 times in 10 passes with probability 0.995."""
    results = [ScanB().fit_predict(CHANGES[kind](rng)) for _ in range(8)]
    assert sum(found == pytest.approx([400, 800], abs=40) for found in results) >= 5


def test_a_new_period_is_found(rng):
    """A season that drifts can explain it too. A method that finds it three times in four passes 99 times in 100."""
    signals = (np.sin(np.arange(800) / np.repeat([3, 1.5], 400)) + rng.normal(0, 0.2, 800) for _ in range(8))
    found = sum(np.abs(np.subtract(ScanB().fit_predict(x), 400)).min() <= 40 for x in signals)
    assert found >= binom.ppf(0.01, 8, 0.75)


def test_short_segments_beside_long_ones_and_spikes(rng):
    lengths = [20_000, 30, 5_000, 40, 40, 40, 3_000]
    x = rng.normal(np.repeat([0, 8, 0, -8, 8, -8, 0], lengths))
    x[np.arange(500, 25_000, 1_000)] = 1e9
    assert ScanB(alpha=0.01).fit_predict(x) == pytest.approx(np.cumsum(lengths), abs=1)


def test_least_squares_finds_a_small_step_beside_a_huge_one(rng):
    x = rng.normal(np.repeat([0, 5, 500], 200))
    assert ScanB("l2", alpha=0.01).fit_predict(x) == [200, 400, 600]


def test_many_short_segments(rng):
    lengths = rng.integers(20, 60, 20)
    changes = ScanB(alpha=0.01).fit(rng.normal(np.repeat(5 * (np.arange(20) % 2), lengths))).changes()
    assert [change.index for change in changes] == pytest.approx(np.cumsum(lengths)[:-1], abs=1)
    assert max(change.pvalue for change in changes) <= 0.01


def test_a_ramp_is_one_change_whose_interval_holds_it(rng):
    x = np.interp(np.arange(900), [400, 440], [0, 20]) + rng.normal(0, 0.1, 900)
    (change,) = ScanB(alpha=0.01).fit(x).changes()
    assert change.kind == "level" and change.after - change.before == pytest.approx(20, abs=1)
    assert change.interval == pytest.approx((400, 440), abs=8)


def test_a_huge_step_has_its_own_pvalue_whatever_alpha_is(rng):
    algo = ScanB().fit(autoregressive(rng, 1_200, 0.4) + np.repeat([0, 2, 0, 30], 300))
    *small, huge = algo.changes()
    assert len(small) == 2 and huge.pvalue < 1e-12 * min(change.pvalue for change in small)
    assert algo.predict(alpha=1e-30) == [900, 1_200] and algo.changes()[0].pvalue < 1e-30


def test_a_shift_too_faint_for_any_one_column(rng):
    signals = [rng.normal(np.repeat([0, 0.2], 250)[:, None], 1, (500, 30)) for _ in range(4)]
    assert [ScanB(alpha=0.001).fit_predict(x) for x in signals] == [pytest.approx([250, 500], abs=20)] * 4


def test_a_new_shape_with_the_same_spectrum_and_no_fixed_phase(rng):
    """A sawtooth is played backwards, and each cycle has its own length."""
    cycles = [np.linspace(-1, 1, size)[:: 1 if k < 30 else -1] for k, size in enumerate(rng.integers(45, 56, 60))]
    x = np.concatenate(cycles) + rng.normal(0, 0.1, sum(map(len, cycles)))
    *found, _ = ScanB(alpha=0.01).fit_predict(x)  # the odd cycle at the turn may be a segment of its own
    assert found and found == pytest.approx([sum(map(len, cycles[:30]))] * len(found), abs=75)


def test_exact_steps_and_a_rare_value():
    assert ScanB().fit_predict(np.repeat([2, 0, 2, 7], 45)) == [45, 90, 135, 180]
    assert ScanB().fit_predict(np.repeat([0, 1, 0], [60_000, 15, 40_000])) == [60_000, 60_015, 100_015]


def test_n_bkps_passes_over_the_cycles_of_a_periodic_signal(rng):
    phase = np.arange(3_000) * 2 * np.pi / 150
    x = np.sin(phase) + np.repeat([0, 0.3], 1_500) * np.sin(3 * phase) + rng.normal(0, 0.05, 3_000)
    assert ScanB().fit_predict(x, 1)[0] == pytest.approx(1_500, abs=75)


@pytest.mark.parametrize(
    "draw",
    [lambda r: r.normal(size=1_000).cumsum(), lambda r: r.normal(np.linspace(0, 2, 1_000))],
    ids=["walk", "trend"],
)
def test_a_drift_is_no_change_unless_the_model_is_named(rng, draw):
    signal = np.c_[rng.normal(size=1_000), draw(rng)]
    assert ScanB(alpha=0.01).fit_predict(signal) == [1_000]
    assert len(ScanB(alpha=0.01, trend=False).fit_predict(signal)) >= 2
    algo = ScanB("l2", alpha=0.01).fit(signal)
    with pytest.warns(ScanBWarning, match="column 1.*diff") as caught:
        assert 2 <= len(algo.predict()) == len(algo.predict()) <= 20
    assert len(caught) == 1


def test_a_step_that_fails_a_small_alpha_is_not_taken_for_a_trend(rng):
    for _ in range(5):
        algo = ScanB(alpha=1e-60).fit(autoregressive(rng, 500, 0.9) + np.repeat([0, 4], 250))
        assert algo.predict() == [500]


def test_there_is_no_square_matrix(rng):
    """One would take 400 kB for each of these samples."""
    x = rng.normal(size=(50_000, 3))
    ScanB().fit_predict(x[:500])
    tracemalloc.start()
    ScanB().fit_predict(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000 * len(x)


def test_many_short_segments_are_neither_slow_noise_nor_a_season():
    """Their lengths differ by chance, so they keep no time. Each row had all 19 breaks in nine draws of ten."""
    for change in (lambda z, on: z + 3 * on, lambda z, on: z * 5.0**on):
        counts = []
        for rng in map(np.random.default_rng, range(7)):
            on = np.repeat(np.arange(20) % 2, rng.integers(33, 67, 20))
            counts.append(len(ScanB().fit_predict(change(rng.standard_normal(len(on)), on))) - 1)
        assert sum(17 <= count <= 21 for count in counts) >= 5


def test_landmarks_in_a_row_are_no_change(rng):
    """In many columns a landmark resembles only itself. At three times the 0.05 asked, 22 of 150 would have a break."""
    signals = (rng.normal(size=(300, 20)) for _ in range(150))
    assert count_with_breaks(signals, kernel="laplacian") < binom.ppf(0.03, 150, 0.15)


def test_growing_counts_keep_their_season(rng):
    """Their noise shrinks against their season as they grow. At a level of 0.3, 15 of 50 would have a break."""
    t = np.arange(1_000)
    signals = (rng.poisson(100 * np.exp(t / 700 + 0.7 * np.sin(t * np.pi / 12))) for _ in range(50))
    assert count_with_breaks(signals) < binom.ppf(0.03, 50, 0.3)


@pytest.mark.parametrize(
    "growth",
    [lambda u: 30 * u**2, lambda u: np.exp(4 * u), lambda u: 8 * np.log(u + 0.05), lambda u: 100 * np.exp(2 * u)],
    ids=["parabola", "exponential", "logarithm", "steep"],
)
def test_smooth_growth_in_added_noise_is_no_change_and_hides_no_step(rng, growth):
    """A running mean follows it too, as noise. At levels of 0.05 and 0.15, these fail once in 400 runs."""
    t = np.arange(300)
    signals = [100 + growth(t / 300) + autoregressive(rng, 300, 0.3) for _ in range(20)]
    assert count_with_breaks(signals) <= 4
    assert sum(ScanB().fit_predict(x - 6 * (t >= 170)) == [170, 300] for x in signals) >= 12
    assert "a curved trend" in ScanB().fit(signals[0]).summary()


def seasonal_counts(rng, n=1_008):
    return rng.poisson(40 * np.exp(0.6 * np.sin(np.arange(n) * np.pi / 12)))


SHAPES = {
    "an outage under a season": (lambda r: seasonal_counts(r) * (np.arange(1_008) // 40 != 15), [600, 640]),
    "a staircase of equal steps": (lambda r: np.repeat(np.arange(8) * 5, 70) + r.normal(size=560), range(70, 560, 70)),
    "a counter's reset": (lambda r: np.cumsum(r.poisson(5, 800)) - 2_450 * (np.arange(800) >= 500) + 300, [500]),
}


@pytest.mark.parametrize("name", SHAPES)
def test_just_the_breaks_that_anyone_sees(rng, name):
    """Each is right in about nine draws of ten, so six of ten fail once in 600 runs."""
    draw, truth = SHAPES[name]
    assert sum(ScanB().fit_predict(draw(rng))[:-1] == pytest.approx([*truth], abs=2) for _ in range(10)) >= 6


def test_a_step_in_several_slow_columns_is_one_break(rng):
    """Each column places it a little apart. About 1 step in 50 is still doubled, so 7 of 100 are once in 250 runs."""
    steps = 2 * (np.arange(2_200) // 200 % 2)
    tables = (np.column_stack([steps + autoregressive(rng, 2_200, 0.7) for _ in range(3)]) for _ in range(10))
    assert sum(np.sum(np.diff(ScanB(season=False).fit_predict(table)) < 60) for table in tables) <= 6


@pytest.fixture(scope="module")
def evolving_seasons():
    """How many of 60 have a break, and the breaks of five with a step."""
    rng = np.random.default_rng(0)

    def evolving(period, size):
        noise = lfilter([0.8], [1, *[0] * (period - 1), -0.6], rng.normal(size=800))[200:]
        return size * np.sin(np.arange(600) * 2 * np.pi / period) + noise

    count = count_with_breaks(evolving(*law) for law in [(12, 3), (7, 2), (10, 0)] * 20)
    return count, [ScanB(alpha=0.005).fit_predict(evolving(12, 3) + 3 * (np.arange(600) >= 317)) for _ in range(5)]


def test_a_season_that_evolves_is_no_change_and_hides_no_step(evolving_seasons):
    """At four times the 0.05 asked, 12 of 60 signals would have a break."""
    count, found = evolving_seasons
    assert count < 0.2 * 60 and all(np.abs(np.subtract(ends, 317)).min() <= 2 for ends in found)


@pytest.mark.xfail(strict=True, reason="No offline noise remembers one long lag, so one of five has a second break")
def test_a_step_in_a_season_that_evolves_is_its_only_break(evolving_seasons):
    assert all(ends == pytest.approx([317, 600], abs=2) for ends in evolving_seasons[1])


def test_a_line_in_slow_noise_is_seldom_a_staircase(rng):
    """The line rises by about the deviance that two steps cost, where stairs are most tempting."""
    signals = (autoregressive(rng, 400, 0.6) + np.linspace(0, 4, 400) for _ in range(200))
    assert sum(len(ScanB().fit_predict(x)) > 2 for x in signals) <= binom.isf(0.01, 200, 0.05)


@pytest.mark.parametrize("size", [1, 10])
def test_long_stretches_of_equal_length_are_no_season(rng, size):
    for n in rng.integers(20_000, 30_000, 8):
        assert len(ScanB(alpha=0.001).fit_predict(rng.normal(size=n) + size * (np.arange(n) * 11 // n % 2))) == 11


def shocked(rng, n, phi, freedom):
    """Slow noise whose errors have Student's tails and a variance of 1."""
    return lfilter([(1 - 2 / freedom) ** 0.5], [1, -phi], rng.standard_t(freedom, n + 100))[100:]


@pytest.mark.parametrize(("phi", "freedom", "n"), [(0.9, 3, 1_200), (1.0, 4, 600)])
def test_the_large_errors_of_slow_noise_are_not_jumps(rng, phi, freedom, n):
    """Taken for jumps, they give a break to two signals in five. A rate of 0.12 passes 99 times in 100."""
    assert count_with_breaks(shocked(rng, n, phi, freedom) for _ in range(70)) <= binom.isf(0.01, 70, 0.12)


@pytest.mark.parametrize(("phi", "freedom", "n", "size"), [(0.9, 3, 500, 15), (1.0, 4, 500, 40), (1.0, 1e6, 100, 10)])
def test_a_jump_that_outlasts_or_outgrows_the_errors_is_found(rng, phi, freedom, n, size):
    signals = (shocked(rng, n, phi, freedom) + size * (np.arange(n) >= n // 2) for _ in range(20))
    found = sum(np.abs(np.subtract(ScanB().fit_predict(x), n // 2)).min() <= 2 for x in signals)
    assert found >= binom.ppf(0.01, 20, 0.9)


def test_a_small_step_is_found_in_quick_noise_whose_bursts_are_slow(rng):
    """The bursts have errors larger than the step, but the quiet noise around it carries no error on."""
    found = 0
    for _ in range(10):
        x = rng.normal(size=3_000) + 8 * (np.arange(3_000) >= 1_500)
        for start in np.arange(150, 2_900, 300) + rng.integers(-50, 50, 10):
            x[start : start + 40] += np.abs(lfilter([25], [1, -0.9], rng.normal(size=40)))
        found += 1_500 in ScanB().fit_predict(x)
    assert found >= 9


def test_bursts_and_many_steps_do_not_hide_each_other(rng):
    """Like a trace of latencies: together they look like a random walk with heavy tails."""
    lengths = rng.integers(150, 400, 20)
    x = np.repeat(rng.choice([-1, 1], 20).cumsum() * 5, lengths) + rng.normal(0, 0.1, lengths.sum())
    for start in rng.integers(0, len(x) - 12, 60):
        size = rng.integers(4, 12)
        x[start : start + size] += rng.exponential(15, size)
    found = np.array(ScanB().fit_predict(x))
    assert sum(np.abs(found - at).min() <= 10 for at in np.cumsum(lengths)[:-1]) >= 18


@pytest.mark.xfail(strict=True, reason="A slower noise explains so many faint steps nearly as well")
def test_faint_steps_in_slow_noise_are_no_season_and_no_dependence(rng):
    x = np.repeat(np.arange(9) % 2, 1_500) + 1.2 * autoregressive(rng, 13_500, 0.7)
    algo = ScanB(alpha=0.01).fit(x)
    assert algo.predict() == pytest.approx(range(1_500, 13_501, 1_500), abs=250)
    assert algo.seasons_ == []


def test_one_columns_spread_in_a_wide_table(rng):
    """It is plain 19 times in 20."""
    doubled = np.where((np.arange(600) >= 300)[:, None] & (np.arange(60) == 7), 2, 1)
    found = [ScanB().fit_predict(rng.standard_normal((600, 60)) * doubled) for _ in range(10)]
    assert sum(any(abs(end - 300) <= 20 for end in ends) for ends in found) >= 8


@pytest.mark.xfail(strict=True, reason="Each column's clusters are judged alone, and the longest pass for spells")
def test_clusters_in_every_column_of_a_wide_table_are_no_change(rng):
    rng.standard_normal((10, 600, 60))
    kinds = []
    for _ in range(10):
        sizes = np.exp(0.4 * np.column_stack([autoregressive(rng, 600, 0.93) for _ in range(30)]))
        kinds += [change.kind for change in ScanB().fit(sizes * rng.standard_normal(sizes.shape)).changes()]
    assert kinds.count("spread") <= 3


def test_the_longest_of_many_bursts_is_no_episode_but_a_lone_one_is(rng):
    """Were half of the signals to have a break, fewer than 7 of 30 would less than once in 1,000."""

    def bursty():
        x = rng.normal(size=600)
        for start in rng.choice(np.arange(0, 600, 15), 18, replace=False):
            x[start : start + rng.geometric(0.45)] += 9
        return x

    assert count_with_breaks(bursty() for _ in range(30)) < binom.ppf(0.001, 30, 0.5)
    x = rng.normal(size=600)
    x[[50, 200, 520]] += 9
    x[300:312] += 9
    assert ScanB().fit_predict(x) == [300, 312, 600]


def test_sure_jumps_vouch_for_their_like_in_smoothed_heavy_noise(rng):
    edges = [70, 110, 135, 190, 225, 260, 285, 340]
    levels = np.searchsorted(edges, np.arange(400), side="right") % 2 * 12.0
    signals = (lfilter([0.5], [1, -0.5], levels + rng.standard_t(2, 400)) for _ in range(12))
    found = [np.abs(np.subtract.outer(edges, ScanB().fit_predict(x))).min(axis=1) <= 3 for x in signals]
    assert np.mean(found) > 0.9


@pytest.mark.xfail(strict=True, reason="A walk whose steps have a memory explains them as well")
def test_a_train_of_bends_in_a_walk_is_found_whole(rng):
    whole = 0
    for _ in range(40):
        *bends, n = rng.integers(15, 45, size=12).cumsum()
        slopes = (-1) ** np.searchsorted(bends, np.arange(n), "right")
        found = np.array(ScanB(season=False).fit((slopes + rng.normal(size=n)).cumsum()).predict())
        whole += sum(np.abs(found - bend).min() <= 7 for bend in bends) >= 10
    assert whole >= 32  # 9 in 10 are, so the deviation is 1.9
