"""The alarms that are open, and how their columns come back: on their way, home, or settled short of it."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.description import Move
from scanb_plugins.core.description.moments import autocorrelation, inflation, without_spikes
from scanb_plugins.core.stream.cycle.diagnosis import MARGIN, Comparison, Normal, latest
from scanb_plugins.core.stream.loops.runs import STAY

_OPEN = 8
"""The most incidents that are followed."""
_FEWEST = 3
"""A level is back on no fewer samples."""
_NEAR = 1 / 3
"""However wide its noise, a level is not back while more than this share of its move is left."""
_CLEAR = 4 / 3
"""A level that is so many bands away does not stay in its band by chance."""
_BRIEF = 10
"""A state of fewer rows is the edge of an incident, and nothing to return to."""
_SOONEST, LATEST = 16, 256
"""A return is judged to have settled after no fewer rows than the first, and a faint one after the second."""


class Incident(NamedTuple):
    """An `alarm` that no return has closed yet, with its `moves`, and what was `normal` before them.

    From the position `until`, it is the new normal. One that began in the first warm-up has no alarm, and ends unsaid.
    """

    alarm: int | None
    change_point: int
    until: int
    moves: Mapping[Hashable, Move]
    normal: Normal

    def is_back(self, name: Hashable, now: Comparison, evident: bool = False) -> bool:
        """Whether a column is within its noise of normal in the block. If its return must be `evident`, it must also
        have come most of the way from the rows before."""
        back, move = replace(now, normal=self.normal), self.moves[name]
        if move.kind != "level" or (column := now.place(name)) is None:
            return back.evidence(name, move.detail) < (
                min(1, _NEAR * now.evidence(name, move.detail)) if evident else 1
            )
        home, offsets = back.level(column), back.residuals(column)[-STAY:]
        gap, offsets = abs(_centre(now, back, column) - home.centre), offsets - home.centre
        if len(offsets) < _FEWEST or np.abs(offsets).max() > 1.5 * home.band() + 1e-6 * gap:
            return False
        return bool(
            abs(offsets.mean()) <= min(home.band(len(offsets)), _NEAR * gap if evident else math.inf) + 1e-6 * gap
        )

    def was_away(self, name: Hashable, now: Comparison) -> bool:
        """Whether a column clearly differed from normal in the rows before the block."""
        away, move = replace(now, normal=self.normal, block=now.normal.rows, moved={}), self.moves[name]
        if move.kind != "level" or (column := now.place(name)) is None:
            return away.evidence(name, move.detail) > 1
        home = away.level(column)
        return abs(_centre(now, away, column) - home.centre) > home.band(
            1 if column in self.normal.slow else len(away.block)
        )

    def nears(self, name: Hashable, now: Comparison, left: float = 1.0) -> bool:
        """Whether the block is nearer to normal in a column than the rows before it, with at most this share `left`."""
        if self.moves[name].kind != "level" or (column := now.place(name)) is None:
            return self.was_away(name, now) and self.is_back(name, now, evident=True)
        back = replace(now, normal=self.normal)
        home, values = back.level(column), back.residuals(column)
        if not len(values):
            return False
        distance = abs(float(latest(values, home.band() / MARGIN).mean()) - home.centre)
        return distance < left * abs(_centre(now, back, column) - home.centre)


class Return(NamedTuple):
    """Some `columns` have been heading for normal since the position `began`, from where they were while `away`."""

    began: int
    columns: tuple[Hashable, ...]
    away: Normal


@dataclass(frozen=True)
class Incidents:
    """The `open` ones, the latest last, and the return that is `underway`."""

    open: tuple[Incident, ...] = ()
    underway: Return | None = None

    def at(self, position: int) -> "Incidents":
        """Without those that have become the new normal."""
        kept = tuple(each for each in self.open if position < each.until)
        return self if len(kept) == len(self.open) else replace(self, open=kept)

    def _of(self, name: Hashable) -> list[Incident]:
        """Those that a column's move may end. Only levels can be told apart under a later incident."""
        own = [each for each in self.open if name in each.moves]
        return [each for each in own if each is own[-1] or each.moves[name].kind == "level" == own[-1].moves[name].kind]

    def joined(self, now: Comparison, position: int) -> "Incidents":
        """With the columns whose return shows that they went with a recent incident, although its alarm missed them."""
        if not self.open or position > (last := self.open[-1]).change_point + LATEST:
            return self
        known = {name for each in self.open for name in each.moves}
        moves = {each.column: Move(each.column, "level") for each in now.description.moves if each.kind == "level"}
        wider = last._replace(moves=moves)
        moves = {
            name: move
            for name, move in moves.items()
            if name not in known and wider.was_away(name, now) and wider.nears(name, now)
        }
        return replace(self, open=(*self.open[:-1], last._replace(moves={**last.moves, **moves}))) if moves else self

    def returning(self, now: Comparison, position: int) -> list[Hashable]:
        """The columns whose moves, at this position, are returns. On its way a level may be told as a spread.

        A level that drifts leaves an old normal behind by itself. So a return must go most of the way.
        """
        underway = self.underway.columns if self.underway else ()

        def returns(move: Move, incident: Incident) -> bool:
            name, drifting = move.column, now.baseline.slow.keys() | now.baseline.sloped
            if incident.moves[name].kind != "level" or name in underway:
                return incident.nears(name, now)
            left = _NEAR if now.place(name) in drifting and position > incident.change_point + LATEST else 1
            return move.kind == "level" and incident.was_away(name, now) and incident.nears(name, now, left)

        return [
            move.column for move in now.description.moves if any(returns(move, each) for each in self._of(move.column))
        ]

    def drifted(self, now: Comparison, began: int) -> "Incidents":
        """With the return that a new slope has been making since a position, if the block is half way home."""
        for each in () if self.underway else self.open:
            away = each.normal._replace(rows=now.normal.rows, last=now.normal.last).kept(LATEST)
            since, sloped = replace(now, normal=away), now.baseline.sloped - each.normal.sloped
            names = [name for name, move in each.moves.items() if move.kind == "level" and now.place(name) in sloped]
            if names := [name for name in names if each.was_away(name, since) and each.nears(name, since, 0.5)]:
                return self.returned(began, names, away)
        return self

    def returned(self, began: int, columns: list[Hashable], away: Normal) -> "Incidents":
        """With these columns on their way back."""
        earlier = self.underway.columns if self.underway else ()
        if earlier and not set(columns).isdisjoint(earlier):
            assert self.underway
            began, _, away = self.underway
        return replace(self, underway=Return(began, tuple(dict.fromkeys([*earlier, *columns])), away))

    def opened(self, incident: Incident, now: Comparison) -> "Incidents":
        """With a new one. A column leaves the earlier ones that it had come back from unseen.

        It does not join the new one if what it leaves is no state to come back to.
        """
        moves, kept = dict(incident.moves), []
        for each in self.open:
            away = {
                name: move
                for name, move in each.moves.items()
                if name not in incident.moves or each.was_away(name, now)
            }
            kept += [each._replace(moves=away)] * bool(away)
            for name in away.keys() & moves.keys():
                if len(incident.normal.rows) < _BRIEF or "level" not in (away[name].kind, moves[name].kind):
                    del moves[name]
        kept += [incident._replace(moves=moves)] * bool(moves)
        return Incidents(tuple(kept[-_OPEN:]), self._without(incident.moves))

    def ended(self, now: Comparison) -> Incident | None:
        """The earliest whose columns are all back, in the rows since the return began."""
        columns = self.underway.columns if self.underway else ()
        for each in self.open:
            ends = any(each is other for name in columns for other in self._of(name))
            if ends and all(
                each.is_back(name, now, evident=name in columns and each.was_away(name, now)) for name in each.moves
            ):
                return each
        return None

    def closed(self, incident: Incident) -> "Incidents":
        """Without one that has ended, and without its columns in those that came after it."""
        at = next(at for at, each in enumerate(self.open) if each is incident)
        later = [
            each._replace(moves={k: v for k, v in each.moves.items() if k not in incident.moves})
            for each in self.open[at:]
        ]
        return Incidents((*self.open[:at], *(each for each in later if each.moves)), self._without(incident.moves))

    def _without(self, names: Mapping[Hashable, Move]) -> Return | None:
        columns = tuple(each for each in self.underway.columns if each not in names) if self.underway else ()
        return self.underway._replace(columns=columns) if self.underway and columns else None

    def settled(self, now: Comparison, rows: int) -> dict[int, float] | None:
        """The columns that have stopped short of normal, so many `rows` into the return, with how far they came.

        None while one may still be on its way.
        """
        assert self.underway
        short: dict[int, float] = {}
        for name in self.underway.columns if rows >= _SOONEST else ():
            column, own = now.place(name), self._of(name)
            if column is None or not own or any(each.is_back(name, now) for each in own):
                continue
            if (travel := _travel(now.residuals(column), now.level(column).centre, rows)) is None:
                return None
            short |= {column: travel} if travel > MARGIN else {}
        return dict(sorted(short.items(), key=lambda each: -each[1])) if short or rows >= LATEST else None

    def bands(self, now: Comparison) -> Iterator[tuple[int, tuple[float, float]]]:
        """The normal band of each column whose level is clearly away from it in the block, and has yet to turn back."""
        seen = set(self.underway.columns if self.underway else ())
        for each in self.open[::-1]:
            back = replace(now, normal=each.normal)
            for name in each.moves.keys() - seen:
                column = now.place(name)
                if column is None or column in now.baseline.sloped - each.normal.sloped:
                    continue  # its residuals have since lost a trend, which hides where it was
                if each.moves[name].kind == "level" and len(values := back.residuals(column)):
                    home = back.level(column)
                    if (gap := abs(float(np.median(values)) - home.centre)) > _CLEAR * home.band():
                        band = min(home.band(), _NEAR * gap) + 1e-6 * gap
                        yield column, (home.centre - band, home.centre + band)
            seen |= each.moves.keys()


def _centre(now: Comparison, other: Comparison, column: int) -> float:
    """A column's level before the block, with the slopes that an `other` comparison expects."""
    if now.normal.sloped != other.normal.sloped:
        now = replace(now, normal=now.normal._replace(sloped=other.normal.sloped))
    return now.level(column).centre


def _travel(values: Floats, origin: float, rows: int) -> float | None:
    """In standard errors, how far the later half of some values is from where they started, so many `rows` ago.

    None if it still has a slope, or is too short to show the slope that would have brought it there.
    """
    values = without_spikes(values[len(values) // 2 :])
    if len(values) < _SOONEST // 2:
        return None if rows < LATEST else 0.0
    clock, travel = np.arange(len(values)) - (len(values) - 1) / 2, abs(values.mean() - origin)
    values = (values - values.mean()) / (travel or 1)
    slope = values @ clock / (clock @ clock)
    left = values - slope * clock
    noise = math.sqrt(left @ left / (len(left) - 2) * inflation(autocorrelation(left))) + 1e-9
    error = noise / math.sqrt(clock @ clock)
    if abs(slope) > 2.5 * error or (rows < LATEST and 5 * error > 1 / rows):
        return None
    return math.sqrt(len(values)) / noise if travel else 0.0
