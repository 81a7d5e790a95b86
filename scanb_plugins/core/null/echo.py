"""Noise that remembers its last cycle, as where a season evolves: the seasonal term of Box and Jenkins' models."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, centred
from scanb_plugins.core.null.dependence import autocorrelation

_SHORTEST, _CYCLES, _ROWS = 4, 8, 2**15
"""Shorter lags are `Noise`'s. A lag must recur this often, and the first rows are enough to find it."""
_EXPECTED, _SOUGHT = 2.5, 3.8
"""The standard errors that show an echo at a season's period, and at the best of about a hundred lags: 1% each."""
_FAINTEST = 0.1
"""A weaker echo adds under a quarter to the variance of a mean, which `Noise` takes up."""


class Echo(NamedTuple):
    """x[t] ≈ weight · x[t − lag]."""

    lag: int = 0
    weight: float = 0.0

    @classmethod
    def fit(cls, errors: Floats, periods: Sequence[float], terms: float) -> "Echo":
        """The evident echo, if any, in the innovations that seasons of these `periods` and so many `terms` left."""
        total, n, errors = len(errors), min(len(errors), _ROWS), centred(errors[:_ROWS])
        if (longest := n // _CYCLES) < _SHORTEST:
            return cls()
        limit = 2.5 * np.abs(errors).mean()  # 2 sd, so that two spikes are no echo
        weights = np.append(0, autocorrelation(errors.clip(-limit, limit)[:, None], longest))
        needed = np.full(longest + 1, _SOUGHT)
        lags = [lag for lag in map(round, periods) if lag <= longest]
        # A season's fit takes this much from the correlation at its period (Nickell, 1981).
        weights[lags] += (1 + weights[lags]) * terms / total
        needed[lags], weights[:_SHORTEST] = _EXPECTED, 0
        lag = int(weights.argmax())
        weight = min(float(weights[lag]), 1.0)
        return cls(lag, weight) if weight > max(_FAINTEST, needed[lag] / math.sqrt(n)) else cls()

    def removed(self, values: Floats) -> Floats:
        """What the last cycle does not predict. The first cycle is shrunk to the same variance."""
        if not self.lag:
            return values
        first = values[: self.lag] * math.sqrt(1 - self.weight**2)
        return np.concatenate([first, values[self.lag :] - self.weight * values[: -self.lag]])
