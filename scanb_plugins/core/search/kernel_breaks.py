"""The breaks that kernels find in some rows: each finalist's best set, with a p-value for each break."""

import math
from dataclasses import replace

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.kernel.evidence import Evidence
from scanb_plugins.core.kernel.scan import Scan
from scanb_plugins.core.kernel.statistic import gains
from scanb_plugins.core.search.findings import Finding, of_kernel
from scanb_plugins.core.search.moves import weakest
from scanb_plugins.core.search.partitions import partitions
from scanb_plugins.core.search.sources import Source

SURE = math.log(0.05)
"""A break with this log p-value parts the problem."""
_FURTHER = 0.5
"""Each break but the first must take this off a set's log p-value, since sets of any size were tried."""
_RUNGS = 12
"""In a larger set, about one break in so many leaves the ladder at each rung."""


def surest(source: Source, start: int, end: int, share: float, candidate: bool) -> tuple[list[Finding], list[Finding]]:
    """In the table's rows from `start` to `end`: the breaks of the best set that has a sure one, and then the others.

    With no sure one, the first are those that come nearest. There are some even if none is near, for a `candidate`.
    """
    first, last = np.searchsorted(source.rows, [start, end]).tolist()
    scans = source.finalists(first, last, share) if last - first >= 2 * source.models.request.shortest else []
    scans = [scan for scan in scans if len(scan.features) >= 2 * scan.shortest]
    hopeful = [scan for scan in scans if scan.hope < 0] or scans[:candidate]
    n = len(source.models.table.values) * (last - first) // (end - start)
    sets = [BestSet(replace(scan, log_bank_share=scan.log_bank_share + math.log(share), series=n)) for scan in hopeful]
    ranked = enumerate(sorted(sets, key=lambda each: each.rank))
    found = [each.findings(source.rows[first:last]) for rank, each in ranked if each.log_p <= SURE or not rank]
    best = min(found, key=lambda own: max(_least(own), SURE), default=[])
    return best, [each for own in found if own is not best for each in own]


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

    def findings(self, rows: Ints) -> list[Finding]:
        """Its breaks, in a table that has the scan at these `rows`."""
        log_p = np.maximum(self._ladder(), self.log_p) if self.log_p < 0 else np.full(self.top.count, self.log_p)
        return [of_kernel(self.top, index, rows, float(each)) for index, each in enumerate(log_p)]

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
