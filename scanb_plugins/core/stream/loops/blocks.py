"""The paper's block statistic on a stream, equations (3.3) and (3.4)."""

import math
from dataclasses import replace

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.kernel.blocks import block_spectrum, block_statistics
from scanb_plugins.core.kernel.nystrom import Features
from scanb_plugins.core.null.dependence import mean_inflation
from scanb_plugins.core.options import Options
from scanb_plugins.core.similarity.formulas import Similarity
from scanb_plugins.core.similarity.kernels import fit_kernel
from scanb_plugins.core.stream.calibration import thresholds
from scanb_plugins.core.stream.calibration.limits import Calibration
from scanb_plugins.core.stream.calibration.model import Model
from scanb_plugins.core.stream.loops.pooled import PooledScan

_BATCH = 64


class BlockScan:
    """Scans a stream against N reference blocks, with the interface of `PooledScan`.

    At each step every block drops its oldest sample and takes the next one of the shuffled pool, so that the blocks
    never share a sample. The `model` makes the points, and holds the limits.
    """

    def __init__(self, model: Model, similarity: Similarity, pool: Points, options: Options) -> None:
        self.model, self._similarity = model, similarity
        self._filter = None if options.kernel.takes_objects else PooledScan(model)
        self._sizes, self._limits = model.limits[:, 0].astype(np.int64), model.limits[:, 1:3]
        self._pool = pool[np.random.default_rng(options.seed).permutation(len(pool))]
        self._blocks = np.arange(options.n_blocks or 0)
        self.reset(0, 0)

    @classmethod
    def fit(cls, objects: Points | None, options: Options, calibration: Calibration) -> "BlockScan | None":
        """The scan of a reference of `objects`, or else of points. None if the kernel cannot tell them apart."""
        features, rng = calibration.preparation.points, np.random.default_rng(options.seed)
        pool = features if objects is None else objects
        similarity, rate, blocks = fit_kernel(options.kernel, pool), calibration.rate, calibration.blocks
        if not (spectrum := block_spectrum(similarity, pool, rng)):
            return None
        if objects is None:
            features = Features.fit(similarity, pool[~calibration.held], rng)(pool)
        inflation = calibration.dependence("kernel", features, mean_inflation) * calibration.joint_inflation(rate)
        error, model = thresholds.spectrum_error(spectrum, len(pool)), calibration.filter_alone()
        sizes, method = calibration.sizes[blocks], (options.calibration, options.n_blocks)
        model.limits[:, 1:3], b = thresholds.block_limits(spectrum, sizes, rate, method, inflation[blocks], error)
        return cls(replace(model, threshold=float(b[0])) if len(b) == 1 else model, similarity, pool, options)

    def reset(self, unscanned: int, age: int) -> None:
        """Forget the stream. `age` is how many samples were scanned before, which fixes the draws from the pool."""
        if self._filter:
            self._filter.reset(2**52, 0)
        self._clock, self._age = -unscanned, age
        self._recent, self._sums = self._pool[:0], np.zeros(self._sizes[-1] + 1)
        self._latest = np.zeros(self._sizes[-1] - 1)

    def feed(self, rows: Points, start: int, stop: int, limit: float) -> tuple[int, float]:
        """As `PooledScan.feed`. After a ratio above `limit` the scan must be reset."""
        ratio = math.nan
        for first in range(start, stop, _BATCH):
            last = min(first + _BATCH, stop)
            points = self._points(rows[first:last])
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
                self._block = sample[: len(sample) - len(points) + at + 1]
                return last - len(points) + at + 1, ratio
        return stop, ratio

    def evidence(self) -> Floats:
        """As `PooledScan.evidence`, for the block size with the highest standardised statistic."""
        sizes = np.arange(2, len(self._latest) + 2)
        block = self._block[: -1 - sizes[np.argmax(self._latest * np.sqrt(sizes * (sizes - 1)))] : -1]
        some, gram = self._pool[:_BATCH], self._similarity.gram
        return np.asarray(gram(block, block[:_BATCH]).mean(axis=1) - gram(block, some).mean(axis=1))

    def _points(self, rows: Points) -> Points:
        if self._filter is None:
            return rows
        points = np.empty((len(rows), self._pool.shape[1]))
        for t in range(len(rows)):
            self._filter.feed(rows, t, t + 1, math.inf)
            points[t] = self._filter.memory.point
        return points
