"""From a table to its breaks: each column's baseline, the groups of features, and one segmentation from theirs."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.baseline.timeline import Timeline
from scanb_plugins.core.features import groups
from scanb_plugins.core.features.kernels import Linear
from scanb_plugins.core.options import Options
from scanb_plugins.core.progress import progress_bar
from scanb_plugins.core.search import kernel
from scanb_plugins.core.search.column import Column
from scanb_plugins.core.search.elimination import Breaks
from scanb_plugins.core.search.expectation import Expectation
from scanb_plugins.core.search.group import SPIKE, UNLIMITED, Group, Limits
from scanb_plugins.core.search.least_squares import LeastSquares
from scanb_plugins.core.search.level import polynomials
from scanb_plugins.core.search.merging import Break, merged
from scanb_plugins.core.search.outages import without_mirrored
from scanb_plugins.core.search.ramps import joined
from scanb_plugins.core.search.trend import fit_trend
from scanb_plugins.core.search.watched import Watched, default_groups, filled
from scanb_plugins.core.table.read import Table

_PIECES = 8
"""A drift that counts as a change is cut into at most this many segments, since any number would be significant."""
_CYCLES = 2
_PERSISTENT = 0.3
"""Under this correlation of neighbours, a column does not wander."""
_LINEAR = Linear()


@dataclass(frozen=True)
class Request:
    """What is asked of a search. Breaks are multiples of `jump`, and `reach` and `largest` are as in `Limits`."""

    options: Options
    auto_lags: bool = True
    min_size: int = 2
    jump: int = 1
    reach: int = UNLIMITED
    largest: int = UNLIMITED
    progress: bool = False


class Analysis:
    """One table's search. Its parts are computed when they are first needed, and none depends on alpha.

    Positions count the table's rows. `positions` gives each one's place in the input.
    """

    def __init__(self, table: Table, request: Request) -> None:
        self.table, self.request, self.n, options = table, request, len(table.values), request.options
        self.timeline = Timeline.of(table.rows, table.clock, table.dated)
        for period in options.periods:
            span, samples = self.timeline.times[-1] + 1, self.timeline.in_samples(period)
            if span < _CYCLES * samples:
                raise ValueError(
                    f"season={period!r} needs {_CYCLES} whole cycles, {math.ceil(_CYCLES * samples):,} samples, but "
                    f"the signal spans {span:,.0f}"
                )
        dependent = options.measures_dependence
        shortest, width = max(SPIKE, request.min_size), len(table.columns)
        self.limits = Limits(shortest, request.reach, request.largest, dependent, options.calibration, columns=width)
        # A break before a row is reported at the last multiple of `jump` since the row before it.
        self.positions = np.concatenate([[0], table.rows[1:] // request.jump * request.jump, [table.length]])
        admissible = np.append((self.positions[1:-1] > table.rows[:-1]).nonzero()[0] + 1, self.n)
        self.following: Ints = admissible[np.searchsorted(admissible, np.arange(self.n + 1))]
        self.has_groups = options.uses_ranks and options.calibration == "spectral" and not options.n_blocks
        """Whether the kernel is the default, with its several groups."""

    @cached_property
    def columns(self) -> dict[int, Column]:
        """The baseline of each column of numbers that varies, by position, if anything needs it."""
        table, options, fitted = self.table, self.request.options, {}
        if self.has_groups or options.trend or options.finds_seasons or options.periods:
            with progress_bar(self.request.progress, "baseline", "columns", len(table.columns)) as advance:
                for position, values in enumerate(table.values.T):
                    rows = np.flatnonzero(~np.isnan(values))
                    numeric = table.categories.get(position, (False, True)) == (False, True)
                    if numeric and len(rows) >= 2 * SPIKE and (known := values[rows]).min() < known.max():
                        fitted[position] = Column(known, rows, self.timeline, options, self.limits)
                    advance(1)
        return fitted

    @cached_property
    def watched(self) -> list[Watched]:
        """The groups, with their breaks."""
        request, options = self.request, self.request.options
        with progress_bar(request.progress, "features", "samples", self.n) as advance:
            if self.has_groups:
                lags = None if request.auto_lags else options.lags
                watched = default_groups(self.table, self.columns, self.limits, lags, advance)
            else:
                watched = [Watched("joint", Breaks(kernel.kernel_group(self.points, options, self.limits, advance)))]
        if self.drifting is not None:
            limits = replace(self.limits, dependent=False, shortest=max(self.limits.shortest, self.n // _PIECES))
            sums = self._levels if self.has_groups else watched[0].breaks.group.sums
            watched.append(Watched("joint", Breaks(Group(sums, limits))))
        return watched

    @cached_property
    def points(self) -> Points:
        """The samples as one kernel sees them: less their seasons and trend, scaled, and joined to their lags."""
        options, values = self.request.options, self.table.values
        if not options.kernel.takes_objects:
            values = groups.numbers(self.adjusted(0, 0, self.n, wander=True), self.table.categories)
        return kernel.lagged(kernel.scaled(values, options.kernel, options.standardize)[0], options.lags)

    @cached_property
    def drifting(self) -> int | None:
        """A column that trends or wanders although the baseline has no trend, which makes that a change."""
        options, values = self.request.options, self.table.values
        if options.trend or options.dependence == "none" or options.kernel.takes_objects:
            return None
        for position, raw in enumerate(values.T):
            known = raw[~np.isnan(raw)]
            if position not in self.table.categories and len(known) >= 12 and known.min() < known.max():
                column = kernel.scaled(known[:, None], _LINEAR, True)[0][:, 0]
                clock = np.arange(len(column), dtype=float)
                slope = column @ polynomials(len(column), 1)[1]  # in standard errors, for independent samples
                if abs(slope) > 5 or column[:-1] @ column[1:] > _PERSISTENT * (column @ column):
                    trend = fit_trend(column, clock, self.limits, True)
                    if trend.level.degree or trend.wanders:
                        return position
        return None

    def adjusted(self, start: int, split: int, end: int, wander: bool = False) -> Points:
        """Rows `start` to `end` in their own units, with no seasons, and with each trend held at its value at `split`.

        A random walk is held too, unless it may `wander`.
        """
        values = self.table.values[start:end].copy()
        for position, column in self.columns.items():
            first, at, last = np.searchsorted(column.rows, [start, split, end]).tolist()
            if (steady := Expectation(column).adjusted(first, at, last, wander)) is not None:
                values[column.rows[first:last] - start, position] = steady
        return values

    def significant(self, alpha: float) -> list[Break]:
        """The breaks whose p-values are at most `alpha`."""
        return self._merged([(each, each.breaks.at(math.log(alpha) + math.log(each.share))) for each in self.watched])

    @cached_property
    def surest(self) -> tuple[float, list[Break]]:
        """The p-value of "no change anywhere", and the breaks that give it."""
        steps = [(each, *each.breaks.best()) for each in self.watched]
        if not steps:
            return 1.0, []
        each, log_p, bounds = min(steps, key=lambda step: step[1] - math.log(step[0].share))
        found = self._merged([(each, bounds)])
        return math.exp(min(0.0, log_p - math.log(each.share))) if found else 1.0, found

    def _merged(self, found: list[tuple[Watched, list[int]]]) -> list[Break]:
        breaks = [one for each, bounds in found for one in Break.all_of(each, bounds, self.n)]
        breaks = without_mirrored(merged(breaks, self.following, self.request.min_size), self.columns, self.n)
        return joined(breaks, self.columns, self.following)

    def weighed(self, bounds: Ints) -> list[Break]:
        """Breaks that were chosen in another way, each with the evidence of the group that is surest of it."""
        options: list[list[Break]] = [[] for _ in bounds[1:-1]]
        for each in self.watched:
            inner = each.inner(bounds)
            own = np.unique(inner).tolist()
            seen = dict(zip(own[1:-1], Break.all_of(each, own, self.n), strict=True))
            for at, place, found in zip(bounds[1:-1].tolist(), inner[1:-1].tolist(), options, strict=True):
                if place in seen:
                    found.append(replace(seen[place], position=at))
        surest = (min(found, key=Break.weakness, default=None) for found in options)
        return [best or Break.unsupported(at) for best, at in zip(surest, bounds[1:-1].tolist(), strict=True)]

    def best(self, count: int, room: Ints) -> Ints:
        """The best `count` breaks by least squares, of which the default kernel's significant ones come first."""
        limits = replace(self.limits, shortest=self.request.min_size)
        if not self.has_groups:
            return LeastSquares(Group(self.watched[0].breaks.group.sums, limits), self.following).with_count(
                count, room
            )
        parts, moving = [self._levels], [each for each in self.columns.values() if each.moves]
        if moving and self.request.auto_lags and self.n >= 96:
            traces = [filled(each.trace, each.rows, self.n) for each in moving[:16]]
            parts.append(groups.rhythm(np.column_stack(traces), groups.affordable(self.n)))
        # Rhythm is spread thinner than the levels, so it gets four times their variance.
        sums = np.hstack([part * weight / _deviation(part) for part, weight in zip(parts, (1, 2), strict=False)])
        sure = np.array([each.position for each in self.significant(0.05)], dtype=np.int64)
        # Under dependence, a segment must outlast the noise's memory to count in full.
        ridge = 0.2 * self.n / (count + 1) * (len(parts) > 1)
        return LeastSquares(Group(sums, limits), self.following).with_count(count, room, ridge, sure)

    @cached_property
    def _levels(self) -> Floats:
        """The default kernel's prefix sums on the columns themselves, less their seasons."""
        values = self.table.values.copy()
        for position, column in self.columns.items():
            values[column.rows, position] = column.values - column.model.cycle
        points = kernel.scaled(groups.numbers(values, self.table.categories), _LINEAR, True)[0]
        return groups.joint(points, groups.affordable(self.n))

    @cached_property
    def score(self) -> Floats:
        """At each row, the highest standardised gain of any group, between the group's own breaks on both sides."""
        score = np.zeros(self.n)
        for each in self.watched:
            bounds, freedom = each.breaks.at(self.limits.fitted), each.breaks.group.freedom
            bounds = bounds if len(bounds) > 2 else each.breaks.best()[1]
            for i, found in enumerate(Break.all_of(each, bounds, self.n), 1):
                # Past half way to the next break, a place is evidence for that one.
                first = found.start if i == 1 else each.outer((bounds[i - 1] + bounds[i]) // 2)
                last = self.n if i == len(bounds) - 2 else each.outer((bounds[i] + bounds[i + 1]) // 2)
                first, last = max(first, found.start), min(last, found.start + len(found.profile))
                height = (found.profile[first - found.start : last - found.start] - freedom) / math.sqrt(2 * freedom)
                if height.max(initial=0) > found.evidence.statistic:
                    height *= max(found.evidence.statistic, 0) / height.max()
                np.maximum(score[first:last], height, out=score[first:last])
        return score


def _deviation(sums: Floats) -> float:
    rows = groups.evenly(len(sums) - 1, 2_000)
    return math.sqrt((sums[rows + 1] - sums[rows]).var(axis=0).sum()) or 1.0
