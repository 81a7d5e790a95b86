"""The limits of a column's runs, from its history: an exponential tail over their peaks, and the column's range."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.model.spikes import running_median, spikes, usual_step

TOP = 10
"""So many spaces between the highest peaks give the tail's width."""
LONGEST_HOLD = 64
LASTING = 32
"""A change that lasts so long is an incident, and is left out. Briefer ones that recur are what the stream does."""
_JUMP, JUMPS = 10.0, 16
"""A jump is of so many usual steps, and only so many are looked at."""
_WIDEST = 12.0
"""A space of more than so many usual ones lies under an incident, and says nothing of the noise's tail."""
_NARROWEST = 0.4
"""The least width of a tail, in usual steps: about that of single samples of Gaussian noise."""
_SEEN, _MORE = 3, 1.25
"""A run must pass the third highest peak by a quarter, since what has happened three times is no news."""
ROUGH = 1.8
"""A width from ten peaks is rough. This factor makes up for that, at one crossing in 20,000 stretches."""
_LIGHT, _HEAVY = 1.2, 3.5
"""The same factor for a run's own peaks: for Gaussian steps, and for those with a tail heavier than
exponential. They keep the rate on autoregressions with Gaussian and with Student's shocks."""
_GEARY = (1.28, 1.38)
"""The steps' root mean square over their mean size, for those two: as in Student's law with 12 and with 4 degrees."""
_WITHIN, _SLOW = 0.995, 257
"""A column's range holds this share of its distances from the median of so many rows about them."""
_RANGES, _AT = 1.8, 1e-7
"""A run that is so many ranges high is a change, whatever the tail: 5 deviations, if the noise is Gaussian. Under
this rate of false alarms it must be higher, as an exponential tail has it. Both were chosen on real metrics."""
_SHORT = 400
"""So few rows may have shown only half of a slow column's range."""


@dataclass(frozen=True)
class Peaks:
    """What `rows` of a column say of its runs: its usual `step`, and the `highest` peaks of each test.

    The last test of each side is of single samples. `plain` is the height, in the column's own units, that is a change
    whatever those say.
    """

    step: float
    highest: Floats
    rows: int
    caution: float
    """The factor on the width of their tails."""
    plain: float
    hold: int
    """The rows that a reading is held for."""


def jumps(values: Floats) -> tuple[Ints, Floats]:
    """The rows of a series' few largest jumps that are no spikes, in order; and the step into every row."""
    steps, unit = np.diff(running_median(values), prepend=values[0]), float(np.ptp(values)) or 1.0
    rows = np.sort(np.argsort(-np.abs(steps), kind="stable")[:JUMPS])
    return rows[np.abs(steps[rows]) > _JUMP * usual_step(np.abs(np.diff(values)) / unit) * unit], steps


def edges(values: Floats) -> Ints:
    """The rows at which a series has jumped away for a while, or back from that. A history has its own incidents."""
    rows, steps = jumps(values)
    lengths, back = np.diff(rows), -steps[rows[1:]] / steps[rows[:-1]]
    first = np.flatnonzero((lengths >= LASTING) & (lengths <= 2 * _SLOW) & (back > 0.5) & (back < 2))
    return np.union1d(rows[first], rows[first + 1])


def highest(heights: Floats) -> Floats:
    """The highest of each column's maxima in separate stretches, the highest first."""
    stretch = min(max(len(heights) // 64, 1), LASTING)
    peaks = np.maximum.reduceat(heights, np.arange(0, len(heights), stretch))
    return np.sort(np.vstack([peaks, np.zeros((TOP, peaks.shape[1]))]), axis=0)[: -TOP - 2 : -1].copy()


def caution(values: Floats, weights: Floats, usual: float) -> float:
    """`Peaks.caution`, from a column's steps over their local size. Its spikes are no jumps, and are left out."""
    steps = np.abs(np.diff(values - spikes(values))) * weights[1:]
    steps /= np.maximum(uniform_filter1d(np.minimum(steps, 3 * usual), LASTING // 2), usual)
    relative = np.minimum(steps / (steps.mean() or 1), 7)  # the edges of a few incidents are no tail
    return float(np.interp(math.sqrt(np.mean(relative**2)), _GEARY, (_LIGHT, _HEAVY)))


def plain_height(residuals: Floats, breaks: Ints, heights: Floats) -> float:
    """`Peaks.plain`, from the residuals in the column's own units, where they changed, and their runs' heights.

    The jumps of a real metric have a tail that no limit would clear, and yet it keeps within a range.
    """
    parts = (part[part == part] for part in np.split(residuals, breaks))
    distances = np.concatenate(
        [part - median_filter(part, min(_SLOW, len(part)), mode="mirror") for part in parts if len(part)]
    )
    usual = float(np.quantile(np.abs(distances), _WITHIN, method="higher"))
    return max(_RANGES * usual, _MORE * float(highest(heights)[_SEEN - 1].max())) if usual else math.inf


def plain_limit(peaks: Peaks, rate: float) -> float:
    """The limit of a column's runs in its own units, at a `rate` of false alarms."""
    return peaks.plain * (1 + _SHORT / peaks.rows) * max(1, math.log(rate) / math.log(_AT))


def limits(columns: Sequence[Peaks], lengths: Ints, white: Points, chance: Floats | float) -> Floats:
    """For each column, the heights that a rise and then a fall of each of its `lengths` pass with this chance.

    None is less than independent spikes in a row would reach. In `white` noise the least of two has a narrower tail.
    """
    top = np.stack([each.highest for each in columns], axis=1).reshape(TOP + 1, len(columns), 2, -1)
    rows, factors = np.array([(each.rows, each.caution) for each in columns]).T[..., None, None]
    own = quantiles(
        top[..., :-1], rows * chance, factors, _NARROWEST / np.sqrt(1 + (white[:, None] & (lengths > 1)))[:, None]
    )
    in_a_row = quantiles(top[..., -1:], rows * chance ** (1 / np.maximum(lengths, 1)[:, None]), ROUGH, _NARROWEST)
    seen = (top[_SEEN - 1, ..., :-1] + _NARROWEST) * _MORE * (rows * chance < 1)
    return np.asarray(np.maximum(np.maximum(own, in_a_row), seen).reshape(len(columns), -1))


def quantiles(top: Floats, expected: Floats | float, caution: Floats | float, narrowest: Floats | float) -> Floats:
    """The height that as many rows as gave these peaks pass an `expected` number of times (peaks over a threshold).

    The spaces between the highest peaks, times their ranks, are independent and exponential (Rényi). Their mean
    is at least `narrowest`.
    """
    spaces = ((top[:-1] - top[1:]).T * np.arange(1, TOP + 1)).T
    usual = np.maximum(np.sort(spaces, axis=0)[TOP // 2 - 1 : TOP // 2 + 1].mean(axis=0), narrowest)
    width = np.maximum(spaces.mean(axis=0, where=spaces <= _WIDEST * usual), narrowest)
    return np.asarray(top[-1] + caution * width * np.log(TOP / expected).clip(min=0))
