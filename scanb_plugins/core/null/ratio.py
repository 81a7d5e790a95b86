"""A break, or serial dependence? The noise is fitted under both hypotheses, and the two fits are compared."""

import math
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.null.noise import Noise

_HOPELESS = 4.0
"""Below this Wald statistic, which bounds the deviance, no search gives a p-value under a half."""
_NEARBY = 40
"""The fewest samples to each side of a break from which the local variance is taken."""


class Ratio(NamedTuple):
    """The evidence for a break.

    `deviance` is twice the log likelihood ratio, on the χ² scale. `wald` takes the noise under the break as known.
    `roughness` is the variance of the change in the standardised contrast when the break moves by one sample.
    """

    deviance: float
    wald: float
    roughness: float


class Fit(NamedTuple):
    """A regression with autoregressive noise."""

    coefficients: Floats
    residuals: Floats
    noise: Noise


def regress(values: Floats, design: Floats, noise: Noise) -> tuple[Floats, Floats]:
    """Generalised least squares on a constant and the rows of `design`: their coefficients, and the innovations."""
    rows = noise.innovations(np.vstack([design, values]))
    rows -= rows.mean(axis=1, keepdims=True)
    gram = rows[:-1] @ rows.T
    square = gram[:, :-1]
    square.flat[:: len(square) + 1] += 1e-11 * square.diagonal() + 1e-18
    coefficients = np.linalg.solve(square, gram[:, -1]) if len(design) else np.zeros(0)
    return coefficients, rows[-1] - coefficients @ rows[:-1]


def fit(values: Floats, design: Floats, floor: float, dependent: bool = True, noise: Noise | None = None) -> Fit:
    """Fit the regression and its noise in turn (Cochrane and Orcutt), starting from `noise`."""
    noise = noise or Noise()
    for _ in range(4):
        coefficients = regress(values, design, noise)[0]
        residuals = values - coefficients @ design
        residuals -= residuals.mean()
        earlier, noise = noise, Noise.fit(residuals, floor, dependent)
        if abs(noise.gain - earlier.gain) <= 0.15 * abs(noise.gain) + 0.002:  # too little to move the coefficients
            break
    return Fit(coefficients, residuals, noise)


def likelihood_ratio(
    values: Floats, design: Floats, tested: int, at: int, size: int, floor: float, dependent: bool, wait: float = 1.0
) -> Ratio:
    """The evidence for the last `tested` rows of `design`: a step at `at`, then perhaps a ramp.

    The break's shorter side has `size` samples. It comes `wait` samples after the one before it, more than 1 at a gap.
    """
    n, others = len(values), design[:-tested]
    broken = fit(values, design, floor, dependent)
    noise = broken.noise
    errors = regress(values, design, noise)[1]
    contrast = regress(values, others, noise)[1] - errors
    variance, explained = errors @ errors / n + floor, contrast @ contrast
    freedom = max(n - len(design) - 1 - len(noise.spans), 0)
    wald = explained / variance * freedom / n
    step = regress(design[-tested], others, noise)[1]
    roughness = noise.pulse / (step @ step + 1e-12)
    if wald <= 0:
        return Ratio(0.0, 0.0, roughness)
    deviance = freedom * math.log1p(explained / variance / n)
    if dependent and wald > _HOPELESS:
        whole = fit(values, others, floor, noise=noise).noise
        deviance = max(0.0, min(deviance, (whole.criterion - noise.criterion) * freedom / n))
    weights, errors = contrast / math.sqrt(explained), errors / math.sqrt(variance)
    inflation = _local_variance(errors, weights, at, size)
    # Across a gap, dependent noise moves further than in one sample, up to its whole range.
    inflation += weights[at] ** 2 * max(0.0, min(wait, float(broken.residuals.var()) / variance) - 1)
    return Ratio(_normalised(deviance / inflation, errors, weights), wald / inflation, roughness)


def _local_variance(errors: Floats, weights: Floats, at: int, size: int) -> float:
    """The variance of the contrast with these `weights`, if the errors near the break evidently have their own."""
    reach = max(_NEARBY, 2 * size)
    near = slice(max(0, at - reach), at + reach)
    count = len(errors[near])
    ratio = errors[near] @ errors[near] / count / (errors @ errors / len(errors) + 1e-300) + 1e-4
    if math.log(ratio) ** 2 <= 4 * 2 * (1 / count - 1 / len(errors)) + 1e-6:  # two standard errors
        return 1.0
    return float(1 + (ratio - 1) * min(weights[near] @ weights[near], 1))


def _normalised(deviance: float, errors: Floats, weights: Floats) -> float:
    """The Gaussian deviance that is as rare as this one, given the skewness and the kurtosis of the contrast.

    Short blocks, rare events and jumps in slow noise all rest on few errors. The tail is the heavier of a gamma law's
    with that skewness, and a normal inverse Gaussian law's with that kurtosis.
    """
    squares, shares = errors * errors, weights * weights
    skewness = (squares @ errors) / len(errors) * (shares @ weights)
    kurtosis = ((squares @ squares) / len(errors) - 3 - math.sqrt(24 / len(errors))) * (shares @ shares)
    gamma = symmetric = deviance
    if skewness > 1e-4:
        tilt = skewness * math.sqrt(deviance) / 2
        gamma = 8 / skewness**2 * (tilt - math.log1p(tilt))
    if kurtosis > 0:
        symmetric = 2 * deviance / (1 + math.sqrt(1 + kurtosis * deviance / 3))
    return float(min(gamma, symmetric))
