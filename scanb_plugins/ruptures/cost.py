"""The cost that `pen` and `epsilon` refer to, on the scale of ruptures' own."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, Self

import numpy as np
from ruptures.base import BaseCost

from scanb_plugins.core.arrays import Floats, Ints, Points, evenly
from scanb_plugins.core.kernel import named
from scanb_plugins.core.kernel.nystrom import RANK
from scanb_plugins.core.kernel.statistic import prefix_sums
from scanb_plugins.core.options import Options
from scanb_plugins.core.progress import progress_bar
from scanb_plugins.core.search.least_squares import LeastSquares, packed
from scanb_plugins.core.search.request import Request
from scanb_plugins.core.similarity.kernels import RBF, Cosine, Linear, Multiscale
from scanb_plugins.core.table.read import Signal, as_table
from scanb_plugins.core.table.scaling import lagged, numbers

_OPTIONS = ("standardize", "lags", "missing", "seed")
"""Those that a cost depends on, beside its kernel."""
_ENTRIES = 20_000_000
_EXACT = 1_000
"""Up to this length every sample may be a landmark, so the cost is the kernel's own in any number of columns."""


class _Sums:
    """A kernel's features, which miss only a part of each k(x, x). Their cost times `unit²` is the data's."""

    def __init__(self, table: Signal, request: Request) -> None:
        options, kernel, n = request.options, request.options.kernel, len(table.values)
        if kernel in (Multiscale(), RBF()):
            kernel = RBF(scale=math.sqrt(0.5))  # ruptures' gamma is 1 over the median squared distance
        values = table.values if kernel.takes_objects else numbers(table.values, table.categories)
        raw = request.own_units or isinstance(kernel, Linear | Cosine)
        points, units = named.scaled(values, kernel, options.standardize and not raw)
        points = lagged(points, options.lags)
        self.unit = float(units[0]) if isinstance(kernel, Linear) else 1.0
        rank = RANK if kernel.takes_objects else n if n <= _EXACT else max(RANK, min(4 * RANK, _ENTRIES // n))
        features = named.features_of(points, kernel, options.seed, rank)
        with progress_bar(request.progress, "cost", "samples", n) as advance:
            self.sums = prefix_sums(lambda rows: features(points[rows]), n, advance)
        self.centre = features(points[:1])[0] - self.sums[1]
        every, some = np.arange(n), evenly(n, 2_000)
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


class CostScanB(BaseCost):  # type: ignore[misc]
    """Our kernel cost for ruptures' own searches, with no Gram matrix. It is `model="scanb"` there.

    A segment costs Σ k(x, x) − Σ k(x, y) / length, as in ruptures' kernel costs, from the running sums of features.
    So memory grows with the length and not with its square, and any segment takes the same time.

    Parameters
    ----------
    kernel
        As for `ScanB`. By default it is ruptures' RBF kernel on standardised columns, so their units do not matter.

    Examples
    --------
    >>> import numpy as np, ruptures as rpt
    >>> from scanb_plugins import CostScanB
    >>> signal = np.random.default_rng(0).normal(size=300) + 5 * (np.arange(300) >= 100)
    >>> rpt.Pelt(custom_cost=CostScanB()).fit(signal).predict(pen=10)
    [100, 300]
    """

    model = "scanb"
    _table: Signal
    _sums: Callable[[], _Sums]

    def __init__(self, kernel: Any = None) -> None:
        self.min_size, self._request = 1, Request(Options.checked(kernel=kernel))

    @classmethod
    def of(cls, request: Request, table: Signal) -> Self:
        """The cost of a table that has been read."""
        cost = cls.__new__(cls)
        cost.__setstate__({"min_size": 1, "_request": request, "_table": table})
        return cost

    def __getstate__(self) -> dict[str, Any]:
        saved = {name: value for name, value in vars(self).items() if name not in ("_sums", "_request", "_table")}
        saved["request"] = {name: getattr(self._request, name) for name in ("min_size", "reach", "own_units")}
        saved["options"] = {name: getattr(self._request.options, name) for name in _OPTIONS} | {"kernel": self.kernel}
        return saved | ({"table": self._table.plain()} if "_table" in vars(self) else {})

    def __setstate__(self, saved: dict[str, Any]) -> None:
        own: dict[str, Any] = self.__dict__
        own.update(saved)
        if "_settings" in own:  # format 1. Formats 2 and 3 held the request and the table themselves.
            self._request, table = Request(own.pop("_settings").options), vars(self._table)
            self._table = Signal(**table, origin=np.zeros(len(table["columns"])))
        if "options" in own:
            self._request = Request(Options.checked(**own.pop("options")), **own.pop("request"))
        if "table" in own:
            self._table = Signal.from_plain(**own.pop("table"))
        if "_table" in own:
            self._sums = cache(partial(_Sums, self._table, self._request))

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        twin.__dict__.update(vars(self))  # the sums are shared until one of the two is fitted again
        return twin

    @property
    def kernel(self) -> Any:
        """The kernel, or None for the default."""
        kernel = self._request.options.kernel
        return None if kernel == Multiscale() else kernel

    @property
    def signal(self) -> Points:
        """The samples that it measures."""
        return self._table.values

    def fit(self, signal: Any) -> Self:
        """Measure a signal."""
        options = self._request.options
        self._table = as_table(signal, options.kernel, options.missing)
        self._sums = cache(partial(_Sums, self._table, self._request))
        return self

    def error(self, start: int, end: int) -> float:
        """The cost of `signal[start:end]`."""
        first, last = np.searchsorted(self._table.rows, [start, end])
        sums = self._sums()
        return sums.error(first, last) * sums.unit * sums.unit


def least_cost(
    cost: CostScanB, following: Ints, n_bkps: int | None, pen: float | None, epsilon: float | None, by_kernel: bool
) -> Ints:
    """The segmentation for a number of breaks, a penalty on each, or a budget on the total cost.

    `by_kernel` is for a caller who named a `kernel`, as for `KernelCPD`, whose cosine has the true k(x, x).
    """
    sums, request = cost._sums(), cost._request
    search = LeastSquares(sums.sums, following, request.min_size, request.reach)
    if n_bkps is not None:
        return search.with_count(n_bkps, packed(following, request.min_size))
    if pen is not None:
        missed = max(sums.missed, 0) if by_kernel else sums.missed
        return search.with_penalty(max(0.0, pen / sums.unit / sums.unit - missed))
    return search.with_saving(sums.error(0, search.n) - (epsilon or 0.0) / sums.unit / sums.unit, sums.missed)
