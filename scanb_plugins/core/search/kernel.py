"""The samples and the features of a kernel that the user names."""

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.kernel import groups
from scanb_plugins.core.kernel.kernels import Cosine, Kernel, Linear, fit_kernel
from scanb_plugins.core.kernel.nystrom import RANK, Features, kernel_features
from scanb_plugins.core.table.scaling import cutoff, linear_scaling, with_lags

_FITTED = 1_000


def scaled(values: Points, kernel: Kernel, standardize: bool) -> tuple[Points, Floats]:
    """The samples as the kernel sees them, and each column's unit."""
    if kernel.takes_objects:
        return values, np.ones(1)
    origin, unit = linear_scaling(values, kernel, standardize)
    with np.errstate(over="ignore"):
        points = (values - origin) / unit
    far = cutoff(points)
    return np.clip(points, -far, far), unit


def lagged(points: Points, lags: int) -> Points:
    """Each sample with `lags` of its neighbours, from both sides so that a break stays where it was."""
    return with_lags(np.pad(points, ((lags - lags // 2, lags // 2), (0, 0)), "edge"), lags) if lags else points


def features_of(points: Points, kernel: Kernel, seed: int, rank: int = RANK) -> Features:
    """The kernel's features. Those of the linear and cosine kernels are exact, since their rank is the width."""
    rng = np.random.default_rng(seed)
    rows = groups.evenly(len(points), _FITTED)
    if points.dtype != object and len(points) > _FITTED:  # rare values need landmarks too
        rows = np.union1d(rows, np.r_[points.argmin(axis=0)[:8], points.argmax(axis=0)[:8]])
    similarity = fit_kernel(kernel, points[rows])
    if isinstance(kernel, Cosine) or rank > RANK:
        exact = isinstance(kernel, Linear | Cosine)
        return Features.fit(similarity, points[rows], rng, max(rank, 4 * RANK), 1e-9 if exact else 1e-4)
    return kernel_features(kernel, similarity, points[rows], rng)
