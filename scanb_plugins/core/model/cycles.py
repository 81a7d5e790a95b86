"""A cycle that keeps no exact time, which no season can follow."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from scanb_plugins.core.arrays import Floats, centred
from scanb_plugins.core.model.periods import cycle_length, memory_at
from scanb_plugins.core.model.seasons import detrended

FEWEST_TURNS, _RECURS = 12, 0.4
"""It comes at least so many times, with this correlation from one time to the next. Stretches whose lengths are drawn
from half to one and a half times their mean have about 0.3."""
_SHORTEST, _LONGEST, _ECHOES = 4, 400, 12
"""An echo's lag is within these bounds, and comes at least so many times."""
_FAINTEST, _STRONGEST = 0.2, 0.85


def uneven_cycle(values: Floats) -> int:
    """The usual length of such a cycle in what the seasons leave, or 0."""
    left = centred(detrended(values, len(values) / 8))
    cycle = cycle_length(left)
    return cycle if 0 < FEWEST_TURNS * cycle <= len(left) and memory_at(left, cycle) > _RECURS else 0


def echo(values: Floats) -> tuple[int, float] | None:
    """The long lag at which a column's steps recur most, and their correlation, if that is plain but fades."""
    steps = np.diff(values[-_ECHOES * _LONGEST :])
    steps = np.clip(steps, *np.quantile(steps, [0.005, 0.995])) - steps.mean()
    padded = next_fast_len(len(steps) + _LONGEST, real=True)
    products = irfft(np.abs(rfft(steps, padded)) ** 2, padded)[: len(steps) // _ECHOES]
    if len(products) <= _SHORTEST or products[0] <= 0:
        return None
    lag = _SHORTEST + int(products[_SHORTEST:].argmax())
    weight = float(products[lag] / products[0])
    return (lag, weight) if max(5 / len(steps) ** 0.5, _FAINTEST) < weight < _STRONGEST else None
