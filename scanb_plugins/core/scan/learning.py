"""From a stream's history to its baseline, and to the tails of its runs."""

import math
from dataclasses import replace

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, two_valued
from scanb_plugins.core.kernel.null.dependence import few_values
from scanb_plugins.core.model.forecast import Forecast
from scanb_plugins.core.model.timeline import Timeline
from scanb_plugins.core.model.white import is_white
from scanb_plugins.core.options import Options
from scanb_plugins.core.scan.baseline import Baseline
from scanb_plugins.core.scan.history import History
from scanb_plugins.core.scan.options import MAX_HISTORY, SEASONAL_COLUMNS, Context, named_periods
from scanb_plugins.core.scan.rows import Grid
from scanb_plugins.core.scan.runs import Tails
from scanb_plugins.core.scan.steps import Steps
from scanb_plugins.core.search.forecaster import FEWEST_CYCLES, Forecaster
from scanb_plugins.core.table.known import Known, design

FEWEST = 10
"""A column with fewer values has no model."""
_LONGEST_SPAN = 8 * MAX_HISTORY
"""Rows older than this many steps are left out, however few came since."""
_RECENT, _CYCLES = 4_096, 16
"""A model that is only fitted again takes so many rows, or so many cycles if that is more."""
_EVENTS = 64
_SLOW = 0.8
"""A filter whose weights add up to this follows a level. Tied values that need less are better left as they are."""


def baseline_of(history: History, old: Baseline, context: Context, afresh: bool) -> Steps[Baseline]:
    """The model of each column that needs one. Unless it is chosen `afresh`, it has the `old` links and periods."""
    options, rows = context.settings.options, history.rows
    if not (options.measures_dependence or options.periods or options.explains):
        return old
    grid, order = Grid.of(rows.clock, context.dated), np.argsort(rows.clock, kind="stable")
    named, afresh = named_periods(options, grid), afresh or not math.isclose(grid.step, old.grid.step)
    times, breaks = grid(rows.clock[order]), grid(rows.clock[[at for at in history.breaks if at < len(rows)]])
    usable = times > times[-1] - _LONGEST_SPAN
    roles, coded = context.roles, [] if context.categorical is None else np.flatnonzero(context.categorical).tolist()
    features = roles.features(rows.values, coded)
    exposure = None if roles.exposure is None else rows.values[order, roles.exposure]
    known = Known(design(rows.values, features)[order], exposure) if roles.hidden else None
    forecasts: dict[int, Forecast] = {}
    for column in np.flatnonzero(context.numeric(rows.width)).tolist():
        last, values = old.forecasts.get(column), rows.values[order, column]
        span = max(_RECENT, _CYCLES * max([*named, *(last.periods if last else ())], default=0))
        kept = np.flatnonzero(usable & (values == values))[None if afresh or features else -int(span) :]
        timeline = Timeline(times[kept], grid.step, grid.dated)
        own = options if column < SEASONAL_COLUMNS else replace(options, finds_seasons=False)
        if len(kept) >= FEWEST and np.ptp(timeline.times) + 1.5 >= FEWEST_CYCLES * max(named, default=1):
            alarms = timeline.times.searchsorted(breaks)
            forecast = _forecast(values[kept], timeline, own, alarms, last, afresh, known and known.at(kept))
            forecasts |= {column: forecast} if forecast else {}
        yield
    return Baseline(grid, forecasts, roles, features)


def tails_of(history: History, baseline: Baseline, context: Context) -> Steps[dict[int, Tails]]:
    """For each column whose runs are tested, or that has a filter."""
    settings, breaks, tails = context.settings, np.array(history.breaks, np.int64), {}
    residuals, weights = np.broadcast_arrays(*baseline.residuals(history.rows))
    for column in np.flatnonzero(context.numeric(history.rows.width)).tolist():
        values, forecast = residuals[:, column], baseline.forecasts.get(column)
        if (settings.tests_runs or forecast) and np.count_nonzero(values == values) >= FEWEST:
            tails[column] = Tails.fit(values, weights[:, column], breaks, forecast, settings.min_size)
            yield
    return tails


def _forecast(
    values: Floats,
    timeline: Timeline,
    options: Options,
    alarms: Ints,
    old: Forecast | None,
    afresh: bool,
    known: Known | None,
) -> Forecast | None:
    """None if the values are best scanned as they are."""
    if values.min() == values.max():
        return None
    if not (options.periods or known or (old and old.moves)) and _plain(values, alarms):
        return None
    forecaster = Forecaster(values, timeline, options, alarms[-_EVENTS:], known)
    forecast = forecaster.forecast(old, afresh)
    if forecast.moves:
        return forecast
    tied = few_values(np.sort(values)[:, None])[0]
    if not len(forecast.taps) or two_valued(values) or (tied and forecast.taps.sum() < _SLOW):
        return None
    coarse = forecast.dither > 0.1 * np.abs(np.diff(forecast.link.scale(values))).mean()
    return forecast if coarse else replace(forecast, dither=0.0)


def _plain(values: Floats, alarms: Ints) -> bool:
    """Whether the stretches between the alarms are white noise. Steps that recur may be a season or a trend."""
    parts = [part for part in np.split(values, np.sort(alarms)) if len(part)]
    left = values if len(parts) > 2 else np.concatenate([part - np.median(part) for part in parts])
    return is_white(left) and (len(parts) == 1 or len(parts[-1]) < FEWEST or is_white(parts[-1]))
