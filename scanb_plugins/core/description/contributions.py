"""Which columns a change is in."""

import math

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.features.scaling import normal_scores


def contributions(before: Floats, after: Floats) -> Floats:
    """Each column's share in the difference between two sets of rows. The shares add up to 1.

    A column's evidence is the squared two-sample z statistic of its normal scores, of their squares, and half of that
    of its products with other columns, each less what noise would give. NaN ranks lowest.
    """
    scores = normal_scores(np.nan_to_num(np.r_[before, after], nan=-np.inf))
    cut, width = len(before), scores.shape[1]
    weight = len(before) * len(after) / len(scores)
    level = _standardised(scores)
    moments = np.array([level, _standardised(scores**2, less=level)])
    evidence = weight * np.sum((moments[:, :cut].mean(axis=1) - moments[:, cut:].mean(axis=1)) ** 2, axis=0)
    first, second = (_standardised(part) for part in (scores[:cut], scores[cut:]))
    products = weight * (first.T @ first / len(first) - second.T @ second / len(second)) ** 2
    np.fill_diagonal(products, 0)
    shares = np.maximum(evidence - 2, 0) + np.maximum(products - 4 * math.log(width), 0).sum(axis=1) / 2
    if not shares.any():
        shares = evidence if evidence.any() else np.ones(width)
    return np.asarray(shares / shares.sum())


def _standardised(values: Floats, less: Floats | float = 0.0) -> Floats:
    """Each column at mean 0 and variance 1, without its part along the standardised `less`. 0 if nothing is left."""
    centred = values - values.mean(axis=0)
    centred -= less * np.mean(centred * less, axis=0)
    deviation = centred.std(axis=0)
    return np.asarray(centred / np.where(deviation > 1e-6, deviation, np.inf))
