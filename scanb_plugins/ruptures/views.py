"""A signal as features: one view of its levels, and one of its rhythm."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.features.kernels import Cosine, Kernel, Linear, fit_kernel
from scanb_plugins.core.features.nystrom import RANK, Features, damping
from scanb_plugins.core.features.scaling import FAR, linear_scaling, with_lags
from scanb_plugins.ruptures.progress import Advance

SPAN = 8
"""The longest increment in the view of rhythm."""

_SAMPLE = 1_000
_CHUNK = 4_096
_ENTRIES = 16_000_000
_CAP = 2.0
_NEGLIGIBLE = 0.005


@dataclass(frozen=True)
class Recipe:
    """How a view adapts the default kernel: its landmarks for each part, and the ridge of its damping."""

    rank: int
    ridge: float


LEVELS = Recipe(RANK, 1.0)
RHYTHM = Recipe(24, 0.1)


def scaled(values: Points, kernel: Kernel, standardize: bool) -> tuple[Points, Floats]:
    """The samples as the kernel sees them, and each column's unit, in which its outer 1% on each side has no say."""
    if kernel.takes_objects:
        return values, np.ones(1)
    low, high = np.quantile(values[:: 1 + len(values) // 50_000], [0.01, 0.99], axis=0, method="nearest")
    origin, unit = linear_scaling(np.where(low < high, np.clip(values, low, high), values), kernel, standardize)
    with np.errstate(over="ignore"):
        return np.clip((values - origin) / unit, -FAR, FAR), unit


def lagged(values: Points, lags: int) -> Points:
    """Each sample with `lags` of its neighbours, from both sides so that a break stays where it was."""
    return with_lags(np.pad(values, ((lags - lags // 2, lags // 2), (0, 0)), "edge"), lags) if lags else values


def increments(values: Floats) -> Iterator[Floats]:
    """The first and second differences of scaled values, between neighbours and over `SPAN` samples."""
    half = SPAN // 2
    padded = np.pad(values, ((half, half), (0, 0)), "reflect", reflect_type="odd")
    before, after = padded[half - 1 : -half - 1], padded[half + 1 : 1 - half]
    # Rounding error must not tell equal steps apart.
    yield np.round(values - before, 6)
    yield np.round(after - 2 * values + before, 6)
    yield np.round(padded[SPAN:] - padded[:-SPAN], 6)
    yield np.round(padded[SPAN:] - 2 * values + padded[:-SPAN], 6)


@dataclass(frozen=True)
class Embedding:
    """The features of a sum of kernels, one on each part of a sample.

    With `axes`, they are centred, shortened where their squared length passes `limit`, and turned to those axes.
    """

    maps: list[Features]
    centre: Floats | float = 0.0
    limit: float = 1.0
    axes: Floats | None = None

    @classmethod
    def fit(cls, sample: list[Points], kernel: Kernel, recipe: Recipe | None, most: int, seed: int) -> "Embedding":
        """The kernel as it is, or adapted by `recipe` and cut down to at most `most` features."""
        rng, maps = np.random.default_rng(seed), []
        for points in sample:
            similarity = fit_kernel(kernel, points)
            if isinstance(kernel, Linear | Cosine):  # their rank is the number of columns, so they can be exact
                maps.append(Features.fit(similarity, points, rng, 4 * RANK, 1e-9))
            else:
                maps.append(Features.fit(similarity, points, rng, recipe.rank if recipe else RANK))
        if recipe is None:
            return cls(maps)
        features = cls(maps)(sample)
        limit = _CAP * float(features.var(axis=0).sum()) or 1.0
        capped = cls(maps, features.mean(axis=0), limit, np.eye(features.shape[1]))
        return replace(capped, axes=damping(capped(sample), recipe.ridge, _NEGLIGIBLE)[:, :most])

    def __call__(self, parts: list[Points]) -> Floats:
        """A row of features for each sample."""
        features = np.hstack([features(part) for features, part in zip(self.maps, parts, strict=True)])
        if self.axes is None:
            return features
        features -= self.centre
        shrink = np.sqrt(self.limit / np.maximum(np.einsum("ij,ij->i", features, features), self.limit))
        return np.asarray(features @ self.axes * shrink[:, None])


class View:
    """The prefix sums of the centred features of `parts`, with the features' mean and variances."""

    def __init__(self, parts: list[Points], kernel: Kernel, recipe: Recipe | None, seed: int, advance: Advance) -> None:
        n = len(parts[0])
        rows = _representatives(parts[0], seed)
        sample = [part[rows] for part in parts]
        most = max(16, _ENTRIES // n, 2 * parts[0][:1].size)  # a long signal keeps only its leading features
        self.parts, self.embedding = parts, Embedding.fit(sample, kernel, recipe, most, seed)
        guess = self.embedding([part[:1] for part in sample])[0]
        sums, squares = np.zeros((n + 1, len(guess))), np.zeros(len(guess))
        for start in range(0, n, _CHUNK):
            features = self.embedding([part[start : start + _CHUNK] for part in parts]) - guess
            squares += np.einsum("ij,ij->j", features, features)
            features[0] += sums[start]
            np.cumsum(features, axis=0, out=sums[start + 1 : start + 1 + _CHUNK])
            advance(len(features))
        error = sums[n] / n
        for start in range(0, n + 1, _CHUNK):
            sums[start : start + _CHUNK] -= np.arange(start, min(start + _CHUNK, n + 1))[:, None] * error
        self.sums: Floats = sums
        self.mean: Floats = guess + error
        self.variances: Floats = np.maximum(squares / n - error**2, 0)

    @cached_property
    def noise(self) -> Floats:
        """The features' variances without the changes, from the differences of close samples."""
        n = len(self.sums) - 1
        times = np.arange(0, n - 4, 1 + n // 2_000)
        squares = (self.rows(times + 4) - self.rows(times)) ** 2
        if self.embedding.axes is None:  # with no cap on the features, the few pairs across a huge step would rule
            squares = squares[np.argsort(squares.sum(axis=1))[: len(squares) - len(squares) // 25]]
        halves = squares.sum(axis=0) / (2 * max(len(squares), 1))
        return np.asarray(np.clip(halves, 1e-6 * self.variances, self.variances))

    def rows(self, times: Ints) -> Floats:
        """The features at `times`."""
        return np.asarray(self.sums[times + 1] - self.sums[times])


def _representatives(points: Points, seed: int) -> Ints:
    """Random rows, and some from the tails of the first columns that vary, so that rare values have features too."""
    if len(points) <= _SAMPLE:
        return np.arange(len(points))
    rows = np.random.default_rng(seed).choice(len(points), _SAMPLE, replace=False)
    if points.dtype == object:
        return np.sort(rows)
    ranks = 2 ** np.arange(int(np.log2(1 + len(points) // _SAMPLE)) + 3) - 1
    for column in np.flatnonzero(points.min(axis=0) < points.max(axis=0))[:4]:
        rows = np.r_[rows, np.argsort(points[:, column])[np.r_[ranks, -1 - ranks]]]
    return np.unique(rows)
