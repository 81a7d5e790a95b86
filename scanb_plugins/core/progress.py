"""A progress bar that costs nothing when it is off."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

Advance: TypeAlias = Callable[[int], object]


@contextmanager
def progress_bar(shown: bool, label: str, unit: str, total: int | None = None) -> Iterator[Advance]:
    """A function to call with each amount of work done."""
    if not shown:
        yield int
        return
    from tqdm.auto import tqdm

    with tqdm(desc=f"ScanB {label}", unit=f" {unit}", total=total) as bar:
        yield bar.update
