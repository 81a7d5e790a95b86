"""What the reader of a stream gives back."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.table.layout import Layout
from scanb_plugins.core.table.times import Times


@dataclass(frozen=True)
class Batch:
    """A run of `length` samples in one layout: the rows that were kept, and their positions in the run."""

    rows: Points
    positions: Ints
    length: int
    layout: Layout | None
    skipped: tuple[Hashable, ...] = ()
    """For each sample that was left out, the first column that was missing, or None if all of them were."""
    start: int = 0
    """Where the run begins in the input."""
    times: Times | None = None
    """The times of the whole input."""

    @property
    def clock(self) -> Floats | None:
        """The time of each row on the wall clock."""
        return None if self.times is None else self.times.clock[self.start + self.positions]

    @property
    def instants(self) -> Floats | None:
        """The time of each row in UTC, by which to judge their order."""
        return None if self.times is None else self.times.instants[self.start + self.positions]

    @property
    def dated(self) -> bool:
        """Whether `clock` is in seconds."""
        return self.times is not None and self.times.dated

    def stamp(self, position: int) -> Any:
        """The user's own stamp at a position in the run, or None if there are no times."""
        return None if self.times is None else self.times.stamps[self.start + int(position)]


def first_gaps(gaps: Points, names: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    """`Batch.skipped` for rows with these gaps."""
    return tuple(None if row.all() else names[row.argmax()] for row in gaps)
