"""A detector's state as plain data, field by field, so that the live classes can change without the stored format.

The samples, the counters and the baseline are the state. The model is stored beside them only to save calibrating it
again: a release whose `METHOD` differs ignores it.
"""

import math
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.baseline.forecast import Forecast, Rows
from scanb_plugins.core.baseline.forecast.expected import Trend
from scanb_plugins.core.baseline.forecast.patterns import Pattern
from scanb_plugins.core.baseline.forecast.rows import Grid
from scanb_plugins.core.baseline.scale import Scale
from scanb_plugins.core.baseline.seasons import Season
from scanb_plugins.core.null.dependence import LAGS
from scanb_plugins.core.scan.alarm import Alarm
from scanb_plugins.core.scan.encoding import Encoding
from scanb_plugins.core.scan.epoch import Anchor, Context, Epoch
from scanb_plugins.core.scan.history import History
from scanb_plugins.core.scan.model import Model
from scanb_plugins.core.scan.options import MAX_HISTORY, OnlineOptions
from scanb_plugins.core.scan.pooled import PooledScan
from scanb_plugins.core.scan.scanner import Scanner
from scanb_plugins.core.scan.stream import Stream
from scanb_plugins.core.scan.watch import Watch
from scanb_plugins.core.scan.window import Window
from scanb_plugins.core.table.layout import Layout

FORMAT = 2
METHOD = 4
"""Raise this whenever the meaning of a `Model`'s arrays changes."""
ARGUMENTS = (
    *("arl", "kernel", "calibration", "dependence", "standardize", "n_blocks", "block_size", "max_block_size"),
    *("direction", "after_alarm", "lags", "missing", "seed", "trend", "season", "min_effect"),
)
_ALARM = (
    *("index", "change_point", "statistic", "contributions"),
    *("kind", "column", "detail", "before", "after", "time", "samples"),
)
_STREAM = {"seen": int, "drift": bool, "clock": float, "clocked": int, "step": float, "instant": float, "skipped": int}
_WINDOW = ("old", "start", "age", "wait")
_MODEL = (
    "constants",
    "filters",
    "edges",
    "ratios",
    "landmarks",
    "projection",
    "factors",
    "neighbours",
    "limits",
    "centre",
)
_MOST_ROWS = 2 * MAX_HISTORY
_DISAGREE = "its samples and its counters do not agree"

Plain = dict[str, Any]


def check_format(version: int) -> None:
    """Refuse a format that this release does not know."""
    if version not in (1, FORMAT):
        raise ValueError(
            f"the state has format version {version}, but this release reads formats 1 and {FORMAT}; "
            "if it is newer, upgrade scanb_plugins"
        )


def saved(arguments: Plain, stream: Stream) -> Plain:
    """A detector as plain data."""
    return {
        "format": FORMAT,
        "arguments": arguments,
        "seed": stream.settings.options.seed,
        **{name: getattr(stream, name) for name in _STREAM},
        "warned": stream.warned,
        "alarm": {name: getattr(stream.alarm, name) for name in _ALARM} if stream.alarm else None,
        "watch": _saved_watch(stream.watch, stream.held()) if stream.watch else None,
    }


def restored(plain: Plain) -> tuple[Plain, Stream]:
    """The arguments and the stream that were `saved`. They are checked, since compiled code will index into them."""
    check_format(plain["format"])
    plain = _from_format_1(plain) if plain["format"] == 1 else plain
    arguments = {name: plain["arguments"][name] for name in ARGUMENTS}
    settings = OnlineOptions.checked(**arguments | {"seed": plain["seed"]})
    counters: Plain = {name: kind(plain[name]) for name, kind in _STREAM.items()}
    watch = _watch(plain["watch"], settings) if plain["watch"] else None
    alarm = Alarm(**plain["alarm"]) if plain["alarm"] else None
    return arguments, Stream(settings, watch, alarm=alarm, warned=tuple(plain["warned"]), **counters)


def _saved_watch(watch: Watch, held: Points) -> Plain:
    epoch, window, history, scanner = watch.epoch, watch.window, watch.epoch.history, watch.scanner
    model: Plain | None = None
    if scanner and scanner.storable:
        model = {"method": METHOD, "arrays": {name: getattr(scanner.model, name) for name in _MODEL}}
        model |= {"threshold": scanner.model.threshold, "evidence": dict(scanner.model.evidence)}
        model["encoding"] = (
            (scanner.encode.keys, scanner.encode.codes) if isinstance(scanner.encode, Encoding) else None
        )
    return {
        "layout": watch.layout.saved(held),
        "dated": watch.context.dated,
        "ratio": watch.ratio,
        "threshold": watch.threshold,
        "reference": _saved_rows(epoch.reference),
        "size": epoch.size,
        "idle": epoch.idle,
        "frozen": epoch.frozen,
        "earlier": dict(epoch.earlier),
        "forecast": _saved_forecast(epoch.forecast),
        "anchor": (_saved_rows(epoch.anchor.rows), _saved_forecast(epoch.anchor.forecast)) if epoch.anchor else None,
        "history": {
            "rows": _saved_rows(history.rows),
            "breaks": history.breaks,
            "fresh": history.fresh,
            "closed": history.closed,
            "expected": dict(history.expected),
            "patience": history.patience,
        },
        "window": {
            "rows": _saved_rows(window.rows(0, watch.count).copy()),
            "positions": _saved_steps(window.positions[: watch.count].astype(float)),
            **{name: getattr(window, name) for name in (*_WINDOW, "since", "moved")},
        },
        "model": model,
    }


def _watch(plain: Plain, settings: OnlineOptions) -> Watch:
    layout, past, latest = Layout.restored(plain["layout"]), plain["history"], plain["window"]
    width = 0 if settings.options.kernel.takes_objects else len(layout.slots)
    reference, rows = _rows(plain["reference"], width), _rows(latest["rows"], width).widened(width)
    expected = {_count(column, width - 1): int(sign) for column, sign in dict(past["expected"]).items()}
    kept = _rows(past["rows"], width)
    breaks = tuple(_count(at, len(kept)) for at in past["breaks"])
    history = History(kept, breaks, _count(past["fresh"]), bool(past["closed"]), expected, _count(past["patience"]))
    anchor = Anchor(_rows(plain["anchor"][0], width), _forecast(plain["anchor"][1], width)) if plain["anchor"] else None
    size, forecast = (
        _count(plain["size"], len(reference)),
        _forecast(plain["forecast"], reference.width if plain["size"] else width),
    )
    epoch = Epoch(
        reference,
        history,
        size,
        forecast,
        _count(plain["idle"]),
        bool(plain["frozen"]),
        _evidence(plain["earlier"]),
        anchor,
    )
    positions = _steps(latest["positions"]).astype(np.int64)
    if len(positions) != len(rows) or 0 < size < settings.least:
        raise ValueError(_DISAGREE)
    most = {"old": len(rows), "start": _MOST_ROWS, "age": 2**53, "wait": _MOST_ROWS}
    since = None if latest["since"] is None else _count(latest["since"], len(rows))
    counters = (_count(latest[name], most[name]) for name in _WINDOW)
    window = Window(rows.values.copy(), rows.clock.copy(), positions, *counters, since, bool(latest["moved"]))  # type: ignore[arg-type, call-arg]
    dated = None if plain["dated"] is None else bool(plain["dated"])
    context = Context(settings, layout.categorical if layout.keyed else None, dated)
    usable = size and plain["model"] and plain["model"]["method"] == METHOD
    scanner = _scanner(plain["model"], forecast, settings, layout) if usable else None
    return Watch(context, layout, epoch, window, len(rows), scanner, float(plain["ratio"]), float(plain["threshold"]))


def _scanner(plain: Plain, forecast: Forecast, settings: OnlineOptions, layout: Layout) -> Scanner:
    kinds = {name: np.float32 if name == "neighbours" else float for name in _MODEL}
    arrays: Plain = {name: np.require(plain["arrays"][name], kinds[name], ("C", "W")) for name in _MODEL}
    model = Model(**arrays, threshold=float(plain["threshold"]), evidence=_evidence(plain["evidence"]))
    model.check(settings.largest)
    encoding, columns = None, len(layout.slots)
    if layout.keyed:
        encoding = Encoding(np.asarray(plain["encoding"][0], np.int64), np.asarray(plain["encoding"][1], float))
        if encoding.keys.shape != encoding.codes.shape or not np.all((encoding.keys >= 0) & (encoding.keys < columns)):
            raise ValueError(_DISAGREE)
        columns = len(encoding.keys) + 1
    if len(model.filters) != columns:
        raise ValueError(_DISAGREE)
    return Scanner(forecast, encoding, model, PooledScan(model))


def _saved_forecast(forecast: Forecast) -> Plain:
    def seasons(own: tuple[Season, ...]) -> list[tuple[float, Floats, float]]:
        return [(season.period, season.shape, season.terms) for season in own]

    patterns = {
        column: (
            *(p.scale.power, p.scale.shift, seasons(p.seasons), seasons(p.spreads)),
            *(p.rows, p.first, p.last, p.resolution),
        )
        for column, p in forecast.patterns.items()
    }
    return {
        "grid": (forecast.grid.origin, forecast.grid.step, forecast.grid.dated),
        "patterns": patterns,
        "trends": {column: (t.slope, t.error, t.walk, t.rows) for column, t in forecast.trends.items()},
        "levels": dict(forecast.levels),
        "centre": forecast.centre,
    }


def _forecast(plain: Plain | None, width: int) -> Forecast:
    def seasons(own: list[Any]) -> tuple[Season, ...]:
        if not all(period > 0 and shape.ndim == 1 and len(shape) for period, shape, _ in own):
            raise ValueError(_DISAGREE)
        return tuple(Season(*fields) for fields in own)

    if plain is None:
        return Forecast()
    patterns = {
        _count(column, width - 1): Pattern(Scale(power, shift), seasons(shapes), seasons(spreads), *fitted)
        for column, (power, shift, shapes, spreads, *fitted) in plain["patterns"].items()
    }
    trends = {_count(column, width - 1): Trend(*fields) for column, fields in plain["trends"].items()}
    return Forecast(Grid(*plain["grid"]), patterns, trends, dict(plain["levels"]), float(plain["centre"]))


def _saved_rows(rows: Rows) -> tuple[Points, Any]:
    return rows.values, _saved_steps(rows.clock)


def _rows(plain: tuple[Points, Any], width: int) -> Rows:
    """Rows of up to `width` columns, since keys may have come after them."""
    rows = Rows(plain[0], _steps(plain[1]))
    sound = (
        len(rows.values) == len(rows) <= _MOST_ROWS and rows.values.ndim == 1 + (width > 0)
    ) or rows.width == 0 == len(rows)
    if not sound or rows.width > width or (width and (rows.values.dtype != float or np.isinf(rows.values).any())):
        raise ValueError(_DISAGREE)
    return rows


def _saved_steps(times: Floats) -> Any:
    """Times, or if they come in a few evenly spaced runs, the step and each run's first time and length."""
    if len(times) > 2:
        step = float(times[-1] - times[-2])
        starts = np.flatnonzero(np.diff(times, prepend=np.nan) != step)
        runs = step, times[starts], np.diff(starts, append=len(times))
        if 4 * len(starts) <= len(times) and np.array_equal(_steps(runs), times):
            return runs
    return times.copy()


def _steps(plain: Any) -> Floats:
    if not isinstance(plain, np.ndarray):
        step, firsts, lengths = plain
        every = np.arange(_count(sum(map(abs, lengths.tolist())), _MOST_ROWS))
        plain = np.repeat(firsts, lengths) + step * (every - np.repeat(np.cumsum(lengths) - lengths, lengths))
    times = np.asarray(plain, dtype=float)
    if times.ndim != 1 or not np.isfinite(times).all():
        raise ValueError(_DISAGREE)
    return times


def _evidence(plain: Plain) -> dict[str, Floats]:
    if not all(seen.shape == (LAGS + 1,) and np.isfinite(seen).all() for seen in plain.values()):
        raise ValueError(_DISAGREE)
    return dict(plain)


def _count(number: Any, most: int = 2**53) -> int:
    if type(number) is not int or not 0 <= number <= most:
        raise ValueError(_DISAGREE)
    return number


def _from_format_1(plain: Plain) -> Plain:
    """Format 1 knew no baseline and no times. It held the reference and the window as one array of rows."""
    arguments = plain["arguments"] | {"trend": False, "season": False, "min_effect": None}
    stream, latest, watch = plain["stream"], plain["latest"], None
    if stream:
        rows, progress = stream["rows"], stream["progress"]
        size, first = (_count(progress[name], len(rows) + 100) for name in ("size", "first"))
        if progress["count"] != len(rows) or len(stream["times"]) != len(rows) - size:
            raise ValueError(_DISAGREE)
        old = max(size - first, 0)  # the reference's last rows, which fill the filter
        positions = np.concatenate([np.zeros(old), stream["times"]])
        names = {"up": "columns", "far": "squares"}
        window = {"rows": (rows[size - old :], positions), "positions": positions, "old": old, "since": None}
        window |= {"start": max(first - size, 0), "age": progress["age"], "moved": False}
        history = {"rows": (rows[:0], np.empty(0)), "breaks": (), "fresh": 0, "closed": False, "expected": {}}
        watch = {
            "layout": stream,
            "reference": (rows[:size], np.zeros(size)),
            "earlier": {names.get(name, name): seen for name, seen in progress["earlier"].items()},
            "history": history | {"patience": 0},
            "window": window | {"wait": OnlineOptions.checked(**arguments).warm_up},
            **{name: progress[name] for name in ("size", "idle", "frozen")},
            **{name: latest[name] for name in ("ratio", "threshold")},
            **dict.fromkeys(("dated", "forecast", "anchor", "model")),
        }
    times = {"clock": 0.0, "clocked": 0, "step": 1.0, "instant": -math.inf, "skipped": 0}
    warned = ("reference",) if stream and stream["progress"]["warned"] else ()
    return plain | times | {"arguments": arguments, "drift": latest["drift"], "warned": warned, "watch": watch}
