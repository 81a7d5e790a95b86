"""The rows that have left the scan, across alarms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.options import Options
from scanb_plugins.core.stream.forecast.forecaster import FEWEST_CYCLES
from scanb_plugins.core.stream.options import FULL_REFERENCE, named_periods
from scanb_plugins.core.stream.rows import Grid, Rows

_BREAKS = 256
_GROWTH, _FEWEST, _MOST = 0.4, 50, 8_192
"""A model is chosen afresh once the history has grown by this share, within these bounds in rows."""


@dataclass(frozen=True)
class History:
    """The latest `rows`, and the `breaks` among them at which the stream changed."""

    rows: Rows
    breaks: tuple[int, ...] = ()
    fresh: int = 0
    """The rows added since the model was last chosen."""

    @property
    def run(self) -> Rows:
        """The rows since the last break."""
        return self.rows[self.breaks[-1] if self.breaks else 0 :]

    @property
    def long(self) -> bool:
        """Whether it is long enough for a model to be kept until it goes wrong."""
        return len(self.rows) >= FULL_REFERENCE

    def extended(self, rows: Rows, most: int, changes: Sequence[int] = ()) -> "History":
        """With more rows, of which those at the `changes` follow a break. At `most` so many are kept."""
        if not most:
            return self
        breaks = set(self.breaks[-_BREAKS:]) | {len(self.rows) + at for at in changes}
        lost = max(len(self.rows) + len(rows) - most, 0)
        kept = self.rows[lost:] + rows[max(lost - len(self.rows), 0) :]
        return History(kept, tuple(sorted(at - lost for at in breaks if at > lost)), self.fresh + len(rows))

    def until_choice(self, white: bool, most: int) -> int:
        """The rows to go before the model is chosen afresh. A history that has been `white` must double first."""
        seen = len(self.rows) - self.fresh if len(self.rows) < most else most
        return (max(seen, 1) if white else min(max(math.ceil(_GROWTH * seen), _FEWEST), _MOST)) - self.fresh


def shortfall(options: Options, clock: Floats, dated: bool | None) -> int:
    """How many more samples the named seasons need, after rows at these times. With few rows it is a lower bound."""
    if not options.periods:
        return 0
    if len(clock) < 2 or (dated is not None and clock.min() == clock.max()):
        counted = [period for period in options.periods if not isinstance(period, timedelta)]
        return math.ceil(FEWEST_CYCLES * max(counted, default=1)) - min(len(clock), 1)
    grid = Grid.of(clock, dated)
    span = float(np.ptp(grid(clock))) + 1
    return max(math.ceil(FEWEST_CYCLES * named_periods(options, grid)[-1] - span - 0.5), 0)
