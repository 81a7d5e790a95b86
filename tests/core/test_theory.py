"""The theorems against the paper's tables."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from scanb_plugins import ScanBDrift, scan_test, theory

TABLE_1 = {0.10: (2.38, 2.50, 2.56), 0.05: (2.67, 2.78, 2.83), 0.01: (3.23, 3.32, 3.37)}
PAPER = {"n_blocks": 5, "kernel": "rbf", "calibration": "gaussian", "dependence": "none", "standardize": False}


@pytest.mark.parametrize("alpha", TABLE_1)
def test_table_1(alpha):
    """The paper cuts its thresholds off after two decimals."""
    for size, printed in zip((50, 100, 150), TABLE_1[alpha], strict=True):
        assert printed <= theory.offline_threshold(alpha, size) < printed + 0.01


def test_equation_4_4():
    b, size = 3.2, 30
    c = (2 * size - 1) / (size * (size - 1))
    mu = b * np.sqrt(2 * c)
    nu = 2 / mu * (norm.cdf(mu / 2) - 0.5) / (mu / 2 * norm.cdf(mu / 2) + norm.pdf(mu / 2))
    assert theory.average_run_length(b, size) == pytest.approx(np.exp(b**2 / 2) / b / (c / np.sqrt(2 * np.pi) * nu))


def test_the_skewness_correction_changes_the_exponent():
    b, skewness = 4.0, 0.5
    theta = max(np.roots([skewness / 2, 1, -b]))
    factor = np.exp(theta**2 / 2 + skewness * theta**3 / 6 - theta * b + b**2 / 2)
    assert theory.significance_level(b, 50, skewness=skewness) == pytest.approx(
        theory.significance_level(b, 50) * factor
    )
    assert theory.average_run_length(b, 50, skewness=skewness) == pytest.approx(
        theory.average_run_length(b, 50) / factor
    )


@given(st.floats(1e-9, 0.1), st.floats(2e3, 1e15), st.integers(10, 200), st.floats(0, 3))
def test_there_and_back(alpha, arl, size, skewness):
    b = theory.offline_threshold(alpha, size, skewness=skewness)
    assert theory.significance_level(b, size, skewness=skewness) == pytest.approx(alpha, rel=1e-6)
    b = theory.online_threshold(arl, size, skewness=skewness)
    assert theory.average_run_length(b, size, skewness=skewness) == pytest.approx(arl, rel=1e-6)


def test_the_papers_procedures_use_the_theorems():
    x = np.random.default_rng(0).normal(size=(600, 2))
    assert ScanBDrift(5000, block_size=20, **PAPER).fit(x).threshold == pytest.approx(theory.online_threshold(5000, 20))
    assert scan_test(x[:500], x[550:], **PAPER).threshold == pytest.approx(theory.offline_threshold(0.05, 50))


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: theory.offline_threshold(0, 50), "alpha"),
        (lambda: theory.offline_threshold(0.05, 1), "max_block_size"),
        (lambda: theory.online_threshold(5, 200), "arl"),
        (lambda: theory.average_run_length(float("nan"), 20), "b"),
        (lambda: theory.significance_level(3, 20, skewness=[1, 2]), "skewness"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises(ValueError, match=name):
        call()
