"""The scale on which a column's trend, seasons and noise add up: its own, its square root or its logarithm."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.baseline.seasons import decompose
from scanb_plugins.core.null.noise import Noise

_PRICE = 8.0
"""What leaving the column's own scale must save in deviance: the 1% point for the better of two."""
_ROWS = 8_192


@dataclass(frozen=True)
class Scale:
    """(x + shift) ** power, where a power of 0 is the logarithm (Box and Cox, 1964)."""

    power: float = 1.0
    shift: float = 0.0

    def __call__(self, values: Floats) -> Floats:
        """Values on this scale."""
        if self.power == 1:
            return values
        shifted = np.maximum(values + self.shift, 1e-300)
        return np.asarray(np.sqrt(shifted) if self.power else np.log(shifted))

    def inverse(self, values: Floats) -> Floats:
        """Values in the column's own units again."""
        if self.power == 1:
            return values
        return np.asarray((np.maximum(values, 0) ** 2 if self.power else np.exp(np.minimum(values, 700))) - self.shift)

    @classmethod
    def fit(cls, values: Floats, times: Floats, periods: Sequence[float] = (), trending: bool = False) -> "Scale":
        """The scale with the best likelihood, its Jacobian included. Errors count as Laplace's, to be robust.

        The root evens out the noise of counts, but if they may be `trending` their seasons multiply, as in the log.
        """
        low, high = values.min(), values.max()
        if low < 0 or high < 1.1 * low or high == 0 or len(values) < 16:  # over a narrow range the three are the same
            return cls()
        counts = (values == np.round(values)).all()
        shift = 0.0 if low > 0 else 0.375 if counts else 0.02 * float(np.median(values[values > 0]))  # Anscombe's 3/8
        if not periods and len(values) > _ROWS:
            some = np.arange(0, len(values) - 256, len(values) // 32)[:, None] + np.arange(256)
            values, times = values[some.ravel()], times[some.ravel()]
        logs, n = np.log(values + shift).sum(), len(values)

        def deviance(scale: "Scale") -> float:
            scaled = scale(values) / (unit := float(scale(np.array([high + shift]))[0] if scale.power else 1))
            if periods:
                scaled = scaled - decompose(scaled, times, periods, rough=True)[1]
            scaled = scaled - scaled.mean()
            # A large jump spoils the fit of a walk's noise, so its plain steps are tried too.
            size = min(map(_size, (Noise.fit(scaled).innovations(scaled), np.diff(scaled))))
            jacobian = (scale.power - 1) * logs + n * np.log(scale.power or 1)
            return float(2 * n * (np.log(size) + np.log(unit)) - 2 * jacobian)

        own, root = deviance(cls()), deviance(cls(0.5, shift))
        if root > own:  # the likelihood has one peak among the powers
            return cls()
        log = deviance(cls(0.0, shift))
        if trending and periods and counts and low > 0 and log < own:
            root = max(root, log + 1)
        return [cls(), cls(0.5, shift), cls(0.0, shift)][np.argmin([own - _PRICE, root, log])]


def _size(errors: Floats) -> float:
    """Their mean size, with the two largest drawn in: a jump or two say nothing of the scale."""
    sizes = np.abs(errors - np.median(errors))
    return float(np.minimum(sizes, np.partition(sizes, -3)[-3]).mean()) + 1e-12
