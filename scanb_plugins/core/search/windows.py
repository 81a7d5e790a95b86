"""The test of one break by the rows beside it: for the paper's options, and for a break that another rule chose."""

import math
from dataclasses import replace

import numpy as np

from scanb_plugins.core.arrays import Ints, Points, evenly
from scanb_plugins.core.kernel.blocks import block_spectrum, block_statistics
from scanb_plugins.core.kernel.evidence import Evidence
from scanb_plugins.core.null import rates
from scanb_plugins.core.null.law import NullLaw
from scanb_plugins.core.search.column import Column
from scanb_plugins.core.search.findings import Finding, of_kernel
from scanb_plugins.core.search.sources import NamedSource, Source
from scanb_plugins.core.similarity.kernels import fit_kernel

_FITTED, _FEWEST = 1_000, 3


class Windows:
    """Tests by the scans of a `source`, on as many rows to each side as its request allows."""

    def __init__(self, source: Source) -> None:
        self.source, self.request = source, source.models.request

    def finding(self, first: int, position: int, last: int, slow: bool = True) -> Finding | None:
        """The evidence for a break whose neighbours are at `first` and `last`. It must beat `slow` noise too."""
        request, found, rows, row = self.request, [], self.source.rows, position
        first, position, last = np.searchsorted(rows, [first, position, last]).tolist()
        left, right = request.window(position - first, last - position)
        start, end = position - left, position + right
        log_windows = math.log(len(rows) / max(end - start, 1))
        for scan in self.source.at(start, position, end) if end - start >= _FEWEST and left and right else ():
            if not 0 < (split := round(left / scan.hop)) < len(scan.features):
                continue
            evidence = Evidence(scan, np.array([0, split, len(scan.features)]))
            log_p = max(evidence.chance, evidence.slow) if slow and scan.calibration == "spectral" else evidence.chance
            own = replace(of_kernel(evidence, 0, rows[start:end], log_p + log_windows), position=row, span=(row, row))
            if request.options.n_blocks:
                assert isinstance(self.source, NamedSource)
                statistic, log_tail = self._paper(self.source.points[start:end], left, float(evidence.factors[0]))
                own = replace(own, statistic=statistic, log_p=log_tail + own.log_places + log_windows)
            found.append(own)
        return min(found, key=lambda each: each.log_p, default=None)

    def retested(self, own: Finding, bounds: Ints) -> Finding | None:
        """A finding with this test's statistic and p-value, between the nearest `bounds` that are not its own."""
        if own.kind == "level" or isinstance(own.source, Column):  # its model has tested it
            return own
        options, apart = self.request.options, self.request.shortest
        before, after = np.searchsorted(bounds, [own.position - apart + 1, own.position + apart])
        first, last = bounds[[max(before - 1, 0), min(after, len(bounds) - 1)]].tolist()
        if (test := self.finding(first, own.position, last, slow=False)) is None:
            return None
        pooled = options.calibration == "spectral" and not options.n_blocks  # then it is the same test, on fewer rows
        return replace(own, log_p=max(test.log_p, own.log_p) if pooled else test.log_p, statistic=test.statistic)

    def _paper(self, points: Points, split: int, inflation: float) -> tuple[float, float]:
        """Z_B over its deviation, and its log tail. The test block is on the shorter side, and N more on the other."""
        options = self.request.options
        assert options.n_blocks
        test, pool = sorted((points[:split][::-1], points[split:]), key=len)
        size, rng = min(len(test), len(pool) // options.n_blocks), np.random.default_rng(options.seed)
        similarity = fit_kernel(options.kernel, points[evenly(len(points), _FITTED)])
        if size < 2 or (spectrum := block_spectrum(similarity, points, rng)) is None or spectrum.m2 <= 0:
            return 0.0, 0.0
        partners = rng.choice(len(pool), (size, options.n_blocks), replace=False)
        z = block_statistics(similarity, test[:size], pool, partners, np.zeros(size + 1))[-1, -1]
        law = NullLaw(spectrum, np.array([size]), options.calibration, options.n_blocks)
        statistic = float(z / law.deviation[0]) / max(inflation, 1)
        return statistic, float(law.tail(statistic)[0][0]) if statistic > rates.LOWEST else 0.0
