"""Generalised least squares under one noise. Once its products are tabulated, no step depends on the series' length."""

from typing import TYPE_CHECKING

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model.products import Products, Series

if TYPE_CHECKING:
    from scanb_plugins.core.model.series import Model

_RIDGE, _APART = 1e-10, 1e-6
"""What is added to a Gram matrix, and to that of the terms beside the events, in case some are alike."""


class Whitened(Products):
    """The products under one `choice` of noise, with those of the values and of an orthonormal basis of the terms."""

    def __init__(self, model: "Model", choice: Ints) -> None:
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


class Regression:
    """Generalised least squares on some events, and then on each term in turn, under one noise."""

    def __init__(self, noise: Whitened, events: Ints) -> None:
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

    def covariance(self, used: Floats) -> Floats:
        """That of the terms' effects, if the noise's variance is 1."""
        root = self.noise.to_basis.mT @ self._to_own.mT * used[:, None]
        return np.asarray(root @ root.mT)

    def variances(self, used: Floats) -> Floats:
        """The variance of each size, if the noise's is 1."""
        through_terms = (self._loadings @ self._to_own.mT) ** 2 * used[:, None]
        return np.asarray(np.abs(np.einsum("dii->di", np.linalg.inv(self.gram))) + through_terms.sum(axis=2))


def _ridged(gram: Floats) -> Floats:
    """A Gram matrix that can be solved although some of its vectors are alike, or are zero."""
    return np.asarray(gram + np.eye(gram.shape[-1]) * (_RIDGE * gram + 1e-30))
