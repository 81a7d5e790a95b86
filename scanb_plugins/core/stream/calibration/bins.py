"""Where a new value stands among a reference's, to within a few dozen bins that are finest in the tails."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from scanb_plugins.core.arrays import Floats, Ints, Points

KNOTS = 48
"""The edges of a column's bins. They are 0.15 apart in normal scores, which loses 0.2% of the information."""
GAP = KNOTS + 1
"""The bin of a missing value."""


@dataclass(frozen=True)
class Bins:
    """For each column, the `edges` of its bins, and the chance that a new value that is no gap is below each.

    A new value is as likely to fall in any of the n + 1 spaces between n exchangeable ones. Tied values have a bin of
    their own, and so has what lies beyond the extremes. A value that was seen once spans no space, and may yet come
    again if it is a count, so it joins the bin on the median's side.
    """

    edges: Floats
    bounds: Floats
    """0, the chance below each edge, and 1."""
    gaps: Floats
    """The share of gaps."""
    places: Ints
    """The bin of each of the reference's values, with a row for each column."""
    counts: Ints
    """How many of each column's values are in each bin."""

    @classmethod
    def fit(cls, columns: Floats, rounding: float = 0.0) -> "Bins":
        """The bins of each row of `columns`. Values within a share `rounding` of each other are tied."""
        ordered, count = np.sort(columns, axis=1), (columns == columns).sum(axis=1, keepdims=True)
        every, ranks = np.arange(len(columns))[:, None], np.array([_ranks(own) for own in count[:, 0].tolist()])
        knots, ties = ordered[every, ranks], np.zeros((len(columns), columns.shape[1] + 1), dtype=bool)
        ties[:, 1:-1] = ordered[:, 1:] <= ordered[:, :-1] + rounding * np.abs(ordered[:, :-1])
        knots[knots != knots] = 0
        slack, repeated = rounding * np.abs(knots), np.zeros((len(knots), KNOTS + 1), dtype=bool)
        repeated[:, 1:-1] = knots[:, 1:] <= (knots + slack)[:, :-1]
        under = repeated[:, 1:] & ~repeated[:, :-1]
        under[:, 0] = True
        under = np.where(ties[every, ranks] | ties[every, ranks + 1], under, 2 * ranks + 1 < count)
        edges = np.maximum.accumulate(np.where(under, np.nextafter(knots - slack, -np.inf), knots + slack), axis=1)
        places = np.array([own.searchsorted(column) for own, column in zip(edges, columns, strict=True)])
        places[columns != columns] = GAP
        cells = places + (GAP + 1) * every
        counts = np.bincount(cells.ravel(), None, len(places) * (GAP + 1)).reshape(-1, GAP + 1)
        below = np.maximum.accumulate(counts[:, :KNOTS].cumsum(axis=1) + under, axis=1) / (count + 1)
        bounds = np.empty((len(below), KNOTS + 2))
        bounds[:, 0], bounds[:, 1:-1], bounds[:, -1] = 0, np.minimum(np.maximum(below, 1e-9), 1 - 1e-9), 1
        return cls(edges, bounds, 1 - count[:, 0] / columns.shape[1], places, counts)

    @cached_property
    def two_valued(self) -> Points:
        """Which columns have two values, gaps apart."""
        return np.asarray((self.counts[:, :GAP] > 0).sum(axis=1) == 2)

    @cached_property
    def tied(self) -> Points:
        """Which columns have one value in a quarter of their rows."""
        return np.asarray(4 * self.counts[:, :GAP].max(axis=1) > self.places.shape[1])

    @property
    def tested(self) -> Floats:
        """`bounds`, but a column of two values is taken to have no others, on which its tests would be wasted."""
        if not self.two_valued.any():
            return self.bounds
        bounds, counts = self.bounds.copy(), self.counts[self.two_valued, :GAP]
        totals = np.cumsum(counts + 0.5 * (counts > 0), axis=1)
        bounds[self.two_valued, 1:] = totals / totals[:, -1:]
        return bounds

    def scores(self, gaps_lowest: bool) -> Floats:
        """The normal score of each bin's middle rank. A gap ranks below every value, or else has a score of 0."""
        bounds, gaps = self.bounds, self.gaps[:, None]
        ranks = np.empty(self.counts.shape)
        ranks[:, :GAP], ranks[:, GAP] = (bounds[:, 1:] + bounds[:, :-1]) / 2, 0.5
        if gaps_lowest:
            ranks[:, :GAP] = gaps + (1 - gaps) * ranks[:, :GAP]
            ranks[:, GAP:] = np.maximum(gaps, 1 / self.places.shape[1]) / 2
        return np.asarray(ndtri(np.minimum(ranks, 1 - 1e-9)))

    def left_out(self) -> Floats:
        """The score that each bin's values would have had, with gaps lowest, had they not been in the reference."""
        counts = np.roll(self.counts, 1, axis=1)
        middle = (np.cumsum(counts, axis=1) - counts / 2) / self.places.shape[1]
        return np.asarray(ndtri(np.roll(middle, -1, axis=1)))

    def of_reference(self, table: Floats) -> Floats:
        """A table's entries for the reference's own values, with a row for each sample."""
        return np.asarray(table[np.arange(len(table))[:, None], self.places].T)


def levels(count: int) -> Floats:
    """The chance below each edge that is aimed at, for `count` values with no ties."""
    return np.asarray(ndtr(np.linspace(-1, 1, KNOTS) * ndtri(count / (count + 1))))


@lru_cache(maxsize=256)
def _ranks(count: int) -> Ints:
    """Which of so many sorted values are edges."""
    return np.asarray(np.maximum(np.rint(levels(max(count, 1)) * (count + 1)).astype(np.int64) - 1, 0))
