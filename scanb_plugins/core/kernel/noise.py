"""The noises that a kernel's features may have when nothing changes, and how well they fit."""

import math
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np

from scanb_plugins.core.arrays import Floats, soft_minimum
from scanb_plugins.core.model.noise import Factors, Spectra, bands_of, cosines, pole

Noise: TypeAlias = Literal["white", "clusters", "levels", "wander"]
"""White noise alone; or brief clusters too; or those and seldom a walk; or those and often a walk."""

_WALKS = {"clusters": 0.0, "levels": 0.05, "wander": 0.3}
"""The prior weight of a walk, beside 0.7 for no slow noise."""
_BRIEF, _SLOW = (0.8, 0.4, 0.2, 0.1), 0.05
"""The rates at which clusters fade, by the row. A spell that lasts much longer than the last is a change."""
_HABIT = 100
"""In a long series, so are not the clusters that have room to come so many times."""
_RATIOS = (1, 3, 9, 27, 81, 400)
"""By how much clusters outweigh the white noise in the long run."""


def slowest_rate(rows: int, hop: int) -> float:
    """The least rate at which clusters fade, by the feature, in a series of so many rows."""
    return min(_SLOW, _HABIT / rows) * hop


@lru_cache(maxsize=256)
def _spectra(n: int, noise: Noise, octaves: int) -> Spectra:
    edges, frequencies = bands_of(n)
    squares, flat = (2 * np.sin(frequencies / 2)) ** 2, [np.ones_like(frequencies)]
    quick, slow = [("white", 0.55, flat)], [("none", 0.7, flat)]

    def clusters(rates: Floats) -> list[Floats]:
        return [1 + ratio * rate**2 / (squares + rate**2) for rate in rates for ratio in _RATIOS]

    if noise != "white":
        quick.append(("autoregression", 0.15, [pole(frequencies, root) for root in (-0.4, 0.25, 0.5, 0.7, 0.85)]))
        slow.append(("stationary", 0.3, clusters(np.array(_BRIEF))))
        if octaves:
            slow.append(("stationary", 0.12, clusters(_SLOW / 2.0 ** np.arange(octaves))))
        if _WALKS[noise]:
            corners = 2.0 ** np.arange(1, math.log2(math.pi / n), -1)
            slow.append(("walk", _WALKS[noise], [1 / squares, *(1 + corner**2 / squares for corner in corners)]))
    return Spectra(edges, Factors.of(quick, np.diff(edges)), Factors.of(slow, np.diff(edges)))


def rated(residuals: Floats, noise: Noise, slowest: float, floor: Floats, frequency: int) -> tuple[Floats, Floats]:
    """For each row of `residuals`: Whittle's deviance, averaged over the noises, and the long-run variance.

    That is the spectrum at the cosine of a low `frequency`. No coefficient has less variance than its `floor`.
    """
    n = residuals.shape[-1]
    spectra = _spectra(n, noise, max(0, 1 + math.floor(math.log2(_SLOW / slowest) + 1e-9)))
    deviances = spectra.deviances(np.maximum(spectra.banded(cosines(residuals) ** 2), spectra.banded(floor)))
    total = soft_minimum(deviances)
    posterior = np.exp((total[..., None] - deviances) / 2)
    band = min(int(np.searchsorted(spectra.edges, frequency, "right")), len(spectra.lowest)) - 1
    log_variances = (deviances - spectra.prices) / (n - 1) - math.log(n - 1)
    return total, np.exp(np.sum(posterior * (log_variances - np.log(spectra.lowest[band])), axis=-1))
