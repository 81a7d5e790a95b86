"""Where a search gets its scans: from the bank, or from a named kernel or cost, which is a bank of one."""

import math
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points, evenly
from scanb_plugins.core.kernel import named
from scanb_plugins.core.kernel.bank import KINDS, RHYTHMS, Bank, Recipe
from scanb_plugins.core.kernel.inputs import Inputs
from scanb_plugins.core.kernel.nystrom import mixture
from scanb_plugins.core.kernel.scan import Scan, standardised
from scanb_plugins.core.search.column import Column
from scanb_plugins.core.search.inputs import Left, inputs_of
from scanb_plugins.core.search.models import Models
from scanb_plugins.core.similarity.kernels import Linear
from scanb_plugins.core.table import scaling

_SUMS = 8_000_000
"""The features of the rows themselves have at most about so many values."""
_FAR = 4.0
"""Standardised values beyond this are all alike to the joint kernel, so that it spends no landmarks on outliers."""


class BankSource:
    """The default kernel, on what the `models` leave."""

    def __init__(self, models: Models) -> None:
        request, options = models.request, models.request.options
        kinds = frozenset(filter(request.sees, KINDS.keys() - (() if request.auto_lags else RHYTHMS)))
        self.models, self.recipe = models, Recipe(kinds, request.shortest, options.measures_dependence, options.lags)

    @cached_property
    def columns(self) -> dict[int, Column]:
        """The model of each column that has one in these rows."""
        return self.models.needed

    @cached_property
    def rows(self) -> Ints:
        """The table's rows in which some column has a sample of its own."""
        models = self.models
        if models.held and len(models.held) == len(models.numbers) and not models.table.categories:
            return np.unique(np.concatenate(list(models.held.values())))
        return np.arange(len(models.table.values))

    @cached_property
    def _left(self) -> dict[int, Left]:
        return {position: column.left() for position, column in self.columns.items()}

    def _inputs(self, left: dict[int, Left]) -> Inputs:
        models, rows = self.models, self.rows
        kept = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows
        plain = {each: models.screen.innovations[kept, i] for i, each in enumerate(models.numbers) if each not in left}
        left = {position: own.among(rows) for position, own in left.items()}
        return inputs_of(models.table, models.table.values[kept], left, plain)

    @cached_property
    def inputs(self) -> Inputs:
        """The rows without the events that the models are sure of."""
        return self._inputs(self._left)

    @cached_property
    def _with_events(self) -> Inputs:
        return self._inputs({position: column.left(events=True) for position, column in self.columns.items()})

    def within(self, start: int, end: int) -> "BankSource":
        """The source for some of the table's rows, with a model of its own for each column that needs one there.

        In a table, a column with no events and no season needs none, since the bank fits its memory in each part.
        """
        alone = len(self.models.numbers) == 1
        wholes = {at: each for at, each in self.columns.items() if alone or each.periods or len(each.fit.events)}
        parts = {position: self.models.part(position, whole, start, end) for position, whole in wholes.items()}
        if parts == wholes:
            return self
        source = BankSource(self.models)
        source.columns, source.rows = self.columns | parts, self.rows[slice(*np.searchsorted(self.rows, [start, end]))]
        source._left = self._left | {at: each.left() for at, each in parts.items() if each is not wholes[at]}
        return source

    def finalists(self, start: int, end: int, share: float) -> list[Scan]:
        """The scans to search in some of its rows."""
        return Bank(self.inputs[start:end], self.recipe).finalists(share)

    def at(self, start: int, split: int, end: int) -> list[Scan]:
        """The scans to test one break by, in the levels too. Their memory is learned from its longer side."""
        return self._split(slice(start, end), split - start)

    def between(self, first: Ints, second: Ints) -> list[Scan]:
        """As `at`, for two sets of rows that are put side by side."""
        return self._split(np.append(first, second), len(first))

    def _split(self, rows: slice | Ints, row: int) -> list[Scan]:
        inputs, recipe = self._with_events[rows], replace(self.recipe, kinds=self.recipe.kinds | {"mean"})
        return Bank(inputs, recipe, slice(row) if 2 * row > len(inputs) else slice(row, None)).finalists(
            1.0, (row, row)
        )

    def features(self, rhythms: bool) -> list[Floats]:
        """The joint kernel's features of the rows less their seasons, and those of their `rhythms` if they have any."""
        table, n = self.models.table, len(self.models.table.values)
        values = table.values.copy()
        for position, column in self.models.needed.items():
            seen = np.flatnonzero(~np.isnan(values[:, position]))
            values[seen, position] = column.terms.steady[column.at(seen)]
        points = named.scaled(scaling.numbers(values, table.categories), Linear(), True)[0].clip(-_FAR, _FAR)
        parts = [mixture(points, max(8, min(24, _SUMS // n)))(points)]
        if rhythms and self.inputs.tracing:
            bank = Bank(self.inputs, replace(self.recipe, kinds=self.recipe.kinds & {"bands", "rhythm"}))
            # A cell's features are those of its middle. Held for all its rows, they would draw breaks to its ends.
            for member, features in bank.features(self.inputs):
                cells = standardised(features, even=True)[:, 0]
                middles = self.rows[member.hop // 2 :: member.hop][: len(cells)]
                parts.append(np.column_stack([np.interp(np.arange(n), middles, axis) for axis in cells.T]))
        return [part / (math.sqrt(part[evenly(n, 2_000)].var(axis=0).sum()) or 1) for part in parts]


class NamedSource:
    """The one kernel that the caller names, or the scores of a cost."""

    def __init__(self, models: Models) -> None:
        self.models, self.request, self.options = models, models.request, models.request.options
        self.rows = np.arange(len(models.table.values))

    @property
    def columns(self) -> dict[int, Column]:
        """The model of each column that has one."""
        return self.models.needed

    def within(self, start: int, end: int) -> "NamedSource":
        """The source for some of the rows, which is the same."""
        return self

    @cached_property
    def points(self) -> Points:
        """The samples as the kernel sees them: less their seasons and trend, scaled, and joined to their lags."""
        options, table = self.options, self.models.table
        values = (
            table.values if options.kernel.takes_objects else scaling.numbers(self.models.steady(), table.categories)
        )
        return scaling.lagged(named.scaled(values, options.kernel, options.standardize)[0], options.lags)

    @cached_property
    def _scores(self) -> tuple[Floats, int]:
        assert self.request.scores
        table = self.models.table
        return self.request.scores(table.as_given(table.values if self.request.regression else self.models.steady()))

    def finalists(self, start: int, end: int, share: float) -> list[Scan]:
        """Its scan of some rows, if they vary. A kernel is fitted on those rows."""
        if not self.request.scores:
            return named.named_scan(self.points[start:end], self.options, self.request.shortest, share)
        features, hop = self._scores
        cells = features[round(start / hop) : round(end / hop)]
        return named.scan_of(cells, self.options, -(-self.request.shortest // hop), share, hop)

    def at(self, start: int, split: int, end: int) -> list[Scan]:
        """The scan to test one break by."""
        return self.finalists(start, end, 1.0)

    def between(self, first: Ints, second: Ints) -> list[Scan]:
        """That for two sets of rows that are put side by side."""
        rows = np.append(first, second)
        if not self.request.scores:
            return named.named_scan(self.points[rows], self.options, self.request.shortest, 1.0)
        features, hop = self._scores
        return named.scan_of(features[rows[::hop] // hop], self.options, -(-self.request.shortest // hop), 1.0, hop)

    def features(self, rhythms: bool) -> list[Floats]:
        """Its features of every row."""
        if not self.request.scores:
            return [named.features_of(self.points, self.options.kernel, self.options.seed).as_new(self.points)]
        features, hop = self._scores
        return [features.repeat(hop, axis=0)[: len(self.models.table.values)]]


Source: TypeAlias = BankSource | NamedSource
