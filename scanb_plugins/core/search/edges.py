"""Jumps that no noise explains, not even a random walk: a scan of the differences of block medians.

Many steps and bursts together look like slow, heavy-tailed noise, beside which none of them is rare. This test uses
only the blocks next to a jump, and medians pass over what is short at their scale, so nothing elsewhere can hide it.
"""

import math
from bisect import bisect_left, insort
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from scanb_plugins.core.arrays import Floats, Ints

_BLOCKS = (8, 24)
"""The blocks to each side: few for short segments, and more for the degrees of freedom that a smaller jump needs."""
_SMALLEST = 2
"""Steps between single samples are too often heavy-tailed."""
_HEAVIEST = 4
"""A step between blocks has the tails of Student's t on at most this many degrees of freedom a sample."""
_LEAST = 4.5
"""No scan makes a smaller t significant."""


class _Edge(NamedTuple):
    log_p: float
    t: float
    place: int
    size: int


def sharp_edges(values: Floats, shortest: int, cycle: int, log_level: float) -> dict[int, tuple[float, float]]:
    """The jumps with a log p-value up to `log_level`, each with that and its t statistic, by position.

    If the values have a rhythm, a jump must last for its `cycle`.
    """
    size = max(_SMALLEST, shortest // 4, len(values) >> 16)
    scales = max(1.0, math.log2(len(values) / size / _BLOCKS[0]))
    sizes = [size << k for k in range(math.ceil(scales)) if 2 * _BLOCKS[0] * (size << k) <= len(values)]
    found = [edge for size in sizes for edge in _scanned(values, size, scales, cycle, log_level, [])]
    # A sure jump is no noise to those beside it, such as the other edge of an episode.
    if sure := [place for place, (log_p, _) in _distinct(found, shortest).items() if log_p < 2 * log_level]:
        found += [edge for size in sizes for edge in _scanned(values, size, scales, cycle, log_level, sure)]
    return _distinct(found, shortest)


def _scanned(values: Floats, size: int, scales: float, cycle: int, log_level: float, sure: list[int]) -> list[_Edge]:
    """The jumps between blocks of this size. The steps next to the `sure` places do not count as noise."""
    found = []
    for offset in {0, size // 2}:
        blocks = values[offset : offset + (len(values) - offset) // size * size].reshape(-1, size)
        known = (np.array(sure, dtype=np.int64) - offset) // size
        for at, t, freedom in _jumps(np.sort(blocks, axis=1), np.r_[known - 1, known]):
            # Each scale has an equal share of the false alarms, spread over its two grids and two reaches.
            log_p = math.log(max(2 * stdtr(freedom, -t) * 4 * len(blocks) * scales, 1e-300))
            if log_p <= log_level and _lasts(values, offset + at * size, size, cycle):
                found.append(_Edge(log_p, t, _placed(values, offset + at * size, size), size))
    return found


def _distinct(found: list[_Edge], shortest: int) -> dict[int, tuple[float, float]]:
    places: list[int] = []
    edges = {}
    for log_p, t, place, size in sorted(found):
        at = bisect_left(places, place)
        if all(abs(place - other) >= max(shortest, 2 * size) for other in places[max(0, at - 1) : at + 1]):
            insort(places, place)
            edges[place] = log_p, t
    return edges


def _jumps(blocks: Floats, known: Ints) -> list[tuple[int, float, float]]:
    """Of sorted blocks: those that start a large jump, with its t against the steps beside it, and t's freedom."""
    size, found = blocks.shape[1], []
    squares = np.diff(blocks[:, size // 2] + blocks[:, (size - 1) // 2]) ** 2 / 4
    # Among ties, medians agree however noisy the samples are. Their variance is about this, from the quartiles.
    sampling = (blocks[:, -1 - size // 4] - blocks[:, size // 4]) ** 2 / size
    steps = np.maximum(squares, (sampling[1:] + sampling[:-1]) / 4) + 1e-12
    known = known[(known >= 0) & (known < len(steps))]
    steps[known] = np.minimum(steps[known], steps.take([known - 2, known + 2], mode="clip").max(axis=0))
    for count in (each - 1 for each in _BLOCKS if 2 * each <= len(blocks)):
        sides = np.convolve(steps, np.full(count, 0.5 / count), "valid")
        ratio = squares[count:-count] / (sides[: -count - 1] + sides[count + 1 :])
        for i in np.flatnonzero(ratio > _LEAST**2).tolist():
            beside = np.delete(steps[i : i + 2 * count + 1], count)
            # Satterthwaite's, so that a few large steps count as few. Gaussian squares have E s² = 3 (E s)².
            freedom = min(2 * count, _HEAVIEST * size, 3 * beside.sum() ** 2 / (beside @ beside))
            found.append((i + count + 1, math.sqrt(ratio[i]), float(freedom)))
    return found


def _lasts(values: Floats, at: int, size: int, cycle: int) -> bool:
    """Whether the cycle after a jump lies over half of it further on than the cycle before it."""
    if cycle <= size:
        return True
    low, high = np.median(values[at - size : at]), np.median(values[at : at + size])
    over = np.clip((values[max(0, at - cycle) : at + cycle] - low) / (high - low), 0, 1)
    return len(over) == 2 * cycle and bool(over[cycle:].mean() - over[:cycle].mean() > 0.6)


def _placed(values: Floats, near: int, size: int) -> int:
    """The split within a block of `near` that leaves the least absolute error about the two blocks' medians."""
    before, after = np.median(values[near - size : near]), np.median(values[near : near + size])
    part = values[near - size : near + size]
    return near - size + 1 + int(np.cumsum(np.abs(part - before) - np.abs(part - after)).argmin())
