"""From a table to its breaks: each column's baseline, the groups of features, and one segmentation from theirs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.baseline.timeline import Timeline
from scanb_plugins.core.kernel import groups
from scanb_plugins.core.kernel.kernels import Linear
from scanb_plugins.core.kernel.nystrom import principal_axes
from scanb_plugins.core.model.noise import Memory
from scanb_plugins.core.model.terms import SPIKE, spikes
from scanb_plugins.core.options import Options
from scanb_plugins.core.progress import Advance, progress_bar
from scanb_plugins.core.search import kernel
from scanb_plugins.core.search.column import Column
from scanb_plugins.core.search.group import Finding, Group, cell_size, of_relations
from scanb_plugins.core.search.least_squares import LeastSquares
from scanb_plugins.core.search.merging import Break, merged
from scanb_plugins.core.search.sides import UNLIMITED, Blocks, Sides
from scanb_plugins.core.search.watched import CELLS, SPELL, default_groups, filled
from scanb_plugins.core.table.known import Known, split
from scanb_plugins.core.table.read import Table

_PIECES = 8
"""A drift that counts as a change is cut into at most this many segments, since any number would be significant."""
_CYCLES = 2
_PERSISTENT = 0.3
"""Under this correlation of neighbours, a column does not wander."""
_AXES, _ENTRIES = 12, 100_000
"""A named kernel is searched on so many of its principal axes, in about so many means in all."""
_MINOR = 0.02
"""An axis with under this share of the first one's variance has no say in the kernel."""
_LINEAR = Linear()


@dataclass(frozen=True)
class Request:
    """What is asked of a search. Breaks are multiples of `jump`, and `reach` and `largest` are as in `Sides`."""

    options: Options
    auto_lags: bool = True
    min_size: int = 2
    jump: int = 1
    reach: int = UNLIMITED
    largest: int = UNLIMITED
    progress: bool = False
    own_units: bool = False
    """Whether a count or a penalty refers to the cost of the raw signal."""
    kinds: frozenset[str] | None = None
    """The kinds of group that a cost with no kernel can see. None if there is no such cost."""
    scores: Callable[[Points], Floats] | None = None
    """The features of that cost, if the default kernel's groups do not cover it."""
    regression: Callable[[Table], tuple[Table, Known]] | None = None
    """The response and the drivers of that cost, if it is a regression."""

    def sees(self, kind: str) -> bool:
        """Whether a group of this kind is watched."""
        return self.kinds is None or kind in self.kinds


class Analysis:
    """One table's search. Its parts are computed when they are first needed, and none depends on alpha.

    Positions count the table's rows. `positions` gives each one's place in the input.
    """

    def __init__(self, table: Table, request: Request) -> None:
        options = request.options
        table, self.known = request.regression(table) if request.regression else split(table, options)
        self.table, self.request, self.n = table, request, len(table.values)
        self.timeline = Timeline.of(table.rows, table.clock, table.dated)
        for period in options.periods:
            span, samples = self.timeline.times[-1] + 1, self.timeline.in_samples(period)
            if span < _CYCLES * samples:
                raise ValueError(
                    f"season={period!r} needs {_CYCLES} whole cycles, {math.ceil(_CYCLES * samples):,} samples, but "
                    f"the signal spans {span:,.0f}"
                )
        self.shortest = max(SPIKE, request.min_size)
        self.sides = Sides(request.reach, request.largest, options.calibration)
        # A break before a row is reported at the last multiple of `jump` since the row before it.
        self.positions = np.concatenate([[0], table.rows[1:] // request.jump * request.jump, [table.length]])
        admissible = np.append((self.positions[1:-1] > table.rows[:-1]).nonzero()[0] + 1, self.n)
        self.following: Ints = admissible[np.searchsorted(admissible, np.arange(self.n + 1))]
        plain = options.calibration == "spectral" and not options.n_blocks and not request.scores
        self.has_groups = options.uses_ranks and plain
        """Whether the kernel is the default, with its several groups."""

    @cached_property
    def columns(self) -> dict[int, Column]:
        """The `models`, if the search needs them."""
        options = self.request.options
        needed = self.has_groups or options.trend or options.finds_seasons or options.periods or self.known
        return self.models if needed else {}

    @cached_property
    def models(self) -> dict[int, Column]:
        """The baseline of each column of numbers that varies, by position."""
        table, options, fitted = self.table, self.request.options, {}
        with progress_bar(self.request.progress, "baseline", "columns", len(table.columns)) as advance:
            for position, values in enumerate(table.values.T if table.columns else ()):
                rows = np.flatnonzero(~np.isnan(values))
                numeric = table.categories.get(position, (False, True)) == (False, True)
                if numeric and len(rows) >= 2 * self.shortest and (seen := values[rows]).min() < seen.max():
                    fitted[position] = Column(seen, rows, self.timeline, options, self.shortest, self.known)
                advance(1)
        return fitted

    @cached_property
    def watched(self) -> list[Group]:
        """The groups, with their breaks."""
        request, options = self.request, self.request.options
        memory: Memory = "features" if options.measures_dependence else "none"
        made: list[Group | None] = []
        with progress_bar(request.progress, "features", "samples", self.n) as advance:
            if self.has_groups:
                lags = None if request.auto_lags else options.lags
                made += default_groups(self.table, self.columns, self.shortest, memory, lags, advance, request.sees)
            elif request.scores:
                made.append(self._scored(request.scores, memory))
            else:
                made.append(self._named(memory, advance))
        if self.drifting is not None:
            sums = self._levels if self.has_groups else self._kernel_sums
            made.append(self._joint("drift", sums, max(self.shortest, self.n // _PIECES), "none"))
        return [each for each in made if each]

    def _named(self, memory: Memory, advance: Advance) -> Group | None:
        """The one group of a kernel that the user names."""
        options, points = self.request.options, self.points
        features = kernel.features_of(points, options.kernel, options.seed)
        sums = groups.prefix_sums(lambda rows: features.as_new(points[rows]), self.n, advance)
        if options.n_blocks:
            blocks = Blocks(points, features.similarity, sums, options.n_blocks, options.seed)
            self.sides = replace(self.sides, blocks=blocks)
        self._kernel_sums = sums
        if isinstance(options.kernel, Linear) and self.n >= 2 * SPIKE:  # its features have no bound
            wild = np.column_stack([spikes(feature) for feature in np.diff(sums, axis=0).T])
            sums = sums - np.pad(wild.cumsum(axis=0), ((1, 0), (0, 0)))
        return self._joint(
            "kernel", sums, max(self.shortest, 0 if isinstance(options.kernel, Linear) else SPELL), memory
        )

    def _scored(self, scores: Callable[[Points], Floats], memory: Memory) -> Group | None:
        """The one group of a cost's scores. Unless they are levels, it takes a spell of them to show a change."""
        if self.n < 2 * self.shortest:
            return None
        features = scores(self.table.as_given(self._steady()))
        self._kernel_sums = groups.prefix_sums(lambda rows: features[rows], self.n)
        shortest = self.shortest if self.request.sees("drift") else max(self.shortest, SPELL)
        return self._joint("kernel", self._kernel_sums, shortest, memory)

    def _joint(self, kind: str, sums: Floats, shortest: int, memory: Memory) -> Group | None:
        if sums.shape[1] > 1 and sums.any():
            some = groups.evenly(self.n, 2_000)
            variances, axes = principal_axes(sums[some + 1] - sums[some])
            most = None if isinstance(self.request.options.kernel, Linear) or self.request.scores else _AXES
            sums = sums @ axes[:, variances >= _MINOR * variances[0]][:, :most]
        size = cell_size(sums, 1, max(CELLS, _ENTRIES // max(1, sums.shape[1]))) if sums.any() else 0
        return Group.of(kind, sums, np.arange(self.n + 1), size, shortest, memory) if size else None

    @cached_property
    def points(self) -> Points:
        """The samples as one kernel sees them: less their seasons and trend, scaled, and joined to their lags."""
        options, values = self.request.options, self.table.values
        if not options.kernel.takes_objects:
            values = groups.numbers(self._steady(), self.table.categories)
        return kernel.lagged(kernel.scaled(values, options.kernel, options.standardize)[0], options.lags)

    def _steady(self) -> Floats:
        """The table in its own units, with no seasons and no polynomial trend."""
        values = self.table.values.copy()
        for position, column in self.columns.items():
            terms, fit = column.terms, column.fit
            if terms.periods or fit.effects.any() or self.known:
                trend = fit.effects[0] @ terms.model.terms
                values[column.rows, position] = terms.link.inverse(terms.steady - trend + trend.mean())
        return values

    @cached_property
    def drifting(self) -> int | None:
        """A column that trends or wanders although the baseline has no trend, which makes that a change."""
        options, values = self.request.options, self.table.values
        if (
            options.trend
            or options.dependence == "none"
            or options.kernel.takes_objects
            or not self.request.sees("drift")
        ):
            return None
        for position, raw in enumerate((self._steady() if self.known else values).T):
            rows = np.flatnonzero(~np.isnan(raw))
            if position not in self.table.categories and len(rows) >= 12 and raw[rows].min() < raw[rows].max():
                scaled = kernel.scaled(raw[rows, None], _LINEAR, True)[0][:, 0]
                clock = np.arange(len(rows)) - (len(rows) - 1) / 2
                slope = scaled @ clock / np.linalg.norm(clock)  # in standard errors, for independent samples
                if abs(slope) > 5 or scaled[:-1] @ scaled[1:] > _PERSISTENT * (scaled @ scaled):
                    column = Column(raw[rows], rows, self.timeline, replace(options, trend=True), SPIKE)
                    if column.trends:
                        return position
        return None

    @cached_property
    def findings(self) -> list[Finding]:
        """Every group's breaks, and the best candidate of each group that has none."""
        found = []
        for group in self.watched:
            if group.kind == "relation" and group.column is not None:
                found += of_relations(group, self.columns[group.column].shifts)
            else:
                found += group.findings if self.sides == Sides() else self.sides.retested(group)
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
            if position in found:
                findings = found[position].findings
            else:
                tests = (
                    self.sides.finding(group, first, position, last)
                    for group in self.watched
                    if group.kind != "relation"
                )
                findings = sorted((each for each in tests if each), key=_log_p)[:1]
            weighed.append(Break(position, findings))
        return weighed

    def best(self, count: int, room: Ints) -> Ints:
        """The best `count` breaks by least squares, of which the default kernel's significant ones come first."""
        request = self.request
        if not self.has_groups:
            _ = self.watched
            return LeastSquares(self._kernel_sums, self.following, request.min_size, request.reach).with_count(
                count, room
            )
        parts, moving = [self._levels], [each for each in self.columns.values() if each.moves]
        if moving and request.auto_lags and self.n >= 96:
            traces = [filled(each.trace, each.rows, self.n) for each in moving[:16]]
            parts.append(groups.rhythm(np.column_stack(traces), groups.affordable(self.n)))
        # Rhythm is spread thinner than the levels, so it gets four times their variance.
        sums = np.hstack([part * weight / _deviation(part) for part, weight in zip(parts, (1, 2), strict=False)])
        sure = np.array([each.position for each in self.significant(0.05)], dtype=np.int64)
        # Under dependence, a segment must outlast the noise's memory to count in full.
        ridge = 0.2 * self.n / (count + 1) * (len(parts) > 1)
        return LeastSquares(sums, self.following, request.min_size, request.reach).with_count(count, room, ridge, sure)

    @cached_property
    def _levels(self) -> Floats:
        """The default kernel's prefix sums on the columns themselves, less their seasons."""
        values = self.table.values.copy()
        for position, column in self.columns.items():
            values[column.rows, position] = column.terms.steady
        points = kernel.scaled(groups.numbers(values, self.table.categories), _LINEAR, True)[0]
        return groups.joint(points, groups.affordable(self.n))

    @cached_property
    def score(self) -> Floats:
        """At each row, the highest standardised statistic that any group's break would have there."""
        score = np.zeros(self.n)
        for each in self.findings:
            rows = np.arange(each.places[0], each.places[-1] + 1)
            # What slow noise would explain as well is no evidence, so the p-value bounds the peak.
            peak = np.clip(math.sqrt(2) * (each.log_places - each.log_p), 0, max(each.statistic, 0))
            score[rows] = np.maximum(score[rows], peak * (1 - each.loss(rows) / (each.evidence + 1e-300)))
        return score


def _log_p(finding: Finding) -> float:
    return finding.log_p


def _deviation(sums: Floats) -> float:
    rows = groups.evenly(len(sums) - 1, 2_000)
    return math.sqrt((sums[rows + 1] - sums[rows]).var(axis=0).sum()) or 1.0
