"""The columns of both batches, each under the model that its reference chose."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.description import Description
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.drivers import Drivers
from scanb_plugins.core.model.fit import Fit, fitted
from scanb_plugins.core.model.forecast import Forecast
from scanb_plugins.core.model.rates import Rates, harmonics
from scanb_plugins.core.model.series import Series
from scanb_plugins.core.model.spikes import SPIKE
from scanb_plugins.core.model.terms import Terms
from scanb_plugins.core.model.timeline import Timeline
from scanb_plugins.core.options import Options
from scanb_plugins.core.search.column import Column, dither
from scanb_plugins.core.search.inputs import Left, season_scores
from scanb_plugins.core.search.relations import followed
from scanb_plugins.core.table.held import own_samples
from scanb_plugins.core.table.known import Known
from scanb_plugins.core.two_sample.curves import Curve
from scanb_plugins.core.two_sample.level import LevelTest
from scanb_plugins.core.two_sample.seam import phase_offset, seam_weights

_FEWEST = 16
"""A shorter reference gets no model."""
_HABIT = 8
"""So many events are the reference's habit, which the sample may keep. They are then left to its noise."""


class Residuals(NamedTuple):
    """A column without its baseline: what is `left` for the kernels, and the `steady` values in its own units.

    `cycle` is the seasons' sum, and `unseasoned` is what they and the level leave. The level has its own `curve`.
    """

    left: Left
    steady: Floats
    cycle: Floats
    unseasoned: Floats
    curve: Curve
    explained: Callable[[Description, int], Description]
    """A description of the last so many rows, in terms of the drivers and the exposure."""


@dataclass(frozen=True)
class Joined:
    """The `values` of both batches, whose first `cut` rows are the reference. If `timed`, they share a clock."""

    values: Floats
    cut: int
    timeline: Timeline
    timed: bool
    options: Options
    known: Known | None = None

    def drifts(self, position: int) -> bool:
        """Whether a column of the reference trends or wanders, were that allowed for."""
        rows = own_samples(self.values[:, position])
        column = self._reference(position, rows, replace(self.options, trend=True, dependence="auto"))
        return column is not None and column.trends

    def residuals(self, position: int, name: Hashable, sizes: Ints) -> Residuals | None:
        """What the model leaves of a column. None if its reference is too short for one, or constant."""
        rows = own_samples(self.values[:, position])
        if not len(rows) or rows[-1] < self.cut:
            return None
        column = self._reference(position, rows, self.options)
        if column is None:
            return None
        raw, n = self.values[rows, position], len(rows)
        reference = column.fit if len(column.fit.events) < _HABIT else column.terms.unchanged
        times = self._times(column, raw, rows)
        events = reference.events.copy()
        if self.options.trend:
            events[ev.are_bends(events, len(column.rows)), 1] = n
        breaks = ev.curve(events, reference.sizes, n)
        known = self.known and self.known.at(rows)
        drivers = column.terms.drivers
        drivers = replace(drivers, values=Drivers.of(known.drivers).values) if known and drivers else None
        terms = Terms(
            raw, times, column.terms.memory, column.terms.link, tuple(column.periods), known=breaks, drivers=drivers
        )
        if known and known.exposure is not None:
            shapes = np.vstack(
                [
                    drivers.rows if drivers else np.zeros((0, n)),
                    harmonics(terms.periods, times),
                    times[None][: reference.degree],
                ]
            )
            working = Rates(raw, known.exposure, len(column.rows)).about(shapes, events)
            terms = replace(terms, raw=working.values, train=working.train / terms.link.unit)
        series = _carried(terms, reference, self._pause(column, times))
        # A few steps may have been a walk's, which the sample can show.
        unchanged = min(fitted(series, events), fitted(series), key=lambda fit: fit.score)
        places = _places(rows, len(self.values) - sizes)
        test = LevelTest(unchanged, reference, places)

        errors = test.best.innovations / test.best.gain + terms.spikes
        noise = terms.link.unit * (errors * np.sqrt(series.weights) + dither(series))
        curve = Curve(len(self.values) - rows[places], test.statistics, test.pvalue)
        if column.periods or known or (self.options.trend and column.trends):
            steady = terms.link.inverse(test.held + errors)
            curve = curve._replace(description=test.description(name, terms.link, times * column.timeline.pace))
        else:
            steady = _without(breaks, terms)
        unseasoned = test.best.residuals + test.best.regression
        swings = test.best.residuals + terms.cycle + terms.spikes
        levels = raw if _is_plain(column) and not known else noise
        left = Left(
            rows,
            levels,
            noise,
            swings,
            column.moves,
            column.cycle,
            not _is_plain(column),
            False,
            season_scores(terms, unseasoned),
        )
        full = np.full((3, len(self.values)), np.nan)
        seen = np.flatnonzero(~np.isnan(self.values[:, position]))
        full[:, seen] = np.array([steady, terms.cycle, unseasoned])[:, np.searchsorted(rows, seen, "right") - 1]
        return Residuals(left, full[0], full[1], full[2], curve, partial(_explained, raw, known, terms, test, column))

    def _reference(self, position: int, rows: Ints, options: Options) -> Column | None:
        """The model of a column of the reference, with its own breaks, unless it is too short or constant."""
        own = np.flatnonzero(rows < self.cut)
        values = self.values[rows[own], position]
        if len(own) < _FEWEST or values.min() == values.max():
            return None
        return Column(values, rows[own], self.timeline.own(rows).at(own), options, SPIKE, self.known)

    def _times(self, column: Column, raw: Floats, rows: Ints) -> Floats:
        """The time of each of a column's rows. With no clock, its seasons may tell that of the sample."""
        times, sample = self.timeline.own(rows).times, rows >= self.cut
        if not self.timed:
            times[sample] += phase_offset(column.terms.link(raw[sample]), times[sample], column.terms.seasons)
        return times

    def _pause(self, column: Column, times: Floats) -> float:
        """The samples unseen between the batches. With no clock, only a column that trends is taken to run on."""
        known = len(column.rows)
        return float(times[known] - times[known - 1] - 1) if self.timed or column.trends else math.inf


def _explained(
    raw: Floats, known: Known | None, terms: Terms, test: LevelTest, column: Column, found: Description, size: int
) -> Description:
    """A change in the last `size` rows as a new relation, or with a rate's true step."""
    if known is None:
        return found
    if (drivers := terms.drivers) and column.terms.drivers:
        slopes = column.terms.coefficients(column.fit)[-1]
        left = (terms.values - terms.cycle - terms.spikes) * terms.link.unit - drivers.values @ slopes
        taps = Forecast.of(column.terms, column.fit).taps
        if shift := followed(left[-size:], drivers.values[-size:], np.ones(len(left[-size:])), taps):
            factor = float(terms.link.slopes(test.held[-1:])[0])
            before, after = factor * float(slopes[shift[0]]), factor * float(slopes[shift[0]] + shift[1])
            return replace(found, kind="relation", detail=known.names[shift[0]][0], before=before, after=after)
    if known.exposure is None or found.kind != "level":
        return found
    steady = raw - (terms.cycle + terms.driven) * terms.link.unit
    since = slice(column.fit.positions.max(initial=0), len(raw) - size)
    before, after = (
        float(np.average(steady[side], weights=known.exposure[side])) for side in (since, slice(-size, None))
    )
    return replace(found, before=before, after=after)


def _is_plain(column: Column) -> bool:
    """Whether the model found white noise about one level, and nothing else."""
    fit = column.fit
    return not (column.periods or column.pieces or len(fit.events) or fit.degree or fit.noise.choice)


def _carried(terms: Terms, reference: Fit, pause: float) -> Series:
    """The model of both batches, with the `pause` between them, and seasons that drift only as the reference's did."""
    series = terms.series
    weights = series.weights * seam_weights(reference, pause, series.n)
    own = np.atleast_1d(reference.series.colour)
    if not np.ptp(own):
        return replace(series, weights=weights, colour=1.0, regressors=terms.drivers.rows if terms.drivers else None)
    colour = np.interp(np.arange(series.n) / series.n, np.arange(len(own)) / len(own), own)
    return replace(series, weights=weights, colour=colour)


def _places(rows: Ints, starts: Ints) -> Ints:
    """Where among a column's `rows` an event may begin, for blocks with these `starts`. A later one is a spike."""
    places = np.unique(np.searchsorted(rows, starts).clip(max=len(rows) - 1))
    return places[places <= max(len(rows) - SPIKE, places[0])]


def _without(breaks: Floats, terms: Terms) -> Floats:
    """The column's values, as if it had always had the level that the reference's `breaks` ended at."""
    moved = terms.link.inverse(terms.values - breaks + breaks[-1])
    return np.where(breaks == breaks[-1], terms.raw, moved)
