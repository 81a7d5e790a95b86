"""The scales on which a column's terms may add up, and its values on one of them in units near 1."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from scanb_plugins.core.arrays import Floats, two_valued
from scanb_plugins.core.model.floor import of_rounding, quantum
from scanb_plugins.core.model.scale import Scale
from scanb_plugins.core.table.scaling import winsorised

_FAR = 1e5
"""Standardised values stop here, so that a fill value costs the others no digits."""
_NARROW = 1.2
"""If the largest value is under this many times the least, the scales are all alike."""
_RESOLUTION = 0.01
"""No fit is exact to more than this share of a usual step, even with no noise."""


@dataclass(frozen=True)
class Link:
    """A column is `scale.inverse(origin + unit · y)`, and the model sees y. A value under `least` is a spike."""

    scale: Scale
    least: float
    origin: float
    unit: float

    @classmethod
    def of(cls, values: Floats, scale: Scale, least: float = -math.inf) -> "Link":
        tame = winsorised(scale(np.maximum(values, least))[:, None])[:, 0]
        size = float(np.abs(tame).max()) or 1.0  # squares of values near 1e±150 would leave the floats
        origin = float(np.median(tame))
        return cls(scale, least, origin, float(np.std((tame - origin) / size)) * size or size)

    def __call__(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(
                ((self.scale(np.maximum(values, self.least)) - self.origin) / self.unit).clip(-_FAR, _FAR)
            )

    def inverse(self, standardised: Floats) -> Floats:
        """Standardised values in the column's own units."""
        return self.scale.inverse(self.origin + self.unit * standardised)

    def log_slopes(self, standardised: Floats) -> Floats:
        """The log of the inverse's derivative at each value. Twice their sum puts a deviance in the column's units."""
        power = self.scale.power
        scaled = np.maximum(self.origin + self.unit * standardised, self.scale(np.array(self.least)))
        slopes = np.zeros_like(scaled) if power == 1 else np.log(2 * scaled) if power else scaled
        return np.asarray(slopes + math.log(self.unit))

    def slopes(self, standardised: Floats) -> Floats:
        """What one unit on the scale is worth in the column's own units, at each standardised value."""
        return np.asarray(np.exp(self.log_slopes(standardised)) / self.unit)

    def rounding(self, values: Floats) -> float:
        """The variance of the error of rounding in the standardised values, were they to move freely."""
        steps = (math.log(quantum(values)) - self.log_slopes(self(values))).clip(max=1)
        return float(np.exp(2 * steps).mean() / 12)

    def floor(self, values: Floats) -> Floats:
        """The variance that rounding leaves in each cosine coefficient of the standardised values."""
        exact = (_RESOLUTION * float(np.median(np.abs(np.diff(self(values)))))) ** 2
        return np.broadcast_to(np.maximum(self.rounding(values) * of_rounding(values), max(exact, 1e-14)), len(values))


def links(values: Floats) -> list[Link]:
    """The column's own scale and, unless it is negative for more than a stray sample, its root and its logarithm."""
    tame = median_filter(values, 3, mode="mirror")
    low, high = float(tame.min()), float(tame.max())
    own = Link.of(values, Scale())
    if low < 0 or high <= _NARROW * low or two_valued(values):
        return [own]
    # Zeros are moved up by Anscombe's 3/8 of a count, or by a small share of a usual value.
    zeros = low == 0 or np.mean(values <= 0) > 0.01
    shift = max(0.375 * quantum(values), 0.02 * float(np.median(tame[tame > 0]))) if zeros else 0.0
    return [own, *(Link.of(values, Scale(power, shift), low / 8 * (not zeros)) for power in (0.5, 0.0))]
