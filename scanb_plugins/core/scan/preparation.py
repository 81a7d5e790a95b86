"""A reference's columns as the scan sees them: filtered, binned and scaled."""

import math
from dataclasses import dataclass

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.features.kernels import Multiscale
from scanb_plugins.core.features.scaling import cutoff, linear_scaling, with_lags
from scanb_plugins.core.null.dependence import Autoregression
from scanb_plugins.core.options import Options
from scanb_plugins.core.scan.bins import Bins
from scanb_plugins.core.scan.steps import Steps

_CELLS = 2**17
"""Filters are fitted to about so many values in one step, so that no update of a wide stream waits for them all."""


@dataclass(frozen=True)
class Preparation:
    """What was learned from the columns, and the reference's own `points`."""

    filters: Floats
    """For each column: its mean, origin, unit and cutoff, the least jump, then the autoregression's coefficients."""
    autoregression: Autoregression
    bins: Bins
    scores: Floats
    points: Floats


def prepare(values: Floats, options: Options, longest: int, walks: Points, rate: float) -> Steps[Preparation]:
    """Filter with lags up to `longest`. The columns that are `walks` are differenced first."""
    longest = min(longest, (len(values) - options.lags) // 3) * (options.dependence == "auto")
    width, step, parts = values.shape[1], 1 + _CELLS // len(values), []
    for first in range(0, max(width, 1), step):
        parts.append(Autoregression.fit(values[:, first : first + step], longest, walks[first : first + step]))
        yield
    model = Autoregression.joined(parts)
    residuals = model.residuals(values, fitted=True)
    bins = Bins.fit(np.ascontiguousarray(residuals.T))
    scores = bins.scores(gaps_lowest=True)
    yield
    filters = np.empty((width, 5 + model.order))
    filters[:, :5], filters[:, 0], filters[:, 5:] = (0, 0, 1, 1, np.inf), model.mean, model.coefficients.T
    for column in np.flatnonzero(model.coefficients.any(axis=0)):
        filters[column, 4] = _least_jump(residuals[:, column], rate / width)
    if options.uses_ranks:
        points = bins.of_reference(scores)
        left_out = bins.of_reference(bins.left_out()) if width > 1 or options.lags else points
    else:
        present = np.where(np.isnan(residuals), 0.0, residuals)  # an absent key counts as 0, as in river
        filters[:, 1], filters[:, 2] = origin, unit = linear_scaling(present, options.kernel, options.standardize)
        with np.errstate(over="ignore"):
            points = (present - origin) / unit
        filters[:, 3] = limit = cutoff(points)
        points = np.clip(points, -limit, limit)
        left_out = points * (len(points) / (len(points) - 1)) if isinstance(options.kernel, Multiscale) else points
    points = points if left_out is points else _as_if_new(points, left_out)
    return Preparation(filters, model, bins, scores, np.ascontiguousarray(with_lags(points, options.lags)))


def _as_if_new(points: Floats, left_out: Floats) -> Floats:
    """The reference's points, each as it would have been had it been `left_out` of the reference.

    A sample is less extreme on a scale that it helped to set, and over many columns that adds up. Points whose length
    recurs stay as they are, since new ones will have that very length.
    """
    lengths = np.frexp(np.einsum("ij,ij->i", points, points))[0].astype(np.float32)
    _, which, counts = np.unique(lengths, return_inverse=True, return_counts=True)
    return np.where(counts[which, None] > 1, points, left_out)


def _least_jump(innovations: Floats, rate: float) -> float:
    """The size that an innovation reaches at a twentieth of `rate`, or twice the largest.

    The largest quarter are given a generalised Pareto law by probability-weighted moments (Hosking and Wallis, 1987).
    Its tail is no lighter than an exponential one, and no heavier than one with a variance.
    """
    sizes = np.sort(np.abs(innovations[~np.isnan(innovations)]))
    tail = sizes[-max(3, len(sizes) // 4) :]
    excess = tail[1:] - tail[0]
    mean, weighted = float(excess.mean()), float(excess @ np.linspace(1, 0, len(excess))) / len(excess)
    shape = min(max(2 - mean / max(mean - 2 * weighted, 1e-300), 1e-6), 0.5)
    rare = tail[0] + mean * (1 - shape) * math.expm1(shape * math.log(5 / rate)) / shape
    return float(max(rare, 2 * tail[-1])) or math.inf
