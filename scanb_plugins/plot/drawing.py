"""What every picture shares: the time axis, lines with open gaps, and legends of plain text."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.table.times import Times, as_times, index_times

_ELAPSED = {"days": 86_400, "hours": 3_600, "minutes": 60, "seconds": 1}
_HOLE = 4
"""A step in time is a gap if it is this many times longer than nine steps in ten, which a weekend is not."""


@dataclass(frozen=True)
class TimeAxis:
    """Where each sample goes on the horizontal axis: at a number, or at a date in UTC that is shown in `zone`."""

    x: Points
    label: str = "sample"
    zone: Any = None

    @classmethod
    def of(cls, times: Times | None, length: int) -> "TimeAxis":
        """The axis for these times, or for positions if there are none."""
        if times is None:
            return cls(np.arange(length))
        name, first = getattr(times.stamps, "name", None), times.stamps[0]
        label = "" if name is None else str(name)
        if not times.dated:
            return cls(times.clock, label)
        if isinstance(first, timedelta | np.timedelta64):
            unit = next((unit for unit, size in _ELAPSED.items() if np.ptp(times.clock) >= 3 * size), "seconds")
            return cls(times.clock / _ELAPSED[unit], f"{label} ({unit})" if label else unit)
        return cls(np.round(times.instants * 1e6).astype("datetime64[us]"), label, getattr(first, "tzinfo", None))

    @classmethod
    def of_input(cls, data: Any, t: Any, length: int, name: str) -> "TimeAxis":
        """The axis for `t`, or else for a pandas index of times or numbers."""
        t = index_times(data) if t is None else t
        if t is None and hasattr(data, "iloc") and data.index.dtype.kind in "iufM":
            return cls(np.asarray(data.index), str(data.index.name or ""))
        return cls.of(None if t is None else as_times(t, length, name), length)

    def line(self, ax: Axes, values: Floats, **style: Any) -> Line2D:
        """Draw a value for each sample. Gaps stay open, and a value between two gaps becomes a dot."""
        steps = np.diff(self.x).astype(float)
        usual = np.quantile(steps[steps > 0], 0.9, method="lower") if (steps > 0).any() else np.inf
        holes = np.flatnonzero(steps > _HOLE * usual) + 1
        x, y = np.insert(self.x, holes, self.x[holes]), np.insert(values, holes, np.nan)
        drawn = np.pad(np.isfinite(y), 1)
        if (alone := drawn[1:-1] & ~drawn[:-2] & ~drawn[2:]).any():
            style |= {"marker": ".", "markersize": 2, "markevery": alone}
        return ax.plot(x, y, **style)[0]

    def fraction(self, position: int) -> float:
        """How far across the picture a sample is, from 0 to 1."""
        low, high = self.x.min(), self.x.max()
        return float((self.x[position] - low) / (high - low)) if high > low else 0.5

    def finish(self, ax: Axes) -> None:
        """Label the axis, and fit it to the samples."""
        ax.set_xlabel(self.label, parse_math=False)
        if self.x.dtype.kind == "M":
            locator = dates.AutoDateLocator(tz=self.zone)  # type: ignore[no-untyped-call]
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=self.zone))  # type: ignore[no-untyped-call]
        ax.update_datalim([(ax.convert_xunits(x), 0) for x in self.x[[0, -1]]], updatey=False)  # type: ignore[no-untyped-call]
        ax.margins(x=0)


def legend(ax: Axes, entries: Sequence[tuple[Any, Any]], **place: Any) -> None:
    """A legend in which users' names stay text: matplotlib would typeset "$x$", and leave out "_x"."""
    if entries:
        box = ax.legend([handle for handle, _ in entries], [" "] * len(entries), fontsize="small", **place)
        for text, (_, name) in zip(box.get_texts(), entries, strict=True):
            text.set(text=str(name), parse_math=False)


def positions(name: str, given: Iterable[int], n: int) -> list[int]:
    """The distinct positions among `n` samples, in order and without ruptures' final `n`."""
    points = list(given)
    for point in points:
        if not isinstance(point, int | np.integer) or not 0 <= point <= n:
            raise ValueError(f"{name} must hold positions from 0 to {n}, got {point!r}")
    return sorted({int(point) for point in points} - {n})
