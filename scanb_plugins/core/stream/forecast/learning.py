"""From a stream's history to its baseline, and to the tails of its runs."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.signal import fftconvolve

from scanb_plugins.core.arrays import Floats, Ints, two_valued
from scanb_plugins.core.model.forecast import Forecast
from scanb_plugins.core.model.timeline import Timeline
from scanb_plugins.core.model.white import is_white
from scanb_plugins.core.null.dependence import few_values
from scanb_plugins.core.options import Options
from scanb_plugins.core.stream.calibration.peaks import JUMPS, Peaks, jumps
from scanb_plugins.core.stream.forecast.baseline import SLOW, Baseline
from scanb_plugins.core.stream.forecast.forecaster import FEWEST_CYCLES, Forecaster
from scanb_plugins.core.stream.forecast.history import History
from scanb_plugins.core.stream.loops.runs import peaks_of
from scanb_plugins.core.stream.options import MAX_HISTORY, SEASONAL_COLUMNS, Context, named_periods
from scanb_plugins.core.stream.rows import Grid
from scanb_plugins.core.stream.steps import COLUMN, Steps
from scanb_plugins.core.table.held import own_samples
from scanb_plugins.core.table.known import Known, design

FEWEST = 10
"""A column with fewer values has no model."""
_LONGEST_SPAN = 8 * MAX_HISTORY
"""Rows older than this many steps are left out, however few came since."""
_RECENT, _CYCLES = 4_096, 16
"""A model that is only fitted again takes so many rows, or so many cycles if that is more."""
_EVENTS = 64
_WRONG = 1.25
"""A forecast has gone wrong if its latest errors are this many times as large as the earlier ones, or as small."""
_LATEST, _TURN = 1_024, 16
"""Between choices, one drifting column in so many is fitted again: those that have done worst in so many rows."""


def baseline_of(
    history: History, old: Baseline, context: Context, afresh: bool, suspect: int | None
) -> Steps[Baseline]:
    """The model of each column that needs one. Unless it is chosen `afresh`, it has the `old` links and periods.

    Once the history is long, a column keeps its model unless that is `_stale`, or the column is the `suspect`.
    """
    options, rows = context.settings.options, history.rows
    if not (options.measures_dependence or options.periods or options.explains):
        return old
    grid, order = Grid.of(rows.clock, context.dated), np.argsort(rows.clock, kind="stable")
    columns, forecasts = np.flatnonzero(context.numeric(rows.width)).tolist(), dict[int, Forecast]()
    long = history.long and not context.roles.hidden
    if long and old.forecasts and math.isclose(grid.step, old.grid.step, rel_tol=1e-3):
        stale = yield from _stale(history, old, afresh)
        grid, columns = (
            old.grid,
            [c for c in columns if c in stale or c == suspect or (afresh and c not in old.forecasts)],
        )
        forecasts = {column: each for column, each in old.forecasts.items() if column not in columns}
    named, afresh = named_periods(options, grid), afresh or not math.isclose(grid.step, old.grid.step)
    times, breaks = grid(rows.clock[order]), grid(rows.clock[[at for at in history.breaks if at < len(rows)]])
    usable = times > times[-1] - _LONGEST_SPAN
    roles, coded = context.roles, [] if context.categorical is None else np.flatnonzero(context.categorical).tolist()
    features = roles.features(rows.values, coded)
    exposure = None if roles.exposure is None else rows.values[order, roles.exposure]
    known = Known(design(rows.values, features)[order], exposure) if roles.hidden else None
    for column in columns:
        last, values = old.forecasts.get(column), np.where(usable, rows.values[order, column], np.nan)
        span = max(_RECENT, _CYCLES * max([*named, *(last.periods if last else ())], default=0))
        kept = own_samples(values)[None if afresh or features else -int(span) :]
        if len(kept) >= FEWEST and np.ptp(times[kept]) + 1.5 >= FEWEST_CYCLES * max(named, default=1):
            pace = round(np.count_nonzero(~np.isnan(values[kept[0] :])) / len(kept))
            timeline = Timeline(times[kept] / pace, grid.step * pace, grid.dated, rows.clock[order[kept]], pace)
            own = options if column < SEASONAL_COLUMNS else replace(options, finds_seasons=False)
            alarms = times[kept].searchsorted(breaks)
            forecast = yield from _forecast(values[kept], timeline, own, alarms, last, afresh, known and known.at(kept))
            forecasts |= {column: forecast.paced(pace)} if forecast else {}
        yield COLUMN
    return Baseline(grid, dict(sorted(forecasts.items())), roles, features)


def chosen_at_once(width: int) -> int:
    """The most columns of a long history whose models are chosen afresh together: the worst quarter."""
    return min(width, max(width // 4, 4))


def _stale(history: History, old: Baseline, afresh: bool) -> Steps[set[int]]:
    """The columns whose models are due: to be chosen `afresh`, or else to be fitted again.

    The first are those that have gone wrong, or were fitted to half the rows that there are now.
    """
    residuals, weights = np.broadcast_arrays(*old.residuals(history.rows))
    latest, ratios = min(history.fresh if afresh else _LATEST, len(residuals) // 2), {}
    for column, each in old.forecasts.items():
        if afresh or each.drifts:
            own = np.nan_to_num(residuals[:, column] - np.nanmedian(np.append(residuals[:, column], 0)))
            errors = np.abs(fftconvolve(own, np.append(1, -each.taps))[: len(own)] * weights[:, column]) + 1e-300
            ratios[column] = abs(
                math.log(np.divide(*(np.quantile(each, 0.75) for each in np.split(errors, [-max(latest, 1)]))))
            )
            yield COLUMN
    if afresh:
        for column, each in old.forecasts.items():
            if 2 * each.rows <= len(own_samples(history.rows.values[:, column])):
                ratios[column] = 1e9 / each.rows
        wrong = sorted((column for column, ratio in ratios.items() if ratio > math.log(_WRONG)), key=ratios.__getitem__)
        return set(wrong[-chosen_at_once(history.rows.width) :])
    return {*old.sloped, *sorted(ratios, key=ratios.__getitem__)[-1 - len(ratios) // _TURN :]}


def tails_of(
    history: History, baseline: Baseline, context: Context, kept: Mapping[int, Peaks]
) -> Steps[dict[int, Peaks]]:
    """For each column whose runs are tested, or that has a filter. Some are `kept` as they are."""
    settings, breaks, tails = context.settings, np.array(history.breaks, np.int64), {}
    given, (residuals, weights) = history.rows.values, np.broadcast_arrays(*baseline.residuals(history.rows))
    for column in np.flatnonzero(context.numeric(history.rows.width)).tolist():
        values, forecast = residuals[:, column], baseline.forecasts.get(column)
        if column in kept:
            tails[column] = kept[column]
        elif (settings.tests_runs or forecast) and np.count_nonzero(values == values) >= FEWEST:
            tails[column] = peaks_of(given[:, column], values, weights[:, column], breaks, forecast, settings.min_size)
            yield COLUMN
    return tails


def _forecast(
    values: Floats,
    timeline: Timeline,
    options: Options,
    alarms: Ints,
    old: Forecast | None,
    afresh: bool,
    known: Known | None,
) -> Steps[Forecast | None]:
    """None if the values are best scanned as they are."""
    if values.min() == values.max():
        return None
    if not (options.periods or known or (old and old.moves)) and _plain(values, alarms):
        return None
    rows, steps = jumps(values)
    events = np.union1d(alarms[-_EVENTS:], rows)
    if len(values) > _RECENT and len(events) > JUMPS:  # most are other columns' alarms, and each costs a pass
        sizes = maximum_filter1d(np.abs(steps), 5)[events.clip(max=len(values) - 1)]
        events = np.union1d(events[np.argsort(-sizes, kind="stable")[:JUMPS]], alarms[-2:])
    forecaster = Forecaster(values, timeline, options, events, known)
    forecast = yield from forecaster.forecast(old and old.paced(1 / timeline.pace), afresh)
    if forecast.moves:
        return forecast
    tied = few_values(np.sort(values)[:, None])[0]
    if (
        not len(forecast.taps) or two_valued(values) or (tied and forecast.taps.sum() < SLOW)
    ):  # they are better left as they are
        return None
    coarse = forecast.dither > 0.1 * np.abs(np.diff(forecast.link.scale(values))).mean()
    return forecast if coarse else replace(forecast, dither=0.0)


def _plain(values: Floats, alarms: Ints) -> bool:
    """Whether the stretches between the alarms are white noise. Steps that recur may be a season or a trend."""
    parts = [part for part in np.split(values, np.sort(alarms)) if len(part)]
    left = values if len(parts) > 2 else np.concatenate([part - np.median(part) for part in parts])
    return is_white(left) and (len(parts) == 1 or len(parts[-1]) < FEWEST or is_white(parts[-1]))
