"""Plain changes of level: runs of samples that lie further from the level before them than the history makes likely.

Ranks cannot see how large a change is, and need a reference. These tests need only three samples since the last change.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.model.floor import quantum
from scanb_plugins.core.model.forecast import Forecast
from scanb_plugins.core.stream.calibration import peaks
from scanb_plugins.core.stream.calibration.peaks import LASTING, Peaks
from scanb_plugins.core.stream.forecast.baseline import Baseline, weighted_mean
from scanb_plugins.core.stream.loops import follow
from scanb_plugins.core.stream.loops.follow import SETTLED, SPAN, Lanes, Trail, compiled
from scanb_plugins.core.stream.rows import Rows
from scanb_plugins.core.table.held import own_samples

SHARE = 0.15
"""Their part of the false alarms."""
STAY = 8
"""A column that has stayed in its normal band for so many rows may have returned."""
_DOUBLINGS = 4
"""Runs of `min_size` are tested, and longer ones up to so many lengths in all."""
_TESTS = _DOUBLINGS + 1
"""The last is of one phase in successive cycles, as when a nightly job stops."""
_SHARES = np.array([0.5, 0.125, 0.125, 0.125, 0.125])
"""Of their rate. The shortest run is the quickest. Each has two sides, and its alarm may bring a recovery."""
PEAKS = 2 * (_TESTS + 1)
"""The columns of `Peaks.highest`."""
_PLAIN = 6
"""The length of a run in a column's own units. Shorter ones are mostly spikes."""
_LONGEST_CYCLE = 2_048
_BY_CHANCE = 0.01
"""The chance that some column which has not moved is said to have moved with the leader."""


def peaks_of(
    given: Floats, values: Floats, weights: Floats, breaks: Ints, forecast: Forecast | None, min_size: int
) -> Peaks:
    """From a column, its residuals and their weights, and the rows at which the stream changed."""
    own = own_samples(np.where(values == values, given, np.nan))
    hold = int(min(np.quantile(np.diff(np.cumsum(values == values)[own]), 0.9), peaks.LONGEST_HOLD))
    steps = np.abs(np.diff(seen := values[own])) * weights[own[1:]]
    step = float(np.minimum(steps, 3 * np.quantile(steps, 0.9)).mean())
    step = max(step, quantum(seen) / 2) if steps.any() else 1e-6 * float(np.abs(seen).max(initial=0)) + 1e-300
    level = float(np.partition(seen, len(seen) // 2)[len(seen) // 2])
    lanes = _lanes([forecast], np.array([level]), [step], [hold], min_size, singles=True)
    trail, columns = _trail(lanes, len(values)), (_matrix(each[:, None]) for each in (given, values, weights))
    trail.counters[1] = SETTLED
    compiled()(*columns, 0, len(values), math.inf, np.empty((len(values), 1)), lanes, trail)
    heights = np.nan_to_num(trail.heights, copy=False)
    lasting = breaks[np.diff(breaks, append=len(values)) >= LASTING]
    for start in np.append(lasting, own[peaks.edges(seen)]).tolist():
        heights[max(start - SPAN, 0) : start + LASTING] = 0
    left = values - level
    if forecast and (scale := forecast.link.scale).power != 1:
        left = given - scale.inverse(scale(np.maximum(given, forecast.link.least)) - left)
    plain = peaks.plain_height(left, breaks, heights[:, 1, :: _TESTS + 1])
    return Peaks(step, peaks.highest(heights[:, 0]), len(values), peaks.caution(seen, weights[own], step), plain, hold)


class Runs:
    """Follows a stream's residuals from one level for each column: it filters them, and tests their runs.

    At a `rate` of 0 false alarms it only filters.
    """

    def __init__(
        self, baseline: Baseline, tails: Mapping[int, Peaks], reference: Rows, min_size: int, rate: float
    ) -> None:
        (residuals, weights), self.tails, self.rate = baseline.residuals(reference), tails, rate
        forecasts = [baseline.forecasts.get(column) for column in range(reference.width)]
        levels, coarse = _levels(residuals)
        for column in baseline.wandering:  # what stands for the time before the first residual
            levels[column] = _levels(residuals[:3, [column]])[0][0]
        if baseline.roles.exposure is not None:
            levels = weighted_mean(residuals, weights)
        steps = [tails[column].step if column in tails else 0.0 for column in range(reference.width)]
        holds = [tails[column].hold if column in tails else 1 for column in range(reference.width)]
        lanes = self.lanes = _lanes(forecasts, levels, steps, holds, min_size)
        lanes.counts[::2, follow.COARSE] = coarse & np.array([not each for each in forecasts])
        self._own = 2 * np.array(list(tails), np.int64)
        if rate and tails:
            lanes.limits[self._own] = self._limits(rate / 4 * _SHARES)
            plain = [peaks.plain_limit(each, rate / len(tails)) for each in tails.values()]
            lanes.limits[self._own + 1] = np.c_[plain] if not baseline.roles.hidden else np.inf
        self.trail, self._all_limits = _trail(lanes, 1), lanes.limits.copy()
        memory = int(np.max(lanes.counts[:, follow.ORDER] * lanes.counts[:, follow.HOLD], initial=0))
        self.reach = max(memory, _reach(lanes)) + 2 * SETTLED
        """How many earlier rows a result depends on."""

    def _limits(self, chance: Floats | float) -> Floats:
        counts = self.lanes.counts[self._own]
        lengths = (self.lanes.tests[self._own, :, 0] - 1) // counts[:, [follow.HOLD]] + 1
        return peaks.limits(list(self.tails.values()), lengths, counts[:, follow.ORDER] == 0, chance / len(self.tails))

    def expect(self, bands: Mapping[int, tuple[float, float]], unseasoned: Collection[int]) -> None:
        """Stop where a column has stayed in its band, and test no phases of those whose season has changed."""
        figures = self.lanes.figures
        figures[:, follow.LOW], self.lanes.limits[:] = np.inf, self._all_limits
        for column, band in bands.items():
            figures[2 * column, [follow.LOW, follow.HIGH]] = band - figures[2 * column, follow.LEVEL]
        for column in unseasoned:
            self.lanes.limits[2 * column, _DOUBLINGS::_TESTS] = np.inf

    def reset(self, age: int) -> None:
        """Forget the stream. The next row is so many samples after a change."""
        for array in self.trail:
            array.fill(0)
        self.trail.counters[1] = age

    def feed(self, given: Floats, residuals: Floats, weights: Floats, limit: float) -> tuple[Floats, float]:
        """The innovations up to the first row whose ratio exceeds `limit`, and the last ratio."""
        out, rows = np.empty(residuals.shape), map(_matrix, (given, residuals, weights))
        taken, ratio = compiled()(*rows, 0, len(out), limit, out, self.lanes, self.trail)
        return out[:taken], ratio

    def innovations(self, reference: Rows, baseline: Baseline) -> Floats:
        """The reference's, as large as they would be had it not been fitted (Akaike's final prediction error)."""
        self.reset(SETTLED)
        values = self.feed(reference.values, *baseline.residuals(reference), math.inf)[0]
        seasonal = {column: each.leverage for column, each in baseline.forecasts.items() if each.seasons}
        if columns := list(seasonal):
            centres, leverages = _levels(values[:, columns])[0], np.array(list(seasonal.values()))
            values[:, columns] = centres + np.sqrt((1 + leverages) / (1 - leverages)) * (values[:, columns] - centres)
        return values

    @property
    def returned(self) -> int | None:
        """The column that stopped the loop by staying in its band, if one did."""
        lane, test = self.trail.counters[2:].tolist()
        return lane // 2 if test == follow.RETURN else None

    def ages(self) -> Ints:
        """Those of the samples in the run that is nearest to its limit."""
        length, stride = self.lanes.tests[tuple(self.trail.counters[2:])]
        return np.asarray(np.arange(length) * stride)

    def moved(self) -> dict[int, float]:
        """The columns that moved with that run, each with its height over its limit, the highest first."""
        (lane, test), lanes, heights = self.trail.counters[2:].tolist(), self.lanes, self.trail.heights[0]
        if lane % 2:  # the longest of the other lanes' runs that fits in this one
            test = int(np.sum(lanes.tests[lane - 1, :_DOUBLINGS, 0] <= lanes.tests[lane, 0, 0])) - 1
        own, ratios = heights[self._own, test::_TESTS], heights / lanes.limits
        evident = (own > self._limits(_BY_CHANCE / 2)[:, test::_TESTS]).any(axis=1) | (self._own // 2 == lane // 2)
        sizes = np.maximum(ratios[self._own, test::_TESTS].max(axis=1), ratios[self._own + 1].max(axis=1))
        order = np.argsort(-sizes, kind="stable")
        return {int(self._own[each]) // 2: float(sizes[each]) for each in order[(evident | (sizes > 1))[order]]}


def _lanes(
    forecasts: list[Forecast | None],
    levels: Floats,
    steps: list[float],
    holds: list[int],
    min_size: int,
    singles: bool = False,
) -> Lanes:
    """Lanes with no limits yet. A column with no usual step is passed through. `singles` adds a test of one sample."""
    width, order = len(forecasts), max((len(each.taps) for each in forecasts if each), default=0)
    figures, counts = np.zeros((width, 2, 7)), np.zeros((width, 2, 5), np.int64)
    taps, tests = np.zeros((width, 2, order + 2)), np.zeros((width, 2, _TESTS + singles, 2), np.int64)
    figures[:, 0, follow.LEVEL], figures[:, 0, follow.USUAL_STEP] = levels, steps
    figures[..., follow.POWER], figures[..., follow.LOW] = 1, np.inf
    counts[..., follow.MEDIAN], counts[..., follow.STAY] = SPAN * np.c_[np.array(steps) > 0], max(STAY, min_size)
    tests[..., 1], tests[:, 0, _TESTS:, 0] = 1, 1
    tests[:, 0, :_DOUBLINGS, 0], tests[:, 1, 0, 0] = min_size * 2 ** np.arange(_DOUBLINGS), max(_PLAIN, min_size)
    counts[:, 0, follow.HOLD] = holds
    tests[..., 0] += np.maximum(tests[..., 0] - 1, 0) * (
        np.array(holds, np.int64)[:, None, None] - 1
    )  # so many readings
    for column, each in enumerate(forecasts):
        if each is None:
            continue
        figures[column, 1, follow.POWER : follow.LOW] = each.link.scale.power, each.link.scale.shift, each.link.least
        counts[column, 0, follow.ORDER], taps[column, 0, : len(each.taps)] = len(each.taps), each.taps
        if taps[column, 0, 0] > 0.5:  # a slow level is told by its last few samples
            counts[column, 0, follow.MEDIAN] = min(counts[column, 0, follow.MEDIAN], 3)
        cycle, repeats = each.cycle, max(min_size, 2)
        if 0 < cycle * (repeats - 1) <= _LONGEST_CYCLE:
            tests[column, 0, _DOUBLINGS] = repeats, cycle
    arrays: tuple[Points, ...] = figures, counts, taps, tests, np.full((width, 2, 2 * tests.shape[2]), np.inf)
    return Lanes(*(each.reshape(2 * width, *each.shape[2:]) for each in arrays))


def _reach(lanes: Lanes) -> int:
    return int(np.max((lanes.tests[..., 0] - 1) * lanes.tests[..., 1], initial=0)) + SPAN + 1


def _trail(lanes: Lanes, rows: int) -> Trail:
    """One that keeps the heights of so many `rows`."""
    width, order = lanes.taps.shape
    shapes = (width, 2 * order), (3, width, 1 << _reach(lanes).bit_length()), (width, SPAN), (width, 6)
    return Trail(np.zeros(4, np.int64), *map(np.zeros, (*shapes, (rows, *lanes.limits.shape))))


def _matrix(values: Points) -> Floats:
    """The values as the compiled loop takes them."""
    return np.require(values, float, ("C", "W"))


def _levels(residuals: Floats) -> tuple[Floats, Points]:
    """Each column's median; and whether its values recur, and lose nothing in float32.

    Those that have passed through float32 are then equal to the others.
    """
    ordered, every = (
        np.sort(np.vstack([residuals, np.full(residuals.shape[1], np.nan)]).T),
        np.arange(residuals.shape[1]),
    )
    count, spaces = np.sum(ordered == ordered, axis=1), np.diff(ordered)
    least, low, high, most = (np.nan_to_num(ordered[every, at]) for at in (0, (count - 1) // 2, count // 2, count - 1))
    size, recur = np.maximum(-least, most), 2 * (1 + np.sum(spaces > 0, axis=1)) <= len(residuals)
    apart = 1e-5 * size < np.minimum(spaces.min(axis=1, where=spaces > 0, initial=np.inf), np.maximum(most - least, 1))
    return low / 2 + high / 2, recur & apart & (size > 1e-30) & (size < 1e30)
