"""The time of each row, counted in samples, so that gaps and uneven steps keep a season's phase."""

import math
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, median
from scanb_plugins.core.model.spikes import SPIKE
from scanb_plugins.core.options import Period

HOUR, DAY = 3_600.0, 86_400.0
YEAR = 365.2425 * DAY
MONTH = YEAR / 12
CALENDAR = (HOUR, DAY, 7 * DAY, YEAR)
_TIED = 0.25
"""With this share of rows at the time of the row before, the clock is too coarse to tell them apart."""
_PAUSE = 8
"""A wait of so many usual ones is a pause."""


@dataclass(frozen=True)
class Timeline:
    """`times` start at 0 and count typical steps. `step` is one of them on the clock, in seconds if `dated`."""

    times: Floats
    step: float = 1.0
    dated: bool = False
    clock: Floats | None = None
    """The rows' own times, if they were of use."""
    pace: float = 1.0
    """How many of the table's steps one of these is."""

    @classmethod
    def of(cls, rows: Ints, clock: Floats | None = None, dated: bool = False) -> "Timeline":
        """From a clock, or else from the rows' positions. One that is out of order, or hardly moves, says nothing."""
        steps = np.diff(clock) if clock is not None else np.zeros(0)
        if clock is None or np.count_nonzero(steps > 0) < 2:
            return cls((rows - rows[0]).astype(float))
        step = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
        if (steps < -max(HOUR * dated, 3 * step)).any():  # jitter and the hour that repeats each year are no disorder
            return cls((rows - rows[0]).astype(float))
        months = round(step / MONTH)
        elapsed = (clock - clock[0]) / MONTH
        # Months differ in length and count as equal, but their dates keep to the same few days.
        if dated and months and np.abs(elapsed - np.round(elapsed)).max() < 0.2:
            return cls(np.round(elapsed) / months, months * MONTH, True, clock)
        whole = np.round(steps / step)
        if np.abs(steps / step - whole).max() < 1e-3:  # even steps, but for the rounding of large stamps
            return cls(np.append(0, whole.cumsum()), float(clock[-1] - clock[0]) / whole.sum(), dated, clock)
        return cls((clock - clock[0]) / step, step, dated, clock)

    def at(self, rows: Ints) -> "Timeline":
        """The timeline of some of the rows."""
        if len(rows) == len(self.times):
            return self
        return replace(self, times=self.times[rows], clock=None if self.clock is None else self.clock[rows])

    def own(self, rows: Ints) -> "Timeline":
        """The timeline of a column that has its samples at these rows, in steps of its own.

        Rows that share their times are spread over the step. A few stray stamps at an end join the others.
        """
        kept = self.at(rows)
        times, waits = kept.times, np.diff(kept.times)
        if (waits == 1).all() or not (waits > 0).any():
            return kept
        if np.mean(waits == 0) > _TIED:
            starts = np.flatnonzero(np.append(1, waits))
            counts = np.diff(starts, append=len(times))
            waits = np.diff(times + (np.arange(len(times)) - starts.repeat(counts)) / counts.repeat(counts))
        pace = float(np.quantile(waits[waits > 0], 0.25, method="lower"))
        pace = pace if abs(math.log2(pace)) > 0.9 else 1.0
        ends = np.minimum(np.arange(len(waits)), np.arange(len(waits))[::-1]) < SPIKE - 1
        waits = np.where(ends & (waits > max(waits[~ends].sum(), _PAUSE * pace)), 1, np.round(waits / pace, 9))
        return replace(
            kept, times=round(times[0] / pace) + np.append(0, waits.cumsum()), step=self.step * pace, pace=pace
        )

    @property
    def seen(self) -> float:
        """The steps that the samples cover, without their pauses. A season needs its cycles among these."""
        waits = np.diff(self.times)
        return 1 + float(np.where(waits > _PAUSE * max(median(waits), 1), 1, waits).sum()) if len(waits) else 1

    @property
    def longest(self) -> float:
        """The longest pause that a trend is carried across. Any move could be put down to a longer one."""
        return max(len(self.times) / 2, _PAUSE)

    @property
    def elapsed(self) -> Floats:
        """The times for a trend."""
        waits = np.diff(self.times)
        return (
            self.times
            if waits.max(initial=0) <= self.longest
            else np.append(0, np.minimum(waits, self.longest).cumsum())
        )

    @property
    def calendar(self) -> tuple[float, ...]:
        """The hour, day, week and year, in samples, as far as they are at least two."""
        return tuple(_tidy(p / self.step) for p in CALENDAR if self.dated and p / self.step >= 2)

    def in_samples(self, period: Period) -> float:
        """A named period in samples. A year of 365 days or a month of 30 fits monthly data exactly."""
        if not isinstance(period, timedelta):
            return _tidy(period / self.pace)
        if not self.dated:
            raise ValueError(
                f"season={period!r} needs dates in order: give a time index or t=, or name the period in samples"
            )
        samples = period.total_seconds() / self.step
        if samples < 1.95:
            raise ValueError(f"season={period!r} is under two samples, which come every {timedelta(seconds=self.step)}")
        return float(round(samples)) if self.step >= MONTH and self.step % MONTH < 1 else _tidy(samples)


def _tidy(period: float) -> float:
    return float(round(period)) if abs(period - round(period)) < 1e-7 * period else period
