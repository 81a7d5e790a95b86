"""The segmentation of least cost, for a cost that has no kernel, by ruptures' own searches."""

from collections.abc import Callable
from copy import deepcopy
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import ruptures as rpt

from scanb_plugins.core.arrays import Ints, Points, centred
from scanb_plugins.core.kernel.statistic import running
from scanb_plugins.core.search.least_squares import packed
from scanb_plugins.core.search.request import UNLIMITED, Request

_EXHAUSTIVE = 400
_STRIDE = 5
"""With `jump=1`, a longer signal is first searched at ruptures' default jump, and its breaks are then moved."""
_KNOTS, _KNOTS_TO_A_BREAK = 40, 4
"""A count of breaks in a longer signal is chosen among so many even knots, and the breaks that `alpha` could give."""
_TRIED = 8
"""A break that moves tries so many places to each side, and then ever nearer ones."""


class Searches:
    """Searches of one `signal` under a copy of a `cost`, for breaks at the rows in `following`."""

    def __init__(self, cost: Any, signal: Points, following: Ints, request: Request) -> None:
        self.cost = (
            CostMahalanobis(cost.metric if cost.has_custom_metric else None)
            if type(cost) is rpt.costs.CostMl
            else deepcopy(cost)
        )
        self.signal, self.following, self.n = signal, following, len(signal)
        self.cost.fit(signal.copy())
        self.min_size, self.reach = request.min_size, request.reach
        self.stride = _STRIDE if request.jump == 1 and self.n > _EXHAUSTIVE else request.jump

    def segment(
        self, n_bkps: int | None, pen: float | None, epsilon: float | None, likely: Callable[[], list[int]]
    ) -> Ints:
        """The bounds of the segments, for the one rule that is not None. `likely` proposes rows for a count."""
        if self.n < 2 * self.min_size or n_bkps == 0:
            return np.array([0, self.n])
        cost = _Fitted(self.cost)
        options = {"custom_cost": cost, "min_size": self.min_size, "jump": self.stride}
        ends: list[int] = []
        if self.reach < UNLIMITED:
            ends = rpt.Window(2 * self.reach, **options).fit(self.signal).predict(n_bkps, pen, epsilon)
        elif n_bkps is None:
            pelt = rpt.Pelt(**options).fit(self.signal)
            ends = pelt.predict(pen) if epsilon is None else _within(pelt, epsilon)
        if n_bkps is None or len(ends) > n_bkps:
            return self._moved([0, *ends], cost, self.stride - 1)
        # A window has only so many peaks, so the least cost takes over where they are too few.
        knots = self._knots(n_bkps, ends, likely)
        return self._moved(self._least(knots, n_bkps, cost), cost, int(np.diff(knots).max()) - 1)

    def _knots(self, count: int, ends: list[int], likely: Callable[[], list[int]]) -> Ints:
        """The rows to choose `count` breaks among, with 0 and n. So many of them always have room together."""
        every = np.union1d(0, self.following)
        if len(every) <= _EXHAUSTIVE + 1:
            return every
        room = packed(self.following, self.min_size)
        spread = room[(2 * np.arange(count) + 1) * len(room) // (2 * count)]
        even = np.linspace(0, self.n, _KNOTS + _KNOTS_TO_A_BREAK * count).astype(np.int64)
        return np.union1d(0, self.following[np.r_[spread, even, ends, likely()].astype(np.int64)])

    def _least(self, knots: Ints, count: int, cost: "_Fitted") -> list[int]:
        """The bounds of least cost with `count` breaks at the knots, by Bellman's recursion."""
        best, last = np.full((len(knots), count + 2), np.inf), np.zeros((len(knots), count + 2), np.int64)
        best[0, 0], rows = 0.0, knots.tolist()
        for j, end in enumerate(rows):
            # With one break, a segment begins at the first row or ends at the last.
            starts = [start for start in rows[: j if count > 1 or end == self.n else 1] if end - start >= self.min_size]
            if starts:
                totals = best[: len(starts), :-1] + np.array([cost.error(start, end) for start in starts])[:, None]
                last[j, 1:], best[j, 1:] = totals.argmin(axis=0), totals.min(axis=0)
        path = [len(knots) - 1]
        for segments in range(count + 1, 0, -1):
            path.append(last[path[-1], segments])
        return [rows[j] for j in path[::-1]]

    def _moved(self, bounds: list[int], cost: "_Fitted", leeway: int) -> Ints:
        """Each break at the best admissible row within `leeway` rows of it."""
        for i in range(1, len(bounds) - 1):
            (start, split, end), reach = bounds[i - 1 : i + 2], leeway
            while True:
                step = max(1, reach // _TRIED)
                near = self.following[np.clip(split + np.arange(-reach, reach + 1, step), 0, self.n)]
                places = [
                    row
                    for row in np.union1d(near, self.following[split]).tolist()
                    if start + self.min_size <= row <= end - self.min_size
                ]
                split = min(
                    places,
                    key=lambda row: cost.error(start, row) + cost.error(row, end),
                    default=int(self.following[split]),
                )
                if step == 1:
                    break
                reach = step
            bounds[i] = split
        return np.unique(bounds)


class CostMahalanobis(rpt.costs.CostMl):  # type: ignore[misc]
    """The `cost` of `ScanB("mahalanobis")`: ruptures' `CostMl` from running sums, where its own keeps a Gram matrix."""

    def fit(self, signal: Points) -> "CostMahalanobis":
        self.signal = signal.reshape(len(signal), -1)
        rows = centred(self.signal.astype(float))
        if not self.has_custom_metric:
            self.metric = np.linalg.pinv(np.atleast_2d(np.cov(rows.T)), hermitian=True)
        self.sums, self.squares = running(rows), running(np.einsum("ij,ij->i", rows @ self.metric, rows))
        return self

    def error(self, start: int, end: int) -> float:
        if end - start < self.min_size:
            raise rpt.exceptions.NotEnoughPoints
        total = self.sums[end] - self.sums[start]
        return float(self.squares[end] - self.squares[start] - total @ self.metric @ total / (end - start))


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


@rpt.base.BaseCost.register  # a true subclass would be listed among ruptures' models
class _Fitted:
    """A cost that is fitted already, and measures each segment once."""

    def __init__(self, cost: Any) -> None:
        self.min_size, self._error = getattr(cost, "min_size", 1), cache(cost.error)

    def fit(self, signal: Points) -> "_Fitted":
        self.signal = signal
        return self

    def error(self, start: int, end: int) -> float:
        return float(np.sum(self._error(start, end)))

    def sum_of_costs(self, bkps: list[int]) -> float:
        return sum(self.error(start, end) for start, end in pairwise([0, *bkps]))
