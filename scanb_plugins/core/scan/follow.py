"""The first compiled loop: each column's filter, and its runs of samples beyond the level before them."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.scan.compiler import compile_for

SPAN = 9
"""The most samples whose median is the level before a run."""
SETTLED = 32
"""The noise's local size rests on about so many samples."""
_YOUNG = 8
"""In so many first samples after a change, a step of any size counts in full towards that size."""
_DOUBT = 12.0
"""With ν steps to go by, the noise's variance may be 1 + this / ν times theirs: Student's term at one in 100,000."""
_STEP, _SPIKE = 3.0, 4.0
"""In usual steps: the most that one counts for in the local size, and the least by which a spike stands out."""


class Columns(NamedTuple):
    """What does not change. Each array has a row for each column."""

    levels: Floats
    taps: Floats
    """The filter's weights, the latest first."""
    orders: Ints
    coarse: Ints
    """Whether values are first rounded to float32."""
    spans: Ints
    """How many samples give the level before a run, or 0 if the column has no runs."""
    steps: Floats
    """The usual size of a step from one sample to the next."""
    lengths: Ints
    strides: Ints
    """A test is of a run of so many `lengths`, whose samples are so many `strides` apart."""
    limits: Floats
    """The height that is a change, for each test of a rise and then of a fall."""


class Memory(NamedTuple):
    """What the loop works in. The rings have a row for each column."""

    counters: Ints
    """The rows taken, the rows since the last change, and the column and the test that are nearest to their limit."""
    past: Floats
    """A ring of the filter's input, written twice so that the latest are always side by side."""
    values: Floats
    medians: Floats
    sizes: Floats
    """Rings of each sample, and of the level and the noise's size up to it."""
    ordered: Floats
    """The samples that give the level, from the least."""
    local: Floats
    """The mean size of the recent steps."""
    heights: Floats
    """A ring of each test's height, with a row for each sample."""


def follow(
    rows: Floats, weights: Floats, start: int, stop: int, limit: float, out: Floats, columns: Columns, memory: Memory
) -> tuple[int, float]:
    """Write the innovations of `rows[start:stop]` to `out`, until a run's height over its limit exceeds `limit`.

    Returns the end of the rows taken and the last such ratio, squared. A gap counts as the sample before it.
    """
    ring, order, tests, ratio = memory.values.shape[1], memory.past.shape[1] // 2, columns.lengths.shape[1], math.nan
    for t in range(start, stop):
        clock, age, ratio = memory.counters[0], memory.counters[1], 0.0
        memory.counters[0], memory.counters[1] = clock + 1, age + 1
        now, before, slot = clock & (ring - 1), (clock - 1) & (ring - 1), order - 1 - clock % order
        row, weighed = clock % len(memory.heights), t % len(weights)
        for c in range(rows.shape[1]):
            out[t - start, c] = rows[t, c]
        for c in range(len(columns.levels)):
            value = float(np.float32(rows[t, c])) if columns.coarse[c] else rows[t, c]
            weight, gap = weights[weighed, c], value != value
            out[t - start, c] = value
            if not columns.spans[c]:
                continue
            value -= columns.levels[c]
            last = memory.values[c, before]
            memory.values[c, now] = value = last if gap else value

            if columns.orders[c]:  # a lone spike is taken out of the past, once the next sample has shown it to be one
                earlier = memory.past[c, slot + 2]
                middle = max(min(earlier, value), min(max(earlier, value), last))
                if clock > 1 and abs(last - middle) * weight > _SPIKE * columns.steps[c]:
                    memory.past[c, slot + 1] = memory.past[c, (slot + 1 + order) % (2 * order)] = middle
                predicted, first = 0.0, np.uint64(slot + 1)
                for lag in range(np.uint64(columns.orders[c])):
                    predicted += columns.taps[c, lag] * memory.past[c, first + lag]
                memory.past[c, slot] = memory.past[c, slot + order] = value
                out[t - start, c] = math.nan if gap else (value - predicted) * weight
            elif weight != 1:
                out[t - start, c] = math.nan if gap else columns.levels[c] + value * weight

            span = columns.spans[c]  # the sample takes the place of the one that leaves, and is moved into order
            count, i = min(span, clock + 1), min(span - 1, clock)
            while clock >= span and i and memory.ordered[c, i] != memory.values[c, (clock - span) & (ring - 1)]:
                i -= 1
            while i > 0 and memory.ordered[c, i - 1] > value:
                memory.ordered[c, i] = memory.ordered[c, i - 1]
                i -= 1
            while i < count - 1 and memory.ordered[c, i + 1] < value:
                memory.ordered[c, i] = memory.ordered[c, i + 1]
                i += 1
            memory.ordered[c, i] = value
            memory.medians[c, now] = memory.ordered[c, (count - 1) // 2]
            usual, step = max(memory.local[c], columns.steps[c]), abs(value - last) * weight
            if clock:
                step = step if age < _YOUNG else min(step, _STEP * usual)
                memory.local[c] += (step - memory.local[c]) / min(clock, SETTLED // 2)
            doubt = math.sqrt(1 + _DOUBT / min(max(age, 1), SETTLED))
            memory.sizes[c, now] = max(memory.local[c], columns.steps[c]) * doubt / weight

            for k in range(tests):  # a run's height is that of its least sample
                length, stride, low, high = columns.lengths[c, k], columns.strides[c, k], math.inf, -math.inf
                if not length or clock < (length - 1) * stride + 3:
                    continue
                for i in range(length):
                    at = clock - i * stride
                    origin = (clock - length if stride == 1 else at - 1) & (ring - 1)
                    height = (memory.values[c, at & (ring - 1)] - memory.medians[c, origin]) / memory.sizes[c, origin]
                    low, high = min(low, height), max(high, height)
                    if low <= 0 <= high:
                        break
                memory.heights[row, c, k], memory.heights[row, c, tests + k] = max(low, 0.0), max(-high, 0.0)
                height = low / columns.limits[c, k] if low > 0 else -high / columns.limits[c, tests + k]
                if height > ratio:
                    ratio, memory.counters[2], memory.counters[3] = height, c, k
        ratio = min(ratio, 1e3) ** 2
        if ratio > limit:
            return t + 1, ratio
    return stop, ratio


@cache
def compiled() -> Callable[..., tuple[int, float]]:
    """`follow`, compiled."""
    vector, matrix, counts, table = np.zeros(1), np.zeros((1, 1)), np.zeros(1, np.int64), np.zeros((1, 1), np.int64)
    columns = Columns(vector, matrix, counts, counts, counts, vector, table, table, matrix)
    memory = Memory(counts, matrix, matrix, matrix, matrix, matrix, vector, np.zeros((1, 1, 1)))
    return compile_for(follow, (matrix, matrix, 0, 0, 0.0, matrix, columns, memory))
