"""What the model finds in a stretch of a stream: a bend, a step, or no level to keep to."""

from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.fit import fitted
from scanb_plugins.core.model.link import Link
from scanb_plugins.core.model.noise import Memory
from scanb_plugins.core.model.scale import Scale
from scanb_plugins.core.model.terms import Terms
from scanb_plugins.core.model.white import is_white
from scanb_plugins.core.search.climb import Search
from scanb_plugins.core.stream.forecast.baseline import Baseline, weighted_mean
from scanb_plugins.core.stream.forecast.forecaster import last_shaped
from scanb_plugins.core.stream.options import SEASONAL_COLUMNS
from scanb_plugins.core.stream.rows import Rows

_FEWEST = 30
_SEARCHED = 8
"""A step is looked for in so many columns: those whose running sums go furthest."""
_STILL = 4
"""A reading that has stood still for so many rows has no slope, whatever its season would have done."""
_EVIDENT, _PICKED = 10.0, 35.0
"""The deviance that a step must save within a warm-up, and within one whose first rows were picked as unusual."""
_WANDERS = 25.0
"""The deviance by which wander must beat the best noise that keeps to a level."""


class Bend(NamedTuple):
    """A column has had a new slope for so many `rows`. Slopes are in its own units by the sample."""

    rows: int
    before: float
    after: float


def bend(run: Rows, baseline: Baseline, column: int, *durations: int) -> Bend | None:
    """The change of slope, if that is the best reading of steps about so many rows before the run's end."""
    values = baseline.residuals(run)[0][:, column]
    rows = np.flatnonzero(values == values)
    pinned = not np.ptp(run.values[rows[-_STILL:], column]) if len(rows) else True
    if pinned or (terms := _terms(values[rows], "ahead")) is None:
        return None
    guesses = np.unique(rows.searchsorted(len(run) - np.array(durations)).clip(2, len(rows) - 2))
    series = terms.series
    fit = min(
        terms.best(last_shaped(fitted(series, ev.steps(guesses[:1])), 2, True)),
        fitted(series, ev.steps(guesses)),
        key=lambda each: each.score,
    )
    if not ev.are_bends(fit.events, series.n).all() or not fit.last_slope:
        return None
    start, forecast = int(fit.events[:, 0].sum()), baseline.forecasts.get(column)
    gained = fit.sizes[0] / (series.n - start) if start else fit.last_slope
    slopes = np.array([fit.last_slope - gained, fit.last_slope]) * terms.link.unit * (len(rows) - 1) / np.ptp(rows)
    if forecast:
        level = forecast.link.scale(np.median(run.values[rows[-5:], column]))
        slopes = forecast.link.scale.inverse(level + slopes + forecast.slope) - forecast.link.scale.inverse(level)
    return Bend(len(run) - int(rows[start]), *slopes.tolist())


def last_step(values: Floats, numeric: Points, shortest: int, picked: bool) -> tuple[int, dict[int, float]]:
    """The last row at which some residuals have an evident step, and the columns that step there, by their evidence."""
    sums, steps = np.nancumsum(values - weighted_mean(values, np.ones(1)), axis=0), [(0, 0.0, -1)]
    heights = np.abs(sums).max(axis=0) / (np.abs(np.diff(sums, 2, axis=0)).mean(axis=0) + 1e-300)
    for column in sorted(np.flatnonzero(numeric).tolist(), key=lambda column: -heights[column])[:_SEARCHED]:
        seen = np.flatnonzero(values[:, column] == values[:, column])
        if (terms := _terms(values[seen, column], "ahead")) and not is_white(terms.raw):
            fit = Search(terms.unchanged, max(shortest, 4)).best()
            if fit.score < terms.unchanged.score - (_PICKED if picked else _EVIDENT):
                steps.append((int(seen[fit.positions[fit.evidence.argmax()]]), float(fit.evidence.max()), column))
    last = max(steps)[0]
    near = sorted((each for each in steps[1:] if each[0] >= last - 1), key=lambda each: -each[1])
    return last, {column: evidence**0.5 for _, evidence, column in near}


def wandering(values: Floats, numeric: Points, sign: int) -> int | None:
    """A column with a trend or a random walk. A move against the `sign`, if that is not 0, is none."""
    for column in np.flatnonzero(numeric)[:SEASONAL_COLUMNS].tolist():
        own = values[values[:, column] == values[:, column], column]
        free, level = _terms(own, "ahead"), _terms(own, "stationary")
        if not (free and level) or np.sign(own[-1] - own[0]) * sign < 0 or is_white(own):
            continue
        if free.unchanged.deviance < level.unchanged.deviance - _WANDERS:
            return int(column)
    return None


def _terms(values: Floats, memory: Memory) -> Terms | None:
    """None if there are too few values, or too few distinct ones, for a model."""
    if len(values) < _FEWEST or len(np.unique(values)) <= 2:
        return None
    return Terms(values, np.arange(len(values), dtype=float), memory, Link.of(values, Scale()))
