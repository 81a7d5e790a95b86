"""A column's seasons, fitted in turn with its trend, and the groups that see them change."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import fft

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.baseline.seasons import Season, decompose, fit_seasons, seasonal
from scanb_plugins.core.baseline.spikes import without_spikes
from scanb_plugins.core.null.echo import Echo
from scanb_plugins.core.search.elimination import Breaks
from scanb_plugins.core.search.group import BREAK, MEMORY, Group, Limits
from scanb_plugins.core.search.level import FLAT, LINE, MANY_CYCLES, Level
from scanb_plugins.core.search.trend import TREND, Trend, fit_trend

FEW_CYCLES = 7.5
"""With fewer cycles, a season's shape can take up a break, and breaks can pass for a season."""

_TERM = 2.0
"""The price in deviance of each of a season's parameters: Akaike's."""
_STEP = 5.0
"""Flat stretches that alternate are breaks, so against a season each pays little more than its place and level gain."""
_PUNCTUAL = 0.04
"""Stretches of chance lengths seldom repeat to this share of a cycle: an hour a day."""
_GROWTH = 5.0
"""The price of a size that follows the trend. It is low, or a faint growth would be left to pass for a break."""
_CONVERGED = 1.0
"""Seasons that move by less deviance than one needless parameter gains would move no break."""
_HARMONICS = 4


@dataclass(frozen=True)
class Model:
    """A trend, the seasons of the whole column, and their sum as it is fitted between the breaks of their shape.

    `unbroken` is that sum with no such breaks.
    """

    trend: Trend
    seasons: Sequence[Season] = ()
    cycle: Floats | float = 0.0
    unbroken: Floats | float = 0.0
    price: float = 0.0

    @property
    def criterion(self) -> float:
        """The deviance and the prices."""
        return self.trend.criterion + self.price

    def echo(self) -> Echo:
        """How far what it leaves repeats from one cycle to the next."""
        errors = self.trend.noise.innovations(self.trend.residuals)
        return Echo.fit(errors, [each.period for each in self.seasons], sum(each.terms for each in self.seasons))


@dataclass(frozen=True)
class Fitter:
    """Fits models to a standardised column, with a trend if it may be `trending`."""

    values: Floats
    times: Floats
    limits: Limits
    trending: bool

    def chosen(self, periods: Sequence[float], trusted: Sequence[float]) -> Model:
        """The model with these periods, but for one of few cycles that is not `trusted` and that breaks explain."""
        doubtful = [each for each in periods if self.cycles(each) < FEW_CYCLES and each not in trusted]
        if periods and periods[-1] not in trusted and self._alternates(periods):
            periods, doubtful = periods[:-1], doubtful[:-1]
        model = self.model(periods)
        stairs = bool(periods) and periods[-1] not in trusted and self._climbs(model, periods[-1])
        for period in periods[-1:] if stairs else reversed(doubtful):
            broken = len(model.trend.bounds) > 2 or model.cycle is not model.unbroken
            if stairs or broken or model.trend.noise.gain < 0.2:
                without = self.model([each.period for each in model.seasons if each.period != period])
                rebate = (BREAK - _STEP) * (len(without.trend.bounds) - 2) * (without.trend.level.degree == FLAT)
                model = without if without.criterion - rebate < model.criterion + TREND else model
        return model

    def _climbs(self, model: Model, period: float) -> bool:
        """Whether a season mostly undoes its trend, as a sawtooth on a line does: together they are a staircase."""
        if not model.trend.level.degree or self.cycles(period) > MANY_CYCLES:
            return False
        lag, trend = math.ceil(len(self.values) / self.cycles(period) / 4), model.trend.values
        alone, together = (np.median(np.abs(each[lag:] - each[:-lag])) for each in (trend, trend + model.cycle))
        return bool(together < 0.75 * alone)

    def _alternates(self, periods: Sequence[float]) -> bool:
        """Whether flat stretches, which end near where the longest season changes its sign, fit about as well as it.

        Past a few cycles they must fit better at their full price, and keep no time.
        """
        few = self.cycles(periods[-1]) < FEW_CYCLES
        if not few and (self.cycles(periods[-1]) > MANY_CYCLES or periods[-1] < 6 * self.limits.shortest):
            return False
        seasons, cycle, _ = decompose(self.values, self.times, periods, rough=True)
        longest, n = seasons[-1], len(cycle)
        level = Level(without_spikes(self.values - seasonal(seasons[:-1], self.times)), self.limits)
        bounds = [0, *(np.flatnonzero(np.diff(_smooth(longest, 1)(self.times) > 0)) + 1).tolist(), n]
        due = np.array(bounds)
        for _ in range(1 if few else 3):
            for i in range(1, len(bounds) - 1):
                bounds[i] = max(level.best_split(bounds[i - 1], bounds[i + 1])[0], bounds[i - 1] + 1)
        late = (bounds - due)[1:-1]
        strays = len(late) > 2 and np.median(np.abs(late[2:] - late[:-2])) > _PUNCTUAL * periods[-1]
        if bounds[-2] >= n or not (few or strays):
            return False
        waves = Level(without_spikes(self.values - cycle), self.limits, LINE).fit([0, n]).noise.criterion
        price = 2 * _TERM * longest.terms + TREND  # double, since a sharp shape's harmonics are picked from many
        return level.fit(bounds).noise.criterion + (_STEP if few else BREAK) * (len(bounds) - 2) < waves + price * few

    def model(self, periods: Sequence[float]) -> Model:
        """The better of seasons that keep their shape and, if they seem not to, seasons with breaks of their own."""
        values, times, whole = self.values, self.times, [0, len(self.values)]
        if not periods:
            trend = fit_trend(values, times, self.limits, self.trending)
            again = trend.level.degree and trend.level.waits is not None
            return Model(fit_trend(values, times, self.limits, True, trend) if again else trend)
        seasons, cycle, slow = decompose(values, times, periods)
        level = values - slow
        models = [self._backfitted(level, seasons, whole)]
        if len(models[0].trend.bounds) > 2 and self.cycles(max(periods)) < FEW_CYCLES:
            # A jump that a long season took up comes back in every cycle, and a smooth one cannot take it up.
            models.append(self._backfitted(level, [*seasons[:-1], _smooth(seasons[-1])], whole))
        elif len((trend := models[0].trend).bounds) - 2 > (cycles := int(self.cycles(max(periods)))):
            # So does an episode that a season took up. The surest few breaks are the episode, and not its echoes.
            rest = values - trend.level.trend([0, *sorted(trend.surest[: cycles // 2]), len(values)]) - trend.drift
            models.append(self._backfitted(rest, fit_seasons(rest, times, periods), whole))
        found = [(each.best()[0], each, rows) for each, rows in self.changes(level, seasons, cycle)]
        log_p, breaks, rows = min(found, key=lambda each: each[0])
        if log_p <= self.limits.fitted:
            # A stretch of under two cycles has no shape of its own: it is an episode, which the trend can take.
            inner = self._at_jumps(rows[breaks.at(self.limits.fitted)[1:-1]], models[0].trend, min(periods))
            brief = np.diff(times[inner]) < 2 * min(periods)
            if len(inner) and len(inner := inner[~(np.r_[brief, False] | np.r_[False, brief])]):
                models.append(self._backfitted(level, seasons, [0, *inner.tolist(), len(values)]))
        return min(models, key=lambda model: model.criterion)

    def _at_jumps(self, places: Ints, trend: Trend, period: float) -> Ints:
        """Each place, or the largest jump in the trend within half a cycle of it: a shape places a break less well."""
        jumps, moved = np.array(trend.bounds[1:-1], dtype=np.int64), places.copy()
        for i, place in enumerate(places):
            if len(near := jumps[np.abs(self.times[jumps] - self.times[place]) <= period / 2]):
                moved[i] = near[np.abs(self.values[near] - self.values[near - 1]).argmax()]
        return np.unique(moved)

    def cycles(self, period: float) -> float:
        """How many cycles of this period the column spans."""
        return float(self.times[-1] - self.times[0] + 1) / period

    def _backfitted(self, level: Floats, seasons: Sequence[Season], bounds: list[int]) -> Model:
        """Fit the trend without the seasons and the seasons without the trend, until the breaks stay where they are."""
        periods, model, growth = [season.period for season in seasons], None, np.ones(1)
        for turn in range(3):
            earlier = model.trend if model else None
            if earlier:
                level = self.values - earlier.values
                seasons = fit_seasons(level, self.times, periods)
            unbroken = seasonal(seasons, self.times)
            if earlier and len(bounds) == 2:
                growth = _growth(level, unbroken, earlier)
                unbroken *= growth
            cycle, terms = self._broken(level, seasons, unbroken, bounds)
            price = _TERM * terms + BREAK * (len(bounds) - 2) + _GROWTH * (len(growth) > 1)
            if model and model.trend.noise.deviance(cycle - model.cycle) < _CONVERGED:
                break
            trend = fit_trend(self.values - cycle, self.times, self.limits, self.trending, earlier, min(periods))
            model = Model(trend, seasons, cycle, unbroken, price)
            if earlier and earlier.bounds == trend.bounds:
                break
            steady = not turn and len(trend.bounds) == 2 and self.cycles(max(periods)) > FEW_CYCLES
            if steady and len(_growth(self.values - trend.values, unbroken, trend)) == 1:
                break
        assert model
        return model

    def _broken(
        self, level: Floats, seasons: Sequence[Season], unbroken: Floats, bounds: list[int]
    ) -> tuple[Floats, float]:
        """The seasons' sum, and its parameters. Between breaks it has its own size and, given two cycles, shape."""
        cycle, terms = unbroken.copy() if len(bounds) > 2 else unbroken, sum(season.terms for season in seasons)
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

    def changes(self, level: Floats, seasons: Sequence[Season], shape: Floats) -> list[tuple[Breaks, Ints]]:
        """The breaks in the seasons' first harmonics and in their size, with the samples that their positions count.

        The features are the residuals times a wave, whose means are the changes in its coefficient.
        """
        left, n = without_spikes(level - shape), len(level)
        left -= left.mean()
        waves: list[Floats] = []
        for season in seasons:
            wave = turn = np.exp(2j * np.pi * self.times / season.period)
            for _ in range(min(_HARMONICS, int(season.period / 2))):
                waves, wave = [*waves, wave.real, wave.imag], wave * turn
        sums = np.zeros((n + 1, len(waves)))
        np.cumsum(np.transpose(waves) * left[:, None], axis=0, out=sums[1:])
        cycle = n / self.cycles(min(season.period for season in seasons))
        found = [(Breaks(Group(sums, self._limits(cycle, 1))), np.arange(n))]
        # A size shows only where the shape is far from 0, so its clock runs by the shape's square.
        clock = np.r_[0, np.cumsum(shape**2)]
        if clock[-1] and (count := int(clock[-1] / np.quantile(shape**2, 0.99).clip(clock[-1] / n))) >= 16:
            edges = np.searchsorted(clock, np.linspace(0, clock[-1], count + 1)).clip(0, n)
            edges = edges[np.diff(edges, prepend=-1) > 0]
            sizes = np.diff(np.r_[0, np.cumsum(shape * left)][edges]) / np.diff(clock[edges]).clip(1e-300)
            group = Group(np.r_[0, np.cumsum(sizes)][:, None], self._limits(cycle, len(sizes) / n))
            found.append((Breaks(group), edges[:-1]))
        return found

    def _limits(self, cycle: float, density: float) -> Limits:
        shortest = max(4, math.ceil(density * max(self.limits.shortest, cycle)))
        echo = Echo(round(density * self.limits.echo.lag), self.limits.echo.weight)
        return replace(self.limits, shortest=shortest, memory=density * max(MEMORY, cycle / 2), echo=echo)


def _smooth(season: Season, harmonics: int = _HARMONICS) -> Season:
    return replace(season, shape=fft.irfft(fft.rfft(season.shape)[: harmonics + 1], len(season.shape)))


def _growth(level: Floats, shape: Floats, trend: Trend) -> Floats:
    """The seasons' size at each sample if it evidently follows the trend, as where effects half multiply; else 1."""
    height = trend.values - trend.values.mean()
    pattern, left = trend.noise.innovations(np.array([shape * height, level - shape]))
    if (pattern @ left) ** 2 <= _GROWTH * (pattern @ pattern) * left.var() or not trend.level.degree:
        return np.ones(1)
    return np.asarray(np.maximum(1 + (pattern @ left) / (pattern @ pattern) * height, 0))
