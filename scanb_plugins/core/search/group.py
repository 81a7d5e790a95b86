"""A group of features in time order, and the breaks that the search finds in their mean."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, centred
from scanb_plugins.core.kernel.blocks import gains
from scanb_plugins.core.kernel.groups import evenly
from scanb_plugins.core.kernel.nystrom import principal_axes
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.model.floor import of_excursions
from scanb_plugins.core.model.noise import Memory
from scanb_plugins.core.model.series import Model
from scanb_plugins.core.search import moves
from scanb_plugins.core.search.climb import Search
from scanb_plugins.core.search.ladder import log_pvalues
from scanb_plugins.core.search.relations import Shift

_FITTED = 4_000
_NEGLIGIBLE = 1e-4
_ROWS_TO_AN_AXIS = 8
_LEAST = -3.0
"""A group needs no candidate that is worth less, unless it is the one that stands for the whole series."""
_FLOOR = 1e-4
"""No mean of features is known to better than this share of their variance."""


@dataclass(eq=False)
class Group:
    """A `search` in features of one `kind` about one `column` or all, and what it `found` if it has been run.

    The fit is on the means of cells of `size` features. `sums` are the features' running totals, and `rows` their rows
    in the table, with one more for the end. `share` is its part of the false alarms.
    """

    kind: str
    search: Search
    found: Fit | None
    sums: Floats
    rows: Ints
    size: int = 1
    column: int | None = None
    share: float = 1.0

    @classmethod
    def of(
        cls, kind: str, sums: Floats, rows: Ints, size: int, shortest: int, memory: Memory, column: int | None = None
    ) -> "Group | None":
        """Search features whose segments are `shortest` long. None if they do not vary, or are too few."""
        n = len(sums) - 1
        count, apart = n // size, max(2, -(-shortest // size))
        if count < max(2 * apart, 6):
            return None
        edges = np.append(np.arange(count) * size, n)
        cells = np.diff(sums[edges], axis=0) / np.diff(edges)[:, None]
        axes = _axes(cells, turned=kind != "levels" or memory == "any")
        if not axes.shape[1]:
            return None
        values = np.ascontiguousarray((centred(cells) @ axes).T)
        floor = np.full(values.shape, _FLOOR)
        if memory != "none":
            floor = np.array(
                [np.maximum(least, of_excursions(axis)) for least, axis in zip(floor, values, strict=True)]
            )
        search = Search(Model(values, memory, floor), apart, least=-math.inf if kind in ("level", "kernel") else _LEAST)
        return cls(kind, search, None, sums @ axes, rows, size, column)

    @cached_property
    def fit(self) -> Fit:
        """The best fit with any events."""
        return self.found or self.search.best()

    @cached_property
    def findings(self) -> list["Finding"]:
        """Each event of the fit, as a break in the table."""
        if self.found is None and self.search.is_hopeless():
            return []
        fit, d = self.fit, self.fit.model.d
        if not len(fit.events):
            return []
        log_p = log_pvalues(fit) - math.log(self.share)
        found = []
        for i, (cells, losses) in enumerate(moves.profiles(fit, self.search.shortest)):
            start, end = fit.events[i].tolist()
            shape = "step" if end == start + 1 else "bend" if end == fit.model.n else "ramp"
            at = int(fit.positions[i]) * self.size
            places = cells * self.size
            if self.size > 1:
                places, losses = self._sharpened(i, places, losses)
                at = int(places[losses.argmin()])
            span = (start, end) if shape == "ramp" else (at, at)
            evidence = float(fit.evidence[i])
            statistic = (evidence - d) / math.sqrt(2 * d)
            rows = self.rows[at], self.rows[places], tuple(self.rows[list(span)].tolist())
            found.append(Finding(self, *rows, losses, shape, float(log_p[i]), statistic, evidence, fit.places[i]))
        return found

    def _sharpened(self, i: int, places: Ints, losses: Floats) -> tuple[Ints, Floats]:
        """A profile over cells, in which the cells beside the break give way to their samples."""
        bounds = np.r_[0, self.fit.positions * self.size, len(self.sums) - 1]
        start, split, end = bounds[i : i + 3]
        reach = min(2 * self.size, (split - start) // 2, (end - split) // 2)
        near = np.arange(split - reach, split + reach + 1)
        heights = gains(self.sums, np.array(start), near, np.array(end))
        own = self.fit.evidence[i] * (1 - heights / (heights.max() or 1))
        far = np.abs(places - split) > reach
        places, losses = np.r_[places[far], near], np.r_[losses[far] + own[reach], own]
        order = places.argsort()
        return places[order], losses[order]


def of_relations(level: Group, shifts: list[Shift]) -> list["Finding"]:
    """The shifts in a column's relation to its drivers, as breaks in the table."""
    found = []
    for shift in shifts:
        at, places, total = int(level.rows[shift.at]), level.rows[shift.profile.places], shift.profile.total
        losses = shift.evidence * (1 - total / total.max())
        statistic = (shift.evidence - shift.freedom) / math.sqrt(2 * shift.freedom)
        figures = shift.log_p - math.log(level.share), statistic, shift.evidence, shift.log_places
        found.append(Finding(level, at, places, (at, at), losses, "step", *figures))
    return found


def cell_size(sums: Floats, least: int, most_cells: int) -> int:
    """The samples in a cell: enough for its mean to be nearly Gaussian, as far as that leaves many cells."""
    n = len(sums) - 1
    some = evenly(n, _FITTED)
    squares = centred(sums[some + 1] - sums[some]) ** 2
    kurtosis = np.sum(squares**2) / len(some) / (np.sum(squares.mean(axis=0) ** 2) + 1e-300) - 3
    return max(1, min(max(least, int(kurtosis)), n // 32), -(-n // most_cells))


def _axes(cells: Floats, turned: bool) -> Floats:
    """The leading principal axes, evened out, and `turned` so that their noises are uncorrelated.

    Otherwise they stay as near to the features as they can: among many white ones, the slowest turn is slow by chance.
    """
    variances, axes = principal_axes(cells)
    kept = (variances > _NEGLIGIBLE * variances[0]) & (variances > 1e-18 * np.mean(cells**2) + 1e-24)
    kept[max(1, len(cells) // _ROWS_TO_AN_AXIS) :] = False
    even = axes[:, kept] / np.sqrt(variances[kept])
    if turned and kept.sum() > 1:
        return np.asarray(even @ principal_axes(np.diff(cells @ even, axis=0))[1])
    return np.asarray(even @ axes.T if kept.all() else even)


@dataclass(eq=False)
class Finding:
    """One group's break, at a row of the table. At each of the other `places` it would have these `losses`.

    `span` has the ends of a ramp, and `evidence` is the deviance that it saves. `log_p` allows for the group's share.
    """

    group: Group
    position: int
    places: Ints
    span: tuple[int, ...]
    losses: Floats
    shape: str
    log_p: float
    statistic: float
    evidence: float
    log_places: float

    def loss(self, places: Ints) -> Floats:
        """The deviance that is lost by a move to each of these places. Past a neighbour it is all lost."""
        losses = np.interp(places, self.places, self.losses, self.evidence, self.evidence)
        return np.where((places >= self.span[0]) & (places <= self.span[1]), 0, losses)
