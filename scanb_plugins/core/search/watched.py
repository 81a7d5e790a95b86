"""The groups of features that a table calls for, each with its share of the false alarms."""

import math
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.baseline.seasons import detrended
from scanb_plugins.core.kernel import groups
from scanb_plugins.core.kernel.neighbours import stretches
from scanb_plugins.core.model.noise import Memory
from scanb_plugins.core.progress import Advance
from scanb_plugins.core.search.column import Column
from scanb_plugins.core.search.group import Group, cell_size
from scanb_plugins.core.search.kernel import lagged
from scanb_plugins.core.table.read import Table

SHARES = {
    "level": 3.0,
    "relation": 3.0,
    "levels": 2.5,
    "spread": 1.0,
    "spreads": 1.0,
    "joint": 2.0,
    "share": 1.0,
    "season": 1.5,
    "correlation": 2.0,
    "lag": 2.0,
    "rhythm": 0.8,
}
"""Each kind's weight in alpha, which its groups share equally. Levels are what changes most often."""

CELL, CELLS = 4, 1_024
"""A cell has at least so many samples, and a group at most so many cells."""
SPELL = 12
"""The fewest samples that show a spread, a shape or a correlation. So do two cycles, if there are any."""
_MOSTLY = 0.8
"""In a column that has one value so often, the others are rare events, whose share is watched."""
_COMMONEST = 8
_LAG_COLUMNS, _SHAPE_COLUMNS = 16, 4
_LINES = 3
_STRETCH = 24
"""The length of a stretch where there is no cycle."""


def default_groups(
    table: Table,
    columns: dict[int, Column],
    shortest: int,
    memory: Memory,
    lags: int | None,
    advance: Advance,
    sees: Callable[[str], bool],
) -> list[Group]:
    """The default kernel's groups, of the kinds that it `sees`. With no `lags`, the data chooses those of rhythm."""
    maker = _Maker(table, columns, shortest, memory, sees)
    made = [each for position in range(len(table.columns)) for each in maker.of_column(position)]
    made += maker.of_table(lags or 0, advance)
    made += maker.of_rhythm() if lags is None and sees("rhythm") else ()
    watched = [each for each in made if each and sees(each.kind)]
    kinds = Counter(each.kind for each in watched)
    total = sum(SHARES[kind] for kind in kinds)
    for each in watched:
        each.share = SHARES[each.kind] / total / kinds[each.kind]
    return watched


class _Maker:
    """Makes the groups of one table, and finds their breaks."""

    def __init__(
        self, table: Table, columns: dict[int, Column], shortest: int, memory: Memory, sees: Callable[[str], bool]
    ) -> None:
        self.table, self.columns, self.shortest, self.memory, self.sees = table, columns, shortest, memory, sees
        self.n = len(table.values)
        self.cycle = max((column.cycle for column in columns.values()), default=0)
        self.noisy = [column for column in columns.values() if column.scores.any()]

    def of_column(self, position: int) -> Iterator[Group | None]:
        """The share of its gaps or categories, or its level, seasons and spread."""
        values, column = self.table.values[:, position], self.columns.get(position)
        if (gaps := np.isnan(values)).any():
            yield self._group("share", _sums(gaps * 1.0), self.shortest, position, least=1)
        if not column:
            if position in self.table.categories:
                yield self._group("share", _sums(groups.indicators(values)), self.shortest, position, least=1)
            return
        rows, terms = np.append(column.rows, self.n), column.terms
        level = _sums(terms.model.values[0])
        if column.turns:
            yield Group.of("level", level, rows, column.turns, 2 * column.turns, self.memory, position)
        else:
            yield Group("level", column.search, column.candidate, level, rows, 1, position)
        if terms.drivers:
            yield Group("relation", column.search, terms.model.unchanged, level, rows, 1, position)
        for start, search, fit in column.pieces:
            part = slice(start, start + fit.model.n + 1)
            yield Group("level", search, fit, _sums(fit.model.values[0]), rows[part], 1, position)
        if not column.periods and np.mean(usual := terms.raw == np.median(terms.raw)) > _MOSTLY:
            yield self._group("share", _sums(usual * 1.0), self.shortest, position, rows)
        if column not in self.noisy:
            return
        shortest = max(self.shortest, SPELL, 2 * column.cycle)
        yield self._group("spread", _sums(groups.spread(column.scores)), shortest, position, rows)
        if terms.seasons and np.ptp(terms.cycle):
            period = max(terms.periods) if len(rows) > 8 * max(terms.periods) else min(terms.periods)
            size = round(period * math.ceil(CELL / period) * len(column.rows) / (np.ptp(terms.times) + 1))
            waves = np.exp(2j * np.pi * terms.times[:, None] * terms.lines[0][:_LINES])[
                :, terms.lines[1][:_LINES] > terms.lines[1][0] / 20
            ]
            shapes = np.c_[terms.cycle / terms.cycle.std(), waves.real, waves.imag]
            sums = _sums(shapes * detrended(column.fit.residuals[0] + column.fit.regression[0], period)[:, None])
            size *= -(-len(rows) // (size * CELLS))
            yield Group.of("season", sums, rows, size, max(3 * size, self.shortest), self.memory, position)

    def of_table(self, lags: int, advance: Advance) -> Iterator[Group | None]:
        """The columns' levels and spreads together, their correlations, and their joint law."""
        n, shortest = self.n, max(self.shortest, SPELL, 2 * self.cycle)
        scores = [filled(each.scores, each.rows, n) for each in self.noisy]
        levels = [filled(each.unexplained, each.rows, n) for each in self.noisy]
        for position in sorted(self.table.categories.keys() - self.columns.keys()):
            ones = groups.indicators(self.table.values[:, position])[:, :_COMMONEST]
            scores += list((ones - ones.mean(axis=0)).T)
        if not scores:
            return
        points = np.column_stack(scores)
        if len(levels) > 1:
            sums, slow = (
                _sums(np.column_stack(levels)),
                any(each.moves for each in self.noisy),
            )
            memory = self.noisy[0].terms.memory if slow else self.memory
            yield Group.of("levels", sums, np.arange(n + 1), cell_size(sums, 1, CELLS), self.shortest, memory)
        if len(scores) > 1:
            yield self._group("spreads", _sums(groups.sizes(points)), shortest)
            yield self._group("correlation", groups.products(points), shortest)
        joint = groups.joint(lagged(points, lags), 8 if len(scores) > 1 else 5, advance)
        yield self._group("joint", joint, shortest + 2 * lags)

    def of_rhythm(self) -> Iterator[Group | None]:
        """The correlation of neighbouring innovations, and the shapes that the columns trace."""
        n, columns = self.n, self.noisy
        if columns and n >= 4 * _STRETCH:
            scores = np.column_stack([filled(each.scores.clip(-2, 2), each.rows, n) for each in columns[:_LAG_COLUMNS]])
            yield self._group(
                "lag", _sums(scores * np.roll(scores, 1, axis=0)), max(self.shortest, _STRETCH, 2 * self.cycle)
            )
        if moving := [each for each in columns if each.moves][:_SHAPE_COLUMNS]:
            cycle = next((each.cycle for each in moving if each.cycle), _STRETCH)
            cycle *= math.ceil(_STRETCH / 2 / cycle)
            rows, features = stretches([filled(each.trace, each.rows, n) for each in moving], cycle)
            if len(rows):
                yield Group.of("rhythm", _sums(features), np.append(rows, n), 1, 6, self.memory)

    def _group(
        self,
        kind: str,
        sums: Floats,
        shortest: int,
        column: int | None = None,
        rows: Ints | None = None,
        least: int = CELL,
    ) -> Group | None:
        if not self.sees(kind):
            return None
        rows = np.arange(self.n + 1) if rows is None else rows
        memory: Memory = self.memory if kind == "share" or self.memory == "none" else "clusters"
        return Group.of(kind, sums, rows, cell_size(sums, least, CELLS), shortest, memory, column)


def _sums(features: Floats) -> Floats:
    features = features.reshape(len(features), -1)
    return groups.prefix_sums(lambda rows: features[rows], len(features))


def filled(values: Floats, rows: Ints, n: int) -> Floats:
    """A centred column with its mean in its gaps."""
    whole = np.zeros(n)
    whole[rows] = values
    return whole
