"""A threshold on Z_B for each block size of an online scan, from the rate of false alarms that it may raise."""

import math

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.null import estimation, rates
from scanb_plugins.core.null.law import NullLaw, Spectrum
from scanb_plugins.core.stream.calibration.memo import remembered

SMALLEST = 8
"""The smallest block for a kernel. In smaller ones Z_B has a heavier tail than three moments show."""


@remembered
def block_sizes(smallest: int, largest: int) -> Ints:
    """Sizes from `largest` down to about `smallest`, a factor √2 apart. Closer ones would add little power."""
    count = 1 + max(0, math.floor(2 * math.log2(largest / smallest) + 0.5))
    return np.unique(np.round(largest / math.sqrt(2) ** np.arange(count)).astype(np.int64))


@remembered
def block_limits(
    spectrum: Spectrum,
    sizes: Ints,
    rate: float,
    method: tuple[str, int | None],
    inflation: Floats,
    uncertainty: Floats | float,
) -> tuple[Floats, Floats]:
    """For each size, the mean of Z_B and 1 over its threshold's height above that; and the paper's thresholds b.

    The sizes get equal shares of `rate`. `method` is the calibration and the number of reference blocks, and
    `uncertainty` the variance of the error in the log of Z_B's scale.
    """
    law = NullLaw(spectrum, sizes, *method, inflation)
    b = _solve(law, math.log(rate / len(sizes)))
    if law.calibration == "spectral":
        b *= estimation.student(uncertainty, math.log(rate))
    return np.column_stack([law.mean, 1 / (b * law.deviation)]), b


def spectrum_error(spectrum: Spectrum, count: float) -> float:
    """The `uncertainty` of a spectrum from `count` samples. The errors of the eigenvalues that matter partly cancel."""
    return float(2 / count * np.sum(spectrum.eigenvalues**2) / np.sum(spectrum.eigenvalues) ** 2)


def _solve(law: NullLaw, target: float) -> Floats:
    """The b at which each size's log rate is `target`, by Newton's steps: the log tail falls by the tilt θ per unit."""
    decorrelation, several = rates.decorrelation(law.sizes), len(law.sizes) > 1
    # A block can grow at either end, which halves the distance between neighbouring sizes.
    steps = np.gradient(law.sizes.astype(float)) / 2 if several else None
    b = np.full(len(law.sizes), max(-target * 0.7, rates.LOWEST))
    for _ in range(100):
        log_tail, tilt = law.tail(b)
        step = (rates.log_rate(log_tail, tilt * b * decorrelation, steps) - target) / tilt
        b, last = np.maximum(b + step, np.maximum(b / 4, rates.LOWEST)), b
        if np.all(np.abs(b - last) < (0.02 if several else 1e-6) * b):
            break
    return b
