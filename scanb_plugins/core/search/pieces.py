"""A series with too many steps for one fit, searched a piece at a time."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.cycles import uneven_cycle
from scanb_plugins.core.model.fit import Fit, fitted
from scanb_plugins.core.model.series import Series
from scanb_plugins.core.search.climb import MOST, Search

_STEPS = MOST // 3
"""Each piece has about so many of the steps that white noise would ask for."""


class Piece(NamedTuple):
    """The search of the samples from `start` on, and its best fit."""

    start: int
    search: Search
    fit: Fit


def pieces_of(search: Search) -> list[Piece]:
    """The pieces with events. There are none if the series has few steps, or if those in its middle are noise."""
    series = search.unchanged.series
    places = search.edges[0]
    if len(places) <= MOST or uneven_cycle(series.values):
        return []
    middles = (places[:-1] + places[1:]) // 2
    spans = list(pairwise([0, *middles[_STEPS : -_STEPS // 2 : _STEPS].tolist(), series.n]))
    if len(_piece(search, *spans[len(spans) // 2]).fit.events) < _STEPS / 3:
        return []
    return [piece for span in spans if len((piece := _piece(search, *span)).fit.events)]


def _piece(search: Search, start: int, end: int) -> Piece:
    whole = search.unchanged.series
    own = replace(search, unchanged=fitted(Series(whole.values[start:end], whole.memory, whole.floor_of(end - start))))
    return Piece(start, own, min(own.best(), own.unchanged, key=lambda fit: fit.score))


def train_of(pieces: list[Piece], n: int) -> Floats:
    """The sum of all the pieces' events."""
    events = np.vstack([piece.fit.events + np.array([piece.start, piece.start, 0]) for piece in pieces])
    return ev.curve(events, np.concatenate([piece.fit.sizes for piece in pieces]), n)
