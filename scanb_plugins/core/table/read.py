"""Users' signals as arrays, or an error that says where they are wrong."""

import math
import sys
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.features.kernels import Graph, Kernel

MAX_COLUMNS = 4_096
SKIP_HINT = 'pass missing="skip" to leave such samples out'


@dataclass(frozen=True)
class Table:
    """A checked signal.

    `values` has a row for each sample that was kept, and is never the user's own memory. `rows` gives each one's
    position in the input, which had `length` samples. `columns` are names, or positions if the input had no names, and
    are empty for objects. `index` is a pandas input's index.
    """

    values: Points
    columns: tuple[Hashable, ...]
    rows: Ints
    length: int
    named: bool = False
    index: Any = None


def is_missing(value: Any) -> bool:
    """Whether `value` is None, NaN or one of pandas' and NumPy's marks for a gap."""
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    return value is None or value is np.ma.masked or value is getattr(sys.modules.get("pandas"), "NA", None)


def as_number(value: Any, where: str) -> float:
    """`value` as a float, with NaN for a missing one."""
    if is_missing(value):
        return math.nan
    if not isinstance(value, Real | np.bool_ | Decimal) or isinstance(value, np.timedelta64):
        raise TypeError(f"{where} must be a number, got {type(value).__name__} {value!r:.60}")
    try:
        return float(value)
    except OverflowError:
        raise ValueError(f"{where} is too large for a float") from None


def is_frame(data: Any) -> bool:
    """Whether `data` is a pandas or polars frame."""
    return hasattr(data, "columns") and hasattr(data, "to_numpy")


def frame_columns(frame: Any, name: str) -> dict[Hashable, Points]:
    """A frame's columns by name."""
    names = list(frame.columns)
    if len(set(names)) < len(names):
        raise ValueError(f"{name} has two columns named {next(c for c in names if names.count(c) > 1)!r}")
    return {column: np.asarray(frame[column].to_numpy()) for column in names}


def as_table(data: Any, kernel: Kernel, missing: str = "raise", name: str = "signal", empty: bool = False) -> Table:
    """Check `data`, the argument called `name`, and put it in the form that `kernel` takes."""
    if isinstance(data, str | bytes | Mapping | set | frozenset) or not isinstance(data, Iterable):
        raise TypeError(f"{name} must be a sequence of samples, such as an array or a frame, got {type(data).__name__}")
    if getattr(data, "shape", None) == ():
        raise ValueError(f"{name} must be a sequence of samples, got a single value")
    if not hasattr(data, "__len__"):
        data = list(data)
    columns: tuple[Hashable, ...] = ()
    if kernel.takes_objects:
        values = as_objects(data.to_numpy() if is_frame(data) else data)
        gaps = np.array([is_missing(value) for value in values], dtype=bool)
        if gaps.any() and missing == "raise":
            raise ValueError(f"{name} has a missing value at row {gaps.argmax()}; {SKIP_HINT}")
    else:
        values, columns = _graphs(data, kernel, name) if isinstance(kernel, Graph) else _numbers(data, name)
        gaps = find_gaps(values, columns, missing, name)
    if gaps.all() and not empty:
        raise ValueError(f"{name} is empty" if not len(gaps) else f"{name} has a missing value in every row")
    index = getattr(data, "index", None) if hasattr(data, "iloc") else None
    kept = values[~gaps] if gaps.any() else values
    return Table(kept, columns, np.flatnonzero(~gaps), len(gaps), is_frame(data), index)


def as_objects(samples: Any) -> Points:
    """One object for each sample, whatever its shape."""
    values = np.empty(len(samples), dtype=object)
    for row, sample in enumerate(samples):
        values[row] = sample.copy() if isinstance(sample, np.ndarray | list | dict | set) else sample
    return values


def find_gaps(values: Floats, columns: tuple[Hashable, ...], missing: str, name: str) -> Points:
    """Which rows have a missing value. Infinity is always refused."""
    if np.isfinite(values).all():
        return np.zeros(len(values), dtype=bool)
    refused = ~np.isfinite(values) if missing == "raise" else np.isinf(values)
    if refused.any():
        row, column = divmod(int(refused.argmax()), values.shape[1])
        where = f"at row {row}, column {columns[column]!r}"
        if np.isinf(values[row, column]):
            raise ValueError(f"{name} has an infinite value {where}; values must be finite")
        raise ValueError(f"{name} has a missing value (NaN or None) {where}; {SKIP_HINT}")
    return np.asarray(np.isnan(values).any(axis=1))


def as_column(values: Points, column: Hashable, name: str) -> Floats:
    """One column as floats, with NaN for its gaps."""
    if values.dtype.kind in "biuf" and values.ndim == 1:
        return values.astype(float)
    if values.dtype.kind in "mMc" or values.ndim != 1:
        raise TypeError(f"column {column!r} of {name} must hold real numbers, got {values.dtype}")
    return np.array([as_number(v, f"row {row}, column {column!r} of {name}") for row, v in enumerate(values.tolist())])


def check_width(width: int, name: str) -> None:
    """Refuse a signal with no columns or too many."""
    if not 0 < width <= MAX_COLUMNS:
        raise ValueError(
            f"{name} must have 1 to {MAX_COLUMNS:,} columns and a row for each sample, got {width:,} columns"
        )


def _numbers(data: Any, name: str) -> tuple[Floats, tuple[Hashable, ...]]:
    if is_frame(data):
        check_width(len(data.columns), name)
        parts = frame_columns(data, name)
    else:
        array = _rectangle(data, name)
        check_width(array.shape[1], name)
        label = getattr(data, "name", None)
        columns = tuple(range(array.shape[1])) if label is None or label == "" else (label,)
        if array.dtype.kind in "biuf":
            return np.array(array, dtype=float, order="C"), columns
        parts = dict(zip(columns, array.T, strict=True))
    return np.column_stack([as_column(part, column, name) for column, part in parts.items()]), tuple(parts)


def _rectangle(data: Any, name: str) -> Points:
    if hasattr(data, "toarray"):
        raise TypeError(f"{name} is a sparse matrix; pass {name}.toarray()")
    if np.ma.isMaskedArray(data):
        data = np.where(np.ma.getmaskarray(data), np.nan, np.ma.getdata(data))
    try:
        array = np.asarray(data)
    except ValueError:
        sizes = [
            np.shape(as_objects(sample)) if isinstance(sample, list | tuple) else np.shape(sample) for sample in data
        ]
        row = next((row for row, size in enumerate(sizes) if size != sizes[0]), 0)
        raise ValueError(f"the rows of {name} must be flat and of one length, but row {row} is not") from None
    if array.dtype.kind in "US" and not isinstance(data, np.ndarray):
        array = np.asarray(data, dtype=object)  # NumPy turned the numbers into text too
    if array.ndim not in (1, 2):
        hint = '; for adjacency matrices pass kernel="graph"' if array.ndim == 3 else ""
        raise ValueError(f"{name} must have shape (n,) or (n, d), got {array.shape}{hint}")
    return array[:, None] if array.ndim == 1 else array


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
