"""The paper's block statistic Z_B, for every block size at once."""

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.kernel.null.law import Spectrum
from scanb_plugins.core.kernel.similarity import Formula, Similarity

_BATCH = 200_000


def block_statistics(
    similarity: Similarity, sample: Points, pool: Points, partners: Ints, sums: Floats, start: int = 0
) -> Floats:
    """Z_B of equations (3.1) and (3.3): a row for each time from `start` on, and a column for each B from 2.

    `pool[partners[t]]` are the N reference samples that stand beside `sample[t]`, one in each reference block.
    `sums[B]` is the sum of h over the pairs among the last B times. It has a place for each B from 0 to the largest,
    starts as zeros, and is carried forward in place. Z_B means something once B samples have been seen.
    """
    largest = len(sums) - 1
    statistics = np.empty((len(sample) - start, largest - 1))
    batch = max(1, _BATCH // (largest * partners.shape[1]))
    for first in range(start, len(sample), batch):
        now = np.arange(first, min(first + batch, len(sample)))[:, None]
        before = np.maximum(now - np.arange(1, min(largest, now[-1, 0] + 1)), 0)
        _recurse(_h(similarity, sample, pool, partners, now, before), sums, statistics[first - start :])
    return statistics


def _h(similarity: Similarity, y: Points, x: Points, partners: Ints, now: Ints, before: Ints) -> Floats:
    """h of equation (2.2) between two times, averaged over the reference blocks."""
    pairs, x_now, x_before = similarity.pairs, partners[now], partners[before]
    across = pairs(x, x_now, y, before[..., None]) + pairs(x, x_before, y, now[..., None])
    return np.asarray(pairs(y, now, y, before) + (pairs(x, x_now, x, x_before) - across).mean(axis=2))


def _recurse(h: Floats, sums: Floats, statistics: Floats) -> None:
    """S_B(t) = S_{B−1}(t−1) + Σ h(t, j) over the B − 1 times before t. Nothing is subtracted, so no error builds up."""
    sizes = np.arange(2, len(sums))
    rows = np.cumsum(h, axis=1)[:, np.minimum(sizes - 2, h.shape[1] - 1)] if h.size else np.zeros((len(h), 1))
    for t, row in enumerate(rows):
        statistics[t] = sums[2:] = sums[1:-1] + row
    statistics[: len(h)] /= sizes * (sizes - 1) / 2


def block_spectrum(similarity: Similarity, pool: Points, rng: np.random.Generator) -> Spectrum | None:
    """The spectrum of the exact kernel, from some of the pool. None if the kernel cannot tell those samples apart."""
    some = pool[rng.permutation(len(pool))[: 500 if isinstance(similarity, Formula) else 150]]
    spectrum = Spectrum.of_gram(similarity.gram(some, some))
    return spectrum if len(spectrum.eigenvalues) else None


def gains(sums: Floats, start: Ints, split: Ints, end: Ints) -> Floats:
    """n₁n₂ / (n₁ + n₂) times the squared MMD between the two sides of each split, from the features' prefix sums.

    It is the pooled statistic with its diagonal, and also what the split saves in squared error. The times broadcast.
    """
    share, first = (split - start) / (end - start), sums.take(start, axis=0)
    contrast = sums.take(split, axis=0) - first
    contrast -= share[..., None] * (sums.take(end, axis=0) - first)
    squares = np.square(contrast, out=contrast)
    if (width := sums.shape[1]) != 1:
        squares = squares.reshape(share.size, width).dot(np.ones(width))
    return np.asarray(squares.reshape(share.shape) / (share * (end - split)))
