"""The one finder of spikes: Hampel's filter, which leaves steps as they are."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter

from scanb_plugins.core.arrays import Floats, Points

SPIKE = 4
"""Fewer samples are a spike, and no segment."""
_LIMIT, _NEARBY = 2.7, 31
"""A value is a spike as far as it is over so many usual steps, 3 sd of white noise, from its neighbours' median. The
steps are the whole series' or, if they are larger, so many near it."""
_BURSTS, _CHANCE, _LONGEST_RATIO, _HIGHER = 6, 0.02, 0.7, 1.5
"""So many spikes are a habit, from which their lengths are learned. A burst is no episode unless it is unlikely at this
level, or so many times higher than they are. The ratio of the geometric law is taken as at most the third."""
_GROSS = 8.0
"""In usual steps, so 9 sd of white noise. Smaller spikes do little harm to a mean before Huber's rule draws them in."""


def running_median(values: Floats, longest: int = SPIKE - 1) -> Floats:
    """The median around each value, which passes over so many odd ones and follows anything longer."""
    return np.asarray(median_filter(values, 2 * longest + 1, mode="mirror"))


def usual_step(sizes: Floats) -> float:
    """The mean size of a step, with the largest drawn in. Among ties, it is that of the steps that move."""
    if not len(moves := sizes[sizes > 1e-9]):
        return 0.0
    return float(np.minimum(moves, 1.5 * np.partition(moves, at := (len(moves) - 1) * 9 // 10)[at]).mean())


def spikes(values: Floats, least: float = 0.0) -> Floats:
    """How far each value is beyond what its neighbours allow. One far beyond goes back to them.

    Those within `least` usual steps of them are left alone. Where spikes come in bursts, so does a longer one.
    """
    steps = np.abs(np.diff(values, prepend=values[1]))
    if steps.max() <= least * (usual := usual_step(steps)) or not usual:
        return np.zeros(len(values))
    short = _beyond(values, steps, usual, least, SPIKE - 1)
    if (longest := min(_longest_burst(np.abs(short) > _LIMIT * usual), len(values) // _BURSTS)) < SPIKE:
        return short
    long = _beyond(values, steps, usual, least, longest)
    return np.where((long >= _HIGHER * short.min()) & (long <= _HIGHER * short.max()), long, short)


def _beyond(values: Floats, steps: Floats, usual: float, least: float, longest: int) -> Floats:
    middle, found, last = running_median(values, longest), np.zeros(len(values)), len(values) - 1
    far = np.flatnonzero(np.abs(values - middle) > max(_LIMIT, least) * usual)
    near = last - np.abs(last - np.abs(far[:, None] + np.arange(-(reach := min(_NEARBY, last) // 2), reach + 1)))
    limit = _LIMIT * np.maximum(usual, np.partition(steps[near], reach)[:, reach])
    # Beside an edge, the median is unsure by half of it.
    limit += np.abs(middle[np.minimum(far + longest + 1, last)] - middle[np.maximum(far - longest - 1, 0)]) / 2
    size = np.abs(off := values[far] - middle[far])
    found[far] = np.sign(off) * (size - np.maximum(np.minimum(size, 3 * limit - 2 * size), 0))
    return found


def _longest_burst(odd: Points) -> int:
    """The length that one of a series' bursts would pass by a small chance, if their lengths are geometric."""
    lengths = np.diff(np.flatnonzero(np.diff(odd, prepend=False, append=False)))[::2]
    if len(lengths) < _BURSTS or (longer := int(np.sum(lengths > 1))) < 2:
        return 0
    going_on = min(longer / max(int(np.sum(lengths < SPIKE - 1)), 1), _LONGEST_RATIO)
    return int(math.log(_CHANCE / len(lengths)) / math.log(going_on))


def without_wild(values: Floats, times: Floats, periods: Sequence[float]) -> Floats:
    """The values without gross spikes, such as fill values. One that comes in most cycles is a season's, and stays."""
    if len(values) < 2 * SPIKE - 1 or not len(wild := np.flatnonzero(off := spikes(values, _GROSS))):
        return values
    near_median = values - running_median(values)
    for period in periods:
        wanted = times[wild, None] + period * np.array([-2, -1, 1, 2])
        near = np.clip(np.searchsorted(times, wanted)[..., None] + np.array([-1, 0]), 0, len(times) - 1)
        seen = np.abs(times[near] - wanted[..., None]) < 1
        alike = (seen & (near_median[near] / off[wild, None, None] > 1 / 3)).any(axis=2).sum(axis=1)
        wild = wild[2 * alike < seen.any(axis=2).sum(axis=1).clip(min=1)]
    tame = values.copy()
    tame[wild] -= off[wild]
    return tame
