"""The record of one break."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

from scanb_plugins.core.description import Move, place, sentence
from scanb_plugins.core.description.breaks import described
from scanb_plugins.core.description.kinds import led
from scanb_plugins.core.search.analysis import Analysis
from scanb_plugins.core.search.findings import GRADUAL
from scanb_plugins.core.search.merging import Break


@dataclass(frozen=True)
class Change:
    """One break: what changed, by how much, when, and the evidence. It prints as a sentence.

    Attributes
    ----------
    index
        The position of the first sample after the break, as `predict` gave it.
    statistic
        The standardised statistic between the segments on its two sides: near 0 with no change.
    pvalue
        It allows for the search, for the baseline and for serial dependence. It is the break's own, given the others.
    contributions
        Each column's share, adding up to 1, by name for a frame and by position for an array. It is empty for a
        callable kernel.
    label
        The index label at that position for a pandas input, and otherwise None.
    kind
        "level", "slope", "spread", "season", "correlation", "relation", "missing" or "distribution".
    column
        The leading column.
    detail
        The other column of a correlation, the driver of a relation, or the category that moved; otherwise None.
    before, after
        What `kind` names, next to the break and in the column's own units. A level is the mean over the seasons, a
        spread is a standard deviation, a slope is by the sample, a season is its swing, and a relation is the driver's
        coefficient. After a jump that fades it is the peak. None if no one number tells the change.
    time
        The time at `index`, if the signal has times.
    interval
        The first and last positions that the break may be at. They hold the true one at least 90% of the time.
    duration
        The samples that it took: 1 unless it was a gradual step, whose `index` is half way up. For a step that closes
        in on its level, it is the time to nine tenths of the way.
    onset
        The first sample that it touched. It is `index` unless the change was gradual.
    moves
        A `Move` for each column that moved. The fields from `kind` to `after` are those of the first.
    state
        That of the segment after it, as in `ScanB.states`. None in a record from an older release.
    """

    index: int
    statistic: float
    pvalue: float
    contributions: dict[Hashable, float]
    label: Any = None
    kind: str = "distribution"
    column: Hashable | None = None
    detail: Hashable | None = None
    before: float | None = None
    after: float | None = None
    time: Any = None
    interval: tuple[int, int] | None = None
    duration: int = 1
    onset: int = -1
    moves: tuple[Move, ...] = ()
    state: int | None = None

    def __post_init__(self) -> None:
        vars(self)["moves"] = led(vars(self))
        if self.onset < 0:
            vars(self)["onset"] = self.index

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"onset": state["index"] - state.get("duration", 1) // 2, "moves": led(state)} | state)

    def __str__(self) -> str:
        where = place(self.index, self.time, self.interval, vars(self).get("_times"))
        return sentence(self, where, self.pvalue, self.duration, vars(self).get("_half_life", 0))

    @classmethod
    def _of(cls, analysis: Analysis, found: Break, start: int, end: int, state: int | None) -> Self:
        """The record of a break whose neighbours are at `start` and `end`."""
        table, index = analysis.table, int(analysis.positions[found.position])
        first, last = found.interval
        # A break just after skipped rows may have come at any of them.
        interval = min(index, int(table.rows[first - 1]) + 1), max(index, int(table.rows[last]))
        what = described(analysis, found, start, end)
        lead = found.findings[0] if found.findings and what.kind == "level" else None
        gradual = table.rows[[lead.span[0], lead.span[1] - 1]].tolist() if lead and lead.shape in GRADUAL else None
        change = cls(
            index,
            float(found.statistic),
            math.exp(min(0.0, found.log_p)),
            label=None if table.index is None else table.index[index],
            time=table.time(index),
            interval=interval,
            duration=gradual[1] - gradual[0] + 1 if gradual else 1,
            onset=min(gradual[0], index) if gradual else index,
            state=state,
            **vars(what),
        )
        vars(change)["_times"] = tuple(map(table.time, interval))  # for the sentence, and no column of a table
        if lead and lead.shape == "fade":
            vars(change)["_half_life"] = lead.half_life
        return change
