"""The parts of the offline search, against slower calculations of the same thing."""

import math

import numpy as np
import pytest
from scipy.ndimage import median_filter
from scipy.signal import lfilter
from scipy.stats import binom, chi2, norm

from scanb_plugins.core.arrays import median, variance
from scanb_plugins.core.baseline.spikes import running_median
from scanb_plugins.core.null.echo import Echo
from scanb_plugins.core.null.law import log_chi_squared
from scanb_plugins.core.null.noise import Noise
from scanb_plugins.core.null.ratio import likelihood_ratio
from scanb_plugins.core.search import elimination
from scanb_plugins.core.search.edges import sharp_edges
from scanb_plugins.core.search.elimination import Breaks
from scanb_plugins.core.search.group import Group, Limits, Window
from scanb_plugins.core.search.level import LINE, Level
from scanb_plugins.core.search.shapes import Shapes


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def squared_error(values, *columns):
    return np.linalg.lstsq(np.column_stack([np.ones(len(values)), *columns]), values)[1].sum()


def test_the_chi_squared_tail_goes_on_past_underflow():
    assert log_chi_squared(40, 20) == pytest.approx(chi2.logsf(40, 20))
    assert log_chi_squared(5_000, 1) == pytest.approx(math.log(2) + norm.logsf(5_000**0.5), abs=1e-3)


def test_an_autoregression_is_recovered_and_its_memory_can_be_limited(rng):
    x = lfilter([1], [1, -0.9], rng.normal(size=5_000))
    noise = Noise.fit(x)
    assert noise.spans == (1,) and noise.weights[0] == pytest.approx(0.9, abs=4 * (0.19 / 5_000) ** 0.5)
    assert Noise.fit(x, memory=1).weights == pytest.approx([0.5])  # a mean lag of φ / (1 − φ)
    assert Noise.fit(x, memory=0).spans == ()


def test_the_ratio_for_independent_noise_is_that_of_least_squares(rng):
    step = np.arange(400) >= 150
    x = rng.uniform(-1, 1, 400) + 0.3 * step
    ratio = likelihood_ratio(x, step[None] * 1.0, 1, (0, 150, 400), 0.0, 0)
    assert ratio.deviance == pytest.approx(398 * np.log(squared_error(x) / squared_error(x, step)), rel=0.02)


def test_slow_noise_is_not_made_evidence_by_cutting_it_up(rng):
    walk, step = rng.normal(size=400).cumsum(), (np.arange(400) >= 200)[None] * 1.0
    deviances = [likelihood_ratio(walk, step, 1, (0, 200, 400), 0.0, memory).deviance for memory in (math.inf, 0)]
    assert deviances[0] < chi2.isf(1e-3, 1) < deviances[1]


def test_a_profile_is_the_squared_error_that_each_split_saves(rng):
    x, t = rng.normal(size=(5_000, 3)), np.arange(5_000)
    profile = Group(np.vstack([np.zeros(3), x.cumsum(axis=0)]), Limits()).profile(0, 5_000)
    for at in (7, 4_500):
        assert profile[at] == pytest.approx(squared_error(x) - squared_error(x, t >= at))


def test_jumps_and_bends_are_scored_beside_the_line(rng):
    x, t = rng.normal(size=120) + np.arange(120) / 10, np.arange(120)
    jump, bend, both = (each[50] for each in Level(x, Limits(), LINE).profiles(0, 120))
    step, ramp = t >= 50, np.maximum(t - 49, 0)
    expected = [squared_error(x, t) - squared_error(x, t, *more) for more in ([step], [ramp], [step, ramp])]
    assert [jump, bend, both] == pytest.approx(expected)


@pytest.mark.parametrize("spans", [(1,), (1, 4), (2, 32)])
def test_a_step_is_scored_through_the_noises_filter(rng, spans):
    x, t = rng.normal(size=300).cumsum(), np.arange(200)
    level = Level(x, Limits())
    level.noise = noise = Noise(spans, (0.45,) * len(spans))
    errors, profile = noise.innovations(x[50:250] - x[50:250].mean()), level.profile(50, 250)
    for at in (5, 120, 199):
        saved = squared_error(errors) - squared_error(errors, noise.response((t >= at) * 1.0))
        assert profile[at] == pytest.approx(saved)


def test_an_edge_must_outlast_a_cycle(rng):
    x = rng.normal(0, 0.05, 2_000) + (np.arange(2_000) % 100 < 50) + 5 * (np.arange(2_000) >= 1_025)
    assert len(sharp_edges(x, 4, 0, math.log(0.01))) > 20
    assert list(sharp_edges(x, 4, 100, math.log(0.01))) == [1_025]


def test_the_graph_statistic_is_standardised_under_permutation(rng):
    """Its variance is raised by a fifth for overlap. That of 600 draws has a standard error of about 0.08."""
    points = rng.normal(size=(40, 12))
    graph, apart = points @ points.T, np.abs(np.subtract.outer(range(40), range(40))) > 1
    orders = (rng.permutation(40) for _ in range(600))
    z = [Shapes(graph[order][:, order] * apart).evidence([0, 15, 40], 1).statistic for order in orders]
    assert np.mean(z) == pytest.approx(0, abs=4 / 600**0.5)
    assert np.var(z) == pytest.approx(1 / 1.2, abs=0.25)


@pytest.mark.parametrize("memory", [32, math.inf])
def test_among_sure_breaks_a_fainter_one_is_believed_but_not_in_a_level(rng, memory):
    """The sixth surest break needs a sixth of the evidence. In a level, which may wander, it needs all of it."""
    values = rng.normal(np.repeat([0, 3, 0, 3, 0, 3, 3.6], 300))
    breaks = Breaks(group := Group(np.r_[0, values.cumsum()][:, None], Limits(memory=memory)))
    bounds = breaks.at(math.log(0.05))
    alone = group.evidence(bounds, 6).log_p
    assert len(bounds) == 8
    assert breaks.evidence(bounds)[bounds[6]].log_p == pytest.approx(alone - math.log(6) * (memory == 32))
    assert (breaks.at(alone - math.log(5)) == bounds) == (memory == 32)
    assert len(breaks.at(alone - math.log(7))) == 7


@pytest.mark.parametrize("n", [7, 8, 501, 1_000])
def test_the_quick_summaries_are_numpys_and_scipys(rng, n):
    for values in (rng.normal(1e6, 1, n), rng.poisson(1, n) * 1.0):
        assert median(values) == np.median(values)
        assert variance(np.c_[values, 2 * values]) == pytest.approx(5 * values.var())
        assert np.array_equal(running_median(values), median_filter(values, 7, mode="mirror"))


def test_an_echo_is_found_and_goes_from_a_window_as_from_its_samples(rng):
    errors = lfilter([1], [1, *[0] * 8, -0.5], rng.normal(size=2_500))
    echo = Echo.fit(errors, [], 0)
    assert echo == (9, pytest.approx(0.5, abs=0.08))  # four standard errors
    assert Echo.fit(echo.removed(errors), [9], 0) == Echo()
    window, clock = Window.around(1_200, 0, 2_500, [5, 700], echo), np.arange(2_500)

    def cells(values):
        return echo.removed(values * 1.0)[window.edges[0] : window.edges[-1]].reshape(-1, window.step).mean(axis=1)

    assert window.means(np.r_[0, errors.cumsum()]) == pytest.approx(cells(errors))
    assert window.steps() == pytest.approx(np.array([cells(clock >= at) for at in (5, 700, 1_200)]))
    assert window.ramps()[-1] * np.ptp(window.edges) == pytest.approx(cells(np.maximum(clock - 1_199.5, 0)))


@pytest.mark.parametrize("missing", [{4_400}, {2_400, 2_800}])
def test_a_step_that_was_not_proposed_does_not_take_the_others_with_it(rng, monkeypatch, missing):
    """Each of 11 steps is seven standard errors high. Nine signals in ten should lose at most one."""

    def propose(group, real=elimination.propose):
        real(group)
        return [at for at in range(0, group.n + 1, 400) if at not in missing]

    monkeypatch.setattr(elimination, "propose", propose)
    signals = lfilter([0.71], [1, -0.7], rng.normal(size=(40, 4_800))) + 1.2 * (np.arange(4_800) // 400 % 2)
    found = [Breaks(Level(x - x.mean(), Limits(shortest=4))).at(math.log(0.05))[1:-1] for x in signals]
    assert sum(len(each) < 10 for each in found) <= binom.isf(0.01, 40, 0.1)


@pytest.mark.parametrize("spans", [(1,), (2,), (3, 1, 8), (1, 32)])
@pytest.mark.parametrize("n", [5, 9, 50])
def test_the_noise_filter_takes_off_the_weighted_past_means(rng, spans, n):
    noise, rows = Noise(spans, tuple(rng.random(len(spans)) / 3)), rng.normal(size=(2, n))
    terms = list(zip(noise.spans, noise.weights, strict=True))
    for t in range(1, n):
        past = [(span, weight, rows[:, max(0, t - span) : t]) for span, weight in terms]
        assert noise.innovations(rows)[:, t] == pytest.approx(rows[:, t] - sum(w * x.mean(1) for _, w, x in past))
        assert noise.response(rows)[:, t] == pytest.approx(rows[:, t] - sum(w * x.sum(1) / s for s, w, x in past))
