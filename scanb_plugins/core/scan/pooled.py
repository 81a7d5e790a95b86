"""The default scan: the compiled loop, and the memory that it works in."""

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.scan.alternatives import ALTERNATIVES
from scanb_plugins.core.scan.groups import recent
from scanb_plugins.core.scan.loop import GROUPS, compiled
from scanb_plugins.core.scan.model import Model


class PooledScan:
    """Scans a stream against the whole reference, with every group of a model."""

    def __init__(self, model: Model) -> None:
        self.model = model
        (marks, width), scores, ring = model.landmarks.shape, len(model.edges), int(model.limits[:, 0].max()) + 1
        self._slots = slots = recent(len(model.neighbours)) + 1
        self._past = np.zeros((len(model.filters), model.filters.shape[1] - 4))
        self._scratch = np.zeros((6, max(marks, width, len(model.centre), slots, 4)))
        """By row: the latest point; room to work; the points scanned, the leading group or score, the level's squared
        norm and `slots`; the features' centre; the recent points' cosines to their nearest neighbours; and `starts`."""
        self._sums = np.zeros((scores, ALTERNATIVES))
        self._totals = np.zeros((ring, len(model.centre) + len(GROUPS)))
        """A ring of running totals of the features, and of each group's squared norms."""
        self._bins = np.zeros((ring, scores), dtype=np.int64)
        neighbours = np.concatenate([np.zeros((slots, width)), model.neighbours], dtype=np.float32)
        self.lone = model.lone
        """Which loop is `compiled` for it. Were the loop held, river would count the compiler in a model's memory."""
        self.arguments = (
            *(model.constants, model.filters, model.edges, model.ratios),
            model.features_of_bins() if model.lone else model.projection,
            *(model.limits, self._past, self._scratch, self._sums, self._totals, self._bins),
            *((None,) * 3 if model.lone else (model.landmarks, model.factors, neighbours)),
        )

    @property
    def point(self) -> Floats:
        """The latest point."""
        return self._scratch[0, : self.model.landmarks.shape[1]]

    def reset(self, unscanned: int, age: int) -> None:
        """Forget the stream. The next `unscanned` rows only fill the filter's memory."""
        for array in (self._past, self._scratch, self._sums, self._totals):
            array.fill(0)
        self._scratch[2, 0], self._scratch[3, : len(self.model.centre)] = -unscanned, self.model.centre
        self._scratch[2, 3], self._scratch[4] = self._slots, np.inf
        self._scratch[5, : len(GROUPS) + 1] = self.model.starts

    def feed(self, rows: Floats, start: int, stop: int, limit: float) -> tuple[int, float]:
        """See `loop.scan`."""
        if not (rows.flags.carray and rows.dtype == float):
            rows = np.array(rows, float, order="C")
        return compiled(self.lone)(rows, start, stop, limit, *self.arguments)

    def evidence(self) -> Floats:
        """Each sample's part in the leading statistic, from the latest back to where the change most likely began."""
        (clock, leader), ring = self._scratch[2, :2].astype(int), len(self._totals)
        rows = (clock - np.arange(min(clock, ring - 1) + 1)) % ring
        if (score := leader - len(GROUPS)) >= 0:
            ratios = self.model.ratios[score, :, :-1]
            logs = np.log(ratios[self._bins[rows[:-1], score]])
            totals = np.cumsum(logs, axis=0) + np.log(ratios[-1] + 1e-300)
            age, alternative = np.unravel_index(totals.argmax(), totals.shape)
            return np.asarray(logs[: age + 1, alternative])
        totals = self._totals[rows, self.model.starts[leader] : self.model.starts[leader + 1]]
        sums = totals[0] - totals[1:]
        age = np.argmax(np.sum(sums**2, axis=1) / np.arange(1, len(rows)))
        return np.asarray((totals[: age + 1] - totals[1 : age + 2]) @ sums[age])
