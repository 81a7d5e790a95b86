"""A wide or a long table as many series."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Ints
from scanb_plugins.core.table import forms, read
from scanb_plugins.core.table.cells import is_missing
from scanb_plugins.core.table.times import index_times, index_years


def by_column(frame: Any, shared: list[Hashable]) -> dict[Hashable, Any]:
    """A frame for each column, with the `shared` ones beside it."""
    names = forms.names_of(frame, "series")
    for name in shared:
        if name not in names and name not in getattr(getattr(frame, "index", None), "names", ()):
            raise ValueError(f"series has no column {name!r}")
    return {
        name: forms.only(frame, [name, *(each for each in shared if each in names)])
        for name in names
        if name not in shared
    }


def by_key(table: Any, keys: tuple[Hashable, ...], t: Any) -> dict[Hashable, tuple[Any, Any]]:
    """The rows of each key, in time order, and their times. The keys are sorted, so no order of rows matters."""
    table, labels = forms.as_sequence(table, "series"), []
    for name in keys:
        table, column = forms.split_off(table, name, "series")
        labels.append([None if is_missing(label) else label for label in forms.as_objects(column)])
    t = index_years(table) if t is None and index_times(table) is None else t
    table, times = read.with_times(table, t, "series")
    rows: dict[Any, list[int]] = {}
    for row in range(len(table)) if times is None else np.argsort(times.instants, kind="stable").tolist():
        rows.setdefault(labels[0][row] if len(keys) == 1 else tuple(each[row] for each in labels), []).append(row)
    places = {key: np.array(rows[key]) for key in sorted(rows, key=_rank)}
    return {key: (taken(table, own), times and times.at(own)) for key, own in places.items()}


def _rank(key: Any) -> tuple[Any, ...]:
    return (0, key) if isinstance(key, int | float) else (1, str(key))


def taken(table: Any, rows: Ints) -> Any:
    """Some rows of a table, in its own form."""
    if forms.is_pandas(table):
        return table.iloc[rows]
    if (frame := forms.wrapped(table)) is not None:
        return frame[rows].to_native()
    return table[rows] if isinstance(table, np.ndarray) else [table[row] for row in rows]
