"""From a table to its breaks: the events of each column's model, and the bank's breaks in what those leave."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.kernel.named import scan_of
from scanb_plugins.core.kernel.statistic import running
from scanb_plugins.core.model.timeline import Timeline
from scanb_plugins.core.progress import progress_bar
from scanb_plugins.core.search import drift
from scanb_plugins.core.search.column import Column
from scanb_plugins.core.search.findings import Finding, of_levels, of_relations
from scanb_plugins.core.search.kernel_breaks import SURE, BestSet
from scanb_plugins.core.search.least_squares import LeastSquares
from scanb_plugins.core.search.merging import Break, merged
from scanb_plugins.core.search.models import Models
from scanb_plugins.core.search.parts import searched
from scanb_plugins.core.search.request import Request
from scanb_plugins.core.search.sources import BankSource, NamedSource
from scanb_plugins.core.search.windows import Windows
from scanb_plugins.core.table.known import split
from scanb_plugins.core.table.read import Signal

_CYCLES = 2
_ALONE, _TOGETHER = (0.16, 0.08), (0.2, 0.8)
"""The parts of alpha for the levels and for the bank: in one column, and in a table, which has more ways to change.
One column leaves a part unspent, since its tests overspend on slow noise with heavy tails or clusters."""
_STANDBY = 1e-6
"""The kernels' part under a cost whose model is the columns' own. They then stand by for the steps that it absorbs."""


class Analysis:
    """One table's search. Its parts are computed when they are first needed, and none depends on alpha.

    Positions count the table's rows. `positions` gives each one's place in the input.
    """

    def __init__(self, table: Signal, request: Request) -> None:
        options = request.options
        table, self.known = request.regression(table) if request.regression else split(table, options)
        self.table, self.request, self.n = table, request, len(table.values)
        self.timeline = Timeline.of(table.rows, table.clock, table.dated)
        for period in options.periods:
            span, samples = self.timeline.seen, self.timeline.in_samples(period)
            if span < _CYCLES * samples:
                raise ValueError(
                    f"season={period!r} needs {_CYCLES} whole cycles, {math.ceil(_CYCLES * samples):,} samples, but "
                    f"the signal spans {span:,.0f}"
                )
        # A break before a row is reported at the last multiple of `jump` since the row before it.
        self.positions = np.concatenate([[0], table.rows[1:] // request.jump * request.jump, [table.length]])
        admissible = np.append((self.positions[1:-1] > table.rows[:-1]).nonzero()[0] + 1, self.n)
        self.following: Ints = admissible[np.searchsorted(admissible, np.arange(self.n + 1))]
        self.models = Models(table, self.timeline, self.known, request)
        self.source = BankSource(self.models) if request.has_bank else NamedSource(self.models)

    @property
    def columns(self) -> dict[int, Column]:
        """The models of the columns that need one, by position."""
        return self.models.needed

    @property
    def all_columns(self) -> list[tuple[int, Column]]:
        """Those, and then the models of their parts between sure breaks, with their positions."""
        _ = self._searched if self.columns else None
        return [*self.columns.items(), *self.models.parts]

    def column_at(self, position: int, row: int) -> Column | None:
        """The model of the least part of a column that has samples on both sides of a row."""
        around = (each for at, each in self.all_columns[::-1] if at == position and each.rows[0] < row <= each.rows[-1])
        return next(around, self.columns.get(position))

    @property
    def level_share(self) -> float:
        """The part of alpha for each column's level. Its relation to any drivers has as much."""
        return self._shares[0] / max(len(self.models.numbers), 1)

    @cached_property
    def _shares(self) -> tuple[float, float]:
        """The parts of alpha for all the levels, and for the kernels."""
        request, source = self.request, self.source
        if not (self.models.numbers and (request.has_bank or request.regression)):
            return 0.0, 1.0
        tests = 2 if self.known and self.known.drivers.shape[1] else 1
        if isinstance(source, NamedSource) or source.recipe.kinds == {"mean"}:
            return (1 - _STANDBY) / tests, _STANDBY
        watched = {*source.inputs.columns.tolist(), *(each.column for each in source.inputs.scores)}
        levels, kernels = _ALONE if len(watched) <= 1 else _TOGETHER
        rest = 1 - tests * levels
        return levels, min(kernels, rest) if request.kinds is None else rest

    @cached_property
    def _searched(self) -> list[Finding]:
        """The breaks of the levels, of the relations and of the kernels, with the best candidates of each."""
        with progress_bar(self.request.progress, "kernels", "samples", self.n) as advance:
            return searched(self.source, self._of_column, self._shares[1], self.following, advance)

    def _of_column(self, position: int, column: Column) -> Iterator[Finding]:
        """The breaks of one model. A model of a part has that part of the column's share."""
        if share := self.level_share * len(column.rows) / len(self.columns[position].rows):
            yield from () if column.turns else of_levels(column, position, share, self.request)
            yield from of_relations(column, position, share)

    @cached_property
    def sure(self) -> Ints:
        """The bounds of the segments that the search is sure of."""
        sure = merged([each for each in self._searched if each.log_p <= SURE], self.following, 1)
        return np.array([0, *(each.position for each in sure), self.n])

    @cached_property
    def drifting(self) -> int | None:
        """A column that trends or wanders although the baseline has no trend, which makes that a change."""
        options, numbers = (
            self.request.options,
            [each for each in self.models.numbers if each not in self.table.categories],
        )
        if options.trend or options.dependence == "none" or not self.request.sees("drift") or not numbers:
            return None
        values = self.models.steady() if self.known else self.table.values
        drifts = partial(drift.drifts, breaks=self.sure, timeline=self.timeline, options=options, among=len(numbers))
        return next((each for each in numbers if drifts(values[:, each])), None)

    @cached_property
    def findings(self) -> list[Finding]:
        """Every test's breaks, and the best candidate of each that has none."""
        request, found = self.request, self._searched
        if request.windowed or request.options.calibration != "spectral":
            found = [*filter(None, (Windows(self.source).retested(each, self.sure) for each in found))]
        shortest = max(request.shortest, self.n // drift.PIECES)
        if self.drifting is not None and self.n >= 2 * shortest:
            independent = replace(request.options, dependence="none", lags=0, calibration="spectral")
            for scan in scan_of(self.source.features(rhythms=False)[0], independent, shortest, 1.0):
                found = found + BestSet(replace(scan, kind="drift")).findings(np.arange(self.n))
        return found

    @cached_property
    def breaks(self) -> list[Break]:
        """The breaks with p-values under 1, or else the best candidate."""
        findings = [each for each in self.findings if each.log_p < 0]
        findings = findings or sorted(self.findings, key=_log_p)[:1]
        return merged(findings, self.following, self.request.min_size)

    def significant(self, alpha: float) -> list[Break]:
        """The breaks whose p-values are at most `alpha`."""
        return [each for each in self.breaks if each.log_p <= math.log(alpha)]

    @cached_property
    def surest(self) -> tuple[float, list[Break]]:
        """The p-value of "no change anywhere", and the breaks that give it."""
        least = min((each.log_p for each in self.breaks), default=0.0)
        return math.exp(min(0.0, least)), [each for each in self.breaks if each.log_p == least]

    def weighed(self, bounds: Ints) -> list[Break]:
        """Breaks that were chosen in another way. One that the search did not find is tested by its two sides."""
        weighed, edges = [], bounds.tolist()
        found = {each.position: each for each in self.breaks}
        for first, position, last in zip(edges, edges[1:], edges[2:], strict=False):
            own = found.get(position)
            findings = own.findings if own else [*filter(None, [Windows(self.source).finding(first, position, last)])]
            weighed.append(Break(position, findings))
        return weighed

    def best(self, count: int, room: Ints) -> Ints:
        """The best `count` breaks by least squares. With the bank, its significant ones come first."""
        request, parts = self.request, self.source.features(rhythms=True)
        sure = (
            np.array([each.position for each in self.significant(math.exp(SURE))], np.int64)
            if request.has_bank
            else None
        )
        # Under dependence, a segment must outlast the noise's memory to count in full.
        ridge = 0.2 * self.n / (count + 1) * (len(parts) > 1)
        search = LeastSquares(running(np.hstack(parts)), self.following, request.min_size, request.reach)
        return search.with_count(count, room, ridge, sure)

    @cached_property
    def score(self) -> Floats:
        """At each row, the highest standardised statistic that any test's break would have there."""
        score = np.zeros(self.n)
        for each in self.findings:
            rows = np.arange(each.places[0], each.places[-1] + 1)
            # What slow noise would explain as well is no evidence, so the p-value bounds the peak.
            peak = np.clip(math.sqrt(2) * (each.log_places - each.log_p), 0, max(each.statistic, 0))
            score[rows] = np.maximum(score[rows], peak * (1 - each.loss(rows) / (each.evidence + 1e-300)))
        return score


def _log_p(finding: Finding) -> float:
    return finding.log_p
