"""The kernels that a user can choose, and how each fits its parameters on data."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points, median
from scanb_plugins.core.similarity import graphs
from scanb_plugins.core.similarity.formulas import (
    COSINE,
    GAUSSIAN,
    LAPLACIAN,
    MULTISCALE,
    POLYNOMIAL,
    Called,
    Formula,
    Similarity,
)

_DISTANCE_PAIRS = 4_000


def median_distance(points: Floats, order: int = 2, pairs: int = _DISTANCE_PAIRS) -> float:
    """The median distance between unequal rows, from a fixed set of pairs; 1 if all rows are equal."""
    first, second = _pairs(len(points), pairs)
    gaps = points.take(first, axis=0) - points.take(second, axis=0)
    if not gaps.any():
        gaps = points - points[0]
    distances = np.linalg.norm(gaps, order, axis=1)
    return median(distances[distances > 0]) if distances.any() else 1.0


@lru_cache(maxsize=16)
def _pairs(n: int, count: int) -> Ints:
    return np.random.default_rng(0).integers(n, size=(2, count))


class Kernel:
    """What the detectors ask of a kernel. To bring your own, pass a callable `k(a, b)`."""

    takes_objects: ClassVar[bool] = False
    ignores_origin: ClassVar[bool] = True
    """Moving every sample alike leaves the statistic as it was."""

    @property
    def in_data_units(self) -> bool:
        """Whether a parameter was set in the data's own units, so that the columns must not be rescaled."""
        return False

    def _fitted(self, points: Points) -> Similarity:
        raise NotImplementedError


def _check_positive(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be finite and above 0, got {value}")


@dataclass(frozen=True)
class _Radial(Kernel):
    bandwidth: float | None = None
    gamma: float | None = None
    scale: float = 1.0

    def __post_init__(self) -> None:
        for name in ("bandwidth", "gamma", "scale"):
            if name == "scale" or getattr(self, name) is not None:
                _check_positive(name, getattr(self, name))
        if (self.bandwidth is not None) + (self.gamma is not None) + (self.scale != 1) > 1:
            raise ValueError("give only one of bandwidth, gamma and scale")

    @property
    def in_data_units(self) -> bool:
        return self.bandwidth is not None or self.gamma is not None


@dataclass(frozen=True)
class RBF(_Radial):
    """The Gaussian kernel exp(−‖x − y‖² / 2σ²), as in the paper. Give at most one parameter.

    Parameters
    ----------
    bandwidth
        σ, in the data's own units. By default it is the median distance between samples.
    gamma
        1 / 2σ², in the data's own units, as in ruptures and scikit-learn.
    scale
        σ as a multiple of the median distance.
    """

    def _fitted(self, points: Points) -> Similarity:
        return Formula(GAUSSIAN, self.gamma or 0.5 / (self.bandwidth or self.scale * median_distance(points)) ** 2)


@dataclass(frozen=True)
class Laplacian(_Radial):
    """The kernel exp(−‖x − y‖₁ / σ). Give at most one parameter.

    Parameters
    ----------
    bandwidth
        σ, in the data's own units. By default it is the median L1 distance between samples.
    gamma
        1 / σ, in the data's own units.
    scale
        σ as a multiple of the median distance.
    """

    def _fitted(self, points: Points) -> Similarity:
        return Formula(LAPLACIAN, self.gamma or 1 / (self.bandwidth or self.scale * median_distance(points, 1)))


@dataclass(frozen=True)
class Polynomial(Kernel):
    """The kernel (gamma · ⟨x, y⟩ + coef0) ** degree, which sees the moments up to its degree.

    Parameters
    ----------
    degree
        From 1 to 10.
    gamma
        In the data's own units. By default it is 1 over the mean of ‖x‖².
    coef0
        At least 0.
    """

    degree: int = 2
    gamma: float | None = None
    coef0: float = 1.0
    ignores_origin: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if isinstance(self.degree, bool) or not isinstance(self.degree, Integral) or not 1 <= self.degree <= 10:
            raise ValueError(f"degree must be an integer from 1 to 10, got {self.degree!r}")
        if self.gamma is not None:
            _check_positive("gamma", self.gamma)
        if self.coef0 != 0:
            _check_positive("coef0", self.coef0)

    @property
    def in_data_units(self) -> bool:
        return self.gamma is not None

    def _fitted(self, points: Points) -> Similarity:
        gamma = self.gamma or 1 / (float(np.mean(np.sum(points**2, axis=1))) or 1.0)
        return Formula(POLYNOMIAL, gamma, self.coef0, self.degree)


@dataclass(frozen=True)
class Linear(Kernel):
    """The kernel ⟨x, y⟩, which sees changes of mean only."""

    def _fitted(self, points: Points) -> Similarity:
        return Formula(POLYNOMIAL)


@dataclass(frozen=True)
class Cosine(Kernel):
    """The kernel ⟨x, y⟩ / ‖x‖‖y‖, which sees changes of direction only.

    Angles are measured at zero, as in ruptures.
    """

    ignores_origin: ClassVar[bool] = False

    def _fitted(self, points: Points) -> Similarity:
        return Formula(COSINE)


@dataclass(frozen=True)
class Graph(Kernel):
    """An RBF kernel, at the median distance, between graphs given as adjacency matrices, dense or sparse.

    Parameters
    ----------
    aligned
        By default graphs are compared by twelve summaries of their size, degrees, triangles and spectrum, so they may
        differ in size and in the numbering of their nodes. Set this if node i is the same node in every graph, to
        compare them edge by edge.
    """

    aligned: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.aligned, bool):
            raise TypeError(f"aligned must be True or False, got {self.aligned!r}")

    def _row(self, graph: Any) -> Floats:
        matrix = graphs.adjacency(graph)
        return matrix.ravel() if self.aligned else graphs.summarise(matrix)

    def _columns(self, width: int) -> tuple[Any, ...]:
        return tuple(divmod(c, math.isqrt(width)) for c in range(width)) if self.aligned else graphs.SUMMARIES

    def _fitted(self, points: Points) -> Similarity:
        return RBF()._fitted(points)


@dataclass(frozen=True)
class Multiscale(Kernel):
    """The default: the mean of three RBF kernels, at 2, 1 and ½ times the median distance."""

    def _fitted(self, points: Points) -> Similarity:
        return Formula(MULTISCALE, 0.5 / (2 * median_distance(points)) ** 2)


@dataclass(frozen=True)
class Custom(Kernel):
    """A user's callable, which gets the samples as they were given."""

    function: Callable[[Any, Any], float]
    takes_objects: ClassVar[bool] = True

    def _fitted(self, points: Points) -> Similarity:
        return Called(self.function)


BY_NAME: dict[str, type[Kernel]] = {
    "rbf": RBF,
    "laplacian": Laplacian,
    "polynomial": Polynomial,
    "linear": Linear,
    "cosine": Cosine,
    "graph": Graph,
}


def as_kernel(kernel: Any) -> Kernel:
    """The kernel that a `kernel` argument stands for."""
    if kernel is None:
        return Multiscale()
    if isinstance(kernel, Kernel):
        return kernel
    if isinstance(kernel, str):
        if kernel not in BY_NAME:
            raise ValueError(f"kernel must be one of {', '.join(map(repr, BY_NAME))}, got {kernel!r}")
        return BY_NAME[kernel]()
    if isinstance(kernel, type) and issubclass(kernel, Kernel):
        raise TypeError(f"kernel must be an instance: write {kernel.__name__}(), with the brackets")
    if callable(kernel):
        return Custom(kernel)
    raise TypeError(f"kernel must be a name, an object from scanb_plugins.kernels or a callable, got {kernel!r}")


def fit_kernel(kernel: Kernel, points: Points) -> Similarity:
    """The kernel with its free parameters chosen for `points`, which are already scaled."""
    return kernel._fitted(points)
