"""A `Model` at work on a stream."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.baseline.forecast import Forecast, Rows
from scanb_plugins.core.features.kernels import Linear, fit_kernel
from scanb_plugins.core.features.nystrom import Features, varies
from scanb_plugins.core.features.similarity import Similarity
from scanb_plugins.core.null.dependence import MAX_ORDER
from scanb_plugins.core.options import Options
from scanb_plugins.core.scan.blocks import BlockScan
from scanb_plugins.core.scan.calibration import Calibration
from scanb_plugins.core.scan.encoding import Encoding
from scanb_plugins.core.scan.groups import held_out
from scanb_plugins.core.scan.model import Model
from scanb_plugins.core.scan.options import OnlineOptions
from scanb_plugins.core.scan.pooled import PooledScan
from scanb_plugins.core.scan.preparation import prepare
from scanb_plugins.core.scan.steps import Steps


@dataclass(frozen=True)
class Scanner:
    """The scan that a reference calls for, with what rows go through on their way to it."""

    forecast: Forecast
    encode: Callable[[Points], Floats] | None
    model: Model
    scan: PooledScan | BlockScan

    @classmethod
    def fit(
        cls,
        reference: Rows,
        forecast: Forecast,
        settings: OnlineOptions,
        rate: float,
        earlier: dict[str, Floats],
        categorical: Points | None,
    ) -> Steps["Scanner"]:
        """The scan at `rate` false alarms per sample. The same arguments give the same scan.

        `categorical` marks the keys that hold categories, and is None unless the samples are dicts.
        """
        options, held = settings.options, held_out(len(reference), settings.options.seed)
        objects, values = options.kernel.takes_objects, forecast.errors(reference)
        encode: Callable[[Points], Floats] | None = None
        if objects:
            # The features stand in for the objects. The paper's statistic takes those as they are, with no filter.
            encode = _object_features(fit_kernel(options.kernel, values), values, held, options)
            dependence = "none" if options.n_blocks else options.dependence
            options = replace(options, kernel=Linear(), standardize=False, dependence=dependence)
        elif categorical is not None:
            encode = Encoding.fit(values[~held], categorical)
        rows = encode(values) if encode else values
        keys = np.append(encode.keys, -1) if isinstance(encode, Encoding) else np.arange(rows.shape[1])
        yield
        longest, walks = int(min(MAX_ORDER, forecast.longest_lag)), (keys[:, None] == forecast.walks).any(axis=1)
        preparation = yield from prepare(rows, options, longest, walks, rate)
        count, sizes = len(preparation.points), settings.sizes(len(preparation.points))
        options = replace(options, dependence=settings.options.dependence, n_blocks=None)
        error, chosen = forecast.error(sizes, keys), categorical is not None and bool(categorical.any())
        calibration = Calibration(options, preparation, held[-count:], sizes, rate, error, earlier, chosen)
        if settings.options.n_blocks:
            blocks = BlockScan.fit(values if objects else None, settings.options, calibration)
            if blocks:  # a constant reference gives the paper's statistic no variance, and is left to the other scan
                return cls(forecast, None if objects else encode, blocks.model, blocks)
        model = yield from calibration.model()
        return cls(forecast, encode, model, PooledScan(model))

    @property
    def storable(self) -> bool:
        """Whether its model and its `Encoding` are all there is to it."""
        return isinstance(self.scan, PooledScan) and isinstance(self.encode, Encoding | None)

    def takes(self, width: int) -> bool:
        """Whether rows of this width can go straight to the scan."""
        plain = self.encode is None or (isinstance(self.encode, Encoding) and self.encode.keeps(width))
        return plain and not self.forecast.moves

    def feed(self, rows: Rows, limit: float = 1.0) -> tuple[int, float]:
        """Scan rows until the statistic over its threshold exceeds `limit`. Returns how many, and the last ratio."""
        values = self.forecast.residuals(rows)
        return self.scan.feed(self.encode(values) if self.encode else values, 0, len(rows), limit)

    def evidence(self) -> tuple[int, Ints]:
        """How many samples ago the change most likely began, and those samples' ages from the most responsible."""
        evidence = self.scan.evidence()
        return len(evidence), np.argsort(-evidence, kind="stable")


def _object_features(
    similarity: Similarity, reference: Points, held: Points, options: Options
) -> Callable[[Points], Floats]:
    """The kernel's features, or the squared distance from the reference if its objects are all alike."""
    features = Features.fit(similarity, reference[~held], np.random.default_rng(options.seed))
    if len(features.landmarks) > 1 or varies(features(reference)):
        return features
    alike = reference[:1].copy()

    def distance(rows: Points) -> Floats:
        every = np.arange(len(rows))
        own = similarity.pairs(rows, every, rows, every)[:, None] + similarity.gram(alike, alike)
        return own - 2 * similarity.gram(rows, alike)

    return distance
