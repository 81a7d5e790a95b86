"""The plain data of each older format, as that of the next one."""

import math
from typing import Any, TypeAlias

import numpy as np

from scanb_plugins.core.stream.calibration.peaks import ROUGH, TOP
from scanb_plugins.core.stream.options import FULL_REFERENCE, WARM_UP

Plain: TypeAlias = dict[str, Any]
DISAGREE = "its samples and its counters do not agree"


def from_format_1(plain: Plain) -> Plain:
    """Format 1 knew no baseline and no times. It held the reference and the window as one array of rows."""
    arguments = plain["arguments"] | {"trend": False, "season": False, "min_effect": None}
    stream, latest, watch = plain["stream"], plain["latest"], None
    if stream:
        rows, progress = stream["rows"], stream["progress"]
        size, first = progress["size"], progress["first"]
        if progress["count"] != len(rows) or len(stream["times"]) != len(rows) - size or min(size, first) < 0:
            raise ValueError(DISAGREE)
        old = max(size - first, 0)  # the reference's last rows, which fill the filter
        positions = np.concatenate([np.arange(-size, 0) + stream["times"][:1].sum(), stream["times"]]).astype(float)
        names = {"up": "columns", "far": "squares"}
        window = {"rows": (rows[size - old :], positions[size - old :]), "positions": positions[size - old :]}
        window |= {"old": old, "start": max(first - size, 0), "age": progress["age"], "wait": WARM_UP}
        watch = {
            "layout": stream,
            "reference": (rows[:size], positions[:size]),
            "earlier": {names.get(name, name): seen for name, seen in progress["earlier"].items()},
            "history": {"rows": (rows[:0], np.empty(0)), "breaks": (), "fresh": 0},
            "window": window,
            **{name: progress[name] for name in ("size", "idle", "frozen")},
            **{name: latest[name] for name in ("ratio", "threshold")},
            **dict.fromkeys(("dated", "forecast", "anchor")),
        }
    times = {"clock": 0.0, "clocked": 0, "step": 1.0, "instant": -math.inf, "skipped": 0}
    warned = ("reference",) if stream and stream["progress"]["warned"] else ()
    own = {"format": 2, "arguments": arguments, "drift": latest["drift"], "warned": warned, "watch": watch}
    return plain | times | own


def from_format_2(plain: Plain) -> Plain:
    """Format 2 had no model of the noise. Its seasons and its history are kept, and the rest is left to be learned."""
    if watch := plain["watch"]:
        old = watch["forecast"] or {"grid": (0.0, 1.0, False), "patterns": {}}
        forecasts = {
            column: {"link": (power, shift, -math.inf, 0.0, 1.0), "rows": rows, "seasons": seasons, "spreads": spreads}
            for column, (power, shift, seasons, spreads, rows, *_) in old["patterns"].items()
        }
        anchor = watch["anchor"] and (watch["anchor"][0], (watch["anchor"][0][0][:0], np.empty(0)), ())
        window = watch["window"] | {"start": max(watch["window"]["start"], watch["window"]["old"])}
        watch = watch | {
            "reference": watch["reference"] if watch["size"] else window["rows"],
            "baseline": {"grid": old["grid"], "forecasts": forecasts},
            "tails": None,
            "anchor": anchor,
            "incidents": (),
            "window": window | {"since": 0, "aside": False, "held": 0},
        }
    return plain | {"format": 3, "arguments": plain["arguments"] | {"min_size": 2}, "watch": watch}


def from_format_3(plain: Plain) -> Plain:
    """Format 3 inferred the phase, and gave an incident one column. It knew no range of a column's runs."""
    if watch := plain["watch"]:
        names, window, incidents = [key for key, _ in watch["layout"]["slots"]], watch["window"], []
        until = plain["seen"] + max(2 * len(watch["history"]["rows"][0]), FULL_REFERENCE)
        slow = {column: 0.0 for column, each in watch["baseline"]["forecasts"].items() if each.get("wanders")}
        for alarm, began, kind, column, normal in watch["incidents"]:
            own = dict.fromkeys(names) if column is None or kind == "correlation" else [names[column]]
            moves = [(name, "level" if kind == "slope" else kind) for name in own]
            incidents.append((alarm, began, until, moves, (*normal, slow)))
        tails = watch["tails"] and {
            column: (step, np.pad(peaks, ((0, TOP + 1 - len(peaks)), (0, 0))), rows, ROUGH, math.inf, 1)
            for column, (step, peaks, rows) in watch["tails"].items()
        }
        young = "relearning" if tails or plain["alarm"] else "warming"
        watch = watch | {
            "phase": "measuring" if window["aside"] else "watching" if watch["size"] else young,
            "suspect": watch["incidents"][-1][3] if incidents else None,
            "incidents": incidents,
            "return": None,
            "floors": {},
            "former": None,
            "anchor": watch["anchor"] and (*watch["anchor"], slow),
            "tails": tails,
            "window": window | {"study": 0},
        }
    return plain | {"format": 4, "watch": watch}
