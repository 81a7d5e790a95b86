"""Where simulated data comes from: a function ``law(rng, n)``, or a block bootstrap of the user's own data."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from scanb_plugins.compare import checks
from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.options import check_int

Law = Callable[[np.random.Generator, int], Any]

_LEAST_ROWS = 20
_FIRST_DRAW = 1024


class Bootstrap:
    """A law that resamples recorded no-change data in blocks, so that its serial dependence survives.

    This is the circular block bootstrap. Every measure builds one when it is given data in place of a law, so it is
    needed only to set the block length, or to build a changed law on top of it.

    Parameters
    ----------
    data : list, array, series or frame
        At least 20 samples, in time order, with no change among them.
    block_length : int, optional
        By default ten times the lag at which the autocorrelation dies out, and at most a quarter of the data.
        That is 1 for independent samples. For a season, give a multiple of its period.

    Examples
    --------
    >>> import numpy as np
    >>> law = Bootstrap(np.arange(100), block_length=3)
    >>> law(np.random.default_rng(0), 6)
    array([85, 86, 87, 63, 64, 65])
    """

    def __init__(self, data: ArrayLike, block_length: int | None = None) -> None:
        self._data = checks.samples("the no-change data", data).copy()
        n = len(self._data)
        if n < _LEAST_ROWS:
            raise ValueError(f"a bootstrap needs at least {_LEAST_ROWS} samples of no-change data, got {n}")
        if block_length is None:
            block_length = min(max(10 * _memory(self._data), 1), n // 4)
        self.block_length = check_int("block_length", block_length, 1)
        if self.block_length > n:
            raise ValueError(f"block_length must be at most the data's length, {n}, got {block_length}")

    def __call__(self, rng: np.random.Generator, n: int) -> NDArray[Any]:
        """Draw `n` samples."""
        starts = rng.integers(len(self._data), size=-(-n // self.block_length))
        rows = (starts[:, None] + np.arange(self.block_length)).ravel()[:n]
        return self._data[rows % len(self._data)]


def _memory(data: NDArray[Any]) -> int:
    """The lag after which no column, nor its size, is autocorrelated, by the rule of Politis and White (2004)."""
    n, longest = len(data), 0
    bound = 2 * np.sqrt(np.log10(n) / n)
    for column in _numeric_columns(data):
        for x in (column, np.abs(column - np.median(column))):
            if np.ptp(x) > 0:
                covariance = fft.irfft(np.abs(fft.rfft((x - x.mean()) / np.ptp(x), 2 * n)) ** 2)[: n // 2]
                evident = np.flatnonzero(np.abs(covariance) > bound * covariance[0])
                before_five_quiet_lags = np.diff(evident, append=n) > 5
                longest = max(longest, int(evident[before_five_quiet_lags.argmax()]))
    return longest


def _numeric_columns(data: NDArray[Any]) -> list[Floats]:
    """The data's columns, with a category replaced by whether it is the commonest one."""
    if isinstance(data[0], dict):
        keys = dict.fromkeys(key for row in data for key in row)
        columns = [np.array([row.get(key, 0) for row in data]) for key in keys]
    else:
        columns = list(data.reshape(len(data), -1).T)
    numeric = []
    for column in columns:
        try:
            numeric.append(column.astype(float))
        except (TypeError, ValueError):
            _, codes, counts = np.unique([str(x) for x in column], return_inverse=True, return_counts=True)
            numeric.append((codes == counts.argmax()).astype(float))
    return numeric


def as_law(law: Law | ArrayLike) -> Law:
    """A law as it is, or the bootstrap of data."""
    return law if callable(law) else Bootstrap(law)


def draw(law: Law, rng: np.random.Generator, n: int) -> NDArray[Any]:
    """`n` checked samples."""
    data = checks.samples("the result of law(rng, n)", law(rng, n))
    if len(data) != n:
        raise ValueError(f"law(rng, n) must return n samples, one a row: got {len(data)} for n={n}")
    return data


def draw_change(before: Law, after: Law, rng: np.random.Generator, n_before: int, n_after: int) -> NDArray[Any]:
    """Samples of one law, followed by samples of another."""
    second = draw(after, rng, n_after)
    if n_before == 0:
        return second
    first = draw(before, rng, n_before)
    if first[0:1].size != second[0:1].size:
        raise ValueError(f"samples have shape {first.shape[1:]} before the change and {second.shape[1:]} after it")
    return np.concatenate([first, second.reshape(n_after, *first.shape[1:])])


def draw_lazily(law: Law, seed: int, n: int, first: int = 0) -> Iterator[NDArray[Any]]:
    """One draw of `n` samples in pieces, the first of at least `first`, so that a short run pays for a short draw.

    Separate draws cannot be joined, since a seam in a dependent law is a change. So each piece is the new part of a
    longer draw from the same seed, where the law allows that, and otherwise the draw is made whole.
    """
    if not np.array_equal(draw(law, np.random.default_rng(seed), 32), draw(law, np.random.default_rng(seed), 64)[:32]):
        first = n
    done, size = 0, first + _FIRST_DRAW
    while done < n:
        yield draw(law, np.random.default_rng(seed), min(size, n))[done:]
        done, size = size, 4 * size
