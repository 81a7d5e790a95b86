"""Drift detectors on many recorded streams, with intervals from resampling the streams."""

import math
from collections.abc import Collection, Mapping, Sequence
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np

from scanb_plugins.compare import checks
from scanb_plugins.compare.estimate import Estimate
from scanb_plugins.compare.incidents import replay
from scanb_plugins.compare.runner import Runner
from scanb_plugins.compare.table import Table
from scanb_plugins.core.arrays import Floats

_RESAMPLES = 2_000
_COUNTS = ("found", "missed", "false_alarms", "repeats", "recoveries")


def replay_many(
    detectors: Mapping[str, Any],
    streams: Mapping[Any, Any],
    *,
    changes: Mapping[Any, Sequence[Any]] | None = None,
    history: Any = 0,
    score_from: Any = 0,
    within: int | timedelta | None = None,
    per: int | timedelta = 1_000,
    per_column: Collection[str] = (),
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = False,
) -> Table:
    """`replay` on each of many streams, pooled.

    Parameters
    ----------
    detectors : dict
        By name: a drift detector, or a dict of them by setting. In place of any detector, a function that makes one
        from a stream's name.
    streams : dict
        The streams by name.
    changes : dict
        Each stream's `changes`, as in `replay`. One that is left out has none.
    history, score_from, within, per
        As in `replay`. Each may be a dict by stream.
    per_column, n_jobs, progress
        As in `replay`.
    seed : int
        For the resampling.

    Returns
    -------
    Table
        A row for each ``detector`` and ``setting``, with `replay`'s columns over all the streams, and ``found_share``.
        That, ``delay`` and ``false_rate`` have 95% intervals from resampling whole streams, since alarms within one
        are not independent. With one stream there are none.

    Examples
    --------
    >>> from river.drift import PageHinkley
    >>> streams = {"a": [0] * 100 + [10] * 100, "b": [0] * 200}
    >>> table = replay_many({"PageHinkley": PageHinkley()}, streams, changes={"a": [100]})
    >>> table[0]["found"], table[0]["false_alarms"]
    (1, 0)
    """
    options = {"history": history, "score_from": score_from, "within": within, "per": per}
    changes = dict.fromkeys(checks.named("streams", streams), ()) | dict(
        checks.named("changes", changes) if changes else {}
    )
    for argument, given in (options | {"changes": changes}).items():
        if isinstance(given, Mapping) and (odd := given.keys() ^ streams.keys()):
            raise ValueError(f"{argument} and streams must have the same names, but only one has {odd.pop()!r}")
    if isinstance(per_column, str) or not set(per_column) <= set(checks.named("detectors", detectors)):
        raise ValueError(f"per_column must list names from {list(detectors)}, got {per_column!r}")
    entries = [
        (name, setting, detector)
        for name, entry in checks.named("detectors", detectors).items()
        for setting, detector in (checks.named(name, entry) if isinstance(entry, Mapping) else {None: entry}).items()
    ]

    def run(name: str, detector: Any, stream: Any) -> dict[str, Any]:
        with checks.noting(f"stream {stream!r}"):
            own = {key: value[stream] if isinstance(value, Mapping) else value for key, value in options.items()}
            made = detector(stream) if callable(detector) and not hasattr(detector, "update") else detector
            alone = [name] * (name in per_column)
            return replay({name: made}, streams[stream], changes=changes[stream], per_column=alone, **own)[0]

    with Runner(seed, n_jobs, progress) as runner:
        results = list(runner.call(partial(run, name, each, stream) for name, _, each in entries for stream in streams))
    count = len(streams)
    weights = np.random.default_rng(seed).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    pooled = (_pooled(results[at * count : (at + 1) * count], weights) for at in range(len(entries)))
    return Table(
        [{"detector": entry[0], "setting": entry[1], **row} for entry, row in zip(entries, pooled, strict=True)]
    )


def _pooled(rows: list[dict[str, Any]], weights: Any) -> dict[str, Any]:
    """One detector's rows for the streams, as one. `weights` say how often each resample draws each stream."""
    columns = {key: np.array([row[key] for row in rows], float) for key in (*_COUNTS, "delay", "outside")}
    totals = {key: int(columns[key].sum()) for key in _COUNTS}
    found = columns["found"]
    return {
        "found": totals.pop("found"),
        "missed": totals.pop("missed"),
        "found_share": _ratio(found, found + columns["missed"], weights),
        "delay": _ratio(np.nan_to_num(columns["delay"]) * found, found, weights),
        **totals,
        "outside": float(columns["outside"].sum()),
        "false_rate": _ratio(columns["false_alarms"], columns["outside"], weights),
        "note": "; ".join(dict.fromkeys(row["note"] for row in rows if row["note"])),
    }


def _ratio(top: Floats, bottom: Floats, weights: Any) -> Estimate:
    """The ratio of two totals, with the percentile bootstrap's interval."""
    if not bottom.any():
        return Estimate(math.nan, math.nan, math.nan, 0)
    tops, bottoms = weights @ top, weights @ bottom
    low, high = (
        np.quantile(tops[bottoms > 0] / bottoms[bottoms > 0], [0.025, 0.975]) if len(top) > 1 else [math.nan] * 2
    )
    return Estimate(float(top.sum() / bottom.sum()), float(low), float(high), len(top))
