"""Everything that is learned from one reference, assembled into a scan of the stream."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.features.kernels import Linear, fit_kernel
from scanb_plugins.core.features.nystrom import Features, varies
from scanb_plugins.core.features.similarity import Similarity
from scanb_plugins.core.null.dependence import overall
from scanb_plugins.core.options import Options
from scanb_plugins.core.scan.blocks import BlockScan
from scanb_plugins.core.scan.calibration import Calibration
from scanb_plugins.core.scan.encoding import Encoding
from scanb_plugins.core.scan.pooled import PooledScan
from scanb_plugins.core.scan.preparation import learn
from scanb_plugins.core.scan.settings import Settings
from scanb_plugins.core.scan.views import split
from scanb_plugins.core.statistic import block_spectrum


class Scanner:
    """The scan that a reference calls for, at `rate` false alarms per sample. The same arguments give the same scan.

    `categorical` marks the keys that hold categories, and is None unless the samples are dicts.
    """

    def __init__(
        self, reference: Points, settings: Settings, rate: float, earlier: dict[str, Floats], categorical: Points | None
    ) -> None:
        options, fair = settings.options, split(len(reference), settings.options.seed)
        objects = options.kernel.takes_objects
        self._encode: Callable[[Points], Floats] | None = None
        if objects:
            # The features stand in for the objects. The paper's statistic takes those as they are, with no filter.
            self._encode = _object_features(fit_kernel(options.kernel, reference), reference, fair, options)
            dependence = "none" if options.n_blocks else options.dependence
            numeric = replace(options, kernel=Linear(), standardize=False, dependence=dependence)
        elif categorical is not None:
            self._encode = Encoding.fit(reference[~fair], categorical).apply
        rows = self._encode(reference) if self._encode else reference
        preparation, points, model = learn(rows, numeric if objects else options)
        self.memory = model.order + options.lags  # how many earlier rows a point depends on
        sizes: Ints = settings.sizes(len(points))
        calibration = Calibration(options, sizes, rate, settings.direction == "both", model, points, earlier)
        scan: PooledScan | BlockScan | None = None
        if options.n_blocks:
            pool, rng = reference if objects else points, np.random.default_rng(options.seed)
            similarity = fit_kernel(options.kernel, pool)
            if spectrum := block_spectrum(similarity, pool, rng):
                features = points if objects else Features.fit(similarity, pool[~fair[self.memory :]], rng)(pool)
                inflation = calibration.dependence("kernel", features, overall)
                scan = BlockScan(None if objects else preparation, similarity, pool, spectrum, calibration, inflation)
                self._encode = None if objects else self._encode
        if scan is None:  # a constant reference gives the paper's statistic no variance, so it too comes here
            calibration.options = replace(options, n_blocks=None, kernel=Linear() if objects else options.kernel)
            scan = PooledScan(preparation, fair[self.memory :], calibration)
        self._scan = scan
        self.ring, self.threshold, self.evidence = int(sizes[-1]) + 1, calibration.threshold, calibration.evidence

    def reset(self, age: int = 0) -> None:
        """Forget the stream, of which `age` samples were scanned before the rows that come next."""
        self._scan.reset(self.memory, age)

    def feed(self, rows: Points, start: int, stop: int, limit: float = 1.0) -> tuple[int, float]:
        """See `PooledScan.feed`."""
        if self._encode is None:
            return self._scan.feed(rows, start, stop, limit)
        taken, ratio = self._scan.feed(self._encode(rows[start:stop]), 0, stop - start, limit)
        return start + taken, ratio

    def duration(self) -> int:
        """How many samples ago the change most likely began."""
        return self._scan.duration()


def _object_features(
    similarity: Similarity, reference: Points, fair: Points, options: Options
) -> Callable[[Points], Floats]:
    """The kernel's features, or the squared distance from the reference if its objects are all alike."""
    features = Features.fit(similarity, reference[~fair], np.random.default_rng(options.seed))
    if len(features.landmarks) > 1 or varies(features(reference)):
        return features
    alike = reference[:1].copy()

    def distance(rows: Points) -> Floats:
        every = np.arange(len(rows))
        own = similarity.pairs(rows, every, rows, every)[:, None] + similarity.gram(alike, alike)
        return own - 2 * similarity.gram(rows, alike)

    return distance
