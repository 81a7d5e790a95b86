"""The one group of a kernel that the user names, with the paper's block statistic if that is asked for."""

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.features import groups
from scanb_plugins.core.features.kernels import Cosine, Kernel, Linear, fit_kernel
from scanb_plugins.core.features.nystrom import RANK, Features, kernel_features
from scanb_plugins.core.features.scaling import cutoff, linear_scaling, with_lags
from scanb_plugins.core.features.similarity import Similarity
from scanb_plugins.core.null.law import NullLaw, Spectrum
from scanb_plugins.core.null.ratio import Ratio
from scanb_plugins.core.options import Options
from scanb_plugins.core.progress import Advance
from scanb_plugins.core.search.group import Group, Limits
from scanb_plugins.core.statistic import block_statistics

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


def kernel_group(points: Points, options: Options, limits: Limits, advance: Advance) -> Group:
    """The group of scaled samples under the kernel in `options`."""
    features = features_of(points, options.kernel, options.seed)
    sums = groups.prefix_sums(lambda rows: features.as_new(points[rows]), len(points), advance)
    if options.n_blocks:
        return Blocks(sums, limits, points, features.similarity, options.n_blocks, options.seed)
    return Group(sums, limits)


class Blocks(Group):
    """Tests a break by the paper's Z_B: the test block is on its shorter side, and the N others on the longer."""

    def __init__(self, sums: Floats, limits: Limits, points: Points, kernel: Similarity, count: int, seed: int) -> None:
        super().__init__(sums, limits)
        self._points, self._kernel, self._count, self._seed = points, kernel, count, seed
        self.pooled = False

    def _rated(
        self, gain: float, ratio: Ratio, spectrum: Spectrum, sides: tuple[int, int, int]
    ) -> tuple[float, NullLaw | None]:
        start, split, end = sides
        test, pool = sorted((self._points[start:split][::-1], self._points[split:end]), key=len)
        size = min(len(test), len(pool) // self._count)
        if size < 2:
            return 0.0, super()._rated(gain, ratio, spectrum, sides)[1]
        partners = np.random.default_rng(self._seed).choice(len(pool), (size, self._count), replace=False)
        z = block_statistics(self._kernel, test[:size], pool, partners, np.zeros(size + 1))[-1, -1]
        rows = start + groups.evenly(end - start, _FITTED)
        pooled = Spectrum.of(self.sums[rows + 1] - self.sums[rows])
        law = NullLaw(pooled, np.array([size]), self.limits.calibration, self._count)
        # Dependence takes the same share of this statistic as of the pooled one.
        kept = min(
            1.0,
            gain
            / (float(self.gains(*np.array([sides]).T)[0]) * spectrum.eigenvalues.sum() + 1e-300)
            * pooled.eigenvalues.sum(),
        )
        diagonal = pooled.eigenvalues.sum() * (1 + 1 / self._count) / size
        return float(((z + diagonal) * (kept if self.limits.dependent else 1) - diagonal) / law.deviation[0]), law
