"""The law of the statistic Z_B when nothing changes: its moments and its tail."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincc, log_ndtr, ndtr

from scanb_plugins.core.arrays import Floats, Points

_STRATUM = 96


@dataclass(frozen=True)
class Spectrum:
    """What the null law needs of the centred kernel k̃.

    Its eigenvalues, largest first, and over distinct points: m2 = E k̃(x,y)², m3 = E k̃(x,y)³ and
    t3 = E k̃(x,y) k̃(y,z) k̃(z,x).
    """

    eigenvalues: Floats
    m2: float
    m3: float
    t3: float

    @classmethod
    def of(cls, features: Floats) -> "Spectrum":
        """Estimate it from the features of at least three samples, in time linear in their number.

        The sums leave out a point's pairing with itself, and so are unbiased. The most extreme point alone keeps it: a
        rare value that was seen once will one day come twice in a block.
        """
        n = len(features)
        centred = features - features.mean(axis=0)
        scatter = centred.T @ centred
        eigenvalues = np.maximum(np.linalg.eigvalsh(scatter)[::-1], 0)
        own = np.einsum("ij,ij->i", centred, centred)
        extreme = own.max()
        through = np.einsum("ij,ij->i", centred @ scatter, centred)
        m2 = (np.sum(eigenvalues**2) - own @ own + extreme**2) / (n * (n - 1))
        t3 = (np.sum(eigenvalues**3) - 3 * own @ through + 2 * np.sum(own**3) + extreme**3) / (n * (n - 1) * (n - 2))
        m3 = (_sum_of_cubes(centred, own) + extreme**3) / (n * (n - 1))
        return cls(eigenvalues / n, float(m2), float(m3), float(t3))

    @classmethod
    def of_gram(cls, gram: Floats) -> "Spectrum":
        """Estimate it from a matrix of kernel values."""
        centred = gram - gram.mean(axis=0) - gram.mean(axis=1)[:, None] + gram.mean()
        values, vectors = np.linalg.eigh(centred)
        kept = values > 1e-12 * np.abs(gram).max() * len(gram)
        return cls.of(vectors[:, kept] * np.sqrt(values[kept]))


def _sum_of_cubes(centred: Floats, own: Floats) -> float:
    """Σ k̃(x,y)³ over distinct pairs, from all of the most extreme points and an even selection of the others."""
    order, weights = np.argsort(-own, kind="stable"), np.ones(min(len(own), 2 * _STRATUM))
    if len(order) > 2 * _STRATUM:
        weights[_STRATUM:] = (len(order) - _STRATUM) / _STRATUM
        order = np.r_[order[:_STRATUM], order[_STRATUM + ((np.arange(_STRATUM) + 0.5) * weights[-1]).astype(int)]]
    gram = centred[order] @ centred[order].T
    np.fill_diagonal(gram, 0)
    return float(weights @ (gram * gram * gram) @ weights)


def variance(spectrum: Spectrum, sizes: Points, n_blocks: int | None) -> Floats:
    """Var Z_B: Lemma 3.1, equation (3.5), in closed form. `n_blocks=None` is the pooled statistic, N → ∞."""
    inverse = 1 / n_blocks if n_blocks else 0.0
    return np.asarray((1 + 3 * inverse) * spectrum.m2 / (sizes * (sizes - 1.0) / 2))


def skewness(spectrum: Spectrum, sizes: Points, n_blocks: int | None) -> Floats:
    """E Z_B³ / (Var Z_B)^(3/2): Lemma 6.1, equation (6.1), in closed form."""
    inverse = 1 / n_blocks if n_blocks else 0.0
    triangles = 8 * (sizes - 2.0) * (1 + 3 * inverse + 4 * inverse**2) * spectrum.t3
    third = (triangles + 4 * (1 - inverse**2) * spectrum.m3) / (sizes * (sizes - 1.0)) ** 2
    return np.asarray(third / variance(spectrum, sizes, n_blocks) ** 1.5)


def log_chi_squared(deviance: float, freedom: float) -> float:
    """log P(χ² > `deviance`), far past where the chance itself would underflow."""
    shape, half = freedom / 2, deviance / 2
    if (tail := gammaincc(shape, half)) > 1e-280:
        return math.log(tail)
    return shape * math.log(half) - half - math.lgamma(shape) - math.log(half - shape + 1)


def skewed_tail(b: Floats, skew: Floats | float) -> tuple[Floats, Floats]:
    """log P(Z > b) and the tilt θ, as in the paper's theorems.

    Section 6 solves θ + κθ²/2 = b, and replaces the exponent −b²/2 by ψ(θ) − θb with ψ = θ²/2 + κθ³/6. It changes
    nothing else, so the tilt that the theorems go on to use stays b. A skewness of 0 is the Gaussian tail.
    """
    theta = 2 * b / (1 + np.sqrt(1 + 2 * skew * b))
    return theta**2 / 2 + skew * theta**3 / 6 - theta * b - np.log(b * math.sqrt(2 * math.pi)), b


def spectral_tail(b: Floats, weights: Floats, freedom: Floats) -> tuple[Floats, Floats]:
    """log P(Z > b) and the tilt θ, for Z = Σ w (χ²_df − df), by the saddlepoint. A row of w and df for each b > 0."""
    rows, top, mass = np.arange(len(b)), weights.argmax(axis=1), freedom * weights
    largest, mean = weights[rows, top], mass.sum(axis=1)
    # The largest term alone reaches b here. Newton's steps on 1 / (ψ′ + mean), which is concave and nearly straight,
    # then fall steadily to ψ′(θ) = b.
    theta = b / (2 * largest * (b + mass[rows, top]))
    for _ in range(50):
        stretch = 1 / (1 - 2 * theta[:, None] * weights)
        tilted = mass * stretch
        total, curvature = tilted.sum(axis=1), 2 * (tilted * weights * stretch).sum(axis=1)
        excess = total - mean - b
        if np.all(excess < 1e-5 * b):
            break
        theta = theta - excess / curvature * total / (mean + b)
    psi = (freedom * np.log(stretch)).sum(axis=1) / 2 - theta * mean
    return psi - theta * b - np.log(theta * np.sqrt(2 * math.pi * curvature)), theta


def log_weighted_chi_squared(height: float, weights: Floats, freedom: Floats, calibration: str = "spectral") -> float:
    """log P(Σ w χ²_df > `height`), from the body of the law to its far tail.

    The spectral tail is Barndorff-Nielsen's r*. Near the mean, where that is 0/0, it is Satterthwaite's scaled χ²,
    which is exact for equal weights. The other calibrations are the paper's.
    """
    mean, half_variance = float(weights @ freedom), float(weights**2 @ freedom)
    z = (height - mean) / math.sqrt(2 * half_variance)
    if calibration != "spectral" and z > 1:
        skew = 8 * float(weights**3 @ freedom) / (2 * half_variance) ** 1.5
        return float(skewed_tail(np.array(z), skew * (calibration == "skewness"))[0])
    if z < 0.5 or weights.max() < 1.001 * weights.min():
        return log_chi_squared(height * mean / half_variance, mean**2 / half_variance)
    log_tail, theta = (
        float(part[0]) for part in spectral_tail(np.array([height - mean]), weights[None], freedom[None])
    )
    u = theta * math.sqrt(2 * freedom @ (weights / (1 - 2 * theta * weights)) ** 2)
    w = math.sqrt(-2 * (log_tail + math.log(u * math.sqrt(2 * math.pi))))
    return float(log_ndtr(-w - math.log(u / w) / w))


class NullLaw:
    """The law of Z_B with no change, for each block size B in `sizes`.

    `inflation` multiplies the variance of a block's mean feature, for serial dependence or an estimated reference mean.
    It is a number, or has a row for each size and one column, or one for each eigenvalue.
    `(Z_B - mean) / deviation` is the standardised statistic, whose tail `tail` gives.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        sizes: Points,
        calibration: str = "spectral",
        n_blocks: int | None = None,
        inflation: Floats | float = 1.0,
    ) -> None:
        self.sizes, self.calibration = sizes, calibration
        eigenvalues = np.broadcast_to(spectrum.eigenvalues, (len(sizes), len(spectrum.eigenvalues)))
        weights, freedom = _limit(eigenvalues, inflation, n_blocks)
        squares = np.sum(freedom * weights**2, axis=1)
        plain = np.sum(freedom * _limit(eigenvalues, 1.0, n_blocks)[0] ** 2, axis=1)
        self.mean: Floats = np.sum(eigenvalues * (inflation - 1), axis=1) / (sizes - 1.0)
        self.deviation: Floats = np.sqrt(variance(spectrum, sizes, n_blocks) * squares / plain)
        self.skewness: Floats = np.maximum(skewness(spectrum, sizes, n_blocks), 0)
        # The limit law has unit variance, and is stretched to the exact skewness of each finite B.
        unit = _limit(eigenvalues, 1.0, n_blocks)[0] / np.sqrt(2 * plain)[:, None]
        stretch = np.maximum(self.skewness / (8 * np.sum(freedom * unit**3, axis=1)), 0.05)[:, None]
        self._weights = np.ascontiguousarray(weights / np.sqrt(2 * squares)[:, None] * stretch)
        self._freedom = np.ascontiguousarray(freedom / stretch**2)

    def tail(self, b: Floats | float) -> tuple[Floats, Floats]:
        """For each size, the log of the chance that the standardised statistic exceeds b > 0, and the tilt θ."""
        levels = np.minimum(b, 1e9) + np.zeros(len(self.sizes))
        if self.calibration == "spectral":
            return spectral_tail(levels, self._weights, self._freedom)
        return skewed_tail(levels, self.skewness if self.calibration == "skewness" else 0.0)

    def chance(self, b: float) -> float:
        """The chance that the first size's standardised statistic exceeds any b, where `tail` is for large b only.

        It is Barndorff-Nielsen's r*, continued below b = ½ by the gamma law with the same skewness.
        """
        if self.calibration == "gaussian":
            return float(ndtr(-b))
        shape, edge = 4 / max(float(self.skewness[0]), 1e-3) ** 2, min(max(b, 0.5), 1e9)
        body, at_edge = (float(gammaincc(shape, max(shape + x * math.sqrt(shape), 0))) for x in (b, 0.5))
        if self.calibration == "skewness":
            return body
        log_tail, theta = (float(part[0]) for part in self.tail(edge))
        u = theta * math.sqrt(2 * self._freedom[0] @ (self._weights[0] / (1 - 2 * theta * self._weights[0])) ** 2)
        w = math.sqrt(-2 * (log_tail + math.log(u * math.sqrt(2 * math.pi))))
        tail = float(ndtr(-w - math.log(u / w) / w))
        return tail if b >= 0.5 else 1 - (1 - tail) * (1 - body) / (1 - at_edge)


def _limit(eigenvalues: Floats, inflation: Floats | float, n_blocks: int | None) -> tuple[Floats, Floats]:
    """The weights and degrees of freedom of the χ² variables that Z_B tends to, up to a common factor."""
    ones = np.ones(eigenvalues.shape)
    if n_blocks is None:
        return eigenvalues * inflation, ones
    between, among = eigenvalues * (inflation + 1 / n_blocks), eigenvalues / n_blocks
    return np.hstack([between, among]), np.hstack([ones, (n_blocks - 1) * ones])
