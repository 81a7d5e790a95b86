"""How far a rate strays by chance, given what it was counted out of."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import betainc, ndtri

from scanb_plugins.core.arrays import Floats, Ints, private_generator

UNIFORMS = private_generator(2).random(8_191)
"""They spread a count over its share of the law. Each goes by its row alone, so a result can be repeated."""
_ROUNDS = 6
_WILD = 5.0
"""A row that is further out, in normal scores, has no say in the variance."""
_SURE = 3.0
"""Counts have extra variance if their scores' is so many standard errors over 1."""
_GAUSSIAN = 1e4
"""A count with this variance is as good as Gaussian."""


@dataclass(frozen=True)
class Sampling:
    """A rate has the variance `own` · v / exposure + `extra`.

    For the `law` "binomial" v is mean · (1 − mean), for "poisson" it is the mean, and for "amount" it is 1.
    """

    law: str
    own: float = 1.0
    extra: float = 0.0

    @classmethod
    def fit(cls, rates: Floats, exposure: Floats, mean: Floats) -> "Sampling":
        """The law of rates about their `mean`: a regression of their squared errors on the two parts."""
        counts, squares, rows = rates * exposure, (rates - mean) ** 2, np.arange(len(rates))
        whole = counts.min() >= 0 and _whole(counts)
        plain = cls("binomial" if whole and _whole(exposure) and rates.max() <= 1 else "poisson" if whole else "amount")
        if whole:
            scores = plain.scores(rates, exposure, mean, rows).clip(-_WILD, _WILD)
            if np.mean(scores**2) < 1 + _SURE * np.sqrt(2 / len(rates)):
                return plain
        least, tiny = plain.variance(exposure, mean), 1e-24 * np.mean(rates**2) + 1e-280
        parts, tame = np.c_[least, np.ones(len(rates))], np.ones(len(rates), bool)
        fitted = cls(plain.law, 1.0 * whole, max(float(np.median(squares)), tiny))
        for _ in range(_ROUNDS):
            variance = fitted.variance(exposure, mean)
            errors = variance * np.sqrt(2 + whole / (variance * exposure**2))  # of a square, with a count's kurtosis
            weighted = (parts / errors[:, None])[tame]
            sizes = weighted.max(axis=0)
            own, extra = nnls(weighted / sizes, ((squares - whole * least) / errors)[tame])[0] / sizes
            if not whole:  # exposures that hardly differ cannot tell the two parts apart, and a mean has only the first
                (alone,), misfit = nnls(weighted[:, :1] / sizes[0], (squares / errors)[tame])
                saved = misfit**2 - np.sum((weighted @ [own, extra] - (squares / errors)[tame]) ** 2)
                own, extra = (own, extra) if saved > _SURE**2 else (alone / sizes[0], 0.0)
            fitted = cls(plain.law, float(own + whole), max(float(extra), tiny))
            tame = np.abs(fitted.scores(rates, exposure, mean, rows)) < _WILD
            tame |= not tame.any()
        return fitted

    def variance(self, exposure: Floats, mean: Floats) -> Floats:
        """Of a rate with this mean."""
        mean = self._possible(exposure, mean)
        unit = mean * (1 - mean) if self.law == "binomial" else mean if self.law == "poisson" else np.ones(len(mean))
        return np.asarray(self.own * unit / exposure + self.extra)

    def scores(self, rates: Floats, exposure: Floats, mean: Floats, rows: Ints) -> Floats:
        """The rates as Gaussian noise of variance 1, however few the counts (Dunn and Smyth, 1996)."""
        variance = self.variance(exposure, mean)
        scores = (rates - mean) / np.sqrt(variance)
        few = np.flatnonzero((variance * exposure**2 < _GAUSSIAN) & (self.law != "amount"))
        count, size = np.rint(rates[few] * exposure[few]), exposure[few]
        expected = self._possible(size, mean[few]) * size
        ratio, uniform = variance[few] * size**2 / expected, UNIFORMS[rows[few] % len(UNIFORMS)]
        (below, from_here), (through, above) = _tails(count, expected, ratio), _tails(count + 1, expected, ratio)
        lower, upper = below + uniform * (through - below), from_here + uniform * (above - from_here)
        exact = np.where(lower < upper, ndtri(lower.clip(0, 1)), -ndtri(upper.clip(0, 1)))
        scores[few] = np.where(np.isfinite(exact), exact, scores[few])
        return np.asarray(scores)

    def _possible(self, exposure: Floats, mean: Floats) -> Floats:
        """The mean, where a count could still fall to either side of it."""
        least = 1e-4 / np.maximum(exposure, 1)
        return mean if self.law == "amount" else np.clip(mean, least, 1 - least if self.law == "binomial" else np.inf)


def _whole(values: Floats) -> bool:
    return bool(np.all(np.abs(values - np.rint(values)) <= 1e-9 * (1 + np.abs(values))))


def _tails(count: Floats, mean: Floats, ratio: Floats) -> tuple[Floats, Floats]:
    """The chances of less than `count` and of no less, for a count whose variance is `ratio` times its mean.

    It is binomial under a ratio of 1, and negative binomial over it.
    """
    ratio = np.where(np.abs(ratio - 1) < 1e-7, 1 + 1e-7, ratio)
    trials, edge = mean / np.abs(1 - ratio), np.minimum(ratio, 1 / ratio)
    first = np.where(ratio < 1, trials - count + 1, trials)
    inside = (count > 0) & (first > 1e-6 * (ratio < 1))
    first, second = np.where(inside, first, 1), np.where(inside, count, 1)
    below = np.where(inside, betainc(first, second, edge), count > 0)
    return below, np.where(inside, betainc(second, first, 1 - edge), count <= 0)
