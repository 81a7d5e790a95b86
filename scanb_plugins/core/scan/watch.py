"""The life cycle of a stream's tests: warm up, watch, raise an alarm or set a change aside, and learn again."""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Ints
from scanb_plugins.core.description import Description
from scanb_plugins.core.scan import shapes
from scanb_plugins.core.scan.alarm import Alarm
from scanb_plugins.core.scan.diagnosis import LAST, Comparison, Incident, Normal
from scanb_plugins.core.scan.epoch import CREEP, TURNOVER, Epoch
from scanb_plugins.core.scan.history import shortfall
from scanb_plugins.core.scan.options import MAX_HISTORY, Context
from scanb_plugins.core.scan.rows import Rows
from scanb_plugins.core.scan.scanner import Scanner
from scanb_plugins.core.scan.steps import Job
from scanb_plugins.core.scan.window import Window
from scanb_plugins.core.table.layout import Layout

_SAMPLES = 5
_ANCHOR, _NORMAL, _OPEN = 1_024, 256, 4
"""The rows kept of an anchor and of what was normal before an incident, and the most incidents that are open."""
_ABRUPT = 4
"""A change that is found in so few samples is a jump, however a line might fit it."""
_BURST = 3
"""The fewest rows whose median a run starts from."""


class Phase(Enum):
    """Where a watch is in its life cycle."""

    WARMING = auto()
    """Nothing is known yet, so nothing is tested."""
    WATCHING = auto()
    """The runs are tested, and the samples are scanned against a reference."""
    RELEARNING = auto()
    """After an alarm, the runs are tested while a new reference is gathered."""
    MEASURING = auto()
    """After a change that was set aside, the same tests go on, and its size is measured until it is the reference."""


@dataclass(slots=True)
class Watch:
    """Takes rows and raises alarms. To feed it, write rows to the window from `count` up to `due`, and `advance`.

    Rows join the reference and the history only after they have left every block, so a change is never compared with
    itself. Its fields are replaced and not changed, so a shallow copy can take a step that may fail. The scanner's
    memory is the exception: `wake` works it out again from the window.
    """

    context: Context
    layout: Layout
    epoch: Epoch
    window: Window
    count: int = 0
    scanner: Scanner | None = None
    ratio: float = math.nan
    """The last statistic over its threshold."""
    threshold: float = math.nan
    due: int = 0
    """The row count at which there is something to `conclude`, or 0 if the watch is not awake."""
    cut: int = 0
    """The rows that leave the scan when the epoch ends. They are known before, so the next can be made in steps."""
    job: Job[Any] | None = None
    busy: int = 0
    """The row count from which there is `work` to do."""

    @property
    def phase(self) -> Phase:
        """It follows from what is stored."""
        if self.window.aside:
            return Phase.MEASURING
        if self.epoch.size:
            return Phase.WATCHING
        return Phase.RELEARNING if self.epoch.tails and self.context.settings.tests_runs else Phase.WARMING

    @property
    def warmup_left(self) -> int:
        """The rows to go before the scan has a reference, or has rested."""
        window = self.window
        return max((window.start - window.held if self.epoch.size else window.wait) - self.count, 0)

    def wake(self) -> None:
        """Build the tests if they are needed, take them through the window, and plan the epoch's end."""
        self.scanner = self.scanner or Job(self.epoch.scanner(self.context)).result()
        if self.scanner:
            window = self.window = replace(
                self.window, start=max(self.window.start, self.context.settings.options.lags)
            )
            self.scanner.reset(window.since, window.start, window.age)
            self.scanner.feed(window.rows(0, self.count), math.inf)
        self.plan()

    def plan(self) -> None:
        """Set `cut` and `due`, and make room."""
        settings, window, self.job = self.context.settings, self.window, None
        if self.phase is Phase.WATCHING:
            self.cut = window.old + self.epoch.stride(settings)
            size = max(self.epoch.size, len(self.epoch.reference) + self.cut - window.old)
            self.due = max(self.cut + settings.reach(size), self.count + 1)
        else:
            self.cut = self.due = max(window.wait, self.count + 1)
        self.busy = self.cut
        self.window = window.fitted(self.count, self.due, len(self.layout.slots) * (window.values.ndim == 2))
        if self.phase is Phase.MEASURING and settings.options.min_effect:
            step = 1 << max(self.count.bit_length() - 3, 0)  # four times as the count doubles
            self.due = min(self.due, (self.count // step + 1) * step)

    def work(self) -> Job[Any]:
        """Take a few steps towards the next epoch, once its rows are known. A column takes two, and all should fit."""
        self.job = self.job or Job(self.epoch.renewed(self.window.rows(self.window.old, self.cut), self.context))
        for _ in range(1 + 3 * len(self.layout.slots) // max(self.due - self.cut, 1)):
            self.job.step()
        self.busy = self.due if self.job.done else self.cut
        return self.job

    def advance(self, stop: int) -> int:
        """Take the rows written before `stop`, or those up to a crossing. Returns how many. `conclude` must follow."""
        start = self.count
        if self.scanner is None:
            self.count, self.ratio, self.threshold = stop, math.nan, math.nan
        else:
            taken, self.ratio = self.scanner.feed(self.window.rows(self.count, stop))
            self.count, self.threshold = self.count + taken, self.scanner.threshold
        return self.count - start

    def conclude(self) -> Alarm | None:
        """Deal with a crossing or with the end of the epoch, if the last row brought one."""
        due = self.count >= self.due
        if self.scanner and self.ratio > 1:
            return self._cross(self.scanner)
        return self._end_epoch() if due else None

    def _cross(self, scanner: Scanner) -> Alarm | None:
        window, (duration, ages) = self.window, scanner.evidence()
        change, least = max(self.count - duration, 0), self.context.settings.min_size
        if window.held and not scanner.by_runs and change <= window.start + 1:
            change = max(min(change, window.start - window.held), 0)
        if self.count - change >= least:
            return self._judge(change, ages, scanner.by_runs)
        self._rescan(change + least - 1, held=least - 1)  # it counts if the scan still sees it from there on
        return None

    def _judge(self, change: int, ages: Ints, abrupt: bool) -> Alarm | None:
        """Raise an alarm for the change at this row, or set it aside. An `abrupt` one differs from the rows before."""
        settings, comparison = self.context.settings, self._compared(change)
        if incident := self._closed(comparison):
            return self._raise(comparison, change, ages, incident)
        if abrupt and (self._returned(comparison, change) or self._ends_burst(comparison, change, ages)):
            self._flush(change)
            self.epoch = self.epoch if settings.options.min_effect else replace(self.epoch, anchor=None)
            self.window = replace(self.window, aside=self.phase is not Phase.WATCHING and not self.epoch.size)
        elif not abrupt and self._goes_on(comparison, change):
            self.epoch = replace(self.epoch, history=replace(self.epoch.history, fresh=MAX_HISTORY))
            self.ratio, self.job = math.nan, None
            return self._renew(self.count)
        elif comparison.counts(settings):
            return self._raise(comparison, change, ages)
        elif abrupt or self.phase is not Phase.MEASURING:
            self.epoch = replace(self.epoch, anchor=comparison.normal.first(_ANCHOR))
            self._flush(change)
            self.window = replace(self.window, aside=True)
        self._rescan(self.count)
        return None

    def _goes_on(self, comparison: Comparison, change: int) -> bool:
        """Whether the last alarm's level has gone on moving along one line, which the baseline has yet to take in."""
        epoch, column = self.epoch, comparison.place(comparison.description.column)
        rows = len(epoch.history.run) + self.count - self.window.old
        told = epoch.incidents and epoch.incidents[-1].column == column and not epoch.anchor and rows < TURNOVER
        if not (told and self.context.settings.options.trend) or column is None or column in epoch.baseline.sloped:
            return False
        bend = shapes.bend(self._past(self.count, rows), epoch.baseline, column, self.count - change)
        return bend is not None and bend.rows == rows

    def _rescan(self, start: int, held: int = 0) -> None:
        """Start the scan again from this row, with no alarm."""
        self.window = replace(self.window, start=max(self.window.start, start), age=0, held=held)
        self.ratio = math.nan
        self.wake()

    def _past(self, stop: int, most: int) -> Rows:
        """At `most` so many of the rows that came last before the window's row `stop`."""
        window, earlier = self.window, self.epoch.history.rows
        if not len(earlier):
            return window.rows(max(stop - most, 0), stop)
        if stop < window.old:
            return earlier[: stop - window.old][-most:]
        return (earlier[-most:] + window.rows(window.old, stop))[-most:]

    def _compared(self, change: int) -> Comparison:
        epoch, window = self.epoch, self.window
        rows = epoch.reference[: epoch.size] if epoch.size else window.rows(0, max(change, 1))
        normal = epoch.anchor or Normal(rows, self._past(change, LAST), epoch.baseline.sloped)
        return Comparison(normal, window.rows(change, self.count), epoch.baseline, self.layout)

    def _closed(self, comparison: Comparison) -> Incident | None:
        """The latest incident that this change ends."""
        incidents = reversed(self.epoch.incidents)
        return next((each for each in incidents if comparison.undoes(each.normal, each.kind, each.column)), None)

    def _returned(self, comparison: Comparison, change: int) -> bool:
        """Whether the stream had left the normal rows that are still in use, and is back at them."""
        if not (self.epoch.frozen or self.epoch.anchor) or not change:
            return False
        rows = self.window.rows(max(change - _NORMAL // 8, 0), change)
        away = replace(comparison, block=rows).description
        recent = replace(comparison, normal=Normal(rows, rows[-LAST:], comparison.normal.sloped))
        return recent.undoes(comparison.normal, away.kind, comparison.place(away.column))

    def _ends_burst(self, comparison: Comparison, change: int, ages: Ints) -> bool:
        """Whether a run is back at the level of `min_size` rows before it. What came between was too brief to count."""
        if not (self.scanner and self.scanner.runs and self.scanner.by_runs) or np.diff(ages).max(initial=1) > 1:
            return False
        past, sloped = self._past(change, self.context.settings.min_size - 1 + LAST), comparison.normal.sloped
        before, burst = past[:LAST], past[-_BURST:]
        recent = replace(comparison, normal=Normal(burst, burst, sloped))
        return recent.undoes(Normal(before, before, sloped), "level", self.scanner.runs.leader[0])

    def _raise(self, comparison: Comparison, change: int, ages: Ints, closes: Incident | None = None) -> Alarm:
        """Make the record of an alarm, and start again."""
        settings, epoch = self.context.settings, self.epoch
        description, duration = self._explained(comparison, self.count - change, ages)
        alarm, incidents = self._alarm(description, duration, ages), epoch.incidents
        if closes:
            alarm = replace(alarm, recovers=closes.alarm, lasted=alarm.change_point - closes.change_point)
            incidents = tuple(each for each in incidents if each.alarm < closes.alarm or each.column != closes.column)
        elif settings.direction == "both" and not settings.keeps:
            column, normal = comparison.place(alarm.column), comparison.normal.first(_NORMAL)
            incidents += (Incident(alarm.index, alarm.change_point, alarm.kind, column, normal),)
        self.epoch = replace(epoch, anchor=None, incidents=incidents[-_OPEN:])
        if settings.keeps:
            self._freeze()
        self._flush(self.count - duration)
        if settings.keeps:
            self.window = replace(self.window, start=self.count + settings.rest)
        else:
            self._forget()
        self.epoch, self.scanner = Job(self.epoch.alarmed(self.context)).result(), None
        self.wake()
        return alarm

    def _explained(self, comparison: Comparison, duration: int, ages: Ints) -> tuple[Description, int]:
        """What changed, and how many rows ago. The model may read a change of level as a bend."""
        found = comparison.explained(self._past(self.count - duration, MAX_HISTORY))
        if self.scanner and self.scanner.by_runs and np.diff(ages).max(initial=1) > 1:
            name = self.layout.columns[self.scanner.runs.leader[0]] if self.scanner.runs else None
            return replace(found, kind="season", column=name, detail=None, before=None, after=None), duration
        column, gradual = comparison.place(found.column), found.kind == "level" and duration > _ABRUPT
        if gradual and column is not None and self.context.settings.options.trend:
            run = self._past(self.count, min(TURNOVER, len(self.epoch.history.run) + self.count - self.window.old))
            if bend := shapes.bend(run, self.epoch.baseline, column, duration):
                return replace(found, kind="slope", before=bend.before, after=bend.after), bend.rows
        return found, duration

    def _alarm(self, description: Description, duration: int, ages: Ints) -> Alarm:
        positions, inside = self.window.positions[: self.count], min(duration, self.count)
        began = max(int(positions[-inside]) - (duration - inside), 0)
        samples = tuple(at for at in positions[-1 - ages[:_SAMPLES]].tolist() if at >= 0)
        return Alarm(int(positions[-1]), began, self.ratio * self.threshold, **vars(description), samples=samples)

    def _flush(self, change: int) -> None:
        """Start the window again at a change, and send the rows before it to the history.

        The block was picked for being unusual, which after a false alarm would breed another. So it fills half of the
        next reference at most.
        """
        settings, epoch, window = self.context.settings, self.epoch, self.window
        kept = max(change, self.count - settings.warm_up // 2, window.old)
        history = epoch.history.extended(window.rows(window.old, kept), epoch.capacity(settings), change - window.old)
        self.epoch = replace(epoch, history=history)
        self.window = replace(window.part(kept, self.count), wait=settings.warm_up, since=kept - change)
        self.count -= kept

    def _freeze(self) -> None:
        """Keep the reference as it is. What is learned from now on may be of keys that came after it."""
        reference = self.epoch.reference[: self.epoch.size].widened(self.window.rows(0, 0).width)
        self.epoch = replace(self.epoch, frozen=True, reference=reference)

    def _forget(self) -> None:
        """Give up the reference for the rows in the window."""
        idle = max(self.window.wait - self.count, 0) // 20 * 20  # rounded, so that more calibrations are remembered
        self.epoch = self.epoch.restarted(self.window.rows(0, self.count), self.scanner, idle)
        self.scanner = None

    def _end_epoch(self) -> Alarm | None:
        settings, window, phase = self.context.settings, self.window, self.phase
        if settings.options.min_effect and self.epoch.anchor and (alarm := self._measure()):
            return alarm
        if phase is Phase.WATCHING:
            return self._renew(self.cut)
        if self.count < window.wait or (phase is Phase.WARMING and self._prolonged()):
            self.plan()
            return None
        if phase is Phase.MEASURING and settings.keeps:
            self._freeze()
        elif step := self._step():
            return self._stepped(step)
        elif phase is Phase.MEASURING:
            self._forget()
        self.window = replace(self.window, aside=False)
        self.epoch = self.epoch if settings.options.min_effect else replace(self.epoch, anchor=None)
        return self._renew(self.count)

    def _measure(self) -> Alarm | None:
        """The alarm for changes that were set aside, if the latest rows have come far enough."""
        settings, rows = self.context.settings, self.count - self.window.old
        rows = max(rows // 2 if self.phase is Phase.MEASURING else min(rows, settings.largest), settings.min_size)
        if rows > self.count or not (comparison := self._compared(self.count - rows)).counts(settings):
            return None
        self._crossed(1.0)
        change = -self.window.since if self.phase is Phase.MEASURING else self.count - rows
        return self._raise(comparison, change, np.arange(min(_SAMPLES, rows)), self._closed(comparison))

    def _crossed(self, ratio: float) -> None:
        """Give a statistic to an alarm that no test raised."""
        self.ratio, self.threshold = math.nextafter(ratio, math.inf), math.log(self.context.settings.run)

    def _prolonged(self) -> bool:
        """Whether the first warm-up must go on for a named season."""
        settings, dated = self.context.settings, self.context.dated
        if len(self.epoch.history.rows) or self.epoch.baseline.periods or self.count >= MAX_HISTORY:
            return False
        needed = shortfall(settings.options, self.window.clock[: self.count], dated)
        self.window = replace(self.window, wait=min(self.count + needed, MAX_HISTORY))
        return bool(needed)

    def _step(self) -> int:
        """The row at which the coming reference holds a step, or 0. A warm-up starts again for one, but only once."""
        settings, rows = self.context.settings, self.window.rows(0, self.count)
        again = self.phase is Phase.WARMING and (self.window.since or settings.options.periods)
        if again or not rows.width:
            return 0
        numeric, picked = self.context.numeric(rows.width), self.phase is not Phase.WARMING
        return shapes.last_step(rows, self.epoch.baseline, numeric, settings.min_size, picked)

    def _stepped(self, step: int) -> Alarm | None:
        if self.phase is not Phase.WARMING:
            self._crossed(1.0)
            return self._judge(step, np.arange(min(_SAMPLES, self.count - step)), abrupt=True)
        self.window = replace(self.window.part(step, self.count), wait=self.window.wait, since=1)
        self.count -= step
        self.plan()
        return None

    def _renew(self, cut: int) -> Alarm | None:
        """Let the rows before `cut` leave the scan, and go on to the next epoch."""
        window, last = self.window, self.epoch
        if cut != self.cut:
            self.cut, self.job = cut, None
        self.epoch, scanner, creep = self.work().result()
        self.scanner = scanner or self.scanner
        assert self.scanner is not None
        old = min(max(self.scanner.reach, self.context.settings.options.lags), cut)
        age = 0 if scanner else window.age + max(cut - window.start, 0)
        start, since = max(window.start - cut, 0) + old, window.since + cut - old
        held = window.held if window.start >= cut else 0
        self.window = replace(window.part(cut - old, self.count), old=old, start=start, age=age, since=since, held=held)
        self.count -= cut - old
        alarm = None if creep is None else self._crept(creep, last)
        self.wake()
        return alarm

    def _crept(self, column: int, last: Epoch) -> Alarm | None:
        """The alarm for a line that the baseline has just taken in, unless it has yet to move far enough."""
        epoch, settings = self.epoch, self.context.settings
        run = epoch.history.run + self.window.rows(self.window.old, self.count)
        first, quarter = run[: len(run) // 4], len(run) // 4
        normal = epoch.anchor or Normal(first, first[-LAST:], last.baseline.sloped).first(_ANCHOR)
        comparison = Comparison(normal, run[-quarter:], epoch.baseline, self.layout)
        if not comparison.counts(settings):
            self.epoch = replace(epoch, anchor=normal)
            return None
        self.epoch = replace(epoch, anchor=None)
        bend = shapes.bend(run, epoch.baseline.with_slopes(last.baseline.sloped), column, len(run) // 2)
        duration, before, after = bend or (len(run), None, None)
        self._crossed(epoch.baseline.forecasts[column].evidence / CREEP)
        name, shares = self.layout.columns[column], comparison.description.contributions
        return self._alarm(Description("slope", name, None, before, after, shares), duration, np.arange(_SAMPLES))
