"""A search in words: what was allowed for, and how large a step it would have found."""

import math
from collections.abc import Hashable, Iterator
from numbers import Integral

from scanb_plugins.core.baseline.timeline import CALENDAR
from scanb_plugins.core.search.analysis import Analysis
from scanb_plugins.core.search.column import Column
from scanb_plugins.core.search.expectation import Expectation

_LISTED = 6
_CALENDAR = dict(zip(CALENDAR, ("an hourly", "a daily", "a weekly", "a yearly"), strict=True))
_TRENDS = {1: "a straight trend", 3: "a curved trend"}
_SCALES = {0.5: "noise that grows with the level", 0.0: "effects that multiply"}


def allowed_for(analysis: Analysis) -> Iterator[str]:
    """A line for each of the first few columns that have more in their baseline than a level."""
    if not analysis.columns:
        yield (
            "Allowed for: serial dependence." if analysis.limits.dependent else "The samples were taken as independent."
        )
        return
    parts = {position: list(_parts(column, analysis)) for position, column in analysis.columns.items()}
    parts = {position: found for position, found in parts.items() if found}
    for position in list(parts)[:_LISTED]:
        yield f"Allowed for{_where(analysis, position)}: {', '.join(parts[position])}."
    if len(parts) > _LISTED:
        yield f"The like was allowed for in {len(parts) - _LISTED} more columns."
    if not parts:
        yield "No season, trend or serial dependence had to be allowed for."


def _parts(column: Column, analysis: Analysis) -> Iterator[str]:
    trend, timeline = column.model.trend, analysis.timeline
    for season in column.model.seasons:
        seconds = season.period * timeline.step * timeline.dated
        name = next((word for period, word in _CALENDAR.items() if abs(seconds / period - 1) < 0.002), "a")
        yield f"{name} season of {season.period:.5g} samples"
    if trend.level.degree:
        yield _TRENDS[trend.level.degree]
    if column.scale.power != 1:
        yield _SCALES[column.scale.power]
    if trend.wanders:
        yield "a level that wanders like a random walk"
    elif (worth := trend.noise.variance / trend.noise.gain**2 / (trend.residuals.var() or 1)) >= 1.5:
        yield f"serial dependence (about {worth:.0f} samples are worth one independent one)"


def detectable(analysis: Analysis, alpha: float) -> Iterator[str]:
    """For the first few columns, the step in the middle of the signal that would be found four times in five."""
    levels = [each for each in analysis.watched if each.kind == "level" and each.column is not None]
    for each in levels[:_LISTED]:
        assert each.column is not None
        size = Expectation(analysis.columns[each.column]).detectable(math.log(alpha) + math.log(each.share))
        if math.isfinite(size):
            where = _where(analysis, each.column)
            yield f"A step of about {float(f'{size:.2g}'):,g}{where} half way through would probably have been found."


def _where(analysis: Analysis, position: int) -> str:
    name: Hashable = analysis.table.columns[position]
    if isinstance(name, Integral):
        return f" in column {name}" * (len(analysis.table.columns) > 1)
    return f" in {' '.join(str(name).splitlines())}"
