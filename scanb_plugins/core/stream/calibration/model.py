"""Everything that the scan needs of one reference, as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.similarity.formulas import MULTISCALE, Formula
from scanb_plugins.core.stream.calibration.bins import GAP
from scanb_plugins.core.stream.calibration.memo import remembered
from scanb_plugins.core.stream.calibration.scores import Scores
from scanb_plugins.core.stream.loops.scan import GROUPS


@dataclass(frozen=True)
class Model:
    """The arguments of the compiled scan that do not change. Those of `Tests` are described there."""

    ranked: bool
    """Whether a point is the columns' normal scores. Otherwise each has an origin, a unit and a cutoff, `scaling`."""
    scaling: Floats
    steepness: float
    edges: Floats
    ratios: Floats
    limits: Floats
    formula: Floats
    """The kernel's form, gamma, offset and degree."""
    caps: Floats
    """The most that the squared norm of each group's features may be."""
    landmarks: Floats
    projection: Floats
    """The kernel's features are `projection @ [k(point, landmarks), 1]`."""
    scores: Scores
    names: tuple[str, ...]
    """Those of the groups and then of the scores. Scores of one kind share theirs, and each column has its own."""
    neighbours: Points
    centre: Floats
    """The mean of the features of each group that is watched."""
    threshold: float
    """The paper's b if there is one kernel and one size. Otherwise every statistic is rescaled to log(1 / rate)."""
    evidence: dict[str, Floats]
    """The evidence of dependence in each group, for the next young reference."""

    @property
    def lone(self) -> bool:
        """Whether a point is one column's rank, so that its bin decides its features."""
        return self.ranked and self.landmarks.shape[1] == len(self.scaling) == 1

    @property
    def starts(self) -> Ints:
        """Where each group's features start, and where the last one's end."""
        rank, count = len(self.projection), len(self.centre)
        return np.array([0, rank, min(rank + self.landmarks.shape[1], count), count], np.int64)

    def raised(self, floors: Mapping[str, float]) -> "Model":
        """The model whose tests of these names must reach so many times their thresholds."""
        if not floors:
            return self
        factors, ratios, limits = (
            np.array([floors.get(name, 1.0) for name in self.names]),
            self.ratios.copy(),
            self.limits.copy(),
        )
        limits[:, 2::2] /= factors[: len(GROUPS)]
        ratios[:, -1, :-1] *= np.exp(np.maximum((1 - factors[len(GROUPS) :, None]) / self.steepness, -400))
        return replace(self, ratios=ratios, limits=limits)

    def features_of_bins(self) -> Floats:
        """The kernel's capped and centred features for each bin of a `lone` column, with a row for each feature."""
        if not (self.lone and len(self.projection)):
            return np.empty((0, GAP + 1))
        kernel = np.array([self.formula[1], self.caps[0]])
        return _features(self.ratios[0, :-1, -1:], kernel, self.landmarks, self.projection, self.centre)


@remembered
def _features(points: Floats, constants: Floats, landmarks: Floats, projection: Floats, centre: Floats) -> Floats:
    gamma, cap = constants
    similarities = Formula(MULTISCALE, gamma).gram(landmarks, points)
    features = np.einsum("fj,jb->fb", projection[:, :-1], similarities) + projection[:, -1:]
    features /= np.sqrt(np.maximum(np.sum(features**2, axis=0) / cap, 1))
    return np.ascontiguousarray(features - centre[:, None])
