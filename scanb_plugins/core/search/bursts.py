"""An episode, or a long spike? Spikes are drawn in before a level's test, which cannot see how common they are."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.special import betaln

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.baseline.spikes import running_median

_LONGEST = 32
"""A longer episode is left to the level's test, which sees the others of its kind."""
_RARE = math.log(0.01)
"""An episode stays if fewer spikes than this are expected to last as long."""
_PRIOR = 0.5, 3.0
"""The beta law of the chance that a spike goes on: most last one sample, so that one spike hides no episode."""


def without_bursts(values: Floats, tame: Floats, bounds: Sequence[int]) -> Floats:
    """`tame`, which is `values` with no spikes, less the segments that are like those spikes; itself if none is."""
    brief = sorted((end - start, start, end) for start, end in pairwise(bounds) if end - start <= _LONGEST)
    if not brief or len(bounds) < 3 or not (moved := values != tame).any():
        return tame
    spikes, calmer = moved * (values - running_median(tame)), tame
    for length, start, end in brief:
        sides = calmer[max(0, start - 8) : start], calmer[end : end + 8]
        inside = np.median(calmer[start:end])
        heights = [float(inside - np.median(side)) for side in sides if len(side)]
        height = min(heights, key=abs)
        spikes[start:end], own = 0, spikes[start:end].copy()
        if heights[0] * heights[-1] > 0 and _log_expected(spikes / height > 0.5, length) > _RARE:
            calmer, own = calmer.copy(), values[start:end] - inside + height
            calmer[start:end] = inside - height
        spikes[start:end] = own
    return calmer


def _log_expected(high: Floats, length: int) -> float:
    """The log of how many runs would reach this length, if the lengths of those that are `high` are geometric."""
    runs = np.count_nonzero(high[1:] > high[:-1]) + int(high[0])
    if not runs:
        return -math.inf
    on, off = np.count_nonzero(high) - runs + _PRIOR[0], runs + _PRIOR[1]
    return float(math.log(runs + 1) + betaln(on + length - 1, off) - betaln(on, off))
