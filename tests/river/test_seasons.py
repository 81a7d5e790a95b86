"""Seasons and trends on a stream. Steps are of 4 standard deviations or more, and no false alarm is due."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from streams import loop, quiet, restored, soon_after, traffic

from scanb_plugins import ScanBDrift

DAY, WEEK = timedelta(days=1), timedelta(days=7)


def noise(length, seed=0):
    return np.random.default_rng(seed).normal(size=length)


def test_a_step_within_a_season_gives_one_alarm_in_the_users_units():
    series = traffic(49)
    series.iloc[1800:] *= 0.75
    detector = quiet().fit(series[:1008])
    assert detector.seasons_[-1] == 336
    assert soon_after(detector.update_many(series[1008:]), 1800 - 1008, within=8)
    alarm = detector.alarm
    assert (alarm.kind, alarm.column, alarm.time) == ("level", "requests", series.index[1008 + alarm.index])
    assert alarm.after / alarm.before == pytest.approx(0.75, abs=0.07)
    assert detector.seasons_[-1] == 336
    assert not quiet(season=False).fit(series[:1008]).seasons_


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("step", ["1h", "5min"])
def test_two_weeks_of_history_teach_the_weekend(step, dated):
    series = traffic(26, step)
    past, future = (part if dated else part.to_numpy() for part in (series[:"2025-03-16"], series["2025-03-17":]))
    detector = quiet().fit(past)
    assert detector.seasons_[-1] == pytest.approx(WEEK / pd.Timedelta(step), rel=0.002)
    assert detector.update_many(future) == []


def test_times_give_the_phase_through_gaps_and_jitter():
    rng, series = np.random.default_rng(1), traffic(45)
    series = series[(rng.random(len(series)) > 0.1) & ~((series.index > "2025-04-02") & (series.index < "2025-04-04"))]
    series.index += pd.to_timedelta(rng.uniform(-100, 100, len(series)), unit="s")
    series.iloc[-50:] *= 1.3
    detector = quiet().fit(series[:900])
    assert soon_after(detector.update_many(series[900:]), len(series) - 950, within=8)
    assert detector.seasons_[-1] == 336


@pytest.mark.parametrize("incident", ["dip", "outage", "holiday"])
def test_an_incident_is_not_learned_as_part_of_the_season(incident):
    series, start, length = traffic(56, "5min", seed=4), 8500, 288 if incident == "holiday" else 144
    during = slice(start, start + length)
    series.iloc[during] = {"dip": series.iloc[during] / 2, "outage": 0, "holiday": 200 + 10 * noise(length)}[incident]
    detector = quiet().fit(series[:6048])
    alarms = 6048 + np.array(detector.update_many(series[6048:]))
    assert start <= alarms[0] < start + 20
    # A holiday is no step, so some of it is taken for the week's shape, and may be missed a week later.
    assert np.count_nonzero(alarms >= start + length + 150) <= (incident == "holiday")
    assert detector.seasons_[-1] == 2016


@pytest.mark.parametrize("seed", range(4))
def test_an_on_and_off_season_is_learned_within_three_cycles(seed):
    stream = np.tile(np.repeat([10, 40], [170, 130]), 8) + noise(2400, seed)
    stream[2270:] -= 30  # the last day's load does not come
    detector = quiet()
    assert soon_after([t for t in detector.update_many(stream) if t > 890], 2270, within=8)
    assert detector.seasons_[-1] == 300


def test_steps_up_and_down_at_irregular_times_are_no_season():
    """Under 0.1 false alarms are expected in all, so two streams with one would be a fault."""
    wrong = 0
    for seed in range(15):
        rng = np.random.default_rng(seed)
        lengths = rng.integers(200, 600, 10)
        alarms = ScanBDrift(arl=1e6).update_many(rng.normal(np.repeat([0, 6] * 5, lengths)))
        wrong += len(alarms) != 9 or np.abs(alarms - lengths.cumsum()[:-1]).max() > 50
    assert wrong < 2


def test_a_named_season_waits_for_two_cycles_and_raises_nothing_meanwhile():
    series, detector = traffic(28), quiet(season=[DAY, WEEK])
    assert detector.update_many(series[:600]) == []
    assert detector.warmup_left == 72
    assert detector.update_many(series[600:]) == []
    assert (detector.warmup_left, detector.seasons_) == (0, (48, 336))


def test_a_season_that_cannot_be_honoured_is_refused():
    with pytest.raises(ValueError, match="dates"):
        quiet(season=DAY).update(1.0)
    with pytest.raises(ValueError, match="two cycles"):
        quiet(season=100).fit(noise(150))
    with pytest.raises(ValueError, match="at most"):
        quiet(season=10**5)


def test_a_trend_in_the_history_is_normal_and_a_step_on_it_is_not():
    stream = 0.05 * np.arange(3000) + noise(3000) - 4 * (np.arange(3000) >= 2500)
    assert soon_after(quiet().fit(stream[:500]).update_many(stream[500:]), 2000, within=15)


def test_a_creep_is_reported_once():
    """About 1 stream in 5 has a second alarm, when its first stretch happens to look like a step."""
    streams = np.random.default_rng(0).normal(size=(20, 2500)) + 0.01 * np.maximum(np.arange(2500) - 1000, 0)
    assert sum(soon_after(quiet().update_many(stream), 1000, within=200) for stream in streams) >= 15
    assert len(quiet(trend=False).update_many(streams[0])) > 2


def test_a_random_walk_is_normal_and_a_jump_in_it_is_not():
    stream = noise(3000).cumsum() + 15 * (np.arange(3000) >= 2500)
    assert soon_after(quiet().fit(stream[:800]).update_many(stream[800:]), 1700, within=10)


@pytest.mark.parametrize("length", [10, 50, 90])
def test_a_step_within_the_warm_up_hides_no_later_one(length):
    stream = noise(length + 400) + np.repeat([0, 4, 0], [length, 250, 150])
    assert soon_after(quiet().update_many(stream), length + 250, within=15)


def test_a_loop_a_batch_and_a_restored_detector_agree():
    series = traffic(40) + 0.05 * np.arange(1920)
    series.iloc[1500:] *= 1.3
    whole, single, saved, alarms = quiet(), quiet(), quiet(), []
    for start in range(0, len(series), 37):
        saved = restored(saved)
        alarms += [start + t for t in saved.update_many(series[start : start + 37])]
    assert alarms == whole.update_many(series) == loop(single, series.tolist(), series.index) != []
    assert whole.statistic == single.statistic == saved.statistic
    assert whole.seasons_ == single.seasons_ == saved.seasons_ != ()


@pytest.mark.parametrize("effect", [5, "5%", {0: 5}])
def test_small_steps_are_set_aside_until_they_add_up(effect):
    stream = np.repeat([100, 102, 100, 102, 104, 107], 400) + noise(2400) / 2
    assert soon_after(quiet(min_effect=effect).update_many(stream), 2000, within=20)
    assert len(quiet().update_many(stream)) == 5


def test_a_rise_after_a_brief_dip_is_not_learned_as_the_reference():
    stream = np.repeat([100, 0, 160], [1000, 10, 300]) + 3 * noise(1310)
    assert soon_after(quiet(direction="up").update_many(stream), 1010, within=20)
    recovery = np.repeat([100, 70, 100], [1000, 300, 500]) + 3 * noise(1800)
    assert quiet(direction="up", after_alarm="keep").update_many(recovery) == []


def waves(count, period):
    angle = np.arange(count) * 2 * np.pi / period
    return np.sin(angle) + np.cos(2 * angle) / 2


def test_a_smooth_season_under_more_noise_is_found_from_four_cycles():
    draws = (0.7 * waves(4 * 288, 288) + np.random.default_rng(seed).normal(size=4 * 288) for seed in range(10))
    assert sum(quiet().fit(x).seasons_ == pytest.approx((288,), rel=0.03) for x in draws) >= 8


@pytest.mark.parametrize("period", [360, 353, 211.4])
def test_a_period_is_exact_enough_to_forecast_with(period):
    x = 10 * waves(round(12 * period), period) + np.random.default_rng(0).normal(size=round(12 * period))
    detector = quiet().fit(x[: len(x) // 3])
    assert detector.update_many(x[len(x) // 3 :]) == []
    assert detector.seasons_ == pytest.approx((period,), abs=0.05)


def test_a_rounded_gauge_is_quiet_at_its_flat_peaks_and_shows_a_step():
    x = np.round(20 + 3 * waves(6_000, 144) + np.random.default_rng(0).normal(0, 0.4, 6_000))
    x[5_800:] += 1
    first = quiet().fit(x[:600])
    second = restored(first)
    assert soon_after(alarms := first.update_many(x[600:]), 5_200)
    assert (loop(second, x[600:].tolist()), second.alarm) == (alarms, first.alarm)


def test_a_faint_trend_survives_a_step():
    """About 1 stream in 20 has a second alarm, and 1 in 3 if the slope is forgotten."""
    t, counts = np.arange(2_500), []
    for seed in range(30):
        x = t / 200 + 5 * (t >= 1_500) + np.random.default_rng(seed).normal(size=len(t))
        counts.append(len(quiet().fit(x[:1_000]).update_many(x[1_000:])))
    assert counts.count(1) >= 25


def test_a_walk_that_jumps_after_some_lively_steps_is_said_to_jump():
    steps = np.random.default_rng(0).normal(size=1_100)
    steps[1_000:1_014] = np.resize([1.7, 1.9, -2.0, 1.6, -1.8], 14)
    steps[1_014] = -30
    detector = quiet().fit(steps.cumsum()[:900])
    detector.update_many(steps.cumsum()[900:])
    assert (detector.alarm.kind, detector.change_point) == ("level", 114)
    assert detector.alarm.after - detector.alarm.before == pytest.approx(-30, abs=5)


@pytest.mark.parametrize("tied", [50, 200, 600])
def test_tied_times_stop_no_alarm(tied):
    x = np.random.default_rng(0).normal(size=600) + 4 * (np.arange(600) // 200 == 1)
    assert ScanBDrift().update_many(x, t=np.arange(600) // tied) == pytest.approx([203, 403], abs=4)


@pytest.mark.parametrize("persistence", [0.9, 0.98, 1])
def test_a_jump_in_slow_noise_is_found_at_once_but_a_spike_is_passed_over(persistence):
    jumps = spikes = 0
    for seed in range(20):
        stream, at = lfilter([1], [1, -persistence], noise(700, seed)), np.arange(700) - 650
        jumps += any(650 <= alarm < 660 for alarm in ScanBDrift().update_many(stream + 15 * (at >= 0)))
        spikes += any(alarm >= 650 for alarm in ScanBDrift().update_many(stream + 15 * (at == 0)))
    assert jumps >= 17  # a walk may be in a warm-up, after the alarm that tells of it
    assert spikes <= 3


def test_heavy_tailed_shocks_to_slow_noise_are_not_jumps():
    # 40 alarms are due, with a deviation of 6.3. With an exponential tail for the shocks there are over twice as many.
    shocks = np.random.default_rng(0).standard_t(3, size=(40, 20_000))
    streams = lfilter([1], [1, -0.9], shocks)
    assert sum(len(ScanBDrift(arl=20_000).update_many(stream)) for stream in streams) < 40 + 3 * 6.3


def test_every_column_of_a_wide_reference_gets_its_own_filter():
    rows = np.random.default_rng(0).normal(size=(2_300, 200))
    rows[:, -1] = lfilter([1], [1, -0.98], rows[:, -1]) + 25 * (np.arange(2_300) >= 2_200)
    assert soon_after(quiet(trend=False).fit(rows[:2_000]).update_many(rows[2_000:]), 200, within=10)
