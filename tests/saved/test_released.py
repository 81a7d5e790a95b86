"""What release 0.1.0 saved opens and goes on working, and new pickles name only public modules."""

import doctest
import io
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pytest
from released import CHANGE, DETECTORS, DICTS, FOLDER, FRAME, NUMBERS, REFERENCE, SEGMENTERS, TWICE
from river import linear_model

import scanb_plugins
from scanb_plugins import Alarm, Change, DriftMonitor, ScanB, ScanBDrift, ScanBWarning, ScanResult, compare, kernels

PUBLIC = {"scanb_plugins", "scanb_plugins.kernels", "scanb_plugins.compare"}
DRIFT_FILES = [f"{name}.pickle" for name in DETECTORS] + [f"{name}.bin" for name in DETECTORS if name != "callable"]


def opened(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("file", DRIFT_FILES)
def test_a_detector_goes_on_to_find_the_change(file):
    name, form = file.split(".")
    options, _, stream, taken = DETECTORS[name]
    detector = (pickle.loads if form == "pickle" else ScanBDrift.from_bytes)((FOLDER / f"drift-{file}").read_bytes())
    assert {option: getattr(detector, option) for option in options} == options
    assert detector.change_point == (200 if name == "alarmed" else None)
    # With 20 samples before the change, a detector that had lost its reference could not learn another in time.
    start = taken if taken < 100 else CHANGE - 20
    first = detector.update_many(stream[start:])[0] + start
    assert CHANGE <= first < CHANGE + 50
    assert detector.change_point == pytest.approx(CHANGE - start + taken, abs=20 if name == "paper" else 3)


@pytest.mark.parametrize("name", ["reference", "dicts", "lags", "keep", "alarmed"])
def test_a_detector_is_watching_at_once(name):
    _, _, stream, taken = DETECTORS[name]
    detector = opened(f"drift-{name}")
    assert (detector.warmup_left, detector.min_size) == (0, 2)
    assert detector.update_many(stream[CHANGE : CHANGE + 20])
    assert detector.change_point == pytest.approx(taken, abs=3)


def test_a_pipeline_keeps_its_alarms_and_adds_to_them():
    # river's own classes may not survive a change of its version, so the monitor moves to a new pipeline.
    monitor = vars(opened("pipeline"))["steps"]["DriftMonitor"]
    pipeline = monitor | linear_model.LinearRegression()
    assert monitor.max_alarms == 7
    assert monitor.alarms == [Alarm(204, 200, pytest.approx(14.6787, abs=1e-4), {"price": 1.0})]
    assert "200" in str(monitor.alarms[0]) or "204" in str(monitor.alarms[0])
    for x in TWICE[370:].tolist():
        pipeline.learn_one({"price": x}, 1.0)
    assert [alarm.change_point for alarm in monitor.alarms] == pytest.approx([200, CHANGE], abs=2)


def test_an_unfitted_scanb_keeps_its_arguments():
    algo = opened("scanb-new")
    assert (algo.alpha, algo.kernel, algo.min_size) == (0.01, kernels.Polynomial(degree=3), 5)
    assert algo.fit_predict(NUMBERS) == pytest.approx([CHANGE, 500], abs=2)


@pytest.mark.parametrize("name", SEGMENTERS)
def test_a_fitted_scanb_keeps_its_signal_and_its_last_breaks(name):
    algo, (options, _, rule) = opened(f"scanb-{name}"), SEGMENTERS[name]
    every = [CHANGE] if name == "callable" else [200, CHANGE]
    assert {option: getattr(algo, option) for option in options} == options
    assert algo.n_samples == 500
    assert [change.index for change in algo.changes()] == ([200] if rule == {"n_bkps": 1} else every)
    assert algo.predict(n_bkps=len(every)) == [*every, 500]


def test_a_fitted_scanb_keeps_its_names_and_dates():
    first, _ = opened("scanb-predicted").changes()
    assert first.label == FRAME.index[200]
    assert first.contributions["price"] > 0.9 > first.contributions["load"]


def test_records_keep_their_fields():
    first, second = opened("changes")
    assert first == Change(200, first.statistic, first.pvalue, {"price": 1.0, "load": 0.0}, 1200)
    assert (second.index, second.statistic) == (400, pytest.approx(79.1311, abs=1e-4))
    result = opened("scan-result")
    assert isinstance(result, ScanResult)
    assert (result.change_point, result.scores.max()) == (100, result.statistic)
    assert all(str(record) and repr(record) for record in (first, result))


def test_kernels_and_comparisons_open():
    assert opened("kernels") == [getattr(kernels, name)() for name in kernels.__all__]
    saved = opened("compare")
    assert 0 <= compare.trace(saved["chart"], NUMBERS[390:]).alarms[0] - 10 < 5
    assert [segmenter(NUMBERS[300:]) for segmenter in saved["segmenters"]] == [[100, 200]] * 3
    assert set(saved["law"](np.random.default_rng(0), 20)) <= set(REFERENCE[:50])
    assert list(saved["table"]) == [{"detector": "chart", "delay": 25, "delay_low": 24, "delay_high": 26}]
    assert 50 <= saved["trace"].alarms[0] < 55


@pytest.mark.parametrize("name", ["kernels", "scanb-predicted", "pipeline"])
def test_a_pickle_opens_before_the_package_is_imported(name):
    script = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    subprocess.run([sys.executable, "-c", script], input=(FOLDER / f"{name}.pickle").read_bytes(), check=True)


def watching():
    monitor = DriftMonitor(ScanBDrift(arl=1e6))
    for row in DICTS:
        monitor.learn_one(row)
    assert monitor.alarms
    return monitor


def predicted():
    algo = ScanB(missing="skip", kernel=kernels.RBF()).fit(FRAME)
    return algo, algo.changes()


NEW = {
    "kernels": lambda: [getattr(kernels, name)() for name in kernels.__all__],
    "warning": lambda: ScanBWarning("text"),
    "result": lambda: scanb_plugins.scan_test(REFERENCE, NUMBERS[300:]),
    "unfitted": lambda: (ScanB(), ScanBDrift(kernel=kernels.Linear()), DriftMonitor()),
    "predicted": predicted,
    "watching": watching,
    "compare": lambda: opened("compare"),
}


@pytest.mark.parametrize("make", NEW.values(), ids=NEW)
def test_new_pickles_name_only_public_modules(make):
    data = pickle.dumps(make())
    texts = {text for _, text, _ in pickletools.genops(io.BytesIO(data)) if isinstance(text, str)}
    assert set() < {text for text in texts if text.startswith("scanb_plugins")} <= PUBLIC
    pickle.loads(data)


@pytest.mark.parametrize("cls", [ScanB, ScanBDrift, DriftMonitor])
def test_the_examples_of_classes_that_load_on_first_use(cls):
    """pytest looks for a class's examples in the module that it names, which has yet to load these."""
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(cls, module=False, globs={}):
        runner.run(example)
    assert runner.tries and not runner.failures


def test_a_cost_keeps_its_signal():
    assert opened("cost").error(150, 250) == pytest.approx(ScanB().fit(TWICE).cost.error(150, 250))
