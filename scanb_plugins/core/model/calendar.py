"""Where each row falls in the cycles of the calendar."""

from collections.abc import Iterator

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.model.timeline import DAY, MONTH, YEAR

DAYS = 31
_FEWEST = 20
"""A cycle of fewer phases is as cheaply told by its harmonics."""


def cycles(clock: Floats, step: float) -> Iterator[tuple[float, Ints]]:
    """Each cycle's period in samples, and the rows' phases. `clock` and `step` are in seconds.

    Months and years start at their middles, so that the days around their turns lie side by side.
    """
    for length in (DAY, 7 * DAY):
        if length / step >= _FEWEST:
            yield length / step, np.floor(clock % length / step + 1e-6).astype(np.int64)
    if step <= DAY:
        yield MONTH / step, days_of_month(clock)
        days = (clock // DAY).astype("datetime64[D]")
        years = (days + 184).astype("datetime64[Y]")
        yield YEAR / step, (days - years).astype(np.int64) + 184


def days_of_month(clock: Floats) -> Ints:
    """A phase under `DAYS` for each time, by its days since the month began or until it ends."""
    days = (clock // DAY).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    since, until = (days - months).astype(np.int64), (months + 1 - days).astype(np.int64)
    return np.asarray(np.where(since < 15, 16 + since, 16 - until))
