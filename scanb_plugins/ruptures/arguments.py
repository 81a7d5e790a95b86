"""ScanB's arguments, checked, with ruptures' words for a kernel turned into ours."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ruptures.costs import CostCosine, CostL2, CostRbf

from scanb_plugins.core.features.kernels import RBF
from scanb_plugins.core.options import Options, check_flag, check_int
from scanb_plugins.core.search.analysis import Request
from scanb_plugins.core.search.sides import UNLIMITED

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


def request_of(algo: Any, named_model: bool = False) -> Request:
    """Read and check the attributes of a `ScanB`, all but alpha. `named_model` is for a rule that names it: `pen`."""
    model, kernel = _kernel(algo.model, algo.custom_cost, algo.kernel, algo.params)
    auto_lags = isinstance(algo.lags, str)
    if auto_lags and algo.lags != "auto":
        raise ValueError(f'lags must be "auto" or an integer, got {algo.lags!r}')
    shared = (
        "calibration",
        "dependence",
        "standardize",
        "n_blocks",
        "missing",
        "seed",
        "trend",
        "season",
        "min_effect",
    )
    options = Options.checked(
        kernel=kernel,
        lags=0 if auto_lags else algo.lags,
        named_model=named_model or model is not None,
        **{name: getattr(algo, name) for name in shared},
    )
    min_size = max(check_int("min_size", algo.min_size, 1, UNLIMITED), getattr(algo.custom_cost, "min_size", 1))
    reach = UNLIMITED if algo.width is None else min(check_int("width", algo.width, 4) // 2, UNLIMITED)
    if reach < min_size:
        raise ValueError(f"width must be at least twice min_size, {2 * min_size}, got {algo.width}")
    largest = 256 if options.n_blocks else UNLIMITED
    if algo.max_block_size is not None:
        limit = MAX_PAPER_BLOCK if options.n_blocks else np.inf
        largest = min(check_int("max_block_size", algo.max_block_size, 2, limit), UNLIMITED)
    jump, progress = check_int("jump", algo.jump, 1, UNLIMITED), check_flag("progress", algo.progress)
    return Request(options, auto_lags, min_size, jump, reach, largest, progress)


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
