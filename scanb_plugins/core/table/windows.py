"""Positions and windows of rows that a user gives, as numbers or as time stamps."""

from datetime import timedelta
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.options import check_int
from scanb_plugins.core.table import cells
from scanb_plugins.core.table.times import Times, read_stamp

_DURATIONS = (timedelta, np.timedelta64)


def elapsed_of(times: Times | None, subject: str, *, on_the_wall: bool = False) -> Floats:
    """The stream's times in seconds, which never go back. `subject` is what needs them."""
    if times is None or not times.dated:
        raise ValueError(f"{subject} needs a stream with dates: give it a time index, or pass t=")
    return np.maximum.accumulate(times.clock if on_the_wall else times.instants)


def _on_one_clock(stamp: Any, name: str, times: Times | None) -> tuple[float, Floats]:
    """A stamp and the stream's times, in seconds. A stamp with no zone is on the stream's own clock."""
    elapsed = elapsed_of(times, f"{name}, given as a time,", on_the_wall=getattr(stamp, "tzinfo", None) is None)
    _, instant, _ = read_stamp(stamp, name)
    return instant, elapsed


def position_of(given: Any, name: str, length: int, times: Times | None) -> int:
    """The position that is `given`, or the first one at or after a time stamp."""
    if not cells.is_time(given):
        return check_int(f"{name}, unless it is a time stamp,", given, 0, length - 1)
    instant, elapsed = _on_one_clock(given, name, times)
    if not elapsed[0] <= instant <= elapsed[-1]:
        raise ValueError(f"{given} is outside the stream's times, where {name} must be")
    return int(np.searchsorted(elapsed, instant))


def window_of(given: Any, length: int, times: Times | None) -> tuple[int, int]:
    """The first position and the one after the last, of a (start, end) pair of positions or of time stamps."""
    if not cells.is_vector(given) or len(given) != 2:
        raise ValueError(f"a window must be a (start, end) pair, got {given!r:.80}")
    start, end = given
    name = f"the window ({start}, {end})"
    if cells.is_missing(start) or cells.is_missing(end):
        raise ValueError(f"{name} has a missing start or end")
    if isinstance(start, str) or isinstance(end, str):
        raise TypeError(f"{name} holds text; parse it first")
    if isinstance(end, _DURATIONS) and not isinstance(start, _DURATIONS):
        raise TypeError(f"{name} must be a start and an end, not a start and a duration")
    if cells.is_time(start) != cells.is_time(end):
        raise TypeError(f"{name} must be two positions or two time stamps")
    if cells.is_time(start):
        opens, elapsed = _on_one_clock(start, f"the start of {name}", times)
        first = int(np.searchsorted(elapsed, opens))
        closes, elapsed = _on_one_clock(end, f"the end of {name}", times)
        stop = int(np.searchsorted(elapsed, closes, side="right"))
        backwards = closes < opens
    else:
        first = position_of(start, f"the start of {name}", length, times)
        stop = position_of(end, f"the end of {name}", length, times) + 1
        backwards = end < start
    if first < stop:
        return first, stop
    if backwards:
        raise ValueError(f"{name} ends before it starts")
    if stop == 0 or first == length:
        raise ValueError(f"{name} is outside the stream's times")
    raise ValueError(f"{name} holds no sample: it lies between rows {first - 1:,} and {first:,}")
