"""The baseline of the reference, carried on through the sample."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.baseline.seasons import Season, detrended, fit_seasons, seasonal
from scanb_plugins.core.baseline.timeline import Timeline
from scanb_plugins.core.description import Description
from scanb_plugins.core.features.scaling import winsorised
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.gains import gains
from scanb_plugins.core.model.series import Model
from scanb_plugins.core.model.terms import SPIKE, spikes
from scanb_plugins.core.model.white import is_white
from scanb_plugins.core.null.law import log_chi_squared
from scanb_plugins.core.options import Options
from scanb_plugins.core.search.column import Column, dither
from scanb_plugins.core.two_sample.scans import Scan

_FEWEST = 16


class Residuals(NamedTuple):
    """A column without its baseline: the `noise` for the kernels, and the `steady` values in the column's own units.

    `cycle` is the seasons' sum. A column that trends or wanders has its level tested apart, by the `scan`.
    """

    noise: Floats
    steady: Floats
    cycle: Floats
    excess: float
    scan: Scan | None


def residuals(
    name: Hashable, values: Floats, cut: int, timeline: Timeline, timed: bool, sizes: Ints, options: Options
) -> Residuals | None:
    """One column of both batches, whose first `cut` rows are the reference. None if it has no baseline but a level."""
    rows = np.flatnonzero(~np.isnan(values))
    known = int(np.searchsorted(rows, cut))
    if known < _FEWEST or known == len(rows) or (not options.periods and is_white(values[rows[:known]])):
        return None
    column = Column(values[rows[:known]], rows[:known], timeline, options, SPIKE)
    terms, times, periods = column.terms, timeline.times[rows], column.periods
    if not (periods or (options.trend and column.trends)):
        return None
    left = terms.link(values[rows])
    seasons = terms.seasons
    if terms.recurring:
        seasons = fit_seasons(terms.cycle + column.fit.residuals[0], terms.times, periods)
    phases = times + (0 if timed or not seasons else _offset(left[known:], times[known:], seasons) * (rows >= cut))
    cycle = seasonal(seasons, phases)
    left = left - cycle
    if column.scores.std() < 1e-9:  # or the small errors of the fit would pass for changes
        left += dither(terms.model, len(left))
    scan, noise, left = _level_scan(name, left, rows, times, column, len(values) - sizes)
    scan = scan._replace(sizes=len(values) - scan.sizes)
    excess = 0.0
    if seasons:
        count = min(sum(season.terms for season in seasons), known / 2)
        noise[:known] *= math.sqrt((known + count) / (known - count))  # Akaike's final prediction error
        size = np.abs(winsorised(noise[:known, None])[:, 0])
        typical = size.mean() + seasonal(fit_seasons(size, times[:known], periods), phases)
        noise = noise / np.maximum(typical / (size.mean() + 1e-6), 0.2)
        excess = max(periods) / (times[known - 1] - times[0] + 1)
    full = np.full((3, len(values)), np.nan)
    full[:, rows] = np.round(noise, 6), terms.link.inverse(left), cycle
    return Residuals(full[0], full[1], full[2], excess, scan)


def _offset(sample: Floats, times: Floats, seasons: list[Season]) -> int:
    """The phase of an untimed sample. It follows on from the reference, unless whole cycles plainly fit elsewhere."""
    longest = max(season.period for season in seasons)
    if times[-1] - times[0] < 2 * longest - 1:
        return 0
    some = np.unique(np.linspace(0, min(len(times) - 1, 4 * longest), 256).astype(np.int64))
    level, times = detrended(sample, longest)[some], times[some]
    errors = [np.var(level - seasonal(seasons, times + offset)) for offset in range(math.ceil(longest))]
    return int(np.argmin(errors)) if errors[0] > 1.5 * min(errors) else 0


def _level_scan(
    name: Hashable, values: Floats, rows: Ints, times: Floats, column: Column, starts: Ints
) -> tuple[Scan, Floats, Floats]:
    """The test for a step or a bend at one of the table's rows `starts`, which the scan has in place of sizes.

    The model is fitted through both batches, with the reference's own events. Also returns the innovations of the fit
    with the best event, and the values with the trend held where it was at that event.
    """
    n, known, wild = len(values), len(column.rows), spikes(values)
    model = Model((values - wild)[None], column.terms.memory, column.terms.model.floor_of(n), times)
    own = column.fit.events.copy()
    own[ev.are_bends(own, known), 1] = n
    unchanged = model.fit(own)
    places = np.unique(np.searchsorted(rows, starts))
    places = places[places <= max(n - SPIKE, places[0])].clip(max=n - 1)
    tried = np.vstack([ev.steps(places), np.c_[places, np.full_like(places, n)]])
    slots, neighbours = np.zeros(len(tried), np.int64), np.array([[len(own) - 1], [-1], [-1]])
    # The noise that would hide a change is no guide to its place, so the reference's proposes one too.
    guides = [unchanged, model.under(own, column.fit)]
    profiles = [gains(guide, tried, slots, neighbours).reshape(2, -1) for guide in guides]
    proposed = {kind * len(places) + int(saved.argmax()) for each in profiles for kind, saved in enumerate(each)}
    fit = min((model.fit(np.vstack([own, tried[i]]), guides[1]) for i in sorted(proposed)), key=lambda each: each.score)
    bends = bool(ev.are_bends(fit.events[-1], n))
    profile = gains(fit, tried, slots, np.array([[len(own) - 1], [-1], [len(own)]])).reshape(2, -1)[int(bends)]
    at, size = int(places[profile.argmax()]), float(fit.sizes[0, -1])
    deviance = min(max(unchanged.deviance - fit.deviance, 0), float(fit.evidence[-1]))
    log_places = float(np.logaddexp(0, fit.places[-1] + math.log(len(places) / n)))

    def pvalue(statistic: float) -> float:
        log_tail = log_chi_squared(max(math.sqrt(2) * statistic + 1, 0), 1)
        return 1.0 if statistic <= 0 else -math.expm1(-math.exp(log_tail + log_places))

    event = ev.curve(fit.events[-1:], fit.sizes[0, -1:], n)
    unbroken = model.values[0] - fit.residuals[0] + fit.wander[0] - event
    here, in_units = unbroken[at - 1], column.terms.link.inverse
    if bends:
        slope = (unbroken[at] - unbroken[max(0, at - 32)]) / (times[at] - times[max(0, at - 32)] or math.inf)
        ends = in_units(here + np.array([0, slope, slope + size / (times[-1] - times[at - 1] or math.inf)]))
        description = Description("slope", name, None, *(ends[1:] - ends[0]).tolist())
    else:
        description = Description("level", name, None, *in_units(here + np.array([0, size])).tolist())
    statistics = (profile / (profile.max() or 1) * deviance - 1) / math.sqrt(2)
    statistics[profile.argmax()] += 1e-12
    shown = fit if pvalue(statistics.max()) < 0.01 else unchanged  # a chance step describes nothing
    noise = shown.innovations[0] / shown.gain[0] + wild
    noise -= np.median(noise)
    return Scan(rows[places], statistics, pvalue, 1.0, description), noise, here + event * (shown is fit) + noise
