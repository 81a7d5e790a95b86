"""A call that fails leaves the detector as it was, or else as if the call had ended."""

import inspect
import sys

import numpy as np
import pytest
from streams import loop, quiet, restored

STREAM = np.random.default_rng(0).normal(np.repeat([0, 5], [330, 170]))


def interrupted(call, after):
    """Run `call`, with Ctrl-C as it enters its `after`-th function of ours. Returns whether it got that far."""

    def count(frame, event, _):
        nonlocal after
        ours = "scanb_plugins" in frame.f_globals.get("__name__", "")
        closing = frame.f_code.co_flags & inspect.CO_GENERATOR  # Python ignores an error while it discards a generator
        if event == "call" and ours and not closing and not (after := after - 1):
            raise KeyboardInterrupt

    sys.setprofile(count)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.setprofile(None)
    return False


@pytest.mark.parametrize("moment", ["the end of the warm-up", "a recalibration", "an alarm"])
def test_an_update_is_all_or_nothing(moment):
    plain = quiet()
    (alarm,) = plain.update_many(STREAM)
    at, hits = {"the end of the warm-up": 99, "a recalibration": 203, "an alarm": alarm}[moment], 0
    before = quiet()
    before.update_many(STREAM[: at - 5])
    for after in np.unique(np.geomspace(1, 400, 25).astype(int)).tolist():
        detector = restored(before)
        loop(detector, STREAM[at - 5 : at].tolist())
        state = detector.to_bytes()
        hits += interrupted(lambda detector=detector: detector.update(float(STREAM[at])), after)
        detector.update_many(STREAM[at + (detector.to_bytes() != state) :])
        assert detector.to_bytes() == plain.to_bytes()
    assert hits >= 5


@pytest.mark.parametrize("after", [20, 150, 300])
def test_an_interrupted_batch_takes_no_row(after):
    detector = quiet()
    detector.update_many(STREAM[:150])
    assert interrupted(lambda: detector.update_many(STREAM[150:]), after)
    assert [150 + t for t in detector.update_many(STREAM[150:])] == quiet().update_many(STREAM) != []
