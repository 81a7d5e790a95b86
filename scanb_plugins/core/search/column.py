"""One column of numbers: its fitted model, and what that leaves for the kernels."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, centred, private_generator
from scanb_plugins.core.kernel.slow import within
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.cycles import FEWEST_TURNS, uneven_cycle
from scanb_plugins.core.model.lines import FEWEST_CYCLES
from scanb_plugins.core.model.periods import cycle_length
from scanb_plugins.core.model.seasons import decompose
from scanb_plugins.core.model.series import Series
from scanb_plugins.core.model.timeline import Timeline
from scanb_plugins.core.options import Options
from scanb_plugins.core.search.chooser import Chooser
from scanb_plugins.core.search.inputs import Left, season_scores
from scanb_plugins.core.table.known import Known
from scanb_plugins.core.table.scaling import winsorised

_EXACT = 0.01
"""Innovations with under this share of the variance that rounding gives are errors of the fit."""
_FAINT = 100.0
"""A step with less evidence may fail at one column's share of alpha."""
_DOUBTFUL = 30.0
"""Terms that save less deviance beyond their prices are fitted to pure noise now and then."""
_UNLIKE, _MISFIT = 2.0, 0.5
"""Samples are unlike the others if their noise differs by this factor, or their seasons by this share."""
_MOVING = 0.3
"""With this correlation of neighbours, or a cycle, a column traces shapes."""


def dither(series: Series) -> Floats:
    """Noise as large as the values' rounding, which hides its patterns from a kernel. It is always the same."""
    return np.asarray(np.sqrt(np.mean(series.floor)) * private_generator(0).standard_normal(series.n))


class Column:
    """The `values` at some `rows` of a table, which are its own samples and have this `timeline`.

    `candidate` is the best fit that has any events, and `fit` is the best of all.
    """

    def __init__(
        self,
        values: Floats,
        rows: Ints,
        timeline: Timeline,
        options: Options,
        shortest: int,
        known: Known | None = None,
        periods: Sequence[float] = (),
    ) -> None:
        self.rows, self.timeline, self.known = rows, timeline, known and known.at(rows)
        chooser = Chooser(values, timeline, options, shortest, self.known, periods)
        self.terms, self.candidate = chooser.best()
        self.pieces, self.shifts = chooser.pieces, chooser.shifts
        self.shortest = shortest
        self.fit = self.terms.best(self.candidate)
        self.turns = self._turns() if options.measures_dependence else 0
        """The length of a cycle that keeps no exact time, if the events are its turns. They are then no changes."""
        if self.turns:
            self.fit = self.terms.unchanged
        self.terms.forget(self.candidate)

    def _turns(self) -> int:
        count = len(self.fit.events)
        cycle = uneven_cycle(self.terms.series.values) if count >= FEWEST_TURNS else 0
        return cycle if 4 * count * cycle > len(self.rows) else 0

    @cached_property
    def periods(self) -> list[float]:
        """The periods of its seasons and recurring steps, in its own samples."""
        return sorted({*self.terms.periods, *(each.period for each in self.terms.recurring)})

    @property
    def seasons(self) -> list[float]:
        """Those periods in the table's samples."""
        return [round(period * self.timeline.pace, 9) for period in self.periods]

    def at(self, rows: Ints) -> Ints:
        """For each of the table's rows, the sample of its own that stands there: the latest."""
        return np.maximum(np.searchsorted(self.rows, rows, "right") - 1, 0)

    @property
    def trends(self) -> bool:
        """Whether its level moves between its steps, by more than the error of one prediction."""
        gradual = ev.are_bends(self.fit.events, len(self.rows)).any()
        fit = self.fit
        path = fit.effects @ fit.series.terms - fit.regression + fit.wander
        return bool(gradual or np.ptp(path) > np.sqrt(fit.variance) / fit.gain)

    @property
    def _doubtful(self) -> Floats | float:
        """A trend and events in white noise that may be chance. Taking them out would move a law's sharp edges."""
        fit = self.fit
        path = centred(fit.series.values - fit.residuals - fit.regression)
        return path if not fit.noise.choice and path @ path < (_DOUBTFUL + fit.cost) * fit.variance else 0.0

    @cached_property
    def scores(self) -> Floats:
        """The innovations with their spikes, over their typical size at each phase. They are 0 if there is no noise."""
        series = self.terms.series
        errors = self.fit.innovations / self.fit.gain + self.terms.spikes
        if np.mean(errors**2) < _EXACT * np.mean(series.floor):
            return np.zeros(len(errors))
        errors = (errors + self._doubtful) * np.sqrt(series.weights) + dither(series)
        tame = winsorised(errors[:, None])[:, 0]
        typical = 1.25 * np.abs(tame - tame.mean()).mean()  # the mean size of Gaussian noise is its sd over 1.25
        return np.asarray((errors - tame.mean()) / typical)

    def _levels(self, events: bool) -> Floats:
        """The column less its seasons and its trend. Its wander and its plain events go too, unless `events` stay."""
        fit, n = self.fit, len(self.rows)
        kept = np.ones(len(fit.events), bool)
        if len(fit.events) and not events:
            kept = ev.are_steps(fit.events) & (fit.evidence <= _FAINT)
        # A plain step would have taken up the mean of the faint ones beside it, had they not been fitted too.
        curve = ev.curve(fit.events[kept], fit.sizes[kept], n)[None]
        left = within(curve, np.unique(np.r_[0, fit.positions[~kept], n]))[0]
        return np.asarray(fit.residuals + left + (self.terms.train if events else -fit.wander))

    @property
    def swings(self) -> Floats:
        """The column less its trend, its events and its drivers."""
        own = self.fit.regression * (self.terms.drivers is None)
        return np.asarray(self.fit.residuals + own + self.terms.cycle + self.terms.spikes)

    @cached_property
    def cycle(self) -> int:
        """The length of its rhythm in samples: that of its autocorrelation, or of its shortest season, or 0."""
        return self.turns or cycle_length(self.swings) or round(min(self.periods, default=0))

    def suits(self, own: Ints) -> bool:
        """Whether some of its samples have about the noise and the seasons that it was fitted with.

        A cycle that keeps no exact time is only seen in many samples, so its model suits them all.
        """
        if self.turns or len(own) == len(self.rows):
            return True
        sizes = np.abs([self.scores, self.swings]) + 1e-300
        ratios = sizes[:, own].mean(axis=1) / np.delete(sizes, own, axis=1).mean(axis=1)
        if np.abs(np.log(ratios)).max() > math.log(_UNLIKE):
            return False
        terms, left = self.terms, (self.fit.residuals + self.fit.regression)[own]
        if not terms.drifts or len(own) < FEWEST_CYCLES * max(terms.periods):
            return True
        return bool(decompose(left, terms.times[own], terms.periods, rough=True)[1].std() < _MISFIT * terms.cycle.std())

    @property
    def moves(self) -> bool:
        """Whether its samples trace shapes."""
        left = self.fit.residuals
        return bool(self.cycle or abs(left[1:] @ left[:-1]) > _MOVING * (left @ left))

    def left(self, events: bool = False) -> Left:
        """What the bank is given of it. With its `events`, the level is the bank's to test."""
        season = season_scores(self.terms, self.fit.residuals + self.fit.regression)
        levels, tested = self._levels(events), not (events or self.turns)
        swings = self.swings + dither(self.terms.series)
        left = Left(
            self.rows, levels, self.scores, swings, self.moves, self.cycle, tested, self.fit.first_order, season
        )
        self.terms.forget(self.candidate)
        return left
