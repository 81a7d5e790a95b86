"""The rows that may still be in a block."""

from dataclasses import dataclass, replace

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.stream.rows import Rows


@dataclass(frozen=True)
class Window:
    """Room for rows, their times and their positions. Rows are only ever added at the end, which harms no copy."""

    values: Points
    clock: Floats
    positions: Ints
    old: int = 0
    """The first rows, which have already left the scan and only fill its filter."""
    start: int = 0
    """The row from which the scan goes, or will go."""
    age: int = 0
    """The rows scanned before that one, since the last calibration."""
    wait: int = 0
    """The row count at which a new reference is complete."""
    since: int = 0
    """The rows between the last change and the first of these."""
    held: int = 0
    """The rows before `start` that belong to a change which has yet to last for `min_size`."""
    study: int = 0
    """The row count by which the history up to that change is to be learned from, or 0."""

    def rows(self, start: int, stop: int) -> Rows:
        """Some of the rows."""
        return Rows(self.values[start:stop], self.clock[start:stop])

    def part(self, start: int, stop: int) -> "Window":
        """A new window that holds just these rows."""
        return Window(self.values[start:stop].copy(), self.clock[start:stop].copy(), self.positions[start:stop].copy())

    def fitted(self, count: int, room: int, width: int) -> "Window":
        """With `room` for rows of `width` columns, of which `count` are in use."""
        rows = self.rows(0, count).widened(width)
        if room <= len(self.clock) and rows.values.shape[1:] == self.values.shape[1:]:
            return self
        values = np.empty((room, *rows.values.shape[1:]), dtype=self.values.dtype)
        clock, positions = np.empty(room), np.empty(room, dtype=np.int64)
        values[:count], clock[:count], positions[:count] = rows.values, rows.clock, self.positions[:count]
        return replace(self, values=values, clock=clock, positions=positions)
