"""What is expected of each column at any time, and what is left of a row once that is removed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.baseline.seasons import Season
from scanb_plugins.core.model.forecast import Forecast
from scanb_plugins.core.scan.rows import Grid, Rows

_NOISE = np.random.default_rng(0).standard_normal(8_191)
"""The dither. It depends only on the time and the column, so a row gets the same however it arrives."""


@dataclass(frozen=True)
class Baseline:
    """The `forecasts` of the columns that are not plain white noise, whose times lie on the `grid`."""

    grid: Grid = field(default_factory=Grid)
    forecasts: Mapping[int, Forecast] = field(default_factory=dict)

    @property
    def periods(self) -> tuple[float, ...]:
        """Every column's, in samples."""
        return tuple(sorted({period for forecast in self.forecasts.values() for period in forecast.periods}))

    @property
    def moves(self) -> bool:
        """Whether what it expects of some column depends on the time."""
        return any(forecast.moves for forecast in self.forecasts.values())

    @property
    def sloped(self) -> frozenset[int]:
        """The columns that have a slope."""
        return frozenset(column for column, forecast in self.forecasts.items() if forecast.slope)

    @property
    def wandering(self) -> frozenset[int]:
        """The columns that have no level to come back to."""
        return frozenset(column for column, forecast in self.forecasts.items() if forecast.wanders)

    @property
    def life(self) -> int | None:
        """For how many rows it holds, if it has a line or a drifting season. Their errors grow with the horizon."""
        spans = [forecast.span for forecast in self.forecasts.values() if forecast.slope or forecast.drifts]
        return max(min(spans) // 4, 32) if spans else None

    @cached_property
    def plain(self) -> bool:
        """Whether rows are their own residuals."""
        return not len(self._columns)

    def with_slopes(self, columns: frozenset[int]) -> "Baseline":
        """This baseline with no slope in any other column."""
        if self.sloped <= columns:
            return self
        own = {c: each if c in columns else replace(each, slope=0.0) for c, each in self.forecasts.items()}
        return replace(self, forecasts=own)

    def residuals(self, rows: Rows) -> tuple[Points, Floats]:
        """The rows on their links' scales, less their seasons and slopes; and one over the noise's size in each."""
        if self.plain:
            return rows.values, np.ones((1, rows.width))
        times = self.grid(rows.clock)
        noise = _NOISE[(times.astype(np.int64)[:, None] + 127 * self._columns) % len(_NOISE)]
        values, weights = rows.values.copy(), np.ones(rows.values.shape)
        values[:, self._columns] = self._left(rows.values, times) + self._dithers * noise
        if self._spreads:
            weights[:, self._columns] = 1 / np.maximum(1 + self._spreads(times), self._quietest)
        return values, weights

    def moved(self, rows: Rows, clock: Floats) -> Points:
        """The rows in their own units, as they would have been at other times on the `clock`."""
        if not self.moves:
            return rows.values
        values = rows.values.copy()
        scaled = self._left(values, self.grid(rows.clock)) + self._expected(self.grid(clock))
        for place, column in enumerate(self._columns.tolist()):
            if self.forecasts[column].moves:
                values[:, column] = self.forecasts[column].link.scale.inverse(scaled[:, place])
        return values

    def error(self, sizes: Ints, columns: Ints) -> Floats:
        """Each of these columns' `Forecast.error`, with a row for each size."""
        error = np.zeros((len(sizes), len(columns)))
        for column, forecast in self.forecasts.items():
            error[:, columns == column] += forecast.error(sizes.astype(float))[:, None]
        return error

    def _left(self, values: Floats, times: Floats) -> Floats:
        scaled = values[:, self._columns]
        for place, forecast in enumerate(self._own):
            if forecast.link.scale.power != 1:
                scaled[:, place] = forecast.link.scale(np.maximum(scaled[:, place], forecast.link.least))
        return np.asarray(scaled - self._expected(times))

    def _expected(self, times: Floats) -> Floats:
        line = times[:, None] * self._slopes
        return np.asarray(line + self._seasons(times) if self._seasons else line)

    @cached_property
    def _columns(self) -> Ints:
        changed = (c for c, each in self.forecasts.items() if each.moves or each.dither or each.link.scale.power != 1)
        return np.array(sorted(changed), dtype=np.int64)

    @cached_property
    def _own(self) -> list[Forecast]:
        return [self.forecasts[column] for column in self._columns.tolist()]

    @cached_property
    def _slopes(self) -> Floats:
        return np.array([forecast.slope for forecast in self._own])

    @cached_property
    def _dithers(self) -> Floats:
        return np.array([forecast.dither for forecast in self._own])

    @cached_property
    def _quietest(self) -> Floats:
        return np.array([forecast.quietest if forecast.spreads else 1.0 for forecast in self._own])

    @cached_property
    def _seasons(self) -> "_Shapes | None":
        return _Shapes.of([forecast.seasons for forecast in self._own])

    @cached_property
    def _spreads(self) -> "_Shapes | None":
        return _Shapes.of([forecast.spreads for forecast in self._own])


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
