"""The views of a point that the online scan watches, each with an equal share of the false alarms.

- kernel: the kernel's features, which see any change.
- level: the point itself, a linear kernel, quickest for a change of mean. One column has `up` and `down` instead.
- far and near: the rank of the point's distance from the centre, quickest for a change of scale.

A kernel or a calibration that the user names has the first view only.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.features.kernels import Multiscale, fit_kernel
from scanb_plugins.core.features.nystrom import kernel_features, varies
from scanb_plugins.core.features.scaling import mid_ranks
from scanb_plugins.core.features.similarity import Formula
from scanb_plugins.core.options import Options
from scanb_plugins.core.scan.preparation import place, places
from scanb_plugins.core.scan.similarity import similarity

_FITTED = 256
_FACTORS = 16
SCORES = ("up", "down", "far", "near")


class Embedding(NamedTuple):
    """How `embed` turns a point into features: the kernel's, the level's, then the four `SCORES`."""

    formula: Floats
    landmarks: Floats
    projection: Floats
    factors: Floats
    """Rows u, such that subtracting u (u · z) from a point z evens out the variance of its columns' common factors."""
    radii: Floats
    """One row: the reference's squared distances from the centre, in order."""
    distances: Floats
    """The rank, between 0 and 1, of each `place` among them."""
    origin: Floats
    """The mean of the kernel's features, before their cap."""
    caps: Floats
    """The greatest squared norms of the kernel's features and the level's, so that a few odd points are no change."""
    edge: float
    """How close to 0 or 1 a rank may come."""
    column: int
    """The column that `up` and `down` watch."""
    centre: Floats


@dataclass(frozen=True)
class View:
    """The features from column `start` on: their `values` on the reference, and which rows are `fair`."""

    start: int
    values: Floats
    fair: Points


def split(count: int, seed: int) -> Points:
    """Which reference samples are fair. The others choose the features, and so look more typical than new ones."""
    return np.asarray(np.random.default_rng([seed, count]).permutation(count) >= min(count // 3, _FITTED))


def choose(points: Floats, fair: Points, options: Options) -> tuple[Embedding, dict[str, View]]:
    """The views of a reference's points, by name."""
    several = isinstance(options.kernel, Multiscale) and options.calibration == "spectral"
    levels, everyone = several and options.uses_ranks, np.ones_like(fair)
    varying = np.flatnonzero(np.ptp(points, axis=0))
    settled = fit_kernel(options.kernel, points)
    assert isinstance(settled, Formula)
    features = kernel_features(options.kernel, settled, points[~fair], np.random.default_rng(options.seed))
    kernel = features(points)
    origin = kernel[~fair].mean(axis=0)
    norms = np.sum((kernel - origin) ** 2, axis=1)
    factors = _common_factors(points[~fair]) if levels and len(varying) > 1 else np.empty((0, points.shape[1]))
    ranked = fair if len(factors) else everyone
    level, radii = _deflate_all(points, factors)
    ordered, caps = np.sort(radii[ranked]), np.array([norms.mean() / 2 if several else np.inf, radii.mean()])
    distance = places(len(ordered))[np.searchsorted(ordered, radii)]
    distance[ranked] = mid_ranks(radii[ranked, None])[:, 0]
    edge = 1 / len(ordered)  # one column's scores come in pairs, so a record must count as the outermost pair does
    distance = np.clip(distance, edge, 1 - edge)
    first, last = kernel.shape[1], kernel.shape[1] + points.shape[1]

    views = {}
    if varies(kernel[fair]) > (levels and len(varying) == 1):  # of two values, `up` and `down` say all there is
        views["kernel"] = View(0, _capped(kernel - origin, norms, caps[0]), fair)
    if levels and len(varying) > 1:
        views["level"] = View(first, _capped(level, radii, caps[1]), ranked)
    if levels and len(varying) == 1:
        views["up"] = View(last, points[:, varying], everyone)
        views["down"] = View(last + 1, -points[:, varying], everyone)
    if several or not views:  # `far` alone can tell that a constant stream has moved
        views["far"] = View(last + 2, -np.log(1 - distance)[:, None], ranked)
    if several and ordered[0] < ordered[-1]:
        views["near"] = View(last + 3, -np.log(distance)[:, None], ranked)

    centre = np.zeros(last + len(SCORES))
    for view in views.values():
        centre[view.start : view.start + view.values.shape[1]] = view.values[view.fair].mean(axis=0)
    embedding = Embedding(
        formula=settled.formula,
        landmarks=features.landmarks,
        projection=np.ascontiguousarray(features.projection.T),
        factors=factors,
        radii=ordered[None],
        distances=places(len(ordered)),
        origin=origin,
        caps=caps,
        edge=edge,
        column=int(varying.max(initial=0)),
        centre=centre,
    )
    return embedding, views


def _capped(features: Floats, norms: Floats, cap: float) -> Floats:
    return np.asarray(features / np.sqrt(np.maximum(norms / cap, 1))[:, None])


@njit(cache=True, inline="always")
def _cap(out: Floats, first: int, last: int, norm: float, cap: float) -> None:
    """`_capped` for one point, in place."""
    if norm > cap:
        for f in range(first, last):
            out[f] *= math.sqrt(cap / norm)


def _common_factors(points: Floats) -> Floats:
    """The axes whose variance is beyond the Marchenko–Pastur edge of the rest, scaled to bring it down to theirs."""
    width = int(np.count_nonzero(np.ptp(points, axis=0)))
    _, singular, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    variances, count, rest = singular**2 / len(points), 0, 1.0
    for count in range(min(width, len(points) // 4 + 1, _FACTORS + 1)):
        rest = max(variances[count:].sum() / (width - count), 0.1 * variances.sum() / width)
        if variances[count] <= rest * (1 + (1 + math.sqrt(width - count)) / math.sqrt(len(points))) ** 2:
            break
    shrinkage = 1 - np.sqrt(np.minimum(rest / variances[:count], 1))
    return np.ascontiguousarray(axes[:count] * np.sqrt(shrinkage)[:, None])


@njit(cache=True, inline="always")
def _deflate(points: Floats, t: int, factors: Floats, out: Floats, first: int) -> float:
    """Write `points[t]` less its common factors to `out[first:]`, and return its squared norm."""
    width = points.shape[1]
    for c in range(width):
        out[first + c] = points[t, c]
    for f in range(len(factors)):
        along = 0.0
        for c in range(width):
            along += factors[f, c] * points[t, c]
        for c in range(width):
            out[first + c] -= along * factors[f, c]
    norm = 0.0
    for c in range(width):
        norm += out[first + c] ** 2
    # Equal distances must tie, whatever the order of the sum.
    return float(np.float32(norm)) if 1e-30 < norm < 1e30 else norm


@njit(cache=True)
def _deflate_all(points: Floats, factors: Floats) -> tuple[Floats, Floats]:
    level, radii = np.empty(points.shape), np.empty(len(points))
    for t in range(len(points)):
        radii[t] = _deflate(points, t, factors, level[t], 0)
    return level, radii


@njit(cache=True, inline="always")
def embed(point: Floats, embedding: Embedding, near: Floats, out: Floats) -> None:
    """Write the centred features of `point[0]` to `out`. `near` is room for its similarity to each landmark."""
    formula, landmarks, projection, factors, radii, distances, origin, caps, edge, column, centre = embedding
    for j in range(len(landmarks)):
        near[j] = similarity(formula, point, 0, landmarks, j)
    norm = 0.0
    for f in range(len(projection)):
        total = -origin[f]
        for j in range(len(landmarks)):
            total += projection[f, j] * near[j]
        out[f], norm = total, norm + total * total
    first, last = len(projection), len(projection) + point.shape[1]
    radius = _deflate(point, 0, factors, out, first)
    _cap(out, 0, first, norm, caps[0])
    _cap(out, first, last, radius, caps[1])
    distance = min(max(distances[place(radii, 0, radius)], edge), 1 - edge)
    out[last], out[last + 1] = point[0, column], -point[0, column]
    out[last + 2], out[last + 3] = -math.log(1 - distance), -math.log(distance)
    for f in range(len(centre)):
        out[f] -= centre[f]
