"""Drawing in spikes while steps stay as they are (Hampel's filter)."""

from collections.abc import Sequence
from functools import reduce
from itertools import starmap

import numpy as np

from scanb_plugins.core.arrays import Floats

_WIDTH = 7
"""A running median of this width passes over three odd samples, and follows four."""
_GROSS = 5.0
"""In usual steps, so 9 sd of white noise. Smaller spikes do little harm to a mean before Huber's rule draws them in."""


def running_median(values: Floats) -> Floats:
    """The median of the seven values around each, mirrored at the ends: SciPy's filter, five times sooner."""
    padded = np.concatenate([values[3:0:-1], values, values[-2:-5:-1]])
    low, high = np.minimum(padded[:-2], padded[1:-1]), np.maximum(padded[:-2], padded[1:-1])
    # Each three in a row, in order. A value has one such triple to each side.
    a, b, c = np.minimum(low, padded[2:]), np.minimum(np.maximum(low, padded[2:]), high), np.maximum(high, padded[2:])
    pairs = (a[:-4], c[4:]), (b[:-4], b[4:]), (c[:-4], a[4:])
    # Batcher's merge: the lesser of each pair are the lowest three of the six, and the greater are the highest three.
    third, fourth = reduce(np.maximum, starmap(np.minimum, pairs)), reduce(np.minimum, starmap(np.maximum, pairs))
    return np.asarray(np.minimum(np.maximum(values, third), fourth))


def without_wild(values: Floats, times: Floats, periods: Sequence[float]) -> Floats:
    """The values without gross spikes, such as fill values. One that comes in most cycles is a season's, and stays."""
    steps = np.abs(values[1:] - values[:-1])
    if len(values) < _WIDTH or steps.max() <= (limit := _GROSS * usual_step(steps)):
        return values
    middle = running_median(values)
    spikes = values - middle
    wild = np.flatnonzero(np.abs(spikes) > limit)
    for period in periods:
        wanted = times[wild, None] + period * np.array([-2, -1, 1, 2])
        near = np.clip(np.searchsorted(times, wanted)[..., None] + np.array([-1, 0]), 0, len(times) - 1)
        seen = np.abs(times[near] - wanted[..., None]) < 1
        alike = (seen & (spikes[near] / spikes[wild, None, None] > 1 / 3)).any(axis=2).sum(axis=1)
        wild = wild[2 * alike < seen.any(axis=2).sum(axis=1).clip(min=1)]
    tame = values.copy()
    tame[wild] = middle[wild]
    return tame


def usual_step(sizes: Floats) -> float:
    """The size that four steps in five keep within, 1.8 sd for white noise; among ties, that of the steps that move."""
    some = sizes[:: 1 + len(sizes) // 2_000]
    some = moves if 2 * len(moves := some[some > 0]) < len(some) else some
    return float(np.partition(some, at := len(some) * 4 // 5)[at] if len(some) else sizes.max())
