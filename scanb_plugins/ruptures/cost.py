"""The cost that `pen` and `epsilon` refer to, on the scale of ruptures' own."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from ruptures.base import BaseCost

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.features import groups
from scanb_plugins.core.features.kernels import RBF, Cosine, Linear, Multiscale
from scanb_plugins.core.features.nystrom import RANK
from scanb_plugins.core.progress import progress_bar
from scanb_plugins.core.search import kernel as kernels
from scanb_plugins.core.search.analysis import Request
from scanb_plugins.core.search.least_squares import LeastSquares
from scanb_plugins.core.table.read import Table, as_table

_ENTRIES = 20_000_000


class _Sums:
    """A kernel's features, which miss only a part of each k(x, x). Their cost times `unit²` is the data's."""

    def __init__(self, table: Table, request: Request) -> None:
        options, kernel, n = request.options, request.options.kernel, len(table.values)
        if kernel in (Multiscale(), RBF()):
            kernel = RBF(scale=math.sqrt(0.5))  # ruptures' gamma is 1 over the median squared distance
        values = table.values if kernel.takes_objects else groups.numbers(table.values, table.categories)
        points, units = kernels.scaled(values, kernel, options.standardize and not isinstance(kernel, Linear | Cosine))
        points = kernels.lagged(points, options.lags)
        self.unit = float(units[0]) if isinstance(kernel, Linear) else 1.0
        rank = RANK if kernel.takes_objects else max(RANK, min(4 * RANK, _ENTRIES // n))
        features = kernels.features_of(points, kernel, options.seed, rank)
        with progress_bar(request.progress, "cost", "samples", n) as advance:
            self.sums = groups.prefix_sums(lambda rows: features(points[rows]), n, advance)
        self.centre = features(points[:1])[0] - self.sums[1]
        every, some = np.arange(n), groups.evenly(n, 2_000)
        own = features.similarity.pairs(points, every, points, every)
        self.diagonal: Floats = np.r_[0, np.cumsum(own)]
        self.missed = max(0.0, float(np.mean(own[some] - np.sum(features(points[some]) ** 2, axis=1))))
        """What each segment's mean saves beyond the features' part."""
        if isinstance(kernel, Cosine):  # ruptures' CostCosine takes k(x, x) as 0
            self.diagonal, self.missed = np.zeros(n + 1), -float(own.mean())

    def error(self, start: int, end: int) -> float:
        total = self.sums[end] - self.sums[start] + (end - start) * self.centre
        explained = total @ total / max(end - start, 1) + self.missed
        return float(self.diagonal[end] - self.diagonal[start] - explained)


class KernelCost(BaseCost):  # type: ignore[misc]
    """Σ k(x, x) − Σ k(x, y) / length over a segment, as in ruptures' kernel costs, but with no Gram matrix."""

    model = "scanb"

    def __init__(self, request: Request, table: Table) -> None:
        self.min_size, self._request, self._table = 1, request, table

    @property
    def signal(self) -> Points:
        """The samples that it measures."""
        return self._table.values

    @cached_property
    def _sums(self) -> _Sums:
        return _Sums(self._table, self._request)

    def fit(self, signal: Any) -> "KernelCost":
        """Measure another signal."""
        options = self._request.options
        self._table = as_table(signal, options.kernel, options.missing)
        self.__dict__.pop("_sums", None)
        return self

    def error(self, start: int, end: int) -> float:
        """The cost of `signal[start:end]`."""
        first, last = np.searchsorted(self._table.rows, [start, end])
        return self._sums.error(first, last) * self._sums.unit * self._sums.unit

    def search(self, following: Ints) -> LeastSquares:
        """The search for the least cost."""
        return LeastSquares(self._sums.sums, following, self._request.min_size, self._request.reach)

    def segment(self, following: Ints, pen: float | None, epsilon: float | None, by_kernel: bool) -> Ints:
        """The segmentation for a penalty on each break, or else for a budget on the total cost.

        `by_kernel` is for a caller who named a `kernel`, as for `KernelCPD`, whose cosine has the true k(x, x).
        """
        sums, search = self._sums, self.search(following)
        if pen is not None:
            missed = max(sums.missed, 0) if by_kernel else sums.missed
            return search.with_penalty(max(0.0, pen / sums.unit / sums.unit - missed))
        return search.with_saving(sums.error(0, search.n) - (epsilon or 0.0) / sums.unit / sums.unit, sums.missed)
