"""Two hidden Markov models of a spread, on one grid of log spreads: one that wanders, and one that switches.

A state holds for a cell of samples. `fits` are the cells' log densities, with time first and the states last.
"""

import math
from itertools import product

import numpy as np
from scipy.special import betaln

from scanb_plugins.core.arrays import Floats, Ints

SWITCH = math.log(2)
"""The least switch. Smaller ones in a row would follow any wandering."""
_STRAY = 1e-3
"""The chance of a spike in any state, for each factor of e in its size. A few in a row are then no spell."""
_WANDERINGS = np.transpose(list(product((-0.2, 0, 0.2), (0.6, 0.85, 1.2), (2, 4, 8, 16))))[..., None, None]
"""Shifts of the mean and factors of the deviation, which are measured roughly, and memories in cells."""


def log_density(sizes: Floats, log_spreads: Floats, tail: float) -> Floats:
    """That of Student's t law with `tail` degrees of freedom, or that of a spike if it is higher."""
    squares = sizes**2 * (np.exp(-2 * log_spreads) / tail)
    density = -(tail + 1) / 2 * np.log1p(squares) - (log_spreads + betaln(tail / 2, 0.5) + math.log(tail) / 2)
    return np.asarray(np.maximum(density, np.log(_STRAY / np.maximum(sizes, 1))))


def wandering(grid: Floats, mean: float, deviation: float) -> tuple[Floats, Floats]:
    """The transitions and starting laws of some AR(1) log spreads (Taylor, 1982) of about this mean and deviation."""
    shift, factor, memory = _WANDERINGS
    scores, kept = (grid - mean - shift) / (factor * deviation), np.exp(-1 / memory)
    return _chances(np.exp(-((scores - kept * scores.swapaxes(1, 2)) ** 2) / (2 - 2 * kept**2))), _chances(
        np.exp(-(scores**2) / 2)
    )


def switching(grid: Floats, shares: Floats, rate: float) -> tuple[Floats, Floats]:
    """Likewise for one spread that stays or, at this `rate`, goes to a far state in proportion to its share."""
    far = _chances((np.abs(grid - grid[:, None]) >= SWITCH) * shares)
    return ((1 - rate) * np.eye(len(grid)) + rate * far)[None], _chances(shares)[None, None]


def log_likelihoods(fits: Floats, moves: Floats, starts: Floats) -> Floats:
    """The forward algorithm, for each model (rows) and each series of `fits`."""
    highest = fits.max(axis=2)
    chances, total, ones = starts, np.tile(highest.sum(axis=0), (len(moves), 1)), np.ones(fits.shape[2])
    for densities in np.exp(fits - highest[..., None]) + 1e-100:
        chances = chances * densities
        total += np.log(sums := chances @ ones)
        chances = (chances / sums[..., None]) @ moves
    return np.asarray(total)


def likeliest(fits: Floats, moves: Floats) -> Ints:
    """Viterbi's path of states under the first model, for each series of `fits` (columns)."""
    costs, best = np.log(moves[0].T), fits.copy()
    for t in range(1, len(fits)):
        best[t] += (best[t - 1, :, None] + costs).max(axis=2)
    path = np.empty(fits.shape[:2], np.int64)
    path[-1] = best[-1].argmax(axis=1)
    for t in reversed(range(len(fits) - 1)):
        path[t] = (best[t] + costs[path[t + 1]]).argmax(axis=1)
    return path


def _chances(weights: Floats) -> Floats:
    weights = weights + 1e-100
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))
