"""The one search: the set of events with the best score."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.model.series import Model
from scanb_plugins.core.search import moves

MOST = 300
"""The most steps to start from. A fit costs the cube of its events, so a series with more is searched in pieces."""
_SHAPES: tuple[ev.Shape, ...] = ("step", "bend", "ramp")
_ROUNDS, _SWEEPS = 10, 3
_HOPE = 3.0
"""About how much deviance an event may still save by moving. A fit that is further behind is not pursued."""


@dataclass(frozen=True)
class Search:
    """A search for events at least `shortest` apart: steps, and if `gradual` ramps and bends too."""

    model: Model
    shortest: int
    gradual: bool = False

    def best(self) -> Fit:
        """The best fit with any events. It climbs from none, and from the steps that white noise would ask for."""
        fits = [*self._singles(), *self._dense()]
        none = self.model.unchanged
        bar = min([none.score + 2 * _HOPE, *(fit.score + 4 * _HOPE for fit in fits)])
        moved = {each.events.tobytes(): each for fit in fits if _hope(fit) < bar for each in [self._moved(fit)]}
        bar = min(map(_score, moved.values()), default=bar) + _HOPE
        fits += [self.climbed(fit) for fit in moved.values() if _hope(fit) < bar]
        return min((fit for fit in fits if len(fit.events)), key=_score, default=none)

    @cached_property
    def edges(self) -> tuple[Ints, Floats]:
        """The steps that white noise would ask for, and their gains."""
        return moves.edges(self.model, self.shortest)

    def _singles(self) -> list[Fit]:
        """The best event of each shape. The noise of no events may have taken one up, so white noise proposes too."""
        model, none = self.model, self.model.unchanged
        proposals = [(moves.added(none, self.shortest, ["step"], -math.inf), none)]
        if self.gradual:
            proposals.append((moves.added(none, self.shortest, ["ramp", "bend"], -2 * _HOPE), none))
        if none.noise.choice.any() or none.degree.any():
            for degree, shape in enumerate(_SHAPES[: 1 + self.gradual]):
                plain = model.plain(degree)
                proposals.append((moves.added(plain, self.shortest, [shape], 0), plain))
        distinct = {events.tobytes(): (events, start) for events, start in proposals if len(events)}
        return [model.fit(events, start) for events, start in distinct.values()]

    def _dense(self) -> list[Fit]:
        """The most hopeful fit on the way down from all those steps, if there are several."""
        places, gains = self.edges
        events = ev.steps(np.sort(places[np.argsort(-gains)[:MOST]]))
        best: list[Fit] = []
        fit = None
        while len(events) > 1:
            fit = self.model.fit(events, fit)
            best = [min([*best, fit], key=_hope)]
            spare = fit.wald < fit.price(fit.places)
            if not spare.any():
                break
            events = np.delete(events, moves.weakest(fit.wald, fit.wald[spare].max()), axis=0)
        return best

    def climbed(self, fit: Fit) -> Fit:
        """Add, move, drop and join events for as long as the score falls."""
        fit = self._settled(fit)
        for _ in range(_ROUNDS):
            more = self._extended(fit)
            if more is fit or more.score > fit.score + _HOPE * (len(more.events) - len(fit.events) + 1):
                break
            trial = self._settled(self._moved(more))
            if trial.score > fit.score - 0.01:
                break
            fit = trial
        while self.gradual and len(events := moves.joined(fit)) < len(fit.events):
            trial = self._settled(self._moved(self.model.fit(events, fit)))
            if trial.score > fit.score:
                break
            fit = trial
        return fit

    def _extended(self, fit: Fit) -> Fit:
        events = moves.added(fit, self.shortest, _SHAPES if self.gradual else _SHAPES[:1], -_HOPE)
        return self.model.fit(events, fit) if len(events) > len(fit.events) else fit

    def _moved(self, fit: Fit) -> Fit:
        start, still, turns = fit, 0, min(2, len(fit.events))
        for turn in range(_SWEEPS * turns):
            events = moves.moved(fit, self.shortest, self.gradual, turn % turns)
            if not np.array_equal(events, fit.events):
                fit, still = self.model.fit(events, fit), 0
            elif (still := still + 1) == turns:
                break
        return min(start, fit, key=_score)

    def _settled(self, fit: Fit) -> Fit:
        """The fit with its events moved, and without those that crowd another or do not pay their price."""
        while len(fit.events):
            surplus = fit.evidence - fit.price(fit.places)
            close = np.diff(np.r_[-self.shortest, fit.positions, 2 * self.model.n]) < self.shortest
            crowded = close[:-1] | close[1:]
            dropped = moves.weakest(np.where(crowded, -1 / (1 + fit.wald) - 1e3, surplus), 0)
            if not len(dropped):
                break
            fit = self._moved(self.model.fit(np.delete(fit.events, dropped, axis=0), fit))
        return fit


def _hope(fit: Fit) -> float:
    """The score that a fit may reach once its events have been moved."""
    return fit.score - _HOPE * len(fit.events)


def _score(fit: Fit) -> float:
    return fit.score
