"""Pictures on one pair of axes: a signal, a statistic, the columns' shares in a change, and delay curves."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.table import cells, forms
from scanb_plugins.plot.drawing import TimeAxis, legend, positions

_MOST_IN_LEGEND = 10
_MARKERS = "osD^vP*X"


def signal(
    signal: Any, bkps: Iterable[int] = (), *, true_bkps: Iterable[int] = (), t: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw a signal, with a line at each break. Missing and masked values are left open.

    Parameters
    ----------
    signal : list, array, series or frame
        Of shape (n,) or (n, d). A pandas index of numbers or times becomes the horizontal axis.
    bkps : list of int
        The positions of the breaks or alarms. Ruptures' final `n` is left out.
    true_bkps : list of int
        The true breaks, shown by shading every other segment.
    t : sequence of times, optional
        The time of each sample, in place of an index.
    ax : matplotlib axes, optional
    """
    values, names = _numbers("signal", signal)
    n = len(values)
    found, truth = positions("bkps", bkps, n), positions("true_bkps", true_bkps, n)
    time = TimeAxis.of_input(signal, t, n, "signal")

    ax = _axes(ax, width=8)
    lines = [time.line(ax, column, linewidth=0.8) for column in values.T]
    named = 1 < len(lines) <= _MOST_IN_LEGEND
    entries: list[tuple[Artist, Any]] = list(zip(lines, names, strict=True)) if named else []
    edges = time.x[[*truth, n - 1]]
    spans = [ax.axvspan(a, b, color="0.9", zorder=0) for a, b in zip(edges[::2], edges[1::2], strict=False)]
    marks = [ax.axvline(time.x[position], color="black", linestyle="--", linewidth=1) for position in found]
    entries += [(mark, "break") for mark in marks[:1]] + [(span, "every other true segment") for span in spans[:1]]
    if len(lines) == 1:
        ax.set_ylabel("" if names == (0,) else str(names[0]), parse_math=False)
    time.finish(ax)
    legend(ax, entries)
    return ax


def statistic(
    statistic: Any,
    threshold: ArrayLike | None = None,
    *,
    alarms: Iterable[int] | None = None,
    t: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a statistic against its threshold.

    Parameters
    ----------
    statistic : array, series, Trace, or the result of `scan_test`
        A value for each sample, with None or NaN where there is none. The result of `compare.trace` or `scan_test`
        brings its own threshold, alarms and times. Of a detector that has no statistic, the alarms are drawn.
    threshold : float or array, optional
    alarms : list of int, optional
        Positions to mark.
    t : sequence of times, optional
        The time of each sample, in place of an index.
    ax : matplotlib axes, optional
    """
    if hasattr(statistic, "update") and hasattr(statistic, "drift_detected"):
        raise TypeError("a detector keeps no history to draw; pass compare.trace(detector, stream)")
    if hasattr(statistic, "threshold"):
        result = statistic
        threshold = result.threshold if threshold is None else threshold
        t = getattr(result, "times", None) if t is None else t
        if hasattr(result, "scores"):
            statistic, own = result.scores, [result.change_point] if result.statistic > result.threshold else []
        else:
            statistic, own = result.statistic, getattr(result, "alarms", [])
        alarms = own if alarms is None else alarms
    values = _curve("statistic", statistic)
    marked = positions("alarms", () if alarms is None else alarms, len(values))
    limits = None if threshold is None else _curve("threshold", np.atleast_1d(threshold))
    if limits is not None and len(limits) not in (1, len(values)):
        raise ValueError(f"threshold must be one number or one for each of {len(values)} samples, got {len(limits)}")
    time = TimeAxis.of_input(statistic, t, len(values), "statistic")

    ax = _axes(ax, width=8)
    curve, entries = time.line(ax, values, linewidth=1), list[tuple[Artist, Any]]()
    if np.isfinite(values).any():
        entries.append((curve, "statistic"))
        if limits is not None and np.isfinite(limits).any():
            line = time.line(ax, np.broadcast_to(limits, values.shape), color="tab:red", linestyle="--", linewidth=1)
            entries.append((line, "threshold"))
    else:
        note = "no statistic to draw" + ("" if marked else ", and no alarm")
        ax.text(0.5, 0.5, note, transform=ax.transAxes, ha="center", color="0.4", backgroundcolor="white")
        ax.set_yticks([])
    dots = [position for position in marked if np.isfinite(values[position])]
    marks = ax.plot(time.x[dots], values[dots], "o", color="black", markersize=4) if dots else []
    marks += [ax.axvline(time.x[position], color="black", linewidth=1) for position in sorted({*marked} - {*dots})]
    time.finish(ax)
    legend(ax, entries + [(mark, "alarm") for mark in marks[:1]])
    return ax


def contributions(contributions: Any, *, top: int = 15, ax: Axes | None = None) -> Axes:
    """Draw each column's share in a change as a bar, the largest first.

    Parameters
    ----------
    contributions : dict, or anything that has one as ``contributions``
        Such as a record of ``ScanB.changes()``, or a `ScanBDrift` at an alarm.
    top : int
        The most columns to name. The others share one bar.
    ax : matplotlib axes, optional
    """
    shares = getattr(contributions, "contributions", contributions)
    if not isinstance(shares, Mapping) or not shares:
        raise ValueError(f"expected a dict of shares by column, as one change or alarm has, got {shares!r}")
    if not isinstance(top, int | np.integer) or top < 1:
        raise ValueError(f"top must be a whole number of at least 1, got {top!r}")
    bars = sorted(((str(name), float(share)) for name, share in shares.items()), key=lambda bar: -bar[1])
    if len(bars) > top:
        bars[top:] = [(f"{len(bars) - top} more", sum(share for _, share in bars[top:]))]

    ax = _axes(ax, width=5)
    ax.barh(range(len(bars)), [share for _, share in bars])
    ax.set_yticks(range(len(bars)), [name for name, _ in bars], parse_math=False)
    ax.yaxis.set_inverted(True)
    ax.set_xlabel("share of the change")
    return ax


def delay_curves(table: Any, scenario: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw each detector's delay against the run length that it achieved, with both intervals. Lower is better.

    Parameters
    ----------
    table : Table or frame
        The result of `compare.delay_table`, best with several values of `arl`. A detector that raised no false
        alarm, or nothing else, has no point to draw, and the legend says so.
    scenario : str, optional
        The one to draw, if the table has several.
    ax : matplotlib axes, optional
    """
    rows = table.to_dict("records") if hasattr(table, "to_dict") else list(table)
    if not rows or not {"scenario", "detector", "arl", "delay"} <= set(rows[0]):
        raise ValueError("expected the result of compare.delay_table")
    scenarios = list(dict.fromkeys(row["scenario"] for row in rows))
    if scenario is None and len(scenarios) == 1:
        scenario = scenarios[0]
    if scenario not in scenarios:
        raise ValueError(f"scenario must be one of {scenarios}, got {scenario!r}")

    ax = _axes(ax, width=5.5)
    entries = _curves(ax, [row for row in rows if row["scenario"] == scenario], "arl", "delay")
    if ax.dataLim.x0 <= ax.dataLim.x1:
        ax.set(xscale="log", yscale="log")
        for axis in (ax.xaxis, ax.yaxis):
            low, high = axis.get_view_interval()
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)) if high > 4 * low else ticker.MaxNLocator(5))
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
            axis.set_minor_formatter(ticker.NullFormatter())
    ax.set(xlabel="samples between false alarms", ylabel="mean delay, in samples")
    ax.set_title(str(scenario), parse_math=False)
    legend(ax, entries)
    return ax


def replay_curves(table: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the share of incidents that each detector found against its false alarms, with a point for each setting.

    Parameters
    ----------
    table : Table or frame
        The result of `compare.replay_many`. Up and to the left is better.
    ax : matplotlib axes, optional
    """
    rows = table.to_dict("records") if hasattr(table, "to_dict") else list(table)
    if not rows or not {"detector", "found_share", "false_rate"} <= set(rows[0]):
        raise ValueError("expected the result of compare.replay_many")
    ax = _axes(ax, width=5.5)
    entries = _curves(ax, rows, "false_rate", "found_share")
    # A rate may be 0, so the axis is linear up to the least other one.
    ax.set_xscale("symlog", linthresh=min((row["false_rate"] for row in rows if row["false_rate"] > 0), default=1))
    ax.xaxis.set_major_formatter("{x:,g}")
    ax.yaxis.set_major_formatter("{x:.0%}")
    ax.set(xlabel="rate of false alarms", ylabel="incidents found", ylim=(-0.03, 1.03))
    legend(ax, entries, loc="lower right")
    return ax


def _curves(ax: Axes, rows: list[Any], across: str, up: str) -> list[tuple[Any, Any]]:
    """Draw one figure against another for each detector, with both intervals. Returns the legend's entries."""
    entries = []
    for number, name in enumerate(dict.fromkeys(row["detector"] for row in rows)):
        points = [row for row in rows if row["detector"] == name and np.isfinite(row[across] + row[up])]
        points.sort(key=lambda row: row[across])
        (x, x_error), (y, y_error) = _with_errors(points, across), _with_errors(points, up)
        curve = ax.errorbar(
            x, y, y_error, x_error, marker=_MARKERS[number % len(_MARKERS)], markersize=4, elinewidth=0.8
        )
        entries.append((curve, name if points else f"{name} (no finite result)"))
    return entries


def _axes(ax: Axes | None, width: float) -> Axes:
    return pyplot.subplots(figsize=(width, 3.2), layout="constrained")[1] if ax is None else ax


def _numbers(name: str, data: Any) -> tuple[Floats, tuple[Any, ...]]:
    """A row for each sample with NaN for gaps, and the columns' names."""
    source = forms.columns_of(forms.as_sequence(data, name), name)
    try:
        columns = [cells.as_numbers(part, key, name) for key, part in zip(source.names, source.parts, strict=True)]
    except TypeError as error:
        raise TypeError(f"{name} must hold only numbers: {error}") from error
    if not len(columns[0]):
        raise ValueError(f"{name} is empty")
    return np.column_stack(columns), source.names


def _curve(name: str, data: Any) -> Floats:
    values, _ = _numbers(name, data)
    if values.shape[1] > 1:
        raise ValueError(f"{name} must have one number for each sample, got shape {values.shape}")
    return values[:, 0]


def _with_errors(rows: Sequence[Mapping[str, float]], key: str) -> tuple[Any, Any]:
    mean, low, high = (np.array([row[key + suffix] for row in rows]) for suffix in ("", "_low", "_high"))
    return mean, np.abs([mean - low, high - mean])
