"""The pooled Scan B-statistic, from the prefix sums of a kernel's features."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr

from scanb_plugins.core.arrays import Floats, Ints

_CHUNK = 2_048
_SPLITS = 48
"""The screen tries one break at so many places."""
_OVERLAP = 2.2
"""Among contrasts whose starts are half a width apart, so many count as one independent one."""


def prefix_sums(features: Callable[[slice], Floats], n: int, advance: Callable[[int], object] = int) -> Floats:
    """The running totals, from 0, of features that are made a stretch of rows at a time and roughly centred."""
    first = features(slice(0, _CHUNK))
    centre, sums = first.sum(axis=0) / len(first), np.zeros((n + 1, first.shape[1]))
    cells = float if len(centre) % 2 else complex  # two columns at once take no longer than one
    for start in range(0, n, _CHUNK):
        rows = np.subtract(features(slice(start, start + _CHUNK)) if start else first, centre, dtype=float, order="C")
        rows[0] += sums[start]
        rows.view(cells).cumsum(axis=0, out=sums[start + 1 : start + 1 + _CHUNK].view(cells))
        advance(len(rows))
    return sums


def running(values: Floats) -> Floats:
    """The totals of the first 0, 1, ..., n rows."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values, axis=0, out=sums[1:])
    return sums


def cell_totals(values: Floats, size: int) -> Floats:
    """The total of each cell of so many rows. Rows that fill no last cell are left out."""
    whole = len(values) // size * size
    return np.asarray(np.einsum("ij...->i...", values[:whole].reshape(-1, size, *values.shape[1:])))


def gains(sums: Floats, start: Ints, split: Ints, end: Ints) -> Floats:
    """n₁n₂ / (n₁ + n₂) times the squared MMD between the two sides of each split, from the features' prefix sums.

    It is the pooled statistic with its diagonal, and also what the split saves in squared error. The times broadcast.
    """
    share, first = (split - start) / (end - start), sums.take(start, axis=0)
    contrast = sums.take(split, axis=0) - first
    contrast -= share[..., None] * (sums.take(end, axis=0) - first)
    squares = np.square(contrast, out=contrast)
    if (width := sums.shape[1]) != 1:
        squares = squares.reshape(share.size, width).dot(np.ones(width))
    return np.asarray(squares.reshape(share.shape) / (share * (end - split)))


def contrasts(sums: Floats, width: int, stride: int) -> Floats:
    """At every `stride`-th split from `width` on, the block before it less the block after it, at unit variance."""
    before, at, after = sums[: -2 * width : stride], sums[width:-width:stride], sums[2 * width :: stride]
    return np.asarray((2 * at - before - after) / math.sqrt(2 * width))


def screen(features: Floats, shortest: int, only: Ints | None = None) -> Floats:
    """For each of many kernels at once, a rough log p-value of a change in independent rows.

    `features` is rows × kernels × axes, at unit variance. It is the best of three scans: for one break, for a break
    between blocks of any size, and for many breaks between blocks of one size. With `only`, it is for one break
    at one of those splits.
    """
    if only is not None:
        n = len(features)
        blocks = np.unique(np.geomspace(n - only[-1], n - only[0], _SPLITS).round().astype(np.int64))[:, None]
        last = running(features[: only[0] - 1 : -1])[blocks[:, 0]]
        highest = np.max(_squared(last) * n / (blocks * (n - blocks)), axis=0)
        return np.asarray(rough_tail(highest, features.shape[2]) + math.log(len(blocks)) / 2)
    size, axes = max(1, shortest // 2), features.shape[2]
    sums = running(cell_totals(features, size)) / math.sqrt(size)
    n, width = len(sums) - 1, min(2, shortest)
    splits = np.linspace(width, n - width, min(_SPLITS, n)).astype(np.int64)[:, None]
    one = _squared(sums[splits[:, 0]] - sums[-1] * (splits / n)[..., None]) * n / (splits * (n - splits))
    heights, freedoms, places = [one.max(axis=0)], [float(axes)], [20.0]
    while 2.5 * width < n:
        squares = _squared(contrasts(sums, width, max(1, width // 2)))
        heights += [squares.max(axis=0), squares.sum(axis=0) / _OVERLAP]
        freedoms += [axes, axes * len(squares) / _OVERLAP]
        places += [5 * len(squares), 5]
        width *= 2
    return np.asarray(np.min(rough_tail(np.array(heights), np.array(freedoms)[:, None]) + np.log(places)[:, None], 0))


def rough_tail(heights: Floats, freedom: Floats | float) -> Floats:
    """About log P(χ² > height), by the signed root of its deviance. It never underflows."""
    ratio = np.maximum(heights / freedom, 1)
    return np.asarray(log_ndtr(-np.sqrt(freedom * (ratio - 1 - np.log(ratio))) - np.sqrt(2 / freedom) / 3))


def _squared(vectors: Floats) -> Floats:
    return np.asarray(np.einsum("ijk,ijk->ij", vectors, vectors))
