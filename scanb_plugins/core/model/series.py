"""A series with its terms and the noises that it may have, and the fitting of its sizes and its noise in turn."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.model.noise import Memory, Spectra, cosines, spectra
from scanb_plugins.core.model.regression import Whitened

_TRENDS = {"any": 9, "ahead": 1, "stationary": 0, "none": 0}
"""The most terms in a trend: powers of time up to `_POWERS`, and then logarithms, for a curve that starts sharply."""
_POWERS, _KNEES = 7, np.array([[1], [8]])
_FIRST_TERM, _NEXT_TERM = 4.0, 1.5
"""The terms' prior weights, as prices in deviance."""
_ENTRIES = 60_000
"""The terms have at most so many values in all, beyond a parabola. A long series' curve is left to its noise."""
_ROUNDS = 3
_KEPT = 400_000
"""The products of the latest noises are kept, up to so many samples in all."""


@dataclass(eq=False)
class Model:
    """A series, with a row of `values` for each axis. The axes share their events' places, and nothing else.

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
    _noises: dict[bytes, Whitened] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.d, self.n = self.values.shape
        self.spectra: Spectra = spectra(self.n, self.memory)
        times = np.arange(self.n) if self.times is None else self.times - self.times.min()
        self.degrees = min(_TRENDS[self.memory], max(self.n // 10, 1), max(_ENTRIES // self.n, 2))
        powers = np.polynomial.legendre.legvander(2 * times / times.max() - 1, min(self.degrees, _POWERS)).T[1:]
        trend = (np.vstack([powers, np.log(times + _KNEES)]) if self.degrees > _POWERS else powers)[: self.degrees]
        self.terms = trend if self.regressors is None else np.vstack([self.regressors, trend])
        self.fixed = len(self.terms) - self.degrees
        self.used: Floats = np.tri(self.degrees + 1, len(self.terms), self.fixed - 1)
        """For each degree of trend, which terms it has."""
        self.trend_prices = np.append(0, _FIRST_TERM + _NEXT_TERM * np.arange(self.degrees))
        self._white = np.zeros(self.d, np.int64)
        self.least_power = self.spectra.banded(self.floor * np.ones(self.n) / self.colour)
        self.coefficients, self.term_coefficients = cosines(self.values), cosines(self.terms)

    def noise(self, choice: Ints) -> Whitened:
        """What a fit needs under one choice of noise for each axis. The last few are kept."""
        key = choice.tobytes()
        self._noises[key] = self._noises.pop(key) if key in self._noises else Whitened(self, choice)
        if len(self._noises) > np.clip(_KEPT // (self.d * self.n), 1, 6):
            del self._noises[next(iter(self._noises))]
        return self._noises[key]

    def fit(self, events: Ints, near: Fit | None = None) -> Fit:
        """The best fit with these events. The search for its noise starts at that of a fit `near` it, or at white."""
        if not len(events):
            return self.unchanged
        return self._from(events, near.noise.choice if near else self._white)

    @cached_property
    def unchanged(self) -> Fit:
        """The best fit with no events."""
        return self._from(ev.NONE, self._white)

    @cached_property
    def _slowest(self) -> Ints:
        return self.plain(0).preferred

    def _from(self, events: Ints, choice: Ints) -> Fit:
        """A winding trend and slow noise each keep the other out, so a fit that has the first tries the second."""
        fit = self._alternated(events, choice)
        if fit.degree.max() <= 2:
            return fit
        return min(fit, self._alternated(events, self._slowest), key=lambda each: each.deviance)

    def _alternated(self, events: Ints, choice: Ints) -> Fit:
        for _ in range(_ROUNDS):
            fit = Fit(self, events, self.noise(choice))
            if (fit.preferred == choice).all():
                break
            choice = fit.preferred
        return fit

    def floor_of(self, n: int) -> Floats:
        """The floor for another stretch of the same series, of n samples."""
        return np.interp(np.arange(n) / n, np.arange(self.n) / self.n, self.floor * np.ones(self.n))

    def plain(self, degree: int) -> Fit:
        """The fit with no events in white noise, with a trend of at most this degree."""
        return Fit(self, ev.NONE, self.noise(self._white), degree)

    def under(self, events: Ints, other: Fit) -> Fit:
        """The fit with these events, under the noise most like that of a fit to a part of the series."""
        frequencies = np.linspace(0, self.n, other.model.n)[1:]
        theirs = np.interp(np.arange(self.n), frequencies, 1 / other.noise.precision[0, 1:])
        return Fit(self, events, self.noise(self.spectra.deviances(self.spectra.banded(theirs[None])).argmin(axis=1)))
