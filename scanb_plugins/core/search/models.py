"""A table's columns of numbers: one screen of them all, and a full model for each that shows something."""

from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.baseline.timeline import Timeline
from scanb_plugins.core.model.screen import Screen, screened
from scanb_plugins.core.progress import progress_bar
from scanb_plugins.core.search.column import Column
from scanb_plugins.core.search.request import Request
from scanb_plugins.core.table.known import Known
from scanb_plugins.core.table.read import Table

_NEEDLESS, _ALWAYS = 2.0, 3
"""About so many plain columns get a model by chance, so that one without has no step at its share of alpha. So many
get one whatever they show."""


class Models:
    """The models of a `table`, each fitted when it is first asked for by its column's position."""

    def __init__(self, table: Table, timeline: Timeline, known: Known | None, request: Request) -> None:
        self.table, self.timeline, self.known, self.request = table, timeline, known, request
        self._fitted: dict[int, Column] = {}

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

    def __getitem__(self, position: int) -> Column:
        if position not in self._fitted:
            request, values = self.request, self.table.values[:, position]
            options = replace(request.options, dependence="none") if request.white else request.options
            rows = np.flatnonzero(~np.isnan(values))
            self._fitted[position] = Column(values[rows], rows, self.timeline, options, request.shortest, self.known)
        return self._fitted[position]

    @cached_property
    def needed(self) -> dict[int, Column]:
        """Those that the search needs, by position."""
        options, positions = self.request.options, self.numbers
        if positions and not (options.periods or self.known):
            automatic = self.request.has_bank or options.trend or options.finds_seasons
            showing = (
                positions
                if len(positions) <= _ALWAYS
                else [*compress(positions, self.screen.shows(_NEEDLESS, _ALWAYS))]
            )
            positions = showing if automatic else []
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
                trend = fit.effects[0] @ terms.model.terms
                values[column.rows, position] = terms.link.inverse(terms.steady - trend + trend.mean())
        return values
