"""Metrics as they are logged: with old incidents, heavy tails, held readings and a calendar."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from streams import alarms_in, quiet, restored, soon_after, traffic

from scanb_plugins import ScanBDrift
from scanb_plugins.core.stream.forecast.forecaster import Forecaster


@pytest.mark.parametrize("seed", range(4))
def test_an_outage_is_paged_where_jumps_have_a_heavy_tail(seed):
    """It is nine standard deviations deep, and a tail through the history's jumps would ask for several times that."""
    rng = np.random.default_rng(seed)
    rows = lfilter([1], [1, -0.9], rng.standard_t(3, (5_010, 4)), axis=0)
    rows[5_000:, 2] -= 11 * rows.std()
    alarm = alarms_in(rows[4_900:], ScanBDrift(1e5).fit(rows[:4_900]))[0]
    assert (alarm.column, alarm.change_point) == (2, 100) and alarm.index < 106


@pytest.mark.parametrize("seed", range(3))
def test_a_few_old_incidents_do_not_slow_a_small_change(seed):
    rng = np.random.default_rng(seed)
    history = rng.normal(size=4_000)
    for start in (500, 1_700, 2_900):
        history[start : start + 20] -= 30
    assert soon_after(ScanBDrift(1e5).fit(history).update_many(rng.normal(2, 1, 60)), 0, within=25)


@pytest.mark.parametrize("as_times", [False, True])
def test_known_incidents_are_left_out(as_times):
    series = traffic(44)
    windows = [(start, start + 9) for start in range(60, 2_000, 130)]
    for start, end in [*windows, (2_050, 2_059)]:
        series.iloc[start : end + 1] *= 0.5
    exclude = [tuple(series.index[list(each)]) for each in windows] if as_times else windows
    assert quiet().fit(series[:2_016], exclude=exclude).update_many(series[2_016:])[0] == 35
    assert 35 not in quiet().fit(series[:2_016]).update_many(series[2_016:])


@pytest.mark.parametrize(
    ("exclude", "message"),
    [([(0, 199)], "no row"), ([(30, 20)], "before it starts"), ([(0, 200)], "199"), ((3, 9), "pair")],
)
def test_a_bad_exclusion_is_named(exclude, message):
    with pytest.raises(ValueError, match=message):
        quiet().fit(np.arange(200.0), exclude=exclude)


@pytest.mark.parametrize("memory", [0, 0.9])
def test_held_readings_keep_the_rate_and_show_a_step(memory):
    """Two false alarms are due in all, and 8 is four standard errors more."""
    false = found = 0
    for seed in range(20):
        stream = lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=340)).repeat(5)
        stream[1_650:] += 20
        alarms = np.array(ScanBDrift().fit(stream[:650]).update_many(stream[650:]))
        false, found = false + np.sum(alarms < 1_000), found + np.any((alarms >= 1_000) & (alarms < 1_011))
    assert false <= 8 and found >= 18


def test_the_turn_of_each_month_is_expected():
    days = pd.date_range("2022-01-01", "2024-06-30")
    noise = np.random.default_rng(0).normal(0, 3, len(days))
    series = pd.Series(100 + 60.0 * (days.days_in_month - days.day < 3) + noise, days)
    series["2024-05-29":"2024-05-31"] -= 60
    detector = restored(quiet().fit(series[:"2023-06"]))
    assert alarms_in(series["2023-07":], detector)[0].time == pd.Timestamp("2024-05-30")


def test_a_total_over_a_count_is_a_mean():
    """0.12 false alarms are due in all."""
    alarms = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        calls = rng.poisson(np.repeat([30, 900], 300))
        table = pd.DataFrame({"seconds": rng.normal(2.5 * calls, 0.4 * np.sqrt(calls)), "calls": calls})
        alarms += len(ScanBDrift(1e5, exposure="calls").update_many(table))
    assert alarms <= 2


def test_slow_loops_are_no_seasons_and_keep_the_rate():
    """One false alarm is due, and 5 is four standard errors more."""
    alarms = seasons = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        loops = lfilter([1], [1, -1.95, 0.952], rng.normal(size=(2_000, 6)), axis=0)[500:]
        rows = loops / loops.std() + rng.normal(0, 0.1, loops.shape)
        detector = ScanBDrift().fit(rows[:500])
        seasons, alarms = seasons + len(detector.seasons_), alarms + len(detector.update_many(rows[500:]))
    assert alarms <= 5 and seasons <= 2


def test_an_alarm_fits_no_model_and_a_model_that_holds_is_kept(monkeypatch):
    rows = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(7_000, 8)), axis=0)
    rows[5_500:, 3] += 40
    detector, fits, forecast = quiet().fit(rows[:5_000]), [], Forecaster.forecast
    monkeypatch.setattr(Forecaster, "forecast", lambda *given: fits.append(t) or forecast(*given))
    for t in range(5_000, 7_000):
        detector.update(rows[t])
    assert detector.alarm.index == 501
    assert 5_501 not in fits and len(fits) == len(set(fits)) < 8


def test_a_wide_table_agrees_however_it_is_fed():
    rows = lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(520, 24)), axis=0)
    rows[300:340, 5] += 30
    looped, batched, twin = quiet(), quiet(), quiet()
    assert [alarm.index for alarm in alarms_in(rows, looped)] == batched.update_many(rows) != []
    for part in np.array_split(rows, 47):
        (twin := restored(twin)).update_many(part)
    assert looped.to_bytes() == batched.to_bytes() == twin.to_bytes()


def test_it_runs_without_the_compiler():
    code = """
import numpy as np
from scanb_plugins import ScanBDrift
rows = np.random.default_rng(0).normal(size=(160, 2)) + 3 * (np.arange(160) >= 130)[:, None]
print(ScanBDrift().update_many(rows), ScanBDrift().update_many(rows[:, 0]))
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
    rows = np.random.default_rng(0).normal(size=(160, 2)) + 3 * (np.arange(160) >= 130)[:, None]
    assert printed.stdout == f"{ScanBDrift().update_many(rows)} {ScanBDrift().update_many(rows[:, 0])}\n" != "[] []\n"
