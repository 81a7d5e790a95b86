"""The noises that a series may have, as spectra with prior weights, and the causal filter that whitens one.

In the cosine transform, a stationary noise, a walk and a smooth trend all have nearly independent coefficients. A
spectrum is their variances. Each is a quick factor, for how neighbours go together, times a slow one.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal, TypeAlias

import numpy as np
from scipy import fft

from scanb_plugins.core.arrays import Floats, Ints

Memory: TypeAlias = Literal["none", "stationary", "any", "ahead"]
"""Which noises are offered: white alone; all that neither wander nor trend; all; or all beside a line alone, since no
other curve can be carried forward."""
_Family: TypeAlias = tuple[str, float, list[Floats]]
"""A name, a prior weight, and the spectra that share it."""


@dataclass(frozen=True)
class Factors:
    """A row for each factor of a spectrum: its `inverse` in each band, its `family`, and its `price`.

    The price is −2 log of its prior weight, plus its part in the log determinant of the covariance.
    """

    inverse: Floats
    family: list[str]
    price: Floats

    @classmethod
    def of(cls, families: list[_Family], counts: Ints) -> "Factors":
        spectra = np.array([spectrum for _, _, members in families for spectrum in members])
        prior = np.array([weight / len(members) for _, weight, members in families for _ in members])
        names = [name for name, _, members in families for _ in members]
        return cls(1 / spectra, names, np.log(spectra) @ counts - 2 * np.log(prior / prior.sum()))


@dataclass(frozen=True)
class Spectra:
    """Every product of a `quick` and a `slow` factor. They are constant in the bands between `edges`."""

    edges: Ints
    quick: Factors
    slow: Factors

    def banded(self, power: Floats) -> Floats:
        """The total in each band of a value for each coefficient."""
        return np.add.reduceat(power, self.edges[:-1], axis=-1)

    def unbanded(self, values: Floats) -> Floats:
        """A value for each coefficient from one for each band. The first coefficient, which is the mean, gets 0."""
        return np.append(0, values).repeat(self._counts)

    @cached_property
    def _counts(self) -> Ints:
        return np.diff(self.edges, prepend=0)

    def deviances(self, power: Floats) -> Floats:
        """Whittle's deviance of each band's `power` under each noise, at its best variance and with its price."""
        forms = (power[..., None, :] * self.quick.inverse) @ self.slow.inverse.T
        return np.asarray((self.edges[-1] - 1) * np.log(forms.reshape(*power.shape[:-1], -1)) + self.prices)

    @cached_property
    def prices(self) -> Floats:
        """Every noise's price, in the order of `deviances`."""
        return np.asarray(self.quick.price[:, None] + self.slow.price).ravel()

    @cached_property
    def lowest(self) -> Floats:
        """Every noise's precision in each of the first ten bands."""
        quick, slow = self.quick.inverse.T[:10], self.slow.inverse.T[:10]
        return np.asarray(quick[:, :, None] * slow[:, None]).reshape(len(quick), -1)

    def factors(self, noise: int) -> tuple[int, int]:
        """The rows of the quick and the slow factor of a noise, given as its place in `deviances`."""
        return divmod(noise, len(self.slow.price))

    def precision(self, noise: int) -> Floats:
        """One over a noise's variance in each band."""
        quick, slow = self.factors(noise)
        return np.asarray(self.quick.inverse[quick] * self.slow.inverse[slow])


@lru_cache(maxsize=32)
def spectra(n: int, memory: Memory) -> Spectra:
    """The noises of a series of n samples. The first is white."""
    bands, frequencies = bands_of(n)
    quick, slow = _quick(frequencies, memory), _slow(frequencies, n, memory)
    return Spectra(bands, Factors.of(quick, np.diff(bands)), Factors.of(slow, np.diff(bands)))


def bands_of(n: int) -> tuple[Ints, Floats]:
    """The edges of the bands in which the spectra of n samples are constant, and the frequency of each."""
    edges = [1]
    while edges[-1] < n:
        edges.append(min(n, edges[-1] + max(1, min(edges[-1] // 4, n // 32))))
    bands = np.array(edges)
    return bands, np.pi * (bands[1:] + bands[:-1] - 1) / (2 * n)


def pole(frequencies: Floats, root: complex) -> Floats:
    """The spectrum of a first-order autoregression."""
    return np.asarray(1 / np.abs(1 - root * np.exp(1j * frequencies)) ** 2)


def _quick(w: Floats, memory: Memory) -> list[_Family]:
    white = ("white", 0.55, [np.ones_like(w)])
    if memory == "none":
        return [white]
    roots = (-0.8, -0.6, -0.4, -0.2, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.78, 0.85, 0.9, 0.94)
    smooth = [pole(w, a) * pole(w, b) for a in (0.5, 0.75, 0.9) for b in (0.3, 0.5, 0.75, 0.9) if b <= a]
    radii = (0.75, 0.9, 0.45, 0.62) if memory == "ahead" else (0.75, 0.9)  # what a filter leaves costs a stream time
    peaks = [radius * np.exp(1j * angle) for radius in radii for angle in np.geomspace(0.1, 2.4, 12)]
    return [
        white,
        ("autoregression", 0.35, [pole(w, root) for root in roots]),
        ("smooth", 0.04, smooth),
        ("resonance", 0.06, [pole(w, root) * pole(w, root.conjugate()) for root in peaks]),
    ]


def _slow(w: Floats, n: int, memory: Memory) -> list[_Family]:
    none = ("none", 0.6, [np.ones_like(w)])
    if memory == "none":
        return [none]
    # Under its corner, a component outweighs the quick noise. A stationary one levels off at its own rate.
    squares = (2 * np.sin(w / 2)) ** 2
    corners = [corner for corner in 2.0 ** np.arange(1, -24, -1) if corner > np.pi / n]
    knees = [corner for corner in corners if corner < min(0.25, 200 / n)]
    if memory == "ahead":  # a control loop turns within tens of samples, which a forecast must follow
        knees += [0.18, 0.25, 0.35, 0.5, 0.7]
    slowest = 8 / n if memory in ("any", "ahead") else 16 / n
    rates = [rate for rate in corners[3:] if rate > slowest]
    under = [1 + ratio * rate**2 / (squares + rate**2) for rate in rates for ratio in (2, 6, 20, 80, 400)]
    families = [none, ("stationary", 0.12, under)]
    if memory in ("any", "ahead"):
        families += [
            ("long memory", 0.04, [squares ** (-power / 2) for power in (0.3, 0.6, 0.9, 1.2, 1.5)]),
            ("walk", 0.06, [1 / squares]),
            ("walk", 0.08, [1 + corner**2 / squares for corner in corners]),
            ("curve", 0.14, [1 + (corner**2 / squares) ** k for corner in knees for k in (2, 3)]),
        ]
    return families


def cosines(values: Floats) -> Floats:
    """The orthonormal cosine transform of each row."""
    return np.asarray(fft.dct(values, norm="ortho"))


def from_cosines(coefficients: Floats) -> Floats:
    """The rows that have this transform."""
    return np.asarray(fft.idct(coefficients, norm="ortho"))


class Filter:
    """The causal filter that whitens a noise, from the `precision` of its coefficients.

    It is Kolmogorov's factorisation: the filter's logarithm is the causal half of the spectrum's.
    """

    def __init__(self, precision: Floats) -> None:
        self.inside = precision[1:]
        self.white = not np.ptp(self.inside)

    @cached_property
    def response(self) -> Floats:
        """The filter's Fourier transform, over twice the series' length."""
        inside, n = self.inside, len(self.inside) + 1
        cepstrum = fft.irfft(np.log(np.concatenate([inside[:1], inside, inside[-1:]])) / 2)
        cepstrum[1:n] *= 2
        cepstrum[n + 1 :] = 0
        return np.asarray(np.exp(fft.rfft(cepstrum)))

    def innovations(self, residuals: Floats) -> Floats:
        """What each residual's past does not predict of it. The series' mirror image stands for the time before it."""
        if self.white:
            return np.asarray((residuals - residuals.mean(axis=-1, keepdims=True)) * np.sqrt(self.inside[0]))
        transform = fft.rfft(np.concatenate([residuals, residuals[..., ::-1]], axis=-1)) * self.response
        transform[..., 0] = 0
        return np.asarray(fft.irfft(transform)[..., : residuals.shape[-1]].copy())
