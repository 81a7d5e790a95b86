"""A detector's state as plain data, field by field, so that the live classes can change without the stored format.

The samples, the counters and what was learned from the history are the state. The tests are calibrated again from them.
"""

from dataclasses import astuple, replace
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.description.kinds import Move
from scanb_plugins.core.model.calendar import DAYS
from scanb_plugins.core.model.explained import Effects, Rate
from scanb_plugins.core.model.forecast import MAX_ORDER, Forecast
from scanb_plugins.core.model.link import Link
from scanb_plugins.core.model.sampling import Sampling
from scanb_plugins.core.model.scale import Scale
from scanb_plugins.core.model.seasons import Season
from scanb_plugins.core.null.dependence import LAGS
from scanb_plugins.core.options import check_names
from scanb_plugins.core.stream.alarm import Alarm
from scanb_plugins.core.stream.calibration.peaks import LONGEST_HOLD, TOP, Peaks
from scanb_plugins.core.stream.cycle.diagnosis import Normal
from scanb_plugins.core.stream.cycle.epoch import Epoch, Former
from scanb_plugins.core.stream.cycle.incidents import Incident, Incidents, Return
from scanb_plugins.core.stream.cycle.phases import Phase
from scanb_plugins.core.stream.cycle.watch import Watch
from scanb_plugins.core.stream.cycle.window import Window
from scanb_plugins.core.stream.forecast.baseline import Baseline
from scanb_plugins.core.stream.forecast.history import History
from scanb_plugins.core.stream.loops.runs import PEAKS
from scanb_plugins.core.stream.options import MAX_HISTORY, Context, OnlineOptions
from scanb_plugins.core.stream.rows import Grid, Rows
from scanb_plugins.core.stream.stream import Stream
from scanb_plugins.core.table.known import Roles
from scanb_plugins.core.table.layout import Layout
from scanb_plugins.river.migrations import DISAGREE, Plain, from_format_1, from_format_2, from_format_3

FORMAT = 4
ARGUMENTS = (
    *("arl", "kernel", "calibration", "dependence", "standardize", "n_blocks", "block_size", "max_block_size"),
    *("direction", "after_alarm", "lags", "missing", "seed", "trend", "season", "min_effect", "min_size"),
    *("exog", "exposure"),
)
_ALARM = (
    *("index", "change_point", "statistic", "contributions"),
    *("kind", "column", "detail", "before", "after", "time", "samples", "recovers", "lasted", "moves"),
)
_STREAM = {"seen": int, "drift": bool, "clock": float, "clocked": int, "step": float, "instant": float, "skipped": int}
_MOST_ROWS = 2 * MAX_HISTORY
_WINDOW = dict.fromkeys(("old", "start", "wait", "held", "study"), _MOST_ROWS) | {"age": 2**53, "since": 2**53}
_FORECAST = {
    "slope": float,
    "span": int,
    "evidence": float,
    "wanders": bool,
    "drifts": bool,
    "echoes": bool,
    "dither": float,
    "quietest": float,
    "spread": float,
}


def check_format(version: int) -> None:
    """Refuse a format that this release does not know."""
    if version not in range(1, FORMAT + 1):
        raise ValueError(
            f"the state has format version {version}, but this release reads formats 1 to {FORMAT}; "
            "if it is newer, upgrade scanb_plugins"
        )


def saved(arguments: Plain, stream: Stream) -> Plain:
    """A detector as plain data."""
    return {
        "format": FORMAT,
        "arguments": arguments | _names(arguments),
        "seed": stream.settings.options.seed,
        **{name: getattr(stream, name) for name in _STREAM},
        "warned": stream.warned,
        "alarm": {name: getattr(stream.alarm, name) for name in _ALARM} if stream.alarm else None,
        "watch": _saved_watch(stream.watch, stream.held()) if stream.watch else None,
    }


def _names(arguments: Plain) -> Plain:
    """The columns that the arguments name, in types that can be stored."""
    exog, exposure = (check_names(name, arguments[name]) for name in ("exog", "exposure"))
    plain = type(arguments["exog"]) in (str, int, tuple) or not exog
    return {"exog": arguments["exog"] if plain else list(exog), "exposure": exposure[0] if exposure else None}


def restored(plain: Plain) -> tuple[Plain, Stream]:
    """The arguments and the stream that were `saved`. They are checked, since compiled code will index into them."""
    check_format(plain["format"])
    for migration in (from_format_1, from_format_2, from_format_3)[plain["format"] - 1 :]:
        plain = migration(plain)
    given = {"exog": None, "exposure": None} | plain["arguments"]
    arguments = {name: given[name] for name in ARGUMENTS}
    settings = OnlineOptions.checked(**arguments | {"seed": plain["seed"]})
    counters: Plain = {name: kind(plain[name]) for name, kind in _STREAM.items()}
    watch = _watch(plain["watch"], settings) if plain["watch"] else None
    alarm = Alarm(**plain["alarm"]) if plain["alarm"] else None
    return arguments, Stream(settings, watch, alarm=alarm, warned=tuple(plain["warned"]), **counters)


def _saved_watch(watch: Watch, held: Points) -> Plain:
    epoch, window, history = watch.epoch, watch.window, watch.epoch.history
    forecasts = {column: _saved_forecast(forecast) for column, forecast in epoch.baseline.forecasts.items()}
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
        "baseline": {"grid": tuple(epoch.baseline.grid), "forecasts": forecasts, "features": epoch.baseline.features},
        "tails": {column: astuple(each) for column, each in epoch.tails.items()},
        "anchor": epoch.anchor and _saved_normal(epoch.anchor),
        "floors": dict(epoch.floors),
        "former": epoch.former and (_saved_rows(epoch.former.rows), epoch.former.until),
        "suspect": epoch.suspect,
        "phase": watch.phase.value,
        "incidents": [(*each[:3], [*each.moves.values()], _saved_normal(each.normal)) for each in watch.incidents.open],
        "return": (underway := watch.incidents.underway) and (*underway[:2], _saved_normal(underway.away)),
        "history": {"rows": _saved_rows(history.rows), "breaks": history.breaks, "fresh": history.fresh},
        "window": {
            "rows": _saved_rows(window.rows(0, watch.count).copy()),
            "positions": _saved_steps(window.positions[: watch.count].astype(float)),
            **{name: getattr(window, name) for name in _WINDOW},
        },
    }


def _watch(plain: Plain, settings: OnlineOptions) -> Watch:
    layout, latest = Layout.restored(plain["layout"]), plain["window"]
    width = 0 if settings.options.kernel.takes_objects else len(layout.slots)
    dated = None if plain["dated"] is None else bool(plain["dated"])
    context = Context.of(settings, layout, dated)
    epoch, rows = _epoch(plain, width, context.roles), _rows(latest["rows"], width).widened(width)
    positions = _steps(latest["positions"]).astype(np.int64)
    counters = {name: _count(latest[name], most) for name, most in _WINDOW.items()}
    if len(positions) != len(rows) or counters["old"] > len(rows) or 0 < epoch.size < settings.least:
        raise ValueError(DISAGREE)
    window = Window(rows.values.copy(), rows.clock.copy(), positions, **counters)
    if plain["tails"] is None:
        epoch, window = epoch.relearned(context), replace(window, wait=max(window.wait, settings.warm_up))
    phase, incidents = Phase(plain["phase"]), _incidents(plain, width)
    if phase is not Phase.MEASURING and (phase is Phase.WATCHING) != bool(epoch.size):
        raise ValueError(DISAGREE)
    figures = len(rows), float(plain["ratio"]), float(plain["threshold"])
    return Watch(context, layout, epoch, window, phase, incidents, *figures)


def _incidents(plain: Plain, width: int) -> Incidents:
    incidents = tuple(
        Incident(
            alarm and _count(alarm),
            _count(began),
            _count(until),
            {each[0]: Move(*each) for each in moves},
            _normal(normal, width),
        )
        for alarm, began, until, moves, normal in plain["incidents"]
    )
    underway = plain["return"]
    return Incidents(
        incidents, underway and Return(_count(underway[0]), tuple(underway[1]), _normal(underway[2], width))
    )


def _epoch(plain: Plain, width: int, roles: Roles) -> Epoch:
    reference, past = _rows(plain["reference"], width), plain["history"]
    rows, last = _rows(past["rows"], width), (reference.width if len(reference) else width) - 1
    forecasts = {_count(column, last): _forecast(each) for column, each in plain["baseline"]["forecasts"].items()}
    features = tuple((_count(column, last), code) for column, code in plain["baseline"].get("features", ()))
    if any(each.effects and len(each.effects.slopes) != len(features) for each in forecasts.values()):
        raise ValueError(DISAGREE)
    former = plain["former"]
    return Epoch(
        reference=reference,
        history=History(rows, tuple(_count(at, len(rows)) for at in past["breaks"]), _count(past["fresh"])),
        size=_count(plain["size"], len(reference)),
        baseline=Baseline(Grid(*plain["baseline"]["grid"]), forecasts, roles, features),
        tails={_count(column, last): _tails(*each) for column, each in (plain["tails"] or {}).items()},
        idle=_count(plain["idle"]),
        frozen=bool(plain["frozen"]),
        earlier=_evidence(plain["earlier"]),
        anchor=plain["anchor"] and _normal(plain["anchor"], width),
        floors={name: max(float(floor), 1) for name, floor in plain["floors"].items()},
        former=former and Former(_rows(former[0], width), former[1] and _count(former[1])),
        suspect=plain["suspect"] and _count(plain["suspect"], width - 1),
    )


def _saved_forecast(forecast: Forecast) -> Plain:
    link = forecast.link
    return {
        "link": (link.scale.power, link.scale.shift, link.least, link.origin, link.unit),
        "seasons": [(each.period, each.shape, each.terms) for each in forecast.seasons],
        "spreads": [(each.period, each.shape, each.terms) for each in forecast.spreads],
        "rows": forecast.rows,
        "taps": forecast.taps,
        "monthly": forecast.monthly,
        "effects": forecast.effects and astuple(forecast.effects),
        "rate": forecast.rate and astuple(forecast.rate),
        **{name: kind(getattr(forecast, name)) for name, kind in _FORECAST.items()},
    }


def _forecast(plain: Plain) -> Forecast:
    (power, shift, *link), taps = map(float, plain["link"]), np.asarray(plain.get("taps", ()), float)
    seasons, spreads = (tuple(Season(*fields) for fields in plain[name]) for name in ("seasons", "spreads"))
    sound = all(each.period > 0 and each.shape.ndim == 1 and len(each.shape) for each in seasons + spreads)
    if not sound or taps.ndim != 1 or len(taps) > MAX_ORDER or plain["rows"] < 1:
        raise ValueError(DISAGREE)
    own = {name: kind(plain[name]) for name, kind in _FORECAST.items() if name in plain}
    own["monthly"] = np.asarray(plain.get("monthly", ()), float)
    if own["monthly"].shape not in ((0,), (DAYS,)):
        raise ValueError(DISAGREE)
    if effects := plain.get("effects"):
        own["effects"] = Effects(*effects)
    if rate := plain.get("rate"):
        own["rate"] = Rate(Sampling(*rate[0]), *rate[1:])
    return Forecast(Link(Scale(power, shift), *link), int(plain["rows"]), seasons, spreads, taps=taps, **own)


def _tails(step: float, highest: Floats, rows: int, caution: float, plain: float, hold: int) -> Peaks:
    if not (step > 0 and highest.shape == (TOP + 1, PEAKS) and rows > 0 and hold > 0):
        raise ValueError(DISAGREE)
    return Peaks(float(step), highest, _count(rows), float(caution), float(plain), _count(hold, LONGEST_HOLD))


def _saved_normal(normal: Normal) -> tuple[Any, ...]:
    return _saved_rows(normal.rows), _saved_rows(normal.last), sorted(normal.sloped), dict(normal.slow)


def _normal(plain: tuple[Any, ...], width: int) -> Normal:
    return Normal(_rows(plain[0], width), _rows(plain[1], width), frozenset(map(_count, plain[2])), dict(plain[3]))


def _saved_rows(rows: Rows) -> tuple[Points, Any]:
    return rows.values, _saved_steps(rows.clock)


def _rows(plain: tuple[Points, Any], width: int) -> Rows:
    """Rows of up to `width` columns, since keys may have come after them."""
    rows = Rows(plain[0], _steps(plain[1]))
    sound = (
        len(rows.values) == len(rows) <= _MOST_ROWS and rows.values.ndim == 1 + (width > 0)
    ) or rows.width == 0 == len(rows)
    if not sound or rows.width > width or (width and (rows.values.dtype != float or np.isinf(rows.values).any())):
        raise ValueError(DISAGREE)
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
        raise ValueError(DISAGREE)
    return times


def _evidence(plain: Plain) -> dict[str, Floats]:
    if not all(seen.shape == (LAGS + 1,) and np.isfinite(seen).all() for seen in plain.values()):
        raise ValueError(DISAGREE)
    return dict(plain)


def _count(number: Any, most: int = 2**53) -> int:
    if type(number) is not int or not 0 <= number <= most:
        raise ValueError(DISAGREE)
    return number
