"""Like kernels of one kind, as the bank defines them and as a scan takes them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.kernel.inputs import View


@dataclass(frozen=True)
class Member:
    """Fitted kernels of one `kind`. `features` gives cells × kernels × axes for any rows, with NaN for a gap.

    A cell is `hop` rows. Each kernel is `about` some of the table's columns, or with none about them all.
    """

    kind: str
    features: Callable[[View], Floats]
    about: Sequence[tuple[int, ...]] = ((),)
    hop: int = 1
    cycle: int = 1
    """Features of single rows that only show a change in their total over so many."""
    rhythm: int | None = None
    """The length of its columns' own cycle, or 0, if it is not judged by the table's."""
    even: bool = True
    """Whether each kernel's principal axes are evened out, so that all count alike."""
