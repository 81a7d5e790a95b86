"""Whole comparisons: named detectors on named scenarios, in one call."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from ruptures.metrics import randindex

from scanb_plugins.compare import checks, metrics
from scanb_plugins.compare.estimate import Estimate
from scanb_plugins.compare.laws import Law, as_law
from scanb_plugins.compare.offline import as_segmenter, measure_share, power_trial
from scanb_plugins.compare.online import delay_trial, measure_delay
from scanb_plugins.compare.runner import CHANGE, Runner
from scanb_plugins.compare.table import Table
from scanb_plugins.compare.targets import TOLERANCE, LevelTarget, RunLengthTarget, Target, misses
from scanb_plugins.compare.tuning import Tunable, search
from scanb_plugins.core.options import check_int


def delay_table(
    detectors: Mapping[str, Any],
    scenarios: Mapping[str, tuple[Any, Any]],
    *,
    arl: float | Sequence[float],
    change_at: int | None = None,
    horizon: int = 500,
    runs: int = 200,
    max_length: int | None = None,
    reference: int = 0,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
) -> Table:
    """Tune drift detectors to the same average run length, and measure their delays there.

    Parameters
    ----------
    detectors : dict
        By name, a pair ``(make, bounds)`` as in `tune`, or a ready detector, which is measured as it is.
    scenarios : dict
        By name, a pair ``(before, after)`` of laws or recorded data. Scenarios that have the same object as `before`
        share one tuning.
    arl : float or list of floats
        The target. Several give the curves of `plot.delay_curves`.
    change_at : int, optional
        The number of samples before the change: by default half of `arl`, and at most 1,000.
    horizon
        As in `delay`.
    runs : int
        For each tuning, rate and delay. The default matches the run lengths to about 15%.
    max_length, reference, seed, n_jobs, progress
        As in `tune`.

    Returns
    -------
    Table
        A row for each target, scenario and detector. ``setting`` is the tuned value, and ``arl`` the run length that
        it gives on new streams. ``matched`` is False if that misses the target, and None if the runs are too few
        to tell. ``note`` then says why.
        ``detected`` is the share of changes found within the horizon.
    """
    targets = [RunLengthTarget(value, reference, max_length) for value in np.ravel(np.array(arl, dtype=object))]
    if not targets:
        raise ValueError("arl must hold at least one target")

    def detect(runner: Runner, detector: Any, before: Law, after: Law, target: Target, runs: int) -> dict[str, Any]:
        at = min(int(target.value / 2), 1000) if change_at is None else change_at
        delay = measure_delay(runner, delay_trial(detector, before, after, at, horizon, reference), runs, horizon)
        return {"delay": delay, "detected": 1 - delay.cut_off / delay.runs if delay.runs else float("nan")}

    return _study(detectors, scenarios, targets, "arl", detect, runs, partial(Runner, seed, n_jobs), progress)


def power_table(
    estimators: Mapping[str, Any],
    scenarios: Mapping[str, tuple[Any, Any]],
    *,
    alpha: float = 0.05,
    n: int = 500,
    change_at: int | None = None,
    margin: int | None = None,
    runs: int = 1000,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
) -> Table:
    """Tune ruptures estimators to the same level, and measure their power there.

    Parameters
    ----------
    estimators : dict
        By name, a pair ``(make, bounds)`` as in `tune`, or anything that `level` takes, which is measured as it is.
    scenarios : dict
        As in `delay_table`.
    alpha : float
        The target: the share of signals with no change that get a break.
    n, change_at, margin, runs, seed, n_jobs, progress
        As in `power`.

    Returns
    -------
    Table
        As in `delay_table`, with ``level`` and ``power`` in place of ``arl`` and ``delay``.
    """

    def detect(runner: Runner, estimator: Any, before: Law, after: Law, _: Target, runs: int) -> dict[str, Any]:
        trial = power_trial(estimator, before, after, n, change_at, margin)
        return {"power": measure_share(runner, trial, CHANGE, runs)}

    targets = [LevelTarget(alpha, n)]
    return _study(estimators, scenarios, targets, "level", detect, runs, partial(Runner, seed, n_jobs), progress)


def accuracy_table(
    estimators: Mapping[str, Any],
    series: Mapping[str, tuple[Any, Any]],
    *,
    margin: int = 5,
    n_jobs: int = 1,
    progress: bool = True,
) -> Table:
    """Segment labelled series with each estimator, and score the breaks.

    Parameters
    ----------
    estimators : dict
        By name, anything that `level` takes.
    series : dict
        By name, a pair ``(signal, labels)``, with labels as in `covering`.
    margin : int
        As in `f1`.
    n_jobs, progress
        As in `run_length`.

    Returns
    -------
    Table
        A row for each series and estimator: the number of ``breaks``, ``covering``, ``f1``, and ruptures'
        ``rand_index`` averaged over the label sets.
    """
    segmenters = {name: as_segmenter(estimator) for name, estimator in checks.named("estimators", estimators).items()}
    margin, cases = check_int("margin", margin, 0), {}
    for name, (data, labels) in _pairs("series", series, "(signal, labels)").items():
        with checks.noting(f"series {name!r}"):
            signal = checks.samples("the signal", data)
            cases[name] = signal, metrics.partitions(labels, [len(signal)], None)[0]

    def score(case: str, name: str, segment: Callable[[Any], list[int]], signal: Any, truths: Any) -> dict[str, Any]:
        with checks.noting(f"{name!r} on {case!r}"):
            bkps = [*sorted(set(segment(signal))), len(signal)]
        return {
            "series": case,
            "detector": name,
            "breaks": len(bkps) - 1,
            "covering": metrics.covering(truths, bkps),
            "f1": metrics.f1(truths, bkps, margin=margin),
            "rand_index": float(np.mean([randindex([*truth, len(signal)], bkps) for truth in truths])),
        }

    jobs = [partial(score, case, name, segmenters[name], *cases[case]) for case, name in product(cases, segmenters)]
    with Runner(0, n_jobs, progress) as runner:
        return Table(list(runner.call(jobs)))


def _study(
    detectors: Mapping[str, Any],
    scenarios: Mapping[str, tuple[Any, Any]],
    targets: Sequence[Target],
    rate_name: str,
    detect: Callable[[Runner, Any, Law, Law, Target, int], dict[str, Any]],
    runs: int,
    start: Callable[[bool], Runner],
    progress: bool,
) -> Table:
    runs = check_int("runs", runs, 2)
    entries = {name: _entry(name, entry) for name, entry in checks.named("detectors", detectors).items()}
    pairs = _pairs("scenarios", scenarios, "(before, after)")
    laws = {id(law): as_law(law) for pair in pairs.values() for law in pair}
    changes = {case: (laws[id(before)], laws[id(after)]) for case, (before, after) in pairs.items()}

    # One run of every pair first, so that a mistake shows at once and not after minutes of tuning.
    with start(False) as runner:
        for (case, (before, after)), (name, entry) in product(changes.items(), entries.items()):
            with checks.noting(f"{name!r} on {case!r}"):
                detector = entry.make(entry.high) if isinstance(entry, Tunable) else entry
                detect(runner, detector, before, after, targets[0], 1)

    rows: list[dict[str, Any]] = []
    tuned: dict[tuple[str, int, float], tuple[Any, float | None, Estimate, bool | None, str]] = {}
    with start(progress) as runner:
        for target, (case, (before, after)), name in product(targets, changes.items(), entries):
            runner.announce(f"{name}, {case} (row {len(rows) + 1} of {len(targets) * len(changes) * len(entries)})")
            key = name, id(before), target.value
            with checks.noting(f"{name!r} on {case!r}"):
                if key not in tuned:
                    tuned[key] = _match(runner, entries[name], before, target, runs)
                detector, setting, rate, matched, note = tuned[key]
                row = {"scenario": case, "detector": name, "target": target.value, "setting": setting, rate_name: rate}
                rows.append(row | {"matched": matched} | detect(runner, detector, before, after, target, runs))
                rows[-1]["note"] = note
    return Table(rows)


def _match(
    runner: Runner, entry: Any, law: Law, target: Target, runs: int
) -> tuple[Any, float | None, Estimate, bool | None, str]:
    """The detector to measure, its setting, its rate, whether that is on target, and a note."""
    if isinstance(entry, Tunable):
        found = search(runner, entry, law, target, runs)
        # The tuning and this check each have an error, so their difference gets twice the interval.
        detector, setting, problem, slack = entry.make(found.value), found.value, found.problem, 2.0
    else:
        detector, setting, problem, slack = entry, None, "", 1.0
    rate = target.measure(runner, detector, law, runs)
    if not problem and misses(rate, target, slack):
        problem = f"gives {rate}, not {target}" + ("; pass (make, bounds) to tune it" if setting is None else "")
    # To be on target the whole interval must be near it, or else the estimate must be, with an interval of some use.
    reach = 2 if abs(rate.mean / target.value - 1) <= TOLERANCE else 1.5
    known = bool(problem) or target.value / reach <= rate.low <= rate.high <= target.value * reach
    notes = [problem] if problem else [f"{runs} runs are too few to tell whether {rate} is {target}"] * (not known)
    if 0 < rate.cut_off < rate.runs:
        notes.append(f"{rate.cut_off} of {rate.runs} runs raised no alarm, so its ARL may depend on max_length")
    return detector, setting, rate, not problem if known else None, "; ".join(notes)


def _entry(name: str, entry: Any) -> Any:
    if not isinstance(entry, tuple | list):
        return entry
    if len(entry) != 2:
        raise TypeError(f"detector {name!r} must be a detector or a pair (make, bounds), got {len(entry)} items")
    with checks.noting(f"detector {name!r}"):
        return Tunable(*entry)


def _pairs(argument: str, things: Mapping[str, Any], form: str) -> Mapping[str, Any]:
    for name, pair in checks.named(argument, things).items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"{argument}[{name!r}] must be a pair {form}")
    return things
