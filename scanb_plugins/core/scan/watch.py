"""The life of a reference: learned, grown, and started again after an alarm."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Ints
from scanb_plugins.core.baseline.forecast import Forecast, Rows, trends
from scanb_plugins.core.description import Description
from scanb_plugins.core.scan import diagnosis
from scanb_plugins.core.scan.alarm import Alarm
from scanb_plugins.core.scan.diagnosis import Comparison
from scanb_plugins.core.scan.epoch import Anchor, Context, Creep, Epoch
from scanb_plugins.core.scan.history import History, shortfall
from scanb_plugins.core.scan.options import MAX_HISTORY
from scanb_plugins.core.scan.scanner import Scanner
from scanb_plugins.core.scan.steps import Job
from scanb_plugins.core.scan.window import Window
from scanb_plugins.core.table.layout import Layout

_SAMPLES = 5
_ANCHOR = 1_024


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
    """The row count at which the epoch ends, or 0 if the watch is not awake."""
    cut: int = 0
    """The rows that leave the scan then. They are known before it, so the next epoch can be worked out in steps."""
    job: Job[Any] | None = None
    busy: int = 0
    """The row count from which there is `work` to do."""
    retired: Scanner | None = None
    """The last scanner, during a warm-up. River's checks take memory that dips and returns for memory that leaks."""

    @property
    def warmup_left(self) -> int:
        """The rows to go before it watches."""
        if not self.epoch.size:
            return self.window.wait - self.count
        return max(self.window.start - self.count, 0)

    def wake(self) -> None:
        """Build the scan if it is needed, take it through the window, and plan the epoch's end."""
        if self.epoch.size:
            scanner = self.scanner = self.scanner or Job(self.epoch.scanner(self.context)).result()
            window = self.window = replace(self.window, start=max(self.window.start, scanner.model.memory))
            first = min(window.start - scanner.model.memory, self.count)
            scanner.scan.reset(window.start - first, window.age)
            scanner.feed(window.rows(first, self.count), math.inf)
        self.plan()

    def plan(self) -> None:
        """Set `cut` and `due`, and make room."""
        settings, window, self.job = self.context.settings, self.window, None
        if self.scanner is None or window.since is not None:
            self.cut = self.due = max(window.wait, self.count + 1)
        else:
            self.cut = window.old + self.epoch.stride(settings, self.scanner.model.dependent)
            size = max(self.epoch.size, len(self.epoch.reference) + self.cut - window.old)
            self.due = max(self.cut + settings.reach(size), self.count + 1)
        self.busy = self.cut
        self.window = window.fitted(self.count, self.due, len(self.layout.slots) * (window.values.ndim == 2))

    def work(self) -> Job[Any]:
        """Take one step towards the next epoch, once its rows are known."""
        if self.job is None:
            dependent = self.scanner is not None and self.scanner.model.dependent
            self.job = Job(self.epoch.renewed(self.window.rows(self.window.old, self.cut), self.context, dependent))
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
            self.count, self.threshold = self.count + taken, self.scanner.model.threshold
        return self.count - start

    def conclude(self) -> Alarm | None:
        """Deal with a crossing or with the end of the epoch, if the last row brought one."""
        alarm = self._cross(self.scanner) if self.scanner and self.ratio > 1 else None
        while not alarm and self.count >= self.due:
            alarm = self._end_epoch()
        return alarm

    def _cross(self, scanner: Scanner) -> Alarm | None:
        settings, window = self.context.settings, self.window
        duration, ages = scanner.evidence()
        change, run = self.count - duration, self._run()
        comparison = self._compared(change)
        if jump := comparison.jump():
            change, ages = change + jump, ages[ages < duration - jump]
            comparison = self._compared(change)
        if not comparison.counts(settings):
            since = max(change, self.count - settings.warm_up // 2) if window.since is None else window.since
            self.window = replace(window, start=self.count, age=0, since=since, wait=since + settings.warm_up)
            self.ratio = math.nan
        elif run and self._expected(run, comparison):
            self.ratio = math.nan
            return self._renew(self.count, afresh=True)
        else:
            return self._raise(comparison, change, ages, run)
        self.wake()
        self.due = max(self.window.wait, self.count)
        return None

    def _run(self) -> Rows | None:
        """The rows since the reference began, as far as they are held. None if trends are not looked for."""
        if not self.context.settings.options.trend:
            return None
        past = self.epoch.reference if self.epoch.history.closed else self.epoch.history.run
        return past + self.window.rows(self.window.old, self.count)

    def _compared(self, change: int) -> Comparison:
        epoch, window = self.epoch, self.window
        reference, forecast = epoch.anchor or (epoch.reference[: epoch.size], epoch.forecast)
        last = window.rows(max(change - 1, 0), change)
        return Comparison(reference, window.rows(change, self.count), last, forecast, self.layout)

    def _expected(self, run: Rows, comparison: Comparison) -> bool:
        """Whether a crossing is only the trend that the last alarm was for, which the baseline has yet to take in."""
        history, forecast = self.epoch.history, self.epoch.forecast
        if not history.expected or not trends.FEWEST <= len(run) <= history.patience or self.epoch.anchor:
            return False
        column = self.layout.columns.index(comparison.description.column)
        if column not in history.expected or column in forecast.trends or comparison.description.kind != "level":
            return False
        course = trends.Course.of(forecast.deseasonalised(run), run.clock)
        found = replace(history, rows=run, breaks=()).trends(course, forecast, 0, 0)
        return column in found and course.continues(column, history.expected[column])

    def _raise(self, comparison: Comparison, change: int, ages: Ints, run: Rows | None) -> Alarm:
        """Make the record of an alarm, and start again."""
        settings, epoch, window, count = self.context.settings, self.epoch, self.window, self.count
        description, bent = comparison.explained(run or comparison.block[:0])
        alarm = self._alarm(description, bent or count - change, ages)
        if settings.keeps:
            history = self._history(count, change)
            self.epoch = replace(epoch, frozen=True, history=history, reference=epoch.reference[: epoch.size])
            self.window, self.count = replace(window.part(0, 0), start=settings.rest), 0
            self.wake()
            return alarm
        # The block was picked for being unusual, which after a false alarm would breed another. So it fills half of the
        # warm-up at most.
        kept = max(change, count - settings.warm_up // 2)
        history = self._history(kept, min(count - bent, kept) if bent else change)
        if run:  # a creep takes about as long to show again as it did before
            history = replace(history, expected=comparison.moved(), patience=2 * len(run) + 10 * settings.warm_up)
        self._restart(history, kept, None)
        return alarm

    def _alarm(self, description: Description, duration: int, ages: Ints) -> Alarm:
        positions, inside = self.window.positions[: self.count], min(duration, self.count)
        began = max(int(positions[-inside]) - (duration - inside), 0)
        samples = tuple(positions[-1 - ages[:_SAMPLES]].tolist())
        return Alarm(int(positions[-1]), began, self.ratio * self.threshold, **vars(description), samples=samples)

    def _history(self, stop: int, change: int) -> History:
        """The history with the window's rows before `stop`, and a break at its row `change`."""
        window, history = self.window, self.epoch.history
        rows = window.rows(window.old, stop)
        if self.context.settings.keeps and (history.closed or self.epoch.forecast.patterns):
            return history
        return history.extended(rows, self.context.settings.history(rows.width), change - window.old)

    def _restart(self, history: History, kept: int, anchor: Anchor | None, moved: bool = False) -> None:
        """Start a warm-up with the rows from `kept` on."""
        warm_up, count = self.context.settings.warm_up, self.count - kept
        idle = max(warm_up - count, 0) // 20 * 20  # rounded, so that more calibrations are alike and are remembered
        self.epoch = self.epoch.restarted(history, self.scanner, idle, anchor)
        self.window = replace(self.window.part(kept, self.count), wait=warm_up, moved=moved)
        self.count, self.scanner, self.retired = count, None, self.scanner or self.retired
        self.plan()

    def _end_epoch(self) -> Alarm | None:
        settings, epoch, window = self.context.settings, self.epoch, self.window
        if settings.options.min_effect and (epoch.anchor or window.since is not None):
            change = window.since if window.since is not None else max(window.old, self.count - settings.largest)
            if (comparison := self._compared(change)).counts(settings):  # small changes have added up
                self.ratio, self.threshold = math.nextafter(1, 2), math.log(settings.run)
                return self._raise(comparison, change, np.arange(min(_SAMPLES, self.count - change)), self._run())
        if window.since is not None and settings.keeps:
            self.epoch = replace(epoch, frozen=True, reference=epoch.reference[: epoch.size])
            self.window = replace(window, since=None)
            return self._renew(self.count)
        if window.since is not None:
            self._restart(self._history(window.since, window.since), window.since, self._anchor())
            self.cut = self.due = self.count
            return None
        if not epoch.size and self._prolonged():
            return None
        return self._renew(self.cut)

    def _anchor(self) -> Anchor | None:
        """What `min_effect` is measured from, once the reference has moved on. A walk has no level to keep to."""
        epoch = self.epoch
        if epoch.anchor or not self.context.settings.options.min_effect or epoch.forecast.walks:
            return epoch.anchor
        return Anchor(epoch.reference[: min(epoch.size, _ANCHOR)].copy(), epoch.forecast)

    def _prolonged(self) -> bool:
        """Whether the warm-up must go on: for a named season, or because it holds a step."""
        epoch, window, (settings, _, dated) = self.epoch, self.window, self.context
        rows = window.rows(0, self.count)
        if settings.options.periods and not (epoch.forecast.patterns or epoch.earlier or epoch.history.breaks):
            if (needed := shortfall(settings.options, rows.clock, dated)) and self.count < MAX_HISTORY:
                self.window = replace(window, wait=min(self.count + needed, MAX_HISTORY))
                self.plan()
                return True
            return False
        if window.moved or not (step := diagnosis.later_step(rows, epoch.forecast, self.context.numeric(rows.width))):
            return False
        self._restart(replace(self._history(step, step), expected={}), step, epoch.anchor, moved=True)
        return True

    def _renew(self, cut: int, afresh: bool = False) -> Alarm | None:
        """Let the rows before `cut` leave the scan, and go on to the next epoch."""
        window, last = self.window, self.epoch
        if cut != self.cut or afresh:
            self.cut, self.job = cut, None
            self.epoch = replace(last, history=replace(last.history, fresh=MAX_HISTORY)) if afresh else last
        self.epoch, scanner, creep = self.work().result()
        self.scanner, self.retired, alarm = scanner or self.scanner, None, None
        assert self.scanner is not None
        if creep:
            alarm = self._crept(creep)
        old = min(self.scanner.model.memory, cut)
        age = 0 if scanner else window.age + max(cut - window.start, 0)
        self.window = replace(
            window.part(cut - old, self.count), old=old, start=max(window.start - cut + old, 0), age=age
        )
        self.count -= cut - old
        self.wake()
        return alarm

    def _crept(self, creep: Creep) -> Alarm | None:
        """The alarm for a line that the baseline has just taken in, unless it has yet to move far enough."""
        settings, column = self.context.settings, creep.column
        forecast = Forecast(self.epoch.forecast.grid, self.epoch.forecast.patterns)
        run = self.epoch.history.run + self.window.rows(self.cut, self.count)
        first, block = run[: min(len(run) // 4, _ANCHOR)].copy(), run[-(len(run) // 4) :]
        anchor = self.epoch.anchor or Anchor(first, forecast.levelled(first))
        comparison = Comparison(anchor.rows, block, block[:0], anchor.forecast, self.layout)
        if not comparison.counts(settings):
            self.epoch = replace(self.epoch, anchor=anchor)
            return None
        self.epoch, name = replace(self.epoch, anchor=None), self.layout.columns[column]
        duration, before, after = diagnosis.slope_change(run, forecast, column) or (len(run), None, None)
        self.ratio, self.threshold = creep.ratio, math.log(settings.run)
        description = Description("slope", name, None, before, after, comparison.description.contributions)
        return self._alarm(description, duration, np.arange(min(_SAMPLES, self.count)))
