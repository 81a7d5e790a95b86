"""A change as a sentence, in the user's own units and dates."""

import math
from collections.abc import Hashable
from datetime import UTC, date, datetime, timedelta
from numbers import Integral, Real
from typing import Any

import numpy as np

from scanb_plugins.core.description.kinds import Description, Move
from scanb_plugins.core.table.times import YEARS

_NOUNS = {None: "distribution", "season": "repeating pattern", "missing": "share of gaps"}
_DAY = 86_400
_UNITS = {"year": 365.25 * _DAY, "month": 30.44 * _DAY, "day": _DAY, "hour": 3_600, "minute": 60, "second": 1}


def sentence(change: Any, where: str = "", pvalue: float | None = None, duration: int = 1, half_life: float = 0) -> str:
    """`change`, which has the fields of a `Description`, in words. `where` comes from `place`.

    >>> sentence(Description("level", "latency", None, 120.2, 134.9), place(60, interval=(58, 61)), 3e-9)
    "sample 60 (±2): latency's level rose from 120 to 135 (+12%), p = 3e-09"
    """
    text = f"{where}: {_what(change)}" if where else _what(change)
    text += f" over {duration:,} samples" * (duration > 1)
    text += f" and faded, by half in every {counted(round(half_life), 'sample')}" * (half_life > 0)
    return text if pvalue is None else with_pvalue(text, pvalue)


def episode(column: Hashable, before: float, first: float, second: float | None = None) -> str:
    """Where a column's level went, and then where it went on the other side."""
    text = moved(Move(column, "level", before, first))
    return (
        text
        if second is None
        else f"{text}, then {'rose' if second > first else 'fell'} to {figures(before, second)[1]},"
    )


def moved(move: Move, alone: bool = True) -> str:
    """What one column did. Column 0 is named unless it may be `alone`."""
    return _what(Description.of([move], {} if alone else {0: 0.5, 1: 0.5}))


def spike(column: Hashable, value: float, expected: float) -> str:
    """What a column was at one sample."""
    usual, seen = figures(expected, value)
    return f"{'the value' if column == 0 else column_name(column)} was {seen} where {usual} was expected"


def with_pvalue(text: str, pvalue: float) -> str:
    """A sentence with its p-value."""
    return f"{text}, p < 1e-300" if pvalue < 1e-300 else f"{text}, p = {pvalue:.{1 if pvalue < 0.001 else 2}g}"


def place(
    index: int, time: Any = None, interval: tuple[int, int] | None = None, times: tuple[Any, Any] | None = None
) -> str:
    """A position, or its `time` if it has one, give or take the `interval`, whose ends have the stamps `times`.

    >>> place(60, date(2025, 3, 4), (58, 61), (date(2025, 3, 2), date(2025, 3, 5)))
    '2025-03-04 (±2 days)'
    """
    samples = max(index - interval[0], interval[1] - index) if interval else 0
    if time is None:
        return f"sample {index}" + (f" (±{samples})" if samples else "")
    time, ends = _plain(time), [_plain(end) for end in times or () if end is not None]
    if ends and isinstance(time, date | timedelta):
        seconds = max(abs(_seconds(end) - _seconds(time)) for end in ends)
        calendar = all(isinstance(stamp, date) and _is_midnight(stamp) for stamp in (time, *ends))
        return _stamp(time, calendar, seconds) + (f" (±{_duration(seconds)})" if seconds else "")
    if ends and isinstance(time, Real):
        reach = max(abs(end - time) for end in ends)
        return _stamp(time) + (f" (±{reach:.3g})" if reach else "")
    return _stamp(time) + (f" (±{counted(samples, 'sample')})" if samples else "")


def label(change: Any) -> str:
    """`change` in a few words, for a picture in which its column and its time can be seen.

    >>> label(Description("missing", "age", None, 0.02, 0.4))
    'gaps 2% → 40%'
    """
    if (parts := _parts(change)) is None:
        return str(_NOUNS.get(change.kind, change.kind))
    return "{} {} → {}".format(*parts)


def _parts(change: Any) -> tuple[str, str, str] | None:
    """What was measured, and its value on each side. None if no one number was."""
    kind, detail, before, after = change.kind, change.detail, change.before, change.after
    if before is None or after is None or math.isnan(before) or math.isnan(after):
        return None
    if kind == "correlation":
        return f"correlation with {column_name(detail)}", f"{round(before, 2) + 0:.2f}", f"{round(after, 2) + 0:.2f}"
    if kind == "relation":
        return f"coefficient on {column_name(detail)}", *figures(before, after)
    if kind in ("missing", "distribution"):
        first, second = figures(100 * before, 100 * after)
        return "gaps" if kind == "missing" else repr(_plain(detail)), f"{first}%", f"{second}%"
    return "seasonal swing" if kind == "season" else kind, *figures(before, after)


def _what(change: Any) -> str:
    kind, column, before, after = change.kind, change.column, change.before, change.after
    alone = column is None or (column == 0 and len(change.contributions) <= 1)
    name = column_name(column)
    whose = "the" if alone else f"{name}'" if name.endswith("s") else f"{name}'s"
    if (parts := _parts(change)) is None:
        return f"{whose} {_NOUNS.get(kind, kind)} changed"
    what, first, second = parts
    verb = "rose" if after > before else "fell" if after < before else "went"
    text = f"{whose} {'share of ' * (kind in ('missing', 'distribution'))}{what} {verb} from {first} to {second}"
    if kind == "slope":
        return f"{text} a sample"
    # A percentage says nothing of a level that is negative, or was near zero.
    if kind in ("level", "spread", "season") and 0 <= after < 10 * before and after != before:
        return f"{text} ({_percentage(after / before - 1)})"
    return text


def column_name(column: Hashable) -> str:
    """A column's name on one line."""
    return f"column {column}" if isinstance(column, Integral) else one_line(column)


def one_line(text: object) -> str:
    """A user's text with no line breaks."""
    return " ".join(str(text).splitlines())


def _percentage(share: float) -> str:
    return f"{share:+.0%}" if abs(share) >= 0.0995 else f"{100 * share:+.2g}%"


def figures(first: float, second: float) -> tuple[str, str]:
    """Two numbers with the digits that show their difference to two. A much smaller one gets up to two more.

    Whole numbers are rounded only to thousands or more, since "1,210" is no easier to read than "1,214".
    """
    last = _magnitude(abs(second - first) or abs(first) or 10) - 1

    def figure(value: float) -> str:
        own = min(last, max(_magnitude(value) - 1, last - 2)) if value else last
        if not (value := round(value, -own if own >= 3 else -min(own, 0))):
            return "0"
        if not 1e-4 <= abs(value) < 1e15:
            return f"{value:.{min(_magnitude(value) - own + 1, 17)}g}"
        text = f"{value:,.{max(-own, 0)}f}"
        return text.rstrip("0").rstrip(".") if "." in text else text

    return figure(first), figure(second)


def _magnitude(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _plain(stamp: Any) -> Any:
    """NumPy's stamps as Python's. pandas' already are."""
    if isinstance(stamp, np.datetime64 | np.timedelta64):
        return stamp.astype(f"{type(stamp).__name__}[us]").item()
    return stamp.item() if isinstance(stamp, np.generic) else stamp


def _seconds(stamp: date | timedelta) -> float:
    if isinstance(stamp, datetime):
        return (stamp if stamp.tzinfo else stamp.replace(tzinfo=UTC)).timestamp()
    return stamp.total_seconds() if isinstance(stamp, timedelta) else float(stamp.toordinal() * _DAY)


def _is_midnight(stamp: date) -> bool:
    return not isinstance(stamp, datetime) or not (stamp.hour or stamp.minute or stamp.second or stamp.microsecond)


def _stamp(time: Any, calendar: bool = True, doubt: float = 0.0) -> str:
    """A time without the zeros at its end, and without fractions of a second that are in `doubt`."""
    if isinstance(time, Real):
        number = f"{time}" if isinstance(time, Integral) else f"{time:.12g}"
        return number if float(time) in YEARS else f"t = {number}"
    if not isinstance(time, datetime):
        return str(time)
    if calendar and _is_midnight(time):
        return f"{time:%Y-%m-%d}"
    text = f"{time:%Y-%m-%d %H:%M}"
    if time.microsecond and doubt < 1:
        text += f":{time:%S.%f}".rstrip("0")
    elif time.second:
        text += f":{time:%S}"
    return f"{text} {time:%Z}".rstrip()


def _duration(seconds: float) -> str:
    """In the largest unit of which it is about one, or about two or more."""
    for unit, length in _UNITS.items():
        if seconds >= 1.9 * length or abs(seconds / length - 1) < 0.09:
            return counted(round(seconds / length), unit)
    return f"{seconds:.2g} seconds"


def counted(count: int, unit: str) -> str:
    """So many of a unit, in the singular or the plural."""
    return f"{count:,} {unit}{'s' * (count != 1)}"
