"""One kernel value, for the compiled loop."""

import math

from numba import njit

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.features.similarity import GAUSSIAN, LAPLACIAN, MULTISCALE, POLYNOMIAL


@njit(cache=True, fastmath={"reassoc", "contract"}, inline="always")
def similarity(formula: Floats, x: Floats, i: int, y: Floats, j: int) -> float:
    """k(x[i], y[j]), where `formula` holds the form, gamma, the offset and the degree."""
    form, gamma = formula[0], formula[1]
    total = 0.0
    if form <= MULTISCALE:
        for c in range(x.shape[1]):
            total += (x[i, c] - y[j, c]) ** 2
        wide = math.exp(-gamma * total)
        if form == GAUSSIAN:
            return wide
        middle = (wide * wide) * (wide * wide)
        return (wide + middle + (middle * middle) * (middle * middle)) / 3
    if form == LAPLACIAN:
        for c in range(x.shape[1]):
            total += abs(x[i, c] - y[j, c])
        return math.exp(-gamma * total)
    for c in range(x.shape[1]):
        total += x[i, c] * y[j, c]
    if form == POLYNOMIAL:
        return float((gamma * total + formula[2]) ** int(formula[3]))
    xx = yy = 0.0
    for c in range(x.shape[1]):
        xx += x[i, c] ** 2
        yy += y[j, c] ** 2
    return total / (math.sqrt(xx) * math.sqrt(yy)) if xx > 0 and yy > 0 else 0.0
