"""What a crossing means: how the latest rows differ from the normal ones, and whether that counts."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.description import Description, Move, describe, level_and_spread, matters
from scanb_plugins.core.description.evidence import findings, noise_ceiling
from scanb_plugins.core.description.moments import present, without_spikes
from scanb_plugins.core.model.seasons import seasonal
from scanb_plugins.core.search.relations import followed
from scanb_plugins.core.stream.forecast.baseline import Baseline
from scanb_plugins.core.stream.options import SIGNS, OnlineOptions
from scanb_plugins.core.stream.rows import Rows
from scanb_plugins.core.table.known import design
from scanb_plugins.core.table.layout import Layout
from scanb_plugins.core.table.read import by_name

LAST = 5
"""So many rows say where a column with a slow level stands."""
MARGIN = 3.0
"""The standard errors by which a level has clearly moved. The question is asked again and again."""
_COMPARED = 1_024


class Normal(NamedTuple):
    """What a stream was like: some of its `rows`, the `last` ones, and the columns that were `sloped` or `slow`."""

    rows: Rows
    last: Rows
    sloped: frozenset[int]
    slow: Mapping[int, float]

    @classmethod
    def of(cls, rows: Rows, baseline: Baseline) -> "Normal":
        """Some rows, under the baseline that is in use. An incident may teach a later one slopes and slow noise."""
        return cls(rows, rows[-LAST:], baseline.sloped, baseline.slow)

    def kept(self, count: int) -> "Normal":
        """With no more than so many rows, which keep no others alive."""
        return self._replace(rows=self.rows[-count:].copy(), last=self.last.copy())


class Level(NamedTuple):
    """Where a column's residuals stood, and their `offsets` from there. A slow level strays by its `spread` too."""

    centre: float
    offsets: Floats
    spread: float = 0.0

    def band(self, count: int = 1) -> float:
        """How far from the centre the mean of so many samples in a row may be, if nothing has changed."""
        count = min(count, max(len(self.offsets) // 4, 1))
        means = np.convolve(self.offsets, np.ones(count) / count, "valid")
        return MARGIN * max(math.hypot(*means.tolist()) / math.sqrt(len(means)), self.spread)


@dataclass(frozen=True)
class Comparison:
    """The `normal` rows beside a later `block`. `moved` has any columns whose level jumped, and how far."""

    normal: Normal
    block: Rows
    baseline: Baseline
    layout: Layout
    moved: Mapping[int, float] = field(default_factory=dict)
    known: dict[tuple[Rows, frozenset[int]], Floats] = field(default_factory=dict)
    """Residuals by their rows and slopes. Comparisons that are made from this one share them."""

    @cached_property
    def _expected(self) -> Baseline:
        return self.baseline.with_slopes(self.normal.sloped)

    def _residuals(self, rows: Rows, column: int) -> Floats:
        if (key := (rows, self.normal.sloped)) not in self.known:
            self.known[key] = self._expected.residuals(rows.widened(self.block.width))[0]
        return self.known[key][:, column]

    def residuals(self, column: int) -> Floats:
        """The block's, without gaps."""
        return present(self._residuals(self.block, column))

    def level(self, column: int) -> Level:
        """The normal one. It is NaN if the column had no value."""
        usual, last = (
            without_spikes(self._residuals(self.normal.rows, column)),
            present(self._residuals(self.normal.last, column)),
        )
        if not len(usual):
            return Level(math.nan, np.zeros(1))
        if not (len(last) and column in self.normal.slow and len(usual) > 1):
            return Level(centre := float(usual.mean()), usual - centre)
        return Level(
            centre := float(np.median(last)),
            usual - centre,
            self.normal.slow[column] * float(np.abs(np.diff(usual)).mean()),
        )

    @cached_property
    def sides(self) -> tuple[Points, Points]:
        """Both in the user's units, as they would have been at the time of the latest row."""
        before, after, last = map(self._now, (self.normal.rows, self.block, self.normal.last))
        for column in self.baseline.wandering | (self.normal.slow.keys() & self.moved.keys()):
            # Its steps, about where it stood on each side.
            for side, start in ((before, last if len(last) else before[-LAST:]), (after, after[:3])):
                if len(standing := present(start[:, column])):
                    side[:, column] = np.median(standing) + np.diff(side[:, column], prepend=side[0, column])
        return before, after

    def _now(self, rows: Rows) -> Points:
        return self._expected.moved(rows.widened(self.block.width), self.block[-1:]).copy()

    @cached_property
    def _decoded(self) -> tuple[Points, Points, tuple[object, ...], dict[int, tuple[object, ...]]]:
        before, after = self.sides
        if not self.layout.categories:
            return before, after, self.layout.columns, {}
        rows, categories = self.layout.decoded(np.concatenate([before, after]))
        return rows[: len(before)], rows[len(before) :], self.layout.columns, categories

    @cached_property
    def description(self) -> Description:
        """How they differ. The levels of the columns that `moved` are left to be `explained`."""
        if not self.moved:
            return describe(*self._decoded, self.layout.origin)
        names, shares = self.layout.columns, np.zeros(len(self.layout.columns))
        shares[list(self.moved)] = np.square(np.minimum(list(self.moved.values()), 1e100))
        moved = dict.fromkeys(names[column] for column in self.moved)
        moves = [Move(name, "distribution" if self.place(name) is None else "level") for name in moved]
        return Description.of(moves, by_name(names, shares / shares.sum()))

    def place(self, name: Hashable) -> int | None:
        """The position of the one column of numbers that has this name."""
        columns = self.layout.columns
        if columns.count(name) != 1 or not self.block.width or name in self.layout.categories:
            return None
        return columns.index(name)

    def counts(self, settings: OnlineOptions) -> bool:
        """Whether the change goes in the user's `direction`, and is as large as their `min_effect`."""
        if settings.direction != "both" and self._heading() * SIGNS[settings.direction] <= 0:
            return False
        effect, origin = settings.options.min_effect, self.layout.origin
        return not effect or matters(*self._decoded, effect, origin, description=self.description, margin=MARGIN)

    def evidence(self, name: Hashable, partner: Hashable = None) -> float:
        """For any difference in a column, or in how it goes with a `partner`, over what noise seldom gives."""
        before, after, columns, categories = self._decoded
        own = [column for column, each in enumerate(columns) if each in (name, partner)]
        coded = [at for at, column in enumerate(own) if column in categories]
        found = findings(before[:, own], after[:, own], coded) if own else [[]]
        return max(sum(each.evidence for each in column) for column in found) / noise_ceiling(max(len(own), 1))

    def explained(self, past: Rows) -> Description:
        """The description, with each level as it is now, within what the block or the `past` has reached."""
        found, past = self.description, (past + self.normal.rows.widened(past.width)).widened(self.block.width)
        moves = [self._explained(move, past) for move in found.moves]
        return Description.of(moves, found.contributions) if moves else found

    def _explained(self, move: Move, past: Rows) -> Move:
        if move.detail is not None or (column := self.place(move.column)) is None:
            return move
        if relation := self._relation(column):
            return Move(move.column, "relation", *relation)
        if move.kind in ("level", "spread", "distribution") and self._reshaped(column):
            return Move(move.column, "season")
        earlier, reached = present(past.values[:, column]), present(self.block.values[:, column])
        if move.kind != "level" or not (len(earlier) and len(reached)):
            return move
        before, spread = level_and_spread(self.sides[0][:, column])
        values = latest(present(self._after[:, column]), spread)
        before = before if self.baseline.features else np.clip(before, earlier.min(), earlier.max())
        after = np.clip(level_and_spread(values)[0], reached[-len(values) :].min(), reached[-len(values) :].max())
        origin = self.layout.origin[column]
        if before == after:
            return Move(move.column)
        return move._replace(before=float(origin + before), after=float(origin + after))

    @cached_property
    def _after(self) -> Points:
        return self._now(self.block)

    def _heading(self) -> float:
        """Where one number went: by its level if that clearly moved, and otherwise by its spread."""
        at = min(set(range(self.block.width)).difference(self.baseline.roles.hidden), default=0)
        before, after = (np.where(side[:, at] == side[:, at], side[:, at], -np.inf) for side in self.sides)
        ordered = np.sort(before)

        def scores(values: Floats) -> Floats:
            ranks = ordered.searchsorted(values) + ordered.searchsorted(values, "right")
            return np.asarray(ndtri((ranks + 1) / (2 * len(ordered) + 2)))

        old, new = scores(ordered[:: 1 + len(ordered) // _COMPARED]), scores(after)
        move = float(new.mean() - old.mean())
        if abs(move) * math.sqrt(len(new)) >= min(2.5, len(new)) * old.std() or np.count_nonzero(np.diff(old)) < 2:
            return move
        return float(np.mean((new - old.mean()) ** 2) - old.var())

    def _relation(self, column: int) -> tuple[float, float, Hashable] | None:
        """The coefficient before and now of the driver that what is left of the block follows, beside any step."""
        baseline, forecast = self.baseline, self.baseline.forecasts.get(column)
        if not (forecast and (effects := forecast.effects)):
            return None
        left, weights = (each[:, column] for each in baseline.residuals(self.block))
        seen, drivers = ~np.isnan(left), design(self.block.values, baseline.features) - effects.centre
        if (found := followed(left[seen], drivers[seen], weights[seen], forecast.taps)) is None:
            return None
        driver, added = found
        level = forecast.link.scale(np.array([level_and_spread(side[:, column])[0] for side in self.sides]))
        slopes = forecast.link.slopes((level - forecast.link.origin) / forecast.link.unit)
        before, after = (slopes * (effects.slopes[driver] + np.array([0, added]))).tolist()
        return before, after, self.layout.columns[baseline.features[driver][0]]

    def _reshaped(self, column: int) -> bool:
        """Whether the block spans a cycle, and what is left of it is not level but follows the season's own shape."""
        forecast = self.baseline.forecasts.get(column)
        if not (forecast and forecast.periods) or len(self.block) < max(forecast.periods[0], 8):
            return False
        usual, left = (self.baseline.residuals(rows)[0][:, column] for rows in (self.normal.rows, self.block))
        left = np.nan_to_num(left - level_and_spread(usual)[0])
        shape = seasonal(forecast.seasons, self.baseline.grid(self.block.clock))
        shape = (shape - shape.mean()) / (shape.std() or 1)
        return bool(abs(left @ shape) / len(left) > max(abs(left.mean()), left.std() / 2))


def latest(values: Floats, spread: float) -> Floats:
    """The longest end of some values that has one level: it doubles while its halves agree (Lepski's method)."""
    count = 1
    while count < len(values):
        later, earlier = values[-count:], values[-2 * count : -count]
        error = max(spread, float(later.std())) * math.sqrt(1 / len(later) + 1 / len(earlier))
        if count > 1 and abs(later.mean() - earlier.mean()) > MARGIN * error:
            break
        count *= 2
    return values[-count:]
