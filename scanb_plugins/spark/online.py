"""`ScanBDrift` on each key of a stream, or of a batch frame that holds its history."""

import json
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import types as T
from pyspark.sql.streaming.state import GroupState, GroupStateTimeout

from scanb_plugins.core.options import Options, check_duration, check_flag, check_real
from scanb_plugins.core.table.cells import GAP_HINT
from scanb_plugins.river import Alarm, ScanBDrift
from scanb_plugins.river.detector import alarms_in, stream_of
from scanb_plugins.spark.columns import DETAILS, Selection
from scanb_plugins.spark.series import BAD_DATA, KeyRows, Report, Source, counted, details_of

FORMAT = 3
_STATE = "format int, last_time string, origin long, detector binary"
"""Spark refuses a checkpoint whose schema differs, so this never changes. `docs/spark.md` describes it."""
_RESULTS = {"index": T.LongType(), "statistic": T.DoubleType(), "change_point": T.LongType(), "error": T.StringType()}
_DETAILS = DETAILS | {"samples": T.ArrayType(T.LongType()), "recovers": T.LongType()}
_LONGEST_TIMEOUT = 100 * 365 * 86_400


def monitor(
    df: DataFrame,
    *,
    key: str | Sequence[str],
    time: str,
    values: str | Sequence[str],
    detector: ScanBDrift | None = None,
    timeout: float | str | timedelta | None = None,
    details: bool = False,
) -> DataFrame:
    """Watch each key's series for drift.

    Parameters
    ----------
    df
        A stream, or a batch frame, whose history is then replayed.
    key
        The column or columns that tell the series apart. Null is a key like any other.
    time
        The column that orders a key's rows: timestamps, dates, integers or floats. It gives the phase of a season,
        by the clock of the session's time zone.
    values
        The column to watch, of numbers or booleans, or a list of columns. In a list, strings are categories.
    detector
        `ScanBDrift()` by default. Each key starts from a copy, with its reference if it has one, so `arl` is for
        each key.
    timeout
        For a stream: forget a key that has sent nothing for this long, by the clock. Seconds, a `timedelta`, or text
        such as `"2 hours"`. By default keys are kept for good.
    details
        Add the columns `kind`, `column`, `detail`, `before`, `after`, `contributions`, `samples` and `recovers`, as in
        `Alarm`, and `description`, the sentence that it prints.

    Returns
    -------
    DataFrame
        A row for each alarm: the key, the time of the row that raised it, `index`, `statistic`, `change_point`, and a
        null `error`. Positions count the rows that the key's detector has taken. Rows that are late, have no time or
        have a bad value are left out, and counted in a row with an `error`. Write a stream in append mode.

    Raises
    ------
    ValueError, TypeError
        At once, for a wrong column name or type, columns unlike the reference's, or a detector that cannot be saved.
    """
    results = _RESULTS | (_DETAILS if check_flag("details", details) else {})
    detector = ScanBDrift() if detector is None else detector
    if not isinstance(detector, ScanBDrift):
        raise TypeError(f"detector must be a ScanBDrift, such as ScanBDrift(arl=100_000), got {detector!r:.80}")
    try:
        start = _State(detector.to_bytes(), stream_of(detector).seen)
    except TypeError as error:
        raise TypeError(f"monitor keeps each key's detector as bytes, but this one cannot be saved: {error}") from error
    columns = Selection.of(df, key, time, values, stream_of(detector).settings.options, results)
    columns.check_values(stream_of(detector).settings.options, listed=not isinstance(values, str))
    _rehearse(ScanBDrift.from_bytes(start.detector), columns)
    if timeout is not None and not df.isStreaming:
        raise ValueError("timeout goes by the clock, so it is for streams, but df is a batch frame")
    wait = None if timeout is None else _milliseconds(timeout)
    source, outputs = columns.source, columns.schema.names

    def replay(key: tuple[Any, ...], rows: pd.DataFrame) -> pd.DataFrame:
        report = Report(key)
        _advance(start, [rows], source, report)
        return report.frame(outputs)

    def resume(key: Any, chunks: Iterable[pd.DataFrame], kept: GroupState) -> Iterator[pd.DataFrame]:
        if kept.hasTimedOut:
            kept.remove()
            return
        report, now = Report(key), kept.getCurrentProcessingTimeMs()
        state = _State.opened(*kept.get) if kept.exists else start
        if state.expiry is not None and state.expiry < now:
            state = start
        if moved := _advance(state, list(chunks), source, report):
            state = _State(moved.detector.to_bytes(), state.origin, moved.last_time)
        if state is not start:
            kept.update(replace(state, expiry=wait and now + wait).stored())
            if wait:
                kept.setTimeoutDuration(wait)
        elif kept.exists:
            kept.remove()
        if report.rows:
            yield report.frame(outputs)

    if not df.isStreaming:
        return columns.restored(columns.grouped().applyInPandas(replay, columns.schema))
    clock = GroupStateTimeout.ProcessingTimeTimeout if wait else GroupStateTimeout.NoTimeout
    return columns.restored(columns.grouped().applyInPandasWithState(resume, columns.schema, _STATE, "append", clock))


@dataclass(frozen=True)
class _State:
    """What the checkpoint holds for a key. `origin` is how many samples the detector had seen before it was copied.

    Spark times a key out only in a micro-batch that has no rows for it, and otherwise does not tell when the key was
    due. So `expiry` keeps that, in milliseconds on the processing clock.
    """

    detector: bytes
    origin: int
    last_time: float | None = None
    expiry: int | None = None

    @classmethod
    def opened(cls, version: int, times: str, origin: int, detector: bytes) -> "_State":
        """From a stored row. One that cannot be read stops the query, so that nothing is lost."""
        if not 1 <= version <= FORMAT:
            raise ValueError(
                f"the checkpoint has format {version}, but this release reads formats 1 to {FORMAT}; "
                "upgrade scanb_plugins"
            )
        last_time, expiry = (json.loads(times), None) if version == 1 else json.loads(times)
        return cls(detector, origin, last_time, expiry)

    def stored(self) -> tuple[int, str, int, bytes]:
        """A row with the schema `_STATE`."""
        return FORMAT, json.dumps([self.last_time, self.expiry]), self.origin, self.detector


class _Moved(NamedTuple):
    """A detector that has taken more rows, and the time of the last one."""

    detector: ScanBDrift
    last_time: float


def _advance(state: _State, chunks: list[pd.DataFrame], source: Source, report: Report) -> _Moved | None:
    """Feed a key's new rows to its detector."""
    series, untimed = KeyRows.of(chunks, source)
    if untimed:
        report.failed(f"left out {counted(untimed)} with a missing time")
    if state.last_time is not None and (late := int(np.searchsorted(series.stamps, state.last_time))):
        report.failed(f"left out {counted(late, 'late row')}, older than the key's last one", series.stamps[0])
        series = series[late:]
    detector = ScanBDrift.from_bytes(state.detector)
    series = _acceptable(series, stream_of(detector).settings.options, report)
    if not len(series):
        return None
    seen = stream_of(detector).seen
    with report.logging_warnings():
        try:
            alarms = _feed(detector, series)
        except BAD_DATA as error:
            report.failed(f"left out {counted(len(series))}: {type(error).__name__}: {error}", series.stamps[0])
            return None
    for alarm in alarms:
        stamp, alarm = series.stamps[alarm.index - seen], _for_key(alarm, state.origin, source.names)
        figures = {name: getattr(alarm, name) for name in ("index", "statistic", "change_point")}
        report.add(stamp, **figures, **details_of(alarm), samples=list(alarm.samples), recovers=alarm.recovers)
    return _Moved(detector, series.stamps[-1].item())


def _feed(detector: ScanBDrift, series: KeyRows) -> list[Alarm]:
    first, *others = series.columns.values()
    bare = not others and first.dtype != object  # plain numbers cost less than named ones
    return alarms_in(detector, series.samples(bare), series.times())


def _for_key(alarm: Alarm, origin: int, names: tuple[str, ...]) -> Alarm:
    """An alarm with positions among the key's rows, and with the frame's names where the reference had other ones."""
    known = set(alarm.contributions) <= set(names)
    renamed: dict[Any, Any] = {} if known else dict(zip(alarm.contributions, names, strict=False))
    moves = tuple(
        each._replace(
            column=renamed.get(each.column, each.column),
            detail=renamed.get(each.detail, each.detail) if each.kind in ("correlation", "relation") else each.detail,
        )
        for each in alarm.moves
    )
    return replace(
        alarm,
        index=alarm.index - origin,
        change_point=alarm.change_point - origin,
        samples=tuple(position - origin for position in alarm.samples),
        recovers=None if alarm.recovers is None else alarm.recovers - origin,
        contributions={renamed.get(name, name): share for name, share in alarm.contributions.items()},
        moves=moves,
        **(moves[0]._asdict() if moves else {}),
    )


def _acceptable(series: KeyRows, options: Options, report: Report) -> KeyRows:
    """The rows that `update` would take. To refuse a whole batch for one row would make alarms depend on the cuts."""
    refused = {
        name: (np.isinf(values) if values.dtype.kind == "f" else False)
        | (pd.isna(values) & (options.missing == "raise"))
        for name, values in series.columns.items()
    }
    if isinstance(options.exposure, str):
        refused[options.exposure] |= series.columns[options.exposure] < 0
    bad = np.any(list(refused.values()), axis=0)
    if not bad.any():
        return series
    first = bad.argmax()
    name = next(name for name in refused if refused[name][first])
    value = series.columns[name][first]
    cause = f"is missing (NaN or null); {GAP_HINT}"
    if not pd.isna(value):
        cause = "is infinite; values must be finite" if np.isinf(value) else "is negative, but is the exposure"
    report.failed(
        f"left out {counted(bad.sum())} with a bad value: in the first, column {name!r} {cause}", series.stamps[first]
    )
    return series[~bad]


def _rehearse(spare: ScanBDrift, columns: Selection) -> None:
    """Raise on the driver what every key would raise, by feeding one row to a copy of the detector."""
    slots = list(zip(columns.names, columns.texts, strict=True))
    if (layout := stream_of(spare).layout) and layout.keyed and set(layout.slots) != set(slots):
        held, given = (
            ", ".join(f"{name!r}{' (strings)' * text}" for name, text in side) for side in (layout.slots, slots)
        )
        raise ValueError(f"the detector's reference has the columns {held}, but values names {given}")
    row = {f"value{i}": np.array([""], object) if text else np.ones(1) for i, text in enumerate(columns.texts)}
    with warnings.catch_warnings(action="ignore"):
        try:
            _feed(spare, KeyRows(row | {"stamp": np.zeros(1, np.int64)}, columns.source))
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"the detector cannot take values={columns.names!r} at time={columns.time.name!r}: {error}"
            ) from error


def _milliseconds(timeout: Any) -> int:
    if isinstance(timeout, str):
        timeout = check_duration("timeout", timeout)
    if isinstance(timeout, timedelta):
        timeout = timeout.total_seconds()
    return round(1_000 * check_real("timeout in seconds", timeout, 0.001, _LONGEST_TIMEOUT))
