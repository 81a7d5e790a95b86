"""Each test's statistic for every size of the sample's last block, with the p-value of the largest."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.description import Description
from scanb_plugins.core.kernel import named
from scanb_plugins.core.kernel.bank import KINDS, RHYTHMS, Bank, Recipe
from scanb_plugins.core.kernel.blocks import scan_of_blocks
from scanb_plugins.core.kernel.inputs import Inputs
from scanb_plugins.core.kernel.scan import Scan, splits_between
from scanb_plugins.core.kernel.split import Split
from scanb_plugins.core.options import Options
from scanb_plugins.core.table.read import Signal
from scanb_plugins.core.table.scaling import lagged, numbers, with_lags

_HOPE = 1.0
"""A kernel whose screen has a larger log p-value is tested only if it is the best."""


class Curve(NamedTuple):
    """A standardised statistic for each of the `sizes` of the last block, and the p-value of the largest.

    `share` is its part of the false alarms. It has a `description` if it alone knows what it found.
    """

    sizes: Ints
    statistics: Floats
    pvalue: Callable[[float], float]
    share: float = 1.0
    description: Description | None = None

    @classmethod
    def flat(cls, sizes: Ints) -> "Curve":
        """That of samples which are all the same."""
        return cls(sizes, np.zeros(len(sizes)), lambda statistic: math.exp(-max(statistic, 0)))

    def overall(self, statistic: float) -> float:
        """The p-value among all the tests, by Šidák's rule."""
        own = self.pvalue(statistic)
        return -math.expm1(math.log1p(-own) / self.share) if own < 1 else 1.0

    @property
    def rank(self) -> tuple[float, float]:
        """The surest curve has the least. Its height decides where p-values underflow."""
        return self.overall(top := float(self.statistics.max())), -top


def bank_curves(inputs: Inputs, cut: int, sizes: Ints, options: Options, share: float, ordered: bool) -> list[Curve]:
    """Those of the bank's finalists, which is fitted on both batches alike so that neither looks more typical."""
    kinds = frozenset(KINDS.keys() - (() if ordered else RHYTHMS))
    bank, n = Bank(inputs, Recipe(kinds, 2, options.measures_dependence, options.lags), slice(cut)), len(inputs)
    scans = bank.finalists(share, (n - sizes[-1], n - sizes[0]))
    return [_curve(scan, n, sizes) for rank, scan in enumerate(scans) if scan.hope < _HOPE or not rank]


def named_curve(values: Points, cut: int, table: Signal, sizes: Ints, options: Options, share: float) -> list[Curve]:
    """That of the one kernel that the `options` name. The first `cut` rows are the reference."""
    rows = values if options.kernel.takes_objects else numbers(values, table.categories)
    points = named.scaled(rows, options.kernel, options.standardize, cut)[0]
    if not options.n_blocks:
        return [
            _curve(scan, len(points), sizes)
            for scan in named.named_scan(lagged(points, options.lags), options, 2, share)
        ]
    pool, sample = (with_lags(part, options.lags) for part in (points[:cut], points[cut:]))
    found = scan_of_blocks(pool, sample[-sizes[-1] :], sizes, options)
    return [Curve(sizes, *found, share)] if found else []


def _curve(scan: Scan, n: int, sizes: Ints) -> Curve:
    splits = splits_between(n - sizes[-1], n - sizes[0], len(scan.features), scan.hop, scan.shortest)
    split, mean = Split(scan, splits), scan.features.shape[1]
    deviation = mean * math.sqrt(2 / scan.freedom)

    def pvalue(statistic: float) -> float:
        clusters = math.exp(split.log_p(max(mean + deviation * statistic, 0)))
        return min(clusters, 1) if len(splits) == 1 else -math.expm1(-clusters)

    blocks = (n - scan.hop * splits).clip(sizes[0], sizes[-1])
    statistics = (split.tested - mean) / deviation
    return Curve(blocks[::-1], statistics[::-1], pvalue, math.exp(scan.log_share))
