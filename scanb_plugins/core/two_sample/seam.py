"""Where the sample meets the reference, which it need not follow at once."""

import math
from collections.abc import Sequence

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.model.seasons import Season, detrended, seasonal

_PLAINLY = 1.5
"""Another phase fits plainly if it divides the variance of the errors by this."""
_REACH = 32
"""A prediction rests on so many of the samples before it, at most."""


def phase_offset(sample: Floats, times: Floats, seasons: Sequence[Season]) -> int:
    """The pause before an untimed sample. There is none, unless whole cycles plainly fit at another phase."""
    longest = max((season.period for season in seasons), default=math.inf)
    if times[-1] - times[0] < 2 * longest - 1:
        return 0
    some = np.unique(np.linspace(0, min(len(times) - 1, 4 * longest), 256).astype(np.int64))
    level, times = detrended(sample, longest)[some], times[some]
    errors = [np.var(level - seasonal(seasons, times + offset)) for offset in range(math.ceil(longest))]
    return int(np.argmin(errors)) if errors[0] > _PLAINLY * min(errors) else 0


def seam_weights(reference: Fit, pause: float, n: int) -> Floats | float:
    """The precision of the innovations of both batches, n in all, if `pause` samples went unseen between them.

    The sample's first rows are predicted from a past that is out of date by as much as the noise moves in that time.
    """
    known, residuals = reference.series.n, reference.residuals
    lag = round(min(pause, known // 2))
    if lag < 1:
        return 1.0
    moves = residuals[lag:] - residuals[:-lag]
    taps = np.fft.irfft(reference.noise.filter.response)[: min(_REACH, len(moves) // 2)]
    weights = np.ones(n)
    for row in range(min(len(taps) - 1, n - known)):
        errors = np.convolve(moves, taps[row + 1 :], "valid")
        weights[known + row] = 1 / (1 + np.mean(errors**2) / reference.variance)
    return weights
