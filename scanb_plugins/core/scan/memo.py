"""Remembering small calibrations. In ranks, every continuous column is the same, and a forest has hundreds of them."""

import pickle
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
_ENTRIES = 256
_LARGEST_KEY = 8_192


def remembered(function: Callable[P, T]) -> Callable[P, T]:
    """`functools.cache` for a pure function of small arrays. Its results are shared, so they must not be changed."""
    results: dict[bytes, T] = {}

    @wraps(function)
    def recall(*args: P.args, **kwargs: P.kwargs) -> T:
        if len(key := pickle.dumps((args, kwargs), protocol=5)) > _LARGEST_KEY:
            return function(*args, **kwargs)
        if (result := results.get(key)) is None:
            if len(results) >= _ENTRIES:
                results.clear()
            result = results[key] = function(*args, **kwargs)
        return result

    return recall
