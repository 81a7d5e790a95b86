"""A kernel between stretches of a series: how near one comes, by rank, to each of the other's shapes.

The idea of judging a split by the neighbours of subsequences is ClaSP's (Ermshaus, Schäfer and Leser, 2023).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from scanb_plugins.core.arrays import Floats, Points, centred, private_generator

_FEWEST, _STRETCHES = 10, 256
"""Fewer stretches have too few orders for any to be significant, and their graph costs their square."""
_AXES = 4
_POINTS = 16
"""A subsequence is averaged down to about this many points, which keeps its shape and bounds the cost."""
_QUERIES = 8


@dataclass(frozen=True)
class Shapes:
    """The stretches of one `length` that begin every `hop` rows. The `fitted` ones are the kernel's landmarks."""

    length: int
    hop: int
    fitted: list[Points]
    centre: Floats
    axes: Floats
    own: Floats

    @classmethod
    def fit(cls, values: Floats, length: int) -> "Shapes | None":
        """The leading eigenvectors of the stretches' graph. None if the columns have too few stretches."""
        hop = length * math.ceil(len(values) / length / _STRETCHES * values.shape[1] ** 0.5)
        if (count := len(values) // hop) < _FEWEST:
            return None
        fitted = [_subsequences(column, length, hop) for column in values.T]
        # Stretches that touch are alike for that reason alone, and get no say.
        touching = np.abs(np.subtract.outer(np.arange(count), np.arange(count))) <= 1
        graph = np.sum([_nearness(each, each, touching) for each in fitted], axis=0)
        graph = graph + graph.T
        graph[touching] = graph[~touching].mean()
        variances, vectors = np.linalg.eigh(centred(centred(graph).T))
        axes = vectors[:, -_AXES:] * (variances[-_AXES:] > 0)
        return cls(length, hop, fitted, graph.mean(axis=0), axes, centred(graph) @ axes)

    def __call__(self, values: Floats, are_fitted: bool) -> Floats:
        """The features of each stretch of these rows."""
        if are_fitted:
            return self.own
        apart = np.zeros((len(values) // self.hop, len(self.centre)), bool)
        pairs = zip((_subsequences(column, self.length, self.hop) for column in values.T), self.fitted, strict=True)
        graph = np.sum([_nearness(new, old, apart) for new, old in pairs], axis=0)
        return np.asarray((2 * graph - self.centre) @ self.axes)


def _subsequences(values: Floats, length: int, hop: int) -> Points:
    """Stretches × starts × points, each at unit length. A part of a cycle varies less than the whole."""
    width = max(8, length // 3)
    step, count = max(1, width // _POINTS), len(values) // hop
    points = (length + width) // step
    padded = np.pad(values, (width // 2, width), "reflect")
    stretches = padded[hop * np.arange(count)[:, None] + np.arange(points * step)]
    shapes = sliding_window_view(stretches.reshape(count, points, step).mean(axis=2), width // step, axis=1)
    shapes = shapes[:, : length // step]
    shapes = shapes - shapes.mean(axis=2, keepdims=True)
    return np.asarray(shapes / (np.linalg.norm(shapes, axis=2, keepdims=True) + 1e-6), np.float32)


def _nearness(stretches: Points, landmarks: Points, left_out: Points) -> Floats:
    """For each stretch, each landmark's mean rank as the home of a few of its subsequences. It is near 0 on average."""
    queries = stretches[:, :: -(-stretches.shape[1] // _QUERIES)]
    flat = queries.reshape(-1, queries.shape[2]).T.copy()
    closeness = np.array([(landmark @ flat).max(axis=0) for landmark in landmarks]).T
    # Ties must not go to the earliest stretch, so a fixed jitter under the rounding error breaks them.
    closeness += 1e-5 * private_generator(1).random(closeness.shape, dtype=np.float32)
    excluded = left_out.repeat(queries.shape[1], axis=0)
    closeness[excluded] = np.inf
    ranks = np.empty(closeness.shape)
    np.put_along_axis(ranks, closeness.argsort(axis=1), np.arange(len(landmarks)) + 0.5, axis=1)
    ranks = (ranks / np.sum(~excluded, axis=1, keepdims=True) - 0.5) * ~excluded
    return np.asarray(ranks.reshape(len(stretches), -1, len(landmarks)).mean(axis=1))
