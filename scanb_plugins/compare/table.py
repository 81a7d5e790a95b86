"""The result of a comparison."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from scanb_plugins.compare.estimate import Estimate, figure

_UNPRINTED = ("note", "alarms")
_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[*"}  # at the start of a row, these would belong to the line break before
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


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

    def to_markdown(self) -> str:
        """The table as Markdown, with its notes below. Text is escaped."""
        (header, *rows), notes = self._text(lambda text: re.sub(r"([\\`*_\[\]<>|&~$#!])", r"\\\1", text))
        lines = [f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *rows)]
        return "\n\n".join(["\n".join(lines), *notes])

    def to_latex(self) -> str:
        """The table as a LaTeX `tabular`, which needs no package, with its notes below. Text is escaped."""
        (header, *rows), notes = self._text(lambda text: text.translate(_LATEX))
        first, *lines = (" & ".join(line) + r" \\" for line in (header, *rows))
        table = [rf"\begin{{tabular}}{{{'l' * len(header)}}}", r"\hline", first, r"\hline", *lines, r"\hline"]
        return "\n\n".join(["\n".join([*table, r"\end{tabular}"]), *notes])

    def __repr__(self) -> str:
        lines, notes = self._text(str)
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([*text, *([""] if notes else []), *notes])

    def _text(self, escaped: Callable[[str], str]) -> tuple[list[list[str]], list[str]]:
        """The cells of the header and of each row, and the notes."""
        header = [key for key in dict.fromkeys(key for row in self._rows for key in row) if key not in _UNPRINTED]
        lines = [header, *([_cell(row.get(key), key) for key in header] for row in self._rows)]
        notes = (f"{_cell(row.get('detector'))}: {_cell(row['note'])}" for row in self._rows if row.get("note"))
        return [[*map(escaped, line)] for line in lines], [*map(escaped, dict.fromkeys(notes))]


def _cell(value: Any, column: str = "") -> str:
    if value is None and column == "matched":
        return "cannot tell"
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if value is None or value != value:
        return "-"
    return figure(value) if isinstance(value, float) else " ".join(str(value).splitlines())
