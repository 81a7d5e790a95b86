"""A column of rates as one that the model can fit: their weighted mean, plus noise of one size.

It is the working response of a generalised linear model.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.model.sampling import Sampling
from scanb_plugins.core.model.terms import Terms

_ROUNDS = 4
_FAR = 4.0
"""A row counts for less beyond so many standard deviations."""
_HARMONICS = 12


class Working(NamedTuple):
    """The `values` to fit, with the `mean` and the `sampling` behind them.

    An event among small exposures is weaker evidence than its size suggests. `train` is the part of the events' sizes
    that is no evidence.
    """

    values: Floats
    mean: Floats
    sampling: Sampling
    train: Floats | float = 0.0


@dataclass(frozen=True)
class Rates:
    """The `rates` of a column, and what each was counted out of. The first `known` rows set their variance."""

    rates: Floats
    exposure: Floats
    known: int | None = None

    def about(self, regressors: Floats, events: Ints = ev.NONE, trend: Floats | None = None) -> Working:
        """About the mean of some regressors, a trend and events. What does not pay its price is left out in turn."""
        n = len(self.rates)
        trend = regressors[:0] if trend is None else trend
        while True:
            fixed = np.vstack([np.ones(n), regressors, trend])
            rows = np.vstack([fixed, ev.rows(events, n)])
            effects, weights, sampling = self._fitted(rows)
            variances = np.diag(_covariance(rows, weights))
            sizes, errors = effects[len(fixed) :], variances[len(fixed) :]
            wald = sizes**2 / errors
            if len(trend) and effects[len(fixed) - 1] ** 2 < math.log(n) * variances[len(fixed) - 1]:
                trend = trend[:-1]
            elif len(events) and wald.min() < 2 * math.log(n):
                events = np.delete(events, wald.argmin(), axis=0)
            else:
                break
        mean = effects @ rows
        typical = np.mean(1 / sampling.variance(self.exposure, mean))
        noise = sampling.scores(self.rates, self.exposure, mean, np.arange(n)) / math.sqrt(typical)
        evident = np.sqrt(np.diag(_covariance(rows, np.full(n, typical)))[len(fixed) :] / errors)
        return Working(mean + noise, mean, sampling, ev.curve(events, sizes * (1 - evident), n))

    def under(self, terms: Terms, fit: Fit, events: Ints) -> Working:
        """About the mean that has the terms of a fit, and some events."""
        series = fit.series
        rows = np.vstack([series.terms[: series.fixed], harmonics(terms.periods, terms.times)])
        return self.about(rows, events, series.terms[series.fixed : series.fixed + fit.degree])

    def _fitted(self, rows: Floats) -> tuple[Floats, Floats, Sampling]:
        """The effects, the weights and the sampling, each fitted in turn."""
        known, every = slice(self.known), np.arange(len(self.rates))
        weights = np.minimum(self.exposure, np.median(self.exposure))
        for _ in range(_ROUNDS):
            effects = _covariance(rows, weights) @ (rows @ (weights * self.rates))
            mean = effects @ rows
            sampling = Sampling.fit(self.rates[known], self.exposure[known], mean[known])
            scores = sampling.scores(self.rates, self.exposure, mean, every)
            steady = (mean + np.average(mean, weights=weights)) / 2  # a mean that is 0 by chance must not be sure
            weights = 1 / sampling.variance(self.exposure, steady) / np.maximum(np.abs(scores) / _FAR, 1) ** 4
        return effects, weights, sampling


def harmonics(periods: tuple[float, ...], times: Floats) -> Floats:
    """The cosines and the sines of each period's first harmonics."""
    frequencies = [k / period for period in periods for k in range(1, min(_HARMONICS, int(period // 2)) + 1)]
    waves = np.exp(2j * np.pi * np.outer(frequencies, times))
    return np.vstack([waves.real, waves.imag])


def _covariance(rows: Floats, weights: Floats) -> Floats:
    """Of the effects in a weighted regression."""
    gram = (rows * weights) @ rows.T
    return np.asarray(np.linalg.inv(gram + np.eye(len(rows)) * (1e-10 * np.diag(gram) + 1e-14 * gram[0, 0])))
