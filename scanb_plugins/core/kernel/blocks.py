"""The paper's block statistic Z_B, for every block size at once."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.kernel.nystrom import Features
from scanb_plugins.core.null import dependence, rates
from scanb_plugins.core.null.law import NullLaw, Spectrum
from scanb_plugins.core.options import Options
from scanb_plugins.core.similarity.formulas import Formula, Similarity
from scanb_plugins.core.similarity.kernels import fit_kernel

_BATCH = 200_000
_GRID, _FITTED = 256, 1_000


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


def scan_of_blocks(
    pool: Points, points: Points, sizes: Ints, options: Options
) -> tuple[Floats, Callable[[float], float]] | None:
    """The standardised Z_B of the last `points` for each size, and the p-value of the largest: equation (3.2).

    The N reference blocks are drawn from the `pool` without replacement. None if every sample is the same.
    """
    assert options.n_blocks
    rng, similarity = np.random.default_rng(options.seed), fit_kernel(options.kernel, pool)
    spectrum = block_spectrum(similarity, pool, rng) or block_spectrum(similarity, np.concatenate([pool, points]), rng)
    if spectrum is None:
        return None
    partners = rng.permutation(len(pool))[: len(points) * options.n_blocks].reshape(len(points), -1)
    z = block_statistics(similarity, points, pool, partners, np.zeros(len(points) + 1))[-1, sizes - 2]
    grid = sizes if len(sizes) <= _GRID else np.unique(np.geomspace(2, sizes[-1], _GRID).round().astype(np.int64))
    inflation: Floats | float = 1.0
    if options.measures_dependence:
        features = Features.fit(similarity, pool[rng.permutation(len(pool))[:_FITTED]], rng)(pool)
        inflation = dependence.mean_inflation(features, grid, None, options.lags)[0]
    law = NullLaw(spectrum, grid, options.calibration, options.n_blocks, inflation)
    z -= np.interp(sizes, grid, law.mean * (grid - 1)) / (sizes - 1)
    return z * np.interp(sizes, grid, 1 / law.deviation), law.chance if len(grid) == 1 else partial(_level, law)


def _level(law: NullLaw, statistic: float) -> float:
    """The chance that any size passes a standardised statistic: Theorem 4.1, with the law's own tail."""
    b, spacing = max(statistic, rates.LOWEST), np.log(np.gradient(law.sizes))
    log_tail, tilt = law.tail(b)
    clusters = math.exp(rates.log_level(log_tail + spacing, tilt * b * rates.decorrelation(law.sizes)))
    if law.calibration == "spectral":  # the theorem leaves out the clusters that the scan's two ends cut short
        tails = np.exp(log_tail)
        clusters = -math.expm1(-min(clusters + tails[0] / 2 + tails[-1], np.sum(tails * np.exp(spacing))))
    # The formulas are for the tail. Below it the p-value rises in a straight line, to 1 at a statistic of 0.
    return 1 - (1 - min(clusters, 1)) * max(statistic / b, 0) if statistic < b else min(clusters, 1)
