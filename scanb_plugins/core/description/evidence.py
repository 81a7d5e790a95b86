"""The ways in which two sets of rows can differ, each measured as a χ² statistic on about one degree of freedom."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, xlogy

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.description.moments import autocorrelation, bulk, inflation, present, standardised

_MOST_VALUES = 1_000_000
_FEWEST_ROWS = 256
_MOST_PAIRED = 256
_BULK_IN_SD = 2 * float(ndtri(0.9))
_SHAPE_NOISE = 2.0
"""The shape term of two samples of one law, times their effective size: about log log n, so 1 to 2 in practice."""


class Difference(NamedTuple):
    """One way in which a column differs. `inflation` is what serial dependence multiplies its `statistic` by."""

    kind: str
    statistic: float = 0.0
    inflation: float = 1.0
    detail: int | None = None
    """The code of a category, or the position of the other column."""
    before: float | None = None
    after: float | None = None

    @property
    def evidence(self) -> float:
        return self.statistic / self.inflation


def noise_ceiling(width: int) -> float:
    """The evidence that the best of `width` unchanged columns seldom passes."""
    return 8 + 2 * math.log(width)


def findings(before: Floats, after: Floats, categorical: Collection[int]) -> list[list[Difference]]:
    """For each column, how its values differ, then its gaps, then its most changed correlation."""
    sides = [np.asfortranarray(_thinned(side)) for side in (before, after)]
    centred = [np.zeros(side.shape, order="F") for side in sides]
    found, memory = [], np.zeros(before.shape[1])
    for column, (first, second) in enumerate(zip(sides[0].T, sides[1].T, strict=True)):
        ordered = np.sort(present(first)), np.sort(present(second))
        if not (len(ordered[0]) and len(ordered[1])):
            values = Difference("distribution")
        elif column in categorical:
            values = _categories(present(first), present(second))
        else:
            centred[0][:, column], centred[1][:, column] = map(standardised, (first, second), ordered)
            memory[column] = autocorrelation(centred[0][:, column], centred[1][:, column])
            values = Difference(*_numbers(*ordered), inflation(memory[column]))
        complete = len(ordered[0]) + len(ordered[1]) == len(first) + len(second)
        found.append(
            [values, Difference("missing") if complete else _share("missing", np.isnan(first), np.isnan(second))]
        )
    varying = np.flatnonzero(centred[0].any(axis=0) & centred[1].any(axis=0))
    paired = np.array(sorted(sorted(varying, key=lambda column: -found[column][0].evidence)[:_MOST_PAIRED]))
    if len(paired) > 1:
        moments = [_correlations(z[:, paired], ~np.isnan(x[:, paired])) for z, x in zip(centred, sides, strict=True)]
        for column, finding in zip(paired, _pairs(*moments[0], *moments[1], memory[paired]), strict=True):
            found[column].append(finding._replace(detail=int(paired[finding.detail])))
    return found


def _thinned(rows: Floats) -> Floats:
    """At most a million values, so that an alarm costs little. Sixteen stretches keep the memory and every phase."""
    most = max(_FEWEST_ROWS, _MOST_VALUES // rows.shape[1])
    if len(rows) <= most:
        return rows
    starts = np.linspace(0, len(rows) - most // 16, 16).astype(int)
    return np.asarray(rows[(starts[:, None] + np.arange(most // 16)).ravel()])


def _numbers(first: Floats, second: Floats) -> tuple[str, float]:
    """The kind and the statistic for two sorted samples.

    The squared Wasserstein distance between two laws is (μ₁ − μ₂)² + (σ₁ − σ₂)² + a rest that is due to shape, and the
    largest term names the change. It is taken between normal scores, where spikes count for little and a skewed
    column that is multiplied by a constant only shifts.
    """
    small, large = sorted((first, second), key=len)
    m, n = len(small), len(large)
    size = m * n / (m + n)
    few, many = _scores(small, large), _scores(large, small)
    shift = abs(few.mean() - many.mean()) + _clearance(small, large)
    # The larger side's mean in each of m slices of equal probability faces one value of the smaller side.
    slices = np.diff(np.interp(np.linspace(0, n, m + 1), np.arange(n + 1), np.r_[0, np.cumsum(many)])) * m / n
    stretch = (few.std() - slices.std()) ** 2
    shape = max(np.var(few - slices) - stretch - _SHAPE_NOISE / size, 0)
    statistic = size * (shift**2 + 3 * shape) + _bartlett(few, many)  # the third Hermite term has variance 1/3
    if _two_valued(small, large):
        return "level", statistic
    return ("level", "spread", "distribution")[np.argmax([shift**2, stretch, shape])], statistic


def _two_valued(*sides: Floats) -> bool:
    low, high = min(side[0] for side in sides), max(side[-1] for side in sides)
    return all(((side == low) | (side == high)).all() for side in sides)


def _scores(own: Floats, other: Floats) -> Floats:
    """The normal scores of sorted values among both samples. Tied values are spaced evenly over their ranks."""
    first, last = np.searchsorted(own, own), np.searchsorted(own, own, "right")
    below, through = np.searchsorted(other, own), np.searchsorted(other, own, "right")
    ranks = np.arange(len(own)) + 0.5
    return np.asarray(
        ndtri((ranks + below + (through - below) * (ranks - first) / (last - first)) / (len(own) + len(other)))
    )


def _clearance(small: Floats, large: Floats) -> float:
    """The space between two bulks in standard deviations, which ranks cannot see."""
    (low, high), (bottom, top) = bulk(small), bulk(large)
    width = max(high - low, top - bottom)
    return min(max(low - top, bottom - high, 0) * _BULK_IN_SD / width, 1e6) if width else 0.0


def _bartlett(*sides: Floats) -> float:
    """Bartlett's statistic for equal variances."""
    freedom = np.array([len(side) - 1 for side in sides])
    if not freedom.all():
        return 0.0
    variances = np.array([side.var(ddof=1) for side in sides])
    ratio = freedom @ np.log(freedom @ variances / freedom.sum() / variances)
    return float(ratio / (1 + (np.sum(1 / freedom) - 1 / freedom.sum()) / 3))


def _likelihood_ratio(first: Floats, m: int, second: Floats, n: int) -> Floats:
    """The G statistic for counts out of m and out of n having one probability."""

    def fit(hits: Floats, trials: int) -> Floats:
        return np.asarray(xlogy(hits, hits / trials) + xlogy(trials - hits, 1 - hits / trials))

    return np.asarray(2 * (fit(first, m) + fit(second, n) - fit(first + second, m + n)))


def _share(kind: str, first: Floats, second: Floats) -> Difference:
    """How the share of true flags differs."""
    statistic = float(_likelihood_ratio(first.sum(), len(first), second.sum(), len(second)))
    before, after = float(first.mean()), float(second.mean())
    return Difference(kind, statistic, inflation(autocorrelation(first - before, second - after)), None, before, after)


def _categories(first: Floats, second: Floats) -> Difference:
    """The category whose share differs most, or of two the one that rose."""
    codes, which = np.unique(np.r_[first, second], return_inverse=True)
    counts = [np.bincount(part, minlength=len(codes)).astype(float) for part in np.split(which, [len(first)])]
    statistics = _likelihood_ratio(counts[0], len(first), counts[1], len(second))
    code = codes[np.argmax(statistics if len(codes) > 2 else counts[1] / len(second) - counts[0] / len(first))]
    finding = _share("distribution", first == code, second == code)
    choice = 2 * math.log(max(len(codes) - 1, 1))
    return finding._replace(statistic=max(finding.statistic - choice * finding.inflation, 0), detail=int(code))


def _correlations(centred: Floats, seen: Floats) -> tuple[Floats, Floats]:
    """Each pair's correlation over the rows that have both, and the number of those rows."""
    if seen.all():
        squares, counts = np.sum(centred**2, axis=0)[:, None], np.full((1, 1), float(len(seen)))
    else:
        seen = seen.astype(float)
        squares, counts = (centred**2).T @ seen, seen.T @ seen
    return centred.T @ centred / np.sqrt(np.maximum(squares * squares.T, 1e-300)), counts


def _pairs(first: Floats, m: Floats, second: Floats, n: Floats, memory: Floats) -> list[Difference]:
    """For each column, the partner with which its correlation differs most.

    The statistic is the lesser of Fisher's, which is too large when a few tied values line up, and the score
    statistic, which is too large when a strong correlation is measured on a few rows.
    """
    m, n = np.maximum(m - 3, 1e-9), np.maximum(n - 3, 1e-9)
    a, b = np.clip(first, -0.9999, 0.9999), np.clip(second, -0.9999, 0.9999)
    pooled = (m * a + n * b) / (m + n)
    statistics = m * n / (m + n) * np.minimum((np.arctanh(a) - np.arctanh(b)) ** 2, ((a - b) / (1 - pooled**2)) ** 2)
    joint = np.outer(memory, memory)
    inflations = (1 + joint) / (1 - joint)
    statistics = np.maximum(statistics - 2 * math.log(len(memory) - 1) * inflations, 0)
    np.fill_diagonal(statistics, -1)
    return [
        Difference(
            "correlation", float(statistics[i, j]), float(inflations[i, j]), j, float(first[i, j]), float(second[i, j])
        )
        for i, j in enumerate(np.argmax(statistics / inflations, axis=1).tolist())
    ]
