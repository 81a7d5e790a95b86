"""The one proposer of periods: the lines in the periodogram of a series' differences, which a step barely touches."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model.lines import FALSE_PERIOD, FEWEST_CYCLES, strongest
from scanb_plugins.core.model.seasons import Season, decompose, slopes
from scanb_plugins.core.model.spectrum import on_grid
from scanb_plugins.core.model.spikes import usual_step, without_wild
from scanb_plugins.core.null.dependence import autocorrelation
from scanb_plugins.core.options import MAX_SEASONS

_ECHO, _RETURNS, _ROWS = 0.4, 8, 2**15
"""A rhythm's autocorrelation climbs back by this much, within the series' length over this many, in its first rows."""
_WAVER = 0.12
"""A period within this share of another is the same rhythm, running fast or slow."""
_SPARSEST = 20
"""Times that leave more than this many empty samples to each full one have no usable spectrum."""
_FEW = 128
"""In fewer samples, a season's lines fill so much of the periodogram that they raise the floor under themselves."""
_MEMORIES = np.linspace(-0.5, 1, 7)[:, None]
_FAINTEST = 1e-4
"""What is left of the differences at under this share of their size is an error of the fit, and has no season."""
_WHOLE = 0.02
"""A period may be a harmonic of a whole one if a low multiple of it comes within this many samples."""
_ROUNDED = 0.4
"""Past this many cycles in all, the periodogram tells a period from the nearest whole one."""
_EVIDENT, _DRIFT = 3.5, 0.03
"""A period is corrected if it is off by so many standard errors, and by fewer cycles in all: more is a new phase."""


class _Fit(NamedTuple):
    """Some seasons, and the `errors` that they and a trend leave, with no wild values."""

    seasons: list[Season]
    errors: Floats

    @classmethod
    def of(cls, values: Floats, times: Floats, periods: Sequence[float]) -> "_Fit":
        tame = without_wild(values, times, periods)
        seasons, cycle, trend = decompose(tame, times, periods)
        return cls(seasons, tame - cycle - trend)

    @property
    def periods(self) -> list[float]:
        return [season.period for season in self.seasons]


def proposed(
    values: Floats, cycle: Floats, times: Floats, calendar: Sequence[float], periods: Sequence[float]
) -> Iterator[tuple[float, ...]]:
    """Sets of periods that are worth a fit. Each has one more than these `periods`, whose seasons add up to `cycle`.

    The lowest strong line in what those leave is assigned to the period whose harmonics hold most power. `times` count
    samples, and the `calendar`'s periods are preferred.
    """
    span, left = times[-1] - times[0] + 1, values - cycle
    room = MAX_SEASONS if len(values) > _FEW / 2 else 1
    if min(len(values), span) < 16 or span > _SPARSEST * len(values) + 2**16 or len(periods) >= room:
        return
    if np.diff(left).std() <= max(_FAINTEST * np.diff(values).std(), 1e-12 * np.abs(values).max()):
        return
    for period in _candidates(on_grid(left, times), calendar):
        # A line beside an earlier one is that season changing its size or phase.
        if not any(_is_harmonic(period, other, span) for other in periods):
            fit = _Fit.of(values, times, [*periods, period])
            yield tuple(_polished(fit, values, times, calendar).periods)


def cycle_length(values: Floats) -> int:
    """The lag at which a series comes back to resemble itself, though perhaps at no fixed phase; 0 if there is none."""
    if (longest := min(len(values), _ROWS) // _RETURNS) < 8:
        return 0
    correlations = np.append(1, autocorrelation(values[:_ROWS, None], longest - 1))
    rise = (correlations - np.minimum.accumulate(correlations)) * (correlations > _ECHO / 2)
    if rise.max() < _ECHO:
        return 0
    first = int(np.argmax(rise > 0.8 * rise.max()))
    return first + int(rise[first : first + first // 2].argmax())


def memory_at(errors: Floats, lag: int = 1) -> float:
    """The correlation of errors this far apart, if it is positive."""
    return max(0.0, float(errors[lag:] @ errors[:-lag] / (errors @ errors or 1)))


def _candidates(values: Floats, calendar: Sequence[float]) -> list[float]:
    """The periods of the strongest lines, a whole multiple of the first, and a short series' best whole period."""
    whole = _repeating(values) if len(values) <= _FEW else None
    lines: list[float] = next(filter(None, (strongest(steps, calendar) for steps in _whitened(values))), [])
    multiples = [k * period for period in lines[:1] if not period.is_integer() for k in (2, 3, 4)]
    near = [float(round(each)) for each in multiples if abs(round(each) - each) < _WHOLE]
    return [period for period in dict.fromkeys((*lines, *near[:1], whole)) if period]


def _whitened(values: Floats) -> Iterator[Floats]:
    """The differences, filtered once more if they are still smooth.

    Large ones may be a job's edges, so at first only the very few largest are drawn in. In case the others hide every
    line, there follow the differences with no spikes, and those with all spikes drawn in.
    """

    def filtered(steps: Floats, limit: float) -> Floats:
        steps = np.clip(steps, -limit, limit) / (limit or 1)
        return np.asarray(steps[1:] - memory_at(steps) * steps[:-1])

    steps = np.diff(values)
    steps -= (middle := np.partition(steps, len(steps) // 2)[len(steps) // 2])
    sizes = np.abs(steps)
    yield filtered(steps, loose := 3 * np.partition(sizes, -6)[-6])
    if loose > 6 * (tight := 3.2 * usual_step(sizes)):
        yield filtered(np.diff(without_wild(values, steps[:0], ())) - middle, 3 * tight)
        yield filtered(steps, tight)


def _repeating(values: Floats) -> float | None:
    """The whole period that an F test is surest of, beside a line. Each fit has its own best first-order dependence."""
    n, values = len(values) - 1, (values - values.mean()) / (np.ptp(values) or 1)
    periods, starts, means, clocks = _phases(n)
    rows = values[1:] - _MEMORIES * values[:-1]
    squares, tilts = np.einsum("ij,ij->i", rows, rows)[:, None], rows @ clocks
    errors = (squares - np.add.reduceat((rows @ means) ** 2, starts, axis=1) - tilts**2).min(axis=0) + 1e-12
    freedom = n - periods[1:] - 2
    ratio = np.maximum(errors[0] / errors[1:] - 1, 0) * freedom / (periods[1:] - 1)
    tails = fdtrc(periods[1:] - 1, freedom, ratio)
    sure = 5 * tails.min() * len(tails) < FALSE_PERIOD  # rare events and heavy tails pass an F test 5 times as often
    return float(periods[1 + tails.argmin()]) if sure else None


@lru_cache(maxsize=8)
def _phases(n: int) -> tuple[Ints, Ints, Floats, Floats]:
    """The whole periods from 1, and orthonormal columns to fit them: each one's phases from its start, and a line."""
    periods, clock = np.arange(1, int((n + 1) / FEWEST_CYCLES) + 1), np.arange(n)[:, None]
    starts, means = np.cumsum(periods) - periods, np.zeros((n, periods.sum()))
    means[clock, starts + clock % periods] = 1
    means /= np.sqrt(means.sum(axis=0))
    lines = clock - np.add.reduceat(means * (clock.T @ means), starts, axis=1)
    return periods, starts, means, lines / np.linalg.norm(lines, axis=0)


def _polished(fit: _Fit, values: Floats, times: Floats, calendar: Sequence[float]) -> _Fit:
    """Gauss–Newton steps on the periods. A season far above its noise needs more digits than a periodogram has."""
    span = times[-1] - times[0]
    for _ in range(2):
        periods, clock = fit.periods, (times - times.mean()) / span
        memory = memory_at(fit.errors)
        errors = fit.errors[1:] - memory * fit.errors[:-1]
        for k, season in enumerate(fit.seasons):
            if season.period in calendar:
                continue
            # How the season would move if it ran one cycle further over the whole series.
            faster = slopes(season, times) * clock
            faster = faster[1:] - memory * faster[:-1]
            drift = float(faster @ errors / (length := faster @ faster or 1))
            error = math.sqrt(np.var(errors - drift * faster) / length)
            # A long period of few cycles may have been rounded by up to half a sample.
            most = max(_DRIFT, rounding if (rounding := span / season.period**2 / 2) < _ROUNDED else 0)
            if max(_EVIDENT, 0.15 * len(errors) ** 0.5) * error < abs(drift) < most:  # and 2% of the variance
                periods[k] = max(2.0, 1 / (1 / season.period + drift / float(span)))
                whole = float(round(periods[k]))
                if abs(1 / whole - 1 / periods[k]) * span < max(2 * error, abs(drift) / 4):
                    periods[k] = whole
        if periods == fit.periods:
            break
        better = _Fit.of(values, times, periods)
        if np.var(better.errors[1:] - memory * better.errors[:-1]) > np.var(errors):
            break
        fit = better
    return fit


def _is_harmonic(period: float, of: float, span: float) -> bool:
    """Whether the two fundamentals are within two Fourier frequencies of a whole ratio."""
    harmonic = max(1, round(of / period))
    return abs(period / of - 1) < _WAVER or abs(1 / period - harmonic / of) * span < (2 if harmonic > 1 else 1.5) * min(
        1, span / of / 8
    )
