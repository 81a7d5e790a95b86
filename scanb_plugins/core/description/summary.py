"""A search in words: what it found, what was allowed for, and how large a step it would have found."""

import math
from collections.abc import Hashable, Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from scanb_plugins.core.description.expectation import Expectation
from scanb_plugins.core.description.incidents import Episode, spikes
from scanb_plugins.core.description.words import column_name, counted, figures, one_line, with_pvalue
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.model.timeline import CALENDAR, MONTH
from scanb_plugins.core.search.analysis import Analysis
from scanb_plugins.core.search.column import Column

_LISTED = 6
_FAR = 1.5
"""A level has gone far if it moved by so many errors of one prediction."""
_CALENDAR = dict(zip((*CALENDAR, MONTH), ("an hourly", "a daily", "a weekly", "a yearly", "a monthly"), strict=True))
_SCALES = {0.5: "noise that grows with the level", 0.0: "effects that multiply"}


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
    told, lines = set[int](), []
    for each in episodes:
        own = [
            c
            for c in changes
            if each.start <= c.index <= each.end and c.kind == "level" and c.contributions[each.column]
        ]
        told.update(change.index for change in own if change.column == each.column)
        lines.append((each.start, with_pvalue(str(each), max(own[0].pvalue, own[-1].pvalue))))
    lines += [(change.index, str(change)) for change in changes if change.index not in told]
    heading = f"{found} in {counted(analysis.table.length, 'sample')}{rule}."
    return [heading, *(f"- {line}" for _, line in sorted(lines))]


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
        if math.isfinite(size):
            yield f"A step of about {float(f'{size:.2g}'):,g}{where} half way through would probably have been found."


def _where(analysis: Analysis, position: int) -> str:
    name: Hashable = analysis.table.columns[position]
    if isinstance(name, Integral):
        return f" in column {name}" * (len(analysis.table.columns) > 1)
    return f" in {one_line(name)}"
