"""A level that takes a little while to move has changed once, however many bends and jumps follow it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from scanb_plugins.core.arrays import Ints
from scanb_plugins.core.search.column import Column
from scanb_plugins.core.search.merging import Break

_BRIEF = 4
"""A ramp is at most the segments on both sides of it over this."""
_STRAIGHT = 0.95
"""Its correlation with time is more than this. That of two steps or a step and a plateau is less."""


def joined(breaks: list[Break], columns: Mapping[int, Column], following: Ints) -> list[Break]:
    """The breaks, with those of each ramp as one break half way up it, at a time in `following`."""
    bounds, kept, first = [0, *(each.position for each in breaks), len(following) - 1], [], 0
    while first < len(breaks):
        found, after = breaks[first], first + 1
        for last in range(first + 1, len(breaks)):
            start, end = bounds[first + 1], bounds[last + 1]
            if _BRIEF * (end - start) > start - bounds[first]:
                break
            if _BRIEF * (end - start) <= bounds[last + 2] - end and (
                ramp := _ramp(breaks[first : last + 1], columns, following)
            ):
                found, after = ramp, last + 1
        kept.append(found)
        first = after
    return kept


def _ramp(breaks: list[Break], columns: Mapping[int, Column], following: Ints) -> Break | None:
    """One break for these, if the column of the surest rises or falls steadily from the first to the last."""
    moves = [each for each in breaks if each.kind in ("level", "slope")]
    lead = min(moves, key=Break.weakness, default=None)
    if not lead or not lead.watched or lead.watched.column is None:
        return None
    column, start, end = columns[lead.watched.column], breaks[0].position, breaks[-1].position
    values = (column.values - column.model.cycle)[slice(*np.searchsorted(column.rows, [start, end]))]
    if len(values) < 4 or not np.ptp(values) or abs(np.corrcoef(values, np.arange(len(values)))[0, 1]) < _STRAIGHT:
        return None
    # Any place on the ramp is as good as another, which makes it the interval.
    middle = int(following[(start + end) // 2])
    profile = np.pad(np.full(end - start + 1, lead.profile.max()), 1)
    shares = {lead.watched: 1.0}
    return replace(lead, position=middle, start=start - 1, profile=profile, bends=False, gradual=True, shares=shares)
