"""The pooled Scan B-statistic for any set of breaks in one kernel's features, and its p-value."""

import math
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.kernel.scan import Scan
from scanb_plugins.core.kernel.slow import FLOOR, SlowNoise, segment_means, within
from scanb_plugins.core.null.law import log_weighted_chi_squared

_RANK = 12
"""A change is followed on at most so many axes. Among clusters it is followed on one, since a burst moves them all."""
_OWN_VARIANCE = 2 / 3
"""A stretch that is rougher than the others is judged by its own variance to this power. The full power would also
count the chance part of that variance, and the part that the change itself brings."""
_LAGS = 24
_HIDDEN = 2.0
"""A long-run variance so many times the plain one may be that of other steps."""


class Evidence:
    """What a `scan` says of the segments between some `bounds`.

    The change lies along a few `axes`, and the statistic is the sum of their `heights`. The breaks must pass two tests,
    which ask different things. The one against `chance` pays for all of the kernel's axes, and for its share. The one
    against `slow` noise pays only for the change's own axes, and for the bank's share.
    """

    def __init__(self, scan: Scan, bounds: Ints) -> None:
        self.scan, self.bounds, self.lengths = scan, bounds, np.diff(bounds)
        (self.n, d), self.count = scan.features.shape, len(bounds) - 2
        self.means = np.diff(scan.sums[bounds], axis=0) / self.lengths[:, None]
        _, sizes, axes = np.linalg.svd(self.means * np.sqrt(self.lengths)[:, None], full_matrices=False)
        self.heights = sizes**2
        self.explained = float(np.clip(self.heights.sum() / scan.diagonal[-1], 1e-12, 1 - FLOOR))
        # An axis counts if it stands two deviations above the largest singular value of noise.
        edge = (1 - self.explained) * d / scan.freedom * (scan.freedom**0.5 + self.count**0.5 + 2) ** 2
        rank = np.count_nonzero(self.heights > edge) if scan.noise in ("levels", "wander") else 1
        self.axes = axes[: min(max(rank, 1), _RANK)].T
        self.along = self.axes.T @ scan.features.T
        """The features on those axes, with a row for each."""
        usual = np.sort(1 / self.lengths[1:] + 1 / self.lengths[:-1])[self.count // 2]
        self.noise = SlowNoise(scan, self.along, max(1, round(self.n * usual / 4)))

    @cached_property
    def _left(self) -> Floats:
        return within(self.noise.values, self.bounds)

    @cached_property
    def _variances(self) -> Floats:
        return np.asarray(np.mean(self._left**2, axis=1).clip(min=FLOOR))

    @cached_property
    def _dependence(self) -> Floats:
        """For each axis, the long-run variance within the segments over the plain one."""
        if self.scan.noise == "white":
            return np.ones(len(self.along))
        return self.noise.rated(self._left)[1] / self._variances

    @cached_property
    def long_run(self) -> Floats:
        """The long-run variance on each axis, within the segments."""
        return np.asarray(self._dependence * self._variances * self.along.var(axis=1).clip(min=1e-24))

    @cached_property
    def _tilts(self) -> Floats:
        """For each axis, the factor on its variance where the segments' means lie.

        A mean m on the side of a skew κ has 1 + κm/3, which is the correction of the paper's section 6 in Bernstein's
        form. A rough stretch has its own variance.
        """
        values = self.noise.values
        means = segment_means(values, self.bounds)
        skewed = 1 + np.mean(values**2 * values, axis=1, keepdims=True) * means / 3
        rough = (segment_means(self._left**2, self.bounds) / self._variances[:, None]) ** _OWN_VARIANCE
        parts = self.lengths * means**2 + 1e-300
        return np.asarray(parts.sum(axis=1) / np.sum(parts / np.maximum(skewed, rough).clip(min=2 / 3), axis=1))

    @cached_property
    def factors(self) -> Floats:
        """What multiplies the null variance on each axis of the change."""
        return self._dependence * self._tilts

    @cached_property
    def _elsewhere(self) -> float:
        """One such factor for all the other axes, from k(x, x) and their autocorrelations while those are plain."""
        scan, n, segments = self.scan, self.n, self.count + 1
        if scan.features.shape[1] == len(self.along):
            return 1.0
        squares = np.diff(scan.diagonal[self.bounds]) - self.lengths * np.einsum("ij,ij->i", self.means, self.means)
        total = max(float(squares.sum()), FLOOR)
        rough = squares / np.maximum(self.lengths - 1, 1) / (total / max(n - segments, 1))
        factor = float(np.maximum(rough, 1) @ (1 - self.lengths / n)) / self.count
        if scan.noise == "white":
            return factor
        left = scan.features - self.means.repeat(self.lengths, axis=0)
        memory, error = 0.0, 1 / math.sqrt(n * scan.freedom)
        for lag in range(1, min(_LAGS, n // 4) + 1):
            correlation = float(np.vdot(left[lag:], left[:-lag])) / total + segments / n  # the means took that off
            if correlation < error:
                break
            memory += correlation
        return factor * (1 + 2 * memory)

    @cached_property
    def _gain(self) -> float:
        """From the statistic to a deviance, since the change is no part of the noise's variance.

        On even axes that is Wilks' Λ with Bartlett's factor. Otherwise all the axes share one variance.
        """
        d = self.scan.features.shape[1] if self.scan.even else 1
        shares = (self.heights / self.n).clip(1e-12, 1 - FLOOR) if d > 1 else np.array([self.explained])
        return float(-np.log1p(-shares).sum() / shares.sum()) * max(1 - (d + self.count + 1) / 2 / self.n, 0)

    def log_tail(self, height: float, each: int, extra: int = 0) -> float:
        """The log of the spectral tail, with `each` degree of freedom on every axis and `extra` ones on the first."""
        weights, counts = self.scan.spectrum
        factors = self.factors[: 1 if extra else None]
        own = np.minimum(np.arange(len(factors)), len(weights) - 1)
        others = counts - np.bincount(own, minlength=len(counts))
        weights = np.append(weights[own] * factors, weights[others > 0] * self._elsewhere)
        freedom = np.append(np.full(len(factors), float(each + extra)), each * others[others > 0])
        return log_weighted_chi_squared(height * self._gain, weights, freedom, self.scan.calibration)

    @cached_property
    def steps(self) -> Floats:
        """The square of each step on each axis, in long-run variances, less the part that the axis took from noise."""
        squares = np.diff(self.means @ self.axes, axis=0) ** 2 / (self.long_run * self._tilts)
        by_chance = self.scan.features.shape[1] * (1 - 1 / self.scan.freedom)
        return np.asarray(squares * np.maximum(1 - by_chance / (self.heights[: len(self.along)] + 1e-300), 0.1))

    @cached_property
    def chance(self) -> float:
        """The log p-value of the statistic, with the search and the kernel's share."""
        scan, k, d = self.scan, self.count, self.scan.freedom
        log_p = self.log_tail(float(self.heights.sum()), k) + scan.log_places(self.steps.sum(axis=1)).sum()
        if k > 1 and d > 1:
            # States that come back differ along one axis. Its height has the tail of a χ² on the sum of the two
            # dimensions, times the volume of a tube (Kuriki and Takemura, 2001).
            tube = gammaln(np.array([1, k + d - 1, k, d]) / 2) @ [1, 1, -1, -1]
            one_axis = self.log_tail(float(self.heights[0]), 1, k - 1) + tube
            log_p = min(log_p, one_axis + scan.log_places(self.steps[:, 0]).sum())
        log_p -= math.lgamma(k + 1)
        if self._dependence[0] > _HIDDEN and scan.calibration == "spectral":
            # In slow noise a sharp step shows at its edge, which the likelihood sees and the means do not.
            log_p = min(log_p, self._against_none(d))
        return float(log_p - scan.log_share)

    @cached_property
    def slow(self) -> float:
        """The log p-value of the breaks against slow noise, with the search and the bank's share."""
        return self._against_none() - self.scan.log_bank_share

    def _against_none(self, axes: float | None = None) -> float:
        return self.noise.log_p(self.noise.fit(self.bounds), self.noise.fit(self.bounds[[0, -1]]), axes)
