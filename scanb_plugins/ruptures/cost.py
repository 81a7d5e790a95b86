"""The cost that `pen` and `epsilon` refer to, on the scale of ruptures' own."""

import math
from functools import cached_property

import numpy as np
from ruptures.base import BaseCost

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.features.kernels import RBF, Cosine, Linear, Multiscale
from scanb_plugins.core.table.read import Table, as_table
from scanb_plugins.ruptures.progress import progress_bar
from scanb_plugins.ruptures.search import Cuts, Search
from scanb_plugins.ruptures.settings import Settings
from scanb_plugins.ruptures.views import View, lagged, scaled


class _Fitted:
    """A kernel's plain features. A cost in the data's units is `unit²` times one in theirs."""

    def __init__(self, table: Table, settings: Settings) -> None:
        options, kernel, n = settings.options, settings.options.kernel, len(table.values)
        if kernel in (Multiscale(), RBF()):
            kernel = RBF(scale=math.sqrt(0.5))  # ruptures' gamma is 1 over the median squared distance
        points, units = scaled(table.values, kernel, options.standardize and not isinstance(kernel, Linear | Cosine))
        points = lagged(points, options.lags)
        self.unit = float(units[0]) if isinstance(kernel, Linear) else 1.0
        with progress_bar(settings.progress, "cost", "samples", n) as advance:
            self.view = View([points], kernel, None, options.seed, advance)
        own = self.view.embedding.maps[0].similarity.pairs(points, np.arange(n), points, np.arange(n))
        self.diagonal: Floats = np.r_[0, np.cumsum(own)]

    def error(self, start: int, end: int) -> float:
        total = self.view.sums[end] - self.view.sums[start] + (end - start) * self.view.mean
        return max(0.0, float(self.diagonal[end] - self.diagonal[start] - total @ total / max(end - start, 1)))


class KernelCost(BaseCost):  # type: ignore[misc]
    """Σ k(x, x) − Σ k(x, y) / length over a segment, as in ruptures' kernel costs, but with no Gram matrix."""

    model = "scanb"

    def __init__(self, settings: Settings, table: Table) -> None:
        self.min_size, self._settings, self._table = 1, settings, table

    @cached_property
    def _fitted(self) -> _Fitted:
        return _Fitted(self._table, self._settings)

    def fit(self, signal: object) -> "KernelCost":
        """Measure another signal."""
        options = self._settings.options
        self._table = as_table(signal, options.kernel, options.missing)
        self.__dict__.pop("_fitted", None)
        return self

    def error(self, start: int, end: int) -> float:
        """The cost of `signal[start:end]`."""
        first, last = np.searchsorted(self._table.rows, [start, end])
        return self._fitted.error(first, last) * self._fitted.unit * self._fitted.unit

    def segment(self, cuts: Cuts, pen: float | None, epsilon: float | None) -> Ints:
        """The segmentation for a penalty on each break, or else for a budget on the total cost."""
        fitted = self._fitted
        search = Search(fitted.view.sums, cuts)
        if pen is not None:
            return search.with_penalty(pen / fitted.unit / fitted.unit)
        return search.with_saving(fitted.error(0, search.n) - (epsilon or 0.0) / fitted.unit / fitted.unit)
