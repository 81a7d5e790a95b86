"""The sets of events that the search tries: a start, and from any fit more events, moved ones and fewer."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import chdtri

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.events import Shape
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.model.gains import gains
from scanb_plugins.core.model.series import Model

_PLACES, _SOFT_PLACES = 512, 24
"""New steps are tried at the best place in each of so many blocks, and new ramps and bends in so many."""
_SOFT = 8.0
"""About how much more a ramp or a bend costs than a step."""
_JOINED, _TRIED = 6, 12
"""A ramp may stand for so many events, and so many such ramps are tried at once."""
_LONGEST_RAMP = 8
"""A ramp takes at most the series' length over this. Anything slower is a trend."""


def edges(model: Model, shortest: int) -> tuple[Ints, Floats]:
    """The steps that white noise would ask for, and their gains: the peaks of moving sums, from the narrowest up."""
    n, moves = model.n, np.abs(np.diff(model.values))
    usual = np.minimum(moves, 1.5 * np.quantile(moves, 0.8, axis=1, keepdims=True)).mean(axis=1)
    variance = np.pi / 4 * usual**2 + np.mean(model.floor)
    sums = np.pad(model.values.cumsum(axis=1), ((0, 0), (1, 0)))
    heights, width = np.zeros(n + 1), shortest
    while 2 * width <= n:
        contrasts = sums[:, 2 * width :] - 2 * sums[:, width:-width] + sums[:, : -2 * width]
        saved = np.pad(1 / variance @ contrasts**2 / (2 * width), width)
        peaks = (saved == maximum_filter1d(saved, 2 * width - 1)) & (saved > chdtri(model.d, width / n / 4))
        peaks[1:] &= saved[1:] > saved[:-1]
        peaks &= maximum_filter1d(heights, 2 * width - 1) == 0
        heights[peaks] = saved[peaks]
        width *= 2
    places = np.flatnonzero(heights) if heights.max() > chdtri(model.d, 0.03 / n) else np.zeros(0, np.int64)
    return places, heights[places]


def added(fit: Fit, shortest: int, shapes: Sequence[Shape], least: float) -> Ints:
    """The events, with the best new one in each gap if that pays; or else the best of all, if worth the `least`."""
    n, count = fit.model.n, len(fit.events)
    candidates, blocks = [ev.NONE], _SOFT_PLACES + count
    if "step" in shapes:
        candidates.append(_peaks(fit, 1, _PLACES + 8 * count))
    if "ramp" in shapes:
        widths = np.r_[_widths(n)[:4], _widths(n)[5::3]]
        candidates += [_peaks(fit, width, blocks) for width in widths[widths <= n // _LONGEST_RAMP].tolist()]
    if "bend" in shapes:
        starts = np.arange(1, blocks) * n // blocks
        candidates.append(np.c_[starts, np.full_like(starts, n)])
    tried = np.vstack(candidates)
    places = ev.positions(tried, n)
    after = np.searchsorted(fit.positions, places)
    bounds = np.r_[0, fit.positions, n]
    room = np.minimum(places - bounds[after], bounds[after + 1] - places) >= shortest
    tried, after = tried[room], after[room]
    if not len(tried):
        return fit.events
    gaps = np.arange(count + 1)
    worth = _worth(fit, tried, after, np.array([gaps - 1, gaps, np.full_like(gaps, -1)]))
    best = _best_of_each(worth, after)
    best = best[worth[best] >= max(least, min(0, worth.max()))]
    return ev.in_order(np.vstack([fit.events, tried[best]]), n)


def _peaks(fit: Fit, width: int, blocks: int) -> Ints:
    """In each block of starts, the event of this width that has the largest product with the residuals."""
    sums, count = fit.left.sums, fit.model.n - width - 1
    heights = 1 / fit.variance @ (sums[:, 1 + width : 1 + width + count] - sums[:, 1 : 1 + count]) ** 2
    size = -(-count // blocks)
    heights = np.concatenate([heights, np.full(-count % size, -1)]).reshape(-1, size)
    starts = 1 + heights.argmax(axis=1) + size * np.arange(len(heights))
    return np.asarray(np.c_[starts, starts + width])


def moved(fit: Fit, shortest: int, gradual: bool, first: int) -> Ints:
    """The events with every second one, from the `first`, at its best place and in its best shape."""
    n, own = fit.model.n, np.arange(first, len(fit.events), 2)
    tried = nearby(fit, own, gradual)
    places, bounds = ev.positions(tried, n), np.r_[0, fit.positions, n]
    low, high = bounds[own, None], bounds[own + 2, None]
    # A ramp may take in its neighbours, which then have nothing left to explain.
    ramps = (ev.widths(tried) > 1) & ~ev.are_bends(tried, n)
    margin = np.where(ramps, 0, shortest)
    allowed = (places - low >= margin) & (high - places >= margin) & (np.minimum(places, n - places) >= shortest)
    allowed &= (tried[..., 0] > 0) & (tried[..., 1] <= n) & (ev.widths(tried) > 0)
    allowed &= ~ramps | (ev.widths(tried) <= n // _LONGEST_RAMP)
    allowed[:, 0] = True
    tried, index = tried[allowed], own[np.nonzero(allowed)[0]]
    events = fit.events.copy()
    events[own] = tried[_best_of_each(_worth(fit, tried, index, around(len(fit.events))), index)]
    return ev.in_order(events, n)


def joined(fit: Fit) -> Ints:
    """The events, with the few neighbours that one ramp would best stand for made into that ramp."""
    n, events, signs = fit.model.n, fit.events, np.sign(fit.sizes[0])
    tried = []
    for first in range(len(events)):
        for last in range(first + 1, min(first + _JOINED, len(events))):
            start, end = events[first : last + 1, 0].min(), events[first : last + 1, 1].max()
            before, after = (end - start) // (2 * (last - first + 1)) * (ev.widths(events[[first, last]]) == 1)
            if signs[last] != signs[first] or end - start > n // _LONGEST_RAMP or end + after >= n:
                break
            tried.append((first, last, [max(start - before, 1), end + after]))
    best, most = events, -_SOFT
    for first, last, ramp in sorted(tried, key=lambda each: fit.wald[each[0] : each[1] + 1].min())[:_TRIED]:
        fewer = np.vstack([events[:first], ramp, events[last + 1 :]])
        worth = (last - first) * float(fit.price(np.log(n / 8))) - fit.lost_by(fewer)
        best, most = (fewer, worth) if worth > most else (best, most)
    return best


def profiles(fit: Fit, shortest: int) -> list[tuple[Ints, Floats]]:
    """For each event, other positions between its neighbours, and the deviance that it would lose by moving there."""
    n, count, shifts = fit.model.n, len(fit.events), offsets(fit.model.n)
    tried = fit.events[:, None] + shifts[:, None]
    tried[ev.are_bends(fit.events, n), :, 1] = n
    places, bounds = fit.positions[:, None] + shifts, np.r_[0, fit.positions, n]
    allowed = (places - bounds[:-2, None] >= shortest) & (bounds[2:, None] - places >= shortest)
    allowed = (allowed & (tried[..., 0] > 0) & (tried[..., 1] <= n)) | (shifts == 0)
    saved = np.zeros(allowed.shape)
    saved[allowed] = gains(fit, tried[allowed], np.nonzero(allowed)[0], around(count))
    losses = (saved[:, shifts == 0] - saved).clip(min=0) * (fit.evidence / (fit.wald + 1e-300))[:, None]
    return [(places[i, allowed[i]], losses[i, allowed[i]]) for i in range(count)]


def nearby(fit: Fit, own: Ints, gradual: bool) -> Ints:
    """For each of the events `own`: itself, steps around it, and if `gradual` ramps and bends too."""
    n, events, centres = fit.model.n, fit.events[own], fit.positions[own, None]
    tried = [events[:, None], ev.steps(centres + offsets(n))]
    if gradual:
        widths = _widths(n)[:, None]
        starts = centres + (widths * np.arange(-2, 3) // 4 - widths // 2).ravel()
        tried.append(np.stack([starts, starts + widths.repeat(5)], axis=-1))
        nudges = np.maximum(ev.widths(events)[:, None] // [n, 16, 6], [1, 2, 3])
        nudges = np.hstack([nudges, -nudges])
        tried += [events[:, None] + nudges[..., None] * np.array(ends) for ends in ([1, 0], [0, 1], [1, 1], [1, -1])]
        starts = centres + offsets(n)[::2]
        tried.append(np.stack([starts, np.full_like(starts, n)], axis=-1))
    return np.concatenate(tried, axis=1)


@lru_cache(maxsize=32)
def offsets(n: int) -> Ints:
    """Distances to each side, up to n: all the short ones, and then ever fewer."""
    distances = np.unique(np.round(1.12 ** np.arange(np.log(n) / np.log(1.12))).astype(np.int64))
    return np.asarray(np.r_[-distances[::-1], 0, distances])


@lru_cache(maxsize=32)
def _widths(n: int) -> Ints:
    """The widths of the ramps that are tried, two to an octave."""
    return np.union1d([2, 3, 5, 7], np.round(2 ** np.arange(2, np.log2(n / _LONGEST_RAMP), 0.5))).astype(np.int64)


def around(count: int) -> Ints:
    """For each of so many events, the indices of the one before it, the one after it, and itself."""
    return np.asarray(np.arange(count) + np.array([[-1], [1], [0]]))


def _worth(fit: Fit, tried: Ints, slots: Ints, neighbours: Ints) -> Floats:
    """About what each candidate would save in the score."""
    surcharge = np.where(ev.widths(tried) == 1, 0, _SOFT)
    return np.asarray(gains(fit, tried, slots, neighbours) - surcharge - fit.price(np.log(fit.model.n / 8)))


def _best_of_each(values: Floats, labels: Ints) -> Ints:
    """For each label in order, the index of its highest value."""
    order = np.lexsort((-values, labels))
    return np.asarray(order[np.unique(labels[order], return_index=True)[1]])


def weakest(strength: Floats, below: float) -> Ints:
    """The indices of the events whose strength is at most `below`, and less than both their neighbours'."""
    padded = np.r_[np.inf, strength, np.inf]
    return np.flatnonzero((strength <= below) & (strength < padded[:-2]) & (strength <= padded[2:]))
