"""The segmentation of least cost, for a cost that has no kernel, by ruptures' own searches."""

from copy import deepcopy
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import ruptures as rpt

from scanb_plugins.core.arrays import Ints, Points
from scanb_plugins.core.search.analysis import Request
from scanb_plugins.core.search.sides import UNLIMITED

_EXHAUSTIVE = 400
_STRIDE = 5
"""With `jump=1`, a longer signal is first searched at ruptures' default jump, and its breaks are then moved."""


class Searches:
    """Searches of one `signal` under a copy of a `cost`, for breaks at the rows in `following`."""

    def __init__(self, cost: Any, signal: Points, following: Ints, request: Request) -> None:
        self.cost, self.signal, self.following, self.n = deepcopy(cost), signal, following, len(signal)
        self.cost.fit(signal.copy())
        self.min_size, self.reach = request.min_size, request.reach
        self.stride = _STRIDE if request.jump == 1 and self.n > _EXHAUSTIVE else request.jump
        self.jump = request.jump

    def segment(self, n_bkps: int | None, pen: float | None, epsilon: float | None) -> Ints:
        """The bounds of the segments, for the one rule that is not None."""
        if self.n < 2 * self.min_size or n_bkps == 0:
            return np.array([0, self.n])
        cost = _Fitted(self.cost)
        roomy = (n_bkps or 0) * (self.min_size + self.stride) < self.n - self.min_size
        options = {"custom_cost": cost, "min_size": self.min_size, "jump": self.stride if roomy else self.jump}
        if self.reach < UNLIMITED:
            ends = rpt.Window(2 * self.reach, **options).fit(self.signal).predict(n_bkps, pen, epsilon)
        elif n_bkps is not None:
            ends = rpt.Dynp(**options).fit(self.signal).predict(n_bkps)
        else:
            pelt = rpt.Pelt(**options).fit(self.signal)
            ends = pelt.predict(pen) if epsilon is None else _within(pelt, epsilon)
        return self._moved([0, *ends], cost)

    def _moved(self, bounds: list[int], cost: "_Fitted") -> Ints:
        """Each break at the best admissible row within a stride of it."""
        for i in range(1, len(bounds) - 1):
            start, split, end = bounds[i - 1 : i + 2]
            first = max(start + self.min_size, split - self.stride + 1)
            last = min(end - self.min_size, split + self.stride - 1)
            places = [row for row in range(first, last + 1) if self.following[row] == row]
            totals = [cost.error(start, row) + cost.error(row, end) for row in places]
            bounds[i] = places[np.argmin(totals)] if places else self.following[split]
        return np.unique(bounds)


def _within(pelt: Any, budget: float) -> list[int]:
    """The result of the largest penalty whose cost is within `budget`, or the finest.

    Two results are equally good at one penalty, and any that lies between them is better there.
    """
    total = pelt.cost.sum_of_costs
    coarse: list[int] = [pelt.n_samples]
    if total(coarse) <= budget:
        return coarse
    fine: list[int] = pelt.predict(0)
    while total(fine) <= budget:
        middle = pelt.predict((total(coarse) - total(fine)) / (len(fine) - len(coarse)))
        if not len(coarse) < len(middle) < len(fine):
            break
        coarse, fine = (coarse, middle) if total(middle) <= budget else (middle, fine)
    return fine


class _Fitted(rpt.base.BaseCost):  # type: ignore[misc]
    """A cost that is fitted already, and measures each segment once."""

    model = "scanb fitted"

    def __init__(self, cost: Any) -> None:
        self.min_size, self._error = getattr(cost, "min_size", 1), cache(cost.error)

    def fit(self, signal: Points) -> "_Fitted":
        self.signal = signal
        return self

    def error(self, start: int, end: int) -> float:
        return float(np.sum(self._error(start, end)))

    def sum_of_costs(self, bkps: list[int]) -> float:
        return sum(self.error(start, end) for start, end in pairwise([0, *bkps]))
