"""The model's quick algebra, against slow calculations of the same thing."""

import math

import numpy as np
import pytest
from scipy.fft import dct
from scipy.signal import lfilter
from scipy.stats import chi2, norm

from scanb_plugins.core.kernel.null.law import log_chi_squared
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.model.gains import gains
from scanb_plugins.core.model.noise import Filter, pole
from scanb_plugins.core.model.series import Model
from scanb_plugins.core.model.tails import Tails

N = 240
T = np.arange(N)
EVENTS = np.array([[40, 41], [90, 102], [170, N]])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def shapes(events):
    return np.array([np.clip((T - start + 1) / (end - start), 0, 1) for start, end in events]).reshape(-1, N)


def least_squares(fit, events):
    """The sizes and the squared error, from the whitened design itself."""
    terms = fit.model.terms[: fit.model.fixed + fit.degree[0]]
    rows = dct(np.vstack([shapes(events), terms, fit.model.values]), norm="ortho") * np.sqrt(fit.noise.precision)
    sizes, error = np.linalg.lstsq(rows[:-1].T, rows[-1])[:2]
    return sizes[: len(events)], error[0]


@pytest.fixture(params=[0, 300, 811], ids=["white", "slow", "another"])
def fit(request, rng):
    driver = rng.normal(size=(1, N))
    values = [3, -4, 6] @ shapes(EVENTS) + 2 * driver + 0.03 * T + rng.normal(size=N)
    model = Model(values, "any", 1e-12, regressors=driver)
    return Fit(model, EVENTS, model.noise(np.array([request.param])))


def test_the_curve_is_the_sum_of_the_shapes():
    assert ev.curve(EVENTS, np.array([3.0, -4, 6]), N) == pytest.approx([3, -4, 6] @ shapes(EVENTS))


def test_sizes_and_wald_statistics_are_those_of_generalised_least_squares(fit):
    sizes, error = least_squares(fit, EVENTS)
    without = np.array([least_squares(fit, np.delete(EVENTS, i, axis=0))[1] for i in range(3)])
    assert fit.sizes[0] == pytest.approx(sizes, rel=1e-3)
    assert fit.wald == pytest.approx((without - error) / error * (N - 1), rel=1e-2)


@pytest.mark.parametrize(("own", "neighbours"), [(1, [0, 2, 1]), (0, [-1, -1, 0])], ids=["between two", "alone"])
def test_a_gain_is_what_a_candidate_saves_in_an_events_place(fit, own, neighbours):
    fit = fit if own else Fit(fit.model, EVENTS[:1], fit.noise)
    tried, others = np.array([[95, 96], [80, 110], [120, N]]), np.delete(fit.events, own, axis=0)
    base = least_squares(fit, others)[1]
    errors = np.array([least_squares(fit, np.vstack([others, each]))[1] for each in tried])
    found = gains(fit, tried, np.zeros(3, int), np.array(neighbours)[:, None]) * fit.variance[0]
    assert found == pytest.approx(base - errors, rel=1e-2)


def test_the_filter_is_causal_and_undoes_an_autoregression(rng):
    errors = rng.normal(size=4_000)
    precision = 1 / pole(np.pi * np.arange(4_000) / 4_000, 0.8)
    innovations = Filter(precision).innovations(lfilter([1], [1, -0.8], errors))
    assert innovations[10:] == pytest.approx(errors[10:] - errors.mean(), abs=0.01)


@pytest.mark.parametrize(("phi", "slow"), [(0, "none"), (1, "walk")])
def test_the_noise_is_chosen_under_each_set_of_events(rng, phi, slow):
    values = lfilter([1], [1, -phi], rng.normal(size=2_000)) + 30 * (np.arange(2_000) >= 700)
    model = Model(values[None], "any", 1e-12)
    assert model.unchanged.slow == ["walk"]
    assert model.fit(ev.steps(np.array([700]))).slow == [slow]


def test_known_weights_fit_better_and_discount_a_step_among_rough_rows(rng):
    weights = np.where(T < N // 2, 1, 1 / 25)
    values = rng.normal(size=N) / np.sqrt(weights) + 6 * ((T >= 30) & (T < 60)) + 6 * ((T >= 170) & (T < 200))
    events = ev.steps(np.array([30, 60, 170, 200]))
    weighted, plain = (Model(values[None], "any", 1e-12, weights=each).fit(events) for each in (weights, 1.0))
    assert weighted.evidence[0] > weighted.evidence[3] and weighted.deviance < plain.deviance - 20


def test_tails_save_deviance_only_where_there_are_some(rng):
    sizes = np.exp(lfilter([0.3], [1, -0.9], rng.normal(size=2_000)))
    errors = np.array([rng.normal(size=2_000), rng.standard_t(4, 2_000), sizes * rng.normal(size=2_000)])
    gaussian, heavy, clustered = Tails(errors**2, clusters=True).excess
    assert abs(gaussian) < 5 and heavy < -100
    assert clustered < Tails(errors**2, clusters=False).excess[2] - 100


def test_the_chi_squared_tail_goes_on_past_underflow():
    assert log_chi_squared(40, 20) == pytest.approx(chi2.logsf(40, 20))
    assert log_chi_squared(5_000, 1) == pytest.approx(math.log(2) + norm.logsf(5_000**0.5), abs=1e-3)
