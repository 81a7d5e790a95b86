"""One set of events, with the trend, the noise and the tails that suit it, and its rating by the one score."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtri

from scanb_plugins.core.arrays import Floats, Ints, soft_minimum
from scanb_plugins.core.kernel.null.rates import log_local
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.noise import cosines, from_cosines
from scanb_plugins.core.model.products import Series
from scanb_plugins.core.model.regression import Regression, Whitened
from scanb_plugins.core.model.tails import Tails

if TYPE_CHECKING:
    from scanb_plugins.core.model.series import Model

_WORTH, _NEAR = 2.0, 10.0
"""Another noise is preferred if it saves this much deviance, and all the others together may save this much."""
_RAMPS, _BENDS = 0.15, 0.01
"""The prior weights of the gradual shapes, beside a step's."""
_LEVEL = 0.05
"""An event pays its price in the score if its p-value, with all of alpha, is about this."""


class Fit:
    """A model's `events`, with their `sizes` on each axis under one noise, and the trend of the best `degree`."""

    def __init__(self, model: "Model", events: Ints, noise: Whitened, most: int | None = None) -> None:
        self.model, self.events, self.noise = model, events, noise
        self._regression, axes = Regression(noise, events), np.arange(model.d)
        errors, totals = self._trends()
        best = totals[:, : None if most is None else most + 1].argmin(axis=1)
        # Another noise may do better with less of a trend, so the noises are rated without it too.
        degrees = np.array([best, *(np.minimum(best, lower) for lower in (0, 1) if lower < best.max())])
        sizes, effects = self._regression.coefficients(model.used[degrees])
        residuals = model.values - effects @ model.terms - ev.curve(events, sizes, model.n)
        coefficients = cosines(residuals)
        power = np.maximum(model.spectra.banded(coefficients**2 / model.colour), model.least_power)
        deviances = model.spectra.deviances(power) + self._prices(best, errors[axes, best])[axes, degrees]
        deviances[1:][degrees[1:] == best] = np.inf
        deviances[0] += (soft_minimum(totals) - totals.min(axis=1))[:, None]
        own, rivals = deviances[0, axes, noise.choice], deviances.min(axis=0)
        # The tails are fitted under the own noise, so the others may count only as far as they are near it.
        self._gaussian = np.maximum(soft_minimum(deviances.swapaxes(0, 1).reshape(model.d, -1)), own - _NEAR)
        self.preferred: Ints = np.where(own > rivals.min(axis=1) + _WORTH, rivals.argmin(axis=1), noise.choice)
        """The noise that each axis' residuals ask for."""
        self.degree: Ints = best
        self.sizes, self.effects, self.coefficients = sizes[0], effects[0], coefficients[0].copy()
        self.residuals: Floats = residuals[0] - residuals[0].mean(axis=1, keepdims=True)
        self.variance: Floats = np.sum(power[0] * noise.bands, axis=1) / (model.n - 1)

    def _trends(self) -> tuple[Floats, Floats]:
        """For each axis and degree of trend: the variance that it leaves, and its deviance with its price."""
        model, squares = self.model, self._regression.coordinates**2
        least = np.sum(model.least_power * self.noise.bands, axis=1, keepdims=True)
        errors = np.maximum(self._regression.left[:, None] - squares @ model.used.T, least) / (model.n - 1)
        self._squares_by_degree = self._regression.in_basis(model.used[:, None]).swapaxes(0, 1) ** 2
        occam = np.log1p(self._squares_by_degree / errors[..., None])
        return errors, (model.n - 1) * np.log(errors) + occam.sum(axis=2) + model.trend_prices

    def _prices(self, best: Ints, variance: Floats) -> Floats:
        """The price of each degree up to the `best` under every noise: its prior, and Occam's factor for each term.

        A term is as uncertain as the noise is large in the cosine of its own degree.
        """
        model, count = self.model, int(best.max())
        wald = self._squares_by_degree[np.arange(model.d), best] / variance[:, None]
        fixed = np.log1p(wald[:, : model.fixed]).sum(axis=1)
        relative = wald[:, model.fixed : model.fixed + count] / self.noise.bands[:, :count]
        occam = np.log1p(relative[..., None] * model.spectra.lowest[:count]).cumsum(axis=1)
        occam = np.concatenate([np.zeros((model.d, 1, occam.shape[2])), occam], axis=1)
        return np.asarray(occam + model.trend_prices[: count + 1, None] + fixed[:, None, None])

    @cached_property
    def positions(self) -> Ints:
        """Where each event is reported."""
        return ev.positions(self.events, self.model.n)

    @cached_property
    def innovations(self) -> Floats:
        """The residuals through the noise's causal filter."""
        return self.noise.filter.innovations(self.residuals)

    @property
    def gain(self) -> Floats:
        """The filter's weight on the latest residual. An innovation over this is an error of prediction."""
        return np.asarray(np.exp(np.log(self.noise.precision[:, 1:]).mean(axis=1) / 2))

    @property
    def slow(self) -> list[str]:
        """The family of each axis' slow noise."""
        spectra = self.model.spectra
        return [spectra.slow.family[row] for row in spectra.factors(self.noise.choice)[1]]

    @property
    def inflation(self) -> Floats:
        """How many samples of each axis are worth one independent one, in the mean of a long stretch."""
        spectrum = 1 / self.noise.precision[:, 1:]
        return np.asarray(spectrum[:, 0] / spectrum.mean(axis=1))

    @property
    def line_wald(self) -> float:
        """What the first axis' line saves beside the events, or 0 if it has none."""
        return float(self._regression.coordinates[0, self.model.fixed] ** 2 / self.variance[0]) if self.degree[0] else 0

    @property
    def last_slope(self) -> float:
        """The slope that the first axis' line and bends give it at its end, by the sample."""
        model = self.model
        span = model.n - 1 if model.times is None else np.ptp(model.times)
        line = 2 * self.effects[0, model.fixed] / span if self.degree[0] else 0.0
        bends = self.sizes[0] / ev.widths(self.events) * ev.are_bends(self.events, model.n)
        return float(line + bends.sum() * (model.n - 1) / span)

    @cached_property
    def wander(self) -> Floats:
        """The part of the residuals that is a walk or a curve, by Wiener's filter."""
        spectra = self.model.spectra
        quick = spectra.slow.inverse[spectra.factors(self.noise.choice)[1]]
        shares = (1 - quick / np.maximum(quick[:, -1:], 1)) * np.isin(self.slow, ["walk", "curve"])[:, None]
        return from_cosines(self.coefficients * spectra.unbanded(shares))

    @cached_property
    def regression(self) -> Floats:
        """The regressors' part in each axis, about its mean."""
        count = self.model.fixed
        fitted = self.effects[:, :count] @ self.model.terms[:count]
        return np.asarray(fitted - fitted.mean(axis=1, keepdims=True))

    @property
    def covariance(self) -> Floats:
        """That of the first axis' effects."""
        return np.asarray(self._regression.covariance(self.model.used[self.degree])[0] * self.variance[0])

    def lost_by(self, events: Ints) -> float:
        """The deviance that other events would lose, under the same noise and with a trend of the same degree."""
        used = self.model.used[self.degree]
        errors = [
            each.left - np.sum(each.coordinates**2 * used, axis=1)
            for each in (Regression(self.noise, events), self._regression)
        ]
        return float(np.sum((errors[0] - errors[1]) / self.variance))

    def _squares(self, innovations: Floats) -> Floats:
        rounding = np.mean(self.model.floor * self.noise.precision, axis=1, keepdims=True)
        return np.asarray((innovations**2 + rounding) * self.model.weights)

    @cached_property
    def tails(self) -> Tails:
        """The law of the innovations."""
        return Tails(self._squares(self.innovations), clusters=self.model.memory != "none")

    @cached_property
    def deviance(self) -> float:
        """−2 log of the likelihood, averaged over the trends, the noises and the tails. Its constant is left out."""
        model = self.model
        weighted = np.sum(self.innovations**2 * model.weights, axis=1) + 1e-300
        plain = np.sum(self.innovations**2, axis=1) + 1e-300
        weighing = model.n * (np.log(weighted / plain) - np.mean(np.log(model.weights)))
        colouring = model.n * np.mean(np.log(model.colour))
        return float(np.sum(self._gaussian + self.tails.excess + weighing + colouring))

    def log_places(self, events: Ints, sizes: Floats) -> Floats:
        """The log of the number of distinct events like each of these that the search might have found.

        A faint event can move far and stay the same, so it has fewer places: this is the local factor of Theorem 4.1.
        """
        n, width = self.model.n, ev.widths(events)
        starts = events[..., 0]
        first, last = ev.steps(starts), ev.steps(events[..., 1])
        between = self.noise.between
        moved = (between(first, first) + between(last, last) - 2 * between(first, last)) / width**2
        mu_squared = np.einsum("d...,d->...", sizes**2 * moved, 1 / self.variance).clip(1e-12, 1e6)
        sharp = np.log1p(n * np.exp(log_local(mu_squared)))
        smooth = -np.expm1(-np.sqrt(mu_squared / (2 * np.pi)))  # Rice's formula, for a shape with no edge
        lengths = np.where(ev.are_bends(events, n), 1 / _BENDS, np.log(n) / 2 * (1 + width * smooth / 2) / _RAMPS)
        return np.asarray(np.where(width == 1, sharp, np.log((1 + n * smooth) * lengths)))

    def price(self, log_places: Floats) -> Floats:
        """The deviance that an event with so many places must save."""
        return np.asarray(chdtri(self.model.d, _LEVEL * np.exp(-log_places)))

    @cached_property
    def places(self) -> Floats:
        """The `log_places` of the fit's own events."""
        return self.log_places(self.events, self.sizes)

    @cached_property
    def score(self) -> float:
        """The deviance with the events' prices. Their order is free, so k of them have k! times fewer places."""
        orders = np.log(np.arange(1, len(self.events) + 1))
        return self.deviance + float(np.sum(self.price(self.places) - 2 * orders))

    @cached_property
    def wald(self) -> Floats:
        """What each event saves beside the others, if the noise is Gaussian and stays as it is."""
        errors = self._regression.variances(self.model.used[self.degree]) * self.variance[:, None]
        return np.asarray(np.sum(self.sizes**2 / errors, axis=0))

    def _local(self) -> Floats:
        """As `wald`, over the variance between each event's neighbours and along its sizes, if that is surely more."""
        bounds, deviations = np.r_[0, self.positions, self.model.n], np.sqrt(self.variance)[:, None]
        errors = self.innovations * np.sqrt(self.model.weights) / deviations
        errors /= max(np.sqrt(np.mean(errors**2)), 1)
        directions = self.sizes / deviations
        directions /= np.linalg.norm(directions, axis=0) + 1e-300
        ratios = np.ones(len(self.events))
        for i, direction in enumerate(directions.T):
            along = direction @ errors[:, bounds[i] : bounds[i + 2] + 1]
            ratios[i] = np.mean(along**2) / (1 + np.sqrt(2 / len(along)))
        return np.asarray(self.wald / np.maximum(ratios, 1))

    @cached_property
    def evidence(self) -> Floats:
        """What each event saves beside the others, under the fitted tails and the local size of the noise.

        Every second event is taken out at once, and each is credited with the loss between its two neighbours.
        """
        if self.tails.plain and np.ndim(self.model.weights) == 0:
            return self._local()
        model, count = self.model, len(self.events)
        own, shares = self.tails.deviances(self._squares(self.innovations)), np.ones(count)
        for first in range(min(2, count)):
            others = self.events[1 - first :: 2]
            sizes, effects = Regression(self.noise, others).coefficients(model.used[self.degree])
            residuals = model.values - effects @ model.terms - ev.curve(others, sizes, model.n)
            innovations = self.noise.filter.innovations(residuals)
            robust = self.tails.deviances(self._squares(innovations)) - own
            gaussian = (innovations**2 - self.innovations**2) / self.variance[:, None]
            borders = np.append(0, self.positions[first + 1 : count - 1 : 2])
            losses = np.add.reduceat([robust.sum(axis=0), gaussian.sum(axis=0)], borders, axis=1)
            shares[first::2] = (losses[0].clip(min=0) + 1) / (losses[1].clip(min=0) + 1)
        return np.asarray(np.minimum(self.wald * shares, self._local()))

    @cached_property
    def left(self) -> Series:
        """The residuals' products with events."""
        return Series(self.coefficients * self.noise.precision)
