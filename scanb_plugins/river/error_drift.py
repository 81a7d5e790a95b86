"""The detector for a learner's errors."""

from dataclasses import asdict
from typing import Any, Self

from river import base

from scanb_plugins.core.options import check_real
from scanb_plugins.core.stream.losses import Errors, Losses
from scanb_plugins.core.table.cells import as_number

_WARNING_ZONE = 0.5
_HUGE = 1e300
_PLAIN = frozenset({bool, int, float})


class ErrorDrift(base.BinaryDriftAndWarningDetector):
    """Tells a learner to start again when its errors rise.

    It takes 0/1 errors, or losses of any scale, whose mean must rise by about half or more. A signed residual counts by
    its size. It watches from its first samples, compiles nothing, and starts afresh after each drift.

    Parameters
    ----------
    arl
        The mean number of samples between false drifts, if the errors are independent. Steady losses raise fewer.
        Errors of 0 or 1 that come in runs raise more, on purpose: a learner that keeps failing should start again.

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
        self._rises: Errors | Losses = Errors()
        self.arl = arl

    @property
    def arl(self) -> float:
        """The mean number of samples between false drifts."""
        return self._arl

    @arl.setter
    def arl(self, arl: float) -> None:
        check_real("arl", arl, 1)
        self._arl = arl
        if isinstance(self._rises, Errors):
            self._rises.review = 0

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"arl"}

    def clone(self, new_params: dict[str, Any] | None = None, include_attributes: bool = False) -> Self:
        """A blank detector. A learner asks for one at each drift, so it does without river's look at the signature."""
        plain = type(self) is ErrorDrift and not (new_params or include_attributes)
        return type(self)(self.arl) if plain else super().clone(new_params, include_attributes)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rises": asdict(self._rises)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        rises = state["_rises"]
        vars(self).update(state, _rises=_restored(rises if isinstance(rises, dict) else vars(rises)))

    def update(self, x: Any) -> None:
        """Take one error or loss."""
        loss = x if type(x) in _PLAIN else as_number(x, "x")
        if loss != loss:
            raise ValueError("x is missing (NaN or None), but must be an error or a loss")
        loss, rises = abs(loss), self._rises
        if loss != 0 and loss != 1:
            loss = min(loss, _HUGE)
            rises = self._rises = rises.as_losses() if isinstance(rises, Errors) else rises
        ratio = rises.push(loss, self._arl)
        self._drift_detected = ratio > 1
        self._warning_detected = _WARNING_ZONE < ratio <= 1
        if self._drift_detected:
            self._rises = type(rises)()


def _restored(fields: dict[str, Any]) -> Errors | Losses:
    """The CUSUMs that had these fields. Format 3 ranked each loss among the `latest`, if they were not all 0 or 1."""
    if fields.get("latest"):
        losses = Losses()
        for loss in fields["latest"]:
            losses.push(min(loss, _HUGE), 1)
        return losses
    kind = Errors if "errors" in fields else Losses
    return kind(**{name: fields[name] for name in kind.__match_args__})
