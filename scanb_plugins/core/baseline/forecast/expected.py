"""What is expected of each column at any time, and what is left of a row once that is removed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.baseline.forecast.patterns import MANY_CYCLES, QUIETEST, Pattern, dither
from scanb_plugins.core.baseline.forecast.rows import Grid, Rows
from scanb_plugins.core.baseline.scale import Scale
from scanb_plugins.core.baseline.seasons import Season

_ROUNDING = 1e-7
"""What is left of a baseline by less than this share of its range is the error of arithmetic."""


class Trend(NamedTuple):
    """A `slope` by the unit of the clock. `error` is the variance of its forecast, as a share of the noise's.

    The slope of a `walk` is its drift. That of a line was fitted to so many `rows`.
    """

    slope: float
    error: float = 0.0
    walk: bool = False
    rows: int = 0


@dataclass(frozen=True)
class Forecast:
    """The patterns and the trends of the columns that have them, and their `levels` at the time `centre`."""

    grid: Grid = field(default_factory=Grid)
    patterns: Mapping[int, Pattern] = field(default_factory=dict)
    trends: Mapping[int, Trend] = field(default_factory=dict)
    levels: Mapping[int, float] = field(default_factory=dict)
    centre: float = 0.0

    @cached_property
    def columns(self) -> list[int]:
        """Those from which something is removed."""
        return sorted({*self.patterns, *self.trends})

    @cached_property
    def moves(self) -> bool:
        """Whether there are any."""
        return bool(self.columns)

    @property
    def periods(self) -> tuple[float, ...]:
        """Every column's, in samples."""
        return tuple(sorted({period for pattern in self.patterns.values() for period in pattern.periods}))

    @property
    def longest_lag(self) -> float:
        """That a filter may use. Longer ones show the fit of a shape, unless it rests on many cycles."""
        young = (p for own in self.patterns.values() for p in own.periods if own.last - own.first < MANY_CYCLES * p)
        return min(young, default=math.inf) / 2

    @property
    def walks(self) -> list[int]:
        """The columns that are random walks."""
        return [column for column, trend in self.trends.items() if trend.walk]

    def scale(self, column: int) -> Scale:
        """The scale on which a column's parts add up."""
        return self.patterns[column].scale if column in self.patterns else Scale()

    def levelled(self, reference: Rows) -> "Forecast":
        """This forecast, at the level of the reference."""
        if not self.moves:
            return self
        centred = replace(self, centre=float(reference.clock.mean()), levels={})
        left = centred._left(reference).T
        middles = (np.median(own[own == own]) if (own == own).any() else 0.0 for own in left)
        return replace(centred, levels=dict(zip(self.columns, map(float, middles), strict=True)))

    def deseasonalised(self, rows: Rows) -> Floats:
        """The rows on their scales, less their seasons."""
        plain = self if not self.trends and not self.levels else Forecast(self.grid, self.patterns)
        return plain._with(rows, plain._left(rows)) if plain.moves else rows.values

    def residuals(self, rows: Rows) -> Points:
        """What the scan sees of new rows."""
        if not self.moves:
            return rows.values
        if self._rounded:
            rows = rows.copy()
            for column, resolution in self._rounded:
                rows.values[:, column] += resolution * dither(rows.clock, column)
        return self._standardised(rows)

    def _standardised(self, rows: Rows) -> Floats:
        left = self._left(rows)
        left[np.abs(left) < self._rounding] = 0
        if self._spreads:
            left /= np.maximum(1 + self._spreads(self.grid(rows.clock)), QUIETEST)
        return self._with(rows, left)

    def errors(self, reference: Rows) -> Points:
        """`residuals`, as large as they would be had these rows not been fitted (Akaike's final prediction error)."""
        residuals = self.residuals(reference)
        times = self.grid(reference.clock) if self.patterns else reference.clock
        for column, pattern in self.patterns.items():
            fitted = (times >= pattern.first) & (times <= pattern.last)
            residuals[fitted, column] *= math.sqrt((1 + pattern.leverage) / (1 - pattern.leverage))
        return residuals

    def error(self, sizes: Ints, columns: Ints) -> Floats:
        """What the forecast's error adds to the variance of a block's mean, as a share of it: a row for each size."""
        error = np.zeros((len(sizes), len(columns)))
        for column, pattern in self.patterns.items():
            error[:, columns == column] += pattern.error(sizes.astype(float))[:, None]
        for column, trend in self.trends.items():
            error[:, columns == column] += trend.error * sizes[:, None]
        return error

    def adjusted(self, rows: Rows, clock: float) -> Points:
        """The rows in their own units, as they would have been at the time `clock` with no season."""
        values = self._standardised(rows) if self.moves else rows.values
        for column, slope in zip(self.columns, self._slopes, strict=True):
            level = self.levels.get(column, 0.0) + slope * (clock - self.centre)
            values[:, column] = self.scale(column).inverse(values[:, column] + level)
        return values

    def _left(self, rows: Rows) -> Floats:
        left = rows.values[:, self._columns]
        for place, scale in self._scales:
            left[:, place] = scale(left[:, place])
        left -= self._levels
        if self.trends:
            left -= (rows.clock - self.centre)[:, None] * self._slopes
        if self._seasons:
            left -= self._seasons(self.grid(rows.clock))
        return left

    def _with(self, rows: Rows, left: Floats) -> Floats:
        values = rows.values.copy()
        values[:, self._columns] = left
        return values

    @cached_property
    def _columns(self) -> Ints:
        return np.array(self.columns, dtype=np.int64)

    @cached_property
    def _scales(self) -> list[tuple[int, Scale]]:
        return [(place, self.scale(c)) for place, c in enumerate(self.columns) if self.scale(c).power != 1]

    @cached_property
    def _rounded(self) -> list[tuple[int, float]]:
        return [(column, pattern.resolution) for column, pattern in self.patterns.items() if pattern.resolution]

    @cached_property
    def _levels(self) -> Floats:
        return np.array([self.levels.get(column, 0.0) for column in self.columns])

    @cached_property
    def _slopes(self) -> Floats:
        return np.array([self.trends[column].slope if column in self.trends else 0.0 for column in self.columns])

    @cached_property
    def _rounding(self) -> Floats:
        swings = [
            sum(np.ptp(s.shape) for s in self.patterns[c].seasons) if c in self.patterns else 0 for c in self.columns
        ]
        return np.asarray(_ROUNDING * (np.array(swings) + 1_000 * self.grid.step * np.abs(self._slopes)))

    @cached_property
    def _seasons(self) -> "_Shapes | None":
        return _Shapes.of([self.patterns[c].seasons if c in self.patterns else () for c in self.columns])

    @cached_property
    def _spreads(self) -> "_Shapes | None":
        steady = self.patterns.keys() - self.walks  # a walk's distance from its level is not noise
        return _Shapes.of([self.patterns[c].spreads if c in steady else () for c in self.columns])


@dataclass(frozen=True)
class _Shapes:
    """Many columns' seasons in one table, so that a row costs the same few array operations however many they are."""

    table: Floats
    offsets: Ints
    lengths: Ints
    rates: Floats
    firsts: Ints

    @classmethod
    def of(cls, columns: list[tuple[Season, ...]]) -> "_Shapes | None":
        if not any(columns):
            return None
        columns = [own or (Season(1, np.zeros(1)),) for own in columns]
        seasons = [season for own in columns for season in own]
        lengths = np.array([len(season.shape) for season in seasons])
        table = np.concatenate([np.append(season.shape, season.shape[0]) for season in seasons])
        firsts = np.cumsum([0, *map(len, columns[:-1])])
        return cls(table, np.cumsum(lengths + 1) - lengths - 1, lengths, lengths / [s.period for s in seasons], firsts)

    def __call__(self, times: Floats) -> Floats:
        below, between = np.divmod(times[:, None] * self.rates, 1)
        at = (below % self.lengths).astype(np.int64) + self.offsets
        left = self.table[at]
        return np.asarray(np.add.reduceat(left + between * (self.table[at + 1] - left), self.firsts, axis=1))
