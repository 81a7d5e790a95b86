"""The record of an alarm."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from scanb_plugins.core.description import Move, place, sentence
from scanb_plugins.core.description.kinds import led
from scanb_plugins.core.description.words import counted


@dataclass(frozen=True)
class Alarm:
    """One alarm. Positions count the samples from the first update. `str` gives it as a sentence.

    Attributes
    ----------
    index
        The sample that raised it.
    change_point
        The sample at which the change most likely began.
    statistic
        The statistic that crossed the threshold.
    contributions
        Each feature's share in the change.
    kind
        `"level"`, `"slope"`, `"spread"`, `"season"`, `"correlation"`, `"relation"`, `"missing"` or `"distribution"`.
    column
        The leading feature.
    detail
        The other feature of a correlation, the driver of a relation, or the category that moved, or None.
    before, after
        What `kind` names, in the feature's own units. None if no one number says it. A level is the one expected at
        the time of the alarm, and the one that the stream then had. `after` rests on the few samples that raised the
        alarm, so it tends to overstate a small change.
    time
        The time that was given with the sample at `index`, or None.
    samples
        The positions of up to five samples that are most responsible, the most first.
    recovers
        The `index` of the alarm that this return to normal closes, or None.
    lasted
        For how many samples that incident lasted, or None.
    moves
        A `Move` for each column that moved, the largest first. `kind` to `after` are those of the first.
    """

    index: int
    change_point: int
    statistic: float
    contributions: dict[Hashable, float]
    kind: str = "distribution"
    column: Hashable | None = None
    detail: Hashable | None = None
    before: float | None = None
    after: float | None = None
    time: Any = None
    samples: tuple[int, ...] = ()
    recovers: int | None = None
    lasted: int | None = None
    moves: tuple[Move, ...] = ()

    def __post_init__(self) -> None:
        self.__setstate__(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, moves=led(state))

    def __str__(self) -> str:
        what = sentence(self, place(self.index, self.time))
        what += f", and {counted(len(self.moves) - 1, 'other column')} moved" * (len(self.moves) > 1)
        if self.lasted is not None:
            return f"{what}, back to normal after {counted(self.lasted, 'sample')}"
        return f"{what}, in the last {counted(self.index - self.change_point + 1, 'sample')}"
