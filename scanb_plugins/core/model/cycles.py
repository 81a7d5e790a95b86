"""A cycle that keeps no exact time, which no season can follow."""

from scanb_plugins.core.arrays import Floats, centred
from scanb_plugins.core.baseline.periods import cycle_length, memory_at
from scanb_plugins.core.baseline.seasons import detrended

FEWEST_TURNS, _RECURS = 12, 0.4
"""It comes at least so many times, with this correlation from one time to the next. Stretches whose lengths are drawn
from half to one and a half times their mean have about 0.3."""


def uneven_cycle(values: Floats) -> int:
    """The usual length of such a cycle in what the seasons leave, or 0."""
    left = centred(detrended(values, len(values) / 8))
    cycle = cycle_length(left)
    return cycle if 0 < FEWEST_TURNS * cycle <= len(left) and memory_at(left, cycle) > _RECURS else 0
