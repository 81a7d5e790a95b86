"""From a reference to a `Model`: which groups are watched, how they share the false alarms, and what is allowed for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.features.kernels import Multiscale, fit_kernel
from scanb_plugins.core.features.nystrom import kernel_features, varies
from scanb_plugins.core.features.similarity import Formula
from scanb_plugins.core.null import estimation
from scanb_plugins.core.null.dependence import block_inflation
from scanb_plugins.core.options import Options
from scanb_plugins.core.scan import alternatives, groups, thresholds
from scanb_plugins.core.scan.bins import GAP, Bins
from scanb_plugins.core.scan.model import Model
from scanb_plugins.core.scan.preparation import Preparation
from scanb_plugins.core.scan.steps import Steps

SHARES = {"columns": 4, "gaps": 0.4, "kernel": 1, "level": 1, "radius": 1, "novelty": 2}
"""The groups that are watched share the false alarms in these proportions. Several columns have 1 between them, not 4:
one column's own tests do the work of the level and the radius too."""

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
    earlier: dict[str, Floats]
    evidence: dict[str, Floats] = field(default_factory=dict)

    @cached_property
    def varying(self) -> Points:
        """Which columns are not constant."""
        return np.asarray(np.ptp(self.preparation.bins.places, axis=1) > 0)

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
        count = max(1, int(self.varying.sum()))
        gain = estimation.for_autoregression(self.preparation.autoregression, count, math.log(rate))
        return np.asarray(gain * (1 + np.sqrt(np.sum(self.error**2, axis=1, keepdims=True) / count)))

    def filter_alone(self) -> Model:
        """A model that makes points, and watches nothing."""
        bins, width = self.preparation.bins, self.preparation.points.shape[1]
        ratios = np.zeros((len(bins.edges), GAP + 2, alternatives.ALTERNATIVES + 1))
        ratios[:, :-1, -1] = self.preparation.scores
        limits = np.zeros((np.count_nonzero(self.blocks), 5))
        limits[:, 0], none = self.sizes[self.blocks], np.empty((0, width))
        constants = np.array([0, 0, 0, 0, self.options.uses_ranks, np.inf, np.inf, alternatives.steepness(self.rate)])
        arrays = (self.preparation.filters, bins.edges, ratios, none, np.empty((0, 1)), none, none, limits, np.empty(0))
        return Model(constants, *arrays, -math.log(self.rate), self.evidence)

    def model(self) -> Steps[Model]:
        """The default kernel has every group. One that is named, or one block size, has the kernel's alone."""
        options, points, bins, held = self.options, self.preparation.points, self.preparation.bins, self.held
        default = isinstance(options.kernel, Multiscale) and options.calibration == "spectral"
        several, joint = default and len(self.sizes) > 1, self.varying.sum() * (options.lags + 1) > 1
        ranked, rng = several and options.uses_ranks, np.random.default_rng(options.seed)
        parts, watched, scores = dict(vars(self.filter_alone())), {}, {}
        constants = parts["constants"]

        # Of one column with two values, its own tests say all there is.
        if joint or not ranked or np.count_nonzero(np.bincount(bins.places[self.varying].ravel())) > 2:
            similarity = fit_kernel(options.kernel, points)
            assert isinstance(similarity, Formula)
            yield
            features = kernel_features(options.kernel, similarity, points[~held], rng)
            yield
            values = features(points)
            if varies(values[held]):
                origin = values[~held].mean(axis=0)
                watched["kernel"], constants[5] = groups.Group.capped(values - origin, held, 0.5 if default else np.inf)
                constants[:4], parts["landmarks"] = similarity.formula, np.ascontiguousarray(features.landmarks)
                parts["projection"] = np.ascontiguousarray(np.column_stack([features.projection.T, -origin]))
        if (several and not ranked) or (joint and default and options.uses_ranks):
            yield
            if options.uses_ranks:
                parts["factors"] = groups.common_factors(points[~held])
            level = points - points @ parts["factors"].T @ parts["factors"]
            scores["radius"] = np.einsum("ij,ij->i", level, level)
            if options.uses_ranks:
                fair = held if len(parts["factors"]) else np.ones_like(held)
                watched["level"], constants[6] = groups.Group.capped(level, fair, 1)
            yield
            if ranked and (found := groups.novelty(points, rng)):
                parts["neighbours"], scores["novelty"] = found

        shares = {name: SHARES[name] for name in (*watched, *(scores if several else ()))}
        if ranked or not self.varying.any() or not shares:
            shares["columns"] = 1 if joint else SHARES["columns"]
        if bins.gaps.any() and (ranked or options.missing == "watch"):
            shares["gaps"] = SHARES["gaps"]
        unit = self.rate / sum(shares.values())
        rates = {name: unit * share for name, share in shares.items()}
        if ranked or options.missing == "watch":  # a reference with no gaps says that they will raise no false alarm
            rates.setdefault("gaps", unit * SHARES["gaps"])

        yield
        level_ratio, volatility = yield from self._columns(parts["ratios"], rates)
        for name, score in scores.items():
            yield
            ratio = self._score(name, score, parts, rates.get(name, 0.0))
            volatility = self._volatility(ratio, score)[:, 0] if name == "radius" and several else volatility
        for name, group in watched.items():
            yield
            spectrum, count = group.spectrum()
            yield
            if group.values.shape[1] <= groups.WIDE:
                ratio = self.dependence(name, group.rotated())
            else:  # at worst, the columns with most dependence lie along the largest axes
                ratio = np.sort(np.repeat(level_ratio, options.lags + 1, axis=1) * (options.lags + 1))[:, ::-1]
                ratio = ratio[:, : len(spectrum.eigenvalues) if name == "level" else 1]
            estimated = 1 + self.sizes[:, None] / np.count_nonzero(group.held)  # the reference's mean has an error
            inflation = (estimated * ratio * self.joint_inflation(rates[name]))[self.blocks]
            uncertainty = thresholds.spectrum_error(spectrum, count) + volatility[self.blocks]
            limits, b = thresholds.block_limits(
                spectrum, self.sizes[self.blocks], rates[name], options, inflation, uncertainty
            )
            parts["limits"][:, (1, 2) if name == "kernel" else (3, 4)] = limits
            parts["centre"] = np.concatenate([parts["centre"], group.values[group.held].mean(axis=0)])
            if len(b) == len(shares) == 1:
                parts["threshold"] = float(b[0])
        return Model(**parts)

    def _columns(self, ratios: Floats, rates: dict[str, float]) -> Steps[tuple[Floats, Floats]]:
        """Fill in each column's own tests. Returns the columns' inflation, and their mean volatility."""
        bins, ones = self.preparation.bins, np.ones((len(self.sizes), len(self.varying)))
        level, spread, gaps, volatility = ones.copy(), ones.copy(), ones.copy(), 0 * ones
        if "columns" not in rates and "gaps" not in rates:
            return level, volatility[:, 0]
        if self.varying.any():
            scores = bins.of_reference(bins.scores(gaps_lowest=False))[:, self.varying]
            level[:, self.varying] = self.dependence("columns", scores)
            yield
            spread[:, self.varying] = self.dependence("squares", scores**2)
            volatility[:, self.varying] = self._volatility(spread[:, self.varying], scores**2)
            yield
        if bins.gaps.any():
            gaps[:, bins.gaps > 0] = self.dependence("gaps", (bins.places[bins.gaps > 0].T == GAP) * 1.0)
        # A constant column is unlikely to use its share, so it takes none from the others.
        among = np.where(self.varying, self.varying.sum(), max(self.varying.sum(), np.sum(~self.varying)))
        log_rate = np.log(self.rate / among)
        gain = estimation.for_gain(self.preparation.autoregression.noise, 1, log_rate)
        inflation = level * gain * (1 + self.error) * estimation.student(volatility, log_rate)
        own = rates.get("columns", 0.0) / among, rates.get("gaps", 0.0) / among
        ratios[..., :-1] = alternatives.likelihood_ratios(
            bins, alternatives.COLUMN, own, self.sizes, (inflation, np.maximum(spread, np.sqrt(1 + self.error)), gaps)
        )
        return level, volatility.sum(axis=1) / max(1, self.varying.sum())

    def _score(self, name: str, score: Floats, parts: dict[str, Floats], rate: float) -> Floats:
        """Add the tests of the radius or the novelty to the model's `parts`. Returns the score's inflation."""
        bins = Bins.fit(score[None, self.held if len(parts["factors"]) and name == "radius" else slice(None)], 1e-9)
        normal = bins.scores(gaps_lowest=False)[0]
        ratio = self.dependence(name, normal[bins.edges[0].searchsorted(score)][:, None])
        inflation = ratio * np.sqrt(1 + self.error.mean(axis=1, keepdims=True))
        family = alternatives.RADIUS if name == "radius" else alternatives.NOVELTY
        table = np.zeros((1, *parts["ratios"].shape[1:]))
        table[..., :-1] = alternatives.likelihood_ratios(
            bins, family, (np.full(1, rate), np.zeros(1)), self.sizes, (inflation, inflation, inflation)
        )
        parts["edges"], parts["ratios"] = np.vstack([parts["edges"], bins.edges]), np.vstack([parts["ratios"], table])
        return ratio

    def _volatility(self, ratio: Floats, squares: Floats) -> Floats:
        """The variance of the log of a block's own variance, where that comes in clusters."""
        relative = np.minimum(squares.var(axis=0) / np.maximum(squares.mean(axis=0) ** 2, 1e-300), 1)
        return np.asarray(np.minimum((ratio - 1) / self.sizes[:, None] * relative, 1))
