"""The paper's baseline on real data: the relative density ratio of Liu, Yamada, Collier and Sugiyama (2013)."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import find_peaks
from scipy.spatial.distance import pdist, squareform

from scanb_plugins.compare.scored import ScoredEstimator
from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.options import check_int, check_real

_MAX_WIDTH = 1000


class RuLSIF(ScoredEstimator):
    """Relative unconstrained least-squares importance fitting in a sliding window, as a ruptures estimator.

    The ratio p / (αp + (1 − α)q) of the densities in the window's two halves is fitted by a sum of Gaussian kernels.
    The score is the Pearson divergence that the fit implies, summed over both directions. Each fit chooses its own
    bandwidth and regularisation by cross-validation, which makes it slow: about 10 ms a position at the defaults.
    Breaks are peaks at least half a window apart, so there may be fewer than `n_bkps`, as in ``ruptures.Window``.

    Parameters
    ----------
    width : int
        The window, both halves together, as in ``ruptures.Window``. At most 1,000.
    jump : int
        Only multiples of this are scored.
    alpha : float
        The mixing weight α, from 0 to below 1. It is not a significance level.
    lags : int
        The number of previous samples joined to each one.
    scales : list of floats
        The bandwidths to try, as multiples of the median distance within the window.
    ridges : list of floats
        The regularisations to try.
    folds : int
        The number of contiguous folds.

    Attributes
    ----------
    score : array
        The score of a change at each index of the fitted signal, and NaN where none was computed.

    Examples
    --------
    >>> import numpy as np
    >>> signal = np.random.default_rng(0).normal(size=200) + np.repeat([0, 3], 100)
    >>> RuLSIF(width=60, jump=10).fit_predict(signal, n_bkps=1)
    [100, 200]
    """

    def __init__(
        self,
        width: int = 100,
        *,
        jump: int = 5,
        alpha: float = 0.1,
        lags: int = 0,
        scales: Sequence[float] = (0.25, 0.5, 1.0, 2.0, 4.0),
        ridges: Sequence[float] = (0.001, 0.01, 0.1, 1.0, 10.0),
        folds: int = 5,
    ) -> None:
        self.folds = check_int("folds", folds, 2)
        self.width = check_int("width", width, 2 * self.folds)
        if self.width > _MAX_WIDTH:
            raise ValueError(f"width must be at most {_MAX_WIDTH}, since a fit's time grows as its cube; got {width}")
        self.jump = check_int("jump", jump, 1)
        self.alpha = 0.0 if alpha == 0 else check_real("alpha, if not 0,", alpha, 0, 1)
        self.lags = check_int("lags", lags, 0)
        self.scales = [check_real("each of scales", scale, 0) for scale in np.ravel(scales)]
        self.ridges = [check_real("each of ridges", ridge, 0) for ridge in np.ravel(ridges)]
        if not self.scales or not self.ridges:
            raise ValueError("scales and ridges must each hold at least one value")

    def _scores(self, x: Floats) -> Floats:
        half, score = self.width // 2, np.full(len(x), np.nan)
        for split in range(0, len(x) - half + 1, self.jump):
            if split >= half + self.lags:
                window = x[split - half - self.lags : split + half]
                score[split] = self._window_score(
                    sliding_window_view(window, self.lags + 1, axis=0).reshape(2 * half, -1)
                )
        return score

    def _breaks(self, x: Floats, score: Floats, most: float, floor: float) -> list[int]:
        score = np.nan_to_num(score, nan=-np.inf)
        peaks = find_peaks(score, distance=self.width // 2)[0]
        ranked = sorted((int(peak) for peak in peaks if score[peak] > floor), key=lambda peak: -score[peak])
        return ranked[: int(min(most, len(ranked)))]

    def _window_score(self, window: Floats) -> float:
        spread = np.ptp(window, axis=0).max()
        if spread == 0:
            return 0.0
        distances = pdist((window - window[0]) / spread)
        bandwidths = np.median(distances[distances > 0]) * np.array(self.scales)
        gram = np.exp(-0.5 * (squareform(distances) / bandwidths[:, None, None]) ** 2)
        left, right = slice(len(window) // 2), slice(len(window) // 2, None)
        return sum(self._divergence(gram[:, p, p], gram[:, q, p]) for p, q in ((left, right), (right, left)))

    def _divergence(self, own: Floats, other: Floats) -> float:
        """From kernel values [bandwidth, sample, centre] for the two halves, with the centres in `own`."""
        everything = np.arange(own.shape[1])
        ridges = np.array(self.ridges)
        losses = np.zeros((len(own), len(ridges)))
        for test in np.array_split(everything, self.folds):
            train = np.delete(everything, test)
            weights = self._weights(own[:, train], other[:, train], ridges)
            losses += self._loss(own[:, test] @ weights, other[:, test] @ weights)
        bandwidth, ridge = divmod(int(losses.argmin()), len(ridges))
        own, other = own[[bandwidth]], other[[bandwidth]]
        weights = self._weights(own, other, ridges[[ridge]])
        return -float(self._loss(own @ weights, other @ weights)[0, 0]) - 0.5

    def _weights(self, own: Floats, other: Floats, ridges: Floats) -> Floats:
        """θ = (H + λI)⁻¹ h, as [bandwidth, centre, ridge]."""
        second = (self.alpha * own.mT @ own + (1 - self.alpha) * other.mT @ other) / own.shape[1]
        systems = second[:, None] + ridges[:, None, None] * np.eye(own.shape[2])
        return np.asarray(np.linalg.solve(systems, own.mean(axis=1)[:, None, :, None])[..., 0].mT, dtype=float)

    def _loss(self, own: Floats, other: Floats) -> Floats:
        """The squared error of the fitted ratios [bandwidth, sample, ridge], less a constant."""
        loss: Floats = (self.alpha / 2 * own**2 + (1 - self.alpha) / 2 * other**2 - own).mean(axis=1)
        return loss
