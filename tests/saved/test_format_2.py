"""What the release of format 2 saved opens whole and goes on working. Only figures that a file holds are pinned."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from format_2 import DETECTORS, FOLDER, HOURS, ORDERS, SEASONAL, SEGMENTERS, TAKEN
from released import CHANGE, FRAME, NUMBERS, TWICE

from scanb_plugins import Alarm, Change, FleetResult, ScanBDrift, ScanResult

ALARM = "2024-01-09 12:00: price's level rose from -6.1 to 0.36, in the last 5 samples"


def opened(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def near(figure):
    return pytest.approx(figure, rel=1e-3, abs=0)


@pytest.mark.parametrize(("form", "load"), [("bin", ScanBDrift.from_bytes), ("pickle", pickle.loads)])
@pytest.mark.parametrize("name", DETECTORS)
def test_a_detector_goes_on_to_find_the_change(name, form, load):
    options, stream, times = DETECTORS[name]
    detector = load((FOLDER / f"drift-{name}.{form}").read_bytes())
    assert {option: getattr(detector, option) for option in options} == options
    assert (detector.arl, detector.warmup_left) == (1e6, 0)
    assert detector.seasons_ == ((24,) if name.endswith("season") else ())
    if name == "table":
        assert (str(detector.alarm), detector.change_point) == (ALARM, 200)
        assert detector.contributions == {"price": 1, "city": 0}
    else:
        assert detector.alarm is None
    # With 20 samples before the change, a detector that had lost its reference could not learn another in time.
    first = detector.update_many(stream[TAKEN:], times and times[TAKEN:])[0] + TAKEN
    assert CHANGE <= first == detector.alarm.index < CHANGE + 50
    assert detector.change_point == pytest.approx(CHANGE, abs=3)
    assert (detector.alarm.kind, detector.alarm.time) == ("level", times and times[first])


@pytest.mark.parametrize("name", ["learned-season", "named-season", "min-effect"])
def test_a_detector_reports_an_outage_at_once_and_its_end(name):
    _, stream, times = DETECTORS[name]
    detector, rows = opened(f"drift-{name}"), slice(TAKEN, CHANGE)
    outage = stream[rows] - 60 * (np.arange(CHANGE - TAKEN) < 10)
    first, _ = detector.update_many(outage, times and times[rows])
    assert (first, detector.alarm.recovers, detector.alarm.lasted) == (1, TAKEN + 1, 10)


def test_a_monitor_keeps_its_alarms_and_adds_to_them():
    monitor = opened("monitor")
    assert (monitor.max_alarms, monitor.time, monitor.detector.arl) == (7, "at", 1e6)
    assert monitor.alarms == [opened("alarm")]
    for row in ORDERS[TAKEN:]:
        monitor.learn_one({name: row[name] for name in ("price", "at")})
    assert [alarm.change_point for alarm in monitor.alarms] == pytest.approx([200, CHANGE], abs=2)
    assert [alarm.time for alarm in monitor.alarms] == [HOURS[alarm.index] for alarm in monitor.alarms]


@pytest.mark.parametrize("name", SEGMENTERS)
def test_a_fitted_scanb_keeps_its_arguments_and_its_last_breaks(name):
    algo, (options, _, rule) = opened(f"scanb-{name}"), SEGMENTERS[name]
    last = [CHANGE] if name in ("min-effect", "one-break", "penalty") else [200, CHANGE]
    assert {option: getattr(algo, option) for option in options} == options
    assert algo.n_samples == len(algo.signal) == 500
    assert [change.index for change in algo.changes()] == pytest.approx(last, abs=2 if rule is None else 0)
    assert all(str(change) in algo.summary() for change in algo.changes())
    assert algo.seasons_ == pytest.approx([24] if "season" in name else [], abs=0.1)


@pytest.mark.parametrize("name", SEGMENTERS)
def test_a_fitted_scanb_predicts_again(name):
    every = [CHANGE, 500] if name == "min-effect" else [200, CHANGE, 500]
    assert opened(f"scanb-{name}").predict(alpha=0.001) == pytest.approx(every, abs=2)


@pytest.mark.parametrize(("name", "column"), [("seasonal", "price"), ("named-season", 0), ("table", "price")])
def test_a_fitted_scanb_keeps_its_names_and_times(name, column):
    first, _ = opened(f"scanb-{name}").changes()
    assert (first.column, first.kind, first.time) == (column, "level", HOURS[200])
    assert (first.before, first.after) == pytest.approx((-6, 0), abs=0.5)


def test_a_fitted_scanb_keeps_its_signal_with_its_gaps_and_categories():
    np.testing.assert_allclose(opened("scanb-fitted").signal[:, 0], TWICE)
    np.testing.assert_allclose(opened("scanb-seasonal").signal, SEASONAL, atol=1e-9)
    table = opened("scanb-table")
    assert table.changes()[0].contributions.keys() == {"price", "city", "load"}
    assert np.flatnonzero(np.isnan(table.signal[:, 2])).tolist() == list(range(7, 500, 25))
    assert len(set(zip(table.signal[:, 1], (row["city"] for row in ORDERS), strict=True))) == 3
    assert np.isnan(table.baseline_[:, 1]).all()  # a category has none


@pytest.mark.parametrize("name", ["cost", "cost-used"])
def test_a_cost_measures_its_signal_and_another(name):
    cost, signal = opened(name), FRAME[180:220].to_numpy()
    assert cost.error(10, 30) == pytest.approx(20 * signal[10:30].var(axis=0).sum())
    assert cost.fit(NUMBERS).error(0, 100) == pytest.approx(100 * NUMBERS[:100].var())


def test_an_alarm_keeps_its_fields():
    alarm = opened("alarm")
    described = "level", "price", None, near(-6.075), near(0.3631)
    assert alarm == Alarm(204, 200, near(15.77), {"price": 1}, *described, HOURS[204], (204, 203, 202, 201, 200))
    assert str(alarm) == ALARM


def test_changes_keep_their_fields():
    first, second = opened("changes")
    evidence = near(109.4), near(1.526e-32), {"price": 1, "load": 0}
    described = "level", "price", None, near(-6.024), near(-0.02095)
    assert first == Change(200, *evidence, HOURS[200], *described, HOURS[200], (200, 200))
    assert str(first) == "2024-01-09 08:00: price's level rose from -6 to -0.021, p = 2e-32"
    assert str(second) == "2024-01-17 16:00: price's level rose from -0.021 to 3.9, p = 2e-24"


def test_a_scan_result_keeps_its_fields():
    result = opened("scan-result")
    assert isinstance(result, ScanResult)
    assert (result.statistic, result.pvalue, result.threshold) == near((127.2, 1.231e-29, 4.39))
    assert (result.change_point, result.scores.max(), result.contributions) == (50, result.statistic, {"price": 1})
    assert result.times.equals(pd.DatetimeIndex(HOURS[350:]))
    assert str(result) == "2024-01-17 16:00: price's level rose from -0.041 to 3.9, p = 1e-29"


def test_a_fleet_keeps_its_pvalues_and_errors():
    fleet = opened("fleet")
    assert isinstance(fleet, FleetResult)
    assert [(key, list(map(str, changes))) for key, changes in fleet.items()] == [
        ("moved", ["sample 400: the level rose from -0.026 to 3.9, p = 9e-23"]),
        (("steady", 1), []),
    ]
    assert fleet.pvalues == {"moved": near(9.021e-23), ("steady", 1): 1}
    assert list(fleet.errors) == ["broken"]
    assert fleet.errors["broken"].startswith("ValueError: signal has a missing value")


def test_a_cost_opens_before_the_package_is_imported():
    """It is the one object whose pickle names private modules."""
    script = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    subprocess.run([sys.executable, "-c", script], input=(FOLDER / "cost-used.pickle").read_bytes(), check=True)
