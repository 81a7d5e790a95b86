"""The one search: the set of events with the best score, and a p-value for each."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.fit import Fit, Model
from scanb_plugins.core.null.law import log_chi_squared
from scanb_plugins.core.search import moves

MOST = 400
_SHAPES: tuple[ev.Shape, ...] = ("step", "bend", "ramp")
_ROUNDS, _SWEEPS = 10, 3
_HOPE = 3.0
_SURE = 20.0
_E, _C = 0.7, 3


@dataclass(frozen=True)
class Search:
    """A search for events at least `shortest` apart: steps, and if `gradual` ramps and bends too."""

    model: Model
    shortest: int
    gradual: bool = False
    least: float = -math.inf
    """A first event that is worth less than this in the score is not even fitted."""

    def best(self) -> Fit:
        """The best fit with any events. It climbs from none, and from the steps that white noise would ask for."""
        model, none = self.model, self.model.unchanged
        proposals = [(moves.added(none, self.shortest, ["step"], self.least), none)]
        if self.gradual:
            proposals.append((moves.added(none, self.shortest, ["ramp", "bend"], -2 * _HOPE), none))
        if none.noise.choice.any() or none.degree.any():  # which may have taken up an event
            for degree, shape in list(enumerate(_SHAPES))[: 1 + self.gradual]:
                proposals.append((moves.added(plain := model.plain(degree), self.shortest, [shape], 0), plain))
        distinct = {events.tobytes(): (events, start) for events, start in proposals if len(events)}
        singles = [model.fit(*each) for each in distinct.values()]
        fits = [*singles, *self._dense()]
        if not fits:
            return none
        bar = min(none.score + 2 * _HOPE, min(fit.score for fit in fits) + 4 * _HOPE)
        moved = [self._moved(fit) for fit in fits if _hope(fit) < bar]
        distinct_fits = {fit.events.tobytes(): fit for fit in moved}
        fits += [self.climbed(fit) for fit in distinct_fits.values() if _hope(fit) < min(f.score for f in moved) + _HOPE]
        return min((fit for fit in fits if len(fit.events)), key=_score, default=none)

    def _dense(self) -> list[Fit]:
        """The most hopeful fit on the way down from all those steps, if there are several."""
        places, gains = moves.edges(self.model, self.shortest)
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
        """Add, move and drop events for as long as the score falls."""
        fit = self.settled(fit)
        for _ in range(_ROUNDS):
            more = self._extended(fit)
            if more is fit or more.score > fit.score + _HOPE * (len(more.events) - len(fit.events) + 1):
                break
            trial = self.settled(self._moved(more))
            if trial.score > fit.score - 0.01:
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
        """The log p-value of each event: the least level at which it belongs to a significant set.

        The weakest events are dropped in turn, which makes a ladder of sets. A set must beat every set below it, and
        the event must be significant beside the set's others.
        """
        ladder, fit, index = [], top, np.arange(len(top.events))
        while len(index):
            own = np.array([log_chi_squared(each, self.model.d) for each in fit.evidence]) + fit.places
            if fit is top and own.min() > 0:
                return own
            ladder.append(_Rung(index, fit.deviance, fit.places, fit.wald, own))
            # Sure events go many at a time, which changes only how sure they are.
            index = index[own < (2 * own.max() if own.max() < -_SURE else np.quantile(own, 0.9))]
            fit = self.model.fit(top.events[index], fit)
        below = [(rung.index, rung.deviance) for rung in ladder[1:]] + [(index, fit.deviance)]
        log_p = np.full(len(top.events), np.inf)
        for k, rung in enumerate(ladder):
            worst = max(rung.against(*fewer, self.model.d) for fewer in below[k:])
            log_p[rung.index] = np.minimum(log_p[rung.index], np.maximum(rung.own, worst))
        return log_p


class _Rung(NamedTuple):
    """A set of events, by their `index` among all: its deviance, and each one's places, Wald statistic and log p-value."""

    index: Ints
    deviance: float
    places: Floats
    wald: Floats
    own: Floats

    def against(self, fewer: Ints, deviance: float, d: int) -> float:
        """The log p-value of this set where only `fewer` are true, which have that `deviance`.

        Slower noise can stand in for the others, so they save less than their Wald statistics. Their sizes are known
        to that finer precision all the same, and pay for it: Occam's factor.
        """
        extra = ~np.isin(self.index, fewer)
        count, saved = int(extra.sum()), max(deviance - self.deviance, 0)
        occam = np.log(np.maximum(self.wald[extra] / (saved / count + 1), 1)).sum()
        occam += 2 * math.log(np.clip(self.wald[extra].sum() / (saved + 1), 1, _C))
        sets = self.places[extra].sum() - math.lgamma(count + 1) + _E * (count - 1) * (d - 1)
        return float(log_chi_squared(max(saved - occam, 0), d * count) + sets)


def _hope(fit: Fit) -> float:
    """The score that a fit may reach once its events have been moved."""
    return fit.score - _HOPE * len(fit.events)


def _score(fit: Fit) -> float:
    return fit.score
