"""Places worth a test: the splits of seeded intervals whose gain stands out among those of their own length."""

import math
from bisect import bisect_right, insort
from functools import lru_cache

import numpy as np
from scipy.special import chdtr, chdtri

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.search.group import Group

_PARTS = 8
"""Each interval is tried at the borders of this many parts, and then exactly if it stands out."""
_CHANCE = 0.05
"""About how many intervals of each length stand out by chance."""
_FEWEST = 24
"""The intervals of one length that it takes to measure their noise. Longer ones borrow that of the next shorter."""
_CHUNK = 8_192


@lru_cache(maxsize=8)
def _layers(n: int, longest: int, shortest: int) -> tuple[Ints, tuple[int, ...]]:
    """Intervals of every length n/2ᵏ that overlap by half (Kovács and others, 2023), and where each length starts."""
    layers, length = [], min(n, longest)
    while not layers or length >= shortest:
        count = 2 * -(-n // length) - 1
        starts = np.arange(count) * (n - length) // max(count - 1, 1)
        layers.append(np.c_[starts, starts + length])
        length = (length + 1) // 2
    return np.vstack(layers), tuple(np.cumsum([0, *map(len, layers)]).tolist())


def seeded(group: Group) -> tuple[Ints, Floats, tuple[int, ...]]:
    """The seeded intervals, the gains at the borders of their parts, and where each length starts."""
    shortest = max(3 * group.limits.shortest, _PARTS, group.n >> 15)
    intervals, layers = _layers(group.n, max(2 * group.limits.reach, 2), shortest)
    gains = np.empty((len(intervals), _PARTS - 1))
    for first in range(0, len(intervals), _CHUNK):
        start, end = intervals[first : first + _CHUNK].T[..., None]
        splits = np.clip(start + (end - start) * np.arange(1, _PARTS) // _PARTS, start + 1, end - 1)
        gains[first : first + _CHUNK] = group.gains(start, splits, end)
    return intervals, gains, layers


def split_in_order(group: Group, intervals: Ints, most: int) -> list[int]:
    """Split `intervals` in turn, passing over any that holds a break already, until `most` have been split."""
    bounds, margin = [0, group.n], group.limits.shortest
    for start, end in intervals.tolist():
        after = bisect_right(bounds, start)
        if bounds[after] >= end:
            split = group.best_split(start, end)[0]
            if split > 0 and split - bounds[after - 1] >= margin and bounds[after] - split >= margin:
                insort(bounds, split)
                if len(bounds) - 2 >= most:
                    break
    return bounds


def propose(group: Group) -> tuple[list[int], float]:
    """Bounds to start from, and the typical gain of a long interval with no break."""
    if group.n < 2 * group.limits.shortest:
        return [0, group.n], math.inf
    intervals, gains, layers = seeded(group)
    excess, noise, freedom = gains.max(axis=1), 0.0, group.freedom
    least = 1e-10 * excess.max() + 1e-300
    for first, last in reversed(list(zip(layers, layers[1:], strict=False))):
        if last - first >= _FEWEST or not noise:
            if group.limits.dependent or not noise:
                noise = _typical(gains[first:last, _PARTS // 2 - 1], freedom) + least
        excess[first:last] /= noise * chdtri(freedom, _CHANCE / (last - first)) / freedom
    strong = np.flatnonzero(excess > 1)
    order = strong[np.argsort(-gains[strong].max(axis=1), kind="stable")]
    return split_in_order(group, intervals[order], max(200, group.n // 200)), noise


def _typical(gains: Floats, freedom: float) -> float:
    """The mean of χ² gains of which some hold a break: from a low quantile, then with the upper tenth drawn in."""
    low, high = chdtri(freedom, [0.6, 0.1]) / freedom
    kept = chdtr(freedom + 2, high * freedom) + 0.1 * high
    mean = float(np.partition(gains, 2 * len(gains) // 5)[2 * len(gains) // 5]) / low
    for _ in range(2):
        mean = float(np.minimum(gains, high * mean).mean()) / kept
    return mean
