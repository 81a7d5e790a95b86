"""The shape of a season whose period is known."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.baseline.spectrum import floor, on_grid, periodogram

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
        place = times * (len(self.shape) / self.period)
        below = np.floor(place)
        left = self._at(below)
        return left if (place == below).all() else left + (place - below) * (self._at(below + 1) - left)

    def _at(self, places: Floats) -> Floats:
        return np.asarray(self.shape[places.astype(np.int64) % len(self.shape)])

    @classmethod
    def fit(cls, values: Floats, times: Floats, period: float) -> "Season":
        """The mean at each phase, with each harmonic shrunk by the share of its power that noise would give.

        A smooth wave so costs a few parameters, and a job that is on or off keeps its edges.
        """
        n = len(values)
        whole = period == round(period) and (times == np.round(times)).all()
        # Four samples to a phase at least, unless that would be coarser than the samples themselves.
        count = round(period) if whole else max(math.ceil(period), min(n // 4, 16 * math.ceil(period)))
        phase = np.rint(times * (count / period)).astype(np.int64) % count
        seen = np.bincount(phase, minlength=count)
        filled, shape, left = np.flatnonzero(seen), np.zeros(count), values
        for _ in range(1 if whole else 3):  # samples lie between the phases, which takes some rounds to allow for
            means = np.bincount(phase, left, count)[filled] / seen[filled]
            shape += means if len(filled) == count else np.interp(np.arange(count), filled, means, period=count)
            left = values - cls(period, shape)(times)
        harmonics = fft.rfft(shape)
        aliased = np.abs((np.arange(len(harmonics)) / period + 0.5) % 1 - 0.5)
        grid = on_grid(left, times)
        noise = floor(*periodogram(grid), aliased) / max(len(grid), n) / max(1 - len(filled) / n, 0.1)
        ratio = np.abs(harmonics / count) ** 2 / noise
        ratio[0] = 0
        # A harmonic is kept for its own power, or for that of its neighbours. Noise passes either about once in three shapes.
        cut = max(4, 1 + math.log(len(ratio)))
        near = uniform_filter1d(np.minimum(ratio, 1.5 * cut), 9, mode="constant") > 1 + cut / 5
        kept = np.maximum(1 - (cut / np.maximum(ratio, cut)) ** 2, near * (1 - 1 / np.maximum(ratio, 1)))
        return cls(period, fft.irfft(harmonics * kept, count), min(2 * float(kept.sum()), len(filled) - 1))


def fit_seasons(values: Floats, times: Floats, periods: Sequence[float]) -> list[Season]:
    """The seasons of a series whose trend has been removed, fitted in turn from the shortest, and robustly."""
    periods, n = sorted(periods), len(values)
    seasons, parts = [Season(p, np.zeros(1)) for p in periods], np.zeros((len(periods), n))
    values = values - np.median(values)
    # A season's peak comes in every cycle, so the values beyond as many of the largest are no part of it.
    rank = max(1, int((times[-1] - times[0]) / max(periods, default=n) / 2))
    size = 2 * np.partition(np.abs(values), -min(rank + 1, n))[-min(rank + 1, n)]
    tame = np.clip(values, -size, size)
    for last in (False, True):
        for k, period in enumerate(periods):
            seasons[k] = Season.fit(tame - (parts.sum(axis=0) - parts[k]), times, period)
            parts[k] = seasons[k](times)
        if not last:
            left = values - (expected := parts.sum(axis=0))
            centre = np.median(left)
            limit = _HUBER * np.quantile(np.abs(left - centre), 0.8) / 1.28
            tame = expected + np.clip(left - centre, -limit, limit) if limit else tame
    return seasons


def seasonal(seasons: Sequence[Season], times: Floats) -> Floats:
    """The sum of `seasons` at `times`."""
    return sum((season(times) for season in seasons), np.zeros(len(times)))
