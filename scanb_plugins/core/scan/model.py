"""Everything that the scan needs of one reference, as arrays."""

import math
from dataclasses import dataclass, field

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.features.similarity import MULTISCALE, Formula
from scanb_plugins.core.scan.alternatives import ALTERNATIVES
from scanb_plugins.core.scan.bins import GAP, KNOTS
from scanb_plugins.core.scan.loop import GROUPS
from scanb_plugins.core.scan.memo import remembered


@dataclass(frozen=True)
class Model:
    """The arguments of the compiled loop that do not change. A *score* is a column, the radius or the novelty."""

    constants: Floats
    """The kernel's form, gamma, offset and degree; whether ranks are used; the kernel's and the level's caps;
    `steepness`; and the pairs' cap."""
    filters: Floats
    """See `Preparation`."""
    edges: Floats
    """The edges of each score's bins."""
    ratios: Floats
    """Each score's `likelihood_ratios`, with a last column for each bin's normal score."""
    landmarks: Floats
    projection: Floats
    """The kernel's features are `projection @ [k(point, landmarks), 1]`."""
    factors: Floats
    neighbours: Points
    limits: Floats
    """For each block size: the size, then `block_limits` for each of the `GROUPS`."""
    centre: Floats
    """The mean of the features of each group that is watched."""
    threshold: float
    """The paper's b if there is one kernel and one size. Otherwise every statistic is rescaled to log(1 / rate)."""
    evidence: dict[str, Floats] = field(default_factory=dict)
    """The evidence of dependence in each group, for the next young reference."""

    @property
    def memory(self) -> int:
        """How many earlier rows a point depends on."""
        return int(self.filters.shape[1] - 5 + self.landmarks.shape[1] // len(self.filters) - 1)

    @property
    def dependent(self) -> bool:
        """Whether any column is filtered."""
        return bool(self.filters.shape[1] > 5)

    @property
    def lone(self) -> bool:
        """Whether a point is one column's rank, so that its bin decides its features."""
        return bool(self.constants[4]) and self.landmarks.shape[1] == len(self.edges) == 1

    @property
    def starts(self) -> tuple[int, int, int, int]:
        """Where each group's features start, and where the last one's end."""
        rank, count = len(self.projection), len(self.centre)
        return 0, rank, min(rank + self.landmarks.shape[1], count), count

    def features_of_bins(self) -> Floats:
        """The kernel's capped and centred features for each bin of a `lone` column, with a row for each feature."""
        if not len(self.projection):
            return np.empty((0, GAP + 1))
        return _features(self.ratios[0, :-1, -1:], self.constants[[1, 5]], self.landmarks, self.projection, self.centre)

    def check(self, largest: int) -> None:
        """Refuse arrays that do not fit together, since the compiled loop does not check its indexes."""
        (columns, terms), (marks, width), scores = self.filters.shape, self.landmarks.shape, len(self.edges)
        rank, sizes, pairs = len(self.projection), self.limits[:, 0], math.comb(width, 2)
        shapes = (
            (self.constants, (9,)),
            (self.edges, (scores, KNOTS)),
            (self.ratios, (scores, GAP + 2, ALTERNATIVES + 1)),
            (self.projection, (rank, marks + 1)),
            (self.factors, (len(self.factors), width)),
            (self.neighbours, (len(self.neighbours), width)),
            (self.limits, (len(sizes), 1 + 2 * len(GROUPS))),
        )
        sound = (
            all(array.shape == shape for array, shape in shapes)
            and 0 < columns <= min(width, scores)
            and scores <= columns + 1 + (len(self.neighbours) > 0)
            and terms >= 5
            and self.centre.shape in [(rank + more * (scores > columns),) for more in (0, width, width + pairs)]
            and len(sizes) > 0
            and np.all((sizes >= 2) & (sizes <= largest) & (sizes == np.round(sizes)))
        )
        if not sound:
            raise ValueError("its model's arrays do not agree")


@remembered
def _features(points: Floats, constants: Floats, landmarks: Floats, projection: Floats, centre: Floats) -> Floats:
    gamma, cap = constants
    similarities = Formula(MULTISCALE, gamma).gram(landmarks, points)
    features = np.einsum("fj,jb->fb", projection[:, :-1], similarities) + projection[:, -1:]
    features /= np.sqrt(np.maximum(np.sum(features**2, axis=0) / cap, 1))
    return np.ascontiguousarray(features - centre[:, None])
