"""The bank's small kernels as scores of one point, each of which has tests of its own.

Every score is a sum of products of two *signals*: the point's columns with their common factors evened out, the
constant 1, the point's place on some axes, and each column's past through a few resonators.

- radius: the squared length, quickest for a change of scale.
- axis: the total, and the first and the last principal axes. A last one spreads when a correlation comes apart.
- pair: the product of two columns, the score of their correlation.
- lag, lags: a column's product with its last value, the score of its memory; and the total of those.
- band, bands: its product with a damped cosine of its past, the score of the power in a band; and their total.
"""

import cmath
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.signal import lfilter

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.kernel.inputs import Components
from scanb_plugins.core.kernel.rhythms import SPECTRA
from scanb_plugins.core.stream.loops.scan import DIGITS, SWING

_ANGLES, _DAMPING = (0.25, 0.7, 1.5), 0.8
"""The resonators' frequencies, in radians by the sample, and what is left of their swing after a sample."""
_SINGLY = {"pair": 12, "lag": SPECTRA, "band": 3}
"""In more columns than this, a kind has no score for each."""
_FEWEST = 300
"""Fewer rows do not tell a memory well enough to watch it."""
_FACTORS, _FIRST, _LAST = 16, 3, 2
"""The most common factors that are evened out, and the most axes that are watched at each end."""


@dataclass(frozen=True)
class Scores:
    """Scores of these `kinds`. Each of the `terms` is a score's position, and those of the two signals that it adds.

    The signals are the evened point, 1, its product with the `axes`, and the resonators. Subtracting u (u · z) from a
    point z for each row u of `factors` evens it out. A row of `resonators` is a column, an angle and a damping.
    """

    kinds: tuple[str, ...]
    terms: Ints
    factors: Floats
    axes: Floats
    resonators: Floats

    @classmethod
    def fit(cls, points: Floats, columns: int, joint: bool, radius: bool, smooth: Ints | None, rows: int) -> "Scores":
        """For points whose first `columns` are the latest sample. Only those that are `joint` have factors.

        All but the `radius` need the normal scores of single samples, and `smooth` is then the columns that are not
        mostly ties. The reference has so many `rows`.
        """
        width, varying = points.shape[1], np.flatnonzero(np.ptp(points, axis=0))
        own = [] if smooth is None else smooth.tolist()
        factors = _factors(points, varying) if joint and len(varying) > 1 else points[:0]
        axes = _axes(points, np.intersect1d(varying, own).astype(np.int64))
        # A column's products with its past are about 1 / rows too low in the reference, which adds up over columns.
        past = own[: (rows // 16) ** 2 * (rows >= _FEWEST)]
        resonators = [(c, 0.0, 0.0) for c in past] + [(c, angle, _DAMPING) for angle in _ANGLES for c in past[:SPECTRA]]
        scores = [("radius", [(c, c) for c in range(columns)])] * radius
        scores += [("axis", [(width, width + 1 + k)]) for k in range(len(axes))]
        scores += [("pair", [each]) for each in combinations(own * (len(own) <= _SINGLY["pair"]), 2)]
        scores += _of_the_past(resonators, width + 1 + len(axes))
        scores.sort(key=lambda score: score[0])
        terms = [(at, *pair) for at, (_, pairs) in enumerate(scores) for pair in pairs]
        tables = np.array(terms, np.int64).reshape(-1, 3), factors, axes, np.array(resonators).reshape(-1, 3)
        return cls(tuple(kind for kind, _ in scores), *tables)

    def evened(self, points: Floats) -> Floats:
        """The points with the variance of their common factors brought down to that of the rest."""
        return points - points @ self.factors.T @ self.factors if len(self.factors) else points

    def __call__(self, points: Floats) -> Floats:
        """A row for each score, as the compiled loop has them."""
        evened, (sources, angles, dampings) = self.evened(points).T, self.resonators.T
        past = np.empty((len(sources), len(points)))
        for angle in set(angles.tolist()):
            own, turn = angles == angle, cmath.exp(1j * angle)
            weights = [0, turn], [1, -dampings[own][0] * turn]
            past[own] = lfilter(*weights, evened[sources[own].astype(np.int64)]).real
        signals = np.vstack([evened, np.ones(len(points)), self.axes @ points.T, past.clip(-SWING, SWING)])
        scores, left, right = self.terms.T
        totals = np.add.reduceat(signals[left] * signals[right], np.flatnonzero(np.diff(scores, prepend=-1)))
        return np.asarray(np.floor(totals * DIGITS + 0.5))


def _of_the_past(resonators: list[tuple[int, float, float]], first: int) -> Iterator[tuple[str, list[tuple[int, int]]]]:
    """The scores of memory and of bands, if the resonators' signals start at the position `first`."""
    for angle in (0.0, *_ANGLES):
        pairs = [(column, first + at) for at, (column, own, _) in enumerate(resonators) if own == angle]
        kind = "band" if angle else "lag"
        yield from ((kind, [each]) for each in pairs if len(pairs) <= _SINGLY[kind])
        yield from [(f"{kind}s", pairs)] * (len(pairs) > 1)


def _principal(points: Floats, columns: Ints) -> tuple[Components, Floats]:
    """The components of some columns, and their axes as rows of all."""
    components = Components(points[:, columns])
    axes = np.zeros((len(components.deviations), points.shape[1]))
    axes[:, columns] = components.axes.T
    return components, axes


def _factors(points: Floats, varying: Ints) -> Floats:
    components, axes = _principal(points, varying)
    count = min(components.count, _FACTORS, len(points) // 4)
    rest = max(components.rest, 0.3 * float(points[:, varying].std()))
    return np.asarray(axes[:count] * np.sqrt(1 - np.minimum(rest / components.deviations[:count, None], 1)))


def _axes(points: Floats, smooth: Ints) -> Floats:
    """Tied columns are left out, since those of one category's indicators add up to a constant."""
    if len(smooth) < 2:
        return points[:0]
    components, axes = _principal(points, smooth)
    known = 2 * len(smooth) < len(points)  # or the last axes are chance
    chosen = sorted({*range(min(components.count + 1, _FIRST)), *range(len(axes))[-_LAST:][: _LAST * known]})
    total = np.isin(np.arange(points.shape[1]), smooth)
    return np.vstack([*[total] * (len(smooth) > 2), *axes[chosen]])
