"""What `segment_many` returns, as a table and in words."""

import html
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import fields
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy.special import pdtrc

from scanb_plugins.core.description.words import counted, one_line, place
from scanb_plugins.core.table.times import read_stamp
from scanb_plugins.ruptures.change import Change

_LISTED = 10
_FEWEST, _CHANCE = 3, 0.01
"""Series broke together if they are so many, and their intervals would overlap anywhere by this chance."""


class FleetResult(dict[Hashable, list[Change]]):
    """The changes of each series by its key. A series that was not flagged has an empty list.

    Attributes
    ----------
    pvalues
        Each series' own `ScanB.pvalue_`.
    errors
        What went wrong with each series that failed. Its key is nowhere else.
    key
        The names of the columns that told the series apart, or "series".
    lengths
        The samples in each series.
    """

    key: tuple[Hashable, ...] = ("series",)
    lengths: Mapping[Hashable, int] = MappingProxyType({})

    def __init__(self) -> None:
        self.pvalues: dict[Hashable, float] = {}
        self.errors: dict[Hashable, str] = {}

    def to_frame(self) -> Any:
        """A pandas frame with a row for each change: its series' key, and then its fields."""
        import pandas

        names = [field.name for field in fields(Change)]
        keys = [f"series_{name}" if name in names else name for name in self.key]
        rows = [
            [*(key if len(keys) > 1 and isinstance(key, tuple) else [key]), *(getattr(change, name) for name in names)]
            for key, changes in self.items()
            for change in changes
        ]
        return pandas.DataFrame(rows, columns=[*keys, *names])

    def summary(self) -> str:
        """In words: how many series changed, when many did together, and the surest changes."""
        changes = sorted(((key, change) for key in self for change in self[key]), key=lambda pair: pair[1].pvalue)
        lines = [f"{sum(map(bool, self.values())):,} of {len(self):,} series changed."]
        for change, keys in self._together(changes):
            names = ", ".join(map(one_line, keys[:_LISTED])) + ", ..." * (len(keys) > _LISTED)
            lines.append(f"{place(change.index, change.time)}: {len(keys):,} series broke together ({names}).")
        lines += [f"- {one_line(key)}, {change}" for key, change in changes[:_LISTED]]
        if len(changes) > _LISTED:
            lines.append(f"- and {counted(len(changes) - _LISTED, 'more change')}")
        if self.errors:
            lines.append(f"{len(self.errors):,} more could not be tested: see errors.")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    def _together(self, changes: list[tuple[Hashable, Change]]) -> Iterator[tuple[Change, list[Hashable]]]:
        """The moments that lie in the intervals of many series' changes, the most shared first."""
        spans = np.array([_span(change) for _, change in changes]).reshape(-1, 3)
        expected = sum(_width(change) / self.lengths.get(key, 2 * change.index) for key, change in changes)
        left = np.arange(len(changes))
        while len(left):
            moments, firsts, lasts = spans[left].T
            counts = np.sort(firsts).searchsorted(moments, "right") - np.sort(lasts).searchsorted(moments)
            best = int(counts.argmax())
            inside = (firsts <= moments[best]) & (moments[best] <= lasts)
            keys = sorted({changes[i][0] for i in left[inside]}, key=str)
            if len(keys) < _FEWEST or len(changes) * pdtrc(len(keys) - 2, expected) > _CHANCE:
                return
            yield changes[left[best]][1], keys
            left = left[~inside]


def _width(change: Change) -> int:
    first, last = change.interval or (0, 0)
    return last - first + 1


def _span(change: Change) -> list[float]:
    """The change's moment, and the ends of its interval."""
    if change.time is None:
        return [change.index, *(change.interval or [change.index] * 2)]
    return [read_stamp(stamp)[1] for stamp in (change.time, *vars(change).get("_times", [change.time] * 2))]
