"""The work done for each sample: the package's only compiled code.

It is compiled in every process, when a stream takes its first sample. Nothing is cached on disk, so nothing can be
stale or need writing. Plain loops over scalars keep that wait to about a second, so there are no array expressions.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.features.similarity import COSINE, GAUSSIAN, LAPLACIAN, MULTISCALE, POLYNOMIAL

HOLD = 32
"""For how many samples a random walk's jump is measured from where it began, which tells it from a spike."""
CLOSENESS = 1_024.0
"""Cosines are rounded to one part in this, so that equal ones tie whatever the order of their sums."""


def scan(
    rows: Floats,
    start: int,
    stop: int,
    limit: float,
    constants: Floats,
    filters: Floats,
    edges: Floats,
    ratios: Floats,
    landmarks: Floats,
    projection: Floats,
    factors: Floats,
    neighbours: Points,
    limits: Floats,
    past: Floats,
    scratch: Floats,
    sums: Floats,
    totals: Floats,
    bins: Ints,
) -> tuple[int, float]:
    """Scan `rows[start:stop]` until a statistic over its threshold exceeds `limit`.

    Returns the end of the rows taken and the last such ratio, which is NaN while no statistic has a value. The arrays
    up to `limits` are a `Model`'s, and the others a `Scanner`'s.
    """
    form, gamma, ranked = constants[0], constants[1], constants[4] > 0
    columns, order, knots, alternatives = len(filters), past.shape[1] - 1, edges.shape[1], sums.shape[1]
    width, rank, marks, ring = landmarks.shape[1], len(projection), len(landmarks), len(totals)
    features = totals.shape[1] - 2
    ratio = math.nan
    for t in range(start, stop):
        clock = int(scratch[2, 0]) + 1
        scratch[2, 0] = clock
        now, before = clock % ring, (clock - 1) % ring
        for c in range(width - columns):
            scratch[0, width - 1 - c] = scratch[0, width - columns - 1 - c]
        radius, best, leader = 0.0, 0.0, 0
        for c in range(len(edges)):
            if c < columns:  # a column: what its past does not predict
                level = (rows[t, c] if c < rows.shape[1] else 0.0) - filters[c, 0]
                value = level
                for lag in range(order):
                    value -= filters[c, 5 + lag] * past[c, lag]
                if abs(value) > filters[c, 4] and past[c, order] < HOLD and clock > 0:
                    past[c, order] += 1
                else:
                    for lag in range(1, order):
                        past[c, order - lag] = past[c, order - lag - 1]
                    if level == level:
                        past[c, 0] = level
                    past[c, order] = 0
            elif c == columns:  # the point's squared distance from the centre, with its common factors evened out
                for i in range(width):
                    scratch[1, i] = scratch[0, i]
                for f in range(len(factors)):
                    along = 0.0
                    for i in range(width):
                        along += factors[f, i] * scratch[0, i]
                    for i in range(width):
                        scratch[1, i] -= along * factors[f, i]
                for i in range(width):
                    radius += scratch[1, i] * scratch[1, i]
                value = radius
                shrink = math.sqrt(constants[6] / radius) if radius > constants[6] else 1.0
                for i in range(features - rank):
                    totals[now, rank + i] = scratch[1, i] * shrink
            else:  # minus the cosine of its angle to the nearest reference sample
                value, norm = math.inf, 1e-300
                for i in range(width):
                    neighbours[0, i] = scratch[0, i]
                    norm += scratch[0, i] * scratch[0, i]
                for j in range(len(neighbours) - 1):
                    cosine = np.float32(0)
                    for i in range(width):
                        cosine -= neighbours[j + 1, i] * neighbours[0, i]
                    value = float(cosine) if cosine < value else value
                value = float(math.floor(value / math.sqrt(norm) * CLOSENESS + 0.5))
            place = 0
            for k in range(knots):
                place += edges[c, k] < value
            if value != value:
                place, value = knots + 1, 0.0
            bins[now, c] = place
            if c < columns:
                value = (value - filters[c, 1]) / filters[c, 2]
                value = value if abs(value) < filters[c, 3] else math.copysign(filters[c, 3], value)
                scratch[0, c] = ratios[c, place, alternatives] if ranked else value
            if clock > 0:  # Shiryaev and Roberts' recursion, for each alternative
                total = 0.0
                for j in range(alternatives):
                    grown = (sums[c, j] + ratios[c, knots + 2, j]) * ratios[c, place, j]
                    sums[c, j] = grown = grown if grown < 1e200 else 1e200
                    total += grown
                if total > best:
                    best, leader = total, c + 2
        if clock <= 0:
            continue
        ratio = 1 + math.log(best) * constants[7] if best > 0 else math.nan

        for j in range(marks):
            total, own, other = 0.0, 1e-150, 1e-150
            if form == LAPLACIAN:
                for i in range(width):
                    total += abs(scratch[0, i] - landmarks[j, i])
            elif form <= MULTISCALE:
                for i in range(width):
                    total += (scratch[0, i] - landmarks[j, i]) * (scratch[0, i] - landmarks[j, i])
            else:
                for i in range(width):
                    total += scratch[0, i] * landmarks[j, i]
                    own += scratch[0, i] * scratch[0, i]
                    other += landmarks[j, i] * landmarks[j, i]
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
            totals[now, f] = total
            norm += total * total
        shrink = math.sqrt(constants[5] / norm) if norm > constants[5] else 1.0

        # Z_B = (‖Σ f‖² − Σ ‖f‖²) / (B(B − 1)) for the kernel's features and the level's, from running totals.
        for group in range(2):
            first, count = np.uint64(group * rank), np.uint64(features - rank if group else rank)
            norm = 0.0
            for u in range(count):
                total = totals[now, first + u] * shrink - scratch[3, first + u]
                totals[now, first + u] = totals[before, first + u] + total
                norm += total * total
            totals[now, features + group] = totals[before, features + group] + norm
            shrink = 1.0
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


@cache
def compiled() -> Callable[..., tuple[int, float]]:
    """`scan`, compiled. Importing numba waits until now too, since a detector may never be fed."""
    import numba

    matrix, f8, i8 = numba.float64[:, ::1], numba.float64, numba.int64
    model = (f8[::1], matrix, matrix, f8[:, :, ::1], matrix, matrix, matrix, numba.float32[:, ::1], matrix)
    signature = (matrix, i8, i8, f8, *model, matrix, matrix, matrix, matrix, i8[:, ::1])
    options: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    return numba.njit(signature, **options)(scan)
