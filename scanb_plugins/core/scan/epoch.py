"""What a stream knows between two changes of its reference or baseline, and how one epoch leads to the next."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.scan import learning
from scanb_plugins.core.scan.baseline import Baseline
from scanb_plugins.core.scan.diagnosis import Incident, Normal
from scanb_plugins.core.scan.history import History
from scanb_plugins.core.scan.options import Context, OnlineOptions
from scanb_plugins.core.scan.rows import Rows
from scanb_plugins.core.scan.runs import SHARE, Runs, Tails
from scanb_plugins.core.scan.scanner import Scan, Scanner
from scanb_plugins.core.scan.steps import Job, Steps

TURNOVER = 1_024
"""The most rows that leave the scan at once."""
CREEP = 36.0
"""The χ² at which a line is an alarm: six standard errors, since the question is asked again and again."""
_TOLD = 2_048
"""A trend that shows within so many rows of a change is part of that change."""
_REMEMBERED = 30_000
"""The samples that the evidence of dependence from before an alarm counts as, at most."""


@dataclass(frozen=True)
class Epoch:
    """It is replaced and never changed, so that a step which fails leaves no trace."""

    reference: Rows
    history: History
    size: int = 0
    """The rows of the reference that are in use, or 0 while one is being learned."""
    baseline: Baseline = field(default_factory=Baseline)
    tails: Mapping[int, Tails] = field(default_factory=dict)
    idle: int = 0
    """The samples spent on the warm-up, which count towards the run length."""
    frozen: bool = False
    earlier: Mapping[str, Floats] = field(default_factory=dict)
    """The evidence of dependence from past references, which a young one lacks."""
    anchor: Normal | None = None
    """What the stream was like before the changes that were set aside."""
    incidents: tuple[Incident, ...] = ()
    """The alarms that are open, the latest last."""

    def scanner(self, context: Context) -> Steps[Scanner | None]:
        """This epoch's tests, if it has any."""
        settings, reference = context.settings, self.reference[: self.size or None]
        rate, share = 1 / max(settings.run - self.idle, 3), SHARE * settings.tests_runs * bool(self.tails)
        if not (self.size or share):
            return None
        runs = Runs(self.baseline, self.tails, reference, settings.min_size, rate * share) if reference.width else None
        scan, values = None, reference.values
        for incident in self.incidents:
            if runs and incident.kind == "season" and incident.column is not None:
                runs.pass_over_phases(incident.column)
        if self.size:
            values = runs.innovations(reference, self.baseline) if runs else reference.values
            arguments = self.baseline, settings, rate * (1 - share), dict(self.earlier), context.categorical
            scan = yield from Scan.fit(values, *arguments)
        return Scanner(self.baseline, runs, scan, -math.log(rate), values if self.baseline.roles.hidden else values[:0])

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
        self, leaving: Rows, context: Context, given: bool = False
    ) -> Steps[tuple["Epoch", Scanner | None, int | None]]:
        """The epoch after some rows have left the scan, its scanner if that is a new one, and any column that creeps.

        With `given`, the rows are a user's reference, and any trend in them is expected.
        """
        settings, reference, creep = context.settings, self.reference, None
        if not self.size:
            reference = settings.thinned(leaving) if given else leaving[-settings.full(leaving.width) :]
        elif self.next_size(settings) > self.size:
            reference += leaving
        grown = not self.size or len(reference) >= self.next_size(settings) > self.size
        epoch = replace(self, reference=reference)
        epoch = replace(epoch, history=self.history.extended(leaving, epoch.capacity(settings)))
        refits = epoch.capacity(settings) and (grown or self.baseline.life or epoch.outdated(settings))
        if not (grown or refits):
            return epoch, None, None
        yield
        if refits:
            epoch, creep = yield from epoch.refitted(context, given)
        if not self.frozen:
            reference = epoch._latest(given)
        if given and settings.keeps:
            epoch = replace(epoch, frozen=True, history=History(leaving[:0].copy()))
        epoch = replace(epoch, size=len(reference), reference=reference.widened(leaving.width))
        return epoch, (yield from epoch.scanner(context)), creep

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
        baseline = yield from learning.baseline_of(history, old, context, afresh)
        told = told or (bool(history.breaks) and len(history.run) < _TOLD)
        expected = baseline.sloped if told else old.sloped | old.wandering
        news = {c: each.evidence for c, each in baseline.forecasts.items() if c not in expected}
        news = {column: evidence for column, evidence in news.items() if evidence > CREEP}
        baseline = baseline.with_slopes(expected.union(news))
        tails = yield from learning.tails_of(history, baseline, context)
        epoch = replace(self, baseline=baseline, tails=tails, history=replace(history, fresh=0) if afresh else history)
        return epoch, max(news, key=news.__getitem__, default=None)

    def alarmed(self, context: Context) -> Steps["Epoch"]:
        """The epoch with what its history teaches. Alarms that follow each other must not keep it from learning."""
        stale = replace(self, history=replace(self.history, fresh=min(2 * self.history.fresh, len(self.history.rows))))
        if stale.outdated(context.settings):  # an alarm makes the model due twice as soon
            return (yield from stale.refitted(context, told=True))[0]
        if not self.capacity(context.settings):
            return self
        return replace(self, tails=(yield from learning.tails_of(self.history, self.baseline, context)))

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
