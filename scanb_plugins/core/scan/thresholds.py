"""A threshold for each block size of an online scan, from the rate of false alarms that it may raise."""

import math

import numpy as np
from scipy.special import gammaln

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.null import rates
from scanb_plugins.core.null.law import NullLaw

_TILTS = np.geomspace(0.03, 40, 36)
_BINS = 128


def block_sizes(smallest: int, largest: int) -> Ints:
    """Sizes from `largest` down to about `smallest`, a factor √2 apart. Closer ones would add little power."""
    count = 1 + max(0, math.floor(2 * math.log2(largest / smallest) + 0.5))
    return np.unique(np.round(largest / math.sqrt(2) ** np.arange(count)).astype(np.int64))


def _steps(sizes: Ints, coarse: bool = False) -> Floats | None:
    """The distance between neighbouring sizes. A block can grow at either end, which halves it."""
    return np.gradient(sizes.astype(float)) / (1 if coarse else 2) if len(sizes) > 1 else None


def for_kernel(law: NullLaw, rate: float) -> Floats:
    """Thresholds on the standardised Z_B, which give each size an equal share of `rate` false alarms per sample."""
    decorrelation, steps = rates.decorrelation(law.sizes), _steps(law.sizes)

    def log_rate(b: Floats) -> Floats:
        log_tail, tilt = law.tail(b)
        return rates.log_rate(log_tail, tilt * b * decorrelation, steps)

    return rates.invert(log_rate, math.log(rate / len(law.sizes)), len(law.sizes), digits=3 if steps is not None else 6)


def for_score(scores: Floats, sizes: Ints, rate: float, clump: Floats, coarse: bool) -> Floats:
    """Thresholds on a block's mean of one centred score, which share `rate`. A size that is too small gets infinity.

    The tail is the saddlepoint's for the scores' own cumulant function K, so it holds for small blocks and rare events.
    Under dependence a block counts as B / `clump` independent samples. A `coarse` score has few values, so its
    sums move in whole steps and neighbouring sizes cross together less often.
    """
    centre = scores.mean()
    if scores.min() == scores.max():  # a constant reference: the next sample differs with a chance of 1 in n + 1
        scores = np.r_[scores, math.log(len(scores))]
    scores = scores - centre
    top, deviation = scores.max(), scores.std()
    bins = ((scores - scores.min()) * (_BINS / (top - scores.min()))).astype(int)
    counts = np.bincount(bins)
    atoms = (np.bincount(bins, scores)[counts > 0] / counts[counts > 0] - top) / deviation
    chances = counts[counts > 0] / len(scores)
    tilted = chances * np.exp(_TILTS[:, None] * atoms)
    total = tilted.sum(axis=1)
    slope = tilted @ atoms / total
    curvature = np.maximum(tilted @ atoms**2 / total - slope**2, 0)
    entropy = np.maximum(_TILTS * slope - np.log(total), 1e-12)  # θK′ − K
    draws = (sizes / clump)[:, None]
    log_tail = -draws * entropy - np.log(np.maximum(_TILTS * np.sqrt(2 * math.pi * draws * curvature), 1))
    # The extreme scores rest on a few reference samples, so their chance is less certain than the mean's error implies.
    effective = len(scores) * total**2 / (tilted**2 @ (1 / chances))
    linear = len(scores) / (1 + (slope + top / deviation) ** 2)
    log_tail += np.maximum(_urn(draws, effective) - _urn(draws, linear), 0)
    steps = _steps(sizes, coarse)
    log_rate = rates.log_rate(log_tail, 2 * entropy / clump[:, None], None if steps is None else steps[:, None])
    log_rate = np.maximum(log_rate, log_tail - np.log(sizes)[:, None])  # no clump outlasts its block by much
    # The sizes that cannot reach their share leave it to the others.
    able = np.sort(log_rate[:, -1]) < np.log(rate / np.arange(1, len(sizes) + 1))
    target = math.log(rate / max(1, int(able.sum())))
    # Past its peak, the root of minus the log rate is nearly a straight line in the threshold.
    roots = np.sqrt(-np.minimum(np.maximum.accumulate(log_rate[:, ::-1], axis=1)[:, ::-1], 0))
    levels, means = slope * deviation + top, np.full(len(sizes), np.inf)
    for row in np.argsort(log_rate[:, -1])[: able.sum()]:
        means[row] = np.interp(math.sqrt(-target), roots[row], levels)
    return means


def _urn(draws: Floats, seen: Floats) -> Floats:
    """How much likelier, in logs, `draws` hits in a row are when their chance is estimated from `seen` hits (Pólya)."""
    return np.asarray(gammaln(seen + draws) - gammaln(seen) - draws * np.log(seen))
