"""A threshold from a statistic's own past: an exponential tail over its highest peaks (peaks over a threshold)."""

import numpy as np

from scanb_plugins.core.arrays import Floats

_TOP = 10
"""So many peaks give the tail's width."""
_WIDEST = 6.0
"""A space between two peaks counts as at most this many usual ones, so that a few incidents do not widen the tail."""
_SEEN = 3
"""What has been reached so many times is no change."""
_REACH = 1.8
"""A width from ten peaks is rough, and real tails are heavier than exponential. This was chosen on real metrics."""


def highest(peaks: Floats) -> Floats:
    """The peaks of each column that its tail is fitted to, the highest first."""
    return np.sort(peaks, axis=0)[: -_TOP - 2 : -1].copy()


def limits(top: Floats, rows: int, chances: Floats, narrowest: float) -> Floats:
    """For each column of the `highest` peaks, the height that a row passes with one of the `chances`.

    The peaks are the maxima of separate stretches of so many `rows` in all. The spaces between the highest of them,
    times their ranks, are independent and exponential (Rényi). Their mean is at least `narrowest`.
    """
    count = len(top) - 1
    spaces = (top[:-1] - top[1:]) * np.arange(1, count + 1)[:, None]
    usual = np.maximum(np.median(spaces, axis=0), narrowest)
    width = np.maximum(np.minimum(spaces, _WIDEST * usual).mean(axis=0), narrowest)
    rarity = np.log(count / (rows * chances)).clip(min=0)
    extrapolated = top[-1] + _REACH * width * rarity
    return np.asarray(np.maximum(extrapolated, (top[_SEEN - 1] + width) * (rows * chances < 1)))
