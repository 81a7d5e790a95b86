"""The bank of kernels and its scan: the statistic, its law, and a fit on some rows that serves others."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import binom, chi2

from scanb_plugins.core.kernel.bank import KINDS, Bank, Recipe
from scanb_plugins.core.kernel.evidence import Evidence
from scanb_plugins.core.kernel.inputs import Inputs, Premade
from scanb_plugins.core.kernel.scan import Scan, standardised
from scanb_plugins.core.model.screen import screened
from scanb_plugins.core.null.law import log_weighted_chi_squared


def inputs(rng, n):
    """Five columns with a common factor and a wave, and features for a category and a season."""
    x = rng.normal(size=(n, 5)) + rng.normal(size=(n, 1))
    swings = x[:, :1] + 3 * np.sin(np.arange(n) / 3)[:, None]
    scores = Premade("share", 5, 1.0 * (rng.random((n, 1)) < 0.3)), Premade("season", 0, rng.normal(size=(n, 2)), 8)
    every = np.ones(5, bool)
    return Inputs(np.arange(5), x, x, every, every, swings, np.zeros(1, int), 1, scores)


def test_a_bank_gives_new_rows_of_the_same_law_the_same_means():
    rng = np.random.default_rng(0)
    fitted, new = inputs(rng, 2_000), inputs(rng, 1_500)
    bank = Bank(fitted, Recipe())
    assert {member.kind for member in bank.members} == KINDS.keys()
    for (member, own), (_, other) in zip(bank.features(fitted), bank.features(new), strict=True):
        assert other.shape == (len(new) // member.hop, *own.shape[1:])
        error = np.sqrt(own.var(axis=0) / len(own) + other.var(axis=0) / len(other))
        assert np.all(np.abs(own.mean(axis=0) - other.mean(axis=0)) <= 5 * error), member.kind


def test_a_bank_does_not_refit_itself_to_new_rows():
    rng = np.random.default_rng(0)
    bank, new = Bank(inputs(rng, 2_000), Recipe()), inputs(rng, 500)
    new.innovations[:, 2] *= 3
    spreads = next(features for member, features in bank.features(new) if member.kind == "spread").mean(axis=0)[:, 0]
    assert spreads[2] > 2 * np.delete(spreads, 2).max()


def scan_of(features):
    return Scan("kernel", standardised(features[:, None], even=False)[:, 0], 2, "white", even=False)


def test_the_statistic_is_the_squared_mmd_between_the_sides():
    scan = scan_of(np.random.default_rng(0).exponential(size=(50, 4)))
    gram = scan.features @ scan.features.T
    mmd = gram[:20, :20].mean() + gram[20:, 20:].mean() - 2 * gram[:20, 20:].mean()
    assert Evidence(scan, np.array([0, 20, 50])).heights.sum() == pytest.approx(20 * 30 / 50 * mmd)


@pytest.mark.parametrize(
    "law",
    [
        lambda rng: rng.normal(size=(120, 6)) * [4, 2, 1, 1, 1, 1],
        lambda rng: rng.normal(size=(60, 300)),
        lambda rng: rng.exponential(size=(120, 1)),
    ],
    ids=["uneven", "more axes than rows", "skewed"],
)
def test_the_tail_at_one_split_is_neither_too_long_nor_too_short(law):
    """A true level of 0.04 or of 0.1 would pass 999 times in 1,000."""
    rng, count = np.random.default_rng(0), 0
    for _ in range(600):
        n = len(features := law(rng))
        evidence = Evidence(scan_of(features), np.array([0, n // 3, n]))
        count += evidence.log_tail(evidence.heights.sum(), 1) < np.log(0.1)
    assert binom.ppf(0.001, 600, 0.04) <= count <= binom.isf(0.001, 600, 0.1)


@pytest.mark.parametrize("height", [4.0, 9.0, 30.0, 400.0])
def test_the_spectral_tail_of_two_weights(height):
    """A χ² on two degrees of freedom is exponential, so this sum has a closed form."""
    exact = np.log(4 / 3 * np.exp(-height / 4) - 1 / 3 * np.exp(-height))
    assert log_weighted_chi_squared(height, np.array([2, 0.5]), np.array([2.0, 2.0])) == pytest.approx(exact, abs=0.1)
    assert log_weighted_chi_squared(height, np.ones(1), np.full(1, 3.0)) == pytest.approx(chi2.logsf(height, 3))


def test_the_screen_picks_the_columns_that_are_more_than_first_order_noise():
    rng, t = np.random.default_rng(0), np.arange(1_000)
    x = lfilter([1], [1, -0.6], rng.normal(size=(1_000, 200)), axis=0)
    x[:, :5] += np.c_[1.5 * (t >= 700), 12 * (abs(t - 300) < 3), np.sin(t), t / 300, rng.normal(size=1_000).cumsum()]
    shows = screened(x, dependent=True).shows(needless=2)
    assert shows[:5].all() and shows[5:].sum() <= 8
