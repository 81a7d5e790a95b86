"""One event in place of a run of them: a ramp, a bend, a step through a lag, or a jump that fades."""

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.model.gains import Slots
from scanb_plugins.core.search import moves

_LONGEST, _RUNS = 6, 12
"""One event may stand for so many, and at least so many such runs are tried at once."""
_SHAPELY = 40.0
"""An event that saves less deviance shows no shape but a step's or a ramp's."""
_SLOW = 8.0
"""Noise in which so many samples are worth one may be standing in for an event's shape."""
_SEEN = 7.0
"""The square of a mean residual, in standard errors, that hints at another shape."""
_QUICKEST_LAG, _QUICKEST_FADE = 0.7, 3.0
"""The least time constants. A quicker approach is a step, and a quicker fade is a spike."""
_COARSE = 0.1
"""The first, coarse grid of time constants loses at most about this share of what an event saves."""
_ZOOMS = (1.25, 1.07, 1.02)
"""The ratios between the time constants in the finer grids that follow."""
_SHIFTS, _POWERS = np.repeat([-1, 0, 1], 5), np.tile([-2, -1, 0, 1, 2], 3)


def reshaped(fit: Fit, shortest: int) -> Ints:
    """The events, with each run that one event of another shape may tell better replaced by that."""
    firsts, stops = _runs(fit)
    if not len(firsts):
        return fit.events
    n, slots = fit.series.n, Slots(fit, firsts, stops)
    spent = np.append(0, moves.prices(fit.events, n).cumsum())
    asked = slots.losses - (spent[stops] - spent[firsts])

    def best_of(tried: Ints, runs: Ints) -> tuple[Ints, Floats]:
        """The best in each row, and what it would take off the score."""
        constants = ev.time_constants(tried)
        least = np.where(ev.widths(tried) == 1, _QUICKEST_FADE, _QUICKEST_LAG * (constants > 0))
        allowed = moves.fitting(fit, tried, firsts[runs], stops[runs], shortest)
        allowed &= (constants >= least) & (constants <= n / moves.LONGEST_RAMP)
        worth = np.full(allowed.shape, -np.inf)
        worth[allowed] = slots.gains(tried[allowed], runs[np.nonzero(allowed)[0]]) - moves.prices(tried[allowed], n)
        return tried[np.arange(len(runs)), worth.argmax(axis=1)], worth.max(axis=1) - asked[runs]

    best, worth = best_of(_coarse(fit, firsts, stops), np.arange(len(firsts)))
    # Some exponentials are nearly steps, so one that would replace a lone step must save as much already.
    lone = (stops - firsts == 1) & ev.are_steps(fit.events[firsts])
    runs = np.flatnonzero((best[:, 2] > 0) & (worth > -moves.SOFT - _COARSE * slots.losses * ~lone))
    for ratio in _ZOOMS if len(runs) else ():
        constants, fading = ev.time_constants(best[runs, None]), ev.widths(best[runs, None]) == 1
        starts = best[runs, :1] + _SHIFTS * np.ceil((ratio - 1) * constants * ~fading / 2 + 1e-9).astype(np.int64)
        best[runs], worth[runs] = best_of(ev.exponentials(starts, constants * ratio**_POWERS, fading), runs)

    # A slow noise may be standing in for the new shape, so a run is replaced even at a small loss.
    kept, touched, new = np.ones(len(fit.events), bool), np.zeros(len(fit.events) + 1, bool), []
    for run in np.argsort(-worth, kind="stable").tolist():
        first, stop = firsts[run], stops[run]
        least = -moves.SOFT - _COARSE**2 * slots.losses[run] if fit.noise.choice or stop > first + 1 else 0
        refitted = stop == first + 1 and fit.events[first, 2]
        if worth[run] > (0.1 if refitted else least) and not touched[first : stop + 1].any():
            kept[first:stop], touched[first : stop + 1] = False, True
            new.append(best[run])
    return ev.in_order(np.vstack([fit.events[kept], *new]), n)


def _runs(fit: Fit) -> tuple[Ints, Ints]:
    """Each plain event alone, and the few runs that are most likely one event: all but the first go the same way."""
    n, wald, rising = fit.series.n, fit.wald.tolist(), (fit.sizes > 0).tolist()
    positions, paying, runs = fit.positions.tolist(), (fit.wald > fit.prices).tolist(), []
    for first in range(len(wald)):
        for last in range(first + 1, min(first + _LONGEST, len(wald))):
            if rising[last] != rising[first + 1] or 2 * (positions[last] - positions[first]) > n:
                break
            if paying[first] and paying[last]:
                runs.append((min(wald[first : last + 1]), first, last + 1))
    alone = [(first, first + 1) for first in np.flatnonzero((fit.wald > _SHAPELY) & _unsettled(fit)).tolist()]
    chosen = np.array([*alone, *(run[1:] for run in sorted(runs)[: _RUNS + len(wald)])], np.int64).reshape(-1, 2)
    return chosen[:, 0], chosen[:, 1]


def _unsettled(fit: Fit) -> Ints | bool:
    """Which events may have another shape: all but steps in quick noise with nothing to be seen just after them."""
    if fit.inflation > _SLOW:
        return True
    sums, starts = np.append(0, fit.residuals.cumsum()), fit.events[:, :1]
    ends = np.clip(starts + np.append(-2, 2 ** np.arange(fit.series.n.bit_length() - 2)), 0, fit.series.n)
    errors = np.abs(ends - starts) * fit.inflation * fit.residuals.var()
    return np.asarray(np.any((sums[ends] - sums[starts]) ** 2 > _SEEN * errors, axis=1) | ~ev.are_steps(fit.events))


def _coarse(fit: Fit, firsts: Ints, stops: Ints) -> Ints:
    """A row for each run: a ramp across it, bends in it, approaches about as long, and fades that end in time."""
    n, count, first, last = fit.series.n, (stops - firsts)[:, None], fit.events[firsts], fit.events[stops - 1]
    start, end = first[:, :1], np.maximum(first[:, 1:2], last[:, 1:2])
    margin = (end - start) // (2 * count) * (count > 1)
    ramp = ev.ramps(
        np.maximum(start - margin * (ev.widths(first) == 1)[:, None], 1), end + margin * (ev.widths(last) == 1)[:, None]
    )
    ramp[count == 1] = 0
    span = np.clip(end - start, 4, max(n // 4, 4))
    lead = np.maximum(np.minimum(first[:, 1:2] - start, span) // 6, 1)
    approaches = ev.exponentials(
        start + lead * np.repeat([-1, 0, 1], 4), span * np.tile([0.18, 0.32, 0.55, 1], 3), False
    )
    slowest = np.minimum((moves.bounds_of(fit)[stops + 1, None] - start) / 2, n / moves.LONGEST_RAMP).clip(min=1)
    constants = _QUICKEST_FADE * (slowest / _QUICKEST_FADE) ** np.linspace(0, 1, 6)
    bends = ev.ramps(start + (last[:, :1] - start) * np.arange(-1, 7) // 5, n)
    return np.concatenate(
        [
            ramp,
            bends * (count > 1)[..., None],
            approaches,
            ev.exponentials(fit.positions[firsts, None], constants, True),
        ],
        axis=1,
    )
