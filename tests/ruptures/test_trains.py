"""Many changes in a row, which together look like noise, and the noise that looks like them."""

import tracemalloc

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import binom

from scanb_plugins import ScanB


def turns(rng, n, length):
    """0 and 1 by turns, for about `length` samples each, and the places where they switch."""
    places = rng.integers(length // 2, 3 * length // 2 + 1, n).cumsum()
    places = places[places < n - length // 2]
    return places.searchsorted(np.arange(n), "right") % 2, places


def shares(signal, places):
    """The share of `places` within 5 samples of a break, and of breaks within 5 samples of a place."""
    near = np.abs(np.subtract.outer(places, ScanB().fit_predict(signal)[:-1])) <= 5
    return near.any(axis=1).mean(), near.any(axis=0).sum() / max(near.shape[1], 1)


@pytest.mark.parametrize(("n", "length", "size", "phi"), [(12_000, 40, 5, 0), (3_000, 25, 5, 0.5), (10_000, 40, 3, 0)])
def test_a_long_train_of_steps_is_found(n, length, size, phi):
    rng = np.random.default_rng(0)
    state, places = turns(rng, n, length)
    noise = lfilter([(1 - phi**2) ** 0.5], [1, -phi], rng.normal(size=n))
    assert min(shares(size * state + noise, places)) > 0.95


def test_a_spread_that_wanders_is_not_cut_into_spells():
    """Half of the signals may have a break, which is already over what clusters cause. Spells would give dozens."""
    rng = np.random.default_rng(0)
    spreads = np.exp(lfilter([0.25], [1, -0.9], rng.normal(size=(20, 900))))
    counts = np.array([len(ScanB().fit_predict(x)) - 1 for x in spreads * rng.normal(size=spreads.shape)])
    assert counts.max() < 10
    assert np.count_nonzero(counts) < binom.isf(0.01, 20, 0.25)


def test_a_square_wave_whose_speed_wavers_is_not_cut_at_its_edges():
    rng, n = np.random.default_rng(0), 2_500
    for speed in 1 + lfilter([0.03], [1, -0.98], rng.normal(size=(8, n))):
        wave = np.tanh(5 * np.sin(speed.cumsum() * 2 * np.pi / 36))
        assert len(ScanB().fit_predict(wave + 0.3 * rng.normal(size=n))) < 10


def test_long_slow_noise_is_not_cut_into_steps():
    rng = np.random.default_rng(0)
    signals = lfilter([0.5], [1, -0.97], rng.normal(size=(8, 10_000))) + rng.normal(size=(8, 10_000))
    counts = np.array([len(ScanB().fit_predict(x)) - 1 for x in signals])
    assert counts.max() < 10
    assert np.count_nonzero(counts) <= binom.isf(0.01, 8, 0.05)


def test_memory_grows_with_the_breaks_and_not_with_their_square():
    peaks = []
    for n in (4_000, 16_000):
        rng = np.random.default_rng(0)
        state, places = turns(rng, n, 25)
        signal = 8 * state + rng.normal(size=n)
        tracemalloc.start()
        found = ScanB().fit_predict(signal)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert len(found) > 0.9 * len(places)
    assert peaks[1] < 6 * peaks[0]


TOO_SHORT = pytest.mark.xfail(strict=True, reason="Some spells have under 20 samples, so all pass for clusters")


@pytest.mark.parametrize(
    ("n", "ratio"), [pytest.param(900, 5, marks=TOO_SHORT), (900, 0.2), pytest.param(10_000, 5, marks=TOO_SHORT)]
)
def test_calm_and_rough_spells_are_found(n, ratio):
    rng = np.random.default_rng(0)
    state, places = turns(rng, n, 30)
    assert min(shares(ratio**state * rng.normal(size=n), places)) > 0.8
