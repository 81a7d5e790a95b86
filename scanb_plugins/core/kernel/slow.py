"""The test of some breaks against slow noise, which could explain the same means without them."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, soft_minimum
from scanb_plugins.core.kernel.noise import rated
from scanb_plugins.core.kernel.scan import Scan
from scanb_plugins.core.model.floor import of_excursions
from scanb_plugins.core.null.law import log_chi_squared

FLOOR = 1e-6
"""No mean of features is known to better than this share of their variance."""
_LINE = 4.0
"""The prior weight of a line, as a price in deviance."""


def segment_means(values: Floats, bounds: Ints) -> Floats:
    """The mean of each row of `values` in each segment."""
    return np.asarray(np.add.reduceat(values, bounds[:-1], axis=1) / np.diff(bounds))


def within(values: Floats, bounds: Ints) -> Floats:
    """Each row of `values` less its segments' means."""
    return values - segment_means(values, bounds).repeat(np.diff(bounds), axis=1)


class Segments(NamedTuple):
    """The fit of some `bounds` under the noise that suits what they leave.

    Each break has its `log_places`, its `wald` statistic, and the `local` variance beside it over that of the whole.
    `slow_share` is the part of the long-run variance that is not white.
    """

    bounds: Ints
    deviance: float
    log_places: Floats
    wald: Floats
    local: Floats
    slow_share: float


class SlowNoise:
    """A scan's features `along` the axes of a change, a row for each, under any breaks and any of its noises.

    The long-run variance is taken at the cosine of this `frequency`.
    """

    def __init__(self, scan: Scan, along: Floats, frequency: int) -> None:
        self.scan, self.frequency = scan, frequency
        self.values = along / along.std(axis=1, keepdims=True).clip(min=1e-12)
        self._fits: dict[bytes, Segments] = {}

    @cached_property
    def _floor(self) -> Floats:
        floor = np.full(self.values.shape, FLOOR)
        for row, axis in enumerate(self.values if self.scan.noise != "white" else ()):
            floor[row] = np.maximum(floor[row], of_excursions(axis))
        return floor

    def rated(self, residuals: Floats) -> tuple[Floats, Floats]:
        """The deviance and the long-run variance of each row."""
        return rated(residuals, self.scan.noise, self.scan.slowest, self._floor, self.frequency)

    def fit(self, bounds: Ints) -> Segments:
        """The fit with these breaks. It is worked out once."""
        if (key := bounds.tobytes()) not in self._fits:
            self._fits[key] = self._fitted(bounds)
        return self._fits[key]

    def _fitted(self, bounds: Ints) -> Segments:
        left, n = within(self.values, bounds), int(bounds[-1])
        deviances, long_run = self.rated(left)
        if self.scan.noise in ("levels", "wander"):  # what may wander may also follow a line
            clock = within(np.arange(n)[None] / n, bounds)[0]
            slopes = left @ clock / (clock @ clock + 1e-300)
            beside, rest = self.rated(left - np.outer(slopes, clock))
            beside += _LINE + np.log1p(slopes**2 * n / 12 / rest)  # Occam's factor
            deviances = soft_minimum(np.stack([deviances, beside], axis=1))
        steps = np.sum(np.diff(segment_means(self.values, bounds)) ** 2 / long_run[:, None], axis=0)
        lengths, squares = np.diff(bounds), left**2
        variances = segment_means(squares.sum(axis=0)[None], bounds)[0] / (squares.sum() / n + 1e-300)
        errors = 1 / lengths[1:] + 1 / lengths[:-1]
        local = (variances[1:] / lengths[1:] + variances[:-1] / lengths[:-1]) / errors
        ratio = float(np.mean(long_run / squares.mean(axis=1).clip(min=FLOOR)))
        places = self.scan.log_places(steps)
        return Segments(bounds, float(deviances.sum()), places, steps / errors, local, max(1 - 1 / ratio, 0))

    def saved(self, more: Segments, fewer: Segments) -> float:
        """The deviance that some breaks save beside `fewer` of them, on the scale of χ².

        Slow noise that is left beside the breaks is only roughly Gaussian, so it counts twice, as overdispersion.
        """
        extra, bartlett = _extra(more, fewer), max(1 - (len(more.bounds) + 1) / self.values.shape[1], 0)
        saved = max(fewer.deviance - more.deviance, 0) * bartlett / (1 + more.slow_share)
        # Nor do they save more than their own sizes say, against the variance beside them.
        plain, local = more.wald[extra].sum(), np.sum(more.wald[extra] / np.maximum(more.local[extra], 1))
        return float(min(saved, max(saved, plain) * local / (plain + 1e-300)))

    @property
    def first_freedom(self) -> float:
        """The axes that a first break pays for. Where every axis may wander, one is bound to look like a step."""
        return self.scan.freedom if self.scan.noise == "wander" else len(self.values)

    def log_p(self, more: Segments, fewer: Segments, axes: float | None = None) -> float:
        """The log p-value of some breaks if only `fewer` are true, with the search. They pay for so many `axes`."""
        extra = _extra(more, fewer)
        count = int(extra.sum())
        log_sets = more.log_places[extra].sum() - math.lgamma(count + 1)
        freedom = count * (axes or len(self.values))
        if not axes and len(fewer.bounds) == 2:
            freedom += self.first_freedom - len(self.values)
        return float(log_chi_squared(self.saved(more, fewer), freedom) + log_sets)


def _extra(more: Segments, fewer: Segments) -> Ints:
    """Which of the breaks are not among the fewer."""
    breaks = more.bounds[1:-1]
    return np.asarray(fewer.bounds[np.searchsorted(fewer.bounds, breaks)] != breaks)
