"""Drivers as regressors. A column follows each with one coefficient, which may differ before each of some rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model.spikes import SPIKE, spikes

_ALIKE = 1e-6
"""A regressor adds nothing if the ones before it leave no more than this share of its variance."""
_ROWS = 3
"""There are at least so many rows for each regressor."""


@dataclass(frozen=True, eq=False)
class Drivers:
    """The `values` of the drivers, a column each, and the rows at which the relation `shifts`."""

    values: Floats
    shifts: tuple[int, ...] = ()
    curves: tuple[tuple[int, int], ...] = ()
    """The drivers whose effects are curved, each with the degree of its polynomial."""

    @classmethod
    def of(cls, values: Floats) -> "Drivers":
        """With their wild cells drawn in, which would have all the say in a slope.

        Those are spikes, and lie further from the other values than the least of those does from the largest.
        """
        values, count = values.copy(), max(len(values) // 100, 1)
        for column in values.T if len(values) > 4 * SPIKE else ():
            low, high = np.sort(column)[[count, -1 - count]]
            if low < high and (far := np.abs(column - (low + high) / 2) > 1.5 * (high - low)).any():
                wild = far & (spikes((column - low) / (high - low)) != 0)
                column[wild] = column[wild].clip(low, high)
        return cls(values)

    @cached_property
    def centre(self) -> Floats:
        """Each driver's mean."""
        return np.asarray(self.values[0] + (self.values - self.values[0]).mean(axis=0))

    @cached_property
    def scale(self) -> Floats:
        """Each driver's standard deviation, or its size if it is constant."""
        deviations, sizes = (self.values - self.centre).std(axis=0), np.abs(self.centre)
        return np.where(deviations > 1e-12 * sizes, deviations, np.where(sizes > 0, sizes, 1))

    @cached_property
    def standard(self) -> Floats:
        """A standardised row for each driver."""
        return np.asarray(((self.values - self.centre) / self.scale).T)

    @cached_property
    def _all(self) -> tuple[Floats, Ints]:
        """The regressors for the last coefficients and for the differences before each shift, and those of use.

        A difference that only amounts to a step is left to the events.
        """
        count, n = self.standard.shape
        earlier = 1.0 * (np.arange(n) < np.array(self.shifts, np.int64)[:, None])
        rows = np.vstack([self.standard, *(self.standard * each for each in earlier)])
        kept = independent(np.vstack([self.standard, earlier, rows[count:]]))
        return rows, np.append(kept[kept < count], kept[kept >= count + len(earlier)] - len(earlier))

    @property
    def kept(self) -> Ints:
        """Which of the drivers, and then of their differences, have a regressor."""
        return self._all[1]

    @cached_property
    def rows(self) -> Floats:
        """The regressors: those that are `kept`, and then the curves."""
        return np.vstack([self._all[0][self.kept], *(self.powers(*curve) for curve in self.curves)])

    def powers(self, driver: int, degree: int) -> Floats:
        """A driver's orthonormal polynomials from the second up. They leave its mean slope to its coefficient."""
        x = self.standard[driver]
        legendre = np.polynomial.legendre.legvander(2 * (x - x.min()) / np.ptp(x) - 1, degree)
        return np.asarray(np.linalg.qr(legendre)[0].T[2:] * len(x) ** 0.5)

    def coefficients(self, effects: Floats) -> Floats:
        """From the regressors' effects: a row for each stretch between shifts, by the unit of each driver."""
        every = np.zeros(len(self._all[0]))
        every[self.kept] = effects[: len(self.kept)]
        last, *differences = every.reshape(-1, len(self.scale)) / self.scale
        return np.asarray(np.cumsum([last, *differences[::-1]], axis=0)[::-1])

    def moved(self, shift: int) -> Ints:
        """Which of the regressors are the differences at a shift."""
        return np.flatnonzero(self.kept // len(self.scale) == 1 + self.shifts.index(shift))


def independent(rows: Floats) -> Ints:
    """The rows that add something to a constant and to those before them: Cholesky's steps, without the empty ones."""
    n, kept = rows.shape[1], list[int]()
    left = np.atleast_2d(np.cov(rows, bias=True))
    least = _ALIKE * np.maximum(np.diag(left), _ALIKE)
    for i in range(len(rows)):
        if left[i, i] > least[i] and _ROWS * (len(kept) + 2) <= n:
            kept.append(i)
            left = left - np.outer(left[i], left[i]) / left[i, i]
    return np.array(kept, np.int64)
