"""Checks of the arguments and data that the measures share."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.errors import collected, warn
from scanb_plugins.core.table import forms
from scanb_plugins.core.table.cells import is_missing


def samples(name: str, data: Any) -> Points:
    """Data for any detector, as an array whose first axis is time. The rows of a frame that holds text become dicts."""
    if isinstance(data, str | dict) or not hasattr(data, "__len__") or getattr(data, "ndim", 1) == 0:
        raise TypeError(f"{name} must be a list, array or frame with one sample a row, got {type(data).__name__}")
    if forms.is_frame(data):
        source = forms.columns_of(data, name)
        columns = [samples(f"column {k!r} of {name}", part) for k, part in zip(source.names, source.parts, strict=True)]
        if all(column.dtype != object for column in columns):
            return np.column_stack(columns)
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return np.array([dict(zip(source.names, row, strict=True)) for row in rows])
    if forms.holds_records(data):
        return np.array([forms.as_record(sample, f"row {row} of {name}") for row, sample in enumerate(data)])
    try:
        array = forms.as_array(data)
    except ValueError:  # samples of different sizes, which some kernels take
        array = np.fromiter(data, dtype=object)
    if array.dtype.kind in "mMc":
        raise TypeError(f"{name} holds {array.dtype} values, which a detector cannot watch")
    if array.dtype.kind in "biuf":
        missing = ~np.isfinite(array)
    else:
        array = array.astype(object)
        missing = np.array([is_missing(x) or (isinstance(x, float) and math.isinf(x)) for x in array.flat])
    if missing.any():
        row = np.argwhere(missing.reshape(array.shape))[0, 0]
        raise ValueError(f"{name} has a missing or infinite value in row {row}")
    return array


def matrix(name: str, data: Any) -> tuple[Floats, forms.Columns]:
    """Finite numbers, one sample a row, and the columns that they came from."""
    source = forms.columns_of(forms.as_sequence(data, name), name)
    values = forms.as_floats(source, name)
    if not len(values):
        raise ValueError(f"{name} is empty")
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"{name} has a missing or infinite value at row {row}, column {source.names[column]!r}")
    return values, source


def drift_detector(detector: Any, reference: int = 0) -> None:
    """Refuse anything but a river drift detector, which must be able to take a `reference` if there is one."""
    if isinstance(detector, type) or not (hasattr(detector, "update") and hasattr(detector, "drift_detected")):
        raise TypeError(f"expected a drift detector with update and drift_detected, such as ADWIN(), got {detector!r}")
    if reference and not hasattr(detector, "fit"):
        raise TypeError(
            f"reference={reference} needs a detector with a fit method, and {type(detector).__name__} has none"
        )


def named(argument: str, things: Mapping[str, Any]) -> Mapping[str, Any]:
    """`things`, which must be a dict with something in it."""
    if not isinstance(things, Mapping):
        raise TypeError(f"{argument} must be a dict by name, got {type(things).__name__}")
    if not things:
        raise ValueError(f"{argument} is empty")
    return things


@contextmanager
def noting(source: str) -> Iterator[None]:
    """Say which of the user's detectors or scenarios an error or a warning came from."""
    try:
        with collected() as messages:
            yield
    except Exception as error:
        error.add_note(f"This happened with {source}.")
        raise
    for message in dict.fromkeys(messages):
        warn(f"With {source}: {message}")
