"""A stream of samples on its way to a `Watch`: positions, times, warnings, and steps that are all or nothing."""

import math
from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.description import check_columns
from scanb_plugins.core.errors import SHORT_REFERENCE
from scanb_plugins.core.similarity.kernels import Graph
from scanb_plugins.core.stream.alarm import Alarm
from scanb_plugins.core.stream.cycle import shapes
from scanb_plugins.core.stream.cycle.epoch import Epoch
from scanb_plugins.core.stream.cycle.phases import Phase
from scanb_plugins.core.stream.cycle.watch import Watch
from scanb_plugins.core.stream.cycle.window import Window
from scanb_plugins.core.stream.forecast.baseline import Baseline
from scanb_plugins.core.stream.forecast.history import History, shortfall
from scanb_plugins.core.stream.loops import follow, scan
from scanb_plugins.core.stream.loops.scanner import Scanner
from scanb_plugins.core.stream.options import SIGNS, Context, OnlineOptions, named_periods
from scanb_plugins.core.stream.rows import Grid, Rows
from scanb_plugins.core.stream.steps import Job
from scanb_plugins.core.table import read, times
from scanb_plugins.core.table.layout import Layout
from scanb_plugins.core.table.samples import Batch, Reader
from scanb_plugins.core.table.windows import window_of

_SHORT = (
    f"The reference has fewer than {SHORT_REFERENCE} samples, too few to keep the false-alarm rate that was asked for. "
    "Give a longer one, or none, so that it is learned from the stream."
)
_HASTY = "arl is too small to be kept, since learning a reference takes about as long. Ask for 100 or more."
_WANDERING = (
    "{} has a trend or wanders like a random walk, so alarms will not come at the rate that was asked for. Watch its "
    "differences, or remove the trend first."
)


@dataclass(slots=True)
class Stream:
    """The whole state of an online detector. A method that returns a stream leaves this one as it was."""

    settings: OnlineOptions
    watch: Watch | None = None
    seen: int = 0
    alarm: Alarm | None = None
    drift: bool = False
    clock: float = 0.0
    """The time of the sample at the position `clocked`. Later ones that have none follow it at intervals of `step`."""
    clocked: int = 0
    step: float = 1.0
    """NaN until it is needed."""
    instant: float = -math.inf
    """The latest time, in UTC."""
    skipped: int = 0
    """How many samples in a row were skipped for one column."""
    warned: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    """Those that the adapter has yet to issue."""
    shape: tuple[int, ...] | None = None
    """Of the arrays that are rows as they stand. With `keyed` it opens the way to `push`, once the watch is awake."""
    keyed: Layout | None = None
    direct: Scanner | None = None
    """The scanner, if rows can go straight to it."""

    @property
    def layout(self) -> Layout | None:
        """The columns, once there has been a sample."""
        return self.watch.layout if self.watch else None

    def reader(self, name: str) -> Reader:
        """What checks the argument called `name` against this stream."""
        held = self.held() if self.watch else np.empty(0)
        return Reader(self.settings.options, self.layout, held, name, self.seen, self.settings.lone)

    def held(self) -> Points:
        """The rows that an alarm may have to name. Only objects and categories need them."""
        assert self.watch is not None
        epoch, rows = self.watch.epoch, self.watch.window.rows(0, self.watch.count)
        if not rows.width or self.watch.layout.categories:
            incidents, underway = self.watch.incidents.open, self.watch.incidents.underway
            normals = filter(None, [epoch.anchor, underway and underway.away, *(each.normal for each in incidents)])
            latest = epoch.history.rows[-len(epoch.reference) - 1 :]  # a reference may slide to them
            parts = [
                epoch.reference,
                *([epoch.former.rows] if epoch.former else ()),
                *(normal.rows for normal in normals),
                latest,
                rows,
            ]
            return np.concatenate([part.widened(rows.width).values for part in parts])
        return rows.values

    @classmethod
    def fit(cls, settings: OnlineOptions, batch: Batch, exclude: Iterable[Any] = ()) -> "Stream":
        """A stream that follows on from a user's reference, without the windows that they `exclude`."""
        stream = cls(settings, seen=-batch.length)
        if batch.times:
            batch.times.check_order("reference")
        kept, windows = np.ones(batch.length, bool), [window_of(each, batch.length, batch.times) for each in exclude]
        for first, stop in windows:
            kept[first:stop] = False
        if not (kept := kept[batch.positions]).any():
            raise ValueError("exclude leaves no row of reference")
        batch = replace(batch, rows=batch.rows[kept], positions=batch.positions[kept]) if windows else batch
        if not (count := len((batch := stream._explained(batch)).rows)):
            raise ValueError("reference has no row with both an exposure above 0 and a value for each driver")
        watch, rows = stream._open(batch), Rows(batch.rows, stream._clock(batch))
        if shortfall(settings.options, rows.clock, watch.context.dated):
            period = named_periods(settings.options, Grid.of(rows.clock, watch.context.dated))[-1] if count > 1 else 2
            raise ValueError(
                f"season needs a reference of two cycles, which is {2 * period:,.0f} samples, got {count:,}; "
                "give a longer one, or none, so that it is learned from the stream"
            )
        window = Window(rows.values, rows.clock, batch.positions - batch.length)
        if count >= settings.least:
            joins = batch.positions.searchsorted([stop for _, stop in windows]).tolist()
            watch.epoch, watch.scanner, _ = Job(watch.epoch.renewed(rows, watch.context, joins)).result()
            watch.phase = Phase.WATCHING
            watch.count = old = min(max(watch.scanner.reach if watch.scanner else 0, settings.options.lags), count)
            watch.window = replace(window.part(count - old, count), old=old, start=old, since=count - old)
        else:
            watch.count, watch.window = count, replace(window.part(0, count), wait=watch.window.wait)
        if count < SHORT_REFERENCE:
            stream._warn("reference", _SHORT)
        stream.seen = 0
        watch.wake()
        watch.threshold = watch.scanner.threshold if watch.scanner else math.nan
        stream._check(0)
        return stream

    def push(self, row: Any, t: Any) -> "Stream | None":
        """Take one checked row. This stream does, if nothing but the scan moves on; otherwise a new one is returned.

        None, with nothing taken, sends the sample the slow way.
        """
        watch, seen, instant, timed = self.watch, self.seen, self.instant, False
        assert watch is not None
        if t is None:
            clock = self.clock + self.step * (seen - self.clocked)
            if clock != clock:
                return None
        else:
            clock, instant, dated = times.read_stamp(t)
            if instant < self.instant or watch.context.dated not in (dated, None):
                return None
            timed = watch.context.dated is not None
            clock = clock if timed else seen
        window, count, direct = watch.window, watch.count, self.direct
        place = (count, 0) if type(row) is float else count  # one cell is written far sooner than a row
        window.values[place], window.clock[count], window.positions[count] = row, clock, seen
        try:
            if direct:
                ratio = direct.push(window.values, count)
            else:
                ratio = watch.scanner.feed(window.rows(count, count + 1))[1] if watch.scanner else math.nan
            if count >= watch.busy:
                watch.work()
            stream = self._copy() if ratio > 1 or count + 1 == watch.due else self
            # No call comes between these, so no interrupt can.
            stream.seen, stream.drift, stream.instant, stream.skipped = seen + 1, False, instant, 0
            if timed:
                stream.clock, stream.clocked, stream.step = clock, seen, math.nan
            watch = stream.watch or watch
            watch.count, watch.ratio = count + 1, ratio
            watch.threshold = watch.scanner.threshold if watch.scanner else math.nan
            if stream is not self:
                size = watch.epoch.size
                stream._note(watch.conclude(), t)
                stream._check(size)
        except BaseException:
            self._sleep()
            raise
        return stream

    def take(self, batches: Iterable[Batch]) -> tuple["Stream", list[Alarm]]:
        """The stream after these samples, and their alarms."""
        stream = self._copy()
        return stream, [alarm for batch in batches for alarm in stream._take(batch)]

    def reconfigured(self, settings: OnlineOptions) -> "Stream":
        """The stream under other settings. Its reference stays, and its baseline if they ask for the same one."""
        stream, old, new = self._copy(), self.settings.options, settings.options
        stream.settings, watch = settings, stream.watch
        if watch is None:
            return stream
        kernels = [
            (k.takes_objects, k.ignores_origin or not watch.layout.origins, isinstance(k, Graph) and k)
            for k in (old.kernel, new.kernel)
        ]
        same = (old.trend, old.finds_seasons, old.periods) == (new.trend, new.finds_seasons, new.periods)
        roles = (old.exog, old.exposure) == (new.exog, new.exposure)
        if kernels[0] != kernels[1] or not roles or 0 < watch.epoch.size < settings.least or (new.periods and not same):
            raise AttributeError(
                "this setting cannot change once the detector has samples; clone it, and fit the clone"
            )
        watch.layout.checked(new.lags, settings.lone)
        watch.context, watch.scanner = watch.context._replace(settings=settings), None
        epoch = replace(watch.epoch, frozen=watch.epoch.frozen and settings.keeps)
        if not same:
            epoch = replace(epoch, baseline=Baseline(roles=watch.context.roles), anchor=None)
        if not same or (old.dependence, self.settings.min_size) != (new.dependence, settings.min_size):
            epoch = epoch.relearned(watch.context)
        watch.epoch = epoch if new.min_effect or watch.phase is Phase.MEASURING else replace(epoch, anchor=None)
        watch.window = replace(watch.window, wait=max(watch.window.wait, settings.warm_up))
        stream._sleep()
        return stream

    def _copy(self) -> "Stream":
        """A stream that takes over the scan's memory. If it is dropped, this one works that out again."""
        stream = copy(self)
        stream.watch = copy(self.watch)
        self._sleep()
        return stream

    def _sleep(self) -> None:
        """Give up the scan's memory, and the work on the next epoch."""
        self.shape = self.keyed = self.direct = None
        if self.watch:
            self.watch.due = 0

    def _take(self, batch: Batch) -> list[Alarm]:
        alarms: list[Alarm] = []
        batch = self._explained(batch)
        if len(batch.rows):
            watch, done = self._open(batch), 0
            clock, positions = self._clock(batch), self.seen + batch.positions
            while done < len(batch.rows):
                window, count, size = watch.window, watch.count, watch.epoch.size
                stop = min(watch.due, count + len(batch.rows) - done)
                part, place = slice(done, done + stop - count), slice(count, stop)
                window.values[place], window.clock[place] = batch.rows[part], clock[part]
                window.positions[place] = positions[part]
                if len(batch.rows) == 1 and count >= watch.busy:
                    watch.work()
                done += watch.advance(stop)
                alarm = watch.conclude()
                alarms += self._note(alarm, alarm and batch.stamp(alarm.index - self.seen))
                self._check(size)
        if batch.length and batch.length - 1 not in batch.positions[-1:] and self.drift and self.watch:
            self.drift, self.watch.ratio = False, math.nan  # the last sample was skipped
        self._count_skipped(batch)
        self.seen += batch.length
        return alarms

    def _explained(self, batch: Batch) -> Batch:
        """The batch with its counts as rates, and without the rows that are no evidence."""
        settings, layout = self.settings, batch.layout
        if not (settings.options.explains and layout and len(batch.rows)):
            return batch
        context, places = Context.of(settings, layout, None), batch.start + batch.positions
        roles, counts = context.roles, context.numeric(len(layout.slots))
        if self.watch and roles != self.watch.context.roles:
            name = layout.columns[min(set(roles.hidden) ^ set(self.watch.context.roles.hidden))]
            raise TypeError(f"{name!r} must hold numbers in every sample, or categories in every sample")
        if settings.direction != "both" and (len(counts) - len(roles.hidden) != 1 or not counts.any()):
            raise ValueError(f"direction={settings.direction!r} needs one number to watch, beside exog and exposure")
        kept = roles.informative(batch.rows, layout.columns, places, settings.options.missing)
        rows = batch.rows[kept]
        if roles.exposure is not None:
            rows[:, counts] /= rows[:, [roles.exposure]]
        return replace(batch, rows=rows, positions=batch.positions[kept], skipped=batch.skipped * bool(kept.all()))

    def _open(self, batch: Batch) -> Watch:
        """The watch, awake and in the batch's layout."""
        settings, layout, watch = self.settings, batch.layout, self.watch
        assert layout is not None
        if watch is None:
            context = Context.of(settings, layout, None if batch.times is None else batch.dated)
            check_context(context)
            lone = not layout.keyed and len(layout.slots) == 1 and not settings.options.lags
            scan.compiled(lone and settings.options.uses_ranks)  # now, and not when the warm-up ends
            follow.compiled()
            none = Rows(batch.rows[:0].copy(), np.empty(0))
            wait = max(settings.warm_up, shortfall(settings.options, none.clock, None))
            window = Window(none.values, none.clock, np.empty(0, dtype=np.int64), wait=wait)
            idle = settings.warm_up if self.seen >= 0 else 0
            watch = self.watch = Watch(
                context, layout, Epoch(none, History(none), 0, Baseline(roles=context.roles), idle=idle), window
            )
            if settings.run < SHORT_REFERENCE:
                self._warn("reference", _HASTY)
            if not layout.keyed or self.seen < 0:
                check_columns(
                    settings.options.min_effect, layout.columns, dict.fromkeys(layout.categories.values(), ())
                )
        relaid, watch.layout = layout is not watch.layout, layout
        watch.context = watch.context._replace(categorical=layout.categorical if layout.keyed else None)
        if not watch.due:
            watch.wake()
        elif relaid:
            watch.plan()
        return watch

    def _clock(self, batch: Batch) -> Floats:
        """The time of each row. A stream has times if its first sample did, and otherwise counts positions."""
        assert self.watch is not None
        dated, positions = self.watch.context.dated, self.seen + batch.positions
        if batch.clock is not None and batch.instants is not None:
            if dated not in (batch.dated, None):
                raise TypeError(f"t must be {'a date or a datetime' if dated else 'a number'}, as before")
            if (back := np.diff(batch.instants, prepend=self.instant) < 0).any():
                row = positions[back.argmax()] - min(self.seen, 0)
                self._warn("order", f"{times.DISORDER.format(row=row)}. Sort them by time first.")
            self.instant = float(batch.instants[-1])
            if dated is not None:
                self.clock, self.clocked, self.step = float(batch.clock[-1]), int(positions[-1]), math.nan
                return batch.clock
        if math.isnan(self.step):
            held = np.concatenate([self.watch.epoch.reference.clock, self.watch.window.clock[: self.watch.count]])
            self.step = Grid.of(held, dated).step
        return self.clock + self.step * (positions - self.clocked)

    def _note(self, alarm: Alarm | None, stamp: Any) -> list[Alarm]:
        self.drift = alarm is not None
        if alarm:
            self.alarm = replace(alarm, time=stamp)
        return [self.alarm] if alarm and self.alarm else []

    def _check(self, size: int) -> None:
        """Open the quick ways in, and look for trouble in the reference if it no longer has this `size`."""
        watch, options = self.watch, self.settings.options
        assert watch is not None
        layout, epoch, scanner = watch.layout, watch.epoch, watch.scanner
        tabular = watch.window.values.ndim == 2 and not isinstance(options.kernel, Graph)
        self.shape = watch.window.values.shape[1:] if tabular and layout.takes_arrays and not options.explains else None
        self.keyed = layout if layout.keyed and not options.explains else None
        self.direct = scanner if scanner and scanner.takes(len(layout.slots)) else None
        if epoch.size <= size or not epoch.reference.width:
            return
        reference = epoch.reference[: epoch.size].widened(len(layout.slots))
        if "columns" not in self.warned:
            self.warned += ("columns",)
            if (
                unknown := [key for key in options.min_effect if key not in layout.columns]
                if isinstance(options.min_effect, dict)
                else []
            ):
                self.warnings += (f"min_effect names {unknown[0]!r}, which no sample has had so far.",)
        if layout.categories and "text" not in self.warned and (reason := layout.not_categories(reference.values)):
            self._warn("text", reason)
        if not options.trend and "reference" not in self.warned:
            values, numeric = epoch.baseline.residuals(reference)[0], watch.context.numeric(reference.width)
            if (column := shapes.wandering(values, numeric, SIGNS[self.settings.direction])) is not None:
                subject = "The stream" if reference.width == 1 else f"Feature {layout.columns[column]!r}"
                self._warn("reference", _WANDERING.format(subject))

    def _count_skipped(self, batch: Batch) -> None:
        """Warn when the gaps of one column have kept the others from being watched for long."""
        runs = np.diff(batch.positions, prepend=-1, append=batch.length) - 1 if batch.skipped else np.zeros(1, int)
        carried, self.skipped = self.skipped, int(runs[-1]) + self.skipped * (not len(batch.rows))
        for run in np.flatnonzero(runs):
            before = carried * (run == 0)
            if before < read.DEAD_RUN <= before + runs[run]:
                column = batch.skipped[int(runs[:run].sum()) + read.DEAD_RUN - before - 1]
                if column is not None:
                    self.warnings += (read.DEAD_COLUMN.format(column=column, count=read.DEAD_RUN),)

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            self.warned, self.warnings = (*self.warned, topic), (*self.warnings, message)


def check_context(context: Context) -> None:
    """Refuse a season on the clock for a stream that has no dates."""
    for period in context.settings.options.periods:
        if isinstance(period, timedelta) and not context.dated:
            Grid().timeline.in_samples(period)
