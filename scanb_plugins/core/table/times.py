"""Time stamps of any library as numbers. A season follows the clock on the wall, and order follows elapsed time."""

import math
import sys
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from numbers import Real
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.table import forms
from scanb_plugins.core.table.cells import is_missing, is_time

DISORDER = (
    "The times are out of order, first at row {row:,}. Samples are taken in the order given, so a change can be hidden "
    "or misplaced. Sort them by time first."
)
_EPOCH = datetime(1970, 1, 1)
_DAY = 86_400


@dataclass(frozen=True)
class Times:
    """The time of each row of an input."""

    clock: Floats
    """Seconds since 1970 on the wall clock, which goes back when daylight saving ends; or the user's plain numbers."""
    instants: Floats
    """The same in UTC if the stamps have a zone. These never go back in a sorted input."""
    dated: bool
    """Whether the unit is the second."""
    stamps: Any
    """The user's own stamps, by position."""

    def first_disorder(self) -> int | None:
        """The first row that is earlier than the one before it."""
        back = np.flatnonzero(np.diff(self.instants) < 0)
        return int(back[0]) + 1 if len(back) else None


def read_stamp(stamp: Any, where: str = "t") -> tuple[float, float, bool]:
    """One stamp's `clock`, `instant` and `dated`, as in `Times`. Stamps count to the microsecond."""
    if is_missing(stamp) or (isinstance(stamp, np.datetime64 | np.timedelta64) and np.isnat(stamp)):
        raise ValueError(f"{where} is missing; every sample needs a time")
    if isinstance(stamp, datetime):
        seconds = (stamp.toordinal() - _EPOCH.toordinal()) * _DAY + stamp.hour * 3600 + stamp.minute * 60 + stamp.second
        clock, offset = (seconds * 10**6 + stamp.microsecond) / 1e6, stamp.utcoffset()
        return clock, clock - offset.total_seconds() if offset else clock, True
    if isinstance(stamp, date):
        clock = float((stamp.toordinal() - _EPOCH.toordinal()) * _DAY)
    elif isinstance(stamp, timedelta):
        clock = stamp // timedelta(microseconds=1) / 1e6
    elif isinstance(stamp, np.datetime64 | np.timedelta64):
        clock = float(_seconds(np.asarray(stamp)))
    elif hasattr(stamp, "start_time"):  # a pandas Period
        return read_stamp(stamp.start_time, where)
    elif isinstance(stamp, Real) and not isinstance(stamp, bool):
        if not abs(stamp) < 1e308:  # type: ignore[operator]
            raise ValueError(f"{where} must be finite")
        return float(stamp), float(stamp), False
    else:
        hint = "; parse it first" if isinstance(stamp, str) else ""
        raise TypeError(
            f"{where} must be a date, a datetime or a number, got {type(stamp).__name__} {stamp!r:.60}{hint}"
        )
    return clock, clock, True


def clock_of(stamp: Any) -> float:
    """One stamp on the wall clock."""
    return read_stamp(stamp)[0]


def index_times(data: Any) -> Any:
    """The index of a pandas input, if it holds times. Otherwise None."""
    if not forms.is_pandas(data) or not len(data) or data.index.nlevels > 1:
        return None
    return data.index if is_time(data.index[0]) and not data.index.hasnans else None


def as_times(t: Any, length: int, name: str) -> Times:
    """`t`, which must have a stamp for each of the `length` rows of the argument called `name`."""
    if isinstance(t, Times):
        return t
    t = forms.as_sequence(t, "t")
    if len(getattr(t, "shape", (0,))) != 1 or len(t) != length:
        raise ValueError(f"t must have one time for each of the {length:,} rows of {name}, got shape {np.shape(t)}")
    stamps, wall, utc = _arrays(t)
    if wall.dtype.kind in "mMiuf":
        dated = wall.dtype.kind in "mM"
        clock, instants = (_seconds(part) if dated else part.astype(float) for part in (wall, utc))
        if not np.isfinite(clock).all():
            row = int(np.argmin(np.isfinite(clock)))
            read_stamp(None if math.isnan(clock[row]) else clock[row], f"row {row} of t")
        return Times(clock, instants, dated, stamps)
    read = np.array([read_stamp(stamp, f"row {row} of t") for row, stamp in enumerate(wall)]).reshape(-1, 3)
    if (unlike := read[:, 2] != read[:1, 2]).any():
        raise TypeError(f"t must hold dates or numbers, not both; row {unlike.argmax()} is unlike the first")
    return Times(read[:, 0].copy(), read[:, 1].copy(), bool(read[:, 2].any()), stamps)


def _seconds(values: Any) -> Floats:
    ticks = values.astype(f"{values.dtype.kind}8[us]")
    return np.where(np.isnat(ticks), np.nan, ticks.astype(np.int64) / 1e6)


def _arrays(t: Any) -> tuple[Any, Any, Any]:
    """The stamps by position, and as arrays on the wall clock and in UTC."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(t, pandas.Series | pandas.Index | pandas.api.extensions.ExtensionArray):
        stamps = index = pandas.Index(t, copy=True)
        if isinstance(index, pandas.PeriodIndex):
            index = index.to_timestamp()
        if isinstance(index, pandas.DatetimeIndex) and index.tz is not None:
            return stamps, index.tz_localize(None).to_numpy(), index.tz_convert(None).to_numpy()
        values = index.to_numpy() if isinstance(index.dtype, np.dtype) else index.astype(object).to_numpy()
        return stamps, values, values
    if (series := forms.wrapped(t)) is not None:
        if getattr(series.dtype, "time_zone", None):
            utc = series.dt.convert_time_zone("UTC")
            return series, series.dt.replace_time_zone(None).to_numpy(), utc.dt.replace_time_zone(None).to_numpy()
        return series, series.to_numpy(), series.to_numpy()
    plain = isinstance(t, np.ndarray) and not np.ma.isMaskedArray(t)
    values = t.copy() if plain else np.fromiter(t, object, len(t))
    return values, values, values
