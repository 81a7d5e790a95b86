"""The rows at which a column's seasons change their size. Each must beat a season that drifts, under the one score."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.model.noise import Filter
from scanb_plugins.core.model.terms import Terms
from scanb_plugins.core.null.rates import log_local
from scanb_plugins.core.search.relations import Profile, Shift

_CYCLES = 2
"""A size lasts for at least so many cycles."""
_PRIOR = 0.003
"""Its prior weight beside a step's. Real seasons drift, and faint drift is hard to tell from a small new size."""
_HOPEFUL, _KEPT = 20.0, math.log(0.05)
"""The deviance at which a new size is fitted, and the log p-value at which it stays."""


def resized(terms: Terms, fit: Fit, fitted: Callable[[Terms, Fit], Fit]) -> tuple[Terms, Fit, list[Shift]]:
    """Add new sizes for as long as they are significant. `fitted` carries a fit's events over to other terms."""
    shifts: list[Shift] = []
    while (
        terms.periods
        and (profile := _profile(terms, terms.best(fit), terms.best(fit)))
        and profile.total.max() > _HOPEFUL
    ):
        at = int(profile.places[profile.total.argmax()])
        trial = fitted(more := replace(terms, resizes=tuple(sorted([*terms.resizes, at]))), fit)
        saved = terms.score(terms.best(fit)) - more.score(more.best(trial))
        saved /= 1 + more.drifts  # as for a kernel, slow noise that is left beside a break counts as overdispersion
        profile = _profile(terms, terms.best(fit), more.best(trial)) or profile
        # The places are those of a step that moves the column by as much in each row.
        mu_squared = profile.total.max() * (1 / at + 1 / (fit.series.n - at))
        log_places = math.log1p(fit.series.n * math.exp(log_local(np.array(mu_squared + 1e-12)))) - math.log(_PRIOR)
        shift = Shift(at, max(saved, 0), 1, log_places, profile, "season")
        if shift.log_p > _KEPT:
            break
        terms, fit, shifts = more, trial, [*shifts, shift]
    return terms, fit, shifts


def _profile(terms: Terms, fit: Fit, noise: Fit) -> Profile | None:
    """What a new size would save at each row that has room for one, in the `noise` of a fit but with no drift."""
    series, least = fit.series, math.ceil(_CYCLES * min(terms.periods[-1], max(terms.periods[0], len(terms.raw) / 12)))
    bounds = np.array([0, *terms.resizes, series.n])
    stretches = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    rows = np.arange(series.n)
    places = rows[np.minimum(rows - bounds[stretches], bounds[stretches + 1] - rows) >= least]
    if not len(places) or not np.ptp(terms.cycle):
        return None
    whitening = Filter(series.spectra.unbanded(noise.noise.bands))
    errors, shape = whitening.innovations(np.array([fit.residuals, terms.cycle])) * np.sqrt(series.weights)

    def sides(products: Floats) -> tuple[Floats, Floats]:
        sums = np.append(0, products.cumsum())
        return sums[places] - sums[bounds[stretches[places]]], sums[bounds[stretches[places] + 1]] - sums[places]

    (before, after), (first, second) = sides(errors * shape), sides(shape**2 + 1e-300)
    saved = (before / first - after / second) ** 2 / (1 / first + 1 / second) / noise.variance
    return Profile(places, saved, saved)
