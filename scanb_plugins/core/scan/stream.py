"""The life of a reference: learned, grown, and started again after an alarm."""

import math
from dataclasses import dataclass, field

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.errors import SHORT_REFERENCE
from scanb_plugins.core.scan import diagnosis
from scanb_plugins.core.scan.scanner import Scanner
from scanb_plugins.core.scan.settings import FULL_REFERENCE, MAX_REFERENCE, Settings

_TURNOVER = 1_024
_REMEMBERED = 1_000
_STRETCHES = 16
_VALUES = 2_000_000


@dataclass
class Progress:
    """Where a stream stands. With the rows, it is all that is needed to build the scan again."""

    count: int = 0
    """The rows held: the reference, then the samples that may still be in a block."""
    size: int = 0
    """The rows of the reference, or 0 while it warms up."""
    first: int = 0
    """The first row that the scan has taken or will take."""
    given: int = 0
    """The rows that `fit` gave. The stream need not follow on from them."""
    age: int = 0
    """The samples that the scan took before row `first`, and that are no longer held."""
    idle: int = 0
    """The samples spent on this warm-up, which count towards the run length."""
    frozen: bool = False
    streak: int = 0
    """How many short runs in a row held a trend, with the trend's sign."""
    warned: bool = False
    earlier: dict[str, Floats] = field(default_factory=dict)
    """The evidence of dependence from past references, which a young reference lacks."""


@dataclass(frozen=True)
class Crossing:
    """An alarm: the times of the sample that raised it and of the change, and each column's share in it."""

    time: int
    statistic: float
    threshold: float
    change_point: int
    shares: Floats


class Stream:
    """Takes rows and raises alarms. To feed it, write rows and their times from `count` on, up to `due`, and `advance`.

    Samples join the reference only after they have left every block, so a change is never compared with itself.
    """

    def __init__(self, settings: Settings, rows: Points, times: Ints, progress: Progress) -> None:
        self.settings, self.rows, self.times, self.progress = settings, rows, times, progress
        self.categorical: Points | None = None
        self.scanner: Scanner | None = None
        self.due = 0
        self.ratio = math.nan
        """The last statistic over its threshold."""
        self.trouble: tuple[str, int | None] | None = None
        """Why the promise cannot be kept, and in which column, until the adapter has said so."""

    @classmethod
    def start(cls, settings: Settings, reference: Points) -> "Stream":
        """A stream with a given reference, which may be empty. Of a long one, even stretches are kept."""
        most = max(min(MAX_REFERENCE, _VALUES // max(1, reference[:1].size)), FULL_REFERENCE, settings.least)
        if len(reference) > most:
            length = -(-most // _STRETCHES)
            starts = np.linspace(0, len(reference) - length, _STRETCHES).astype(int)
            reference = reference[(starts[:, None] + np.arange(length)).ravel()]
        count = len(reference)
        progress = Progress(count, idle=settings.warm_up - count)
        if count >= settings.least:
            progress = Progress(count, count, count, count, frozen=settings.keeps)
        stream = cls(settings, reference, np.zeros(count, dtype=np.int64), progress)
        if 0 < count < SHORT_REFERENCE:
            stream._complain("short")
        elif settings.run < SHORT_REFERENCE:
            stream._complain("hasty")
        return stream

    def wake(self) -> None:
        """Build the scan if there is a reference but no scan yet, and make room up to `due`."""
        progress, settings = self.progress, self.settings
        if progress.size and self.scanner is None:
            self._calibrate()
            self._replay()
        if self.scanner is None:
            self.due = settings.warm_up
        elif progress.count < progress.first:
            self.due = progress.first
        elif (size := self._next_size()) > progress.size:
            self.due = size + settings.reach(size)
        else:
            self.due = progress.first + self.scanner.memory + self.scanner.ring + self._turnover(self.scanner)
        self.due = max(self.due, progress.count + 1)
        if not self.due <= len(self.rows) <= 4 * self.due:
            rows = np.empty((self.due, *self.rows.shape[1:]), dtype=self.rows.dtype)
            rows[: progress.count] = self.rows[: progress.count]
            self.rows, self.times = rows, np.resize(self.times, self.due)

    def widen(self, categorical: Points) -> None:
        """Take note of the keys of a stream of dicts. A new key was absent from every row so far."""
        self.categorical = categorical
        if (extra := len(categorical) - self.rows.shape[1]) > 0:
            self.rows = np.hstack([self.rows, np.full((len(self.rows), extra), np.nan)])

    def advance(self, stop: int) -> tuple[int, Crossing | None]:
        """Take the rows written before `stop`, or up to a crossing. Returns how many, and the alarm if there is one."""
        progress, scanner = self.progress, self.scanner
        start = progress.count
        if scanner is None or start < progress.first:
            self.ratio = math.nan
        else:
            stop, self.ratio = scanner.feed(self.rows, start, stop)
        progress.count = stop
        if scanner is not None and self.ratio > 1:
            return stop - start, self._cross(scanner)
        if stop == self.due:
            self._maintain()
        return stop - start, None

    def extend(self, rows: Points, times: Ints) -> list[Crossing]:
        """Feed many rows."""
        crossings, done = [], 0
        while done < len(rows):
            count = self.progress.count
            room = min(self.due - count, len(rows) - done)
            self.rows[count : count + room] = rows[done : done + room]
            self.times[count : count + room] = times[done : done + room]
            taken, crossing = self.advance(count + room)
            done += taken
            if crossing:
                crossings.append(crossing)
        return crossings

    def _next_size(self) -> int:
        return self.progress.size if self.progress.frozen else self.settings.grown(self.progress.size)

    @staticmethod
    def _turnover(scanner: Scanner) -> int:
        """Old rows go in whole turns of the scan's ring, so that a replay rounds exactly as the first pass did."""
        return -(-_TURNOVER // scanner.ring) * scanner.ring

    def _maintain(self) -> None:
        progress, scanner = self.progress, self.scanner
        if scanner is None or self._next_size() > progress.size:
            self._adopt(self._next_size() if scanner else progress.count)
        elif progress.count > progress.first:
            self._drop(progress.size, progress.first + self._turnover(scanner))
            progress.first, progress.age = progress.size, progress.age + self._turnover(scanner)
        self.wake()

    def _adopt(self, size: int) -> None:
        """Make the first `size` rows the reference."""
        progress = self.progress
        progress.size, progress.age = size, 0
        progress.first = max(progress.given, size - self._calibrate().memory)
        self._replay()

    def _calibrate(self) -> Scanner:
        progress, settings = self.progress, self.settings
        reference = self.rows[: progress.size]
        rate = 1 / max(settings.run - progress.idle, 3)
        self.scanner = Scanner(reference, settings, rate, progress.earlier, self.categorical)
        if not progress.warned and (column := diagnosis.wandering(reference, self.categorical, settings)) is not None:
            self._complain("wandering", column)
        return self.scanner

    def _replay(self) -> None:
        progress = self.progress
        assert self.scanner is not None
        self.scanner.reset(progress.age)
        if progress.first < progress.count:
            self.scanner.feed(self.rows, progress.first, progress.count, math.inf)

    def _drop(self, start: int, stop: int) -> None:
        count = self.progress.count
        self.progress.count = left = count - (stop - start)
        self.rows[start:left], self.times[start:left] = self.rows[stop:count], self.times[stop:count]

    def _cross(self, scanner: Scanner) -> Crossing | None:
        progress, settings = self.progress, self.settings
        count, change = progress.count, progress.count - scanner.duration()
        reference, block = self.rows[: progress.size], self.rows[change:count]
        crossing = None
        if diagnosis.heads(reference, block, settings.direction):
            shares = diagnosis.shares(reference, block, self.categorical)
            statistic = self.ratio * scanner.threshold
            crossing = Crossing(
                int(self.times[count - 1]), statistic, scanner.threshold, int(self.times[change]), shares
            )
        else:
            self.ratio = math.nan
        if settings.keeps:
            self._drop(progress.size, count)
            progress.frozen, progress.age, progress.first = True, 0, progress.size + (settings.rest if crossing else 0)
            scanner.reset()
        else:
            self._relearn(scanner, change)
        self.wake()
        return crossing

    def _relearn(self, scanner: Scanner, change: int) -> None:
        """Start a reference from the samples since `change`.

        They were picked for being unusual, which after a false alarm would breed another. So they fill half of the
        warm-up at most.
        """
        old, settings = self.progress, self.settings
        trend = diagnosis.trend(self.rows[old.given : change], self.categorical, settings)
        streak = trend + old.streak * (trend * old.streak > 0)
        self._drop(0, max(change, old.count - settings.warm_up // 2))
        earlier = {name: np.r_[min(seen[0], _REMEMBERED), seen[1:]] for name, seen in scanner.evidence.items()}
        idle = settings.warm_up - old.count
        self.progress, self.scanner = (
            Progress(old.count, idle=idle, streak=streak, warned=old.warned, earlier=earlier),
            None,
        )
        if abs(streak) >= diagnosis.STREAK:
            self._complain("wandering")

    def _complain(self, trouble: str, column: int | None = None) -> None:
        if not self.progress.warned:
            self.progress.warned, self.trouble = True, (trouble, column)
