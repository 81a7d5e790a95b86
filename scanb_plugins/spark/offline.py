"""`ScanB` on each key of a batch frame."""

import pickle
from collections.abc import Sequence
from typing import Any

import pandas as pd
from pyspark import cloudpickle
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from scanb_plugins.core.options import check_flag, check_real
from scanb_plugins.ruptures import ScanB
from scanb_plugins.ruptures.arguments import request_of
from scanb_plugins.ruptures.fleet import candidate
from scanb_plugins.spark.columns import DETAILS, Selection
from scanb_plugins.spark.series import BAD_DATA, KeyRows, Report, counted, details_of

_RESULTS = {"index": T.LongType(), "statistic": T.DoubleType(), "pvalue": T.DoubleType(), "error": T.StringType()}
_DETAILS = DETAILS | {"interval": T.ArrayType(T.LongType()), "state": T.LongType()}


def segment(
    df: DataFrame,
    *,
    key: str | Sequence[str],
    time: str,
    values: str | Sequence[str],
    detector: ScanB | None = None,
    fdr: float | None = None,
    details: bool = False,
) -> DataFrame:
    """Find the breaks in each key's series.

    Parameters
    ----------
    df
        A batch frame, with its rows in any order.
    key
        The column or columns that tell the series apart. Null is a key like any other.
    time
        The column that orders a key's rows: timestamps, dates, integers or floats. It gives the phase of a season,
        by the clock of the session's time zone.
    values
        The column or columns of the signal: numbers or booleans. In a list, strings are categories.
    detector
        `ScanB()` by default. Each key gets a copy, so `alpha` is for each key.
    fdr
        The false discovery rate among the keys, as in `segment_many`: only those that it flags report breaks.
    details
        Add the columns `kind`, `column`, `detail`, `before`, `after`, `contributions`, `interval` and `state`, as in
        `Change`, and `description`, the sentence that it prints.

    Returns
    -------
    DataFrame
        A row for each break: the key, the time of the first row after the break, `index` (that row's position among
        the key's rows), `statistic`, `pvalue`, and a null `error`. A key with bad data has one row, with only the key
        and `error`.

    Raises
    ------
    ValueError, TypeError
        At once, for a wrong column name or type, or a detector that cannot be sent to the workers.
    """
    results = _RESULTS | (_DETAILS if check_flag("details", details) else {})
    blank = _unfitted(ScanB() if detector is None else detector)
    options = request_of(blank).options
    columns = Selection.of(df, key, time, values, options, results)
    fdr = None if fdr is None else check_real("fdr", fdr, 0, 1)
    if df.isStreaming:
        raise ValueError("segment needs each key's whole series, but df is a stream; use monitor")
    columns.check_values(options, listed=not isinstance(values, str))
    try:
        saved = cloudpickle.dumps(blank)  # type: ignore[no-untyped-call]
    except (pickle.PicklingError, TypeError) as error:
        raise TypeError(f"detector cannot be pickled, so it cannot be sent to the workers: {error}") from error
    schema = columns.schema if fdr is None else columns.schema.add("key_pvalue", T.DoubleType())
    source, outputs = columns.source, schema.names
    bare = options.kernel.takes_objects and isinstance(values, str)

    def each_key(key: tuple[Any, ...], rows: pd.DataFrame) -> pd.DataFrame:
        report = Report(key)
        series, untimed = KeyRows.of([rows], source)
        if untimed:
            report.failed(f"the time is missing in {counted(untimed)}, so the series has no order")
        else:
            _search(pickle.loads(saved), series, bare, fdr, report)
        return report.frame(outputs)

    rows = columns.grouped().applyInPandas(each_key, schema)
    return columns.restored(rows if fdr is None else _discoveries(rows, fdr))


def _unfitted(detector: Any) -> ScanB:
    """A copy without the signal that the detector may have been fitted to."""
    if not isinstance(detector, ScanB):
        raise TypeError(f"detector must be a ScanB, such as ScanB(alpha=0.01), got {detector!r:.80}")
    blank: ScanB = object.__new__(type(detector))
    blank.__dict__ = {name: value for name, value in vars(detector).items() if not name.startswith("_")}
    ScanB.__init__(blank, **detector.get_params())
    return blank


def _search(detector: ScanB, series: KeyRows, bare: bool, fdr: float | None, report: Report) -> None:
    """With `bare`, the kernel gets the one column's values, and not rows that hold one value each."""
    with report.logging_warnings():
        try:
            detector.fit(series.samples(bare), t=series.times())
            pvalue, changes = (None, detector.changes()) if fdr is None else candidate(detector, fdr)
        except BAD_DATA as error:
            report.failed(f"{type(error).__name__}: {error}")
            return
    if fdr is not None:
        report.add(key_pvalue=pvalue)
    for change in changes:
        figures = {name: getattr(change, name) for name in ("index", "statistic", "pvalue")}
        interval = change.interval and list(change.interval)
        report.add(
            series.stamps[change.index],
            **figures,
            **details_of(change),
            interval=interval,
            state=change.state,
            key_pvalue=pvalue,
        )


def _discoveries(rows: DataFrame, fdr: float) -> DataFrame:
    """The errors, and the breaks of the keys that pass Benjamini and Hochberg's rule, as in `segment_many`.

    Each tested key has one row with no `index`. Ranking the rows by a window searches each series once, with no cache.
    """
    failed, pvalue = F.col("error").isNotNull(), F.col("key_pvalue")
    tested = Window.partitionBy(failed)
    keys = F.sum(F.col("index").isNull().cast("long"))
    adjusted = pvalue * (keys.over(tested) / keys.over(tested.orderBy(pvalue)))  # p(i) · m / i
    ranked = rows.withColumn("passes", adjusted <= fdr)
    ranked = ranked.withColumn("cutoff", F.max(F.when(F.col("passes"), pvalue)).over(tested))
    return ranked.where(failed | (F.col("index").isNotNull() & (pvalue <= F.col("cutoff"))))
