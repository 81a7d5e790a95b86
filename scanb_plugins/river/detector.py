"""The Scan B-statistic as a river drift detector."""

import math
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from river import base

from scanb_plugins.core.errors import SHORT_REFERENCE, ScanBWarning
from scanb_plugins.core.features.kernels import Graph
from scanb_plugins.core.scan.settings import Settings
from scanb_plugins.core.scan.stream import Crossing, Stream
from scanb_plugins.core.table.layout import Layout, is_plain
from scanb_plugins.core.table.samples import Batch, Reader
from scanb_plugins.river import state

_WARNING_ZONE = 0.6
_TROUBLES = {
    "short": f"The reference has fewer than {SHORT_REFERENCE} samples, too few to keep the false-alarm rate that was "
    "asked for. Give a longer one, or none, so that it is learned from the stream.",
    "hasty": "arl is too small to be kept, since learning a reference takes about as long. Ask for 100 or more.",
    "wandering": "{} has a trend or wanders like a random walk, so alarms will not come at the rate that was asked "
    "for. Watch its differences, or remove the trend first.",
}


@dataclass(frozen=True)
class Alarm:
    """One alarm. Positions count the samples from the first update.

    Attributes
    ----------
    index
        The sample that raised it.
    change_point
        The sample at which the change most likely began.
    statistic
        The statistic that crossed the threshold.
    contributions
        Each feature's share in the change.
    """

    index: int
    change_point: int
    statistic: float
    contributions: dict[Hashable, float]


class ScanBDrift(base.DriftAndWarningDetector):
    """Detects any change in the distribution of a stream, at the false-alarm rate that you ask for.

    It compares the latest samples, in blocks of several sizes, with a reference by their kernel maximum mean
    discrepancy. The reference is learned from the first 100 samples and then grows, or is given to `fit`. A sample is
    a number, a bool, a dict, a 1-d array, or any object that the kernel takes.

    Parameters
    ----------
    arl
        The average run length: the mean number of samples between false alarms, warm-ups included.
    kernel
        `"rbf"`, `"laplacian"`, `"polynomial"`, `"linear"`, `"cosine"`, `"graph"`, an object from `kernels`, or a
        callable `k(a, b)`. The default watches level, scale and shape together.
    calibration
        `"spectral"`, or one of the paper's two: `"skewness"` and `"gaussian"`, which raise too many false alarms.
    dependence
        `"auto"` allows for serial dependence where the data shows it. `"none"` takes the samples as independent.
    standardize
        Whether to put the columns on one scale. A kernel with a set bandwidth or gamma, or a callable, gets the
        data's own units.
    n_blocks
        The paper's number of reference blocks. By default the block is compared with the whole reference.
    block_size
        The paper's one fixed block size. By default sizes up to `max_block_size` are scanned.
    max_block_size
        256 by default. Larger blocks find smaller changes.
    direction
        `"up"` or `"down"` for a stream of single numbers: a change the other way starts a new reference with no alarm.
    after_alarm
        `"relearn"` starts a new reference. `"keep"` pauses for up to 100 samples, then goes on with the same one.
    lags
        How many previous samples to join to each one, to see changes of rhythm.
    missing
        `"raise"`, or `"skip"` to pass over a sample with NaN or None. It still counts in positions.
    seed
        Fixes the choice of landmarks and reference blocks.

    Examples
    --------
    >>> import numpy as np
    >>> from scanb_plugins import ScanBDrift
    >>> rng = np.random.default_rng(0)
    >>> detector = ScanBDrift(arl=100_000)
    >>> for t, x in enumerate([*rng.normal(0, 1, 1000), *rng.normal(0, 3, 200)]):
    ...     detector.update(x)
    ...     if detector.drift_detected:
    ...         print(f"a change near {round(detector.change_point, -1)}, found within 20 samples: {t < 1020}")
    a change near 1000, found within 20 samples: True

    References
    ----------
    Li, Xie, Dai and Song, *Scan B-Statistic for Kernel Change-Point Detection*.
    """

    _stream: Stream | None
    _layout: Layout | None
    _alarm: Alarm | None

    def __init__(
        self,
        arl: float = 10_000,
        *,
        kernel: Any = None,
        calibration: str = "spectral",
        dependence: str = "auto",
        standardize: bool = True,
        n_blocks: int | None = None,
        block_size: int | None = None,
        max_block_size: int | None = None,
        direction: str = "both",
        after_alarm: str = "relearn",
        lags: int = 0,
        missing: str = "raise",
        seed: int | None = 0,
    ) -> None:
        super().__init__()
        self.arl = arl
        self.kernel = kernel
        self.calibration = calibration
        self.dependence = dependence
        self.standardize = standardize
        self.n_blocks = n_blocks
        self.block_size = block_size
        self.max_block_size = max_block_size
        self.direction = direction
        self.after_alarm = after_alarm
        self.lags = lags
        self.missing = missing
        self.seed = seed
        self._settings = Settings.checked(**self._arguments())
        self._begin(None, None)

    @property
    def statistic(self) -> float | None:
        """The latest statistic, which raises an alarm when it exceeds `threshold`. None while the detector warms up."""
        return None if math.isnan(self._ratio) else self._ratio * self._threshold

    @property
    def threshold(self) -> float | None:
        """The threshold in force. None while the detector warms up."""
        return None if math.isnan(self._threshold) else self._threshold

    @property
    def change_point(self) -> int | None:
        """Where the change behind the latest alarm began, counted from the first update. None before any alarm."""
        return self._alarm.change_point if self._alarm else None

    @property
    def contributions(self) -> dict[Hashable, float] | None:
        """Each feature's share in the latest alarm, by key or position. None before any alarm."""
        return self._alarm.contributions if self._alarm else None

    def fit(self, reference: Any) -> Self:
        """Start afresh from `reference`: an array, a frame or a list of samples with no change in it."""
        batch = Reader(self._settings.options, None, np.empty(0), "reference", 0, self.direction).whole(reference)
        if not len(batch.rows):
            raise ValueError("reference is empty" if not batch.length else "reference has a missing value in every row")
        if self.n_blocks and len(batch.rows) < self._settings.least:
            raise ValueError(f"reference needs {self._settings.least} samples to fill n_blocks, got {len(batch.rows)}")
        stream = self._opened(Stream.start(self._settings, batch.rows), batch.layout)
        self._begin(stream, batch.layout)
        self._threshold = stream.scanner.threshold if stream.scanner else math.nan
        self._say(stream, stacklevel=3)
        return self

    def update(self, x: Any) -> None:
        """Take one sample. If it is refused, the detector is as it was."""
        stream, row = self._stream, None
        if self._shape == (1,) and ((type(x) is float and x - x == 0) or is_plain(x)):
            row = x
        elif type(x) is dict and self._keyed:
            row = self._keyed.known_row(x)
        elif type(x) is np.ndarray and x.shape == self._shape and x.dtype == float and np.isfinite(x).all():
            row = x
        if row is None or stream is None:
            self._take(self._reader("x").one(x), stacklevel=4)
            return
        count = stream.progress.count
        stream.rows[count], stream.times[count] = row, self._seen
        self._seen += 1
        _, crossing = stream.advance(count + 1)
        if crossing:
            self._record(crossing)
        self._show(stream, crossing)
        if stream.trouble:
            self._say(stream, stacklevel=3)

    def update_many(self, rows: Any) -> list[int]:
        """Take many samples, as a loop of `update` would, and return the positions in `rows` that raised an alarm.

        If any row is refused, none is taken.
        """
        start = self._seen
        return [alarm.index - start for alarm in self._alarms_in(rows)]

    def to_bytes(self) -> bytes:
        """The detector's whole state, in a versioned format that runs no code when it is read.

        Raises `TypeError` for a callable kernel, or for dict keys other than strings, numbers and tuples of those.
        """
        return state.dump(self.__getstate__())

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """The detector that `to_bytes` saved. Raises `ValueError` for damaged, oversized or newer state."""
        detector = cls.__new__(cls)
        state.load(data, detector.__setstate__)
        return detector

    def __getstate__(self) -> dict[str, Any]:
        latest = {"ratio": self._ratio, "threshold": self._threshold, "drift": self._drift_detected}
        return {
            "format": state.FORMAT,
            "arguments": self._arguments(),
            "seed": self._settings.options.seed,
            "seen": self._seen,
            "latest": latest,
            "alarm": vars(self._alarm) if self._alarm else None,
            "stream": state.of_stream(self._stream, self._layout) if self._stream and self._layout else None,
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        state.check_format(saved["format"])
        ScanBDrift.__init__(self, **saved["arguments"])
        self._settings = Settings.checked(**saved["arguments"] | {"seed": saved["seed"]})
        if saved["stream"]:
            self._stream, self._layout = state.to_stream(saved["stream"], self._settings)
        self._seen, self._alarm = int(saved["seen"]), Alarm(**saved["alarm"]) if saved["alarm"] else None
        self._ratio, self._threshold = float(saved["latest"]["ratio"]), float(saved["latest"]["threshold"])
        self._drift_detected = bool(saved["latest"]["drift"])
        self._warning_detected = _WARNING_ZONE < self._ratio <= 1

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in state.ARGUMENTS}

    def _begin(self, stream: Stream | None, layout: Layout | None) -> None:
        self._reset()
        self._stream, self._layout, self._seen = stream, layout, 0
        self._ratio = self._threshold = math.nan
        self._alarm = None
        # The quick ways through `update`, which open once a sample has gone the slow way.
        self._shape: tuple[int, ...] | None = None
        self._keyed: Layout | None = None

    def _alarms_in(self, rows: Any) -> list[Alarm]:
        """`update_many` with a full record of each alarm, for the package's other adapters."""
        alarms = []
        for batch in self._reader("rows").many(rows):
            alarms += self._take(batch, stacklevel=5)
        return alarms

    def _reader(self, name: str) -> Reader:
        held = self._stream.rows[: self._stream.progress.count] if self._stream else np.empty(0)
        return Reader(self._settings.options, self._layout, held, name, self._seen, self._settings.direction)

    @staticmethod
    def _opened(stream: Stream, layout: Layout | None) -> Stream:
        if layout and layout.keyed:
            stream.widen(layout.categorical)
        stream.wake()
        return stream

    def _take(self, batch: Batch, stacklevel: int) -> list[Alarm]:
        alarms, start, kernel = [], self._seen, self._settings.options.kernel
        if len(batch.rows) and batch.layout:
            stream = self._stream or Stream.start(self._settings, batch.rows[:0])
            if batch.layout is not self._layout or not stream.due:
                self._stream, self._layout = self._opened(stream, batch.layout), batch.layout
            numeric = batch.rows.ndim == 2 and batch.layout.takes_arrays and not isinstance(kernel, Graph)
            self._shape = batch.rows.shape[1:] if numeric else None
            self._keyed = batch.layout if batch.layout.keyed else None
            crossings = stream.extend(batch.rows, start + batch.positions)
            alarms = [self._record(crossing) for crossing in crossings]
            last = start + batch.positions[-1]
            self._show(stream, crossings[-1] if crossings and crossings[-1].time == last else None)
        self._seen += batch.length
        if batch.length and batch.length - 1 not in batch.positions[-1:] and self._drift_detected:
            self._drift_detected, self._ratio = False, math.nan  # the last sample was skipped
        if self._stream:
            self._say(self._stream, stacklevel)
        return alarms

    def _show(self, stream: Stream, crossing: Crossing | None) -> None:
        self._ratio = ratio = stream.ratio
        self._drift_detected, self._warning_detected = crossing is not None, _WARNING_ZONE < ratio <= 1
        if crossing:
            self._threshold = crossing.threshold
        else:
            self._threshold = stream.scanner.threshold if stream.scanner else math.nan

    def _record(self, crossing: Crossing) -> Alarm:
        shares: dict[Hashable, float] = {}
        for (key, _), share in zip(self._layout.slots if self._layout else (), crossing.shares.tolist(), strict=True):
            shares[key] = shares.get(key, 0.0) + share
        self._alarm = Alarm(crossing.time, crossing.change_point, crossing.statistic, shares)
        return self._alarm

    def _say(self, stream: Stream, stacklevel: int) -> None:
        if stream.trouble and self._layout:
            (trouble, column), stream.trouble = stream.trouble, None
            slots = self._layout.slots
            subject = "The stream" if column is None or len(slots) == 1 else f"Feature {slots[column][0]!r}"
            warnings.warn(_TROUBLES[trouble].format(subject), ScanBWarning, stacklevel=stacklevel)
