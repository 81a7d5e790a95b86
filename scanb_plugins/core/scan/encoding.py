"""Rows of keyed values and categories, as the fixed set of columns that one reference supports."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from scanb_plugins.core.arrays import Floats, Ints, Points

_CATEGORIES = 32
_INDICATORS = 512


class Encoding(NamedTuple):
    """A numeric key keeps its column. A key of categories gets one for each common category, and one for the others.

    The last column counts the keys that the reference had seldom or never seen.
    """

    bounds: Ints
    """Key c has the columns from `bounds[c]` to `bounds[c + 1]`."""
    codes: Floats
    """The category of each column, or NaN."""
    categorical: Points

    @classmethod
    def fit(cls, rows: Floats, categorical: Points) -> "Encoding":
        """Give columns to the keys and the categories that occur in `rows` at least twice."""
        known = np.sum(~np.isnan(rows), axis=0) >= 2
        most = min(_CATEGORIES, max(2, _INDICATORS // max(1, np.sum(known & categorical))))
        codes: list[float] = []
        bounds = [0]
        for key in range(rows.shape[1]):
            if known[key] and categorical[key]:
                values, counts = np.unique(rows[~np.isnan(rows[:, key]), key], return_counts=True)
                codes += [values[i] for i in np.argsort(-counts, kind="stable")[:most] if counts[i] >= 2]
            codes += [math.nan] * int(known[key])
            bounds.append(len(codes))
        return cls(np.array(bounds), np.array([*codes, math.nan]), categorical.copy())

    def apply(self, rows: Floats) -> Floats:
        """The encoded rows. They may have gained keys since `fit`."""
        return _encode(rows, *self)


@njit(cache=True)
def _encode(rows: Floats, bounds: Ints, codes: Floats, categorical: Points) -> Floats:
    encoded = np.zeros((len(rows), len(codes)))
    for t in range(len(rows)):
        for key in range(rows.shape[1]):
            value = rows[t, key]
            if key >= len(categorical) or bounds[key] == bounds[key + 1]:
                encoded[t, -1] += not math.isnan(value)
            elif not categorical[key]:
                encoded[t, bounds[key]] = value
            elif not math.isnan(value):
                column = bounds[key]
                while column < bounds[key + 1] - 1 and codes[column] != value:
                    column += 1
                encoded[t, column] = 1
    return encoded
