"""The baseline, as `ScanB` shows it: periods, shapes, scales, spikes, and the clock."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from scanb_plugins import ScanB, ScanBWarning

T = np.arange(1_000)


def noise(seed=0, n=1_000):
    return np.random.default_rng(seed).normal(size=n)


def wave(period, t=T):
    return 4 * np.sin(2 * np.pi * t / period) + 2 * np.cos(4 * np.pi * t / period)


def fitted(x, t=None, **options):
    return ScanB(alpha=0.002, **options).fit(x, t=t)


def error(algo, truth):
    """Fitting k parameters to n samples of unit noise leaves √(k/n): 0.25 for 60 of them in 1,000."""
    return np.sqrt(np.nanmean((algo.baseline_ - truth) ** 2))


@pytest.mark.parametrize(
    ("truth", "periods"),
    [
        (3.0 * (T % 2), [2]),
        (wave(12), [12]),
        (wave(52.18), [52.18]),
        (wave(7.3), [7.3]),
        (wave(7) + wave(90), [7, 90]),
        (10.0 * (T % 45 < 3), [45]),
        (wave(24) - 0.03 * T, [24]),
        (2e-5 * (T - 300) ** 2, []),
    ],
    ids=["alternating", "whole", "weeks of a year", "fractional", "two", "on and off", "with a line", "a curve"],
)
def test_a_baseline_is_found_and_hides_no_step(truth, periods):
    algo = fitted(truth + noise())
    assert algo.seasons_ == pytest.approx(periods, rel=0.003)
    assert algo.predict() == [1_000] and error(algo, truth) < 0.3
    stepped = truth + 4 * (T >= 610)
    algo = fitted(stepped + noise())
    assert algo.predict() == pytest.approx([610, 1_000], abs=2) and error(algo, stepped) < 0.3


def test_noise_has_no_season():
    """A period is found in noise once in 200 draws."""
    signals = [noise(seed) for seed in range(8)] + [noise(seed).cumsum() for seed in range(4)]
    assert sum(bool(fitted(x).seasons_) for x in signals) <= 1


@pytest.mark.parametrize("length", [200, 125, 84])
def test_a_few_flat_stretches_that_alternate_are_breaks(length):
    algo = fitted(8 * (T // length % 2) + noise())
    assert (algo.seasons_, algo.predict()) == ([], [*range(length, 1_000, length), 1_000])


@pytest.mark.parametrize(("n", "period"), [(48, 12), (35, 7), (60, 12)])
def test_a_few_cycles_of_a_short_series_are_enough(n, period):
    found = [fitted(wave(period, T[:n]) + 0.1 * T[:n] + noise(seed, n)).seasons_ for seed in range(10)]
    assert found.count([period]) >= 9


@pytest.mark.parametrize("period", [23, 42.63, 66.96])
def test_a_season_far_above_its_noise(period):
    algo = fitted(100 * wave(period) + noise())
    assert (algo.seasons_, algo.predict()) == ([pytest.approx(period, rel=1e-4)], [1_000])
    assert error(algo, 100 * wave(period)) < 0.25


@pytest.mark.parametrize(("truth", "period"), [(wave(150), 150), (50.0 * (T % 45 == 7), 45)], ids=["slow", "a job"])
def test_many_fill_values_hide_no_season_and_a_job_is_not_one(truth, period):
    algo = fitted(np.where(np.random.default_rng(1).random(1_000) < 0.02, -9_999, truth + noise()))
    assert (algo.seasons_, algo.predict()) == ([pytest.approx(period, rel=0.003)], [1_000])
    assert error(algo, truth) < 0.3


def test_flat_stretches_are_a_season_if_named():
    algo = fitted(6 * (T // 125 % 2) + noise(), season=250)
    assert (algo.seasons_, algo.predict()) == ([250], [1_000])


@pytest.mark.parametrize(
    "truth",
    [0.37 * T, T**2, wave(24), np.sin(T / 10), 1e150 * (wave(24) + 0.1 * T)],
    ids=["line", "curve", "season", "fractional", "both"],
)
def test_a_baseline_with_no_noise(truth):
    algo = fitted(truth)
    assert algo.predict() == [1_000] and {round(period) for period in algo.seasons_} <= {24, 63}
    assert algo.baseline_ == pytest.approx(truth, abs=3e-3 * np.ptp(truth))


def test_effects_that_multiply():
    truth = 50 * np.exp(0.003 * T + 0.05 * wave(12))
    algo = fitted(truth * np.exp(0.03 * noise()))
    assert algo.predict() == [1_000] and "effects that multiply" in algo.summary()
    assert algo.baseline_ == pytest.approx(truth, rel=0.02)


def test_counts_are_noisier_when_busy_and_may_be_zero():
    rng, rate = np.random.default_rng(0), 10 * np.exp(2 * np.sin(2 * np.pi * T / 24))
    counts = rng.poisson(rate)
    assert counts.min() == 0 and fitted(counts).predict() == [1_000]
    assert fitted(rng.poisson(rate * np.where(T >= 600, 1.6, 1))).predict() == pytest.approx([600, 1_000], abs=12)


def test_each_column_has_its_own():
    truth = np.c_[wave(12), wave(31), 0.02 * T]
    algo = fitted(truth + noise(n=(1_000, 3)))
    assert (algo.seasons_, algo.predict()) == ([12, 31], [1_000])
    assert algo.baseline_.shape == truth.shape and error(algo, truth) < 0.25


@pytest.mark.parametrize("size", [-25, 1e30])
def test_holidays_and_fill_values_do_not_bend_it(size):
    truth = wave(7) + 0.01 * T
    algo = fitted(truth + noise() + size * np.isin(T, [40, 41, 330, 331, 332, 580, 910]))
    assert (algo.seasons_, algo.predict()) == ([7], [1_000]) and error(algo, truth) < 0.25


@pytest.mark.parametrize("missing", ["skip", "watch"])
def test_rows_with_no_value_keep_the_phase(missing):
    truth, gone = wave(24) + 0.01 * T, np.random.default_rng(1).random(1_000) < 0.2
    algo = fitted(np.where(gone, np.nan, truth + noise()), missing=missing)
    assert (algo.seasons_, algo.predict()) == ([24], [1_000]) and error(algo, truth) < 0.25
    assert np.array_equal(np.isnan(algo.baseline_), gone)


def test_times_keep_the_phase_and_the_trend_across_a_pause():
    truth, kept = wave(24) + 0.03 * T, (T < 400) | (T >= 563)
    hours = pd.date_range("2025-01-01", periods=1_000, freq="h")
    algo = fitted(pd.Series(truth + noise(), hours)[kept])
    assert (algo.seasons_, algo.predict()) == ([24], [kept.sum()]) and error(algo, truth[kept]) < 0.25
    assert 400 in fitted((truth + noise())[kept]).predict()


def test_uneven_times():
    times = np.cumsum(np.random.default_rng(1).uniform(0.4, 1.6, 1_000))
    algo = fitted(wave(30, times) + noise(), t=times)
    assert algo.predict() == [1_000] and error(algo, wave(30, times)) < 0.35


@pytest.mark.parametrize("start", ["2025-03-10", "2025-10-06"], ids=["spring", "autumn"])
def test_a_season_follows_the_wall_clock_through_daylight_saving(start):
    hours = pd.date_range(start, periods=1_000, freq="h", tz="Europe/Paris")
    truth = 12.0 * ((hours.hour >= 9) & (hours.hour < 17))
    algo = fitted(pd.Series(truth + noise(), hours))
    assert (algo.seasons_, algo.predict()) == ([24], [1_000]) and error(algo, truth) < 0.25


@pytest.mark.parametrize(
    ("freq", "season", "period"),
    [("MS", timedelta(days=365), 12), ("15min", timedelta(days=1), 96), ("W", timedelta(days=365.25), 365.25 / 7)],
)
def test_a_season_may_be_named_on_the_clock(freq, season, period):
    x = pd.Series(wave(period) + noise(), pd.date_range("1940-01-01", periods=1_000, freq=freq))
    algo = fitted(x, season=season)
    assert (algo.seasons_, algo.predict()) == ([pytest.approx(period)], [1_000])


def test_working_days_have_a_week_of_seven():
    days = pd.bdate_range("2021-01-04", periods=1_000)
    truth = 5.0 * (days.day_of_week == 4)
    algo = fitted(pd.Series(truth + noise(), days))
    assert (algo.seasons_, algo.predict()) == ([7], [1_000]) and error(algo, truth) < 0.25


def test_it_can_be_turned_off():
    assert fitted(wave(24) + noise(), season=False).seasons_ == []
    assert len(fitted(0.02 * T + noise(), trend=False).predict()) > 2


@pytest.mark.parametrize("named", [{"model": "rbf"}, {"model": "l2"}, {"kernel": "rbf"}, {"n_blocks": 3}])
def test_auto_stands_down_for_a_named_model(named):
    assert fitted(wave(24) + noise(), **named).seasons_ == []
    assert fitted(wave(24) + noise(), season=24, **named).seasons_ == [24]
    with pytest.warns(ScanBWarning, match="trends or wanders"):
        assert len(fitted(0.02 * T + noise(), **named).predict()) > 1


@pytest.mark.parametrize(
    ("season", "dated", "message"),
    [
        (600, False, "needs 2 whole cycles, 1,200 samples"),
        (timedelta(days=30), True, "needs 2 whole cycles"),
        (timedelta(days=1), False, "needs dates"),
        (timedelta(minutes=90), True, "under two samples"),
        (1.5, False, "at least 2 samples"),
        ("daily", False, "must be a duration"),
        ([], False, "pass False"),
    ],
)
def test_a_season_that_cannot_be_honoured_is_refused(season, dated, message):
    with pytest.raises(ValueError, match=message):
        fitted(noise(), pd.date_range("2025", periods=1_000, freq="h") if dated else None, season=season)


@pytest.mark.parametrize("n", [300, 1_000])
def test_a_week_and_a_month(n):
    """A month is nearly a whole number of days, and three months nearly a whole number of weeks."""
    truth = 5 * np.sin(T[:n] * 2 * np.pi / 7) + 2.5 * np.sin(T[:n] * 2 * np.pi / 30.4)
    found = [fitted(truth + noise(seed, n)).seasons_ for seed in range(10)]
    assert sum(each == pytest.approx([7, 30.4], abs=0.2) for each in found) >= 9
