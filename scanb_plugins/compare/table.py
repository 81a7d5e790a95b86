"""The result of a comparison."""

from collections.abc import Iterator, Sequence
from typing import Any

from scanb_plugins.compare.estimate import Estimate, figure

_UNPRINTED = ("note", "alarms")


class Table:
    """Rows of results that print as aligned text, with a line below for each thing that a reader must know.

    Iterating gives one flat dict a row, in which an estimate ``x`` becomes ``x``, ``x_low`` and ``x_high``. So
    ``polars.DataFrame(list(table))`` works, as does `to_frame` for pandas.

    Examples
    --------
    >>> table = Table([{"detector": "ADWIN", "delay": Estimate(25.31, 24.0, 26.6, runs=400)}])
    >>> table
    detector  delay
    ADWIN     25.3 (24 to 26.6)
    >>> table[0]
    {'detector': 'ADWIN', 'delay': 25.31, 'delay_low': 24.0, 'delay_high': 26.6}
    """

    def __init__(self, rows: Sequence[dict[str, Any]]) -> None:
        self._rows = list(rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, position: int) -> dict[str, Any]:
        if isinstance(position, str):
            raise TypeError(f"a table is indexed by row number; for a column, use table.to_frame()[{position!r}]")
        flat: dict[str, Any] = {}
        for key, value in self._rows[position].items():
            if isinstance(value, Estimate):
                flat |= {key: value.mean, f"{key}_low": value.low, f"{key}_high": value.high}
            else:
                flat[key] = value
        return flat

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (self[position] for position in range(len(self)))

    def to_frame(self) -> Any:
        """The rows as a pandas data frame."""
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("to_frame needs pandas: pip install pandas, or use list(table) for dicts") from error
        return pd.DataFrame(list(self))

    def __repr__(self) -> str:
        header = [key for key in dict.fromkeys(key for row in self._rows for key in row) if key not in _UNPRINTED]
        lines = [header, *([_cell(row.get(key)) for key in header] for row in self._rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        notes = dict.fromkeys(f"{_cell(row.get('detector'))}: {row['note']}" for row in self._rows if row.get("note"))
        return "\n".join([*text, *([""] if notes else []), *notes])


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if value is None or value != value:
        return "-"
    return figure(value) if isinstance(value, float) else " ".join(str(value).splitlines())
