"""A kernel's scan for one break, at any of some splits: the paper's offline test, with the pooled statistic."""

import math
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.kernel.evidence import Evidence
from scanb_plugins.core.kernel.scan import Scan
from scanb_plugins.core.kernel.statistic import gains
from scanb_plugins.core.null import rates
from scanb_plugins.core.null.law import log_chi_squared

_GRID = 256


class Split:
    """The `heights` of a `scan` at some `splits`, and the `evidence` for the best of them."""

    def __init__(self, scan: Scan, splits: Ints) -> None:
        self.scan, self.splits, self.n = scan, splits, len(scan.features)
        raw = gains(scan.sums, np.array(0), splits, np.array(self.n))
        # A short block's mean has the longer tail, so each octave of sizes is judged by its own best split.
        octaves = np.log2(self.n - splits).astype(np.int64) // 2
        best = [int(np.argmax(np.where(octaves == octave, raw, -1))) for octave in np.unique(octaves)[::-1]]
        tried = {index: self._at(index) for index in best}
        self.heights: Floats = raw / np.interp(
            np.arange(len(splits)), best, [tried[index].factors[0] for index in best]
        )
        self.best = int(self.heights.argmax())
        self.evidence = tried.get(self.best) or self._at(self.best)
        self._unit = float(raw[self.best] / (self.heights[self.best] or 1))

    def _at(self, index: int) -> Evidence:
        return Evidence(self.scan, np.array([0, self.splits[index], self.n]))

    def log_places(self, height: float) -> float:
        """The log of the number of distinct splits at this height: the sum of Theorem 4.1's local factors."""
        some = self.splits[1 :: (stride := 1 + len(self.splits) // _GRID)]
        squares = max(height, 1e-9) * (1 / some + 1 / (self.n - some))
        return math.log1p(stride * float(np.exp(rates.log_local(squares)).sum()))

    def log_p(self, height: float) -> float:
        """The log of the number of times that a scan passes a height by chance. It has not paid for its share."""
        excess = (height * self.scan.freedom / self.scan.features.shape[1]) - self.scan.freedom + 1
        return self.evidence.log_tail(height * self._unit, 1) + self.log_places(max(excess, 1))

    @cached_property
    def tested(self) -> Floats:
        """The heights, less the part that slow noise would explain as well."""
        evidence, top = self.evidence, float(self.heights[self.best])
        if self.scan.noise == "white" or self.scan.calibration != "spectral":
            return self.heights
        noise = evidence.noise
        saved = noise.saved(noise.fit(evidence.bounds), noise.fit(evidence.bounds[[0, -1]]))
        slow = log_chi_squared(saved, noise.first_freedom) + self.log_places(saved) + self.scan.log_share
        if self.log_p(top) >= min(slow, self.log_p(0)):
            return self.heights
        return self.heights * (brentq(lambda part: self.log_p(part * top) - slow, 0, 1) if slow < self.log_p(0) else 0)
