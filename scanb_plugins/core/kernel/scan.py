"""One kernel's features in time order, with what its scan needs: their sums, their spectrum and their places."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, evenly
from scanb_plugins.core.kernel.noise import Noise, slowest_rate
from scanb_plugins.core.kernel.statistic import running
from scanb_plugins.core.null import rates

_FITTED = 1_000
_DISTINCT = 16
"""So many of a kernel's eigenvalues count one by one in its law, and the others by their mean."""
_FLAT = 1e-3
"""An axis with under this share of the first one's variance is dropped, and not evened out."""


@dataclass(frozen=True, eq=False)
class Scan:
    """A kernel of some `kind` `about` some columns, with its `standardised` features and its share of alpha.

    Positions count the features, which are `hop` rows apart, and a segment has at least `shortest` of them.
    """

    kind: str
    features: Floats
    shortest: int
    noise: Noise
    log_share: float = 0.0
    about: tuple[int, ...] = ()
    hop: int = 1
    even: bool = True
    """Whether every axis has a variance of 1. Otherwise they keep the kernel's weights, whose mean is 1."""
    calibration: str = "spectral"
    by_row: Floats | None = None
    """The features of single rows, if each of the others is their total over a cell."""
    hope: float = -math.inf
    """The screen's log p-value, with the share."""
    log_bank_share: float = 0.0
    """The share of all the kernels together, over the number of columns in which its like show something."""
    series: int = 0
    """The rows in the whole series, if these features are of a part."""

    @cached_property
    def sums(self) -> Floats:
        """The features' prefix sums."""
        return running(self.features)

    @cached_property
    def diagonal(self) -> Floats:
        """The prefix sums of k(x, x)."""
        return running(np.einsum("ij,ij->i", self.features, self.features))

    @property
    def slowest(self) -> float:
        """The least rate at which the clusters in its noise fade."""
        return slowest_rate(self.series or len(self.features) * self.hop, self.hop)

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """The kernel's eigenvalues, largest first, and how many axes have each.

        Those of a sample are too far apart. They are drawn to their mean until their squares add up to the unbiased
        m₂ of Lemma 3.1, in which no row is paired with itself.
        """
        d = self.features.shape[1]
        if self.even or d == 1:
            return np.ones(1), np.full(1, float(d))
        sample = self.features[evenly(len(self.features), _FITTED)]
        n, own = len(sample), np.einsum("ij,ij->i", sample, sample)
        unit = d / (own.sum() or 1)
        found = np.linalg.eigvalsh(sample.T @ sample if d <= n else sample @ sample.T)[::-1] * unit
        m2 = (found @ found - own @ own * unit**2) * (1 + 1 / n) - (d / n) ** 2  # the last term is from centring
        shrinkage = math.sqrt(np.clip((m2 - d) / (abs(found @ found - d) + 1e-12), 0, 1))
        top = (1 + shrinkage * (found[: min(_DISTINCT, d - 1)] - 1)).clip(min=1e-9)
        rest = d - len(top)
        return np.append(top, max((d - top.sum()) / rest, 1e-9)), np.append(np.ones(len(top)), rest)

    @cached_property
    def freedom(self) -> float:
        """The number of equal axes that would give the statistic the same relative variance (Satterthwaite)."""
        weights, counts = self.spectrum
        return float((weights @ counts) ** 2 / (weights**2 @ counts))

    def log_places(self, steps: Floats) -> Floats:
        """The log of the number of distinct places for each break of a set, from their squared sizes.

        It is the local factor of Theorem 4.1, over the rows that the shortest segments leave free.
        """
        n = len(self.features)
        free = max(n - (len(steps) + 1) * self.shortest, n / 4)
        return np.asarray(np.log1p(free * np.exp(rates.log_local(steps + 1e-12))))


def splits_between(first: int, last: int, n: int, hop: int, shortest: int) -> Ints:
    """The splits among n features for the rows from `first` to `last`. The earliest may leave a shorter block."""
    start = max(round(first / hop), 1)
    fewest = 1 if hop == 1 else 3
    return np.arange(start, max(min(round(last / hop), n - shortest), min(start, n - fewest)) + 1)


def without_gaps(features: Floats) -> Floats:
    """The features with their means in their gaps."""
    if not np.isnan(features.sum()):
        return features
    gaps = np.isnan(features)
    return np.where(gaps, np.where(gaps, 0, features).sum(axis=0) / np.sum(~gaps, axis=0).clip(min=1), features)


def standardised(features: Floats, even: bool) -> Floats:
    """Cells × kernels × axes about their means. Each axis has a variance of 1, or has on average."""
    features = without_gaps(features)
    n, _, axes = features.shape
    features = features - np.einsum("ijk->jk", features) / n
    if axes == 1 or not even:
        variances = np.einsum("ijk,ijk->j", features, features) / (n * axes)
        features *= np.where(variances > 1e-12, (variances + 1e-300) ** -0.5, 0)[:, None]
        return np.asarray(features)
    by_kernel = features.transpose(1, 0, 2)
    variances, vectors = np.linalg.eigh(by_kernel.mT @ by_kernel / n)
    kept = variances > _FLAT * variances[:, -1:] + 1e-12
    evening = vectors * (kept / np.sqrt(np.abs(variances) + 1e-300))[:, None]
    return np.asarray((by_kernel @ evening).transpose(1, 0, 2))
