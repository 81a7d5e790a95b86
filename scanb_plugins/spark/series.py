"""A worker's side: one key's rows in time order, and the rows of its result."""

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from scanb_plugins.core.arrays import Ints, Points
from scanb_plugins.core.table.cells import EXACT
from scanb_plugins.core.table.times import Times, as_times

BAD_DATA = (ArithmeticError, LookupError, TypeError, ValueError)
"""What one key's data may raise. Anything else, such as a full disk, fails the task so that Spark tries it again."""
LOW_BITS = 2_048
"""A double is less than half of this from the long that it was rounded from."""

_NO_ROWS = pd.DataFrame()
_log = logging.getLogger("scanb_plugins.spark")


class Source(NamedTuple):
    """The names of the value columns, which of them are booleans, and NumPy's unit for the times if they are dates."""

    names: tuple[str, ...]
    booleans: frozenset[str] = frozenset()
    unit: Literal["D", "us"] | None = None


@dataclass(frozen=True)
class KeyRows:
    """One key's rows in time order, as they travelled: `Selection.grouped` says what is in `arrays`."""

    arrays: dict[str, Points]
    source: Source

    @classmethod
    def of(cls, chunks: list[pd.DataFrame], source: Source) -> tuple["KeyRows", int]:
        """Join and sort a group's chunks. Also gives the number of rows that were left out for having no time."""
        names = [name for name in chunks[0].columns if not name.startswith("key")]
        arrays = {name: np.concatenate([chunk[name].to_numpy() for chunk in chunks]) for name in names}
        timed = arrays.pop("timed")
        series = cls(arrays, source)[timed]
        return series[series._order()], len(timed) - len(series)

    def __len__(self) -> int:
        return len(self.stamps)

    def __getitem__(self, rows: Any) -> "KeyRows":
        return KeyRows({name: values[rows] for name, values in self.arrays.items()}, self.source)

    @property
    def stamps(self) -> Points:
        """The times as numbers, in ascending order."""
        return self.arrays["stamp"]

    @property
    def columns(self) -> dict[str, Points]:
        """Each value column, of floats or strings, by its user's name."""
        return {name: self.arrays[f"value{i}"] for i, name in enumerate(self.source.names)}

    def times(self) -> Times:
        """The times, as a local detector reads them. A season follows the session's wall clock."""
        if (unit := self.source.unit) is None:
            return as_times(self.stamps, len(self), "the series")
        wall = as_times(self.arrays.get("wall", self.stamps).astype(f"M8[{unit}]"), len(self), "the series")
        return replace(wall, instants=self.stamps / 1e6) if "wall" in self.arrays else wall

    def samples(self, bare: bool) -> pd.DataFrame | pd.Series:
        """The values, as a local detector takes them. If `bare`, each sample is the one column's value."""
        columns = self.columns
        for i, (name, values) in enumerate(columns.items()):
            if name in self.source.booleans:
                columns[name] = np.where(np.isnan(values), None, values > 0) if np.isnan(values).any() else values > 0  # type: ignore[call-overload]
            elif f"low{i}" in self.arrays and (np.abs(values) >= EXACT).any():
                pairs = zip(values.tolist(), self.arrays[f"low{i}"].tolist(), strict=True)
                columns[name] = np.array([None if math.isnan(v) else _long(int(v), low) for v, low in pairs], object)
        if bare:
            ((name, values),) = columns.items()
            return pd.Series(values, name=name, copy=False)
        return pd.DataFrame(columns, copy=False)

    def _order(self) -> Ints:
        """Time order, with ties in an order that looks random but depends only on the rows.

        Spark keeps no order among ties. Sorting them by value would fix one, but would draw a ramp at every time.
        """
        order = np.argsort(self.stamps)
        times = self.stamps[order]
        if (times[1:] != times[:-1]).all():
            return order
        lows = [values for name, values in self.arrays.items() if name.startswith("low")]
        order = np.lexsort([*lows, *(pd.util.hash_array(values) for values in self.columns.values()), self.stamps])
        place = np.arange(len(times)) - np.searchsorted(times, times)
        lots = pd.util.hash_array(pd.util.hash_array(times + 0) + place.astype(np.uint64))
        return np.asarray(order[np.lexsort([lots, times])])


@dataclass
class Report:
    """One key's result."""

    key: tuple[Any, ...]
    rows: list[dict[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.key = tuple(None if pd.isna(part) else _plain(part) for part in self.key)

    def add(self, stamp: Any = None, **columns: Any) -> None:
        """Add a row, with null in the other columns."""
        self.rows.append({"stamp": _plain(stamp), **columns})

    def failed(self, message: str, stamp: Any = None) -> None:
        """Add an error."""
        self.add(stamp, error=message)

    def frame(self, names: list[str]) -> pd.DataFrame:
        """The rows as objects, since pandas would turn a column of longs with a null into floats."""
        rows = [(*self.key, *map(row.get, names[len(self.key) :])) for row in self.rows]
        return pd.DataFrame(rows, columns=names, dtype=object) if rows else _NO_ROWS

    @contextmanager
    def logging_warnings(self) -> Iterator[None]:
        """Send warnings to the worker's log with their key. Whatever the worker's filters are, none is raised."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
        for text in dict.fromkeys(f"{warning.category.__name__}: {warning.message}" for warning in caught):
            _log.warning("key %r: %s", self.key, text)


def counted(count: int, noun: str = "row") -> str:
    """Such as "1 row" or "3 rows"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def details_of(record: Any) -> dict[str, Any]:
    """The columns of `DETAILS` for a `Change` or an `Alarm`."""
    text = {
        name: None if (value := getattr(record, name)) is None else str(value) for name in ("kind", "column", "detail")
    }
    shares = {str(name): share for name, share in record.contributions.items()}
    return text | {"before": record.before, "after": record.after, "contributions": shares, "description": str(record)}


def _long(rounded: int, low: int) -> int:
    """The integer nearest to `rounded` that has these lowest bits."""
    return rounded + (low - rounded + LOW_BITS // 2) % LOW_BITS - LOW_BITS // 2


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
