"""A group's breaks: propose many, drop those that fail their test, and look again between the rest."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from itertools import pairwise
from operator import itemgetter

from scanb_plugins.core.search.group import BREAK, KEPT, Evidence, Group
from scanb_plugins.core.search.proposals import propose
from scanb_plugins.core.search.trains import SEVERAL, whole_train

_ROUNDS = 4
_LENIENT = 10
_LONG_TRAIN = 16
"""Fewer steps may pay their price by chance, in slow noise with heavy tails."""
_CROWD, _AS_WEAK = 256, 1.05
"""Among more breaks, those within this factor of the weakest log p-value go with it. Singly they cost their square."""


class Breaks:
    """Nested segmentations of one group. Each has a p-value: that of its weakest break, given the others."""

    def __init__(self, group: Group) -> None:
        self.group, kept, tried = group, [0, group.n], []
        self.proposed = whole_train(group, propose(group))[1:-1]
        bounds = self._completed(group.joined([0, *sorted(group.pinned), group.n], self.proposed))
        for _ in range(_ROUNDS):
            group.adapt(bounds)
            bounds = self._screened(self._placed(self._extended(bounds)))
            if bounds in tried or bounds == kept:
                break
            tried.append(bounds)
            if not group.adapts and bounds[1:-1] == [group.best_split(0, group.n)[0]] == self._extended(bounds)[1:-1]:
                break  # it stands in below, and is tested only if it is asked about
            bounds = self._spared(bounds, self._tested(bounds))
            if len(bounds) > len(kept) or (len(bounds) == len(kept) > 2):
                kept = bounds
            tried.append(bounds)
        group.adapt(kept, last=True)
        # If no break was kept, the best split stands in, to give the p-value of "no change".
        split = group.best_split(0, group.n)[0] if len(kept) == 2 else -1
        self._steps: list[dict[int, Evidence]] = []
        self._first = [0, split, group.n] if split > 0 else kept

    def at(self, log_level: float) -> list[int]:
        """The finest segmentation whose p-value is at most this level."""
        if len(self._first) == 3 and self.group.screen(self._first, 1) > log_level:
            return [0, self.group.n]
        step = 0
        while _weakest(self._step(step)) > log_level:
            step += 1
        steps = map(self._discounted, self._steps) if self._steps[step] else [{}]
        return [0, *next(found for found in steps if _weakest(found) <= log_level), self.group.n]

    def best(self) -> tuple[float, list[int]]:
        """The log p-value of "no change", and the segmentation that gives it."""
        best, step = (math.inf, self._first), 0
        while (found := self._step(step)) and best[0] > -745:  # where a p-value underflows
            best, step = min(best, (_weakest(found), [0, *found, self.group.n]), key=lambda each: each[0]), step + 1
        return best

    def evidence(self, bounds: list[int]) -> dict[int, Evidence]:
        """The evidence for each break, in one of these segmentations or in any other."""
        found = next((each for each in self._steps if len(each) == len(bounds) - 2 and [*each] == bounds[1:-1]), None)
        return self._discounted(found) if found else self._each(bounds)

    def _each(self, bounds: list[int]) -> dict[int, Evidence]:
        return {at: self.group.evidence(bounds, i) for i, at in enumerate(bounds[1:-1], 1)}

    def _discounted(self, found: dict[int, Evidence]) -> dict[int, Evidence]:
        """The k-th surest break's p-value over k (Benjamini and Hochberg, 1995), but never under the surest's.

        That holds the share of false breaks among many real ones. It is not for a level, which may wander: its many
        breaks may as well show that its noise is misjudged.
        """
        if self.group.limits.memory == math.inf or len(found) < 2:
            return found
        order = sorted(each.log_p for each in found.values())
        return {
            at: each._replace(log_p=max(order[0], each.log_p - math.log(bisect_right(order, each.log_p))))
            for at, each in found.items()
        }

    def _step(self, step: int) -> dict[int, Evidence]:
        """The breaks that are left when the weakest has gone so many times.

        One that goes may be real, so it takes no evidence from the others: a neighbour moves only if that gains some.
        """
        if not self._steps:
            self._steps.append(self._each(self._first))
        if step == len(self._steps):
            last = self._steps[-1]
            gone = {max(last, key=lambda at: last[at].log_p)}
            if len(last) > _CROWD:
                level = _AS_WEAK * _weakest(last)
                gone |= {at for at, each in last.items() if each.log_p >= level}
            found = {at: each for at, each in last.items() if at not in gone}
            bounds = [0, *found, self.group.n]
            beside = {bisect_left(bounds, at) - back for at in gone for back in (0, 1)}
            for i in sorted(beside - {0, len(bounds) - 1}):
                was, bounds[i] = bounds[i], self._place(bounds, i)
                if (evidence := self.group.evidence(bounds, i)).log_p < found[was].log_p:
                    del found[was]
                    found[bounds[i]] = evidence
                else:
                    bounds[i] = was
            self._steps.append(dict(sorted(found.items())))
        return self._steps[step]

    def _completed(self, bounds: list[int]) -> list[int]:
        """`bounds` with the few breaks that they lack, if the noise that they leave is slow for want of those.

        One missing step would else teach the noise a long memory, beside which all the others would fail in turn.
        """
        group, finer = self.group, bounds
        if len(bounds) < SEVERAL + 2 or not group.lingers(bounds):
            return bounds
        for _ in range(_ROUNDS + (len(bounds) // 32).bit_length()):  # each round finds over half of those left
            finer = self._placed(finer)
            if not (missed := [at for start, end in pairwise(finer) for at in self._missed(start, end)]):
                best = min([0, group.n], bounds, finer, key=self._priced)
                return finer if best is finer else bounds
            if len(finer := sorted(finer + missed)) > 1.5 * len(bounds):
                break
        return bounds

    def _missed(self, start: int, end: int) -> list[int]:
        """A segment's best split if it pays its price, or else that and the next best, as for an episode's edges."""
        (split, gain), price = self.group.best_split(start, end), BREAK * self.group.typical[-1][1]
        if split < 0 or gain > price:
            return [split] * (split > 0)
        other, more = max(self.group.best_split(start, split), self.group.best_split(split, end), key=itemgetter(1))
        return [split, other] if gain + more > 2 * price else []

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

    def _spared(self, bounds: list[int], fewer: list[int]) -> list[int]:
        """`fewer`, unless it has lost most of a long train of steps that pay their price and leave no slow noise.

        A real step that is dropped makes the noise look slow, so its neighbours fail, and theirs, to the train's end.
        """
        if len(bounds) < max(_LONG_TRAIN, 2 * len(fewer)) or not self.group.forgets(bounds):
            return fewer
        return fewer if self.group.repeats(bounds) else min(fewer, bounds, key=self._priced)

    def _priced(self, bounds: list[int]) -> float:
        return self.group.criterion(bounds) + BREAK * len(bounds)

    def _pruned(self, bounds: list[int], log_p: Callable[[list[int], int], float]) -> list[int]:
        """Drop each failing break that is weaker than both its neighbours, until none fails."""
        while len(bounds) > 2:
            inner = range(1, len(bounds) - 1)
            weakness = [-math.inf, *(log_p(bounds, i) for i in inner), -math.inf]
            # Among sure breaks a doubtful one is likely real, and to drop it would make its neighbours look like noise.
            level = KEPT + math.log(max(1, min(sum(each < 2 * KEPT for each in weakness) - 3, _LENIENT)))
            dropped = {i for i in inner if max(level, weakness[i - 1]) < weakness[i] >= weakness[i + 1]}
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
        bounds = bounds.copy()
        for i in range(1, len(bounds) - 1):
            if which is None or i in which:
                bounds[i] = self._place(bounds, i)
        return bounds

    def _place(self, bounds: list[int], i: int) -> int:
        at, reach = bounds[i], self.group.limits.reach
        if at in self.group.pinned:
            return at
        split = self.group.best_split(max(bounds[i - 1], at - reach), min(bounds[i + 1], at + reach))[0]
        return split if split > 0 else at

    def _extended(self, bounds: list[int]) -> list[int]:
        """`bounds` with each segment's best split, unless it is hopeless, and with the group's own candidates."""
        group, extended = self.group, bounds.copy()
        for start, end in pairwise(bounds):
            split = group.best_split(start, end)[0]
            if split > 0 and group.screen([start, split, end], 1) <= KEPT:
                extended.append(split)
        return group.joined(sorted(extended), group.candidates(bounds))


def _weakest(found: dict[int, Evidence]) -> float:
    return max((each.log_p for each in found.values()), default=-math.inf)
