"""Single values and single columns: what is a gap, a number, a category or a vector."""

import math
import re
import sys
from collections.abc import Collection, Hashable
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats, Points

EXACT = 2**53
"""A float holds every integer up to here."""
GAP_HINT = 'pass missing="skip" to leave such samples out, or missing="watch" to take gaps as evidence'
TIMES = (date, time, timedelta, np.datetime64, np.timedelta64)
VECTORS = (np.ndarray, list, tuple)
_CODES = 20
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_UNPARSED = re.compile(r"\s*(?:[-+$€£]?[\d ,.]*\d[.,]\d+(?:[eE][-+]?\d+)?\s*%?|\d{1,4}([-/.])\d\d?\1\d{1,4}\b.*)\s*")


def is_missing(value: Any) -> bool:
    """Whether `value` is None, NaN or one of pandas' and NumPy's marks for a gap."""
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    if value is None or value is np.ma.masked:
        return True
    pandas = sys.modules.get("pandas")
    return pandas is not None and (value is pandas.NA or value is pandas.NaT)


def is_time(value: Any) -> bool:
    """Whether `value` is a date, a time, a period or a duration."""
    return isinstance(value, TIMES) or hasattr(value, "start_time")


def is_vector(value: Any) -> bool:
    """Whether `value`, in one cell of a table, is several values."""
    return isinstance(value, VECTORS) and getattr(value, "ndim", 1) > 0


def as_number(value: Any, where: str, origin: int = 0) -> float:
    """`value - origin` as a float, with NaN for a missing value."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if is_missing(value):
        return math.nan
    if not isinstance(value, Real | np.bool_ | Decimal) or isinstance(value, np.timedelta64):
        hint = "; times go in t=, or in a pandas index" if is_time(value) else ""
        raise TypeError(f"{where} must be a number, got {type(value).__name__} {value!r:.60}{hint}")
    try:
        return float(int(value) - origin) if origin and isinstance(value, Integral) else float(value) - origin
    except OverflowError:
        raise ValueError(f"{where} is too large for a float") from None


def as_numbers(values: Points, column: Hashable, name: str, origin: int = 0) -> Floats:
    """One column less `origin` as floats, with NaN for its gaps."""
    if values.dtype.kind in "biuf" and not origin:
        return values.astype(float)
    if values.dtype.kind in "iu" and abs(origin) < 2**64:  # in two halves, each of which a float holds exactly
        high, low = divmod(origin, 2**32)
        return np.asarray(((values >> 32).astype(float) - high) * 2**32 + ((values % 2**32).astype(float) - low))
    if values.dtype.kind in "mMc":
        hint = "" if values.dtype.kind == "c" else "; times go in t=, or in a pandas index"
        raise TypeError(f"column {column!r} of {name} must hold real numbers, got {values.dtype}{hint}")
    cells = values.tolist()
    if not origin and set(map(type, cells)) <= {float, bool, type(None)}:
        return np.array(cells, dtype=float)
    return np.array([as_number(v, f"row {row}, column {column!r} of {name}", origin) for row, v in enumerate(cells)])


def origin_of(value: Any) -> int:
    """What to subtract from a column of integers near `value` so that a float keeps their digits, or 0.

    The ends of the 64-bit range are fill values, which say nothing of where the column lies.
    """
    if not isinstance(value, Integral) or isinstance(value, np.timedelta64):
        return 0
    size = abs(int(value))
    return int(float(value)) if EXACT < size < 1e300 and size not in (2**63 - 1, 2**63, 2**64 - 1) else 0


def as_vector(value: Any, where: str) -> Floats:
    """One cell that holds several numbers, with NaN for its gaps."""
    if type(value) is np.ndarray and value.dtype.kind in "biuf" and value.ndim == 1 and len(value):
        return value.astype(float)
    if getattr(value, "ndim", 1) != 1 or not len(value):
        raise ValueError(f"{where} must be a number, a category or a flat vector, got shape {np.shape(value)}")
    return np.array([as_number(item, f"each item in {where}") for item in value])


def as_label(value: Any) -> Hashable:
    """A category as text or a Python number, the same whichever library held it."""
    if isinstance(value, str):
        return str.__str__(value)
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, int | float) else str(value)  # such as the intervals of pandas.cut


def check_not_numbers(items: list[Any], labels: Collection[Any], subject: str) -> None:
    """Refuse text that is nearly all numbers, with more distinct `labels` than codes have, and name its bad cells."""
    bad = {label for label in labels if not _NUMBER.fullmatch(label)}
    rows = (
        [row for row, item in enumerate(items) if isinstance(item, str) and item in bad]
        if len(labels) - len(bad) > _CODES
        else None
    )
    if rows is None or len(rows) > len(items) / 5:
        return
    others = f" and {len(rows) - 1:,} more like it" * (len(rows) > 1)
    fault = (
        f"but row {rows[0]} has {items[rows[0]]!r:.60}{others}. Correct or blank such cells"
        if rows
        else "as text. Parse them"
    )
    raise TypeError(f"{subject} holds numbers, {fault}; or if they are categories, give the column a categorical type")


def not_categories(labels: Collection[Any], count: int, subject: str) -> str | None:
    """Why a column of text, with these distinct `labels` among `count` values, is no column of categories; or None.

    Either most values are new, with a margin since a short column has had few chances to repeat; or they are numbers
    or dates that were never parsed, and too many to be a handful of versions or sizes.
    """
    if len(labels) > 20 + count / 2:
        reason = f"hardly ever repeats ({len(labels):,} different values in {count:,}"
    elif len(labels) > 10 and sum(bool(_UNPARSED.fullmatch(str(label))) for label in labels) > 0.9 * len(labels):
        reason = f"looks like numbers or dates ({len(labels):,} different values"
    else:
        return None
    return (
        f"{subject} is text that {reason}, such as {next(iter(labels))!r:.40}), so it does not hold categories. "
        "If it holds numbers, parse them; if dates, parse them and pass them as t=; if ids or free text, drop it."
    )
