"""Serial dependence: removing the part that is linear, and measuring what is left."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from scanb_plugins.core.arrays import Floats, Points, centred
from scanb_plugins.core.features.nystrom import principal_axes

MAX_ORDER = 512
LAGS = 128
"""How far back dependence in the features is measured."""
EVIDENT = 3.0
"""The standard errors that make it evident."""
_BLOCKS = 40
_DIRECT = 2**19
"""So many products are summed sooner than a transform is taken."""


@dataclass(frozen=True)
class Autoregression:
    """For each column, x[t] − mean ≈ Σ coefficients[k] · (x[t−1−k] − mean). Independent columns have none.

    `terms` counts each column's fitted parameters. `noise` is the sampling variance of the log of its gain
    1 − Σ coefficients, which scales the residuals' block means.
    """

    mean: Floats
    coefficients: Floats
    terms: Floats
    noise: Floats

    @property
    def order(self) -> int:
        """The longest lag in use."""
        return len(self.coefficients)

    @classmethod
    def fit(cls, values: Floats, max_order: int = MAX_ORDER, walks: Points | None = None) -> "Autoregression":
        """Fit the columns that show dependence. Those of few values or many gaps are left as they are.

        The columns that are `walks` get a unit root, and the rest of their filter is fitted to their differences.
        """
        n, width = values.shape
        longest, walks = min(max_order, n // 3), np.zeros(width, dtype=bool) if walks is None else walks
        mean, terms, noise = np.zeros((3, width))
        coefficients = np.zeros((longest + 1, width))
        series = np.ascontiguousarray(values.T)
        if not longest or not len(fitted := (~few_values(np.sort(series, axis=1).T) | walks).nonzero()[0]):
            return cls(mean, coefficients[:0], terms, noise)
        series, walking = _filled(series[fitted]), walks[fitted]
        last = series[:, -1].copy()
        if walking.any():
            series[walking, 1:] = np.diff(series[walking], axis=1)
            series[walking, 0] = series[walking, 1:].mean(axis=1)
        low, middle, high = np.sort(series, axis=1)[:, [n // 10, n // 2, n - 1 - n // 10]].T[..., None]
        with np.errstate(over="ignore"):  # spikes must not choose the filter
            tamed = np.clip((series - middle) / np.where(high > low, high - low, np.inf), -2, 2)
        centres = tamed.mean(axis=1, keepdims=True)
        coefficients[:-1, fitted], partial = _lattice(tamed - centres, longest)
        if not (partial.any() or walking.any()):
            return cls(mean, coefficients[:0], terms, noise)
        terms[fitted] = np.count_nonzero(partial, axis=0)
        noise[fitted] = np.sum((1 + partial) / (1 - partial), axis=0, where=partial != 0) / n
        mean[fitted] = np.where(walking, last, (middle + centres * (high - low))[:, 0] * (terms[fitted] > 0))
        coefficients[:, walks] = np.diff(coefficients[:, walks], axis=0, prepend=-1)
        order = np.flatnonzero(coefficients.any(axis=1)).max(initial=-1) + 1
        return cls(mean, coefficients[:order].copy(), terms, noise)

    @classmethod
    def joined(cls, parts: Sequence["Autoregression"]) -> "Autoregression":
        """The columns of all these, side by side."""
        if len(parts) == 1:
            return parts[0]
        order = max(part.order for part in parts)
        padded = [(p.mean, np.pad(p.coefficients, ((0, order - p.order), (0, 0))), p.terms, p.noise) for p in parts]
        return cls(*map(np.hstack, zip(*padded, strict=True)))

    def residuals(self, values: Floats, fitted: bool = False) -> Floats:
        """What the past does not predict, for each row after the first `order`. In the past, a gap repeats a value.

        They are smaller on the `fitted` values than on new ones, and are scaled up by Akaike's final prediction error.
        """
        residuals = values[self.order :].copy()
        for column in np.flatnonzero(self.coefficients.any(axis=0)):
            past = _filled(values[None, :-1, column])[0] - self.mean[column]
            predicted = np.convolve(past, self.coefficients[:, column], "valid")
            left = residuals[:, column] - self.mean[column] - predicted
            if fitted:
                middle, terms = np.median(left[left == left]), self.terms[column]
                left = middle + (left - middle) * math.sqrt((len(values) + terms) / (len(values) - terms))
            residuals[:, column] = left
        return residuals


def _filled(series: Floats) -> Floats:
    """Each row with its gaps filled by the value before them, or at its start by the first."""
    if not (gaps := np.isnan(series)).any():
        return series
    sources = np.where(gaps, gaps.argmin(axis=1)[:, None], np.arange(series.shape[1]))
    return np.take_along_axis(series, np.maximum.accumulate(sources, axis=1), axis=1)


def _lattice(series: Floats, longest: int) -> tuple[Floats, Floats]:
    """Burg's recursion on each row, keeping only the evident partial autocorrelations. Returns coefficients and those.

    A lag k must reach z² > 4 + 4 log k. The chance of that by luck falls as 1/k², so long lags, which seasons need, add
    little to the chance of a needless term. A negative one must reach twice that: left in the data it only quietens the
    scan, while a needless one adds dependence. A lag that is left out changes nothing, so one transform finds the next.
    """
    count, n = series.shape
    forward, backward, lags = series.copy(), series.copy(), np.arange(1, longest + 1)
    coefficients, partial = np.zeros((2, longest, count))
    floor, needed = 1e-8 * np.sum(series**2, axis=1, keepdims=True) + 1e-300, (4 + 4 * np.log(lags)) / (n - lags)
    size, active, done = fft.next_fast_len(n + longest, real=True), np.arange(count), np.zeros(count, dtype=np.int64)
    while len(active):
        ahead, behind = forward[active], backward[active]
        transform = fft.rfft(ahead, size)
        products = fft.irfft(transform * (fft.rfft(behind, size) if done.any() else transform).conj(), size)
        ahead, behind = ahead**2, behind**2
        energy = np.sum(ahead + behind, axis=1, keepdims=True) - np.cumsum(
            ahead[:, :longest] + behind[:, : -longest - 1 : -1], axis=1
        )
        ratios = 2 * products[:, 1 : longest + 1] / (np.maximum(energy, 0) + floor[active])
        evident = (ratios**2 > needed * (1 + (ratios < 0))) & (lags > done[active, None])
        found = np.flatnonzero(evident.any(axis=1))
        for at, lag in zip(found.tolist(), (evident[found].argmax(axis=1) + 1).tolist(), strict=True):
            row, r = active[at], ratios[at, lag - 1]
            ahead, behind = forward[row, lag:], backward[row, : n - lag]
            ahead[:], behind[:] = ahead - r * behind, behind - r * ahead
            coefficients[: lag - 1, row] -= r * coefficients[: lag - 1, row][::-1]
            coefficients[lag - 1, row] = partial[lag - 1, row] = r
            done[row] = lag
        active = active[found]
    return coefficients, partial


def autocorrelation(series: Floats, lags: int) -> Floats:
    """Each column's autocorrelation at lags 1 to `lags`; 0 for a constant column."""
    covariance = _products(centred(series), lags)
    return np.asarray(covariance[1:] / np.where(covariance[0] > 1e-20 * len(series), covariance[0], np.inf))


def _products(series: Floats, lags: int) -> Floats:
    """The sum of each column's products at lags 0 to `lags`."""
    if series.shape[1] == 1 and len(series) * lags <= _DIRECT:
        return np.correlate(np.concatenate([series[:, 0], np.zeros(lags)]), series[:, 0])[:, None]
    size = fft.next_fast_len(len(series) + lags, real=True)
    transform = fft.rfft(series, size, axis=0)
    return np.asarray(fft.irfft(transform.real**2 + transform.imag**2, size, axis=0)[: lags + 1])


def variance_ratio(correlation: Floats, sizes: Points) -> Floats:
    """The variance of a block's mean over what independence gives, 1 + 2 Σ (1 − k/B) ρ_k: a row for each size B."""
    weights = np.maximum(1 - np.arange(1, len(correlation) + 1) / sizes[:, None], 0)
    return np.asarray(1 + 2 * weights @ correlation)


def evident_ratio(correlation: Floats, sizes: Points, count: float, skewness: Floats | float = 0.0) -> Floats:
    """`variance_ratio` for each column that shows dependence, and 1 for the others.

    The correlations come from `count` samples. The sum of the first m is tested for each m. It then runs to twice the m
    with most evidence, and one standard error is added. Seasons can push the ratio near 0, so it is never below 1.
    """
    lags, evidence = np.arange(1, len(correlation) + 1)[:, None], _evidence(correlation, count)
    tested = max(1, int(np.count_nonzero(correlation.any(axis=0))))
    # A flat bar over so many sums is crossed by 2% of independent references, which are then slow to find any change.
    # As in `_lattice` it rises with the lag, and the nearest lags, where most dependence is, lose least.
    needed = EVIDENT**2 + 2 * math.log(tested) + np.log(lags)
    # Two rare values that fall close together are no evidence: a Cornish–Fisher term allows for the columns' skewness.
    evident = np.any(evidence > np.sqrt(needed) + (needed - 1) / 6 * skewness**2 / np.sqrt(count * lags), axis=0)
    if not evident.any():
        return np.ones((len(sizes), correlation.shape[1]))
    reach = 2 * (evidence.argmax(axis=0) + 1)
    ratio = variance_ratio(np.where(lags <= reach, correlation, 0), sizes)
    error = np.sqrt(4 * np.minimum(reach, sizes[:, None] / 3) / count)
    return np.where(evident, np.maximum(ratio * (1 + error), 1), 1.0)


def _evidence(correlation: Floats, count: float) -> Floats:
    """For each m, the sum of the first m correlations in standard errors."""
    return np.asarray(correlation.cumsum(axis=0) * np.sqrt(count / np.arange(1, len(correlation) + 1))[:, None])


def block_inflation(
    features: Floats, sizes: Points, earlier: Floats | None = None, lags: int = 0
) -> tuple[Floats, Floats]:
    """For each size and feature, the factor by which serial dependence raises the variance of a block's mean.

    Dependence too weak to see in one feature may show in their average, or together with `earlier` evidence. The second
    result is the evidence so far: a count of samples, then the average autocorrelation at each lag.
    """
    count, left = len(features), centred(features)
    variances = np.einsum("ij,ij->j", left, left) / count
    correlation = autocorrelation(features, LAGS)
    weights = variances / (variances.sum() or 1)
    evidence = np.concatenate([[count], correlation @ weights])
    if earlier is not None:
        total = count + earlier[0]
        evidence[0], evidence[1:] = total, (count * evidence[1:] + earlier[0] * earlier[1:]) / total
    average, pooled = evidence[1:, None], evidence[0] / (weights @ weights or 1)
    ratio = np.ones((len(sizes), len(variances)))
    if max(_evidence(correlation, count).max(initial=0), _evidence(average, pooled).max()) > EVIDENT:
        skewness = np.einsum("ij,ij,ij->j", left, left, left) / count / np.maximum(variances, 1e-20) ** 1.5
        shared = evident_ratio(average, sizes, pooled, np.abs(skewness) @ weights)
        ratio = np.maximum(evident_ratio(correlation, sizes, count, skewness), shared)
    if lags and features.shape[1] > 1:
        ratio = np.maximum(ratio, np.minimum(_overlap(left, lags), sizes[:, None]))
    return ratio, evidence


def _overlap(centred: Floats, lags: int) -> Floats:
    """The long-run variances over the plain ones, for features on their principal axes, when points share samples.

    One sample moves through the features from point to point, which no feature's own autocorrelation shows.
    """
    length = min(3 * (lags + 1), len(centred) // 2)
    totals = np.cumsum(centred, axis=0)
    long_run = principal_axes(totals[length:] - totals[:-length])[0] / length / (1 - length / len(centred))
    plain = centred.var(axis=0)
    return np.asarray(long_run / np.maximum(plain, 1e-9 * plain.max() + 1e-300))


def mean_inflation(
    features: Floats, sizes: Points, earlier: Floats | None = None, lags: int = 0
) -> tuple[Floats, Floats]:
    """`block_inflation` in one column: its mean over the features' principal axes, weighted as they are in Var Z_B."""
    variances, axes = principal_axes(features)
    ratios, evidence = block_inflation(features @ axes, sizes, earlier, lags)
    return 1 + (ratios - 1) @ variances[:, None] ** 2 / (variances @ variances or 1), evidence


def wandering(values: Floats) -> int | None:
    """A column whose level moves on the scale of the whole series, as in a trend or a random walk, if there is one.

    The measure is von Neumann's ratio for the means of 40 stretches. It is about 1 for a series that forgets its past
    within a stretch, and 0.08 for a random walk. Short series need a lower one, since their stretches are short.
    """
    count = len(values)
    if count < _BLOCKS or (tied := few_values(np.sort(values, axis=0))).all():
        return None
    edges = np.arange(_BLOCKS + 1) * count // _BLOCKS
    means = (
        np.add.reduceat(values / np.maximum(np.abs(values).max(axis=0), 1e-300), edges[:-1]) / np.diff(edges)[:, None]
    )
    steps, spread = np.mean(np.diff(means, axis=0) ** 2, axis=0), 2 * means.var(axis=0)
    columns = np.flatnonzero((steps < min(0.25, count / 4000) * spread) & ~tied)
    return int(columns[0]) if len(columns) else None


def few_values(ordered: Floats) -> Points:
    """Which of these sorted columns have one value, or a gap, in a quarter of their rows."""
    quarter = len(ordered) // 4
    tied = (ordered[quarter:] == ordered[: len(ordered) - quarter]).any(axis=0)
    return np.asarray(tied | np.isnan(ordered[-1 - quarter]) | np.isinf(ordered[0]) | np.isinf(ordered[-1]))
