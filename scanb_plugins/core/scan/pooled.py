"""The pooled statistic on a stream: Z_B = (‖Σ f‖² − Σ ‖f‖²) / (B(B − 1)) over the last B centred features f."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.scan.calibration import Calibration
from scanb_plugins.core.scan.preparation import Preparation, prepare
from scanb_plugins.core.scan.views import SCORES, Embedding, choose, embed

# The loop allocates nothing, and runs twice as fast if numba does not count references to its arrays (`_nrt`).
_OPTIONS: dict[str, Any] = {"cache": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy", "_nrt": False}


class Window(NamedTuple):
    """The scan's limits and its memory."""

    sizes: Ints
    spans: Ints
    """For each view: its first column, its end, and the column of its Σ ‖f‖², or −1 for a score."""
    limits: Floats
    totals: Floats
    """A ring of running totals. They are rebased at each turn, so rounding error does not build up."""
    near: Floats
    status: Ints
    """The number of points scanned, which is negative while the preparation's memory fills, and the leading view."""


class PooledScan:
    """Scans a stream with every view of the reference."""

    def __init__(self, preparation: Preparation, fair: Points, calibration: Calibration) -> None:
        embedding, views = choose(calibration.points, fair, calibration.options)
        width, sizes = len(embedding.centre), calibration.sizes
        spans = [
            (view.start, view.start + view.values.shape[1], -1 if name in SCORES else width + v)
            for v, (name, view) in enumerate(views.items())
        ]
        totals = np.zeros((sizes[-1] + 1, max(width, *(own + 1 for _, _, own in spans))))
        limits, near = calibration.view_limits(views), np.zeros(len(embedding.landmarks))
        self._window = Window(sizes, np.array(spans), limits, totals, near, np.zeros(2, dtype=np.int64))
        scores = ((view.values[:, 0] - view.values[:, 0].mean()) * (name in SCORES) for name, view in views.items())
        self._skew = [max(np.mean(score * score**2) / (2 * np.mean(score**2) ** 2 or 1), 1e-3) for score in scores]
        self._arguments = (*preparation, *embedding, *self._window)

    def reset(self, memory: int, age: int) -> None:
        """Forget the stream. The next `memory` rows only fill the preparation's memory."""
        self._window.totals[:] = 0
        self._window.status[0] = -memory

    def feed(self, rows: Floats, start: int, stop: int, limit: float) -> tuple[int, float]:
        """Scan `rows[start:stop]` until the statistic over its threshold exceeds `limit`.

        Returns the end of the rows taken and the last such ratio, which is NaN until the smallest block is full.
        """
        return _scan(rows, start, stop, limit, *self._arguments)

    def duration(self) -> int:
        """How many samples ago the change most likely began, going by the leading view."""
        sizes, spans, _, totals, _, (clock, leader) = self._window
        first, last, own = spans[leader]
        back = np.arange(1, min(clock, sizes[-1]) + 1)
        sums = totals[clock % len(totals), first:last] - totals[(clock - back) % len(totals), first:last]
        if own >= 0:
            return int(back[np.argmax(np.sum(sums**2, axis=1) / back)])
        # A squared sum would favour one extreme value of a skewed score. The likelihood of a gamma law does not.
        rise = np.maximum(sums[:, 0], 0) / back * self._skew[leader]
        return int(back[np.argmax(back * (rise - np.log1p(rise)))])


def _loop(rows: Floats, start: int, stop: int, limit: float, *parts: Any) -> tuple[int, float]:
    """The tuples come flattened, which numba takes in faster."""
    preparation, embedding, window = Preparation(*parts[:6]), Embedding(*parts[6:17]), Window(*parts[17:])
    totals, status, ratio = window.totals, window.status, math.nan
    for t in range(start, stop):
        prepare(rows, t, preparation)
        status[0] += 1
        if status[0] > 0:
            now = status[0] % len(totals)
            embed(preparation.point, embedding, window.near, totals[now])
            _accumulate(totals, now, window.spans)
            ratio = _highest(window, now)
            if ratio > limit:
                return t + 1, ratio
    return stop, ratio


_scan: Callable[..., tuple[int, float]] = njit(**_OPTIONS)(_loop)


@njit(cache=True, inline="always")
def _accumulate(totals: Floats, now: int, spans: Ints) -> None:
    """Turn the features in `totals[now]` into running totals."""
    for v in range(len(spans)):
        if spans[v, 2] >= 0:
            norm = 0.0
            for f in range(spans[v, 0], spans[v, 1]):
                norm += totals[now, f] ** 2
            totals[now, spans[v, 2]] = norm
    for f in range(totals.shape[1]):
        totals[now, f] += totals[now - 1, f]
    if now == 0:
        for row in range(len(totals) - 1, -1, -1):
            for f in range(totals.shape[1]):
                totals[row, f] -= totals[0, f]


@njit(cache=True, inline="always")
def _highest(window: Window, now: int) -> float:
    """The highest ratio of a statistic to its threshold. A score's is squared, to be on the scale of Z_B."""
    sizes, spans, limits, totals, _, status = window
    best = math.nan
    for k in range(len(sizes)):
        size = sizes[k]
        if size > status[0]:
            break
        then = now - size + (len(totals) if now < size else 0)
        for v in range(len(spans)):
            first, last, own = spans[v, 0], spans[v, 1], spans[v, 2]
            if limits[k, v, 1] == 0:
                ratio = 0.0
            elif own < 0:
                ratio = (totals[now, first] - totals[then, first]) / size * limits[k, v, 1]
                ratio *= abs(ratio)
            else:
                square = 0.0
                for f in range(np.uint64(first), np.uint64(last)):
                    square += (totals[now, f] - totals[then, f]) ** 2
                z = (square - (totals[now, own] - totals[then, own])) / (size * (size - 1))
                ratio = (z - limits[k, v, 0]) * limits[k, v, 1]
            if not ratio <= best:
                best, status[1] = ratio, v
    return best
