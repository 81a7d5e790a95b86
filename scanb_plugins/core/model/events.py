"""Events, as rows (start, end). Each is 0 before `start`, and climbs evenly to 1 at the sample before `end`.

A step takes one sample, a ramp takes more, and a bend climbs until the series ends. An episode is two steps.
"""

from typing import Literal, TypeAlias

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints

Shape: TypeAlias = Literal["step", "ramp", "bend"]
NONE: Ints = np.zeros((0, 2), np.int64)


def steps(places: Ints) -> Ints:
    """A step at each place."""
    return np.stack([places, places + 1], axis=-1)


def widths(events: Ints) -> Ints:
    """The samples that each event takes."""
    return events[..., 1] - events[..., 0]


def are_bends(events: Ints, n: int) -> Ints:
    """Which events of a series of n samples are bends."""
    return np.asarray((events[..., 1] == n) & (widths(events) > 1))


def positions(events: Ints, n: int) -> Ints:
    """Where each event is reported: a ramp at its middle, and any other at its start."""
    return np.where(are_bends(events, n), events[..., 0], (events[..., 0] + events[..., 1]) // 2)


def in_order(events: Ints, n: int) -> Ints:
    """The events by position."""
    return events[np.argsort(positions(events, n), kind="stable")]


def curve(events: Ints, sizes: Floats, n: int) -> Floats:
    """The sum of the events at each sample. The last axis of `sizes` goes by event."""
    sharp = widths(events) == 1
    moves = np.zeros((*sizes.shape[:-1], n))
    np.add.at(moves.T, events[sharp, 0], sizes[..., sharp].T)
    for i in np.flatnonzero(~sharp):
        start, end = events[i]
        moves[..., start:end] += sizes[..., i, None] / (end - start)
    return np.asarray(moves.cumsum(axis=-1))
