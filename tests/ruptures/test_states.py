"""Segments that share a law share a state, and a summary hides nothing that moved."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from scanb_plugins import ScanB, segment_many

NOISES = {
    "white": lambda rng, shape: rng.normal(size=shape),
    "heavy": lambda rng, shape: rng.standard_t(3, shape) / 1.5,
    "dependent": lambda rng, shape: lfilter([0.6], [1, -0.8], rng.normal(size=shape), axis=0),
    "counts": lambda rng, shape: (rng.poisson(4, shape) - 4) / 2,
}


def there_and_back(rng, noise):
    lengths = rng.integers(80, 400, 3)
    signal, away = NOISES[noise](rng, (lengths.sum(), rng.choice([1, 2, 5]))), np.repeat([False, True, False], lengths)
    signal[away, 0] = signal[away, 0] + 5 if rng.random() < 0.5 else 5 * signal[away, 0]
    return signal, lengths.cumsum().tolist()


@pytest.mark.parametrize("noise", NOISES)
def test_a_state_that_comes_back_is_named(noise):
    """At most 0.4 of 25 should be split by chance, and 3 is four standard errors more."""
    draws = (there_and_back(np.random.default_rng(seed), noise) for seed in range(25))
    assert sum(ScanB().fit(signal).states(bkps) == [0, 1, 0] for signal, bkps in draws) >= 22


def steps(levels, length=100, seed=0):
    return np.random.default_rng(seed).normal(np.repeat(levels, length))


@pytest.mark.parametrize("options", [{}, {"model": "rbf"}, {"model": "l2"}], ids=str)
def test_every_view_of_a_result_has_the_same_states(options):
    algo, states = ScanB(alpha=0.001, **options).fit(steps([0, 9, 20, 0, 9], [90, 130, 110, 70, 150])), [0, 1, 2, 0, 1]
    assert (
        algo.states()
        == [each["state"] for each in algo.segments()]
        == [0, *(c.state for c in algo.changes())]
        == states
    )
    assert algo.labels_.tolist() == np.repeat(states, np.diff([0, *algo.predict()])).tolist()
    assert "back to state 1" in algo.summary()
    assert algo.states(n_states=2) in ([0, 1, 1, 0, 1], [0, 0, 1, 0, 0])


def test_a_fleet_has_the_state_after_each_break():
    assert segment_many({"a": steps([0, 9, 0])}, detector=ScanB(alpha=0.001)).to_frame().state.tolist() == [1, 0]


@pytest.mark.parametrize("arguments", [([50, 90],), ([60, 50, 100],), ([],), ([50, 100], 3)])
def test_bad_breaks_are_refused(arguments):
    with pytest.raises(ValueError, match=r"bkps|n_states"):
        ScanB().fit(steps([0])).states(*arguments)


def test_an_episode_is_told_by_its_extremes():
    algo = ScanB(alpha=0.001).fit(steps([50, 80, 20, 50], [150, 25, 25, 300]))
    assert algo.episodes()[0].extremes == pytest.approx((80, 20), abs=1)
    assert "rose from 50 to 80 (+60%), then fell to 20," in algo.summary()


def test_a_return_that_falls_short_ends_no_episode():
    algo = ScanB(alpha=0.001).fit(steps([50, 900, 80], [150, 25, 300]))
    assert not algo.episodes() and re.search(r"to (79|80|81)\b", algo.summary())


def test_a_lasting_step_is_told_beside_an_episode():
    table = pd.DataFrame({"dip": steps([0, -40, 0], [150, 25, 225]), "rise": steps([0, 12], [150, 250], seed=1)})
    algo = ScanB(alpha=0.001).fit(table)
    assert [(move.column, round(move.after)) for move in algo.changes()[0].moves] == [("dip", -40), ("rise", 12)]
    assert "rise's level rose" in algo.summary() and "dip's level fell" in algo.summary()


def test_the_min_effect_that_a_long_summary_suggests_leaves_its_ten_changes():
    rng = np.random.default_rng(0)
    signal = steps(
        np.cumsum(rng.permutation(np.r_[np.full(10, 300), rng.choice([-8, 9], 8)])), rng.integers(30, 90, 18)
    )
    signal = np.r_[rng.normal(-300, 1, 50), signal]
    text = ScanB(alpha=0.001).fit(signal).summary()
    assert text.count("\n- sample") == 10
    advice = re.search(r"min_(effect|size)=([\d.]+)", text)
    assert 6 <= len(ScanB(alpha=0.001, **{f"min_{advice[1]}": int(float(advice[2]))}).fit_predict(signal)) - 1 <= 11


@pytest.mark.parametrize("options", [{"min_effect": 3}, {"width": 24}], ids=str)
def test_the_step_that_would_probably_have_been_found_is_found_under_an_option(options):
    """Four in five are due, and 7 of 15 is three standard errors fewer."""
    size = float(re.search(r"step of about (\S+)", ScanB(**options).fit(steps([0, 0])).summary())[1])
    assert sum(len(ScanB(**options).fit_predict(steps([0, size], seed=seed))) > 1 for seed in range(1, 16)) >= 7


def test_the_size_of_a_step_in_a_season_with_zeros():
    open_days = np.arange(560) % 7 < 5
    (change,) = (
        ScanB(alpha=0.001).fit(open_days * np.random.default_rng(0).poisson(np.repeat([140, 210], 280))).changes()
    )
    assert (change.before, change.after) == pytest.approx((100, 150), rel=0.03)


def test_a_long_table_with_years_in_its_index_may_come_in_any_order():
    table = pd.DataFrame({"site": "a", "depth": steps([0, 8], 50)}, pd.Index(range(1920, 2020), name="year"))
    assert [change.time for change in segment_many(table[::-1], key="site")["a"]] == [1970]


@pytest.mark.parametrize("options", [{"width": 12}, {"width": 24}, {"max_block_size": 8}], ids=str)
def test_a_plain_step_is_found_in_a_narrow_window(options):
    assert [ScanB(**options).fit_predict(steps([0, 10], [120, 80], seed)) for seed in range(5)] == [[120, 200]] * 5


def test_a_noisy_stretch_has_no_spikes_but_its_own():
    signal = steps([0], 800) * np.repeat([1, 6, 1], [500, 120, 180])
    signal[[100, 560]] = 12, 70
    assert [spike.index for spike in ScanB().fit(signal).spikes()] == [100, 560]


@pytest.mark.parametrize("seed", range(4))
def test_a_drop_under_a_burst_of_noise_is_told(seed):
    lengths = [400, 60, 400]
    signal = np.random.default_rng(seed).normal(
        np.repeat([0.93, 0.86, 0.78], lengths), np.repeat([0.01, 0.2, 0.01], lengths)
    )
    told = re.findall(r"level (?:fell|rose) from (\S+) to ([\d.]*\d)", ScanB().fit(signal).summary())
    assert (float(told[-1][1]), max(float(before) for before, _ in told)) == pytest.approx((0.78, 0.93), abs=0.06)


def test_a_burst_of_noise_has_one_break_at_each_end():
    """A kernel of frames sees it too, and only to the nearest frame. At alpha, 3 of 16 more is rarer than 1 in 100."""
    draws = (steps([0], 860, seed) * np.repeat([1, 20, 1], [400, 60, 400]) for seed in range(16))
    assert sum(len(ScanB().fit_predict(signal)) != 3 for signal in draws) <= 3
