"""The sets of events that the search tries: a start, and from any fit more events, moved ones and fewer."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import chdtri

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.kernel.statistic import contrasts
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.events import Shape
from scanb_plugins.core.model.fit import Fit, price
from scanb_plugins.core.model.gains import Slots
from scanb_plugins.core.model.series import Series

_PLACES, _SOFT_PLACES = 256, 24
"""New steps are tried at the best place in each of so many blocks, and new ramps and bends in so many."""
_FINE = 32
"""An edge between wide blocks is tried at so many places in each."""
SOFT = 8.0
"""About how much more any other shape costs than a step."""
LONGEST_RAMP = 8
"""A ramp takes at most the series' length over this. Anything slower is a trend."""


def edges(series: Series, shortest: int) -> tuple[Ints, Floats]:
    """The steps that first-order noise would ask for, and their gains: the peaks of moving sums, the narrowest first.

    That noise is measured on the differences at lags 1 and 2, which steps hardly touch. Its root is taken a little low,
    since an edge that is not proposed is seldom found later.
    """
    n, values, floor = series.n, series.values, 2 * np.mean(series.floor)
    one, two = (np.pi / 2 * _usual(values[lag:] - values[:-lag]) ** 2 + floor for lag in (1, 2))
    root = float(np.clip(two / one - 1.1 - 3 / n**0.5, 0, 0.999)) if series.memory != "none" else 0.0
    sums = np.append(0, values.cumsum())
    places, heights, width = np.zeros(0, np.int64), np.zeros(0), shortest
    while 2 * width <= n:
        # The variance of a block's total less the next one's, under an autoregression with that root.
        fade, stride = root**width, max(1, width // _FINE)
        variance = one * (width * (1 + root) / (1 - root) ** 2 - root * (1 - fade) * (3 - fade) / (1 - root) ** 3)
        saved = contrasts(sums, width, stride) ** 2 * (2 * width / variance)
        if saved.max() > (least := chdtri(1, width / n / 4)):
            peaks = (saved == maximum_filter1d(saved, 2 * width // stride - 1)) & (saved > least)
            peaks[1:] &= saved[1:] > saved[:-1]
            new = width + stride * np.flatnonzero(peaks)
            apart = np.searchsorted(known := np.sort(places), new + width) == np.searchsorted(
                known, new - width, "right"
            )
            places, heights = np.append(places, new[apart]), np.append(heights, saved[peaks][apart])
        width *= 2
    order = np.argsort(places)[: None if heights.max(initial=0) > chdtri(1, 0.03 / n) else 0]
    return places[order], heights[order]


def _usual(differences: Floats) -> float:
    sizes, at = np.abs(differences), len(differences) * 4 // 5
    return float(np.minimum(sizes, 1.5 * np.partition(sizes, at)[at]).mean())


def added(fit: Fit, shortest: int, shapes: Sequence[Shape], least: float) -> Ints:
    """The events, with the best new one in each gap if that pays; or else the best of all, if worth the `least`."""
    n, count = fit.series.n, len(fit.events)
    candidates, blocks = [ev.NONE], _SOFT_PLACES + count
    if "step" in shapes:
        candidates.append(_peaks(fit, np.ones(1, np.int64), _PLACES + 8 * count))
    if "ramp" in shapes:
        widths = np.concatenate([_widths(n)[:4], _widths(n)[5::3]])
        candidates.append(_peaks(fit, widths[widths <= n // LONGEST_RAMP], blocks))
    if "bend" in shapes:
        candidates.append(ev.ramps(np.arange(1, blocks) * n // blocks, n))
    tried = np.concatenate(candidates)
    places = ev.positions(tried, n)
    after, bounds = np.searchsorted(fit.positions, places), bounds_of(fit)
    room = np.minimum(places - bounds[after], bounds[after + 1] - places) >= shortest
    tried, after = tried[room], after[room]
    if not len(tried):
        return fit.events
    gaps = np.arange(count + 1)
    worth = Slots(fit, gaps, gaps).gains(tried, after) - prices(tried, n)
    best = best_of_each(worth, after)
    best = best[worth[best] >= max(least, min(0, worth.max()))]
    return ev.in_order(np.concatenate([fit.events, tried[best]]), n)


def _peaks(fit: Fit, widths: Ints, blocks: int) -> Ints:
    """For each width and each block of starts, the event that has the largest product with the residuals."""
    n, sums = fit.series.n, fit.left.sums
    size = -(-(n - 2) // blocks)
    heights = np.full((len(widths), size * -(-(n - 2) // size)), -1.0)
    for row, width in zip(heights, widths.tolist(), strict=True):
        row[: n - width - 1] = np.abs(sums[1 + width : n] - sums[1 : n - width])
    by_block = heights.reshape(len(widths), heights.shape[1] // size, size)
    starts = 1 + by_block.argmax(axis=2) + size * np.arange(by_block.shape[1])
    return ev.ramps(starts, starts + widths[:, None])[by_block[..., 0] >= 0]


def moved(fit: Fit, shortest: int, gradual: bool, first: int) -> Ints:
    """The events with every second one, from the `first`, at its best place and in its best straight shape."""
    own, events = np.arange(first, len(fit.events), 2), fit.events.copy()
    tried = _nearby(fit, own, gradual)
    allowed = fitting(fit, tried, own, own + 1, shortest)
    allowed[:, 0] = True
    tried, slots = tried[allowed], np.nonzero(allowed)[0]
    worth = Slots(fit, own, own + 1).gains(tried, slots) - prices(tried, fit.series.n)
    events[own] = tried[best_of_each(worth, slots)]
    return ev.in_order(events, fit.series.n)


def fitting(fit: Fit, tried: Ints, firsts: Ints, stops: Ints, shortest: int) -> Ints:
    """Which of the events in each row have room in place of the fit's own, from one of `firsts` to one of `stops`."""
    n, bounds = fit.series.n, bounds_of(fit)
    places, widths, ends = ev.positions(tried, n), ev.widths(tried), tried[..., 1]
    # A ramp may take in its neighbours, which then have nothing left to explain.
    ramps = (widths > 1) & (ends < n)
    room = np.minimum(places - bounds[firsts, None], bounds[stops + 1, None] - places) >= shortest * ~ramps
    inside = (tried[..., 0] > 0) & (ends + (tried[..., 2] > 0) <= n) & (np.minimum(places, n - places) >= shortest)
    return np.asarray(room & inside & (widths > 0) & (widths * ramps <= n // LONGEST_RAMP))


def profiles(fit: Fit, shortest: int) -> list[tuple[Ints, Floats]]:
    """For each event, other positions between its neighbours, and the deviance that it would lose by moving there."""
    n, own, shifts = fit.series.n, np.arange(len(fit.events)), offsets(fit.series.n)
    tried: Ints = fit.events[:, None] + ev.ramps(shifts, shifts)
    tried[ev.are_bends(fit.events, n), :, 1] = n
    allowed = fitting(fit, tried, own, own + 1, shortest) | (shifts == 0)
    saved, places = np.zeros(allowed.shape), fit.positions[:, None] + shifts
    saved[allowed] = Slots(fit, own, own + 1).gains(tried[allowed], np.nonzero(allowed)[0])
    losses = np.maximum(saved[:, shifts == 0] - saved, 0) * (fit.evidence / (fit.wald + 1e-300))[:, None]
    return [(places[i, allowed[i]], losses[i, allowed[i]]) for i in own]


def _nearby(fit: Fit, own: Ints, gradual: bool) -> Ints:
    """For each of the events `own`: itself, steps around it, and if `gradual` ramps and bends too."""
    n, events = fit.series.n, fit.events[own, None]
    around = _around(n)[: None if gradual else len(offsets(n))] + fit.positions[own, None, None] * [1, 1, 0]
    around[..., 1] = np.minimum(around[..., 1], n)
    if not gradual or ev.are_steps(events).all():
        return np.concatenate([events, around], axis=1)
    nudges = np.maximum(ev.widths(events) // [n, 16, 6], [1, 2, 3])[..., None, None] * _NUDGES
    return np.concatenate([events, around, events * [1, 1, 0] + nudges.reshape(len(own), -1, 3)], axis=1)


_NUDGES = np.array([[start, end, 0] for start in (-1, 0, 1) for end in (-1, 0, 1) if start or end])


@lru_cache(maxsize=32)
def _around(n: int) -> Ints:
    """The steps, ramps and bends that are tried around position 0."""
    widths = _widths(n)[:, None]
    starts = widths * np.arange(-2, 3) // 4 - widths // 2
    ramps = ev.ramps(starts, starts + widths).reshape(-1, 3)
    return np.concatenate([ev.steps(offsets(n)), ramps, ev.ramps(offsets(n)[::2], n)])


@lru_cache(maxsize=32)
def offsets(n: int) -> Ints:
    """Distances to each side, up to n: all the short ones, and then ever fewer."""
    distances = np.unique(np.round(1.12 ** np.arange(np.log(n) / np.log(1.12))).astype(np.int64))
    return np.asarray(np.r_[-distances[::-1], 0, distances])


@lru_cache(maxsize=32)
def _widths(n: int) -> Ints:
    """The widths of the ramps that are tried, two to an octave."""
    return np.union1d([2, 3, 5, 7], np.round(2 ** np.arange(2, np.log2(n / LONGEST_RAMP), 0.5))).astype(np.int64)


def bounds_of(fit: Fit) -> Ints:
    """The series' ends, with the events' positions between them."""
    return np.concatenate([[0], fit.positions, [fit.series.n]])


def prices(events: Ints, n: int) -> Floats:
    """About what each event would cost in the score."""
    return np.asarray(price(np.log(n / 8)) + SOFT * ~ev.are_steps(events))


def best_of_each(values: Floats, labels: Ints) -> Ints:
    """For each label in order, the index of its highest value."""
    order = np.lexsort((-values, labels))
    return np.asarray(order[np.diff(labels[order], prepend=-1) > 0])


def weakest(strength: Floats, below: float) -> Ints:
    """The indices of the events whose strength is at most `below`, and less than both their neighbours'."""
    padded = np.concatenate([[np.inf], strength, [np.inf]])
    return np.flatnonzero((strength <= below) & (strength < padded[:-2]) & (strength <= padded[2:]))
