"""The test for a step or a bend in the sample, by the model's own score."""

import math
from collections.abc import Hashable
from functools import cached_property

import numpy as np
from scipy.special import stdtr

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.description import Description
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.model.gains import Slots
from scanb_plugins.core.model.link import Link

_RECENT = 32
"""The slope before a bend is that of so many samples."""
_LARGEST = 600.0
"""A larger exponent could overflow."""


class LevelTest:
    """Whether a fit through both batches, `unchanged` after the reference, lacks an event at one of the `places`.

    `changed` is the fit with the best such event, which comes last, and `best` is the better of the two. The noise that
    would hide a change is no guide to its place, so the noise of the `reference` proposes one too.
    """

    def __init__(self, unchanged: Fit, reference: Fit, places: Ints) -> None:
        series, own = unchanged.series, unchanged.events
        self.unchanged, self.places, self.n = unchanged, places, series.n
        bends = ev.ramps(places, series.n)
        self._tried = np.stack([ev.steps(places), bends])
        carried = reference.carried_to(series, own)
        proposals = {
            (shape, int(saved.argmax()))
            for guide in (unchanged, carried)
            for shape, saved in enumerate(self._savings(guide))
        }
        fits = [carried.with_events(np.vstack([own, self._tried[each]])) for each in sorted(proposals)]
        self.changed = min(fits, key=lambda fit: fit.score)
        self.best = min(unchanged, self.changed, key=lambda fit: fit.score)
        self.bends = bool(ev.are_bends(self.changed.events[-1], series.n))

    def _savings(self, fit: Fit) -> Floats:
        """What a step, and then a bend, would save at each place, instead of any that the fit has in the sample."""
        slot = Slots(fit, np.array([len(self.unchanged.events)]), np.array([len(fit.events)]))
        tried = self._tried.reshape(-1, 3)
        return slot.gains(tried, np.zeros(len(tried), np.int64)).reshape(2, -1)

    @cached_property
    def statistics(self) -> Floats:
        """The deviance that the event saves at each place, standardised as a χ² variable."""
        saved = np.clip(self.unchanged.deviance - self.changed.deviance, 0, self.changed.evidence[-1])
        profile = self._savings(self.changed)[int(self.bends)]
        deviances = saved * profile / (profile.max() or 1)
        statistics = (deviances - 1) / math.sqrt(2)
        statistics[profile.argmax()] += 1e-12  # even if it saves nothing, one place is the likeliest
        return np.asarray(statistics)

    def pvalue(self, statistic: float) -> float:
        """The p-value of a statistic, among as many distinct events as the places allow."""
        if statistic <= 0:
            return 1.0
        log_share = math.log(len(self.places) / self.n)
        log_places = np.logaddexp(0, self.changed.places[-1] + log_share)
        tail = _student_tail(math.sqrt(2) * statistic + 1, self._freedom)
        return -math.expm1(-tail * math.exp(log_places))

    @cached_property
    def _freedom(self) -> float:
        """The degrees of freedom of the event's size: those of the innovations, times the number that it rests on.

        A step in white noise is a mean of many, and is nearly Gaussian. A step in a walk is one, and has its tails.
        """
        shape = ev.curve(self.changed.events[-1:], np.ones(1), self.n)
        whitened = self.changed.noise.filter.innovations(shape)
        squares = whitened[self.places[0] :] ** 2
        count = squares.sum() ** 2 / np.sum(squares**2)
        return float(self.changed.tails.freedom * count)

    @cached_property
    def _event(self) -> Floats:
        """The event's part in each sample."""
        return ev.curve(self.changed.events[-1:], self.changed.sizes[-1:], self.n)

    @cached_property
    def _course(self) -> Floats:
        """The level up to the event."""
        fit = self.changed
        fitted = fit.series.values - fit.residuals - fit.regression
        level = fitted + fit.wander - self._event
        return np.asarray(level[: self.places[self.statistics.argmax()]])

    @property
    def held(self) -> Floats:
        """The level just before the event, held throughout. It has the event if the best fit does."""
        return np.asarray(self._course[-1] + self._event * (self.best is self.changed))

    def description(self, name: Hashable, link: Link, times: Floats) -> Description:
        """The levels or the slopes on either side of the event, in the column's own units."""
        level, size = self._course[-1], self.changed.sizes[-1]
        if not self.bends:
            before, after = link.inverse(level + np.array([0, size])).tolist()
            return Description("level", name, None, before, after)
        last = len(self._course) - 1
        first = max(0, last - _RECENT)
        slope = (level - self._course[first]) / (times[last] - times[first] or math.inf)
        added = size / (times[-1] - times[last] or math.inf)
        here, before, after = link.inverse(level + np.array([0, slope, slope + added])).tolist()
        return Description("slope", name, None, before - here, after - here)


def _student_tail(deviance: float, freedom: float) -> float:
    """The chance that a Student variable is so far out that fitting it saves this deviance."""
    square = freedom * math.expm1(min(deviance / (freedom + 1), _LARGEST))
    return float(2 * stdtr(freedom, -math.sqrt(square)))
