"""What came and went: episodes, which have a break at each end, and spikes, which are too short for any."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.description.breaks import levels_beside
from scanb_plugins.core.description.expectation import Expectation
from scanb_plugins.core.description.moments import level_and_spread
from scanb_plugins.core.description.words import counted, episode, place, spike
from scanb_plugins.core.model.spikes import running_median
from scanb_plugins.core.search.analysis import Analysis

_LEFT, _NOISE = 0.3, 3.0
"""An episode is over when what is left is under this share of its depth, and so many deviations of the noise."""
_STEPS = 6
"""An episode has at most so many breaks."""
_FAR = 5.5
"""A spike is so many standard deviations out. Gaussian noise is, once in 25 million samples."""


@dataclass(frozen=True)
class Episode:
    """A stretch in which a column left its level, and after which it came back. It prints as a sentence.

    Attributes
    ----------
    start, end
        The breaks at its two ends, so that it is `signal[start:end]`.
    column
        The column.
    before, during
        Its level just before, and its mean level in the episode.
    start_time, end_time
        The times of the episode's first and last samples, if the signal has times.
    extremes
        The levels furthest from `before` that it reached, in order: one, or two if it went both ways.
    """

    start: int
    end: int
    column: Hashable
    before: float
    during: float
    start_time: Any = None
    end_time: Any = None
    extremes: tuple[float, ...] = ()

    def __str__(self) -> str:
        span = f"{place(self.start, self.start_time)} to {place(self.end - 1, self.end_time)}"
        went = episode(self.column, self.before, *self.extremes or [self.during])
        return f"{span}: {went} for {counted(self.end - self.start, 'sample')}"


@dataclass(frozen=True)
class Spike:
    """A sample far from its neighbours, which counted for nothing. It prints as a sentence.

    Attributes
    ----------
    index, time
        Its position, and its time if the signal has times.
    column
        The column.
    value, expected
        What it was, and what the baseline had there.
    """

    index: int
    time: Any
    column: Hashable
    value: float
    expected: float

    def __str__(self) -> str:
        return f"{place(self.index, self.time)}: {spike(self.column, self.value, self.expected)}"


def episodes(analysis: Analysis, bounds: list[int], changes: Sequence[Any]) -> list[Episode]:
    """Those among the `changes` at these bounds, by their starts."""
    table, found = analysis.table, []
    for position, name in enumerate(table.columns):
        own = [i for i, each in enumerate(changes) if (name, "level") in (move[:2] for move in each.moves)]
        if len(own) < 2 or table.columns.count(name) > 1:
            continue
        edges = [0, *(bounds[i + 1] for i in own), analysis.n]
        levels = np.array([levels_beside(analysis, position, *edges[i : i + 3]) for i in range(len(own))])
        for first, last in _returns(np.array(edges), levels, table.values[:, position]):
            inside = (levels[first:last, 1] + levels[first + 1 : last + 1, 0]) / 2
            during = float(np.average(inside, weights=np.diff(edges[first + 1 : last + 2])))
            start, end = changes[own[first]].index, changes[own[last]].index
            before, reached = float(levels[first, 0]), levels[first : last + 1].ravel()[1:-1]
            away = np.abs(reached - before)
            ends = sorted(
                {int(reached.argmax()), int(reached.argmin())}
                if reached.min() < before < reached.max()
                else {int(away.argmax())}
            )
            extremes = tuple(float(reached[at]) for at in ends if away[at] > _LEFT * away.max())
            found.append(Episode(start, end, name, before, during, table.time(start), table.time(end - 1), extremes))
    return sorted(found, key=lambda each: each.start)


def _returns(edges: Floats, levels: Floats, values: Floats) -> Iterator[tuple[int, int]]:
    """The first and last of some steps that add up to nothing. The shortest go first, and none outlasts its flanks."""
    steps, pairs = levels[:, 1] - levels[:, 0], []
    for first in range(len(steps)):
        away = np.cumsum(steps[first : first + _STEPS])
        noise = _NOISE * level_and_spread(values[edges[first] : edges[first + 1]])[1] + 1e-6 * abs(away[0])
        back = np.flatnonzero(np.abs(away) < np.minimum(_LEFT * np.maximum.accumulate(np.abs(away)), noise))
        if len(back):
            last = first + int(back[0])
            if 2 * (length := edges[last + 1] - edges[first + 1]) <= edges[last + 2] - edges[first]:
                pairs.append((length, first, last))
    taken = np.zeros(len(steps), bool)
    for _, first, last in sorted(pairs):
        if not taken[first : last + 1].any():
            taken[first : last + 1] = True
            yield first, last


def spikes(analysis: Analysis) -> list[Spike]:
    """Those of every column of numbers, in time order."""
    table, models, found = analysis.table, analysis.models, []
    for i, position in enumerate(models.numbers):
        # The screen's deviation is a little larger than the model's, so its peaks are a little lower.
        plain = position not in analysis.columns and models.screen.peaks[i] < 0.8 * _FAR
        if plain or position in table.categories:
            continue
        column = models[position]
        steady, expectation = column.terms.steady, Expectation.of(column)
        errors = expectation.innovations + column.terms.spikes
        alone = np.abs(steady - running_median(steady)) > np.abs(errors) / 2
        # A stretch of more noise has its own measure of what is far.
        parts = np.split(column.scores, column.rows.searchsorted(analysis.sure[1:-1]))
        limits = _FAR * np.concatenate([np.full(len(part), np.fmax(level_and_spread(part)[1], 1)) for part in parts])
        far = np.flatnonzero((np.abs(column.scores) > limits) & alone)
        expected = expectation.expected()[far] + table.origin[position]
        values = table.values[column.rows[far], position] + table.origin[position]
        for row, value, usual in zip(
            table.rows[column.rows[far]].tolist(), values.tolist(), expected.tolist(), strict=True
        ):
            found.append(Spike(row, table.time(row), table.columns[position], value, usual))
    return sorted(found, key=lambda each: each.index)
