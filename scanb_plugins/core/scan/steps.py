"""Long computations as generators, so that a stream can spread one over many updates."""

from collections.abc import Generator
from typing import Generic, TypeAlias, TypeVar

T = TypeVar("T")
Steps: TypeAlias = Generator[None, None, T]
"""A computation that yields wherever it can pause, and returns its result."""


class Job(Generic[T]):
    """A computation under way. Its result does not depend on how many steps were taken early."""

    def __init__(self, steps: Steps[T]) -> None:
        self._steps = steps
        self._result: list[T] = []

    @property
    def done(self) -> bool:
        """Whether nothing is left to do."""
        return bool(self._result)

    def step(self) -> None:
        """Do a little more of it, if any is left."""
        if not self._result:
            try:
                next(self._steps)
            except StopIteration as end:
                self._result.append(end.value)

    def result(self) -> T:
        """Do the rest."""
        while not self._result:
            self.step()
        return self._result[0]
