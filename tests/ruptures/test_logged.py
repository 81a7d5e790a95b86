"""Series as they are logged: held readings, coarse clocks, pauses, stray stamps and few values."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

from scanb_plugins import ScanB, scan_test

T = np.arange(300)
DAYS = pd.date_range("2024-01-01", periods=900)
DRAWS = 12
MOST = binom.ppf(0.01, DRAWS, 0.92)
"""A method that is right 92 times in 100 passes 99 times in 100."""


def noise(seed, n=300):
    return np.random.default_rng(seed).normal(size=n)


def weekly(seed=0):
    return 50 + 0.02 * T + 4 * (T % 7 < 2) + 6 * (T >= 180) + noise(seed)


@pytest.mark.parametrize("hold", [2, 5, 12])
def test_held_readings_give_the_answer_of_the_readings(hold):
    own, held = (ScanB(alpha=0.01).fit(x) for x in (weekly(), weekly().repeat(hold)))
    assert held.predict() == [hold * end for end in own.predict()] == [180 * hold, 300 * hold]
    assert held.seasons_ == [7 * hold] and held.pvalue_ == pytest.approx(own.pvalue_, rel=1e-3)
    assert held.baseline_ == pytest.approx(own.baseline_.repeat(hold))
    assert held.segments()[0]["slope"] == pytest.approx(own.segments()[0]["slope"] / hold)
    assert f"readings that are held for about {hold} rows" in held.summary()


def filled(seed, step=0):
    """Two columns, of which one is read at random rows and filled forward."""
    rng, t = np.random.default_rng(seed), np.arange(900)
    read = np.maximum.accumulate(t * (rng.random(900) < 0.15))
    return np.c_[(rng.normal(size=900) + step * (t >= 500))[read], rng.normal(size=900)]


def test_a_column_that_is_filled_forward_has_only_its_own_changes():
    assert sum(ScanB().fit_predict(filled(seed)) == [900] for seed in range(DRAWS)) >= MOST
    assert (
        sum(ScanB().fit_predict(filled(seed, 8)) == pytest.approx([510, 900], abs=25) for seed in range(DRAWS)) >= MOST
    )


def test_held_readings_are_no_evidence_between_batches():
    held = (noise(seed, 200).repeat(5) for seed in range(DRAWS))
    assert sum(scan_test(x[:800], x[800:]).pvalue > 0.05 for x in held) >= MOST


def test_a_held_column_and_a_quick_one_share_a_break():
    after = np.arange(1_000) >= 603
    x = np.c_[(noise(0, 1_000) + 9 * after)[::10].repeat(10), noise(1, 1_000) + 9 * after]
    assert len(ScanB(alpha=0.001).fit_predict(x)) == 2


def test_a_held_reading_that_sticks_far_off_is_an_episode():
    x = np.where((T >= 150) & (T < 170), 12, noise(0)).repeat(4)
    assert ScanB(alpha=0.001).fit_predict(x) == [600, 680, 1_200]


@pytest.mark.parametrize("count", [6, 30])
def test_exact_steps_of_uneven_length_are_no_held_readings(count):
    rng = np.random.default_rng(0)
    lengths = rng.integers(10, 25, count)
    assert ScanB().fit_predict(rng.normal(size=count).repeat(lengths)) == lengths.cumsum().tolist()


@pytest.mark.parametrize("rows", [3, 10, 30])
def test_several_rows_to_a_date(rows):
    fits = [
        ScanB().fit(noise(seed, 900) + 5 * (np.arange(900) >= 450), DAYS[np.arange(900) // rows])
        for seed in range(DRAWS)
    ]
    assert sum((algo.predict(), algo.seasons_) == ([450, 900], []) for algo in fits) >= MOST


def test_a_week_is_found_and_may_be_named_among_several_rows_to_a_date():
    x, times = weekly().repeat(4) + noise(1, 1_200), DAYS[:300].repeat(4)
    assert ScanB().fit(x, times).seasons_ == ScanB(season=7).fit(x, times).seasons_ == [7]


@pytest.mark.parametrize(("row", "stamp"), [(0, "1970-01-01"), (-1, "2099-12-31")])
def test_a_stray_stamp_changes_nothing(row, stamp):
    times = DAYS[:300].to_numpy().copy()
    times[row] = np.datetime64(stamp)
    algo = ScanB(alpha=0.01).fit(weekly(), times)
    assert (algo.predict(), algo.seasons_) == ([180, 300], [7])


def test_a_season_needs_cycles_that_were_seen():
    """Two hours, some weeks apart, show no day and no week."""
    times = pd.Timestamp("2024") + pd.to_timedelta(T[:120] + 40_000 * (T[:120] >= 60), "min")
    assert not any(ScanB().fit(noise(seed, 120) + 6 * (T[:120] >= 60), times).seasons_ for seed in range(DRAWS))
    with pytest.raises(ValueError, match="needs 2 whole cycles"):
        ScanB(season="1D").fit(noise(0, 120), times)


def test_a_step_across_a_long_pause_is_no_trend():
    times = DAYS[np.r_[:40, 730:770]]
    assert (
        sum(ScanB().fit_predict(noise(seed, 80) + 6 * (T[:80] >= 40), t=times) == [40, 80] for seed in range(DRAWS))
        >= MOST
    )


def test_days_written_as_numbers_are_dates():
    numbers, dates = (ScanB().fit(weekly(), t) for t in (DAYS[:300].strftime("%Y%m%d").astype(int), DAYS[:300]))
    assert (numbers.pvalue_, numbers.seasons_) == (dates.pvalue_, [7])
    assert "a weekly season" in numbers.summary() and numbers.changes()[0].time == 20240629


def test_flips_of_a_coin_have_no_season():
    assert not any(ScanB().fit(noise(seed) > 0, DAYS[:300]).seasons_ for seed in range(DRAWS))


def test_a_slow_sensor_that_is_rounded_has_no_breaks():
    assert (
        sum(len(ScanB().fit_predict(np.round(0.06 * noise(seed, 1_500).cumsum()))) == 1 for seed in range(DRAWS))
        >= MOST
    )


SMALL_COUNTS = {
    "rare errors": lambda rng, on: rng.random(600) < np.where(on, 0.17, 0.03),
    "errors": lambda rng, on: rng.random(600) < np.where(on, 0.43, 0.2),
    "counts": lambda rng, on: rng.poisson(np.where(on, 0.64, 0.3)),
}


@pytest.mark.parametrize("name", SMALL_COUNTS)
def test_a_step_in_small_counts_is_found_as_in_gaussian_noise(name):
    """Each is of about six standard errors, which in Gaussian noise is found three times in four."""
    rng, on = np.random.default_rng(0), np.arange(600) >= 300
    found = sum(len(ScanB().fit_predict(SMALL_COUNTS[name](rng, on))) == 2 for _ in range(25))
    assert found >= binom.ppf(0.01, 25, 0.75)


@pytest.mark.parametrize("draw", [lambda rng: rng.random(1_000) < 0.03, lambda rng: rng.poisson(0.1, 1_000)])
def test_a_few_counts_are_no_episode(draw):
    rng = np.random.default_rng(3)
    signals = (draw(rng) for _ in range(50))
    assert sum(len(ScanB().fit_predict(x)) > 1 for x in signals) <= binom.isf(0.02, 50, 0.05)
