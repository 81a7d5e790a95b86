"""What a user asks of an online scan, and the sizes that follow from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Ints
from scanb_plugins.core.options import Options, check_choice, check_int, check_real
from scanb_plugins.core.scan.calibration import SMALLEST
from scanb_plugins.core.scan.thresholds import block_sizes

WARM_UP = 100
DEFAULT_BLOCK = 256
MAX_BLOCK = 4_096
FULL_REFERENCE = 4_096
"""A reference stops growing here. More would add little power, and would let slow drift into it."""
MAX_REFERENCE = 20_000
MAX_WIDTH = 2_048


@dataclass(frozen=True)
class Settings:
    """The checked arguments of an online detector."""

    options: Options
    arl: float
    largest: int
    fixed: bool
    """Whether `largest` is the only block size."""
    direction: str
    keeps: bool

    @classmethod
    def checked(
        cls, *, arl: Any, block_size: Any, max_block_size: Any, direction: Any, after_alarm: Any, **options: Any
    ) -> "Settings":
        """Settings from a user's arguments."""
        if block_size is not None and max_block_size is not None:
            raise ValueError("give block_size for one fixed block or max_block_size for a scan of sizes, not both")
        name, size = ("max_block_size", max_block_size) if block_size is None else ("block_size", block_size)
        settings = cls(
            options=Options.checked(**options),
            arl=check_real("arl", arl, 1),
            largest=DEFAULT_BLOCK if size is None else check_int(name, size, 2, MAX_BLOCK),
            fixed=block_size is not None,
            direction=check_choice("direction", direction, ("both", "up", "down")),
            keeps=check_choice("after_alarm", after_alarm, ("relearn", "keep")) == "keep",
        )
        if size is not None and settings.blocks * settings.largest > MAX_REFERENCE:
            raise ValueError(f"n_blocks × {name} must be at most {MAX_REFERENCE:,}, the size of the largest reference")
        if settings.direction != "both" and settings.options.kernel.takes_objects:
            raise ValueError("direction needs samples that are single numbers, so it cannot go with a callable kernel")
        return settings

    @property
    def blocks(self) -> int:
        """How many of its largest blocks a reference should hold."""
        return max(2, self.options.n_blocks or 0)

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

    def grown(self, size: int) -> int:
        """The reference's next size: twice as large, and full once that is over half way."""
        full = min(max(FULL_REFERENCE, self.blocks * self.largest), MAX_REFERENCE)
        return max(size, 2 * size if 4 * size <= full else full)

    def reach(self, size: int) -> int:
        """The largest block for a reference of `size` samples."""
        return self.largest if self.fixed else max(2, min(self.largest, size // self.blocks))

    def sizes(self, size: int) -> Ints:
        """The block sizes to scan."""
        return np.array([self.largest]) if self.fixed else block_sizes(2, self.reach(size))
