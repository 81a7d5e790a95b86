"""The periods that a stream's seasons may have. A forecast needs them sooner and more exactly than a search does."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.baseline.seasons import Season, seasonal, slopes
from scanb_plugins.core.baseline.spectrum import on_grid, periodogram
from scanb_plugins.core.null.noise import Noise
from scanb_plugins.core.options import MAX_SEASONS

FEWEST_CYCLES = 2
"""A shape can be told from its noise once each phase has come twice."""
_SLOW = 3.0
"""The standard errors by which neighbouring values are correlated, if there is a smooth season worth removing."""
_NEAR = 0.1
"""A harmonic drifts from the week by under this many of its own cycles."""
_WAVE_CYCLES, _TOWERS = 3, 20.0
"""A wave comes so often, with so many times the median power beside it. Slow noise seldom has such a peak."""
_ALLOWED = 3.0
"""The standard errors within which a simpler period is preferred."""
_SECONDS = 7 * 86_400
_ROUND = np.flatnonzero(_SECONDS % np.arange(1, 2**14 + 1) == 0) + 1.0
"""What an hour, a day or a week comes to in samples, when those are a whole number of seconds apart."""


def guesses(
    values: Floats, times: Floats, breaks: Floats, periods: Sequence[float], calendar: Sequence[float]
) -> list[list[float]]:
    """Other periods that are worth a fit, since a periodogram needs more cycles than a fit does.

    With no `periods` so far they are that of the alarms, or else, if the values move slowly, a day or their main wave.
    Then a day and a week may replace those that are harmonics of the week. With no dates, any period may be the day.
    """
    span, centred = times[-1] - times[0] + 1, values - values.mean()
    days = [day for day, week in pairwise(calendar) if math.isclose(week, 7 * day)]
    if not periods:
        slow = centred[1:] @ centred[:-1] > _SLOW / math.sqrt(len(values)) * (centred @ centred)
        periods = _recurring(breaks, span, calendar) or [day for day in days if slow and FEWEST_CYCLES * day <= span]
        periods = periods or (_wave(values, times) if slow else [])
    for day in days if calendar else sorted(periods):
        others = [period for period in periods if abs(7 * day / period - max(round(7 * day / period), 1)) > _NEAR]
        explained = len(others) < len(periods) if calendar else not others
        if explained and FEWEST_CYCLES * 7 * day <= span + 0.5 and len(others) + 2 <= MAX_SEASONS:
            return [list(periods), [*others, day, 7 * day]]
    return [list(periods)]


def _recurring(breaks: Floats, span: float, calendar: Sequence[float]) -> list[float]:
    """The shortest period at which most alarms came again, if there is one.

    Sharp edges have so many harmonics that a few cycles of them show no line, but each raised an alarm. Alarms only
    a few samples apart are for one change.
    """
    apart = breaks[-32:, None] - breaks[-32:]
    for lag in sorted(lag for lag in apart[-2:].ravel().tolist() if 16 <= lag <= span / FEWEST_CYCLES):
        slack = 2 + lag / 200  # for the error in where each change began
        again = np.abs(apart - lag) <= slack
        if again.any(axis=1).sum() >= max(3, 0.75 * np.sum(apart[:, 0] >= lag - slack)):
            period = float(np.median(apart[again]))
            return [next((named for named in calendar if abs(named - period) <= slack), round(period))]
    return []


def _wave(values: Floats, times: Floats) -> list[float]:
    """The period of the highest peak in the values' own spectrum, if it towers over its neighbours.

    The search looks at differences, in which a smooth wave is faint, and which rounding makes rougher once it is gone.
    """
    if len(values) < 32 or times[-1] - times[0] > 4 * len(values):
        return []
    even, padding = on_grid(values, times), 8
    if len(even) <= padding * (_WAVE_CYCLES + 1):  # as when the times are mostly tied
        return []
    frequencies, power = periodogram(_steadied(even), padding)
    first = int(frequencies.searchsorted(_WAVE_CYCLES / len(even)))
    top = first + int(power[first : len(power) // 4].argmax())
    beside = np.r_[power[max(top - 6 * padding, 0) : top - 2 * padding + 1], power[top + 2 * padding :][: 4 * padding]]
    return [float(1 / frequencies[top])] if top > first and power[top] > _TOWERS * np.median(beside) else []


def _steadied(values: Floats) -> Floats:
    """Less a line or one step, whichever fits better. Either would swamp the spectrum's low end."""
    centred, before = values - values.mean(), np.arange(1, len(values))
    last = np.argmax(np.cumsum(centred)[:-1] ** 2 / (before * before[::-1]))
    clock = np.arange(len(values), dtype=float)
    shapes = (shape - shape.mean() for shape in (clock, np.sign(clock - last - 0.5)))
    left: list[Floats] = [centred - shape * (shape @ centred) / (shape @ shape) for shape in shapes]
    return min(left, key=lambda own: own.var())


def sharpened(
    series: Floats,
    times: Floats,
    seasons: Sequence[Season],
    level_removed: Callable[[Floats], Floats],
    calendar: Sequence[float],
) -> list[float]:
    """The seasons' periods after a Gauss–Newton step, each then replaced by the simplest that its error allows.

    An error that hardly shows in a fit grows with every cycle of a forecast.
    """
    periods = [season.period for season in seasons]
    if all(period in calendar for period in periods):
        return periods
    left = level_removed(series - seasonal(seasons, times))
    limit = 4 * float(np.quantile(np.abs(left), 0.8))
    noise = Noise.fit(left := np.clip(left, -limit, limit))
    errors = noise.innovations(left)
    for k, season in enumerate(seasons):
        faster = noise.innovations(level_removed(slopes(season, times) * (times - times.mean())))
        if season.period in calendar or not (length := float(faster @ faster)):
            continue
        frequency, error = 1 / season.period + float(faster @ errors) / length, math.sqrt(errors.var() / length)
        if not 0.9 < frequency * season.period < 1.1 or frequency > 0.5:
            continue
        multiples = [shorter * round(1 / frequency / shorter) for shorter in periods[:k]]
        for simple in (calendar, multiples, _ROUND, [round(1 / frequency)], [season.period], [1 / frequency]):
            nearest = min(simple, key=lambda period: abs(1 / period - frequency), default=math.inf)
            if abs(1 / nearest - frequency) <= _ALLOWED * error + 1e-12:
                periods[k] = float(nearest)
                break
    return sorted(set(periods))
