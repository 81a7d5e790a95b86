"""Serial dependence as an autoregression on the means of the last 1, 2, 4, 16, 64, … samples (Corsi, 2009).

A few such terms follow short and long memory alike, and their weights may add up to 1, as for a random walk.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dgesv

from scanb_plugins.core.arrays import Floats, Ints, centred

TERM_COST = 5.0
"""What a term must save in deviance: about the 10% point of the best of several needless ones."""
_FIRST_COST = 2.0
"""The last sample is the likeliest term by far, so it pays only Akaike's price."""
_SPANS = (1, 2, 3, 4, 8, 16, 32, 128, 512, 2_048, 8_192)
_NEGATIVE_COST = 12.0
"""A negative weight makes every break look surer, and fitted breaks bring some about. So it must be beyond doubt."""
_REBOUND = (4, 32)
"""The longest span that may have one, and the longest in smooth noise. Fitted trends give them to long spans."""
_ROWS = 8_192
_TAPS = 8
"""Up to this span, a convolution is quicker than running totals."""


@dataclass(frozen=True)
class Noise:
    """x[t] ≈ Σ weights[k] · mean(x[t − spans[k] : t]), with errors of this `variance`."""

    spans: tuple[int, ...] = ()
    weights: tuple[float, ...] = ()
    variance: float = 1.0

    @classmethod
    def fit(cls, residuals: Floats) -> "Noise":
        """Add the term that saves most, while it pays its price."""
        floor = 1e-300
        n = len(residuals)
        spans, ends, starts, shares = _plan(n, n // 8)
        residuals = centred(residuals)
        totals = np.zeros(n + 1)
        residuals.cumsum(out=totals[1:])
        rows, count = np.ones((len(spans) + 2, len(ends))), max(len(ends), 1)
        rows[0], past = residuals.take(ends), totals.take(starts, out=rows[1:-1], mode="clip")
        np.subtract(totals.take(ends), past, out=past)
        past *= shares
        moments = rows[:-1].dot(rows.T) / count  # the last row, of ones, gives the means
        gram = moments[:, :-1] - moments[:, -1] * moments[:, -1:]
        squares = gram.diagonal().tolist()
        left, least, chosen = gram, [1e-10 * each + floor for each in squares], []
        while True:
            (variance, *shared), (_, *own), best, most = left[0].tolist(), left.diagonal().tolist(), 0, 0.0
            variance = max(variance, 0) + floor
            rebound = _REBOUND[1 if 2 * variance < squares[0] else 0]
            for k, (product, square) in enumerate(zip(shared, own, strict=True), 1):
                if square > least[k] and (product > 0 or spans[k - 1] <= rebound):
                    cost = _NEGATIVE_COST if product < 0 else _FIRST_COST if k == 1 else TERM_COST
                    profit = -count * math.log(max(1 - product**2 / (square + least[k]) / variance, 1e-16)) - cost
                    if profit > most:
                        best, most = k, profit
            if not best:
                break
            chosen.append(best)
            left = left - left[best] * (left[best] / left[best, best])[:, None]
        if len(chosen) > 1:
            weights = dgesv((terms := gram.take(chosen, axis=0)).take(chosen, axis=1), terms[:, 0])[2].tolist()
        else:
            weights = [float(gram[0, k] / gram[k, k]) for k in chosen]
        noise = cls(tuple(spans[k - 1] for k in chosen), tuple(weights))
        if len(ends) < n - 1:
            variance = float(noise.innovations(residuals).var()) + floor
        return cls(noise.spans, noise.weights, variance)

    def innovations(self, values: Floats) -> Floats:
        """What the past does not predict, along the last axis. The first sample, with none, gets the others' mean."""
        if not self.spans:
            return values
        left = self._filtered(values)
        left[..., 0] = left[..., 1:].sum(axis=-1) / (left.shape[-1] - 1)
        return left

    def deviance(self, signal: Floats) -> float:
        """How far a signal stands out of this noise: the sum of squares that the filter leaves, over its variance."""
        return float((left := self.innovations(signal)) @ left) / self.variance

    def _filtered(self, values: Floats) -> Floats:
        """Each sample less its prediction. Near the start, a mean is of as many samples as there are."""
        if self.spans == (1,):
            left = values.copy()
            left[..., 1:] -= self.weights[0] * values[..., :-1]
            return left
        if (longest := max(self.spans)) <= _TAPS and longest < values.shape[-1]:
            first = _taps(self.spans, self.weights)
            left = np.correlate(values.ravel(), first[-1], "full")[: values.size].reshape(values.shape)
            left[..., : longest + 1] = values[..., : longest + 1] @ first.T
            return left
        left, totals = values.copy(), values.cumsum(axis=-1)
        for span, weight in zip(self.spans, self.weights, strict=True):
            left[..., 1:] -= weight * (values[..., :-1] if span == 1 else _past_means(totals, span))
        return left


@lru_cache(maxsize=64)
def _plan(n: int, longest: int) -> tuple[tuple[int, ...], Ints, Ints, Floats]:
    """The spans up to `longest`, the samples to predict, where each one's past means start, and their weights."""
    spans = tuple(span for span in _SPANS if span <= longest)
    ends = np.arange(1, n) if n <= _ROWS else np.unique(1 + (np.arange(_ROWS) * 0.6180339887 % 1 * (n - 1)).astype(int))
    starts = np.maximum(ends - np.array(spans, dtype=np.int64)[:, None], 0)
    return spans, ends, starts, 1 / (ends - starts)


@lru_cache(maxsize=8)
def _taps(spans: tuple[int, ...], weights: tuple[float, ...]) -> Floats:
    """The filter as a matrix, on the samples up to the first that has all its past."""
    return np.asarray(np.eye(max(spans) + 1) - _means(spans).dot(weights))


@lru_cache(maxsize=64)
def _means(spans: tuple[int, ...]) -> Floats:
    """The weight of each of the first samples (columns) in the past mean of each (rows), for each span."""
    at = np.arange(max(spans) + 1)[:, None, None]
    lags = at - at.swapaxes(0, 1)
    return np.asarray(((lags > 0) & (lags <= spans)) / np.clip(at, 1, spans))


def _past_means(totals: Floats, span: int) -> Floats:
    """For each sample but the first, the mean of the `span` before it."""
    means = totals[..., :-1].copy()
    if span < means.shape[-1]:
        means[..., span:] -= totals[..., : -span - 1]
        means[..., span:] /= span
    means[..., :span] /= np.arange(1, min(span, means.shape[-1]) + 1)
    return means
