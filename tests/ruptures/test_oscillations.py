"""Oscillations that keep no fixed phase: their spells are changes, and their cycles are not."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import binom

from scanb_plugins import ScanB


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_turns_of_a_smooth_oscillation_are_not_bends(rng):
    """Taken for bends, they give breaks to nearly every signal."""
    resonance = [1, -2 * 0.98 * np.cos(2 * np.pi / 40), 0.98**2]
    signals = (lfilter([1], resonance, rng.normal(size=1_500))[300:] for _ in range(20))
    assert sum(len(ScanB().fit_predict(x)) > 1 for x in signals) <= binom.isf(0.01, 20, 0.15)


def test_the_first_half_cycle_of_a_wavering_wave_is_no_segment(rng):
    """Taken for one, it ends in a break in two signals of five."""
    early = 0
    for _ in range(20):
        speed = 1 + 0.05 * lfilter([1], [1, -0.9], rng.normal(size=1_500))
        found = ScanB().fit_predict(3 * np.sign(np.sin(speed.cumsum() * np.pi / 20)) + rng.normal(size=1_500))
        early += found[0] < 40
    assert early <= binom.isf(0.01, 20, 0.05)


def test_a_start_far_from_a_wavering_wave_is_a_segment(rng):
    speed = 1 + 0.05 * lfilter([1], [1, -0.9], rng.normal(size=1_500))
    x = 3 * np.sin(speed.cumsum() * np.pi / 20) + rng.normal(size=1_500) + 15 * (np.arange(1_500) < 20)
    assert 20 in ScanB().fit_predict(x)


def vibrating(rng, period, phi):
    """AR(1) noise with a wave of 5 sd in every other spell, each time at its own phase and about this period."""
    *edges, n = rng.integers(30, 80, size=14).cumsum()
    spell = np.searchsorted(edges, np.arange(n), "right")
    angles = 2 * np.pi * np.arange(n) / (period * rng.uniform(0.9, 1.1, 14)[spell]) + rng.uniform(0, 7, 14)[spell]
    return lfilter([1], [1, -phi], rng.normal(size=n)) + 5 * (spell % 2) * np.sin(angles), edges


@pytest.mark.parametrize(
    ("period", "phi"),
    [
        (2.6, 0),
        (5, 0),
        pytest.param(3, 0.9, marks=pytest.mark.xfail(strict=True, reason="Slow noise fills the envelope")),
    ],
)
def test_a_vibration_that_comes_and_goes_is_cut_at_its_spells(rng, period, phi):
    whole = 0
    for _ in range(12):
        x, edges = vibrating(rng, period, phi)
        found = np.array(ScanB().fit_predict(x))
        whole += len(found) <= len(edges) + 4 and sum(np.abs(found - edge).min() <= 5 for edge in edges) >= 11
    assert whole >= binom.ppf(0.01, 12, 0.8)


def test_a_vibration_that_starts_is_a_rise_in_spread(rng):
    x, edges = vibrating(rng, 5, 0)
    starts = [each for each in ScanB().fit(x).changes() if np.abs(np.subtract(edges[::2], each.index)).min() <= 5]
    assert len(starts) >= 6
    assert all(each.kind == "spread" and each.after > 2 * each.before for each in starts)
