"""A search in words: what it found, what was allowed for, and how large a step it would have found."""

import math
from collections.abc import Hashable, Iterator, Sequence
from numbers import Integral

import numpy as np

from scanb_plugins.core.baseline.timeline import CALENDAR, MONTH
from scanb_plugins.core.description.expectation import Expectation
from scanb_plugins.core.description.words import counted
from scanb_plugins.core.search.analysis import Analysis
from scanb_plugins.core.search.column import Column

_LISTED = 6
_CALENDAR = dict(zip((*CALENDAR, MONTH), ("an hourly", "a daily", "a weekly", "a yearly", "a monthly"), strict=True))
_SCALES = {0.5: "noise that grows with the level", 0.0: "effects that multiply"}


def summary(
    analysis: Analysis, alpha: float | None, changes: Sequence[object], small: Sequence[object], best: object
) -> str:
    """The `changes` found at `alpha`, those too `small` for `min_effect`, and the `best` candidate if there is neither.

    Each prints as its sentence. `alpha` is None if another rule chose the breaks.
    """
    lines = _found(analysis, alpha, changes)
    if small:
        lines += ["Set aside as smaller than min_effect:", *(f"- {change}" for change in small[:_LISTED])]
        lines += [f"- and {len(small) - _LISTED:,} more"] * (len(small) > _LISTED)
    if best is not None:
        lines.append(f"The best candidate was {best}")
    if analysis.n < 2 * analysis.shortest:
        return "\n".join([*lines, f"A test needs at least {2 * analysis.shortest:,} samples."])
    if analysis.table.columns and not np.any(analysis.table.values != analysis.table.values[0]):
        return "\n".join([*lines, "Every sample is the same."])
    lines += _allowed_for(analysis)
    if alpha is not None and not changes and not small:
        lines += _detectable(analysis, alpha)
    return "\n".join(lines)


def outdated(analysis: Analysis, alpha: float, changes: Sequence[object], count: int) -> str:
    """The `changes` that another release found and saved, where this one finds `count`."""
    advice = f"Call predict() again: this release finds {counted(count, 'change')}."
    return "\n".join([*_found(analysis, alpha, changes), *_allowed_for(analysis), advice])


def _found(analysis: Analysis, alpha: float | None, changes: Sequence[object]) -> list[str]:
    found = counted(len(changes), "change") if changes else "No change"
    rule = "" if alpha is None else f", at alpha = {alpha:g}"
    return [f"{found} in {counted(analysis.table.length, 'sample')}{rule}.", *(f"- {change}" for change in changes)]


def _allowed_for(analysis: Analysis) -> Iterator[str]:
    """A line for each of the first few columns that have more in their baseline than a level."""
    if not analysis.columns:
        dependent = analysis.request.options.measures_dependence
        yield "Allowed for: serial dependence." if dependent else "The samples were taken as independent."
        return
    parts: dict[str, list[str]] = {}
    for position, column in analysis.columns.items():
        if found := list(_parts(column, analysis)):
            parts.setdefault(_where(analysis, position), found)  # a vector's first such part stands for it
    for where in list(parts)[:_LISTED]:
        yield f"Allowed for{where}: {', '.join(parts[where])}."
    if len(parts) > _LISTED:
        yield f"The like was allowed for in {counted(len(parts) - _LISTED, 'more column')}."
    if not parts:
        yield "No season, trend or serial dependence had to be allowed for."


def _parts(column: Column, analysis: Analysis) -> Iterator[str]:
    fit, timeline, power = column.fit, analysis.timeline, column.terms.link.scale.power
    for period in column.periods:
        seconds = period * timeline.step * timeline.dated
        name = next((word for length, word in _CALENDAR.items() if abs(seconds / length - 1) < 0.002), "a")
        yield f"{name} season of {period:.5g} samples"
    degree, slow = fit.degree[0], fit.slow[0]
    if degree or slow == "curve":
        yield "a straight trend" if degree == 1 and slow != "curve" else "a curved trend"
    if power != 1 and (column.periods or column.trends):
        yield _SCALES[power]
    if slow == "walk":
        yield "a level that wanders like a random walk"
    elif slow != "curve" and (worth := fit.inflation[0]) >= 1.5:
        yield f"serial dependence (about {worth:.0f} samples are worth one independent one)"


def _detectable(analysis: Analysis, alpha: float) -> Iterator[str]:
    """For the first few columns, the step in the middle of the signal that would be found four times in five."""
    levels = [(each.column, each.share) for each in analysis.watched if each.kind == "level"]
    named = {_where(analysis, column): (column, share) for column, share in levels if column is not None}
    for where, (column, share) in list(named.items())[:_LISTED]:
        size = Expectation.of(analysis.columns[column]).detectable(math.log(alpha) + math.log(share))
        if math.isfinite(size):
            yield f"A step of about {float(f'{size:.2g}'):,g}{where} half way through would probably have been found."


def _where(analysis: Analysis, position: int) -> str:
    name: Hashable = analysis.table.columns[position]
    if isinstance(name, Integral):
        return f" in column {name}" * (len(analysis.table.columns) > 1)
    return f" in {' '.join(str(name).splitlines())}"
