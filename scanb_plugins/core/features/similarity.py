"""Kernel values, once a kernel's parameters are settled."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numba import njit

from scanb_plugins.core.arrays import Floats, Ints, Points

GAUSSIAN, MULTISCALE, LAPLACIAN, POLYNOMIAL, COSINE = range(5)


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


@njit(cache=True, fastmath={"reassoc", "contract"})
def _gram(formula: Floats, x: Floats, y: Floats) -> Floats:
    values = np.empty((len(x), len(y)))
    for i in range(len(x)):
        for j in range(len(y)):
            values[i, j] = similarity(formula, x, i, y, j)
    return values


@njit(cache=True, fastmath={"reassoc", "contract"})
def _pairs(formula: Floats, x: Floats, first: Ints, y: Floats, second: Ints) -> Floats:
    values = np.empty(len(first))
    for n in range(len(first)):
        values[n] = similarity(formula, x, first[n], y, second[n])
    return values


def _plain(array: Points, dtype: type) -> Points:
    """The one memory layout that the loops are compiled for."""
    return np.require(array, dtype, ["C", "W"])


@dataclass(frozen=True)
class Compiled:
    """A built-in kernel on rows of numbers."""

    form: int
    gamma: float = 1.0
    offset: float = 0.0
    degree: int = 1

    @property
    def formula(self) -> Floats:
        """The kernel as `similarity` takes it."""
        return np.array([self.form, self.gamma, self.offset, self.degree], dtype=float)

    def gram(self, x: Points, y: Points) -> Floats:
        """The matrix of k(x[i], y[j])."""
        return _gram(self.formula, _plain(x, float), _plain(y, float))

    def pairs(self, x: Points, first: Ints, y: Points, second: Ints) -> Floats:
        """k(x[first], y[second]) element by element; the index arrays broadcast."""
        i, j = np.broadcast_arrays(first, second)
        return _pairs(self.formula, _plain(x, float), i.flatten(), _plain(y, float), j.flatten()).reshape(i.shape)


@dataclass(frozen=True)
class Called:
    """A user's kernel on any objects."""

    function: Callable[[Any, Any], float]

    def gram(self, x: Points, y: Points) -> Floats:
        """The matrix of k(x[i], y[j])."""
        return self.pairs(x, np.arange(len(x))[:, None], y, np.arange(len(y)))

    def pairs(self, x: Points, first: Ints, y: Points, second: Ints) -> Floats:
        """k(x[first], y[second]) element by element; the index arrays broadcast."""
        i, j = np.broadcast_arrays(first, second)
        return np.array([self.value(a, b) for a, b in zip(x[i.ravel()], y[j.ravel()], strict=True)]).reshape(i.shape)

    def value(self, a: Any, b: Any) -> float:
        """k(a, b), which must be one finite number."""
        value = self.function(a, b)
        try:
            number = float(value.item() if isinstance(value, np.ndarray) else value)
        except (TypeError, ValueError):
            raise TypeError(f"the kernel must return one number, got {value!r}") from None
        if not math.isfinite(number):
            raise ValueError(f"the kernel must return a finite number, got {number} for {a!r:.60} and {b!r:.60}")
        return number


Similarity: TypeAlias = Compiled | Called
