"""What a cost can see of a signal: features whose mean moves when the model behind the cost changes.

They are the model's scores, so a search of their mean is a score test. Each comes with the rows that it stands
for. A regression needs none: it has drivers.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy.stats import rankdata

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.table.known import Known
from scanb_plugins.core.table.read import Signal
from scanb_plugins.core.table.scaling import winsorised

_REFERENCES, _REFERENCE = 12, 16
"""A cost is probed with so many stretches of the signal, of at least so many rows."""
_CELLS = 1_024
_BATCH = 2_000
"""A cost is fitted to about so many rows at once, since it may keep a Gram matrix."""


class Cost(Protocol):
    """A cost of segments, as in ruptures."""

    def fit(self, signal: Points) -> object: ...

    def error(self, start: int, end: int) -> float: ...


def of_ranks(signal: Points) -> tuple[Floats, int]:
    """Each column's ranks, which move with its median."""
    return rankdata(_columns(signal), axis=0) / len(signal), 1


def of_metric(signal: Points, metric: Floats | None) -> tuple[Floats, int]:
    """The directions that a Mahalanobis `metric` measures, at a variance of 1. None stands for all."""
    values = _columns(signal)
    if metric is not None:
        sizes, axes = np.linalg.eigh(metric)
        values = values @ axes[:, sizes > 1e-12 * sizes.max()]
    return _whitened(winsorised(values)), 1


def regression(table: Signal) -> tuple[Signal, Known]:
    """The first column, and the others as its drivers."""
    if len(table.columns) < 2:
        raise ValueError("CostLinear needs two columns or more: the response, and then what it is regressed on")
    response = replace(table, values=table.values[:, :1], columns=table.columns[:1], origin=table.origin[:1])
    return replace(response, categories={}), Known(
        table.values[:, 1:], None, tuple((name, None) for name in table.columns[1:])
    )


def autoregression(table: Signal, order: int) -> tuple[Signal, Known]:
    """The one column, and its last `order` values as its drivers."""
    if len(table.columns) > 1:
        raise ValueError(f'the model "ar" takes one column, got {len(table.columns)}')
    padded = np.pad(table.values[:, 0], (order, 0), "edge")
    past = np.lib.stride_tricks.sliding_window_view(padded, order)[:-1, ::-1]
    return table, Known(past, None, tuple((f"lag {lag + 1}", None) for lag in range(order)))


def of_any(signal: Points, make: Callable[[], Cost], context: int) -> tuple[Floats, int]:
    """What each cell of rows adds to the cost of several stretches, less the mean of that.

    The stretches stand for nearby fits of the cost's model, so the differences are its scores in their directions.
    A cell brings the `context` rows before it, in case the model looks back.
    """
    n = len(signal)
    length, size = min(max(_REFERENCE, 3 * context), n), -(-n // _CELLS)
    starts = np.linspace(0, n - length, _REFERENCES).astype(int)
    cells = np.arange(0, n, size)
    added = np.empty((len(cells), _REFERENCES))
    known = length + context
    order = np.random.default_rng(0).permutation(len(cells))  # what a fit learns from its batch must not follow time
    for batch in np.array_split(order, min(len(cells), -(-added.size * (known + size) // _BATCH))):
        rows = np.empty((len(batch), _REFERENCES, known + size), np.int64)
        rows[..., :length] = starts[:, None] + np.arange(length)
        rows[..., length:] = np.abs(cells[batch, None, None] + np.arange(-context, size)).clip(max=n - 1)
        cost = make()
        cost.fit(signal[rows.ravel()])
        firsts = range(0, rows.size, known + size)
        losses = [cost.error(first, first + known + size) - cost.error(first, first + known) for first in firsts]
        added[batch] = np.reshape(losses, (len(batch), _REFERENCES))
    if not np.isfinite(added).all():
        raise ValueError("custom_cost gave a cost that is not finite, on rows taken from the signal")
    scores = added - added.mean(axis=1, keepdims=True)
    scores[:, np.ptp(scores, axis=0) <= 1e-9 * np.abs(added).max()] = 0
    return winsorised(scores), size


def _columns(signal: Points) -> Floats:
    return np.asarray(signal, dtype=float).reshape(len(signal), -1)


def _whitened(values: Floats) -> Floats:
    """Orthogonal columns with a mean square of 1, which span the deviations of `values`."""
    deviations = values - np.median(values, axis=0)
    sizes = np.abs(deviations).max(axis=0)
    axes, lengths, _ = np.linalg.svd(deviations / np.where(sizes > 0, sizes, 1), full_matrices=False)
    return np.asarray(axes * (lengths > 1e-9 * lengths[0]) * np.sqrt(len(values)))
