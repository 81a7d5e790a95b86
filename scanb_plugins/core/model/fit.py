"""Regression on events, with the trend, the noise and its tails chosen anew for each set of them: the one score."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from scanb_plugins.core.arrays import Floats, Ints, soft_minimum
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.noise import Memory, Spectra, cosines, from_cosines, spectra
from scanb_plugins.core.model.products import Products, Series
from scanb_plugins.core.model.tails import Tails
from scanb_plugins.core.null.rates import log_local

_TRENDS = {"any": 9, "features": 1, "stationary": 0, "none": 0}
"""The most terms in a trend: powers of time up to `_POWERS`, and then logarithms, for a curve that starts sharply."""
_POWERS, _KNEES = 7, np.array([[1], [8]])
_FIRST_TERM, _NEXT_TERM = 4.0, 1.5
"""Their prior weights, as prices in deviance."""
_NEAR = 10.0
_B = 15
_LOWER = (0, 1)
_ROUNDS, _WORTH = 3, 2.0
"""The sizes and the noise are fitted in turn, so often at most, and while another noise saves this much deviance."""
_KEPT = 4
_RIDGE, _APART = 1e-10, 1e-6
_SHAPES = 0.15
"""The prior weight of a ramp, and that of a bend."""
_SIZE = 2.0


@dataclass(eq=False)
class Model:
    """A series, with a row of `values` for each axis. The axes share their events' places, and nothing else.

    `regressors` are rows that are always fitted, and `times` are those of the trend. `weights` are known precisions of
    the innovations, `colour` is a known factor in the spectrum, and `floor` is the variance of the values' rounding.
    """

    values: Floats
    memory: Memory
    floor: Floats | float
    times: Floats | None = None
    regressors: Floats | None = None
    weights: Floats | float = 1.0
    colour: Floats | float = 1.0
    _noises: dict[bytes, "_Noise"] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.d, self.n = self.values.shape
        self.spectra: Spectra = spectra(self.n, self.memory)
        times = np.arange(self.n) if self.times is None else self.times - self.times.min()
        powers = np.polynomial.legendre.legvander(2 * times / times.max() - 1, _POWERS).T[1:]
        self.degrees = min(_TRENDS[self.memory], max(self.n // 10, 1))
        trend = (np.vstack([powers, np.log(times + _KNEES)]) if self.degrees > _POWERS else powers)[: self.degrees]
        self.terms = trend if self.regressors is None else np.vstack([self.regressors, trend])
        self.fixed = len(self.terms) - self.degrees
        self.used = np.arange(len(self.terms)) < self.fixed + np.arange(self.degrees + 1)[:, None]
        """For each degree of trend, which terms it has."""
        self.trend_prices = np.append(0, _FIRST_TERM + _NEXT_TERM * np.arange(self.degrees))
        self._white = np.zeros(self.d, np.int64)
        self.least_power = self.spectra.banded(self.floor * np.ones(self.n) / self.colour)
        self.coefficients, self.term_coefficients = cosines(self.values), cosines(self.terms)

    def noise(self, choice: Ints) -> "_Noise":
        """What a fit needs under one choice of noise for each axis. The last few are kept."""
        key = choice.tobytes()
        self._noises[key] = self._noises.pop(key, None) or _Noise(self, choice)
        if len(self._noises) > _KEPT:
            del self._noises[next(iter(self._noises))]
        return self._noises[key]

    def fit(self, events: Ints, near: "Fit | None" = None) -> "Fit":
        """The best fit with these events. The search for its noise starts at that of a fit `near` it, or at white."""
        if not len(events):
            return self.unchanged
        return self._from(events, near.noise.choice if near else self._white)

    @cached_property
    def unchanged(self) -> "Fit":
        """The best fit with no events."""
        return self._from(ev.NONE, self._white)

    @cached_property
    def _slowest(self) -> Ints:
        return self.plain(0).preferred

    def _from(self, events: Ints, choice: Ints) -> "Fit":
        """A winding trend and slow noise each keep the other out, so a fit that has the first tries the second."""
        fit = self._alternated(events, choice)
        if fit.degree.max() <= 2:
            return fit
        return min(fit, self._alternated(events, self._slowest), key=lambda each: each.deviance)

    def _alternated(self, events: Ints, choice: Ints) -> "Fit":
        for _ in range(_ROUNDS):
            fit = Fit(self, events, self.noise(choice))
            if (fit.preferred == choice).all():
                break
            choice = fit.preferred
        return fit

    def plain(self, degree: int) -> "Fit":
        """The fit with no events in white noise, with a trend of at most this degree."""
        return Fit(self, ev.NONE, self.noise(self._white), degree)

    def under(self, events: Ints, other: "Fit") -> "Fit":
        """The fit with these events, under the noise most like that of a fit to a part of the series."""
        theirs = np.interp(np.arange(self.n), np.linspace(0, self.n, other.model.n)[1:], 1 / other.noise.precision[0, 1:])
        return Fit(self, events, self.noise(self.spectra.deviances(self.spectra.banded(theirs[None])).argmin(axis=1)))


class _Noise(Products):
    """The products under one `choice` of noise, with those of the values and of an orthonormal basis of the terms."""

    def __init__(self, model: Model, choice: Ints) -> None:
        self.bands = model.spectra.precision(choice)
        super().__init__(model.spectra.unbanded(self.bands) / model.colour)
        self.choice = choice
        weighted = model.term_coefficients * self.precision[:, None]
        gram = weighted @ model.term_coefficients.T
        self.to_basis = np.linalg.inv(np.linalg.cholesky(_ridged(gram)))
        weighted = self.to_basis @ weighted
        self.basis, self.values = Series(weighted), Series(model.coefficients * self.precision)
        self.along = np.einsum("dmn,dn->dm", weighted, model.coefficients)
        """The values' coordinates in the basis."""
        self.total = np.sum(model.coefficients**2 * self.precision, axis=1)


class _Regression:
    """Generalised least squares on some events, and then on each term in turn, under one noise."""

    def __init__(self, noise: _Noise, events: Ints) -> None:
        self.noise, self.shared = noise, noise.basis.times(events)
        self.gram = _ridged(noise.between(events[:, None], events[None]))
        products = noise.values.times(events)[..., None]
        solved = np.linalg.solve(self.gram, np.concatenate([products, self.shared.mT], axis=2))
        self._sizes, self._loadings = solved[..., :1], solved[..., 1:]
        self.left = noise.total - np.sum(products * self._sizes, axis=(1, 2))
        """The squared error with the events alone."""
        identity = np.eye(self.shared.shape[1])
        self._to_own = np.linalg.inv(np.linalg.cholesky((1 + _APART) * identity - self.shared @ self._loadings))
        self.coordinates = (self._to_own @ (noise.along[..., None] - self.shared @ self._sizes))[..., 0]
        """The square of each is what a term saves beside the events and the terms before it."""

    def in_basis(self, used: Floats) -> Floats:
        """The terms' part in the fit, in the noise's orthonormal basis, if the terms `used` are the first few."""
        return np.asarray((self._to_own.mT @ (self.coordinates * used)[..., None])[..., 0])

    def coefficients(self, used: Floats) -> tuple[Floats, Floats]:
        """The events' sizes and the terms' effects."""
        in_basis = self.in_basis(used)[..., None]
        return (self._sizes - self._loadings @ in_basis)[..., 0], (self.noise.to_basis.mT @ in_basis)[..., 0]

    def variances(self, used: Floats) -> Floats:
        """The variance of each size, if the noise's is 1."""
        through_terms = (self._loadings @ self._to_own.mT) ** 2 * used[:, None]
        return np.asarray(np.abs(np.einsum("dii->di", np.linalg.inv(self.gram))) + through_terms.sum(axis=2))


def _ridged(gram: Floats) -> Floats:
    """A Gram matrix that can be solved although some of its vectors are alike, or are zero."""
    return np.asarray(gram + np.eye(gram.shape[-1]) * (_RIDGE * gram + 1e-30))


class Fit:
    """A model's `events`, with their `sizes` on each axis under one noise, and the trend of the best `degree`."""

    def __init__(self, model: Model, events: Ints, noise: _Noise, most: int | None = None) -> None:
        self.model, self.events, self.noise = model, events, noise
        self._regression, axes = _Regression(noise, events), np.arange(model.d)
        errors, totals = self._trends()
        best = totals[:, : None if most is None else most + 1].argmin(axis=1)
        # Another noise may do better with less of a trend, so the noises are rated without it too.
        degrees = np.array([best, *(np.minimum(best, lower) for lower in _LOWER if lower < best.max())])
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
        lengths = np.where(ev.are_bends(events, n), _B, np.log(n) / 2 * (1 + width * smooth / 2))
        return np.where(width == 1, sharp, np.log((1 + n * smooth) * lengths / _SHAPES))

    def price(self, log_places: Floats) -> Floats:
        """The deviance that an event with so many places must save."""
        return np.asarray(chdtri(self.model.d, np.exp(-log_places - _SIZE - 1)))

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

    @cached_property
    def evidence(self) -> Floats:
        """What each event saves beside the others, under the fitted tails and the local size of the noise.

        Every second event is taken out at once, and each is credited with the loss between its two neighbours.
        """
        if self.tails.plain and np.ndim(self.model.weights) == 0:
            return self.wald
        model, count = self.model, len(self.events)
        own, shares = self.tails.deviances(self._squares(self.innovations)), np.ones(count)
        for first in range(min(2, count)):
            others = self.events[1 - first :: 2]
            sizes, effects = _Regression(self.noise, others).coefficients(model.used[self.degree])
            residuals = model.values - effects @ model.terms - ev.curve(others, sizes, model.n)
            innovations = self.noise.filter.innovations(residuals)
            robust = self.tails.deviances(self._squares(innovations)) - own
            gaussian = (innovations**2 - self.innovations**2) / self.variance[:, None]
            borders = np.append(0, self.positions[first + 1 : count - 1 : 2])
            losses = np.add.reduceat([robust.sum(axis=0), gaussian.sum(axis=0)], borders, axis=1)
            shares[first::2] = (losses[0].clip(min=0) + 1) / (losses[1].clip(min=0) + 1)
        return np.asarray(self.wald * shares.clip(max=1))

    @cached_property
    def left(self) -> Series:
        """The residuals' products with events."""
        return Series(self.coefficients * self.noise.precision)

    def gains(self, candidates: Ints, slots: Ints, neighbours: Ints) -> Floats:
        """What each candidate would save in its slot. Only the terms and the slot's neighbours are fitted again.

        `neighbours` has a column for each slot: the indices of the events before it, after it and in it, or −1.
        """
        noise, used = self.noise, self.model.used[self.degree][..., None]
        near = np.vstack([self.events, ev.steps(np.array([self.model.n]))])[neighbours]
        near_terms, own_terms = noise.basis.times(near) * used[..., None], noise.basis.times(candidates) * used
        gram = noise.between(near[:, None], near[None]) - np.einsum("dmis,dmjs->dijs", near_terms, near_terms)
        cross = noise.between(near[:, slots], candidates)
        cross -= np.einsum("dmic,dmc->dic", near_terms[..., slots], own_terms)
        whole = noise.between(candidates, candidates)
        norm = whole - np.sum(own_terms**2, axis=1)
        for absent in near[:2, :, 0] == self.model.n:  # Gram–Schmidt takes out each neighbour
            pivot = np.where(absent, np.inf, np.abs(gram[:, :1, 0]) + 1e-30)
            loadings = gram[:, 1:, 0] / pivot
            norm -= cross[:, 0] ** 2 / pivot[:, 0, slots]
            cross = cross[:, 1:] - loadings[..., slots] * cross[:, :1]
            gram = gram[:, 1:, 1:] - loadings[:, :, None] * gram[:, :1, 1:]
        restored = np.hstack([self.sizes, np.zeros((self.model.d, 1))])[:, neighbours[2, slots]]
        products = self.left.times(candidates) + restored * cross[:, 0]
        return np.asarray(1 / self.variance @ (products**2 / (norm.clip(min=0) + 1e-8 * np.abs(whole) + 1e-30)))
