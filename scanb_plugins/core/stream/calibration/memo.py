"""Remembering small calibrations. In ranks, every continuous column is the same, and a forest has hundreds of them."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")
_ENTRIES = 256
_LARGEST_ARRAY = 512


def remembered(function: Callable[P, T]) -> Callable[P, T]:
    """`functools.cache` for a pure function of small arrays. Its results are shared, so they must not be changed."""
    results: dict[Hashable, T] = {}

    @wraps(function)
    def recall(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            key = _key((*args, *kwargs.items()))
        except _TooLarge:
            return function(*args, **kwargs)
        if (result := results.get(key)) is None:
            if len(results) >= _ENTRIES:
                results.clear()
            result = results[key] = function(*args, **kwargs)
        return result

    return recall


class _TooLarge(Exception):
    """Such arguments are unlikely to come again."""


def _key(value: Any) -> Hashable:
    """Arrays, tuples and records count by their contents."""
    if type(value) is np.ndarray:
        if value.size > _LARGEST_ARRAY:
            raise _TooLarge
        return value.shape, value.dtype, value.tobytes()
    if isinstance(value, tuple):
        return tuple(map(_key, value))
    return _key(tuple(vars(value).values())) if hasattr(value, "__dict__") else value
