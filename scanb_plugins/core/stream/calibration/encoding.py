"""Rows of keyed values and categories, as the fixed set of columns that one reference supports."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points

_CATEGORIES = 32
_INDICATORS = 512


@dataclass(frozen=True)
class Encoding:
    """A numeric key keeps its column. A key of categories gets one for each common category, and one for the others.

    A last column counts the keys that the reference had seldom or never seen.
    """

    keys: Ints
    """The key of each column but the last."""
    codes: Floats
    """The category of each: infinity for all the others, and NaN for a number."""

    @classmethod
    def fit(cls, rows: Floats, categorical: Points) -> "Encoding":
        """Give columns to the keys and the categories that occur in `rows` at least twice."""
        known = np.sum(~np.isnan(rows), axis=0) >= 2
        most = min(_CATEGORIES, max(2, _INDICATORS // max(1, np.sum(known & categorical[: len(known)]))))
        columns: list[tuple[int, float]] = []
        for key in np.flatnonzero(known).tolist():
            if categorical[key]:
                values, counts = np.unique(rows[~np.isnan(rows[:, key]), key], return_counts=True)
                columns += [(key, values[i]) for i in np.argsort(-counts, kind="stable")[:most] if counts[i] >= 2]
            columns.append((key, np.inf if categorical[key] else np.nan))
        keys, codes = np.array(columns, dtype=float).reshape(-1, 2).T
        return cls(keys.astype(np.int64), codes.copy())

    @property
    def has_categories(self) -> bool:
        """Whether any of its keys holds categories."""
        return not np.isnan(self.codes).all()

    def keeps(self, width: int) -> bool:
        """Whether rows of `width` keys only gain a last column of zeros."""
        return len(self.keys) == width and not self.has_categories

    def __call__(self, rows: Floats) -> Floats:
        """The encoded rows. They may have gained keys since `fit`."""
        encoded, values = np.empty((len(rows), len(self.keys) + 1)), rows[:, self.keys]
        known, firsts, others = self._groups
        present = rows == rows
        encoded[:, -1] = present.sum(axis=1) - present[:, known].sum(axis=1)
        if len(others):
            matches = values == self.codes
            matches[:, self.codes == np.inf] = (present[:, known] > np.logical_or.reduceat(matches, firsts, 1))[
                :, others
            ]
            values = np.where(self.codes == self.codes, matches, values)
        encoded[:, :-1] = values
        return encoded

    @cached_property
    def _groups(self) -> tuple[Ints, Ints, Ints]:
        """The known keys, the first column of each, and which of them hold categories."""
        known, firsts = np.unique(self.keys, return_index=True)
        return known, firsts, np.flatnonzero(~np.isnan(self.codes[firsts]))
