"""A column's level, spread and memory, in which spikes have no say."""

import math

import numpy as np

from scanb_plugins.core.arrays import Floats

_FENCE = 3
"""In widths of the bulk: 9 sd of Gaussian noise, and beyond all but 1 in 7,000 exponential samples."""


def present(column: Floats) -> Floats:
    """The values that are no gap."""
    return column[~np.isnan(column)]


def bulk(ordered: Floats) -> tuple[float, float]:
    """The ends of the central 80% of sorted values."""
    cut = round((len(ordered) - 1) / 10)
    return float(ordered[cut]), float(ordered[-1 - cut])


def without_spikes(column: Floats) -> Floats:
    """The values that are neither gaps nor far outside the bulk.

    Where the bulk is one value, as with rare events, its width is the usual distance of the others from it.
    """
    values = present(column)
    if not len(values):
        return values
    low, high = bulk(np.sort(values))
    width = high - low
    if not width and len(others := np.abs(values[values != low] - low)):
        width = float(np.quantile(others, 0.8, method="lower"))
    return values[(values >= low - _FENCE * width) & (values <= high + _FENCE * width)]


def level_and_spread(column: Floats) -> tuple[float, float]:
    """The mean and the standard deviation without gaps and spikes. Both are NaN if there is no value."""
    values = without_spikes(column)
    if not len(values):
        return math.nan, math.nan
    offsets = values - values[0]
    unit = float(np.abs(offsets).max()) or 1.0  # squares of values near 1e±150 would leave the floats
    offsets /= unit
    return float(values[0] + offsets.mean() * unit), float(offsets.std(ddof=len(values) > 1) * unit)


def standardised(column: Floats, ordered: Floats) -> Floats:
    """The column at mean 0 and at most 1 in size, with 0 for gaps. Its tails are cut at 2.6 sd of Gaussian noise."""
    if not len(ordered) or ordered[0] == ordered[-1]:
        return np.zeros(len(column))
    low, high = bulk(ordered)
    if high > low:
        column = np.clip(column, low - (high - low) / 2, high + (high - low) / 2)
    gaps = np.isnan(column)
    centred = np.where(gaps, 0, column - column[~gaps].mean())
    return np.asarray(centred / np.abs(centred).max())


def autocorrelation(*sides: Floats) -> float:
    """The lag-one autocorrelation within centred stretches, from 0 to just below 1. Each counts by its length."""
    total = sum(len(side) * (side[1:] @ side[:-1]) / (side @ side) for side in sides if side.any())
    return max(float(total) / max(1, sum(len(side) for side in sides if side.any())), 0.0)


def inflation(rho: float) -> float:
    """How many samples of an AR(1) process count as one in a mean."""
    return (1 + rho) / (1 - rho)
