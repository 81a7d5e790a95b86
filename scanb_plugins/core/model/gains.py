"""What many other events would each save, without a fit for any."""

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model.fit import Fit


class Slots:
    """Places in a fit for new events. Each replaces the fit's events from one of `firsts` up to one of `stops`.

    Only the terms and the event on each side are fitted again, by the theorem of Frisch, Waugh and Lovell.
    """

    def __init__(self, fit: Fit, firsts: Ints, stops: Ints) -> None:
        count, gram = len(fit.events), fit.gram
        self.fit, self._terms = fit, fit.series.fixed + fit.degree
        self.losses: Floats = np.zeros(len(firsts))
        """The deviance that the replaced events save."""
        if not count:
            return
        replaced = firsts[:, None] + np.arange(np.max(stops - firsts))
        near = np.concatenate([firsts[:, None] - 1, stops[:, None], replaced], axis=1)
        present = (near >= 0) & (near < count)
        present[:, 2:] &= replaced < stops[:, None]
        self._near = near = near * present
        self._shared = gram[near, count : count + self._terms]
        local = gram[near[:, :, None], near[:, None]] - self._shared @ self._shared.mT / (1 + 1e-6)
        lower = np.linalg.cholesky(np.where(present[:, :, None] & present[:, None], local, np.eye(near.shape[1])))
        self._to_own = np.linalg.inv(lower) * present[:, None]
        self._restored = ((fit.sizes[near] * present)[:, None] @ lower)[:, 0, 2:]
        self.losses = np.sum(self._restored**2, axis=1) / fit.variance

    def gains(self, candidates: Ints, slots: Ints) -> Floats:
        """The deviance that each candidate would save in its slot, were that empty."""
        fit, noise = self.fit, self.fit.noise
        in_basis, whole = noise.hinged.times(candidates)[: self._terms].T, noise.between(candidates, candidates)
        norms, products = whole - np.einsum("ij,ij->i", in_basis, in_basis), fit.left.times(candidates)
        if len(fit.events):
            cross = noise.between(fit.events[self._near[slots]], candidates[:, None])
            cross -= np.einsum("ijk,ik->ij", self._shared[slots], in_basis)
            own = np.einsum("ijk,ik->ij", self._to_own[slots], cross)
            norms -= own[:, 0] ** 2 + own[:, 1] ** 2
            products += np.einsum("ij,ij->i", own[:, 2:], self._restored[slots])
        least = 1e-8 * np.abs(whole) + noise.rounding(candidates) + 1e-30
        return np.asarray(products**2 / (np.maximum(norms, 0) + least) / fit.variance)
