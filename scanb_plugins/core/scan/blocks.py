"""The paper's block statistic on a stream, equations (3.3) and (3.4)."""

import math

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.features.similarity import Similarity
from scanb_plugins.core.null.law import Spectrum
from scanb_plugins.core.scan.calibration import Calibration
from scanb_plugins.core.scan.preparation import Preparation, prepare_all
from scanb_plugins.core.statistic import block_statistics

_BATCH = 64


class BlockScan:
    """Scans a stream against N reference blocks, with the interface of `PooledScan`.

    At each step every block drops its oldest sample and takes the next one of the shuffled pool, so that the blocks
    never share a sample. Objects have no `preparation`.
    """

    def __init__(
        self,
        preparation: Preparation | None,
        similarity: Similarity,
        pool: Points,
        spectrum: Spectrum,
        calibration: Calibration,
        inflation: Floats,
    ) -> None:
        self._preparation, self._similarity, self._sizes = preparation, similarity, calibration.sizes
        self._pool = pool[np.random.default_rng(calibration.options.seed).permutation(len(pool))]
        self._blocks = np.arange(calibration.options.n_blocks or 0)
        self._limits = calibration.kernel_limits(spectrum, len(pool), inflation)
        self.reset(0, 0)

    def reset(self, memory: int, age: int) -> None:
        """Forget the stream. `age` is how many samples were scanned before, which fixes the draws from the pool."""
        self._clock, self._age = -memory, age
        self._recent, self._sums = self._pool[:0], np.zeros(self._sizes[-1] + 1)
        self._latest = np.zeros(self._sizes[-1] - 1)

    def feed(self, rows: Points, start: int, stop: int, limit: float) -> tuple[int, float]:
        """As `PooledScan.feed`. After a ratio above `limit` the scan must be reset."""
        ratio = math.nan
        for first in range(start, stop, _BATCH):
            last = min(first + _BATCH, stop)
            points = rows[first:last] if self._preparation is None else prepare_all(rows[first:last], self._preparation)
            self._clock += len(points)
            if self._clock <= 0:
                continue
            points = points[-self._clock :]
            sample = np.concatenate([self._recent, points])
            times = np.arange(self._clock - len(sample), self._clock)[:, None]
            partners = ((self._age + times) * len(self._blocks) + self._blocks) % len(self._pool)
            statistics = block_statistics(self._similarity, sample, self._pool, partners, self._sums, len(self._recent))
            self._recent = sample[-self._sizes[-1] :]
            ratios = (statistics[:, self._sizes - 2] - self._limits[:, 0]) * self._limits[:, 1]
            ratios = np.fmax.reduce(np.where(self._sizes <= times[-len(points) :] + 1, ratios, np.nan), axis=1)
            at = int(np.argmax(ratios > limit)) if np.any(ratios > limit) else len(points) - 1
            self._latest, ratio = statistics[at, : self._clock - len(points) + at], float(ratios[at])
            if ratio > limit:
                return last - len(points) + at + 1, ratio
        return stop, ratio

    def duration(self) -> int:
        """The block size with the highest standardised statistic."""
        sizes = np.arange(2, len(self._latest) + 2)
        return int(sizes[np.argmax(self._latest * np.sqrt(sizes * (sizes - 1)))])
