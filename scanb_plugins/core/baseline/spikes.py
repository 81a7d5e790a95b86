"""Drawing in spikes while steps stay as they are (Hampel's filter)."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from scanb_plugins.core.arrays import Floats

_WIDTH = 7
"""A running median of this width passes over three odd samples, and follows four."""
_LIMIT = 3.0
"""In standard deviations of the noise. Gaussian samples pass it once in 400."""
_STRETCH = 64


def without_spikes(values: Floats) -> Floats:
    """Each value within a few of its neighbours' typical steps from their median."""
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
    return np.asarray(np.clip(values, middle - limit, middle + limit))
