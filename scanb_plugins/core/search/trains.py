"""A train of changes in a spread, a slope or a shape, whose breaks are proposed all at once.

One at a time, only some stand out. The rest then count as noise, beside which the proposed ones fail in turn.
"""

import math

import numpy as np

from scanb_plugins.core.search.group import CELLS, Group
from scanb_plugins.core.search.least_squares import LeastSquares
from scanb_plugins.core.search.proposals import CHANCE, pays, quantile

SEVERAL = 3
"""Fewer proposals are no train."""


def whole_train(group: Group, bounds: list[int]) -> list[int]:
    """The optimal partition in place of the proposed `bounds`, if it fits better with the noise refitted to each.

    It is not for a level, which may wander, since steps fit any path; nor where `CELLS` are too coarse for a segment.
    """
    n, limits = group.n, group.limits
    if len(bounds) < SEVERAL + 2 or limits.memory == math.inf or not group.pooled or n > CELLS * limits.shortest:
        return bounds
    moves = np.diff(group.sums, 2, axis=0)
    noise = float(np.vdot(moves, moves)) / len(moves) / 2  # from differences, which the breaks barely touch
    grid, penalty = np.append(np.arange(0, n, -(-n // CELLS)), n), noise * quantile(group.freedom, CHANCE)
    finer: list[int] = LeastSquares(group, np.arange(n + 1)).among(grid, penalty).tolist()
    if not (len(finer) > len(bounds) and pays(group, finer, bounds)):
        return bounds
    length, typical = group.typical[0]
    group.typical = [(length, min(noise, typical))]
    return finer
