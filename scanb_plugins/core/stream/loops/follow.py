"""The first compiled loop: each column's filter, its runs beyond the level before them, and its return to normal."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.stream.loops.compiler import compile_for

SPAN = 9
"""The most samples whose median is the level before a run."""
SETTLED = 32
"""The noise's local size rests on about so many samples."""
RETURN = -1
"""Stands for the leading test when it is a return that stops the loop."""
_YOUNG = 8
"""In so many first samples after a change, a step of any size counts in full towards that size."""
_DOUBT = 12.0
"""With ν steps to go by, the noise's variance may be 1 + this / ν times theirs: Student's term at one in 100,000."""
_STEP, _SPIKE = 3.0, 4.0
"""In usual steps: the most that one counts for in the local size, and the least by which a spike stands out."""

# The places in a row of `Lanes.figures`, `Lanes.counts` and `Trail.latest`. Each array costs time at every call.
LEVEL, USUAL_STEP, POWER, SHIFT, LEAST, LOW, HIGH = range(7)
ORDER, HOLD, COARSE, MEDIAN, STAY = range(5)
_LOCAL, _READING, _INNOVATION, _WAITED, _TAKEN, _STAYED = range(6)


class Lanes(NamedTuple):
    """What does not change. Each array has a row for each lane.

    Lane 2c follows the residuals of column c on its link's scale, in units of their local noise. Lane 2c + 1 follows
    them in the column's own units.
    """

    figures: Floats
    """The residuals' level and usual step, the link's power, shift and least value, and the ends of the normal band."""
    counts: Ints
    """The filter's order; the most rows that a reading is held for; whether values are first rounded to float32; how
    many samples give the level before a run, or 0 for a lane with no runs; and the stay that is a return."""
    taps: Floats
    """The filter's weights, the latest first."""
    tests: Ints
    """Each test's length and stride: it is of a run of so many samples, which are so many rows apart."""
    limits: Floats
    """The height that is a change, for each test of a rise and then of a fall."""


class Trail(NamedTuple):
    """What the loop works in. The rings have a row for each lane."""

    counters: Ints
    """The rows taken, the rows since the last change, and the lane and the test that are nearest to their limit."""
    past: Floats
    """A ring of the filter's input, written twice so that the latest are always side by side."""
    rings: Floats
    """Rings of each sample, and of the level and one over the noise's size up to it."""
    ordered: Floats
    """The samples that give the level, from the least."""
    latest: Floats
    """The mean size of the recent steps; the last reading and its innovation; the rows since that was taken; the
    readings taken; and the rows for which the lane has stayed in its band."""
    heights: Floats
    """A ring of each test's height, with a row for each sample."""


def follow(
    given: Floats,
    rows: Floats,
    weights: Floats,
    start: int,
    stop: int,
    limit: float,
    out: Floats,
    lanes: Lanes,
    trail: Trail,
) -> tuple[int, float]:
    """Write the innovations of the residuals `rows[start:stop]` to `out`, until a run's height over its limit exceeds
    `limit`. `given` has the rows as they came.

    Returns the end of the rows taken and the last such ratio, squared. A gap counts as the sample before it.
    """
    figures, counts, taps, runs, limits = lanes
    counters, past, rings, ordered, latest, heights = trail
    ring, order, tests, ratio = rings.shape[2], past.shape[1] // 2, runs.shape[1], math.nan
    for t in range(start, stop):
        clock, age, ratio = counters[0], counters[1], 0.0
        counters[0], counters[1] = clock + 1, age + 1
        now, before, row, weighed = (
            clock & (ring - 1),
            (clock - 1) & (ring - 1),
            clock % len(heights),
            t % len(weights),
        )
        doubt = math.sqrt(1 + _DOUBT / min(max(age, 1), SETTLED))
        for c in range(rows.shape[1]):
            out[t - start, c] = rows[t, c]
        for lane in range(len(figures)):
            c, last, precision = lane >> 1, rings[0, lane, before], 1.0
            if counts[lane, COARSE]:
                out[t - start, c] = np.float32(rows[t, c])
            if not counts[lane, MEDIAN]:
                continue
            if lane & 1:
                value, power = rings[0, lane - 1, now], figures[lane, POWER]
                if power != 1:  # the reading, less what it would have been with no residual
                    base = max(given[t, c], figures[lane, LEAST]) + figures[lane, SHIFT]
                    root = max(math.sqrt(base) - value, 0.0)
                    value = given[t, c] + figures[lane, SHIFT] - (root * root if power else base * math.exp(-value))
                value = value if value == value else last
            else:
                value, weight = out[t - start, c] - figures[lane, LEVEL], weights[weighed, c]
                gap = value != value
                value = last if gap else value
                latest[lane, _WAITED] += 1
                if not counts[lane, ORDER]:
                    latest[lane, _INNOVATION] = figures[lane, LEVEL] + value * weight
                elif given[t, c] != latest[lane, _READING] or latest[lane, _WAITED] >= counts[lane, HOLD]:
                    taken, predicted = int(latest[lane, _TAKEN]), 0.0
                    slot = order - 1 - taken % order
                    # A lone spike is taken out of the past, once the next sample has shown it to be one.
                    previous, earlier = past[lane, slot + 1], past[lane, slot + 2]
                    middle = max(min(earlier, value), min(max(earlier, value), previous))
                    if taken > 1 and abs(previous - middle) * weight > _SPIKE * figures[lane, USUAL_STEP]:
                        past[lane, slot + 1] = past[lane, (slot + 1 + order) % (2 * order)] = middle
                    first = np.uint64(slot + 1)
                    for lag in range(np.uint64(counts[lane, ORDER])):
                        predicted += taps[lane, lag] * past[lane, first + lag]
                    past[lane, slot] = past[lane, slot + order] = value
                    latest[lane, _READING], latest[lane, _INNOVATION] = given[t, c], (value - predicted) * weight
                    latest[lane, _WAITED], latest[lane, _TAKEN] = 0, taken + 1
                if not gap and (counts[lane, ORDER] or weight != 1):
                    out[t - start, c] = latest[lane, _INNOVATION]

                usual, step = max(latest[lane, _LOCAL], figures[lane, USUAL_STEP]), abs(value - last) * weight
                if clock:
                    step = step if age < _YOUNG else min(step, _STEP * usual)
                    latest[lane, _LOCAL] += (step - latest[lane, _LOCAL]) / min(clock, SETTLED // 2)
                precision = weight / (max(latest[lane, _LOCAL], figures[lane, USUAL_STEP]) * doubt)

                inside = figures[lane, LOW] <= value <= figures[lane, HIGH]
                latest[lane, _STAYED] = latest[lane, _STAYED] + 1 if inside else 0
                if latest[lane, _STAYED] >= counts[lane, STAY] and ratio <= 1:
                    ratio, counters[2], counters[3] = 1 + 1e-9, lane, RETURN

            # The sample takes the place of the one that leaves the sorted ones. No branch depends on the values.
            span, rings[0, lane, now] = counts[lane, MEDIAN], value
            count, leaving = (
                min(span, clock + 1),
                rings[0, lane, (clock - span) & (ring - 1)] if clock >= span else math.inf,
            )
            below = -math.inf
            for i in range(count):
                staying = math.inf if i == count - 1 else ordered[lane, i + (ordered[lane, i] >= leaving)]
                ordered[lane, i], below = min(staying, max(below, value)), staying
            rings[1, lane, now], rings[2, lane, now] = ordered[lane, (count - 1) // 2], precision

            for k in range(tests):  # a run's height is that of its least sample
                length, stride, low, high = runs[lane, k, 0], runs[lane, k, 1], math.inf, -math.inf
                if not length or clock < (length - 1) * stride + 3:
                    continue
                for i in range(length):
                    at = clock - i * stride
                    origin = (clock - length if stride == 1 else at - 1) & (ring - 1)
                    height = (rings[0, lane, at & (ring - 1)] - rings[1, lane, origin]) * rings[2, lane, origin]
                    low, high = min(low, height), max(high, height)
                    if i & 3 == 3 and low <= 0 <= high:
                        break
                if lane & 1:  # a shock to slow noise fades, and an outage does not: so what a run has lost counts twice
                    lost = rings[0, lane, (clock - length + 1) & (ring - 1)] - value
                    low, high = low - max(lost, 0.0), high - min(lost, 0.0)
                heights[row, lane, k], heights[row, lane, tests + k] = max(low, 0.0), max(-high, 0.0)
                height = max(low / limits[lane, k], -high / limits[lane, tests + k])
                if height > ratio:
                    ratio, counters[2], counters[3] = height, lane, k
        ratio = min(ratio, 1e3) ** 2
        if ratio > limit:
            return t + 1, ratio
    return stop, ratio


@cache
def compiled() -> Callable[..., tuple[int, float]]:
    """`follow`, compiled."""
    matrix, cube = np.zeros((1, 1)), np.zeros((1, 1, 1))
    lanes = Lanes(matrix, matrix.astype(np.int64), matrix, cube.astype(np.int64), matrix)
    trail = Trail(np.zeros(1, np.int64), matrix, cube, matrix, matrix, cube)
    return compile_for(follow, (matrix, matrix, matrix, 0, 0, 0.0, matrix, lanes, trail))
