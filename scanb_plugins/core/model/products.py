"""Inner products under one noise, between any events and with any series, each in constant time."""

from functools import cached_property

import numpy as np
from scipy import fft

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.noise import Filter, from_cosines


class Hinged:
    """Some series' products with every hinge, from their cosine coefficients times the noise's precision."""

    def __init__(self, weighted: Floats) -> None:
        self.n = weighted.shape[-1]
        self.sums = np.zeros((*weighted.shape[:-1], self.n + 2))
        from_cosines(weighted).cumsum(axis=-1).cumsum(axis=-1, out=self.sums[..., 2:])

    def times(self, events: Ints) -> Floats:
        """The product with each of a list of events."""
        ends = self.sums.take(events[:, :2], axis=-1)
        products = (ends[..., 0] - ends[..., 1]) / ev.widths(events)
        if (curved := events[:, 2] > 0).any():
            knots, weights = ev.hinges(events[curved], self.n, exponential=True)
            products[..., curved] = np.sum(self.sums.take(knots, axis=-1) * weights, axis=-1)
        return np.asarray(products)


class Products:
    """The products under a noise whose cosine coefficients have this `precision`.

    A step's coefficients are sines and a hinge's are cosines, so one more transform tabulates their products by lag.
    """

    def __init__(self, precision: Floats) -> None:
        self.precision, self.n = precision, len(precision)

    @cached_property
    def filter(self) -> Filter:
        """The noise's causal filter."""
        return Filter(self.precision)

    @cached_property
    def _steps(self) -> Floats:
        return self._by_lag(2)

    @cached_property
    def _hinges(self) -> Floats:
        return self._by_lag(4)

    def _by_lag(self, power: int) -> Floats:
        chords = 2 * np.sin(np.pi * np.arange(self.n).clip(min=1) / (2 * self.n))
        table = fft.irfft(self.precision / chords**power, 2 * self.n)
        return np.append(table, table[:3])

    def of_steps(self, first: Ints, second: Ints) -> Floats:
        """The product of the steps at these places."""
        return np.asarray(self._steps.take(np.abs(first - second)) - self._steps.take(first + second))

    def _of_hinges(self, first: Ints, second: Ints) -> Floats:
        return np.asarray(self._hinges.take(np.abs(first - second)) + self._hinges.take(first + second - 1))

    def between(self, first: Ints, second: Ints) -> Floats:
        """The product of each of the `first` events with one of the `second`, as they broadcast."""
        a, b, c, d = first[..., 0], first[..., 1], second[..., 0], second[..., 1]
        products, areas = self.of_steps(a, c), (b - a) * (d - c)
        if areas.size and areas.max() > 1:
            hinged = self._of_hinges(a, c) - self._of_hinges(a, d) - self._of_hinges(b, c) + self._of_hinges(b, d)
            products = np.where(areas == 1, products, hinged / areas)
        if first[..., 2].any() or second[..., 2].any():
            first, second = np.broadcast_arrays(first, second)
            for left, right in ((True, False), (False, True), (True, True)):
                if (own := ((first[..., 2] > 0) == left) & ((second[..., 2] > 0) == right)).any():
                    (knots, u), (others, v) = ev.hinges(first[own], self.n, left), ev.hinges(second[own], self.n, right)
                    products[own] = (
                        u[:, None] @ self._of_hinges(knots[..., None], others[:, None]) @ v[..., None]
                    ).ravel()
        return products

    def rounding(self, events: Ints) -> Floats | float:
        """About the largest error in each event's product with itself. The hinges' products are large, and cancel."""
        if (sharp := ev.are_steps(events)).all():
            return 0.0
        return np.asarray(~sharp * (2e-14 * abs(self._hinges[0])) / ev.widths(events) ** 2)
