"""A kernel as a short vector of features, whose inner products are the kernel's values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from scanb_plugins.core.arrays import Floats, Points, evenly, principal_axes
from scanb_plugins.core.similarity.formulas import Similarity
from scanb_plugins.core.similarity.kernels import Kernel, Linear, Multiscale, median_distance

RANK = 64
_CHUNK = 8_192
_EXACT = 256
_FITTED, _LANDMARKS = 1_000, 32
_FINEST = 0.01
"""The least bandwidth for standardised values. Among near ties, the median distance is only the error of a fit."""


@dataclass(frozen=True)
class Features:
    """Nyström features: f(x) = k(x, landmarks) @ projection."""

    similarity: Similarity
    landmarks: Points
    projection: Floats

    @classmethod
    def fit(
        cls, similarity: Similarity, points: Points, rng: np.random.Generator, rank: int = RANK, tolerance: float = 1e-3
    ) -> "Features":
        """Choose up to `rank` landmarks among `points`, by a randomly pivoted Cholesky factorisation.

        Each is drawn in proportion to what the earlier ones leave unexplained, so ties cost nothing. It stops when
        that is a share `tolerance` of the points' variance. This takes `len(points) * rank` kernel values.
        """
        every = np.arange(len(points))
        left = similarity.pairs(points, every, points, every)
        if left.min() < 0:
            raise ValueError("the kernel must give a k(x, x) of at least 0: it is a similarity, not a distance")
        if not left.max() < 1e45:
            raise ValueError("the kernel's values are too large to work with; rescale the data or lower gamma")
        rounding = 1e-13 * left.sum()
        factor = np.zeros((min(rank, len(points)), len(points)))
        chosen: list[int] = []
        variance = 0.0
        for step, draw in enumerate(rng.random(len(factor))):
            totals = np.cumsum(left)
            if totals[-1] <= max(tolerance * variance, rounding):
                break
            pivot = int(np.searchsorted(totals, draw * totals[-1], side="right"))
            column = similarity.gram(points[pivot : pivot + 1], points)[0] - factor[:step, pivot] @ factor[:step]
            factor[step] = column / np.sqrt(left[pivot])
            left = np.maximum(left - factor[step] ** 2, 0)
            left[pivot] = 0
            variance += factor[step] @ factor[step] - factor[step].sum() ** 2 / len(points)
            chosen.append(pivot)
        projection = np.linalg.inv(np.triu(factor[: len(chosen), chosen]))
        return cls(similarity, points[chosen], np.asarray(projection, dtype=float))

    def __call__(self, points: Points) -> Floats:
        """The features of each point, not centred."""
        features = np.empty((len(points), self.projection.shape[1]))
        for start in range(0, len(points), _CHUNK):
            part = slice(start, start + _CHUNK)
            features[part] = self.similarity.gram(points[part], self.landmarks) @ self.projection
        return features

    def as_new(self, points: Points) -> Floats:
        """The features, with each lone landmark's drawn in to the size of the other points'.

        A landmark's hold all of its k(x, x), and a new point's only a part. A few in a row would pass for a change.
        """
        features = self(points)
        every = np.arange(len(points))
        whole = self.similarity.pairs(points, every, points, every) * (1 - 1e-9)
        exact = np.einsum("ij,ij->i", features, features) >= whole
        if not 0 < exact.sum() <= len(self.landmarks) or exact.all():
            return features
        centred = features - (centre := features.mean(axis=0))
        sizes = np.linalg.norm(centred, axis=1)
        features[exact] = centre + centred[exact] * np.minimum(sizes[~exact].max() / sizes[exact], 1)[:, None]
        return features

    def then(self, matrix: Floats) -> "Features":
        """These features, multiplied by `matrix`."""
        return Features(self.similarity, self.landmarks, self.projection @ matrix)


def varies(features: Floats) -> int:
    """The number of directions in which the features vary by more than rounding error."""
    return int(np.sum(principal_axes(features)[0] > 1e-12 * np.mean(features**2))) if features.size else 0


def damping(features: Floats, ridge: float, negligible: float = 0.0) -> Floats:
    """The matrix that divides each principal axis of `features` by √(λ + ridge · λ₁).

    It lets the small axes, which carry scale and shape, count nearly as much as the first. Axes with less than
    `negligible` times the first one's variance are dropped.
    """
    variances, axes = principal_axes(features)
    largest = variances.max(initial=0) or 1.0
    kept = variances >= negligible * largest
    return np.asarray(axes[:, kept] / np.sqrt(variances[kept] + ridge * largest))


def kernel_features(kernel: Kernel, similarity: Similarity, points: Points, rng: np.random.Generator) -> Features:
    """The features of a fitted kernel, chosen on `points`. The default's are damped, less so on few points."""
    if isinstance(kernel, Linear) and points.shape[1] <= _EXACT:  # landmarks would miss a column that has not moved yet
        return Features(similarity, np.eye(points.shape[1]), np.eye(points.shape[1]))
    features = Features.fit(similarity, points, rng)
    if isinstance(kernel, Multiscale):
        return features.then(damping(features(points), 0.05 + 3 / len(points), negligible=1e-3))
    return features


def mixture(points: Floats, most: int, ridge: float = 0.3) -> Callable[[Floats], Floats]:
    """At most `most` features of the default joint kernel, fitted on standardised `points` and damped by a `ridge`.

    It is the sum of three RBF kernels, at 2, 1 and ½ times the median distance. Its landmarks are spread evenly.
    """
    sample = points[evenly(len(points), _FITTED)]
    marks = sample[evenly(len(sample), _LANDMARKS if points.shape[1] > 1 else _LANDMARKS // 2)]
    gamma = 0.5 / (2 * max(median_distance(sample, pairs=500), _FINEST)) ** 2
    # −γ‖x − m‖² is one product: of (‖x‖², 1, x) and −γ (1, ‖m‖², −2m).
    exponents = np.full((marks.shape[1] + 2, len(marks)), -gamma)
    exponents[1] *= np.einsum("ij,ij->i", marks, marks)
    exponents[2:] *= -2 * marks.T

    def similarities(points: Floats) -> Floats:
        extended = np.ones((len(points), len(exponents)))
        extended[:, 2:], extended[:, 0] = points, np.einsum("ij,ij->i", points, points)
        wide = extended @ exponents
        np.exp(wide, out=wide)
        narrow = np.square(wide)
        wide += np.square(narrow, out=narrow)
        wide += np.square(np.square(narrow, out=narrow), out=narrow)
        return np.asarray(wide)

    gram = similarities(marks)
    gram.flat[:: len(marks) + 1] *= 1 + 1e-6 * len(marks)  # landmarks may be alike
    projection = dtrtri(dpotrf(gram)[0])[0]
    axes = projection @ damping(similarities(sample) @ projection, ridge, negligible=0.005)[:, :most]
    return lambda rows: np.vstack([similarities(rows[at : at + _CHUNK]) @ axes for at in range(0, len(rows), _CHUNK)])
