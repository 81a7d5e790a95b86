"""A table's columns of numbers: one screen of them all, and a full model for each that shows something."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model.lines import FEWEST_CYCLES
from scanb_plugins.core.model.screen import Screen, screened
from scanb_plugins.core.model.spikes import SPIKE
from scanb_plugins.core.model.timeline import Timeline
from scanb_plugins.core.progress import progress_bar
from scanb_plugins.core.search.column import Column
from scanb_plugins.core.search.request import Request
from scanb_plugins.core.table.held import may_hold, own_samples
from scanb_plugins.core.table.known import Known
from scanb_plugins.core.table.read import Signal

_NEEDLESS = 0.5
"""About so many plain columns get a model by chance. A faint step in the others is the bank's to find."""
_FEWEST = 30


class Models:
    """The models of a `table`, each fitted when it is first asked for by its column's position."""

    def __init__(self, table: Signal, timeline: Timeline, known: Known | None, request: Request) -> None:
        self.table, self.timeline, self.known, self.request = table, timeline, known, request
        self._fitted: dict[int, Column] = {}
        self.parts: list[tuple[int, Column]] = []
        """The models of parts between sure breaks, with their columns' positions. A part follows its whole."""

    @cached_property
    def numbers(self) -> list[int]:
        """The positions of the columns of numbers that vary."""
        values, categories = self.table.values, self.table.categories
        if not self.table.columns:
            return []
        enough = np.sum(~np.isnan(values), axis=0) >= 2 * self.request.shortest
        varying = np.flatnonzero(enough & (np.fmin.reduce(values) < np.fmax.reduce(values))).tolist()
        return [position for position in varying if categories.get(position, (False, True)) == (False, True)]

    @cached_property
    def screen(self) -> Screen:
        """What one pass shows of the `numbers`."""
        return screened(self.table.values[:, self.numbers], self.request.options.measures_dependence)

    @cached_property
    def held(self) -> dict[int, Ints]:
        """The rows of the own samples of each column that holds its readings."""
        values = self.table.values
        holding = np.flatnonzero(may_hold(values)).tolist() if self.numbers else []
        found = {position: own_samples(values[:, position]) for position in holding if position in self.numbers}
        return {each: rows for each, rows in found.items() if len(rows) < np.sum(~np.isnan(values[:, each]))}

    def __getitem__(self, position: int) -> Column:
        if position not in self._fitted:
            rows = self.held.get(position, np.flatnonzero(~np.isnan(self.table.values[:, position])))
            self._fitted[position] = self._column(position, rows, self.timeline.own(rows))
        return self._fitted[position]

    def _column(self, position: int, rows: Ints, timeline: Timeline, periods: Sequence[float] = ()) -> Column:
        request, values = self.request, self.table.values[rows, position]
        options = replace(request.options, dependence="none") if request.white else request.options
        shortest = max(SPIKE, request.shortest * len(rows) // int(np.ptp(rows) + 1))
        return Column(
            values,
            rows,
            timeline,
            options,
            shortest if position in self.held else request.shortest,
            self.known,
            periods,
        )

    def part(self, position: int, whole: Column, start: int, end: int) -> Column:
        """A model of the rows from `start` to `end` alone, unless the `whole` one suits them or they are too few."""
        own = np.arange(*np.searchsorted(whole.rows, [start, end]))
        if self.known or len(own) < max(_FEWEST, 2 * whole.shortest) or whole.suits(own):
            return whole
        timeline = whole.timeline.at(own)
        if timeline.seen < FEWEST_CYCLES * max(whole.periods, default=0) or not np.ptp(whole.terms.raw[own]):
            return whole
        self.parts.append((position, self._column(position, whole.rows[own], timeline, whole.periods)))
        return self.parts[-1][1]

    @cached_property
    def needed(self) -> dict[int, Column]:
        """Those that the search needs, by position."""
        options, positions = self.request.options, self.numbers
        if positions and not (options.periods or self.known):
            shows = self.screen.shows(_NEEDLESS, always=1) | np.isin(positions, list(self.held))
            automatic = self.request.has_bank or options.trend or options.finds_seasons
            positions = [*compress(positions, shows)] if automatic else []
        fitted = {}
        with progress_bar(self.request.progress, "baseline", "columns", len(positions)) as advance:
            for position in positions:
                fitted[position] = self[position]
                advance(1)
        return fitted

    def steady(self) -> Floats:
        """The table in its own units, with no seasons and no polynomial trend."""
        values = self.table.values.copy()
        for position, column in self.needed.items():
            terms, fit = column.terms, column.fit
            if terms.periods or fit.effects.any() or self.known:
                trend = fit.effects @ terms.series.terms
                seen = np.flatnonzero(~np.isnan(values[:, position]))
                values[seen, position] = terms.link.inverse(terms.steady - trend + trend.mean())[column.at(seen)]
        return values
