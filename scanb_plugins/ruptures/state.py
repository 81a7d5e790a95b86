"""What a `ScanB` remembers, and that as plain data for a pickle. It holds the signal, from which the rest follows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from scanb_plugins import _pickles
from scanb_plugins.core.search.analysis import Analysis
from scanb_plugins.core.search.merging import Break
from scanb_plugins.core.search.states import tested
from scanb_plugins.core.table.read import Signal
from scanb_plugins.core.table.times import as_times, index_times

Plain = dict[str, Any]
_FITTED = ("n_samples", "signal", "_searches", "_analysis", "_last", "_table", "_flat", "_warned", "_cost", "cost")


class NotFittedError(ValueError, AttributeError):
    """A result was asked for before `fit`. It is an `AttributeError` too, so that `hasattr` works."""


@dataclass
class Prediction:
    """The `bounds` that a `predict` chose among the table's rows. Under `alpha`, it `found` them as breaks."""

    analysis: Analysis
    bounds: list[int]
    alpha: float | None = None
    found: list[Break] | None = None
    usual_alpha: float = 0.05
    """The level at which states differ if another rule chose the breaks."""

    @cached_property
    def states(self) -> list[int]:
        """That of each segment. A break that is significant has told its two sides apart."""
        return tested(self.analysis.source, self.bounds, self.alpha or self.usual_alpha, self.alpha is not None)

    @cached_property
    def breaks(self) -> list[Break]:
        """The evidence for each break."""
        if self.found is None and self.alpha is not None:  # restored from a pickle
            found = [each for each in self.analysis.significant(self.alpha) if each.position in self.bounds]
            self.found = found if len(found) == len(self.bounds) - 2 else None
        return self.analysis.weighed(np.array(self.bounds)) if self.found is None else self.found


def saved(attributes: Plain, fitted: tuple[Signal, bool] | None, last: Prediction | None, named: bool) -> Plain:
    """The arguments, any attributes of the user's own, the table, and the last breaks.

    `fitted` says too whether the signal was flat, and `named` whether the last rule named the model.
    """
    state: Plain = {"attributes": {name: value for name, value in attributes.items() if name not in _FITTED}}
    if fitted:
        table, flat = fitted
        state["table"] = table.plain() | {"flat": flat}
    if last:
        state["last"] = {"bounds": last.bounds, "alpha": last.alpha, "named": named}
    return state


def opened(state: Plain) -> tuple[Plain, tuple[Signal, bool] | None, Plain | None]:
    """What was `saved`, by this release or by an earlier one."""
    if "attributes" not in state:
        state = _migrated(state)
    attributes, fitted = dict.fromkeys((*_FITTED[:5], "exog", "exposure")) | state["attributes"], None
    if "table" in state:
        fields = state["table"].copy()
        flat = fields.pop("flat")
        fitted = Signal.from_plain(**fields), flat
    return attributes, fitted, state.get("last")


def _migrated(old: dict[str, Any]) -> dict[str, Any]:
    arguments, signal, breaks = _pickles.released_scanb(old)
    own = {name: value for name, value in old.items() if name not in _FITTED and not name.startswith("_")}
    state: dict[str, Any] = {"attributes": own | arguments | {"min_effect": None}}
    if signal:
        values, columns, rows, length, named, index = signal
        stamps = None if index is None else index_times(index.to_series())
        times = None if stamps is None else as_times(stamps, length, "signal")
        state["table"] = {"values": values, "columns": columns, "rows": rows, "length": length, "named": named}
        state["table"] |= {
            "index": index,
            "origin": np.zeros(len(columns)),
            "times": times and vars(times),
            "flat": True,
        }
        if breaks:
            state["last"] = {"bounds": [0, *np.searchsorted(rows, breaks).tolist()], "alpha": None, "named": False}
    return state
