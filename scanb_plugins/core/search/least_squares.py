"""The best segmentation for a number of breaks, a penalty or a budget: least squares on some features."""

from bisect import bisect_right, insort
from functools import cached_property

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.kernel.statistic import gains

_EXHAUSTIVE = 400
"""Up to this length every admissible time is tried, and beyond it those that seeded intervals propose."""
_DENSE = 32
_WORK = 1e8
_PARTS = 8
"""Each seeded interval is first tried at the borders of this many parts."""
_CHUNK = 8_192


def packed(following: Ints, min_size: int) -> Ints:
    """As many breaks as there is room for. `following[t]` is the first admissible time from t on, or n."""
    n, breaks = len(following) - 1, [0]
    if following[n // 2] == n // 2 and (np.diff(following) <= 1).all():
        return np.arange(min_size, n - min_size + 1, min_size)
    while (after := int(following[min(breaks[-1] + min_size, n)])) <= n - min_size:
        breaks.append(after)
    return np.array(breaks[1:], dtype=np.int64)


def _saved(totals: Floats, sizes: Ints | Floats) -> Floats:
    """The squared error that each segment's own mean saves, from its `totals` about the overall mean."""
    return np.asarray(np.einsum("ij,ij->i", totals, totals) / sizes)


class LeastSquares:
    """Segmentations that minimise the squared error of features with these prefix `sums`.

    Breaks are at the times in `following`, and each is placed by at most `reach` samples to each side.
    """

    def __init__(self, sums: Floats, following: Ints, min_size: int, reach: int) -> None:
        self.sums, self.following, self.n, self.min_size, self.reach = sums, following, len(sums) - 1, min_size, reach

    @cached_property
    def _ranked(self) -> tuple[Ints, Floats]:
        """Intervals of every length n/2ᵏ that overlap by half (Kovács and others, 2023), by their best gains."""
        n, layers = self.n, list[Ints]()
        length, shortest = min(n, 2 * self.reach), max(min(self.min_size, n // 16), _PARTS, n >> 15)
        while not layers or length >= shortest:
            count = 2 * -(-n // length) - 1
            starts = np.arange(count) * (n - length) // max(count - 1, 1)
            layers.append(np.c_[starts, starts + length])
            length = (length + 1) // 2
        intervals = np.vstack(layers)
        best = np.empty(len(intervals))
        for first in range(0, len(intervals), _CHUNK):
            start, end = intervals[first : first + _CHUNK].T[..., None]
            splits = np.clip(start + (end - start) * np.arange(1, _PARTS) // _PARTS, start + 1, end - 1)
            best[first : first + _CHUNK] = gains(self.sums, start, splits, end).max(axis=1)
        order = np.argsort(-best, kind="stable")
        return intervals[order], best[order]

    def _best_of(self, start: int, places: Ints, end: int) -> int:
        parts = (places[first : first + _CHUNK] for first in range(0, len(places), _CHUNK))
        return int(
            places[np.concatenate([gains(self.sums, np.array(start), part, np.array(end)) for part in parts]).argmax()]
        )

    def _split_in_order(self, intervals: Ints, most: int) -> list[int]:
        """Split `intervals` in turn, passing over any that holds a break already, until `most` have been split."""
        bounds, margin = [0, self.n], self.min_size
        for start, end in intervals.tolist():
            if bounds[bisect_right(bounds, start)] >= end >= start + 2 * margin:
                insort(bounds, self._best_of(start, np.arange(start + margin, end - margin + 1), end))
                if len(bounds) - 2 >= most:
                    break
        return bounds

    def saving(self, bounds: Ints) -> float:
        """The squared error that a segmentation saves, against none."""
        return float(self._fits(bounds[:-1], bounds[1:]).sum() - self._fits(bounds[:1], bounds[-1:])[0])

    def with_count(self, count: int, room: Ints, ridge: float = 0.0, preferred: Ints | None = None) -> Ints:
        """The best `count` breaks, with as many `preferred` ones as fit. `room` has that many admissible together.

        With a `ridge`, each segment's mean is shrunk as if it had that many more samples at the overall mean.
        """
        if not count:
            return np.array([0, self.n])
        preferred = room[:0] if preferred is None else preferred
        spread = room[(2 * np.arange(count) + 1) * len(room) // (2 * count)]
        grid = np.union1d(np.union1d(self._grid(0.0, 100 + 4 * count), spread), preferred)
        # The spread breaks make sure of a solution, so a segment must be able to run from one of them to the next.
        needed = np.diff(np.searchsorted(grid, np.r_[0, spread, self.n])).max()
        span = min(len(grid), max(needed, int(_WORK / len(grid) / (count + 1))))
        bonus = np.isin(grid, preferred) * (2 * self.saving(grid) + 1)
        best, last = np.full((len(grid), count + 2), -np.inf), np.zeros((len(grid), count + 2), np.int32)
        best[0, 0] = 0.0
        for j in range(1, len(grid)):
            first, stop = max(0, j - span), int(np.searchsorted(grid, grid[j] - self.min_size, side="right"))
            if first < stop:
                totals = best[first:stop, :-1] + self._fits(grid[first:stop], grid[j : j + 1], ridge)[:, None]
                last[j, 1:], best[j, 1:] = first + totals.argmax(axis=0), totals.max(axis=0) + bonus[j]
        bounds, j = np.empty(count + 2, np.int64), len(grid) - 1
        for k in range(count + 1, -1, -1):
            bounds[k], j = grid[j], last[j, k]
        # A break that was free to move far would go back to the short excursions that the ridge passed over.
        return self._refined(bounds, 8 + self.n // (count + 1) // 16 if ridge else self.n, preferred)

    def with_penalty(self, penalty: float) -> Ints:
        """The breaks that minimise the squared error plus `penalty` for each."""
        grid = self._grid(penalty / 4, self.n)
        # Where proposals are dense, the penalty may allow segments shorter than any seeded interval.
        dense = np.repeat(np.diff(grid) <= _DENSE, np.diff(grid))
        return self.among(np.union1d(grid, self.following[:-1][dense]), penalty)

    def among(self, grid: Ints, penalty: float) -> Ints:
        """`with_penalty`, starting from the best breaks on a `grid` from 0 to n: PELT (Killick and others, 2012)."""
        best, last = np.full(len(grid), -np.inf), np.zeros(len(grid), np.int64)
        beaten = np.full(len(grid), self.n)  # the time at which a start fell behind for good
        sums = self.sums[grid] - grid[:, None] * (self.sums[-1] / self.n)  # centred once, for all steps
        best[0], first = 0.0, 0
        for j, stop in enumerate(np.searchsorted(grid, grid - self.min_size, side="right").tolist()):
            while first < stop - 1 and beaten[first] + self.min_size <= grid[j]:
                first += 1
            if first < stop:
                totals = best[first:stop] + _saved(sums[j] - sums[first:stop], grid[j] - grid[first:stop])
                last[j], best[j] = first + (at := totals.argmax()), totals[at] - penalty
                np.minimum(beaten[first:stop], grid[j], out=beaten[first:stop], where=totals <= best[j])
        path = [len(grid) - 1]
        while path[-1]:
            path.append(last[path[-1]])
        return self._refined(grid[path[::-1]], self.n, grid[:0])

    def with_saving(self, needed: float, each: float = 0.0) -> Ints:
        """The segmentation at the largest penalty that saves `needed`, or the finest. A break saves `each` more."""
        if needed <= 0:
            return np.array([0, self.n])
        low, high = 1e-9 * needed / self.n, self._ranked[1][0] * self.n + needed
        while high > 1.002 * low:
            bounds = self.with_penalty(middle := np.sqrt(low) * np.sqrt(high))
            low, high = (middle, high) if self.saving(bounds) + each * (len(bounds) - 2) >= needed else (low, middle)
        return self.with_penalty(low)

    def _fits(self, starts: Ints, ends: Ints, ridge: float = 0.0) -> Floats:
        """What the segments from `starts` to `ends` each save."""
        sums, sizes = self.sums, ends - starts
        return _saved(sums[ends] - sums[starts] - sizes[:, None] * (sums[-1] / self.n), sizes + ridge)

    def _grid(self, least: float, most: int) -> Ints:
        if self.n <= min(_EXHAUSTIVE, self.reach):
            return np.union1d(0, self.following)
        intervals, best = self._ranked
        return np.union1d(0, self.following[self._split_in_order(intervals[best > least], most)])

    def _refined(self, bounds: Ints, leeway: int, fixed: Ints) -> Ints:
        """Move each break that is not `fixed`, by at most `leeway`, to the best split between its neighbours."""
        reach, free = self.reach, np.flatnonzero(~np.isin(bounds[1:-1], fixed)) + 1
        for i in [*free, *free]:
            start, end = max(bounds[i - 1], bounds[i] - reach), min(bounds[i + 1], bounds[i] + reach)
            first, last = max(start + self.min_size, bounds[i] - leeway), min(end - self.min_size, bounds[i] + leeway)
            if first < last:
                places = np.arange(first, last + 1)
                places = np.r_[bounds[i], places[self.following[places] == places]]
                bounds[i] = self._best_of(start, places, end)
        return bounds
