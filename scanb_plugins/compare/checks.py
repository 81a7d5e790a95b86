"""Checks of the arguments and data that the measures share."""

import math
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scanb_plugins.core.options import check_int, check_real
from scanb_plugins.core.table.cells import is_missing
from scanb_plugins.core.table.forms import columns_of, is_frame


def samples(name: str, data: Any) -> NDArray[Any]:
    """Data as an array whose first axis is time. The rows of a frame that holds text become dicts."""
    if isinstance(data, str | dict) or not hasattr(data, "__len__") or getattr(data, "ndim", 1) == 0:
        raise TypeError(f"{name} must be a list, array or frame with one sample a row, got {type(data).__name__}")
    if is_frame(data):
        source = columns_of(data, name)
        columns = {k: samples(f"column {k!r} of {name}", v) for k, v in zip(source.names, source.parts, strict=True)}
        if all(column.dtype != object for column in columns.values()):
            return np.column_stack(list(columns.values()))
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return np.array([dict(zip(columns, row, strict=True)) for row in rows])
    try:
        array = np.asarray(data)
    except ValueError:  # samples of different sizes, which some kernels take
        array = np.fromiter(data, dtype=object)
    if array.dtype.kind in "mMc":
        raise TypeError(f"{name} holds {array.dtype} values, which a detector cannot watch")
    if array.dtype.kind in "biuf":
        missing = ~np.isfinite(array) | (data.mask if np.ma.isMaskedArray(data) else False)
    else:
        array = array if array.dtype == object else np.asarray(data, dtype=object)
        missing = np.array([is_missing(x) or (isinstance(x, float) and math.isinf(x)) for x in array.flat])
    if missing.any():
        raise ValueError(
            f"{name} has a missing or infinite value in row {np.argwhere(missing.reshape(array.shape))[0, 0]}"
        )
    return array


def matrix(name: str, data: Any) -> NDArray[np.float64]:
    """Numbers, one sample a row."""
    array = samples(name, data)
    if array.dtype == object:
        for row, sample in enumerate(array):
            if not all(isinstance(x, Real) for x in np.ravel(sample)):
                raise TypeError(f"{name} must hold numbers, but row {row} is {sample!r}")
    if array.ndim > 2 or array.size == 0:
        raise ValueError(f"{name} must have shape (n,) or (n, d) and not be empty, got shape {array.shape}")
    return array.astype(float).reshape(len(array), -1)


def stopping_rule(n_bkps: int | None, pen: float | None) -> tuple[float, float]:
    """Ruptures' arguments of ``predict``, as the most breaks to take and the score that each must exceed."""
    if (n_bkps is None) == (pen is None):
        raise TypeError("predict needs either n_bkps or pen")
    if n_bkps is None:
        return math.inf, check_real("pen", pen, -math.inf)
    return check_int("n_bkps", n_bkps, 0), -math.inf
