"""What many other events would each save, without a fit for any."""

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.fit import Fit


def gains(fit: Fit, candidates: Ints, slots: Ints, neighbours: Ints) -> Floats:
    """What each candidate would save in its slot. Only the terms and the slot's neighbours are fitted again.

    `neighbours` has a column for each slot: the indices of the events before it, after it and in it, or −1.
    """
    noise, used = fit.noise, fit.model.used[fit.degree][..., None]
    near = np.vstack([fit.events, ev.steps(np.array([fit.model.n]))])[neighbours]
    near_terms, own_terms = noise.basis.times(near) * used[..., None], noise.basis.times(candidates) * used
    gram = noise.between(near[:, None], near[None]) - np.einsum("dmis,dmjs->dijs", near_terms, near_terms)
    cross = noise.between(near[:, slots], candidates)
    cross -= np.einsum("dmic,dmc->dic", near_terms[..., slots], own_terms)
    whole = noise.between(candidates, candidates)
    norm = whole - np.sum(own_terms**2, axis=1)
    for absent in near[:2, :, 0] == fit.model.n:  # Gram–Schmidt takes out each neighbour
        pivot = np.where(absent, np.inf, np.abs(gram[:, :1, 0]) + 1e-30)
        loadings = gram[:, 1:, 0] / pivot
        norm -= cross[:, 0] ** 2 / pivot[:, 0, slots]
        cross = cross[:, 1:] - loadings[..., slots] * cross[:, :1]
        gram = gram[:, 1:, 1:] - loadings[:, :, None] * gram[:, :1, 1:]
    restored = np.hstack([fit.sizes, np.zeros((fit.model.d, 1))])[:, neighbours[2, slots]]
    products = fit.left.times(candidates) + restored * cross[:, 0]
    return np.asarray(1 / fit.variance @ (products**2 / (norm.clip(min=0) + 1e-8 * np.abs(whole) + 1e-30)))
