"""Many series at once, with a false discovery rate."""

import copy
import time
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

from scipy.stats import false_discovery_control

from scanb_plugins.core.errors import collected, warn
from scanb_plugins.core.options import check_flag, check_int, check_names, check_real
from scanb_plugins.core.table import forms, many
from scanb_plugins.ruptures.change import Change
from scanb_plugins.ruptures.estimator import ScanB
from scanb_plugins.ruptures.fleet_result import FleetResult

_BATCH = 64
_WORKERS_START = 3.0
"""About how many seconds it takes to start worker processes. A fleet that takes less is done without them."""


class _Outcome(NamedTuple):
    pvalue: float = 1.0
    ranked: float = 1.0
    changes: tuple[Change, ...] = ()
    warnings: tuple[str, ...] = ()
    length: int = 0
    error: str | None = None


def segment_many(
    series: Any,
    *,
    detector: ScanB | None = None,
    fdr: float = 0.05,
    t: Any = None,
    key: Any = None,
    n_jobs: int = -1,
    progress: bool = True,
) -> FleetResult:
    """Find which of many series changed, so that on average at most `fdr` of those flagged did not.

    Series are flagged by Benjamini and Hochberg's rule on their p-values. A flagged series reports the breaks that
    `detector` finds in it alone, and always at least one.

    Parameters
    ----------
    series
        A dict of signals, each in any form that `ScanB.fit` takes; a frame with a series in each column; or with
        `key`, a long table whose rows may come in any order.
    detector
        `ScanB()` by default. Each series gets a copy. A dict for its `min_effect` may name the series.
    fdr
        The false discovery rate.
    t
        The name of the column that holds the times, or the times themselves. By default those of the index.
    key
        The column that tells the series of a long table apart, or a list of columns.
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

    fdr, keys = check_real("fdr", fdr, 0, 1), check_names("key", key)
    if check_int("n_jobs", n_jobs, -1) == 0:
        raise ValueError("n_jobs must be at least 1, or -1 for all cores, got 0")
    if not isinstance(detector, ScanB | None):
        raise TypeError(f'detector must be a ScanB, such as ScanB(min_effect="2%"), got {detector!r:.80}')
    detector = detector or ScanB()
    signals = _signals(series, keys, t, detector)
    tasks = [(algo, *signals[name], fdr) for name, algo in _detectors(detector, signals)]
    bar = tqdm(
        _run(tasks, n_jobs), total=len(tasks), unit="series", delay=1, disable=not check_flag("progress", progress)
    )
    outcomes = dict(zip(signals, list(bar), strict=True))

    found = FleetResult()
    found.key, found.lengths = keys or found.key, {name: outcome.length for name, outcome in outcomes.items()}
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


def _signals(series: Any, keys: tuple[Hashable, ...], t: Any, detector: ScanB) -> Mapping[Hashable, tuple[Any, Any]]:
    """Each series, with its `t`."""
    if keys:
        return many.by_key(series, keys, t)
    if forms.is_frame(series):
        known = [*check_names("exog", detector.exog), *check_names("exposure", detector.exposure)]
        series = many.by_column(series, [t] * isinstance(t, str) + known)
    if not isinstance(series, Mapping):
        raise TypeError(
            f"series must be a dict of signals, a frame of them, or a long table with key=, got {type(series).__name__}"
        )
    return {name: (signal, t) for name, signal in series.items()}


def _detectors(detector: ScanB, signals: Mapping[Hashable, Any]) -> Iterator[tuple[Hashable, ScanB]]:
    """A quiet, unfitted copy for each series, with its own `min_effect` if that goes by series."""
    effect = detector.min_effect
    by_series = isinstance(effect, Mapping) and not signals.keys().isdisjoint(effect)
    if by_series and (unknown := [name for name in effect if name not in signals]):
        raise ValueError(f"min_effect names {unknown[0]!r}, which is not one of the series")
    arguments = detector.get_params()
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

            size = max(_BATCH, left // 20)  # not every backend of joblib's can yield results as they come
            with Parallel(n_jobs) as parallel:
                for first in range(done, len(tasks), size):
                    yield from parallel(delayed(_one)(*task) for task in tasks[first : first + size])
            return


def _one(detector: ScanB, signal: Any, t: Any, fdr: float) -> _Outcome:
    with collected() as messages:
        try:
            algo = copy.copy(detector).fit(signal, t=t)  # the copy is dropped with its features
            ranked, changes = candidate(algo, fdr)
        except Exception as error:  # a user's kernel may raise anything
            return _Outcome(error=f"{type(error).__name__}: {error}")
    return _Outcome(algo.pvalue_, ranked, tuple(changes), tuple(messages), algo.n_samples or 0)


def _warn(outcomes: Mapping[Hashable, _Outcome], errors: Mapping[Hashable, str]) -> None:
    """One warning for the failures, and one for the warnings of the series."""
    warned = {key: outcome.warnings[0] for key, outcome in outcomes.items() if outcome.warnings}
    for what, messages in ("failed and are only in .errors", errors), ("gave a warning", warned):
        if messages:
            keys = ", ".join(map(repr, list(messages)[:5])) + ", ..." * (len(messages) > 5)
            warn(
                f"{len(messages)} of {len(outcomes)} series {what} ({keys}). The first: {next(iter(messages.values()))}"
            )
