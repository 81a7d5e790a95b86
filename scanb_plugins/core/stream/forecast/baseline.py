"""What is expected of each column at any time, and what is left of a row once that is removed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points, private_generator
from scanb_plugins.core.model.calendar import DAYS, days_of_month
from scanb_plugins.core.model.forecast import Forecast
from scanb_plugins.core.model.sampling import UNIFORMS
from scanb_plugins.core.model.seasons import Season
from scanb_plugins.core.stream.rows import Grid, Rows
from scanb_plugins.core.table.known import Feature, Roles, design

_NOISE = private_generator(1).standard_normal(8_191)
"""The dither. It depends only on the time and the column, so a row gets the same however it arrives."""
_UNKNOWN = 9.0
"""With more leverage, as on a first holiday, nothing is expected of a row."""
_USUAL_SHARE = 3.0
"""The error in a rate's level is that of any reference, until a row has so many times the typical precision."""
_BLOCK = 128
SLOW = 0.8
"""A filter whose weights add up to this follows a level."""


@dataclass(frozen=True)
class Baseline:
    """The `forecasts` of the columns that are not plain white noise, whose times lie on the `grid`."""

    grid: Grid = field(default_factory=Grid)
    forecasts: Mapping[int, Forecast] = field(default_factory=dict)
    roles: Roles = field(default_factory=Roles)
    features: tuple[Feature, ...] = ()
    """The columns that explain the others, and what the forecasts take from them."""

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

    @cached_property
    def slow(self) -> dict[int, float]:
        """The columns whose level is better told by their last few samples than by many, with their `spread`."""
        return {column: each.spread for column, each in self.forecasts.items() if each.taps.sum() > SLOW}

    @property
    def life(self) -> int | None:
        """For how many rows it holds, if it has terms whose errors grow with the horizon."""
        spans = [each.span for each in self.forecasts.values() if each.slope or each.drifts or self.roles.hidden]
        return max(min(spans) // 4, 32) if spans else None

    @cached_property
    def plain(self) -> bool:
        """Whether rows are their own residuals."""
        return not (len(self._columns) or self.roles.hidden)

    def with_slopes(self, columns: frozenset[int]) -> "Baseline":
        """This baseline with no slope in any other column."""
        if self.sloped <= columns:
            return self
        own = {c: each if c in columns else replace(each, slope=0.0) for c, each in self.forecasts.items()}
        return replace(self, forecasts=own)

    def residuals(self, rows: Rows) -> tuple[Points, Floats]:
        """The rows on their links' scales, less what is expected; and one over the noise's size in each."""
        if self.plain:
            return rows.values, np.ones((1, rows.width))
        times = self.grid(rows.clock)
        noise = _NOISE[(times.astype(np.int64)[:, None] + 127 * self._columns) % len(_NOISE)]
        values, weights = rows.values.copy(), np.ones(rows.values.shape)
        expected = self._expected(times, rows)
        values[:, self._columns] = self._scaled(rows.values) - expected + self._dithers * noise
        if self._spreads:
            weights[:, self._columns] = 1 / np.maximum(1 + self._spreads(times), self._quietest)
        if self.roles.hidden:
            self._explain(values, weights, rows.values, times, expected)
        return values, weights

    def _explain(self, values: Floats, weights: Floats, given: Floats, times: Floats, expected: Floats) -> None:
        """Make rates Gaussian, weigh each row by what is known of it, and blank the columns that are not watched."""
        for place, (column, forecast) in enumerate(zip(self._columns.tolist(), self._own, strict=True)):
            if rate := forecast.rate:
                exposure, seen = given[:, self.roles.exposure], ~np.isnan(given[:, column])
                line = times * forecast.slope
                mean = rate.level + expected[:, place] - line
                scores = rate.sampling.scores(
                    np.where(seen, given[:, column], 0), exposure, mean, times.astype(np.int64)
                )
                deviations = np.sqrt(rate.sampling.variance(exposure, mean))
                values[seen, column] = (rate.level - line + scores * deviations)[seen]
                weights[:, column] *= math.sqrt(rate.typical) / deviations
        leverage = self._leverage(given)
        weights /= np.sqrt(1 + leverage)
        values[leverage > _UNKNOWN] = np.nan
        values[:, self.roles.hidden] = 0

    def _leverage(self, given: Floats) -> Floats:
        """The variance of what is expected of each value, over its noise's, beyond that of the fitted rows."""
        leverage, drivers = np.zeros(given.shape), design(given, self.features)
        for column, forecast in self.forecasts.items():
            share: Floats | float = 1.0
            if rate := forecast.rate:
                variance = rate.sampling.variance(given[:, self.roles.exposure], np.full(len(given), rate.level))
                share = rate.typical / variance
                leverage[:, column] += np.maximum(share - _USUAL_SHARE, 0) * rate.error / rate.typical
            if effects := forecast.effects:
                leverage[:, column] += np.maximum(share * effects.leverage(drivers) - effects.usual, 0)
        return leverage

    def thinned(self, innovations: Floats, rows: Rows, usual: Floats) -> Floats:
        """The innovations, with some of the `usual` ones in place of those whose expectation is in doubt.

        An error that lasts adds up over a block. So few enough of its rows are kept for that to stay within the noise.
        """
        leverage, thinned = self._leverage(rows.values), innovations.copy()
        times = self.grid(rows.clock).astype(np.int64)
        for column, forecast in self.forecasts.items():
            lasting = leverage[:, column] * (1 + _BLOCK * (1 - forecast.taps.sum()) ** 2)
            kept = (leverage[:, column] <= _UNKNOWN) / np.sqrt(1 + lasting)
            left_out = UNIFORMS[(times + 127 * column) % len(UNIFORMS)] >= kept
            draws = (UNIFORMS[(7 * times + 1_009) % len(UNIFORMS)] * len(usual)).astype(np.int64)
            thinned[left_out, column] = usual[draws[left_out], column]
        return thinned

    def moved(self, rows: Rows, to: Rows) -> Points:
        """The rows in their own units, as they would have been at the time and under the drivers of the row `to`."""
        if not (self.moves or self.roles.hidden):
            return rows.values
        values = rows.values.copy()
        left = self._scaled(values) - self._expected(self.grid(rows.clock), rows)
        if self.roles.exposure is not None:
            scores, weights = (each[:, self._columns] for each in self.residuals(rows))
            left = weighted_mean(left, weights) + _centred((scores - weighted_mean(scores, weights)) * weights)
        scaled = left + self._expected(self.grid(to.clock), to)
        for place, column in enumerate(self._columns.tolist()):
            if self.forecasts[column].moves:
                values[:, column] = self.forecasts[column].link.scale.inverse(scaled[:, place])
        values[:, self.roles.hidden] = to.values[:, self.roles.hidden]
        return values

    def error(self, sizes: Ints, columns: Ints) -> Floats:
        """Each of these columns' `Forecast.error`, with a row for each size."""
        error = np.zeros((len(sizes), len(columns)))
        for column, forecast in self.forecasts.items():
            error[:, columns == column] += forecast.error(sizes.astype(float))[:, None]
        return error

    def _scaled(self, values: Floats) -> Floats:
        scaled = values[:, self._columns]
        for place, forecast in enumerate(self._own):
            if forecast.link.scale.power != 1:
                scaled[:, place] = forecast.link.scale(np.maximum(scaled[:, place], forecast.link.least))
        return scaled

    def _expected(self, times: Floats, rows: Rows) -> Floats:
        expected = times[:, None] * self._slopes
        if self._seasons:
            expected += self._seasons(times)
        if self._monthly.any():
            expected += self._monthly[days_of_month(rows.clock)]
        if self.features:
            drivers = design(rows.values, self.features)
            for place, forecast in enumerate(self._own):
                expected[:, place] += forecast.effects(drivers) if forecast.effects else 0
        return np.asarray(expected)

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
    def _monthly(self) -> Floats:
        return np.array([np.resize(forecast.monthly, DAYS) for forecast in self._own]).T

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


def weighted_mean(values: Floats, weights: Floats) -> Floats:
    """The mean of each column without its gaps, by the squares of the weights. It is 0 if there is no value."""
    precisions = weights**2 * ~np.isnan(values)
    return np.asarray(np.nansum(values * precisions, axis=0) / (precisions.sum(axis=0) + 1e-300))


def _centred(values: Floats) -> Floats:
    return values - weighted_mean(values, np.ones(1))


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
        places = times[:, None] * self.rates
        below = np.floor(places)
        between, at = (
            places - below,
            (below - np.floor(below / self.lengths) * self.lengths).astype(np.int64) + self.offsets,
        )
        left = self.table[at]
        return np.asarray(np.add.reduceat(left + between * (self.table[at + 1] - left), self.firsts, axis=1))
