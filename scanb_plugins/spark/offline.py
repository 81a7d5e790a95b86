"""`ScanB` on each key of a batch frame."""

import inspect
import pickle
from collections.abc import Sequence
from typing import Any

import pandas as pd
from pyspark import cloudpickle
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from scanb_plugins.ruptures import ScanB
from scanb_plugins.ruptures.arguments import request_of
from scanb_plugins.spark.columns import Columns
from scanb_plugins.spark.series import BAD_DATA, Report, Series, counted

_RESULTS = {"index": T.LongType(), "statistic": T.DoubleType(), "pvalue": T.DoubleType(), "error": T.StringType()}


def segment(
    df: DataFrame, *, key: str | Sequence[str], time: str, values: str | Sequence[str], detector: ScanB | None = None
) -> DataFrame:
    """Find the breaks in each key's series.

    Parameters
    ----------
    df
        A batch frame, with its rows in any order.
    key
        The column or columns that tell the series apart. Null is a key like any other.
    time
        The column that orders a key's rows: timestamps, dates, integers or floats.
    values
        The column or columns of the signal: numbers or booleans, or strings for a callable kernel.
    detector
        `ScanB()` by default. Each key gets a copy, so `alpha` is for each key.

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
    columns = Columns.of(df, key, time, values, _RESULTS)
    if df.isStreaming:
        raise ValueError("segment needs each key's whole series, but df is a stream; use monitor")
    blank = _unfitted(ScanB() if detector is None else detector)
    kernel = request_of(blank).options.kernel
    columns.check_values(kernel, kernel.takes_objects, "cast it, or give ScanB a kernel k(a, b) that takes strings")
    try:
        saved = cloudpickle.dumps(blank)  # type: ignore[no-untyped-call]
    except (pickle.PicklingError, TypeError) as error:
        raise TypeError(f"detector cannot be pickled, so it cannot be sent to the workers: {error}") from error
    names, outputs = columns.names, columns.schema.names
    bare = kernel.takes_objects and isinstance(values, str)

    def each_key(key: tuple[Any, ...], rows: pd.DataFrame) -> pd.DataFrame:
        report = Report(key)
        series, untimed = Series.of([rows], names)
        if untimed:
            report.failed(f"the time is missing in {counted(untimed)}, so the series has no order")
        else:
            _search(pickle.loads(saved), series, bare, report)
        return report.frame(outputs)

    return columns.restored(columns.grouped().applyInPandas(each_key, columns.schema))


def _unfitted(detector: Any) -> ScanB:
    """A copy without the signal that the detector may have been fitted to."""
    if not isinstance(detector, ScanB):
        raise TypeError(f"detector must be a ScanB, such as ScanB(alpha=0.01), got {detector!r:.80}")
    blank: ScanB = object.__new__(type(detector))
    blank.__dict__ = {name: value for name, value in vars(detector).items() if not name.startswith("_")}
    ScanB.__init__(blank, **{name: getattr(detector, name) for name in inspect.signature(ScanB).parameters})
    return blank


def _search(detector: ScanB, series: Series, bare: bool, report: Report) -> None:
    """With `bare`, the kernel gets the one column's values, and not rows that hold one value each."""
    with report.logging_warnings():
        try:
            changes = detector.fit(series.frame().iloc[:, 0] if bare else series.frame()).changes()
        except BAD_DATA as error:
            report.failed(f"{type(error).__name__}: {error}")
            return
    for change in changes:
        report.found(series.times[change.index], change.index, change.statistic, change.pvalue)
