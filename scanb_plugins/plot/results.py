"""A detector's whole result in one picture: a panel for each column that matters, with its changes."""

import textwrap
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import pyplot
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from scipy.ndimage import uniform_filter1d

from scanb_plugins.core.arrays import Floats, Points, principal_axes
from scanb_plugins.core.description.breaks import baseline
from scanb_plugins.core.description.moments import present, without_spikes
from scanb_plugins.core.description.words import column_name, label
from scanb_plugins.core.options import check_int
from scanb_plugins.core.similarity.kernels import Multiscale
from scanb_plugins.core.table.read import Signal, as_table
from scanb_plugins.plot.drawing import TimeAxis, legend, positions

_DATA, _BASELINE, _LEVEL, _MARK, _GAP = "0.45", "tab:blue", "black", "tab:red", "tab:orange"
_SHARES = ("tab:blue", "tab:green", "tab:purple", "tab:brown", "tab:cyan")
_MOST_PANELS = 40
_LEAST_SHARE = 0.1
"""A column with less of every change gets no panel, when there are too many to draw them all."""
_LETTER = 0.062
"""The width of a label's letter, in inches."""


class _Mark(NamedTuple):
    """A line at one position, a shaded span, and the `Change` or `Alarm` behind them if there is one."""

    at: int
    span: tuple[int, int]
    record: Any = None


def changes(algo: Any, *, columns: Iterable[Hashable] | None = None, top: int = 5, axes: Any = None) -> Points:
    """Draw what a fitted `ScanB` found in its last `predict`, and return the axes, one for each panel.

    Each panel has a column with its baseline, the level of each segment, and each break with its interval and a label.
    Episodes are shaded, ramps are drawn, and spikes are ringed. The band is two spreads wide on each side.
    The score is below, on the colours of the states if any comes back.
    Categories are drawn as running shares.

    Parameters
    ----------
    algo : ScanB
    columns : list, optional
        The columns to draw. By default all, or if there are more than `top`, those that changed most.
    top : int
    axes : list of matplotlib axes, optional
        One for each column that is drawn, and one for the score.
    """
    if not hasattr(algo, "changes") or not hasattr(algo, "segments"):
        raise TypeError(f"algo must be a fitted ScanB, got {type(algo).__name__}; for others use plot.signal")
    records = sorted(algo.changes(), key=lambda change: change.pvalue)
    marks = [_Mark(change.index, change.interval or (change.index,) * 2, change) for change in records]
    from scanb_plugins.ruptures.estimator import candidates_of, prediction_of  # a stream's picture needs no ruptures

    last = prediction_of(algo)
    table = last.analysis.table
    names = _chosen(table, records or candidates_of(algo), columns, top)
    picture = _Picture(table, marks, _panels(axes, len(names), score=True), ("break", "90% interval"))
    expected, levels = (baseline(last.analysis, last.bounds, seasons) for seasons in (True, False))
    episodes, spikes, segments = algo.episodes(), algo.spikes(), algo.segments()
    for ax, name in zip(picture.axes, names, strict=False):
        if (position := picture.column(ax, name)) is not None:
            picture.baseline(ax, expected[:, position], levels[:, position])
            picture.spread(ax, expected[:, position], [each for each in segments if each["column"] == name])
            picture.passing(
                ax, *([each for each in found if each.column == name] for found in (episodes, records, spikes))
            )
            if (exposure := last.analysis.request.options.exposure) is not None:
                ax.set_ylabel(f"{ax.get_ylabel()}\n/ {_shortened(column_name(exposure), 18)}", parse_math=False)
    ax = picture.axes[-1]
    picture.time.line(ax, np.asarray(algo.score, dtype=float), color=_BASELINE, linewidth=0.9)
    picture.states(ax, last.analysis.positions[last.bounds].tolist(), last.states)
    picture.mark(ax, () if names else marks)
    ax.set_ylabel("score")
    return picture.finished(names, "" if records else "no change found")


def alarms(
    stream: Any,
    alarms: Any,
    *,
    t: Any = None,
    columns: Iterable[Hashable] | None = None,
    top: int = 5,
    axes: Any = None,
) -> Points:
    """Draw a stream with its alarms, and return the axes, one for each panel.

    Each alarm is a line, with a label, and is shaded back to where its change began.

    Parameters
    ----------
    stream : list, array, series or frame
        The samples from the detector's first update, without any reference given to `fit`.
    alarms : list of Alarm, list of int, or DriftMonitor
        Plain positions, as `update_many` returns, get no label.
    t : sequence of times or str, optional
        The time of each sample, or the column that holds it. By default a pandas index of times.
    columns, top, axes
        As in `changes`, with no panel for a score.
    """
    table = as_table(stream, Multiscale(), "watch", "stream", t=t, ordered=False)
    if not isinstance(given := getattr(alarms, "alarms", alarms), Iterable):
        raise TypeError(f"alarms must be a list of Alarm records or of positions, got {type(alarms).__name__}")
    marks = [
        _Mark(alarm.index, (alarm.change_point, alarm.index), alarm)
        if hasattr(alarm, "change_point")
        else _Mark(alarm, (alarm, alarm))
        for alarm in given
    ]
    if table.length in positions("alarms", [mark.at for mark in marks], table.length + 1):
        raise ValueError(f"an alarm is at position {table.length}, past the stream's end")
    names = _chosen(table, [mark.record for mark in marks if mark.record], columns, top)
    picture = _Picture(table, marks, _panels(axes, len(names), score=False), ("alarm", "since the change"))
    for ax, name in zip(picture.axes, names, strict=True):
        picture.column(ax, name)
    return picture.finished(names, "" if marks else "no alarm")


class _Picture:
    """Panels that share a time axis, the marks on them, and one legend."""

    def __init__(self, table: Signal, marks: list[_Mark], axes: Points, words: tuple[str, str]) -> None:
        self.table, self.marks, self.axes, self.words = table, marks, axes, words
        self.time = TimeAxis.of(table.times, table.length)
        self.key: dict[str, Artist] = {}

    def column(self, ax: Axes, name: Hashable) -> int | None:
        """Draw one column and the marks. Returns its position if it is a plain column of numbers."""
        table = self.table
        parts = [position for position, other in enumerate(table.columns) if other == name]
        own = [mark for mark in self.marks if mark.record is None or name in _involved(mark.record) or self._alone]
        title, values = "" if self._alone and name == 0 else column_name(name), np.full(table.length, np.nan)
        if len(parts) > 1:
            vectors = np.nan_to_num(table.values[:, parts])
            axis = principal_axes(vectors[:: 1 + len(vectors) // 1_000])[1][:, 0]
            title, values[table.rows] = f"{title} (first component)", table.values[:, parts] @ axis
        else:
            values[table.rows] = table.values[:, parts[0]] + table.origin[parts[0]]
        if labels := table.categories.get(parts[0]):
            self._shares(ax, values, labels, [mark.record.detail for mark in own if mark.record])
        else:
            self.time.line(ax, values, color=_DATA, linewidth=0.7)
            self._frame(ax, values)
        if len(gaps := table.rows[np.isnan(values[table.rows])]):
            rug: dict[str, Any] = {
                "marker": "|",
                "linestyle": "",
                "color": _GAP,
                "markersize": 5,
                "markeredgewidth": 0.6,
            }
            self.key["gap"] = ax.plot(
                self.time.x[gaps], np.full(len(gaps), 0.03), **rug, transform=ax.get_xaxis_transform()
            )[0]
        self.mark(ax, own, name)
        ax.set_ylabel(textwrap.fill(_shortened(title, 40), 18), parse_math=False)
        return None if labels or len(parts) > 1 else parts[0]

    def baseline(self, ax: Axes, expected: Floats, level: Floats) -> None:
        """Draw a column's level across its gaps, and under the data what was expected, if that is anything else."""
        if not np.allclose(expected, level, rtol=0, atol=np.ptp(ax.get_ylim()) / 50, equal_nan=True):
            self.key["baseline"] = self.time.line(ax, expected, color=_BASELINE, linewidth=2, alpha=0.4, zorder=1)
        bridged = np.full(len(level), np.nan)
        for rows in np.split(np.arange(len(level)), sorted(mark.at for mark in self.marks)):
            if len(seen := rows[~np.isnan(level[rows])]):
                bridged[rows] = np.interp(rows, seen, level[seen], left=np.nan, right=np.nan)
        self.key["level"] = self.time.line(ax, bridged, color=_LEVEL, linewidth=1.3, zorder=3)

    def spread(self, ax: Axes, expected: Floats, segments: list[dict[str, Any]]) -> None:
        """Shade two of each segment's spreads on each side of what was expected."""
        limits, rows = ax.get_ylim(), np.arange(0, len(expected), 1 + len(expected) // 2_000)
        spreads = np.repeat(
            [each["spread"] or 0 for each in segments], [each["end"] - each["start"] for each in segments]
        )
        low, high = ((expected + side * spreads)[rows] for side in (-2, 2))
        self.key["spread"] = ax.fill_between(self.time.x[rows], low, high, color=_BASELINE, alpha=0.12, linewidth=0)
        ax.set_ylim(limits)

    def states(self, ax: Axes, bounds: list[int], states: list[int]) -> None:
        """Colour each segment by its state, if any comes back."""
        for state, start, end in (
            zip(states, bounds, bounds[1:], strict=False) if len(set(states)) < len(states) else ()
        ):
            ends = self.time.x[[start, min(end, len(self.time.x) - 1)]]
            ax.axvspan(*ends, color=f"C{state % 10}", alpha=0.25, linewidth=0)
            if self.time.fraction(end - 1) - self.time.fraction(start) > 0.02:
                ax.text(
                    self.time.x[(start + end) // 2], 0.8, str(state), transform=ax.get_xaxis_transform(), ha="center"
                )

    def passing(self, ax: Axes, episodes: list[Any], changes: list[Any], spikes: list[Any]) -> None:
        """Shade a column's episodes, draw its ramps, and ring its spikes. One outside the frame is at the edge."""
        x, limits = self.time.x, ax.get_ylim()
        for each in episodes:
            self.key["episode"] = ax.axvspan(x[each.start], x[each.end], color=_GAP, alpha=0.15, linewidth=0)
        for each in (change for change in changes if change.duration > 1):
            ends = np.clip(each.onset + np.array([0, each.duration - 1]), 0, len(x) - 1)
            self.key["ramp"] = ax.plot(x[ends], [each.before, each.after], color=_MARK, linewidth=2.5, zorder=4)[0]
        if spikes:
            values = np.clip([each.value for each in spikes], *limits)
            rings: dict[str, Any] = {"markerfacecolor": "none", "markersize": 5, "color": _SHARES[2], "clip_on": False}
            self.key["spike"] = ax.plot(x[[each.index for each in spikes]], values, "o", **rings)[0]
        ax.set_ylim(limits)

    def mark(self, ax: Axes, own: Sequence[_Mark], name: Hashable = None) -> None:
        """Draw every mark faintly and `own` in full, with as many labels as fit, the earlier in `own` first."""
        x, strong = self.time.x, {mark.at for mark in own}
        for mark in self.marks:
            line = ax.axvline(x[mark.at], color=_MARK, linewidth=1, alpha=1 if mark.at in strong else 0.25)
            if mark.at in strong:
                self.key[self.words[0]] = line
                if mark.span[1] > mark.span[0]:
                    low, high = x[np.clip(mark.span, 0, len(x) - 1)]
                    self.key[self.words[1]] = ax.axvspan(low, high, color=_MARK, alpha=0.15, linewidth=0)
        inches, taken = ax.bbox.width / ax.figure.dpi, list[tuple[float, float]]()
        for mark in own:
            if mark.record is None or not (self._alone or name in (None, _leader(mark.record))):
                continue
            text = _shortened(label(mark.record), 48)
            half = _LETTER * (len(text) + 1) / inches / 2
            centre = min(max(self.time.fraction(mark.at), half), 1 - half)
            if all(abs(centre - other) > half + reach for other, reach in taken):
                taken.append((centre, half))
                style: dict[str, Any] = {"fontsize": "small", "color": _MARK, "ha": "center", "va": "bottom"}
                ax.annotate(text, (centre, 1), (0, 4), "axes fraction", "offset points", parse_math=False, **style)
                ax.plot(
                    x[mark.at], 1, "v", color=_MARK, markersize=5, clip_on=False, transform=ax.get_xaxis_transform()
                )

    def finished(self, names: list[Hashable], note: str) -> Points:
        """Add the dates and the legend, and return the axes."""
        for ax in self.axes:
            self.time.finish(ax)
        for ax in self.axes[:-1]:
            ax.set_xlabel("")
        total = len(set(self.table.columns))
        notes = [note] * bool(note) + [f"{len(names)} of {total} columns"] * (len(names) < total)
        self.axes[0].set_title("; ".join(notes), loc="left", fontsize="medium", pad=20)
        if self.key:
            place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 1.6, "frameon": False}
            shares = self.axes[0].get_legend()
            legend(self.axes[0], [(artist, word) for word, artist in self.key.items()], ncols=len(self.key), **place)
            if shares:
                self.axes[0].add_artist(shares)
        return self.axes

    @property
    def _alone(self) -> bool:
        return len(set(self.table.columns)) == 1

    def _shares(self, ax: Axes, codes: Floats, labels: tuple[Hashable, ...], moved: list[Hashable]) -> None:
        """The running shares of the categories that moved, and of the commonest others. Of two, one says it all."""
        counts, seen = np.bincount(present(codes).astype(int), minlength=len(labels)), ~np.isnan(codes)
        order = sorted(range(len(labels)), key=lambda k: (labels[k] not in moved, labels[k] is not True, -counts[k]))
        window, entries = max(5, len(codes) // 25), []
        totals = uniform_filter1d(seen * 1.0, window)
        for code, colour in zip(order[:1] if len(labels) == 2 else order, _SHARES, strict=False):
            share = uniform_filter1d((codes == code) * 1.0, window) / np.where(totals > 1e-9, totals, np.nan)
            line = self.time.line(ax, share, color=colour, linewidth=1.6 if labels[code] in moved else 0.7)
            entries.append((line, _shortened(str(labels[code]), 16)))
        ax.yaxis.set_major_formatter("{x:.0%}")
        ax.set_ylim(0, 1.3 * max(ax.dataLim.ymax, 0.01))  # room for the legend
        ax.set_yticks([tick for tick in ax.get_yticks() if tick <= min(ax.get_ylim()[1], 1)])
        legend(ax, entries, loc="upper left", ncols=len(entries), frameon=False, borderaxespad=0)

    def _frame(self, ax: Axes, values: Floats) -> None:
        """Leave out of the frame any fill values that would flatten the rest."""
        pieces = np.split(values, sorted({mark.span[0] for mark in self.marks} | {mark.at for mark in self.marks}))
        tame = np.concatenate([without_spikes(piece) for piece in pieces])
        if len(tame) and 0 < 30 * (height := np.ptp(tame)) < np.ptp(present(values)):
            ax.set_ylim(tame.min() - height / 4, tame.max() + height / 4)
        if len(tame) and np.ptp(tame) >= 100 and np.abs(tame).max() < 1e10:
            ax.yaxis.set_major_formatter("{x:,.0f}")


def _leader(record: Any) -> Hashable:
    """A record's column. One from before the field existed has only its shares."""
    shares = record.contributions
    return max(shares, key=shares.get, default=None) if record.column is None else record.column


def _involved(record: Any) -> list[Hashable]:
    large = [name for name, share in record.contributions.items() if share >= _LEAST_SHARE]
    return [
        _leader(record),
        *[record.detail] * (record.kind == "correlation"),
        *large,
        *(each.column for each in record.moves),
    ]


def _chosen(table: Signal, records: list[Any], columns: Iterable[Hashable] | None, top: int) -> list[Hashable]:
    """The columns to draw: those asked for, or all, or those with most part in the changes, in the table's order."""
    names, top = list(dict.fromkeys(table.columns)), check_int("top", top, 1, _MOST_PANELS)
    if columns is not None:
        asked: list[Hashable] = [columns] if isinstance(columns, str | int) else list(columns)
        if unknown := [name for name in asked if name not in names]:
            raise ValueError(f"columns names {unknown[0]!r}, which is not among {names!r:.200}")
        check_int("the number of columns", len(asked), 1, _MOST_PANELS)
        return asked
    weights = dict.fromkeys(names, 0.0)
    for record in records:
        for name in {*_involved(record)} & weights.keys():
            weights[name] += record.contributions.get(name, 0) + (name == _leader(record))
    if len(names) <= top or not any(weights.values()):
        return names[:top]
    best = sorted(names, key=lambda name: -weights[name])[:top]
    return [name for name in names if name in best and weights[name]]


def _panels(axes: Any, count: int, score: bool) -> Points:
    if axes is not None:
        if len(given := np.ravel(axes)) != count + score:
            raise ValueError(f"axes must hold {count + score} axes, one for each panel, got {len(given)}")
        return given
    heights = [2.8 if count == 1 else 1.6] * count + [1.0 if count else 2.0] * score
    size = (10, sum(heights) + 0.7)
    grid = pyplot.subplots(
        len(heights), sharex=True, squeeze=False, height_ratios=heights, figsize=size, layout="constrained"
    )
    grid[0].align_ylabels()
    return np.ravel(grid[1])


def _shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-(most // 2 - 1) :]}"
