"""The scale on which a column's trend, seasons and noise add up: its own, its square root or its logarithm."""

from dataclasses import dataclass

import numpy as np

from scanb_plugins.core.arrays import Floats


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
