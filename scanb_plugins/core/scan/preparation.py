"""A stream's rows, one at a time, as the points that the kernel sees: prewhitened, scaled, and joined to their past."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.special import ndtri

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.features.scaling import cutoff, linear_scaling, normal_scores, with_lags
from scanb_plugins.core.null.dependence import MAX_ORDER, Autoregression
from scanb_plugins.core.options import Options


class Preparation(NamedTuple):
    """What `prepare` learned from the reference, and its memory. NaN in a row is an absent key."""

    levels: Floats
    """Four rows: each column's mean for the autoregression, then its origin, its unit and its cutoff."""
    coefficients: Floats
    ordered: Floats
    """Each column's reference values in order, for ranking. It is empty if the scaling is linear."""
    quantiles: Floats
    """The normal score of each `place`."""
    past: Floats
    point: Floats
    """The latest point, as a matrix of one row."""


def fill_absent(values: Floats, options: Options) -> Floats:
    """An absent key ranks below every value, and otherwise counts as 0, as in river."""
    return np.where(np.isnan(values), -np.inf if options.uses_ranks else 0.0, values)


@lru_cache(maxsize=32)
def places(count: int) -> Floats:
    """Where a new value stands, between 0 and 1, for each `place` among `count` reference values.

    It is the middle of a gap between them, or else the mid-rank of those that it equals.
    """
    return np.concatenate([(np.arange(count + 1) + 0.5) / (count + 1), np.arange(1, 2 * count) / (2 * count or 1)])


@lru_cache(maxsize=32)
def _quantiles(count: int) -> Floats:
    """Shared between detectors, since a forest holds hundreds."""
    return np.asarray(ndtri(places(count)))


def learn(reference: Floats, options: Options) -> tuple[Preparation, Floats, Autoregression]:
    """The preparation that `reference` calls for, the reference's own points, and the autoregression."""
    values = fill_absent(reference, options)
    model = Autoregression.fit(
        values, min(MAX_ORDER, (len(values) - options.lags) // 3) * (options.dependence == "auto")
    )
    values = model.residuals(values, fitted=True)
    width = values.shape[1]
    if options.uses_ranks:
        origin, unit, points = np.zeros(width), np.ones(width), normal_scores(values)
        ordered = np.ascontiguousarray(np.sort(values, axis=0).T)
    else:
        origin, unit = linear_scaling(values, options.kernel, options.standardize)
        points, ordered = (values - origin) / unit, np.empty((width, 0))
    preparation = Preparation(
        levels=np.array([model.mean, origin, unit, np.full(width, cutoff(points))]),
        coefficients=np.ascontiguousarray(model.coefficients.T),
        ordered=ordered,
        quantiles=_quantiles(ordered.shape[1]),
        past=np.zeros((width, model.order)),
        point=np.zeros((1, width * (options.lags + 1))),
    )
    return preparation, with_lags(points, options.lags), model


@njit(cache=True, inline="always")
def place(ordered: Floats, row: int, value: float) -> int:
    """The index into `places` of `value` among `ordered[row]`."""
    low, high = 0, ordered.shape[1]
    while low < high:
        middle = (low + high) >> 1
        below = ordered[row, middle] < value
        low, high = (middle + 1 if below else low), (high if below else middle)
    first, high = low, ordered.shape[1]
    if low == high or ordered[row, low] != value:
        return low
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if ordered[row, middle] <= value else (low, middle)
    return int(ordered.shape[1] + first + low)


@njit(cache=True, inline="always")
def prepare(rows: Floats, t: int, preparation: Preparation) -> None:
    """Take in `rows[t]`, and leave its point in `preparation.point`."""
    levels, coefficients, ordered, quantiles, past, point = preparation
    width, order, ranked = rows.shape[1], past.shape[1], ordered.shape[1] > 0
    for c in range(point.shape[1] - 1, width - 1, -1):
        point[0, c] = point[0, c - width]
    for c in range(width):
        value = rows[t, c]
        if math.isnan(value):
            value = -math.inf if ranked else 0.0
        value -= levels[0, c]
        if order:
            predicted = 0.0
            for lag in range(order - 1, -1, -1):
                predicted += coefficients[c, lag] * past[c, lag]
                past[c, lag] = past[c, lag - 1] if lag else (value if math.isfinite(value) else 0.0)
            value -= predicted
        if ranked:
            point[0, c] = quantiles[place(ordered, c, value)]
        else:
            point[0, c] = min(max((value - levels[1, c]) / levels[2, c], -levels[3, c]), levels[3, c])


@njit(cache=True)
def prepare_all(rows: Floats, preparation: Preparation) -> Floats:
    """The point of each row."""
    points = np.empty((len(rows), preparation.point.shape[1]))
    for t in range(len(rows)):
        prepare(rows, t, preparation)
        for c in range(points.shape[1]):
            points[t, c] = preparation.point[0, c]
    return points
