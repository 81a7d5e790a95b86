"""A break as one test found it, in a column's level, in its relation to drivers, or by a kernel."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, centred
from scanb_plugins.core.kernel.evidence import Evidence
from scanb_plugins.core.kernel.statistic import cell_totals, gains, running
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.null.law import log_chi_squared
from scanb_plugins.core.search import moves
from scanb_plugins.core.search.column import Column
from scanb_plugins.core.search.ladder import log_pvalues
from scanb_plugins.core.search.request import Request

GRADUAL = ("ramp", "approach")
"""The shapes that go from one level to another over several samples."""


@dataclass(eq=False)
class Finding:
    """A break of some `kind` `about` some columns, at a row. At other `places` it would have these `losses`.

    `span` has the ends of a gradual step, and `evidence` is the deviance that it saves. `log_p` allows for the test's
    share. Findings with one `source` were fitted together, so no two of them are the same break.
    """

    kind: str
    about: tuple[int, ...]
    source: object
    position: int
    places: Ints
    losses: Floats
    log_p: float
    statistic: float
    evidence: float
    log_places: float
    span: tuple[int, int]
    shape: ev.Shape = "step"
    half_life: float = 0.0
    """The rows in which an exponential event goes half of its way."""
    unseen: int = 0
    """The rows just before it in which its column had no sample. Another column may have seen it there."""

    def loss(self, places: Ints) -> Floats:
        """The deviance that is lost by a move to each of these places. Past a neighbour it is all lost."""
        losses = np.interp(places, self.places, self.losses, self.evidence, self.evidence)
        return np.where((places >= self.span[0]) & (places <= self.span[1]), 0, losses)


def _standardised(deviance: float, freedom: float) -> float:
    """A χ² variable at a mean of 0 and a variance of 1."""
    return (deviance - freedom) / math.sqrt(2 * freedom)


def of_levels(column: Column, position: int, share: float, request: Request) -> Iterator[Finding]:
    """The events of the column at a `position` in a table, or else its best candidate."""
    rows = np.append(column.rows, column.rows[-1] + 1)
    yield from _events(column.candidate, column.terms.unchanged, column.shortest, rows, position, share, request)
    column.terms.forget(column.candidate)
    for start, search, fit in column.pieces:
        yield from _events(fit, search.unchanged, column.shortest, rows[start:], position, share, request)


def _events(
    fit: Fit, unchanged: Fit, shortest: int, rows: Ints, position: int, share: float, request: Request
) -> Iterator[Finding]:
    if not len(fit.events):
        return
    log_p, source = log_pvalues(fit, unchanged) - math.log(share), object()
    for i, (places, losses) in enumerate(moves.profiles(fit, shortest)):
        event, at, evidence = fit.events[i], int(rows[fit.positions[i]]), float(fit.evidence[i])
        near = evidence
        if request.windowed:
            left, right = request.window(at - int(rows[0]), int(rows[-1]) - at)
            near = min(evidence, fit.evidence_within(i, slice(*np.searchsorted(rows, [at - left, at + right]))))
            log_p[i] = max(log_p[i], log_chi_squared(near, 1) + fit.places[i] - math.log(share))
        shape, end = ev.shape_of(event, fit.series.n), min(int(ev.reached(event, 0.9)), fit.series.n)
        span = (int(rows[event[0]]), int(rows[end])) if shape in GRADUAL else (at, at)
        half_life = math.log(2) * float(ev.time_constants(event) * (rows[-1] - rows[0]) / (len(rows) - 1))
        unseen = int(rows[event[0]] - rows[event[0] - 1]) - 1
        figures = float(log_p[i]), _standardised(near, 1), evidence, float(fit.places[i])
        yield Finding("level", (position,), source, at, rows[places], losses, *figures, span, shape, half_life, unseen)


def of_relations(column: Column, position: int, share: float) -> Iterator[Finding]:
    """The shifts in a column's relation to its drivers, and in the size of its seasons."""
    for shift in column.shifts:
        at, places, total = int(column.rows[shift.at]), column.rows[shift.profile.places], shift.profile.total
        losses = shift.evidence * (1 - total / total.max())
        figures = shift.log_p - math.log(share), _standardised(shift.evidence, shift.freedom), shift.evidence
        yield Finding(shift.kind, (position,), column, at, places, losses, *figures, shift.log_places, (at, at))


def of_kernel(evidence: Evidence, index: int, rows: Ints, log_p: float) -> Finding:
    """One break of a kernel's set, in a table that has the scan at these `rows`."""
    scan, (start, split, end) = evidence.scan, evidence.bounds[index : index + 3].tolist()
    near = split + moves.offsets(max(evidence.n, 2))
    near = near[(near > start) & (near < end)]
    sums = scan.sums[np.r_[start, near, end]] @ (evidence.axes / np.sqrt(evidence.long_run))
    contrasts = sums[1:-1] - sums[0] - np.outer((near - start) / (end - start), sums[-1] - sums[0])
    profile = np.sum(contrasts**2, axis=1) * (end - start) / ((near - start) * (end - near))
    deviance, at = float(profile[near == split][0]), scan.hop * split
    places, losses = scan.hop * near, profile.max() - profile
    if scan.by_row is not None:  # the cells beside the break give way to their rows
        fine, shares = _sharpened(evidence, scan.by_row, start, split, end)
        at, far = int(fine[shares.argmin()]), np.abs(near - split) > 1
        places, losses = np.r_[places[far], fine], np.r_[losses[far], deviance * shares]
        places, losses = np.sort(places), losses[places.argsort()]
    log_places = float(scan.log_places(evidence.steps.sum(axis=1))[index])
    figures = log_p, _standardised(deviance, scan.freedom), deviance, log_places
    return Finding(
        scan.kind, scan.about, evidence.bounds, row := int(rows[at]), rows[places], losses, *figures, (row, row)
    )


def _sharpened(evidence: Evidence, by_row: Floats, start: int, split: int, end: int) -> tuple[Ints, Floats]:
    """The rows in the two cells beside a break, and the share of its evidence that is lost at each."""
    hop = evidence.scan.hop
    first, last = hop * start, hop * end
    cells = centred(cell_totals(by_row[first:last], hop))
    axes = np.linalg.lstsq(cells, centred(evidence.along.T[start:end]), rcond=1e-6)[0]
    rows = np.arange(max(hop * (split - 1), first + 1), min(hop * (split + 1), last - 1) + 1)
    heights = gains(running(by_row[first:last] @ axes), np.array(0), rows - first, np.array(last - first))
    return rows, 1 - heights / (heights.max() or 1)
