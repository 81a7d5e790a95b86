"""The Scan B-statistic as a river drift detector."""

import math
from collections.abc import Hashable
from copy import deepcopy
from typing import Any, Self

import numpy as np
from river import base

from scanb_plugins.core.errors import warn
from scanb_plugins.core.stream.alarm import Alarm
from scanb_plugins.core.stream.forecast.history import shortfall
from scanb_plugins.core.stream.options import OnlineOptions
from scanb_plugins.core.stream.stream import Stream
from scanb_plugins.core.table import forms
from scanb_plugins.core.table.layout import is_plain
from scanb_plugins.river import schema, state

__all__ = ["Alarm", "ScanBDrift"]

_WARNING_ZONE = 0.6


class ScanBDrift(base.DriftAndWarningDetector):
    """Detects any change in the distribution of a stream, at the false-alarm rate that you ask for.

    It compares the latest samples, in blocks of several sizes, with a reference by their kernel maximum mean
    discrepancy. The reference is learned from the first 100 samples and then grows, or is given to `fit`. A sample is
    a number, a bool, a dict, a 1-d array, or any object that the kernel takes. Seasons and trends are removed first.

    A parameter that is assigned takes effect at once, on the reference that has been learned.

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
        `"relearn"` starts a new reference, and a return to normal is an alarm that `recovers`. `"keep"` pauses the scan
        for up to 100 samples, then goes on with the same reference. Large steps are reported meanwhile in both.
    lags
        How many previous samples to join to each one, to see changes of rhythm.
    missing
        `"raise"`; `"skip"` to pass over a sample with NaN or None, which still counts in positions; or `"watch"` to go
        on with its other features, and take the share of gaps as evidence too.
    seed
        Fixes the choice of landmarks and reference blocks.
    trend
        `"auto"`: a trend or a random walk in the reference given to `fit` is no change, and any other raises one alarm
        and is then expected. `False`: it is a change. It is off with a `direction` or `after_alarm="keep"`.
    season
        `"auto"`: cycles that the stream shows are no change, once about three have passed. Or `False`, a period in
        samples, a `timedelta`, or a list of periods. Both `"auto"` are off if a kernel or `n_blocks` is named, or with
        `dependence="none"`.
    min_effect
        The least change worth an alarm: a number in the feature's units, a share of its level such as `"5%"`, or a dict
        of those by feature. It is measured from the first reference after the last alarm, so small steps add up.
    min_size
        The fewest samples that an alarm rests on, up to 64. With 1, a lone spike can raise one.
    exog
        The features that explain the others, by key or position: numbers, flags or categories. They are not watched.
    exposure
        The feature that the others are counted out of. Their rates are watched, and a sample with none is no evidence.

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

    _stream: Stream
    arl: float
    direction: str
    missing: str
    n_blocks: int | None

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
        trend: str | bool = "auto",
        season: Any = "auto",
        min_effect: Any = None,
        min_size: int = 2,
        exog: Any = None,
        exposure: Any = None,
    ) -> None:
        given = locals()
        arguments = {name: given[name] for name in schema.ARGUMENTS}
        vars(self).update(arguments, _stream=Stream(OnlineOptions.checked(**arguments)))

    @classmethod
    def paper(cls, arl: float = 5_000, block_size: int = 20, n_blocks: int = 5) -> Self:
        """The procedure of Li, Xie, Dai and Song as they published it, to compare against.

        It has one RBF kernel at the median distance on the raw samples, one block size, and the threshold of their
        Theorem 4.2. It takes the samples as independent, and raises more false alarms than `arl` says.
        """
        plain: dict[str, Any] = {"kernel": "rbf", "calibration": "gaussian", "dependence": "none", "standardize": False}
        return cls(arl, block_size=block_size, n_blocks=n_blocks, **plain)

    @property
    def drift_detected(self) -> bool:
        """Whether the last sample raised an alarm."""
        return self._stream.drift

    @property
    def warning_detected(self) -> bool:
        """Whether the statistic is over 60% of the threshold, with no alarm."""
        watch = self._stream.watch
        return watch is not None and _WARNING_ZONE < watch.ratio <= 1

    @property
    def statistic(self) -> float | None:
        """The latest statistic, which raises an alarm when it exceeds `threshold`. None while the detector warms up."""
        watch = self._stream.watch
        return None if watch is None or math.isnan(watch.ratio) else watch.ratio * watch.threshold

    @property
    def threshold(self) -> float | None:
        """The threshold in force. None while the detector warms up."""
        watch = self._stream.watch
        return None if watch is None or math.isnan(watch.threshold) else watch.threshold

    @property
    def alarm(self) -> Alarm | None:
        """The latest alarm. None before any."""
        return self._stream.alarm

    @property
    def change_point(self) -> int | None:
        """Where the change behind the latest alarm began, counted from the first update. None before any alarm."""
        return self.alarm.change_point if self.alarm else None

    @property
    def contributions(self) -> dict[Hashable, float] | None:
        """Each feature's share in the latest alarm, by key or position. None before any alarm."""
        return self.alarm.contributions if self.alarm else None

    @property
    def seasons_(self) -> tuple[float, ...]:
        """The periods in use, in samples, shortest first."""
        return self._stream.watch.epoch.baseline.periods if self._stream.watch else ()

    @property
    def warmup_left(self) -> int:
        """The samples to go before the detector watches, and 0 while it does. A `timedelta` season can add more."""
        if self._stream.watch:
            return self._stream.watch.warmup_left
        return max(self._settings.warm_up, shortfall(self._settings.options, np.empty(0), None))

    def fit(self, reference: Any, t: Any = None, *, exclude: Any = ()) -> Self:
        """Start afresh from `reference`: an array, a frame or a list of samples with no change in it.

        Its seasons and trend are normal, and the stream is taken to follow on from it. `t` gives the samples' times,
        if a time index does not. `exclude` lists known incidents to leave out, as `(start, end)` pairs of positions or
        of time stamps, with both ends included.
        """
        batch = Stream(self._settings).reader("reference").whole(reference, t)
        if not len(batch.rows):
            raise ValueError("reference is empty" if not batch.length else "reference has a missing value in every row")
        if self.n_blocks and len(batch.rows) < self._settings.least:
            raise ValueError(f"reference needs {self._settings.least} samples to fill n_blocks, got {len(batch.rows)}")
        self._become(Stream.fit(self._settings, batch, forms.as_sequence(exclude, "exclude")))
        return self

    def update(self, x: Any, t: Any = None) -> None:
        """Take one sample, whose time `t` is a date, a datetime or a number. If it fails, the detector is as it was."""
        stream = self._stream
        row: Any = None
        if stream.shape == (1,) and ((type(x) is float and x - x == 0) or is_plain(x)):
            row = float(x)
        elif type(x) is dict and stream.keyed:
            row = stream.keyed.known_row(x)
        elif type(x) is np.ndarray and x.shape == stream.shape and x.dtype == float and np.isfinite(x).all():
            row = x
        following = None if row is None else stream.push(row, t)
        if following is not stream:
            self._become(following or stream.take([stream.reader("x").one(x, t)])[0])

    def update_many(self, rows: Any, t: Any = None) -> list[int]:
        """Take many samples, as a loop of `update` would, and return the positions in `rows` that raised an alarm.

        `t` gives their times, if a time index does not. If the call fails or is interrupted, no row is taken.
        """
        start = self._stream.seen
        return [alarm.index - start for alarm in alarms_in(self, rows, t)]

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

    def clone(self, new_params: dict[str, Any] | None = None, include_attributes: bool = False) -> Self:
        """A blank detector with these parameters, or with `include_attributes` one that knows what this one does."""
        clone = type(self)(**deepcopy(self._arguments()) | (new_params or {}))
        if include_attributes:
            stream = deepcopy(self)._stream
            changed = OnlineOptions.checked(**clone._arguments() | self._seed(new_params or {}))
            clone._become(stream.reconfigured(changed) if new_params else stream)
        return clone

    @property
    def _mutable_attributes(self) -> set[str]:
        return set(schema.ARGUMENTS)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in schema.ARGUMENTS:
            settings = OnlineOptions.checked(**self._arguments() | {name: value} | self._seed({name: value}))
            vars(self).update({name: value}, _stream=self._stream.reconfigured(settings))
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return schema.saved(self._arguments(), self._stream)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        arguments, stream = schema.restored(saved)
        vars(self).update(arguments, _stream=stream)

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in schema.ARGUMENTS}

    def _seed(self, changes: dict[str, Any]) -> dict[str, int]:
        """The seed in use, which may have been drawn, unless it is among the `changes`."""
        return {} if "seed" in changes else {"seed": self._settings.options.seed}

    @property
    def _settings(self) -> OnlineOptions:
        return self._stream.settings

    def _become(self, stream: Stream) -> None:
        """Complete a step, and only then warn, since a warning can be an error."""
        warnings, stream.warnings = stream.warnings, ()
        vars(self)["_stream"] = stream
        for message in warnings:
            warn(message)


def stream_of(detector: ScanBDrift) -> Stream:
    """A detector's state, for the package's other adapters to read."""
    return detector._stream


def alarms_in(detector: ScanBDrift, rows: Any, t: Any = None) -> list[Alarm]:
    """`update_many` with a full record of each alarm, for the package's other adapters."""
    stream, alarms = detector._stream.take(detector._stream.reader("rows").many(rows, t))
    detector._become(stream)
    return alarms
