"""A pipeline step that watches the features on their way to a model."""

import copy
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self

from river import base

from scanb_plugins.core.options import check_int
from scanb_plugins.core.table import forms
from scanb_plugins.core.table.cells import is_missing, is_time
from scanb_plugins.core.table.times import index_times
from scanb_plugins.river.detector import Alarm, ScanBDrift, alarms_in

_NO_TIMES = frozenset({float, int, str, bool})
_Transformer: Any = getattr(base, "MiniBatchTransformer", base.Transformer)
"""Before 0.28, river's pipelines tell a step that takes batches by its class."""


class DriftMonitor(_Transformer):  # type: ignore[misc]
    """Passes features through unchanged, and watches them for drift.

    A sample counts when the pipeline learns from it, so once however often it is predicted. Features that are dates
    or times pass through unwatched.

    Parameters
    ----------
    detector
        The detector to feed, `ScanBDrift()` by default. It may have been given a reference.
    on_drift
        Called with each `Alarm`. Clones and copies call the same function. If it raises, the rest of a batch's alarms
        are still delivered, and the first error is then raised.
    max_alarms
        How many of the latest alarms to keep.
    time
        The feature that holds each sample's time, which gives the detector the phase of a season and each alarm its
        `time`. It is not watched.

    Attributes
    ----------
    alarms
        The latest alarms, oldest first.

    Examples
    --------
    >>> import numpy as np
    >>> from river import linear_model
    >>> from scanb_plugins import DriftMonitor, ScanBDrift
    >>> rng = np.random.default_rng(0)
    >>> monitor = DriftMonitor(ScanBDrift(arl=10**7))
    >>> model = monitor | linear_model.LinearRegression()
    >>> for t in range(600):
    ...     model.learn_one({"flow": rng.normal(), "heat": rng.normal(3 * (t >= 500))}, 0.0)
    >>> [max(alarm.contributions, key=alarm.contributions.get) for alarm in monitor.alarms]
    ['heat']
    """

    time: Hashable = None
    _dates: frozenset[Hashable] = frozenset()
    """The features that have held dates, so that a gap in one of them is not watched either."""

    def __init__(
        self,
        detector: ScanBDrift | None = None,
        on_drift: Callable[[Alarm], object] | None = None,
        *,
        max_alarms: int = 100,
        time: Hashable = None,
    ) -> None:
        if detector is not None and not isinstance(detector, ScanBDrift):
            raise TypeError(f"detector must be a ScanBDrift, got {type(detector).__name__}")
        if not isinstance(time, Hashable):
            raise TypeError(f"time must be the name of one feature, got {type(time).__name__}")
        check_int("max_alarms", max_alarms, 1)
        self.detector = ScanBDrift() if detector is None else detector
        self.on_drift = _checked_callback(on_drift)
        self.max_alarms = max_alarms
        self.time = time
        self._alarms: list[Alarm] = []

    @property
    def alarms(self) -> list[Alarm]:
        return list(self._alarms)[-self.max_alarms :]

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"detector"}

    def learn_one(self, x: dict[Any, Any], t: Any = None) -> None:
        """Feed one sample to the detector. A pipeline passes on its `t`, which is the time unless `time` names one."""
        if (
            self.time is not None
            or self._dates
            or not (type(x) is dict and _NO_TIMES.issuperset(map(type, x.values())))
        ):
            x, own = self._split_sample(x, "x")
            t = t if self.time is None else own
        self.detector.update(x, t=t)
        if self.detector.drift_detected and self.detector.alarm:
            self._report([self.detector.alarm])

    def learn_many(self, X: Any) -> None:
        """Feed each row of a frame to the detector."""
        X = forms.as_sequence(X, "X")
        t = None
        if forms.is_frame(X):
            X, t = self._split_frame(X)
        elif forms.holds_records(X) or self.time is not None:
            pairs = [self._split_sample(x, f"row {row} of X") for row, x in enumerate(X)]
            X, t = [x for x, _ in pairs], None if self.time is None else [stamp for _, stamp in pairs]
        self._report(alarms_in(self.detector, X, t))

    def transform_one(self, x: dict[Any, Any]) -> dict[Any, Any]:
        """`x`, unchanged."""
        return x

    def transform_many(self, X: Any) -> Any:
        """`X`, unchanged."""
        return X

    def clone(self, new_params: dict[str, Any] | None = None, include_attributes: bool = False) -> Self:
        """A monitor with a clone of the detector, and with the same `on_drift`, not a copy of it."""
        params = dict(new_params or {})
        on_drift = params.pop("on_drift", self.on_drift)
        clone: Self = super().clone(params | {"on_drift": None}, include_attributes)
        clone.on_drift = _checked_callback(on_drift)
        detector = params.get("detector", (ScanBDrift, None))  # river's form for a nested estimator's new parameters
        if include_attributes and isinstance(detector, tuple):
            clone.detector = self.detector.clone(detector[1], include_attributes=True)
        return clone

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        for name, value in vars(self).items():
            setattr(twin, name, value if name == "on_drift" else copy.deepcopy(value, memo))
        return twin

    def _split_sample(self, x: Any, name: str) -> tuple[Any, Any]:
        """A sample without its dates, and its time."""
        if self.time is not None and not (forms.is_record(x) and self.time in x and not is_missing(x[self.time])):
            raise ValueError(f"{name} has no value for {self.time!r}, the feature that holds the time")
        if not forms.is_record(x):
            return x, None
        dates = [key for key, value in x.items() if type(value) not in _NO_TIMES and is_time(value)]
        if not self._dates.issuperset(dates):
            self._dates = self._dates.union(dates)
        if self.time is None:
            return {key: value for key, value in x.items() if key not in self._dates}, None
        return {key: value for key, value in x.items() if key not in self._dates and key != self.time}, x[self.time]

    def _split_frame(self, X: Any) -> tuple[Any, Any]:
        """A frame without its dates, and its times."""
        t = index_times(X)
        if self.time is not None:
            X, t = forms.split_off(X, self.time, "X")
        self._dates = self._dates.union(forms.time_columns(X))
        return forms.without(X, self._dates), t

    def _report(self, alarms: list[Alarm]) -> None:
        self._alarms = [*self._alarms, *alarms][-self.max_alarms :]
        errors = []
        for alarm in alarms if self.on_drift is not None else ():
            try:
                self.on_drift(alarm)  # type: ignore[misc]
            except Exception as error:
                errors.append(error)
        if len(errors) > 1:
            errors[0].add_note(f"on_drift also raised for {len(errors) - 1} later alarm(s), last {errors[-1]!r}")
        if errors:
            raise errors[0]

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"detector": ScanBDrift()}


def _checked_callback(on_drift: Callable[[Alarm], object] | None) -> Callable[[Alarm], object] | None:
    if on_drift is not None and not callable(on_drift):
        raise TypeError(f"on_drift must be callable, got {on_drift!r}")
    return on_drift
