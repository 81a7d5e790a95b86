"""The default scan: the compiled loop, and the memory that it works in."""

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.scan.alternatives import ALTERNATIVES
from scanb_plugins.core.scan.groups import recent
from scanb_plugins.core.scan.loop import GROUPS, Joint, Memory, Tests, compiled
from scanb_plugins.core.scan.model import Model


class PooledScan:
    """Scans a stream against the whole reference, with every group of a model."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.lone = model.lone
        """Which loop is `compiled` for it. Were the loop held, river would count the compiler in a model's memory."""
        (marks, width), scores, ring = model.landmarks.shape, len(model.edges), int(model.limits[:, 0].max()) + 1
        tables = _dense(model.edges, model.ratios, model.limits, model.starts, model.features_of_bins())
        self.tests = Tests(len(model.scaling), float(model.steepness), *tables)
        self.memory = Memory(
            counters=np.zeros(2, np.int64),
            point=np.zeros(width),
            sums=np.zeros((scores, ALTERNATIVES)),
            totals=np.zeros((ring, len(model.centre) + len(GROUPS))),
            bins=np.zeros((ring, scores), np.int64),
        )
        self.joint: Joint | None = None
        if not self.lone:
            slots = recent(len(model.neighbours)) + 1
            neighbours = np.concatenate([np.zeros((slots, width)), model.neighbours], dtype=np.float32)
            tables = _dense(model.scaling, model.formula, model.caps, model.landmarks, model.projection, model.factors)
            tables += _dense(model.centre, np.zeros(width), np.zeros(marks), neighbours, np.zeros(slots))
            self.joint = Joint(model.ranked, *tables)

    def reset(self, unscanned: int, age: int) -> None:
        """Forget the stream. The next `unscanned` rows only fill the point's lags."""
        for array in self.memory:
            array.fill(0)
        self.memory.counters[0] = -unscanned
        if self.joint:
            self.joint.nearest.fill(np.inf)

    def feed(self, rows: Floats, start: int, stop: int, limit: float) -> tuple[int, float]:
        """See `loop.scan`."""
        if not (rows.flags.carray and rows.dtype == float):
            rows = np.array(rows, float, order="C")
        return compiled(self.lone)(rows, start, stop, limit, self.tests, self.memory, self.joint)

    def evidence(self) -> Floats:
        """Each sample's part in the leading statistic, from the latest back to where the change most likely began."""
        (clock, leader), ring = self.memory.counters, len(self.memory.totals)
        rows = (clock - np.arange(min(clock, ring - 1) + 1)) % ring
        if (score := leader - len(GROUPS)) >= 0:
            ratios = self.model.ratios[score, :, :-1]
            logs = np.log(ratios[self.memory.bins[rows[:-1], score]])
            totals = np.cumsum(logs, axis=0) + np.log(ratios[-1] + 1e-300)
            age, alternative = np.unravel_index(totals.argmax(), totals.shape)
            return np.asarray(logs[: age + 1, alternative])
        totals = self.memory.totals[rows, self.model.starts[leader] : self.model.starts[leader + 1]]
        sums = totals[0] - totals[1:]
        age = np.argmax(np.sum(sums**2, axis=1) / np.arange(1, len(rows)))
        return np.asarray((totals[: age + 1] - totals[1 : age + 2]) @ sums[age])


def _dense(*arrays: Points) -> list[Points]:
    """The arrays in the one order that the compiled loop reads."""
    return [np.ascontiguousarray(array) for array in arrays]
