"""The law of the innovations: Gaussian or Student's, of an even size or of one that follows their recent size."""

import numpy as np
from scipy.signal import lfilter
from scipy.special import gammaln

from scanb_plugins.core.arrays import Floats, soft_minimum

_FREEDOMS = np.array([300.0, 8.0, 4.0])
"""The degrees of freedom on offer. The first is as good as Gaussian."""
_CLUSTERS = ((0.0, 0.0), (0.5, 0.88), (0.9, 0.75))
"""The share of the variance that follows the recent squares, and how slowly they are forgotten, as in GARCH."""
_PRICES = -2 * np.log(np.outer([0.5, 0.25, 0.25], [0.7, 0.15, 0.15]))
"""From the prior weights of those two."""
_CONSTANTS = (np.log(_FREEDOMS / 2 - 1) + 2 * (gammaln(_FREEDOMS / 2) - gammaln(_FREEDOMS / 2 + 0.5)))[:, None]
"""−2 log of the density at 0 of Student's law with a variance of 1, less that of the Gaussian law."""
_LARGEST = 25.0
"""A square counts towards a variance as at most this many times the mean."""


class Tails:
    """The likely laws of some squared innovations. `excess` is their deviance less that of a Gaussian law."""

    def __init__(self, squares: Floats, clusters: bool) -> None:
        n, mean = len(squares), float(squares.mean())
        self._clusters, self._cap = _CLUSTERS[: None if clusters else 1], _LARGEST * mean
        capped = np.minimum(squares, self._cap)
        self._typical = float(capped.mean())
        variances = np.array([self._followed(capped, kind) for kind in range(len(self._clusters))])
        self._scales = (capped / variances).mean(axis=1)
        variances *= self._scales[:, None]
        ratios = squares / variances
        totals = np.array([(each + 1) * _log_total(1 + ratios / (each - 2)) for each in _FREEDOMS])
        totals += _log_total(variances / mean) + n * _CONSTANTS + _PRICES[:, : len(variances)]
        self.excess = float(soft_minimum(totals.ravel())) - n
        freedom, self._kind = divmod(int(totals.argmin()), len(variances))
        self.freedom = float(_FREEDOMS[freedom])
        self.plain = not (freedom or self._kind)
        """Whether the law is Gaussian and even."""

    def _followed(self, squares: Floats, kind: int) -> Floats:
        """The variance at each sample under one kind of clustering."""
        share, decay = self._clusters[kind]
        if not share:
            return np.full(len(squares), self._typical)
        return np.asarray(self._typical + lfilter([0, share * (1 - decay)], [1, -decay], squares - self._typical))

    def deviances(self, squares: Floats) -> Floats:
        """The deviance of each of some other squares under the likeliest law, up to a constant."""
        variances = self._followed(np.minimum(squares, self._cap), self._kind) * self._scales[self._kind]
        return np.asarray((self.freedom + 1) * np.log1p(squares / variances / (self.freedom - 2)) + np.log(variances))


def _log_total(values: Floats) -> Floats:
    """The sum of the logarithms along the last axis. A product costs far less, and one of eight cannot overflow."""
    whole = values.shape[-1] // 8 * 8
    products = values[..., :whole].reshape(*values.shape[:-1], 8, -1).prod(axis=-2)
    return np.asarray(np.log(products).sum(axis=-1) + np.log(values[..., whole:]).sum(axis=-1))
