"""A pipeline step that watches the features on their way to a model."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from river import base

from scanb_plugins.core.options import check_int
from scanb_plugins.river.detector import Alarm, ScanBDrift


class DriftMonitor(base.MiniBatchTransformer):
    """Passes features through unchanged, and watches them for drift.

    A sample counts when the pipeline learns from it, so once however often it is predicted.

    Parameters
    ----------
    detector
        The detector to feed, `ScanBDrift()` by default. It may have been given a reference.
    on_drift
        Called with each `Alarm`.
    max_alarms
        How many of the latest alarms to keep.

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

    def __init__(
        self,
        detector: ScanBDrift | None = None,
        on_drift: Callable[[Alarm], object] | None = None,
        *,
        max_alarms: int = 100,
    ) -> None:
        if detector is not None and not isinstance(detector, ScanBDrift):
            raise TypeError(f"detector must be a ScanBDrift, got {type(detector).__name__}")
        if on_drift is not None and not callable(on_drift):
            raise TypeError(f"on_drift must be callable, got {on_drift!r}")
        self.detector = ScanBDrift() if detector is None else detector
        self.on_drift = on_drift
        self.max_alarms = max_alarms
        self._alarms: deque[Alarm] = deque(maxlen=check_int("max_alarms", max_alarms, 1))

    @property
    def alarms(self) -> list[Alarm]:
        return list(self._alarms)

    def learn_one(self, x: dict[Any, Any]) -> None:
        """Feed one sample to the detector."""
        self.detector.update(x)
        if self.detector.drift_detected and self.detector.alarm:
            self._report([self.detector.alarm])

    def learn_many(self, X: Any) -> None:
        """Feed each row of a frame to the detector."""
        self._report(self.detector._alarms_in(X))

    def transform_one(self, x: dict[Any, Any]) -> dict[Any, Any]:
        """`x`, unchanged."""
        return x

    def transform_many(self, X: Any) -> Any:
        """`X`, unchanged."""
        return X

    def _report(self, alarms: list[Alarm]) -> None:
        self._alarms.extend(alarms)
        if self.on_drift:
            for alarm in alarms:
                self.on_drift(alarm)

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"detector": ScanBDrift()}
