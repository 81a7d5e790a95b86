"""The breaks that kernels find: those of the surest kernel, and then those within each segment that they part."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.kernel.evidence import Evidence
from scanb_plugins.core.kernel.scan import Scan
from scanb_plugins.core.kernel.statistic import gains
from scanb_plugins.core.progress import Advance
from scanb_plugins.core.search.findings import Finding, of_kernel
from scanb_plugins.core.search.moves import weakest
from scanb_plugins.core.search.partitions import partitions

Finalists: TypeAlias = Callable[[int, int, float], list[Scan]]
"""The scans to search in the rows from a start to an end, the most hopeful first. They have a share of alpha in all."""

SURE = math.log(0.05)
"""A break with this log p-value parts the problem."""
_PLAIN = math.log(1e-4)
"""The break of another kernel than the surest is kept at this log p-value, since a segment alone may not show it."""
_FURTHER = 0.5
"""Each break but the first must take this off a set's log p-value, since sets of any size were tried."""
_WITHIN = 0.5
"""The segments of a sure set have at most this part of the kernels' share, each by its length."""
_RUNGS = 12
"""In a larger set, about one break in so many leaves the ladder at each rung."""


def kernel_findings(
    finalists: Finalists, n: int, shortest: int, share: float, settling: int, advance: Advance
) -> Iterator[Finding]:
    """Every break in n rows, and the best candidate. Each segment gets its own ranks, axes and landmarks.

    The first `settling` rows after a break are left out of that, since they were predicted from its other side.
    """
    waiting = [(0, n)]
    while waiting:
        start, end = waiting.pop()
        whole = end - start == n
        own = share if whole else share * _WITHIN * (end - start) / n
        scans = finalists(start, end, own) if end - start >= 2 * shortest else []
        scans = [scan for scan in scans if len(scan.features) >= 2 * scan.shortest]
        hopeful = [scan for scan in scans if scan.hope < 0] or scans[:whole]
        sets = [BestSet(replace(scan, log_bank_share=math.log(own), series=n)) for scan in hopeful]
        found, others = _surest(sets, start)
        yield from (replace(each, source=finalists) for each in found if whole or each.log_p < 0)
        yield from (each for each in others if each.log_p < _PLAIN)
        sure = [each.position for each in found if each.log_p <= SURE]
        spans = zip([start, *(at + settling for at in sure)], [*sure, end], strict=True)
        parts = [(first, last) for first, last in spans if sure and first < last]
        waiting += parts
        advance(end - start - sum(last - first for first, last in parts))


def _surest(sets: list["BestSet"], first: int) -> tuple[list[Finding], list[Finding]]:
    """The breaks of the best set that has a sure one, or else those that come nearest. Then those of the others."""
    ranked = sorted(sets, key=lambda each: each.rank)
    found = [each.findings(first) for rank, each in enumerate(ranked) if each.log_p <= SURE or not rank]
    surest = min(found, key=lambda own: max(_least(own), SURE), default=[])
    return surest, [each for own in found if own is not surest for each in own]


def _least(findings: list[Finding]) -> float:
    return min(each.log_p for each in findings)


def _chance(evidence: Evidence) -> float:
    return evidence.chance + _FURTHER * (evidence.count - 1)


def _log_p(evidence: Evidence) -> float:
    return chance if (chance := _chance(evidence)) > 0 else max(chance, evidence.slow)


def _merit(evidence: Evidence) -> tuple[bool, float]:
    """A sure set comes before any other, and is judged by both of its tests."""
    if (log_p := _log_p(evidence)) > SURE:
        return True, log_p
    return False, _chance(evidence) + evidence.slow + evidence.count / 2


class BestSet:
    """One kernel's best set of breaks, and the `log_p` of no change in that kernel. The surest has the least `rank`."""

    def __init__(self, scan: Scan) -> None:
        first, *others = partitions(scan)
        self.top = Evidence(scan, first)
        self.log_p = _log_p(self.top)
        for other in (Evidence(scan, bounds) for bounds in others):  # only two are in memory at once
            self.top, self.log_p = min(self.top, other, key=_merit), min(self.log_p, _log_p(other))
        self.rank = (True, self.log_p) if self.log_p > SURE else (False, _merit(self.top)[1])

    def findings(self, first: int) -> list[Finding]:
        """Its breaks, in a table whose row `first` is the scan's first."""
        log_p = np.maximum(self._ladder(), self.log_p) if self.log_p < 0 else np.full(self.top.count, self.log_p)
        return [of_kernel(self.top, index, first, float(each)) for index, each in enumerate(log_p)]

    def _ladder(self) -> Floats:
        """Each break's log p-value against slow noise, which is that of the surest set that holds it.

        The weakest breaks are dropped in turn, and a set must beat every set below it.
        """
        top, noise = self.top, self.top.noise
        sums = top.scan.sums @ (top.axes / np.sqrt(top.long_run))
        rungs = [noise.fit(top.bounds)]
        while len(bounds := rungs[-1].bounds) > 2:
            heights = gains(sums, bounds[:-2], bounds[1:-1], bounds[2:])
            dropped = weakest(heights, np.sort(heights)[len(heights) // _RUNGS])
            rungs.append(noise.fit(np.delete(bounds, dropped + 1)))
        log_p = np.full(top.count, np.inf)
        for k, rung in enumerate(rungs[:-1]):
            held = np.searchsorted(top.bounds, rung.bounds[1:-1]) - 1
            log_p[held] = np.minimum(log_p[held], max(noise.log_p(rung, lower) for lower in rungs[k + 1 :]))
        return np.asarray(log_p - top.scan.log_bank_share)
