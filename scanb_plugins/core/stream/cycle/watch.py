"""What a stream makes of a crossing: an alarm, a return, or a change that is set aside."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from scanb_plugins.core.arrays import Ints
from scanb_plugins.core.description import Description, Move
from scanb_plugins.core.stream.alarm import Alarm
from scanb_plugins.core.stream.calibration.peaks import LASTING
from scanb_plugins.core.stream.cycle import shapes
from scanb_plugins.core.stream.cycle.diagnosis import LAST, Comparison, Normal
from scanb_plugins.core.stream.cycle.epoch import CREEP, TURNOVER, Epoch, Former
from scanb_plugins.core.stream.cycle.incidents import LATEST, Incident, Return
from scanb_plugins.core.stream.cycle.phases import Cycle, Phase
from scanb_plugins.core.stream.forecast.history import shortfall
from scanb_plugins.core.stream.loops.runs import STAY
from scanb_plugins.core.stream.loops.scanner import Scanner
from scanb_plugins.core.stream.options import FULL_REFERENCE, MAX_HISTORY

_SAMPLES = 5
_ANCHOR, _NORMAL = 1_024, 256
"""The rows kept of an anchor, and of what was normal before an incident."""
_ABRUPT = 4
"""A change that is found in so few samples is a jump, however a line might fit it."""
_BURST = 3
"""The fewest rows whose median a run starts from."""
_LEFT = 0.2
"""A change that raised no alarm is over when this share of it is left, give or take the noise."""


@dataclass(slots=True)
class Watch(Cycle):
    """A life cycle that raises alarms. `conclude` must follow each `advance`."""

    def conclude(self) -> Alarm | None:
        """Deal with a crossing, a return or the end of the epoch, if the last row brought one."""
        if self.scanner and self.ratio > 1:
            return self._cross(self.scanner)
        if self.count < self.due:
            return None
        window = self.window
        alarm = self._review() or self._measure()
        if self.window is not window:  # the cycle has started again
            return alarm
        if self.count >= self.end:
            return self._end_epoch()
        self._schedule()
        return None

    def _cross(self, scanner: Scanner) -> Alarm | None:
        window, least = self.window, self.context.settings.min_size
        self.incidents = self.incidents.at(self._position(self.count - 1))
        if scanner.runs and scanner.by_runs and (column := scanner.runs.returned) is not None:
            change = max(self.count - max(STAY, least), 0)
            away = self.epoch.reference[: self.epoch.size or None][-3 * LAST :]
            return self._turn([self.layout.columns[column]], change, Normal.of(away, self.epoch.baseline))
        duration, ages = scanner.evidence()
        change = max(self.count - duration, 0)
        if window.held and not scanner.by_runs and change <= window.start + 1:
            change = max(min(change, window.start - window.held), 0)
        if self.count - change >= least:
            return self._judge(change, ages, scanner.runs.moved() if scanner.runs and scanner.by_runs else {})
        self._rescan(change + least - 1, held=least - 1)  # it counts if the scan still sees it from there on
        return None

    def _judge(self, change: int, ages: Ints, moved: Mapping[int, float]) -> Alarm | None:
        """Raise an alarm for the change at this row, or set it aside. It is abrupt if some columns have `moved`."""
        settings, now = self.context.settings, self._compared(change, moved)
        # A change that was set aside is no state to return from, so returns go by the rows just before.
        recent = replace(now, normal=self._recent(change)) if moved or self.epoch.anchor else now
        self.incidents = self.incidents.joined(recent, self._position(change))
        returning = self.incidents.returning(recent, self._position(change)) if self.incidents.open else []
        if returning and len(returning) == len(recent.description.moves):
            return self._turn(returning, change, recent.normal.kept(_NORMAL))
        if moved and not returning and (self._returned(now, change) or self._ends_burst(now, change, ages)):
            self._flush(change)
            self.epoch = self.epoch if settings.options.min_effect else replace(self.epoch, anchor=None)
        elif not moved and self._goes_on(now, change):
            self.epoch = replace(self.epoch, history=replace(self.epoch.history, fresh=MAX_HISTORY))
            self.ratio, self.job = math.nan, None
            return self._renewed(self.count)
        elif now.counts(settings):
            if returning:
                self.incidents = self.incidents.returned(self._position(change), returning, recent.normal.kept(_NORMAL))
            return self._raise(now, change, ages, returning)
        elif moved or self.phase is not Phase.MEASURING:
            self.epoch = replace(self.epoch, anchor=now.normal.kept(_ANCHOR))
            self._flush(change)
            self.phase = Phase.MEASURING
        self._rescan(self.count)
        return None

    def _compared(self, change: int, moved: Mapping[int, float]) -> Comparison:
        epoch, recent = self.epoch, self._recent(change)
        normal = epoch.anchor or (recent._replace(rows=epoch.reference[: epoch.size]) if epoch.size else recent)
        return replace(self._comparison(normal, self.window.rows(change, self.count)), moved=moved)

    def _recent(self, change: int) -> Normal:
        """What the stream was like just before a row."""
        rows = self._run(change, _NORMAL)
        rows = rows if len(rows) else self.window.rows(0, 1)
        return Normal.of(rows, self.epoch.baseline)

    def _goes_on(self, now: Comparison, change: int) -> bool:
        """Whether the last alarm's level has gone on moving along one line, which the baseline has yet to take in."""
        epoch, column = self.epoch, now.place(now.description.column)
        run = self._run(self.count, TURNOVER)
        told = column is not None and column == epoch.suspect and not epoch.anchor and len(run) < TURNOVER
        if not (told and self.context.settings.options.trend) or column is None or column in epoch.baseline.sloped:
            return False
        if (bend := shapes.bend(run, epoch.baseline, column, self.count - change)) and bend.rows == len(run):
            return True
        both = self._past(self.count, len(run) + len(self._run(self.count - len(run), _NORMAL)))
        return shapes.bend(both, epoch.baseline, column, len(run), self.count - change) is not None

    def _returned(self, now: Comparison, change: int) -> bool:
        """Whether the stream had left the normal rows that are still in use, and is back at them."""
        if not (self.epoch.frozen or self.epoch.anchor) or not change:
            return False
        return _undoes(
            now, now.normal._replace(rows=(rows := self.window.rows(0, change)[-_NORMAL // 8 :]), last=rows[-LAST:])
        )

    def _ends_burst(self, now: Comparison, change: int, ages: Ints) -> bool:
        """Whether a run is back at the level of `min_size` rows before it. What came between was too brief to count."""
        past = self._past(change, self.context.settings.min_size - 1 + LAST)
        before, burst = (now.normal._replace(rows=rows, last=rows) for rows in (past[:LAST], past[-_BURST:]))
        return bool(len(past) and np.diff(ages).max(initial=1) == 1) and _undoes(replace(now, normal=before), burst)

    def _raise(self, now: Comparison, change: int, ages: Ints, returning: list[Hashable] | None = None) -> Alarm:
        """Make the record of an alarm, open its incident, and start again. The `returning` columns are told later."""
        settings, found = self.context.settings, now.explained(self._past(change, MAX_HISTORY))
        if returning:
            found = Description.of([each for each in found.moves if each.column not in returning], found.contributions)
        found, duration = self._shaped(found, now, self.count - change, ages)
        alarm = self._alarm(found, duration, ages)
        if settings.direction == "both" and not settings.keeps:
            recent = replace(now, normal=self._recent(change))
            normal = recent.normal if now.moved else now.normal
            self._open(alarm.index, alarm.change_point, found, normal, recent)
            self._shelve(alarm.change_point)
        self.epoch = replace(self.epoch, anchor=None, suspect=now.place(found.column))
        self._restart(self.count - duration)
        return alarm

    def _shelve(self, began: int) -> None:
        """Keep the reference for the end of the incident that `began` at a position."""
        epoch, opened = self.epoch, any(each.change_point == began for each in self.incidents.open)
        if epoch.size or (epoch.former and epoch.former.until is None):
            rows = epoch.reference[: epoch.size] if epoch.size or not epoch.former else epoch.former.rows
            self.epoch = replace(epoch, former=Former(rows, began) if opened else None)

    def _open(self, alarm: int | None, began: int, found: Description, normal: Normal, recent: Comparison) -> None:
        """An incident lasts until the stream has been away for twice as long as it had been seen before."""
        seen = len(self.epoch.history.rows) + self.count
        moves = {
            each.column: Move(each.column, each.kind.replace("slope", "level"), detail=each.detail)
            for each in found.moves
        }
        until = began + (seen if alarm is None else max(2 * seen, FULL_REFERENCE))
        if self.epoch.reference.width:
            self.incidents = self.incidents.opened(Incident(alarm, began, until, moves, normal.kept(_NORMAL)), recent)

    def _shaped(self, found: Description, now: Comparison, duration: int, ages: Ints) -> tuple[Description, int]:
        """What changed, and how many rows ago. The model may read a change of level as a bend."""
        if now.moved and np.diff(ages).max(initial=1) > 1:
            return Description.of([Move(each.column, "season") for each in found.moves], found.contributions), duration
        column, gradual = now.place(found.column), found.kind == "level" and duration > _ABRUPT
        if not (gradual and column is not None and self.context.settings.options.trend):
            return found, duration
        if bend := shapes.bend(self._run(self.count, TURNOVER), self.epoch.baseline, column, duration):
            return replace(found, kind="slope", before=bend.before, after=bend.after), bend.rows
        return found, duration

    def _alarm(self, found: Description, duration: int, ages: Ints) -> Alarm:
        positions = self.window.positions[: self.count]
        samples = tuple(at for at in positions[-1 - ages[ages < self.count][:_SAMPLES]].tolist() if at >= 0)
        began, statistic = self._position(self.count - duration), self.ratio * self.threshold
        return Alarm(int(positions[-1]), began, statistic, **vars(found), samples=samples)

    def _turn(self, columns: list[Hashable], change: int, away: Normal) -> Alarm | None:
        """Follow some columns that are heading back to normal."""
        self.incidents = self.incidents.returned(self._position(change), columns, away)
        self.epoch, self.ratio = replace(self.epoch, anchor=None), math.nan
        assert self.incidents.underway
        self._resume(self.incidents.underway, change)
        return self._review()

    def _resume(self, underway: Return, first: int, closed: Incident | None = None) -> None:
        """Start again from a row of a return. Its rows are one change, but the end of a long one is another."""
        began = min(self._row(underway.began), first)
        if closed and first - began > LASTING:  # the model has yet to learn that its slope has ended
            self._restart(first)
        else:
            self._restart(began, first, closed.change_point if closed else None)

    def _row(self, position: int) -> int:
        """In the window, of a position in the stream. It is negative if that came before."""
        positions = self.window.positions[: self.count]
        return int(positions.searchsorted(position)) + min(position - int(positions[0]), 0)

    def _review(self) -> Alarm | None:
        """The alarm for the return that is underway, if it has closed an incident or has settled short of that."""
        if (underway := self.incidents.underway) is None:
            return None
        rows = self.count - self._row(underway.began)
        now = self._comparison(underway.away, self._past(self.count, min(rows, 2 * LATEST)))
        if incident := self.incidents.ended(now):
            return self._close(incident, underway, now, min(rows, STAY))
        if (short := self.incidents.settled(now, rows)) is None:
            return None
        settings, now = self.context.settings, replace(now, block=now.block[-(rows // 2) :], moved=short)
        for each in self.incidents.open if short and settings.options.min_effect else ():
            # What is left of a change may be too small to be one.
            if not (
                each.moves.keys().isdisjoint(underway.columns) or replace(now, normal=each.normal).counts(settings)
            ):
                return self._close(each, underway, now, len(now.block))
        self.incidents = replace(self.incidents, underway=None)
        if short and now.counts(settings):
            return self._returned_to(underway, now)
        self.wake()
        return None

    def _close(self, incident: Incident, underway: Return, now: Comparison, rows: int) -> Alarm | None:
        """End an incident, whose columns have been back for so many rows."""
        self.incidents, sizes = self.incidents.closed(incident), {}
        for name, move in incident.moves.items():
            if name in underway.columns and move.kind == "level" and (column := now.place(name)) is not None:
                away = now.level(column)
                sizes[column] = abs(now.residuals(column)[-1] - away.centre) / (away.band() or 1) + 1e-100
        if incident.alarm is None:
            self._resume(underway, self.count - rows, incident)
            return None
        moved = dict(sorted(sizes.items(), key=lambda each: -each[1]))
        alarm = self._returned_to(underway, replace(now, block=now.block[-rows * bool(moved) :], moved=moved), incident)
        return replace(alarm, recovers=incident.alarm, lasted=alarm.change_point - incident.change_point)

    def _returned_to(self, underway: Return, now: Comparison, closed: Incident | None = None) -> Alarm:
        """Make the record of a return that has come to rest in the block, and start again. It opens no incident."""
        self._crossed(1.0)
        began = self._row(underway.began)
        alarm = self._alarm(
            now.explained(self._past(began, MAX_HISTORY)), self.count - began, np.arange(len(now.block))
        )
        self._resume(underway, self.count - len(now.block), closed)
        return alarm

    def _measure(self) -> Alarm | None:
        """The alarm for changes that were set aside, if the latest rows have come far enough."""
        settings, rows = self.context.settings, self.count - self.window.old
        if not (settings.options.min_effect and self.epoch.anchor):
            return None
        rows = max(rows // 2 if self.phase is Phase.MEASURING else min(rows, settings.largest), settings.min_size)
        if rows > self.count or not (now := self._compared(self.count - rows, {})).counts(settings):
            return None
        change = -self.window.since if self.phase is Phase.MEASURING else self.count - rows
        if (
            len(returning := self.incidents.returning(now, self._position(self.count - rows)))
            == len(now.description.moves)
            > 0
        ):
            return self._turn(returning, self.count - rows, now.normal.kept(_NORMAL))
        self._crossed(1.0)
        return self._raise(now, change, np.arange(rows))

    def _crossed(self, ratio: float) -> None:
        """Give a statistic to an alarm that no test raised."""
        self.ratio, self.threshold = math.nextafter(ratio, math.inf), math.log(self.context.settings.run)

    def _end_epoch(self) -> Alarm | None:
        settings, phase = self.context.settings, self.phase
        if self.window.study:
            self._adopt_study()
            return None
        if phase in (Phase.WATCHING, Phase.CALIBRATING):
            return self._renewed(self.cut)
        if self.count < self.window.wait or (phase is Phase.WARMING and self._prolonged()):
            self.plan()
            return None
        if phase is Phase.MEASURING and settings.keeps:
            self._freeze()
        elif step := self._step():
            return self._stepped(*step)
        elif phase is Phase.MEASURING:
            self._forget()
        self.epoch = self.epoch if settings.options.min_effect else replace(self.epoch, anchor=None)
        if self.epoch.size or not self._lag:
            return self._renewed(self.count)
        self.phase, self.window = Phase.CALIBRATING, replace(self.window, wait=self.count)
        self.wake()
        return None

    def _prolonged(self) -> bool:
        """Whether the first warm-up must go on for a named season."""
        settings, dated = self.context.settings, self.context.dated
        if len(self.epoch.history.rows) or self.epoch.baseline.periods or self.count >= MAX_HISTORY:
            return False
        needed = shortfall(settings.options, self.window.clock[: self.count], dated)
        self.window = replace(self.window, wait=min(self.count + needed, MAX_HISTORY))
        return bool(needed)

    def _step(self) -> tuple[int, dict[int, float]] | None:
        """The row at which the coming reference holds a step, and its columns."""
        settings, window, first = self.context.settings, self.window, self.phase is Phase.WARMING
        if not window.rows(0, 0).width or (
            settings.options.periods if first else not settings.tests_runs or self.epoch.floors
        ):
            return None
        rows = window.rows(0, self.count)
        searched = self.context.numeric(rows.width)
        searched[[*self.epoch.baseline.slow, *(c for c, each in self.epoch.tails.items() if each.hold > 1)]] = (
            False  # a filter soon forgets their steps, and their runs are tested
        )
        step, moved = shapes.last_step(self.epoch.baseline.residuals(rows)[0], searched, settings.min_size, not first)
        return (step, moved) if moved else None

    def _stepped(self, step: int, moved: dict[int, float]) -> Alarm | None:
        """A step in the first warm-up raises no alarm. If most rows came before it, nor does its return."""
        if self.phase is not Phase.WARMING:
            self._crossed(1.0)
            return self._judge(step, np.arange(self.count - step), moved)
        if 2 * step > self.count and self.context.settings.direction == "both" and not self.context.settings.keeps:
            now = self._compared(step, moved)
            self._open(None, self._position(step), now.description, now.normal, now)
        self._restart(step)
        return None

    def _renewed(self, cut: int) -> Alarm | None:
        last, creep = self.epoch, self._renew(cut)
        alarm = None if creep is None else self._crept(creep, last)
        if self.incidents.open and self.epoch.baseline.sloped:
            run = self._run(self.count, FULL_REFERENCE)
            now = self._comparison(Normal.of(run[: 3 * LAST], self.epoch.baseline), run[-STAY:])
            self.incidents = self.incidents.drifted(now, self._position(self.count - len(run)))
        self.wake()
        return alarm

    def _crept(self, column: int, last: Epoch) -> Alarm | None:
        """The alarm for a line that the baseline has just taken in, unless it has yet to move far enough."""
        epoch, name = self.epoch, self.layout.columns[column]
        run = epoch.history.run + self.window.rows(self.window.old, self.count)
        first, quarter = run[: len(run) // 4], len(run) // 4
        normal = epoch.anchor or Normal.of(first, last.baseline).kept(_ANCHOR)
        now = self._comparison(normal, run[-quarter:])
        if not now.counts(self.context.settings):
            self.epoch = replace(epoch, anchor=normal)
            return None
        self.epoch = replace(epoch, anchor=None)
        bend = shapes.bend(run, epoch.baseline.with_slopes(last.baseline.sloped), column, len(run) // 2)
        duration, before, after = bend or (len(run), None, None)
        self._crossed(epoch.baseline.forecasts[column].evidence / CREEP)
        found = Description.of([Move(name, "slope", before, after)], now.description.contributions)
        return self._alarm(found, duration, np.arange(_SAMPLES))


def _undoes(back: Comparison, away: Normal) -> bool:
    """Whether each column that moved has come from some rows `away` to about its normal level."""
    now = replace(back, normal=away)
    for column in back.moved:
        home, values = back.level(column), back.residuals(column)
        gap = abs(now.level(column).centre - home.centre)
        if not (len(values) and abs(values.mean() - home.centre) < min(_LEFT * gap + home.band(len(values)), gap / 2)):
            return False
    return True
