"""The groups that a table calls for, each with its breaks and its share of the false alarms."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.features import groups
from scanb_plugins.core.features.neighbours import neighbour_graph, window_of
from scanb_plugins.core.search.column import Column
from scanb_plugins.core.search.elimination import Breaks
from scanb_plugins.core.search.group import MEMORY, Group, Limits
from scanb_plugins.core.search.kernel import lagged
from scanb_plugins.core.search.shapes import FEWEST, Shapes
from scanb_plugins.core.table.read import Table

SHARES = {
    "level": 4.0,
    "levels": 2.0,
    "spread": 2.0,
    "spreads": 1.0,
    "joint": 2.0,
    "share": 2.0,
    "slope": 1.0,
    "season": 1.0,
    "correlation": 1.0,
    "lag": 0.5,
    "rhythm": 2.0,
}
"""Each kind's weight in alpha, which its groups share equally. Levels are what changes most often."""

_DRIFT = 1.0
"""The memory of a random walk's steps: they may have a correlation of a half. A slope that lasts longer is a trend."""
_LAG_COLUMNS, _SHAPE_COLUMNS = 16, 4
_STRETCH, _STRETCHES = 24, 256
"""The length of a stretch where there is no cycle, and the most stretches, whose graph costs their square."""


@dataclass(eq=False)
class Watched:
    """A group of one `kind`, about one `column` or all. `rows` are the table's rows that it has, if not all."""

    kind: str
    breaks: Breaks
    column: int | None = None
    rows: Ints | None = None
    share: float = 1.0

    @property
    def shortest(self) -> int:
        """About the fewest rows of the table in a segment."""
        group = self.breaks.group
        return group.limits.shortest * (1 if self.rows is None else round(np.ptp(self.rows) / max(group.n - 1, 1)))

    def outer(self, position: int) -> int:
        """A position inside the group as one in the table."""
        return position if self.rows is None else int(self.rows[position])

    def inner(self, positions: Ints) -> Ints:
        """Positions in the table as positions in the group."""
        return positions if self.rows is None else np.searchsorted(self.rows, positions)


def default_groups(
    table: Table, columns: dict[int, Column], limits: Limits, lags: int | None, advance: Callable[[int], object]
) -> list[Watched]:
    """The default kernel's groups. `lags` is None to choose the features of rhythm from the data."""
    n, watched, scores, slow = len(table.values), [], [], []
    cycle = max((column.cycle for column in columns.values()), default=0)

    def add(kind: str, sums: Floats, column: int | None = None, rows: Ints | None = None, shortest: int = 0) -> None:
        if sums.shape[1] and sums.any():
            memory = {"share": limits.memory, "levels": limits.memory, "slope": _DRIFT}.get(
                kind, max(MEMORY, cycle / 4)
            )
            group = Group(sums, replace(limits, shortest=max(limits.shortest, shortest), memory=memory))
            watched.append(Watched(kind, Breaks(group), column, rows))

    for position, values in enumerate(table.values.T):
        gaps = np.isnan(values)
        if gaps.any():
            add("share", _sums(gaps * 1.0), position)
        if position in table.categories and position not in columns:
            ones = groups.indicators(values)
            add("share", _sums(ones), position)
            scores += list(ones[:, :8].T - ones[:, :8].mean(axis=0)[:, None])
            slow += [np.zeros(n)] * (len(scores) - len(slow))
        elif column := columns.get(position):
            model, rows = column.model, column.rows if gaps.any() else None
            shortest = model.trend.level.limits.shortest
            watched.append(Watched("level", model.trend.breaks, position, rows))
            if column.fitter.trending and model.trend.noise.gain < 0.1 and column.scores.any():
                add("slope", _sums(column.steps), position, rows, max(shortest, column.cycle * bool(model.seasons)))
            if model.seasons:
                level = column.values - model.trend.values
                for breaks, some in column.fitter.changes(level, model.seasons, np.asarray(model.unbroken)):
                    watched.append(Watched("season", breaks, position, column.rows[some] if len(some) < n else None))
            if column.scores.any() and not np.isin(values, [np.nanmin(values), np.nanmax(values)])[~gaps].all():
                add("spread", _sums(groups.spread(column.scores)), position, rows, max(2 * shortest, column.cycle))
            elif not column.scores.any() or table.values.shape[1] == 1:
                continue
            scores.append(filled(column.scores, column.rows, n))
            slow.append(filled(column.slow, column.rows, n))
    shortest = max([2 * limits.shortest, *(c.model.trend.level.limits.shortest for c in columns.values())])
    most = groups.affordable(n)
    if scores and n >= 2 * shortest:
        points = np.column_stack(scores)
        if len(scores) > 1:
            add("levels", _sums(np.clip(points + np.column_stack(slow), -4, 4)), shortest=shortest)
            add("spreads", _sums(groups.sizes(points)), shortest=shortest)
            add("correlation", groups.products(points), shortest=2 * shortest)
        add(
            "joint",
            groups.joint(lagged(points, lags or 0), most, advance),
            shortest=max(shortest + 2 * (lags or 0), cycle),
        )
    noisy = [each for each in columns.values() if each.scores.any() and not each.holds]
    moving = [c for c in noisy if c.moves]
    if lags is None and moving:
        watched += _shapes(moving[:_SHAPE_COLUMNS], n)
    if lags is None and n >= 96 and noisy:
        traces = [filled(np.clip(c.scores, -2, 2), c.rows, n) for c in noisy[:_LAG_COLUMNS]]
        add("lag", _sums(np.column_stack([z * np.roll(z, 1) for z in traces])), shortest=max(24, shortest))
    kinds = [each.kind for each in watched]
    total = sum(SHARES[kind] for kind in set(kinds))
    for each in watched:
        each.share = SHARES[each.kind] / total / kinds.count(each.kind)
    return watched


def _shapes(columns: list[Column], n: int) -> list[Watched]:
    """The group of the shapes that these columns trace, if there are enough cycles of them."""
    cycles = [column.cycle for column in columns if column.cycle]
    cycle = cycles[0] * -(-_STRETCH // 2 // cycles[0]) if cycles else _STRETCH
    step = cycle * -(-n // cycle // (_STRETCHES // len(columns) ** 0.5))
    starts = np.arange(0, n - cycle - window_of(cycle) + 1, max(1, int(step)))
    if len(starts) < FEWEST:
        return []
    graph = sum(neighbour_graph(filled(column.trace, column.rows, n), starts, cycle) for column in columns)
    return [Watched("rhythm", Breaks(Shapes(np.asarray(graph))), None, starts + window_of(cycle) // 2)]


def _sums(features: Floats) -> Floats:
    features = features.reshape(len(features), -1)
    return groups.prefix_sums(lambda rows: features[rows], len(features))


def filled(values: Floats, rows: Ints, n: int) -> Floats:
    """A centred column with its mean in its gaps."""
    whole = np.zeros(n)
    whole[rows] = values
    return whole
