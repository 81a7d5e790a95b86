"""What a crossing means: how the latest rows differ from the normal ones, whether that counts, or is a return."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.description import Description, describe, level_and_spread, matters
from scanb_plugins.core.description.evidence import findings, noise_ceiling
from scanb_plugins.core.description.moments import present
from scanb_plugins.core.model.seasons import seasonal
from scanb_plugins.core.scan.baseline import Baseline
from scanb_plugins.core.scan.options import SIGNS, OnlineOptions
from scanb_plugins.core.scan.rows import Rows
from scanb_plugins.core.search.relations import followed
from scanb_plugins.core.table.known import design
from scanb_plugins.core.table.layout import Layout

LAST = 5
"""So many rows say where a column that wanders stands."""
_COMPARED = 1_024
_MARGIN = 3.0
"""The standard errors by which a level has clearly moved. The question is asked again and again."""
_LEFT = 0.2
"""A change is over when this share of it is left, give or take the noise."""


class Normal(NamedTuple):
    """What a stream was like: some of its `rows`, the `last` ones, and the columns that were `sloped`."""

    rows: Rows
    last: Rows
    sloped: frozenset[int]

    def first(self, count: int) -> "Normal":
        """With no more than so many rows, which keep no others alive."""
        return Normal(self.rows[:count].copy(), self.last.copy(), self.sloped)


class Incident(NamedTuple):
    """An alarm that no return has closed yet, and what was `normal` before it."""

    alarm: int
    change_point: int
    kind: str
    column: int | None
    """Its position, if it is one column of numbers."""
    normal: Normal


@dataclass(frozen=True)
class Comparison:
    """The `normal` rows beside a later `block`."""

    normal: Normal
    block: Rows
    baseline: Baseline
    layout: Layout

    @cached_property
    def sides(self) -> tuple[Points, Points]:
        """Both in the user's units, as they would have been at the time of the latest row."""
        before, after, last = map(self._now, (self.normal.rows, self.block, self.normal.last))
        for column in self.baseline.wandering:  # its steps, about where it stood on each side
            for side, start in ((before, last if len(last) else before[-LAST:]), (after, after[:3])):
                if len(standing := present(start[:, column])):
                    side[:, column] = np.median(standing) + np.diff(side[:, column], prepend=side[0, column])
        return before, after

    def _now(self, rows: Rows) -> Points:
        baseline = self.baseline.with_slopes(self.normal.sloped)
        return baseline.moved(rows.widened(self.block.width), self.block[-1:]).copy()

    @cached_property
    def _decoded(self) -> tuple[Points, Points, tuple[object, ...], dict[int, tuple[object, ...]]]:
        before, after = self.sides
        if not self.layout.categories:
            return before, after, self.layout.columns, {}
        rows, categories = self.layout.decoded(np.concatenate([before, after]))
        return rows[: len(before)], rows[len(before) :], self.layout.columns, categories

    @cached_property
    def description(self) -> Description:
        """How they differ."""
        return describe(*self._decoded, self.layout.origin)

    def place(self, name: Hashable) -> int | None:
        """The position of the one column of numbers that has this name."""
        if self.layout.columns.count(name) != 1 or not self.block.width:
            return None
        return None if (column := self.layout.columns.index(name)) in self._decoded[3] else column

    def counts(self, settings: OnlineOptions) -> bool:
        """Whether the change goes in the user's `direction`, and is as large as their `min_effect`."""
        if settings.direction != "both" and self._heading() * SIGNS[settings.direction] <= 0:
            return False
        effect, origin = settings.options.min_effect, self.layout.origin
        return not effect or matters(*self._decoded, effect, origin, description=self.description, margin=_MARGIN)

    def undoes(self, earlier: Normal, kind: str, column: int | None) -> bool:
        """Whether the block is back at what was normal `earlier`, before a change of this kind in this column."""
        back = replace(self, normal=earlier)
        if kind != "level" or column is None:
            away = replace(back, block=self.normal.rows)
            return away._evidence() > 0 and back._evidence() < _LEFT * self._evidence()
        (usual, spread), (recent, _) = (level_and_spread(each.sides[0][:, column]) for each in (back, self))
        latest, gap = self._latest(column, spread), abs(recent - usual)
        allowed = min(_LEFT * gap + 2 * spread / math.sqrt(max(len(latest), 1)), gap / 2)
        return abs(level_and_spread(latest)[0] - usual) < allowed

    def explained(self, past: Rows) -> Description:
        """The description, with the level now. Neither level is one that the block or the `past` has not reached."""
        found = self.description
        if found.detail is not None or (column := self.place(found.column)) is None:
            return found
        if relation := self._relation(column):
            return replace(found, kind="relation", detail=relation[0], before=relation[1], after=relation[2])
        if found.kind in ("level", "spread", "distribution") and self._reshaped(column):
            return replace(found, kind="season", before=None, after=None)
        if found.kind != "level":
            return found
        before, spread = level_and_spread(self.sides[0][:, column])
        latest = self._latest(column, spread)
        earlier = present((past + self.normal.rows.widened(past.width)).widened(column + 1).values[:, column])
        reached = present(self.block.values[:, column])[-len(latest) :]
        before = before if self.baseline.features else np.clip(before, earlier.min(), earlier.max())
        after = np.clip(level_and_spread(latest)[0], reached.min(), reached.max())
        origin = 0.0 if self.layout.origin is None else self.layout.origin[column]
        return replace(found, before=float(origin + before), after=float(origin + after))

    def _latest(self, column: int, spread: float) -> Floats:
        """The longest end of the block that has one level: it doubles while its halves agree (Lepski's method)."""
        values, count = present(self._now(self.block)[:, column]), 1
        while count < len(values):
            later, earlier = values[-count:], values[-2 * count : -count]
            error = max(spread, float(later.std())) * math.sqrt(1 / len(later) + 1 / len(earlier))
            if count > 1 and abs(later.mean() - earlier.mean()) > _MARGIN * error:
                break
            count *= 2
        return values[-count:]

    def _evidence(self) -> float:
        """For a difference of any kind, beyond what noise gives."""
        before, after, columns, categories = self._decoded
        if not self.block.width:
            return 0.0
        totals = np.array([sum(each.evidence for each in found) for found in findings(before, after, categories)])
        return float(np.maximum(totals - noise_ceiling(len(columns)), 0).sum())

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

    def _relation(self, column: int) -> tuple[Hashable, float, float] | None:
        """The driver that what is left of the block follows, beside any step, with its coefficient before and now."""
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
        return self.layout.columns[baseline.features[driver][0]], before, after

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
