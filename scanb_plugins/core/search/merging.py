"""One segmentation from those of several groups, in which a change that several saw is one break."""

import math
from bisect import bisect_left, insort
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.search.group import Evidence
from scanb_plugins.core.search.level import Level
from scanb_plugins.core.search.watched import Watched

_SAME = 14.0
"""A group's break is one already found if its deviance there is within this of its best: about the 0.2% point."""
_SAME_SHARE = 0.25
"""Features that are not a column's level follow a change less closely, so they may fall short by this share too."""
_PLACING = {"level": 4.0, "levels": 2.0, "season": 2.0, "spread": 1.5, "rhythm": 0.1}
"""A change that several groups saw is placed by the highest deviance times this: the more direct a group's features,
the sharper its place. Rhythm sees only whole cycles."""
_INTERVAL = 7.35
"""The places within this deviance of the best hold a small step 95% of the time (Siegmund, 1988). The 5% to spare
are for the error in the noise's fit."""


@dataclass(eq=False)
class Break:
    """A break at `position`, the group that leads on it, and the deviance of each place from `start` on.

    `shares` has the deviance of each group that saw it.
    """

    position: int
    watched: Watched | None
    evidence: Evidence
    start: int
    profile: Floats
    shares: dict[Watched, float] = field(default_factory=dict)
    bends: bool = False
    """Whether it is more of a bend in a trend than a jump."""
    gradual: bool = False
    """Whether it stands for a ramp, which is its interval."""
    pinned: bool = False
    """Whether it is a sharp edge in a level, which places the change for all the groups."""

    @classmethod
    def all_of(cls, watched: Watched, bounds: list[int], n: int) -> Iterator["Break"]:
        """The breaks in a group's `bounds`, in a table of n rows."""
        for i, evidence in enumerate(watched.breaks.evidence(bounds).values(), 1):
            yield cls._of(watched, watched.breaks.group.sides(bounds, i), evidence, n)

    @classmethod
    def _of(cls, watched: Watched, sides: tuple[int, int, int], evidence: Evidence, n: int) -> "Break":
        group, (start, split, end) = watched.breaks.group, sides
        profile, bends = group.profile(start, end) / evidence.unit, watched.kind == "slope"
        if isinstance(group, Level) and group.degree and end - start > 2 * group.degree:
            jump, bend, _ = group.profiles(start, end)
            bends = bool(bend[split - start] > jump[split - start])
        if pinned := split in group.pinned:  # its own blocks placed it, whatever else lies between its neighbours
            near = np.abs(np.arange(start, end + 1) - split) <= group.limits.shortest
            profile = near * (-2 * evidence.log_p - np.maximum(profile[split - start] - profile, 0)).clip(0)
            profile[split - start] += 1e-9
        margin = min(group.limits.shortest, split - start, end - split)
        profile[:margin] = profile[len(profile) - margin + 1 :] = 0
        height, first = float(profile[split - start]), watched.outer(start) if start else 0
        if watched.rows is not None:
            last = watched.outer(end) if end < group.n else n
            profile = profile[watched.inner(np.arange(first, last + 1)) - start]
        evidence = evidence._replace(log_p=evidence.log_p - math.log(watched.share))
        sharp = pinned and isinstance(group, Level)
        return cls(watched.outer(split), watched, evidence, first, profile, {watched: height}, bends, pinned=sharp)

    @classmethod
    def unsupported(cls, position: int) -> "Break":
        """A break of which no group can say anything."""
        return cls(position, None, Evidence(), position, np.zeros(1))

    @property
    def kind(self) -> str:
        """The kind of the leading group."""
        return self.watched.kind if self.watched else ""

    def weakness(self) -> tuple[float, float]:
        """A key that puts the surest break first."""
        return self.evidence.log_p, -self.evidence.statistic

    def vagueness(self) -> tuple[bool, float]:
        """A key that puts the best placed break first."""
        return not self.pinned, -_PLACING.get(self.kind, 1) * self.deviance(self.position)

    def deviance(self, position: int) -> float:
        """The evidence for this break if it were at `position`."""
        return float(self.profile[position - self.start]) if 0 <= position - self.start < len(self.profile) else 0.0

    @property
    def interval(self) -> tuple[int, int]:
        """The first and last places that the evidence does not rule out."""
        inside = np.flatnonzero(self.profile[1:-1] >= self.profile.max() - _INTERVAL) + self.start + 1
        return int(inside.min(initial=self.position)), int(inside.max(initial=self.position))

    def is_also(self, other: "Break") -> bool:
        """Whether a weaker break of another group is this one again."""
        assert self.watched and other.watched
        best, own = other.deviance(other.position), self.deviance(self.position)
        slack = _SAME_SHARE * best * (not self.kind == other.kind == "level")
        return other.watched not in self.shares and (
            abs(self.position - other.position) < other.watched.shortest // 2
            or best - other.deviance(self.position) < min(0.75 * best, max(_SAME, slack))
            or own - self.deviance(other.position) < min(own, _SAME) / 2
            or (self.kind == other.kind and own + best - self._joint(other).max() < min(_SAME, own / 4, best / 4))
        )

    def _joint(self, other: "Break") -> Floats:
        """The deviance of each place if both breaks are there."""
        places = np.arange(self.start, self.start + len(self.profile)) - other.start
        inside = (places >= 0) & (places < len(other.profile)) & (self.profile > 0)
        return np.asarray(self.profile + inside * other.profile.take(places, mode="clip"))

    def absorb(self, other: "Break") -> None:
        """Count another group's evidence of this change. That of two columns is separate evidence of its place."""
        assert self.watched and other.watched
        self.shares |= other.shares
        self.evidence = min(self.evidence, other.evidence, key=lambda evidence: evidence.log_p)
        if self.kind == other.kind or {self.kind, other.kind} == {"level", "levels"}:
            self.profile = self._joint(other)
            self.position = self.start + int(self.profile.argmax())


def merged(breaks: list[Break], following: Ints, min_size: int) -> list[Break]:
    """The breaks in time order, at admissible times and `min_size` apart."""
    distinct: list[Break] = []
    for new in sorted(breaks, key=Break.vagueness):
        at = bisect_left(distinct, new.position, key=lambda each: each.position)
        beside = sorted(distinct[max(0, at - 1) : at + 1], key=lambda each: abs(each.position - new.position))
        if same := next((old for old in beside if old.is_also(new)), None):
            same.absorb(new)
        else:
            distinct.append(new)
        distinct.sort(key=lambda each: each.position)
    bounds, kept = [0, len(following) - 1], []
    for each in sorted(distinct, key=Break.weakness):
        earlier = int(following[max(0, int(np.searchsorted(following, each.position, side="right")) - 1)])
        for place in sorted({earlier, int(following[each.position])}, key=each.deviance, reverse=True):
            at = bisect_left(bounds, place)
            if at and min(place - bounds[at - 1], bounds[at] - place) >= min_size:
                each.position = place
                insort(bounds, place)
                kept.append(each)
                break
    return sorted(kept, key=lambda each: each.position)
