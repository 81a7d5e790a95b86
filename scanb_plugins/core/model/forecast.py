"""One column's fitted model, as plain data that carries it on to later times."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.model import events as ev
from scanb_plugins.core.model.calendar import DAYS
from scanb_plugins.core.model.explained import Effects, Rate
from scanb_plugins.core.model.fit import Fit
from scanb_plugins.core.model.link import Link
from scanb_plugins.core.model.rates import Rates, Working
from scanb_plugins.core.model.seasons import Season, decompose, detrended
from scanb_plugins.core.model.terms import QUIETEST, Terms, indicators

MAX_ORDER = 512
"""The most past samples that a prediction rests on."""
_SMALLEST_TAP, _SMALLEST_DRIFTING = 2e-3, 3e-4
"""Where a filter ends. It follows a drifting season by many small weights."""
_LATEST, _CYCLES = 8, 16
"""A season that drifts takes its shape from the last of so many parts of the rows, and at most so many cycles."""
_NEARBY = 512
_AHEAD = 20.0
"""A line through n rows has so many times the variance of their mean, when it is carried on by 0.8 n."""
_DITHER = 1.7
"""In standard deviations of the rounding error. Gaussian noise of half a step hides where the steps lie."""


@dataclass(frozen=True)
class Forecast:
    """link(x) = level + slope · time + seasons + drivers + noise, where `taps` predict the noise from its past.

    Times count samples, and sizes are on the link's scale but not in its unit. The level is not part of it.
    """

    link: Link
    rows: int
    """How many values it was fitted to."""
    seasons: tuple[Season, ...] = ()
    spreads: tuple[Season, ...] = ()
    """The noise's size, over its mean and less 1, if that repeats too."""
    slope: float = 0.0
    span: int = 0
    """How many values have had that slope."""
    evidence: float = 0.0
    """The χ² of a line through all the rows."""
    taps: Floats = field(default_factory=lambda: np.zeros(0))
    """The weight of each earlier sample, the latest first."""
    wanders: bool = False
    """Whether the noise has no level to come back to."""
    drifts: bool = False
    """Whether the seasons change their shape."""
    dither: float = 0.0
    """The standard deviation of the noise that hides the values' rounding."""
    quietest: float = QUIETEST
    """The noise's least size, over its mean. No phase is quieter than the dither."""
    echoes: bool = False
    """Whether the noise has a memory at one long lag."""
    effects: Effects | None = None
    rate: Rate | None = None
    monthly: Floats = field(default_factory=lambda: np.zeros(0))
    """What each of `calendar.days_of_month` adds, if any does."""
    spread: float = 0.0
    """The noise's standard deviation about its mean over a few hundred samples, in its mean steps."""

    @classmethod
    def of(cls, terms: Terms, fit: Fit, rates: Rates | None = None, working: Working | None = None) -> "Forecast":
        """What a fit expects of the times after it."""
        unit, wanders = terms.link.unit, fit.slow in ("walk", "curve")
        dither = _DITHER * math.sqrt(max(terms.link.rounding(terms.raw), float(terms.floor.mean())))
        noise = float(np.abs(np.diff(fit.residuals)).mean())
        taps = _taps(fit, wanders)
        return cls(
            link=terms.link,
            rows=len(terms.raw),
            seasons=tuple(Season(each.period, each.shape * unit, each.terms) for each in _latest(terms, fit)),
            spreads=tuple(terms.spreads),
            slope=fit.last_slope * unit,
            span=len(terms.raw) - int(fit.events[ev.are_bends(fit.events, len(terms.raw)), 0].max(initial=0)),
            evidence=fit.line_wald,
            taps=taps,
            wanders=wanders,
            drifts=terms.drifts,
            echoes=bool(terms.echo),
            dither=dither * unit * (rates is None),
            effects=Effects.of(terms, fit, taps) if terms.drivers else None,
            rate=Rate.of(terms, fit, rates, working) if rates and working else None,
            spread=float(detrended(fit.residuals, _NEARBY).std()) / (noise or 1),
            monthly=_monthly(terms, fit) * unit,
            quietest=max(QUIETEST, dither / max(noise, dither / 4)),
        )

    def paced(self, pace: float) -> "Forecast":
        """The forecast for times that count `pace` times as many samples."""
        seasons, spreads = (
            tuple(replace(each, period=each.period * pace) for each in own) for own in (self.seasons, self.spreads)
        )
        return replace(self, seasons=seasons, spreads=spreads, slope=self.slope / pace)

    @property
    def periods(self) -> tuple[float, ...]:
        """In samples, shortest first."""
        return tuple(season.period for season in self.seasons)

    @property
    def cycle(self) -> int:
        """The fewest whole samples after which a season about repeats, as a week of like days does after one; or 0."""
        for shape in (each.shape for each in self.seasons if len(each.shape) == each.period):
            lags = (len(shape) // parts for parts in (7, 2, 1) if len(shape) % parts == 0)
            return next((lag for lag in lags if shape @ np.roll(shape, lag) > 0.8 * (shape @ shape)), len(shape))
        return 0

    @property
    def moves(self) -> bool:
        """Whether what it expects depends on the time, or on what else is known of a row."""
        return bool(self.seasons or self.slope or self.effects or self.rate or len(self.monthly))

    @property
    def leverage(self) -> float:
        """The variance of the error in the seasons' shapes, as a share of the noise's."""
        return min(sum(season.terms for season in self.seasons) / self.rows, 0.5)

    @property
    def doubt(self) -> float:
        """The sampling variance of the log of the filter's gain: the samples that its memory spans, over all."""
        response = 1 - np.cumsum(np.append(0, self.taps))
        gain = 1 / max(response[-1], 1e-9)
        span = 2 * np.sum(response**2) - 2 if self.wanders else 2 * gain - 1
        return min(max(float(span), 1) / self.rows, 0.1) if len(self.taps) else 0.0

    def error(self, sizes: Floats) -> Floats:
        """What the errors in the seasons, the slope and the drivers add to the variance of a block's mean, as a share.

        That of a smooth shape lasts through a block, but is never more than that of a mean for each phase. That of a
        period grows with the horizon as a line's does, and lasts for half a cycle.
        """
        shapes = sum(np.minimum(sizes * each.terms, each.period) - each.terms for each in self.seasons)
        phases = _AHEAD * sum(np.minimum(sizes, each.period / 2) for each in self.seasons)
        line = _AHEAD * sizes / self.span if self.slope or self.wanders else 0 * sizes
        driven = sizes * self.effects.lasting if self.effects else 0
        return np.asarray((np.maximum(shapes, 0) + phases) / self.rows + line + driven)


def _monthly(terms: Terms, fit: Fit) -> Floats:
    """The recurring steps, which in a forecast can only be those of the month."""
    for each in terms.recurring:
        sizes = each.sizes + fit.effects[len(terms.pilot) :][: len(each.sizes)]
        return np.asarray(sizes @ (indicators(np.arange(DAYS), each.places) - each.rows.mean(axis=1)[:, None]))
    return np.zeros(0)


def _latest(terms: Terms, fit: Fit) -> list[Season]:
    """The seasons as they are now: if they drift, with the shape that the latest cycles have left."""
    if not terms.drifts:
        return terms.seasons
    count = math.ceil(np.clip(len(terms.raw) / _LATEST, 2 * max(terms.periods), _CYCLES * max(terms.periods)))
    moves = decompose(fit.residuals[-count:], terms.times[-count:], terms.periods)[0]
    return [
        replace(each, shape=each.shape + move(np.arange(len(each.shape)) * each.period / len(each.shape)))
        for each, move in zip(terms.seasons, moves, strict=True)
    ]


def _taps(fit: Fit, wanders: bool) -> Floats:
    """The noise's filter, cut short. The weights of a noise that wanders add up to 1, so that no level matters."""
    response = fit.noise.filter.response / fit.gain
    taps = -np.fft.irfft(response)[1 : 1 + min(MAX_ORDER, fit.series.n // 2)]
    smallest = _SMALLEST_DRIFTING if np.ptp(fit.series.colour) else _SMALLEST_TAP
    taps = taps[: np.flatnonzero(np.abs(taps) > smallest).max(initial=-1) + 1]
    total = 1.0 if wanders else 1 - float(response[0].real)
    return np.asarray(taps + (total - taps.sum()) / max(len(taps), 1))
