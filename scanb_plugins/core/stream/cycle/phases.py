"""The life cycle of a stream's tests: warm up, watch, and learn again, with the work spread over the updates."""

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from typing import Any

from scanb_plugins.core.stream.cycle.diagnosis import LAST, Comparison, Normal
from scanb_plugins.core.stream.cycle.epoch import Epoch
from scanb_plugins.core.stream.cycle.incidents import LATEST, Incidents
from scanb_plugins.core.stream.cycle.window import Window
from scanb_plugins.core.stream.forecast.learning import chosen_at_once
from scanb_plugins.core.stream.loops.scanner import Scanner
from scanb_plugins.core.stream.options import Context
from scanb_plugins.core.stream.rows import Rows
from scanb_plugins.core.stream.steps import Job
from scanb_plugins.core.table.layout import Layout

_PACE, _OVERHEAD, _LONGEST = 800, 200, 256
"""An update learns from about so many values. A column costs as much as so many more, and no job takes more updates."""
_STEPS = 8
"""A job has about so many steps for each column."""


class Phase(StrEnum):
    """Where a stream is in its life cycle."""

    WARMING = auto()
    """Nothing is known yet, so nothing is tested."""
    CALIBRATING = auto()
    """A reference is complete, and its tests are being made. Any runs are still tested."""
    WATCHING = auto()
    """The runs are tested, and the samples are scanned against a reference."""
    RELEARNING = auto()
    """After an alarm, the runs are tested while a new reference is gathered."""
    MEASURING = auto()
    """After a change that was set aside, the same tests go on, and its size is measured until it is the reference."""


@dataclass(slots=True)
class Cycle:
    """A stream's rows and tests. To feed it, write rows to the window from `count` up to `due`, and `advance`.

    Rows join the reference and the history only after they have left every block, so a change is never compared with
    itself. Its fields are replaced and not changed, so a shallow copy can take a step that may fail. The scanner's
    memory is the exception: `wake` works it out again from the window.
    """

    context: Context
    layout: Layout
    epoch: Epoch
    window: Window
    phase: Phase = Phase.WARMING
    incidents: Incidents = field(default_factory=Incidents)
    count: int = 0
    ratio: float = math.nan
    """The last statistic over its threshold."""
    threshold: float = math.nan
    # The rest follows from those, and is not stored.
    scanner: Scanner | None = None
    due: int = 0
    """The row count at which there is something to conclude, or 0 if the stream is not awake."""
    end: int = 0
    """The row count at which the epoch ends."""
    cut: int = 0
    """The rows that then leave the scan. They are known before, so the next epoch can be made in steps."""
    job: Job[Any] | None = None
    busy: int = 0
    """The row count from which there is `work` to do."""
    pace: int = 1
    """The steps of it that an update takes."""

    @property
    def warmup_left(self) -> int:
        """The rows to go before the scan has a reference, or has rested."""
        window = self.window
        return max((window.start - window.held if self.epoch.size else window.wait + self._lag) - self.count, 0)

    @property
    def _lag(self) -> int:
        """The updates in which a new reference is calibrated. A young history is learned from again in them."""
        return min(self._room(0 if self.epoch.history.long else len(self.epoch.history.rows)), _LONGEST // 4)

    def _room(self, rows: int) -> int:
        """The updates that it takes to learn from so many rows."""
        width = self.epoch.reference.width
        fitted = chosen_at_once(width) if self.epoch.history.long else width
        return min(
            (rows * fitted + _OVERHEAD * width) // _PACE,
            _LONGEST,
        )

    def wake(self) -> None:
        """Build the tests if they are needed, take them through the window, and plan the epoch's end."""
        self.scanner = self.scanner or Job(self.epoch.scanner(self.context)).result()
        if self.scanner:
            window = self.window = replace(
                self.window, start=max(self.window.start, self.context.settings.options.lags)
            )
            self._expect(self.scanner)
            self.scanner.reset(window.since, window.start, window.age)
            self.scanner.feed(window.rows(0, self.count), math.inf)
        self.plan()

    def _expect(self, scanner: Scanner) -> None:
        """Tell the runs of the open incidents, unless they know."""
        if scanner.runs is None or scanner.incidents is self.incidents:
            return
        rows, scanner.incidents = self.epoch.reference[: self.epoch.size or None][-3 * LAST :], None
        now = self._comparison(Normal.of(rows, self.epoch.baseline), rows)
        seasons = (
            now.place(each.column)
            for own in self.incidents.open
            for each in own.moves.values()
            if each.kind == "season"
        )
        # In the end, a level that wanders would pass through its old band by chance.
        passed = self.epoch.baseline.wandering if self.epoch.size > LATEST else ()
        bands = {c: band for c, band in self.incidents.bands(now) if c < rows.width and c not in passed}
        scanner.runs.expect(bands, [column for column in seasons if column is not None and column < rows.width])
        scanner.incidents = self.incidents

    def plan(self) -> None:
        """Set `cut` and `end`, and make room."""
        settings, window, self.job = self.context.settings, self.window, None
        self.cut = end = window.wait
        if window.study:
            self.cut, end = 0, window.study
        elif self.phase is Phase.CALIBRATING:
            end += self._lag
        elif self.phase is Phase.WATCHING:
            self.cut = window.old + max(self.epoch.stride(settings), self._room(len(self.epoch.history.rows)))
            end = self.cut + settings.reach(max(self.epoch.size, len(self.epoch.reference) + self.cut - window.old))
        self.end, self.busy = max(end, self.count + 1), self.cut
        width = len(self.layout.slots)
        steps = _STEPS * chosen_at_once(width) + 2 * width if self.epoch.history.long else _STEPS * width
        self.pace = 1 + steps // (self.end - min(max(self.cut, self.count), self.end - 1))
        if not window.study and self.phase not in (Phase.CALIBRATING, Phase.WATCHING):
            self.busy = self.end
        self.window = window.fitted(self.count, self.end, len(self.layout.slots) * (window.values.ndim == 2))
        self._schedule()

    def _schedule(self) -> None:
        """Set `due`. A return, and the size of a change that was set aside, are looked at as the rows grow."""
        self.due = self.end
        if self.incidents.underway or (self.phase is Phase.MEASURING and self.context.settings.options.min_effect):
            step = 1 << max(
                self.count.bit_length() - 3 - bool(self.incidents.underway), 0
            )  # 4 or 8 times as they double
            self.due = min(self.end, (self.count // step + 1) * step)

    def work(self) -> Job[Any]:
        """Take a few steps towards the next epoch, once its rows are known. All should fit before it begins."""
        epoch, window = self.epoch, self.window
        if self.job is None:
            leaving = window.rows(window.old, self.cut)
            self.job = Job(epoch.studied(self.context) if window.study else epoch.renewed(leaving, self.context))
        self.job.take(self.pace)
        self.busy = self.end if self.job.done else self.cut
        return self.job

    def advance(self, stop: int) -> int:
        """Take the rows written before `stop`, or those up to a crossing. Returns how many."""
        start = self.count
        if self.scanner is None:
            self.count, self.ratio, self.threshold = stop, math.nan, math.nan
        else:
            taken, self.ratio = self.scanner.feed(self.window.rows(self.count, stop))
            self.count, self.threshold = self.count + taken, self.scanner.threshold
        return self.count - start

    def _comparison(self, normal: Normal, block: Rows) -> Comparison:
        return Comparison(normal, block, self.epoch.baseline, self.layout)

    def _position(self, row: int) -> int:
        """In the stream, of a row of the window or of one before it."""
        return max(int(self.window.positions[max(row, 0)]) + min(row, 0), 0)

    def _past(self, stop: int, most: int) -> Rows:
        """At `most` so many of the rows that came last before the window's row `stop`."""
        window, earlier = self.window, self.epoch.history.rows
        if not len(earlier):
            return window.rows(max(stop - most, 0), max(stop, 0))
        if stop < window.old:
            return earlier[: stop - window.old][-most:]
        return (earlier[-most:] + window.rows(window.old, stop))[-most:]

    def _run(self, stop: int, most: int) -> Rows:
        """As `_past`, but none from before the last change."""
        at = len(self.epoch.history.rows) + stop - self.window.old
        return self._past(stop, min([most, *(at - each for each in self.epoch.history.breaks if each < at)]))

    def _rescan(self, start: int, held: int = 0) -> None:
        """Start the scan again from this row, with no alarm."""
        self.window = replace(self.window, start=max(self.window.start, start), age=0, held=held)
        self.ratio = math.nan
        self.wake()

    def _flush(self, change: int, first: int = 0) -> None:
        """Start the window again at a change, or at a later `first` row, and send the rows before to the history.

        The block was picked for being unusual, which after a false alarm would breed another. So it fills half of the
        next reference at most.
        """
        settings, epoch, window = self.context.settings, self.epoch, self.window
        kept = max(change, first, self.count - settings.warm_up // 2, window.old)
        history = epoch.history.extended(window.rows(window.old, kept), epoch.capacity(settings), [change - window.old])
        self.epoch = replace(epoch, history=history)
        self.window = replace(window.part(kept, self.count), wait=epoch.warm_up(settings), since=kept - change)
        self.count -= kept
        self.phase = Phase.WATCHING if epoch.size else Phase.RELEARNING

    def _restart(self, change: int, first: int = 0, closed: int | None = None) -> None:
        """Go on from a change, with a new reference unless it is kept. The history is studied in the next updates.

        If the incident that began at a position is `closed`, the reference from before it is used again.
        """
        settings = self.context.settings
        if settings.keeps and self.epoch.size:
            self._freeze()
        self._flush(change, first)
        if self.epoch.frozen and settings.keeps:
            self.window = replace(self.window, start=self.count + settings.rest)
        else:
            self._forget()
        former, later = self.epoch.former, max((each.change_point for each in self.incidents.open), default=-1)
        study = min(self.count + 1 + self._room(len(self.epoch.history.rows)), self.window.wait - 1)
        study = max(study, self.count + 1) * bool(self.epoch.capacity(settings))
        self.window = replace(self.window, study=study)
        if former and former.until is not None and closed is not None and closed >= former.until > later:
            self.epoch = replace(self.epoch, former=former._replace(until=None), idle=0)
            self.window = replace(self.window, wait=max(study, self.count) + 1)
        self.wake()

    def _freeze(self) -> None:
        """Keep the reference as it is. What is learned from now on may be of keys that came after it."""
        reference = self.epoch.reference[: self.epoch.size].widened(self.window.rows(0, 0).width)
        self.epoch = replace(self.epoch, frozen=True, reference=reference)

    def _forget(self) -> None:
        """Give up the reference for the rows in the window."""
        idle = max(self.window.wait - self.count, 0) // 20 * 20  # rounded, so that more calibrations are remembered
        self.epoch = self.epoch.restarted(self.window.rows(0, self.count), self.scanner, idle)
        self.scanner, self.phase = None, Phase.RELEARNING

    def _adopt_study(self) -> None:
        self.epoch, self.scanner = self.work().result()
        self.window = replace(self.window, study=0)
        self.wake()

    def _renew(self, cut: int) -> int | None:
        """Let the rows before `cut` leave the scan, and go on to the next epoch. Returns any column that creeps."""
        window = self.window = replace(self.window, study=0)
        if cut != self.cut:
            self.cut, self.job = cut, None
        self.epoch, scanner, creep = self.work().result()
        self.scanner, self.phase = scanner or self.scanner, Phase.WATCHING
        assert self.scanner is not None
        old = min(max(self.scanner.reach, self.context.settings.options.lags), cut)
        age = 0 if scanner else window.age + max(cut - window.start, 0)
        start, since = max(window.start - cut, 0) + old, window.since + cut - old
        held = window.held if window.start >= cut else 0
        self.incidents = self.incidents.at(self._position(self.count - 1))
        self.window = replace(window.part(cut - old, self.count), old=old, start=start, age=age, since=since, held=held)
        self.count -= cut - old
        return creep  # type: ignore[no-any-return]
