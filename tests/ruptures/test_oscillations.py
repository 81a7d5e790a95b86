"""Oscillations that keep no fixed phase: their cycles are no changes."""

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
