"""One pass over all the columns of a table, to tell those that need a full model from plain first-order noise."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.table.scaling import winsorised

_FAR = 6.0
"""An error counts as at most so many deviations, so that a lone spike is no event."""
_SLOWEST = 0.9
"""A column with a larger root may be a walk or a trend."""
_LEFT = 5.0
"""Faint memory that is left does the bank no harm, so its test is at a stricter level, by this log."""
_ENTRIES = 2_000_000


class Screen(NamedTuple):
    """For each column: about the `log_p` of its being an AR(1), and the `roots` and `innovations` of that.

    `peaks` are the largest innovations, in deviations.
    """

    log_p: Floats
    innovations: Floats
    roots: Floats
    peaks: Floats

    def shows(self, needless: float, always: int = 0) -> Points:
        """Which columns show something, with about so many `needless` ones. So many of the first `always` do."""
        shows = (self.log_p < math.log(needless / len(self.roots))) | (np.abs(self.roots) > _SLOWEST)
        shows[np.argsort(self.log_p, kind="stable")[:always]] = True
        return np.asarray(shows)


def screened(values: Floats, dependent: bool, fitted: int | None = None) -> Screen:
    """Look in the first `fitted` rows for steps, episodes, trends and cycles. Every column varies, and NaN is a gap."""
    parts = np.array_split(values, min(values.shape[1], 1 + values.size // _ENTRIES), axis=1)
    return Screen._make(map(np.hstack, zip(*(_screened(part, fitted, dependent) for part in parts), strict=True)))


def _screened(values: Floats, fitted: int | None, dependent: bool) -> tuple[Floats, ...]:
    gaps = np.isnan(values)
    tame = winsorised(np.where(gaps, np.nanmedian(values, axis=0), values) if gaps.any() else values)
    tame = tame / np.abs(tame).max(axis=0).clip(min=1e-300)  # squares of values near 1e±150 would leave the floats
    tame -= tame[:fitted].mean(axis=0)
    x, n = tame[:fitted], len(tame[:fitted])
    roots = np.einsum("ij,ij->j", x[1:], x[:-1]) / (np.einsum("ij,ij->j", x, x) + 1e-300) * dependent
    one, two = (np.einsum("ij,ij->j", each, each) + 1e-300 for each in (x[1:] - x[:-1], x[2:] - x[:-2]))
    roots = np.minimum(roots, np.maximum(two / one - 1 + 3 / n**0.5, 0))  # a step raises the first, and hardly this
    roots *= np.abs(roots) > 2.5 / n**0.5
    errors = np.vstack([tame[:1] * np.sqrt(1 - roots**2), tame[1:] - roots * tame[:-1]])
    u = errors[:fitted] / (math.sqrt(math.pi / 2) * np.abs(errors[:fitted]).mean(axis=0) + 1e-300)
    u, peaks = u.clip(-_FAR, _FAR), np.abs(u).max(axis=0)
    u /= u.std(axis=0) + 1e-300
    return (
        np.min([_events(u, roots), _cycles(u), _memory(u) * dependent], axis=0),
        np.where(gaps, np.nan, errors),
        roots,
        peaks,
    )


def _events(u: Floats, roots: Floats) -> Floats:
    """About the log p-value of the best episode of any length, by generalised least squares. A step is a long one."""
    n = len(u)
    sums = np.cumsum(np.vstack([np.zeros_like(roots), u[:-1] - roots * u[1:], u[-1:]]), axis=0)
    best, width = np.zeros(len(roots)), 4
    while width < 0.7 * n:
        stride = max(1, width // 8)
        totals = np.abs(sums[width::stride] - sums[:-width:stride]).max(axis=0)
        variance = 2 * roots + width * (1 - width / n) * (1 - roots) ** 2
        best = np.minimum(best, math.log(3 * n / width) - totals**2 / variance.clip(min=1e-9) / 2)
        width *= 2
    return best


def _cycles(u: Floats) -> Floats:
    """The log p-value of Fisher's test for one frequency that stands out."""
    transform = fft.rfft(u, axis=0)[1:]
    return np.asarray(
        math.log(max(len(transform), 1)) - np.max(transform.real**2 + transform.imag**2, axis=0, initial=0) / len(u)
    )


def _memory(u: Floats) -> Floats:
    """About the log p-value of Box and Pierce's test at two lags, for memory that the first-order filter has left."""
    products = sum(np.einsum("ij,ij->j", u[lag:], u[:-lag]) ** 2 for lag in (1, 2))
    return np.asarray(_LEFT - products / len(u) / 2)
