"""Generalised least squares under one noise. Once its products are tabulated, no step depends on the series' length."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from scanb_plugins.core.arrays import Floats, Ints, forget
from scanb_plugins.core.model.noise import Spectra
from scanb_plugins.core.model.products import Hinged, Products

_RIDGE, _APART = 1e-10, 1e-6
"""What is added to a Gram matrix, and to that of the terms beside the events, in case some are alike."""


class Whitened(Products):
    """The products under one `choice` of noise, with those of the `values` and of an orthonormal basis of the `terms`.

    Both come as cosine coefficients.
    """

    def __init__(self, spectra: Spectra, choice: int, colour: Floats | float, values: Floats, terms: Floats) -> None:
        self.choice, self.bands = choice, spectra.precision(choice)
        super().__init__(spectra.unbanded(self.bands) / colour)
        self._terms, self._values = terms, values
        weighted = terms * self.precision
        self.to_basis = _inverse_root(weighted @ terms.T, 0.0)
        self.along = np.append(self.to_basis @ (weighted @ values), values**2 @ self.precision)
        """The values' product with each vector of the basis, and then with themselves."""

    @cached_property
    def hinged(self) -> Hinged:
        """A row for each vector of the basis, and then one for the values."""
        return Hinged(np.vstack([self.to_basis @ self._terms, self._values]) * self.precision)

    def forget(self) -> None:
        """Free its tables."""
        forget(self, "hinged", "filter", "_steps", "_hinges")


class Regression:
    """Generalised least squares on some events, and then on each term in turn, under one noise."""

    def __init__(self, noise: Whitened, events: Ints) -> None:
        self.noise, self.count = noise, len(events)
        count, size = self.count, self.count + len(noise.to_basis)
        self.gram, products = np.eye(size) * (1 + _APART), noise.along[:-1]
        """The products among the events and then the basis."""
        ridge = np.zeros(size)
        if count:
            shared = noise.hinged.times(events)
            self.gram[:count, :count] = noise.between(events[:, None], events)
            self.gram[count:, :count], self.gram[:count, count:] = shared[:-1], shared[:-1].T
            products, ridge[:count] = np.concatenate([shared[-1], products]), noise.rounding(events)
        self._root = _inverse_root(self.gram, ridge)
        self._coordinates = self._root @ products
        self.left = float(noise.along[-1] - self._coordinates[:count] @ self._coordinates[:count])
        """The squared error with the events alone."""
        self.saved = self._coordinates[count:] ** 2
        """What each term saves beside the events and the terms before it."""

    def coefficients(self, used: Floats) -> Floats:
        """The events' sizes and then the terms' part in the basis, if the terms `used` are the first few."""
        count, root, coordinates = self.count, self._root, self._coordinates
        return np.asarray(coordinates[:count] @ root[:count] + (coordinates[count:] * used) @ root[count:])

    def covariance(self, used: Floats) -> Floats:
        """That of the terms' effects, if the noise's variance is 1."""
        root = used[:, None] * self._root[self.count :, self.count :] @ self.noise.to_basis
        return np.asarray(root.T @ root)

    def variances(self, used: Floats) -> Floats:
        """The variance of each size, if the noise's is 1."""
        squares = self._root[:, : self.count] ** 2
        return np.asarray(squares[: self.count].sum(axis=0) + used @ squares[self.count :])


def _inverse_root(gram: Floats, ridge: Floats | float) -> Floats:
    """The inverse of a Gram matrix's Cholesky factor. It gets a `ridge` first, since some vectors may be alike or 0."""
    if not len(gram):
        return gram
    diagonal = gram.ravel()[:: len(gram) + 1]
    diagonal += _RIDGE * np.abs(diagonal) + ridge + 1e-30
    return np.asarray(lapack.dtrtri(np.linalg.cholesky(gram), lower=True)[0])
