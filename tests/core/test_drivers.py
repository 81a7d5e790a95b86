"""`exog` and `exposure`, in every detector."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from scanb_plugins import DriftMonitor, ScanB, ScanBDrift, scan_test, segment_many

LAWS = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "drivers.py"))
T = np.arange(500)


def sales(seed=0, step=0.0, slope=3.0):
    """They follow the heat, which leaves its range at row 200, a holiday, and the kind of day."""
    rng = np.random.default_rng(seed)
    heat = lfilter([1], [1, -0.9], rng.normal(size=500)) + 12 * (T >= 200)
    holiday, day = T % 97 < 2, rng.choice(["dry", "wet", "snow"], 500, p=[0.6, 0.3, 0.1])
    y = np.where(T < 350, 3, slope) * heat - 20 * holiday - 5 * (day == "wet") + step * (T >= 350)
    return pd.DataFrame({"sales": 100 + y + rng.normal(size=500), "heat": heat, "holiday": holiday, "day": day})


def errors(seed=0, after=0.02):
    rng = np.random.default_rng(seed)
    requests = rng.poisson(np.maximum(3_000 * np.sin(T / 8) + 1_500, 0))
    return pd.DataFrame({"errors": rng.binomial(requests, np.where(T < 350, 0.02, after)), "requests": requests})


EXOG = {"exog": ["heat", "holiday", "day"]}


@pytest.mark.parametrize("law", ["driven", "counted"])
def test_the_promise_holds_on_tables_drawn_at_random(law):
    """Of 40 tables 2 are due a break, and of 4 streams 4 an alarm. The bounds are passed one time in 300."""
    rng = np.random.default_rng(11)
    tables = [LAWS[law](rng, 300) for _ in range(40)]
    assert sum(len(ScanB(**options).fit_predict(x)) > 1 for x, options in tables) <= 6
    assert sum(scan_test(x[:240], x[240:], **options).pvalue < 0.05 for x, options in tables) <= 6
    streams = (LAWS[law](rng, 1_000) for _ in range(4))
    assert sum(len(ScanBDrift(1_000, **options).update_many(x)) for x, options in streams) <= 10


def test_a_step_is_seen_behind_its_drivers_and_they_are_told():
    algo = ScanB(alpha=0.001, **EXOG).fit(table := sales(step=2))
    (change,) = algo.changes()
    assert (change.index, change.kind, change.after - change.before) == (
        pytest.approx(350, abs=3),
        "level",
        pytest.approx(2, abs=0.3),
    )
    told = dict(line[2:].split(": ") for line in algo.summary().splitlines()[-5:])
    assert float(told["heat"].split()[0]) == pytest.approx(3, abs=0.05)
    assert [float(told["holiday"]), float(told["day = wet"])] == pytest.approx([-20, -5], abs=0.7)
    assert np.std(table["sales"] - algo.baseline_[:, 0]) == pytest.approx(1, abs=0.1)


def test_effects_multiply_where_the_others_do():
    table = sales().assign(sales=lambda f: np.exp(f.sales / 20))
    assert "- holiday: -63" in ScanB(**EXOG).fit(table).summary()


def test_a_new_relation_has_its_coefficients_in_each_detector():
    table = sales(slope=1.5)[200:].assign(sales=lambda f: f.sales + 18 * (f.index >= 350)).reset_index(drop=True)
    detector = ScanBDrift(1e6, **EXOG).fit(table[:130])
    detector.update_many(table[130:])
    (change,) = ScanB(alpha=0.001, **EXOG).fit(table).changes()
    for found in change, scan_test(table[:150], table[150:], **EXOG):
        assert (found.kind, found.column, found.detail) == ("relation", "sales", "heat")
        assert [found.before, found.after] == pytest.approx([3, 1.5], abs=0.4)
    assert change.index == pytest.approx(150, abs=5) and 20 <= detector.alarm.index < 60


def test_an_alarm_names_a_new_relation():
    x = np.random.default_rng(0).normal(size=(600, 2))
    x[:, 0] += np.where(np.arange(600) < 400, 1, 4) * x[:, 1]
    monitor = DriftMonitor(ScanBDrift(1e6, exog=1))
    monitor.learn_many(x)
    (alarm,) = monitor.alarms
    assert (alarm.kind, alarm.column, alarm.detail) == ("relation", 0, 1)
    assert [alarm.before, alarm.after] == pytest.approx([1, 4], abs=0.8)


def test_a_first_holiday_and_a_driver_beyond_its_range_raise_no_alarm():
    table = sales(step=8)[2:]
    assert ScanBDrift(1e6, **EXOG).fit(table[:90]).update_many(table[90:]) == [pytest.approx(270, abs=12)]


def test_a_rate_is_reported_as_a_rate_in_each_detector():
    table, detector = errors(after=0.03), ScanBDrift(1e6, exposure="requests")
    assert len(detector.update_many(table)) == 1
    (change,) = ScanB(alpha=0.001, exposure="requests").fit(table).changes()
    for found in change, detector.alarm, scan_test(table[:300], table[300:], exposure="requests"):
        assert [found.before, found.after] == pytest.approx([0.02, 0.03], abs=0.003)


def test_a_row_counts_by_its_size():
    """The same step in the rate is plain among large exposures, and no evidence among small ones."""
    rng, visits = np.random.default_rng(0), np.where(T < 250, 5, 100_000)
    found = []
    for early in T < 120, T < 400:
        table = pd.DataFrame({"orders": rng.binomial(visits, np.where(early, 0.102, 0.1)), "visits": visits})
        found.append(ScanB(alpha=0.001, exposure="visits").fit_predict(table))
    assert found == [[500], pytest.approx([400, 500], abs=10)]


def test_a_constant_and_a_copy_do_no_harm():
    table, more = sales(step=2).assign(one=1.0, copy=lambda f: 1.8 * f.heat + 32), [*EXOG["exog"], "one", "copy"]
    algo = ScanB(exog=more).fit(table)
    assert algo.changes()[0].pvalue == pytest.approx(ScanB(**EXOG).fit(sales(step=2)).changes()[0].pvalue, rel=0.01)
    assert algo.summary().count("left out") == 2
    assert ScanBDrift(1e6, exog=more).update_many(table)[0] in range(350, 400)


def test_a_gap_in_a_driver_follows_missing():
    table = sales(step=5)
    table.loc[40, "heat"] = np.nan
    with pytest.raises(ValueError, match=r"row 40.*'heat'"):
        ScanB(**EXOG).fit(table)
    for missing in "skip", "watch":
        assert ScanB(alpha=0.001, missing=missing, **EXOG).fit_predict(table) == [350, 500]
        assert ScanBDrift(1e6, missing=missing, **EXOG).update_many(table) == [pytest.approx(360, abs=10)]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"exog": "wind"}, "'wind'"), ({"exposure": "less"}, "'less' is negative"), ({"exposure": "day"}, "'day'")],
)
def test_a_bad_column_is_named(options, message):
    table = sales().assign(less=-1.0)
    for fit in ScanB(**options).fit, ScanBDrift(**options).update_many, lambda x: scan_test(x, x, **options):
        with pytest.raises((TypeError, ValueError), match=message):
            fit(table)


@pytest.mark.parametrize(("table", "options"), [(sales(step=4), EXOG), (errors(after=0.03), {"exposure": "requests"})])
def test_a_loop_a_batch_and_a_restored_detector_agree(table, options):
    batch, loop, found = ScanBDrift(**options), ScanBDrift(**options), []
    expected = batch.update_many(table)
    for t, x in enumerate(table.to_dict("records")):
        if t % 111 == 110:
            loop = ScanBDrift.from_bytes(loop.to_bytes())
            with pytest.raises(ValueError):
                loop.update(x | {"requests": -1} if "requests" in x else {"sales": 1.0})
        loop.update(x)
        found += [t] * loop.drift_detected
    assert found == expected != [] and loop.alarm == batch.alarm


def test_a_pickle_and_a_fleet_keep_their_drivers():
    algo = ScanB(**EXOG).fit(table := sales(step=6))
    assert pickle.loads(pickle.dumps(algo)).changes() == algo.changes()
    found = segment_many(table.assign(steady=sales(step=0)["sales"]), detector=ScanB(alpha=0.001, **EXOG), fdr=0.001)
    assert {name: [change.index for change in changes] for name, changes in found.items()} == {
        "sales": [350],
        "steady": [],
    }
