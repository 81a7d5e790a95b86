"""A reference's innovations as the scan sees them: binned and scaled."""

from dataclasses import dataclass

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.options import Options
from scanb_plugins.core.similarity.kernels import Multiscale
from scanb_plugins.core.stream.calibration.bins import Bins
from scanb_plugins.core.stream.steps import Steps
from scanb_plugins.core.table.scaling import cutoff, linear_scaling, with_lags


@dataclass(frozen=True)
class Preparation:
    """What was learned from the columns, and the reference's own `points`."""

    scaling: Floats
    """Each column's origin, unit and cutoff."""
    bins: Bins
    scores: Floats
    points: Floats


def prepare(innovations: Floats, options: Options) -> Steps[Preparation]:
    """Bin each column, and make the points."""
    width = innovations.shape[1]
    bins = Bins.fit(np.ascontiguousarray(innovations.T))
    scores, scaling = bins.scores(gaps_lowest=True), np.ones((width, 3))
    yield None
    if options.uses_ranks:
        points = bins.of_reference(scores)
        left_out = bins.of_reference(bins.left_out()) if width > 1 or options.lags else points
    else:
        present = np.where(np.isnan(innovations), 0.0, innovations)  # an absent key counts as 0, as in river
        scaling[:, 0], scaling[:, 1] = origin, unit = linear_scaling(present, options.kernel, options.standardize)
        with np.errstate(over="ignore"):
            points = (present - origin) / unit
        scaling[:, 2] = limit = cutoff(points)
        points = np.clip(points, -limit, limit)
        left_out = points * (len(points) / (len(points) - 1)) if isinstance(options.kernel, Multiscale) else points
    points = points if left_out is points else _as_if_new(points, left_out)
    return Preparation(scaling, bins, scores, np.ascontiguousarray(with_lags(points, options.lags)))


def _as_if_new(points: Floats, left_out: Floats) -> Floats:
    """The reference's points, each as it would have been had it been `left_out` of the reference.

    A sample is less extreme on a scale that it helped to set, and over many columns that adds up. Points whose length
    recurs stay as they are, since new ones will have that very length.
    """
    lengths = np.frexp(np.einsum("ij,ij->i", points, points))[0].astype(np.float32)
    _, which, counts = np.unique(lengths, return_inverse=True, return_counts=True)
    return np.where(counts[which, None] > 1, points, left_out)
