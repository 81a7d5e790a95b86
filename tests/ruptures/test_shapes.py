"""Changes that are no sharp step: each is one break, with its own size. Most draws must be right."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import binom

from scanb_plugins import Change, ScanB

T, AT = np.arange(600), 250
AFTER = T >= AT
DRAWS = 12
MOST = binom.ppf(0.01, DRAWS, 0.92)
"""A method that is right 92 times in 100 passes 99 times in 100."""


def noises(phi=0.0):
    return [lfilter([1], [1, -phi], np.random.default_rng(seed).normal(size=600)) for seed in range(DRAWS)]


def lone_changes(signals, **options):
    """The change of each signal that has just one."""
    found = [changes[0] for x in signals if len(changes := ScanB(**options).fit(x).changes()) == 1]
    assert len(found) >= MOST
    return found


def medians(changes, *names):
    return np.median([[getattr(change, name) for name in names] for change in changes], axis=0)


@pytest.mark.parametrize("constant", [4, 20])
def test_a_step_through_a_lag_has_its_onset_duration_and_size(constant):
    response = lfilter([1 - (root := np.exp(-1 / constant))], [1, -root], 30 * AFTER)
    found = lone_changes(100 + response + each for each in noises(0.4))
    onset, index, duration = medians(found, "onset", "index", "duration")
    assert (onset, index) == pytest.approx((AT, AT + constant * np.log(2)), abs=1.5)
    assert duration == pytest.approx(constant * np.log(10), rel=0.15)
    assert medians(found, "before", "after") == pytest.approx([100, 130], abs=0.5)


def test_a_jump_that_fades_has_its_peak_and_says_how_quickly():
    found = lone_changes(100 - 25 * AFTER * 0.5 ** ((T - AT).clip(0) / 14) + each for each in noises())
    assert medians(found, "onset", "index", "duration").tolist() == [AT, AT, 1]
    assert medians(found, "before", "after") == pytest.approx([100, 75], abs=0.7)
    half_lives = [int(re.search(r"and faded, by half in every (\d+) samples", str(each))[1]) for each in found]
    assert np.median(half_lives) == pytest.approx(14, abs=1)
    assert [str(each) for each in pickle.loads(pickle.dumps(found))] == [str(each) for each in found]


def test_a_train_of_steps_through_a_filter_has_a_break_for_each():
    edges = np.array([70, 130, 210, 265, 350, 420, 510])
    blurred = lfilter([0.3], [1, -0.7], 15.0 * (edges.searchsorted(T, "right") % 2))
    found = [[change.onset for change in ScanB().fit(blurred + each).changes()] for each in noises()]
    assert sum(onsets == pytest.approx(edges, abs=2) for onsets in found) >= MOST


def test_a_sharp_change_begins_at_its_index():
    (change,) = ScanB(alpha=0.001).fit(noises()[0] + 8 * AFTER).changes()
    assert change.onset == change.index == AT
    assert Change(7, 1.0, 0.01, {}).onset == 7


def test_a_season_that_shrinks_is_one_change_with_its_swings():
    found = lone_changes(np.where(AFTER, 3, 6) * np.sin(T * np.pi / 25) + each for each in noises(0.5))
    assert {change.kind for change in found} == {"season"}
    assert medians(found, "before", "after") == pytest.approx([12, 6], abs=1)
    assert medians(found, "index") == pytest.approx([AT], abs=10)


def test_a_vibration_that_starts_hides_no_earlier_step():
    """Under one noise for both sides, the step is far too small to be seen."""
    signals = (each + 3 * (T >= 120) + 20 * AFTER * np.roll(each, 300) for each in noises())
    assert sum(ScanB().fit_predict(x) == pytest.approx([120, AT, 600], abs=3) for x in signals) >= MOST


def test_a_tone_that_starts_is_no_season():
    rng = np.random.default_rng(0)
    tones = (np.sin(2 * np.pi * T / 5.3 + rng.normal(0, 0.1, 600).cumsum()) for _ in range(DRAWS))
    found = lone_changes(each + 12 * AFTER * tone for each, tone in zip(noises(), tones, strict=True))
    assert medians(found, "index") == pytest.approx([AT], abs=3)


def test_a_vibration_that_starts_beside_slow_cycles_is_found():
    """The other columns' cycles are longer than the rows before it."""

    def table(seed):
        rng = np.random.default_rng(seed)
        loops = lfilter([1], [1, -2 * 0.985 * np.cos(2 * np.pi / 70), 0.985**2], rng.normal(size=(10, 900)))[:, 300:]
        return np.c_[loops.T, rng.normal(size=600) + 14 * (T >= 90) * np.sin(2 * np.pi * T / 2.3)]

    assert sum(any(abs(end - 90) <= 3 for end in ScanB().fit_predict(table(seed))) for seed in range(DRAWS)) >= MOST


def test_a_curved_effect_is_no_change_and_hides_no_step():
    def table(seed, step):
        warmth = 15 + 12 * np.sin(T / 70) + 3 * np.random.default_rng(100 + seed).normal(size=600)
        return pd.DataFrame({"warmth": warmth, "load": 0.1 * (warmth - 17) ** 2 + noises()[seed] + step * AFTER})

    assert sum(ScanB(exog="warmth").fit_predict(table(seed, 0)) == [600] for seed in range(DRAWS)) >= MOST
    found = lone_changes((table(seed, 3) for seed in range(DRAWS)), exog="warmth")
    assert medians(found, "index") == [AT]


def test_a_wild_cell_in_a_driver_is_a_spike():
    def table(seed):
        price = np.random.default_rng(100 + seed).normal(20, 4, 600)
        return pd.DataFrame({"sales": 90 - 2 * price + noises()[seed], "price": np.where(T == 410, 100 * price, price)})

    fits = [ScanB(exog="price").fit(table(seed)) for seed in range(DRAWS)]
    assert sum(algo.predict() == [600] for algo in fits) >= MOST
    assert all(any(f"price: {slope}" in algo.summary() for slope in ("-1.9", "-2")) for algo in fits)
