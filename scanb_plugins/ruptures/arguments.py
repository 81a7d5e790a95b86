"""ScanB's arguments, checked, with ruptures' words for a model turned into ours."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from ruptures import costs
from ruptures.base import BaseCost

from scanb_plugins.core.options import Options, check_flag, check_int
from scanb_plugins.core.search import scores
from scanb_plugins.core.search.request import UNLIMITED, Request
from scanb_plugins.core.similarity.kernels import RBF
from scanb_plugins.ruptures.cost import CostScanB

MAX_PAPER_BLOCK = 4_096

_KERNELS = {"rbf": None, "scanb": None, "l2": "linear", "linear": "linear", "cosine": "cosine"}
_KERNEL_COSTS = (costs.CostRbf, costs.CostL2, costs.CostCosine, CostScanB)
_MOMENTS = frozenset({"mean", "means", "total", "factors", "spread", "spreads", "axes", "pair", "pairs", "drift"})
_LEVELS, _SCORES, _MEAN = frozenset({"kernel", "drift"}), frozenset({"kernel"}), frozenset({"mean"})


def cost_of(algo: Any) -> Any:
    """The cost that `model` or `custom_cost` names, if it has no kernel. It may be the user's own object."""
    model, cost, params = algo.model, algo.custom_cost, algo.params
    given = [name for name in ("model", "custom_cost", "kernel") if getattr(algo, name) is not None]
    if len(given) > 1:
        raise ValueError(f"give only one of {' and '.join(given)}: each chooses the model")
    if params is not None and not isinstance(params, Mapping):
        raise TypeError(f'params must be a dict such as {{"gamma": 0.1}}, got {params!r}')
    if cost is not None:
        if not isinstance(cost, BaseCost):
            raise TypeError(f"custom_cost must be an instance of ruptures.base.BaseCost, got {cost!r}")
        if params:
            raise ValueError("params cannot go with custom_cost, which carries its own")
        return None if type(cost) in _KERNEL_COSTS else cost
    if model is not None and not isinstance(model, str):
        raise TypeError(f'model must be a name such as "rbf", got {model!r}; pass width and kernel by keyword')
    if model is None or model in _KERNELS:
        return None
    if not any(each.model == model for each in BaseCost.__subclasses__()):
        names = [*_KERNELS, "l1", "rank", "normal", "mahalanobis", "ar", "clinear"]
        raise ValueError(f"model must be one of {names}, or that of a cost of your own, got {model!r}")
    quiet = {"add_small_diag": False} if model == "normal" else {}  # its constructor warns of its own default
    cost = costs.cost_factory(model, **{**(params or {}), **quiet})
    if quiet:
        cost.add_small_diag = (params or {}).get("add_small_diag", True)
    return cost


def request_of(algo: Any, named_model: bool = False) -> Request:
    """Read and check the attributes of a `ScanB`, all but alpha. `named_model` is for a rule that names it: `pen`."""
    cost = cost_of(algo)
    model, kernel = (cost.model, None) if cost else _kernel(algo.model, algo.custom_cost, algo.kernel, algo.params)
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
        "exog",
        "exposure",
    )
    options = Options.checked(
        kernel=kernel,
        lags=0 if auto_lags else algo.lags,
        named_model=named_model or algo.model is not None or algo.custom_cost is not None,
        **{name: getattr(algo, name) for name in shared},
    )
    min_size = max(check_int("min_size", algo.min_size, 1, UNLIMITED), getattr(cost or algo.custom_cost, "min_size", 1))
    reach = UNLIMITED if algo.width is None else min(check_int("width", algo.width, 4) // 2, UNLIMITED)
    if reach < min_size:
        raise ValueError(f"width must be at least twice min_size, {2 * min_size}, got {algo.width}")
    largest = 256 if options.n_blocks else UNLIMITED
    if algo.max_block_size is not None:
        limit = MAX_PAPER_BLOCK if options.n_blocks else np.inf
        largest = min(check_int("max_block_size", algo.max_block_size, 2, limit), UNLIMITED)
    jump, progress = check_int("jump", algo.jump, 1, UNLIMITED), check_flag("progress", algo.progress)
    own_units = model not in (None, "scanb") or (isinstance(algo.kernel, str) and algo.kernel == "rbf")
    request = Request(options, auto_lags, min_size, jump, reach, largest, progress, own_units)
    return _seeing(request, cost) if cost else request


def _seeing(request: Request, cost: Any) -> Request:
    """The request for the kinds of change that a cost with no kernel measures."""
    options = request.options
    unfit = {
        "lags": options.lags,
        "exog": options.exog,
        "exposure": options.exposure is not None,
        "n_blocks": options.n_blocks,
        "standardize=False": not options.standardize,
        'missing="watch"': options.missing == "watch",
        f'calibration="{options.calibration}"': options.calibration != "spectral",
    }
    for name in filter(unfit.get, unfit):
        raise ValueError(f"{name} cannot go with {type(cost).__name__}, which is no kernel")
    match type(cost):
        case costs.CostNormal:
            return replace(request, kinds=_MOMENTS)
        case costs.CostCLinear:
            return replace(request, kinds=_MEAN, options=replace(options, trend=True))
        case costs.CostL1 | costs.CostRank:
            return replace(request, kinds=_LEVELS, scores=scores.of_ranks)
        case costs.CostMl:
            metric = cost.metric if cost.has_custom_metric else None
            return replace(request, kinds=_LEVELS, scores=partial(scores.of_metric, metric=metric))
        case costs.CostLinear:
            return replace(request, kinds=_MEAN, regression=scores.regression)
        case costs.CostAR:
            # Lags can absorb a large step, as a root near 1, so the level has a kernel too.
            lagged = partial(scores.autoregression, order=cost.order)
            return replace(
                request, kinds=_SCORES, scores=partial(scores.of_metric, metric=None), regression=lagged, white=True
            )
    probe = partial(scores.of_any, make=partial(deepcopy, cost), context=getattr(cost, "min_size", 1))
    return replace(request, kinds=_SCORES, scores=probe)


def _kernel(model: Any, cost: Any, kernel: Any, params: Any) -> tuple[str | None, Any]:
    """The model's name, if there is one, and the `kernel` argument that all four come to."""
    if type(cost) is CostScanB:
        return cost.model, cost.kernel
    if cost is not None:
        model, params = cost.model, {"gamma": cost.gamma} if type(cost) is costs.CostRbf else None
    if model is not None:
        kernel = _KERNELS[model]
    if params:
        if set(params) != {"gamma"} or not (kernel is None or kernel == "rbf"):
            raise ValueError(f'params may hold only "gamma", and only for "rbf", got {dict(params)!r}')
        if params["gamma"] is not None:
            kernel = RBF(gamma=params["gamma"])
    return model, kernel
