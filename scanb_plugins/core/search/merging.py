"""One segmentation from those of several tests. Breaks that can share a place pay for it once."""

import math
from bisect import bisect_left, insort
from dataclasses import dataclass

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.search.findings import Finding

_LEVEL = 0.01
"""A finding keeps a place of its own if what that saves is significant at this level."""
_ORDER = {"relation": 0, "level": 1, "drift": 3}
"""The sharpest kinds are placed first. The kernels come third."""
_INTERVAL = 7.35
"""The places within this deviance of the best hold a small step 95% of the time (Siegmund, 1988). The 5% to spare
are for the error in the noise's fit."""


@dataclass(eq=False)
class Break:
    """A change at a row of the table, and what each test that saw it found. The first placed it."""

    position: int
    findings: list[Finding]

    @property
    def surest(self) -> Finding:
        """The finding with the least p-value."""
        return min(self.findings, key=lambda each: (each.log_p, -each.statistic))

    @property
    def log_p(self) -> float:
        """The log of its p-value."""
        return self.surest.log_p if self.findings else 0.0

    @property
    def statistic(self) -> float:
        """Its standardised statistic."""
        return self.surest.statistic if self.findings else 0.0

    def losses(self, places: Ints) -> Floats:
        """The deviance that is lost by a move to each place, in the tests of the kind that placed it."""
        kind = self.findings[0].kind
        return np.asarray(np.sum([each.loss(places) for each in self.findings if each.kind == kind], axis=0))

    def median(self) -> int:
        """The place with half of the likelihood on each side. On average it is nearer than the likeliest."""
        first = self.findings[0]
        if first.shape not in ("step", "fade"):
            return self.position
        places = np.arange(first.places[0], first.places[-1] + 1)
        losses = self.losses(places)
        weights = np.exp((losses.min() - losses) / 2).cumsum()
        return int(places[np.searchsorted(weights, weights[-1] / 2)])

    @property
    def interval(self) -> tuple[int, int]:
        """The first and last rows that it may be at."""
        if not self.findings:
            return self.position, self.position
        first = self.findings[0]
        places = np.arange(first.places[0], first.places[-1] + 1)
        losses = self.losses(places)
        likely = [self.position, *places[losses <= losses.min() + _INTERVAL][[0, -1]].tolist()]
        return min(likely), max(likely)

    def takes(self, other: Finding) -> bool:
        """Whether another test's finding can share a place with these for less than a place of its own would cost."""
        first = self.findings[0]
        if any(each.source is other.source for each in self.findings):
            return False
        if -first.unseen <= other.position - self.position <= other.unseen:
            return True
        places = np.r_[self.position, other.position, other.places]
        own, theirs = self.losses(places), other.loss(places)
        own -= own[0]
        return bool(np.any((own + theirs < _leeway(other)) & (own < _leeway(first))))

    def take(self, other: Finding) -> None:
        """Count a finding in. One of the same kind, about another column, is separate evidence of the place.

        A stronger one of another kind takes over if it cannot come to this place.
        """
        first = self.findings[0]
        if (
            other.kind != first.kind
            and other.evidence > first.evidence
            and other.loss(np.array(self.position)) >= _leeway(other)
        ):
            self.position, self.findings = other.position, [other, *self.findings]
            return
        self.findings.append(other)
        if other.kind == first.kind:
            places = np.r_[self.position, np.concatenate([each.places for each in self.findings])]
            self.position = int(places[self.losses(places).argmin()])


def _leeway(finding: Finding) -> float:
    """The deviance that a finding may lose by a move. A kernel's is rough, so it may lose a quarter."""
    price = min(2 * (finding.log_places - math.log(_LEVEL)), 0.75 * finding.evidence)
    return max(price, 0.25 * finding.evidence * (finding.kind != "level"))


def merged(findings: list[Finding], following: Ints, min_size: int) -> list[Break]:
    """The breaks in time order, at admissible times and `min_size` apart."""
    distinct: list[Break] = []
    for new in sorted(findings, key=lambda each: (each.log_p > -3, _ORDER.get(each.kind, 2), each.log_p)):
        at = bisect_left(distinct, new.position, key=lambda each: each.position)
        beside = sorted(distinct[max(0, at - 1) : at + 1], key=lambda each: abs(each.position - new.position))
        if same := next((old for old in beside if old.takes(new)), None):
            same.take(new)
        else:
            distinct.append(Break(int(new.position), [new]))
        distinct.sort(key=lambda each: each.position)
    bounds, kept = [0, len(following) - 1], []
    for each in sorted(distinct, key=lambda each: each.log_p):
        each.position = each.median()
        earlier = following[max(0, int(np.searchsorted(following, each.position, side="right")) - 1)]
        places = np.array([following[each.position], earlier])
        for place in places[each.losses(places).argsort(kind="stable")].tolist():
            at = bisect_left(bounds, place)
            if at and min(place - bounds[at - 1], bounds[at] - place) >= min_size:
                each.position = place
                insort(bounds, place)
                kept.append(each)
                break
    return sorted(kept, key=lambda each: each.position)
