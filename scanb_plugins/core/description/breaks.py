"""What a search found, in the user's terms: each break's kind and size, the baseline, and the segments."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.description.effect import least_change, matters
from scanb_plugins.core.description.kinds import Description, describe
from scanb_plugins.core.description.moments import level_and_spread
from scanb_plugins.core.search.analysis import Analysis
from scanb_plugins.core.search.expectation import Expectation
from scanb_plugins.core.search.merging import Break
from scanb_plugins.core.table.read import by_name

_ROWS = 20_000
"""A side of a break is described by at most this many rows next to it."""
_RESIZED = 1.15
"""A season whose swing changed by less than this factor changed its shape, which no one number tells."""


def described(analysis: Analysis, found: Break, start: int, end: int) -> Description:
    """What changed at a break whose neighbours are at `start` and `end`."""
    return _described(analysis, found, start, end, *_sides(analysis, found.position, start, end))


def _sides(analysis: Analysis, split: int, start: int, end: int) -> tuple[Floats, Floats]:
    first = max(start, split - _ROWS)
    rows = analysis.adjusted(first, split, min(end, split + _ROWS))
    return rows[: split - first], rows[split - first :]


def _described(analysis: Analysis, found: Break, start: int, end: int, before: Floats, after: Floats) -> Description:
    table, watched = analysis.table, found.watched
    general = describe(before, after, table.columns, table.categories, table.origin)
    if watched is None or not table.columns:
        return general
    if watched.kind != "level":
        watched = next((each for each in found.shares if each.kind == "season"), watched)
    position = watched.column
    if position is None or position not in analysis.columns or watched.kind == "share":
        unnamed = general.kind == "distribution" and general.before is None
        return replace(general, kind="season") if watched.kind == "rhythm" and unnamed else general
    # A column's own group has allowed for its baseline, and so knows better than a comparison of rows.
    column, name = Expectation(analysis.columns[position]), table.columns[position]
    own = {each.column: deviance for each, deviance in reversed(found.shares.items()) if each.column is not None}
    shares = by_name(table.columns, [own.get(k, 0.0) / (sum(own.values()) or 1) for k in range(len(table.columns))])
    first, split, last = np.searchsorted(column.rows, [start, found.position, end]).tolist()
    if not first < split < last:
        return general
    if watched.kind == "season":
        swings = column.swing(first, split), column.swing(split, last)
        resized = max(swings) > _RESIZED * min(swings)
        return Description("season", name, None, *(swings if resized else (None, None)), shares)
    if watched.kind == "level" and found.bends:
        return Description("slope", name, None, *column.slopes(first, split, last), shares)
    if general.column not in (table.columns[k] for k in own):
        alone = [position]
        general = describe(before[:, alone], after[:, alone], [name], None, table.origin[alone])
        general = replace(general, contributions=shares)
    if watched.kind == "level" and (general.kind, general.column, general.before) == ("distribution", name, None):
        levels = (level_and_spread(side[:, position])[0] + table.origin[position] for side in (before, after))
        return Description("level", name, None, *map(float, levels), general.contributions)
    return general


def large_enough(analysis: Analysis, breaks: list[Break]) -> list[Break]:
    """The breaks that reach `min_effect`. The least sure of the others goes first, so that small steps add up."""
    table, effect, breaks = analysis.table, analysis.request.options.min_effect, breaks.copy()
    known: dict[tuple[int, int, int], bool] = {}

    def counts(found: Break, start: int, end: int) -> bool:
        before, after = _sides(analysis, found.position, start, end)
        what = _described(analysis, found, start, end, before, after)
        if what.kind == "season" and what.column in table.columns:
            position = table.columns.index(what.column)
            least = least_change(effect, what.column, before[:, position], table.origin[position])
            if (column := analysis.columns.get(position)) and column.model.seasons:
                return (
                    Expectation(column).moved(*np.searchsorted(column.rows, [start, found.position, end]).tolist())
                    >= least
                )
        return matters(before, after, table.columns, table.categories, effect, table.origin, description=what)

    while effect is not None and breaks:
        bounds, small = [0, *(each.position for each in breaks), analysis.n], []
        for i, found in enumerate(breaks):
            if (key := (bounds[i], bounds[i + 1], bounds[i + 2])) not in known:
                known[key] = counts(found, key[0], key[2])
            small += [found] * (not known[key])
        if not small:
            break
        breaks.remove(max(small, key=Break.weakness))
    return breaks


def baseline(analysis: Analysis, bounds: list[int]) -> Floats:
    """What was expected of each column at each row of the input, given these breaks. NaN for categories and gaps."""
    table = analysis.table
    expected = np.full((table.length, len(table.columns)), np.nan)
    for position, values in enumerate(table.values.T if table.columns else ()):
        if column := analysis.columns.get(position):
            own = np.unique(np.searchsorted(column.rows, bounds)).tolist()
            expected[table.rows[column.rows], position] = Expectation(column).expected(own)
        elif position not in table.categories:
            for start, end in pairwise(bounds):
                level = level_and_spread(values[start:end])[0]
                expected[table.rows[start:end], position] = np.where(np.isnan(values[start:end]), np.nan, level)
    return np.asarray(expected + table.origin) if table.columns else expected


def segments(analysis: Analysis, bounds: list[int]) -> list[dict[str, Any]]:
    """A record for each segment and column. The level is that at the segment's middle; categories have no figures."""
    table, records = analysis.table, []
    for start, end in pairwise(bounds):
        span = {"start": int(analysis.positions[start]), "end": int(analysis.positions[end])}
        rows = analysis.adjusted(start, (start + end) // 2, end, wander=True)
        for position, name in enumerate(table.columns or [None]):
            level = slope = spread = None
            column = analysis.columns.get(position)
            if table.columns and (column or position not in table.categories) and not np.isnan(rows[:, position]).all():
                level, spread = map(float, level_and_spread(rows[:, position]))
                level += float(table.origin[position])
                slope = (
                    Expectation(column).slope(*np.searchsorted(column.rows, [start, end]).tolist()) if column else 0.0
                )
            records.append(span | {"column": name, "level": level, "slope": slope, "spread": spread})
    return records
