"""Whether each column of a stretch is steady, follows a line, wanders, or has a step."""

from dataclasses import dataclass

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.null.dependence import few_values

FEWEST = 48
"""The rows in which a trend can be judged."""
_BLOCKS = 32
CELLS = 1_024
_MARGIN = 3.0
"""By how much a step's χ² may pass a line's for being the best of many places."""
_NEARLY = 0.65
"""A line has half the χ² of a step in the last fifth of a stretch, where a scan finds one."""
_CONTRADICTED = 2.5**2
"""The χ² at which an earlier slope is given up. The question is asked several times."""


@dataclass(frozen=True)
class Course:
    """The evidence for each column. That for a `line` or a `step` is χ², over the long-run variance that it leaves."""

    slope: Floats
    """By the unit of the clock."""
    line: Floats
    step: Floats
    straight: Points
    """Whether the line fits as well as the step."""
    place: Ints
    """The row at which the best step is."""
    roughness: Floats
    """Von Neumann's ratio for the means of 32 blocks, about the line or the step, whichever is greater.

    It is 1 ± 0.17 for noise that forgets its past within a block, and under 0.5 for 99% of random walks.
    """

    @classmethod
    def of(cls, values: Floats, clock: Floats) -> "Course":
        """Columns of few values or many gaps give no evidence: no line can be subtracted from them."""
        cells, times, counts, unit, variance = _cells(values, clock)
        total, times = len(values), times - times @ counts / len(values)
        spread = times**2 @ counts + 1e-300
        slope = (times * counts) @ cells / spread
        sums, before = np.cumsum(cells * counts[:, None], axis=0)[:-1], np.cumsum(counts)[:-1]
        gains = sums**2 * (total / (before * (total - before)))[:, None]
        best, every = gains.argmax(axis=0), np.arange(cells.shape[1])
        line, step = slope**2 * spread, gains[best, every]
        steps = np.where(np.arange(len(cells))[:, None] <= best, 1 / before[best], -1 / (total - before[best]))
        line_noise, line_roughness = _noise(cells - times[:, None] * slope, counts, variance - line / total)
        step_noise, step_roughness = _noise(cells - steps * sums[best, every], counts, variance - step / total)
        straight = line >= step - _MARGIN * step_noise
        roughness = np.maximum(line_roughness, step_roughness)
        return cls(slope * unit, line / line_noise, step / step_noise, straight, before[best], roughness)

    def continues(self, column: int, sign: int) -> bool:
        """Whether a column follows a line. If a move of this `sign` came just before, a step must fit far better."""
        nearly = sign and self.line[column] > _NEARLY * self.step[column]
        return bool((self.straight[column] or nearly) and self.slope[column] * sign >= 0)

    def allows(self, column: int, slope: float) -> bool:
        """Whether a column could have this slope."""
        own = self.slope[column]
        return bool((own - slope) ** 2 * self.line[column] < _CONTRADICTED * own**2)


def bend(values: Floats, clock: Floats) -> tuple[int, float] | None:
    """The row at which one column starts to rise or fall, and the slope after it. None if a step fits about as well."""
    course = Course.of(values[:, None], clock)
    cells, times, counts, unit, _ = _cells(values[:, None], clock)
    cells, times = cells[:, 0], times - times[-1]
    n, t, tt, y, ty = (np.cumsum((counts * part)[::-1])[::-1] for part in (1, times, times**2, cells, times * cells))
    spread = tt - 2 * times * t + times**2 * n - (t - times * n) ** 2 / len(values)
    slopes = ((ty - times * y) / np.maximum(spread, 1e-9 * spread.max() + 1e-300))[:-1]
    gains, before = slopes**2 * spread[:-1], len(values) - n
    step = np.max(y[1:] ** 2 * len(values) / (n[1:] * before[1:]))
    start = int(gains.argmax())
    # A bend can be as short as a step's block, so unlike a line through everything it must fit clearly better.
    if not course.step[0] or not (course.straight[0] or gains[start] > step * (1 + 2 * _MARGIN / course.step[0])):
        return None
    return int(before[start]), float(slopes[start] * unit[0])


def _cells(values: Floats, clock: Floats) -> tuple[Floats, Floats, Ints, Floats, Floats]:
    """Short runs' centred means, times and lengths; and each column's unit and variance. Spikes are drawn in."""
    some = np.sort(values[:: 1 + len(values) // 256], axis=0)
    present, every = np.maximum(np.sum(some == some, axis=0), 1), np.arange(values.shape[1])
    low, high = some[present // 50, every], some[present - 1 - present // 50, every]
    usable = ~few_values(some)
    unit = np.where(usable, high - low, 1)
    with np.errstate(over="ignore"):
        scaled = np.clip((values - (low + high) / 2) / unit, -1, 1)
    scaled[:, ~usable] = 0
    gaps = scaled != scaled
    for column in np.flatnonzero(gaps.any(axis=0)):
        rows = np.flatnonzero(~gaps[:, column])
        scaled[:, column] = np.interp(np.arange(len(values)), rows, scaled[rows, column])
    scaled -= scaled.mean(axis=0)
    variance = np.einsum("ij,ij->j", scaled, scaled) / len(values)
    starts = np.arange(min(len(values), CELLS)) * len(values) // min(len(values), CELLS)
    counts = np.diff(starts, append=len(values))
    cells = np.add.reduceat(scaled, starts) / counts[:, None] if len(values) > CELLS else scaled
    return cells, np.add.reduceat(clock - clock[0], starts) / counts, counts, unit, variance


def _noise(left: Floats, counts: Ints, variance: Floats) -> tuple[Floats, Floats]:
    """The long-run variance of what a fit leaves, from block means taken as an AR(1); and their von Neumann ratio."""
    starts = np.arange(_BLOCKS) * len(left) // _BLOCKS
    means, rounding = np.add.reduceat(left, starts) / np.diff(starts, append=len(left))[:, None], 1e-14
    scatter = np.sum(means**2, axis=0) + rounding
    roughness = (np.sum(np.diff(means, axis=0) ** 2, axis=0) / 2 + rounding) / scatter
    carried = np.clip(roughness, 0.05, 1)
    return np.maximum(scatter / (_BLOCKS - 2) * counts.sum() / _BLOCKS * (2 - carried) / carried, variance), roughness
