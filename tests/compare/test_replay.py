"""`replay`, with detectors whose alarms are known."""

import math
from datetime import date, timedelta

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
