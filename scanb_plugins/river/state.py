"""A detector's state as plain data, and as bytes. `docs/state.md` describes the format.

The state holds samples, not the model: the scan is built again from them. So the format does not depend on the method.
"""

import hashlib
import json
import math
import struct
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from scanb_plugins.core.features.kernels import BY_NAME
from scanb_plugins.core.null.dependence import LAGS
from scanb_plugins.core.scan.settings import MAX_BLOCK, MAX_REFERENCE, MAX_WIDTH, Settings
from scanb_plugins.core.scan.stream import Progress, Stream
from scanb_plugins.core.table.layout import Layout

FORMAT = 1
MAX_BYTES = 512 * 2**20
ARGUMENTS = (
    *("arl", "kernel", "calibration", "dependence", "standardize", "n_blocks", "block_size", "max_block_size"),
    *("direction", "after_alarm", "lags", "missing", "seed"),
)
_MAGIC = b"SCNB"
_PREFIX = struct.Struct("<4sII")
_DIGEST = hashlib.sha256().digest_size
_KERNEL_NAMES = {kind: name for name, kind in BY_NAME.items()}


def check_format(version: int) -> None:
    """Refuse a format that this release does not know."""
    if version != FORMAT:
        raise ValueError(
            f"the state has format version {version}, but this release reads format {FORMAT}; "
            "if it is newer, upgrade scanb_plugins"
        )


def of_stream(stream: Stream, layout: Layout) -> dict[str, Any]:
    """A stream as plain data."""
    count, size = stream.progress.count, stream.progress.size
    return {
        "slots": list(layout.slots),
        "keyed": layout.keyed,
        "progress": asdict(stream.progress),
        "rows": stream.rows[:count].copy(),
        "times": stream.times[size:count].copy(),
    }


def to_stream(saved: dict[str, Any], settings: Settings) -> tuple[Stream, Layout]:
    """The stream that `of_stream` saved, which is checked, since compiled code will index into it."""
    layout = Layout(tuple((key, bool(categorical)) for key, categorical in saved["slots"]), bool(saved["keyed"]))
    progress, rows, times = Progress(**saved["progress"]), saved["rows"].copy(), saved["times"]
    counts = (progress.count, progress.size, progress.first, progress.given, progress.age, progress.idle)
    sound = (
        all(type(number) is int and 0 <= number < 2**53 for number in counts)
        and type(progress.streak) is int
        and progress.given <= progress.size <= progress.count == len(rows) <= 2 * (MAX_REFERENCE + MAX_BLOCK)
        and (progress.size == 0 or progress.size >= settings.least)
        and progress.first <= progress.count + settings.rest
        and times.shape == (progress.count - progress.size,)
        and all(seen.shape == (LAGS + 1,) and np.isfinite(seen).all() for seen in progress.earlier.values())
    )
    if sound and not settings.options.kernel.takes_objects:
        refused = np.isinf(rows) if layout.keyed else ~np.isfinite(rows)
        sound = rows.shape[1:] == (len(layout.slots),) and len(layout.slots) <= MAX_WIDTH and not refused.any()
    if not sound:
        raise ValueError("its samples and its counters do not agree")
    return Stream(settings, rows, np.r_[np.zeros(progress.size, np.int64), times.astype(np.int64)], progress), layout


def dump(saved: dict[str, Any]) -> bytes:
    """Plain data as bytes: a prefix, a JSON header, the arrays, and a checksum of all those."""
    kernel = saved["arguments"]["kernel"]
    if callable(kernel):
        raise TypeError("to_bytes cannot save a callable kernel or the objects that it takes; use pickle")
    arrays: list[bytes] = []

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            dtype = "<i8" if value.dtype.kind == "i" else "<f8"
            arrays.append(value.astype(dtype).tobytes())
            return {"array": [dtype, *value.shape]}
        if isinstance(value, dict):
            return {"dict": [[plain(key), plain(item)] for key, item in value.items()]}
        if isinstance(value, tuple | list):
            return {"tuple": [plain(item) for item in value]}
        if type(value) in _KERNEL_NAMES:
            return {"kernel": [_KERNEL_NAMES[type(value)], plain(asdict(value))]}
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
        if tag == "array" and value[0] in ("<i8", "<f8") and min(value[1:]) >= 0:
            array = np.frombuffer(body, value[0], math.prod(value[1:]), offset).reshape(value[1:])
            offset += array.nbytes
            return array.astype(np.int64 if value[0] == "<i8" else float)
        if tag == "kernel":
            return BY_NAME[value[0]](**value[1])
        return {"dict": dict, "tuple": tuple, "float": float}[tag](value)

    try:
        saved = json.loads(bytes(body[_PREFIX.size : offset]), object_hook=rich)
        if offset != len(body):
            raise ValueError("its arrays do not fill it")
        restore(saved)
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(f"the state is damaged: {error}") from error
