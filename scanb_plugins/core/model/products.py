"""Inner products under one noise, between any events and with any series, each in constant time."""

from functools import cached_property

import numpy as np
from scipy import fft

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.noise import Filter, from_cosines


class Series:
    """Some series' products with events, from their cosine coefficients times the noise's precision."""

    def __init__(self, weighted: Floats) -> None:
        n = weighted.shape[-1]
        self.sums = np.zeros((*weighted.shape[:-1], n + 2))
        self.sums[..., 2:] = -from_cosines(weighted).cumsum(axis=-1).cumsum(axis=-1)

    def times(self, events: Ints) -> Floats:
        """The product with each event."""
        ends = self.sums.take(events, axis=-1)
        return np.asarray((ends[..., 1] - ends[..., 0]) / ev.widths(events))


class Products:
    """The products under a noise whose coefficients have this `precision`, with a row for each axis.

    A step's coefficients are sines and a ramp's are cosines, so one more transform tabulates their products by lag.
    """

    def __init__(self, precision: Floats) -> None:
        self.precision, self.n = precision, precision.shape[-1]

    @cached_property
    def filter(self) -> Filter:
        """The noise's causal filter."""
        return Filter(self.precision)

    @cached_property
    def _steps(self) -> Floats:
        return self._by_lag(2)

    @cached_property
    def _ramps(self) -> Floats:
        return self._by_lag(4)

    def _by_lag(self, power: int) -> Floats:
        chords = 2 * np.sin(np.pi * np.arange(self.n).clip(min=1) / (2 * self.n))
        table = fft.irfft(self.precision / chords**power, 2 * self.n)
        return np.concatenate([table, table[:, :3]], axis=1)

    def between(self, first: Ints, second: Ints) -> Floats:
        """The product of each of the `first` events with one of the `second`, as they broadcast."""
        a, b, c, d = first[..., 0], first[..., 1], second[..., 0], second[..., 1]
        sharp = self._steps.take(np.abs(a - c), axis=1) - self._steps.take(a + c, axis=1)
        areas = (b - a) * (d - c)
        if areas.size == 0 or areas.max() == 1:
            return np.asarray(sharp)
        gradual = self._bends(a, c) - self._bends(a, d) - self._bends(b, c) + self._bends(b, d)
        return np.where(areas == 1, sharp, gradual / areas)

    def _bends(self, first: Ints, second: Ints) -> Floats:
        return np.asarray(
            self._ramps.take(np.abs(first - second), axis=1) + self._ramps.take(first + second - 1, axis=1)
        )
