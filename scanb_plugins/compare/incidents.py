"""Drift detectors on the user's own stream, scored against the incidents that are known to be in it."""

import copy
import math
from bisect import bisect_right
from collections.abc import Collection, Mapping, Sequence
from datetime import timedelta
from functools import partial
from itertools import pairwise
from numbers import Integral
from statistics import fmean
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from scanb_plugins.compare import checks
from scanb_plugins.compare.online import as_items
from scanb_plugins.compare.runner import Runner
from scanb_plugins.compare.table import Table
from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.options import check_int, check_real
from scanb_plugins.core.table import cells, forms, read
from scanb_plugins.core.table.many import taken
from scanb_plugins.core.table.times import Times
from scanb_plugins.core.table.windows import elapsed_of, position_of, window_of
from scanb_plugins.river import ScanBDrift
from scanb_plugins.river.detector import alarms_in, stream_of

_WITHIN = 500

_Alarms: TypeAlias = dict[int, bool]
"""The position of each alarm, in order, and whether it closes an earlier one."""


class _Incident(NamedTuple):
    """The positions from `start` up to `stop`, at which an alarm finds the entry of `changes` that was `given`."""

    start: int
    stop: int
    is_window: bool
    given: Any


def replay(
    detectors: Mapping[str, Any],
    stream: Any,
    *,
    changes: Sequence[Any] = (),
    within: int | timedelta | None = None,
    per: int | timedelta | None = None,
    score_from: Any = 0,
    history: Any = 0,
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
        Each is where a known change begins, or an incident's ``(start, end)`` window, with both ends included. Give
        positions, or time stamps if the stream has times; a date is its midnight. Windows must not overlap. A window
        of times may reach past the stream, if it holds a sample.
    within : int or timedelta, optional
        A change that is not a window is found by an alarm this soon after it, and before the next change. 500 samples
        by default.
    per : int or timedelta, optional
        Also report the false alarms as a rate: for each so many samples, or so much time. A sample lasts until the
        next one, so a pause counts as time.
    score_from : int or time stamp
        The first sample that is scored. The detectors learn from the earlier ones, but alarms there are not counted,
        nor are changes that could only be found there.
    history : int or time stamp
        The samples before this one are a history, which is not scored. `ScanBDrift` is fitted on it, and the others
        take it as any samples.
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
        ``false_alarms`` those outside every change. ``alarms``, which is not printed, lists all the positions.

        An alarm is a recovery if the detector's ``alarm.recovers`` is the ``alarm.index`` of an earlier one, which can
        be closed once. ``recoveries`` counts these apart: they are not false, and find no window. But a change that is
        not a window may be the return itself, so `within` it a recovery counts as any alarm does.

        With `per`, ``outside`` is the length of the scored stream outside every change, in units of `per`, and
        ``false_rate`` is ``false_alarms / outside``.

    Examples
    --------
    >>> from river.drift import PageHinkley
    >>> replay({"PageHinkley": PageHinkley()}, [0] * 100 + [10] * 100, changes=[100], within=50)
    detector     found  missed  delay  false_alarms  repeats  recoveries
    PageHinkley  1      0       6      0             0        0
    """
    for name, detector in checks.named("detectors", detectors).items():
        with checks.noting(f"detector {name!r}"):
            checks.drift_detector(detector)
    if isinstance(per_column, str) or not set(per_column) <= set(detectors):
        raise ValueError(f"per_column must list names from {list(detectors)}, got {per_column!r}")
    data, times = read.with_times(stream, t, "stream")
    if not len(data):
        raise ValueError("stream is empty")
    fitted = position_of(history, "history", len(data), times)
    first = max(position_of(score_from, "score_from", len(data), times), fitted)
    incidents = [incident for incident in _incidents(changes, within, len(data), times) if incident.stop > first]
    outside = None if per is None else _outside(_durations(per, len(data), times), incidents, first)

    def run(name: str, detector: Any) -> dict[str, Any]:
        with checks.noting(f"detector {name!r}"):
            if name in per_column or type(detector).__module__.startswith("river."):
                alarms, note = _by_column(detector, data)
            elif isinstance(detector, ScanBDrift):
                alarms, note = _own_alarms(detector, data, times, fitted), ""
            else:
                alarms, note = _alarms(detector, as_items(checks.samples("stream", data))), ""
        scores = _scored(alarms, incidents, first)
        if outside is not None:
            scores["outside"] = outside
            scores["false_rate"] = scores["false_alarms"] / outside if outside else math.nan
        return {"detector": name, **scores, "alarms": list(alarms), "note": note}

    with Runner(0, n_jobs, progress) as runner:
        return Table(list(runner.call(partial(run, *entry) for entry in detectors.items())))


def _incidents(changes: Any, within: Any, length: int, times: Times | None) -> list[_Incident]:
    """The entries of `changes`, in order. Those that are not windows last for `within`, or until the next."""
    incidents, points = [], {}
    for change in forms.as_sequence(changes, "changes"):
        if cells.is_vector(change):
            incidents.append(_Incident(*window_of(change, length, times), True, "({}, {})".format(*change)))
        else:
            points[position_of(change, "each of changes", length, times)] = change
    if within is not None and incidents and not points:
        raise ValueError("within has no use when every change is a window, which has its own end")
    stops = _stops(list(points), _WITHIN if within is None else within, length, times)
    incidents += [_Incident(start, stop, False, points[start]) for start, stop in zip(points, stops, strict=True)]
    incidents.sort(key=lambda incident: incident.start)

    for i, (earlier, later) in enumerate(pairwise(incidents.copy())):
        if earlier.stop <= later.start:
            continue
        if earlier.is_window:
            raise ValueError(
                f"the changes {earlier.given} and {later.given} overlap at row {later.start:,}; "
                "a window includes both its ends"
            )
        incidents[i] = earlier._replace(stop=later.start)
    return incidents


def _stops(starts: list[int], within: Any, length: int, times: Times | None) -> list[int]:
    """For each start, the first position that is not `within` it."""
    if isinstance(within, timedelta):
        elapsed = elapsed_of(times, "within as a timedelta")
        seconds = check_real("within, in seconds,", within.total_seconds(), 0)
        return [int(np.searchsorted(elapsed, elapsed[start] + seconds)) for start in starts]
    samples = check_int("within", within, 1)
    return [min(start + samples, length) for start in starts]


def _durations(per: Any, length: int, times: Times | None) -> Floats:
    """How long each sample lasts, in units of `per`. The last one lasts for the median step."""
    if not isinstance(per, timedelta):
        return np.full(length, 1 / check_int("per, unless it is a timedelta,", per, 1))
    seconds = check_real("per, in seconds,", per.total_seconds(), 0)
    steps = np.diff(elapsed_of(times, "per as a timedelta"))
    last = np.median(steps) if len(steps) else 0.0
    durations: Floats = np.append(steps, last)
    return durations / seconds


def _outside(durations: Floats, incidents: list[_Incident], first: int) -> float:
    """The total duration of the samples, from `first` on, that are in no incident."""
    counted = np.arange(len(durations)) >= first
    for incident in incidents:
        counted[incident.start : incident.stop] = False
    return math.fsum(durations[counted])


def _scored(alarms: _Alarms, incidents: list[_Incident], first: int) -> dict[str, Any]:
    """Count each alarm from `first` on, once: as a find, a false alarm, a repeat or a recovery."""
    starts = [incident.start for incident in incidents]
    delays: dict[int, int] = {}
    false_alarms = repeats = recoveries = 0
    for position, is_recovery in alarms.items():
        if position < first:
            continue
        latest = bisect_right(starts, position) - 1
        inside = latest >= 0 and position < incidents[latest].stop
        if is_recovery and (not inside or incidents[latest].is_window):
            recoveries += 1
        elif not inside:
            false_alarms += 1
        elif latest in delays:
            repeats += 1
        else:
            delays[latest] = position - starts[latest] + 1
    return {
        "found": len(delays),
        "missed": len(incidents) - len(delays),
        "delay": fmean(delays.values()) if delays else math.nan,
        "false_alarms": false_alarms,
        "repeats": repeats,
        "recoveries": recoveries,
    }


def _closes(alarm: Any, position: int, unclosed: set[int]) -> bool:
    """Whether a detector's record of an alarm closes one of the `unclosed`. If not, it joins them.

    The record may be anything, or None. One with no `index` goes by its `position`.
    """
    recovers = getattr(alarm, "recovers", None)
    if isinstance(recovers, Integral) and int(recovers) in unclosed:
        unclosed.remove(int(recovers))
        return True
    index = getattr(alarm, "index", None)
    unclosed.add(int(index) if isinstance(index, Integral) else position)
    return False


def _own_alarms(detector: ScanBDrift, data: Any, times: Times | None, fitted: int) -> _Alarms:
    """The alarms of a copy of our detector, which is fitted on so many samples and takes the rest at once."""
    detector = copy.deepcopy(detector)
    if fitted:
        past, rest = np.split(np.arange(len(data)), [fitted])
        detector.fit(taken(data, past), times and times.at(past))
        data, times = taken(data, rest), times and times.at(rest)
    start = stream_of(detector).seen - fitted
    records = alarms_in(detector, data, t=times.stamps if times else None)
    alarms: _Alarms = {}
    unclosed: set[int] = set()
    for record in records:
        position = record.index - start
        alarms[position] = _closes(record, position, unclosed)
    return alarms


def _alarms(detector: Any, samples: list[Any]) -> _Alarms:
    """The alarms of a copy of any detector."""
    detector = copy.deepcopy(detector)
    alarms: _Alarms = {}
    unclosed: set[int] = set()
    for position, x in enumerate(samples):
        try:
            detector.update(x)
        except (TypeError, ValueError) as error:
            several = isinstance(x, Mapping | np.ndarray)
            error.add_note(f"At row {position}." + several * " If it takes one number, name it in per_column.")
            raise
        if detector.drift_detected:
            alarms[position] = _closes(getattr(detector, "alarm", None), position, unclosed)
    return alarms


def _by_column(detector: Any, data: Any) -> tuple[_Alarms, str]:
    """The alarms of every column's copy of the detector, and a note of what was watched.

    Alarms at one position are one alarm, which is a recovery only if they all are.
    """
    source = forms.columns_of(data, "stream")
    alarms: _Alarms = {}
    left_out = []
    for key, part in zip(source.names, source.parts, strict=True):
        first = next((value for value in part if not cells.is_missing(value)), None)
        if key in source.categorical or isinstance(first, str) or cells.is_vector(first) or cells.is_time(first):
            left_out.append(repr(key))
            continue
        values = cells.as_numbers(part, key, "stream")
        read.skipped_rows(values[:, None], (key,), "skip", "stream")
        present = np.flatnonzero(~np.isnan(values))
        for position, is_recovery in _alarms(detector, values[present].tolist()).items():
            row = int(present[position])
            alarms[row] = is_recovery and alarms.get(row, True)
    if not (watched := len(source.names) - len(left_out)):
        raise TypeError(f"{type(detector).__name__} takes numbers, but stream has no column of them")
    notes = [f"a copy for each of {watched} columns"] * (watched > 1)
    return dict(sorted(alarms.items())), "; ".join(notes + [f"does not watch {', '.join(left_out)}"] * bool(left_out))
