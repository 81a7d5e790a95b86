"""A loop, a batch and a restored detector agree exactly, in every phase of the life cycle."""

import numpy as np
import pytest
from scipy.signal import lfilter
from streams import quiet, restored

NOISE = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(2, 800)))
# A spike, a small step, an outage within its warm-up, a return, a long rise, and a return.
NUMBERS = (NOISE[0] + np.repeat([100, 130, 100, 108, 0, 100, 150, 100], [220, 1, 79, 40, 30, 150, 180, 100])).tolist()


def orders():
    """A city drops out for a while. A number and a category are first seen when the reference is in use."""
    rng, rows = np.random.default_rng(1), []
    for t, (price, load) in enumerate(zip(NUMBERS, NOISE[1].tolist(), strict=True)):
        row = {"price": price, "city": ("Lima", "Pune", "Oslo")[rng.integers(2 if 420 <= t < 500 else 3)]}
        rows.append(row | ({"load": load} if t >= 250 else {}) | ({"coupon": "spring"} if t == 150 else {}))
    return rows


STREAMS = {
    "numbers": NUMBERS,
    "seasonal": (NUMBERS + 10 * np.sin(np.pi * np.arange(800) / 6)).tolist(),
    "orders": orders(),
    "late-category": [{"a": a, "b": b} | ({"tag": "x"} if t == 130 else {}) for t, (a, b) in enumerate(NOISE.T[:300])],
}


def follow(detector, samples):
    """The alarms, and the state after each sample that is near one or at a round position."""
    alarms, states = [], {}
    for t, x in enumerate(samples):
        detector.update(x)
        alarms += [detector.alarm] * detector.drift_detected
        if t % 55 == 0 or t + 1 == len(samples) or (alarms and t - alarms[-1].index in (0, 3)):
            states[t + 1] = detector.to_bytes()
    return alarms, states


@pytest.mark.parametrize(
    ("stream", "options"),
    [
        ("numbers", {}),
        ("numbers", {"min_effect": "20%"}),
        ("numbers", {"direction": "up"}),
        ("numbers", {"direction": "down", "min_effect": 20}),
        ("numbers", {"after_alarm": "keep"}),
        ("numbers", {"after_alarm": "keep", "min_effect": 20}),
        ("numbers", {"min_size": 1}),
        ("numbers", {"min_size": 40}),
        ("seasonal", {"season": 12}),
        ("orders", {}),
        ("orders", {"after_alarm": "keep"}),
        ("orders", {"min_effect": {"price": "20%"}, "min_size": 5}),
        ("late-category", {}),
    ],
    ids=str,
)
def test_a_loop_a_batch_and_a_restored_detector_agree(stream, options):
    samples, looped, batched = STREAMS[stream], quiet(**options), quiet(**options)
    alarms, states = follow(looped, samples)
    assert alarms or stream == "late-category"
    assert batched.update_many(samples) == [alarm.index for alarm in alarms]
    assert batched.to_bytes() == looped.to_bytes()
    twin, start = quiet(**options), 0
    for stop, state in states.items():
        twin = restored(twin)
        twin.update_many(samples[start:stop])
        assert twin.to_bytes() == state, f"after {stop} samples"
        start = stop


def test_a_model_is_learned_again_for_a_key_that_the_reference_lacks():
    rows = np.random.default_rng(2).normal(size=(6000, 2)).tolist()
    detector = quiet(min_size=64).fit([{"a": a} for a, _ in rows[:4500]])
    assert not detector.update_many(
        [{"a": a, "b": b} if t % 100 == 0 else {"a": a} for t, (a, b) in enumerate(rows[4500:])]
    )
    detector.min_size = 2
    twin, outage = restored(detector), [{"a": -50.0}] * 10
    assert twin.update_many(outage) == detector.update_many(outage) != []
