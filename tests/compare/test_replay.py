"""`replay`, with detectors whose alarms are known."""

import math
from datetime import date, datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from river import drift

from scanb_plugins import ScanBDrift, compare


class Spikes:
    """Alarms on any number above 5."""

    drift_detected = False

    def update(self, x):
        self.drift_detected = x > 5


def spikes(*positions):
    return np.isin(np.arange(100), positions) * 9.0


class Scripted:
    """Alarms on any number but 0. A negative one closes the alarm with that index, which is counted from `seen`."""

    def __init__(self, seen=0):
        self.seen, self.drift_detected = seen, False

    def update(self, x):
        self.drift_detected = x != 0
        self.alarm = SimpleNamespace(index=self.seen, recovers=int(-x) if x < 0 else None)
        self.seen += 1


HOURS = pd.date_range("2025-01-01", periods=100, freq="h", tz="Asia/Tokyo")
DAY = timedelta(days=1)


def script(values):
    return [values.get(position, 0) for position in range(100)]


def counts(detector, stream, **arguments):
    """Found, missed, false alarms, repeats and recoveries."""
    (row,) = compare.replay({"one": detector}, stream, **arguments)
    return tuple(row[key] for key in ("found", "missed", "false_alarms", "repeats", "recoveries"))


def test_alarms_are_sorted_into_found_repeated_and_false():
    stream = spikes(19, 20, 29, 30, 57, 90)
    (row,) = compare.replay({"spikes": Spikes()}, stream, changes=[55, 20, 50, 80], within=10)
    assert row == {
        "detector": "spikes",
        "found": 2,  # 57 is for the change at 55 alone, and 90 is one sample late
        "missed": 2,
        "delay": (1 + 3) / 2,
        "false_alarms": 3,
        "repeats": 1,
        "recoveries": 0,
        "alarms": [19, 20, 29, 30, 57, 90],
        "note": "",
    }
    (quiet,) = compare.replay({"spikes": Spikes()}, stream)
    assert quiet["false_alarms"] == 6 and math.isnan(quiet["delay"])


def test_changes_and_windows_by_the_clock():
    stream = pd.Series(spikes(26, 53), pd.date_range("2025-01-01", periods=100, freq="h", tz="Asia/Tokyo"))
    for changes in ([date(2025, 1, 2), date(2025, 1, 3)], stream.index[[24, 48]].tz_convert("UTC")):
        (row,) = compare.replay({"spikes": Spikes()}, stream, changes=changes, within=timedelta(hours=5))
        assert (row["found"], row["missed"], row["delay"], row["false_alarms"]) == (1, 1, 3, 1)


@pytest.mark.parametrize(
    "bound",
    [
        int,
        lambda i: HOURS[i],
        lambda i: HOURS[i].tz_convert("UTC"),
        lambda i: HOURS[i].tz_localize(None).to_datetime64(),
    ],
    ids=["position", "zone", "other zone", "no zone"],
)
@pytest.mark.parametrize("container", [list, np.array])
def test_a_window_includes_both_its_ends(bound, container):
    windows = container([(bound(start), bound(end)) for start, end in [(50, 59), (20, 29), (80, 80)]])
    (row,) = compare.replay({"spikes": Spikes()}, spikes(19, 20, 29, 30, 59), changes=windows, t=HOURS)
    assert (row["found"], row["missed"], row["false_alarms"], row["repeats"]) == (2, 1, 2, 1)
    assert row["delay"] == (1 + 10) / 2


def test_a_window_of_times_may_reach_past_the_stream():
    windows = [(HOURS[0] - DAY, HOURS[3]), (HOURS[95], HOURS[99] + DAY)]
    assert counts(Spikes(), spikes(0, 4, 99), changes=windows, t=HOURS) == (2, 0, 1, 0, 0)


def test_a_change_lasts_until_the_next_window():
    stream = spikes(12, 21, 25)
    assert counts(Spikes(), stream, changes=[10, (20, 22)], within=50) == (2, 0, 1, 0, 0)
    (row,) = compare.replay({"spikes": Spikes()}, stream, changes=[10, (20, 22)], per=1)
    assert row["outside"] == 100 - 13


@pytest.mark.parametrize(("per", "outside"), [(DAY, 4), (24, 3)])
def test_false_alarms_are_a_rate_over_what_is_outside_the_incidents(per, outside):
    paused = HOURS[:90].append(HOURS[90:] + DAY)
    (row,) = compare.replay({"spikes": Spikes()}, spikes(5, 30, 70), changes=[(20, 47)], t=paused, per=per)
    assert (row["outside"], row["false_rate"]) == pytest.approx((outside, 2 / outside))


def test_there_is_no_rate_with_nothing_outside():
    (row,) = compare.replay({"spikes": Spikes()}, spikes(5), changes=[(0, 99)], per=10)
    assert row["outside"] == 0 and math.isnan(row["false_rate"])


@pytest.mark.parametrize("first", [30, HOURS[30]])
def test_a_warm_up_is_not_scored(first):
    arguments = {"changes": [(5, 9), (25, 39)], "t": HOURS, "score_from": first}
    stream = spikes(2, 7, 29, 30, 60)
    assert counts(Spikes(), stream, **arguments) == (1, 0, 1, 0, 0)
    (row,) = compare.replay({"spikes": Spikes()}, stream, per=1, **arguments)
    assert (row["outside"], row["alarms"]) == (60, [2, 7, 29, 30, 60])


@pytest.mark.parametrize("seen", [0, 1000])
def test_an_alarm_is_closed_once(seen):
    # 30 closes 10 again, 40 closes a recovery, and 50 closes what was no alarm.
    stream = script({10: 1, 20: -seen - 10, 30: -seen - 10, 40: -seen - 20, 50: -seen - 5})
    assert counts(Scripted(seen), stream) == (0, 0, 4, 0, 1)
    assert counts(Scripted(seen), stream, score_from=15) == (0, 0, 3, 0, 1)


def test_a_recovery_finds_a_change_but_no_window():
    stream = script({10: 1, 20: -10})
    assert counts(Scripted(), stream, changes=[10, 20], within=5) == (2, 0, 0, 0, 0)
    assert counts(Scripted(), stream, changes=[(18, 25)]) == (0, 1, 1, 0, 1)


def test_a_recovery_in_one_column_hides_no_alarm_in_another():
    columns = {"a": script({0: None, 30: 1, 50: -29}), "b": script({10: 1, 30: -10})}
    assert counts(Scripted(), pd.DataFrame(columns), per_column=["one"]) == (0, 0, 2, 0, 1)


@pytest.mark.parametrize("alarm", [True, "high", SimpleNamespace(recovers=[1])])
def test_another_meaning_of_alarm_is_no_recovery(alarm):
    detector = Spikes()
    detector.alarm = alarm
    assert counts(detector, spikes(1, 2)) == (0, 0, 2, 0, 0)


def test_our_recoveries_are_read_from_a_detector_that_has_run_before():
    x = np.random.default_rng(0).normal(size=1200)
    x[700:900] += 8
    detector = ScanBDrift(arl=1e6)
    detector.update_many(x[:300])
    (row,) = compare.replay({"ours": detector}, x[300:], changes=[(400, 599)])
    alarms = {}
    for position, value in enumerate(x[300:]):
        detector.update(value)
        if detector.drift_detected:
            alarms[position] = getattr(detector.alarm, "recovers", None)
    assert row["found"] == 1 and row["alarms"] == list(alarms)
    assert row["recoveries"] == len(set(alarms.values()) - {None})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"changes": [(1, 2, 3)]}, r"\(start, end\) pair"),
        ({"changes": [(20, 10)]}, r"\(20, 10\) ends before it starts"),
        ({"changes": [(HOURS[20], HOURS[10])]}, "ends before it starts"),
        ({"changes": [(90, 100)]}, "the end of the window .* from 0 to 99"),
        ({"changes": [(1.5, 3)]}, "the start of the window .* an integer"),
        ({"changes": [(HOURS[1], pd.NaT)]}, "missing start or end"),
        ({"changes": [("2025-01-02", "2025-01-03")]}, "parse it first"),
        ({"changes": [(1, HOURS[5])]}, "two positions or two time stamps"),
        ({"changes": [(HOURS[5], timedelta(hours=2))]}, "not a start and a duration"),
        ({"changes": [(date(2024, 1, 1), date(2024, 1, 2))]}, "outside the stream's times"),
        ({"changes": [(datetime(2025, 1, 1, 3, 10), datetime(2025, 1, 1, 3, 20))]}, "between rows 3 and 4"),
        ({"changes": [(HOURS[1], HOURS[5])], "t": None}, "needs a stream with dates"),
        ({"changes": [(10, 20), (20, 30)]}, r"\(10, 20\) and \(20, 30\) overlap"),
        ({"changes": [10, (10, 20)]}, "overlap"),
        ({"changes": [(10, 20)], "within": 5}, "within has no use"),
        ({"per": DAY, "t": None}, "per as a timedelta needs a stream with dates"),
        ({"per": timedelta(0)}, "per, in seconds"),
        ({"per": "day"}, "per, unless it is a timedelta"),
        ({"score_from": 100}, "score_from.* from 0 to 99"),
    ],
)
def test_bad_windows_and_rates_are_named_before_any_detector_runs(arguments, message):
    class Unused(Spikes):
        def update(self, x):
            pytest.fail("the detector ran")

    with pytest.raises((TypeError, ValueError), match=message):
        compare.replay({"unused": Unused()}, spikes(), **{"t": HOURS} | arguments)


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, pa.table, lambda c: pa.table(c).to_pylist()])
def test_a_one_number_detector_watches_each_column_of_numbers(form):
    columns = {"a": spikes(10, 40), "b": [None, *spikes(40, 70)[1:]], "shop": ["x"] * 100}
    table = compare.replay({"spikes": Spikes()}, form(columns), per_column=["spikes"])
    assert table[0]["alarms"] == [10, 40, 70]
    assert "spikes: a copy for each of 2 columns; does not watch 'shop'" in str(table)


def test_ours_and_rivers_on_one_table_are_left_as_they_were():
    x = np.random.default_rng(0).normal(size=(900, 2))
    x[600:, 1] += 3
    detectors = {"ours": ScanBDrift(arl=1e6), "ADWIN": drift.ADWIN(), "chart": compare.HotellingChart(40)}
    table = compare.replay(detectors, pd.DataFrame(x), changes=[600], within=100)
    assert table.to_frame().found.tolist() == [1, 1, 1]
    assert table[0]["alarms"] == detectors["ours"].update_many(x)
    assert detectors["ADWIN"].width == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"detectors": [Spikes()]}, "dict by name"),
        ({"detectors": {"class": Spikes}}, "expected a drift detector"),
        ({"changes": [100]}, "from 0 to 99"),
        ({"changes": 5}, "changes must be a sequence"),
        ({"changes": [date(2025, 1, 1)]}, "needs a stream with dates"),
        ({"within": timedelta(days=1)}, "needs a stream with dates"),
        ({"within": 0}, "within"),
        ({"per_column": ["other"]}, "per_column"),
        ({"stream": []}, "empty"),
        ({"stream": np.ones((9, 2))}, "per_column"),
        ({"stream": [{"a": "x"}], "per_column": ["spikes"]}, "no column"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    class Strict(Spikes):
        def update(self, x):
            super().update(float(x))

    with pytest.raises((TypeError, ValueError), match=message):
        compare.replay(**{"detectors": {"spikes": Strict()}, "stream": spikes()} | arguments)


def test_a_trace_keeps_labels_gaps_and_times():
    values = np.random.default_rng(0).normal([0, 50], 1, (500, 2)) + np.repeat([[0, 0], [3, 0]], [400, 100], axis=0)
    values[350] = np.nan
    frame = pd.DataFrame(values, pd.date_range("2025", periods=500, freq="min"), ["a", "b"])
    traced, direct = (ScanBDrift(arl=1e6, missing="skip").fit(frame[:300]) for _ in range(2))
    trace = compare.trace(traced, frame[300:][["b", "a"]])
    assert trace.alarms == direct.update_many(frame[300:]) and 100 <= trace.alarms[0] < 120
    assert trace.times[trace.alarms[0]] == traced.alarm.time
