"""A group's breaks: propose many, drop those that fail their test, and look again between the rest."""

import math
from bisect import bisect_left
from collections.abc import Callable
from itertools import pairwise

from scanb_plugins.core.search.group import Group
from scanb_plugins.core.search.proposals import propose

KEPT = math.log(0.05)
"""The search keeps breaks up to this p-value, whatever alpha is, so that no p-value depends on alpha."""
_ROUNDS = 4


class Breaks:
    """Nested segmentations of one group. Each has a p-value: that of its weakest break, given the others."""

    def __init__(self, group: Group) -> None:
        self.group, kept, tried = group, [0, group.n], []
        bounds = self._joined([0, *sorted(group.pinned), group.n], propose(group))
        for _ in range(_ROUNDS):
            group.adapt(bounds)
            bounds = self._screened(self._placed(self._extended(bounds)))
            if bounds in tried or bounds == kept:
                break
            tried.append(bounds)
            bounds = self._tested(bounds)
            if len(bounds) > len(kept) or (len(bounds) == len(kept) > 2):
                kept = bounds
            tried.append(bounds)
        group.adapt(kept)
        self._whole = len(kept) == 2
        self._steps = [kept]

    def at(self, log_level: float) -> list[int]:
        """The finest segmentation whose p-value is at most this level."""
        step = 0
        while len(bounds := self._step(step)) > 2:
            screens = (self.group.screen(bounds, i) for i in range(1, len(bounds) - 1))
            if max(screens) <= log_level and max(self._log_p(bounds)) <= log_level:
                break
            step += 1
        return bounds

    def best(self) -> tuple[float, list[int]]:
        """The log p-value of "no change", and the segmentation that gives it."""
        found = [(math.inf, self._step(0))]
        while len(bounds := self._step(len(found) - 1)) > 2 and found[-1][0] > -745:  # where a p-value underflows
            found.append((max(self._log_p(bounds)), bounds))
        return min(found, key=lambda step: step[0])

    def _step(self, step: int) -> list[int]:
        """The segmentation after so many of the weakest breaks have gone. If none was kept, the best split stands in."""
        if self._whole:
            split = -1 if step else self.group.best_split(0, self.group.n)[0]
            return [0, split, self.group.n] if split > 0 else [0, self.group.n]
        if step == len(self._steps):
            log_p = self._log_p(bounds := self._steps[-1])
            self._steps.append(self._without(bounds, {1 + log_p.index(max(log_p))}))
        return self._steps[step]

    def _log_p(self, bounds: list[int]) -> list[float]:
        return [self.group.evidence(bounds, i).log_p for i in range(1, len(bounds) - 1)]

    def _screened(self, bounds: list[int]) -> list[int]:
        """Drop the hopeless breaks, which may show the noise to be slower than it seemed, and others hopeless."""
        while len(fewer := self._pruned(bounds, self.group.screen)) < len(bounds):
            bounds = fewer
            self.group.adapt(bounds)
        return bounds

    def _tested(self, bounds: list[int]) -> list[int]:
        """Drop the breaks that fail their test. One is tested again when its neighbours move, and at the end."""
        known: dict[tuple[int, ...], float] = {}

        def log_p(each: list[int], i: int) -> float:
            if (sides := tuple(each[i - 1 : i + 2])) not in known:
                quick = self.group.screen(each, i)
                sure = each[i] in self.group.pinned
                known[sides] = quick if sure or quick > KEPT else self.group.evidence(each, i).log_p
            return known[sides]

        while len(fewer := self._pruned(bounds, log_p)) < len(bounds):
            bounds = fewer
            known.clear()
        return bounds

    def _pruned(self, bounds: list[int], log_p: Callable[[list[int], int], float]) -> list[int]:
        """Drop each failing break that is weaker than both its neighbours, until none fails."""
        while len(bounds) > 2:
            inner = range(1, len(bounds) - 1)
            weakness = [-math.inf, *(log_p(bounds, i) for i in inner), -math.inf]
            dropped = {i for i in inner if max(KEPT, weakness[i - 1]) < weakness[i] >= weakness[i + 1]}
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
            if (which is None or i in which) and bounds[i] not in self.group.pinned:
                start, end = max(bounds[i - 1], bounds[i] - reach), min(bounds[i + 1], bounds[i] + reach)
                split = self.group.best_split(start, end)[0]
                bounds[i] = split if split > 0 else bounds[i]
        return bounds

    def _extended(self, bounds: list[int]) -> list[int]:
        """`bounds` with each segment's best split, unless it is hopeless, and with the group's own candidates."""
        group, extended = self.group, bounds.copy()
        for start, end in pairwise(bounds):
            split = group.best_split(start, end)[0]
            if split > 0 and group.screen([start, split, end], 1) <= KEPT:
                extended.append(split)
        return self._joined(sorted(extended), group.candidates(bounds))

    def _joined(self, bounds: list[int], places: list[int]) -> list[int]:
        """`bounds` with those of `places` that leave room for a segment."""
        for place in places:
            at = bisect_left(bounds, place)
            if at and min(place - bounds[at - 1], bounds[at] - place) >= self.group.limits.shortest:
                bounds.insert(at, place)
        return bounds
