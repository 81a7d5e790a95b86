"""Questions about a stream's rows that are asked only at a calibration or a crossing."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.baseline.forecast import Forecast, Rows, trends
from scanb_plugins.core.baseline.seasons import seasonal
from scanb_plugins.core.description import Description, describe, matters
from scanb_plugins.core.null import dependence
from scanb_plugins.core.scan.options import OnlineOptions
from scanb_plugins.core.table.layout import Layout

_SIGNS = {"both": 0, "up": 1, "down": -1}
_COMPARED = 1_024
_MARGIN = 3.0
"""The standard errors by which a level has clearly moved. The question is asked again and again."""
_ABRUPT = 4
"""A change that is found in so few samples is a jump, however a line might fit it."""
_OUTSTANDING = 4.0
"""The largest of eight Gaussian steps is so many times the others' root mean square in about one block in 20."""
_LEAD = 32
"""A bend is looked for within so many times the block that showed it."""
_EVIDENT_STEP = 50.0
"""The χ² of a step within a warm-up, whose noise is poorly known."""


@dataclass(frozen=True)
class Comparison:
    """A `reference` beside a later `block`, under one forecast. `last` is the row before the block, if it is held."""

    reference: Rows
    block: Rows
    last: Rows
    forecast: Forecast
    layout: Layout

    @cached_property
    def sides(self) -> tuple[Points, Points]:
        """Both in the user's units, as they would have been at the block's start with no season."""
        parts, clock = (self.reference.widened(self.block.width), self.block, self.last), self.block.clock[0]
        before, after, last = (self.forecast.adjusted(part, clock) for part in parts)
        for column in self.forecast.walks:  # its steps, about where it stood on each side
            for side, start in ((before, last if len(last) else before), (after, after[:1].copy())):
                side[:, column] = start[-1, column] + np.diff(side[:, column], prepend=side[0, column])
        return before, after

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

    def counts(self, settings: OnlineOptions) -> bool:
        """Whether the change goes in the user's `direction`, and is as large as their `min_effect`."""
        if settings.direction != "both" and self._heading() * _SIGNS[settings.direction] <= 0:
            return False
        effect, origin = settings.options.min_effect, self.layout.origin
        return not effect or matters(*self._decoded, effect, origin, description=self.description, margin=_MARGIN)

    def jump(self) -> int:
        """The block's row at which the leading column jumps, if it is a walk with one outstanding step; or else 0.

        A few lively steps before a jump draw the scan's change point back to them.
        """
        walks = [c for c in self.forecast.walks if self.layout.columns[c] == self.description.column]
        if not walks or len(self.block) < 2 * _ABRUPT:
            return 0
        squares = np.nan_to_num(np.diff(self.forecast.residuals(self.block)[:, walks[0]])) ** 2
        others = (squares.sum() - squares.max()) / (len(squares) - 1)
        return int(squares.argmax()) + 1 if squares.max() > _OUTSTANDING**2 * others else 0

    def moved(self) -> dict[int, int]:
        """The columns whose level has clearly moved, each with its sign."""
        before, after = self.sides
        before = before[:: 1 + len(before) // _COMPARED]
        with np.errstate(all="ignore"):
            move = np.median(after, axis=0) - (centre := np.median(before, axis=0))
            clear = np.abs(move) > _MARGIN * np.abs(before - centre).mean(axis=0) / math.sqrt(len(after))
        signs = {column: int(np.sign(move[column])) for column in np.flatnonzero(clear).tolist()}
        return signs | dict.fromkeys(np.flatnonzero(np.isnan(move)).tolist(), 0)

    def _heading(self) -> float:
        """Where one number went: by its level if that clearly moved, and otherwise by its spread."""
        before, after = (np.where(side[:, 0] == side[:, 0], side[:, 0], -np.inf) for side in self.sides)
        ordered = np.sort(before)

        def scores(values: Floats) -> Floats:
            ranks = ordered.searchsorted(values) + ordered.searchsorted(values, "right")
            return np.asarray(ndtri((ranks + 1) / (2 * len(ordered) + 2)))

        old, new = scores(ordered[:: 1 + len(ordered) // _COMPARED]), scores(after)
        move = float(new.mean() - old.mean())
        if abs(move) * math.sqrt(len(new)) >= 2.5 * old.std() or np.count_nonzero(np.diff(old)) < 2:
            return move
        return float(np.mean((new - old.mean()) ** 2) - old.var())

    def explained(self, run: Rows) -> tuple[Description, int | None]:
        """The description, or that of a bend or a new seasonal shape if the baseline shows one.

        `run` ends with the block. With a bend comes the number of rows since it began.
        """
        found = self.description
        if found.kind not in ("level", "spread", "distribution") or found.detail is not None:
            return found, None
        if self.layout.columns.count(found.column) != 1:
            return found, None
        column = self.layout.columns.index(found.column)
        if self._reshaped(column):
            return replace(found, kind="season", before=None, after=None), None
        run = run[-max(trends.CELLS, _LEAD * len(self.block)) :]  # in a longer one, a brief step is blurred into a bend
        gradual = found.kind == "level" and len(self.block) > _ABRUPT and len(run) >= trends.FEWEST
        if gradual and column not in self.forecast.walks and (bent := slope_change(run, self.forecast, column)):
            return replace(found, kind="slope", before=bent[1], after=bent[2]), bent[0]
        return found, None

    def _reshaped(self, column: int) -> bool:
        """Whether the block spans a cycle, and what is left of it is not level but follows the season's own shape."""
        pattern = self.forecast.patterns.get(column)
        if not pattern or len(self.block) < max(pattern.periods[0], 8):
            return False
        left = np.nan_to_num(self.forecast.residuals(self.block)[:, column])
        shape = seasonal(pattern.seasons, self.forecast.grid(self.block.clock))
        shape = (shape - shape.mean()) / (shape.std() or 1)
        return bool(abs(left @ shape) / len(left) > max(abs(left.mean()), left.std() / 2))


def slope_change(run: Rows, forecast: Forecast, column: int) -> tuple[int, float, float] | None:
    """For how many rows a column has had a new slope, and the old and the new in its own units by the sample."""
    if not (bent := trends.bend(forecast.residuals(run)[:, column], run.clock)):
        return None
    old = forecast.trends[column].slope if column in forecast.trends else 0.0
    step, scale = float(np.median(np.diff(run.clock))), forecast.scale(column)
    level = np.nanmedian(forecast.deseasonalised(run[-trends.FEWEST :])[:, column]) if scale.power != 1 else 0.0
    here, *moved = scale.inverse(level + step * np.array([0, old, old + bent[1]])).tolist()
    return len(run) - bent[0], moved[0] - here, moved[1] - here


def later_step(rows: Rows, forecast: Forecast, numeric: Points) -> int:
    """The row at which a warm-up holds an evident step, such as the end of a brief incident, or 0."""
    if len(rows) < trends.FEWEST or not rows.width or dependence.few_values(np.sort(rows.values, axis=0)).all():
        return 0
    course = trends.Course.of(np.where(numeric, forecast.deseasonalised(rows), 0), rows.clock)
    evidence = np.where(course.straight, 0, course.step)
    return int(course.place[evidence.argmax()]) if evidence.max() > _EVIDENT_STEP else 0


def wandering(reference: Floats, numeric: Points, settings: OnlineOptions) -> int | None:
    """A column of the reference with a trend or a random walk. A move that `direction` ignores is none."""
    column = dependence.wandering(np.where(numeric, reference, 0))
    if column is None or np.sign(reference[-1, column] - reference[0, column]) * _SIGNS[settings.direction] < 0:
        return None
    return column
