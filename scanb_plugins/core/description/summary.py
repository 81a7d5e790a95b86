"""A search in words: what it found, what was allowed for, and how large a step it would have found."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from scanb_plugins.core.description.effect import least_change
from scanb_plugins.core.description.expectation import Expectation
from scanb_plugins.core.description.incidents import Episode, spikes
from scanb_plugins.core.description.kinds import Move
from scanb_plugins.core.description.moments import level_and_spread
from scanb_plugins.core.description.words import column_name, counted, figures, moved, one_line, with_pvalue
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.model.timeline import CALENDAR, MONTH
from scanb_plugins.core.search.analysis import Analysis
from scanb_plugins.core.search.column import Column

_LISTED = 6
_LARGEST, _ALSO = 10, 3
"""Of many changes so many are told, and of each so many columns."""
_TRIES = 12
"""The most searches for a planted step, which bounds the time that a summary takes."""
_FAR = 1.5
"""A level has gone far if it moved by so many errors of one prediction."""
_CALENDAR = dict(zip((*CALENDAR, MONTH), ("an hourly", "a daily", "a weekly", "a yearly", "a monthly"), strict=True))
_SCALES = {0.5: "noise that grows with the level", 0.0: "effects that multiply"}


class _Line(NamedTuple):
    """What is said of the change or the episode `at` a position. Only a level has a `size`."""

    at: int
    text: str
    column: Hashable
    size: float
    pvalue: float


def summary(
    analysis: Analysis,
    alpha: float | None,
    changes: Sequence[Any],
    episodes: Sequence[Episode],
    small: Sequence[Any],
    best: object,
) -> str:
    """The `changes` found at `alpha`, those too `small` for `min_effect`, and the `best` candidate if there is neither.

    Each prints as its sentence. `alpha` is None if another rule chose the breaks.
    """
    lines = _found(analysis, alpha, changes, episodes)
    if not (changes or small) and (moves := list(_moves(analysis))):
        lines = [f"{lines[0].replace('No change', 'No break').removesuffix('.')}, but {moves[0]}"]
        lines += [f"Also, {each}" for each in moves[1:_LISTED]]
    lines += list(_untold(analysis, changes))[:_LISTED]
    if small:
        lines += ["Set aside as smaller than min_effect:", *(f"- {change}" for change in small[:_LISTED])]
        lines += [f"- and {len(small) - _LISTED:,} more"] * (len(small) > _LISTED)
    if best is not None:
        lines.append(f"The best candidate was {best}")
    if analysis.n < 2 * analysis.request.shortest:
        return "\n".join([*lines, f"A test needs at least {2 * analysis.request.shortest:,} samples."])
    if analysis.table.columns and not np.any(analysis.table.values != analysis.table.values[0]):
        return "\n".join([*lines, "Every sample is the same."])
    if analysis.columns and (wild := spikes(analysis)):
        largest = max(wild, key=lambda each: abs(each.value - each.expected))
        lines.append(
            f"Set aside: {counted(len(wild), 'spike')}. {'The largest' if len(wild) > 1 else 'It'} was at {largest}."
        )
    lines += _allowed_for(analysis, [*changes, *small])
    lines += _explained(analysis)
    if alpha is not None and not changes and not small:
        lines += _detectable(analysis, alpha)
    return "\n".join(lines)


def outdated(analysis: Analysis, alpha: float, changes: Sequence[object], count: int) -> str:
    """The `changes` that another release found and saved, where this one finds `count`."""
    advice = f"Call predict() again: this release finds {counted(count, 'change')}."
    return "\n".join([*_found(analysis, alpha, changes, ()), *_allowed_for(analysis, changes), advice])


def _found(analysis: Analysis, alpha: float | None, changes: Sequence[Any], episodes: Sequence[Episode]) -> list[str]:
    """A heading, and a line for each episode and for each change that is no part of one."""
    found = counted(len(changes), "change") if changes else "No change"
    rule = "" if alpha is None else f", at alpha = {alpha:g}"
    heading, alone = f"{found} in {counted(analysis.table.length, 'sample')}{rule}.", len(analysis.table.columns) == 1
    bounds, states, lines = [0, *(each.index for each in changes), analysis.table.length], {0}, []
    back = {}
    for change in changes:
        back[change.index] = f"; back to state {change.state}" * (change.state in states)
        states |= {change.state} - {None}
    for each in episodes:
        pvalue = max(change.pvalue for change in changes if change.index in (each.start, each.end))
        depth = max(abs(level - each.before) for level in each.extremes)
        lines.append(_Line(each.start, with_pvalue(str(each), pvalue) + back[each.end], each.column, depth, pvalue))
    for change in changes:
        passing = {each.column for each in episodes if each.start <= change.index <= each.end}
        moves = [move for move in change.moves if move.kind != "level" or move.column not in passing]
        if change.moves and not moves:
            continue
        text = str(change) if moves[:1] == [*change.moves[:1]] else str(replace(change, **moves[0]._asdict()))
        text += "".join(f"; {moved(move, alone)}" for move in moves[1:_ALSO])
        text += f"; and {counted(len(moves) - _ALSO, 'more column')} moved" * (len(moves) > _ALSO)
        size = abs(moves[0].after - moves[0].before) if moves and moves[0].kind == "level" else math.nan
        lines.append(
            _Line(change.index, text + back[change.index], moves[0].column if moves else None, size, change.pvalue)
        )
    if len(lines) <= _LARGEST + 2:
        return [heading, *(f"- {line.text}" for line in sorted(lines, key=lambda line: line.at))]
    # Levels of one column are compared by their size, and anything else by its evidence.
    sized = len({line.column for line in lines}) == 1 and not any(math.isnan(line.size) for line in lines)
    lines.sort(key=lambda line: -line.size if sized else line.pvalue)
    if sized and lines[_LARGEST - 1].size > 1.05 * lines[_LARGEST].size:
        advice = f"min_effect={(lines[_LARGEST - 1].size + lines[_LARGEST].size) / 2:.3g} would leave about these"
    else:
        advice = f"min_size={np.sort(np.diff(bounds))[-_LARGEST - 1]:,} would leave fewer and longer segments"
    listed = (f"- {line.text}" for line in sorted(lines[:_LARGEST], key=lambda line: line.at))
    return [
        f"{heading} The {'largest' if sized else 'surest'} {_LARGEST}:",
        *listed,
        f"- and {len(lines) - _LARGEST:,} more; {advice}",
    ]


def _untold(analysis: Analysis, changes: Sequence[Any]) -> Iterator[str]:
    """The columns that end far from where they began, although their changes tell little of that.

    A level may move under cover of a burst of noise.
    """
    if len(changes) < 2 or analysis.known:
        return
    table, told = analysis.table, defaultdict[Hashable, float](float)
    for move in (move for change in changes for move in change.moves if move.kind == "level"):
        told[move.column] += move.after - move.before
    ends = table.rows < changes[0].index, table.rows >= changes[-1].index
    for position in analysis.models.numbers:
        name, values = table.columns[position], table.values[:, position]
        if table.columns.count(name) == 1:
            (first, spread), (last, new_spread) = (level_and_spread(values[rows]) for rows in ends)
            if abs(last - first - told[name]) > max(3 * spread, 3 * new_spread, abs(last - first) / 4):
                origin = float(table.origin[position])
                yield f"In all, {moved(Move(name, 'level', origin + first, origin + last), len(table.columns) == 1)}."


def _moves(analysis: Analysis) -> Iterator[str]:
    """For each column that went far by a trend or by wander: how far, and what would count that."""
    for position, column in analysis.columns.items():
        expected = Expectation(column, fit := column.terms.unchanged)
        if np.ptp(expected.trend) < _FAR * math.sqrt(fit.variance) / fit.gain:
            continue
        level = expected.level() + analysis.table.origin[position]
        steady = abs(level[-1] - level[0]) > 0.7 * np.ptp(level)
        span = "went from {} to {}" if steady else "ranged from {} to {}"
        ends = figures(*(level[[0, -1]] if steady else (level.min(), level.max())))
        cause = "wander" if fit.slow == "walk" else "a trend"
        reason = f"That was put down to {cause}, which trend=False would count as a change."
        yield f"the level{_where(analysis, position)} {span.format(*ends)}. {reason}"


def _explained(analysis: Analysis) -> Iterator[str]:
    """What the exposure is, and what each driver does to each of the first few columns."""
    if not (known := analysis.known):
        return
    if (exposure := analysis.request.options.exposure) is not None:
        yield f"The figures are rates: counts out of {column_name(exposure)}."
    for position, column in list(analysis.columns.items())[:_LISTED]:
        if not (drivers := column.terms.drivers):
            continue
        yield f"What the drivers do{_where(analysis, position)}{' since the last new relation' * bool(drivers.shifts)}:"
        expected = Expectation.of(column)
        multiplies = column.terms.link.scale.power == 0
        effects = column.terms.coefficients(column.fit) if multiplies else expected.coefficients(len(column.rows) - 1)
        for i, (name, category) in enumerate(known.names):
            effect, flag = effects[-1, i], np.isin(drivers.values[:, i], (0, 1)).all()
            subject = column_name(name) if category is None else f"{column_name(name)} = {one_line(category)}"
            if i in drivers.kept:
                size = f"{100 * math.expm1(min(effect, 99)):+.3g}%" if multiplies else f"{float(f'{effect:.3g}'):+,g}"
                yield f"- {subject}: {size}{'' if flag else ' for each unit'}"
            elif category is None:
                yield f"- {subject}: left out, since it is constant or follows from the others"
            else:
                yield f"- {subject}: the one that the others are compared with"


def _allowed_for(analysis: Analysis, changes: Sequence[Any]) -> Iterator[str]:
    """A line for each of the first few columns that have more in their baseline than a level."""
    if not analysis.columns:
        allowed = analysis.request.options.measures_dependence
        yield "Allowed for: serial dependence." if allowed else "The samples were taken as independent."
        return
    parts: dict[str, list[str]] = {}
    bounds = [0, *sorted(analysis.positions.searchsorted(each.index) for each in changes), analysis.n]
    for position, column in analysis.columns.items():
        if found := list(_parts(position, column, Expectation.given(column, bounds).fit, analysis)):
            parts.setdefault(_where(analysis, position), found)  # a vector's first such part stands for it
    for where in list(parts)[:_LISTED]:
        yield f"Allowed for{where}: {', '.join(parts[where])}."
    if len(parts) > _LISTED:
        yield f"The like was allowed for in {counted(len(parts) - _LISTED, 'more column')}."
    plain = np.isin(analysis.models.numbers, list(analysis.columns), invert=True)
    if dependent := int(np.count_nonzero(analysis.models.screen.roots[plain])):
        yield f"Serial dependence was allowed for in {counted(dependent, 'other column' if parts else 'column')}."
    elif not parts:
        yield "No season, trend or serial dependence had to be allowed for."


def _parts(position: int, column: Column, fit: Fit, analysis: Analysis) -> Iterator[str]:
    timeline, power = column.timeline, column.terms.link.scale.power
    if position in analysis.models.held:
        yield f"readings that are held for about {(np.ptp(column.rows) + 1) / len(column.rows):.2g} rows"
    for period, samples in zip(column.periods, column.seasons, strict=True):
        seconds = period * timeline.step * timeline.dated
        name = next((word for length, word in _CALENDAR.items() if abs(seconds / length - 1) < 0.002), "a")
        yield f"{name} season of {samples:.5g} samples"
    degree, slow = fit.degree, fit.slow
    if degree or slow == "curve":
        yield "a straight trend" if degree == 1 and slow != "curve" else "a curved trend"
    if power != 1 and (column.periods or column.trends or column.known):
        yield _SCALES[power]
    if slow == "walk":
        yield "a level that wanders like a random walk"
    elif slow != "curve" and (worth := fit.inflation) >= 1.5:
        yield f"serial dependence (about {worth:.0f} samples are worth one independent one)"


def _detectable(analysis: Analysis, alpha: float) -> Iterator[str]:
    """For the first few columns, the step in the middle of the signal that would be found four times in five."""
    named = {_where(analysis, position): position for position in analysis.models.numbers if analysis.request.has_bank}
    for where, position in list(named.items())[:_LISTED]:
        size = Expectation.of(analysis.models[position]).detectable(math.log(alpha * analysis.level_share))
        if math.isfinite(size) and analysis.request.windowed:
            rows = min(analysis.request.reach, analysis.request.largest)
            start = size * math.sqrt(max(analysis.n / 2 / rows, 1))
            size = math.inf if analysis.known else _by_planting(analysis, position, start, alpha)
        name, values = analysis.table.columns[position], analysis.table.values[:, position]
        if least := least_change(analysis.request.options.min_effect, name, values, analysis.table.origin[position]):
            size = max(size, 1.05 * least + size / 4)  # its estimate must pass min_effect too, once this is rounded
        if math.isfinite(size):
            yield f"A step of about {float(f'{size:.2g}'):,g}{where} half way through would probably have been found."


def _by_planting(analysis: Analysis, position: int, size: float, alpha: float) -> float:
    """The same step where few rows test a break: one is planted, and grown until it is found at three places."""
    table, n = analysis.table, analysis.n
    places = [2 * n // 5, n // 2, 3 * n // 5]
    for _ in range(_TRIES):
        values = table.values.copy()
        values[places[-1] :, position] += size
        if any(
            abs(each.position - places[-1]) < n / 10
            for each in Analysis(replace(table, values=values), analysis.request).significant(alpha)
        ):
            places.pop()
        else:
            size *= 1.25
        if not places:
            return size
    return math.inf


def _where(analysis: Analysis, position: int) -> str:
    name: Hashable = analysis.table.columns[position]
    if isinstance(name, Integral):
        return f" in column {name}" * (len(analysis.table.columns) > 1)
    return f" in {one_line(name)}"
