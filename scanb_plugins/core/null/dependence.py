"""Serial dependence: removing the part that is linear, and measuring what is left."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.features.nystrom import principal_axes

MAX_ORDER = 512
LAGS = 128
"""How far back dependence in the features is measured."""
EVIDENT = 3.0
"""The standard errors that make it evident."""
_BLOCKS = 40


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
    def fit(cls, values: Floats, max_order: int = MAX_ORDER) -> "Autoregression":
        """Fit the columns that show dependence. Columns of few values or with gaps are left as they are."""
        n, width = values.shape
        longest = min(max_order, n // 3)
        mean, terms, noise = np.zeros((3, width))
        coefficients = np.zeros((longest, width))
        ordered = np.sort(values, axis=0)
        for column in np.flatnonzero(~few_values(ordered)) if longest else ():
            low, middle, high = ordered[[n // 10, n // 2, n - 1 - n // 10], column]
            tamed = np.clip((values[:, column] - middle) / (high - low), -2, 2)  # spikes must not choose the filter
            coefficients[:, column], partial = _lattice(tamed - tamed.mean(), longest)
            if partial.any():
                used = partial[partial != 0]
                mean[column], terms[column] = middle + tamed.mean() * (high - low), len(used)
                noise[column] = np.sum((1 + used) / (1 - used)) / n
        order = np.flatnonzero(coefficients.any(axis=1)).max(initial=-1) + 1
        return cls(mean, coefficients[:order].copy(), terms, noise)

    def residuals(self, values: Floats, fitted: bool = False) -> Floats:
        """What the past does not predict, for each row after the first `order`.

        They are smaller on the `fitted` values than on new ones, and are scaled up by Akaike's final prediction error.
        """
        residuals = values[self.order :].copy()
        for column in np.flatnonzero(self.terms):
            weights = np.r_[1, -self.coefficients[:, column]]
            residuals[:, column] = np.convolve(values[:, column] - self.mean[column], weights, "valid")
        return residuals * np.sqrt((len(values) + self.terms) / (len(values) - self.terms)) if fitted else residuals


def _lattice(x: Floats, longest: int) -> tuple[Floats, Floats]:
    """Burg's recursion, keeping only the evident partial autocorrelations. Returns the coefficients and those.

    A lag k must reach z² > 4 + 4 log k. The chance of that by luck falls as 1/k², so long lags, which seasons need, add
    little to the chance of a needless term.
    """
    forward, backward = x.copy(), x.copy()
    coefficients, partial = np.zeros(longest), np.zeros(longest)
    floor = 1e-8 * np.sum(x * x)
    for lag in range(1, longest + 1):
        ahead, behind = forward[lag:], backward[: len(x) - lag]
        r = 2 * (ahead @ behind) / (ahead @ ahead + behind @ behind + floor)
        if len(ahead) * r * r > 4 + 4 * math.log(lag):
            ahead[:], behind[:] = ahead - r * behind, behind - r * ahead
            coefficients[: lag - 1] -= r * coefficients[: lag - 1][::-1]
            coefficients[lag - 1] = partial[lag - 1] = r
    return coefficients, partial


def autocorrelation(series: Floats, lags: int) -> Floats:
    """Each column's autocorrelation at lags 1 to `lags`; 0 for a constant column."""
    size = fft.next_fast_len(len(series) + lags, real=True)
    transform = fft.rfft(series - series.mean(axis=0), size, axis=0)
    covariance = fft.irfft(transform.real**2 + transform.imag**2, size, axis=0)[: lags + 1]
    return np.asarray(covariance[1:] / np.where(covariance[0] > 1e-20 * len(series), covariance[0], np.inf))


def variance_ratio(correlation: Floats, sizes: Points) -> Floats:
    """The variance of a block's mean over what independence gives, 1 + 2 Σ (1 − k/B) ρ_k: a row for each size B."""
    weights = np.maximum(1 - np.arange(1, len(correlation) + 1) / sizes[:, None], 0)
    return np.asarray(1 + 2 * weights @ correlation)


def evident_ratio(correlation: Floats, sizes: Points, count: float, skewness: Floats | float = 0.0) -> Floats:
    """`variance_ratio` for each column that shows dependence, and 1 for the others.

    The correlations come from `count` samples. The sum of the first m is tested for each m. It then runs to twice the m
    with most evidence, and one standard error is added. Seasons can push the ratio near 0, so it is never below 1.
    """
    lags = np.arange(1, len(correlation) + 1)[:, None]
    evidence = np.cumsum(correlation, axis=0) * np.sqrt(count / lags)
    tested = max(1, int(np.count_nonzero(correlation.any(axis=0))))
    needed = EVIDENT**2 + 2 * math.log(tested)
    # Two rare values that fall close together are no evidence: a Cornish–Fisher term allows for the columns' skewness.
    evident = np.any(evidence > math.sqrt(needed) + (needed - 1) / 6 * skewness**2 / np.sqrt(count * lags), axis=0)
    if not evident.any():
        return np.ones((len(sizes), correlation.shape[1]))
    reach = 2 * (evidence.argmax(axis=0) + 1)
    ratio = variance_ratio(np.where(lags <= reach, correlation, 0), sizes)
    error = np.sqrt(4 * np.minimum(reach, sizes[:, None] / 3) / count)
    return np.where(evident, np.maximum(ratio * (1 + error), 1), 1.0)


def leftover(features: Floats, sizes: Points, earlier: Floats | None = None, lags: int = 0) -> tuple[Floats, Floats]:
    """For each size and feature, the factor by which serial dependence raises the variance of a block's mean.

    Dependence too weak to see in one feature may show in their average, or together with `earlier` evidence. The second
    result is the evidence so far: a count of samples, then the average autocorrelation at each lag.
    """
    count, centred = len(features), features - features.mean(axis=0)
    variances = np.einsum("ij,ij->j", centred, centred) / count
    skewness = np.einsum("ij,ij,ij->j", centred, centred, centred) / count / np.maximum(variances, 1e-20) ** 1.5
    correlation = autocorrelation(features, LAGS)
    weights = variances / (variances.sum() or 1)
    evidence = np.r_[count, correlation @ weights]
    if earlier is not None:
        total = count + earlier[0]
        evidence = np.r_[total, (count * evidence[1:] + earlier[0] * earlier[1:]) / total]
    shared = evident_ratio(
        evidence[1:, None], sizes, evidence[0] / (weights @ weights or 1), np.abs(skewness) @ weights
    )
    ratio = np.maximum(evident_ratio(correlation, sizes, count, skewness), shared)
    if lags and features.shape[1] > 1:
        ratio = np.maximum(ratio, np.minimum(_overlap(centred, lags), sizes[:, None]))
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


def overall(features: Floats, sizes: Points, earlier: Floats | None = None, lags: int = 0) -> tuple[Floats, Floats]:
    """`leftover` in one column: its mean over the features' principal axes, weighted as they are in Var Z_B."""
    variances, axes = principal_axes(features)
    ratios, evidence = leftover(features @ axes, sizes, earlier, lags)
    return 1 + (ratios - 1) @ variances[:, None] ** 2 / (variances @ variances or 1), evidence


def wandering(values: Floats) -> int | None:
    """A column whose level moves on the scale of the whole series, as in a trend or a random walk, if there is one.

    The measure is von Neumann's ratio for the means of 40 stretches. It is about 1 for a series that forgets its past
    within a stretch, and 0.08 for a random walk. Short series need a lower one, since their stretches are short.
    """
    count = len(values)
    if count < _BLOCKS:
        return None
    edges = np.arange(_BLOCKS + 1) * count // _BLOCKS
    means = (
        np.add.reduceat(values / np.maximum(np.abs(values).max(axis=0), 1e-300), edges[:-1]) / np.diff(edges)[:, None]
    )
    steps, spread = np.mean(np.diff(means, axis=0) ** 2, axis=0), 2 * means.var(axis=0)
    columns = np.flatnonzero((steps < min(0.25, count / 4000) * spread) & ~few_values(np.sort(values, axis=0)))
    return int(columns[0]) if len(columns) else None


def few_values(ordered: Floats) -> Points:
    """Which of these sorted columns have gaps, or one value in a quarter of their rows."""
    quarter = len(ordered) // 4
    tied = (ordered[quarter:] == ordered[: len(ordered) - quarter]).any(axis=0)
    return np.asarray(tied | ~np.isfinite(ordered[[0, -1]]).all(axis=0))
