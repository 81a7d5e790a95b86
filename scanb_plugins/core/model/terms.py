"""A column as link(values) = seasons + drivers + spikes + what a `Series` fits: a trend, events and noise."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import fftconvolve

from scanb_plugins.core.arrays import Floats, Ints, centred, forget
from scanb_plugins.core.model import spectrum
from scanb_plugins.core.model.drivers import Drivers
from scanb_plugins.core.model.fit import Fit, fitted
from scanb_plugins.core.model.floor import of_excursions
from scanb_plugins.core.model.link import Link
from scanb_plugins.core.model.noise import Memory, cosines, spectra
from scanb_plugins.core.model.seasons import Season, decompose, detrended, fit_seasons, seasonal
from scanb_plugins.core.model.series import Series
from scanb_plugins.core.model.spikes import SPIKE, spikes

QUIETEST = 0.2
"""No phase counts as having less than this share of the mean spread, which is never known so well."""
_SPIKE_PRICE = 3.0
"""A spike costs as in Student's law with two degrees of freedom."""
_ENDS = 3
"""So many harmonics of a drifting season are free at the series' ends."""
_TURNS = 2
_DRIFTS, _DRIFT_PRICE = np.geomspace(1e-4, 1, 9), 4.0


@dataclass(frozen=True, eq=False)
class Recurring:
    """Steps that come back in every cycle: an indicator `rows` for each, and their rough `sizes`."""

    period: float
    rows: Floats
    sizes: Floats
    on_calendar: bool
    places: Ints
    """The phase of each step."""


@dataclass(frozen=True, eq=False)
class Terms:
    """One choice of link and seasons for a column. Its events, as far as they are `known`, bend no season."""

    raw: Floats
    times: Floats
    memory: Memory
    link: Link
    periods: tuple[float, ...] = ()
    recurring: tuple[Recurring, ...] = ()
    known: Floats | float = 0.0
    train: Floats | float = 0.0
    """Steps that are too many for one fit, and are taken as they were found."""
    drivers: Drivers | None = None
    echo: tuple[int, float] | None = None
    """The lag and the weight of a noise that remembers its last cycle, but has no shape that lasts."""
    resizes: tuple[int, ...] = ()
    """The rows at which the seasons take a new size."""
    elapsed: Floats | None = None
    """The times for the trend, if they are not those for the seasons."""

    @cached_property
    def values(self) -> Floats:
        """The column on the link's scale."""
        return self.link(self.raw)

    @cached_property
    def _seasonal(self) -> tuple[list[Season], Floats, Floats]:
        """The seasons, their sum, and the drivers' effects, each fitted to what the other leaves."""
        cycle = sum((centred(each.sizes @ each.rows) for each in self.recurring), np.broadcast_to(0.0, len(self.raw)))
        left = self.values - self.known - self.train - cycle
        pilot = self._regressed(left)
        if not self.periods:
            return [], cycle, pilot
        for _ in range(_TURNS if len(pilot) else 0):
            pilot = self._regressed(left - decompose(left - pilot @ self._driving, self.times, self.periods)[1])
        seasons, waves, _ = decompose(left - pilot @ self._driving, self.times, self.periods)
        cycle = cycle + waves
        if self.resizes:
            swings = detrended(self.values - self.known - self.train - pilot @ self._driving, max(self.periods))
            swings -= spikes(swings - cycle)
            products, squares = np.add.reduceat([swings * cycle, cycle**2 + 1e-300], [0, *self.resizes], axis=1)
            cycle *= np.repeat(products / squares, np.diff([0, *self.resizes, len(cycle)]))
        return seasons, cycle * self._unpinned(cycle), pilot

    @property
    def _driving(self) -> Floats:
        return self.drivers.rows if self.drivers else np.zeros((0, len(self.raw)))

    def _regressed(self, left: Floats) -> Floats:
        """The drivers' effects under the noise that suits them, once the spikes that they leave are out."""
        effects = np.zeros(len(rows := self._driving))
        for turn in range(2 if len(rows) else 0):
            tame = left - turn * spikes(left - effects @ rows)
            effects = fitted(Series(tame, self.memory, self.floor, self.times, rows)).effects[: len(rows)]
        return effects

    @cached_property
    def floor(self) -> Floats:
        """The variance that rounding leaves in each cosine coefficient."""
        return self.link.floor(self.raw)

    @property
    def pilot(self) -> Floats:
        """The drivers' effects with no events. The model has them as its first regressors, and fits what is left."""
        return self._seasonal[2]

    @cached_property
    def driven(self) -> Floats:
        """The pilot's part in each row."""
        return np.asarray(self.pilot @ self._driving) if self.drivers else np.broadcast_to(0.0, len(self.raw))

    def coefficients(self, fit: Fit) -> Floats:
        """Each driver's coefficient on the link's scale, with a row for each relation."""
        assert self.drivers
        return self.drivers.coefficients(self.pilot + fit.effects[: len(self.pilot)]) * self.link.unit

    def _unpinned(self, cycle: Floats) -> Floats:
        """False where the reading stands still although the seasons would have moved it, as in an outage."""
        starts = np.flatnonzero(np.diff(self.raw, prepend=np.inf))
        lengths = np.diff(starts, append=len(self.raw))
        swings = np.maximum.reduceat(cycle, starts) - np.minimum.reduceat(cycle, starts)
        noise = np.quantile(np.abs(np.diff(self.values - cycle)), 0.9)
        usual = np.quantile(lengths.repeat(lengths), 0.25)
        return np.repeat((lengths < 2 * SPIKE * usual) | (swings < 2 * noise), lengths)

    @property
    def seasons(self) -> list[Season]:
        """The shape of each period."""
        return self._seasonal[0]

    @property
    def cycle(self) -> Floats:
        """The sum of the seasons and the recurring steps."""
        return self._seasonal[1]

    @property
    def steady(self) -> Floats:
        """The values less the seasons and the drivers."""
        return self.values - self.cycle - self.driven

    @cached_property
    def spikes(self) -> Floats:
        """The spikes in what the seasons and the drivers leave."""
        return spikes(self.steady - self.train)

    @cached_property
    def _left(self) -> Floats:
        return self.steady - self.spikes - self.train

    @cached_property
    def _sizes(self) -> Floats:
        """The size of each step of the noise, over the mean one."""
        steps = np.abs(np.diff(self._left - self.known, prepend=self._left[1]))
        return np.asarray(np.minimum(steps, 6 * steps.mean()) / (steps.mean() or 1))

    @cached_property
    def spreads(self) -> list[Season]:
        """The seasons in the size of the noise."""
        sizes = (self._sizes + np.roll(self._sizes, -1)) / 2
        return fit_seasons(sizes, self.times, self.periods) if self.periods else []

    @cached_property
    def series(self) -> Series:
        """What is left for the trend, the events and the noise."""
        left = self._left
        floor, rows = self.floor, [self._driving, *(each.rows for each in self.recurring)]
        colour: Floats | float = 1.0
        weights: Floats | float = 1.0
        rests = bool(np.ndim(excursions := of_excursions(self.values - self.driven)))
        if rests and self.memory != "none":
            # Those that the seasons explain are no noise.
            rough, whole = (np.sum(np.diff(each) ** 2) for each in (self.steady, self.values - self.driven))
            floor = np.maximum(floor, excursions * min(rough / whole, 1))
        if self.seasons and self.memory != "none":
            colour, weights = self._drift(left - self.known, floor), self._weights(left)
            rows += [self._ends()] if np.ptp(colour) else []
        if self.echo:
            lag, weight = self.echo
            colour = colour / (1 + weight**2 - 2 * weight * np.cos(np.pi * lag * np.arange(len(left)) / len(left)))
        return Series(
            left,
            self.memory,
            floor,
            self.times if self.elapsed is None else self.elapsed,
            np.vstack(rows),
            weights,
            colour,
            rests,
        )

    @cached_property
    def unchanged(self) -> Fit:
        """The best fit with no events."""
        return fitted(self.series)

    def forget(self, fit: Fit) -> None:
        """Free what a long series and a fit of it can do without."""
        if self.series.long:
            forget(self, "values", "spikes", "_sizes")
            self.unchanged.forget()
            fit.forget()

    def best(self, fit: Fit) -> Fit:
        """A fit, or that with no events if its score is better."""
        return min(fit, self.unchanged, key=lambda each: each.score)

    @property
    def drifts(self) -> bool:
        """Whether the seasons change their shape."""
        return bool(self.periods and np.ptp(self.series.colour))

    @cached_property
    def lines(self) -> tuple[Floats, Floats]:
        """The frequency and the squared amplitude of each of the seasons' harmonics, strongest first."""
        powers = [np.abs(2 * np.fft.rfft(each.shape)[1:] / len(each.shape)) ** 2 for each in self.seasons]
        frequencies = [np.arange(1, len(own) + 1) / each.period for own, each in zip(powers, self.seasons, strict=True)]
        order = np.argsort(-np.concatenate(powers), kind="stable")
        return np.concatenate(frequencies)[order], np.concatenate(powers)[order]

    def _ends(self) -> Floats:
        """The cosine transform mirrors a series, so a wave that has drifted would leave a kink at each end."""
        since = np.arange(len(self.raw)) + 0.5
        waves = np.sin(2 * np.pi * self.lines[0][:_ENDS, None] * since) * since[::-1] / len(since)
        return np.vstack([waves, waves[:, ::-1]])

    def _drift(self, left: Floats, floor: Floats) -> Floats:
        """The spectrum's factor for seasons that drift: each harmonic's weight walks, in proportion to its size."""
        n = len(left)
        places = np.rint(2 * n * self.lines[0]).astype(np.int64) % (2 * n)
        lines = np.bincount(np.minimum(places, 2 * n - places), n * self.lines[1], n + 1)
        skirts = fftconvolve(lines[: n + 1], 1 / (1 + np.arange(-n, n + 1) ** 2.0), "same")[:n].clip(min=0)
        frequencies = np.arange(n) / (2 * n)
        of_steps = spectrum.floor(*spectrum.periodogram(np.diff(left)), frequencies)
        skirts /= of_steps / (2 * np.sin(np.pi * frequencies.clip(min=1 / n))) ** 2 + floor
        power, noises = np.maximum(cosines(left) ** 2, floor), spectra(n, self.memory)

        def deviance(drift: float) -> float:
            colour = 1 + drift * skirts
            return float(
                noises.deviances(noises.banded(power / colour)).min()
                + np.log(colour).sum()
                + _DRIFT_PRICE * (drift > 0)
            )

        return np.asarray(1 + min([0.0, *_DRIFTS], key=deviance) * skirts)

    def _weights(self, left: Floats) -> Floats | float:
        """The noise's precision at each phase, and for counts at each level, from the size of its steps."""
        sizes = self._sizes
        typical = np.maximum(1 + seasonal(self.spreads, self.times), QUIETEST)
        if self.link.scale.power == 0:  # the logarithm of a count has a variance of one over its mean
            level = self.link.unit * (left - detrended(left, max(self.periods)))
            counted = typical * np.exp(np.clip((level.mean() - level) / 2, -3, 3))
            typical = min(
                typical, counted, key=lambda each: np.log(np.mean(sizes / each) + 1e-300) + np.log(each).mean()
            )
        return typical**-2 if np.ptp(typical) > 0.3 else 1.0

    def score(self, fit: Fit) -> float:
        """A fit's score in the column's own units, with the seasons' price, so that any two can be compared."""
        return self._score(fit) + self._count * math.log(len(self.raw))

    def akaike(self) -> float:
        """The score with no events, in which a season's terms cost only what they add to the error of prediction."""
        spreads = sum(each.terms for each in self.spreads) * np.ndim(self.series.weights)
        return self._score(self.unchanged) + 2 * (self._count + spreads)

    @property
    def _count(self) -> float:
        return sum(each.terms + 3 for each in self.seasons) + 2 * sum(len(each.sizes) for each in self.recurring)

    def _score(self, fit: Fit) -> float:
        jacobian = 2 * self.link.log_slopes(self.values - self.spikes)[1:].sum()
        choices = (self.link.scale.power != 1) + 3 * bool(self.echo)
        wild = _SPIKE_PRICE * np.log1p((self.spikes * fit.gain) ** 2 / fit.variance).sum()
        return fit.score + float(jacobian + wild) + choices * math.log(len(self.raw))


def indicators(phases: Ints, places: Ints) -> Floats:
    """For each place in a cycle, which rows come at or after it."""
    return (phases >= places[:, None]).astype(np.float64)
