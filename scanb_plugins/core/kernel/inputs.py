"""What the bank is given of a table, and that on a common footing: normal scores, with and without common factors."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from scanb_plugins.core.arrays import Floats, Ints, Points, centred, evenly
from scanb_plugins.core.null.dependence import autocorrelation

FITTED = 2_000
"""Ranks, axes and landmarks are fitted on at most so many rows."""
_ROWS_TO_A_COLUMN = 12
"""With so many rows for each column, the whole covariance is known well enough to divide by."""
_ORDER = 12
_SMOOTH = 0.15
"""A level is smooth if its past takes this much off the log of its variance, beyond what a first-order filter does."""
_ALIKE = 0.15
"""No axis is stretched from a smaller deviation. What near copies differ by is mostly the error in their ranks."""
_FLAT = 1e-3
"""An axis counts as having at least this variance, so that columns which are copies stay finite."""


class Premade(NamedTuple):
    """Features that the table or a model has made already, about one `column`. NaN is a gap.

    They show a change in their total over a `cycle` of so many rows.
    """

    kind: str
    column: int
    features: Floats
    cycle: int = 1


@dataclass(frozen=True)
class Inputs:
    """Consecutive rows of a table, in three forms. Each has one of the table's `columns` in a column, and NaN for gaps.

    `levels` lack only the seasons, the trend and the events that the model is sure of. `innovations` are what the past
    did not predict. `swings` lack the trend and the events, and hold only the columns that are `moving`.
    """

    columns: Ints
    levels: Floats
    innovations: Floats
    untested: Points
    """Which columns' levels the bank tests one by one."""
    noisy: Points
    """Which columns are numbers with noise, and not the indicators of a category."""
    swings: Floats
    moving: Ints
    tracing: int
    """The first so many of those have a memory or a cycle, and so trace shapes."""
    scores: tuple[Premade, ...] = ()
    cycle: int = 0
    """The length of the whole table's rhythm, or 0."""

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, rows: slice | Ints) -> "Inputs":
        scores = tuple(each._replace(features=each.features[rows]) for each in self.scores)
        return replace(
            self, levels=self.levels[rows], innovations=self.innovations[rows], swings=self.swings[rows], scores=scores
        )


def usual_cycle(cycles: list[int], n: int, d: int) -> int:
    """The median of some cycles among d columns of n rows, or 0.

    A third of them must have one. Some autocorrelation among so many rises by chance, unless the rows are many too.
    """
    found = sorted(filter(None, cycles))
    shown = found and 3 * len(found) >= len(cycles) and n >= 25 * np.log(max(d * n / 8, 1))
    return found[len(found) // 2] if shown else 0


def _normal_scores(ordered: Floats) -> Floats:
    """Sorted values as normal quantiles, at a mean of 0 and a variance of 1. Ties share the middle of their ranks."""
    n, tied = len(ordered), ordered[1:] == ordered[:-1]
    if not tied.any():
        return _untied(n)
    middles = np.searchsorted(ordered, ordered) + np.searchsorted(ordered, ordered, "right")
    return _standard(ndtri((middles + 1) / (2 * n + 2)))


@lru_cache(maxsize=4)
def _untied(n: int) -> Floats:
    return _standard(ndtri(np.arange(1, n + 1) / (n + 1)))


def _standard(scores: Floats) -> Floats:
    return np.asarray(centred(scores) / (scores.std() + 1e-12))


@lru_cache(maxsize=4)
def _knots(n: int) -> Ints:
    """The ranks between which the scores of n values are taken as straight. They are evenly spaced as scores."""
    edge = ndtri(1 / (n + 1))
    return (
        np.arange(n)
        if n <= FITTED
        else np.unique(np.rint((n + 1) * ndtr(np.linspace(edge, -edge, 64)) - 1).astype(np.int64))
    )


class Ranks:
    """Each column's normal scores among the rows that it was fitted on. A gap becomes 0."""

    def __init__(self, values: Floats) -> None:
        self.knots: list[tuple[Floats, Floats]] = []
        for ordered in np.sort(values[evenly(len(values), 10 * FITTED)].T):
            ordered = ordered[: np.searchsorted(ordered, np.nan)] if not np.isnan(ordered[0]) else np.zeros(1)
            kept = _knots(len(ordered))
            self.knots.append((ordered[kept], _normal_scores(ordered)[kept]))

    def __call__(self, values: Floats) -> Floats:
        scores = np.empty(values.shape, order="F")
        for column, (own, knots) in enumerate(zip(values.T, self.knots, strict=True)):
            scores[:, column] = np.interp(own, *knots)
        scores[np.isnan(values)] = 0
        return scores


class Components:
    """The principal axes of standardised columns. The first `count` stand above Marchenko and Pastur's edge."""

    def __init__(self, scores: Floats) -> None:
        sample = centred(scores[evenly(len(scores), FITTED)])
        n, d = sample.shape
        variances, axes = np.linalg.eigh((sample.T @ sample if d <= n else sample @ sample.T) / n)
        variances, axes = variances[::-1].clip(min=_FLAT), axes[:, ::-1]
        self.axes = axes if d <= n else sample.T @ axes / np.sqrt(n * variances)
        self.deviations = np.sqrt(variances)
        rest = variances[::-1].cumsum()[::-1] / (d - np.arange(len(variances)))
        self.count = int(np.argmin(np.append(variances[:-1] > 1.05 * (1 + (d / n) ** 0.5) ** 2 * rest[:-1], False)))
        self._known = d if n > _ROWS_TO_A_COLUMN * d else self.count
        self.rest = float(np.sqrt(rest[self.count]))
        # A factor may be the change itself. Its noise is then what neighbouring rows differ by.
        steps = np.diff(scores[:FITTED] @ self.axes[:, : self.count], axis=0)
        self._noise = self.deviations[: self._known].clip(min=_ALIKE)
        self._noise[: self.count] = np.sqrt(np.mean(steps**2, axis=0) / 2).clip(self.rest, self._noise[: self.count])

    def leading(self, scores: Floats, count: int) -> Floats:
        """The coordinates on the first axes, at a variance of 1."""
        return np.asarray(scores @ (self.axes[:, :count] / self.deviations[:count]))

    def removed(self, scores: Floats) -> Floats:
        """The columns, each as near to itself as it can be without correlation with the others."""
        axes, shrinkage = self.axes[:, : self._known], 1 - self.rest / self._noise
        return np.asarray((scores - (scores @ axes * shrinkage) @ axes.T) / self.rest)


def delayed(values: Floats, lag: int = 1) -> Floats:
    """The rows `lag` earlier, with zeros before the first."""
    earlier = np.zeros_like(values)
    earlier[lag:] = values[: max(len(values) - lag, 0)]
    return earlier


def roots(scores: Floats) -> Floats:
    """Each standardised column's AR(1) coefficient, in a form that steps do not raise.

    A step adds to the variogram at lag two twice what it adds at lag one, but far less than it adds to the variance.
    The estimates are drawn to their mean as by James and Stein, and are 0 unless they are plainly not.
    """
    n = len(scores)
    one, two = (np.mean((scores[lag:] - scores[:-lag]) ** 2, axis=0) + 1e-12 for lag in (1, 2))
    variances = scores.var(axis=0)
    found = np.minimum(1 - one / 2 / (variances + 1e-12), two / one - 1 + 2 / n**0.5) * (variances > 1e-9)
    common = float(found.mean())
    common *= abs(common) > 2.3 / n**0.5
    own = found - common
    shrunk = common + own * np.where(np.abs(own) > 2.3 / n**0.5, 1, 0.5 * bool(common))
    return np.asarray(np.where(shrunk != 0, shrunk + (1 + 3 * shrunk) / n, 0).clip(-0.99, 0.99))  # Kendall's bias


class Autoregression:
    """Each column's best autoregression by Schwarz's criterion, from the Yule–Walker equations.

    `gains` are the logs of the factors by which they divide the variances.
    """

    def __init__(self, values: Floats) -> None:
        x = centred(values[: 10 * FITTED])
        n, d = x.shape
        self.weights, self.gains = np.zeros((0, d)), np.zeros(d)
        if not (most := min(_ORDER, n // 12)):
            return
        correlations = autocorrelation(x, most)
        weights, best, scores = np.zeros((most, d)), np.zeros((most, d)), np.zeros(d)
        left = np.ones(d)
        for order in range(most):  # Durbin and Levinson's recursion
            partial = (correlations[order] - np.sum(weights[:order] * correlations[:order][::-1], axis=0)) / left
            weights[:order] -= partial * weights[:order][::-1]
            weights[order] = partial
            left = left * np.maximum(1 - partial**2, 1e-6)
            better = (score := n * np.log(left) + (order + 1) * np.log(n) + 2) < scores
            best[:, better], scores[better], self.gains[better] = (
                weights[:, better],
                score[better],
                -np.log(left[better]),
            )
        self.weights = best

    def __call__(self, values: Floats) -> Floats:
        errors = values.copy()
        for column in np.flatnonzero(self.gains):
            weights = np.trim_zeros(self.weights[:, column], "b")
            own = np.convolve(errors[:, column], np.append(1, -weights))[: len(values)]
            own[: len(weights)] = errors[: len(weights), column] * np.exp(-self.gains[column] / 2)
            errors[:, column] = own
        return np.asarray(errors)


class Standard:
    """What puts rows like the fitted `inputs` on a common footing. Their memory is learned from the `steady` ones."""

    def __init__(self, inputs: Inputs, steady: slice) -> None:
        self.steady = steady
        self.own = View(self, inputs)

    @cached_property
    def innovation_ranks(self) -> Ranks:
        return Ranks(self.own.inputs.innovations)

    @cached_property
    def autoregression(self) -> Autoregression:
        return Autoregression(self.own.scores[self.steady])

    @cached_property
    def smooth(self) -> Points:
        """Which levels have more memory than that root takes out. Their innovations stand for them."""
        return Autoregression(self.own.filtered[self.steady]).gains > _SMOOTH

    @cached_property
    def level_ranks(self) -> Ranks:
        return Ranks(self.own.inputs.levels)

    @cached_property
    def roots(self) -> Floats:
        scores = self.own.level_scores[self.steady]
        return roots(scores) if len(scores) > 2 else np.zeros(scores.shape[1])

    @cached_property
    def level_sizes(self) -> Floats:
        return np.asarray(self.own.filtered.std(axis=0) + 1e-9)

    @cached_property
    def level_factors(self) -> Components:
        return Components(self.own.levels)

    @cached_property
    def factors(self) -> Components:
        return Components(self.own.innovations)


class View:
    """Some `inputs` under a fitted `Standard`. Every form has a mean of 0 and a variance of 1 in the fitted rows."""

    def __init__(self, standard: Standard, inputs: Inputs) -> None:
        self.standard, self.inputs = standard, inputs

    @cached_property
    def level_scores(self) -> Floats:
        return self.standard.level_ranks(self.inputs.levels)

    @cached_property
    def filtered(self) -> Floats:
        errors = self.level_scores - self.standard.roots * delayed(self.level_scores)
        errors[0] *= np.sqrt(1 - self.standard.roots**2)
        return np.asarray(errors)

    @cached_property
    def levels(self) -> Floats:
        """The levels' scores, less what the row before predicts."""
        return np.where(self.standard.smooth, self.innovations, self.filtered / self.standard.level_sizes)

    @cached_property
    def own_levels(self) -> Floats:
        """Those without their common factors."""
        return self.standard.level_factors.removed(self.levels) if self.levels.shape[1] > 1 else self.levels

    @cached_property
    def scores(self) -> Floats:
        return self.standard.innovation_ranks(self.inputs.innovations)

    @cached_property
    def innovations(self) -> Floats:
        """The innovations' scores, without any memory that the fitted rows have of their own."""
        model = self.standard.autoregression
        return np.asarray(model(self.scores) * np.exp(model.gains / 2)) if model.gains.any() else self.scores

    @cached_property
    def white(self) -> Floats:
        """Those without their common factors."""
        return self.standard.factors.removed(self.innovations)

    @cached_property
    def tame(self) -> Floats:
        """Those within about two deviations, so that a product of two has no long tail."""
        return self.white.clip(-2.2, 2.2)

    def with_gaps(self, features: Floats, columns: Ints) -> Floats:
        """Rows × kernels × axes, with NaN where each kernel's column has a gap."""
        gaps = np.isnan(self.inputs.innovations[:, columns, None])
        return np.where(gaps, np.nan, features) if gaps.any() else features
