"""The paper's online baseline (its section 5.2)."""

from collections import deque
from typing import Any, Self

import numpy as np
from river.base import DriftDetector

from scanb_plugins.compare import checks
from scanb_plugins.compare.gaussian import whitening
from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.options import check_int, check_real


class HotellingChart(DriftDetector):
    """A Shewhart chart of Hotelling's T² over a sliding window, as a river drift detector.

    T² = B (x̄ − μ)ᵀ Σ⁻¹ (x̄ − μ), where x̄ is the mean of the last B samples, and μ and Σ are the reference's.
    A direction in which the reference never varies is not watched. After an alarm, a reference given to `fit` is
    kept, and a learned one is learned again.

    Parameters
    ----------
    threshold : float
        The value of T² above which it raises an alarm. `tune` finds the one for a false-alarm rate.
    window_size : int
        B.
    reference_size : int
        Without `fit`, the number of samples from which it learns the reference.

    Attributes
    ----------
    statistic : float or None
        T², once the window is full.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> chart = HotellingChart(threshold=20).fit(rng.normal(size=(500, 2)))
    >>> for i, x in enumerate(rng.normal(size=(200, 2)) + np.repeat([[0], [2]], 100, axis=0)):
    ...     chart.update(x)
    ...     if chart.drift_detected:
    ...         break
    >>> i
    107
    """

    def __init__(self, threshold: float, window_size: int = 20, reference_size: int = 200) -> None:
        super().__init__()
        self.threshold = check_real("threshold", threshold, 0)
        self.window_size = check_int("window_size", window_size, 1)
        self.reference_size = check_int("reference_size", reference_size, 2)
        self.statistic: float | None = None
        self._given = False
        self._keys: list[Any] | None = None
        self._columns: int | None = None
        self._learning: list[Floats] = []
        self._model: tuple[Floats, Floats] | None = None
        self._window: deque[Floats] = deque(maxlen=self.window_size)

    def fit(self, reference: Any) -> Self:
        """Take the mean and the covariance from samples with no change."""
        x, source = checks.matrix("reference", reference)
        self._learn(x)
        self._given, self._keys, self._columns = True, list(source.names) if source.named else None, x.shape[1]
        self._restart()
        return self

    def update(self, x: Any) -> None:
        """Take one sample: a number, a 1-d array, or a dict of numbers that always has the same keys."""
        (row,), source = checks.matrix("the sample", [x])
        keys = self._keys or (list(source.names) if source.named else None)
        if keys and source.named:
            if set(source.names) != set(keys):
                raise ValueError(f"every sample must have the keys {keys}, got {list(source.names)}")
            row = row[[source.names.index(key) for key in keys]]
        if self._columns not in (None, len(row)):
            raise ValueError(f"the sample has {len(row)} columns, and the reference has {self._columns}")
        if self._columns is None:
            _check_reference_size(self.reference_size, len(row), "reference_size")
        self._keys, self._columns = keys, len(row)

        if self._drift_detected:
            self._restart()
        if self._model is None:
            self._learning.append(row)
            if len(self._learning) == self.reference_size:
                self._learn(np.array(self._learning))
            return
        mean, whiten = self._model
        self._window.append((row - mean) @ whiten)
        if len(self._window) == self.window_size:
            total = np.add.reduce(self._window)
            self.statistic = float(total @ total) / self.window_size
            self._drift_detected = self.statistic > self.threshold

    def _learn(self, x: Floats) -> None:
        _check_reference_size(len(x), x.shape[1], "the reference's length")
        mean, whiten = whitening(x)
        self._model, self._learning = (mean, whiten * np.sqrt(len(x) - 1)), []

    def _restart(self) -> None:
        self._drift_detected, self.statistic = False, None
        self._window.clear()
        if not self._given:
            self._model = None


def _check_reference_size(size: int, columns: int, name: str) -> None:
    if size <= columns:
        raise ValueError(f"{name} must be above the number of columns, {columns}, to give a covariance; got {size}")
