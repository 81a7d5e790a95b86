"""The detector for a learner's errors."""

from typing import Any, Self

from river import base

from scanb_plugins.core.options import check_real
from scanb_plugins.core.scan.cusum import Rises
from scanb_plugins.core.table.cells import as_number

_WARNING_ZONE = 0.5
_PLAIN = frozenset({bool, int, float})


class ErrorDrift(base.BinaryDriftAndWarningDetector):
    """Tells a learner to start again when its errors rise.

    It takes 0/1 errors, or losses of any scale. A signed residual counts by its size. It watches from its first
    samples, compiles nothing, and starts afresh after each drift.

    Parameters
    ----------
    arl
        The mean number of samples between false drifts, if the errors are independent. Errors that come in runs raise
        more, on purpose: a learner that keeps failing should start again.

    Examples
    --------
    >>> from scanb_plugins import ErrorDrift
    >>> detector = ErrorDrift()
    >>> for t, error in enumerate(([0] * 19 + [1]) * 10 + [1] * 10):
    ...     detector.update(error)
    ...     if detector.drift_detected:
    ...         print(t)
    202
    """

    def __init__(self, arl: float = 1_000) -> None:
        super().__init__()
        self._rises = Rises()
        self.arl = arl

    @property
    def arl(self) -> float:
        """The mean number of samples between false drifts."""
        return self._arl

    @arl.setter
    def arl(self, arl: float) -> None:
        check_real("arl", arl, 1)
        self._arl, self._rises.review = arl, 0

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"arl"}

    def clone(self, new_params: dict[str, Any] | None = None, include_attributes: bool = False) -> Self:
        """A blank detector. A learner asks for one at each drift, so it does without river's look at the signature."""
        plain = type(self) is ErrorDrift and not (new_params or include_attributes)
        return type(self)(self.arl) if plain else super().clone(new_params, include_attributes)

    def update(self, x: Any) -> None:
        """Take one error or loss."""
        loss = x if type(x) in _PLAIN else as_number(x, "x")
        if loss != loss:
            raise ValueError("x is missing (NaN or None), but must be an error or a loss")
        ratio = self._rises.push(abs(loss), self._arl)
        self._drift_detected = ratio > 1
        self._warning_detected = _WARNING_ZONE < ratio <= 1
        if self._drift_detected:
            self._rises = Rises()
