"""A series' periodogram, and the smooth floor of noise under its lines."""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import fft

from scanb_plugins.core.arrays import Floats, Ints

_NARROWEST = 16
"""The fewest Fourier frequencies whose median is a usable floor."""
_LONGEST_GAP = 16
_APART = np.maximum(np.abs(np.arange(-32.0, 33)), 1)
_SIDE_LOBES = (_APART > 1) / (np.pi * _APART * np.maximum((_APART / 4) ** 2 - 1, 1)) ** 2
"""The envelope of the taper's leakage, by the number of Fourier frequencies from a line."""


def on_grid(values: Floats, times: Floats) -> Floats:
    """The series at whole times from its first to its last, with straight lines across its gaps."""
    if times[-1] - times[0] == len(times) - 1 and (np.diff(times) == 1).all():
        return values
    return np.asarray(np.interp(np.arange(times[0], times[-1] + 0.5), np.maximum.accumulate(times), values))


def scattered(errors: Floats, times: Floats) -> Floats:
    """Errors at their nearest whole times, with 0 in the gaps, which are shortened to keep its length in bounds."""
    waits = np.diff(times)
    if (waits == 1).all():
        return errors
    places = np.rint(np.cumsum(np.minimum(np.abs(waits), _LONGEST_GAP))).astype(np.int64)
    return np.asarray(np.bincount(np.append(0, places), errors, len(errors)), dtype=float)


def periodogram(values: Floats, padding: int = 1) -> tuple[Floats, Floats]:
    """Frequencies in cycles a sample, `padding` to each Fourier one, and their power: for white noise its variance.

    The outer eighths are tapered, which keeps a strong line from leaking over the weak ones.
    """
    taper, total = _taper(len(values))
    size = fft.next_fast_len(padding * len(values), real=True)
    transform = np.fft.rfft((values - values @ taper / total) * taper, size)
    return np.arange(len(transform)) / size, transform.real**2 + transform.imag**2


@lru_cache(maxsize=4)
def _taper(n: int) -> tuple[Floats, float]:
    """Tukey's, with length 1, and its sum."""
    taper, edge = np.ones(n), n // 8
    taper[:edge] = np.sin(np.pi / 2 * (np.arange(edge) + 0.5) / max(edge, 1)) ** 2
    taper[n - edge :] = taper[:edge][::-1]
    taper /= math.sqrt(taper @ taper)
    return taper, float(taper.sum())


def leakage(power: Floats) -> Floats:
    """The most that the lines of an unpadded periodogram spill at each frequency, outside their own main lobes."""
    reach = len(_SIDE_LOBES) // 2
    return np.asarray(np.convolve(power, _SIDE_LOBES)[reach:-reach] + _SIDE_LOBES[0] * power.max())


@lru_cache(maxsize=64)
def bands(count: int) -> Ints:
    """The edges of bands over `count` Fourier frequencies. They widen as they rise, where spectra are flatter."""
    edges = [1]
    while edges[-1] + 1.5 * (width := max(_NARROWEST, min(edges[-1] // 2, count // 8))) <= count:
        edges.append(edges[-1] + width)
    return np.array([*edges, count])


def floor(frequencies: Floats, power: Floats, at: Floats) -> Floats:
    """The noise's power `at` some frequencies, from each band's median in an unpadded periodogram."""
    edges, parted = bands(len(power)), power.copy()
    for first, last in pairwise(edges.tolist()):
        parted[first:last].partition((last - first) // 2)
    medians = parted[centres := (edges[:-1] + edges[1:]) // 2] / math.log(2)
    medians[:-1] = np.minimum(medians[:-1], 3 * medians[1:])  # a few strong lines can fill a narrow band
    return np.asarray(np.interp(at, frequencies[centres], medians + (1e-14 * float(power.max()) + 1e-300)))
