"""From the tail of one statistic to the false alarms of a scan, and back to a threshold.

Neighbouring statistics of a scan cross a threshold together. Each direction of the scan (time, block size) therefore
multiplies the tail by a local factor: the share of exceedances that are the first of their cluster.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import erf, logsumexp

from scanb_plugins.core.arrays import Floats, Points

LOWEST = 1.0
"""The tail formulas fall steadily only above one standard deviation, so no threshold is lower."""


def overshoot(mu: Floats) -> Floats:
    """ν(μ), equation (4.2)."""
    half = np.maximum(mu, 1e-12) / 2
    central, bell = erf(half / math.sqrt(2)) / 2, np.exp(-(half**2) / 2)
    return np.asarray(central / half / (half * (0.5 + central) + bell / math.sqrt(2 * math.pi)))


def log_local(mu_squared: Floats) -> Floats:
    """The log of the local factor μ²/2 · ν(μ), where μ² is the variance of one step of the tilted statistic."""
    return np.asarray(np.log(mu_squared / 2 * overshoot(np.sqrt(mu_squared))))


def decorrelation(sizes: Points) -> Floats:
    """(2B − 1) / (B(B − 1)): the variance of the step from the standardised Z_B to the next block size's."""
    return np.asarray((2 * sizes - 1.0) / (sizes * (sizes - 1.0)))


def log_level(log_tail: Floats, mu_squared: Floats) -> float:
    """The log of the expected number of clusters in a scan over block sizes: Theorem 4.1, equation (4.1), for any tail.

    `mu_squared` is θ · b · `decorrelation`, times the step between sizes if that is not 1.
    """
    return float(logsumexp(log_tail + log_local(mu_squared)))


def log_rate(log_tail: Floats, mu_squared: Floats, steps: Floats | None = None) -> Floats:
    """The log of each size's false alarms per sample in a scan over time: Theorem 4.2, equation (4.4), for any tail.

    With `steps`, the distances between neighbouring sizes, the scan is over sizes too and the sizes' rates add up.
    """
    over_time = log_tail + log_local(2 * mu_squared)
    return over_time if steps is None else over_time + log_local(steps * mu_squared)


def invert(falling: Callable[[Floats], Floats], target: Floats | float, count: int = 1, digits: int = 4) -> Floats:
    """The b ≥ `LOWEST` at which each of the `count` values of `falling(b)` comes down to `target`."""
    low, high = np.full(count, LOWEST), np.full(count, 8.0)
    while (short := (falling(high) > target) & (high < 1e8)).any():
        low, high = np.where(short, high, low), np.where(short, 4 * high, high)
    for _ in range(math.ceil(digits * math.log2(10))):
        middle = np.sqrt(low * high)
        above = falling(middle) > target
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return np.asarray(np.sqrt(low * high))
