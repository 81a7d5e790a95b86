"""The law of the innovations: Gaussian or Student's, of an even size or of one that follows their recent size."""

import numpy as np
from scipy.signal import lfilter
from scipy.special import gammaln

from scanb_plugins.core.arrays import Floats, soft_minimum

_FREEDOMS = {300.0: 0.5, 8.0: 0.25, 4.0: 0.25}
"""The degrees of freedom on offer, with their prior weights. The first is as good as Gaussian."""
_CLUSTERS = {(0.0, 0.0): 0.7, (0.5, 0.88): 0.15, (0.9, 0.75): 0.15}
"""The share of the variance that follows the recent squares, and how slowly they are forgotten, as in GARCH."""
_LARGEST = 25.0
"""A square counts towards a variance as at most this many times the mean."""


class Tails:
    """The likely laws of each row of squared innovations. `excess` is their deviance less that of a Gaussian law."""

    def __init__(self, squares: Floats, clusters: bool) -> None:
        d, n = squares.shape
        mean = squares.mean(axis=1, keepdims=True)
        self._clusters = list(_CLUSTERS)[: None if clusters else 1]
        self._cap = _LARGEST * mean
        capped = np.minimum(squares, self._cap)
        self._typical = capped.mean(axis=1, keepdims=True)
        variances = self._followed(capped)
        self._scales = (capped / variances).mean(axis=2, keepdims=True)
        variances *= self._scales
        freedoms = np.array(list(_FREEDOMS))[:, None, None]
        constants = np.log(freedoms / 2 - 1) + 2 * (gammaln(freedoms / 2) - gammaln(freedoms / 2 + 0.5))
        prior = np.outer(list(_FREEDOMS.values()), [_CLUSTERS[each] for each in self._clusters])
        ratios = squares / variances
        totals = np.array([(each + 1) * _log_total(1 + ratios / (each - 2)) for each in _FREEDOMS]) + n * constants
        totals += _log_total(variances / mean) + n * np.log(mean[:, 0])
        totals = (totals - 2 * np.log(prior)[..., None]).reshape(-1, d)
        self.excess: Floats = soft_minimum(totals.T) - n * (np.log(mean[:, 0]) + 1)
        freedom, self._cluster = np.divmod(totals.argmin(axis=0), len(variances))
        self.freedom: Floats = freedoms[freedom, 0]
        """Each row's degrees of freedom, as a column."""
        self.plain = not (freedom.any() or self._cluster.any())
        """Whether every row is Gaussian and even."""

    def _followed(self, squares: Floats) -> Floats:
        """The variance at each sample under each kind of clustering."""
        excess = squares - self._typical
        recent = [share * lfilter([0, 1 - decay], [1, -decay], excess) for share, decay in self._clusters[1:]]
        return np.asarray(self._typical + np.array([0 * excess, *recent]))

    def deviances(self, squares: Floats) -> Floats:
        """The deviance of each of some other squares under the likeliest law, up to a constant."""
        variances = self._followed(np.minimum(squares, self._cap)) * self._scales
        variance = variances[self._cluster, np.arange(len(squares))]
        return np.asarray(_student(squares / variance, self.freedom) + np.log(variance))


def _log_total(values: Floats) -> Floats:
    """The sum of the logarithms along the last axis. A product costs far less, and one of eight cannot overflow."""
    whole = values.shape[-1] // 8 * 8
    products = values[..., :whole].reshape(*values.shape[:-1], 8, -1).prod(axis=-2)
    return np.asarray(np.log(products).sum(axis=-1) + np.log(values[..., whole:]).sum(axis=-1))


def _student(squares: Floats, freedom: Floats) -> Floats:
    """−2 log of the density of Student's law of variance 1, less its value at 0."""
    return np.asarray((freedom + 1) * np.log(1 + squares / (freedom - 2)))
