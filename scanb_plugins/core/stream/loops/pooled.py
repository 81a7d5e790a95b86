"""The default scan: the compiled loop, and the memory that it works in."""

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.stream.calibration import peaks
from scanb_plugins.core.stream.calibration.alternatives import ALTERNATIVES
from scanb_plugins.core.stream.calibration.groups import recent
from scanb_plugins.core.stream.calibration.model import Model
from scanb_plugins.core.stream.loops.scan import GROUPS, Joint, Sums, Tests, compiled

_STRETCH, _INCIDENTS = 256, 4
"""A reference is scanned in stretches of so many rows. Under so many crossings, or one in eight, are its incidents."""


class PooledScan:
    """Scans a stream against the whole reference, with every group of a model."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.lone = model.lone
        """Which loop is `compiled` for it. Were the loop held, river would count the compiler in a model's memory."""
        (marks, width), scores, ring = model.landmarks.shape, len(model.edges), int(model.limits[:, 0].max()) + 1
        (sources, angles, dampings), first = model.scores.resonators.T, width + 1 + len(model.scores.axes)
        resonators = np.column_stack(
            [sources, first + np.arange(len(sources)), np.cos(angles), np.sin(angles), dampings]
        )
        tables = _dense(model.edges, model.ratios, model.limits, model.starts, model.features_of_bins())
        tables += _dense(model.scores.terms, resonators)
        self.tests = Tests(len(model.scaling), float(model.steepness), *tables)
        self.memory = Sums(
            counters=np.zeros(2, np.int64),
            point=np.zeros(width),
            sums=np.zeros((scores, ALTERNATIVES)),
            totals=np.zeros((ring, len(model.centre) + len(GROUPS))),
            bins=np.zeros((ring, scores), np.int64),
            signals=np.zeros(first + 3 * len(sources) + scores - len(model.scaling)),
            peaks=np.zeros(len(model.names)),
        )
        self.joint: Joint | None = None
        if not self.lone:
            slots = recent(len(model.neighbours)) + 1
            neighbours = np.concatenate([np.zeros((slots, width)), model.neighbours], dtype=np.float32)
            tables = _dense(model.scaling, model.formula, model.caps, model.landmarks, model.projection)
            tables += _dense(
                model.scores.factors, model.scores.axes, model.centre, np.zeros(marks), neighbours, np.zeros(slots)
            )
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

    def floors(self, rows: Floats, rate: float) -> dict[str, float]:
        """If the reference's own `rows` cross far more often than at this rate: what each test must reach instead.

        Real noise changes from day to day in ways that no model holds. The floor is a tail over the test's peaks.
        """
        model, groups, heights = self.model, len(GROUPS), []
        for stretch in np.array_split(rows, max(len(rows) // _STRETCH, peaks.TOP + 1)):
            self.reset(0, 0)
            self.feed(stretch, 0, len(stretch), np.inf)
            own = self.memory.peaks
            heights.append(np.r_[own[:groups], 1 + np.log(own[groups:] + 1e-300) * model.steepness])
        names, which = np.unique(model.names, return_inverse=True)
        if np.count_nonzero(np.max(heights, axis=1) > 1) < max(len(heights) / 8, _INCIDENTS) + 2 * rate * len(rows):
            return {}
        highest = np.zeros((len(names), len(heights)))
        np.maximum.at(highest, which, np.transpose(heights))
        floors = peaks.quantiles(peaks.highest(highest.T), rate * len(rows) / len(names), peaks.ROUGH, model.steepness)
        return {name: floor for name, floor in zip(names.tolist(), floors.tolist(), strict=True) if floor > 1}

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
