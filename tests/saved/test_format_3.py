"""What was saved in format 3 opens, and goes on from where it was."""

import pickle

import pytest
from format_3 import DETECTORS, END, FOLDER, START, TAKEN

from scanb_plugins import ScanBDrift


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
