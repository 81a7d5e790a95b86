"""The period behind the most evident line in a periodogram."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.model.spectrum import bands, floor, leakage, periodogram

FEWEST_CYCLES = 2.8
"""With fewer, a season's lines cannot be told from a trend's."""
FALSE_PERIOD = 0.005
"""The chance of finding a period in noise that has none."""

_MULTIPLES = 16
"""The first strong line is at most this harmonic of its season."""
_SURE = 20.0
"""A harmonic with this many times the noise's power is certain, so more counts no more in choosing a period."""
_PHASES, _JUMP = 16, 36.0
"""The parts in which a line's phase is measured, and the F statistic of a jump among them: about the 0.1% point."""
_CLOCK = np.arange(_PHASES)
_DESIGNS: Floats = np.array(
    [np.c_[_CLOCK, at < _CLOCK, np.ones(_PHASES)] * np.c_[at != _CLOCK] for at in range(2, _PHASES - 2)]
)
"""For a jump in each part, which is left out: a slope, the jump and a constant."""
_INVERSES = np.linalg.inv(_DESIGNS.transpose(0, 2, 1) @ _DESIGNS)


def strongest(steps: Floats, calendar: Sequence[float]) -> list[float]:
    """The period behind the lowest of the strong lines and, if that does not account for it, the strongest's."""
    n = len(steps)
    plain, power = periodogram(steps)
    limit, noise = _limits(len(power)), floor(plain, power, plain)
    if not np.any(power > noise * limit / 2):  # half, since a line may fall between two
        return []
    frequencies, fine = periodogram(steps, 8 if n < 2**11 else 4 if n < 2**14 else 2)
    # Beside a strong line, its side lobes would pass for the harmonics of a longer period.
    ratio = fine / np.interp(frequencies, plain, noise + leakage(power))
    excess = ratio / limit[np.minimum(np.rint(frequencies / plain[1]).astype(np.int64), len(limit) - 1)]
    peaks = np.r_[False, fine[1:] > fine[:-1]] & np.r_[fine[:-1] >= fine[1:], True]
    excess[~peaks | (frequencies < FEWEST_CYCLES / (n + 2))] = 0
    if excess.max() <= 1:
        return []

    def evidence(period: float, top: float) -> float:
        """Each harmonic's capped ratio less 3, summed up to the harmonic at which that is largest."""
        at = np.rint(np.arange(1, int(period / 2 + 0.01) + 1) / period / frequencies[1]).astype(np.int64)
        sums = np.cumsum(np.minimum(ratio[np.minimum(at, len(ratio) - 1)], _SURE) - 3)
        return float(sums[min(round(top * period), len(sums)) - 1 :].max(initial=-math.inf))

    def behind(top: float) -> float:
        best, most = 1 / top, -math.inf
        for multiple in range(1, min(_MULTIPLES, int(top * (n + 2) / FEWEST_CYCLES)) + 1):
            for period in {multiple / top, *_near(multiple / top, calendar, 0.3 / (n * top))}:
                # A longer period has more harmonics, and must earn them with about one more sure line.
                if (score := evidence(period, top) - _SURE / 2 * math.log2(multiple)) > most:
                    best, most = period, score
        period = _refined(best, fine, ratio, noise, frequencies[1], n, calendar)
        return period if period in calendar else _across_a_jump(steps, period, max(1, round(top * period)))

    lowest, loudest = np.argmax(excess > max(1, excess.max() / 4)), excess.argmax()
    first, top = behind(_peak(fine, int(lowest)) * frequencies[1]), _peak(fine, int(loudest)) * frequencies[1]
    apart = abs(top - round(top * first) / first) * n  # from its nearest harmonic, in Fourier frequencies
    return [first, behind(top)] if apart > 2 and lowest != loudest else [first]


@lru_cache(maxsize=4)
def _limits(count: int) -> Floats:
    """How many times the floor a line must be, at each Fourier frequency."""
    # The floor is itself estimated, from about half as many independent values as its band has frequencies.
    widths = np.diff(bands(count))
    limits = widths / 2 * np.expm1(np.log(widths * len(widths) / FALSE_PERIOD) / (widths / 2))
    # The last frequency has no sine, so its power has one degree of freedom and twice the tail.
    return np.concatenate([[np.inf], np.repeat(limits, widths)[:-1], 2 * limits[-1:]])


def _across_a_jump(steps: Floats, period: float, harmonic: int) -> float:
    """A jump in the phase moves a line off its frequency. If there is one, the period is that on both sides of it."""
    size = len(steps) // _PHASES
    if size * harmonic < period:
        return period
    turn = -2j * np.pi * harmonic / period
    wave, parts = np.exp(turn * np.arange(size)), steps[: size * _PHASES].reshape(_PHASES, size)
    phases = np.unwrap(np.angle((parts @ wave.real + 1j * (parts @ wave.imag)) * np.exp(turn * size * _CLOCK)))
    weights = np.einsum("aij,aj->ai", _INVERSES, phases @ _DESIGNS)
    errors = phases * _DESIGNS[:, :, 2] - np.einsum("apj,aj->ap", _DESIGNS, weights)
    variances = (np.sum(errors**2, axis=1) / (_PHASES - 4) + 1e-12)[:, None] * np.einsum("aii->ai", _INVERSES)
    fits = zip(weights[:, 1] ** 2 / variances[:, 1], weights[:, 0], np.sqrt(variances[:, 0]), strict=True)
    evidence, slope, error = max(fits)
    if evidence < _JUMP:
        return period
    period = max(2.0, 1 / (1 / period + slope / (2 * np.pi * harmonic * size)))
    return float([*_near(period, (), 4 * error * period / (2 * np.pi * harmonic * size)), period][0])


def _near(period: float, calendar: Sequence[float], tolerance: float) -> list[float]:
    """The calendar and whole periods within a share `tolerance` of this one."""
    return [p for p in (*calendar, float(max(2, round(period)))) if abs(p / period - 1) < tolerance]


def _refined(
    period: float, power: Floats, ratio: Floats, noise: Floats, spacing: float, n: int, calendar: Sequence[float]
) -> float:
    """The period that the peaks of the sure harmonics agree on, or a calendar or whole one that they allow."""
    reach, estimate, information = max(1, round(0.5 / (n * spacing))), 1 / period, 0.0
    harmonics = np.arange(1, int(period / 2 + 0.01) + 1)
    strengths = ratio[np.minimum(np.rint(harmonics / period / spacing).astype(np.int64), len(ratio) - 1)]
    for k in harmonics[np.argsort(-strengths, kind="stable")[:12]].tolist():
        centre = min(round(k * estimate / spacing), len(power) - 1)
        first = max(1, centre - reach)
        line = first + int(power[first : centre + reach + 1].argmax())
        if ratio[line] > _SURE / 2:
            # 1 over the variance of this line's estimate, which its own side lobes do not add to
            weight = k * k * power[line] / noise[line * len(noise) // len(power)] * (math.pi * n) ** 2 / 3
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
