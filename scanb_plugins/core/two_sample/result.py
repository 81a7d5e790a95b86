"""What `scan_test` returns."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.description import Move, place, sentence
from scanb_plugins.core.description.kinds import led


@dataclass(frozen=True, eq=False)
class ScanResult:
    """The result of `scan_test`. It rejects "no change" if `statistic > threshold`, that is, if `pvalue < alpha`.

    It prints as a sentence. The fields from `kind` on describe the likeliest change, whether or not it is significant.

    Attributes
    ----------
    statistic
        The largest standardised block statistic, equation (3.2), of the kernel or the column's level that has most
        evidence.
    pvalue
        The chance of as much evidence with no change, allowing for the scan and for the number of columns. It is 1 for
        a change that `min_effect` sets aside.
    threshold
        The statistic whose p-value is `alpha`. It is infinite for a change that `min_effect` sets aside.
    change_point
        The index into `sample` at which a change most likely began, and 0 with `scan=False`.
    scores
        The standardised statistic for a change at each index of `sample`, and 0 where none was tried.
    kind, column, detail, before, after, contributions, moves
        As on a `Change`, with the reference as the side before.
    time
        The time at `change_point`. None if `sample` had no times, and with `scan=False`.
    times
        The time of each score, or None.
    """

    statistic: float
    pvalue: float
    threshold: float
    change_point: int
    scores: Floats = field(repr=False)
    kind: str = "distribution"
    column: Hashable | None = None
    detail: Hashable | None = None
    before: float | None = None
    after: float | None = None
    contributions: dict[Hashable, float] = field(default_factory=dict, repr=False)
    time: Any = None
    times: Any = field(default=None, repr=False)
    scanned: bool = field(default=True, repr=False)
    moves: tuple[Move, ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        where = place(self.change_point, self.time) if self.scanned else ""
        if self.statistic > self.threshold:
            return sentence(self, where, self.pvalue)
        if self.threshold == math.inf:
            return f"{sentence(self, where)}, which is under min_effect"
        return f"no change found, p = {self.pvalue:.2g}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"contributions": {}, "moves": led(state)} | state)  # older releases had none
