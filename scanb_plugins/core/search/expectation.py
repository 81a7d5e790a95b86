"""Reading a column's fitted baseline in the column's own units. Positions count the column's own rows."""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import brentq

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.baseline.seasons import fit_seasons, seasonal
from scanb_plugins.core.null import rates
from scanb_plugins.core.null.law import log_chi_squared
from scanb_plugins.core.null.ratio import unexplained
from scanb_plugins.core.search.column import Column
from scanb_plugins.core.search.level import polynomials

_POWER = 0.84
"""The normal quantile of four times in five."""


class Expectation:
    """What a fitted `column` says of its levels, slopes and seasons."""

    def __init__(self, column: Column) -> None:
        self._column, self._trend, self.rows = column, column.model.trend, column.rows
        self._cycle: Floats = np.broadcast_to(column.model.cycle, len(self.rows))

    def adjusted(self, start: int, split: int, end: int, wander: bool) -> Floats | None:
        """The values with no seasons, and with the trend held at `split` but for its jumps. None if they are so."""
        column, trend = self._column, self._trend
        held = trend.wanders and not wander and start < split < end
        if end <= start or not (column.model.seasons or trend.level.degree or held):
            return None
        values, at = column.values[start:end] - self._cycle[start:end], min(split, end - 1) - start
        if held:
            errors = trend.noise.innovations(trend.residuals[start:end])
            values = np.where(np.arange(end - start) < at, values[at - 1], values[at]) + errors - errors.mean()
        elif trend.level.degree:
            moves = np.diff(trend.values[start:end], prepend=trend.values[start])
            moves[[bound - start for bound in trend.bounds if start < bound < end]] = 0
            path = np.cumsum(moves)
            values -= path - path[at]
            if not wander and [bound for bound in trend.bounds if start < bound < end] == [split]:
                # In slow noise the means of the two sides miss a jump that the fit through the filter sees.
                moved = self._fitted(trend.bounds) - trend.values
                values[:at] += moved[split - 1]
                values[at:] += moved[split]
        return column.in_units(values)

    def _fitted(self, bounds: list[int]) -> Floats:
        """The least-squares trend with these breaks, corrected by the fit through the filter if there is one."""
        level = self._trend.level
        plain = level.trend(bounds)
        return np.asarray(plain + (level.values - plain - level.fit(bounds).residuals) + self._trend.drift)

    def expected(self, bounds: list[int]) -> Floats:
        """The trend with these breaks, and the seasons. A random walk is expected where its past predicts it."""
        trend = self._trend
        if trend.wanders:
            level = trend.level.values + trend.drift - trend.noise.innovations(trend.residuals)
        else:
            level = self._fitted(bounds)
        return self._column.in_units(level + self._cycle)

    def level(self, bounds: list[int]) -> Floats:
        """The trend with these breaks, and no seasons. For a random walk it is a running mean between them."""
        trend = self._trend
        if not trend.wanders:
            return self._column.in_units(self._fitted(bounds))
        pieces, width = np.split(trend.level.values + trend.drift, bounds[1:-1]), len(self.rows) // 50 | 1
        return self._column.in_units(np.concatenate([uniform_filter1d(piece, width) for piece in pieces]))

    def _line(self, start: int, end: int) -> tuple[float, float]:
        """A stretch's mean and its slope by the sample, standardised."""
        level, times = (self._trend.level.values + self._trend.drift)[start:end], self._column.times[start:end]
        times = times - times.mean()
        return float(level.mean()), float(times @ level / (times @ times or 1))

    def slope(self, start: int, end: int) -> float:
        """The mean slope of a stretch by the sample, or 0 for a column with no trend."""
        if not self._trend.level.degree or end - start < 2:
            return 0.0
        (level, slope), span = self._line(start, end), float(np.ptp(self._column.times[start:end])) or 1.0
        first, last = self._column.in_units(level + slope * span * np.array([-0.5, 0.5]))
        return float(last - first) / span

    def slopes(self, start: int, split: int, end: int) -> tuple[float, float]:
        """The slopes just before and after `split`."""
        level = self._trend.values[split] + self._trend.residuals[split] * self._trend.wanders
        before, after = (np.array([-0.5, 0.5]) * self._line(*side)[1] for side in ((start, split), (split, end)))
        return float(np.diff(self._column.in_units(level + before))[0]), float(
            np.diff(self._column.in_units(level + after))[0]
        )

    def swing(self, start: int, end: int) -> float:
        """The seasons' range in a stretch, at its mean level."""
        return float(np.ptp(self._column.in_units(self._trend.values[start:end].mean() + self._cycle[start:end])))

    def moved(self, start: int, split: int, end: int) -> float:
        """The most that the seasons' shape after `split` differs at any phase from that before."""
        column, periods = self._column, [season.period for season in self._column.model.seasons]
        left, times = column.values - self._trend.values, column.times
        shapes = (fit_seasons(left[a:b], times[a:b], periods) for a, b in ((start, split), (split, end)))
        if min(split - start, end - split) < 16:
            return abs(self.swing(start, split) - self.swing(split, end)) / 2
        before, after = (self._trend.values[split] + seasonal(shape, times[split:end]) for shape in shapes)
        return float(np.abs(column.in_units(after) - column.in_units(before)).max())

    def detectable(self, log_level: float) -> float:
        """The step half way through that would be significant at this level four times in five."""
        noise, level, n = self._trend.noise, self._trend.level, len(self.rows)
        step = unexplained((np.arange(n) >= n // 2).astype(np.float64), polynomials(n, level.degree)[1:], noise)
        information = float(step @ step)

        def excess(deviance: float) -> float:
            searched = rates.log_search(deviance * noise.pulse / information, 0, n // 2, n, n, n)
            return log_chi_squared(deviance, int(level.freedom)) + searched - log_level

        needed = brentq(excess, 1e-3, 1e4) if excess(1e-3) > 0 else 1.0
        wald = n * math.expm1(min(needed / n, 50))
        size = (math.sqrt(wald) + _POWER) * math.sqrt(noise.variance / information)
        middle = float(np.median(self._trend.values))
        return float(np.diff(self._column.in_units(middle + size * np.array([-0.5, 0.5])))[0])
