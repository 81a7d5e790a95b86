"""From a reference to the limits of a scan: how the false alarms are shared, and what is allowed for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.features.nystrom import principal_axes
from scanb_plugins.core.null import estimation
from scanb_plugins.core.null.dependence import Autoregression, leftover
from scanb_plugins.core.null.law import NullLaw, Spectrum
from scanb_plugins.core.options import Options
from scanb_plugins.core.scan import thresholds
from scanb_plugins.core.scan.views import SCORES, View

Measure = Callable[[Floats, Ints, Floats | None, int], tuple[Floats, Floats]]

SMALLEST = 8
"""The smallest block for a kernel. In smaller ones Z_B has a heavier tail than three moments show."""

OVERLAP = 1.2
"""One stray block often crosses in two views at once, so the views' rates add up to this much more than their union."""


@dataclass
class Calibration:
    """Sets the limits of one scan, over blocks of `sizes`, at `rate` false alarms per sample.

    `earlier` is the evidence of dependence that past references gave, by view, and `evidence` adds this one's.
    """

    options: Options
    sizes: Ints
    rate: float
    both_ways: bool
    model: Autoregression
    points: Floats
    earlier: dict[str, Floats]
    evidence: dict[str, Floats] = field(default_factory=dict)
    threshold: float = field(init=False)
    """The paper's b if there is one kernel and one size. Otherwise every limit is rescaled to log(1 / rate)."""

    def __post_init__(self) -> None:
        self.threshold = -math.log(self.rate)

    def dependence(self, name: str, features: Floats, measure: Measure = leftover) -> Floats:
        """The factor by which dependence raises the variance of a view's block means, with a row for each size."""
        if not self.options.measures_dependence:
            return np.ones((len(self.sizes), 1))
        ratio, self.evidence[name] = measure(features, self.sizes, self.earlier.get(name), self.options.lags)
        return ratio

    def kernel_limits(
        self, spectrum: Spectrum, count: float, inflation: Floats, share: float = 1.0, volatility: Floats | float = 0.0
    ) -> Floats:
        """For each size: the mean of Z_B, and 1 over its threshold's height above that, or 0 if it is not watched.

        The spectrum comes from `count` samples, and `volatility` is the variance of a block's own log variance.
        """
        watched = self.sizes >= min(SMALLEST, self.sizes[-1])
        log_rate = math.log(self.rate * share)
        inflation = inflation[watched] * self._gain(log_rate)
        law = NullLaw(spectrum, self.sizes[watched], self.options.calibration, self.options.n_blocks, inflation)
        b = thresholds.for_kernel(law, self.rate * share)
        if self.options.calibration == "spectral":
            # The errors in the eigenvalues partly cancel, the more so the more of them matter.
            error = 2 / count * np.sum(spectrum.eigenvalues**2) / np.sum(spectrum.eigenvalues) ** 2
            b *= estimation.student((error + volatility + np.zeros(len(watched)))[watched], log_rate)
        if len(b) == 1 and share == 1:
            self.threshold = float(b[0])
        limits = np.zeros((len(self.sizes), 2))
        limits[watched] = np.c_[law.mean, 1 / (b * law.deviation)]
        return limits

    def view_limits(self, views: dict[str, View]) -> Floats:
        """`kernel_limits` for each size and view. For a score they apply to its mean over the block."""
        turned = {
            name: view.values if name in SCORES else view.values @ principal_axes(view.values[view.fair])[1]
            for name, view in views.items()
        }
        ratios = {name: self.dependence(name, values) for name, values in turned.items() if name != "down"}
        if "up" in views:
            ratios["down"] = ratios["up"]
        volatility = np.zeros(len(self.sizes))
        if "kernel" in views and "far" in views:
            # Clusters of volatility make a block's own variance uncertain, by the variance of its mean squared radius.
            radii = np.sum(self.points**2, axis=1)
            volatility = np.minimum((ratios["far"][:, 0] - 1) / self.sizes * min(radii.var() / radii.mean() ** 2, 1), 1)
        coarse = "far" in views and len(np.unique(views["far"].values)) <= 2 * math.sqrt(len(self.points))

        def limits(name: str, among: float) -> Floats:
            values, twins = turned[name][views[name].fair], _twins(name, views)
            estimated = 1 + self.sizes / len(values)  # the reference's mean has an error of its own
            if name not in SCORES:
                spectrum, norms = Spectrum.of(values), np.sum((values - values.mean(axis=0)) ** 2, axis=1)
                # Features with heavier tails than Gaussian ones tell less about their spectrum.
                count = len(values) / max(1, norms.var() / (2 * np.sum(spectrum.eigenvalues**2)))
                return self.kernel_limits(spectrum, count, estimated[:, None] * ratios[name], 1 / among, volatility)
            rate = self.rate * twins / among
            if name in ("up", "down"):
                estimated *= self._gain(math.log(rate)) * estimation.student(volatility, math.log(rate))
            means = thresholds.for_score(values[:, 0], self.sizes, rate, ratios[name][:, 0], coarse)
            return np.column_stack([np.zeros(len(means)), 1 / (means * np.sqrt(estimated))])

        first = {name: limits(name, len(views) if coarse else max(1, len(views) / OVERLAP)) for name in views}
        able = sum(bool(table[:, 1].any()) for table in first.values())
        if self.both_ways and 0 < able < len(views):  # rare events cannot become much rarer: the rest take that share
            first = {name: limits(name, able) if table[:, 1].any() else table for name, table in first.items()}
        return np.stack(list(first.values()), axis=1)

    def _gain(self, log_rate: float) -> float:
        columns = np.count_nonzero(np.ptp(self.points[:, : len(self.model.mean)], axis=0))
        return estimation.for_autoregression(self.model, int(columns), log_rate)


def _twins(name: str, views: dict[str, View]) -> int:
    """How many views are this one in another form, as with 0/1 data. They alarm together, so they pool their shares."""
    scores = {key: view.values[:, 0] - view.values.mean() for key, view in views.items() if key in SCORES}
    if name not in scores:
        return 1
    own = scores.pop(name)
    return 1 + sum(own @ other > 0.999 * math.sqrt((own @ own) * (other @ other)) + 1e-9 for other in scores.values())
