"""One set of events, with the trend, the noise and the tails that suit it, and its rating by the one score."""

import math
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from scanb_plugins.core.arrays import Floats, Ints, centred, forget, soft_minimum
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.noise import cosines, from_cosines
from scanb_plugins.core.model.products import Hinged
from scanb_plugins.core.model.regression import Regression, Whitened
from scanb_plugins.core.model.series import Series
from scanb_plugins.core.model.tails import Tails
from scanb_plugins.core.null.rates import log_local

_WORTH, _NEAR = 2.0, 10.0
"""Another noise is preferred if it saves this much deviance, and all the others together may save this much."""
_ROUNDS = 3
_RAMPS, _BENDS, _EXPONENTIALS = 0.08, 0.1, 0.03
"""The prior weights of the other shapes, beside a step's."""
_LEVEL = 0.05
"""An event pays its price in the score if its p-value, with all of alpha, is about this."""


def price(log_places: Floats | float) -> Floats:
    """The deviance that an event with so many places must save."""
    return np.asarray(chdtri(1, _LEVEL * np.exp(-log_places)))


def fitted(series: Series, events: Ints = ev.NONE) -> "Fit":
    """The best fit of a series with these events. The search for its noise starts at white."""
    return Fit(series, events, series.noise(0)).renewed()


class Fit:
    """The `sizes` of a series' `events` under one noise, with the trend of the best `degree` up to the `most`.

    Other noises and the tails are rated only when the `deviance` or the `preferred` noise is asked for.
    """

    def __init__(self, series: Series, events: Ints, noise: Whitened, most: int | None = None) -> None:
        self.series, self.events, self.noise = series, events, noise
        self._regression = regression = Regression(noise, events)
        self.gram, count = regression.gram, len(events)
        # For each degree: the coefficients, the variance that is left, and the deviance with Occam's factor.
        self._by_degree = regression.coefficients(series.used)
        least = series.least_power @ noise.bands
        self._errors = np.maximum(regression.left - series.used @ regression.saved, least) / (series.n - 1)
        occam = np.log1p(self._by_degree[:, count:] ** 2 / self._errors[:, None]).sum(axis=1)
        self._totals = (series.n - 1) * np.log(self._errors) + occam + series.trend_prices
        self.degree = int(self._totals[: None if most is None else most + 1].argmin())
        self.sizes: Floats = self._by_degree[self.degree, :count]
        self.effects: Floats = self._by_degree[self.degree, count:] @ noise.to_basis
        self.residuals = self._residuals(events, self._by_degree[self.degree])
        self._power = self._banded(self.coefficients)
        self.variance = float(self._power @ noise.bands) / (series.n - 1)

    def _residuals(self, events: Ints, coefficients: Floats) -> Floats:
        series, count = self.series, len(events)
        residuals = series.values - coefficients[count:] @ self.noise.to_basis @ series.terms
        if count:
            residuals -= ev.curve(events, coefficients[:count], series.n)
        return np.asarray(residuals - residuals.sum() / series.n)

    @cached_property
    def coefficients(self) -> Floats:
        """The residuals' cosine coefficients."""
        return cosines(self.residuals)

    def forget(self) -> None:
        """Free what follows from the residuals of a long series."""
        if self.series.long:
            forget(self, "coefficients", "innovations", "left")
            self.noise.forget()

    def _banded(self, coefficients: Floats) -> Floats:
        """The power in each band. Under the floor half of it still counts, or a misfit to exact values is free."""
        power = self.series.spectra.banded(coefficients**2 / self.series.colour)
        return np.maximum(power, self.series.least_power + power / 2)

    def under_own_noise(self, events: Ints) -> "Fit":
        """The fit with other events."""
        return Fit(self.series, events, self.noise)

    def with_events(self, events: Ints) -> "Fit":
        """The best fit with other events. The search for its noise starts at this one's."""
        return self.under_own_noise(events).renewed()

    def renewed(self) -> "Fit":
        """The fit of the same events, with its sizes and its noise chosen in turn.

        A winding trend and slow noise each keep the other out, so a fit that has the first tries the second.
        """
        fit = self._alternated()
        if fit.degree <= 2 or (slow := int(fit._rated[0].argmin())) == fit.noise.choice:
            return fit
        other = Fit(self.series, self.events, self.series.noise(slow))._alternated()
        return min(fit, other, key=lambda each: each.gaussian)

    def _alternated(self) -> "Fit":
        fit = self
        for _ in range(_ROUNDS - 1):
            if fit.preferred == fit.noise.choice:
                break
            fit = Fit(self.series, self.events, self.series.noise(fit.preferred))
        return fit

    def carried_to(self, series: Series, events: Ints) -> "Fit":
        """The fit of a longer series, under the noise that is most like this one's."""
        frequencies = np.linspace(0, series.n, self.series.n)[1:]
        own = np.interp(np.arange(series.n), frequencies, 1 / self.noise.precision[1:])
        return Fit(series, events, series.noise(int(series.spectra.deviances(series.spectra.banded(own)).argmin())))

    @cached_property
    def _rated(self) -> Floats:
        """The deviance under every noise: with no trend, with a line if it has more, and with its own trend.

        The price of a trend is its prior, and Occam's factor for each term. A term is as uncertain as the noise is
        large in the cosine of its own degree.
        """
        series, best, fixed = self.series, self.degree, self.series.fixed
        lower = [self._banded(cosines(self._residuals(self.events, each))) for each in self._by_degree[: min(best, 2)]]
        deviances = series.spectra.deviances(np.array([*lower, self._power]))
        wald = self._by_degree[best, len(self.events) :] ** 2 / self._errors[best]
        if best:
            relative = wald[fixed : fixed + best] / self.noise.bands[:best]
            occam = np.log1p(relative[:, None] * series.spectra.lowest[:best])
            deviances[-1] += occam.sum(axis=0) + series.trend_prices[best]
            deviances[1:-1] += occam[0] + series.trend_prices[1]
        deviances[-1] += soft_minimum(self._totals) - self._totals.min()
        return np.asarray(deviances + np.log1p(wald[:fixed]).sum()) if fixed else deviances

    @cached_property
    def preferred(self) -> int:
        """The noise that the residuals ask for."""
        rated, own = self._rated, self.noise.choice
        return int(best % rated.shape[1]) if rated[-1, own] > rated.flat[best := rated.argmin()] + _WORTH else own

    @cached_property
    def gaussian(self) -> float:
        """The deviance of Gaussian innovations.

        The tails are fitted under the own noise, so the others may count only as far as they are near it.
        """
        return max(float(soft_minimum(self._rated.ravel())), float(self._rated[-1, self.noise.choice]) - _NEAR)

    @cached_property
    def positions(self) -> Ints:
        """Where each event is reported."""
        return ev.positions(self.events, self.series.n)

    @cached_property
    def innovations(self) -> Floats:
        """The residuals through the noise's causal filter."""
        return self.noise.filter.innovations(self.residuals)

    @property
    def gain(self) -> float:
        """The filter's weight on the latest residual. An innovation over this is an error of prediction."""
        return math.exp(np.log(self.noise.precision[1:]).mean() / 2)

    @property
    def slow(self) -> str:
        """The family of its slow noise."""
        spectra = self.series.spectra
        return spectra.slow.family[spectra.factors(self.noise.choice)[1]]

    @property
    def first_order(self) -> bool:
        """Whether its noise is white, or an autoregression of the first order."""
        spectra = self.series.spectra
        quick = spectra.quick.family[spectra.factors(self.noise.choice)[0]]
        return self.slow == "none" and quick in ("white", "autoregression")

    @property
    def inflation(self) -> float:
        """How many samples are worth one independent one, in the mean of a long stretch."""
        spectrum = 1 / self.noise.precision[1:]
        return float(spectrum[0] / spectrum.mean())

    @property
    def line_wald(self) -> float:
        """What its line saves beside the events, or 0 if it has none."""
        return float(self._regression.saved[self.series.fixed]) / self.variance if self.degree else 0

    @property
    def last_slope(self) -> float:
        """The slope that its line and its bends give it at its end, by the sample."""
        series = self.series
        span = series.n - 1 if series.times is None else np.ptp(series.times)
        line = 2 * self.effects[series.fixed] / span if self.degree else 0.0
        bends = self.sizes / ev.widths(self.events) * ev.are_bends(self.events, series.n)
        return float(line + bends.sum() * (series.n - 1) / span)

    @cached_property
    def wander(self) -> Floats:
        """The part of the residuals that is a walk or a curve, by Wiener's filter."""
        if self.slow not in ("walk", "curve"):
            return np.broadcast_to(0.0, self.series.n)
        spectra = self.series.spectra
        quick = spectra.slow.inverse[spectra.factors(self.noise.choice)[1]]
        return from_cosines(self.coefficients * spectra.unbanded(1 - quick / max(quick[-1], 1)))

    @cached_property
    def regression(self) -> Floats:
        """The regressors' part in the series, about its mean."""
        if not (count := self.series.fixed):
            return np.broadcast_to(0.0, self.series.n)
        part = self.effects[:count] @ self.series.terms[:count]
        return np.asarray(part - part.mean())

    @property
    def covariance(self) -> Floats:
        """That of the terms' effects."""
        return self._regression.covariance(self.series.used[self.degree]) * self.variance

    def _squares(self, innovations: Floats) -> Floats:
        rounding = self.series.least_power @ self.noise.bands / self.series.n
        return np.asarray((innovations**2 + rounding) * self.series.weights)

    @cached_property
    def tails(self) -> Tails:
        """The law of the innovations."""
        return Tails(self._squares(self.innovations), clusters=self.series.memory != "none")

    @cached_property
    def deviance(self) -> float:
        """−2 log of the likelihood, averaged over the trends, the noises and the tails. Its constant is left out."""
        series, squares = self.series, self.innovations**2 + 1e-300
        deviance = self.gaussian + self.tails.excess
        if np.ndim(series.weights):
            deviance += series.n * math.log(squares @ series.weights / squares.sum()) - np.log(series.weights).sum()
        return float(deviance + np.log(series.colour).sum())

    @cached_property
    def places(self) -> Floats:
        """The log of the number of distinct events like each of its own that the search might have found.

        A faint event can move far and stay the same, so it has fewer places: this is the local factor of Theorem 4.1.
        """
        n, width, of_steps = self.series.n, ev.widths(self.events), self.noise.of_steps
        first, last, lag = self.events.T
        moved = (of_steps(first, first) + of_steps(last, last) - 2 * of_steps(first, last)) / width**2
        mu_squared = np.minimum(np.maximum(self.sizes**2 * moved / self.variance, 1e-12), 1e6)
        sharp = np.log1p(n * np.exp(log_local(mu_squared)))
        if ev.are_steps(self.events).all():
            return np.asarray(sharp)
        smooth = -np.expm1(-np.sqrt(mu_squared / (2 * np.pi)))  # Rice's formula, for a shape with no edge
        lengths = np.log(n) / 2 * (1 + width * smooth / 2) / np.where(lag, _EXPONENTIALS, _RAMPS)
        gradual = np.log((1 + n * smooth) * np.where(last == n, 1 / _BENDS, lengths))
        return np.asarray(np.where(width > 1, gradual, sharp + (lag > 0) * np.log(lengths)))

    @cached_property
    def prices(self) -> Floats:
        """The deviance that each event must save."""
        return price(self.places) if len(self.events) else np.zeros(0)

    @property
    def cost(self) -> float:
        """The events' prices in all. Their order is free, so k of them have k! times fewer places."""
        return float(self.prices.sum()) - 2 * math.lgamma(len(self.events) + 1)

    @cached_property
    def score(self) -> float:
        """The deviance with that cost."""
        return self.deviance + self.cost

    @cached_property
    def wald(self) -> Floats:
        """What each event saves beside the others, if the noise is Gaussian and stays as it is."""
        return np.asarray(self.sizes**2 / self._regression.variances(self.series.used[self.degree]) / self.variance)

    def _local(self) -> Floats:
        """As `wald`, over the variance between each event's neighbours, if that is surely more, or that of its skew."""
        n, squares = self.series.n, self.innovations**2 * self.series.weights
        sums = np.concatenate([[0], squares.cumsum()])
        first, last = np.append(0, self.positions[:-1]), np.append(self.positions[1:] + 1, n)
        counts = np.maximum(last - first, 1)
        ratios = (sums[last] - sums[first]) / counts / max(sums[-1] / n, self.variance) / (1 + np.sqrt(2 / counts))
        return np.asarray(self.wald / np.maximum(ratios, self._tilts() if self.series.rests else 1))

    def _tilts(self) -> Floats:
        """For each event, the factor on the variance where the means on its two sides lie.

        Counts of rare events are skewed. A mean m on the side of a skew κ has 1 + κm/3, as in Bernstein's inequality.
        """
        lengths = np.diff(self.positions, prepend=0, append=self.series.n).clip(min=1)
        sides = np.array([lengths[:-1], lengths[1:]])
        shares = sides[::-1] / sides.sum(axis=0)
        values = centred(self.series.values)  # the residuals lose their skew to events that fit single counts
        skew = np.mean(values**3) / (np.mean(values**2) ** 2 + 1e-300)
        tilts = np.maximum(1 + skew * self.sizes * shares * [[-1], [1]] / 3, 1)
        return np.asarray(1 / np.sum(shares / tilts, axis=0))

    @cached_property
    def evidence(self) -> Floats:
        """What each event saves beside the others, under the fitted tails and the local size of the noise.

        Every second event is taken out at once, and each is credited with the loss between its two neighbours.
        """
        series, count = self.series, len(self.events)
        if not count:
            return np.zeros(0)
        if self.tails.plain and np.ndim(series.weights) == 0:
            return self._local()
        own, shares = self.tails.deviances(self._squares(self.innovations)), np.ones(count)
        for first in range(min(2, count)):
            others = self.events[1 - first :: 2]
            coefficients = Regression(self.noise, others).coefficients(series.used[self.degree])
            innovations = self.noise.filter.innovations(self._residuals(others, coefficients))
            robust = self.tails.deviances(self._squares(innovations)) - own
            gaussian = (innovations**2 - self.innovations**2) / self.variance
            borders = np.append(0, self.positions[first + 1 : count - 1 : 2])
            losses = np.maximum(np.add.reduceat([robust, gaussian], borders, axis=1), 0) + 1
            shares[first::2] = losses[0] / losses[1]
        return np.asarray(np.minimum(self.wald * shares, self._local()))

    def evidence_within(self, index: int, window: slice) -> float:
        """One event's `evidence` in a `window` of samples that has its own level, under the whole series' noise."""
        shape = centred(self.noise.filter.innovations(ev.rows(self.events[[index]], self.series.n)[0])[window])
        information = float(shape @ shape) + 1e-300
        size = self.sizes[index] + shape @ self.innovations[window] / information
        return float(size**2 * information / self.variance * self.evidence[index] / (self.wald[index] + 1e-300))

    @cached_property
    def left(self) -> Hinged:
        """The residuals' products with events."""
        return Hinged(self.coefficients * self.noise.precision)
