"""Serial dependence as an autoregression on the means of the last 1, 2, 4, 16, 64, … samples (Corsi, 2009).

A few such terms follow short and long memory alike, and their weights may add up to 1, as for a random walk.
"""

import math
from dataclasses import dataclass

import numpy as np

from scanb_plugins.core.arrays import Floats

TERM_COST = 5.0
"""What a term must save in deviance: about the 10% point of the best of several needless ones."""
_FIRST_COST = 2.0
"""The last sample is the likeliest term by far, so it pays only Akaike's price."""
_SPANS = (1, 2, 3, 4, 8, 16, 32, 128, 512, 2_048, 8_192)
_ROWS = 30_000


@dataclass(frozen=True)
class Noise:
    """x[t] ≈ Σ weights[k] · mean(x[t − spans[k] : t]), with errors of this `variance`.

    `criterion` is n log variance, which is the deviance, plus the price of the terms.
    """

    spans: tuple[int, ...] = ()
    weights: tuple[float, ...] = ()
    variance: float = 1.0
    criterion: float = 0.0

    @property
    def gain(self) -> float:
        """What the filter leaves of a constant: 1 for independent samples, and 0 for a random walk."""
        return 1 - sum(self.weights)

    @classmethod
    def fit(cls, residuals: Floats, floor: float = 1e-300, dependent: bool = True) -> "Noise":
        """Add the term that saves most, while it pays its price. `floor` is added to the variance."""
        n = len(residuals)
        spans = [span for span in _SPANS if 8 * span <= n] if dependent else []
        step = 1 + n // _ROWS | 1
        rows = np.empty((len(spans) + 1, len(range(1, n, step))))
        rows[0] = residuals[1::step]
        totals = np.cumsum(residuals)
        for row, span in zip(rows[1:], spans, strict=True):
            row[:] = _past_means(totals, span)[::step]
        rows -= rows.mean(axis=1, keepdims=True)
        gram = rows @ rows.T / max(rows.shape[1], 1)
        costs = np.array([math.inf, _FIRST_COST, *[TERM_COST] * len(spans)])[: len(gram)]
        left, chosen, price = gram.copy(), [], 0.0
        least = 1e-10 * gram.diagonal() + floor
        while spans:
            variance = max(left[0, 0], 0) + floor
            saved = np.where(left.diagonal() > least, left[0] ** 2 / (left.diagonal() + least), 0)
            profit = -rows.shape[1] * np.log(np.maximum(1 - saved / variance, 1e-16)) - costs
            if profit[k := int(profit.argmax())] <= 0:
                break
            chosen.append(k)
            price += costs[k]
            left -= np.outer(left[k], left[k] / left[k, k])
        weights = np.linalg.solve(gram[chosen][:, chosen], gram[chosen, 0]) if chosen else np.zeros(0)
        noise = cls(tuple(spans[k - 1] for k in chosen), tuple(weights.tolist()))
        variance = float(max(left[0, 0], 0) if step == 1 and chosen else noise.innovations(residuals).var()) + floor
        return cls(noise.spans, noise.weights, variance, n * math.log(variance) + price)

    def innovations(self, values: Floats) -> Floats:
        """What the past does not predict, along the last axis. The first sample has no past, and gets the others' mean."""
        if not self.spans:
            return values
        left, totals = values.copy(), np.cumsum(values, axis=-1)
        for span, weight in zip(self.spans, self.weights, strict=True):
            left[..., 1:] -= weight * _past_means(totals, span)
        left[..., 0] = left[..., 1:].mean(axis=-1)
        return left

    def response(self, values: Floats) -> Floats:
        """The filter's output along the last axis, if the input was 0 before."""
        if not self.spans:
            return values
        left, totals = values.copy(), np.cumsum(values, axis=-1)
        for span, weight in zip(self.spans, self.weights, strict=True):
            left[..., 1:] -= weight / span * totals[..., :-1]
            left[..., span + 1 :] += weight / span * totals[..., : max(values.shape[-1] - span - 1, 0)]
        return left

    @property
    def pulse(self) -> float:
        """The squared length of the filter's response to one odd sample."""
        pairs = list(zip(self.spans, self.weights, strict=True))
        return 1 + sum(v * w / max(a, b) for a, v in pairs for b, w in pairs)


def _past_means(totals: Floats, span: int) -> Floats:
    """For each sample but the first, the mean of the `span` before it, or of as many as there are."""
    means = totals[..., :-1].copy()
    if span < means.shape[-1]:
        means[..., span:] -= totals[..., : -span - 1]
        means[..., span:] /= span
    means[..., :span] /= np.arange(1, min(span, means.shape[-1]) + 1)
    return means
