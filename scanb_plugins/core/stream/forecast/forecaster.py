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
from scanb_plugins.core.model.link import Link, links
from scanb_plugins.core.model.noise import Memory
from scanb_plugins.core.model.terms import Terms
from scanb_plugins.core.model.timeline import MONTH, Timeline
from scanb_plugins.core.options import Options
from scanb_plugins.core.search import moves, recurring
from scanb_plugins.core.search.chooser import Chooser
from scanb_plugins.core.search.relations import related
from scanb_plugins.core.stream.steps import COLUMN, Job, Steps
from scanb_plugins.core.table.known import Known

FEWEST_CYCLES = 2
"""A shape can be told from its noise once each phase has come twice."""
_NEAR = 64
"""A new relation begins within so many rows of where an alarm put it."""
_FEW, _SWINGS = 8, 12.0
"""Slow noise swings so many times by chance. A period with fewer cycles pays this, unless it is the calendar's."""
_DOMINANT = 0.1
"""Seasons of more cycles that leave under this share of the variance are kept."""
_SHORTEST, _PADDING = 16, 32
_WEEK = 7


class Forecaster(Chooser):
    """Chooses among the terms that can be carried forward. Changes may have begun at some sorted `rows`."""

    fewest_cycles = FEWEST_CYCLES

    def __init__(self, values: Floats, timeline: Timeline, options: Options, rows: Ints, known: Known | None) -> None:
        super().__init__(values, timeline, options, 2, known)
        self.events = ev.steps(rows[(rows > 1) & (rows < len(values) - 1)])

    def forecast(self, old: Forecast | None, afresh: bool) -> Steps[Forecast]:
        """The best forecast. Unless it is chosen `afresh`, it has the link and the periods of the `old` one."""
        self.periods, old = old.periods if old else (), None if afresh else old
        if self.rates:
            terms, fit = self._weighted(lambda: Job(self._carried(old)).result())
        else:
            terms, fit = yield from self._carried(old)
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
        return min([terms, *echoed], key=partial(self._score, events=self.events))

    def _carried(self, old: Forecast | None) -> Steps[tuple[Terms, Fit]]:
        if old:
            terms = self._terms(Link.of(self.values, old.link.scale, old.link.least), old.periods)
            found = self.memory != "none" and old.echoes and echo(terms.steady)
            terms = replace(terms, echo=found) if found else terms
            for period, phases in self._months() if len(old.monthly) else ():
                steps = recurring.in_cycle(terms, period, phases, on_calendar=True)
                terms = replace(terms, recurring=(steps,) if steps else ())
        else:
            own, *others = links(self.values)
            terms = self._with_periods(self._terms(own), self.events)
            yield COLUMN
            terms = self._relinked(terms, others)
            yield COLUMN
            terms = self._seasoned(terms, self.events)
            yield COLUMN
            terms = self._echoed(terms)
            # Other steps that recur are carried forward as a shape.
            monthly = tuple(each for each in terms.recurring if each.period == MONTH / self.timeline.step)
            if len(monthly) < len(terms.recurring):
                cycles = {*terms.periods, *(each.period for each in terms.recurring if each not in monthly)}
                terms = replace(terms, periods=tuple(sorted(cycles)), recurring=monthly)
        yield COLUMN
        paying = partial(self._fitted, events=self.events)
        near = np.unique(self.events[:, :1] + np.arange(-_NEAR, _NEAR + 1))
        terms, fit, self.shifts = related(terms, paying(terms), paying, self.shortest, near)
        yield COLUMN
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

    def _score(self, terms: Terms, events: Ints) -> float:
        few = [each for each in terms.periods if self.span < _FEW * each and each not in self.timeline.calendar]
        # The score is of one step ahead, which a filter tells as well as a smooth season. A run looks further.
        dominant = len(few) < len(terms.periods) and terms.steady.var() < _DOMINANT * terms.values.var()
        return super()._score(terms, events) + _SWINGS * len(few) - len(self.values) * dominant

    def _fitted(self, terms: Terms, events: Ints) -> Fit:
        return _paying(terms, events)

    def _shaped(self, terms: Terms, fit: Fit) -> Fit:
        """The fit with its last alarm at its best place, and as a bend or a ramp if that is better."""
        if not len(self.events):
            return fit
        events = np.unique(np.vstack([fit.events, self.events[-1:]]), axis=0)
        start = last_shaped(fit.with_events(events), self.shortest, self.options.trend)
        return min(fit, _paying(terms, start.events), key=lambda each: each.score)

    def _likely(self, terms: Terms) -> list[float]:
        """The test of a line needs more cycles than a fit does. So the calendar's periods are offered sooner, and with
        them the last ones, a week of those, and the strongest wave if there is no other."""
        weeks = [] if self.timeline.dated else [_WEEK * period for period in terms.periods[-1:]]
        return [*self.timeline.calendar, *([] if terms.periods else _strongest(terms)), *self.periods, *weeks]

    def _months(self) -> Iterator[tuple[float, Ints]]:
        return (each for each in super()._cycles() if each[0] == MONTH / self.timeline.step)

    def _cycles(self) -> Iterator[tuple[float, Ints]]:
        """Those of the month, and alarms that came back at one lag, which may be the edges of a season."""
        yield from self._months()
        times = self.timeline.times
        for period in _lag(times[self.events[:, 0]]):
            if self.span >= FEWEST_CYCLES * period:
                yield period, (times % period).astype(np.int64)


def last_shaped(fit: Fit, shortest: int, gradual: bool) -> Fit:
    """A fit with its events at their best places. If they may be `gradual`, the last is also started as a bend."""
    starts, bent = [fit], fit.events.copy()
    bent[-1, 1] = fit.series.n
    if gradual and bent[-1, 0] < fit.series.n - _SHORTEST:
        starts.append(fit.with_events(bent))
    for first in (0, min(1, len(bent) - 1)):
        starts = [each.with_events(moves.moved(each, shortest, gradual, first)) for each in starts]
    return min(starts, key=lambda each: each.score)


def _paying(terms: Terms, events: Ints) -> Fit:
    """The fit with those of the events that pay their price."""
    fit = fitted(terms.series, events) if len(events) else terms.unchanged
    if len(spare := np.flatnonzero(fit.wald < fit.prices / 4)) > 1:  # most alarms were of other columns
        fit = fit.with_events(np.delete(fit.events, spare, axis=0))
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
