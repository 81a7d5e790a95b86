"""What a search found, in the user's terms: each break's kind and size, the baseline, and the segments."""

import math
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.description.effect import least_change, matters
from scanb_plugins.core.description.expectation import Expectation
from scanb_plugins.core.description.kinds import Description, Move, describe
from scanb_plugins.core.description.moments import level_and_spread
from scanb_plugins.core.kernel.bank import RHYTHMS
from scanb_plugins.core.search.analysis import Analysis
from scanb_plugins.core.search.column import Column
from scanb_plugins.core.search.findings import GRADUAL
from scanb_plugins.core.search.kernel_breaks import SURE
from scanb_plugins.core.search.merging import Break
from scanb_plugins.core.table.read import by_name

_ROWS = 20_000
"""A side of a break is described by at most this many rows next to it."""
_RESIZED = 1.15
"""A season whose swing changed by less than this factor changed its shape, which no one number tells."""
_NO_EVIDENCE = math.log(0.5)
"""With a larger log p-value, as for a break that `n_bkps` forced, the surest test is so by chance."""
_OF_LEVELS = {"mean", "means", "total", "factors", "share", "kernel", "drift"}
_OF_ONE_COLUMN = {"level", "relation", "season", "spread", "size"}
_SURE = math.log(0.01)
_RESCALED = 1.4
"""Slow noise seldom seems to change its spread by this factor between two stretches long enough to show a rhythm."""


def described(analysis: Analysis, found: Break, start: int, end: int) -> Description:
    """What changed at a break whose neighbours are at `start` and `end`."""
    table, (before, after) = analysis.table, _sides(analysis, found, start, end)
    general = describe(before, after, table.columns, table.categories, table.origin)
    what = _described(analysis, found, start, end, before, after, general)
    # A column that has a model moved if its own test says so. Its level may differ by wander alone.
    tested = {
        table.columns[each.about[0]]: each.kind
        for each in found.findings
        if each.kind in _OF_ONE_COLUMN and each.log_p <= SURE
    }
    modelled = {table.columns[position] for position in analysis.columns} - tested.keys()
    moves = {each.column: each for each in general.moves if each.column not in modelled or each.kind != "level"}
    moves |= {name: Move(name, "level") for name, kind in tested.items() if kind == "level" and name not in moves}

    def measured(move: Move) -> Move:
        if move.kind != "level":
            return move
        if table.columns.count(move.column) > 1:  # no one number describes a vector
            return Move(move.column)
        position = table.columns.index(move.column)
        return Move(move.column, "level", *levels_beside(analysis, position, start, found.position, end))

    others = (
        each
        for name, each in moves.items()
        if name != what.column and (name != what.detail or each.kind != "correlation")
    )
    return Description.of([*map(measured, (what.moves[0], *others))], what.contributions) if what.moves else what


def levels_beside(analysis: Analysis, position: int, start: int, split: int, end: int) -> tuple[float, float]:
    """A column's level on each side of a break whose neighbours are at `start` and `end`."""
    table, column = analysis.table, analysis.column_at(position, split)
    first, at, last = np.searchsorted(column.rows, [start, split, end]).tolist() if column else (0, 0, 0)
    if column and first < at < last:
        before, after = Expectation.across(column, at).levels(first, at, last)
    else:
        before, after = (level_and_spread(table.values[a:b, position])[0] for a, b in ((start, split), (split, end)))
    return before + float(table.origin[position]), after + float(table.origin[position])


def _adjusted(analysis: Analysis, start: int, split: int, end: int) -> Points:
    """Rows `start` to `end` in their own units, with no seasons, and with each trend held at its value at `split`."""
    values = analysis.table.values[start:end].copy()
    for position, column in analysis.all_columns:
        seen = _seen(analysis, position, column, start, end)
        if len(seen) and not ((expected := Expectation.of(column)).is_level and column is analysis.columns[position]):
            own, at = column.at(seen), int(np.searchsorted(column.rows, split))
            steady = expected.adjusted(own[0], at, own[-1] + 1)[own - own[0]]
            if column is not analysis.columns[position]:  # it may end short of the split, where the whole is held
                steady += np.median(values[seen - start, position] - steady)
            values[seen - start, position] = steady
    return values


def _seen(analysis: Analysis, position: int, column: Column, start: int, end: int) -> Ints:
    """The rows from `start` to `end` that a model of a column, or of a part of it, stands for."""
    if column is not analysis.columns[position]:
        start, end = max(start, int(column.rows[0])), min(end, int(column.rows[-1]) + 1)
    return start + np.flatnonzero(~np.isnan(analysis.table.values[start:end, position]))


def _sides(analysis: Analysis, found: Break, start: int, end: int) -> tuple[Floats, Floats]:
    """The rows on each side, without seasons and trends, and without those of a ramp."""
    split = found.position
    first, last = max(start, split - _ROWS), min(end, split + _ROWS)
    low, high = found.findings[0].span if found.findings and found.findings[0].shape in GRADUAL else (split, split)
    rows = _adjusted(analysis, first, split, last)
    return rows[: max(min(low, split) - first, 1)], rows[min(max(high, split), last - 1) - first :]


def _described(
    analysis: Analysis, found: Break, start: int, end: int, before: Floats, after: Floats, general: Description
) -> Description:
    """The tests that saw the break have allowed for the baseline, so they overrule a plain comparison of rows."""
    table = analysis.table
    if found.log_p > _NO_EVIDENCE:
        return general
    # Beside a sure finding, one that is not significant has no say.
    most = _NO_EVIDENCE if found.log_p > SURE else SURE
    findings = sorted((each for each in found.findings if each.log_p <= most), key=lambda each: each.evidence)
    seen = {each.kind for each in findings}
    seasonal = {(position,) for position, column in analysis.columns.items() if column.periods}
    findings = [
        replace(each, kind="season") if each.kind == "swing" and each.about in seasonal else each for each in findings
    ]
    own = [each for each in findings if each.kind in _OF_ONE_COLUMN and each.about[0] in analysis.columns]
    lead = own[-1] if own else None
    levels = [each for each in own if each.kind == "level"]
    lead = next((each for each in own[::-1] if each.kind == "relation"), lead)
    if lead and lead.kind in ("season", "spread", "size") and levels:  # a jump disturbs their features too
        lead = levels[-1] if levels[-1] is found.surest or levels[-1].log_p < _SURE else lead
    if lead is None:
        return _of_kernels(analysis, found, general, seen)
    deviances = np.zeros(len(table.columns))
    np.maximum.at(deviances, [each.about[0] for each in own], [each.evidence for each in own])
    position, shares = lead.about[0], by_name(table.columns, (deviances / (deviances.sum() or 1)).tolist())
    column, name = (
        Expectation.of(analysis.column_at(position, found.position) or analysis.columns[position]),
        table.columns[position],
    )
    first, split, last = np.searchsorted(column.rows, [start, found.position, end]).tolist()
    if table.columns.count(name) > 1:  # no one number describes a vector
        return Description(column=name, contributions=shares)
    if not first < split < last:
        return general
    if lead.kind == "relation" and analysis.known:
        driver, old, new = column.relation(split)
        return Description("relation", name, analysis.known.names[driver][0], old, new, shares)
    if lead.kind == "season":
        swings = column.swings(first, split, last)
        if max(swings) > _RESIZED * min(swings):
            return Description("season", name, None, swings[0], swings[1], shares)
        return Description("season", name, contributions=shares)
    if lead.half_life:
        return Description("level", name, contributions=shares)
    if lead.shape == "bend":
        slopes = column.slopes(first, split, last)
        return Description("slope", name, None, slopes[0], slopes[1], shares)
    if lead.kind in ("spread", "size") and general.kind != "spread" and lead is found.surest:
        spread = Description("spread", name, None, *column.spreads(first, split, last), shares)
        # If only the innovations changed their size, the past predicts the rows in another way.
        return Description("season", name, contributions=shares) if _is_rhythm(spread) else spread
    if general.column not in (table.columns[k] for k in np.flatnonzero(deviances)):
        alone = [position]
        general = describe(before[:, alone], after[:, alone], [name], None, table.origin[alone])
        general = replace(general, contributions=shares)
    if lead.kind == "level" and (general.kind, general.column, general.before) == ("distribution", name, None):
        return Description("level", name, contributions=general.contributions)
    return general


def _of_kernels(analysis: Analysis, found: Break, general: Description, seen: set[str]) -> Description:
    """A break that no one column's model accounts for, which kernels of the kinds `seen` found."""
    names, about = analysis.table.columns, found.surest.about
    if seen & _OF_LEVELS:
        return general
    if seen & RHYTHMS and _is_rhythm(general):
        if not about:
            return Description("season", general.column, contributions=general.contributions)
        shares = by_name(names, np.bincount(about, minlength=len(names)) / len(about))
        return Description("season", names[about[0]], contributions=shares)
    if general.kind == "level" and names.index(general.column) in analysis.columns:  # it only wandered there
        return Description(column=general.column, contributions=general.contributions)
    return general


def _is_rhythm(general: Description) -> bool:
    """Whether a new rhythm accounts for what the rows show. It moves their level and their spread a little too."""
    if general.kind == "spread" and general.before is not None and general.after is not None:
        return max(general.before, general.after) <= _RESCALED * min(general.before, general.after)
    return general.kind in ("level", "distribution")


def large_enough(analysis: Analysis, breaks: list[Break]) -> list[Break]:
    """The breaks that reach `min_effect`. The least sure of the others goes first, so that small steps add up."""
    table, effect, breaks = analysis.table, analysis.request.options.min_effect, breaks.copy()
    large: set[int] = set()
    tried: set[tuple[int, ...]] = set()

    def counts(found: Break, start: int, end: int) -> bool:
        before, after = _sides(analysis, found, start, end)
        general = describe(before, after, table.columns, table.categories, table.origin)
        what = _described(analysis, found, start, end, before, after, general)
        if what.kind == "season" and what.column in table.columns:
            position = table.columns.index(what.column)
            least = least_change(effect, what.column, before[:, position], table.origin[position])
            if (column := analysis.columns.get(position)) and column.periods:
                return (
                    Expectation.of(column).moved(*np.searchsorted(column.rows, [start, found.position, end]).tolist())
                    >= least
                )
        return matters(before, after, table.columns, table.categories, effect, table.origin, description=what)

    while effect is not None and breaks:
        bounds = [0, *(each.position for each in breaks), analysis.n]
        for i, found in enumerate(breaks):
            if found.position not in large and (key := tuple(bounds[i : i + 3])) not in tried:
                tried.add(key)
                large |= {found.position} if counts(found, key[0], key[2]) else set()
        small = [each for each in breaks if each.position not in large]
        if not small:
            break
        breaks.remove(max(small, key=lambda each: (each.log_p, -each.statistic)))
    return breaks


def baseline(analysis: Analysis, bounds: list[int], seasons: bool = True) -> Floats:
    """What was expected of each column at each row of the input, given these breaks. NaN for categories and gaps.

    Without its `seasons`, it is the column's level.
    """
    table = analysis.table
    expected = np.full((table.length, len(table.columns)), np.nan)
    for position, values in enumerate(table.values.T if table.columns else ()):
        if position not in analysis.columns and position not in table.categories:
            for start, end in pairwise(bounds):
                level = level_and_spread(values[start:end])[0]
                expected[table.rows[start:end], position] = np.where(np.isnan(values[start:end]), np.nan, level)
    for position, column in analysis.all_columns:
        seen, fitted = _seen(analysis, position, column, 0, analysis.n), Expectation.given(column, bounds)
        expected[table.rows[seen], position] = (fitted.expected() if seasons else fitted.level())[column.at(seen)]
    return np.asarray(expected + table.origin) if table.columns else expected


def segments(analysis: Analysis, bounds: list[int], states: list[int]) -> list[dict[str, Any]]:
    """A record for each segment and column. The level is that at its middle; categories and vectors have no figures."""
    table, records = analysis.table, []
    parts, positions = Counter(table.columns), {name: position for position, name in enumerate(table.columns)}
    for state, (start, end) in zip(states, pairwise(bounds), strict=True):
        span: dict[str, Any] = {"start": int(analysis.positions[start]), "end": int(analysis.positions[end])}
        times = (
            {"start_time": table.time(span["start"]), "end_time": table.time(span["end"] - 1)} if table.times else {}
        )
        rows = _adjusted(analysis, start, (start + end) // 2, end)
        for name, position in (positions or {None: 0}).items():
            level = slope = spread = None
            column = analysis.column_at(position, (start + end) // 2)
            numeric = parts[name] == 1 and (column or position not in table.categories)
            if numeric and not np.isnan(rows[:, position]).all():
                level, spread = level_and_spread(rows[:, position])
                level, slope = level + float(table.origin[position]), 0.0
                if column:
                    first, last = np.searchsorted(column.rows, [start, end]).tolist()
                    slope = (expected := Expectation.of(column)).slope(first, last)
                    if not expected.is_level:
                        level = expected.level_at((first + last) // 2, first, last) + float(table.origin[position])
            records.append(
                span | {"column": name, "level": level, "slope": slope, "spread": spread} | times | {"state": state}
            )
    return records
