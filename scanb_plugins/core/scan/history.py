"""The rows that have left the scan, across alarms, and the baseline that is learned from them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta

import numpy as np

from scanb_plugins.core.arrays import Floats, Points, two_valued
from scanb_plugins.core.baseline.forecast import Forecast, Rows
from scanb_plugins.core.baseline.forecast.candidates import FEWEST_CYCLES
from scanb_plugins.core.baseline.forecast.expected import Trend
from scanb_plugins.core.baseline.forecast.patterns import Pattern
from scanb_plugins.core.baseline.forecast.rows import Grid
from scanb_plugins.core.baseline.forecast.trends import Course
from scanb_plugins.core.options import Options
from scanb_plugins.core.scan.options import MAX_HISTORY, SEASONAL_COLUMNS, named_periods
from scanb_plugins.core.scan.steps import Steps

_BREAKS = 256
_NEW_LINE, _KNOWN_LINE = 16.0, 4.0
"""The χ² at which a line is adopted, which is asked many times; and at which one that was in use is kept."""
_NEW_WALK, _KNOWN_WALK = 0.5, 0.7
"""The same for a walk's `roughness`."""
_STEP = 1_024
"""The values in one step of the work, at least. A young stream has few updates to spread the steps over."""
_LONGEST_SPAN = 8 * MAX_HISTORY
"""Rows older than this many steps are left out of a season, however few came since."""


@dataclass(frozen=True)
class History:
    """The latest `rows`, and the `breaks` among them at which a reference was started again."""

    rows: Rows
    breaks: tuple[int, ...] = ()
    fresh: int = 0
    """The rows added since the last search for seasons."""
    closed: bool = False
    """Whether it filled up and showed no baseline. It is then let go, until the next alarm."""
    expected: Mapping[int, int] = field(default_factory=dict)
    """The columns whose trend would be no news, since the last alarm was for it: with its sign, or 0 for either."""
    patience: int = 0
    """For how many rows after the last break that holds."""

    @property
    def run(self) -> Rows:
        """The rows since the last break."""
        return self.rows[self.breaks[-1] if self.breaks else 0 :]

    def extended(self, rows: Rows, most: int, change: int | None = None) -> "History":
        """With more rows, of which the one at `change` follows a break. At `most` so many are kept."""
        if not most or (self.closed and change is None):
            return self
        breaks = self.breaks if change is None else (*self.breaks[-_BREAKS:], max(len(self.rows) + change, 0))
        lost = max(len(self.rows) + len(rows) - most, 0)
        kept = self.rows[lost:] + rows[max(lost - len(self.rows), 0) :]
        breaks = tuple(at - lost for at in breaks if at > lost)
        return replace(self, rows=kept, breaks=breaks, fresh=self.fresh + len(rows), closed=False)

    def until_search(self, restless: bool) -> int:
        """The rows to go before seasons are looked for again: a fifth more, or twice as many if none is suspected."""
        return min(math.ceil((len(self.rows) - self.fresh) * (0.2 if restless else 1)), MAX_HISTORY // 4) - self.fresh

    def seasons(
        self, old: Forecast, options: Options, numeric: Points, dated: bool | None, search: bool
    ) -> Steps[Forecast]:
        """`old` with its patterns fitted again. The `numeric` columns can have one."""
        events = self.rows.width == 1 and two_valued(self.rows.values)  # such as a classifier's errors
        if not (options.periods or old.patterns or (search and options.finds_seasons and not events)):
            return old
        grid, order = Grid.of(self.rows.clock, dated), np.argsort(self.rows.clock, kind="stable")
        times, named = grid(self.rows.clock[order]), named_periods(options, grid)
        order, times = order[usable := times > times[-1] - _LONGEST_SPAN], times[usable]
        breaks = grid(self.rows.clock[[at for at in self.breaks if at < len(self.rows)]])
        calendar = grid.timeline.calendar if search and options.finds_seasons else None
        patterns: dict[int, Pattern] = {}
        for column in np.flatnonzero(numeric[: self.rows.width])[: None if named else SEASONAL_COLUMNS].tolist():
            values, last = self.rows.values[order, column], old.patterns.get(column)
            known = named or [period * old.grid.step / grid.step for period in (last.periods if last else ())]
            if (known or calendar is not None) and (present := _usable(values, times, breaks, last)).any():
                scale = last.scale if last and not search else None
                known = [period if abs(period - round(period)) > 1e-9 * period else round(period) for period in known]
                pattern = Pattern.fit(values[present], times[present], breaks, known, scale, calendar, bool(named))
                patterns |= {column: pattern} if pattern else {}
                if not column % (1 + _STEP // len(times)):
                    yield
        return replace(old, grid=grid, patterns=patterns)

    def trends(self, course: Course, old: Forecast, reference: int, horizon: int) -> dict[int, Trend]:
        """The trends that are expected of the `run`, whose `course` is given.

        A line's forecast is for up to `horizon` rows ahead, at the level of the last `reference` rows.
        """
        count, trends = len(self.run), {}
        expected = {**(self.expected if count <= self.patience else {}), **dict.fromkeys(old.trends, 0)}
        error = 12 * (min(reference, count) / 2 + horizon) ** 2 / count**3
        for column, sign in expected.items():
            known, slope = old.trends.get(column), float(course.slope[column])
            lined, fitting = known and not known.walk, course.continues(column, sign)
            if course.roughness[column] < (_KNOWN_WALK if known and known.walk else _NEW_WALK):
                trends[column] = Trend(slope, walk=True)
            elif known and count < known.rows and course.allows(column, known.slope):
                trends[column] = known._replace(error=error)  # a step leaves the slope as it was, and better known
            elif course.line[column] > (_KNOWN_LINE if lined else _NEW_LINE) and (lined or fitting):
                trends[column] = Trend(slope, error, rows=count)
        return trends


def _usable(values: Floats, times: Floats, breaks: Floats, pattern: Pattern | None) -> Points:
    """Which values are no gaps, nor part of an episode or two. More episodes than that may be a new season.

    An episode lies between two alarms within a quarter of the known `pattern`'s cycle, or has no logarithm for it.
    """
    usable = values == values
    if pattern and len(values):
        brief = np.diff([-np.inf, *np.sort(breaks), np.inf]) <= pattern.periods[-1] / 4
        episode = brief[np.sort(breaks).searchsorted(times, "right")]
        episode |= (values + pattern.scale.shift <= 0) & (not pattern.scale.power)
        if np.count_nonzero(episode[1:] & ~episode[:-1]) <= 2 and episode.mean() < 0.25:
            usable &= ~episode
    return np.asarray(usable)


def shortfall(options: Options, clock: Floats, dated: bool | None) -> int:
    """How many more samples the named seasons need, after rows at these times. With few rows it is a lower bound."""
    if not options.periods:
        return 0
    if len(clock) < 2 or (dated is not None and clock.min() == clock.max()):
        counted = [period for period in options.periods if not isinstance(period, timedelta)]
        return math.ceil(FEWEST_CYCLES * max(counted, default=1)) - min(len(clock), 1)
    grid = Grid.of(clock, dated)
    span = float(np.ptp(grid(clock))) + 1
    return max(math.ceil(FEWEST_CYCLES * named_periods(options, grid)[-1] - span - 0.5), 0)
