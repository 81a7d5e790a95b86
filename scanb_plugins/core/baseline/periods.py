"""Which periods a series has, from the lines in the periodogram of its differences, which a step barely touches."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.baseline.seasons import fit_seasons, seasonal
from scanb_plugins.core.baseline.spectrum import bands, floor, on_grid, periodogram
from scanb_plugins.core.options import MAX_SEASONS

FEWEST_CYCLES = 2.8
"""With fewer, a season's lines cannot be told from a trend's."""

_FALSE_LINE = 0.005
"""The chance of finding a period in noise that has none."""
_PADDING = 8
_MULTIPLES = 16
"""The first strong line is at most this harmonic of its season."""
_SURE = 20.0
"""A harmonic with this many times the noise's power is certain, so more counts no more in choosing a period."""
_ECHO, _RETURNS, _ROWS = 0.4, 8, 2**15
"""A rhythm's autocorrelation climbs back by this much, within the series' length over this many, in its first rows."""
_PHASES, _JUMP = 16, 36.0
"""The parts in which a line's phase is measured, and the F statistic of a jump among them: about the 0.1% point."""
_WAVER = 0.12
"""A period within this share of another is the same rhythm, running fast or slow."""
_RIPPLE, _SHORT = 0.05, 8.0
"""A short period that is neither whole nor the calendar's is often an alias, so it must smooth the series by this share."""
_SPARSEST = 20
"""Times that leave more than this many empty samples to each full one have no usable spectrum."""


def find_periods(values: Floats, times: Floats, calendar: Sequence[float] = ()) -> list[float]:
    """The periods of one column, in samples, shortest first. `times` count samples, and `calendar` periods are preferred.

    The lowest strong line is assigned to the period whose harmonics hold most power. That season is removed, and so on.
    """
    span = times[-1] - times[0] + 1 if len(times) else 0
    if min(len(values), span) < 16 or span > _SPARSEST * len(values) + 2**16:
        return []
    periods: list[float] = []
    left = values
    for _ in range(MAX_SEASONS):
        period = _strongest(_whitened(on_grid(left, times)), calendar)
        # A line beside an earlier one is that season changing its size or phase.
        if period is None or any(_is_harmonic(period, other, span) for other in periods):
            break
        more = [*periods, period]
        less = values - seasonal(fit_seasons(detrended(values, max(more)), times, more), times)
        odd = not period.is_integer() and period not in calendar and period < max(periods, default=_SHORT)
        if _roughness(less) > _roughness(left) * (1 - _RIPPLE * odd) * (1 + 1 / len(values) ** 0.5 / 4):
            break
        periods, left = more, less
        if np.ptp(np.diff(left)) <= 1e-9 * np.ptp(values):
            break
    return sorted(periods)


def cycle_length(values: Floats) -> int:
    """The lag at which a series comes back to resemble itself, though perhaps at no fixed phase; 0 if there is none."""
    values = values[:_ROWS] - values[:_ROWS].mean()
    if (longest := len(values) // _RETURNS) < 8 or not values.any():
        return 0
    size = fft.next_fast_len(len(values) + longest, real=True)
    correlations = fft.irfft(np.abs(fft.rfft(values, size)) ** 2, size)[:longest] / (values @ values)
    rise = (correlations - np.minimum.accumulate(correlations)) * (correlations > _ECHO / 2)
    if rise.max() < _ECHO:
        return 0
    first = int(np.argmax(rise > 0.8 * rise.max()))
    return first + int(rise[first : first + first // 2].argmax())


def _roughness(values: Floats) -> float:
    """The mean size of the differences. A rhythm that comes and goes is no season: removing it makes this larger."""
    steps = np.diff(values)
    return float(np.abs(steps - steps.mean()).mean())


def detrended(values: Floats, period: float) -> Floats:
    """The series less its mean over one period around each sample, which leaves the season whole."""
    n = len(values)
    width = min(max(2, round(period)), n // 2)
    totals = np.r_[0, np.cumsum(values - values[0])]
    means = (totals[width:] - totals[:-width]) / width + values[0]
    # Past the first and last whole period, the trend goes on in a straight line.
    reach = min(width, len(means) - 1)
    first, last = (means[reach] - means[0]) / reach, (means[-1] - means[-1 - reach]) / reach
    before, after = np.arange(-(width // 2), 0), np.arange(1, width - width // 2)
    return np.asarray(values - np.r_[means[0] + first * before, means, means[-1] + last * after])


def _is_harmonic(period: float, of: float, span: float) -> bool:
    """Whether the two fundamentals are within two Fourier frequencies of a whole ratio."""
    harmonic = max(1, round(of / period))
    return abs(period / of - 1) < _WAVER or abs(1 / period - harmonic / of) * span < (2 if harmonic > 1 else 1.5) * min(
        1, span / of / 8
    )


def _whitened(values: Floats) -> Floats:
    """The differences, with the few largest drawn in, and once more filtered if they are still smooth."""
    steps = np.diff(values)
    steps -= np.median(steps)
    limit = 3 * np.partition(np.abs(steps), -6)[-6]
    steps = np.clip(steps, -limit, limit) / (limit or 1)
    correlation = steps[1:] @ steps[:-1] / (steps @ steps or 1)
    return np.asarray(steps[1:] - max(correlation, 0) * steps[:-1])


def _strongest(steps: Floats, calendar: Sequence[float]) -> float | None:
    """The period behind the most evident line, if one is evident."""
    n = len(steps)
    plain, power = periodogram(steps)
    edges = bands(len(power))
    # The floor is itself estimated, from about half as many independent values as its band has frequencies.
    widths = np.diff(edges)
    limits = widths / 2 * np.expm1(np.log(widths * len(widths) / _FALSE_LINE) / (widths / 2))
    limit = np.r_[np.inf, np.repeat(limits, widths)]
    if not np.any(power > floor(plain, power, plain) * limit / 2):  # half, since a line may fall between two
        return None
    frequencies, fine = periodogram(steps, _PADDING if n < 2**17 else 2)
    noise = floor(plain, power, frequencies)
    ratio = fine / noise
    excess = ratio / limit[np.minimum(np.rint(frequencies / plain[1]).astype(np.int64), len(limit) - 1)]
    peaks = np.r_[False, fine[1:] > fine[:-1]] & np.r_[fine[:-1] >= fine[1:], True]
    excess[~peaks | (frequencies < FEWEST_CYCLES / (n + 2))] = 0
    if excess.max() <= 1:
        return None
    line = int(np.argmax(excess > max(1, excess.max() / 4)))  # the lowest of the strong lines
    top = _peak(fine, line) * frequencies[1]

    def evidence(period: float) -> float:
        """Each harmonic's capped ratio less 3, summed up to the harmonic at which that is largest."""
        at = np.rint(np.arange(1, int(period / 2 + 0.01) + 1) / period / frequencies[1]).astype(np.int64)
        sums = np.cumsum(np.minimum(ratio[np.minimum(at, len(ratio) - 1)], _SURE) - 3)
        return float(sums[min(round(top * period), len(sums)) - 1 :].max(initial=-math.inf))

    best, most = 1 / top, -math.inf
    for multiple in range(1, min(_MULTIPLES, int(top * (n + 2) / FEWEST_CYCLES)) + 1):
        for period in {multiple / top, *_near(multiple / top, calendar, 0.3 / (n * top))}:
            # A longer period has more harmonics, and must earn them with about one more sure line.
            if (score := evidence(period) - _SURE / 2 * math.log2(multiple)) > most:
                best, most = period, score
    period = _refined(best, fine, ratio, frequencies[1], n, calendar)
    return period if period in calendar else _across_a_jump(steps, period, max(1, round(top * period)))


def _across_a_jump(steps: Floats, period: float, harmonic: int) -> float:
    """A jump in the phase moves a line off its frequency. If there is one, the period is that on both sides of it."""
    size = len(steps) // _PHASES
    if size * harmonic < period:
        return period
    turned = steps[: size * _PHASES] * np.exp(-2j * np.pi * harmonic / period * np.arange(size * _PHASES))
    phases, clock = np.unwrap(np.angle(turned.reshape(_PHASES, size).sum(axis=1))), np.arange(_PHASES) - _PHASES / 2
    fits = []
    for at in range(2, _PHASES - 2):  # the part that holds the jump is left out
        kept = np.arange(_PHASES) != at
        design = np.array([clock, clock > clock[at], np.ones(_PHASES)]).T[kept]
        inverse = np.linalg.inv(design.T @ design)
        slope, jump, _ = weights = inverse @ (phases[kept] @ design)
        variance = np.sum((phases[kept] - design @ weights) ** 2) / (_PHASES - 4) + 1e-12
        fits.append((jump**2 / variance / inverse[1, 1], slope, math.sqrt(variance * inverse[0, 0])))
    evidence, slope, error = max(fits)
    if evidence < _JUMP:
        return period
    period = max(2.0, 1 / (1 / period + slope / (2 * np.pi * harmonic * size)))
    return float([*_near(period, (), 4 * error * period / (2 * np.pi * harmonic * size)), period][0])


def _near(period: float, calendar: Sequence[float], tolerance: float) -> list[float]:
    """The calendar and whole periods within a share `tolerance` of this one."""
    return [p for p in (*calendar, float(max(2, round(period)))) if abs(p / period - 1) < tolerance]


def _refined(period: float, power: Floats, ratio: Floats, spacing: float, n: int, calendar: Sequence[float]) -> float:
    """The period that the peaks of the sure harmonics agree on, or a calendar or whole one that they do not rule out."""
    reach, estimate, information = max(1, round(0.5 / (n * spacing))), 1 / period, 0.0
    harmonics = np.arange(1, int(period / 2 + 0.01) + 1)
    strengths = ratio[np.minimum(np.rint(harmonics / period / spacing).astype(np.int64), len(ratio) - 1)]
    for k in harmonics[np.argsort(-strengths, kind="stable")[:12]].tolist():
        centre = min(round(k * estimate / spacing), len(power) - 1)
        first = max(1, centre - reach)
        line = first + int(power[first : centre + reach + 1].argmax())
        if ratio[line] > _SURE / 2:
            weight = k * k * ratio[line] * (math.pi * n) ** 2 / 3  # 1 over the variance of this line's estimate
            information += weight
            estimate += (_peak(power, line) * spacing / k - estimate) * weight / information
    if not information:
        return period
    error = 4 / math.sqrt(information) / estimate
    named = [p for p in calendar if abs(1 / p - estimate) * n * harmonics[strengths.argmax()] < 0.5]
    whole = _near(1 / estimate, (), max(error, 0.02 / (n * estimate)))
    return float((named or whole or [max(2, 1 / estimate)])[0])


def _peak(power: Floats, at: int) -> float:
    """The top of the parabola through the log power at `at` and beside it."""
    if not 0 < at < len(power) - 1:
        return float(at)
    left, middle, right = np.log(power[at - 1 : at + 2] + 1e-300)
    curvature = left - 2 * middle + right
    return float(at + np.clip((left - right) / (2 * curvature), -1, 1)) if curvature < 0 else float(at)
