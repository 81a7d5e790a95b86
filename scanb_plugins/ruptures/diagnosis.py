"""What kind of signal this is: independent or not, with a habit of switching or not, stationary or not."""

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.null.dependence import autocorrelation
from scanb_plugins.ruptures.views import View

_LAGS = 16
_EVIDENT = 2.7
_SEASON = 52
_ROWS = 4_096


def is_dependent(view: View, bounds: Ints) -> bool:
    """Whether the features are correlated in time within the segments: at lag 1, at lag 2, or up to some lag."""
    n, lengths = bounds[-1], np.diff(bounds)
    stretches = max(1, min(n // 4_000, 16))
    times = np.unique(np.arange(stretches)[:, None] * n // stretches + np.arange(n if stretches == 1 else 2_000))
    segment = np.searchsorted(bounds, times, side="right") - 1
    means = np.diff(view.sums[bounds], axis=0) / lengths[:, None]
    residuals = (view.rows(times) - means[segment]) * np.sqrt(view.variances)
    bias = residuals**2 / np.maximum(lengths[segment] - 1, 1)[:, None]  # a fitted mean makes correlations negative
    floor = 1e-9 * len(times) * float(view.variances @ view.variances) ** 2 + 1e-300
    # All the features together, and the first two alone, which for one column are about its level and its spread.
    groups = np.c_[np.ones(len(view.variances)), np.eye(len(view.variances), 2)]
    scores = np.zeros((_LAGS, 3))
    for lag in range(1, min(_LAGS + 1, n // 4)):
        products = (residuals[lag:] * residuals[:-lag] + bias[lag:]) @ groups
        scores[lag - 1] = products.sum(axis=0) / np.sqrt(np.sum(products**2, axis=0) + floor)
    pooled = np.cumsum(scores, axis=0) / np.sqrt(np.arange(1, _LAGS + 1))[:, None]
    return bool(max(np.abs(scores[:2, 0]).max(), pooled.max()) > _EVIDENT)


def longest_hold(values: Floats) -> int:
    """How long the signal may stay at one value by habit; 0 if it has no such habit.

    A Markov chain holds a value exactly and then moves on, many times. Steps fit that perfectly, so no comparison of
    fits can tell it from changes. Of geometric holding times, about one in 500 passes 12 times their 40% point.
    """
    moves = np.flatnonzero((values[1:] != values[:-1]).any(axis=1)) + 1
    if len(moves) < 10 or (hold := int(np.quantile(np.diff(moves), 0.4, method="lower"))) < 3:
        return 0
    recurs = len(moves) >= 4 * len(np.unique(values[moves[:_ROWS]], axis=0))
    return 12 * hold if recurs or (len(moves) >= 50 and hold < 50) else 0


def season(values: Floats) -> int:
    """The longest period, of up to 52 samples and with at least 12 repeats, at which a column's correlation returns."""
    values = values[:_ROWS]
    if len(values) < 48:
        return 0
    correlation = autocorrelation(values, min(_SEASON, len(values) // 12))
    again = np.where(np.cumsum(correlation < 0.1, axis=0) > 0, correlation, 0)
    peaks = again > np.maximum(0.8 * np.maximum(correlation[0], again.max(axis=0)), 5 / np.sqrt(len(values)))
    peaks[:-1] &= again[:-1] >= again[1:]
    return int(np.max(peaks.argmax(axis=0) + 1, where=peaks.any(axis=0), initial=0))


def drifting(values: Floats, bounds: Ints) -> Ints:
    """The columns that trend or wander in a way that the breaks do not explain."""
    n, step, breaks = len(values), -(-len(values) // _ROWS), len(bounds) - 2
    if n < 10:
        return np.zeros(0, np.int64)
    series = np.c_[np.clip(values, -8, 8), np.arange(n) / n]
    whole, within = (_residuals(series, edges, step) for edges in (bounds[[0, -1]], bounds))
    count, (memory, first) = len(within), _memory(within[:, :-1])
    # Few independent stretches, or not many and a Dickey-Fuller statistic that a unit root could give in each segment.
    # A break counts only if the column creeps across it: an abrupt one is no piece of a random walk.
    means = np.add.reduceat(series, bounds[:-1]) / np.diff(bounds)[:, None]
    creeps = 3 * np.abs(series[bounds[1:-1]] - series[bounds[1:-1] - 1]) < np.abs(np.diff(means, axis=0))
    unit_root = count * (1 - first) < min(10 + n / 100, 20) + 14 * creeps.sum(axis=0)[:-1]
    wanders = (count < 7 * memory) | (unit_root & (count < 25 * _memory(whole[:, :-1])[0]))
    # A slope within the segments, or one line that fits about as well as all the steps.
    slope, _, _ = _line(within)
    line, left, noise = _line(whole)
    trends = (slope > 30) | ((line > 30) & (left < np.sum(within[:, :-1] ** 2, axis=0) + (6 * breaks - 14) * noise))
    return np.flatnonzero(trends | (wanders & (first > 3 / np.sqrt(count))))


def _line(series: Floats) -> tuple[Floats, Floats, Floats]:
    """Each column regressed on the last: the slope's t², the squared error, and the error's long-run variance."""
    clock, values = series[:, -1:], series[:, :-1]
    line = clock * (clock.T @ values) / (np.sum(clock**2) + 1e-300)
    left = np.sum((values - line) ** 2, axis=0)
    noise = (left / len(values) + 1e-9) * _memory(values - line)[0]
    return np.sum(line**2, axis=0) / noise, left, noise


def _residuals(values: Floats, bounds: Ints, step: int) -> Floats:
    """Values less their segments' means, averaged over cells of `step` samples."""
    lengths = np.diff(bounds)
    left = values - np.repeat(np.add.reduceat(values, bounds[:-1]) / lengths[:, None], lengths, axis=0)
    return np.asarray(left[: len(left) // step * step].reshape(-1, step, left.shape[1]).mean(axis=1))


def _memory(series: Floats) -> tuple[Floats, Floats]:
    """Each column's correlation time, summed until the correlation turns negative, and its correlation at lag 1."""
    correlation = autocorrelation(series, len(series) // 4)
    return 1 + 2 * np.sum(correlation * np.cumprod(correlation > 0, axis=0), axis=0), correlation[0]
