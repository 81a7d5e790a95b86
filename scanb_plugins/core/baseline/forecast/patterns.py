"""One column's seasons, learned from a history that may hold steps, incidents and changes of shape."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from scanb_plugins.core.arrays import Floats, two_valued
from scanb_plugins.core.baseline.forecast.candidates import FEWEST_CYCLES, guesses, sharpened
from scanb_plugins.core.baseline.periods import find_periods, memory_at
from scanb_plugins.core.baseline.scale import Scale
from scanb_plugins.core.baseline.seasons import Season, decompose, detrended, fit_seasons, seasonal
from scanb_plugins.core.null.noise import Noise

MANY_CYCLES = 8
"""A fit to k cycles leaves a correlation of −1/k at its period. With these, one cycle's effect on the next shows."""
QUIETEST = 0.2
"""No phase counts as having less than this share of the mean spread, which is never known so well."""
_CYCLES, _ROWS = 16, 4_096
"""A shape is fitted to the longer of these. More would remove under 6% of the variance, and be slow to follow."""
_FINEST = 0.1
"""Errors under this share of a rounding step mean that the season repeats exactly."""
_ROUNDS = 8
"""The most turns between the seasons and the levels. With k cycles, each leaves 1/k of an incident in the shape."""
_TERM_PRICE, _SEASON_PRICE = 3.0, 15.0
"""In deviance. A harmonic is kept for being large, so it pays more than Akaike's 2; a period is the best of many."""


@dataclass(frozen=True)
class Pattern:
    """What repeats in a column, on its `scale`. It was fitted to `rows` samples, from time `first` to `last`."""

    scale: Scale
    seasons: tuple[Season, ...]
    spreads: tuple[Season, ...]
    """The noise's spread, over its mean and less 1, if that repeats too."""
    rows: int
    first: float
    last: float
    resolution: float = 0.0
    """The step to which the values are rounded, if that is coarse beside their noise."""

    @property
    def periods(self) -> tuple[float, ...]:
        """In samples, shortest first."""
        return tuple(season.period for season in self.seasons)

    @property
    def leverage(self) -> float:
        """The variance of the error in the shape, as a share of the noise's."""
        return min(sum(season.terms for season in self.seasons) / self.rows, 1 / FEWEST_CYCLES)

    def error(self, sizes: Floats) -> Floats:
        """What that error adds to the variance of a block's mean, beyond what it adds to one sample's.

        The error of a smooth shape lasts through a block, but is never more than that of a mean for each phase.
        """
        parts = (np.minimum(sizes * season.terms, season.period) - season.terms for season in self.seasons)
        return np.asarray(np.maximum(sum(parts) / self.rows, 0))

    @classmethod
    def fit(
        cls,
        values: Floats,
        times: Floats,
        breaks: Floats,
        known: Sequence[float],
        scale: Scale | None,
        calendar: Sequence[float] | None,
        named: bool,
    ) -> "Pattern | None":
        """The pattern with the `known` periods, or with others if there is a `calendar` to search with.

        `breaks` are the times of alarms, which may have been for a step or for the season itself. Unless the periods
        were `named`, they must earn their place. A `scale` of None is chosen afresh.
        """
        values, unit = _tamed(values)
        # A column of events has none: less its chance, an event would show the phase more than before.
        if len(values) < 8 or (not named and (not unit or two_valued(values))):
            return None
        unit = unit if unit and not 1e-30 < unit < 1e30 else 1.0  # squares of others would leave the floats
        found = find_periods(values / unit, times, calendar) if calendar is not None else []
        others = [] if calendar is None else guesses(values / unit, times, breaks, found or known, calendar)
        choices = list(dict.fromkeys(tuple(sorted(periods)) for periods in (found, known, *others) if periods))
        if not choices:
            return None
        first = _recent(times, max(map(max, choices)))
        values, times = values[first:], times[first:]
        scale = scale or (Scale.fit(values, times, choices[0]) if unit == 1 else Scale())
        series = scale(values) / unit
        fits = [_seasons(series, times, periods, breaks) for periods in choices]
        # Steps that even the longest season leaves would make the noise look slow, and so hide a smooth season.
        richest = max(fits, key=lambda seasons: seasons[-1].period)
        levelled = series - _levels(series - seasonal(richest, times), times, breaks)
        lag = round(min(map(min, choices)))
        seasons = fits[0] if named else min([*fits, []], key=lambda seasons: _deviance(levelled, times, seasons, lag))
        if not seasons or (not named and _only_steps(series, times, seasons, breaks, lag)):
            return None
        periods = [season.period for season in seasons]
        if first := _recent(times, periods[-1]):
            series, times = series[first:], times[first:]
            seasons = _seasons(series, times, periods, breaks)
        if calendar is not None and not named:
            seasons = _retimed(series, times, seasons, breaks, calendar)
            periods = [season.period for season in seasons]
        # The shape itself may have changed at an alarm. Once there is enough since then, it competes with the older.
        starts = breaks[(breaks > times[0] + periods[-1]) & (breaks <= times[-1] + 1 - FEWEST_CYCLES * periods[-1])]
        if len(starts) and len(later := series[(cut := int(times.searchsorted(starts.max()))) :]) >= 8:
            renewed = _seasons(later, times[cut:], periods, breaks)
            if _deviance(later, times[cut:], renewed) < _deviance(later, times[cut:], seasons, paid=True):
                series, times, seasons = later, times[cut:], renewed
        values = values[-len(times) :]
        errors = _level_removed(series - seasonal(seasons, times), times, periods, breaks)
        if resolution := _resolution(values, scale, float(errors.std()) * unit):
            errors += scale(values + resolution * dither(times, 0)) / unit - series
        spreads = _spreads(errors, times, periods)
        seasons = [replace(season, shape=season.shape * unit) for season in seasons]
        return cls(scale, tuple(seasons), spreads, len(times), float(times[0]), float(times[-1]), resolution)


def dither(times: Floats, column: int) -> Floats:
    """Noise that is uniform on ±½ and depends only on the time and the column: Steele's SplitMix64 of their bits."""
    bits = np.ascontiguousarray(times, dtype=float).view(np.uint64) + np.uint64(column)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 0xBF58476D1CE4E5B9)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(bits / 2.0**64 - 0.5)


def _resolution(values: Floats, scale: Scale, noise: float) -> float:
    """The values' rounding step, if it is coarser than their `noise`, and leaves them on the scale; or else 0.

    Where a season is flat, such values repeat, and so do their residuals. A `dither` gives every phase the same law.
    """
    levels = np.unique(values)
    if len(levels) < 3 or (scale.power != 1 and levels[0] + scale.shift <= np.diff(levels).min() / 2):
        return 0.0
    step, middle = float(np.diff(levels).min()), np.median(values)
    coarse = _FINEST < noise / (float(np.ptp(scale(middle + np.array([-step, step]) / 2))) or math.inf) < 1
    return step if coarse else 0.0


def _recent(times: Floats, period: float) -> int:
    """The first row that a shape is fitted to."""
    return min(int(times.searchsorted(times[-1] - _CYCLES * period)), max(len(times) - _ROWS, 0))


def _tamed(values: Floats) -> tuple[Floats, float]:
    """The values with a few fill values and spikes drawn in, and the range of the others."""
    few = min(2 + len(values) // 2_000, (len(values) - 1) // 2)
    low, high = np.partition(values, (few, -1 - few))[[few, -1 - few]].tolist() if len(values) else (0, 0)
    return np.clip(values, low - (high - low), high + (high - low)), high - low


def _seasons(series: Floats, times: Floats, periods: Sequence[float], breaks: Floats) -> list[Season]:
    """The seasons first, so that an alarm for the season's own edge takes none of it; then in turn with the level."""
    seasons = decompose(series, times, periods)[0]
    uneven = times[-1] - times[0] > 1.01 * len(times)
    expected = seasonal(seasons, times)
    for _ in range(_ROUNDS if uneven or np.any(breaks > times[0]) else 0):
        left = _level_removed(series - expected, times, periods, breaks)
        seasons, earlier = fit_seasons(expected + left, times, periods), expected
        expected = seasonal(seasons, times)
        if np.abs(expected - earlier).max() <= np.abs(left).mean() / 2:
            break
    return seasons


def _only_steps(series: Floats, times: Floats, seasons: Sequence[Season], breaks: Floats, lag: int) -> bool:
    """Whether steps at the alarms fit about as well without the seasons. A few that go up and down look like a wave.

    A sharp shape needs many terms to draw the edges that raised alarms, so they are free as far as it removes those.
    """
    alone, beside = (_levels(each, times, breaks) for each in (series, series - seasonal(seasons, times)))
    if not (edges := (jumps := np.diff(alone)) != 0).any():
        return False
    left = np.minimum(np.abs(np.diff(beside)[edges] / jumps[edges]), 1).mean()
    price = max(_SEASON_PRICE, float(left) * _price(seasons))
    return _deviance(series - alone, times, [], lag) < _deviance(series - beside, times, seasons, lag, True) + price


def _retimed(
    series: Floats, times: Floats, seasons: list[Season], breaks: Floats, calendar: Sequence[float]
) -> list[Season]:
    """The seasons with their periods `sharpened`, unless that fits clearly worse."""
    for _ in range(2):
        periods = [season.period for season in seasons]
        level_removed = partial(_level_removed, times=times, periods=periods, breaks=breaks)
        if (better := sharpened(series, times, seasons, level_removed, calendar)) == periods:
            break
        refitted = _seasons(series, times, better, breaks)
        if _deviance(series, times, refitted) > _deviance(series, times, seasons) + _SEASON_PRICE:
            break
        seasons = refitted
    return seasons


def _levels(series: Floats, times: Floats, breaks: Floats) -> Floats:
    """Each value's mean between the breaks on either side of it."""
    starts = np.unique([0, *times.searchsorted(breaks[breaks <= times[-1]])])
    lengths = np.diff(starts, append=len(series))
    return np.repeat(np.add.reduceat(series, starts) / lengths, lengths)


def _level_removed(series: Floats, times: Floats, periods: Sequence[float], breaks: Floats) -> Floats:
    """Less a running mean that does not cross a break. Between breaks that are close it is one mean."""
    edges, width = np.unique([0, *times.searchsorted(breaks), len(series)]), max(*periods, 16)
    parts = (series[start:stop] for start, stop in pairwise(edges))
    return np.concatenate([detrended(part, width) if len(part) >= 2 * width else part - part.mean() for part in parts])


def _deviance(series: Floats, times: Floats, seasons: Sequence[Season], lag: int = 0, paid: bool = False) -> float:
    """Of the errors in predicting each sample from the seasons and its past, which follows any trend or step.

    Errors count as Laplace's, so that steps and spikes do not decide. The seasons' price is added unless it is `paid`.
    The past includes the sample `lag` before, since noise that remembers the last cycle has no shape that lasts.
    """
    left = series - seasonal(seasons, times)
    left = left - left.mean()
    errors = Noise.fit(left).innovations(left)
    if 0 < MANY_CYCLES * lag <= len(errors):
        errors = errors[lag:] - memory_at(errors, lag) * errors[:-lag]
    size = np.abs(errors - errors.mean()).mean() + 1e-9 * np.ptp(series) + 1e-300
    return 2 * len(series) * math.log(size) + (0 if paid else _price(seasons))


def _price(seasons: Sequence[Season]) -> float:
    return sum(_SEASON_PRICE + _TERM_PRICE * season.terms for season in seasons)


def _spreads(errors: Floats, times: Floats, periods: Sequence[float]) -> tuple[Season, ...]:
    """The seasons in the size of the errors, if they pay their price."""
    sizes = np.abs(errors - np.median(errors))
    if not (typical := np.quantile(sizes, 0.9)):
        return ()
    sizes = np.minimum(sizes, 4 * typical)
    sizes /= sizes.mean()
    seasons = fit_seasons(sizes, times, periods)
    spread = np.maximum(1 + seasonal(seasons, times), QUIETEST)
    saved = -2 * (np.log(spread).sum() + len(sizes) * math.log(np.mean(sizes / spread)))
    return tuple(seasons) if saved > _price(seasons) else ()
