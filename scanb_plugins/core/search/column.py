"""One column's baseline, fitted together with its breaks so that neither absorbs the other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.baseline.periods import cycle_length, detrended, find_periods
from scanb_plugins.core.baseline.scale import Scale
from scanb_plugins.core.baseline.seasons import Season, fit_seasons, seasonal
from scanb_plugins.core.baseline.spikes import without_spikes
from scanb_plugins.core.baseline.timeline import Timeline
from scanb_plugins.core.features.scaling import winsorised
from scanb_plugins.core.null.noise import Noise
from scanb_plugins.core.options import Options
from scanb_plugins.core.search.elimination import KEPT, Breaks
from scanb_plugins.core.search.group import MEMORY, Group, Limits
from scanb_plugins.core.search.level import CURVE, FLAT, LINE, Level, polynomials

FITTED = math.log(0.02)
"""The breaks with a p-value up to this are part of the baseline, whatever alpha is."""

# Prices in deviance, by which models of the baseline are compared.
_BREAK = 12.0  # about the 5% point of the likelihood ratio for one break
_TREND = 14.0  # a little more, so that only a clear line, or a clear curve in it, beats a step
_SLOPE = 4.0  # for each further slope, the 5% point of χ²
_TERM = 2.0  # for each of a season's parameters, Akaike's

_WIGGLIEST = 9
_UNIT_ROOT = 20.0
_FEW_CYCLES = 7.5
_FAR = 1e5
_HARMONICS = 4


@dataclass(frozen=True)
class Trend:
    """A trend with its `breaks`, and what it leaves. `drift` is the part that uneven times add."""

    level: Level
    breaks: Breaks
    bounds: list[int]
    residuals: Floats
    noise: Noise
    drift: Floats | float = 0.0

    @classmethod
    def of(cls, level: Level, drift: Floats | float = 0.0) -> "Trend":
        """Search a level for its breaks."""
        breaks = Breaks(level)
        bounds = breaks.at(FITTED)
        residuals, noise = level.fit(bounds)
        return cls(level, breaks, bounds, residuals, noise, drift)

    @cached_property
    def values(self) -> Floats:
        """The trend at each sample."""
        return np.asarray(self.level.trend(self.bounds) + self.drift)

    @property
    def wanders(self) -> bool:
        """Whether the noise cannot be told from a random walk: the Dickey–Fuller coefficient test, at about 1%."""
        return self.noise.gain * len(self.residuals) < min(_UNIT_ROOT, len(self.residuals) / 4)

    @property
    def criterion(self) -> float:
        """The deviance and the prices."""
        return self.noise.criterion + _price(self.level.degree, len(self.bounds) - 2)


def _price(degree: int, breaks: int) -> float:
    return _TREND * min(degree, 2) + _SLOPE * max(degree - CURVE, 0) + breaks * (_BREAK + _SLOPE * (degree > FLAT))


def fit_trend(
    values: Floats, times: Floats, limits: Limits, allowed: bool, guess: Trend | None = None, cycle: float = 0
) -> Trend:
    """The best of a flat level, a line and a curve, each with its own breaks. A hopeless one is not searched."""
    waits = np.diff(times, prepend=times[0] - 1)
    uneven = bool(np.any(waits != 1))
    flat = Level(without_spikes(values), limits, FLAT, waits if uneven else None)
    flat.pin(KEPT, cycle)
    best = Trend.of(flat)
    if not allowed or len(values) < 12:
        return best
    drift = _drift(values, times, guess) if uneven else 0.0
    cleaned = without_spikes(values - drift) if uneven else best.level.values
    for degree in (LINE, CURVE):
        if degree == CURVE and (len(values) < 30 or (best.level.degree == FLAT and len(best.bounds) == 2)):
            break
        degree = _curvature(cleaned) if degree == CURVE else degree
        level, whole = Level(cleaned, limits, degree, best.level.waits), [0, len(values)]
        level.pinned = flat.pinned
        hope = level.fit(best.bounds).noise.criterion + _price(degree, len(best.bounds) - 2)
        if len(best.bounds) > 2:  # a trend that was cut into steps
            hope = min(
                hope - _BREAK * (len(best.bounds) - 2) ** 0.5, level.fit(whole).noise.criterion + _price(degree, 0)
            )
        if hope < best.criterion + _SLOPE or (degree == LINE and best.noise.gain < 0.15):  # or taken for slow noise
            best = min(best, Trend.of(level, drift), key=lambda trend: trend.criterion)
    return best


def _curvature(values: Floats) -> int:
    """The degree of the best curve through values with no breaks. Growth that levels off takes about the seventh."""
    degrees = range(CURVE, max(CURVE, min(_WIGGLIEST, len(values) // 25)) + 1, 2)
    values = values[:: 1 + len(values) // 4_096]
    powers = polynomials(len(values), degrees[-1])
    fits = np.cumsum((powers @ values)[:, None] * powers, axis=0)
    return min(degrees, key=lambda degree: Noise.fit(values - fits[degree], 1e-12).criterion + _price(degree, 0))


def _drift(values: Floats, times: Floats, guess: Trend | None) -> Floats:
    """What a trend gains where time runs ahead of the count of samples. Without it, a line would jump at each gap."""
    waits = np.diff(times, prepend=times[0])
    slopes, bounds = np.zeros(len(values)), guess.bounds if guess else [0, len(values)]
    for start, end in pairwise(bounds):
        lag = max(1, (end - start) // (2 if guess else 8))
        spans = times[start + lag : end] - times[start : end - lag]
        if (spans > 0).any():
            slopes[start:end] = np.median(
                (values[start + lag : end] - values[start : end - lag])[spans > 0] / spans[spans > 0]
            )
    return np.cumsum(slopes * (waits - np.median(waits)))


@dataclass(frozen=True)
class Model:
    """A trend, the seasons of the whole column, and their sum as it is fitted between the breaks of their shape."""

    trend: Trend
    seasons: Sequence[Season] = ()
    cycle: Floats | float = 0.0
    price: float = 0.0

    @property
    def criterion(self) -> float:
        """The deviance and the prices."""
        return self.trend.criterion + self.price


class Column:
    """A column's `values` at its `rows` of the table, as `scale.inverse(origin + unit · (trend + seasons + noise))`."""

    def __init__(self, values: Floats, rows: Ints, timeline: Timeline, options: Options, limits: Limits) -> None:
        self.rows, self.times = rows, timeline.times[rows]
        self.trending, self._limits = options.trend, replace(limits, shortest=max(limits.shortest, _hold(values)))
        self.scale, named = Scale(), [timeline.in_samples(period) for period in options.periods]
        self._standardise(values)
        periods = find_periods(self.values, self.times, timeline.calendar) if options.finds_seasons else named
        if periods or options.trend:
            self.scale = Scale.fit(winsorised(values[:, None])[:, 0], self.times, periods)
        if self.scale.power != 1:
            self._standardise(self.scale(values))
            periods = find_periods(self.values, self.times, timeline.calendar) if options.finds_seasons else named
        self.model = self._with(periods)
        span = self.times[-1] - self.times[0] + 1
        for period in reversed(periods):
            if span < _FEW_CYCLES * period and period not in (*named, *timeline.calendar):
                without = self._with([season.period for season in self.model.seasons if season.period != period])
                # Flat stretches that alternate are breaks, so there they pay half price.
                rebate = _BREAK / 2 * (len(without.trend.bounds) - 2) * (without.trend.level.degree == FLAT)
                if without.criterion - rebate < self.model.criterion + _TREND:
                    self.model = without

    def _standardise(self, values: Floats) -> None:
        tame = winsorised(values[:, None])[:, 0]
        size = float(np.abs(tame).max()) or 1.0  # squares of values near 1e±150 would leave the floats
        self.origin = float(np.median(tame))
        self.unit = float(np.std((tame - self.origin) / size)) * size or size
        with np.errstate(over="ignore"):
            self.values: Floats = np.clip((values - self.origin) / self.unit, -_FAR, _FAR)

    def _with(self, periods: Sequence[float]) -> Model:
        """The better of seasons that keep their shape and, if they seem not to, seasons with breaks of their own."""
        values, times = self.values, self.times
        if not periods:
            trend = fit_trend(values, times, self._limits, self.trending)
            again = trend.level.degree and trend.level.waits is not None
            return Model(fit_trend(values, times, self._limits, True, trend) if again else trend)
        level = detrended(values, max(periods))
        seasons = fit_seasons(level, times, periods)
        found = Breaks(self.shape_group(level, seasons)).at(FITTED)
        options = [[0, len(values)], found][: 1 + (len(found) > 2)]
        return min((self._backfitted(level, seasons, bounds) for bounds in options), key=lambda model: model.criterion)

    def _backfitted(self, level: Floats, seasons: Sequence[Season], bounds: list[int]) -> Model:
        """Fit the trend without the seasons and the seasons without the trend, until the breaks stay where they are."""
        periods, trend = [season.period for season in seasons], None
        for turn in range(3):
            if trend:
                level = self.values - trend.values
                seasons = fit_seasons(level, self.times, periods)
            cycle, terms = self._cycle(level, seasons, bounds)
            earlier = trend
            trend = fit_trend(self.values - cycle, self.times, self._limits, self.trending, trend, min(periods))
            steady = not turn and len(trend.bounds) == 2 and self.times[-1] - self.times[0] > _FEW_CYCLES * max(periods)
            if steady or (earlier and earlier.bounds == trend.bounds):
                break
        assert trend
        return Model(trend, seasons, cycle, _TERM * terms + _BREAK * (len(bounds) - 2))

    def _cycle(self, level: Floats, seasons: Sequence[Season], bounds: list[int]) -> tuple[Floats, float]:
        """The seasons' sum, and its parameters. Between breaks it has its own size and, given two cycles, its own shape."""
        cycle, terms = seasonal(seasons, self.times), sum(season.terms for season in seasons)
        for start, end in pairwise(bounds) if len(bounds) > 2 else ():
            part, times, shape = level[start:end], self.times[start:end], cycle[start:end]
            centred = shape - shape.mean()
            shape *= (centred @ part) / (centred @ centred + 1e-300)
            periods = [season.period for season in seasons if 2 * season.period <= times[-1] - times[0]]
            if periods and end - start >= 16:
                own = fit_seasons(part - shape, times, periods)
                shape += seasonal(own, times)
                terms += sum(season.terms for season in own)
        return cycle, terms

    def shape_group(self, level: Floats, seasons: Sequence[Season]) -> Group:
        """The residuals times the seasons' shape and first harmonics, whose means are the changes in those."""
        shape = seasonal(seasons, self.times)
        left = without_spikes(level - shape)
        waves = [2 * shape / (shape.std() or 1)]
        for season in seasons:
            turn = np.exp(2j * np.pi * self.times / season.period)
            for k in range(1, min(_HARMONICS, int(season.period / 2)) + 1):
                waves += [(turn**k).real * 2**0.5, (turn**k).imag * 2**0.5]
        sums = np.zeros((len(left) + 1, len(waves)))
        np.cumsum(np.transpose(waves) * (left - left.mean())[:, None], axis=0, out=sums[1:])
        density = len(left) / (self.times[-1] - self.times[0] + 1)
        shortest = max(self._limits.shortest, math.ceil(density * min(season.period for season in seasons)))
        return Group(sums, replace(self._limits, shortest=shortest, memory=max(MEMORY, shortest / 2)))

    @cached_property
    def cycle(self) -> int:
        """The length of the column's rhythm in samples: that of its autocorrelation or its shortest season, or 0."""
        trend, periods = self.model.trend, [season.period for season in self.model.seasons]
        found = cycle_length(self.values - trend.values) if periods or trend.noise.spans else 0
        return found or round(min(periods, default=0))

    @property
    def moves(self) -> bool:
        """Whether the samples trace shapes: with a season, or with a correlation of neighbours over about a third."""
        return bool(self.model.seasons or self.cycle) or not 2 / 3 < self.model.trend.noise.gain < 1.5

    @property
    def trace(self) -> Floats:
        """The column less its trend, and less the seasons that are longer than its rhythm."""
        longer = [season for season in self.model.seasons if season.period > 1.5 * self.cycle]
        return self.values - self.model.trend.values - seasonal(longer, self.times)

    @cached_property
    def scores(self) -> Floats:
        """The innovations, spikes included, over their typical size at each phase. They are 0 if there is no noise."""
        trend = self.model.trend
        spikes = self.values - self.model.cycle - trend.drift - trend.level.values
        errors = trend.noise.innovations(trend.residuals + spikes)
        errors = errors - winsorised(errors[:, None]).mean()
        sizes = np.abs(winsorised(errors[:, None])[:, 0])
        if sizes.mean() < 1e-6:
            return np.zeros(len(errors))
        typical = sizes.mean()
        if self.model.seasons:
            periods = [season.period for season in self.model.seasons]
            typical = np.maximum(typical + seasonal(fit_seasons(sizes, self.times, periods), self.times), typical / 5)
        return np.asarray(errors / (1.25 * typical))  # the mean size of Gaussian noise is its deviation over 1.25

    @property
    def steps(self) -> Floats:
        """How far the column moves into each sample, less its seasons and what the trend and its breaks explain."""
        trend = self.model.trend
        steps = np.diff(trend.residuals, prepend=trend.residuals[0])
        limit = 4 * np.abs(steps).mean()
        return np.asarray(
            np.clip(steps if trend.level.waits is None else steps * (trend.level.waits <= 1), -limit, limit)
        )

    def in_units(self, standardised: Floats) -> Floats:
        """Standardised values in the column's own units."""
        return self.scale.inverse(self.origin + self.unit * standardised)


def _hold(values: Floats) -> int:
    """The shortest segment for a column that holds exact values, as a Markov chain does; 0 for any other.

    Steps fit such a column perfectly, so no comparison of fits can tell its states from changes. States that recur many
    times are dependence: of geometric holding times, about one in 500 passes 12 times their 40% point.
    """
    moves = np.flatnonzero(values[1:] != values[:-1]) + 1
    if not 2 < len(moves) < 0.6 * len(values):
        return 0
    recurs = len(moves) >= max(10, 4 * len(np.unique(values[moves[:4_096]])))
    return 12 * (int(np.quantile(np.diff(moves), 0.4, method="lower")) if recurs else 1)
