"""What a user asks of an online scan, and the sizes that follow from it."""

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Ints, Points
from scanb_plugins.core.options import Options, check_choice, check_int, check_real
from scanb_plugins.core.stream.calibration.thresholds import SMALLEST, block_sizes
from scanb_plugins.core.stream.forecast.forecaster import FEWEST_CYCLES
from scanb_plugins.core.stream.rows import Grid, Rows
from scanb_plugins.core.table.known import Roles
from scanb_plugins.core.table.layout import Layout

WARM_UP = 100
DEFAULT_BLOCK = 256
MAX_BLOCK = 4_096
FULL_REFERENCE = 4_096
"""A reference stops growing here. More would add little power, and would let slow drift into it."""
MAX_REFERENCE = 20_000
_REFERENCE_VALUES = 2**20
_STRETCHES = 16
HISTORY, MAX_HISTORY = 30_240, 2**15
"""The samples kept for the baseline: three weeks of minutes, or a few more for a season that the user names."""
MAX_RUN = 64
SEASONAL_COLUMNS = 64
SIGNS = {"both": 0, "up": 1, "down": -1}


@dataclass(frozen=True)
class OnlineOptions:
    """The checked arguments of an online detector."""

    options: Options
    arl: float
    largest: int
    fixed: bool
    """Whether `largest` is the only block size."""
    direction: str
    keeps: bool
    min_size: int

    @classmethod
    def checked(
        cls,
        *,
        arl: Any,
        block_size: Any,
        max_block_size: Any,
        direction: Any,
        after_alarm: Any,
        min_size: Any,
        **options: Any,
    ) -> "OnlineOptions":
        """Options from a user's arguments."""
        if block_size is not None and max_block_size is not None:
            raise ValueError("give block_size for one fixed block or max_block_size for a scan of sizes, not both")
        name, size = ("max_block_size", max_block_size) if block_size is None else ("block_size", block_size)
        settings = cls(
            options=Options.checked(**options),
            arl=check_real("arl", arl, 1),
            largest=DEFAULT_BLOCK if size is None else check_int(name, size, 2, MAX_BLOCK),
            fixed=block_size is not None,
            direction=check_choice("direction", direction, tuple(SIGNS)),
            keeps=check_choice("after_alarm", after_alarm, ("relearn", "keep")) == "keep",
            min_size=check_int("min_size", min_size, 1, MAX_RUN),
        )
        if size is not None and settings.blocks * settings.largest > MAX_REFERENCE:
            raise ValueError(f"n_blocks × {name} must be at most {MAX_REFERENCE:,}, the size of the largest reference")
        if settings.direction != "both" and settings.options.kernel.takes_objects:
            raise ValueError("direction needs samples that are single numbers, so it cannot go with a callable kernel")
        if not any(isinstance(period, timedelta) for period in settings.options.periods):
            named_periods(settings.options, Grid())
        if settings.direction != "both" or settings.keeps:  # both ask whether the stream has left a fixed level
            return replace(settings, options=replace(settings.options, trend=False))
        return settings

    @property
    def lone(self) -> str:
        """The `direction`, as the reader of samples checks it. Beside known columns, the stream checks it instead."""
        return "both" if self.options.explains else self.direction

    @property
    def blocks(self) -> int:
        """How many of its largest blocks a reference should hold."""
        return max(2, self.options.n_blocks or 0)

    @property
    def tests_runs(self) -> bool:
        """Whether runs are tested beside the scan. If the user has named the statistic, only to see lone spikes."""
        named = self.fixed or self.options.n_blocks or self.options.calibration != "spectral"
        return self.min_size == 1 or (self.options.uses_ranks and not named)

    @property
    def models(self) -> bool:
        """Whether anything is learned from the history."""
        options = self.options
        return self.tests_runs or options.measures_dependence or options.explains or bool(options.periods)

    @property
    def run(self) -> float:
        """The mean number of samples between crossings of the threshold. In one direction, half of them are alarms."""
        return self.arl if self.direction == "both" else self.arl / 2

    @property
    def least(self) -> int:
        """The size of the shortest reference that can be scanned against."""
        blocks = self.options.n_blocks or 0
        return self.options.lags + max(10, blocks * (self.largest if self.fixed else 2))

    @property
    def warm_up(self) -> int:
        """The size at which a learned reference comes into use."""
        blocks = self.blocks * self.largest if self.fixed else (self.options.n_blocks or 0) * SMALLEST
        return max(self.least, 10 * self.options.lags + max(min(WARM_UP, int(self.run / 2)), blocks))

    @property
    def rest(self) -> int:
        """How long a scan of a kept reference pauses after an alarm."""
        return min(WARM_UP, max(10, int(self.run / 10)))

    def full(self, width: int) -> int:
        """The size at which a reference stops growing. A wide one stops sooner, so that calibrating it stays quick."""
        rows = min(FULL_REFERENCE, max(FULL_REFERENCE // 4, _REFERENCE_VALUES // max(width, 1)))
        return min(max(rows, self.blocks * self.largest), MAX_REFERENCE)

    def grown(self, size: int, width: int) -> int:
        """The reference's next size: twice as large, and full once that is over half way."""
        full = self.full(width)
        return max(size, 2 * size if 4 * size <= full else full)

    def thinned(self, reference: Rows) -> Rows:
        """Of a user's reference that is very long, even stretches."""
        most = max(min(MAX_REFERENCE, 2 * _REFERENCE_VALUES // max(reference.width, 1)), FULL_REFERENCE, self.least)
        if len(reference) <= most:
            return reference.copy()
        length = -(-most // _STRETCHES)
        starts = np.linspace(0, len(reference) - length, _STRETCHES).astype(int)
        return reference[(starts[:, None] + np.arange(length)).ravel()]

    def history(self, width: int) -> int:
        """How many rows are kept for the baseline."""
        if not (self.models and width):
            return 0
        return MAX_HISTORY if self.options.periods else HISTORY if width <= SEASONAL_COLUMNS else self.full(width)

    def reach(self, size: int) -> int:
        """The largest block for a reference of `size` samples."""
        return self.largest if self.fixed else max(2, min(self.largest, size // self.blocks))

    def sizes(self, size: int) -> Ints:
        """The block sizes to scan."""
        return np.array([self.largest]) if self.fixed else block_sizes(2, self.reach(size))


class Context(NamedTuple):
    """What is fixed about a stream. `categorical` is None unless the samples are dicts, and `dated` with no times."""

    settings: OnlineOptions
    categorical: Points | None
    dated: bool | None
    roles: Roles = Roles()

    def numeric(self, width: int) -> Points:
        """Which columns hold numbers that are watched."""
        numeric = np.ones(width, dtype=bool) if self.categorical is None else ~self.categorical[:width]
        numeric[self.roles.hidden] = False
        return numeric

    @classmethod
    def of(cls, settings: OnlineOptions, layout: Layout, dated: bool | None) -> "Context":
        """That of a stream with these columns."""
        roles = Roles.of(layout.columns, list(layout.categories.values()), settings.options)
        return cls(settings, layout.categorical if layout.keyed else None, dated, roles)


def named_periods(options: Options, grid: Grid) -> list[float]:
    """The seasons that the user named, in samples."""
    periods = sorted(grid.timeline.in_samples(period) for period in options.periods)
    if periods and FEWEST_CYCLES * periods[-1] > MAX_HISTORY:
        raise ValueError(
            f"season must be at most {MAX_HISTORY // FEWEST_CYCLES:,} samples on a stream, got {periods[-1]:,.0f}; "
            "average the samples over a longer step first"
        )
    return periods
