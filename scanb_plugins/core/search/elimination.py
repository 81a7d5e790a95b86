"""A group's breaks: propose many, drop those that fail their test, and look again between the rest."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.special import chdtri

from scanb_plugins.core.search.group import Group
from scanb_plugins.core.search.level import Level
from scanb_plugins.core.search.proposals import propose

_KEPT = math.log(0.1)
"""The search keeps breaks up to this p-value, whatever alpha is, so that no p-value depends on alpha."""
_ROUNDS = 4


class Breaks:
    """Nested segmentations of one group. Each has a p-value: that of its weakest break, given the others."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self._splits: dict[tuple[int, int], tuple[int, float]] = {}
        bounds, noise = propose(group)
        # A segment's best split gains this much by chance about half of the time.
        self._worth = noise * chdtri(group.freedom, 0.03) / group.freedom
        kept, tried = [0, group.n], set()
        for turn in range(_ROUNDS):
            self._refit(bounds)
            bounds = self._placed(self._extended(bounds, cautious=not turn))
            if tuple(bounds) in tried:
                break
            tried.add(tuple(bounds))
            bounds = self._pruned(bounds)
            grown, kept = len(bounds) > len(kept), max(bounds, kept, key=len)
            if not grown and (turn or len(tried.pop()) <= 3) and not isinstance(group, Level):
                break
            if not grown and turn:
                break
            tried.add(tuple(bounds))
        self._refit(kept)
        if len(kept) == 2 and (split := self._split(0, group.n)[0]) > 0:
            kept = [0, split, group.n]
        self._path = self._eliminate(kept)
        self._seen: list[tuple[float, list[int]]] = []

    def at(self, log_level: float) -> list[int]:
        """The finest segmentation whose p-value is at most this level."""
        return next((bounds for log_p, bounds in self._steps() if log_p <= log_level), [0, self.group.n])

    def best(self) -> tuple[float, list[int]]:
        """The log p-value of "no change", and the segmentation that gives it."""
        return min(self._steps(), default=(math.inf, [0, self.group.n]))

    def _steps(self) -> Iterator[tuple[float, list[int]]]:
        yield from self._seen
        for step in self._path:
            self._seen.append(step)
            yield step

    def _eliminate(self, bounds: list[int]) -> Iterator[tuple[float, list[int]]]:
        while len(bounds) > 2:
            log_p = self._log_p(bounds)
            yield max(log_p), bounds
            bounds = self._without(bounds, {1 + int(np.argmax(log_p))})

    def _log_p(self, bounds: list[int]) -> list[float]:
        return [self.group.evidence(bounds, i).log_p for i in range(1, len(bounds) - 1)]

    def _pruned(self, bounds: list[int]) -> list[int]:
        """Drop each failing break that is weaker than both its neighbours, until none fails."""
        while len(bounds) > 2:
            found = [self.group.evidence(bounds, i) for i in range(1, len(bounds) - 1)]
            weakness = [(-math.inf, 0.0), *((e.log_p, -e.statistic) for e in found), (-math.inf, 0.0)]
            dropped = {
                i
                for i in range(1, len(bounds) - 1)
                if weakness[i][0] > _KEPT and weakness[i - 1] < weakness[i] >= weakness[i + 1]
            }
            if not dropped:
                break
            bounds = self._without(bounds, dropped)
        return bounds

    def _without(self, bounds: list[int], dropped: set[int]) -> list[int]:
        """The other bounds, with the neighbours of the dropped ones placed again."""
        left = [i for i in range(len(bounds)) if i not in dropped]
        moved = {k for k, i in enumerate(left) if {i - 1, i + 1} & dropped}
        return self._placed([bounds[i] for i in left], moved)

    def _placed(self, bounds: list[int], which: set[int] | None = None) -> list[int]:
        """Each break, or each of `which`, at the best split between its neighbours."""
        bounds, reach = bounds.copy(), self.group.limits.reach
        for i in range(1, len(bounds) - 1):
            if which is None or i in which:
                split = self._split(max(bounds[i - 1], bounds[i] - reach), min(bounds[i + 1], bounds[i] + reach))[0]
                bounds[i] = split if split > 0 else bounds[i]
        return bounds

    def _extended(self, bounds: list[int], cautious: bool) -> list[int]:
        """`bounds` with each segment's best split, if its gain is worth a test, and the group's own candidates."""
        group = self.group
        worth = 7 * group.noise.variance if isinstance(group, Level) else self._worth / 2
        splits = [self._split(start, end) for start, end in pairwise(bounds)]
        more = {split for split, gain in splits if split > 0 and gain > worth}
        extended = sorted({*bounds, *more})
        for place in group.candidates(bounds):
            if min(abs(place - bound) for bound in extended) >= group.limits.shortest:
                extended.append(place)
        return sorted(extended)

    def _split(self, start: int, end: int) -> tuple[int, float]:
        if (start, end) not in self._splits:
            self._splits[start, end] = self.group.best_split(start, end)
        return self._splits[start, end]

    def _refit(self, bounds: list[int]) -> None:
        if isinstance(self.group, Level):
            before = self.group.noise.gain, self.group.noise.variance
            noise = self.group.fit(bounds).noise
            if not np.allclose(before, (noise.gain, noise.variance), rtol=0.1, atol=0):
                self._splits.clear()
