"""The bank's kernels for the law of one row: means, spreads, shapes, pairs, and all of it jointly."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.kernel.inputs import Ranks, View
from scanb_plugins.core.kernel.member import Member
from scanb_plugins.core.kernel.nystrom import mixture
from scanb_plugins.core.table.scaling import lagged

_ENTRIES = 2_000_000
"""Kernels are made in batches of about so many values."""
_PAIRS = 500_000_000
"""Each pair of columns has its own kernel if that takes no more products than this, and there are at most `PAIRED`."""
PAIRED = 40
_CROSSED = 6
"""In a table of so many columns, each pair also has a kernel for dependence that leaves no correlation."""
_FACTORS = 12
_AXES = 10
_SIZE = 1.3
"""A spread is watched through this power of each size. The square is best for Gaussian rows, and 1 for Laplace's."""
SMALL = 0.1
"""This share of the usual size is added to each before its logarithm, whose tail near 0 is only noise."""


def batches(chosen: Ints, n: int) -> list[Ints]:
    """Some columns or pairs, in parts whose features for n rows fit in memory."""
    step = max(1, _ENTRIES // n)
    return [chosen[first : first + step] for first in range(0, len(chosen), step)]


def named(view: View, chosen: Ints) -> list[tuple[int, ...]]:
    """The table's columns for each of some columns, or pairs of columns, of the inputs."""
    return [*map(tuple, view.inputs.columns[chosen].reshape(len(chosen), -1).tolist())]


def means(view: View) -> Iterator[Member]:
    """Linear kernels: on each column, on all the columns, and along their factors.

    In a table, each column is seen without the noise that the others share, which its own model cannot do.
    """
    n, d = view.inputs.levels.shape
    for part in batches(np.flatnonzero(view.inputs.untested), n):
        yield Member("mean", partial(_mean, part), named(view, part))
    if d > 1:
        factors = view.standard.level_factors
        yield Member("means", lambda rows: rows.own_levels[:, None], even=False)
    if d > 4:
        yield Member("total", lambda rows: rows.levels.sum(axis=1)[:, None, None])
    if d > 4 and factors.count:
        # Among about as many columns as rows, weaker factors lie under the edge.
        count = min(max(factors.count, n // 10 if 2 * d > n else 0), _FACTORS, d)
        yield Member("factors", lambda rows: factors.leading(rows.levels, count)[:, None])


def _mean(columns: Ints, rows: View) -> Floats:
    return rows.own_levels[:, columns, None]


def spreads(view: View) -> Iterator[Member]:
    """The size of each column, of the whole row, and of each leading axis."""
    n, d = view.innovations.shape
    for part in batches(np.flatnonzero(view.inputs.noisy), n):
        yield Member("spread", partial(_spread, part), named(view, part))
        if d <= PAIRED:
            yield Member("size", partial(_size, part), named(view, part))
    if d > 1:
        ranks = Ranks(_norms(view))
        yield Member("spreads", lambda rows: ranks(_norms(rows))[:, None])
    if d > 2:
        factors = view.standard.factors
        count = min(factors.count + 2, d, n, _FACTORS)
        yield Member("axes", lambda rows: _sizes(factors.leading(rows.innovations, count)), [()] * count)


def _sizes(scores: Floats) -> Floats:
    return np.asarray(np.minimum(np.abs(scores), 3.5)[..., None] ** _SIZE)


def _spread(columns: Ints, rows: View) -> Floats:
    return rows.with_gaps(_sizes(rows.innovations[:, columns]), columns)


def _size(columns: Ints, rows: View) -> Floats:
    """Its logarithm has the same noise at any spread, so it tells and places a large change better than a power."""
    return rows.with_gaps(np.log(np.abs(rows.innovations[:, columns, None]) + SMALL), columns)


def _norms(rows: View) -> Floats:
    sizes = np.abs(rows.white)
    return np.asarray(np.einsum("ij,ij->i", sizes, np.sqrt(sizes))[:, None])


def shapes(view: View) -> Iterator[Member]:
    """Three Fourier features of each column, for its skew and its peaks. The odd one is cleared of the mean's part."""
    n, d = view.innovations.shape
    for part in batches(np.flatnonzero(view.inputs.noisy), 3 * n) if d <= PAIRED else ():
        yield Member("shape", partial(_shape, part), named(view, part))


def _shape(columns: Ints, rows: View) -> Floats:
    u = rows.innovations[:, columns].astype(np.float32)
    odd = np.sin(1.5 * u) - 1.5 * np.exp(-(1.5**2) / 2) * u  # E[u sin au] = a exp(−a²/2) for a normal score
    return rows.with_gaps(np.stack([odd, np.cos(2 * u), np.cos(3.2 * u)], axis=2, dtype=float), columns)


def pairs(view: View) -> Iterator[Member]:
    """The product of each two columns, whether they are large together, and the products of the leading axes."""
    n, d = view.innovations.shape
    if 1 < d <= PAIRED and n * d * d <= 2 * _PAIRS:
        every = np.column_stack(np.triu_indices(d, 1))
        for part in batches(every[np.ptp(view.inputs.columns[every], axis=1) > 0], n):
            yield Member("pair", partial(_pair, part), named(view, part))
            if d <= _CROSSED:
                yield Member("cross", partial(_cross, part), named(view, part))
    if d > 2:
        yield Member("pairs", _pairs)


def _pair(chosen: Ints, rows: View) -> Floats:
    return np.asarray((rows.tame[:, chosen[:, 0]] * rows.tame[:, chosen[:, 1]])[..., None])


def _cross(chosen: Ints, rows: View) -> Floats:
    """How much nearer two columns lie to their diagonals than to their axes. A burst in both leaves its mean at 0."""
    first, second = np.abs(rows.tame[:, chosen[:, 0]]), np.abs(rows.tame[:, chosen[:, 1]])
    return np.asarray((first + second - np.sqrt(2) * np.maximum(first, second))[..., None])


def _pairs(rows: View) -> Floats:
    factors, few = rows.standard.factors, rows.innovations.shape[1] <= 5
    points = rows.tame if few else factors.leading(rows.innovations, min(max(factors.count + 1, 3), 6)).clip(-2.5, 2.5)
    first, second = np.triu_indices(points.shape[1], int(few))
    return np.asarray((points[:, first] * points[:, second])[:, None])


def joint(view: View, lags: int) -> Iterator[Member]:
    """Nyström features of RBF kernels on the whole row, or on its leading axes, with `lags` of its neighbours."""
    n, d = view.innovations.shape
    if d == 1 and not lags:
        return

    def points(rows: View) -> Floats:
        factors = view.standard.factors
        return lagged(
            rows.innovations if d <= 6 else rows.innovations @ factors.axes[:, : max(factors.count + 1, 3)], lags
        )

    features = mixture(points(view), min(_AXES, max(n // 12, 2)))
    yield Member("joint", lambda rows: features(points(rows))[:, None])


def given(view: View) -> Iterator[Member]:
    """The kernels whose features come with the inputs: those of categories, of gaps and of seasons."""
    for index, each in enumerate(view.inputs.scores):
        yield Member(
            each.kind,
            partial(_given, index),
            [(each.column,)],
            cycle=each.cycle,
            rhythm=0 if each.kind == "share" else None,
        )


def _given(index: int, rows: View) -> Floats:
    return rows.inputs.scores[index].features[:, None]
