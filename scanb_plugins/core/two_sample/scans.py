"""The scan over the size of the sample's last block, for the joint law and for single columns."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.description import Description
from scanb_plugins.core.kernel.blocks import block_spectrum, block_statistics
from scanb_plugins.core.kernel.groups import spread
from scanb_plugins.core.kernel.kernels import fit_kernel
from scanb_plugins.core.kernel.null import dependence, rates
from scanb_plugins.core.kernel.null.law import NullLaw, Spectrum
from scanb_plugins.core.kernel.nystrom import Features, kernel_features, principal_axes, varies
from scanb_plugins.core.options import Options
from scanb_plugins.core.two_sample.points import Batches

_GRID = 256
_FITTED = 1_000
_FAR = 6.0
"""The 0.1% point of a short block's statistic. Past it a few extreme scores give a tail about twice as long as the
law's in blocks of under ten, which a wide table's small shares of alpha would reach. So the excess is shrunk."""
_SCREENED = 4
"""So many columns get a test of their own, each paying for all. Leaving the others out can only raise a p-value."""


class Scan(NamedTuple):
    """A standardised statistic for each of the `sizes` of the last block, and the p-value of the largest.

    `share` is its part of the false alarms. It has a `description` if it alone knows what it found.
    """

    sizes: Ints
    statistics: Floats
    pvalue: Callable[[float], float]
    share: float = 1.0
    description: Description | None = None

    def overall(self, statistic: float) -> float:
        """The p-value among all the scans, by Šidák's rule."""
        own = self.pvalue(statistic)
        return -math.expm1(math.log1p(-own) / self.share) if own < 1 else 1.0


def kernel_scans(batches: Batches, names: Sequence[Hashable], sizes: Ints, options: Options) -> list[Scan]:
    """The scan of the joint law and, with the default kernel, those of the columns that have moved most.

    One kernel over many columns dilutes a change in one, so the columns get up to half of the false alarms.
    """
    joint, count = _scan(batches, sizes, options), len(set(names))
    if count < 2 or not options.uses_ranks or options.n_blocks:
        return [joint]
    share = (1 - 1 / count) / 2
    moved = dict.fromkeys(names[column] for column in batches.columns[np.argsort(-_screen(batches, sizes))])
    own = ([column for column, other in enumerate(names) if other == name] for name in list(moved)[:_SCREENED])
    scans = [_scan(batches.only(columns), sizes, options)._replace(share=share / count) for columns in own]
    return [joint._replace(share=1 - share), *scans]


def _screen(batches: Batches, sizes: Ints) -> Floats:
    """For each coordinate, the largest χ² statistic for its mean and its spread, over sizes that double."""
    cut, points = len(batches.reference), np.vstack([batches.reference, batches.sample])
    blocks = np.unique(np.geomspace(min(max(sizes[0], 4), sizes[-1]), sizes[-1], 12).astype(np.int64))
    total = np.zeros((len(blocks), points.shape[1]))
    for features in (points, spread(points)):
        sums = np.cumsum(features[: cut - 1 : -1] - features[:cut].mean(axis=0), axis=0)[blocks - 1]
        total += sums**2 / (blocks * (1 + blocks / cut))[:, None] / (features.var(axis=0) + 1e-12)
    return np.asarray(total.max(axis=0))


def _scan(batches: Batches, sizes: Ints, options: Options) -> Scan:
    pool, points = batches.reference, batches.sample[-sizes[-1] :]
    if len(sizes) == 1 and len(points) > len(pool):  # the test is symmetric, and the smaller batch sets its skewness
        swapped = batches._replace(reference=points, sample=pool)
        return _scan(swapped, np.array([len(pool)]), options)._replace(sizes=sizes)
    grid = sizes if len(sizes) <= _GRID else np.unique(np.geomspace(2, sizes[-1], _GRID).round().astype(np.int64))
    found = (_paper if options.n_blocks else _pooled)(pool, points, grid, options)
    if found is None:  # every sample is the same, and the threshold is the Gaussian one
        gaussian = _pvalue(NullLaw(Spectrum(np.ones(1), 1, 0, 0), grid, "gaussian"), 1.0)
        return Scan(sizes, np.zeros(len(sizes)), lambda statistic: gaussian(statistic) if statistic > 0 else 1.0)
    statistics, law = found[0][sizes - 2], found[1]
    statistics -= np.interp(sizes, grid, law.mean * (grid - 1)) / (sizes - 1)
    statistics *= np.interp(sizes, grid, 1 / law.deviation)
    if options.uses_ranks and options.calibration == "spectral" and not options.n_blocks:
        statistics -= np.maximum(statistics - _FAR, 0) / (2 + sizes / 10)
    slowing = 1.0 if options.n_blocks else 1 + grid / len(pool)
    return Scan(sizes, statistics, _pvalue(law, slowing))


def _pooled(pool: Points, points: Points, grid: Ints, options: Options) -> tuple[Floats, NullLaw] | None:
    """Z_B against the whole reference. The features are chosen on both sets alike, so neither looks more typical."""
    rng, both = np.random.default_rng(options.seed), np.concatenate([pool, points])
    chosen = both[rng.permutation(len(both))[:_FITTED]]
    features = kernel_features(options.kernel, fit_kernel(options.kernel, both), chosen, rng)(both)
    if not varies(features):
        return None
    features = features @ principal_axes(features)[1]
    before, latest_first = features[: len(pool)], features[len(pool) :][::-1]
    sizes = np.arange(1, len(points) + 1)
    sums = np.cumsum(latest_first - before.mean(axis=0), axis=0)
    # No point is compared with itself. The law's mean has the reference's part in that, but only on average.
    squares = np.sum((features - features.mean(axis=0)) ** 2, axis=1)
    own = np.cumsum(squares[: len(pool) - 1 : -1]) + sizes**2 / len(pool) * (
        squares[: len(pool)].mean() - squares.mean()
    )
    statistics = (np.sum(sums**2, axis=1) - own)[1:] / (sizes * (sizes - 1.0))[1:]
    ratio = dependence.block_inflation(before, grid, None, options.lags)[0] if options.measures_dependence else 1.0
    inflation = (1 + grid[:, None] / len(pool)) * ratio
    return statistics, NullLaw(Spectrum.of(features), grid, options.calibration, None, inflation)


def _paper(pool: Points, points: Points, grid: Ints, options: Options) -> tuple[Floats, NullLaw] | None:
    """Z_B against N blocks drawn from the reference without replacement, equation (3.1)."""
    rng, similarity = np.random.default_rng(options.seed), fit_kernel(options.kernel, pool)
    spectrum = block_spectrum(similarity, pool, rng) or block_spectrum(similarity, np.concatenate([pool, points]), rng)
    if spectrum is None or not options.n_blocks:
        return None
    partners = rng.permutation(len(pool))[: len(points) * options.n_blocks].reshape(len(points), -1)
    statistics = block_statistics(similarity, points, pool, partners, np.zeros(len(points) + 1))[-1]
    inflation: Floats | float = 1.0
    if options.measures_dependence:
        features = Features.fit(similarity, pool[rng.permutation(len(pool))[:_FITTED]], rng)(pool)
        inflation = dependence.mean_inflation(features, grid, None, options.lags)[0]
    return statistics, NullLaw(spectrum, grid, options.calibration, options.n_blocks, inflation)


def _pvalue(law: NullLaw, slowing: Floats | float) -> Callable[[float], float]:
    """The p-value of each statistic. An estimated reference mean is common to all sizes, `slowing` their parting."""
    if len(law.sizes) == 1:
        return law.chance
    spacing = np.log(np.gradient(law.sizes))

    def pvalue(statistic: float) -> float:
        b = max(statistic, rates.LOWEST)
        log_tail, tilt = law.tail(b)
        clusters = math.exp(rates.log_level(log_tail + spacing, tilt * b * rates.decorrelation(law.sizes) / slowing))
        if law.calibration == "spectral":  # the theorem leaves out the clusters that the scan's two ends cut short
            tails = np.exp(log_tail)
            clusters = -math.expm1(-min(clusters + tails[0] / 2 + tails[-1], np.sum(tails * np.exp(spacing))))
        # The formulas are for the tail. Below it the p-value rises in a straight line, to 1 at a statistic of 0.
        return 1 - (1 - min(clusters, 1)) * max(statistic / b, 0) if statistic < b else min(clusters, 1)

    return pvalue
