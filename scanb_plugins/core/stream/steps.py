"""Long computations as generators, so that a stream can spread one over many updates."""

from collections.abc import Generator
from typing import Generic, TypeAlias, TypeVar

T = TypeVar("T")
Steps: TypeAlias = Generator[bool | None, None, T]
"""A computation that yields wherever it can pause, and returns its result."""
COLUMN = True
"""What it yields within the work on one column of many. After any other step, an update has done enough."""


class Job(Generic[T]):
    """A computation under way. Its result does not depend on how many steps were taken early."""

    def __init__(self, steps: Steps[T]) -> None:
        self._steps = steps
        self._result: list[T] = []

    @property
    def done(self) -> bool:
        """Whether nothing is left to do."""
        return bool(self._result)

    def take(self, count: int) -> None:
        """Take so many of the columns' steps, or one other, if any are left."""
        try:
            for _ in range(0 if self._result else count):
                if not next(self._steps):
                    break
        except StopIteration as end:
            self._result.append(end.value)

    def result(self) -> T:
        """Do the rest."""
        while not self._result:
            self.take(1)
        return self._result[0]
