"""The p-value of each event in a fit, from a ladder of sets that have ever fewer."""

import math
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.null.law import log_chi_squared

_SURE = -20.0
"""Under this log p-value events leave the ladder many at a time, which changes only how sure they are."""
_HEAVIEST = 5.0
"""Student's deviance grows as the log of an error, so the ratio of a tail to its density stops growing about here."""


def log_pvalues(top: Fit, unchanged: Fit) -> Floats:
    """For each event, the log of the least level at which it belongs to a significant set.

    The weakest events are dropped in turn. A set must beat every set below it, and the event must be significant
    beside the set's others.
    """
    fit, index = top, np.arange(len(top.events))
    ladder = []
    while len(index):
        own = np.array([log_chi_squared(each, 1) for each in fit.evidence]) + fit.places
        if fit is top and own.min() > 0:
            return np.asarray(own)
        ladder.append(_Rung(index, fit.deviance, fit.places, fit.wald, fit.evidence, own))
        index = index[own < (2 * own.max() if own.max() < _SURE else np.quantile(own, 0.9))]
        fit = fit.with_events(top.events[index]) if len(index) else unchanged
    below = [(rung.kept, rung.deviance) for rung in ladder[1:]] + [(index, fit.deviance)]
    log_p = np.full(len(top.events), np.inf)
    for k, rung in enumerate(ladder):
        worst = max(rung.against(*fewer) for fewer in below[k:])
        log_p[rung.kept] = np.minimum(log_p[rung.kept], np.maximum(rung.own, worst))
    return log_p


class _Rung(NamedTuple):
    """The indices of the events that are `kept`, their fit's figures, and each one's `own` log p-value in it."""

    kept: Ints
    deviance: float
    places: Floats
    wald: Floats
    evidence: Floats
    own: Floats

    def against(self, fewer: Ints, deviance: float) -> float:
        """The log p-value of this set if only `fewer` are true, which have that `deviance`.

        It is the χ² tail of what the others save, times the number of such sets. The tail is that of a deviance which
        grows as the square of each size. Where slow noise or heavy tails stand in for the events it grows more slowly,
        and the sizes pay the difference: Occam's factor.
        """
        extra = ~np.isin(self.kept, fewer)
        count, saved = int(extra.sum()), max(deviance - self.deviance, 0)
        for_noise = (count - 1) * np.log(np.maximum(self.wald[extra] / (saved / count + 1), 1)).mean()
        for_tails = 3 * math.log(np.mean((self.wald[extra] + 1) / (self.evidence[extra] + 1)).clip(max=_HEAVIEST))
        log_sets = self.places[extra].sum() - math.lgamma(count + 1)
        return float(log_chi_squared(max(saved - for_noise - for_tails, 0), count) + log_sets)
