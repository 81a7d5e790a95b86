"""The group of repeating shapes: the MMD between stretches under their neighbour graph, by its permutation law."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammaincc

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.null import rates
from scanb_plugins.core.search.group import UNLIMITED, Evidence, Group, Limits

FEWEST = 10
"""Fewer stretches have too few orders for any to be significant."""
_MARGIN = 4
_OVERLAP = 1.2
"""Subsequences reach into the next stretch, which raises the variance this much, as measured on waves and noise."""
_MANY = 64
"""Among fewer stretches a segment is itself short, and cannot be told from a passing likeness."""
_ALIKE, _LONGEST = 1.5, 4
"""Segments of about ten stretches give this ratio by themselves. A likeness that lasts longer is a segment."""


def merged_stretches(graph: Floats) -> tuple[Floats, int]:
    """The graph of stretches that outlast a passing likeness, as in a season that evolves, and how many make one.

    Within a segment, stretches a little apart are no more alike than those three times as far apart.
    """
    size = 1
    while len(graph) >= _MANY and size < _LONGEST:
        near, far = np.diagonal(graph, 2), np.concatenate([np.diagonal(graph, k) for k in (5, 6, 7)])
        if near.mean() <= _ALIKE * far.mean():
            break
        half = len(graph) // 2
        graph, size = graph[: 2 * half, : 2 * half].reshape(half, 2, half, 2).sum(axis=(1, 3)), 2 * size
    return graph, size


class Shapes(Group):
    """Positions count the stretches of `graph`. It has no features, so its breaks come from splitting in turn."""

    def __init__(self, graph: Floats) -> None:
        super().__init__(np.zeros((len(graph) + 1, 1)), Limits(_MARGIN))
        self._graph = graph
        self._scans: dict[tuple[int, int], tuple[Floats, Floats]] = {}

    def profile(self, start: int, end: int) -> Floats:
        """The deviance of a split at each stretch from `start` to `end`."""
        z, shape = self._scan(start, end)
        scaled = np.maximum(z, 0) / np.sqrt(shape)
        return np.asarray(2 * shape * (scaled - np.log1p(scaled)))

    def screen(self, bounds: Sequence[int], i: int) -> float:
        """The test itself is quick."""
        return self.evidence(bounds, i).log_p

    def evidence(self, bounds: Sequence[int], i: int) -> Evidence:
        """The tail is that of the gamma law with the statistic's skewness."""
        start, split, end = bounds[i - 1 : i + 2]
        z, shape = (float(each[split - start]) for each in self._scan(start, end))
        if z < rates.LOWEST:
            return Evidence(z)
        log_tail = math.log(gammaincc(shape, shape + z * math.sqrt(shape)) + 1e-300)
        step = 2 * z * z / (1 + z / math.sqrt(shape)) * (1 / (split - start) + 1 / (end - split))
        return Evidence(z, log_tail + rates.log_search(step, start, split, end, self.n, UNLIMITED), 1.0)

    def _scan(self, start: int, end: int) -> tuple[Floats, Floats]:
        if (start, end) not in self._scans:
            z, shape = np.zeros(end - start + 1), np.ones(end - start + 1)
            if end - start >= FEWEST:
                inner = slice(_MARGIN, -_MARGIN)
                z[inner], shape[inner] = _standardised(self._graph[start:end, start:end])
            self._scans[start, end] = z, shape
        return self._scans[start, end]


def _standardised(graph: Floats) -> tuple[Floats, Floats]:
    """At each split: the U-statistic of equation (2.3) over its deviation, and the gamma shape for its skewness."""
    m = len(graph)
    apart = np.abs(np.arange(m)[:, None] - np.arange(m)) > 1
    centred, pairs = graph - graph.sum() / apart.sum() * apart, apart.sum()
    for _ in range(3):  # centring with the touching pairs left out takes a few rounds
        means = centred.sum(axis=1) / apart.sum(axis=1)
        centred = (centred - means[:, None] - means + means.mean()) * apart
    left = np.arange(_MARGIN, m - _MARGIN + 1.0)
    right = m - left
    within = centred.cumsum(axis=0).cumsum(axis=1).diagonal()[_MARGIN - 1 : m - _MARGIN]
    # The squared weights of a stretch in the contrast, and the pairs, to each side.
    a, b, left_pairs, right_pairs = (
        right / left / m,
        left / right / m,
        (left - 1) * (left - 2),
        (right - 1) * (right - 2),
    )
    m2 = np.vdot(centred, centred) / pairs + 1e-12
    variance = 2 * m2 * (left_pairs * a * a + right_pairs * b * b + (pairs - left_pairs - right_pairs) / m**2)
    third = 8 * np.vdot(centred @ centred, centred) / m**3
    third += 4 * np.vdot(centred * centred, centred) / pairs * (left * a**1.5 - right * b**1.5) ** 2
    return within * m / (left * right) / np.sqrt(_OVERLAP * variance), 4 / np.maximum(
        third / (2 * m2) ** 1.5, 0.05
    ) ** 2
