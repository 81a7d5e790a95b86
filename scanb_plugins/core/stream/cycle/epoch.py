"""What a stream knows between two changes of its reference or baseline, and how one epoch leads to the next."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.stream.calibration.peaks import Peaks
from scanb_plugins.core.stream.cycle.diagnosis import Normal
from scanb_plugins.core.stream.forecast import learning
from scanb_plugins.core.stream.forecast.baseline import Baseline
from scanb_plugins.core.stream.forecast.history import History
from scanb_plugins.core.stream.loops.runs import SHARE, Runs
from scanb_plugins.core.stream.loops.scanner import ReferenceScan, Scanner
from scanb_plugins.core.stream.options import Context, OnlineOptions
from scanb_plugins.core.stream.rows import Rows
from scanb_plugins.core.stream.steps import Job, Steps

TURNOVER = 1_024
"""The most rows that leave the scan at once."""
CREEP = 36.0
"""The χ² at which a line is an alarm: six standard errors, since the question is asked again and again."""
_TOLD = 2_048
"""A trend that shows within so many rows of a change is part of that change."""
_REMEMBERED = 30_000
"""The samples that the evidence of dependence from before an alarm counts as, at most."""


class Former(NamedTuple):
    """A reference that held `until` an incident began at this position. That is None once the incident is over."""

    rows: Rows
    until: int | None


@dataclass(frozen=True)
class Epoch:
    """It is replaced and never changed, so that a step which fails leaves no trace."""

    reference: Rows
    history: History
    size: int = 0
    """The rows of the reference that are in use, or 0 while one is being learned."""
    baseline: Baseline = field(default_factory=Baseline)
    tails: Mapping[int, Peaks] = field(default_factory=dict)
    idle: int = 0
    """The samples spent on the warm-up, which count towards the run length."""
    frozen: bool = False
    earlier: Mapping[str, Floats] = field(default_factory=dict)
    """The evidence of dependence from past references, which a young one lacks."""
    floors: Mapping[str, float] = field(default_factory=dict)
    """What the last long reference showed that some tests must reach, over their thresholds."""
    anchor: Normal | None = None
    """What the stream was like before the changes that were set aside."""
    former: Former | None = None
    suspect: int | None = None
    """The column that led the last alarm, whose model may no longer hold."""

    def scanner(self, context: Context, long: bool = False) -> Steps[Scanner | None]:
        """This epoch's tests, if it has any. Those of a `long` reference find their own floors."""
        settings, reference = context.settings, self.reference[: self.size or None]
        rate, share = 1 / max(settings.run - self.idle, 3), SHARE * settings.tests_runs * bool(self.tails)
        if not (self.size or share):
            return None
        yield None
        runs = Runs(self.baseline, self.tails, reference, settings.min_size, rate * share) if reference.width else None
        scan, values = None, reference.values
        if self.size:
            yield None
            values = runs.innovations(reference, self.baseline) if runs else reference.values
            arguments = self.baseline, settings, rate * (1 - share), dict(self.earlier), context.categorical
            scan = yield from ReferenceScan.fit(values, *arguments, None if long else self.floors)
        return Scanner(self.baseline, runs, scan, -math.log(rate), values if self.baseline.roles.hidden else values[:0])

    def warm_up(self, settings: OnlineOptions) -> int:
        """The size at which a new reference comes into use. Noise is not known from a part of a cycle, nor from a few
        rows if it has floors."""
        cycles = (math.ceil(period) for period in self.baseline.periods if period <= TURNOVER and self.history.long)
        return max(settings.warm_up, TURNOVER * bool(self.floors), *cycles)

    def next_size(self, settings: OnlineOptions) -> int:
        """The size at which the reference is next calibrated."""
        return self.size if self.frozen else settings.grown(self.size, self.reference.width)

    def stride(self, settings: OnlineOptions) -> int:
        """How many rows leave the scan before the next epoch."""
        strides = [TURNOVER]
        if (size := self.next_size(settings)) > self.size:
            strides.append(size - len(self.reference))
        if self.capacity(settings) and 1.5 * (choice := self._until_choice(settings)) < min(strides):
            strides.append(choice)  # or it waits, so that the epoch after it has room to spread its work
        if self.capacity(settings) and self.baseline.life:
            strides.append(self.baseline.life)
        if self.anchor and (self.baseline.sloped or self.baseline.wandering):  # the scan does not see what adds up
            strides.append(settings.warm_up)
        return max(min(strides), 1)

    def capacity(self, settings: OnlineOptions) -> int:
        """How many rows the history holds, or 0 if nothing more is learned. A kept reference keeps its seasons too."""
        kept = self.frozen and (self.baseline.periods or not len(self.history.rows))
        return 0 if kept else settings.history(self.reference.width)

    def renewed(
        self, leaving: Rows, context: Context, joins: Sequence[int] | None = None
    ) -> Steps[tuple["Epoch", Scanner | None, int | None]]:
        """The epoch after some rows have left the scan, its scanner if that is a new one, and any column that creeps.

        With `joins`, the rows are a user's reference, and any trend in them is expected. Some were left out at those.
        """
        settings, reference, creep = context.settings, self.reference, None
        given = joins is not None
        former = self.former
        if not self.size:
            reference = settings.thinned(leaving) if given else leaving[-settings.full(leaving.width) :]
            reference = former.rows if former and former.until is None else reference
        elif self.next_size(settings) > self.size:
            reference += leaving
        grown = not self.size or len(reference) >= self.next_size(settings) > self.size
        lapsed = former and (former.until is None or len(reference) > TURNOVER)
        epoch = replace(self, reference=reference, former=None if lapsed else former)
        epoch = replace(epoch, history=self.history.extended(leaving, epoch.capacity(settings), joins or ()))
        refits = epoch.capacity(settings) and (grown or self.baseline.life or epoch.outdated(settings))
        if self.history.long and not (self.size and (2 * len(leaving) > TURNOVER or epoch.outdated(settings))):
            refits = False  # a few rows add little to a long history, and it was studied after the alarm
        if not (grown or refits):
            return epoch, None, None
        yield None
        if refits:
            epoch, creep = yield from epoch.refitted(context, given)
        if not self.frozen:
            reference = epoch._latest(given)
        if given and settings.keeps:
            epoch = replace(epoch, frozen=True, history=History(leaving[:0].copy()))
        epoch = replace(epoch, size=len(reference), reference=reference.widened(leaving.width))
        scanner = yield from epoch.scanner(
            context,
            bool(grown and (self.size or given))
            and epoch.size >= (TURNOVER if given else settings.full(leaving.width)),
        )
        assert scanner and scanner.scan
        return replace(epoch, floors=scanner.scan.floors), scanner, creep

    def _latest(self, given: bool) -> Rows:
        """The reference, or as many of the latest rows: those are what a moving baseline has been fitted to."""
        forecasts = self.baseline.forecasts.values()
        count, latest = len(self.reference), self.history.run[-len(self.reference) :]
        slides = self.baseline.moves or self.baseline.wandering or (given and forecasts)  # a filter needs no joins
        return latest.copy() if slides and len(latest) >= min(count, TURNOVER) else self.reference

    def outdated(self, settings: OnlineOptions) -> bool:
        """Whether the model is due to be chosen afresh."""
        return bool(self.capacity(settings)) and self._until_choice(settings) <= 0

    def refitted(self, context: Context, told: bool) -> Steps[tuple["Epoch", int | None]]:
        """The epoch with the model of its history, and the column with the most evident trend that is news.

        A trend is taken in only if the user has been `told` of it, or is about to be.
        """
        history, old, afresh = self.history, self.baseline, self.outdated(context.settings)
        recent = bool(history.breaks) and len(history.run) < _TOLD
        baseline = yield from learning.baseline_of(history, old, context, afresh, self.suspect if recent else None)
        told = told or recent
        expected = baseline.sloped if told else old.sloped | old.wandering
        news = {c: each.evidence for c, each in baseline.forecasts.items() if c not in expected}
        news = {column: evidence for column, evidence in news.items() if evidence > CREEP}
        baseline = baseline.with_slopes(expected.union(news))
        yield None
        tails = yield from learning.tails_of(history, baseline, context, {} if afresh else self._lasting(baseline))
        epoch = replace(self, baseline=baseline, tails=tails, history=replace(history, fresh=0) if afresh else history)
        return epoch, max(news, key=news.__getitem__, default=None)

    def studied(self, context: Context) -> Steps[tuple["Epoch", Scanner | None]]:
        """The epoch with what its history teaches. Alarms that follow each other must not keep it from learning."""
        stale = replace(self, history=replace(self.history, fresh=min(2 * self.history.fresh, len(self.history.rows))))
        if stale.outdated(context.settings):  # an alarm makes the model due twice as soon
            epoch = (yield from stale.refitted(context, told=True))[0]
        else:
            epoch = replace(
                self,
                tails=(
                    yield from learning.tails_of(self.history, self.baseline, context, self._lasting(self.baseline))
                ),
            )
        return epoch, (yield from epoch.scanner(context))

    def _lasting(self, baseline: Baseline) -> dict[int, Peaks]:
        """The tails that need no new fit: of a long history, under the same forecast, and not of the suspect."""
        old, tails = self.baseline.forecasts, self.tails if self.history.long else {}
        return {c: each for c, each in tails.items() if c != self.suspect and baseline.forecasts.get(c) is old.get(c)}

    def relearned(self, context: Context) -> "Epoch":
        """The epoch with a model that suits new settings. Where there is no history, the reference stands for it."""
        rows = self.history.rows
        history = self.history if len(rows) else History(self.reference[: self.size])
        if len(history.rows) < learning.FEWEST or not context.settings.history(history.rows.width):
            return replace(self, baseline=Baseline(roles=context.roles), tails={}, history=History(rows[:0].copy()))
        stale = replace(history, fresh=0 if self.baseline.periods else len(history.rows))
        epoch = Job(replace(self, history=stale, frozen=False).refitted(context, told=True)).result()[0]
        reference = self.reference.widened(history.rows.width)
        return replace(epoch, reference=reference, frozen=self.frozen, history=self.history if self.frozen else history)

    def restarted(self, first: Rows, scanner: Scanner | None, idle: int) -> "Epoch":
        """An epoch with only the `first` rows of a reference. It keeps all that was learned from the history."""
        evidence = scanner.scan.tests.model.evidence if scanner and scanner.scan else self.earlier
        earlier = {name: np.append(min(seen[0], _REMEMBERED), seen[1:]) for name, seen in evidence.items()}
        return replace(self, reference=first.copy(), size=0, idle=idle, frozen=False, earlier=earlier)

    def _until_choice(self, settings: OnlineOptions) -> int:
        white = not self.baseline.forecasts and len(self.history.breaks) < 2
        return self.history.until_choice(white, self.capacity(settings))
