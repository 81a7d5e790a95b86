"""Plain changes of level: runs of samples that lie further from the level before them than the history makes likely.

Ranks cannot see how large a change is, and need a reference. These tests need only three samples since the last change.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.kernel.null import records
from scanb_plugins.core.model.floor import quantum
from scanb_plugins.core.model.forecast import Forecast
from scanb_plugins.core.scan.baseline import Baseline, weighted_mean
from scanb_plugins.core.scan.follow import SETTLED, SPAN, Columns, Memory, compiled
from scanb_plugins.core.scan.rows import Rows

SHARE = 0.15
"""Their part of the false alarms."""
_DOUBLINGS = 4
"""Runs of `min_size` are tested, and longer ones up to so many lengths in all."""
_TESTS = _DOUBLINGS + 1
"""The last is of one phase in successive cycles, as when a nightly job stops."""
PEAKS = 2 * (_TESTS + 1)
"""The columns of a `Tails`' peaks."""
_LONGEST_CYCLE = 2_048
_LASTING = 32
"""A change that lasts so long is left out of the tails. Briefer ones are what the stream does."""
_NARROWEST = 0.4
"""The least width of a tail, in usual steps: about that of single samples of Gaussian noise."""


@dataclass(frozen=True)
class Tails:
    """What a column's history says of its runs: its usual `step`, and each test's highest `peaks` in so many `rows`.

    The last test of each side is of single samples.
    """

    step: float
    peaks: Floats
    rows: int

    @classmethod
    def fit(cls, values: Floats, weights: Floats, breaks: Ints, forecast: Forecast | None, min_size: int) -> "Tails":
        """From a column's residuals, and the rows at which it changed."""
        seen = values[values == values]
        steps = np.abs(np.diff(seen)) * weights[values == values][1:]
        step = float(np.minimum(steps, 3 * np.quantile(steps, 0.9)).mean())
        step = max(step, quantum(seen) / 2) if steps.any() else 1e-6 * float(np.abs(seen).max(initial=0)) + 1e-300
        lengths, strides = np.c_[_tests(forecast, min_size), [1, 1]]
        columns = _columns([forecast], seen[:1], [step], lengths[None], strides[None])
        memory = _memory(columns, len(values))
        memory.counters[1], out = SETTLED, np.empty((len(values), 1))
        compiled()(_matrix(values[:, None]), _matrix(weights[:, None]), 0, len(values), math.inf, out, columns, memory)
        heights = np.nan_to_num(memory.heights[:, 0])
        for start in breaks[np.diff(breaks, append=len(values)) >= _LASTING].tolist():
            heights[max(start - SPAN, 0) : start + _LASTING] = 0
        stretch = min(max(len(values) // 64, 1), _LASTING)
        peaks = np.maximum.reduceat(heights, np.arange(0, len(values), stretch))
        return cls(step, records.highest(peaks), len(values))

    def limits(self, lengths: Ints, chance: float) -> Floats:
        """Each test's limit for a rise and for a fall. It is no less than independent spikes in a row would reach."""
        sizes = np.tile(np.append(np.maximum(lengths, 1), 1), 2)
        own = records.limits(self.peaks, self.rows, np.full(len(sizes), chance), _NARROWEST)
        singles = np.repeat(self.peaks[:, _TESTS :: _TESTS + 1], _TESTS + 1, axis=1)
        spikes = records.limits(singles, self.rows, chance ** (1 / sizes), _NARROWEST)
        return np.delete(np.maximum(own, spikes), [_TESTS, -1])


class Runs:
    """Follows a stream's residuals from one `level` for each column: it filters them, and tests their runs.

    At a `rate` of 0 false alarms it only filters.
    """

    def __init__(
        self, baseline: Baseline, tails: Mapping[int, Tails], reference: Rows, min_size: int, rate: float
    ) -> None:
        width, (residuals, weights) = reference.width, baseline.residuals(reference)
        forecasts = [baseline.forecasts.get(column) for column in range(width)]
        levels = np.array([_level(own, forecast) for own, forecast in zip(residuals.T, forecasts, strict=True)])
        if baseline.roles.exposure is not None:
            levels = weighted_mean(residuals, weights)
        steps = [tails[column].step if column in tails else 0.0 for column in range(width)]
        tests = np.array([_tests(forecast, min_size) for forecast in forecasts], np.int64).reshape(width, 2, _TESTS)
        self.columns = _columns(forecasts, levels, steps, tests[:, 0].copy(), tests[:, 1].copy())
        self.columns.coarse[:] = [not each and _coarse(own) for own, each in zip(residuals.T, forecasts, strict=True)]
        for column, own in tails.items() if rate else ():
            chance = rate / len(tails) / (2 * _TESTS)
            self.columns.limits[column] = own.limits(tests[column, 0], chance)
        self.memory, self.rate = _memory(self.columns, 1), rate
        self.reach = int(max(self.columns.orders.max(initial=0), _reach(self.columns)) + 2 * SETTLED)
        """How many earlier rows a result depends on."""

    def pass_over_phases(self, column: int) -> None:
        """Stop testing a column's phases, since its season is known to have changed."""
        self.columns.limits[column, _DOUBLINGS::_TESTS] = np.inf

    def reset(self, age: int) -> None:
        """Forget the stream. The next row is so many samples after a change."""
        for array in self.memory:
            array.fill(0)
        self.memory.counters[1] = age

    def feed(self, residuals: Floats, weights: Floats, limit: float) -> tuple[Floats, float]:
        """The innovations up to the first row whose ratio exceeds `limit`, and the last ratio."""
        out = np.empty(residuals.shape)
        arguments = _matrix(residuals), _matrix(weights), 0, len(out), limit, out, self.columns, self.memory
        taken, ratio = compiled()(*arguments)
        return out[:taken], ratio

    def innovations(self, reference: Rows, baseline: Baseline) -> Floats:
        """The reference's, as large as they would be had it not been fitted (Akaike's final prediction error)."""
        self.reset(SETTLED)
        values = self.feed(*baseline.residuals(reference), math.inf)[0]
        for column, forecast in baseline.forecasts.items():
            if forecast.seasons:
                centre = _level(values[:, column], None)
                factor = math.sqrt((1 + forecast.leverage) / (1 - forecast.leverage))
                values[:, column] = centre + factor * (values[:, column] - centre)
        return values

    @property
    def leader(self) -> tuple[int, Ints]:
        """The column of the run that is nearest to its limit, and the ages of its samples."""
        column, test = self.memory.counters[2:].tolist()
        return column, np.arange(self.columns.lengths[column, test]) * self.columns.strides[column, test]


def _tests(forecast: Forecast | None, min_size: int) -> Ints:
    """The lengths and the strides of a column's tests."""
    whole = [period for period in (forecast.periods if forecast else ()) if period % 1 == 0]
    cycle = int(min(whole, default=0))
    repeats = max(min_size, 2) * (0 < cycle * (max(min_size, 2) - 1) <= _LONGEST_CYCLE)
    return np.array([[*(min_size * 2 ** np.arange(_DOUBLINGS)), repeats], [*[1] * _DOUBLINGS, cycle]], np.int64)


def _columns(
    forecasts: list[Forecast | None], levels: Floats, steps: list[float], lengths: Ints, strides: Ints
) -> Columns:
    """Columns with no limits yet. One with no usual step is passed through."""
    orders = np.array([len(each.taps) if each else 0 for each in forecasts], np.int64)
    taps = np.zeros((len(forecasts), orders.max(initial=0) + 2))
    for row, each in zip(taps, forecasts, strict=True):
        row[: len(each.taps) if each else 0] = each.taps if each else 0
    spans = np.where(taps[:, 0] > 0.5, 3, SPAN) * (np.array(steps) > 0)
    limits = np.full((len(forecasts), 2 * lengths.shape[1]), np.inf)
    return Columns(
        _matrix(levels), taps, orders, np.zeros_like(orders), spans, np.array(steps, float), lengths, strides, limits
    )


def _reach(columns: Columns) -> int:
    return int(np.max((columns.lengths - 1) * columns.strides, initial=0)) + SPAN + 1


def _memory(columns: Columns, rows: int) -> Memory:
    """Memory that keeps the heights of so many `rows`."""
    width, order = columns.taps.shape
    values, medians, sizes = np.zeros((3, width, 1 << _reach(columns).bit_length()))
    past, ordered, heights = (
        np.zeros((width, 2 * order)),
        np.zeros((width, SPAN)),
        np.zeros((rows, *columns.limits.shape)),
    )
    return Memory(np.zeros(4, np.int64), past, values, medians, sizes, ordered, np.zeros(width), heights)


def _matrix(values: Points) -> Floats:
    """The values as the compiled loop takes them."""
    return np.require(values, float, ("C", "W"))


def _level(residuals: Floats, forecast: Forecast | None) -> float:
    """What stands for the time before the first residual: their median or, if they wander, that of the first few."""
    seen = residuals[residuals == residuals][: 3 if forecast and forecast.wanders else None]
    return float(np.median(seen)) if len(seen) else 0.0


def _coarse(values: Floats) -> bool:
    """Whether the values recur, and lose nothing in float32. Those that passed through it are then equal to them."""
    distinct = np.unique(values[values == values])
    if not 0 < 2 * len(distinct) <= len(values) or not 1e-30 < (size := np.abs(distinct).max()) < 1e30:
        return False
    return bool(1e-5 * size < np.diff(distinct).min(initial=max(np.ptp(distinct), 1)))
