"""The package's one warning."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

SHORT_REFERENCE = 50
"""A reference of fewer samples is too short for the promise."""
_ON_THE_WAY = ("scanb_plugins", "contextlib", "joblib")
"""The packages whose frames lie between a user's line and a warning."""


class ScanBWarning(UserWarning):
    """The false-alarm rate that was asked for cannot be promised on this data.

    The result is still usable. The message says what is wrong and what to do about it.
    """


_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Gather this thread's warnings instead. The `warnings` module has one set of filters for all threads."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def warn(message: str) -> None:
    """Issue a `ScanBWarning` at the user's line that called into the package."""
    if (messages := _COLLECTED.get()) is not None:
        return messages.append(message)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _ON_THE_WAY:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ScanBWarning, stacklevel=level)
