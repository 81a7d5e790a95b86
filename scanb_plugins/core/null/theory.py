"""Theorems 4.1 and 4.2 and their inverses, with their arguments checked."""

import math

import numpy as np
from numpy.typing import ArrayLike

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.null import rates
from scanb_plugins.core.null.law import skewed_tail
from scanb_plugins.core.options import check_int, check_real

_MAX_SIZE = 1_000_000


def significance_level(b: float, max_block_size: int, *, skewness: ArrayLike = 0.0) -> float:
    """The chance that the offline statistic exceeds `b` with no change: Theorem 4.1.

    Parameters
    ----------
    b
        The threshold. The formula is for the tail: it means little below 1.
    max_block_size
        The scan is over block sizes from 2 to this.
    skewness
        The statistic's skewness, for the correction of section 6: one number, or one for each block size.

    Examples
    --------
    >>> round(significance_level(2.676, 50), 3)
    0.05
    """
    sizes = _sizes(max_block_size)
    level = np.full(1, check_real("b", b, 0))
    return min(1.0, math.exp(_log_level(level, sizes, _skewness(skewness, len(sizes)))[0]))


def offline_threshold(alpha: float, max_block_size: int, *, skewness: ArrayLike = 0.0) -> float:
    """The threshold at which `significance_level` is `alpha`.

    Examples
    --------
    >>> round(offline_threshold(0.05, 50), 3)
    2.676
    """
    sizes, target = _sizes(max_block_size), math.log(check_real("alpha", alpha, 0, 1))
    skew = _skewness(skewness, len(sizes))
    if (most := _log_level(np.full(1, rates.LOWEST), sizes, skew)[0]) < target:
        raise ValueError(f"alpha must be below {math.exp(most):.3g} for this max_block_size, got {alpha}")
    return float(rates.invert(lambda b: _log_level(b, sizes, skew), target, digits=12)[0])


def average_run_length(b: float, block_size: int, *, skewness: float = 0.0) -> float:
    """The mean number of samples until the online statistic exceeds `b` with no change: Theorem 4.2.

    Parameters
    ----------
    b
        The threshold. The formula is for the tail: it means little below 1.
    block_size
        The length of the sliding block.
    skewness
        The statistic's skewness, for the correction of section 6.

    Examples
    --------
    >>> round(average_run_length(3.162, 50), -2)
    5000.0
    """
    size, level = check_int("block_size", block_size, 2, _MAX_SIZE), np.full(1, check_real("b", b, 0))
    exponent = -_log_rate(level, size, _skewness(skewness, 1))[0]
    return math.exp(exponent) if exponent < 709 else math.inf


def online_threshold(arl: float, block_size: int, *, skewness: float = 0.0) -> float:
    """The threshold at which `average_run_length` is `arl`.

    Examples
    --------
    >>> round(online_threshold(5000, 50), 3)
    3.162
    """
    size, target = check_int("block_size", block_size, 2, _MAX_SIZE), -math.log(check_real("arl", arl, 1))
    skew = _skewness(skewness, 1)
    if (most := _log_rate(np.full(1, rates.LOWEST), size, skew)[0]) < target:
        raise ValueError(f"arl must be above {math.exp(-most):.3g} for this block_size, got {arl}")
    return float(rates.invert(lambda b: _log_rate(b, size, skew), target, digits=12)[0])


def _log_level(b: Floats, sizes: Floats, skew: Floats) -> Floats:
    log_tail, tilt = skewed_tail(b, skew)
    return np.full(1, rates.log_level(log_tail, tilt * b * rates.decorrelation(sizes)))


def _log_rate(b: Floats, size: int, skew: Floats) -> Floats:
    log_tail, tilt = skewed_tail(b, skew)
    return rates.log_rate(log_tail, tilt * b * rates.decorrelation(np.full(1, size)))


def _sizes(max_block_size: int) -> Floats:
    return np.arange(2.0, check_int("max_block_size", max_block_size, 2, _MAX_SIZE) + 1)


def _skewness(skewness: ArrayLike, count: int) -> Floats:
    values = np.atleast_1d(skewness)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"skewness must be a number, or one for each block size, got {skewness!r}")
    if values.shape not in ((1,), (count,)) or not np.all((values >= 0) & np.isfinite(values)):
        raise ValueError(f"skewness must be finite and at least 0, with 1 or {count} values, got {skewness!r:.80}")
    return values.astype(float)
