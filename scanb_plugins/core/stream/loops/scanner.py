"""The tests at work on a stream: its baseline is removed, its runs are tested, and its innovations are scanned."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.kernel.nystrom import Features, varies
from scanb_plugins.core.options import Options
from scanb_plugins.core.similarity.formulas import Similarity
from scanb_plugins.core.similarity.kernels import Linear, fit_kernel
from scanb_plugins.core.stream.calibration.encoding import Encoding
from scanb_plugins.core.stream.calibration.groups import held_out
from scanb_plugins.core.stream.calibration.limits import Calibration
from scanb_plugins.core.stream.calibration.preparation import prepare
from scanb_plugins.core.stream.forecast.baseline import Baseline
from scanb_plugins.core.stream.loops import follow
from scanb_plugins.core.stream.loops import scan as loop
from scanb_plugins.core.stream.loops.blocks import BlockScan
from scanb_plugins.core.stream.loops.pooled import PooledScan
from scanb_plugins.core.stream.loops.runs import Runs
from scanb_plugins.core.stream.options import OnlineOptions
from scanb_plugins.core.stream.rows import Rows
from scanb_plugins.core.stream.steps import Steps


@dataclass(frozen=True)
class ReferenceScan:
    """The scan that a reference calls for, with the columns that it makes of a row of innovations."""

    encode: Callable[[Points], Floats] | None
    tests: PooledScan | BlockScan
    floors: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def fit(
        cls,
        values: Points,
        baseline: Baseline,
        settings: OnlineOptions,
        rate: float,
        earlier: dict[str, Floats],
        categorical: Points | None,
        floors: Mapping[str, float] | None,
    ) -> Steps["ReferenceScan"]:
        """The scan of a reference's innovations, at `rate` false alarms per sample. With None, it finds its `floors`.

        `categorical` marks the keys that hold categories, and is None unless the samples are dicts.
        """
        options, held = settings.options, held_out(len(values), settings.options.seed)
        objects = options.kernel.takes_objects
        encode: Callable[[Points], Floats] | None = None
        if objects:  # the features stand in for the objects
            encode = _object_features(fit_kernel(options.kernel, values), values, held, options)
            options = replace(options, kernel=Linear(), standardize=False)
        elif categorical is not None:
            encode = Encoding.fit(values[~held], categorical)
        yield None
        rows = encode(values) if encode else values
        keys = np.append(encode.keys, -1) if isinstance(encode, Encoding) else np.arange(rows.shape[1])
        yield None
        preparation = yield from prepare(rows, options)
        count, sizes = len(preparation.points), settings.sizes(len(preparation.points))
        doubt = np.array([baseline.forecasts[key].doubt if key in baseline.forecasts else 0 for key in keys.tolist()])
        error, chosen = baseline.error(sizes, keys), isinstance(encode, Encoding) and encode.has_categories
        options = replace(options, n_blocks=None)
        calibration = Calibration(options, preparation, held[-count:], sizes, rate, error, doubt, earlier, keys, chosen)
        if settings.options.n_blocks:
            blocks = BlockScan.fit(values if objects else None, settings.options, calibration)
            if blocks:  # a constant reference gives the paper's statistic no variance, and is left to the other scan
                return cls(None if objects else encode, blocks)
        model = yield from calibration.model()
        if floors is None:
            yield None
            floors = PooledScan(model).floors(rows, rate) if options.measures_dependence and settings.tests_runs else {}
        return cls(encode, PooledScan(model.raised(floors)), floors)


class Scanner:
    """The tests of one epoch. There are no `runs` of objects, and there is no `scan` until there is a reference."""

    def __init__(
        self, baseline: Baseline, runs: Runs | None, scan: ReferenceScan | None, threshold: float, usual: Points
    ) -> None:
        self.baseline, self.runs, self.scan = baseline, runs, scan
        self.usual, width = usual, usual.shape[1] if usual.ndim == 2 else 0
        """The reference's innovations."""
        self.threshold = scan.tests.model.threshold if scan else threshold
        self.incidents: object = None
        """Those that the runs were last told of."""
        self.by_runs = False
        """Whether it was a run that crossed."""
        self.reach = runs.reach if runs else 0
        """How many earlier rows a result depends on, besides the lags."""
        self._weights, self._innovations = np.ones((1, width)), np.empty((1, width))

    def reset(self, age: int, unscanned: int, scanned: int) -> None:
        """Forget the stream. The next row is `age` after a change, and the scan passes over so many `unscanned`."""
        if self.runs:
            self.runs.reset(age)
        if self.scan:
            self.scan.tests.reset(unscanned, scanned)

    def feed(self, rows: Rows, limit: float = 1.0) -> tuple[int, float]:
        """Test rows until a statistic over its threshold exceeds `limit`. Returns how many, and the last ratio."""
        (values, weights), ratio = self.baseline.residuals(rows), math.nan
        if self.runs:
            values, ratio = self.runs.feed(rows.values, values, weights, limit)
        taken, scanned = len(values), math.nan
        if self.scan:
            if self.baseline.roles.hidden:
                values = self.baseline.thinned(values, rows[:taken].widened(self.usual.shape[1]), self.usual)
            columns = self.scan.encode(values) if self.scan.encode else values
            taken, scanned = self.scan.tests.feed(columns, 0, len(values), limit)
        return taken, self._greater(ratio if taken == len(values) else 0.0, scanned)

    def takes(self, width: int) -> bool:
        """Whether rows of this width can go to `push`."""
        if not (self.runs and self.baseline.plain and width == self._innovations.shape[1]):
            return False
        if self.scan is None:
            return True
        encode = self.scan.encode
        plain = encode is None or (isinstance(encode, Encoding) and encode.keeps(width))
        return plain and isinstance(self.scan.tests, PooledScan)

    def push(self, rows: Floats, at: int) -> float:
        """`feed` for the one row `at`, straight through the compiled loops."""
        runs, out, scanned = self.runs, self._innovations, math.nan
        assert runs is not None
        ratio = follow.compiled()(rows, rows, self._weights, at, at + 1, 1.0, out, runs.lanes, runs.trail)[1]
        if self.scan and isinstance(scan := self.scan.tests, PooledScan):
            scanned = loop.compiled(scan.lone)(out, 0, 1, 1.0, scan.tests, scan.memory, scan.joint)[1]
        return self._greater(ratio, scanned)

    def _greater(self, of_runs: float, scanned: float) -> float:
        """The scan's ratio, unless a run has crossed or there is no scan."""
        self.by_runs = of_runs > 1
        return of_runs if self.by_runs or (scanned != scanned and self.runs and self.runs.rate) else scanned

    def evidence(self) -> tuple[int, Ints]:
        """How many samples ago the change most likely began, and those samples' ages from the most responsible."""
        if self.runs and self.by_runs:
            ages = self.runs.ages()
            return int(ages[-1]) + 1, ages
        assert self.scan is not None
        evidence = self.scan.tests.evidence()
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
