"""The sets of breaks that are worth a test in one kernel's features."""

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import chdtri

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.kernel.scan import Scan
from scanb_plugins.core.kernel.statistic import contrasts, gains

_GRID, _PEAKS = 100, 100
"""Breaks start on an even grid of so many knots, and on so many peaks of the moving contrasts."""
_PRICES = np.array([1e-8, 1e-5, 3e-4, 3e-3, 2e-2])
"""A break is priced at the χ² quantile of each of these tails in turn."""
_TRIED = 256
"""A break that moves tries so many places, and then all those beside the best."""


def partitions(scan: Scan) -> list[Ints]:
    """The best single break, and the best partition at each price: on all the axes, and on the slowest alone."""
    sums, shortest, d = scan.sums, scan.shortest, scan.features.shape[1]
    found = _optimal(sums * np.sqrt(scan.freedom / d), scan.freedom, shortest)
    if d > 1:
        along = sums @ _slowest(sums, shortest)
        found |= _optimal(along / (np.diff(along, axis=0).std() or 1), 1, shortest)
    return [np.array(bounds) for bounds in sorted(found)]


def _widths(n: int, shortest: int) -> list[int]:
    return [width for doublings in range(n.bit_length()) if 2 * (width := shortest << doublings) <= n]


def _slowest(sums: Floats, shortest: int) -> Floats:
    """The axis on which neighbouring blocks differ most, with more say for the longer ones."""
    widths = _widths(len(sums) - 1, shortest)
    rows = np.vstack([contrasts(sums, width, max(1, width // 2)) * width**0.25 for width in widths[1:] or widths])
    if len(rows) < rows.shape[1]:
        return np.asarray(rows.T @ np.linalg.eigh(rows @ rows.T)[1][:, -1:])
    return np.asarray(np.linalg.eigh(rows.T @ rows)[1][:, -1:])


def _knots(sums: Floats, shortest: int) -> Ints:
    """An even grid and, since that would miss a brief episode in a long series, the highest peaks at every width."""
    n = len(sums) - 1
    grid = np.linspace(0, n, min(_GRID, n, 3 * n // shortest) + 1).astype(np.int64)
    if 2 * n <= _GRID * shortest:
        return grid
    places, heights = [], []
    for width in _widths(n, shortest):
        stride = max(1, width // 8)
        moving = contrasts(sums, width, stride)
        squares = np.einsum("ij,ij->i", moving, moving)
        peaks = np.flatnonzero(squares == maximum_filter1d(squares, 2 * width // stride - 1))
        places.append(width + stride * peaks)
        heights.append(squares[peaks])
    return np.union1d(grid, np.concatenate(places)[np.argsort(-np.concatenate(heights), kind="stable")[:_PEAKS]])


def _optimal(sums: Floats, freedom: float, shortest: int) -> set[tuple[int, ...]]:
    """Optimal partitioning (Jackson and others, 2005) of the knots, at all the prices at once."""
    knots = _knots(sums, shortest)
    gram, lengths = sums[knots] @ sums[knots].T, knots[:, None] - knots
    squares = gram.diagonal()[:, None] + gram.diagonal() - 2 * gram
    saved = np.where(lengths >= shortest, squares / np.maximum(lengths, 1), -np.inf)
    prices = chdtri(freedom, _PRICES)
    best = np.zeros((len(prices), len(knots)))
    for end in range(1, len(knots)):
        best[:, end] = (best[:, :end] + saved[end, :end]).max(axis=1) - prices
    found = {(0, int(knots[-1]) // 2, int(knots[-1]))}
    for totals in best:
        path = [len(knots) - 1]
        while end := path[-1]:
            path.append(int(np.argmax(totals[:end] + saved[end, :end])))
        found.add(tuple(knots[path[::-1]].tolist()))
    return {tuple(_moved(sums, np.array(bounds), shortest).tolist()) for bounds in found if len(bounds) > 2}


def _moved(sums: Floats, bounds: Ints, shortest: int) -> Ints:
    """The bounds with each break at its best place between its neighbours. Every second one moves at once."""
    bounds = bounds.copy()
    for first in range(1, min(3, len(bounds) - 1)):
        start, end = bounds[first - 1 : -2 : 2, None], bounds[first + 1 :: 2, None]
        own, low, high = bounds[first:-1:2, None], start + shortest, end - shortest
        while True:
            widest = int(np.max(high - low))
            tried = np.hstack(
                [own, low + (high - low) * np.arange(min(widest, _TRIED) + 1) // max(min(widest, _TRIED), 1)]
            )
            own = np.take_along_axis(tried, gains(sums, start, tried, end).argmax(axis=1, keepdims=True), axis=1)
            if widest <= _TRIED:
                break
            low, high = np.maximum(low, own - widest // _TRIED - 1), np.minimum(high, own + widest // _TRIED + 1)
        bounds[first:-1:2] = own[:, 0]
    return bounds
