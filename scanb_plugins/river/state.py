"""Plain data as bytes that run no code when they are read. `docs/state.md` describes the format."""

import hashlib
import json
import math
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from datetime import date, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from scanb_plugins.core.similarity.kernels import BY_NAME
from scanb_plugins.river.schema import FORMAT, check_format

MAX_BYTES = 512 * 2**20
_MAGIC = b"SCNB"
_PREFIX = struct.Struct("<4sII")
_DIGEST = hashlib.sha256().digest_size
_DTYPES = {"<i8": np.int64, "<f8": np.float64, "<f4": np.float32}
_KERNEL_NAMES = {kind: name for name, kind in BY_NAME.items()}


def dump(saved: dict[str, Any]) -> bytes:
    """Plain data as bytes: a prefix, a JSON header, the arrays, and a checksum of all those."""
    kernel = saved["arguments"]["kernel"]
    if callable(kernel):
        raise TypeError("to_bytes cannot save a callable kernel or the objects that it takes; use pickle")
    arrays: list[bytes] = []

    def plain(value: Any) -> Any:
        if type(value) in (str, int, bool) or value is None:
            return value
        if isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
            dtype = "<i8" if value.dtype.kind == "i" else "<f4" if value.dtype == np.float32 else "<f8"
            arrays.append(value.astype(dtype, copy=False).tobytes())
            return {"array": [dtype, *value.shape]}
        if isinstance(value, dict):
            return {"dict": [[plain(key), plain(item)] for key, item in value.items()]}
        if isinstance(value, tuple | list | np.ndarray):
            return {"tuple": [plain(item) for item in value]}
        if type(value) in _KERNEL_NAMES:
            return {"kernel": [_KERNEL_NAMES[type(value)], plain(asdict(value))]}
        if stamp := _plain_time(value):
            return stamp
        value = value.item() if isinstance(value, np.number | np.bool_) else value
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        raise TypeError(f"to_bytes saves strings, numbers and tuples of those, not {value!r:.60}; use pickle")

    header = json.dumps(plain(saved), separators=(",", ":")).encode()
    body = b"".join([_PREFIX.pack(_MAGIC, FORMAT, len(header)), header, *arrays])
    return body + hashlib.sha256(body).digest()


def load(data: bytes, restore: Callable[[dict[str, Any]], None]) -> None:
    """Call `restore` with the plain data that `dump` saved. Whatever is wrong with the bytes raises `ValueError`."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TypeError(f"data must be the bytes that to_bytes gave, got {type(data).__name__}")
    if len(data) > MAX_BYTES:
        raise ValueError(f"the state is too large: {len(data):,} bytes, where the limit is {MAX_BYTES:,}")
    if len(data) < _PREFIX.size + _DIGEST or bytes(data[:4]) != _MAGIC:
        raise ValueError("the data is not a saved ScanBDrift state, or is damaged at its start")
    body = memoryview(data)[:-_DIGEST]
    _, version, length = _PREFIX.unpack_from(body)
    check_format(version)
    if hashlib.sha256(body).digest() != bytes(data[-_DIGEST:]):
        raise ValueError("the state is damaged: its checksum does not match")
    offset = _PREFIX.size + length

    def rich(tagged: dict[str, Any]) -> Any:
        nonlocal offset
        ((tag, value),) = tagged.items()
        if tag == "array" and value[0] in _DTYPES and min(value[1:]) >= 0:
            array = np.frombuffer(body, value[0], math.prod(value[1:]), offset).reshape(value[1:])
            offset += array.nbytes
            return array.astype(_DTYPES[value[0]])
        if tag == "kernel":
            return BY_NAME[value[0]](**value[1])
        return _READERS[tag](value)

    try:
        saved = json.loads(bytes(body[_PREFIX.size : offset]), object_hook=rich)
        if offset != len(body):
            raise ValueError("its arrays do not fill it")
        restore(saved)
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(f"the state is damaged: {error}") from error


def _plain_time(value: Any) -> dict[str, Any] | None:
    """A time or a duration of any library, to the microsecond. None for anything else."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]").item()
    value = getattr(value, "start_time", value)  # a pandas Period
    if isinstance(value, datetime):
        return {"datetime": [datetime.isoformat(value), getattr(value.tzinfo, "key", None)]}
    if isinstance(value, date):
        return {"date": value.isoformat()}
    return {"timedelta": value // timedelta(microseconds=1)} if isinstance(value, timedelta) else None


def _datetime(fields: list[Any]) -> datetime:
    stamp = datetime.fromisoformat(fields[0])
    with suppress(LookupError, OSError):  # this machine may not know the zone, and the offset says enough
        return stamp.astimezone(ZoneInfo(fields[1])) if fields[1] else stamp
    return stamp


_READERS: dict[str, Callable[[Any], Any]] = {
    "dict": dict,
    "tuple": tuple,
    "float": float,
    "datetime": _datetime,
    "date": date.fromisoformat,
    "timedelta": lambda microseconds: timedelta(microseconds=microseconds),
}
