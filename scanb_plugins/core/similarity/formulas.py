"""Kernel values, once a kernel's parameters are fitted."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from scanb_plugins.core.arrays import Floats, Ints, Points

GAUSSIAN, MULTISCALE, LAPLACIAN, POLYNOMIAL, COSINE = range(5)
_CELLS = 2**18


@dataclass(frozen=True)
class Formula:
    """A built-in kernel on rows of numbers."""

    form: int
    gamma: float = 1.0
    offset: float = 0.0
    degree: int = 1

    @property
    def formula(self) -> Floats:
        """The form, gamma, the offset and the degree, for the online scan's compiled loop."""
        return np.array([self.form, self.gamma, self.offset, self.degree], dtype=float)

    def gram(self, x: Points, y: Points) -> Floats:
        """The matrix of k(x[i], y[j])."""
        if self.form == COSINE:
            return np.asarray(_directions(x) @ _directions(y).T)
        if self.form == POLYNOMIAL:
            return self._of(x @ y.T)
        return self._of(cdist(x, y, "cityblock" if self.form == LAPLACIAN else "sqeuclidean"))

    def pairs(self, x: Points, first: Ints, y: Points, second: Ints) -> Floats:
        """k(x[first], y[second]) element by element; the index arrays broadcast."""
        i, j = np.broadcast_arrays(first, second)
        shape, i, j, values = i.shape, i.ravel(), j.ravel(), np.empty(i.size)
        step = max(1, _CELLS // x.shape[1])
        for start in range(0, len(i), step):
            a, b = x[i[start : start + step]], y[j[start : start + step]]
            if self.form == COSINE:
                a, b = _directions(a), _directions(b)
            elif self.form != POLYNOMIAL:
                a = a - b
                b = np.sign(a) if self.form == LAPLACIAN else a
            values[start : start + step] = np.einsum("ij,ij->i", a, b)
        return (values if self.form == COSINE else self._of(values)).reshape(shape)

    def _of(self, measure: Floats) -> Floats:
        """The kernel's values, from the distances or inner products that it is a function of."""
        if self.form == POLYNOMIAL:
            return np.asarray((self.gamma * measure + self.offset) ** self.degree)
        with np.errstate(over="ignore"):
            wide = np.exp(-self.gamma * measure)
        if self.form != MULTISCALE:
            return wide
        middle = np.square(np.square(wide))
        return np.asarray((wide + middle + np.square(np.square(middle))) / 3)


def _directions(x: Floats) -> Floats:
    """Each row at length 1, or 0 if it is 0."""
    lengths = np.linalg.norm(x, axis=1, keepdims=True)
    return np.asarray(x / np.where(lengths > 0, lengths, 1))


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


Similarity: TypeAlias = Formula | Called
