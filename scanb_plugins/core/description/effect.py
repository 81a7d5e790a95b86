"""Whether a change is as large as the user's `min_effect`."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.special import bdtrik

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.description.evidence import findings, noise_ceiling
from scanb_plugins.core.description.kinds import Description, describe
from scanb_plugins.core.description.moments import level_and_spread, present, without_spikes
from scanb_plugins.core.options import Effect

MinEffect: TypeAlias = Effect | Mapping[Hashable, Effect] | None

_QUANTILES = np.array([0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
_DOUBT = 0.005
"""The chance that one side's bound on one quantile is wrong. Both must be for noise to pass as an effect."""


def check_columns(
    min_effect: MinEffect, columns: Sequence[Hashable], categories: Mapping[int, Sequence[Any]] | None = None
) -> None:
    """Refuse a `min_effect` that names a column which is not there, or which has no units."""
    for name in min_effect if isinstance(min_effect, Mapping) else ():
        if name not in columns:
            known = ", ".join(map(repr, list(dict.fromkeys(columns))[:10])) + ", ..." * (len(set(columns)) > 10)
            raise ValueError(f"min_effect names the column {name!r}, but the columns are {known}")
        if list(columns).index(name) in (categories or {}):
            raise ValueError(f"min_effect names the column {name!r}, which holds categories and so has no units")


def least_change(min_effect: MinEffect, name: Hashable, before: Floats, origin: float = 0.0) -> float:
    """`min_effect` in the units of the column `name`, whose values were `before`. It is 0 where none was set.

    A percentage is of the mean absolute value. That is the level of a column that keeps its sign, and 0.8 sd of
    Gaussian noise about zero.
    """
    effect = _effect(min_effect, name)
    if effect is None or not effect.relative:
        return effect.amount if effect else 0.0
    values = without_spikes(before)
    return effect.amount * float(np.abs(values + origin).mean()) if len(values) else 0.0


def matters(
    before: Points,
    after: Points,
    columns: Sequence[Hashable],
    categories: Mapping[int, Sequence[Any]] | None,
    min_effect: MinEffect,
    origin: Floats | None = None,
    *,
    description: Description | None = None,
    margin: float = 0.0,
) -> bool:
    """Whether the change between two sets of rows, as `describe` takes them, is to be reported.

    It is if a column that changed has no `min_effect`, or its level moved that far, or one of its quantiles did beyond
    doubt. Correlations, relations, gaps and categories always count. A `description` of a bend counts once the new
    slope has moved the level that far.

    The level must clear `min_effect` by `margin` standard errors. A caller that asks again as rows arrive needs 2 or
    more, since noise would otherwise win in the end.
    """
    if min_effect is None or not len(before) or not len(after):
        return True
    categories, origin = categories or {}, np.zeros(len(columns)) if origin is None else origin
    description = description or describe(before, after, columns, categories, origin)
    if description.kind in ("correlation", "relation", "missing"):
        return True
    ceiling = noise_ceiling(len(columns))
    for position, (values, *others) in enumerate(findings(before, after, categories)):
        name, first, second = columns[position], before[:, position], after[:, position]
        if any(finding.evidence > 2 * ceiling for finding in others):  # twice, since nothing pointed to them
            return True
        if name != description.column and values.evidence < ceiling:
            continue
        effect = _effect(min_effect, name)
        if effect is None or position in categories:
            return True
        least = least_change(effect, name, first, origin[position])
        if name == description.column and description.kind == "slope":
            if abs((description.after or 0) - (description.before or 0)) * len(after) >= least:
                return True
        elif len(first := present(first)) and len(second := present(second)):
            if _level_moved(first, second, margin * math.sqrt(values.inflation)) >= least:
                return True
            # A skewed column that grows by 3% has moved its top quantiles by more than 3% of its level.
            own = effect.relative * effect.amount * np.abs(np.quantile(first, _QUANTILES) + origin[position])
            if np.any(_quantiles_moved(first, second, values.inflation) >= np.maximum(least, own)):
                return True
    return False


def _effect(min_effect: MinEffect, name: Hashable) -> Effect | None:
    return min_effect.get(name) if isinstance(min_effect, Mapping) else min_effect


def _level_moved(first: Floats, second: Floats, margin: float) -> float:
    """The distance between the levels, less `margin` standard errors. A few rows may understate their own spread."""
    (level, spread), (new_level, new_spread) = level_and_spread(first), level_and_spread(second)
    error = math.hypot(spread / math.sqrt(len(first)), max(spread, new_spread) / math.sqrt(len(second)))
    return abs(new_level - level) - margin * error


def _quantiles_moved(first: Floats, second: Floats, inflation: float) -> Floats:
    """The space between the two sides' intervals for each quantile. A column of two values has only a level."""
    if len(np.unique(np.r_[first, second])) <= 2:
        return np.full(len(_QUANTILES), -np.inf)
    (low, high), (new_low, new_high) = (_intervals(side, inflation) for side in (first, second))
    return np.asarray(np.maximum(new_low - high, low - new_high))


def _intervals(values: Floats, inflation: float) -> tuple[Floats, Floats]:
    """Distribution-free bounds on each mid-quantile (Parzen), which for counts does not move in jumps."""
    distinct, counts = np.unique(values, return_counts=True)
    levels, n = (np.cumsum(counts) - counts / 2) / len(values), max(1, round(len(values) / inflation))
    below, above = (np.ceil(bdtrik(level, n, _QUANTILES)) for level in (_DOUBT, 1 - _DOUBT))  # binomial quantiles
    return (
        np.where(below > 0, np.interp((below - 0.5) / n, levels, distinct), -np.inf),
        np.where(above < n, np.interp((above + 0.5) / n, levels, distinct), np.inf),
    )
