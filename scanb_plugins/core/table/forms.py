"""Arrays, lists, dicts and the frames of pandas, polars and Arrow, each taken apart into NumPy columns."""

import math
import sys
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.table.cells import EXACT, as_numbers, is_missing, is_time, is_vector

MAX_COLUMNS = 4_096
_MAX_CELLS = 100_000_000  # 0.8 GB as floats


@dataclass(frozen=True)
class Columns:
    """Unchecked columns, which may share the user's memory. Those that are not plain numbers hold Python objects."""

    names: tuple[Hashable, ...]
    parts: Any
    """A column for each name: a list of arrays, or the rows of one array."""
    named: bool = False
    """Whether columns are to be matched by name."""
    takes_text: bool = False
    """Whether text is a category. In an array or a list of lists it is a mistake."""
    categorical: frozenset[Hashable] = frozenset()
    """The columns whose type says that they hold categories."""
    absent: Points | None = field(default=None)
    """For dicts, which keys each row lacks: (rows, columns)."""

    @property
    def is_numeric_array(self) -> bool:
        """Whether `parts` is one array of real numbers."""
        return isinstance(self.parts, np.ndarray) and self.parts.dtype.kind in "biuf"


def is_pandas(data: Any) -> bool:
    """Whether `data` is a pandas frame or series."""
    return hasattr(data, "iloc")


def wrapped(data: Any) -> Any:
    """A polars or Arrow frame or series in narwhals' common interface. None for anything else."""
    library = type(data).__module__.partition(".")[0]
    if library not in ("polars", "pyarrow", "narwhals"):
        return None
    import narwhals

    if library == "pyarrow":
        arrow = sys.modules["pyarrow"]
        if isinstance(data, arrow.RecordBatch):
            data = arrow.Table.from_batches([data])
        elif isinstance(data, arrow.Array):
            data = arrow.chunked_array([data])
    found = narwhals.from_native(data, allow_series=True, pass_through=True)
    if isinstance(found, narwhals.LazyFrame):
        raise TypeError("a lazy frame has no rows yet; pass frame.collect()")
    return found if isinstance(found, narwhals.DataFrame | narwhals.Series) else None


def is_frame(data: Any) -> bool:
    """Whether `data` is a pandas, polars or Arrow frame."""
    return data.ndim == 2 if is_pandas(data) else hasattr(data, "columns") and wrapped(data) is not None


def is_record(sample: Any) -> bool:
    """Whether one sample has labels: a dict, or a row of a pandas frame."""
    return isinstance(sample, Mapping) or (is_pandas(sample) and sample.ndim == 1)


def holds_records(data: Any) -> bool:
    """Whether `data` is a sequence of samples that have labels."""
    if is_frame(data) or getattr(data, "dtype", np.dtype(object)) != np.dtype(object) or wrapped(data) is not None:
        return False
    return is_record(next((sample for sample in data if not is_missing(sample)), None))


def as_record(sample: Any, where: str) -> Mapping[Any, Any]:
    """A sample with labels as a dict."""
    if isinstance(sample, Mapping):
        return sample
    if not is_record(sample):
        raise TypeError(f"{where} must be a dict like the others, got {type(sample).__name__}")
    _check_names(list(sample.index), where)
    return dict(zip(sample.index, sample.tolist(), strict=True))


def as_sequence(data: Any, name: str) -> Any:
    """`data`, which must hold samples, as something with a length."""
    if wrapped(data) is not None:
        return data
    if type(data).__module__.startswith("xarray.") and 0 < len(data.dims) <= 2 and hasattr(data, "to_pandas"):
        timed = [each for each in data.coords.values() if each.ndim == 1 and each.dtype.kind == "M"]
        if timed:  # the rows follow the first coordinate of times
            data = data.swap_dims({timed[0].dims[0]: timed[0].name}).transpose(timed[0].name, ...)
        return data.reset_coords(drop=True).to_pandas()
    if isinstance(data, str | bytes | Mapping | set | frozenset) or not isinstance(data, Iterable):
        raise TypeError(f"{name} must be a sequence of samples, such as an array or a frame, got {type(data).__name__}")
    if hasattr(data, "toarray"):
        return _dense(data, name)
    if getattr(data, "shape", None) == ():
        raise ValueError(f"{name} must be a sequence of samples, got a single value")
    return data if hasattr(data, "shape") or isinstance(data, list | tuple) else list(data)


def _dense(matrix: Any, name: str) -> Any:
    if math.prod(matrix.shape) > _MAX_CELLS:
        raise ValueError(
            f"{name} is a sparse matrix of shape {matrix.shape}. It is made dense, for which the limit is "
            f"{_MAX_CELLS:,} values; reduce its columns first, as with scikit-learn's TruncatedSVD"
        )
    check_width(matrix.shape[1] if matrix.ndim == 2 else 1, name)
    return matrix.toarray()


def as_objects(samples: Any) -> Points:
    """One object for each sample, whatever its shape."""
    if (native := wrapped(samples)) is not None:
        samples = native.to_numpy() if is_frame(samples) else native.to_list()
    elif is_frame(samples):
        samples = samples.to_numpy()
    values = np.empty(len(samples), dtype=object)
    for row, sample in enumerate(samples):
        values[row] = sample.copy() if isinstance(sample, np.ndarray | list | dict | set) else sample
    return values


def check_width(width: int, name: str) -> None:
    """Refuse a signal with no columns or too many."""
    if not 0 < width <= MAX_COLUMNS:
        raise ValueError(
            f"{name} must have 1 to {MAX_COLUMNS:,} columns and a row for each sample, got {width:,} columns"
        )


def check_lags(shape: tuple[int, ...], lags: int) -> None:
    """Refuse `lags` if joining that many earlier rows to each row of a table of this shape would take absurd memory."""
    width = (lags + 1) * (shape[1] if len(shape) > 1 else 1)
    if lags and (width > MAX_COLUMNS or shape[0] * width > _MAX_CELLS):
        raise ValueError(
            f"lags={lags} makes {shape[0]:,} rows of {width:,} columns, where the limits are {MAX_COLUMNS:,} columns "
            f"and {_MAX_CELLS:,} values; use fewer lags or columns"
        )


def columns_of(data: Any, name: str) -> Columns:
    """The columns of a sequence of samples, the argument called `name`."""
    native = data if is_pandas(data) else wrapped(data)
    if is_frame(data):
        names = names_of(data, name)
        check_width(len(names), name)
        parts = [column for _, column in data.items()] if is_pandas(data) else list(native.iter_columns())
        return _of_series(names, parts, named=True)
    if holds_records(data):
        return _of_records(data, name)
    if getattr(getattr(data, "dtype", None), "names", None):
        return Columns(data.dtype.names, [_unmasked(data[key]) for key in data.dtype.names], True, True)
    if native is not None:
        label = 0 if native.name is None or native.name == "" else native.name
        columns = _of_series((label,), [native], named=False)
        if not any(map(is_vector, columns.parts[0][:1])):
            return columns
        data = columns.parts[0].tolist()
    array = _rectangle(data, name)
    check_width(array.shape[1], name)
    return Columns(tuple(range(array.shape[1])), array.T)


def names_of(frame: Any, name: str) -> tuple[Hashable, ...]:
    """The labels of a frame's columns."""
    names = tuple(frame.column_names if hasattr(type(frame), "column_names") else frame.columns)
    _check_names(names, name)
    return names


def split_off(data: Any, label: Any, name: str) -> tuple[Any, Any]:
    """A table without one of its columns, and that column. It may be a level of the index, which stays."""
    if is_frame(data) and label in names_of(data, name):
        return without(data, [label]), (data if is_pandas(data) else wrapped(data))[label]
    if is_pandas(data) and label in data.index.names:
        return data, data.index.get_level_values(label)
    if label in (fields := getattr(getattr(data, "dtype", None), "names", None) or ()):
        return data[[field for field in fields if field != label]], data[label]
    if holds_records(data):
        records = [as_record(sample, f"row {row} of {name}") for row, sample in enumerate(data)]
        if any(label in record for record in records):
            return [{k: v for k, v in each.items() if k != label} for each in records], [r.get(label) for r in records]
    known = f"; its columns are {list(names_of(data, name))!r:.200}" if is_frame(data) else ""
    raise ValueError(f"{name} has no column {label!r}{known}")


def only(frame: Any, names: list[Hashable]) -> Any:
    """Some of a frame's columns."""
    return frame.loc[:, names] if is_pandas(frame) else wrapped(frame).select(names).to_native()


def without(frame: Any, names: Collection[Hashable]) -> Any:
    """A frame less any of these columns that it has. With none left, an empty dict for each row."""
    columns = list(frame.columns if is_pandas(frame) else wrapped(frame).columns)
    if not (dropped := [column for column in columns if column in names]):
        return frame
    if len(dropped) == len(columns):
        return [{}] * len(frame)
    return frame.drop(columns=dropped) if is_pandas(frame) else wrapped(frame).drop(dropped)


def time_columns(frame: Any) -> list[Hashable]:
    """The columns of a frame that hold dates, times or durations."""
    if not is_frame(frame):
        return []
    if not is_pandas(frame):
        return [name for name, kind in wrapped(frame).schema.items() if kind.is_temporal()]
    return [
        name
        for name, column in frame.items()
        if column.dtype.kind in "mM" or is_time(next((value for value in column if not is_missing(value)), None))
    ]


def _check_names(names: Any, name: str) -> None:
    if len(set(names)) < len(names):
        raise ValueError(f"{name} has two columns named {next(c for c in names if names.count(c) > 1)!r}")


def _of_series(names: tuple[Hashable, ...], series: list[Any], named: bool) -> Columns:
    parts, categorical = [], set()
    for key, column in zip(names, series, strict=True):
        if is_pandas(column):
            plain = isinstance(column.dtype, np.dtype)
            declared = column.dtype.name == "category" or column.dtype.name.startswith("dictionary")
            if plain or (column.dtype.kind in "biuf" and not column.hasnans):
                parts.append(column.to_numpy())
            else:
                parts.append(column.astype(object).to_numpy())
        else:
            kind = str(column.dtype)
            declared = kind.startswith(("Categorical", "Enum"))
            if kind.startswith("Float") or (kind.startswith(("Int", "UInt", "Bool")) and _fits_numpy(column)):
                parts.append(column.to_numpy())
            else:
                parts.append(np.fromiter(column.to_list(), object, len(column)))
        if declared:
            categorical.add(key)
    return Columns(names, parts, named, True, frozenset(categorical))


def _fits_numpy(column: Any) -> bool:
    """NumPy has no integers with gaps, and none of 128 bits."""
    return not column.null_count() and "128" not in str(column.dtype)


def _of_records(samples: Any, name: str) -> Columns:
    records = [None if is_missing(s) else as_record(s, f"row {row} of {name}") for row, s in enumerate(samples)]
    keys: dict[Hashable, Any] = {}
    for record in records:
        keys.update(record or {})
        if len(keys) > MAX_COLUMNS:
            break
    check_width(len(keys), name)
    parts = [np.fromiter((r.get(key) if r else None for r in records), object, len(records)) for key in keys]
    absent = np.zeros((len(records), len(keys)), dtype=bool)
    for row, record in enumerate(records):
        if record is not None and len(record) < len(keys):
            absent[row] = [key not in record for key in keys]
    return Columns(tuple(keys), parts, True, True, absent=absent)


def _unmasked(values: Any) -> Any:
    """A masked array with gaps in place of its masked values. Anything else as it is."""
    if not np.ma.isMaskedArray(values):
        return values
    data, mask = np.ma.getdata(values), np.ma.getmaskarray(values)
    return np.where(mask, np.nan if data.dtype.kind == "f" else None, data) if mask.any() else data  # type: ignore[arg-type]


def as_floats(source: Columns, name: str) -> Floats:
    """Columns that must all be numbers as a new array with a row for each sample, and NaN for gaps."""
    if source.is_numeric_array:
        return np.array(source.parts.T, dtype=float, order="C")
    return np.column_stack([as_numbers(part, key, name) for part, key in zip(source.parts, source.names, strict=True)])


def as_array(data: Any) -> Points:
    """Samples as one array, in which a masked value is a gap and each value is as it was given."""
    if getattr(data, "dtype", None) == np.dtype(object) and data.ndim == 1 and any(map(is_vector, data)):
        data = list(data)
    listed = isinstance(data, list | tuple)
    if listed and not set(map(type, data)) <= {float, int}:
        data = [None if sample is np.ma.masked else _unmasked(sample) for sample in data]
        if (first := next((sample for sample in data if not is_missing(sample)), None)) is not None and is_vector(
            first
        ):
            data = [[None] * len(first) if is_missing(sample) else sample for sample in data]
    array = np.asarray(_unmasked(data))
    if listed and (array.dtype.kind in "US" or (array.dtype.kind == "f" and _may_be_rounded(array, data))):
        return np.asarray(data, dtype=object)  # NumPy turned numbers into text, or large integers into floats
    return array


def _may_be_rounded(array: Floats, data: Any) -> bool:
    large = np.abs(array) > EXACT
    return bool(large.any()) and any(isinstance(value, Integral) for value in np.asarray(data, dtype=object)[large])


def _rectangle(data: Any, name: str) -> Points:
    try:
        array = as_array(data)
    except ValueError:
        sizes = [np.shape(as_objects(sample) if isinstance(sample, list | tuple) else sample) for sample in data]
        row = next((row for row, size in enumerate(sizes) if size != sizes[0]), 0)
        raise ValueError(f"the rows of {name} must be flat and of one length, but row {row} is not") from None
    if array.ndim not in (1, 2):
        hint = '; for adjacency matrices pass kernel="graph"' if array.ndim == 3 else ""
        raise ValueError(f"{name} must have shape (n,) or (n, d), got {array.shape}{hint}")
    return array[:, None] if array.ndim == 1 else array
