"""The paper's offline baselines (its section 5.1): Hotelling's T² and the Gaussian GLR."""

import abc
import heapq

import numpy as np
from numpy.typing import NDArray
from ruptures.exceptions import BadSegmentationParameters

from scanb_plugins.compare.scored import ScoredEstimator
from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.options import check_int

_TINY = 1e-12  # of the whole variance: keeps the statistics finite where a segment is constant
_CHUNK_ENTRIES = 2**20


def whitening(x: Floats) -> tuple[Floats, Floats]:
    """The mean, and a matrix that gives the centred rows a scatter of I. Directions that never vary are dropped."""
    mean = x[0] + (x - x[0]).mean(axis=0)
    scale = np.abs(x - mean).max(axis=0)
    scale[scale == 0] = 1
    _, singular, axes = np.linalg.svd((x - mean) / scale, full_matrices=False)
    varies = singular > 1e-7 * singular[0]
    return mean, axes[varies].T / singular[varies] / scale[:, None]


class _BinarySegmentation(ScoredEstimator):
    """A test for one change, applied again to each side of every break that it finds."""

    def __init__(self, min_size: int | None = None) -> None:
        self.min_size = None if min_size is None else check_int("min_size", min_size, 1)

    @abc.abstractmethod
    def _least_size(self, columns: int) -> int:
        """The shortest segment for which the statistic exists."""

    @abc.abstractmethod
    def _statistic(self, z: Floats, splits: NDArray[np.intp]) -> Floats:
        """The statistic at each split of rows whose mean is 0 and whose scatter is I."""

    def _scores(self, x: Floats) -> Floats:
        least = self._least_size(x.shape[1])
        if self.min_size is not None and self.min_size < least:
            raise ValueError(f"min_size must be at least {least} for {x.shape[1]} columns, got {self.min_size}")
        self._size = self.min_size or least
        return self._scan(x)

    def _breaks(self, x: Floats, score: Floats, most: float, floor: float) -> list[int]:
        bkps: list[int] = []
        queue = [_best(score, 0)]
        while len(bkps) < most and -queue[0][0] > floor:
            _, start, split, end = heapq.heappop(queue)
            bkps.append(split)
            for a, b in ((start, split), (split, end)):
                heapq.heappush(queue, _best(self._scan(x[a:b]), a))
        if len(bkps) < most < np.inf:
            raise BadSegmentationParameters(f"found room for {len(bkps)} breaks, not n_bkps={most}")
        return bkps

    def _scan(self, x: Floats) -> Floats:
        score = np.full(len(x), np.nan)
        splits = np.arange(self._size, len(x) - self._size + 1)
        if len(splits) and len(x) >= x.shape[1] + 2:
            mean, whiten = whitening(x)
            score[splits] = self._statistic((x - mean) @ whiten, splits) if whiten.size else 0
        return score


def _best(score: Floats, start: int) -> tuple[float, int, int, int]:
    """A segment's entry in a heap that yields the strongest split first."""
    score = np.nan_to_num(score, nan=-np.inf)
    split = int(score.argmax())
    return -float(score[split]), start, start + split, start + len(score)


class Hotelling(_BinarySegmentation):
    """Hotelling's two-sample T² at every split, as a ruptures estimator. It sees changes of mean.

    T²(τ) = τ(n − τ)/n · (x̄ − x̄*)ᵀ Σ⁻¹ (x̄ − x̄*), with the means and the pooled covariance of the two sides.
    Several changes are found by binary segmentation.

    Parameters
    ----------
    min_size : int, optional
        The shortest segment: 1 by default.

    Attributes
    ----------
    score : array
        The statistic for one change at each index of the fitted signal, and NaN where there can be none.

    Examples
    --------
    >>> import numpy as np
    >>> signal = np.random.default_rng(0).normal(size=(200, 2)) + np.repeat([[0], [2]], 100, axis=0)
    >>> Hotelling().fit_predict(signal, pen=25)
    [100, 200]
    """

    def _least_size(self, columns: int) -> int:
        return 1

    def _statistic(self, z: Floats, splits: NDArray[np.intp]) -> Floats:
        # The pooled scatter is the whole scatter less a term of rank one, so no split needs an inverse of its own.
        n = len(z)
        between: Floats = np.sum(z.cumsum(axis=0)[splits - 1] ** 2, axis=1) * n / (splits * (n - splits))
        return (n - 2) * between / np.maximum(1 - between, _TINY)


class GaussianGLR(_BinarySegmentation):
    """The Gaussian likelihood ratio at every split, as a ruptures estimator. It sees changes of mean and covariance.

    ℓ(τ) = n log|Σ| − τ log|Σ₁| − (n − τ) log|Σ₂|, with the covariances of the whole and of the two sides.
    Several changes are found by binary segmentation.

    Parameters
    ----------
    min_size : int, optional
        The shortest segment. The default, as in the paper, is the least possible: one more than the number of
        columns. Such short segments have nearly singular covariances, and a few times that gives far more power.

    Attributes
    ----------
    score : array
        As in `Hotelling`.

    Examples
    --------
    >>> import numpy as np
    >>> signal = np.random.default_rng(0).normal(size=200) * np.repeat([1, 5], 100)
    >>> GaussianGLR(min_size=10).fit_predict(signal, pen=25)
    [100, 200]
    """

    def _least_size(self, columns: int) -> int:
        return columns + 1

    def _statistic(self, z: Floats, splits: NDArray[np.intp]) -> Floats:
        n = len(z)
        z = z * np.sqrt(n)  # now log|Σ| = 0
        statistic: Floats = -splits * _log_dets(z)[splits - 1] - (n - splits) * _log_dets(z[::-1])[n - splits - 1]
        return statistic


def _log_dets(z: Floats) -> Floats:
    """log|Σ| of the first 1, 2, ... rows, a chunk at a time so that memory does not grow with n·d²."""
    n, d = z.shape
    sizes = np.arange(1, n + 1)
    means = z.cumsum(axis=0) / sizes[:, None]
    # Welford's update: each row adds the outer product of this to the scatter.
    steps = (z - np.roll(means, 1, axis=0)) * np.sqrt((sizes - 1) / sizes)[:, None]
    result, scatter, chunk = np.empty(n), np.zeros((d, d)), max(1, _CHUNK_ENTRIES // d**2)
    for start in range(0, n, chunk):
        rows = slice(start, start + chunk)
        scatters = scatter + (steps[rows, :, None] * steps[rows, None, :]).cumsum(axis=0)
        result[rows] = np.linalg.slogdet(scatters / sizes[rows, None, None] + _TINY * np.eye(d))[1]
        scatter = scatters[-1]
    return result
