"""The bank's kernels that pool the columns, each with its own Z_B, and the novelty of a point.

- kernel: the joint kernel's features, which see any change.
- level: the point itself, a linear kernel, quickest for a small change in many means.
- pairs: the products of its columns, two at a time, quickest for a change of many correlations.
- novelty: its distance from the nearest reference sample, which sees a region that the reference lacks.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points, principal_axes
from scanb_plugins.core.kernel.nystrom import kernel_features, varies
from scanb_plugins.core.null.law import Spectrum
from scanb_plugins.core.similarity.formulas import Formula
from scanb_plugins.core.similarity.kernels import Kernel, Multiscale, fit_kernel
from scanb_plugins.core.stream.calibration.memo import remembered
from scanb_plugins.core.stream.calibration.thresholds import spectrum_error
from scanb_plugins.core.stream.loops.scan import CLOSENESS, UNRELATED
from scanb_plugins.core.stream.steps import Job, Steps

WIDE = 128
"""Past this many features nothing is computed for each pair of them, so that the cost stays linear."""
MOST_PAIRED = 32
"""The work for the pairs grows with the square of the columns. With this many it is about that of the other groups."""
_FITTED = 256
_NEIGHBOURS = 1_024
_FEWEST_FOR_NOVELTY = 16
"""In fewer columns the kernel's landmarks cover the space."""
_CLUSTERED = 0.1
"""How much closer, in cosine, neighbours must be than they are with the columns shuffled, to be worth their cost."""


@remembered
def held_out(count: int, seed: int) -> Points:
    """The reference samples that calibrate. The others choose the features, and so look more typical than new ones."""
    return np.asarray(np.random.default_rng([seed, count]).permutation(count) >= min(count // 3, _FITTED))


@dataclass(frozen=True)
class Group:
    """A group of features whose squared norms are cut to `cap`, with what Z_B needs of their law."""

    cap: float
    centre: Floats
    spectrum: Spectrum
    count: int
    """The samples that the centre comes from."""
    uncertainty: float
    """The variance of the error in the log of the spectrum's scale."""
    values: Floats
    """The reference's features, on their principal axes unless they are `WIDE`."""

    @classmethod
    def fit(cls, features: Floats, held: Points, share: float) -> "Group":
        """From the `held` samples, with a cap at a `share` of the mean squared norm.

        Without it, a few samples in a rare region give Z_B a heavier far tail than three moments show.
        """
        norms = np.einsum("ij,ij->i", features, features)
        cap, wide = float(norms.mean() * share) or math.inf, features.shape[1] > WIDE
        values = features / np.sqrt(np.maximum(norms / cap, 1))[:, None]
        some = values[held]
        centre, count = some.mean(axis=0), len(some)
        some = some[:: -(-count // _FITTED) if wide else 1]
        some = some - some.mean(axis=0)
        spectrum = Spectrum.of_gram(some @ some.T) if wide else Spectrum.of(some)
        # Features with heavier tails than Gaussian ones tell less about their spectrum.
        tails = np.einsum("ij,ij->i", some, some).var() / (2 * np.sum(spectrum.eigenvalues**2) or 1)
        uncertainty = spectrum_error(spectrum, len(some) / max(1, tails))
        return cls(cap, centre, spectrum, count, uncertainty, values if wide else values @ principal_axes(some)[1])


class KernelGroup(NamedTuple):
    """The kernel's group, and how the compiled loop computes its features."""

    group: Group
    formula: Floats
    landmarks: Floats
    projection: Floats


def kernel_group(points: Floats, held: Points, kernel: Kernel, share: float, seed: int) -> Steps[KernelGroup | None]:
    """The kernel's features, unless they are constant. They are chosen on the samples that are not `held` out."""
    similarity = fit_kernel(kernel, points)
    assert isinstance(similarity, Formula)
    yield None
    chosen = ~held if not held.all() else slice(None, None, -(-len(points) // _FITTED))
    features = kernel_features(kernel, similarity, points[chosen], np.random.default_rng(seed))
    yield None
    if not varies((values := features(points))[held]):
        return None
    yield None
    origin = values[chosen].mean(axis=0)
    projection = np.ascontiguousarray(np.column_stack([features.projection.T, -origin]))
    group = Group.fit(values - origin, held, share)
    return KernelGroup(group, similarity.formula, np.ascontiguousarray(features.landmarks), projection)


def kernel_group_of_bins(points: Floats, places: Ints, share: float) -> KernelGroup | None:
    """`kernel_group` for points that one column's bins decide. Their order cannot flatter them, so none is held out.

    Of two values, the column's own tests say all there is. The group has no `values`.
    """
    counts, examples = np.bincount(places), np.zeros(places.max() + 1, dtype=np.int64)
    examples[places] = np.arange(len(places))
    atoms = points[examples[counts > 0]]
    return _of_sorted(atoms, counts[counts > 0], share) if len(atoms) > 2 else None


@remembered
def _of_sorted(atoms: Floats, counts: Ints, share: float) -> KernelGroup | None:
    points = np.repeat(atoms, counts, axis=0)
    found = Job(kernel_group(points, np.ones(len(points), dtype=bool), Multiscale(), share, 0)).result()
    return found and found._replace(group=replace(found.group, values=found.group.values[:0].copy()))


def pairs(points: Floats) -> Floats:
    """The product of each two columns."""
    later, earlier = np.tril_indices(points.shape[1], -1)
    return points[:, later] * points[:, earlier]


def novelty(points: Floats, rng: np.random.Generator) -> tuple[Points, Floats] | None:
    """The directions of some reference samples, and each sample's novelty among them. None unless they cluster.

    With a(x) the cosine to the nearest reference sample, novelty is max(cos(x, y) − a(y)) − a(x) over the `recent` y.
    The first term, the kinship, tells a new cluster from scattered outliers: its members resemble one another.
    """
    if np.count_nonzero(np.ptp(points[:_FITTED], axis=0)) < _FEWEST_FOR_NOVELTY:
        return None
    some = points[:: -(-len(points) // _FITTED)]
    close = [_nearest(_directions(part), 1, len(some) // 64).mean() for part in (some, rng.permuted(some, axis=0))]
    if close[0] < close[1] + _CLUSTERED:
        return None
    directions, stride = _directions(points), -(-len(points) // _NEIGHBOURS)
    lags = recent(len(directions[::stride]))
    nearest, kinship = _nearest(directions, stride, lags), np.empty(len(points))
    for start in range(0, len(points), lags):
        first, stop = max(start - lags, 0), min(start + lags, len(points))
        ago = np.arange(start, stop)[:, None] - np.arange(first, stop)
        terms = directions[start:stop] @ directions[first:stop].T - nearest[first:stop]
        kinship[start:stop] = terms.max(axis=1, where=(ago > 0) & (ago <= lags), initial=UNRELATED)
    return directions[::stride], np.floor((kinship - nearest) * CLOSENESS + 0.5)


def recent(neighbours: int) -> int:
    """How many samples back kinship is sought. In the reference these cannot be neighbours too, so they must be few."""
    return neighbours // 12 + 1


def _directions(points: Floats) -> Points:
    return np.asarray(points / np.sqrt(np.einsum("ij,ij->i", points, points) + 1e-300)[:, None], dtype=np.float32)


def _nearest(directions: Points, stride: int, apart: int) -> Floats:
    """The greatest cosine to every `stride`-th sample, but for those close in time, which a new sample lacks."""
    cosines, times = directions @ directions[::stride].T, np.arange(len(directions), dtype=np.int32)
    cosines[np.abs(times[:, None] - times[::stride]) <= apart] = -1
    return np.asarray(cosines.max(axis=1), dtype=float)
