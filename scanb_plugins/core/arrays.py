"""Names for the array types that the core passes around, and quick forms of NumPy's summaries of a series."""

from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Points: TypeAlias = NDArray[Any]
"""Samples in time order: an (n, d) array of floats, or an (n,) array of objects for a callable kernel."""
_ONES = np.ones(1_024)
"""Up to so many rows, a product with ones is a quicker sum than NumPy's own."""


def median(values: Floats) -> float:
    """`np.median` of a series with no gaps, five times sooner: NumPy selects one rank far faster than two."""
    parted = np.partition(values, half := len(values) // 2)
    return float(parted[half] if len(values) % 2 else (parted[:half].max() + parted[half]) / 2)


def centred(values: Floats) -> Floats:
    """The rows less their mean."""
    count = len(values)
    return np.asarray(values - (_ONES[:count].dot(values) if count <= len(_ONES) else values.sum(axis=0)) / count)


def principal_axes(features: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of the features' covariance, largest first, and its eigenvectors as columns."""
    features = centred(features)
    variances, axes = np.linalg.eigh(features.T @ features / len(features))
    return np.maximum(variances[::-1], 0), axes[:, ::-1]


def two_valued(values: Floats) -> bool:
    """Whether a series has at most two values."""
    return bool(((values == values.min()) | (values == values.max())).all())


def soft_minimum(deviances: Floats) -> Floats:
    """The deviance of a mixture, from those of its parts along the last axis: −2 log Σ exp(−D/2)."""
    least = deviances.min(axis=-1)
    return np.asarray(least - 2 * np.log(np.exp(np.maximum(least[..., None] - deviances, -100) / 2).sum(axis=-1)))


def private_generator(purpose: int) -> np.random.Generator:
    """Fixed draws to mix with the data. They must not be those of a seed that a user's simulation may have."""
    return np.random.default_rng([int.from_bytes(b"ScanB"), purpose])


@lru_cache(maxsize=32)
def evenly(n: int, count: int) -> Ints:
    """Up to `count` of n rows, spread by the golden ratio so that no season is sampled at one phase."""
    rows = np.arange(n) if n <= count else np.unique((np.arange(count) * 0.6180339887498949 % 1 * n).astype(np.int64))
    rows.flags.writeable = False
    return rows


def forget(owner: object, *names: str) -> None:
    """Free some cached properties, which are worked out again if they are asked for."""
    for name in names:
        vars(owner).pop(name, None)
