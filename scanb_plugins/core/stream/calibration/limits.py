"""From a reference to a `Model`: which groups are watched, how they share the false alarms, and what is allowed for."""

import math
from collections.abc import Callable, Sized
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.null import estimation
from scanb_plugins.core.null.dependence import block_inflation
from scanb_plugins.core.options import Options
from scanb_plugins.core.similarity.kernels import Multiscale
from scanb_plugins.core.stream.calibration import alternatives, groups, thresholds
from scanb_plugins.core.stream.calibration.bins import GAP, Bins
from scanb_plugins.core.stream.calibration.model import Model
from scanb_plugins.core.stream.calibration.preparation import Preparation
from scanb_plugins.core.stream.calibration.scores import Scores
from scanb_plugins.core.stream.loops.scan import GROUPS
from scanb_plugins.core.stream.steps import Steps

SHARES = {"columns": 1, "gaps": 0.4, "kernel": 0.6, "level": 2, "pairs": 0.7, "radius": 1, "novelty": 4, "axis": 1}
SHARES |= {"column": 10, "pair": 0.6, "lag": 0.4, "lags": 0.4, "band": 0.4, "bands": 0.3}
"""The kinds that are watched share the false alarms in these proportions. A lone column's own tests do the work of the
level and the radius too. Novelty is watched only where it is likely to be the quickest."""
_FAMILIES = {"radius": alternatives.RADIUS, "novelty": alternatives.NOVELTY, "axis": alternatives.COLUMN}
_PRODUCTS = 1_024
"""The other scores can only shift, and so many rows give their bins."""
_KERNEL_CAP = 0.5
"""The cap on the default kernel's squared norms, as a share of their mean. Damping makes the rare ones large."""
_LEVEL_CAP = 1.5
"""The same for the level. It leaves most Gaussian points whole, and draws in those at which the columns share an
outlier. Tied columns have rare values, and get 1."""
_ALIGNED = 0.35
"""A few points that line up by chance give Z_B a heavier tail than three moments show, in the pairs and in the level
of tied columns. It is as if the log of a block's variance had this variance over its size, as simulated for pairs."""
_BRIEF = 4
"""A change that is found in so few samples lies beyond the usual values, where tied ones have no runs to go by."""

Measure = Callable[[Floats, Ints, Floats | None, int], tuple[Floats, Floats]]


@dataclass
class Calibration:
    """Sets the limits of one scan, over blocks of `sizes`, at `rate` false alarms per sample.

    `error` is the variance that the baseline's own error adds to a block's mean, as a share of the noise's, for each
    size and column. `earlier` is the evidence of dependence that past references gave, and `evidence` adds this one's.
    """

    options: Options
    preparation: Preparation
    held: Points
    sizes: Ints
    rate: float
    error: Floats
    doubt: Floats
    """The sampling variance of the log of each column's filter gain."""
    earlier: dict[str, Floats]
    keys: Ints
    """The key that each column comes from."""
    chosen: bool = False
    """Whether the columns are categories that were chosen on the samples that are not `held` out."""
    evidence: dict[str, Floats] = field(default_factory=dict)

    @cached_property
    def varying(self) -> Points:
        """Which columns are not constant."""
        return np.asarray((self.preparation.bins.counts > 0).sum(axis=1) > 1)

    @cached_property
    def blocks(self) -> Points:
        """Which sizes Z_B is computed for."""
        return np.asarray(self.sizes >= min(thresholds.SMALLEST, self.sizes[-1]))

    def dependence(self, name: str, features: Floats, measure: Measure = block_inflation) -> Floats:
        """The factor by which dependence raises the variance of a group's block means, with a row for each size."""
        if not self.options.measures_dependence:
            return np.ones((len(self.sizes), 1))
        lags = self.options.lags * (name in ("kernel", "level"))
        ratio, self.evidence[name] = measure(features, self.sizes, self.earlier.get(name), lags)
        return ratio

    def joint_inflation(self, rate: float) -> Floats:
        """What the errors in the baseline and in the filter multiply the variance of a group's block means by."""
        count = max(1, self._count)
        gain = estimation.for_gain(float(self.doubt.sum()) / count, count, math.log(rate))
        return np.asarray(gain * (1 + np.sqrt(np.sum(self.error**2, axis=1, keepdims=True) / count)))

    def filter_alone(self) -> Model:
        """A model that makes points, and watches nothing."""
        bins, width = self.preparation.bins, self.preparation.points.shape[1]
        ratios = np.zeros((len(bins.edges), GAP + 2, alternatives.ALTERNATIVES + 1))
        ratios[:, :-1, -1] = self.preparation.scores
        limits = np.zeros((np.count_nonzero(self.blocks), 1 + 2 * len(GROUPS)))
        limits[:, 0], none = self.sizes[self.blocks], np.empty((0, width))
        return Model(
            ranked=self.options.uses_ranks,
            scaling=self.preparation.scaling,
            steepness=alternatives.steepness(self.rate),
            edges=bins.edges,
            ratios=ratios,
            limits=limits,
            formula=np.zeros(4),
            caps=np.full(len(GROUPS), np.inf),
            landmarks=none,
            projection=np.empty((0, 1)),
            scores=Scores((), np.zeros((0, 3), np.int64), none, none, np.zeros((0, 3))),
            names=(*GROUPS, *(f"column {key}" for key in self.keys[: len(bins.edges)].tolist())),
            neighbours=none,
            centre=np.empty(0),
            threshold=-math.log(self.rate),
            evidence=self.evidence,
        )

    def model(self) -> Steps[Model]:
        """The default kernel has every group. One that is named, or one block size, has the kernel's alone."""
        parts = dict(vars(self.filter_alone()))
        watched, scores = yield from self._groups(parts)
        rates = self._rates([*watched, *(scores if self._several else ())])
        yield None
        columns, volatility = yield from self._columns(parts["ratios"], rates)
        for name, score in scores.items():
            yield None
            ratio = self._score(name, score, parts, rates.get(name, 0.0), volatility)
            volatility = self._volatility(ratio, score[0])[:, 0] if name == "radius" and self._several else volatility
        for name, group in watched.items():
            yield None
            limits, b = self._limits(name, group, rates[name], columns, volatility)
            parts["limits"][:, 2 * GROUPS.index(name) + np.array([1, 2])] = limits
            parts["caps"][GROUPS.index(name)] = group.cap
            parts["centre"] = np.concatenate([parts["centre"], group.centre])
            if len(b) == len(rates) == 1:
                parts["threshold"] = float(b[0])
        return Model(**parts)

    @cached_property
    def _count(self) -> int:
        """How many columns vary."""
        return int(self.varying.sum())

    @cached_property
    def _default(self) -> bool:
        return isinstance(self.options.kernel, Multiscale) and self.options.calibration == "spectral"

    @cached_property
    def _several(self) -> bool:
        """Whether scores are watched beside Z_B."""
        return self._default and len(self.sizes) > 1

    @cached_property
    def _joint(self) -> bool:
        """Whether a point is more than one number."""
        return self._count * (self.options.lags + 1) > 1

    @cached_property
    def _lone(self) -> bool:
        """Whether a point is one column's rank, which has tests of its own."""
        return self._several and self.options.uses_ranks and not self._joint

    @cached_property
    def _tied(self) -> bool:
        """Whether some column has one common value, beside which the others are rare."""
        return bool(self.preparation.bins.tied[self.varying].any())

    def _typical(self, factors: Sized) -> Points:
        """The samples that are like new ones: all of them, unless some chose the columns or any `factors`."""
        return self.held | (not self.chosen and not len(factors))

    def _groups(self, parts: dict[str, Any]) -> Steps[tuple[dict[str, groups.Group], dict[str, Floats]]]:
        """The groups that have a Z_B, and the reference's radius and novelty. What computes them goes into `parts`."""
        options, points, held = self.options, self.preparation.points, self.held
        ranked, share = self._several and options.uses_ranks, _KERNEL_CAP if self._default else np.inf
        watched, scores = {}, dict[str, Floats]()
        if not self._lone:
            kernel = yield from groups.kernel_group(points, held, options.kernel, share, options.seed)
        else:
            places = self.preparation.bins.places[self.varying.argmax(), options.lags :]
            kernel = groups.kernel_group_of_bins(points, places, share)
        if kernel:
            watched["kernel"], parts["formula"], parts["landmarks"], parts["projection"] = kernel
        factored, single = self._joint and self._default and options.uses_ranks, ranked and not options.lags
        if not (factored or self._several):
            return watched, scores
        yield None
        smooth = np.flatnonzero(self.varying & ~self.preparation.bins.tied) if single else None
        own = parts["scores"] = Scores.fit(
            points[~held], len(self.varying), factored, factored or not ranked, smooth, len(points)
        )
        if own.kinds:
            yield None
            values, kinds = own(points[-_PRODUCTS * self._lone :]), np.array(own.kinds)
            scores = {kind: values[kinds == kind] for kind in dict.fromkeys(own.kinds)}
        if factored:
            yield None
            level, typical = own.evened(points), self._typical(own.factors)
            watched["level"] = groups.Group.fit(level, typical, 1 if self._tied else _LEVEL_CAP)
            yield None
            # One key's two categories make no pair.
            if (
                single
                and level.shape[1] <= groups.MOST_PAIRED
                and np.linalg.matrix_rank(np.diff(level, axis=0), 1e-6) > 1
            ):
                watched["pairs"] = groups.Group.fit(groups.pairs(level), typical, _KERNEL_CAP)
            yield None
            if single and (found := groups.novelty(points, np.random.default_rng(options.seed))):
                parts["neighbours"], scores["novelty"] = found[0], found[1][None]
        return watched, scores

    def _rates(self, names: list[str]) -> dict[str, float]:
        """The false alarms per sample of these groups, and of the columns and their gaps if they are watched."""
        ranked, shares = self._several and self.options.uses_ranks, {name: SHARES[name] for name in names}
        if ranked or not self._count or not shares:
            shares["columns"] = SHARES["columns" if self._joint else "column"]
        total = sum(shares.values())
        if ranked or self.options.missing == "watch":
            shares["gaps"] = SHARES["gaps"]
            total += SHARES["gaps"] * bool(self.preparation.bins.gaps.any())  # with none so far, they raise no alarm
        return {name: self.rate * share / total for name, share in shares.items()}

    def _limits(
        self, name: str, group: groups.Group, rate: float, columns: Floats, volatility: Floats
    ) -> tuple[Floats, Floats]:
        """A group's `block_limits`. `columns` is the inflation of each column."""
        if self._lone:  # the features are functions of one score, like those of the column's own tests
            ratio = columns
        elif group.values.shape[1] <= groups.WIDE:
            ratio = self.dependence(name, group.values)
        else:  # at worst, the columns with most dependence lie along the largest axes
            ratio = np.sort(np.repeat(columns, self.options.lags + 1, axis=1) * (self.options.lags + 1))[:, ::-1]
            ratio = ratio[:, : len(group.spectrum.eigenvalues) if name == "level" else 1]
        estimated = 1 + self.sizes[:, None] / group.count  # the reference's mean has an error of its own
        inflation, blocks = estimated * ratio * self.joint_inflation(rate), self.blocks
        method, uncertainty = (self.options.calibration, None), group.uncertainty + volatility[blocks]
        uncertainty += _ALIGNED / self.sizes[blocks] * (name == "pairs" or (name == "level" and self._tied))
        return thresholds.block_limits(group.spectrum, self.sizes[blocks], rate, method, inflation[blocks], uncertainty)

    def _columns(self, ratios: Floats, rates: dict[str, float]) -> Steps[tuple[Floats, Floats]]:
        """Fill in each column's own tests. Returns the columns' inflation, and their mean volatility, gaps included."""
        bins, ones = self.preparation.bins, np.ones((len(self.sizes), len(self.varying)))
        level, spread, gaps, volatility = ones.copy(), ones.copy(), ones.copy(), 0 * ones
        if "columns" not in rates and "gaps" not in rates:
            return level, volatility[:, 0]
        if self._count:
            scores = bins.of_reference(bins.scores(gaps_lowest=False))[:, self.varying]
            level[:, self.varying] = self.dependence("columns", scores)
            yield None
            paired = bins.two_valued[self.varying].all()  # then the squares say the same
            spread[:, self.varying] = level[:, self.varying] if paired else self.dependence("squares", scores**2)
            volatility[:, self.varying] = self._volatility(spread[:, self.varying], scores**2)
            yield None
        bursts = volatility.copy()
        if (some := bins.gaps > 0).any():
            gaps[:, some] = self.dependence("gaps", absent := (bins.places[some].T == GAP) * 1.0)
            bursts[:, some] = np.maximum(bursts[:, some], self._volatility(gaps[:, some], absent))
        # A constant column is unlikely to use its share, so it takes none from the others.
        among = np.where(self.varying, self._count, max(self._count, len(self.varying) - self._count))
        log_rate = np.log(self.rate / among)
        gain = estimation.for_gain(self.doubt, 1, log_rate)
        # Tied values have no filter, and come in runs. Those explain the squares' dependence as far as the level's.
        chain, beyond = bins.two_valued | (bins.tied & (self.sizes[:, None] > _BRIEF)), np.maximum(spread / level, 1)
        volatility = volatility * np.where(chain, (beyond - 1) / np.maximum(spread - 1, 1e-9), 1)
        inflation = np.where(chain, 1, level) * estimation.student(volatility, log_rate) * gain * (1 + self.error)
        worst = np.maximum(np.maximum(level, spread), gaps).max(axis=1, keepdims=True) if self._lone else level
        spread = np.maximum(np.where(chain, beyond, spread), np.sqrt(1 + self.error))
        dependence = alternatives.Dependence(inflation, spread, np.where(chain, level[-1], 1), gaps[-1])
        own = rates.get("columns", 0.0) / among, rates.get("gaps", 0.0) / among
        ratios[..., :-1] = alternatives.likelihood_ratios(bins, alternatives.COLUMN, own, self.sizes, dependence)
        return worst, bursts.sum(axis=1) / max(1, self._count)

    def _score(self, name: str, scores: Floats, parts: dict[str, Any], rate: float, volatility: Floats) -> Floats:
        """Add the tests of one kind's scores to the model's `parts`. Returns their inflation."""
        own, count = parts["scores"], len(scores)
        fitted = own.axes if name == "axis" else () if name == "novelty" else own.factors
        scores = scores if name in _FAMILIES else scores[:, -_PRODUCTS:]
        bins = Bins.fit(scores[:, self._typical(fitted)[-scores.shape[1] :]], 1e-9)
        places = np.array([edges.searchsorted(score) for edges, score in zip(bins.edges, scores, strict=True)])
        normal = np.take_along_axis(bins.scores(gaps_lowest=False), places, axis=1).T
        ratio = self.dependence(name, normal) * np.ones(count)
        inflation = spread = ratio * np.sqrt(1 + self.error.mean(axis=1, keepdims=True))
        if name not in ("radius", "novelty"):  # their variance follows the columns'
            inflation = inflation * estimation.student(2 * volatility[:, None], math.log(self.rate))
            inflation = inflation * self.joint_inflation(self.rate)
        if name == "axis":
            spread = np.maximum(spread, self.dependence("axis squares", normal**2))
        runs = np.where(bins.two_valued, ratio[-1], np.ones_like(ratio))
        tamed = np.where(bins.two_valued, ratio, 1)
        dependence = alternatives.Dependence(inflation / tamed, spread / tamed, runs, np.ones(count))
        family, rates = _FAMILIES.get(name, alternatives.PRODUCT), (np.full(count, rate / count), np.zeros(count))
        table = np.zeros((count, *parts["ratios"].shape[1:]))
        table[..., :-1] = alternatives.likelihood_ratios(bins, family, rates, self.sizes, dependence)
        parts["edges"], parts["ratios"] = np.vstack([parts["edges"], bins.edges]), np.vstack([parts["ratios"], table])
        parts["names"] += (name,) * count
        return ratio

    def _volatility(self, ratio: Floats, squares: Floats) -> Floats:
        """The variance of the log of a block's own variance, where that comes in clusters."""
        if ratio.max() <= 1:
            return np.zeros(ratio.shape)
        relative = np.minimum(squares.var(axis=0) / np.maximum(squares.mean(axis=0) ** 2, 1e-300), 1)
        return np.asarray(np.minimum((ratio - 1) / self.sizes[:, None] * relative, 1))
