"""The least noise that a series has, as a variance for each cosine coefficient.

Steps can fit equal values exactly, and a likelihood would reward that without end.
"""

import math

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model.noise import pole

_RECURRING = 8
"""So many like moves are the series' habit. Fewer may be changes."""
_RESTING = 0.3
"""The least share of its time that a series spends at a value where it rests."""


def quantum(values: Floats) -> float:
    """The least distance between two values that differ by more than a float's rounding."""
    ordered = np.sort(values)
    gaps = np.diff(ordered)
    return float(gaps.min(where=gaps > 1e-12 * np.abs(ordered[1:]), initial=gaps.max()))


def of_rounding(values: Floats) -> Floats | float:
    """The spectrum of the error of rounding, in units of its variance where readings move freely.

    The error of a reading that seldom moves lasts: until its next move, and for as long as a walk would stay near. One
    that is soon back at its usual value counts rare events, and errs only as often as it moves.
    """
    moves = np.abs(np.diff(values))
    if np.sum((moves > 0) & (moves < 1.5 * quantum(values))) < _RECURRING:
        return 1.0
    rate, spells = np.count_nonzero(moves) / len(values), _spells(values)
    pace = max(rate, spells[0] ** -2) if spells else rate
    roots = max(1 - 6 * pace, 0), math.exp(-(math.pi**3) * pace**2)
    lasting = np.max([(1 - root**2) * _autoregression(len(values), root) for root in roots], axis=0)
    return np.asarray(lasting * min(2 * rate / pace, 1))


def of_excursions(values: Floats) -> Floats | float:
    """For a series that keeps coming to rest at one value: the autoregression that stands for a Markov chain.

    The two have the same long-run variance, and a move costs the same deviance in both: 2 log of the mean wait. Steps
    cannot fit independent samples, so the floor fades as the chain's memory does.
    """
    if (spells := _spells(values)) is None:
        return 0.0
    moves, (gone, resting) = np.abs(np.diff(values)), spells
    size = np.mean(np.minimum(moves, 3 * np.median(moves[moves > 1e-9]))[moves > 1e-9] ** 2)
    inflation = max(2 * gone * resting / (gone + resting) - 1, 1)
    long_run = inflation * gone * resting / (gone + resting) ** 2
    innovation = min(1 / max(2 * math.log((gone + resting) / 2), 4), long_run)
    spectrum = innovation * _autoregression(len(values), 1 - math.sqrt(innovation / long_run))
    return np.asarray(size * spectrum * (1 - inflation**-2))


def _spells(values: Floats) -> tuple[float, float] | None:
    """The usual lengths of a series' spells away from the value where it rests, and at it. None if it has none."""
    away = np.abs(values - np.median(values)) > 1e-9 * min(np.ptp(values), 1)
    lengths = np.diff(np.flatnonzero(np.diff(away, prepend=False, append=False)))
    if len(lengths) < _RECURRING - 1 or away.mean() > 1 - _RESTING:
        return None
    return _usual_spell(lengths[::2]), _usual_spell(lengths[1::2])


def _usual_spell(lengths: Ints) -> float:
    """The mean length of some spells. The longest may be a change, so it counts as the next.

    A slow sensor's vary far more than a chain's. They count as those in which a sample finds itself for about as long.
    """
    tame = np.minimum(lengths, np.sort(lengths)[-2]).astype(float)
    return float(max(tame.mean(), (tame @ tame / tame.sum() + 1) / 2 - tame.mean() / 2))


def _autoregression(n: int, root: float) -> Floats:
    return pole(np.pi * np.arange(n) / n, root)
