"""A kernel that the user names: its samples, its features, and its scan as a bank of one."""

import math

import numpy as np

from scanb_plugins.core.arrays import Floats, Points, evenly
from scanb_plugins.core.kernel.noise import Noise
from scanb_plugins.core.kernel.nystrom import RANK, Features, kernel_features
from scanb_plugins.core.kernel.scan import Scan, standardised
from scanb_plugins.core.model.spikes import SPIKE, spikes
from scanb_plugins.core.options import Options
from scanb_plugins.core.similarity.kernels import Cosine, Kernel, Linear, fit_kernel
from scanb_plugins.core.table.scaling import cutoff, linear_scaling

_FITTED = 1_000


def scaled(values: Points, kernel: Kernel, standardize: bool, fitted: int | None = None) -> tuple[Points, Floats]:
    """The samples as the kernel sees them, and each column's unit, which comes from the first `fitted` rows."""
    if kernel.takes_objects:
        return values, np.ones(1)
    origin, unit = linear_scaling(values[:fitted], kernel, standardize)
    with np.errstate(over="ignore"):
        points = (values - origin) / unit
    far = cutoff(points[:fitted])
    return np.clip(points, -far, far), unit


def features_of(points: Points, kernel: Kernel, seed: int, rank: int = RANK) -> Features:
    """The kernel's features. Those of the linear and cosine kernels are exact, since their rank is the width."""
    rng = np.random.default_rng(seed)
    rows = evenly(len(points), _FITTED)
    if points.dtype != object and len(points) > _FITTED:  # rare values need landmarks too
        rows = np.union1d(rows, np.r_[points.argmin(axis=0)[:8], points.argmax(axis=0)[:8]])
    similarity = fit_kernel(kernel, points[rows])
    if isinstance(kernel, Cosine) or rank > RANK:
        exact = isinstance(kernel, Linear | Cosine)
        return Features.fit(similarity, points[rows], rng, max(rank, 4 * RANK), 1e-9 if exact else 1e-4)
    return kernel_features(kernel, similarity, points[rows], rng)


def named_scan(points: Points, options: Options, shortest: int, share: float) -> list[Scan]:
    """The bank of one for the kernel that the `options` name, fitted on these points. Spikes have no say in a mean."""
    features = features_of(points, options.kernel, options.seed).as_new(points)
    if isinstance(options.kernel, Linear) and min(len(points), 2 * shortest) >= 2 * SPIKE:
        features -= np.column_stack([spikes(feature) for feature in features.T])
    return scan_of(features, options, shortest, share)


def scan_of(features: Floats, options: Options, shortest: int, share: float, hop: int = 1) -> list[Scan]:
    """The bank of one for any features, which keep their own weights. It is empty if they do not vary."""
    features = features / (np.abs(features).max(initial=0) or 1)
    if not features.size or not (features := standardised(features[:, None], even=False)[:, 0]).any():
        return []
    noise: Noise = "levels" if options.measures_dependence else "white"
    return [Scan("kernel", features, shortest, noise, math.log(share), (), hop, False, options.calibration)]
