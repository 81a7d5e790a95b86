"""River's samples (numbers, dicts, arrays and objects) as the rows of a stream."""

import math
import zlib
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.features.kernels import Custom, Graph
from scanb_plugins.core.features.similarity import Called
from scanb_plugins.core.scan.settings import MAX_WIDTH, Settings
from scanb_plugins.core.table import read

MAX_KEYS = 1_000
_BOUNDED = frozenset({float, bool, np.float64, np.float32, np.int64, np.int32, np.bool_})

Slot = tuple[Hashable, bool]
"""A key, and whether its value is a category."""


@dataclass(frozen=True)
class Layout:
    """What the columns of a stream are. It is replaced, not changed, so that a refused sample leaves no trace.

    With `keyed`, the samples are dicts, and a row has NaN for each key that is absent.
    """

    slots: tuple[Slot, ...]
    keyed: bool = False
    numbers: dict[Hashable, int] = field(init=False, compare=False)
    """The column of each numeric key."""
    categories: dict[Hashable, int] = field(init=False, compare=False)

    def __post_init__(self) -> None:
        for name, kind in (("numbers", False), ("categories", True)):
            columns = {key: c for c, (key, categorical) in enumerate(self.slots) if categorical == kind}
            object.__setattr__(self, name, columns)

    @property
    def categorical(self) -> Points:
        """Which columns hold categories."""
        return np.array([categorical for _, categorical in self.slots], dtype=bool)

    def known_row(self, x: dict[Any, Any]) -> list[float] | None:
        """The row of a dict of known keys and plain values. None sends it the slow way, through `Reader`."""
        row, numbers = [math.nan] * len(self.slots), self.numbers
        for key, value in x.items():
            if (type(value) is float and value - value == 0) or is_plain(value):  # the first test is only quicker
                column = numbers.get(key)
            elif type(value) is str:
                column, value = self.categories.get(key), _code(value)
            else:
                return None
            if column is None:
                return None
            row[column] = value
        return row


def is_plain(value: Any) -> bool:
    """Whether `value` is a finite number of a common type, which needs no further check."""
    kind = type(value)
    return (kind in _BOUNDED and math.isfinite(value)) or (kind is int and -(2**64) < value < 2**64)


@dataclass(frozen=True)
class Batch:
    """The rows that were kept, their positions among the `length` samples, and the layout that they are in."""

    rows: Points
    positions: Ints
    length: int
    layout: Layout | None


@dataclass(frozen=True)
class Reader:
    """Checks the argument called `name` against a stream's layout. `held` are the rows that the stream holds."""

    settings: Settings
    layout: Layout | None
    held: Points
    name: str

    def one(self, x: Any) -> Batch:
        """A single sample."""
        kernel = self.settings.options.kernel
        if not kernel.takes_objects and not isinstance(kernel, Graph):
            if hasattr(x, "iloc") and x.ndim == 1 and (self.layout is None or self.layout.keyed):
                x = x.to_dict()
            elif isinstance(x, np.ndarray) and x.ndim == 0:
                x = x.item()
            if isinstance(x, str | bytes) or not isinstance(x, Iterable):
                x = read.as_number(x, self.name)
            elif not isinstance(x, Mapping) and len(shape := (x := _listed(x)).shape) != 1:
                raise ValueError(f"{self.name} must be one sample, got shape {shape}; for several use update_many")
        return self.many([x])

    def many(self, samples: Any) -> Batch:
        """An array, a frame, or any iterable of samples."""
        kernel, layout = self.settings.options.kernel, self.layout
        if isinstance(samples, Iterable) and not hasattr(samples, "__len__"):
            samples = list(samples)
        if not kernel.takes_objects and not isinstance(kernel, Graph):
            if read.is_frame(samples) and (layout is None or layout.keyed):
                return self._frame(samples)
            if isinstance(samples, list | tuple) or getattr(samples, "dtype", None) == np.dtype(object):
                first = next((sample for sample in samples if not read.is_missing(sample)), None)
                if isinstance(first, Mapping):
                    return self._dicts(list(samples))
        table = read.as_table(samples, kernel, self.settings.options.missing, self.name, empty=True)
        if not len(table.values):
            return Batch(table.values, table.rows, table.length, layout)
        if isinstance(kernel, Custom):  # an object that the kernel refuses must not get into the reference
            called, every = Called(kernel.function), np.arange(len(table.values))
            called.gram(table.values, (self.held if len(self.held) else table.values)[:1])
            if called.pairs(table.values, every, table.values, every).min() < 0:
                raise ValueError("the kernel must give a k(x, x) of at least 0: it is a similarity, not a distance")
        layout = layout or self._checked(Layout(tuple((column, False) for column in table.columns)))
        if len(table.columns) != len(layout.slots) or layout.categories:
            expected = "a dict" if layout.keyed else f"{len(layout.slots)} number(s)"
            raise ValueError(
                f"each sample must be {expected}, as before; {self.name} has {len(table.columns)} number(s)"
            )
        return Batch(table.values, table.rows, table.length, layout)

    def _frame(self, frame: Any) -> Batch:
        columns = read.frame_columns(frame, self.name)
        if not all(values.dtype.kind in "biuf" for values in columns.values()):
            for key, values in columns.items():
                if values.dtype.kind in "mMc":
                    read.as_column(values, key, self.name)
            rows = zip(*(values.tolist() for values in columns.values()), strict=True)
            return self._dicts([dict(zip(columns, row, strict=True)) for row in rows])
        table = read.as_table(frame, self.settings.options.kernel, self.settings.options.missing, self.name, empty=True)
        if not len(table.values):
            return Batch(table.values, table.rows, table.length, self.layout)
        layout = self._with([(key, False) for key in table.columns])
        values = np.full((len(table.values), len(layout.slots)), np.nan)
        values[:, [layout.numbers[key] for key in table.columns]] = table.values
        return Batch(values, table.rows, table.length, layout)

    def _dicts(self, samples: list[Any]) -> Batch:
        if self.layout is not None and not self.layout.keyed:
            raise TypeError(
                f"each sample must be {len(self.layout.slots)} number(s), as before; {self.name} has a dict"
            )
        read = {row: values for row, sample in enumerate(samples) if (values := self._dict(sample, row)) is not None}
        slots: dict[Slot, None] = {}
        for values in read.values():  # in an order that does not depend on the order of a dict's keys
            slots |= dict.fromkeys(sorted(values.keys() - slots.keys(), key=repr))
        layout = self._with(list(slots))
        columns = {slot: column for column, slot in enumerate(layout.slots)}
        rows: Floats = np.full((len(read), len(columns)), np.nan)
        for row, values in zip(rows, read.values(), strict=True):
            row[[columns[slot] for slot in values]] = list(values.values())
        return Batch(rows, np.array(list(read), dtype=np.int64), len(samples), layout if read else self.layout)

    def _dict(self, sample: Any, row: int) -> dict[Slot, float] | None:
        skips = self.settings.options.missing == "skip"
        if skips and read.is_missing(sample):
            return None
        if not isinstance(sample, Mapping):
            raise TypeError(f"row {row} of {self.name} must be a dict like the others, got {type(sample).__name__}")
        values = {}
        for key, value in sample.items():
            where = f"key {key!r} of {self.name}" if self.name == "x" else f"row {row}, key {key!r} of {self.name}"
            number = _code(value) if isinstance(value, str) else read.as_number(value, where)
            if math.isinf(number):
                raise ValueError(f"{where} is infinite; values must be finite")
            if math.isnan(number) and not skips:
                raise ValueError(f"{where} is missing (NaN or None); leave the key out, or {read.SKIP_HINT}")
            values[key, isinstance(value, str)] = number
        return None if any(map(math.isnan, values.values())) else values

    def _with(self, wanted: list[Slot]) -> Layout:
        """The layout with a column for each wanted slot. A new key takes the column of one that has gone, if any."""
        slots = list(self.layout.slots if self.layout else ())
        held, needed = set(slots), set(wanted)
        new = [slot for slot in wanted if slot not in held]
        if self.layout and not new:
            return self.layout
        unused = np.flatnonzero(np.isnan(self.held).all(axis=0) if slots else False)
        free = [column for column in unused if slots[column] not in needed]
        for column, slot in zip(free, new, strict=False):
            slots[column] = slot
        slots += new[len(free) :]
        if len(slots) > MAX_KEYS:
            raise ValueError(
                f"a detector watches at most {MAX_KEYS:,} keys at a time, and {slots[MAX_KEYS][0]!r} is one more; "
                "select or hash the features first"
            )
        return self._checked(Layout(tuple(slots), keyed=True))

    def _checked(self, layout: Layout) -> Layout:
        width, lags = len(layout.slots), self.settings.options.lags
        if width * (lags + 1) > MAX_WIDTH:
            raise ValueError(f"columns × (lags + 1) must be at most {MAX_WIDTH:,}, got {width:,} × {lags + 1}")
        if self.settings.direction != "both" and (width != 1 or layout.categories):
            raise ValueError(f"direction={self.settings.direction!r} needs samples that are one number each")
        return layout


def _listed(x: Any) -> Any:
    """A sample's values as an array, in which text stays text and a masked value is missing."""
    if hasattr(x, "shape") and not np.ma.isMaskedArray(x):
        return np.asarray(x)
    return np.array([None if value is np.ma.masked else value for value in x], dtype=object)


def _code(category: str) -> float:
    """A category as a number. Only equality matters, and it is the same in every process."""
    return float(zlib.crc32(category.encode("utf-8", "surrogatepass")))
