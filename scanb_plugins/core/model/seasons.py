"""The shape of a season whose period is known."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model.spectrum import floor, periodogram, scattered
from scanb_plugins.core.model.spikes import without_wild

_HUBER = 3.0
"""A value counts as at most this many standard deviations off, so that holidays and spikes do not bend a shape."""


@dataclass(frozen=True)
class Season:
    """A repeating shape with mean 0: its values at even phases of `period`, and its effective number of parameters."""

    period: float
    shape: Floats
    terms: float = 0.0

    def __call__(self, times: Floats) -> Floats:
        """The season's part in the series at `times`."""
        return _Phases(times, self.period, len(self.shape)).read(self.shape)


class _Phases:
    """Where some times fall among `count` even phases of a period: a share `part` of the way on from those `below`."""

    def __init__(self, times: Floats, period: float, count: int) -> None:
        place = times * (count / period)
        below = np.floor(place)
        self.part, whole = place - below, below.astype(np.int64)
        self.below: Ints = whole - whole // count * count  # several times quicker than the remainder
        self.exact = not self.part.any()

    def read(self, shape: Floats) -> Floats:
        """A shape's value at each time, along straight lines between its phases."""
        if self.exact:
            return shape[self.below]
        return np.asarray(shape[self.below] + self.part * np.diff(shape, append=shape[0])[self.below])


class _Estimate:
    """One `season` of a series, and its `values` at the series' times, which each `update` brings closer."""

    def __init__(self, times: Floats, period: float) -> None:
        whole = period == round(period) and (times == np.round(times)).all()
        # Four samples to a phase at least, unless that would be coarser than the samples themselves.
        count = round(period) if whole else max(math.ceil(period), min(len(times) // 4, 16 * math.ceil(period)))
        self.phases, self._times = _Phases(times, period, count), times
        self._nearest = self.phases.below if whole else (self.phases.below + (self.phases.part > 0.5)) % count
        self._seen = np.bincount(self._nearest, minlength=count)
        self._filled = np.flatnonzero(self._seen)
        self._aliases = np.abs((np.arange(count // 2 + 1) / period + 0.5) % 1 - 0.5)
        self.season, self.values = Season(period, np.zeros(count)), np.zeros(len(times))

    def update(self, left: Floats) -> None:
        """Add the mean of what is `left` at each phase, and shrink each harmonic by the share that noise would give it.

        A smooth wave so costs a few parameters, and a job that is on or off keeps its edges.
        """
        n, count, filled = len(left), len(self._seen), self._filled
        means = np.bincount(self._nearest, left, count) / np.maximum(self._seen, 1)
        errors = scattered(left - means[self._nearest], self._times)
        shape = self.season.shape + means
        if len(filled) < count:
            shape = np.interp(np.arange(count), filled, shape[filled], period=count)
        harmonics = np.fft.rfft(shape)
        variance = floor(*periodogram(errors), self._aliases) * len(errors) / max(n - len(filled), n / 10)
        ratio = np.abs(harmonics / count) ** 2 / variance / (np.sum(1 / self._seen[filled]) / len(filled) ** 2)
        ratio[0] = 0
        # A harmonic is kept for its own power, or for that of its neighbours. Noise passes once in three shapes.
        cut = max(4, 1 + math.log(len(ratio)))
        near = uniform_filter1d(np.minimum(ratio, 1.5 * cut), 9, mode="constant") > 1 + cut / 5
        kept = np.maximum(1 - (cut / np.maximum(ratio, cut)) ** 2, near * (1 - 1 / np.maximum(ratio, 1)))
        terms = min(2 * float(kept.sum()), len(filled) - 1)
        self.season = Season(self.season.period, np.fft.irfft(harmonics * kept, count), terms)
        self.values = self.phases.read(self.season.shape)


def fit_seasons(values: Floats, times: Floats, periods: Sequence[float]) -> list[Season]:
    """The seasons of a series whose trend has been removed, fitted in turn from the shortest, and robustly."""
    return _backfitted(without_wild(values, times, periods), times, periods, None, False)[0]


def decompose(
    values: Floats, times: Floats, periods: Sequence[float], rough: bool = False
) -> tuple[list[Season], Floats, Floats]:
    """The seasons of a series with any trend, their sum, and that trend: a running mean over the longest period.

    A `rough` fit takes one round, which is enough to choose between scales or periods.
    """
    width = max(periods)
    if times[-1] - times[0] != len(times) - 1:  # the usual number of rows in a cycle
        some = np.arange(0, len(times), 1 + len(times) // 256)
        width = float(np.median(np.searchsorted(times, times[some] + width) - some))
    return _backfitted(without_wild(values, times, periods), times, periods, width, rough)


def _backfitted(
    values: Floats, times: Floats, periods: Sequence[float], width: float | None, rough: bool
) -> tuple[list[Season], Floats, Floats]:
    """Each round refits the trend, if it has a `width`, and then each season, with what lies far off drawn in."""
    estimates, cycle = [_Estimate(times, period) for period in sorted(periods)], np.zeros(len(values))
    # Samples that lie between the phases, or that leave gaps for a season to leak into the trend, take more rounds.
    simple = times[-1] - times[0] == len(times) - 1 and all(each.phases.exact for each in estimates)
    for turn in range(1 if rough and simple else 2 if rough or simple else 4):
        left = values - cycle
        trend = np.zeros(len(left)) if width is None else running_mean(left, width)
        left = left - trend
        left -= _quantile(left, 0.5)
        if turn:
            limit = _HUBER * _quantile(np.abs(left), 0.8) / 1.28
        else:  # a season's peak comes in every cycle, so the values beyond as many of the largest are no part of it
            cycles = (times[-1] - times[0]) / max(periods, default=len(left))
            limit = 2 * _quantile(np.abs(left), 1 - max(1, cycles / 2) / len(left))
        left = np.clip(left, -limit, limit) if limit else left
        for each in estimates:
            earlier = each.values
            each.update(left)
            left, cycle = left - (each.values - earlier), cycle + (each.values - earlier)
    return [each.season for each in estimates], cycle, trend


def _quantile(values: Floats, share: float) -> float:
    at = max(0, int(share * (len(values) - 1)))
    return float(np.partition(values, at)[at])


def running_mean(values: Floats, width: float) -> Floats:
    """The mean over `width` rows around each one. Past the first and last whole window it goes straight on."""
    n = len(values)
    width = min(max(2, round(width)), n // 2)
    totals = np.zeros(n + 1)
    np.cumsum(values - values[0], out=totals[1:])
    means = (totals[width:] - totals[:-width]) / width + values[0]
    reach = min(width, len(means) - 1)
    first, last = (means[reach] - means[0]) / reach, (means[-1] - means[-1 - reach]) / reach
    before, after = np.arange(-(width // 2), 0), np.arange(1, width - width // 2)
    return np.concatenate([means[0] + first * before, means, means[-1] + last * after])


def detrended(values: Floats, period: float) -> Floats:
    """The series less its mean over one period around each sample, which leaves an evenly sampled season whole."""
    return values - running_mean(values, period)


def seasonal(seasons: Sequence[Season], times: Floats) -> Floats:
    """The sum of `seasons` at `times`."""
    return sum((season(times) for season in seasons), np.zeros(len(times)))


def slopes(season: Season, times: Floats) -> Floats:
    """The season's rate of change at `times`, by the cycle."""
    return Season(season.period, (np.roll(season.shape, -1) - np.roll(season.shape, 1)) * len(season.shape) / 2)(times)
