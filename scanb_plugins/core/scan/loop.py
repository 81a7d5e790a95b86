"""The work done for each sample: the package's only compiled code.

It is compiled in every process, when a stream takes its first sample. Nothing is cached on disk, so nothing can be
stale or need writing. The wait grows with each statement, so there are only plain loops over scalars, and a stream of
single numbers leaves out the functions for points.
"""

import gc
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.features.similarity import COSINE, GAUSSIAN, LAPLACIAN, MULTISCALE, POLYNOMIAL

GROUPS = ("kernel", "level", "pairs")
"""The groups of features that can have a Z_B, in the order of their features and their limits."""
_GROUPS = len(GROUPS)
HOLD = 32
"""For how many samples after a jump the filter is fed its own forecast. It would otherwise follow the jump at once, and
leave one outlier, which in ranks is no more than a spike."""
CLOSENESS = 1_024.0
"""Cosines are rounded to one part in this, so that equal ones tie whatever the order of their sums."""
UNRELATED = -0.15
"""The least kinship, which is about the usual one: a scan that has just begun then sees novelty too."""


def scan(
    rows: Floats,
    start: int,
    stop: int,
    limit: float,
    constants: Floats,
    filters: Floats,
    edges: Floats,
    ratios: Floats,
    projection: Floats,
    limits: Floats,
    past: Floats,
    scratch: Floats,
    sums: Floats,
    totals: Floats,
    bins: Ints,
    landmarks: Floats | None,
    factors: Floats,
    neighbours: Points,
) -> tuple[int, float]:
    """Scan `rows[start:stop]` until a statistic over its threshold exceeds `limit`.

    Returns the end of the rows taken and the last such ratio, which is NaN while no statistic has a value. The arrays
    are a `Model`'s and a `PooledScan`'s. With no `landmarks`, `projection` holds the features of one column's bins.
    """
    columns, order, knots, alternatives = len(filters), past.shape[1] - 1, edges.shape[1], sums.shape[1]
    ring, features, ratio = len(totals), totals.shape[1] - _GROUPS, math.nan
    for t in range(start, stop):
        clock = int(scratch[2, 0]) + 1
        scratch[2, 0] = clock
        now, before = clock % ring, (clock - 1) % ring
        if landmarks is not None:
            for c in range(landmarks.shape[1] - 1, columns - 1, -1):
                scratch[0, c] = scratch[0, c - columns]
        best, leader = 0.0, 0
        for c in range(len(edges)):
            if landmarks is not None and c >= columns:
                value = _radius(factors, scratch, columns) if c == columns else _novelty(neighbours, scratch)
            else:  # what the column's past does not predict
                value = level = (rows[t, c] if c < rows.shape[1] else 0.0) - filters[c, 0]
                for lag in range(order):
                    value -= filters[c, 5 + lag] * past[c, lag]
                held = abs(value) > filters[c, 4] and past[c, order] < HOLD and clock > 0
                streak = past[c, order] + 1 if held else 0.0
                for lag in range(1, order):
                    past[c, order - lag] = past[c, order - lag - 1]
                if level == level:
                    past[c, 0] = level - value if held else level
                past[c, order] = streak
            place = 0 if value == value else knots + 1
            for k in range(knots):
                place += edges[c, k] < value
            bins[now, c] = place
            if c < columns:
                scratch[0, c] = ratios[c, place, alternatives]
                if landmarks is not None and not constants[4]:
                    value = ((value if value == value else 0.0) - filters[c, 1]) / filters[c, 2]
                    scratch[0, c] = value if abs(value) < filters[c, 3] else math.copysign(filters[c, 3], value)
            if clock > 0:  # Shiryaev and Roberts' recursion, for each alternative
                total = 0.0
                for j in range(alternatives):
                    grown = (sums[c, j] + ratios[c, knots + 2, j]) * ratios[c, place, j]
                    sums[c, j] = grown = grown if grown < 1e200 else 1e200
                    total += grown
                if total > best:
                    best, leader = total, c + _GROUPS
        if clock <= 0:
            continue
        ratio = 1 + math.log(best) * constants[7] if best > 0 else math.nan
        if landmarks is not None:
            _features(constants, landmarks, projection, scratch, totals[now])

        # Z_B = (‖Σ f‖² − Σ ‖f‖²) / (B(B − 1)) for each group's features, from running totals.
        for group in range(_GROUPS):
            first, count = np.uint64(scratch[5, group]), np.uint64(scratch[5, group + 1] - scratch[5, group])
            norm = 0.0
            for u in range(count):
                step = projection[u, bins[now, 0]] if landmarks is None else totals[now, first + u]
                totals[now, first + u] = totals[before, first + u] + step
                norm += step * step
            totals[now, features + group] = totals[before, features + group] + norm
            for k in range(len(limits) if count else 0):
                size = limits[k, 0]
                if size <= clock:
                    then = now - int(size) + (ring if now < size else 0)
                    total = totals[then, features + group] - totals[now, features + group]
                    for u in range(count):
                        step = totals[now, first + u] - totals[then, first + u]
                        total += step * step
                    total = (total / (size * (size - 1)) - limits[k, 1 + 2 * group]) * limits[k, 2 + 2 * group]
                    if not total <= ratio:
                        ratio, leader = total, group
        scratch[2, 1] = leader
        if ratio > limit:
            return t + 1, ratio
    return stop, ratio


def _radius(factors: Floats, scratch: Floats, columns: int) -> float:
    """The squared length of the point's latest `columns`, with common factors evened out. That leaves it in row 1."""
    width, radius, norm = factors.shape[1], 0.0, 0.0
    for i in range(width):
        scratch[1, i] = scratch[0, i]
    for f in range(len(factors)):
        along = 0.0
        for i in range(width):
            along += factors[f, i] * scratch[0, i]
        for i in range(width):
            scratch[1, i] -= along * factors[f, i]
    for i in range(width):
        square = scratch[1, i] * scratch[1, i]
        radius, norm = radius + square * (i < columns), norm + square
    scratch[2, 2] = norm
    return radius


def _novelty(neighbours: Points, scratch: Floats) -> float:
    """See `groups.novelty`. The first rows of `neighbours` are a ring of the latest directions, the rest a model's."""
    width, slots, norm = neighbours.shape[1], int(scratch[2, 3]), 1e-300
    now, nearest, kinship = int(scratch[2, 0]) % slots, -1.0, UNRELATED
    for i in range(width):
        norm += scratch[0, i] * scratch[0, i]
    for i in range(width):
        neighbours[now, i] = scratch[0, i] / math.sqrt(norm)
    scratch[4, now] = math.inf
    for j in range(len(neighbours)):
        cosine = np.float32(0)
        for i in range(width):
            cosine += neighbours[j, i] * neighbours[now, i]
        if j >= slots:
            nearest = float(cosine) if cosine > nearest else nearest
        elif cosine - scratch[4, j] > kinship:
            kinship = float(cosine) - scratch[4, j]
    scratch[4, now] = nearest
    return float(math.floor((kinship - nearest) * CLOSENESS + 0.5))


def _features(constants: Floats, landmarks: Floats, projection: Floats, scratch: Floats, features: Floats) -> None:
    """Write the point's capped and centred `features`: the kernel's, the level's and the pairs'."""
    form, gamma, (marks, width), rank = constants[0], constants[1], landmarks.shape, len(projection)
    shrink = math.sqrt(constants[6] / scratch[2, 2]) if scratch[2, 2] > constants[6] else 1.0
    at, fourth = int(scratch[5, 2]), 0.0
    for i in range(at - rank):
        features[rank + i] = scratch[1, i] * shrink - scratch[3, rank + i]
        fourth += (scratch[1, i] * scratch[1, i]) * (scratch[1, i] * scratch[1, i])
    norm = (scratch[2, 2] * scratch[2, 2] - fourth) / 2
    shrink = math.sqrt(constants[8] / norm) if norm > constants[8] else 1.0
    for i in range(width if scratch[5, 3] > at else 0):
        for j in range(i):
            features[at + j] = scratch[1, i] * shrink * scratch[1, j] - scratch[3, at + j]
        at += i
    for j in range(marks):
        total, own, other = 0.0, 1e-150, 1e-150
        if form == LAPLACIAN:
            for i in range(width):
                total += abs(scratch[0, i] - landmarks[j, i])
        elif form <= MULTISCALE:
            for i in range(width):
                step = scratch[0, i] - landmarks[j, i]
                total += step * step
        else:
            for i in range(width):
                x, y = scratch[0, i], landmarks[j, i]
                total, own, other = total + x * y, own + x * x, other + y * y
        if form == COSINE:
            total /= math.sqrt(own) * math.sqrt(other)
        elif form == POLYNOMIAL:
            total = math.pow(gamma * total + constants[2], constants[3])
        else:
            total = math.exp(-gamma * total)
            if form != GAUSSIAN and form != LAPLACIAN:
                middle = (total * total) * (total * total)
                total = (total + middle + (middle * middle) * (middle * middle)) / 3
        scratch[1, j] = total
    norm = 0.0
    for f in range(rank):
        total = projection[f, marks]
        for j in range(marks):
            total += projection[f, j] * scratch[1, j]
        features[f] = total
        norm += total * total
    shrink = math.sqrt(constants[5] / norm) if norm > constants[5] else 1.0
    for f in range(rank):
        features[f] = features[f] * shrink - scratch[3, f]


@cache
def compiled(lone: bool) -> Callable[..., tuple[int, float]]:
    """`scan` compiled, for a `lone` column of ranks or for any points. numba is not imported until now."""
    collecting = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, and the collector's passes over them add a fifth
    try:
        import numba
        from numba.extending import register_jitable

        options: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
        for function in () if lone else (_radius, _novelty, _features):
            register_jitable(**options)(function)
        matrix, f8, i8 = numba.float64[:, ::1], numba.float64, numba.int64
        shared = (f8[::1], matrix, matrix, f8[:, :, ::1], *[matrix] * 6, i8[:, ::1])
        points = (numba.none,) * 3 if lone else (matrix, matrix, numba.float32[:, ::1])
        return numba.njit((matrix, i8, i8, f8, *shared, *points), **options)(scan)
    finally:
        if collecting:
            gc.enable()
