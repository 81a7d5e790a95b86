"""A series with its terms, the noises that it may have, and its products under each of them."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.model.noise import Memory, Spectra, cosines, spectra
from scanb_plugins.core.model.regression import Whitened

_TRENDS = {"any": 9, "ahead": 1, "stationary": 0, "none": 0}
"""The most terms in a trend: powers of time up to `_POWERS`, and then logarithms, for a curve that starts sharply."""
_POWERS, _KNEES = 7, np.array([[1], [8]])
_FIRST_TERM, _NEXT_TERM, _CREEP = 7.0, 2.0, 4.0
"""The terms' prior weights, as prices in deviance. A line that is carried ahead costs less, since a stream that lacks
it raises alarms."""
_ENTRIES = 60_000
"""The terms have at most so many values in all, beyond a parabola. A long series' curve is left to its noise."""
_KEPT = 400_000
"""The products of the latest noises are kept, up to so many samples in all."""


@dataclass(eq=False)
class Series:
    """Some `values`, with all that is known of them before a fit.

    `regressors` are rows that are always fitted, and `times` are those of the trend. `weights` are known precisions of
    the innovations, `colour` is a known factor in the spectrum, and `floor` is the least variance of each coefficient.
    """

    values: Floats
    memory: Memory
    floor: Floats | float
    times: Floats | None = None
    regressors: Floats | None = None
    weights: Floats | float = 1.0
    colour: Floats | float = 1.0
    rests: bool = False
    """Whether it keeps coming to rest at one value, as small counts do."""
    _noises: dict[int, Whitened] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.n = len(self.values)
        self.spectra: Spectra = spectra(self.n, self.memory)
        self.degrees = min(_TRENDS[self.memory], max(self.n // 10, 1), max(_ENTRIES // self.n, 2))
        if self.times is None or (np.diff(self.times) == 1).all():
            self.terms, self.term_coefficients = _even_trend(self.n, self.degrees)
        else:
            self.terms, self.term_coefficients = _trend(self.times - self.times.min(), self.degrees)
        if self.regressors is not None and len(self.regressors):
            self.terms = np.vstack([self.regressors, self.terms])
            self.term_coefficients = np.vstack([cosines(self.regressors), self.term_coefficients])
        self.fixed = len(self.terms) - self.degrees
        self.used: Floats = np.tri(self.degrees + 1, len(self.terms), self.fixed - 1)
        """For each degree of trend, which terms it has."""
        self.trend_prices = np.append(
            0, (_CREEP if self.memory == "ahead" else _FIRST_TERM) + _NEXT_TERM * np.arange(self.degrees)
        )
        self.least_power = self.spectra.banded(self.floor * np.ones(self.n) / self.colour)
        self.coefficients = cosines(self.values)
        self.long = self.n > _KEPT // 4
        """Whether its fits take so much memory that they should free what they can."""

    def noise(self, choice: int) -> Whitened:
        """What a fit needs under one choice of noise, of which 0 is white. The last few are kept."""
        if (found := self._noises.pop(choice, None)) is None:
            found = Whitened(self.spectra, choice, self.colour, self.coefficients, self.term_coefficients)
        self._noises[choice] = found
        if len(self._noises) > min(max(_KEPT // self.n, 1), 12):
            self._noises.pop(next(iter(self._noises))).forget()
        return found

    def floor_of(self, n: int) -> Floats:
        """The floor for another stretch of the same series, of n samples."""
        return np.interp(np.arange(n) / n, np.arange(self.n) / self.n, self.floor * np.ones(self.n))


def _trend(times: Floats, degrees: int) -> tuple[Floats, Floats]:
    """The terms of a trend at times from 0, and their cosine coefficients."""
    powers = np.polynomial.legendre.legvander(2 * times / times.max() - 1, min(degrees, _POWERS)).T[1:]
    terms = np.ascontiguousarray(np.vstack([powers, np.log(times + _KNEES)])[:degrees] if degrees > _POWERS else powers)
    return terms, cosines(terms)


@lru_cache(maxsize=1)
def _even_trend(n: int, degrees: int) -> tuple[Floats, Floats]:
    return _trend(np.arange(n, dtype=float), degrees)
