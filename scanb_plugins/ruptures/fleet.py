"""Many series at once, with a false discovery rate."""

import copy
import inspect
import time
import warnings
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

from scipy.stats import false_discovery_control

from scanb_plugins.core.errors import ScanBWarning
from scanb_plugins.core.options import check_flag, check_int, check_real
from scanb_plugins.core.table import forms
from scanb_plugins.ruptures.change import Change
from scanb_plugins.ruptures.estimator import ScanB

_WORKERS_START = 3.0
"""About how many seconds it takes to start worker processes. A fleet that takes less is done without them."""


class FleetResult(dict[Hashable, list[Change]]):
    """The changes of each series by its key, in the order given. A series that was not flagged has an empty list.

    Attributes
    ----------
    pvalues
        Each series' own `ScanB.pvalue_`.
    errors
        What went wrong with each series that failed. Its key is nowhere else.
    """

    def __init__(self) -> None:
        self.pvalues: dict[Hashable, float] = {}
        self.errors: dict[Hashable, str] = {}


class _Outcome(NamedTuple):
    pvalue: float = 1.0
    ranked: float = 1.0
    changes: tuple[Change, ...] = ()
    warnings: tuple[tuple[type[Warning], str], ...] = ()
    error: str | None = None


def segment_many(
    series: Any,
    *,
    detector: ScanB | None = None,
    fdr: float = 0.05,
    t: Any = None,
    n_jobs: int = -1,
    progress: bool = True,
) -> FleetResult:
    """Find which of many series changed, so that on average at most `fdr` of those flagged did not.

    Series are flagged by Benjamini and Hochberg's rule on their p-values. A flagged series reports the breaks that
    `detector` finds in it alone, and always at least one.

    Parameters
    ----------
    series
        A dict of signals, each in any form that `ScanB.fit` takes, or a frame with a series in each column.
    detector
        `ScanB()` by default. Each series gets a copy. A dict for its `min_effect` may name the series.
    fdr
        The false discovery rate.
    t
        The times of the rows, if all series share them and have no time index.
    n_jobs
        The most processes to use, or -1 for one on each core. The result does not depend on it.
    progress
        Whether to show a progress bar when the work takes over a second.

    Warns
    -----
    ScanBWarning
        Once, if any series failed.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> fleet = {name: rng.normal(100, 1, 200) for name in "abcd"}
    >>> fleet["c"][120:] += 8
    >>> {name: [change.index for change in changes] for name, changes in segment_many(fleet, fdr=0.01).items()}
    {'a': [], 'b': [], 'c': [120], 'd': []}
    """
    from tqdm.auto import tqdm  # it and joblib would add to the import time of every script

    fdr, signals = check_real("fdr", fdr, 0, 1), _signals(series)
    if check_int("n_jobs", n_jobs, -1) == 0:
        raise ValueError("n_jobs must be at least 1, or -1 for all cores, got 0")
    if not isinstance(detector, ScanB | None):
        raise TypeError(f'detector must be a ScanB, such as ScanB(min_effect="2%"), got {detector!r:.80}')
    tasks = [(algo, signals[key], t, fdr) for key, algo in _detectors(detector or ScanB(), signals)]
    bar = tqdm(
        _run(tasks, n_jobs), total=len(tasks), unit="series", delay=1, disable=not check_flag("progress", progress)
    )
    outcomes = dict(zip(signals, list(bar), strict=True))

    found = FleetResult()
    found.errors = {key: outcome.error for key, outcome in outcomes.items() if outcome.error}
    tested = {key: outcome for key, outcome in outcomes.items() if not outcome.error}
    adjusted = false_discovery_control([outcome.ranked for outcome in tested.values()]) if len(tested) > 1 else [0.0]
    for (key, outcome), value in zip(tested.items(), adjusted, strict=False):
        found[key], found.pvalues[key] = list(outcome.changes) if value <= fdr else [], outcome.pvalue
    _warn(outcomes, found.errors)
    return found


def candidate(algo: ScanB, fdr: float) -> tuple[float, list[Change]]:
    """The p-value by which a fitted series is ranked in its fleet, and the changes that it reports if it is flagged.

    They are the breaks at the detector's `alpha`, or at the series' own p-value if that is larger. A series whose
    changes are all under `min_effect` ranks with a p-value of 1, or it would lower the bar for the others.
    """
    if algo.pvalue_ > fdr:
        return 1.0, []
    # The search compares logarithms, so the p-value itself could fall short by rounding.
    algo.predict(alpha=max(algo.alpha, algo.pvalue_ ** (1 - 1e-9)))
    changes = algo.changes()
    return algo.pvalue_ if changes else 1.0, changes


def _signals(series: Any) -> Mapping[Hashable, Any]:
    if isinstance(series, Mapping):
        return series
    if not forms.is_frame(series):
        raise TypeError(
            f"series must be a dict of signals, or a frame with one in each column, got {type(series).__name__}"
        )
    if forms.is_pandas(series):
        if series.columns.has_duplicates:
            raise ValueError(f"series has two columns named {series.columns[series.columns.duplicated()][0]!r}")
        return {name: series.iloc[:, [position]] for position, name in enumerate(series.columns)}
    return {column.name: column.to_frame().to_native() for column in forms.wrapped(series).iter_columns()}


def _detectors(detector: ScanB, signals: Mapping[Hashable, Any]) -> Iterator[tuple[Hashable, ScanB]]:
    """A quiet, unfitted copy for each series, with its own `min_effect` if that goes by series."""
    effect = detector.min_effect
    by_series = isinstance(effect, Mapping) and not signals.keys().isdisjoint(effect)
    if by_series and (unknown := [name for name in effect if name not in signals]):
        raise ValueError(f"min_effect names {unknown[0]!r}, which is not one of the series")
    arguments = {name: getattr(detector, name) for name in inspect.signature(ScanB).parameters}
    for key in signals:
        arguments.update(progress=False, min_effect=effect.get(key) if by_series else effect)
        yield key, ScanB(**arguments)


def _run(tasks: list[tuple[ScanB, Any, Any, float]], n_jobs: int) -> Iterator[_Outcome]:
    """The outcomes in order. Workers take over as soon as the rest look long enough to pay for them."""
    spent = 0.0
    for done, task in enumerate(tasks, 1):
        start = time.perf_counter()
        outcome = _one(*task)
        spent += time.perf_counter() - start
        yield outcome
        left = len(tasks) - done
        if n_jobs != 1 and left > 1 and spent / done * left > 2 * _WORKERS_START:
            from joblib import Parallel, delayed

            yield from Parallel(n_jobs, return_as="generator")(delayed(_one)(*task) for task in tasks[done:])
            return


def _one(detector: ScanB, signal: Any, t: Any, fdr: float) -> _Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            algo = copy.copy(detector).fit(signal, t=t)  # the copy is dropped with its features
            ranked, changes = candidate(algo, fdr)
        except Exception as error:  # a user's kernel may raise anything
            return _Outcome(error=f"{type(error).__name__}: {error}")
    return _Outcome(algo.pvalue_, ranked, tuple(changes), tuple((one.category, str(one.message)) for one in caught))


def _warn(outcomes: Mapping[Hashable, _Outcome], errors: Mapping[Hashable, str]) -> None:
    """One warning for the failures, and one for each class of warning that the series raised."""
    groups: dict[type[Warning], dict[Hashable, str]] = {}
    for key, outcome in outcomes.items():
        for category, message in outcome.warnings:
            groups.setdefault(category, {}).setdefault(key, message)
    reports = [(ScanBWarning, "failed and are only in .errors", errors)] if errors else []
    for category, what, messages in [*reports, *((one, "gave a warning", groups[one]) for one in groups)]:
        keys = ", ".join(map(repr, list(messages)[:5])) + ", ..." * (len(messages) > 5)
        first = next(iter(messages.values()))
        warnings.warn(
            f"{len(messages)} of {len(outcomes)} series {what} ({keys}). The first: {first}", category, stacklevel=3
        )
