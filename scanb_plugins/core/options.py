"""Checks on arguments, and the options that every detector shares."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from scanb_plugins.core.similarity.kernels import Graph, Kernel, Multiscale, as_kernel

MAX_LAGS = 256
MAX_BLOCKS = 1_000
MAX_SEASONS = 4

Period: TypeAlias = float | timedelta
"""A season's length, in samples or on the clock."""


def check_int(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """`value` as an int from `low` to `high`, both included."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not low <= int(value) <= high:
        limits = f"at least {low}" if high == math.inf else f"from {low} to {high:,}"
        raise ValueError(f"{name} must be {limits}, got {value}")
    return int(value)


def check_real(name: str, value: Any, above: float, below: float = math.inf) -> float:
    """`value` as a finite float strictly between `above` and `below`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    huge = isinstance(value, int) and abs(value) >= 1e308
    if huge or not above < float(value) < below:
        limits = f"finite and above {above:g}" if below == math.inf else f"above {above:g} and below {below:g}"
        raise ValueError(f"{name} must be {limits}, got {'a number too large for a float' if huge else value}")
    return float(value)


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """`value`, which must be one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def check_flag(name: str, value: Any) -> bool:
    """`value` as a bool."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def check_names(name: str, value: Any) -> tuple[Hashable, ...]:
    """One column's label or position, or a list of them, as a tuple."""
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    if several and (getattr(value, "ndim", 1) != 1 or hasattr(value, "iloc")):
        raise TypeError(f"{name} takes the names of columns, not their values; put those in the table")
    return () if value is None else tuple(_check_name(name, each) for each in (value if several else [value]))


def _check_name(name: str, value: Any) -> Hashable:
    if not isinstance(value, Hashable) or isinstance(value, bool | float | np.floating | np.bool_):
        raise TypeError(f"{name} takes the label or the position of a column, got {value!r:.60}")
    return value.item() if isinstance(value, np.generic) else value


class Effect(NamedTuple):
    """The least change that matters: an `amount` in a column's units or, if `relative`, as a share of its level."""

    amount: float
    relative: bool


def check_effect(value: Any) -> Effect | dict[Hashable, Effect] | None:
    """`min_effect` for every column, or by column."""

    def one(given: Any) -> Effect:
        if not isinstance(given, str):
            return Effect(check_real("min_effect", given, 0), False)
        try:
            if given.strip().endswith("%"):
                return Effect(check_real("min_effect", float(given.strip()[:-1]), 0) / 100, True)
        except ValueError:
            pass
        raise ValueError(f'min_effect must be a number or a percentage above 0, such as "5%", got {given!r}')

    if isinstance(value, Mapping):
        return {column: one(given) for column, given in value.items()} or None
    return None if value is None else one(value)


def check_duration(name: str, text: str) -> timedelta:
    """Text such as "7D" or "2 hours", as pandas reads it."""
    import pandas

    try:
        if (duration := pandas.Timedelta(text)) >= timedelta(microseconds=1) and not text.strip().isdigit():
            return timedelta(seconds=duration.total_seconds())
    except ValueError:
        pass
    raise ValueError(f'{name} must be a duration in days or less, such as "7D" or "2 hours", got {text!r:.60}')


def check_periods(season: Any) -> tuple[Period, ...]:
    """The periods that a `season` argument names: none for `"auto"` and False."""
    if season is False or season is np.False_ or (isinstance(season, str) and season == "auto"):
        return ()
    if isinstance(season, bool | np.bool_) or season is None:
        raise ValueError(f'season must be "auto", False, a period or a list of periods, got {season!r}')
    periods: list[Period] = []
    for given in season if isinstance(season, list | tuple | np.ndarray) else [season]:
        if isinstance(given, str):
            given = check_duration("season", given)
        if isinstance(given, np.timedelta64):
            given = given.astype("timedelta64[us]").item()
        if isinstance(given, timedelta):
            periods.append(timedelta(seconds=check_real("season, in seconds,", given.total_seconds(), 0)))
        elif check_real("season", given, 0) < 2:
            raise ValueError(f"season must be at least 2 samples, got {given}")
        else:
            periods.append(float(given))
    if not 0 < len(periods) <= MAX_SEASONS:
        raise ValueError(f"season must list 1 to {MAX_SEASONS} periods, got {len(periods)}; for none, pass False")
    return tuple(dict.fromkeys(periods))


@dataclass(frozen=True)
class Options:
    """The options that mean the same offline and online."""

    kernel: Kernel
    calibration: str
    dependence: str
    standardize: bool
    n_blocks: int | None
    lags: int
    missing: str
    seed: int
    trend: bool = False
    """Whether a steady trend or a random walk is no change."""
    finds_seasons: bool = False
    periods: tuple[Period, ...] = ()
    """The seasons that the user named."""
    min_effect: Effect | dict[Hashable, Effect] | None = None
    exog: tuple[Hashable, ...] = ()
    exposure: Hashable | None = None

    @property
    def explains(self) -> bool:
        """Whether some columns explain the others."""
        return bool(self.exog) or self.exposure is not None

    @property
    def uses_ranks(self) -> bool:
        """Whether columns become normal scores. A kernel that the user names sees a linear scaling."""
        return self.standardize and isinstance(self.kernel, Multiscale)

    @property
    def uses_bank(self) -> bool:
        """Whether offline tests use the bank. The paper's statistic and its calibrations are for one kernel."""
        return self.uses_ranks and self.calibration == "spectral" and not self.n_blocks

    @property
    def measures_dependence(self) -> bool:
        """Whether to look for dependence in the features. Lags always bring some, since neighbouring points overlap."""
        return self.dependence == "auto" or self.lags > 0

    @classmethod
    def checked(
        cls,
        *,
        kernel: Any = None,
        calibration: Any = "spectral",
        dependence: Any = "auto",
        standardize: Any = True,
        n_blocks: Any = None,
        lags: Any = 0,
        missing: Any = "raise",
        seed: Any = 0,
        trend: Any = "auto",
        season: Any = "auto",
        min_effect: Any = None,
        exog: Any = None,
        exposure: Any = None,
        named_model: bool = False,
    ) -> "Options":
        """Options from a user's arguments. `seed=None` draws a seed, as in river.

        `"auto"` stands down for a caller who has named the model, here or in a host's own words (`named_model`).
        """
        if not (trend == "auto" if isinstance(trend, str) else trend is False or trend is np.False_):
            raise ValueError(f'trend must be "auto" or False, got {trend!r}')
        periods = check_periods(season)
        automatic = not (named_model or kernel is not None or n_blocks is not None or dependence == "none")
        options = cls(
            kernel=as_kernel(kernel),
            calibration=check_choice("calibration", calibration, ("spectral", "skewness", "gaussian")),
            dependence=check_choice("dependence", dependence, ("auto", "none")),
            standardize=check_flag("standardize", standardize),
            n_blocks=None if n_blocks is None else check_int("n_blocks", n_blocks, 1, MAX_BLOCKS),
            lags=check_int("lags", lags, 0, MAX_LAGS),
            missing=check_choice("missing", missing, ("raise", "skip", "watch")),
            seed=int(np.random.default_rng().integers(2**63)) if seed is None else check_int("seed", seed, 0),
            trend=automatic and isinstance(trend, str),
            finds_seasons=automatic and isinstance(season, str),
            periods=periods,
            min_effect=check_effect(min_effect),
            exog=check_names("exog", exog),
            exposure=None if exposure is None else _check_name("exposure", exposure),
        )
        if options.explains and (options.kernel.takes_objects or isinstance(options.kernel, Graph)):
            raise ValueError("exog and exposure name columns, so they cannot go with a callable or a graph kernel")
        if options.kernel.takes_objects and (periods or options.min_effect or missing == "watch"):
            name = "season" if periods else "min_effect" if options.min_effect else 'missing="watch"'
            raise ValueError(f"{name} needs columns of numbers, so it cannot go with a callable kernel")
        if options.lags and options.kernel.takes_objects:
            raise ValueError("lags needs numeric samples: with a callable kernel, put the history in each sample")
        return options
