"""Quick tests of one score: a Shiryaev–Roberts statistic R ← (1 + R) · L for each of some ways in which it can change.

L is the likelihood ratio of the score's bin. With no change R − t is a martingale, so a weighted sum of many R reaches
A after A / ν samples on average, however they overlap. ν is the overshoot of equation (4.2).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtr, ndtri

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.null.rates import overshoot
from scanb_plugins.core.stream.calibration.bins import GAP, Bins, levels
from scanb_plugins.core.stream.calibration.memo import remembered

VALUES = 28
"""The alternatives for a score's values. With those for gaps they fill whole vector registers."""


class Alternative(NamedTuple):
    """A share `part` of the normal scores get this `mean` and `deviation`, and the others those of the `rest`."""

    weight: float
    mean: float = 0.0
    deviation: float = 1.0
    part: float = 1.0
    rest: tuple[float, float] = (0.0, 1.0)


class Family(NamedTuple):
    """Mixtures of two normal laws: a row for each of the two, and a column for each alternative."""

    weights: Floats
    means: Floats
    deviations: Floats
    parts: Floats

    @classmethod
    def of(cls, *alternatives: Alternative) -> "Family":
        """These, and as many with no weight as make `VALUES`."""
        filled = [*alternatives, *[Alternative(0, 1)] * (VALUES - len(alternatives))]
        weight, mean, deviation, part, *rest = np.array([(*own[:-1], *own.rest) for own in filled]).T
        return cls(
            weight / weight.sum(), np.array([mean, rest[0]]), np.array([deviation, rest[1]]), np.array([part, 1 - part])
        )


def _reshaped(weight: float, mean: float, deviation: float, part: float) -> Alternative:
    """The alternative whose rest keeps the mean at 0 and the variance at 1."""
    other = -mean * part / (1 - part)
    variance = (1 - part * (mean**2 + deviation**2)) / (1 - part) - other**2
    return Alternative(weight, mean, deviation, part, (other, math.sqrt(variance)))


# As in Neyman's smooth test, they follow the first four moments. Each size is about 1.6 times the last, so the nearest
# has 95% of a change's information. Most weight is on the sizes that take tens of samples to find: larger ones are
# found at once whatever their weight. The largest leave a part of the samples unchanged, so that one ordinary sample
# does not undo the evidence.
_SHIFTS = ((0.25, 1, 0.03), (0.45, 1, 0.08), (0.75, 1, 0.15), (1.2, 1, 0.12), (2, 1, 0.03), (4, 0.8, 0.01))
_SCALES = (
    *((1.25, 1, 0.03), (1.6, 1, 0.06), (2.2, 1, 0.06), (5, 1, 0.02)),
    *((0.8, 1, 0.03), (0.6, 1, 0.05), (0.35, 1, 0.03), (0.08, 0.9, 0.02)),
)
_SHAPES = (
    *((0.85, 0.53, 0.5), (0.93, 0.37, 0.5), (0, 0.55, 0.5), (0, 0.3, 0.5)),  # flatter, split, peaked, and more peaked
    *((sign * 0.5, deviation, 0.6) for sign in (1, -1) for deviation in (0.6, 0.35)),  # skewed
)
COLUMN = Family.of(
    *(Alternative(weight, sign * mean, 1, part) for sign in (1, -1) for mean, part, weight in _SHIFTS),
    *(Alternative(weight, 0, deviation, part) for deviation, part, weight in _SCALES),
    *(_reshaped(0.02, *shape) for shape in _SHAPES),
)
RADIUS = Family.of(
    *(Alternative(1, sign * mean, 1, part) for sign in (1, -1) for mean, part, _ in _SHIFTS),
    *(Alternative(1, sign * m, 1, part) for sign in (1, -1) for m, part in ((2, 0.3), (4, 0.1), (4, 0.4), (6, 0.9))),
)
PRODUCT = Family.of(*(Alternative(weight, sign * m, 1, part) for sign in (1, -1) for m, part, weight in _SHIFTS[:-1]))
NOVELTY = Family.of(*(Alternative(1, m, 1, part) for m in (0.8, 1.3, 2, 3.5) for part in (0.08, 0.15, 0.3, 0.55, 1)))
_GAP_SHIFTS = np.array([0.7, 1.5, 5, -1.5])
"""Shifts in the probit of the share of gaps."""
_UNSEEN = 7.0
"""L for a third value in a column of two. About five in a row raise an alarm, and a stray one does not."""
ALTERNATIVES = VALUES + len(_GAP_SHIFTS)
_OF_GAPS = np.arange(ALTERNATIVES) >= VALUES


class Dependence(NamedTuple):
    """What multiplies the variance of a block's mean score and squared score: a row for each size, and a column each.

    L is raised to 1 over that power, which for a Gaussian mean is the likelihood ratio under the larger variance. Runs
    of one value have a far heavier tail than that. So for tied values and for gaps, the factor on the long-run variance
    is given apart, as `runs` and `gaps`, and is taken to come from a Markov chain.
    """

    level: Floats
    spread: Floats
    runs: Floats
    gaps: Floats


def likelihood_ratios(
    bins: Bins, family: Family, rates: tuple[Floats, Floats], sizes: Ints, dependence: Dependence
) -> Floats:
    """For each column: L for each bin and alternative, then a row of weights with which the sum's threshold is 1.

    `rates` are each column's false alarms per sample, for its values and for its gaps.
    """
    return _table(bins.tested, bins.gaps, bins.places.shape[1], family, rates, sizes, dependence)


@remembered
def _table(
    bounds: Floats,
    absent: Floats,
    count: int,
    family: Family,
    rates: tuple[Floats, ...],
    sizes: Ints,
    dependence: Dependence,
) -> Floats:
    kinds: dict[bytes, int] = {}  # continuous columns all have the same bounds
    kind = np.array([kinds.setdefault(row.tobytes(), len(kinds)) for row in np.column_stack([bounds, absent])])
    firsts = np.unique(kind, return_index=True)[1]
    logs, information, second_moment, largest = (
        part[kind] for part in _evidence(bounds[firsts], absent[firsts], count, family)
    )
    shares = np.concatenate([family.weights, np.full(len(_GAP_SHIFTS), 1 / len(_GAP_SHIFTS))])
    rate = np.where(_OF_GAPS, rates[1][:, None], rates[0][:, None])
    # The log threshold h, and the block B = h / I in which an alternative of information I reaches it.
    height = np.maximum(np.log(np.minimum(information, 0.5) / np.maximum(rate * shares, 1e-300)), 2)
    block = np.clip(height / information, 1, 4 * sizes[-1])
    # An alternative that needs far more than the largest block leaves its share to the others. Ties hide some more than
    # others, and each keeps its share as far as it keeps its information.
    able = (block < 4 * sizes[-1]) | (information >= information[:, :VALUES].max(axis=1, keepdims=True))
    shares = shares * able * np.where(_OF_GAPS, 1, information / _untied(count, family))
    shares[:, :VALUES] /= shares[:, :VALUES].sum(axis=1, keepdims=True)

    size, every = np.minimum(sizes.searchsorted(block), len(sizes) - 1), np.arange(len(kind))[:, None]
    shifts = np.abs(np.concatenate([np.sum(family.parts * family.means, axis=0), _GAP_SHIFTS])) > 1e-9
    power = np.where(_OF_GAPS, 1, np.where(shifts, dependence.level[size, every], dependence.spread[size, every]))
    runs = np.where(_OF_GAPS, dependence.gaps[:, None], dependence.runs[size, every])
    # The bins' chances are estimates too, and the rarest that an alternative favours rest on few samples.
    power = power * (1 + (_urn(block, count / runs / second_moment) - _urn(block, count / runs)) / height)
    table = np.empty((len(kind), GAP + 2, ALTERNATIVES))
    table[:, :-1] = np.exp(logs / power[:, None])
    # The overshoot is at most one step, which is little where there are few values.
    step = np.maximum(largest / power, 1e-9)
    factor = np.maximum(overshoot(np.sqrt(2 * information / power)), -np.expm1(-step) / step)
    if (runs > 1).any():
        # If a value is repeated with chance ρ and else drawn afresh, h = 1 + ρ (L − 1) makes h · Π L / h a martingale.
        repeats = (runs - 1) / (runs + 1)
        table[:, :-1] /= 1 + repeats[:, None] * (table[:, :-1] - 1)
        factor = np.minimum(factor, 1 / (1 + repeats * np.expm1(step)))
    table[:, -1] = rate * shares / factor
    return table


@remembered
def _evidence(bounds: Floats, gaps: Floats, count: int, family: Family) -> tuple[Floats, Floats, Floats, Floats]:
    """log L for each bin; and under each alternative its mean, the mean of L, and the largest log L that can come."""
    chance, changed = _chances(bounds, gaps, count, family)
    ratio = np.where(chance > 0, changed / np.where(chance > 0, chance, 1), np.where(_OF_GAPS, 1, _UNSEEN))
    logs = np.log(np.maximum(ratio, 1e-12))
    information, largest = np.maximum((changed * logs).sum(axis=1), 1e-12), (logs * (chance > 0)).max(axis=1)
    return logs, information, (changed * ratio).sum(axis=1), np.maximum(largest, 0)


@remembered
def _untied(count: int, family: Family) -> Floats:
    """Each alternative's information in a column with no ties."""
    return _evidence(np.concatenate([[0], levels(count), [1]])[None], np.zeros(1), count, family)[1]


def _chances(bounds: Floats, gaps: Floats, count: int, family: Family) -> tuple[Floats, Floats]:
    """The chance of each bin with no change, and under each alternative."""
    gap = ((gaps * count + 0.5) / (count + 1))[:, None, None]
    plain, moved = np.diff(bounds)[..., None], ndtr(ndtri(gap) + _GAP_SHIFTS)
    distinct = np.unique(bounds)  # tied values leave few
    below = (family.parts * ndtr((ndtri(distinct)[:, None, None] - family.means) / family.deviations)).sum(axis=1)
    below = below[distinct.searchsorted(bounds)]
    changed = np.empty((len(bounds), GAP + 1, ALTERNATIVES))
    changed[:, :GAP, :VALUES], changed[:, GAP:, :VALUES] = (1 - gap) * np.diff(below, axis=1), gap
    changed[:, :GAP, VALUES:], changed[:, GAP:, VALUES:] = (1 - moved) * plain, moved
    return np.concatenate([(1 - gap) * plain, gap], axis=1), changed


def _urn(draws: Floats, seen: Floats | float) -> Floats:
    """How much likelier, in logs, `draws` hits in a row are when their chance is estimated from `seen` hits (Pólya)."""
    return np.asarray(gammaln(seen + draws) - gammaln(seen) - draws * np.log(seen))


def steepness(rate: float) -> float:
    """1 over the log distance from the sum's usual value with no change, about 20 · `rate`, to its threshold."""
    return 1 / max(-math.log(20 * rate), 2)
