"""Reading a column's fitted model in the column's own units. Positions count the column's own rows."""

import math
from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.optimize import brentq

from scanb_plugins.core.arrays import Floats, evenly
from scanb_plugins.core.description.moments import level_and_spread
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.fit import Fit, fitted
from scanb_plugins.core.model.seasons import fit_seasons, seasonal
from scanb_plugins.core.model.spikes import SPIKE
from scanb_plugins.core.null.law import log_chi_squared
from scanb_plugins.core.search.column import Column

_KNOWN: WeakKeyDictionary[Column, "Expectation"] = WeakKeyDictionary()
_KNOTS, _PHASES = 32, 4_096
_WHOLE = 0.999
"""An approach has arrived when it has this share of its size."""
_POWER = 0.84
"""The normal quantile of four times in five."""


class Expectation:
    """What a `column` says of its levels, slopes and seasons under one `fit`."""

    def __init__(self, column: Column, fit: Fit) -> None:
        self.fit, self.rows, self.terms, self.periods = fit, column.rows, column.terms, column.periods
        self.known, self.pieces, self.pace = column.known, column.pieces, column.timeline.pace
        self.in_units = column.terms.link.inverse

    @classmethod
    def of(cls, column: Column) -> "Expectation":
        """With the column's best fit. It is worked out once."""
        if column not in _KNOWN:
            _KNOWN[column] = cls(column, column.fit)
        return _KNOWN[column]

    @classmethod
    def given(cls, column: Column, bounds: list[int]) -> "Expectation":
        """With a break at each of the table's rows in `bounds`. The column's own events keep their shapes."""
        n, found = len(column.rows), column.fit
        places = np.setdiff1d(np.searchsorted(column.rows, bounds), [0, n])
        if column.pieces:  # whose steps are in the terms
            places = np.intersect1d(places, found.positions)
        events = ev.steps(places)
        for event, position in zip(found.events, found.positions, strict=True):
            near = np.flatnonzero(np.abs(places - position) <= min(ev.widths(event) // 2, n // 20))
            events[near[:1]] = event
        return cls(column, found.with_events(ev.in_order(events, n)))

    @classmethod
    def across(cls, column: Column, split: int) -> "Expectation":
        """With the column's own events, and a step at its row `split` unless one of them is there."""
        fit, n = column.fit, len(column.rows)
        near = np.abs(fit.positions - split) <= np.maximum(ev.widths(fit.events) // 2, SPIKE - 1)
        if column.pieces or (near & ~ev.are_bends(fit.events, n)).any():
            return cls.of(column)
        return cls(column, fit.with_events(ev.in_order(np.vstack([fit.events, ev.steps(np.array([split]))]), n)))

    @cached_property
    def cycle(self) -> Floats:
        """The seasons, the recurring steps and the drivers."""
        return np.asarray(self.terms.cycle + self.terms.driven + self.fit.regression)

    @cached_property
    def trend(self) -> Floats:
        """The trend, with its events and its wander."""
        left = self.terms.series.values - self.fit.regression
        return np.asarray(left - self.fit.residuals + self.fit.wander + self.terms.train)

    @cached_property
    def _creep(self) -> Floats:
        """The trend with its bends, but with no steps or ramps."""
        jumps = ~ev.are_bends(self.fit.events, len(self.rows))
        return np.asarray(
            self.trend - self.terms.train - ev.curve(self.fit.events[jumps], self.fit.sizes[jumps], len(self.rows))
        )

    @property
    def is_level(self) -> bool:
        """Whether there is nothing to take out of the values."""
        return not (self.periods or self.known or np.ptp(self._creep) > 1e-9)

    def adjusted(self, start: int, split: int, end: int) -> Floats:
        """The values with no seasons, and with the trend held at `split` but for its jumps."""
        values = (self.terms.values - self.cycle - self._creep)[start:end]
        if self.fit.slow == "walk":  # its noise is what its past did not predict
            values = values + (self.innovations - self.fit.residuals + self.fit.wander)[start:end]
        return self.in_units(values + self._creep[np.clip(split - 1, 0, len(self.rows) - 1)])

    @property
    def innovations(self) -> Floats:
        """What the past did not predict."""
        return np.asarray(self.fit.innovations / self.fit.gain)

    def expected(self) -> Floats:
        """The trend and the seasons. A random walk is expected where its past predicts it."""
        level = self.terms.series.values + self.terms.train - self.fit.regression - self.innovations
        return self.in_units((level if self.fit.slow == "walk" else self.trend) + self.cycle)

    def level(self) -> Floats:
        """The trend, as the mean over the seasons and the drivers."""
        levels, rows = self._levels, np.arange(len(self.rows))
        return np.asarray(levels[np.searchsorted(self.terms.resizes, rows, "right"), rows])

    @cached_property
    def _levels(self) -> Floats:
        """That level, with a row for each size that the seasons have had."""
        scale, cycles = self.terms.link.scale, np.split(self.cycle, self.terms.resizes)
        if scale.power == 1:
            return np.tile(self.in_units(self.trend + self.cycle.mean()), (len(cycles), 1))
        knots = np.linspace(self.trend.min(), self.trend.max() + 1e-9, _KNOTS)
        means = (self.in_units(knots[:, None] + each[evenly(len(each), _PHASES)]).mean(axis=1) for each in cycles)
        return scale.inverse(np.array([np.interp(self.trend, knots, scale(each)) for each in means]))

    @cached_property
    def _fitted(self) -> Floats:
        return self.in_units(self.trend + self.cycle)

    def level_at(self, row: int, start: int, end: int) -> float:
        """The level at a row, set right by what the fit misses of the mean from `start` to `end`."""
        level = self._levels[np.searchsorted(self.terms.resizes, (start + end) // 2, "right")]
        fitted, raw = self._fitted, self.terms.raw
        missed, mean = level_and_spread((raw - fitted)[start:end])[0], float(fitted[start:end].mean())
        multiplies = self.terms.link.scale.power != 1 and mean > 0
        found = level[row] * (1 + missed / mean) if multiplies else level[row] + missed
        return float(np.clip(found, raw.min(), raw.max()))

    def spreads(self, start: int, split: int, end: int) -> tuple[float, float]:
        """The standard deviation about what was expected, on each side of `split`."""
        errors = self.terms.raw - self.expected()
        return level_and_spread(errors[start:split])[1], level_and_spread(errors[split:end])[1]

    def levels(self, start: int, split: int, end: int) -> tuple[float, float]:
        """The levels on each side of the event at `split`, between the events next to it."""
        fit, n = self.fit, len(self.rows)
        own = np.abs(fit.positions - split).argmin() if len(fit.events) and not self.pieces else None
        first, last = split, split
        if own is not None and not ev.are_bends(fit.events[own], n):
            first, last = fit.events[own, 0], int(ev.reached(fit.events[own], _WHOLE)) - 1
            jumps = fit.events[~ev.are_bends(fit.events, n)]
            start = max([start, *(jumps[jumps[:, 1] <= first, 1] - 1)])
            end = min([end, *jumps[jumps[:, 0] > last, 0]])
        first, last = max(min(first, split), start + 1), min(max(last, split), end - 1)
        return self.level_at(first - 1, start, first), self.level_at(last, last, end)

    def _line(self, start: int, end: int) -> tuple[float, float]:
        """A stretch's mean and its slope by the sample, standardised."""
        times = self.terms.times[start:end] - self.terms.times[start:end].mean()
        return float(self.trend[start:end].mean()), float(times @ self._creep[start:end] / (times @ times or 1))

    def slope(self, start: int, end: int) -> float:
        """The mean slope of a stretch by the sample, or 0 for a column with no trend."""
        if end - start < 2 or np.ptp(self._creep[start:end]) < 1e-9:
            return 0.0
        (level, slope), span = self._line(start, end), float(np.ptp(self.terms.times[start:end])) or 1.0
        first, last = self.in_units(level + slope * span * np.array([-0.5, 0.5]))
        return float(last - first) / span / self.pace

    def slopes(self, start: int, split: int, end: int) -> tuple[float, float]:
        """The slopes just before and after `split`. Those of a walk are taken over the whole of each side."""
        if self.fit.slow != "walk":
            start, end = max(start, split - 3), min(end, split + 3)
        halves = np.array([-0.5, 0.5])
        before, after = (halves * self._line(*side)[1] for side in ((start, split), (split, end)))
        rises = np.diff(self.in_units(self.trend[split] + np.array([before, after]))) / self.pace
        return float(rises[0, 0]), float(rises[1, 0])

    def _shapes(self, start: int, split: int, end: int, at: slice) -> list[Floats]:
        """The seasons as fitted on each side of `split`, in the column's units at the rows `at`."""
        left, times = self.terms.values - self.terms.driven - self.trend, self.terms.times
        shapes = (fit_seasons(left[a:b], times[a:b], self.periods) for a, b in ((start, split), (split, end)))
        return [self.in_units(self.trend[split] + seasonal(shape, times[at])) for shape in shapes]

    def swings(self, start: int, split: int, end: int) -> tuple[float, float]:
        """The seasons' range on each side of `split`."""
        before, after = self._shapes(start, split, end, slice(start, end))
        return float(np.ptp(before)), float(np.ptp(after))

    def moved(self, start: int, split: int, end: int) -> float:
        """The most that the seasons' shape after `split` differs at any phase from that before."""
        before, after = self._shapes(start, split, end, slice(split, end))
        return float(np.abs(after - before).max())

    def coefficients(self, at: int) -> Floats:
        """What one unit more of each driver adds to the column at a row, with a row for each relation."""
        slope = self.terms.link.slopes(self.trend[at : at + 1])
        return np.asarray(self.terms.coefficients(self.fit) * slope)

    def relation(self, split: int) -> tuple[int, float, float]:
        """The driver whose effect moved most at the shift nearest to `split`, and its coefficient on each side."""
        drivers = self.terms.drivers
        assert drivers
        nearest = int(np.abs(np.array(drivers.shifts) - split).argmin())
        before, after = self.coefficients(split - 1)[nearest], self.coefficients(split)[nearest + 1]
        moves = np.abs(np.diff(self.terms.coefficients(self.fit)[nearest : nearest + 2], axis=0)[0])
        driver = int(np.argmax(moves * drivers.scale))
        return driver, float(before[driver]), float(after[driver])

    def detectable(self, log_level: float) -> float:
        """The step half way through that would be significant at this level four times in five.

        The step is planted in the residuals, and sized until the score with it passes that without it by enough.
        """
        series, n = self.terms.series, len(self.rows)
        step = ev.steps(np.array([n // 2]))
        chance = self.fit.with_events(step)
        error = abs(chance.sizes[0]) / math.sqrt(chance.wald[0] + 1e-300)
        unit = np.arange(n) >= n // 2

        def excess(z: float) -> float:
            planted = replace(series, values=series.values + (z * error - chance.sizes[0]) * unit)
            fit = Fit(planted, step, planted.noise(chance.noise.choice)).renewed()
            return float(
                log_chi_squared(max(fitted(planted).deviance - fit.deviance, 0), 1) + fit.places[0] - log_level
            )

        if not error > 0 or excess(200) > 0:
            return math.inf
        size = (brentq(excess, 0, 200, xtol=0.1) + _POWER) * error
        return float(np.diff(self.in_units(np.median(self.trend) + size * np.array([-0.5, 0.5])))[0])
