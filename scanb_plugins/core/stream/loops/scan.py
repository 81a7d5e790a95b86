"""The second compiled loop: the tests of the innovations' ranks and features.

A stream of single numbers leaves out the functions for points.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.similarity.formulas import COSINE, GAUSSIAN, LAPLACIAN, MULTISCALE, POLYNOMIAL
from scanb_plugins.core.stream.loops.compiler import compile_for

GROUPS = ("kernel", "level", "pairs")
"""The groups of features that can have a Z_B, in the order of their features and their limits."""
_GROUPS = len(GROUPS)
CLOSENESS = 1_024.0
"""Cosines are rounded to one part in this, so that equal ones tie whatever the order of their sums."""
DIGITS = 2.0**24
"""Other scores are rounded to one part in this."""
SWING = 0.6
"""A resonator's signal is cut to this, so that the size of its product is as good as independent of the last."""
UNRELATED = -0.15
"""The least kinship, which is about the usual one: a scan that has just begun then sees novelty too."""


class Tests(NamedTuple):
    """What every scan has. A *score* is a column, one of the `Scores`, or the novelty."""

    columns: int
    steepness: float
    edges: Floats
    """The edges of each score's bins."""
    ratios: Floats
    """Each score's `likelihood_ratios`, with a last column for each bin's normal score."""
    limits: Floats
    """For each block size: the size, then `block_limits` for each of the `GROUPS`."""
    starts: Ints
    """Where each group's features start, and where the last one's end."""
    of_bins: Floats
    """For a lone column, the kernel's features of each bin."""
    terms: Ints
    """Those of `Scores`."""
    resonators: Floats
    """For each: its column, its signal, the cosine and the sine of its angle, and its damping."""


class Sums(NamedTuple):
    """What every scan works in."""

    counters: Ints
    """The points scanned, and the group or the score that leads."""
    point: Floats
    sums: Floats
    """Each score's Shiryaev–Roberts statistic for each alternative."""
    totals: Floats
    """A ring of running totals of the features, and of each group's squared norms."""
    bins: Ints
    """A ring of each score's bin."""
    signals: Floats
    """The signals, then the resonators' real and imaginary parts, and then the scores that are no columns."""
    peaks: Floats
    """The highest ratio of each group, and the highest sum of each score."""


class Joint(NamedTuple):
    """What a scan of points has as well: see `Model`. The last three are room to work."""

    ranked: bool
    scaling: Floats
    formula: Floats
    caps: Floats
    landmarks: Floats
    projection: Floats
    factors: Floats
    axes: Floats
    centre: Floats
    kernels: Floats
    neighbours: Points
    """A ring of the latest directions, and then the model's."""
    nearest: Floats
    """For each of those latest, the cosine to the nearest of the model's."""


def scan(
    rows: Floats, start: int, stop: int, limit: float, tests: Tests, memory: Sums, joint: Joint | None
) -> tuple[int, float]:
    """Scan `rows[start:stop]` until a statistic over its threshold exceeds `limit`.

    Returns the end of the rows taken and the last such ratio, which is NaN while no statistic has a value.
    """
    columns, edges, ratios, limits = tests.columns, tests.edges, tests.ratios, tests.limits
    point, sums, totals, bins = memory.point, memory.sums, memory.totals, memory.bins
    terms, resonators, signals, peaks = tests.terms, tests.resonators, memory.signals, memory.peaks
    scored = len(signals) - len(edges)
    knots, alternatives = edges.shape[1], sums.shape[1]
    ring, features, ratio = len(totals), totals.shape[1] - _GROUPS, math.nan
    for t in range(start, stop):
        clock = memory.counters[0] = memory.counters[0] + 1
        now, before = clock % ring, (clock - 1) % ring
        for c in range(len(point) - 1, columns - 1, -1):
            point[c] = point[c - columns]
        best, leader = 0.0, 0
        for c in range(len(edges)):
            value = rows[t, c] if c < rows.shape[1] else 0.0
            if c == columns:
                signals[0] = point[0]
                signals[len(point)] = 1
                for i in range(scored + c, len(signals)):
                    signals[i] = 0
                if joint is not None:
                    _even_out(joint, point, signals)
                    signals[-1] = (
                        _novelty(joint, point, clock) / DIGITS if len(joint.neighbours) > len(joint.nearest) else 0
                    )
                for i in range(len(terms)):
                    signals[scored + c + terms[i, 0]] += signals[terms[i, 1]] * signals[terms[i, 2]]
                for i in range(len(resonators)):  # each takes the sample in, and turns by its angle
                    at, apart = int(resonators[i, 1]), len(resonators)
                    x = resonators[i, 4] * signals[at + apart] + signals[int(resonators[i, 0])]
                    y = resonators[i, 4] * signals[at + 2 * apart]
                    signals[at + apart] = real = resonators[i, 2] * x - resonators[i, 3] * y
                    signals[at + 2 * apart] = resonators[i, 3] * x + resonators[i, 2] * y
                    signals[at] = max(min(real, SWING), -SWING)
            if c >= columns:
                value = np.floor(signals[scored + c] * DIGITS + 0.5)
            place = 0 if value == value else knots + 1
            for k in range(knots):
                place += edges[c, k] < value
            bins[now, c] = place
            if c < columns:
                point[c] = ratios[c, place, alternatives]
                if joint is not None and not joint.ranked:
                    origin, unit, cutoff = joint.scaling[c, 0], joint.scaling[c, 1], joint.scaling[c, 2]
                    value = ((value if value == value else 0.0) - origin) / unit
                    point[c] = value if abs(value) < cutoff else math.copysign(cutoff, value)
            if clock > 0:  # Shiryaev and Roberts' recursion, for each alternative
                total = 0.0
                for j in range(alternatives):
                    grown = (sums[c, j] + ratios[c, knots + 2, j]) * ratios[c, place, j]
                    sums[c, j] = grown = grown if grown < 1e200 else 1e200
                    total += grown
                if total > peaks[c + _GROUPS]:
                    peaks[c + _GROUPS] = total
                if total > best:
                    best, leader = total, c + _GROUPS
        if clock <= 0:
            continue
        ratio = 1 + math.log(best) * tests.steepness if best > 0 else math.nan
        if joint is not None:
            _level_and_pairs(joint, tests.starts, signals, totals[now])
            _kernel_features(joint, point, totals[now])

        # Z_B = (‖Σ f‖² − Σ ‖f‖²) / (B(B − 1)) for each group's features, from running totals.
        for group in range(_GROUPS):
            first, count = np.uint64(tests.starts[group]), np.uint64(tests.starts[group + 1] - tests.starts[group])
            norm = 0.0
            for u in range(count):
                step = tests.of_bins[u, bins[now, 0]] if joint is None else totals[now, first + u]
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
                    if total > peaks[group]:
                        peaks[group] = total
                    if not total <= ratio:
                        ratio, leader = total, group
        memory.counters[1] = leader
        if ratio > limit:
            return t + 1, ratio
    return stop, ratio


def _even_out(joint: Joint, point: Floats, signals: Floats) -> None:
    """Write the signals that are linear in the point."""
    factors, axes, width = joint.factors, joint.axes, len(point)
    for i in range(width):
        signals[i] = point[i]
    for f in range(len(factors)):
        along = 0.0
        for i in range(width):
            along += factors[f, i] * point[i]
        for i in range(width):
            signals[i] -= along * factors[f, i]
    for f in range(len(axes)):
        along = 0.0
        for i in range(width):
            along += axes[f, i] * point[i]
        signals[width + 1 + f] = along


def _novelty(joint: Joint, point: Floats, clock: int) -> float:
    """See `groups.novelty`."""
    neighbours, slots, norm = joint.neighbours, len(joint.nearest), 1e-300
    now, nearest, kinship = clock % slots, -1.0, UNRELATED
    for i in range(len(point)):
        norm += point[i] * point[i]
    for i in range(len(point)):
        neighbours[now, i] = point[i] / math.sqrt(norm)
    joint.nearest[now] = math.inf
    for j in range(len(neighbours)):
        cosine = np.float32(0)
        for i in range(len(point)):
            cosine += neighbours[j, i] * neighbours[now, i]
        if j >= slots:
            nearest = float(cosine) if cosine > nearest else nearest
        elif cosine - joint.nearest[j] > kinship:
            kinship = float(cosine) - joint.nearest[j]
    joint.nearest[now] = nearest
    return float(math.floor((kinship - nearest) * CLOSENESS + 0.5))


def _level_and_pairs(joint: Joint, starts: Ints, evened: Floats, features: Floats) -> None:
    """Write the capped and centred `features` of those two groups."""
    centre, first, at, norm, fourth = joint.centre, starts[1], starts[2], 0.0, 0.0
    for i in range(at - first):
        square = evened[i] * evened[i]
        norm, fourth = norm + square, fourth + square * square
    shrink = math.sqrt(joint.caps[1] / norm) if norm > joint.caps[1] else 1.0
    for i in range(at - first):
        features[first + i] = evened[i] * shrink - centre[first + i]
    norm = (norm * norm - fourth) / 2
    shrink = math.sqrt(joint.caps[2] / norm) if norm > joint.caps[2] else 1.0
    for i in range(at - first if starts[3] > at else 0):
        for j in range(i):
            features[at + j] = evened[i] * shrink * evened[j] - centre[at + j]
        at += i


def _kernel_features(joint: Joint, point: Floats, features: Floats) -> None:
    """Write the kernel's capped and centred `features`."""
    form, gamma, offset, degree = joint.formula[0], joint.formula[1], joint.formula[2], joint.formula[3]
    landmarks, projection, marks = joint.landmarks, joint.projection, len(joint.landmarks)
    for j in range(marks):
        total, own, other = 0.0, 1e-150, 1e-150
        if form == LAPLACIAN:
            for i in range(len(point)):
                total += abs(point[i] - landmarks[j, i])
        elif form <= MULTISCALE:
            for i in range(len(point)):
                step = point[i] - landmarks[j, i]
                total += step * step
        else:
            for i in range(len(point)):
                x, y = point[i], landmarks[j, i]
                total, own, other = total + x * y, own + x * x, other + y * y
        if form == COSINE:
            total /= math.sqrt(own) * math.sqrt(other)
        elif form == POLYNOMIAL:
            total = math.pow(gamma * total + offset, degree)
        else:
            total = math.exp(-gamma * total)
            if form != GAUSSIAN and form != LAPLACIAN:
                middle = (total * total) * (total * total)
                total = (total + middle + (middle * middle) * (middle * middle)) / 3
        joint.kernels[j] = total
    norm = 0.0
    for f in range(len(projection)):
        total = projection[f, marks]
        for j in range(marks):
            total += projection[f, j] * joint.kernels[j]
        features[f] = total
        norm += total * total
    shrink = math.sqrt(joint.caps[0] / norm) if norm > joint.caps[0] else 1.0
    for f in range(len(projection)):
        features[f] = features[f] * shrink - joint.centre[f]


@cache
def compiled(lone: bool) -> Callable[..., tuple[int, float]]:
    """`scan` compiled, for a `lone` column of ranks or for any points."""
    vector, matrix, counts = np.zeros(1), np.zeros((1, 1)), np.zeros(1, np.int64)
    tests = Tests(1, 1.0, matrix, np.zeros((1, 1, 1)), matrix, counts, matrix, terms := matrix.astype(np.int64), matrix)
    memory = Sums(counts, vector, matrix, matrix, terms, vector, vector)
    directions = matrix.astype(np.float32)
    joint = Joint(True, matrix, vector, vector, matrix, matrix, matrix, matrix, vector, vector, directions, vector)
    helpers = () if lone else (_even_out, _novelty, _level_and_pairs, _kernel_features)
    return compile_for(scan, (matrix, 0, 0, 0.0, tests, memory, None if lone else joint), helpers)
