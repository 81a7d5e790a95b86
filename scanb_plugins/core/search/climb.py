"""The one search: the set of events with the best score."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.search import moves
from scanb_plugins.core.search.reshaping import reshaped

MOST = 300
"""The most steps to start from. A fit costs the cube of its events, so a series with more is searched in pieces."""
_ROUNDS, _SWEEPS = 10, 3
_HOPE = 3.0
"""About how much deviance an event may still save by moving. A fit that is further behind is not pursued."""
_NEAR = 8
"""A step is tried at every place within this distance, so one that moves no further has arrived."""


@dataclass(frozen=True)
class Search:
    """A search for events at least `shortest` apart: steps, and if `gradual` the other shapes too.

    `unchanged` is the series' best fit with none.
    """

    unchanged: Fit
    shortest: int
    gradual: bool = False

    def best(self) -> Fit:
        """The best fit with any events. It climbs from a lone one, and from all the plain edges."""
        starts = sorted([*self._singles(), *self._dense()], key=_score, reverse=True)
        fits = [*{fit.events.tobytes(): fit for fit in starts}.values()]
        # Slow noise with heavy tails can stand in for an exponential, so that no step is hopeful until it is reshaped.
        fits = [self._reshaped(fit) if _hope(fit) > self.unchanged.score else fit for fit in fits]
        bar = min([self.unchanged.score + 2 * _HOPE, *(fit.score + 4 * _HOPE for fit in fits)])
        moved = {each.events.tobytes(): each for fit in fits if _hope(fit) < bar for each in [self._moved(fit)]}
        bar = min(map(_score, moved.values()), default=bar) + _HOPE
        climbed = [self.climbed(fit) for fit in moved.values() if _hope(fit) < bar]
        allowed = (fit for fit in (*climbed, *fits) if len(fit.events) and not self._crowded(fit).any())
        return min(allowed, key=_score, default=self.unchanged)

    def _crowded(self, fit: Fit) -> Points:
        """Which events lie too close to another. Two such can fit a single sample."""
        close = np.diff(fit.positions, prepend=-self.shortest, append=2 * fit.series.n) < self.shortest
        return np.asarray(close[:-1] | close[1:])

    @cached_property
    def edges(self) -> tuple[Ints, Floats]:
        """The steps that first-order noise would ask for, and their gains."""
        return moves.edges(self.unchanged.series, self.shortest)

    @property
    def _shapes(self) -> tuple[ev.Shape, ...]:
        """Those that are added. The exponentials come from reshaping these."""
        return ("step", "bend", "ramp") if self.gradual else ("step",)

    def _singles(self) -> list[Fit]:
        """The best lone event. Slow noise or a trend may have taken it up, and then white noise proposes too."""
        none, series = self.unchanged, self.unchanged.series
        fits = (
            [none.with_events(events)]
            if len(events := moves.added(none, self.shortest, self._shapes, -math.inf))
            else []
        )
        for degree, shape in enumerate(self._shapes[:2]):
            if not all(fit.noise.choice or fit.degree for fit in (none, *fits)):
                break
            white = Fit(series, ev.NONE, series.noise(0), degree)
            if len(events := moves.added(white, self.shortest, [shape], 0)):
                fits.append(white.with_events(events))
        return fits

    def _dense(self) -> list[Fit]:
        """The most hopeful fit, tails aside, on the way down from all the edges, if there are several."""
        places, gains = self.edges
        events, series = ev.steps(np.sort(places[np.argsort(-gains)[:MOST]])), self.unchanged.series
        best: list[Fit] = []
        fit = Fit(series, events, series.noise(0)) if len(events) > 1 else self.unchanged
        while len(fit.events) > 1:
            fit = fit.renewed()
            best = [min([*best, fit], key=lambda each: each.gaussian + each.cost - _HOPE * len(each.events))]
            if (fewer := _thinned(fit)) is fit:
                break
            fit = fewer
        return best

    def climbed(self, fit: Fit) -> Fit:
        """Reshape, add, move and drop events for as long as the score falls."""
        fit = self._tidied(fit)
        for _ in range(_ROUNDS):
            events = moves.added(fit, self.shortest, self._shapes, -_HOPE)
            if not (count := len(events) - len(fit.events)):
                break
            if (more := fit.with_events(events)).score > fit.score + _HOPE * (count + 1):
                break
            if (trial := self._tidied(self._moved(more))).score > fit.score - 0.01:
                break
            fit = trial
        return fit

    def _tidied(self, fit: Fit) -> Fit:
        """The fit in its best shapes, with only the events that pay."""
        settled = self._settled(fit := self._reshaped(fit))
        return fit if settled is fit else self._reshaped(settled)

    def _reshaped(self, fit: Fit) -> Fit:
        for _ in range(_ROUNDS * self.gradual):
            if np.array_equal(events := reshaped(fit, self.shortest), fit.events):
                break
            trial = fit.with_events(events)
            if (trial := self._moved(trial) if _hope(trial) < fit.score + _HOPE else trial).score > fit.score - 0.01:
                break
            fit = trial
        return fit

    def _moved(self, start: Fit) -> Fit:
        """The events at their best places under the fit's own noise, which is renewed only then."""
        fit, still, turns = start, 0, min(2, len(start.events))
        for turn in range(_SWEEPS * turns):
            events = moves.moved(fit, self.shortest, self.gradual, turn % turns)
            distances = np.abs(events - fit.events).max(axis=1)
            still = 0 if (distances > _NEAR * ev.are_steps(events)).any() else still + 1
            fit = fit.under_own_noise(events) if distances.any() else fit
            if still == turns:
                break
        return start if fit is start else min(start, fit.renewed(), key=_score)

    def _settled(self, fit: Fit) -> Fit:
        """The fit with its events moved, and without those that crowd another or do not pay their price."""
        while len(fit.events):
            surplus = np.where(self._crowded(fit), -1 / (1 + fit.wald) - 1e3, fit.evidence - fit.prices)
            if not len(dropped := moves.weakest(surplus, 0)):
                break
            events = np.delete(fit.events, dropped, axis=0)
            fit = self._moved(fit.with_events(events)) if len(events) else self.unchanged
        return fit


def _thinned(fit: Fit) -> Fit:
    """The fit under its own noise, without the weakest of the events that do not pay their price there."""
    if not (spare := fit.wald < fit.prices).any():
        return fit
    return fit.under_own_noise(np.delete(fit.events, moves.weakest(fit.wald, fit.wald[spare].max()), axis=0))


def _hope(fit: Fit) -> float:
    """The score that a fit may reach once its events have been moved."""
    return fit.score - _HOPE * len(fit.events)


def _score(fit: Fit) -> float:
    return fit.score
