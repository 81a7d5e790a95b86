"""One column's link, seasons and events, chosen under the one score."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model import calendar
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.drivers import Drivers
from scanb_plugins.core.model.fit import Fit, fitted
from scanb_plugins.core.model.lines import FEWEST_CYCLES
from scanb_plugins.core.model.link import Link, links
from scanb_plugins.core.model.noise import Memory
from scanb_plugins.core.model.periods import proposed
from scanb_plugins.core.model.rates import Rates, Working
from scanb_plugins.core.model.terms import Terms
from scanb_plugins.core.model.timeline import Timeline
from scanb_plugins.core.options import Options
from scanb_plugins.core.search import recurring, relations
from scanb_plugins.core.search.climb import Search
from scanb_plugins.core.search.pieces import Piece, pieces_of, train_of
from scanb_plugins.core.search.resizing import resized
from scanb_plugins.core.table.known import Known

_SURE = 20.0
"""Events must save this much before the seasons are fitted around them, which would favour a faint one."""
_FEW_CYCLES = 12
"""Fewer cycles may be a few steps, so the search is also run without their season."""


class Chooser:
    """Chooses the terms and the events of a column, whose `timeline` has its own rows alone."""

    fewest_cycles = FEWEST_CYCLES

    def __init__(
        self,
        values: Floats,
        timeline: Timeline,
        options: Options,
        shortest: int,
        known: Known | None = None,
        periods: Sequence[float] = (),
    ) -> None:
        self.periods = periods
        """Those that other rows of the column had."""
        self.values, self.timeline, self.options, self.shortest = values, timeline, options, shortest
        self.events = ev.NONE
        """Those that are known before any search."""
        self.pieces: list[Piece] = []
        self.shifts: list[relations.Shift] = []
        self.span = timeline.seen
        self.drivers = Drivers.of(known.drivers) if known and known.drivers.shape[1] else None
        self.rates = Rates(values, known.exposure) if known and known.exposure is not None else None
        self.working: Working | None = None
        self._scores: WeakKeyDictionary[Terms, dict[bytes, float]] = WeakKeyDictionary()
        self._search: Search | None = None

    def best(self) -> tuple[Terms, Fit]:
        """The terms, and the best fit with any events."""
        return self._weighted(self._related)

    def _weighted(self, choose: Callable[[], tuple[Terms, Fit]]) -> tuple[Terms, Fit]:
        """What `choose` makes of the values. Rates are first taken about one level, and then about what that shows."""
        if self.rates is None:
            return choose()
        self.working = self.rates.about(self.drivers.rows if self.drivers else np.zeros((0, len(self.values))))
        self.values = self.working.values
        terms, fit = choose()
        shape = terms.best(fit)
        if not (len(shape.events) or shape.degree or terms.periods or terms.recurring or self.shifts):
            return terms, fit
        self.working = self.rates.under(terms, shape, fit.events)
        self.values = self.working.values
        return choose()

    def _related(self) -> tuple[Terms, Fit]:
        terms, fit, self.shifts = relations.related(*self._chosen(), self._searched, self.shortest)
        if self.options.trend and not self.pieces:
            terms, fit, sizes = resized(terms, fit, self._carried_over)
            self.shifts += sizes
        return terms, fit

    def _carried_over(self, terms: Terms, fit: Fit) -> Fit:
        """The best fit with any events beside new terms, from those of a fit beside others."""
        fit = Fit(terms.series, fit.events, terms.series.noise(fit.noise.choice)).renewed()
        return climbed if len((climbed := self.search(terms).climbed(fit)).events) else fit

    def _chosen(self) -> tuple[Terms, Fit]:
        """The terms and the events are chosen in turn, starting from the terms that suit no events."""
        terms = self._seasoned(relations.curved(self._linked()), ev.NONE)
        self.pieces = pieces_of(self.search(terms))
        if self.pieces:
            terms = replace(terms, train=terms.train + train_of(self.pieces, len(self.values)))
            return terms, self._searched(terms)
        terms, fit = min(self._rivals(terms), key=lambda pair: min(map(pair[0].score, (pair[1], pair[0].unchanged))))
        if fit.score > terms.unchanged.score - _SURE:
            return terms, fit
        sure = fit.evidence > 2 * _SURE
        known = ev.curve(fit.events[sure], fit.sizes[sure], len(self.values))
        found = tuple(each for each in terms.recurring if not each.on_calendar)
        again = self._seasoned(self._with_periods(replace(terms, known=known, recurring=found), fit.events), fit.events)
        if not any(each.periods or each.recurring for each in (terms, again)):
            return terms, fit
        return again, self._carried_over(again, fit)

    def _rivals(self, terms: Terms) -> Iterator[tuple[Terms, Fit]]:
        """A season can pass for events and events for a season, so each such reading gets its own search."""
        trusted, whole = self.timeline.calendar, terms
        lasting = tuple(each for each in terms.periods if self.span >= _FEW_CYCLES * each or each in trusted)
        if self.options.finds_seasons and lasting != terms.periods:
            terms = replace(terms, periods=lasting)
        yield terms, (fit := self._searched(terms))
        # With no edge left, events can do little for a season that has lost.
        near = whole is not terms and self._score(whole, ev.NONE) < terms.score(fit) + _SURE
        if near or (whole is not terms and len(self.search(whole).edges[0])):
            yield whole, self._searched(whole)
        if not self.options.finds_seasons:
            return
        if steps := recurring.of_events(terms, fit, self.shortest):
            more = replace(terms, recurring=(*terms.recurring, steps))
            yield more, self._searched(more)

    def _searched(self, terms: Terms) -> Fit:
        """The best fit with any events beside these terms."""
        fit = self.search(terms).best()
        terms.forget(fit)
        return fit

    def search(self, terms: Terms) -> Search:
        """The search for events beside these terms."""
        if self._search is None or self._search.unchanged is not terms.unchanged:
            self._search = Search(terms.unchanged, self.shortest, gradual=True)
        return self._search

    @property
    def memory(self) -> Memory:
        """The noises on offer."""
        return "none" if not self.options.measures_dependence else "any" if self.options.trend else "stationary"

    def _linked(self) -> Terms:
        """The terms with the best link, which says how a change would combine with a season.

        It goes by the noise more than by the terms: the scale with the most even noise also shows the most harmonics.
        """
        own, *others = links(self.values)
        return self._relinked(self._with_periods(self._terms(own), self.events), others)

    def _relinked(self, terms: Terms, others: list[Link]) -> Terms:
        if self.rates or not (self.options.trend or terms.periods or self.drivers) or not others:
            return terms
        best = min([terms, *(replace(terms, link=link) for link in others)], key=Terms.akaike)
        return terms if best is terms else self._with_periods(best, self.events)

    @property
    def _elapsed(self) -> Floats | None:
        return self.timeline.elapsed

    def _terms(self, link: Link, periods: tuple[float, ...] = ()) -> Terms:
        train = self.working.train / link.unit if self.working else 0.0
        return Terms(
            self.values,
            self.timeline.times,
            self.memory,
            link,
            periods,
            train=train,
            drivers=self.drivers,
            elapsed=self._elapsed,
        )

    def _with_periods(self, terms: Terms, events: Ints) -> Terms:
        """The terms with the named periods, or with each proposed one in turn for as long as that lowers the score."""
        if not self.options.finds_seasons:
            named = tuple(own for each in self.options.periods if (own := self.timeline.in_samples(each)) >= 2)
            return terms if named == terms.periods else replace(terms, periods=named)
        terms = replace(terms, periods=()) if terms.periods else terms
        values, calendar = terms.steady - terms.known, self.timeline.calendar
        while True:
            cycle = values - terms.steady + terms.known
            rivals = proposed(values, cycle, terms.times, calendar, terms.periods)
            seen = [replace(terms, periods=each) for each in rivals if self.span >= FEWEST_CYCLES * max(each) - 2]
            if not seen or (best := min(terms, *seen, key=partial(self._score, events=events))) is terms:
                return terms
            terms = best

    def _score(self, terms: Terms, events: Ints) -> float:
        """The score of some terms beside some events. It is worked out once."""
        scores = self._scores.setdefault(terms, {})
        if (key := events.tobytes()) not in scores:
            scores[key] = terms.score(self._fitted(terms, events))
        return scores[key]

    def _seasoned(self, terms: Terms, events: Ints) -> Terms:
        """Each cycle of the calendar is put in, and then each period is taken out, if that lowers the score."""
        if not self.options.finds_seasons:
            return terms
        score = partial(self._score, events=events)
        tried = list(terms.periods)
        for period in self._likely(terms):
            if self.span >= self.fewest_cycles * period and all(abs(period / other - 1) > 0.01 for other in tried):
                tried.append(period)
                terms = min(terms, replace(terms, periods=(*terms.periods, period)), key=score)
        for period, phases in self._cycles():
            if steps := recurring.in_cycle(terms, period, phases, on_calendar=True):
                terms = min(terms, replace(terms, recurring=(*terms.recurring, steps)), key=score)
        for period in terms.periods[::-1] if len(terms.periods) + len(terms.recurring) > 1 else ():
            fewer = tuple(other for other in terms.periods if other != period)
            terms = min(terms, replace(terms, periods=fewer), key=score)
        return terms

    def _fitted(self, terms: Terms, events: Ints) -> Fit:
        return fitted(terms.series, events) if len(events) else terms.unchanged

    def _likely(self, terms: Terms) -> list[float]:
        """The periods that are worth a fit although the periodogram did not show them."""
        return [*self.timeline.calendar, *self.periods]

    def _cycles(self) -> Iterator[tuple[float, Ints]]:
        if self.timeline.dated and self.timeline.clock is not None:
            for period, phases in calendar.cycles(self.timeline.clock, self.timeline.step):
                if self.span >= FEWEST_CYCLES * period:
                    yield period, phases
