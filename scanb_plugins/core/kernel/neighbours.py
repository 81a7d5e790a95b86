"""A kernel between stretches of a series: how near one comes, by rank, to each of the other's shapes.

The idea of judging a split by the neighbours of subsequences is ClaSP's (Ermshaus, Schäfer and Leser, 2023).
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from scanb_plugins.core.arrays import Floats, Ints, centred

_FEWEST, _STRETCHES = 10, 256
"""Fewer stretches have too few orders for any to be significant, and their graph costs their square."""
_AXES = 4
_POINTS = 16
"""A subsequence is averaged down to about this many points, which keeps its shape and bounds the cost."""
_QUERIES = 8


def stretches(columns: list[Floats], cycle: int) -> tuple[Ints, Floats]:
    """Where some stretches of one `cycle` begin, and their features: the leading eigenvectors of their graph."""
    n = len(columns[0])
    step = cycle * math.ceil(n / cycle / _STRETCHES * len(columns) ** 0.5)
    starts = np.arange(0, n - cycle - window_of(cycle) + 1, step)
    if len(starts) < _FEWEST:
        return starts[:0], np.zeros((0, 0))
    graph = np.sum([neighbour_graph(column, starts, cycle) for column in columns], axis=0)
    touching = np.abs(np.subtract.outer(starts, starts)) <= step
    graph[touching] = graph[~touching].mean()
    variances, vectors = np.linalg.eigh(centred(centred(graph).T))
    return starts + window_of(cycle) // 2, vectors[:, -_AXES:] * np.sqrt(variances[-_AXES:].clip(min=0))


def window_of(cycle: int) -> int:
    """The length of a subsequence: a part of a cycle varies less from one cycle to the next than the whole."""
    return max(8, cycle // 3)


def neighbour_graph(values: Floats, starts: Ints, cycle: int) -> Floats:
    """The symmetric weights between the stretches of one `cycle` that begin at `starts`.

    Stretches that touch are alike for that reason alone, and get no weight.
    """
    width, count = window_of(cycle), len(starts)
    step = max(1, width // _POINTS)
    length = (cycle + width) // step
    stretches = values[starts[:, None] + np.arange(length * step)].reshape(count, length, step).mean(axis=2)
    shapes = sliding_window_view(stretches, width // step, axis=1)[:, : cycle // step]
    shapes = shapes - shapes.mean(axis=2, keepdims=True)
    shapes = (shapes / (np.linalg.norm(shapes, axis=2, keepdims=True) + 1e-6)).astype(np.float32)
    queries = shapes[:, :: -(-shapes.shape[1] // _QUERIES)]
    flat = queries.reshape(-1, queries.shape[2]).T.copy()
    closeness = np.array([(stretch @ flat).max(axis=0) for stretch in shapes]).T
    own = np.repeat(np.arange(count), queries.shape[1])
    # Ties must not go to the earliest stretch, so a fixed jitter under the rounding error breaks them.
    closeness += 1e-5 * np.random.default_rng(0).random(closeness.shape, dtype=np.float32)
    touching = np.abs(own[:, None] - np.arange(count)) <= 1
    closeness[touching] = -np.inf
    weights = closeness.argsort(axis=1).argsort(axis=1) * ~touching
    graph = weights.reshape(count, -1, count).sum(axis=1)
    return np.asarray(graph + graph.T)
