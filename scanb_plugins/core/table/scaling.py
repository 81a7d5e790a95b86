"""Putting columns on one footing, so that their units do not matter."""

from collections.abc import Mapping

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.similarity.kernels import Cosine, Kernel

FAR = 1e12
"""Scaled values are cut off here, so that no power of a wild one overflows."""
_WILD = 30
CATEGORIES = 32
"""The commonest categories of a column are watched one by one, and the others together."""


def cutoff(points: Floats) -> float:
    """`FAR` beyond the bulk of these scaled points, which may be large if they are in the data's own units."""
    return min(FAR * max(1.0, float(np.abs(winsorised(points)).max())), 1e152)


def winsorised(values: Floats) -> Floats:
    """Each column with its wild values, such as fill values, drawn in to the edge of the others.

    A value is wild if it lies beyond the central 80% by over 30 times their range, which even Cauchy noise does only
    once in 300. Where those are all one value, the 80% are taken among the others.
    """
    some = np.sort(values[:: 1 + len(values) // 20_000], axis=0)
    ends = some.take([0, round(0.1 * (len(some) - 1)), round(0.9 * (len(some) - 1)), -1], axis=0)
    if len(some) == len(values) and all(d - a < _WILD * (c - b) for a, b, c, d in ends.T.tolist()):
        return values
    low, high = ends[1:3]
    for column in (low == high).nonzero()[0]:
        if len(others := np.abs(some[some[:, column] != low[column], column] - low[column])):
            half = np.quantile(others, 0.8, method="lower")
            low[column], high[column] = low[column] - half, high[column] + half
    with np.errstate(over="ignore"):
        reach = np.where(high > low, _WILD * (high - low), np.inf)
        tame = (values >= low - reach) & (values <= high + reach)
    if tame.all():
        return values
    return np.clip(
        values, values.min(axis=0, where=tame, initial=np.inf), values.max(axis=0, where=tame, initial=-np.inf)
    )


def linear_scaling(values: Floats, kernel: Kernel, standardize: bool) -> tuple[Floats, Floats]:
    """The origin and the unit of each column, for `(values - origin) / unit`.

    With `standardize` they are the mean and the standard deviation. Otherwise they only keep the arithmetic in range,
    and leave the statistic as it would be on the raw values. Wild values have no say.
    """
    values = winsorised(values)
    size = np.abs(values).max(axis=0)
    size[size == 0] = 1
    shrunk = values / size  # squares of values near 1e±150 would leave the floats
    constant = (values == values[0]).all(axis=0)
    origin = np.where(constant, values[0], shrunk.mean(axis=0) * size)
    spread = np.where(constant, 0, shrunk.std(axis=0) * size)
    if standardize and not kernel.in_data_units:
        if isinstance(kernel, Cosine):  # angles are measured at zero, as in ruptures
            return np.zeros_like(origin), np.where(spread > 0, np.sqrt(np.mean(shrunk**2, axis=0)), 1) * size
        return origin, np.where(spread > 0, spread, size)
    if not kernel.ignores_origin:
        origin, spread = np.zeros_like(origin), size
    return origin, np.full_like(origin, 1.0 if kernel.in_data_units else spread.max() or size.max())


def with_lags(values: Floats, lags: int) -> Floats:
    """Each row followed by the `lags` rows before it. The first `lags` rows have no such past, and are left out."""
    return np.hstack([values[lags - lag : len(values) - lag] for lag in range(lags + 1)]) if lags else values


def lagged(points: Points, lags: int) -> Points:
    """Each sample with `lags` of its neighbours, from both sides so that a break stays where it was."""
    return with_lags(np.pad(points, ((lags - lags // 2, lags // 2), (0, 0)), "edge"), lags) if lags else points


def indicators(codes: Floats) -> Floats:
    """A column for each common category and one for the rest, on the scale of the χ² test. A gap is 0 in all."""
    known = np.where(np.isnan(codes), -1, codes).astype(np.int64)
    counts = np.bincount(known[known >= 0], minlength=1)
    common = np.argsort(-counts, kind="stable")[: min(CATEGORIES, np.count_nonzero(counts))]
    ones = np.c_[known[:, None] == common, (known >= 0) & ~np.isin(known, common)]
    return np.asarray(ones / np.sqrt(ones.mean(axis=0) + 1 / CATEGORIES))


def numbers(values: Floats, categories: Mapping[int, object]) -> Floats:
    """A table for a single kernel: categories as `indicators`, and a gap as a median and an indicator."""
    gaps = np.isnan(values)
    if not categories and not gaps.any():
        return values
    parts = []
    for position, (column, absent) in enumerate(zip(values.T, gaps.T, strict=True)):
        if position in categories and np.nanmax(column, initial=0) > 1:
            parts.append(indicators(column))
        elif not absent.all():
            parts.append(np.where(absent, np.median(column[~absent]), column)[:, None])
    return np.hstack([*parts, 1.0 * gaps[:, gaps.any(axis=0)]])
