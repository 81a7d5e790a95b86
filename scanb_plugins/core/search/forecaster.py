"""The model of a stream's past. Its events are not searched for: they are those of its alarms that pay their price."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.signal import detrend

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model import spectrum
from scanb_plugins.core.model.cycles import echo
from scanb_plugins.core.model.fit import Fit, fitted
from scanb_plugins.core.model.forecast import Forecast
from scanb_plugins.core.model.link import Link
from scanb_plugins.core.model.noise import Memory
from scanb_plugins.core.model.terms import Terms
from scanb_plugins.core.model.timeline import Timeline
from scanb_plugins.core.options import Options
from scanb_plugins.core.search import moves
from scanb_plugins.core.search.chooser import WEEK, Chooser
from scanb_plugins.core.search.relations import related
from scanb_plugins.core.table.known import Known

FEWEST_CYCLES = 2
"""A shape can be told from its noise once each phase has come twice."""
_NEAR = 64
"""A new relation begins within so many rows of where an alarm put it."""
_SHORTEST, _PADDING = 16, 32


class Forecaster(Chooser):
    """Chooses among the terms that can be carried forward. `alarms` are the rows at which changes began."""

    def __init__(
        self, values: Floats, timeline: Timeline, options: Options, alarms: Ints, known: Known | None = None
    ) -> None:
        super().__init__(values, timeline, options, 2, known)
        self.events = ev.steps(np.unique(alarms[(alarms > 1) & (alarms < len(values) - 1)]))

    def forecast(self, old: Forecast | None, afresh: bool) -> Forecast:
        """The best forecast. Unless it is chosen `afresh`, it has the link and the periods of the `old` one."""
        self.periods = old.periods if old else ()
        terms, fit = self._weighted(lambda: self._carried(None if afresh else old))
        return Forecast.of(terms, fit, self.rates, self.working)

    def _echoed(self, terms: Terms) -> Terms:
        """The terms, or the same with a noise that has a memory at one lag: beside their seasons, or in their place.

        Only a forecast is offered it. In a whole series it hides changes of rhythm.
        """
        if not self.options.finds_seasons or self.memory == "none" or terms.recurring:
            return terms
        rivals = [terms, replace(terms, periods=())] if terms.periods else [terms]
        echoed = [replace(each, echo=found) for each in rivals if (found := echo(each.steady - each.known))]
        if not echoed:
            return terms
        return min([terms, *echoed], key=lambda each: each.score(self._fitted(each, self.events)))

    def _carried(self, old: Forecast | None) -> tuple[Terms, Fit]:
        if old:
            terms = self._terms(Link.of(self.values, old.link.scale, old.link.least), old.periods)
            found = self.memory != "none" and old.echoes and echo(terms.steady)
            terms = replace(terms, echo=found) if found else terms
        else:
            terms = self._echoed(self._seasoned(self._linked(), self.events))
            cycles = {*terms.periods, *(each.period for each in terms.recurring)}  # only a shape can be carried forward
            terms = replace(terms, periods=tuple(sorted(cycles)), recurring=()) if terms.recurring else terms
        paying = partial(self._fitted, events=self.events)
        near = np.unique(self.events[:, :1] + np.arange(-_NEAR, _NEAR + 1))
        terms, fit, self.shifts = related(terms, paying(terms), paying, self.shortest, near)
        fit = self._shaped(terms, fit)
        if terms.periods and len(fit.events):
            terms = replace(terms, known=ev.curve(fit.events, fit.sizes, len(self.values)))
            fit = self._fitted(terms, fit.events)
        return terms, fit

    @property
    def memory(self) -> Memory:
        return "ahead" if super().memory == "any" else super().memory

    @property
    def _elapsed(self) -> None:
        """A forecast goes on in the stream's own time."""

    def _fitted(self, terms: Terms, events: Ints) -> Fit:
        return _paying(terms, events)

    def _shaped(self, terms: Terms, fit: Fit) -> Fit:
        """The fit with its last alarm at its best place, and as a bend or a ramp if that is better."""
        if not len(self.events):
            return fit
        events = np.unique(np.vstack([fit.events, self.events[-1:]]), axis=0)
        start = fit.with_events(events)
        for first in range(min(2, len(events))):
            events = moves.moved(start, self.shortest, self.options.trend, first)
            start = start.with_events(events)
        return min(fit, _paying(terms, start.events), key=lambda each: each.score)

    def _offered(self, terms: Terms) -> Iterator[float]:
        """The test of a line needs more cycles than a fit does. So the calendar's periods are offered sooner, and with
        them the last ones, a week of those, and the strongest wave if there is no other."""
        weeks = [] if self.timeline.dated else [WEEK * period for period in terms.periods[-1:]]
        offered = [*self.timeline.calendar, *([] if terms.periods else _strongest(terms)), *self.periods, *weeks]
        taken = list(terms.periods)
        for period in offered:
            if self.span >= FEWEST_CYCLES * period and all(abs(period / other - 1) > 0.01 for other in taken):
                taken.append(period)
                yield period

    def _cycles(self) -> Iterator[tuple[float, Ints]]:
        """Alarms that came back at one lag may be the edges of a season."""
        times = self.timeline.times
        for period in _lag(times[self.events[:, 0]]):
            if self.span >= FEWEST_CYCLES * period:
                yield period, (times % period).astype(np.int64)


def _paying(terms: Terms, events: Ints) -> Fit:
    """The fit with those of the events that pay their price."""
    fit = fitted(terms.series, events) if len(events) else terms.unchanged
    while len(spare := moves.weakest(fit.evidence - fit.prices, 0)):
        fit = fit.with_events(np.delete(fit.events, spare, axis=0))
    return terms.best(fit) if len(fit.events) else terms.unchanged


def _strongest(terms: Terms) -> list[float]:
    """The whole period with most power beside a line, if it is long and has come three times."""
    left = detrend(spectrum.on_grid(terms.values - terms.driven - terms.spikes, terms.times))
    peak = int(np.abs(np.fft.rfft(left, _PADDING * len(left))).argmax())
    period = round(_PADDING * len(left) / max(peak, 1))
    return [float(period)] if _SHORTEST <= period <= len(left) / 3 else []


def _lag(times: Floats) -> list[float]:
    """The whole lag that most pairs of these times have, give or take a sample, if at least two do."""
    lags = (times[:, None] - times).ravel()
    lags = np.sort(lags[lags >= _SHORTEST])
    pairs = lags.searchsorted(lags + 1, "right") - lags.searchsorted(lags - 1)
    return [float(round(lags[pairs.argmax()]))] if pairs.max(initial=0) >= 2 else []
