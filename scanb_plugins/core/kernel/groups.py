"""The default kernel, as groups of features. Each group is one kernel, and sees its own kind of change."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.kernel.kernels import median_distance
from scanb_plugins.core.kernel.nystrom import damping

CATEGORIES = 32
"""The commonest categories of a column are watched one by one, and the others together."""

_LANDMARKS = 32
_FITTED = 1_000
_PAIRED = 10
_CHUNK = 2_048
_SPANS = (1, 4)
_FINEST = 0.01
"""The least bandwidth for standardised values. Among near ties, the median distance is only the error of a fit."""
_FAR = 4.0
"""Standardised values beyond this are all alike to a kernel, so that it spends no landmarks on outliers."""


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


def spread(scores: Floats) -> Floats:
    """Nearly the square of a standardised value, but growing slowly enough that a spike weighs like two samples."""
    return np.asarray(np.log1p(np.minimum(scores**2, _FAR**2) / 2))


def sizes(scores: Floats) -> Floats:
    """The mean over the columns of the rank of each value's size, which tells calm from rough on any scale."""
    total = np.zeros(len(scores))
    for column in np.abs(scores.T):
        total += np.searchsorted(np.sort(column[evenly(len(column), 64)]), column)
    return total / max(float(total.std()), 1e-9)


def indicators(codes: Floats) -> Floats:
    """A column for each common category and one for the rest, on the scale of the χ² test. A gap is 0 in all."""
    known = np.where(np.isnan(codes), -1, codes).astype(np.int64)
    counts = np.bincount(known[known >= 0], minlength=1)
    common = np.argsort(-counts, kind="stable")[: min(CATEGORIES, np.count_nonzero(counts))]
    ones = np.c_[known[:, None] == common, (known >= 0) & ~np.isin(known, common)]
    return np.asarray(ones / np.sqrt(ones.mean(axis=0) + 1 / CATEGORIES))


def numbers(values: Floats, categories: Mapping[int, object]) -> Floats:
    """A table for a single kernel: categories as `indicators`, and a gap as a median and an indicator."""
    gaps = np.isnan(values)
    if not categories and not gaps.any():
        return values
    parts = []
    for position, (column, absent) in enumerate(zip(values.T, gaps.T, strict=True)):
        if position in categories and np.nanmax(column, initial=0) > 1:
            parts.append(indicators(column))
        elif not absent.all():
            parts.append(np.where(absent, np.median(column[~absent]), column)[:, None])
    return np.hstack([*parts, 1.0 * gaps[:, gaps.any(axis=0)]])


def affordable(n: int) -> int:
    """How many features a group of n rows keeps, so that its sums stay near 64 MB."""
    return max(8, min(24, 8_000_000 // n))


@lru_cache(maxsize=8)
def evenly(n: int, count: int) -> Ints:
    """Up to `count` of n rows, spread by the golden ratio so that no season is sampled at one phase."""
    rows = np.arange(n) if n <= count else np.unique((np.arange(count) * 0.6180339887498949 % 1 * n).astype(np.int64))
    rows.flags.writeable = False
    return rows


def gaussians(sample: Floats, landmarks: int) -> tuple[Callable[[Floats], Floats], Floats]:
    """The sum of three RBF kernels, at 2, 1 and ½ times the median distance in `sample`, to some landmarks.

    With it comes the matrix that takes those similarities to Nyström features.
    """
    marks = sample[evenly(len(sample), landmarks)]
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
    return similarities, dtrtri(dpotrf(gram)[0])[0]


def joint(scores: Floats, most: int, advance: Callable[[int], object] = int) -> Floats:
    """The prefix sums of at most `most` features of the joint law of standardised columns."""
    points = scores.clip(-_FAR, _FAR)
    sample = points[evenly(len(points), _FITTED)]
    kernel, projection = gaussians(sample, _LANDMARKS if points.shape[1] > 1 else _LANDMARKS // 2)
    axes = projection @ damping((fitted := kernel(sample)) @ projection, 0.3, negligible=0.005)[:, :most]
    whole = len(sample) == len(points)
    return prefix_sums(lambda rows: (fitted if whole else kernel(points[rows])) @ axes, len(points), advance)


def products(scores: Floats) -> Floats:
    """The prefix sums of the products of each two standardised columns or, if they are many, of their leading axes."""
    points = np.clip(scores, -2.5, 2.5)
    if points.shape[1] > _PAIRED:
        sample = points[evenly(len(points), _FITTED)]
        _, sizes, axes = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)
        points = np.clip(points @ (axes[:4].T * len(sample) ** 0.5 / np.maximum(sizes[:4], 1e-9)), -2.5, 2.5)
    first, second = np.triu_indices(points.shape[1], int(scores.shape[1] <= _PAIRED))
    return prefix_sums(lambda rows: points[rows].take(first, axis=1) * points[rows].take(second, axis=1), len(points))


def increments(values: Floats, spans: Sequence[int] = _SPANS) -> Iterator[Floats]:
    """The first and second differences of standardised columns, at each span to both sides of a sample."""
    most = max(spans)
    padded, n = np.pad(values, ((most, most), (0, 0)), "reflect", reflect_type="odd"), len(values)
    for span in spans:
        before, after = padded[most - span : most - span + n], padded[most + span : most + span + n]
        for part in (values - before if span == 1 else after - before, after - 2 * values + before):
            part = np.round(part, 6)  # rounding error must not tell equal steps apart
            yield np.clip(part / (1.25 * np.abs(part).mean(axis=0) + 1e-6), -2 * _FAR, 2 * _FAR)


def rhythm(values: Floats, most: int, advance: Callable[[int], object] = int) -> Floats:
    """The prefix sums of at most `most` features of the shapes that standardised columns trace."""
    parts, n = list(increments(values)), len(values)
    rows = evenly(n, _FITTED)
    maps = [gaussians(part[rows], 16) for part in parts]

    def features(some: slice | Ints) -> Floats:
        return np.hstack([kernel(part[some]) @ to for (kernel, to), part in zip(maps, parts, strict=True)])

    axes = damping(features(rows), 0.1, negligible=0.005)[:, :most]
    return prefix_sums(lambda some: features(some) @ axes, n, advance)
