"""What a fit says of drivers and of an exposure, as plain data for rows that it has not seen."""

from dataclasses import dataclass

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.model.rates import Rates, Working
from scanb_plugins.core.model.sampling import Sampling
from scanb_plugins.core.model.terms import Terms

_UNKNOWN = 1e8
"""The variance of a coefficient that the rows say nothing of."""
_BLOCK = 32


@dataclass(frozen=True)
class Effects:
    """The drivers add `slopes` times their distances from the `centre`, on the link's scale.

    `doubt` is the slopes' covariance over the noise's variance, and gives a row its leverage.
    """

    centre: Floats
    slopes: Floats
    doubt: Floats
    usual: float
    """A leverage that the fitted rows seldom passed."""
    lasting: float
    """The variance of the error in a block's mean, over that of one sample of the noise."""

    @classmethod
    def of(cls, terms: Terms, fit: Fit, taps: Floats) -> "Effects":
        """Those of the last relation."""
        drivers = terms.drivers
        assert drivers
        count, standard = len(drivers.scale), drivers.standard
        kept = drivers.kept[drivers.kept < count]
        doubt = np.zeros((count, count))
        doubt[np.ix_(kept, kept)] = fit.covariance[: len(kept), : len(kept)] * fit.gain**2 / fit.variance
        # The other drivers have followed from those so far. Nothing is known of a row in which they do not.
        bound = np.eye(count)
        bound[:, kept] -= np.linalg.lstsq(standard[kept].T, standard.T)[0].T
        means = np.array([part.mean(axis=1) for part in np.array_split(standard, -(-fit.series.n // _BLOCK), axis=1)])
        lasting = float(_squares(means, doubt).mean()) * (1 - taps.sum()) ** 2
        usual = float(np.quantile(_squares(standard.T, doubt), 0.9))
        doubt = (doubt + _UNKNOWN * bound.T @ bound) / np.outer(drivers.scale, drivers.scale)
        return cls(drivers.centre, terms.coefficients(fit)[-1], doubt, usual, 2 * lasting)

    def __call__(self, drivers: Floats) -> Floats:
        return np.asarray(np.sum((drivers - self.centre) * self.slopes, axis=1))

    def leverage(self, drivers: Floats) -> Floats:
        """The variance of each row's effect, over the noise's."""
        return _squares(drivers - self.centre, self.doubt).clip(min=0)


@dataclass(frozen=True)
class Rate:
    """A rate's `sampling`, and its latest `level` beside its seasons and drivers.

    `typical` is the variance of a row with a weight of 1, and `error` that of the level.
    """

    sampling: Sampling
    level: float
    typical: float
    error: float

    @classmethod
    def of(cls, terms: Terms, fit: Fit, rates: Rates, working: Working) -> "Rate":
        """From the working values that were fitted."""
        precisions = 1 / working.sampling.variance(rates.exposure, working.mean)
        trend = (fit.series.values - fit.residuals - fit.regression) + terms.train
        latest = precisions[fit.positions.max(initial=0) :]
        level = float(terms.link.inverse(trend[-1:])[0])
        return cls(working.sampling, level, float(1 / precisions.mean()), float(1 / latest.sum()))


def _squares(rows: Floats, form: Floats) -> Floats:
    """A quadratic form of each row. It is summed in one order, however many rows there are."""
    total = np.zeros(len(rows))
    for column, weights in zip(rows.T, form, strict=True):
        total += column * np.sum(rows * weights, axis=1)
    return total
