"""ScanB's arguments, checked, with ruptures' words for a kernel turned into ours."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from ruptures.costs import CostCosine, CostL2, CostRbf

from scanb_plugins.core.arrays import Points
from scanb_plugins.core.features.kernels import RBF
from scanb_plugins.core.options import Options, check_flag, check_int
from scanb_plugins.ruptures.views import scaled

MAX_VALUES = 2**28
MAX_PAPER_BLOCK = 4_096

_MODELS = {"rbf": None, "l2": "linear", "linear": "linear", "cosine": "cosine"}
_NEAREST = {
    "l1": 'model="rbf", which also withstands outliers',
    "rank": 'model="rbf", which also assumes no law',
    "normal": 'model="rbf", which also sees changes of variance and correlation',
    "mahalanobis": 'model="l2" on the signal multiplied by a square root of the metric',
    "ar": 'model="rbf" with lags set to the order',
    "clinear": 'model="l2" on the differences of the signal',
}


@dataclass(frozen=True)
class Settings:
    """Everything that `ScanB` was given but alpha. `reach` is half of `width`."""

    options: Options
    model: str | None
    auto_lags: bool
    min_size: int
    jump: int
    reach: int
    max_block_size: int
    progress: bool

    @classmethod
    def of(cls, algo: Any) -> "Settings":
        """Read and check the attributes of a `ScanB`."""
        model, kernel = _kernel(algo.model, algo.custom_cost, algo.kernel, algo.params)
        auto_lags = isinstance(algo.lags, str)
        if auto_lags and algo.lags != "auto":
            raise ValueError(f'lags must be "auto" or an integer, got {algo.lags!r}')
        shared = ("calibration", "dependence", "standardize", "n_blocks", "missing", "seed")
        options = Options.checked(
            kernel=kernel, lags=0 if auto_lags else algo.lags, **{name: getattr(algo, name) for name in shared}
        )
        min_size, unlimited = check_int("min_size", algo.min_size, 1, sys.maxsize // 8), sys.maxsize // 4
        reach = unlimited if algo.width is None else check_int("width", algo.width, 4) // 2
        if reach < min_size:
            raise ValueError(f"width must be at least twice min_size, {2 * min_size}, got {algo.width}")
        largest = 256 if options.n_blocks else unlimited
        if algo.max_block_size is not None:
            limit = MAX_PAPER_BLOCK if options.n_blocks else np.inf
            largest = check_int("max_block_size", algo.max_block_size, 2, limit)
        jump, progress = check_int("jump", algo.jump, 1, unlimited), check_flag("progress", algo.progress)
        return cls(options, model, auto_lags, min_size, jump, min(reach, unlimited), largest, progress)

    def prepared(self, values: Points) -> Points:
        """The samples, scaled for the kernel."""
        options = self.options
        if options.lags and values.size * (options.lags + 1) > MAX_VALUES:
            raise ValueError(f"lags={options.lags} is too many for this signal: the limit is {MAX_VALUES:,} values")
        if self.model == "cosine" and options.standardize:  # ruptures measures angles at zero, so nothing is centred
            size = np.abs(values).mean(axis=0)
            return scaled(values / np.where(size > 0, size, 1), options.kernel, False)[0]
        return scaled(values, options.kernel, options.standardize)[0]


def _kernel(model: Any, cost: Any, kernel: Any, params: Any) -> tuple[str | None, Any]:
    """The model's name, if there is one, and the `kernel` argument that all four come to."""
    given = [name for name, v in (("model", model), ("custom_cost", cost), ("kernel", kernel)) if v is not None]
    if len(given) > 1:
        raise ValueError(f"give only one of {' and '.join(given)}: each chooses the kernel")
    if params is not None and not isinstance(params, Mapping):
        raise TypeError(f'params must be a dict such as {{"gamma": 0.1}}, got {params!r}')
    if cost is not None:
        if type(cost) not in (CostRbf, CostL2, CostCosine):
            nearest = _NEAREST.get(getattr(cost, "model", ""), 'model="rbf", or kernel= with your own k(a, b)')
            raise ValueError(f"custom_cost {type(cost).__name__} has no kernel; the nearest choice is {nearest}")
        if params:
            raise ValueError("params cannot go with custom_cost, which carries its own")
        model, params = cost.model, {"gamma": cost.gamma} if type(cost) is CostRbf else None
    if model is not None:
        if not isinstance(model, str):
            raise TypeError(f'model must be a name such as "rbf", got {model!r}; pass width and kernel by keyword')
        if model not in _MODELS:
            nearest = _NEAREST.get(model, 'model="rbf"')
            raise ValueError(f"model must be one of {list(_MODELS)}, got {model!r}; the nearest choice is {nearest}")
        kernel = _MODELS[model]
    if params:
        if set(params) != {"gamma"} or not (kernel is None or kernel == "rbf"):
            raise ValueError(f'params may hold only "gamma", and only for "rbf", got {dict(params)!r}')
        if params["gamma"] is not None:
            kernel = RBF(gamma=params["gamma"])
    return model, kernel
