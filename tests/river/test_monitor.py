"""`DriftMonitor` in river's pipelines."""

import copy
import pickle
import queue

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from river import checks, datasets, evaluate, linear_model, metrics, preprocessing

from scanb_plugins import DriftMonitor, ScanBDrift

NOISE = np.random.default_rng(0).normal(size=(1200, 2))
FRAME = pd.DataFrame(NOISE + np.repeat([0, 3, 0], 400)[:, None], columns=["a", "b"])
TIMES = pd.date_range("2025-01-01", periods=1200, freq="min")


def monitor(**options):
    return DriftMonitor(ScanBDrift(arl=1e6), **options)


def expected():
    alarms = monitor().detector.update_many(FRAME)
    assert [alarm // 100 for alarm in alarms] == [4, 8]
    return alarms


def positions(step):
    return [alarm.index for alarm in step.alarms]


@pytest.mark.filterwarnings("ignore::scanb_plugins.ScanBWarning")  # river's datasets have trends and ids
def test_it_passes_rivers_checks():
    checks.check_estimator(DriftMonitor(ScanBDrift()))


def test_it_counts_each_sample_once_singly_or_in_batches():
    target, called = FRAME["a"] > 1, []
    one, many = monitor(on_drift=called.append), monitor(max_alarms=1)
    rows = list(zip(FRAME.to_dict("records"), target, strict=True))
    evaluate.progressive_val_score(rows, one | linear_model.LogisticRegression(), metrics.Accuracy())
    model = many | preprocessing.StandardScaler() | linear_model.LogisticRegression()
    for start in range(0, 1200, 600):
        model.learn_many(FRAME[start : start + 600], target[start : start + 600])
        model.predict_many(FRAME[:10])
    assert positions(one) == expected()
    assert called == one.alarms
    assert many.alarms == one.alarms[-1:]


@pytest.mark.parametrize("time", [None, "moment"])
@pytest.mark.parametrize("form", ["loop", "dicts", pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_dates_pass_unwatched_and_one_may_be_the_time(form, time):
    frame = FRAME.assign(moment=TIMES, day=[None if i == 7 else stamp.date() for i, stamp in enumerate(TIMES)])
    step = monitor(time=time)
    if form == "loop":
        for x in frame.to_dict("records"):
            step.learn_one(x)
            assert len(step.transform_one(x)) == 4
    else:
        step.learn_many(frame.to_dict("records") if form == "dicts" else form(frame))
    assert positions(step) == expected()
    assert [alarm.time for alarm in step.alarms] == [TIMES[i] if time else None for i in expected()]
    assert set(step.alarms[0].contributions) == {"a", "b"}


def test_a_dataset_of_dates_alone_counts_its_samples():
    step, rows = monitor(), [x for x, _ in datasets.AirlinePassengers()]
    for x in rows:
        step.learn_one(x)
    step.learn_many(pd.DataFrame(rows))
    step.learn_many(FRAME)
    assert step.alarms[0].change_point == pytest.approx(2 * len(rows), abs=3)


@pytest.mark.parametrize("x", [{"a": 1.0}, {"a": 1.0, "moment": None}])
def test_a_sample_without_its_time_is_refused(x):
    for learn in (monitor(time="moment").learn_one, lambda x: monitor(time="moment").learn_many([x])):
        with pytest.raises(ValueError, match="'moment'"):
            learn(x)


@pytest.mark.parametrize(
    "duplicate", [DriftMonitor.clone, copy.deepcopy, lambda step: (step | linear_model.LinearRegression()).clone()[0]]
)
def test_a_clone_calls_the_same_callback(duplicate):
    alarms = queue.Queue()
    step = monitor(on_drift=alarms.put)
    duplicate(step).learn_many(FRAME)
    assert (alarms.qsize(), step.alarms) == (2, [])


def test_a_clone_with_attributes_goes_on_and_takes_new_settings():
    step, called = monitor(), []
    step.learn_many(FRAME[:700])
    twin = step.clone({"max_alarms": 1, "on_drift": called.append}, include_attributes=True)
    assert twin.alarms == step.alarms
    twin.learn_many(FRAME[700:])
    assert positions(twin) == [alarm.index for alarm in called] == expected()[1:]
    assert positions(step) == positions(pickle.loads(pickle.dumps(step))) == expected()[:1]


def test_a_callback_that_raises_loses_no_alarm():
    called = []

    def fail(alarm):
        called.append(alarm.index)
        raise ConnectionError(len(called))

    step = monitor(on_drift=fail)
    with pytest.raises(ConnectionError, match=r"^1\n.*1 later alarm"):
        step.learn_many(FRAME)
    assert called == positions(step) == expected()


def test_a_pipeline_gives_it_the_time_and_its_detector_can_be_mutated():
    monitor, rng = DriftMonitor(), np.random.default_rng(0)
    model = monitor | linear_model.LinearRegression()
    model.mutate({"DriftMonitor": {"detector": {"arl": 1e6}}})
    for i in range(320):
        model.learn_one({"a": rng.normal(9 * (i >= 300))}, 0.0, t=10 * i)
    assert monitor.detector.arl == 1e6 and [alarm.time for alarm in monitor.alarms] == [10 * monitor.alarms[0].index]
