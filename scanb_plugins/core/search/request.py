"""What is asked of an offline search."""

from collections.abc import Callable
from dataclasses import dataclass

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.model.spikes import SPIKE
from scanb_plugins.core.options import Options
from scanb_plugins.core.table.known import Known
from scanb_plugins.core.table.read import Signal

UNLIMITED = 2**60


@dataclass(frozen=True)
class Request:
    """Breaks are multiples of `jump`. Each is tested on `reach` rows to a side, and `largest` on the shorter one."""

    options: Options
    auto_lags: bool = True
    min_size: int = 2
    jump: int = 1
    reach: int = UNLIMITED
    largest: int = UNLIMITED
    progress: bool = False
    own_units: bool = False
    """Whether a count or a penalty refers to the cost of the raw signal."""
    kinds: frozenset[str] | None = None
    """The kinds of test that stand for a cost with no kernel. None if there is no such cost."""
    scores: Callable[[Points], tuple[Floats, int]] | None = None
    """The features of that cost and the rows that each stands for, if the bank does not cover it."""
    regression: Callable[[Signal], tuple[Signal, Known]] | None = None
    """The response and the drivers of that cost, if it is a regression."""
    white: bool = False
    """Whether that regression accounts for the dependence, and so leaves white noise."""

    @property
    def shortest(self) -> int:
        """The fewest rows in a segment under `alpha`."""
        return max(SPIKE, self.min_size)

    @property
    def has_bank(self) -> bool:
        """Whether the kernel is the default, which is a bank of many."""
        return self.options.uses_bank and not self.scores

    @property
    def windowed(self) -> bool:
        """Whether a break is tested on fewer rows than its segments have."""
        return min(self.reach, self.largest) < UNLIMITED

    def window(self, left: int, right: int) -> tuple[int, int]:
        """How many of the rows on each side of a break may test it."""
        left, right = min(left, self.reach), min(right, self.reach)
        return (min(left, self.largest), right) if left < right else (left, min(right, self.largest))

    def sees(self, kind: str) -> bool:
        """Whether this kind of test is run."""
        return self.kinds is None or kind in self.kinds
