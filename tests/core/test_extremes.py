"""Extreme values and arguments give the right answer, or a clear error, from each of the three detectors."""

import numpy as np
import pytest
from scipy.signal import lfilter

from scanb_plugins import ScanB, ScanBDrift, kernels, scan_test

NOISE = np.random.default_rng(0).normal(size=600)
AFTER = np.arange(600) >= 400


def offline(x, **options):
    return ScanB(alpha=0.01, **options).fit_predict(x)[:-1]


def two_sample(x, **options):
    result = scan_test(x[:350], x[350:450], **options)
    return [350 + result.change_point] if result.pvalue < 1e-3 else []


def online(x, **options):
    detector = ScanBDrift(arl=1e6, **options).fit(x[:300])
    return [300 + detector.change_point for _ in detector.update_many(x[300:470])]


every_detector = pytest.mark.parametrize("changes", [offline, two_sample, online])


@every_detector
@pytest.mark.parametrize("fill", [1e20, -9.97e36, 1e300])
@pytest.mark.parametrize("options", [{}, {"kernel": "rbf"}, {"kernel": "laplacian"}, {"standardize": False}])
def test_a_fill_value_hides_no_change(changes, options, fill):
    x = NOISE + 3 * AFTER
    x[50] = fill
    assert changes(x, **options) == [pytest.approx(400, abs=10)]


@every_detector
@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_a_set_bandwidth_sees_a_change_of_scale_in_any_unit(changes, unit):
    x = unit * NOISE * np.where(AFTER, 8, 1)
    assert changes(x, kernel=kernels.RBF(bandwidth=unit)) == [pytest.approx(400, abs=10)]


@every_detector
@pytest.mark.parametrize("factor", [1e-15, 1e15])
def test_a_set_bandwidth_sees_a_change_of_scale_of_any_size(changes, factor):
    x = NOISE * np.where(AFTER, factor, 1)
    assert changes(x, kernel=kernels.RBF(bandwidth=1)) == [pytest.approx(400, abs=10)]


@every_detector
@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist])
def test_a_step_in_the_last_digits_of_a_counter(changes, form):
    """Doubles near this count are 256 apart."""
    x = np.round(5 * NOISE).astype(np.int64) + 20 * AFTER + 1_700_000_000_000_000_000
    assert changes(form(x)) == [pytest.approx(400, abs=10)]


@every_detector
def test_lags_that_would_fill_the_memory_are_refused(changes):
    with pytest.raises(ValueError, match="lags"):
        changes(np.tile(NOISE[:, None], 2_000), lags=256)


def test_a_run_length_beyond_any_float_is_refused():
    with pytest.raises(ValueError, match="arl"):
        ScanBDrift(arl=10**400)


def test_a_pvalue_does_not_depend_on_alpha():
    x = lfilter([1], [1, -0.7], NOISE) + 0.5 * AFTER
    alphas = (0.3, 0.05, 1e-6)
    assert len({scan_test(x[:400], x[400:], alpha=alpha).pvalue for alpha in alphas}) == 1
    assert len({ScanB(alpha=alpha).fit(x).pvalue_ for alpha in alphas}) == 1
