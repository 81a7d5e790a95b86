"""The one search: the set of events with the best score, and a p-value for each."""

import math
from dataclasses import dataclass

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.fit import Fit, Model
from scanb_plugins.core.null.law import log_chi_squared
from scanb_plugins.core.search import moves

MOST = 400
_ROUNDS, _SWEEPS = 10, 3
_HOPE = 3.0
_SURE = 40.0
_EXTRA = 0.5


@dataclass(frozen=True)
class Search:
    """A search for events at least `shortest` apart: steps, and if `gradual` ramps and bends too."""

    model: Model
    shortest: int
    gradual: bool = False

    def best(self) -> Fit:
        """The best fit with any events. It climbs from none, and from the steps that white noise would ask for."""
        none = self.model.unchanged
        first = self._extended(none)
        fits = [first, *(fit for fit in self._plain(first) if _hope(fit) < min(none.score, first.score) + _HOPE)]
        fits += [self.climbed(self._moved(fit)) for fit in fits if _hope(fit) < none.score + 2 * _HOPE]
        return min((fit for fit in fits if len(fit.events)), key=_score, default=none)

    def _plain(self, first: Fit) -> list[Fit]:
        """The most hopeful fit on the way down from all those steps, unless it is the `first` again."""
        places, gains = moves.edges(self.model, self.shortest)
        events = ev.steps(np.sort(places[np.argsort(-gains)[:MOST]]))
        single = moves.likeliest(self.model, self.shortest)
        best = [] if np.array_equal(single, first.events) else [self.model.fit(single)]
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
        """Add, move and drop events for as long as the score falls."""
        fit = self.settled(fit)
        for _ in range(_ROUNDS):
            more = self._extended(fit)
            if more.score > fit.score + _HOPE * (len(more.events) - len(fit.events) + 1):
                break
            trial = self.settled(self._moved(more))
            if trial.score > fit.score - 0.01:
                break
            fit = trial
        return fit

    def _extended(self, fit: Fit) -> Fit:
        return self.model.fit(moves.added(fit, self.shortest, self.gradual), fit)

    def _moved(self, fit: Fit) -> Fit:
        start, still, turns = fit, 0, min(2, len(fit.events))
        for turn in range(_SWEEPS * turns):
            events = moves.moved(fit, self.shortest, self.gradual, turn % turns)
            if not np.array_equal(events, fit.events):
                fit, still = self.model.fit(events, fit), 0
            elif (still := still + 1) == turns:
                break
        return min(start, fit, key=_score)

    def settled(self, fit: Fit) -> Fit:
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

    def tested(self, top: Fit) -> Floats:
        """The log p-value of each event."""
        d, index = self.model.d, np.arange(len(top.events))
        rungs: list[tuple[Ints, float, Floats, Floats]] = []
        fit = top
        while len(index):
            own = np.array([log_chi_squared(each, d) for each in fit.evidence]) + fit.places
            if fit is top and own.min() > 0:
                return own
            rungs.append((index, fit.deviance, fit.places, own))
            weakest = own.max()
            dropped = np.flatnonzero(own >= (2 * weakest if weakest < -_SURE / 2 else np.quantile(own, 0.9)))
            index = np.delete(index, dropped)
            fit = self.model.fit(top.events[index], fit)
        rungs.append((index, fit.deviance, np.zeros(0), np.zeros(0)))
        log_p = np.full(len(top.events), np.inf)
        for k, (index, deviance, places, own) in enumerate(rungs[:-1]):
            worst = -math.inf
            for fewer, other, _, _ in rungs[k + 1 :]:
                extra = len(index) - len(fewer)
                sets = places[~np.isin(index, fewer)].sum() - math.lgamma(extra + 1) + _EXTRA * d * (extra - 1)
                worst = max(worst, log_chi_squared(max(other - deviance, 0), d * extra) + sets)
            log_p[index] = np.minimum(log_p[index], np.maximum(own, worst))
        return log_p


def _hope(fit: Fit) -> float:
    """The score that a fit may reach once its events have been moved."""
    return fit.score - _HOPE * len(fit.events)


def _score(fit: Fit) -> float:
    return fit.score
