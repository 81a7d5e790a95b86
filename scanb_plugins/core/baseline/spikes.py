"""Drawing in spikes while steps stay as they are (Hampel's filter)."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from scanb_plugins.core.arrays import Floats

_WIDTH = 7
"""A running median of this width passes over three odd samples, and follows four."""
_LIMIT = 3.0
"""In standard deviations of the noise. Gaussian samples pass it once in 400."""
_STRETCH = 64
_GROSS = 5.0
"""In usual steps, so 9 sd of white noise. Smaller spikes do little harm to a mean before Huber's rule draws them in."""


def without_spikes(values: Floats) -> Floats:
    """Each value within a few of its neighbours' typical steps from their median. One far beyond goes back to it."""
    n = len(values)
    if n < _WIDTH:
        return values
    steps = np.abs(np.diff(values))
    if not (moves := steps[steps > 0]).size:
        return values
    # Among ties, any move is a usual one.
    typical = np.full(n, np.median(moves))
    if n >= 2 * _STRETCH:
        local = np.partition(steps[: len(steps) // _STRETCH * _STRETCH].reshape(-1, _STRETCH), _STRETCH // 2)
        local = np.repeat(maximum_filter1d(local[:, _STRETCH // 2], 3), _STRETCH)
        typical = np.maximum(typical, np.r_[local, np.full(n - len(local), local[-1])])
    middle = median_filter(values, _WIDTH, mode="mirror")
    limit = _LIMIT * typical / 0.954  # the median step of white noise is 0.954 standard deviations
    limit[:3] *= 2  # the median lags a trend at the two ends
    limit[-3:] *= 2
    # A value that is drawn in only to the limit still counts for 3 sd, and three in a row would make a segment.
    distance = np.abs(values - middle)
    kept = np.clip(3 * limit - distance, 0, limit)
    return np.where(distance <= limit, values, middle + np.copysign(kept, values - middle))


def without_wild(values: Floats, times: Floats, periods: Sequence[float]) -> Floats:
    """The values without gross spikes, such as fill values. One that comes in most cycles is a season's, and stays."""
    steps = np.abs(values[1:] - values[:-1])
    if len(values) < _WIDTH or steps.max() <= (limit := _GROSS * usual_step(steps)):
        return values
    middle = median_filter(values, _WIDTH, mode="mirror")
    spikes = values - middle
    wild = np.flatnonzero(np.abs(spikes) > limit)
    for period in periods:
        wanted = times[wild, None] + period * np.array([-2, -1, 1, 2])
        near = np.clip(np.searchsorted(times, wanted)[..., None] + np.array([-1, 0]), 0, len(times) - 1)
        seen = np.abs(times[near] - wanted[..., None]) < 1
        alike = (seen & (spikes[near] / spikes[wild, None, None] > 1 / 3)).any(axis=2).sum(axis=1)
        wild = wild[2 * alike < seen.any(axis=2).sum(axis=1).clip(min=1)]
    tame = values.copy()
    tame[wild] = middle[wild]
    return tame


def usual_step(sizes: Floats) -> float:
    """The size that four steps in five keep within, 1.8 sd for white noise; among ties, that of the steps that move."""
    some = sizes[:: 1 + len(sizes) // 2_000]
    some = moves if 2 * len(moves := some[some > 0]) < len(some) else some
    return float(np.partition(some, at := len(some) * 4 // 5)[at] if len(some) else sizes.max())
