"""A stream's rows with their times, and the grid of samples that those times lie on."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.model.timeline import HOUR, MONTH, Timeline


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of `values`, each with a time on the `clock`. A stream with no times has its positions there."""

    values: Points
    clock: Floats

    def __len__(self) -> int:
        return len(self.clock)

    def __getitem__(self, rows: slice | Points) -> "Rows":
        return Rows(self.values[rows], self.clock[rows])

    def __add__(self, later: "Rows") -> "Rows":
        values = np.concatenate([self.widened(later.width).values, later.values])
        return Rows(values, np.concatenate([self.clock, later.clock]))

    @property
    def width(self) -> int:
        """The number of columns. Objects have none."""
        return int(self.values.shape[1]) if self.values.ndim == 2 else 0

    def copy(self) -> "Rows":
        """The same rows, which keep no larger array alive."""
        return Rows(self.values.copy(), self.clock.copy())

    def widened(self, width: int) -> "Rows":
        """The rows with at least `width` columns. A key that came later was absent from them."""
        if width <= self.width:
            return self
        return Rows(np.hstack([self.values, np.full((len(self), width - self.width), np.nan)]), self.clock)


class Grid(NamedTuple):
    """Samples come about every `step` on the clock, from `origin`. If `dated` the clock is in seconds."""

    origin: float = 0.0
    step: float = 1.0
    dated: bool = False

    @classmethod
    def of(cls, clock: Floats, dated: bool | None) -> "Grid":
        """The grid of these times. `dated` is None if they are positions."""
        if dated is None:
            return cls(float(clock[0]))
        ordered = np.sort(clock)
        step, steps = Timeline.of(np.arange(len(clock)), ordered, dated).step, np.diff(ordered)
        single = steps[np.abs(steps - step) < step / 2]
        if len(single) and step % MONTH > 1:
            # A forecast multiplies the step's error by thousands. Jitter cancels in the mean, and schedules are round.
            step, error = float(single.mean()), 3 * float(single.std()) / math.sqrt(len(single))
            rounded = [round(step / unit) * unit for unit in (HOUR, 60.0, 1.0) if dated]
            step = next((near for near in rounded if near and abs(near - step) <= error), step)
        return cls(float(ordered[0]), step, dated)

    @property
    def timeline(self) -> Timeline:
        """What knows the calendar's periods in samples."""
        return Timeline(np.empty(0), self.step, self.dated)

    def __call__(self, clock: Floats) -> Floats:
        """Times in samples, as `Timeline` counts them."""
        if self.dated and self.step >= MONTH and self.step % MONTH < 1:
            return np.round((clock - self.origin) / MONTH) / round(self.step / MONTH)
        return np.asarray(np.rint((clock - self.origin) * (4_096 / self.step)) / 4_096)  # whole times stay whole
