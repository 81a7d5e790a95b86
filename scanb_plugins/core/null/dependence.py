"""Measuring the serial dependence that a filter has left."""

import math

import numpy as np
from scipy import fft

from scanb_plugins.core.arrays import Floats, Points, centred, principal_axes

LAGS = 128
"""How far back dependence in the features is measured."""
EVIDENT = 3.0
"""The standard errors that make it evident."""
_DIRECT = 2**19
"""So many products are summed sooner than a transform is taken."""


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
    # So it rises with the lag, and the nearest lags, where most dependence is, lose least.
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


def few_values(ordered: Floats) -> Points:
    """Which of these sorted columns have one value, or a gap, in a quarter of their rows."""
    quarter = len(ordered) // 4
    tied = (ordered[quarter:] == ordered[: len(ordered) - quarter]).any(axis=0)
    return np.asarray(tied | np.isnan(ordered[-1 - quarter]) | np.isinf(ordered[0]) | np.isinf(ordered[-1]))
