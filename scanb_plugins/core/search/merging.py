"""One segmentation from those of several groups, in which a change that several saw is one break."""

import math
from bisect import bisect_left, insort
from dataclasses import dataclass, field

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.search.group import Evidence
from scanb_plugins.core.search.watched import Watched

_SAME = 14.0
"""A group's break is one already found if its deviance there is within this of its best: about the 0.2% point."""
_SAME_SHARE = 0.25
"""Features that are not a column's level follow a change less closely, so they may fall short by this share too."""


@dataclass
class Break:
    """A break at `position`, with the group that is surest of it and the deviance of each place from `start` on."""

    position: int
    watched: Watched
    evidence: Evidence
    start: int
    profile: Floats
    seen_by: list[Watched] = field(default_factory=list)

    @classmethod
    def of(cls, watched: Watched, bounds: list[int], i: int, n: int) -> "Break":
        """The break `bounds[i]` of a group, in a table of n rows."""
        group = watched.breaks.group
        evidence, (start, split, end) = group.evidence(bounds, i), group.sides(bounds, i)
        profile = group.profile(start, end) / evidence.unit
        margin = min(group.limits.shortest, split - start, end - split)
        profile[:margin] = profile[len(profile) - margin + 1 :] = 0
        first = watched.outer(start) if start else 0
        if watched.rows is not None:
            last = watched.outer(end) if end < group.n else n
            profile = profile[watched.inner(np.arange(first, last + 1)) - start]
        evidence = evidence._replace(log_p=evidence.log_p - math.log(watched.share))
        return cls(watched.outer(split), watched, evidence, first, profile, [watched])

    def deviance(self, position: int) -> float:
        """The evidence for this break if it were at `position`."""
        return float(self.profile[position - self.start]) if 0 <= position - self.start < len(self.profile) else 0.0

    def absorb(self, other: "Break") -> None:
        """Count another group's view of this change. The levels of two columns are separate evidence of its place."""
        self.seen_by.append(other.watched)
        if self.watched.kind == other.watched.kind in ("level", "spread", "season"):
            places = np.arange(self.start, self.start + len(self.profile)) - other.start
            inside = (places >= 0) & (places < len(other.profile))
            self.profile[inside] += other.profile[places[inside]] * (self.profile[inside] > 0)
            self.position = self.start + int(self.profile.argmax())


def merged(breaks: list[Break], min_size: int) -> list[Break]:
    """The breaks in time order, each taken in the order of its p-value unless it is a surer one again."""
    kept: list[Break] = []
    for new in sorted(breaks, key=lambda each: (each.watched.kind != "level", each.evidence.log_p)):
        at = bisect_left(kept, new.position, key=lambda each: each.position)
        beside = [old for old in kept[max(0, at - 1) : at + 1] if new.watched not in old.seen_by]
        best, same = new.deviance(new.position), None
        for old in sorted(beside, key=lambda each: abs(each.position - new.position)):
            levels = new.watched.kind == old.watched.kind == "level"
            if (
                abs(old.position - new.position) < max(min_size, new.watched.breaks.group.limits.shortest // 2)
                or best - new.deviance(old.position) < min(best / 2, max(_SAME, _SAME_SHARE * best * (not levels)))
                or old.deviance(old.position) - old.deviance(new.position) < min(old.deviance(old.position), _SAME) / 2
            ):
                same = old
                break
        if same:
            same.absorb(new)
            kept.sort(key=lambda each: each.position)
        else:
            insort(kept, new, key=lambda each: each.position)
    return kept
