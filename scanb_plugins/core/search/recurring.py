"""Steps that come back in every cycle. A few are cheaper than the many harmonics of their season."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from scanb_plugins.core.arrays import Ints
from scanb_plugins.core.model.fit import Fit, fitted
from scanb_plugins.core.model.seasons import detrended
from scanb_plugins.core.model.series import Series
from scanb_plugins.core.model.terms import Recurring, Terms, indicators
from scanb_plugins.core.search.climb import Search

_FEWEST_CYCLES, _ECHO = 7, 0.35
"""Events are tried as a season if they come back so many times, with this correlation."""


def in_cycle(terms: Terms, period: float, phases: Ints, on_calendar: bool) -> Recurring | None:
    """The steps in the median cycle, which the same search finds."""
    others = replace(terms, periods=tuple(other for other in terms.periods if other < 0.9 * period))
    left = detrended(others.values - others.known - others.cycle - others.driven, period)
    seen = np.unique(phases)
    if len(seen) < 8:
        return None
    profile = np.asarray(ndimage.median(left, phases, seen))
    level = fitted(Series(profile, "any", terms.series.floor_of(2)[-1] * len(seen) / len(phases)))
    if (fit := Search(level, 2).best()).score > level.score:
        return None
    return Recurring(period, indicators(phases, seen[fit.positions]), fit.sizes, on_calendar, seen[fit.positions])


def of_events(terms: Terms, fit: Fit, shortest: int) -> Recurring | None:
    """Those of the period with which many events come back. Sizes are left out, so that a large one hides none."""
    if len(fit.events) < 2 * _FEWEST_CYCLES:
        return None
    n = fit.series.n
    marks = np.zeros(n)
    marks[fit.positions] = np.sign(fit.sizes)
    marks = ndimage.gaussian_filter1d(marks, 1)
    echoes = np.fft.irfft(np.abs(np.fft.rfft(marks, 2 * n)) ** 2)[: n // _FEWEST_CYCLES]
    echoes /= echoes[0]
    echoes[: 2 * shortest] = 0
    if echoes.max(initial=0) < _ECHO:
        return None
    lag = int(np.argmax(echoes > 0.8 * echoes.max()))
    period = lag + int(echoes[lag : lag + 3].argmax())
    return in_cycle(terms, period, (terms.times % period).astype(np.int64), on_calendar=False)
