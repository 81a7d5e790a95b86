"""The baseline of the reference, carried on through the sample."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.baseline.periods import memory_at
from scanb_plugins.core.baseline.seasons import Season, detrended, fit_seasons, seasonal
from scanb_plugins.core.baseline.spikes import without_spikes
from scanb_plugins.core.baseline.timeline import Timeline
from scanb_plugins.core.description import Description
from scanb_plugins.core.features.scaling import winsorised
from scanb_plugins.core.null import rates, ratio
from scanb_plugins.core.null.dependence import wandering
from scanb_plugins.core.null.law import log_chi_squared
from scanb_plugins.core.null.noise import Noise
from scanb_plugins.core.options import Options
from scanb_plugins.core.search.column import Column, dither
from scanb_plugins.core.search.group import SPIKE, Limits
from scanb_plugins.core.search.level import Level, polynomials
from scanb_plugins.core.two_sample.scans import Scan

_FEWEST = 16
_MANY_CYCLES = 8
"""The error of a season that was seen fewer times can pass for a step."""
_WALK = 15.0
"""A column wanders if its length times its filter's gain is less: the 5% point of Dickey and Fuller's n(1 − φ)."""
_REMEMBERED, _LASTING = 5.0, 12.0
"""The standard errors of an evident correlation, and an F statistic that the strongest line of such noise lacks."""
_BOTH = 4.0
"""A bend is called a jump too if that gains this much deviance: the 5% point."""


class Residuals(NamedTuple):
    """A column without its baseline: the `noise` for the kernels, and the `steady` values in the column's own units.

    `cycle` is the seasons' sum. A column that trends or wanders has its level tested apart, by the `scan`.
    """

    noise: Floats
    steady: Floats
    cycle: Floats
    excess: float
    scan: Scan | None


def is_white(values: Floats) -> bool:
    """Whether no frequency stands out, by Fisher's test at 1%. A trend, a season and slow noise all make one."""
    tame = winsorised(values[:, None])[:, 0]
    tame = (tame - np.median(tame)) / (np.ptp(tame) or 1)
    power = np.abs(np.fft.rfft(tame - tame.mean())[1:]) ** 2
    return bool(power.max() <= power.mean() * math.log(100 * len(power)))


def residuals(
    name: Hashable, values: Floats, cut: int, timeline: Timeline, timed: bool, sizes: Ints, options: Options
) -> Residuals | None:
    """One column of both batches, whose first `cut` rows are the reference. None if it has no baseline but a level."""
    rows = np.flatnonzero(~np.isnan(values))
    known = int(np.searchsorted(rows, cut))
    if known < _FEWEST or known == len(rows) or (not options.periods and is_white(values[rows[:known]])):
        return None
    column = Column(
        values[rows[:known]], rows[:known], timeline, options, Limits(dependent=options.dependence == "auto")
    )
    trend, seasons, times = column.model.trend, column.model.seasons, timeline.times[rows]
    wanders = options.trend and trend.noise.gain * known < _WALK
    degree = trend.level.degree or int(wanders or (options.trend and _faint_line(trend.level.values)))
    if not degree and (not seasons or (not options.periods and _is_passing(column))):
        return None
    with np.errstate(over="ignore"):
        left = np.clip((column.scale(values[rows]) - column.origin) / column.unit, -1e5, 1e5)
    left = left + dither(len(left)) if column.dithered else left
    phases = times + (0 if timed or not seasons else _offset(left[known:], times[known:], column) * (rows >= cut))
    cycle = seasonal(seasons, phases)
    left, scan = left - cycle, None
    noise = left - np.median(left[:known])
    slow = [season for season in seasons if times[known - 1] - times[0] < _MANY_CYCLES * season.period]
    if degree or slow:
        errors = [error for season in slow for error in _errors(season, phases)]
        scan, noise, left = _level_scan(name, left, rows, times, column, degree, wanders, errors, len(values) - sizes)
        scan = scan._replace(sizes=len(values) - scan.sizes)
    excess = 0.0
    if seasons:
        periods, terms = [season.period for season in seasons], min(sum(s.terms for s in seasons), known / 2)
        noise[:known] *= math.sqrt((known + terms) / (known - terms))  # Akaike's final prediction error
        size = np.abs(winsorised(noise[:known, None])[:, 0])
        typical = size.mean() + seasonal(fit_seasons(size, times[:known], periods), phases)
        noise = np.round(noise, 6) / np.maximum(typical / (size.mean() + 1e-6), 0.2)
        excess = max(periods) / (times[known - 1] - times[0] + 1)
    full = np.full((3, len(values)), np.nan)
    full[:, rows] = noise, column.in_units(left), cycle
    return Residuals(full[0], full[1], full[2], excess, scan)


def _is_passing(column: Column) -> bool:
    """Whether the seasons may be noise that remembers its last cycle, which the autoregression takes care of."""
    trend, seasons = column.model.trend, column.model.seasons
    errors = trend.noise.innovations(trend.residuals - trend.residuals.mean())
    n, lags = len(errors), range(5, min(len(errors) // _MANY_CYCLES, 512))
    memory = max((memory_at(errors, lag) for lag in lags), default=0.0)
    if memory * n**0.5 < _REMEMBERED:
        return False
    chance = sum(season.terms for season in seasons) / n * trend.residuals.var() * (1 + memory) / (1 - memory)
    return bool(np.var(column.model.cycle) < _LASTING * chance)


def _faint_line(values: Floats) -> bool:
    """Whether a level moves, and a line accounts for that. In the reference alone it may have passed for slow noise."""
    line = polynomials(len(values), 1)[1]
    return wandering(values[:, None]) is not None and wandering((values - values @ line * line)[:, None]) is None


def _offset(sample: Floats, times: Floats, column: Column) -> int:
    """The phase of an untimed sample. It follows on from the reference, unless whole cycles plainly fit elsewhere."""
    seasons = column.model.seasons
    longest = max(season.period for season in seasons)
    if times[-1] - times[0] < 2 * longest - 1:
        return 0
    some = np.unique(np.linspace(0, min(len(times) - 1, 4 * longest), 256).astype(np.int64))
    level, times = detrended(sample, longest)[some], times[some]
    errors = [np.var(level - seasonal(seasons, times + offset)) for offset in range(math.ceil(longest))]
    return int(np.argmin(errors)) if errors[0] > 1.5 * min(errors) else 0


def _errors(season: Season, phases: Floats) -> list[Floats]:
    """How a fitted season may be wrong over long stretches: in its period, and in its first harmonics."""
    drift = (season(phases + season.period / 50) - season(phases - season.period / 50)) * phases / phases[-1]
    waves = [np.exp(2j * np.pi * k * phases / season.period) for k in (1, 2, 3) if 2 * k < season.period]
    return [drift, *(wave.real for wave in waves), *(wave.imag for wave in waves)]


def _level_scan(
    name: Hashable,
    values: Floats,
    rows: Ints,
    times: Floats,
    column: Column,
    degree: int,
    wanders: bool,
    errors: list[Floats],
    starts: Ints,
) -> tuple[Scan, Floats, Floats]:
    """The test for a jump or a bend at one of the table's rows `starts`, which the scan has in place of sizes.

    The trend and the seasons' `errors` are fitted through both batches. Also returns what the fit with the best
    break leaves, and the values with the trend held where it was at that break.
    """
    trend, n, known = column.model.trend, len(values), len(column.rows)
    tame = without_spikes(values)
    clock = (times - times[0]) / (times[-1] - times[0]) * 2 - 1
    powers = np.polynomial.legendre.legvander(clock, degree).T[1:]

    def broken(at: int) -> Floats:
        return np.array([np.arange(n) >= at, np.maximum(clock - clock[at], 0)])

    design = np.vstack([powers, *errors, *(broken(at) for at in trend.bounds[1:-1])])
    flat = tame - _coefficients(tame[:known], design[:, :known], trend.noise) @ design
    level = Level(flat, Limits(), degree)
    level.noise = trend.noise
    places = np.unique(np.searchsorted(rows, starts))
    places = places[places <= max(n - (2 if wanders else SPIKE), places[0])].clip(max=n - 1)
    profile = level.profile(0, n)[places]
    at = int(places[profile.argmax()])

    design, wait = np.vstack([design, broken(at)]), float(times[at] - times[at - 1])
    found = ratio.likelihood_ratio(tame, design, 2, (0, at, n), 1e-12, math.inf, wait)
    # The false alarms are spread evenly over the logarithm of the block's size.
    tried = (n - at) * math.log(max(len(places), 3))

    def pvalue(statistic: float) -> float:
        deviance = max(2 * statistic + 2, 1e-9)
        search = 1 + tried * math.exp(rates.log_local(np.asarray(deviance * found.roughness)))
        return 1.0 if statistic <= 0 else -math.expm1(-search * math.exp(log_chi_squared(deviance, 2)))

    jump, bend, both = (gains[at] / trend.noise.variance for gains in level.profiles(0, n))
    bends = bend > jump and both - bend < _BOTH
    kept = np.r_[np.ones(len(design) - 2), not bends, bends or both - jump > _BOTH][:, None]
    design *= kept
    model = ratio.fit(tame, design, 1e-12, noise=trend.noise).noise
    coefficients = _coefficients(tame, design, model)
    unbroken = coefficients[:-2] @ design[:-2]
    noise = values - coefficients @ design
    here = unbroken[at] + (noise[at - 1] if wanders else np.median(noise))
    noise = model.innovations(noise)
    noise = np.round(noise - np.median(noise), 6)
    if bends:
        step = 2 / (times[-1] - times[0])
        slope = (unbroken[at] - unbroken[at - 1]) / (clock[at] - clock[at - 1] or math.inf)
        ends = column.in_units(here + step * np.array([0, slope, slope + coefficients[-1]]))
        description = Description("slope", name, None, *(ends[1:] - ends[0]).tolist())
    else:
        description = Description("level", name, None, *column.in_units(here + np.r_[0, coefficients[-2]]).tolist())
    # Where the noise has plainly grown, it is that which makes the steps, and the kernels will say so.
    grown = np.abs(noise[at:]).mean() / (np.abs(noise[:at]).mean() + 1e-6)
    deviance = found.deviance / (grown**2 if grown > 1 + 2 / math.sqrt(n - at) else 1)
    statistics = profile / (profile.max() or 1) * deviance / 2 - 1
    statistics[profile.argmax()] += 1e-12
    moved = coefficients[-2:] @ design[-2:] * (pvalue(deviance / 2 - 1) < 0.01)  # a chance step describes nothing
    return Scan(rows[places], statistics, pvalue, 1.0, description), noise, here + moved + noise


def _coefficients(values: Floats, design: Floats, noise: Noise) -> Floats:
    """Generalised least squares on the rows of `design`, beside a constant."""
    rows = noise.innovations(np.vstack([design, values]))
    rows = rows - rows.mean(axis=1, keepdims=True)
    return np.asarray(np.linalg.lstsq(rows[:-1].T, rows[-1])[0])
