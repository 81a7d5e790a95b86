"""A trend or a walk under a named model, which has no term for it and so takes it for changes."""

import math
from dataclasses import replace

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.kernel.named import scaled
from scanb_plugins.core.model.spikes import SPIKE
from scanb_plugins.core.model.timeline import Timeline
from scanb_plugins.core.options import Options
from scanb_plugins.core.search.column import Column
from scanb_plugins.core.similarity.kernels import Linear

PIECES = 8
"""A drift that counts as a change is cut into at most this many segments, since any number would be significant."""
_PERSISTENT, _SLOPED = 0.3, 4.0
"""Under this correlation of neighbours, and with a slope of fewer standard errors, segments are flat."""
_FEWEST = 12


def drifts(values: Floats, breaks: Ints, timeline: Timeline, options: Options, among: int) -> bool:
    """Whether a column, one `among` so many, trends or wanders even between these `breaks`."""
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) < _FEWEST or values[rows].min() == values[rows].max():
        return False
    segments = np.searchsorted(breaks, rows, "right")

    def within(series: Floats) -> Floats:
        return np.asarray(series - (np.bincount(segments, series) / np.bincount(segments).clip(min=1))[segments])

    left, clock = within(scaled(values[rows, None], Linear(), True)[0][:, 0]), within(rows.astype(np.float64))
    errors = math.sqrt(_SLOPED**2 + 2 * math.log(among))
    persistent = left[:-1] @ left[1:] > max(_PERSISTENT, errors / len(rows) ** 0.5) * (left @ left)
    sloped = abs(left @ clock) > errors * left.std() * np.linalg.norm(clock)
    return (
        bool(persistent or sloped)
        and Column(values[rows], rows, timeline.own(rows), replace(options, trend=True), SPIKE).trends
    )
