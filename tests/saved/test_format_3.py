"""What was saved in format 3 opens, and goes on from where it was."""

import pickle

import pytest
from format_3 import DETECTORS, END, ERRORS, FOLDER, HOURS, POLARS, RISING, SEGMENTERS, START, TAKEN, TWICE

from scanb_plugins import CostScanB, ScanBDrift, kernels


@pytest.mark.parametrize(("form", "load"), [("bin", ScanBDrift.from_bytes), ("pickle", pickle.loads)])
@pytest.mark.parametrize("name", DETECTORS)
def test_a_detector_closes_the_incident_that_was_open(name, form, load):
    options, stream, times = DETECTORS[name]
    detector = load((FOLDER / f"drift-{name}.{form}").read_bytes())
    assert {option: getattr(detector, option) for option in options} == options
    assert detector.seasons_ == pytest.approx([24], abs=0.1)
    opened = detector.alarm
    assert (opened.change_point, opened.recovers) == (START, None)
    (index,) = detector.update_many(stream[TAKEN : END + 20], times and times[TAKEN : END + 20])
    closed = detector.alarm
    assert END <= closed.index == TAKEN + index < END + 10
    assert (closed.recovers, closed.time) == (opened.index, times and times[closed.index])
    assert closed.lasted == pytest.approx(END - START, abs=2)


def opened(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", ERRORS)
def test_error_drift_remembers_the_errors_before_the_rise(name):
    """A blank detector would take the high errors for the usual ones."""

    def drifts(detector):
        return any(detector.update(error) or detector.drift_detected for error in ERRORS[name][RISING : RISING + 30])

    detector = opened(f"error-drift-{name}")
    assert detector.arl == 100_000
    assert drifts(detector) and not drifts(detector.clone())


@pytest.mark.parametrize("name", SEGMENTERS)
def test_a_fitted_scanb_keeps_its_breaks_and_their_times(name):
    algo, breaks = opened(f"scanb-{name}"), [200, END] if name == "polars" else [START, END]
    assert {option: getattr(algo, option) for option in SEGMENTERS[name][0]} == SEGMENTERS[name][0]
    assert [(change.index, change.time) for change in algo.changes()] == [(at, HOURS[at]) for at in breaks]
    assert algo.predict() == [*breaks, 500]


def test_a_cost_keeps_its_kernel_and_its_signal():
    assert opened("cost-new").kernel == kernels.RBF(gamma=0.5)
    assert opened("cost-new").fit(TWICE).error(0, 99) == CostScanB(kernels.RBF(gamma=0.5)).fit(TWICE).error(0, 99)
    assert opened("cost-fitted").error(150, 250) == pytest.approx(100 * TWICE[150:250].var())
    assert opened("cost-lent").error(150, 250) == pytest.approx(100 * POLARS["price"][150:250].var(ddof=0))


def test_a_cost_keeps_the_kernels_that_have_no_public_class():
    assert opened("cost-default").error(150, 250) == pytest.approx(CostScanB().fit(TWICE).error(150, 250))
    assert opened("cost-callable").error(10, 50) == pytest.approx(40 * TWICE[10:50].var())
