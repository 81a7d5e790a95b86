"""The groups of features that see a point as a whole.

- kernel: the kernel's features, which see any change.
- level: the point itself, a linear kernel, quickest for a small change in many means.
- radius: its distance from the centre, quickest for a change of scale.
- novelty: its distance from the nearest reference sample, which sees a region that the reference lacks.
"""

import math
from dataclasses import dataclass

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.features.nystrom import principal_axes
from scanb_plugins.core.null.law import Spectrum
from scanb_plugins.core.scan.loop import CLOSENESS

WIDE = 128
"""Past this many features nothing is computed for each pair of them, so that the cost stays linear."""
_FITTED = 256
_FACTORS = 16
_NEIGHBOURS = 1_024
_FEWEST_FOR_NOVELTY = 16
"""In fewer columns the kernel's landmarks cover the space."""
_CLUSTERED = 0.1
"""How much closer, in cosine, neighbours must be than they are with the columns shuffled, to be worth their cost."""


def held_out(count: int, seed: int) -> Points:
    """The reference samples that calibrate. The others choose the features, and so look more typical than new ones."""
    return np.asarray(np.random.default_rng([seed, count]).permutation(count) >= min(count // 3, _FITTED))


@dataclass(frozen=True)
class Group:
    """The features of the reference's samples, and which of those are `held` out."""

    values: Floats
    held: Points

    @classmethod
    def capped(cls, features: Floats, held: Points, share: float) -> tuple["Group", float]:
        """The features with their squared norms cut to a `share` of the mean one, and that cap.

        Otherwise a few samples in a rare region give Z_B a heavier far tail than three moments show.
        """
        norms = np.einsum("ij,ij->i", features, features)
        cap = float(norms.mean() * share) or math.inf
        return cls(features / np.sqrt(np.maximum(norms / cap, 1))[:, None], held), cap

    def spectrum(self) -> tuple[Spectrum, float]:
        """The spectrum, and how many Gaussian samples would tell as much about it."""
        values = self.values[self.held]
        if values.shape[1] > WIDE:
            values = values[:: -(-len(values) // _FITTED)]
        centred = values - values.mean(axis=0)
        spectrum = Spectrum.of_gram(centred @ centred.T) if values.shape[1] > WIDE else Spectrum.of(values)
        norms = np.einsum("ij,ij->i", centred, centred)
        return spectrum, len(values) / max(1, norms.var() / (2 * np.sum(spectrum.eigenvalues**2) or 1))

    def rotated(self) -> Floats:
        """The features on their principal axes, in the order of the spectrum."""
        return np.asarray(self.values @ principal_axes(self.values[self.held])[1])


def common_factors(points: Floats) -> Floats:
    """Rows u, such that subtracting u (u · z) from a point z evens out the variance of its columns' common factors.

    They are the axes whose variance is beyond the Marchenko–Pastur edge of the rest.
    """
    width, centred = int(np.count_nonzero(np.ptp(points, axis=0))), points - points.mean(axis=0)
    squares, vectors = np.linalg.eigh(centred @ centred.T)
    variances, count, rest = np.maximum(squares[::-1], 0) / len(points), 0, 1.0
    for count in range(min(width, len(points) // 4 + 1, _FACTORS + 1)):
        rest = max(variances[count:].sum() / (width - count), 0.1 * variances.sum() / width)
        if variances[count] <= rest * (1 + (1 + math.sqrt(width - count)) / math.sqrt(len(points))) ** 2:
            break
    shrinkage = 1 - np.sqrt(np.minimum(rest / variances[:count], 1))
    axes = vectors[:, ::-1][:, :count].T @ centred
    return np.ascontiguousarray(axes * np.sqrt(shrinkage / (variances[:count] * len(points)))[:, None])


def novelty(points: Floats, rng: np.random.Generator) -> tuple[Points, Floats] | None:
    """The directions of some reference samples, and each sample's novelty among them. None unless they cluster."""
    if np.count_nonzero(np.ptp(points[:_FITTED], axis=0)) < _FEWEST_FOR_NOVELTY:
        return None
    some = points[:: -(-len(points) // _FITTED)]
    apart = [_nearest(_directions(part), 1).mean() for part in (some, rng.permuted(some, axis=0))]
    if apart[0] > apart[1] - _CLUSTERED:
        return None
    directions, stride = _directions(points), -(-len(points) // _NEIGHBOURS)
    return directions[::stride], np.floor(_nearest(directions, stride) * CLOSENESS + 0.5)


def _directions(points: Floats) -> Points:
    return np.asarray(points / np.sqrt(np.einsum("ij,ij->i", points, points) + 1e-300)[:, None], dtype=np.float32)


def _nearest(directions: Points, stride: int) -> Floats:
    """Minus the greatest cosine to every `stride`-th sample, but for those close in time, which a new sample lacks."""
    cosines, times = directions @ directions[::stride].T, np.arange(len(directions), dtype=np.int32)
    cosines[np.abs(times[:, None] - times[::stride]) <= len(times) // 64] = -1
    return np.asarray(-cosines.max(axis=1), dtype=float)
