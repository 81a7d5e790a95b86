"""Time stamps of any library as numbers. A season follows the clock on the wall, and order follows elapsed time."""

import math
import re
import sys
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from numbers import Real
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.table import forms
from scanb_plugins.core.table.cells import is_missing, is_time

DISORDER = "The times are out of order, first at row {row:,}, so a change can be hidden or misplaced"
YEARS = range(1_000, 2_501)
"""Whole numbers in an index that are taken as years."""
_DATED = re.compile(r"\s*(\d{4}[-/.]\d\d?|\d\d?/\d\d?/\d\d|\d\d?[-.]\d\d?[-.]\d{4})(?:$|[-/. T]|\d\d\b)")
_JITTER, _HOUR = 2, 3_600
"""A row may be late by so many usual steps, or fall in the hour that repeats when a clock with no zone goes back."""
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

    @property
    def plain_stamps(self) -> Any:
        """The stamps for a record or a pickle, which must not hold a wrapper of narwhals."""
        return self.stamps if (series := forms.wrapped(self.stamps)) is None else np.fromiter(series.to_list(), object)

    def at(self, rows: Ints) -> "Times":
        """The times of some of the rows."""
        return Times(self.clock[rows], self.instants[rows], self.dated, self.stamps[rows])

    def check_order(self, name: str) -> None:
        """Refuse times that go back."""
        steps = np.diff(self.instants)
        if not (steps < 0).any():
            return
        gaps = np.diff(np.unique(self.instants))
        slack = _JITTER * float(np.median(gaps))
        late = np.maximum.accumulate(self.instants)[1:] - self.instants[1:]
        jumps = np.flatnonzero(steps < -slack)
        autumns = len(jumps) <= 1 + np.ptp(self.instants) / (300 * _DAY) and (late[jumps] >= _HOUR - slack).all()
        limit = max(slack, _HOUR) if self.dated and len(jumps) and autumns else slack
        if late.max() > limit or np.mean(steps < 0) > 0.5:
            row = int(np.argmax(late > limit if late.max() > limit else steps < 0)) + 1
            raise ValueError(
                f"{DISORDER.format(row=row)}: sort the rows of {name} by time first, as with sort_values or "
                "sort_index. If they hold several series, use segment_many with key="
            )


def parsed(text: str, where: str) -> datetime:
    """A time in the form of ISO 8601."""
    try:
        return datetime.fromisoformat(text.strip() + "-01" * (len(text.strip()) == len("2025-03")))
    except ValueError:
        raise ValueError(
            f"{where} is {text!r:.60}, which is no ISO date such as 2025-03-04 or 2025-03-04 10:30. Drop that row if "
            "it is no sample; otherwise parse the times first, as with pandas.to_datetime and a format"
        ) from None


def read_stamp(stamp: Any, where: str = "t") -> tuple[float, float, bool]:
    """One stamp's `clock`, `instant` and `dated`, as in `Times`. Stamps count to the microsecond."""
    if is_missing(stamp) or (isinstance(stamp, np.datetime64 | np.timedelta64) and np.isnat(stamp)):
        raise ValueError(f"{where} is missing; every sample needs a time")
    if isinstance(stamp, str):
        stamp = parsed(stamp, where)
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
        raise TypeError(f"{where} must be a date, a datetime or a number, got {type(stamp).__name__} {stamp!r:.60}")
    return clock, clock, True


def index_times(data: Any) -> Any:
    """The first level of a pandas input's index that holds times, or text that looks like them. Otherwise None."""
    for level in range(data.index.nlevels) if forms.is_pandas(data) and len(data) else ():
        labels = data.index.get_level_values(level)
        some = [labels[0], labels[len(labels) // 2], labels[-1]]
        if labels.dtype.kind in "mM" or any(is_time(x) or (isinstance(x, str) and _DATED.match(x)) for x in some):
            return labels
    return None


def index_years(data: Any) -> Any:
    """A pandas input's index if it may hold years. One with no name must rise, as it may be rows' numbers."""
    index = data.index if forms.is_pandas(data) and len(data) else None
    if index is None or index.dtype.kind not in "iu" or index.min() not in YEARS or index.max() not in YEARS:
        return None
    return index if index.name is not None or (index.is_monotonic_increasing and index.is_unique) else None


def with_day_numbers(times: Times) -> Times:
    """The same times, as dates if they are all days written as yyyymmdd."""
    numbers = times.clock
    if times.dated or (numbers % 1).any() or not 1900e4 < numbers.min() <= numbers.max() < 2200e4:
        return times
    years, months, days = (
        numbers.astype(np.int64) // unit % size for unit, size in ((10**4, 10**4), (100, 100), (1, 100))
    )
    firsts = (12 * (years - 1970) + months - 1).astype("datetime64[M]")
    dates = firsts.astype("datetime64[D]") + days - 1
    if months.min() < 1 or months.max() > 12 or (dates.astype("datetime64[M]") != firsts).any():
        return times
    return Times(seconds := _seconds(dates), seconds, True, times.stamps)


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
    if any(isinstance(stamp, str) for stamp in wall):
        cells = (parsed(x, f"row {row} of t") if isinstance(x, str) else x for row, x in enumerate(wall.tolist()))
        stamps = wall = np.fromiter(cells, object, length)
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
