"""Drift detectors on the user's own stream, scored against the incidents that are known to be in it."""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np

from scanb_plugins.compare import checks
from scanb_plugins.compare.online import as_items
from scanb_plugins.compare.runner import Runner
from scanb_plugins.compare.table import Table
from scanb_plugins.core.arrays import Ints
from scanb_plugins.core.options import check_int, check_real
from scanb_plugins.core.table import cells, forms, read
from scanb_plugins.core.table.times import Times, read_stamp
from scanb_plugins.river import ScanBDrift


def replay(
    detectors: Mapping[str, Any],
    stream: Any,
    *,
    changes: Sequence[Any] = (),
    within: int | timedelta = 500,
    t: Any = None,
    per_column: Collection[str] = (),
    n_jobs: int = 1,
    progress: bool = False,
) -> Table:
    """Run a copy of each detector over a recorded stream, and score its alarms against known changes.

    The detectors are taken as they are, and not tuned to one false-alarm rate: read the delays beside the false alarms.

    Parameters
    ----------
    detectors : dict
        River drift detectors by name.
    stream : list, array, series or frame
        The samples in time order.
    changes : list
        Where each known change begins: a position, or a time stamp if the stream has times.
    within : int or timedelta
        A change is found by an alarm this soon after it, and before the next change.
    t : optional
        The times, as in `ScanBDrift.update_many`. By default a pandas index of times is used.
    per_column : list of str
        The detectors that take one number. Each column of numbers then has a copy of its own, which passes over gaps,
        and an alarm in any column counts. River's own detectors need not be listed.
    n_jobs, progress
        As in `run_length`.

    Returns
    -------
    Table
        A row for each detector. ``found`` and ``missed`` count the changes. ``delay`` is the mean, over those found,
        of the samples up to and including the alarm. ``repeats`` counts the further alarms `within` a change, and
        ``false_alarms`` all others. ``alarms``, which is not printed, lists the positions.

    Examples
    --------
    >>> from river.drift import PageHinkley
    >>> replay({"PageHinkley": PageHinkley()}, [0] * 100 + [10] * 100, changes=[100], within=50)
    detector     found  missed  delay  false_alarms  repeats
    PageHinkley  1      0       6      0             0
    """
    for name, detector in checks.named("detectors", detectors).items():
        with checks.noting(f"detector {name!r}"):
            checks.drift_detector(detector)
    if isinstance(per_column, str) or not set(per_column) <= set(detectors):
        raise ValueError(f"per_column must list names from {list(detectors)}, got {per_column!r}")
    data, times = read.with_times(stream, t, "stream")
    if not len(data):
        raise ValueError("stream is empty")
    starts, ends = _windows(changes, within, len(data), times)

    def run(name: str, detector: Any) -> dict[str, Any]:
        with checks.noting(f"detector {name!r}"):
            if name in per_column or type(detector).__module__.startswith("river."):
                alarms, note = _by_column(detector, data)
            elif isinstance(detector, ScanBDrift):
                alarms, note = copy.deepcopy(detector).update_many(data, t=times.stamps if times else None), ""
            else:
                alarms, note = _alarms(detector, as_items(checks.samples("stream", data))), ""
        return {"detector": name, **_scored(alarms, starts, ends), "alarms": alarms, "note": note}

    with Runner(0, n_jobs, progress) as runner:
        return Table(list(runner.call(partial(run, *entry) for entry in detectors.items())))


def _windows(changes: Any, within: Any, length: int, times: Times | None) -> tuple[Ints, Ints]:
    """For each change, the positions from which and up to which an alarm finds it."""

    def instants(subject: str) -> Any:
        if times is None or not times.dated:
            raise ValueError(f"{subject} needs a stream with dates: give it a time index, or pass t=")
        return np.maximum.accumulate(times.instants)

    def position(change: Any) -> int:
        if not cells.is_time(change):
            return check_int("each of changes, unless it is a time stamp,", change, 0, length - 1)
        elapsed, instant = instants("a change given by its time"), read_stamp(change, "each of changes")[1]
        if times and getattr(change, "tzinfo", None) is None:  # a time with no zone is on the stream's own clock
            elapsed = np.maximum.accumulate(times.clock)
        if not elapsed[0] <= instant <= elapsed[-1]:
            raise ValueError(f"the change at {change} is outside the stream's times")
        return int(np.searchsorted(elapsed, instant))

    starts = np.array(sorted({position(change) for change in forms.as_sequence(changes, "changes")}), dtype=np.int64)
    if isinstance(within, timedelta):
        elapsed = instants("within as a timedelta")
        ends = np.searchsorted(elapsed, elapsed[starts] + check_real("within, in seconds,", within.total_seconds(), 0))
    else:
        ends = starts + min(check_int("within", within, 1), length)
    return starts, np.minimum(ends, np.r_[starts[1:], length])


def _scored(alarms: list[int], starts: Ints, ends: Ints) -> dict[str, Any]:
    first, stop = np.searchsorted(alarms, starts), np.searchsorted(alarms, ends)
    delays = [alarms[i] - start + 1 for i, j, start in zip(first, stop, starts, strict=True) if i < j]
    true = int(np.sum(stop - first))
    return {
        "found": len(delays),
        "missed": len(starts) - len(delays),
        "delay": float(np.mean(delays)) if delays else math.nan,
        "false_alarms": len(alarms) - true,
        "repeats": true - len(delays),
    }


def _alarms(detector: Any, samples: list[Any]) -> list[int]:
    detector, alarms = copy.deepcopy(detector), []
    for position, x in enumerate(samples):
        try:
            detector.update(x)
        except (TypeError, ValueError) as error:
            several = isinstance(x, Mapping | np.ndarray)
            error.add_note(f"At row {position}." + several * " If it takes one number, name it in per_column.")
            raise
        if detector.drift_detected:
            alarms.append(position)
    return alarms


def _by_column(detector: Any, data: Any) -> tuple[list[int], str]:
    """The positions at which any column's copy of the detector raised an alarm, and a note of what was watched."""
    source = forms.columns_of(data, "stream")
    alarms: set[int] = set()
    left_out = []
    for key, part in zip(source.names, source.parts, strict=True):
        first = next((value for value in part if not cells.is_missing(value)), None)
        if key in source.categorical or isinstance(first, str) or cells.is_vector(first) or cells.is_time(first):
            left_out.append(repr(key))
            continue
        values = cells.as_numbers(part, key, "stream")
        read.skipped_rows(values[:, None], (key,), "skip", "stream")
        present = np.flatnonzero(~np.isnan(values))
        alarms.update(present[_alarms(detector, values[present].tolist())].tolist())
    if not (watched := len(source.names) - len(left_out)):
        raise TypeError(f"{type(detector).__name__} takes numbers, but stream has no column of them")
    notes = [f"a copy for each of {watched} columns"] * (watched > 1)
    return sorted(alarms), "; ".join(notes + [f"does not watch {', '.join(left_out)}"] * bool(left_out))
