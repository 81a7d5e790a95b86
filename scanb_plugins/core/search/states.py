"""Which segments are the same state: those that the bank cannot tell apart."""

import math
from itertools import pairwise

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.kernel.evidence import Evidence
from scanb_plugins.core.search.sources import Source

_ROWS = 1_000
"""A segment or a state is tested by at most so many rows."""
_EDGE = 20
"""One part in so many is left out at each end of a segment, since its breaks may be misplaced."""
_NEAREST = 3
"""A segment is tested against so many states, the nearest first."""


def tested(source: Source, bounds: list[int], alpha: float, apart: bool) -> list[int]:
    """The state of each segment between the `bounds`. If neighbours are known to be `apart`, they are not tested.

    Each segment joins a state unless they differ at `alpha` over the number of pairs (Bonferroni).
    """
    count = len(bounds) - 1
    if count <= 1 + apart:
        return list(range(count))
    log_level, means = math.log(alpha / math.comb(count, 2)), _means(source, bounds, rhythms=False)
    states, rows, centres = list[int](), list[Ints](), list[Floats]()
    for mean, (start, end) in zip(means, pairwise(np.searchsorted(source.rows, bounds).tolist()), strict=True):
        edge = max((end - start) // _EDGE, (end - start - _ROWS) // 2)
        own, others = np.arange(start + edge, end - edge), [k for k in range(len(rows)) if not apart or k != states[-1]]
        others.sort(key=lambda k: float(np.sum((centres[k] - mean) ** 2)))
        log_pvalues = {k: _log_pvalue(source, rows[k], own) for k in others[:_NEAREST]}
        state = next((k for k, log_p in log_pvalues.items() if log_p > log_level), len(rows))
        if state == len(rows):
            rows.append(own)
            centres.append(mean)
        else:
            centres[state] = np.average([centres[state], mean], axis=0, weights=[len(rows[state]) + 1, len(own)])
            rows[state] = np.append(rows[state], own)[-_ROWS:]
        states.append(state)
    return states


def joined(source: Source, bounds: list[int], count: int) -> list[int]:
    """The states if there are so many: the nearest segments are joined in turn, by Ward's rule."""
    if len(bounds) == 2:
        return [0]
    clusters = cut_tree(linkage(_means(source, bounds, rhythms=True), "ward"), count).ravel().tolist()
    return [list(dict.fromkeys(clusters)).index(each) for each in clusters]


def _means(source: Source, bounds: list[int], rhythms: bool) -> Floats:
    """Each segment's mean embedding, between which the distance is the kernel's MMD."""
    totals = np.add.reduceat(np.hstack(source.features(rhythms)), bounds[:-1])
    return np.asarray(totals / np.diff(bounds)[:, None])


def _log_pvalue(source: Source, first: Ints, second: Ints) -> float:
    """That two sets of the source's rows have one law, allowing for their dependence. Nothing is searched for."""
    log_p = 0.0
    for scan in source.between(first, second) if min(len(first), len(second)) > 1 else ():
        if 0 < (split := round(len(first) / scan.hop)) < len(scan.features):
            evidence = Evidence(scan, np.array([0, split, len(scan.features)]))
            log_p = min(log_p, evidence.log_tail(float(evidence.heights.sum()), 1) - scan.log_share)
    return log_p
