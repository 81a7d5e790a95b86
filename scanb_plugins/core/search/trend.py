"""A column's trend, fitted together with its breaks so that neither absorbs the other."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.baseline.spikes import without_spikes
from scanb_plugins.core.null.noise import Noise
from scanb_plugins.core.null.ratio import UNIT_ROOT
from scanb_plugins.core.search.bursts import without_bursts
from scanb_plugins.core.search.elimination import Breaks
from scanb_plugins.core.search.group import BREAK, KEPT, Evidence, Limits
from scanb_plugins.core.search.level import CURVE, FLAT, LINE, Level, polynomials

# Prices in deviance, by which models of the baseline are compared.
TREND = 14.0  # a little more than a break, so that only a clear line beats a step
_SLOPE = 4.0  # for each further slope or power, the 5% point of χ²
_CURVED = 5.0  # for the choice among the degrees of a curve
_STAIRS = 5.0  # for steps that all go one way: the search cuts a faint line into stairs that fit about this well

_QUICK = 0.6
"""Noise with more gain than this forgets too quickly to hide a jump."""
_PERSISTENT = 0.15
"""Noise with less gain than this may be a trend."""
_ROUNDS = 3
"""The most searches again without bursts. The longest bursts hide the next longest, and seldom more than twice."""
_DEGREES = (2, 3, 5, 7, 9)


@dataclass(frozen=True)
class Trend:
    """A trend with its `breaks`, and what it leaves. `drift` is the part that uneven times add."""

    level: Level
    breaks: Breaks
    bounds: list[int]
    residuals: Floats
    noise: Noise
    drift: Floats | float = 0.0

    @classmethod
    def of(cls, level: Level, drift: Floats | float = 0.0) -> "Trend":
        """Search a level for its breaks."""
        breaks = Breaks(level)
        bounds = breaks.at(level.limits.fitted)
        residuals, noise = level.fit(bounds)
        return cls(level, breaks, bounds, residuals, noise, drift)

    def at_best(self) -> "Trend":
        """The trend with its doubtful breaks too, if they pay their price. In the noise they would look slow."""
        if len(self.bounds) == 2 or (bounds := self.breaks.at(KEPT)) == self.bounds:
            return self
        finer = Trend(self.level, self.breaks, bounds, *self.level.fit(bounds), self.drift)
        return min(self, finer, key=lambda trend: trend.criterion)

    @cached_property
    def values(self) -> Floats:
        """The trend at each sample."""
        return np.asarray(self.level.trend(self.bounds) + self.drift)

    @property
    def evidence(self) -> dict[int, Evidence]:
        """The evidence for each of its breaks."""
        return self.breaks.evidence(self.bounds)

    @property
    def wanders(self) -> bool:
        """Whether the noise cannot be told from a random walk: the Dickey–Fuller coefficient test, at about 1%."""
        return self.noise.gain * len(self.residuals) < min(UNIT_ROOT, len(self.residuals) / 4)

    @property
    def surest(self) -> list[int]:
        """Its breaks, the surest first."""
        return [at for at, _ in sorted(self.evidence.items(), key=lambda each: each[1].log_p)]

    @property
    def smooths(self) -> bool:
        """Whether the noise persists only through long means. It is then a running mean, which follows any curve."""
        terms = zip(self.noise.spans, self.noise.weights, strict=True)
        return self.noise.gain < _PERSISTENT and sum(weight for span, weight in terms if span <= 2) < 0.5

    @property
    def is_staircase(self) -> bool:
        """Whether it is flat between several steps that all go one way."""
        if self.level.degree or len(self.bounds) < 4:
            return False
        return bool(abs(np.sign(np.diff(self.values[self.bounds[:-1]])).sum()) == len(self.bounds) - 2)

    @property
    def criterion(self) -> float:
        """The deviance and the prices. A walk pays for its drift, up to nearly as much as a line, and for a curve."""
        price = _price(self.level.degree, len(self.bounds) - 2) + TREND * self.smooths + _STAIRS * self.is_staircase
        if self.level.degree > LINE and self.noise.gain * len(self.residuals) < UNIT_ROOT * self.level.degree:
            price += 2 * _SLOPE  # any walk seems to revert to a curve, and the more so the more it bends
        if self.level.degree == FLAT and self.wanders:
            errors = self.noise.innovations(self.residuals - self.residuals.mean())
            price += min(TREND - _SLOPE, float(errors.sum()) ** 2 / len(errors) / self.noise.variance)
        return self.noise.criterion + price


def _price(degree: int, breaks: int) -> float:
    trend = (TREND + _SLOPE * (degree - 1) + _CURVED * (degree > LINE)) * (degree > FLAT)
    return trend + breaks * (BREAK + _SLOPE * (degree > FLAT))


def fit_trend(
    values: Floats, times: Floats, limits: Limits, allowed: bool, guess: Trend | None = None, cycle: float = 0
) -> Trend:
    """The best trend through the values less their spikes, and less any segments that turn out to be spikes too."""
    best = _best(values, tame := without_spikes(values), times, limits, allowed, guess, cycle)
    calmed = values
    for _ in range(_ROUNDS * limits.dependent):
        tame = best.level.values
        if (calmer := without_bursts(values - best.drift, tame, best.breaks.at(KEPT))) is tame:
            break
        calmed = np.where(calmer == tame, calmed, calmer + best.drift)
        best = _best(calmed, without_spikes(calmed), times, limits, allowed, guess, cycle)
    return best


def _best(
    values: Floats, tame: Floats, times: Floats, limits: Limits, allowed: bool, guess: Trend | None, cycle: float
) -> Trend:
    """The best of a flat level, a line and a curve, each with its own breaks. A hopeless one is not searched."""
    uneven = bool((times[1:] - times[:-1] != 1).any())
    flat = Level(tame, limits, FLAT, np.diff(times, prepend=times[0] - 1) if uneven else None)
    best = Trend.of(flat)
    if best.noise.gain < _QUICK and flat.pin(cycle, best.evidence, best.breaks.proposed):
        best = Trend.of(flat)
    if not allowed or len(values) < 12:
        return best
    if not uneven and not _slopes(best.at_best()):
        return best
    drift = _drift(values, times, guess) if uneven else 0.0
    cleaned = without_spikes(values - drift) if uneven else best.level.values
    for degree in (LINE, CURVE):
        plain = best.level.degree == FLAT and len(best.bounds) == 2 and best.noise.gain >= _PERSISTENT
        if degree == CURVE and (len(values) < 30 or plain):
            break
        degree = _curvature(cleaned) if degree == CURVE else degree
        level, whole = Level(cleaned, limits, degree, best.level.waits), [0, len(values)]
        level.pinned = flat.pinned
        hope = level.fit(best.bounds).noise.criterion + _price(degree, len(best.bounds) - 2)
        if len(best.bounds) > 2:  # a trend that was cut into steps
            hope = min(
                hope - BREAK * (len(best.bounds) - 2) ** 0.5, level.fit(whole).noise.criterion + _price(degree, 0)
            )
        if hope < best.criterion + _SLOPE or (degree == LINE and best.noise.gain < _PERSISTENT):
            best = min(best, Trend.of(level, drift), key=lambda trend: trend.criterion)
    poor = best.noise.gain < _PERSISTENT or (best.level.degree and len(best.bounds) > 3)
    if poor and len(best.bounds) > 2 and len(values) >= 30:  # a jump may have hidden the curve's degree
        level = Level(cleaned, limits, _curvature(cleaned, jump := best.surest[0]), best.level.waits)
        level.pinned, alone = flat.pinned, [0, jump, len(values)]
        if level.fit(alone).noise.criterion + _price(level.degree, 1) < best.criterion + _SLOPE:
            best = min(best, Trend.of(level, drift), key=lambda trend: trend.criterion)
    return best


def _slopes(flat: Trend) -> bool:
    """Whether a line or a curve is worth a search: the noise is slow, or the segments slope or follow a curve."""
    starts, sizes, noise = np.array(flat.bounds[:-1]), np.diff(flat.bounds), flat.noise
    clock = np.arange(sizes.sum()) - np.repeat(starts + (sizes - 1) / 2, sizes)
    scores = np.add.reduceat(flat.residuals * clock, starts) / np.sqrt(np.maximum(sizes**3.0 - sizes, 6) / 12)
    unit, count = noise.variance / max(noise.gain, 0.1) ** 2, len(sizes)
    if noise.gain < _PERSISTENT or scores @ scores / unit > count + 2 * np.sqrt(2 * count):
        return True
    values = flat.level.values
    left = values @ values - np.sum((polynomials(len(values), CURVE) @ values) ** 2)
    return count > 1 and bool((left - flat.residuals @ flat.residuals) / unit < BREAK * (count - 1))


def _curvature(values: Floats, jump: int = 0) -> int:
    """The degree of the best curve through values with no break but a `jump`. Growth that levels off takes the 7th."""
    degrees = [degree for degree in _DEGREES if degree <= max(CURVE, len(values) // 15)]
    after = np.arange(len(values))[:: 1 + len(values) // 4_096] >= jump
    rows = np.array([values[:: 1 + len(values) // 4_096], after])
    powers = polynomials(len(after), degrees[-1])

    def criterion(degree: int) -> float:
        left, step = rows - rows @ powers[: degree + 1].T @ powers[: degree + 1]
        return Noise.fit(left - step * (step @ left) / (step @ step + 1e-9), 1e-12).criterion + _price(degree, 0)

    return min(degrees, key=criterion)


def _drift(values: Floats, times: Floats, guess: Trend | None) -> Floats:
    """What a trend gains where time runs ahead of the count of samples. Without it, a line would jump at each gap."""
    waits = np.diff(times, prepend=times[0])
    slopes, bounds = np.zeros(len(values)), guess.bounds if guess else [0, len(values)]
    for start, end in pairwise(bounds):
        lag = max(1, (end - start) // (2 if guess else 8))
        spans = times[start + lag : end] - times[start : end - lag]
        if (spans > 0).any():
            slopes[start:end] = np.median(
                (values[start + lag : end] - values[start : end - lag])[spans > 0] / spans[spans > 0]
            )
    return np.cumsum(slopes * (waits - np.median(waits)))
