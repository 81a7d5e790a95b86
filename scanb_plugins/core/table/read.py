"""Users' signals as tables, or an error that says where they are wrong."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.errors import warn
from scanb_plugins.core.similarity.kernels import Graph, Kernel
from scanb_plugins.core.table import cells, forms
from scanb_plugins.core.table.cells import GAP_HINT, is_missing
from scanb_plugins.core.table.forms import MAX_COLUMNS
from scanb_plugins.core.table.times import Times, as_times, index_times, index_years, with_day_numbers

DEAD_RUN = 50
"""So many samples skipped in a row could hide a change that is plain in the other columns."""
DEAD_COLUMN = (
    'Column {column!r} has no value for {count:,} samples, so missing="skip" leaves out the other columns there too. '
    'Pass missing="watch" to go on watching them, or drop the column.'
)
_BOOLEAN = (False, True)


@dataclass(frozen=True)
class Signal:
    """A checked signal."""

    values: Points
    """A row for each sample that was kept, never in the user's own memory. NaN is a watched gap or an absent key."""
    columns: tuple[Hashable, ...]
    """Names, or positions if the input had none; empty for objects. The columns of a vector all have its name."""
    rows: Ints
    """Each row's position in the input."""
    length: int
    """The number of samples in the input."""
    named: bool = False
    index: Any = None
    """A pandas input's index."""
    categories: dict[int, tuple[Hashable, ...]] = field(default_factory=dict)
    """The labels of each column of categories, by position. Its values are positions among those labels."""
    origin: Floats = field(default_factory=lambda: np.zeros(0))
    """What was subtracted from each column, so that very large integers keep their digits."""
    times: Times | None = None
    sparse: bool = False
    """Whether the samples were dicts, in which a key may be absent."""
    one_axis: bool = False
    """Whether the input had the shape (n,)."""
    integers: bool = False
    """Whether it was an array of integers."""

    def plain(self) -> dict[str, Any]:
        """Its fields for a pickle, with no class of ours among them."""
        return vars(self) | {"times": self.times and vars(self.times) | {"stamps": self.times.plain_stamps}}

    @classmethod
    def from_plain(cls, times: dict[str, Any] | None, **fields: Any) -> "Signal":
        """The table that had these `plain` fields."""
        return cls(**fields, times=Times(**times) if times else None)

    def as_given(self, values: Floats) -> Points:
        """Rows like `values`, in the shape and the type of the input, for a function of the user's own."""
        signal = np.rint(values + self.origin).astype(np.int64) if self.integers else values + self.origin
        return np.asarray(signal[:, 0] if self.one_axis and signal.shape[1] == 1 else signal)

    @property
    def clock(self) -> Floats | None:
        """The time of each row of `values`: wall-clock seconds since 1970 if `dated`, else the user's numbers."""
        return None if self.times is None else self.times.clock[self.rows]

    @property
    def dated(self) -> bool:
        """Whether `clock` is in seconds."""
        return self.times is not None and self.times.dated

    def time(self, position: int) -> Any:
        """The user's own stamp at a position of the input, or None if there are no times."""
        return None if self.times is None else self.times.stamps[int(position)]


class _Column(NamedTuple):
    values: Floats
    """One column, or several for a vector."""
    labels: tuple[Hashable, ...] | None = None
    origin: int = 0


def by_name(columns: Iterable[Hashable], shares: Iterable[float]) -> dict[Hashable, float]:
    """Shares of columns as shares of features, so that a vector counts as one."""
    summed: dict[Hashable, float] = {}
    for column, share in zip(columns, shares, strict=True):
        summed[column] = summed.get(column, 0.0) + float(share)
    return summed


def as_table(
    data: Any, kernel: Kernel, missing: str = "raise", name: str = "signal", t: Any = None, ordered: bool = True
) -> Signal:
    """Check `data`, the argument called `name`, and put it in the form that `kernel` takes.

    `t` has a time for each sample, or names the column that does. By default they are those of its index. They
    must be `ordered`, unless the samples are a stream's.
    """
    data = forms.as_sequence(data, name)
    data, times = with_times(data, index_years(data) if t is None else t, name)
    table = read_values(data, kernel, missing, name)
    if not len(table.values):
        raise ValueError(f"{name} is empty" if not table.length else f"{name} has a missing value in every row")
    if times is not None and ordered:
        times = with_day_numbers(times)
        times.check_order(name)
    index = data.index if forms.is_pandas(data) else None
    integers = isinstance(dtype := getattr(data, "dtype", None), np.dtype) and dtype.kind in "iu"
    return replace(table, index=index, times=times, one_axis=getattr(data, "ndim", 1) == 1, integers=integers)


def with_times(data: Any, t: Any, name: str) -> tuple[Any, Times | None]:
    """The samples, without the column that `t` may name, and their times."""
    data = forms.as_sequence(data, name)
    if isinstance(t, str):
        data, t = forms.split_off(data, t, name)
    t = index_times(data) if t is None else t
    return data, None if t is None else as_times(t, len(data), name)


def read_values(data: Any, kernel: Kernel, missing: str, name: str) -> Signal:
    """A sequence of samples as a table with no times."""
    everything = np.arange(len(data))
    if kernel.takes_objects:
        values = forms.as_objects(data)
        table, gaps = Signal(values, (), everything, len(data)), np.array([*map(is_missing, values)], dtype=bool)
        if gaps.any() and missing == "raise":
            raise ValueError(
                f'{name} has a missing value at row {gaps.argmax()}; missing="skip" leaves such samples out'
            )
    elif isinstance(kernel, Graph):
        values, columns = _graphs(data, kernel, name)
        table = Signal(values, columns, everything, len(data), origin=np.zeros(len(columns)))
        gaps = skipped_rows(values, columns, missing, name)
    else:
        table, absent = _numbers(forms.columns_of(data, name), kernel, name)
        present = table.values if absent is None else np.where(absent, 0.0, table.values)
        gaps = skipped_rows(present, table.columns, missing, name)
        if gaps.any():
            _warn_of_dead_column(np.isnan(present), table.columns)
    return replace(table, values=table.values[~gaps], rows=everything[~gaps]) if gaps.any() else table


def skipped_rows(values: Floats, columns: tuple[Hashable, ...], missing: str, name: str) -> Points:
    """Which rows to leave out for their gaps. Infinity is always refused."""
    if np.isfinite(values).all():
        return np.zeros(len(values), dtype=bool)
    refused = ~np.isfinite(values) if missing == "raise" else np.isinf(values)
    if refused.any():
        row, column = divmod(int(refused.argmax()), values.shape[1])
        where = f"at row {row}, column {columns[column]!r}"
        if np.isinf(values[row, column]):
            raise ValueError(f"{name} has an infinite value {where}; values must be finite")
        raise ValueError(f"{name} has a missing value (NaN or None) {where}; {GAP_HINT}")
    return np.asarray(np.isnan(values).any(axis=1) & (missing == "skip"))


def aligned(first: Signal, second: Signal, names: tuple[str, str] = ("reference", "sample")) -> tuple[Signal, Signal]:
    """Two tables with the same columns in the same order, and the same codes and origins."""
    if first.times and second.times and first.dated != second.dated:
        raise TypeError(f"the times of {names[0]} and {names[1]} must both be dates or both be numbers")
    if first.values.ndim == 1:
        return first, second
    if first.named and second.named:
        widths = by_name(second.columns, np.ones(len(second.columns)))
        own = by_name(first.columns, np.ones(len(first.columns)))
        columns = (*first.columns, *(column for column in second.columns if column not in own))
        if (odd := next((key for key in own if widths.get(key, own[key]) != own[key]), None)) is not None:
            raise ValueError(f"{odd!r} has {own[odd]:.0f} number(s) in {names[0]}, but {widths[odd]:.0f} in {names[1]}")
        second, first = _reordered(second, columns, names[1]), _reordered(first, columns, names[0])
    elif len(first.columns) != len(second.columns):
        raise ValueError(f"{names[0]} has {len(first.columns)} columns, but {names[1]} has {len(second.columns)}")
    columns = second.columns if second.named else first.columns
    tables, categories = (first, second), {}
    values = [first.values.copy(), second.values + (second.origin - first.origin)]
    for c in sorted(first.categories.keys() | second.categories.keys()):
        kinds = [table.categories.get(c) for table in tables]
        if None in kinds and _is_boolean(kinds[0] or kinds[1]):
            continue  # beside numbers, booleans are 0 and 1
        both = [_labels_in(table, c) for table in tables]
        if None in kinds and len({isinstance(label, str) for label in both[0] + both[1] if label is not None}) > 1:
            raise TypeError(f"column {columns[c]!r} holds text in one of {names[0]} and {names[1]}, but not the other")
        codes, labels, _ = _coded(both[0] + both[1])
        categories[c], values[0][:, c], values[1][:, c] = labels or (), codes[: len(both[0])], codes[len(both[0]) :]
    first, second = (
        replace(table, values=part, columns=columns, categories=categories, origin=first.origin)
        for table, part in zip(tables, values, strict=True)
    )
    return first, second


def _is_boolean(labels: Iterable[Any] | None) -> bool:
    return {type(label) for label in labels or ()} == {bool}


def _labels_in(table: Signal, column: int) -> list[Any]:
    labels, values = table.categories.get(column), table.values[:, column].tolist()
    return [None if math.isnan(value) else labels[int(value)] if labels else value for value in values]


def _reordered(table: Signal, columns: tuple[Hashable, ...], name: str) -> Signal:
    """The table with these columns. A key that none of its dicts had is absent throughout."""
    places: dict[Hashable, list[int]] = {}
    for place, column in enumerate(table.columns):
        places.setdefault(column, []).append(place)
    if not table.sparse and (lacking := [column for column in columns if column not in places]):
        raise ValueError(f"{name} lacks column {lacking[0]!r}")
    order = [places[column].pop(0) if column in places else -1 for column in columns]
    return replace(
        table,
        values=np.column_stack([table.values, np.full(len(table.values), np.nan)]).take(order, axis=1),
        columns=columns,
        categories={new: table.categories[old] for new, old in enumerate(order) if old in table.categories},
        origin=np.r_[table.origin, 0.0][order],
    )


def _warn_of_dead_column(gaps: Points, columns: tuple[Hashable, ...]) -> None:
    """Warn if one column's gaps cost the others a long run of their values, or most of them."""
    lost = gaps[~gaps.all(axis=1)]
    for column in np.argsort(-lost.sum(axis=0), kind="stable")[: np.count_nonzero(lost.any(axis=0))]:
        longest = np.diff(np.flatnonzero(np.r_[True, ~lost[:, column], True])).max() - 1
        if longest >= DEAD_RUN or lost[:, column].mean() > 0.5:
            return warn(DEAD_COLUMN.format(column=columns[column], count=int(lost[:, column].sum())))


def _numbers(source: forms.Columns, kernel: Kernel, name: str) -> tuple[Signal, Points | None]:
    """Every row of `source`, and which of its values are absent keys."""
    length = len(source.parts[0])
    if source.is_numeric_array and (source.parts.dtype.kind == "f" or not length):
        values = forms.as_floats(source, name)
        return Signal(values, source.names, np.arange(length), length, origin=np.zeros(len(source.names))), None
    parts = [_column(part, key, source, kernel, name) for key, part in zip(source.names, source.parts, strict=True)]
    owner = np.repeat(np.arange(len(parts)), [part.values.shape[1] if part.values.ndim > 1 else 1 for part in parts])
    forms.check_width(len(owner), name)
    table = Signal(
        np.ascontiguousarray(np.column_stack([part.values for part in parts])),
        tuple(source.names[i] for i in owner),
        np.arange(length),
        length,
        source.named,
        categories={column: labels for column, i in enumerate(owner) if (labels := parts[i].labels)},
        origin=np.array([float(parts[i].origin) for i in owner]),
        sparse=source.absent is not None,
    )
    return table, None if source.absent is None else source.absent[:, owner]


def _column(values: Points, key: Hashable, source: forms.Columns, kernel: Kernel, name: str) -> _Column:
    if values.dtype.kind == "b":
        return _Column(values.astype(float), _BOOLEAN)
    integers: Any = values if values.dtype.kind in "iu" else ()
    if values.dtype.kind in "OUT" or values.ndim > 1:
        items = list(values) if values.ndim > 1 else values.tolist()
        present = [item for item in items if not is_missing(item)]
        kinds = set(map(type, present))
        text = [issubclass(kind, str) for kind in kinds]
        if key in source.categorical or (kinds and kinds <= {bool, np.bool_}):
            return _coded(items)
        if source.takes_text and any(text):
            if not all(text):
                odd = isinstance(present[0], str)
                row = next(r for r, item in enumerate(items) if isinstance(item, str) != odd and not is_missing(item))
                raise TypeError(
                    f"column {key!r} of {name} must hold numbers or text, not both; row {row} has {items[row]!r:.60}"
                )
            column = _coded(items)
            cells.check_not_numbers(items, column.labels or (), f"column {key!r} of {name}")
            if reason := cells.not_categories(column.labels or (), len(present), f"column {key!r} of {name}"):
                raise TypeError(reason)
            return column
        if source.named and present and cells.is_vector(present[0]):
            return _Column(_vectors(items, len(present[0]), key, name))
        integers = np.array(present, dtype=object) if all(issubclass(k, int | np.integer) for k in kinds) else ()
    middle = len(integers) // 2
    large = len(integers) and kernel.ignores_origin and max(int(integers.max()), -int(integers.min())) > cells.EXACT
    origin = cells.origin_of(np.partition(integers, middle)[middle]) if large else 0
    return _Column(cells.as_numbers(values, key, name, origin), None, origin)


def _coded(items: list[Any]) -> _Column:
    """Categories as codes. Labels are sorted, so that the codes do not depend on the library or the order of rows."""
    labels = {item: cells.as_label(item) for item in set(items) if not is_missing(item)}
    ordered = _BOOLEAN if _is_boolean(labels.values()) else tuple(sorted(set(labels.values()), key=str))
    places = {label: float(code) for code, label in enumerate(ordered)}
    codes = {item: places[label] for item, label in labels.items()}
    return _Column(np.array([codes.get(item, math.nan) for item in items]), ordered)


def _vectors(items: list[Any], width: int, key: Hashable, name: str) -> Floats:
    forms.check_width(width or 1, name)
    values = np.full((len(items), width), np.nan)
    for row, item in enumerate(items):
        if not is_missing(item):
            where = f"row {row}, column {key!r} of {name}"
            if not cells.is_vector(item) or len(item) != width:
                raise ValueError(f"{where} must be a vector of {width} numbers, like the first")
            values[row] = cells.as_vector(item, where)
    return values


def _graphs(data: Any, kernel: Graph, name: str) -> tuple[Floats, tuple[Hashable, ...]]:
    rows: dict[int, Floats] = {}
    width = 0
    for row, graph in enumerate(data):
        if is_missing(graph):
            continue
        try:
            rows[row] = kernel._row(graph)
        except (TypeError, ValueError) as error:
            raise type(error)(f"row {row} of {name}: {error}") from None
        width = width or len(rows[row])
        if width > MAX_COLUMNS:
            raise ValueError(f"aligned graphs may have {math.isqrt(MAX_COLUMNS)} nodes at most; use Graph() for {name}")
        if len(rows[row]) != width:
            raise ValueError(f"row {row} of {name}: aligned graphs must all have {math.isqrt(width)} nodes")
    columns = kernel._columns(width or 1)
    values = np.full((len(data), len(columns)), np.nan)
    for row, summary in rows.items():
        values[row] = summary
    return values, columns
