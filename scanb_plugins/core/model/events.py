"""Events, as rows (start, end, lag). Each is 0 before `start`.

With a `lag` of 0, an event climbs evenly to 1 at the sample before `end`. A step takes one sample, a ramp takes more,
and a bend climbs until the series ends. An episode is two steps.

Any other is exponential, and `lag` is its time constant in ticks. A fade jumps to 1 in one sample and decays to 0, as
X-13's temporary change does. An approach is a step through a first-order lag, and is half way up between its two ends.
"""

import math
from typing import Literal, TypeAlias

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints

Shape: TypeAlias = Literal["step", "ramp", "bend", "approach", "fade"]
NONE: Ints = np.zeros((0, 3), np.int64)
_TICKS = 64
"""In a sample."""
_KNOTS = np.append(-2 * np.log1p(-np.arange(16) / 16), 8)
"""An exponential is taken as straight between these multiples of its time constant, which is true to 0.5%."""


def ramps(starts: Ints, ends: Ints | int, lags: Ints | int = 0) -> Ints:
    """An event from each start to its end."""
    events = np.empty((*np.broadcast(starts, ends, lags).shape, 3), np.int64)
    events[..., 0], events[..., 1], events[..., 2] = starts, ends, lags
    return events


def steps(places: Ints) -> Ints:
    """A step at each place."""
    return ramps(places, places + 1)


def exponentials(starts: Ints, constants: Floats, fading: Ints | bool) -> Ints:
    """Approaches, or where `fading` fades, with these time constants in samples."""
    width = np.where(fading, 1, np.rint(2 * math.log(2) * constants).clip(min=2))
    return ramps(starts, starts + width, np.rint(_TICKS * constants))


def widths(events: Ints) -> Ints:
    """The samples between each event's ends."""
    return events[..., 1] - events[..., 0]


def time_constants(events: Ints) -> Floats:
    """In samples. They are 0 for events that are not exponential."""
    return events[..., 2] / _TICKS


def are_steps(events: Ints) -> Ints:
    """Which events are steps."""
    return np.asarray(widths(events) + events[..., 2] == 1)


def are_bends(events: Ints, n: int) -> Ints:
    """Which events of a series of n samples are bends."""
    return np.asarray((events[..., 1] == n) & (widths(events) > 1))


def shape_of(event: Ints, n: int) -> Shape:
    """The name of one event's shape."""
    start, end, lag = event.tolist()
    if end == start + 1:
        return "fade" if lag else "step"
    return "approach" if lag else "bend" if end == n else "ramp"


def reached(events: Ints, share: float) -> Ints:
    """The sample after the one at which each event has its full size, or an approach has this share of it."""
    approached = events[..., 0] + np.ceil(-math.log1p(-share) * time_constants(events)).astype(np.int64)
    return np.where(widths(events) > 1, np.maximum(events[..., 1], approached), events[..., 1])


def positions(events: Ints, n: int) -> Ints:
    """Where each event is reported: a ramp or an approach half way up, and any other at its start."""
    return np.where(events[..., 1] == n, events[..., 0], (events[..., 0] + events[..., 1]) // 2)


def in_order(events: Ints, n: int) -> Ints:
    """The events by position."""
    return events[np.argsort(positions(events, n), kind="stable")]


def hinges(events: Ints, n: int, exponential: bool) -> tuple[Ints, Floats]:
    """Events that are all `exponential`, or of which none is, as sums of hinges: their knots and their weights.

    The hinge at a knot k is max(t − k + 1, 0), so that it first moves at sample k.
    """
    if not exponential:
        return events[..., :2], np.array([1, -1]) / widths(events)[..., None]
    constants, fading = time_constants(events)[..., None], widths(events)[..., None] == 1
    delays = np.maximum(np.rint(constants * _KNOTS), np.arange(len(_KNOTS)))
    decay = np.exp(-delays / constants)
    decay[..., -1] = 0
    slopes = np.zeros((*decay.shape[:-1], len(_KNOTS) + 2))
    slopes[..., 1:2] = fading
    slopes[..., 2:-1] = np.diff(decay) / np.diff(delays) * np.where(fading, 1, -1)
    knots = events[..., :1] + fading + np.concatenate([delays[..., :1] - 1, delays], axis=-1).astype(np.int64)
    return np.minimum(knots, n), np.diff(slopes)


def curve(events: Ints, sizes: Floats, n: int) -> Floats:
    """The sum of the events at each sample."""
    sharp, curved = are_steps(events), events[:, 2] > 0
    moves = np.bincount(events[:, 0], sizes * sharp, n).astype(float)
    for own, exponential in () if sharp.all() else ((~sharp & ~curved, False), (curved, True)):
        if own.any():
            knots, weights = hinges(events[own], n, exponential)
            moves += np.bincount(knots.ravel(), (weights * sizes[own, None]).ravel(), n + 1)[:n].cumsum()
    return moves.cumsum()


def rows(events: Ints, n: int) -> Floats:
    """A row for each event, with its value at each sample."""
    return np.array([curve(event[None], np.ones(1), n) for event in events]).reshape(len(events), n)
