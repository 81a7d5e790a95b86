"""The search for the setting that gives a false-alarm rate."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scanb_plugins.compare.estimate import Estimate
from scanb_plugins.compare.laws import Law, as_law
from scanb_plugins.compare.runner import TUNING, Runner
from scanb_plugins.compare.targets import LevelTarget, RunLengthTarget, Target, gap, misses
from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.errors import warn
from scanb_plugins.core.options import check_int, check_real

_MAX_STEPS = 40
_DECISIVE = 3.5  # standard errors; above 3, because a probe looks at its runs many times
_ON_TARGET = 0.4  # standard errors; adds 3% to the simulation's own error
_SURPRISE = 7.0  # minus the logarithm of a chance of about 0.001
_NEAR = 2.5  # the logarithm of a rate's ratio to the target, within which the rate says where the target is
_FLAT_STEPS = 5
_GOOD_STEP = 0.1  # a plateau this near to the target is taken, since finding its edge costs many full probes


def tune(
    make: Callable[[float], Any],
    law: Law | ArrayLike,
    *,
    bounds: tuple[float, float],
    arl: float | None = None,
    alpha: float | None = None,
    n: int | None = None,
    runs: int | None = None,
    max_length: int | None = None,
    reference: int = 0,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = False,
) -> float:
    """The value of one parameter that gives a target false-alarm rate.

    The rate may rise or fall with the value, but must do only one of the two within the bounds.

    Parameters
    ----------
    make : callable
        ``make(value)`` builds a drift detector, or with `alpha` anything that `level` takes. The value is a float:
        round it there if the parameter is a count.
    law : callable or data
        ``law(rng, n)`` returns `n` samples with no change. Recorded data is resampled by `Bootstrap`.
    bounds : pair of floats
        The values to search between, on a logarithmic scale if both are positive. Wide bounds cost little.
    arl, alpha : float
        The target, one of the two: an average run length, or a level.
    n : int, optional
        With `alpha`, the length of each signal: 500 by default.
    runs : int, optional
        Runs at each value near the target: by default 400 with `arl` (an error of about 5%), and 1,000 with `alpha`.
    max_length, reference
        With `arl`, as in `run_length`. `max_length` is by default 20,000 or ten times `arl`, whichever is larger.
    seed, n_jobs, progress
        As in `run_length`.

    Raises
    ------
    ValueError
        If the target lies beyond the rates at both bounds.

    Warns
    -----
    ScanBWarning
        If the rate jumps over the target and misses it by more than 15%. The nearest value is returned.

    Examples
    --------
    >>> from river.drift import PageHinkley
    >>> noise = lambda rng, n: rng.normal(size=n)
    >>> round(tune(lambda v: PageHinkley(threshold=v), noise, arl=200, bounds=(1, 200)))
    18
    """
    target: Target
    if arl is not None and alpha is None:
        if n is not None:
            raise ValueError("n is the length of an offline signal: it goes with alpha, not with arl")
        target, default_runs = RunLengthTarget(arl, reference, max_length), 400
    elif alpha is not None and arl is None:
        if reference or max_length is not None:
            raise ValueError("reference and max_length are for drift detectors: they go with arl, not with alpha")
        target, default_runs = LevelTarget(alpha, 500 if n is None else n), 1000
    else:
        raise ValueError("give one target: arl for a drift detector, or alpha for a ruptures estimator")
    runs = check_int("runs", default_runs if runs is None else runs, 2)
    with Runner(seed, n_jobs, progress) as runner:
        found = search(runner, Tunable(make, bounds), as_law(law), target, runs)
    if found.problem and not found.bracketed:
        raise ValueError(f"the detector {found.problem}")
    if found.problem:
        warn(f"the detector {found.problem}")
    return found.value


class Tunable:
    """A function that builds a detector from one value, and the bounds of that value."""

    def __init__(self, make: Callable[[float], Any], bounds: tuple[float, float]) -> None:
        if not callable(make):
            raise TypeError(f"expected a function of one value, such as lambda v: ADWIN(delta=v), got {make!r}")
        if np.shape(bounds) != (2,):
            raise TypeError(f"bounds must be a pair (low, high), got {bounds!r}")
        self.make = make
        self.low, self.high = (check_real("each of the bounds", bound, -math.inf) for bound in bounds)
        if self.low >= self.high:
            raise ValueError(f"bounds must be (low, high) with low below high, got {bounds!r}")


@dataclass(frozen=True)
class Found:
    """The best value, whether the bounds enclosed the target, and what is wrong if it was missed."""

    value: float
    bracketed: bool
    problem: str


@dataclass(frozen=True)
class _Probe:
    value: float
    outcomes: Floats
    rate: Estimate
    gap: float
    on_target: bool


def search(runner: Runner, tunable: Tunable, law: Law, target: Target, runs: int) -> Found:
    """Narrow a bracket around the target.

    Every value meets the same streams, which makes the measured rate as monotone as the true one. A value far from
    the target is dropped after a few runs, so nearly all the time goes to the last two or three.
    """

    def probe(value: float, *ends: _Probe) -> _Probe:
        trial = target.trial(tunable.make(value), law)
        outcomes = runner.run(trial, TUNING, range(2))
        while len(outcomes) < runs and not (target.enough(outcomes) and abs(_z(target, outcomes)) > _DECISIVE):
            same = next((end for end in ends if _repeats(target, outcomes, end)), None)
            if same is not None:
                outcomes = same.outcomes
                break
            more = range(len(outcomes), min(runs, len(outcomes) + max(2, len(outcomes) // 4 * 2)))
            outcomes = np.concatenate([outcomes, runner.run(trial, TUNING, more)])
        rate = target.estimate(outcomes)
        near = len(outcomes) == runs and abs(_z(target, outcomes)) <= _ON_TARGET
        return _Probe(value, outcomes, rate, gap(rate, target), near)

    low, high = probe(tunable.low), probe(tunable.high)
    bracketed = (low.gap > 0) != (high.gap > 0)
    flat = 0
    for _ in range(_MAX_STEPS if bracketed else 0):
        if low.on_target or high.on_target or flat == _FLAT_STEPS or high.value - low.value < 1e-4 * abs(high.value):
            break
        middle = probe(_next_value(low, high, halve=flat > 0), low, high)
        # Between two ordinary rates, values that change nothing again and again mean a jump.
        unchanged = middle.gap in (low.gap, high.gap) and max(abs(low.gap), abs(high.gap)) < _NEAR
        if unchanged and abs(middle.gap) < _GOOD_STEP:
            break
        flat = flat + 1 if unchanged else 0
        low, high = (middle, high) if (middle.gap > 0) == (low.gap > 0) else (low, middle)

    best = min(low, high, key=lambda end: (not end.on_target, abs(end.gap)))
    if not misses(best.rate, target):
        return Found(best.value, bracketed, "")
    ends = f"{low.rate} at {low.value:.4g} and {high.rate} at {high.value:.4g}"
    cause = "its rate jumps over it, between" if bracketed else "the bounds give"
    advice = "tune another parameter" if bracketed else "widen them, or tune another parameter"
    return Found(best.value, bracketed, f"cannot reach {target}: {cause} {ends}; {advice}")


def _z(target: Target, outcomes: Floats) -> float:
    """The distance from the target in standard errors, whose estimate a few similar runs must not shrink."""
    residuals = target.residuals(outcomes)
    spread = float(residuals.std(ddof=1))
    if len(residuals) < 100 or spread == 0:
        spread = max(spread, 1.0)
    return float(residuals.mean()) * math.sqrt(len(residuals)) / spread


def _repeats(target: Target, outcomes: Floats, end: _Probe) -> bool:
    """Whether these runs copy an end of the bracket for longer than a value on target could, as on a step's plateau."""
    surprise = len(outcomes) * target.disagreement(end.rate)
    return abs(end.gap) < _NEAR and surprise > _SURPRISE and np.array_equal(end.outcomes[: len(outcomes)], outcomes)


def _next_value(low: _Probe, high: _Probe, halve: bool) -> float:
    """The bracket's middle, or once both ends are near the target, the point that a straight line suggests."""
    weight = 0.5
    if not halve and max(abs(low.gap), abs(high.gap)) < _NEAR:
        weight = min(max(low.gap / (low.gap - high.gap), 0.1), 0.9)
    if low.value > 0:
        return math.exp((1 - weight) * math.log(low.value) + weight * math.log(high.value))
    return (1 - weight) * low.value + weight * high.value
