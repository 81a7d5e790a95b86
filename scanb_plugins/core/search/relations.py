"""How a column follows its drivers: the curves in their effects, and the rows at which those change."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import betainc

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.model.terms import Terms
from scanb_plugins.core.null.law import log_chi_squared

_CURVIEST = 12
"""The highest degree of a driver's effect."""
_PLACES = 400
_SPELL = 12
"""A relation lasts for at least so many rows, and three for each coefficient."""
_EVENTS = 32
_HOPEFUL, _KEPT = math.log(0.3), math.log(0.05)
"""The log p-values at which a shift is fitted, and at which it stays."""
_STRETCHES = 24
_FEWEST, _PLAIN = 5, 0.005
"""An alarm is put down to a driver if it rests on so many rows, which follow that driver at this level."""


class Profile(NamedTuple):
    """What a shift at each of some `places` saves with a step there, and what it saves beyond that step."""

    places: Ints
    total: Floats
    own: Floats


class Shift(NamedTuple):
    """A new relation or season from the row `at`, which saves the deviance `evidence` with so many coefficients."""

    at: int
    evidence: float
    freedom: int
    log_places: float
    profile: Profile
    kind: str = "relation"

    @property
    def log_p(self) -> float:
        """It allows for the search."""
        return log_chi_squared(self.evidence, self.freedom) + self.log_places


def curved(terms: Terms) -> Terms:
    """The terms with a curve for each driver that lowers the score by one. The innovations propose its degree."""
    if not terms.drivers:
        return terms
    n = len(terms.raw)
    for driver in terms.drivers.kept.tolist():
        drivers, fit = terms.drivers, terms.unchanged
        assert drivers
        if (most := min(_CURVIEST, n // 20, len(np.unique(drivers.values[:, driver])) - 1)) < 2:
            continue
        basis = np.linalg.qr(fit.noise.filter.innovations(drivers.powers(driver, most)).T)[0]
        left = np.maximum(1 - np.cumsum((fit.innovations @ basis) ** 2) / (n * fit.variance), 1e-12)
        schwarz = n * np.log(left) + math.log(n) * np.arange(1, most)
        if schwarz.min() < 0:
            curves = (*drivers.curves, (driver, 2 + int(schwarz.argmin())))
            bent = replace(terms, drivers=replace(drivers, curves=curves))
            terms = min(terms, bent, key=lambda each: each.score(each.unchanged))
    return terms


def related(
    terms: Terms, fit: Fit, fitted: Callable[[Terms], Fit], shortest: int, among: Ints | None = None
) -> tuple[Terms, Fit, list[Shift]]:
    """Add shifts for as long as they are significant. `fitted` finds the events beside any terms.

    With `among`, only those rows are tried.
    """
    shifts: list[Shift] = []
    while terms.drivers and len(terms.drivers.rows):
        count, n = len(terms.drivers.kept) - sum(each.freedom for each in shifts), fit.series.n
        least = max(shortest, _SPELL, 3 * count)
        places = np.arange(least, n - least + 1) if among is None else among[(among >= least) & (among <= n - least)]
        for shift in shifts:
            places = places[np.abs(places - shift.at) >= least]
        if not len(places):
            break
        profile = _Scan(terms, terms.best(fit)).profile(places)
        at = int(profile.places[profile.own.argmax()])
        if log_chi_squared(profile.own.max(), count) + _log_places(profile.own.max(), count, n / least) > _HOPEFUL:
            break
        trial = fitted(more := _shifted(terms, at))
        scan = _Scan(more, more.best(trial), without=at)  # the noise no longer stands in for the shift
        profile = scan.profile(places[np.abs(places - at) <= _room(shifts, at, n)])
        if at != (at := int(profile.places[profile.total.argmax()])):
            trial = fitted(more := _shifted(terms, at))
        assert more.drivers
        if not (freedom := len(more.drivers.moved(at))):
            break
        saved = max(_beside_step(terms, fit, at) - _beside_step(more, trial, at), 0)
        evidence = min(saved, float(profile.own[profile.total.argmax()]) / scan.inflation(at))
        shift = Shift(at, evidence, freedom, _log_places(evidence, freedom, n / least), profile)
        if shift.log_p > _KEPT:
            break
        terms, fit, shifts = more, trial, [*shifts, shift]
    return terms, fit, shifts


def followed(left: Floats, drivers: Floats, weights: Floats, taps: Floats) -> tuple[int, float] | None:
    """The driver that a few residuals plainly follow beside their own level, and their slope on it."""
    if len(left) < _FEWEST:
        return None
    rows = np.c_[left, drivers]
    rows = lfilter(np.append(1, -taps), 1, rows - rows[0], axis=0) * weights[:, None]
    rows -= np.outer(weights, weights @ rows) / (weights @ weights)
    squares, products = np.sum(rows**2, axis=0) + 1e-300, rows[:, 0] @ rows[:, 1:]
    shares = products**2 / squares[0] / squares[1:]
    best = int(shares.argmax())
    tail = betainc((len(left) - 2) / 2, 0.5, 1 - min(shares[best], 1))
    return (best, float(products[best] / squares[1 + best])) if tail * len(shares) < _PLAIN else None


def _room(shifts: list[Shift], at: int, n: int) -> int:
    return min((abs(each.at - at) for each in shifts), default=n)


def _shifted(terms: Terms, at: int) -> Terms:
    assert terms.drivers
    return replace(terms, drivers=replace(terms.drivers, shifts=tuple(sorted([*terms.drivers.shifts, at]))))


def _log_places(evidence: float, freedom: int, parts: float) -> float:
    """The distinct shifts in a scan that leaves out one of so many `parts` at each end (DeLong, 1981)."""
    return math.log1p(max(evidence - freedom, 1) * math.log(max(parts - 1, 1)))


def _beside_step(terms: Terms, fit: Fit, at: int) -> float:
    """The score with a step at a row for nothing, since drivers that have moved could stand in for one."""
    best = terms.best(fit)
    others = best.events[np.abs(best.positions - at) > 1]
    stepped = best.with_events(ev.in_order(np.vstack([others, ev.steps(np.array([at]))]), fit.series.n))
    price = float(stepped.prices[stepped.positions == at][0])
    return min(terms.score(best), terms.score(stepped) - price)


class _Scan:
    """A fit's column and regressors through its noise's filter, `without` one of its shifts."""

    def __init__(self, terms: Terms, fit: Fit, without: int | None = None) -> None:
        drivers, series = terms.drivers, fit.series
        assert drivers
        used, far = series.used[fit.degree] > 0, np.ones(len(fit.events), bool)
        values = fit.residuals.copy()
        if without is not None:
            moved, far = drivers.moved(without), np.abs(fit.positions - without) > _SPELL
            used[moved] = False
            values += (terms.pilot + fit.effects[: len(terms.pilot)])[moved] @ drivers.rows[moved]
            values += ev.curve(fit.events[~far], fit.sizes[~far], series.n)
        events = fit.events[far][:_EVENTS]
        rows = np.vstack([values, series.terms[used], ev.rows(events, series.n)])
        weights = np.sqrt(series.weights) * np.ones(series.n)
        whitened = fit.noise.filter.innovations(rows) * weights
        self.basis = np.linalg.qr(np.vstack([weights, whitened[1:]]).T)[0]
        self.errors = whitened[0] - self.basis @ (whitened[0] @ self.basis)
        self.drivers = np.vstack([weights, whitened[1 : 1 + np.count_nonzero(drivers.kept < len(drivers.scale))]]).T
        self.variance = max(fit.variance, float(np.mean((fit.innovations * weights) ** 2)))

    def profile(self, places: Ints) -> Profile:
        """At some of the places, and at all of those near the best."""
        stride = -(-len(places) // _PLACES)
        rough = self._at(places[::stride])
        if stride == 1:
            return rough
        best = stride * int(rough.total.argmax())
        return self._at(np.union1d(places[::stride], places[max(best - stride, 0) : best + stride]))

    def _at(self, places: Ints) -> Profile:
        count, every = self.drivers.shape[1], np.c_[self.errors, self.drivers, self.basis]
        edges = np.append(0, places).tolist()
        sums = np.cumsum([self.drivers[a:b].T @ every[a:b] for a, b in pairwise(edges)], axis=0)
        scores, shared = sums[..., :1], sums[..., 1 + count :]
        information = sums[..., 1 : 1 + count] - shared @ shared.mT + np.diag(1e-6 * np.sum(self.drivers**2, axis=0))
        saved = np.linalg.solve(np.linalg.cholesky(information), scores)[..., 0] ** 2 / self.variance
        return Profile(places, saved.sum(axis=1), saved[:, 1:].sum(axis=1))

    def inflation(self, at: int) -> float:
        """By how much the shift's score varies more than the noise says: the sandwich, over rows and over stretches."""
        added = self.drivers * (np.arange(len(self.errors)) < at)[:, None]
        added -= self.basis @ (self.basis.T @ added)
        step, slopes = added[:, 0], added[:, 1:]
        errors = self.errors - step * (step @ self.errors) / (step @ step)
        slopes = slopes - np.outer(step, step @ slopes) / (step @ step)
        effect = slopes @ np.linalg.lstsq(slopes, errors, rcond=1e-6)[0]
        scores, expected = effect * (errors - effect), self.variance * (effect @ effect) + 1e-300
        totals = np.add.reduceat(scores, np.arange(0, len(scores), -(-len(scores) // _STRETCHES)))
        return max(1.0, scores @ scores / expected, totals @ totals / expected / (1 + math.sqrt(2 / _STRETCHES)))
