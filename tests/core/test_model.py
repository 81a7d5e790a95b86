"""The model's quick algebra, against slow calculations of the same thing."""

import math

import numpy as np
import pytest
from scipy.fft import dct
from scipy.signal import lfilter
from scipy.stats import chi2, norm

from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.fit import Fit, fitted
from scanb_plugins.core.model.gains import Slots
from scanb_plugins.core.model.noise import Filter, pole
from scanb_plugins.core.model.series import Series
from scanb_plugins.core.model.tails import Tails
from scanb_plugins.core.null.law import log_chi_squared

N = 240
T = np.arange(N)
EVENTS = np.array([[40, 41, 0], [90, 102, 0], [170, N, 0]])
LAG, FADE = ev.exponentials(np.array([60, 120]), np.array([5.0, 12.0]), np.array([False, True]))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def shapes(events):
    return np.array([np.clip((T - start + 1) / (end - start), 0, 1) for start, end, _ in events]).reshape(-1, N)


def least_squares(fit, events):
    """The sizes and the squared error, from the whitened design itself."""
    terms = fit.series.terms[: fit.series.fixed + fit.degree]
    rows = dct(np.vstack([ev.rows(events, N), terms, fit.series.values]), norm="ortho") * np.sqrt(fit.noise.precision)
    sizes, error = np.linalg.lstsq(rows[:-1].T, rows[-1])[:2]
    return sizes[: len(events)], error[0]


@pytest.fixture(params=[0, 300, 811], ids=["white", "slow", "another"])
def fit(request, rng):
    driver = rng.normal(size=(1, N))
    values = [3, -4, 6] @ shapes(EVENTS) + 2 * driver[0] + 0.03 * T + rng.normal(size=N)
    series = Series(values, "any", 1e-12, regressors=driver)
    return Fit(series, EVENTS, series.noise(request.param))


def test_the_curve_is_the_sum_of_the_shapes():
    assert ev.curve(EVENTS, np.array([3.0, -4, 6]), N) == pytest.approx([3, -4, 6] @ shapes(EVENTS))


def test_sizes_and_wald_statistics_are_those_of_generalised_least_squares(fit):
    sizes, error = least_squares(fit, EVENTS)
    without = np.array([least_squares(fit, np.delete(EVENTS, i, axis=0))[1] for i in range(3)])
    assert fit.sizes == pytest.approx(sizes, rel=1e-3)
    assert fit.wald == pytest.approx((without - error) / error * (N - 1), rel=1e-2)


@pytest.mark.parametrize(
    ("count", "first", "stop"),
    [(3, 1, 2), (1, 0, 1), (2, 1, 1), (3, 0, 2)],
    ids=["between two", "alone", "a gap", "a run"],
)
def test_a_gain_is_what_a_candidate_saves_in_an_events_place(fit, count, first, stop):
    fit = Fit(fit.series, EVENTS[:count], fit.noise)
    tried = np.array([[95, 96, 0], [80, 110, 0], [120, N, 0], LAG, FADE])
    others = np.delete(fit.events, np.s_[first:stop], axis=0)
    base = least_squares(fit, others)[1]
    errors = np.array([least_squares(fit, np.vstack([others, each]))[1] for each in tried])
    slots = Slots(fit, np.array([first]), np.array([stop]))
    assert slots.gains(tried, np.zeros(5, int)) * fit.variance == pytest.approx(base - errors, rel=1e-2)
    assert slots.losses * fit.variance == pytest.approx([base - least_squares(fit, fit.events)[1]], rel=1e-2)


def test_exponential_events_have_their_shapes_and_sizes(fit):
    exact = [(T >= 60) * -np.expm1((59 - T) / 5), (T >= 120) * np.exp((120 - T) / 12)]
    assert ev.rows(np.array([LAG, FADE]), N) == pytest.approx(np.array(exact), abs=0.006)
    events = np.array([EVENTS[0], LAG, EVENTS[1], FADE, EVENTS[2]])
    mixed = Fit(fit.series, events, fit.noise)
    assert mixed.sizes == pytest.approx(least_squares(mixed, events)[0], rel=1e-2, abs=1e-3)


def test_the_filter_is_causal_and_undoes_an_autoregression(rng):
    errors = rng.normal(size=4_000)
    precision = 1 / pole(np.pi * np.arange(4_000) / 4_000, 0.8)
    innovations = Filter(precision).innovations(lfilter([1], [1, -0.8], errors))
    assert innovations[10:] == pytest.approx(errors[10:] - errors.mean(), abs=0.01)


@pytest.mark.parametrize(("phi", "slow"), [(0, "none"), (1, "walk")])
def test_the_noise_is_chosen_under_each_set_of_events(rng, phi, slow):
    values = lfilter([1], [1, -phi], rng.normal(size=2_000)) + 30 * (np.arange(2_000) >= 700)
    series = Series(values, "any", 1e-12)
    assert fitted(series).slow == "walk"
    assert fitted(series, ev.steps(np.array([700]))).slow == slow


def test_known_weights_fit_better_and_discount_a_step_among_rough_rows(rng):
    weights = np.where(T < N // 2, 1, 1 / 25)
    values = rng.normal(size=N) / np.sqrt(weights) + 6 * ((T >= 30) & (T < 60)) + 6 * ((T >= 170) & (T < 200))
    events = ev.steps(np.array([30, 60, 170, 200]))
    weighted, plain = (fitted(Series(values, "any", 1e-12, weights=each), events) for each in (weights, 1.0))
    assert weighted.evidence[0] > weighted.evidence[3] and weighted.deviance < plain.deviance - 20


def test_tails_save_deviance_only_where_there_are_some(rng):
    sizes = np.exp(lfilter([0.3], [1, -0.9], rng.normal(size=2_000)))
    errors = np.array([rng.normal(size=2_000), rng.standard_t(4, 2_000), sizes * rng.normal(size=2_000)])
    gaussian, heavy, clustered = (Tails(each**2, clusters=True).excess for each in errors)
    assert abs(gaussian) < 5 and heavy < -100
    assert clustered < Tails(errors[2] ** 2, clusters=False).excess - 100


def test_the_chi_squared_tail_goes_on_past_underflow():
    assert log_chi_squared(40, 20) == pytest.approx(chi2.logsf(40, 20))
    assert log_chi_squared(5_000, 1) == pytest.approx(math.log(2) + norm.logsf(5_000**0.5), abs=1e-3)
