"""How sure a break is: its standardised statistic, and a p-value that allows for dependence and for the search."""

import math
from dataclasses import dataclass, field

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.description.contributions import contributions
from scanb_plugins.core.null.law import NullLaw, Spectrum
from scanb_plugins.core.null.rates import LOWEST, log_local
from scanb_plugins.core.statistic import block_statistics
from scanb_plugins.ruptures.search import gain
from scanb_plugins.ruptures.serial import inflation, likelihood_ratio
from scanb_plugins.ruptures.settings import Settings
from scanb_plugins.ruptures.views import View

_ROWS = 1_024
_COLUMNS = 512
_INNER_SHARE = 0.2
_WEAK = 6.0


@dataclass(frozen=True)
class _Sides:
    """The features on the two sides of a break, pooled as they would be with no change.

    `diagonal` is the part of the gain that comes from pairing each sample with itself. `along` is the variance in the
    direction of the difference of means.
    """

    spectrum: Spectrum
    diagonal: float
    along: float

    @classmethod
    def of(cls, view: View, start: int, split: int, end: int) -> "_Sides":
        n1, n2, sums = split - start, end - split, view.sums
        times = start + np.arange(min(end - start, _ROWS)) * (end - start) // min(end - start, _ROWS)
        mean = (sums[end] - sums[start]) / (end - start)
        features = view.rows(times) - mean
        if min(n1, n2) * _ROWS < 16 * (end - start):  # an even selection holds too few of the shorter side
            short = np.arange(start, split) if n1 < n2 else np.arange(split, end)
            few = view.rows(short[:: 1 + len(short) // 64]) - mean
            first, second = (few, features) if n1 < n2 else (features, few)
            features = np.vstack([features, few[:1]])
        else:
            first, second = features[times < split], features[times >= split]
        diagonal = (n2 * np.vdot(first, first) / len(first) + n1 * np.vdot(second, second) / len(second)) / (n1 + n2)
        direction = (sums[split] - sums[start]) / n1 - mean
        along = np.mean((features @ direction) ** 2) / (direction @ direction + 1e-300)
        return cls(Spectrum.of(features), float(diagonal), float(along))


@dataclass
class Test:
    """The test of a break in one view, which has `share` of alpha and takes no side under `shortest` samples."""

    view: View
    settings: Settings
    share: float
    shortest: int
    season: int
    dependent: bool
    rhythm: bool = False
    _sides: dict[tuple[int, int, int], _Sides] = field(default_factory=dict)

    def __call__(self, bounds: Ints, i: int, segments: Ints, strict: bool, screen: bool = False) -> tuple[float, float]:
        """The statistic of `bounds[i]` and the log of its p-value.

        Dependence is measured within `segments`. With `screen`, a hopeless break is given up early, with 0.
        """
        sums, options = self.view.sums, self.settings.options
        start, split, end = self._limits(bounds, i)
        size, raw = min(split - start, end - split), gain(sums, start, split, end)
        memory = inflation(sums, bounds, i, segments, self.season, strict) if self.dependent else 1.0
        if strict:  # with no change, each fitted break has taken some of the slow variance out of the residuals
            memory += (memory - 1) * (min(len(bounds) - 2, 3) / 2 + self.rhythm)
        total = float(np.sum(self.view.variances if self.dependent else self.view.noise))
        hopeless = size < max(self.shortest, 2 * memory) or raw / memory <= 1.2 * total
        if (screen and hopeless) or size < 2 or raw <= 1e-12 * total:
            return 0.0, math.inf
        ratio = likelihood_ratio(sums, bounds, i, self.season) if options.measures_dependence else math.inf
        hopeless |= ratio < _WEAK
        if screen and hopeless:
            return 0.0, math.inf
        if (start, split, end) not in self._sides:
            self._sides[start, split, end] = _Sides.of(self.view, start, split, end)
        sides = self._sides[start, split, end]
        if sides.spectrum.m2 <= 1e-18 * total**2:
            return 0.0, math.inf
        allowed = min(raw / memory, ratio * sides.along + self.rhythm * sides.diagonal)
        if options.n_blocks:
            statistic, size = self._blocks(start, split, end, sides.spectrum, allowed / raw)
            effective = float(size)
        else:
            # The split weighs its samples by a, with Σa² = 1. A block of B samples alone has Σa⁴ = 1/B.
            n1, n2 = split - start, end - split
            effective = (1 / n1 + 1 / n2) ** 2 / (n1**-3.0 + n2**-3.0)
            statistic = (allowed - sides.diagonal) / math.sqrt(2 * sides.spectrum.m2 * (1 - 1 / effective))
        if hopeless or statistic < LOWEST:
            return statistic, math.inf
        law = NullLaw(sides.spectrum, np.array([max(2, effective / memory)]), options.calibration, options.n_blocks)
        log_tail, tilt = law.tail(statistic)
        searched = _log_search(tilt * statistic, start, split, end, int(bounds[-1]), self.settings.reach, strict)
        return statistic, float(log_tail[0]) + searched - math.log(self.share)

    def shares(self, bounds: Ints, i: int, width: int) -> Floats:
        """The share of each of the signal's `width` columns in the break, with its lags or increments."""
        if width < 2:
            return np.ones(width)
        start, split, end = self._limits(bounds, i)
        sides = [slice(a, b, 1 + (b - a) // (4 * _ROWS)) for a, b in ((start, split), (split, end))]
        used = width * max(1, _COLUMNS // width)
        before, after = (np.hstack([part[side] for part in self.view.parts])[:, :used] for side in sides)
        return np.asarray(contributions(before, after).reshape(-1, width).sum(axis=0))

    def _limits(self, bounds: Ints, i: int) -> tuple[int, int, int]:
        """The break and its neighbours, drawn in to `width` and `max_block_size`."""
        start, split, end = bounds[i - 1 : i + 2].tolist()
        reach, largest = self.settings.reach, self.settings.max_block_size
        n1, n2 = min(split - start, reach), min(end - split, reach)
        n1, n2 = (min(n1, largest), n2) if n1 < n2 else (n1, min(n2, largest))
        return split - n1, split, split + n2

    def _blocks(self, start: int, split: int, end: int, spectrum: Spectrum, deflation: float) -> tuple[float, int]:
        """The paper's standardised Z_B, and B: the test block is on the shorter side, the N others on the longer."""
        options, points = self.settings.options, self.view.parts[0]
        count = options.n_blocks or 1
        test, pool = sorted((points[start:split][::-1], points[split:end]), key=len)
        size = min(len(test), len(pool) // count, self.settings.max_block_size)
        if size < 2:
            return 0.0, size
        partners = np.random.default_rng(options.seed).choice(len(pool), (size, count), replace=False)
        similarity = self.view.embedding.maps[0].similarity
        z = block_statistics(similarity, test[:size], pool, partners, np.zeros(size + 1))[-1, -1]
        diagonal = spectrum.eigenvalues.sum() * (1 + 1 / count) / size
        deviation = NullLaw(spectrum, np.array([size]), options.calibration, count).deviation[0]
        return float(((z + diagonal) * deflation - diagonal) / deviation), size


def _log_search(exponent: Floats, start: int, split: int, end: int, n: int, reach: int, strict: bool) -> float:
    """The log of the factor by which the search multiplies a tail probability, where `exponent` is θ·b.

    A full window of `reach` to each side was sought over time alone, and a block at one end of the signal over its size
    alone, as in Theorem 4.1. Any other was sought over both. Unless `strict`, the search over size then counts only as
    far as the block's two edges are the same evidence.
    """
    n1, n2 = split - start, end - split
    local = float(log_local(2 * exponent * (1 / n1 + 1 / n2))[0])
    if n1 == n2 == reach:
        return local + math.log(n)
    if (start == 0 and n1 <= n2) or (end == n and n2 <= n1):
        return local + math.log(math.pi * math.sqrt(split * (n - split)))
    overlap = 1.0 if strict else (max(n1, n2) / (n1 + n2)) ** 2
    sizes = max(0.0, local + math.log(min(n1, n2) * math.log(max(n / 4, 3))))
    return local + math.log(n / _INNER_SHARE) + overlap * sizes
