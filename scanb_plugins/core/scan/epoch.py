"""What a stream knows between two changes of its reference or baseline, and how one epoch leads to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.baseline.forecast import Forecast, Rows, trends
from scanb_plugins.core.scan.history import History
from scanb_plugins.core.scan.options import OnlineOptions
from scanb_plugins.core.scan.scanner import Scanner
from scanb_plugins.core.scan.steps import Steps

TURNOVER = 1_024
"""The most rows that leave the scan at once."""
_REMEMBERED = 1_000
"""The samples that the evidence of dependence from before an alarm counts as, at most."""


class Context(NamedTuple):
    """What is fixed about a stream. `categorical` is None unless the samples are dicts, and `dated` with no times."""

    settings: OnlineOptions
    categorical: Points | None
    dated: bool | None

    def numeric(self, width: int) -> Points:
        """Which columns hold numbers."""
        return np.ones(width, dtype=bool) if self.categorical is None else ~self.categorical[:width]


class Anchor(NamedTuple):
    """The first reference after the last alarm, from which `min_effect` is measured."""

    rows: Rows
    forecast: Forecast


class Creep(NamedTuple):
    """A line in a `column` that no alarm has told of, and its χ² over the least that is one."""

    column: int
    ratio: float


@dataclass(frozen=True)
class Epoch:
    """It is replaced and never changed, so that a step which fails leaves no trace."""

    reference: Rows
    history: History
    size: int = 0
    """The rows of the reference that are in use, or 0 while it warms up."""
    forecast: Forecast = field(default_factory=Forecast)
    idle: int = 0
    """The samples spent on the warm-up, which count towards the run length."""
    frozen: bool = False
    earlier: Mapping[str, Floats] = field(default_factory=dict)
    """The evidence of dependence from past references, which a young one lacks."""
    anchor: Anchor | None = None

    def scanner(self, context: Context) -> Steps[Scanner]:
        """The scan of this epoch's reference."""
        rate, reference = 1 / max(context.settings.run - self.idle, 3), self.reference[: self.size]
        return Scanner.fit(reference, self.forecast, context.settings, rate, dict(self.earlier), context.categorical)

    def next_size(self, settings: OnlineOptions) -> int:
        """The size at which the reference is next calibrated."""
        return self.size if self.frozen else settings.grown(self.size, self.reference.width)

    def stride(self, settings: OnlineOptions, dependent: bool) -> int:
        """How many rows leave the scan before the next epoch."""
        strides = [TURNOVER]
        if (size := self.next_size(settings)) > self.size:
            strides.append(size - len(self.reference))
        if self._learns(settings) and settings.options.finds_seasons and self._restless(dependent):
            search = self.history.until_search(restless=True)
            if 1.5 * search < min(strides):  # or it waits, so that the epoch after it has room to spread its work
                strides.append(search)
        if not all(trend.walk for trend in self.forecast.trends.values()):
            strides.append(len(self.history.run) // 4)  # a line's error grows with the square of the horizon
        if self.anchor and self.forecast.trends:  # the scan no longer sees what is adding up
            strides.append(settings.warm_up)
        return max(min(strides), 1)

    def renewed(
        self, leaving: Rows, context: Context, dependent: bool, given: bool = False
    ) -> Steps[tuple["Epoch", Scanner | None, Creep | None]]:
        """The epoch after some rows have left the scan, its scanner if that is a new one, and any creep that shows.

        With `given`, the rows are a user's reference, and any trend in them is expected.
        """
        settings, width = context.settings, leaving.width
        most, full = settings.history(width), settings.full(width)
        history, reference, forecast, creep = self.history, self.reference, self.forecast, None
        if not self.size:
            reference = settings.thinned(leaving) if given else leaving[-full:]
        elif self.next_size(settings) > self.size:
            reference += leaving
        grown = not self.size or len(reference) >= self.next_size(settings) > self.size
        if self._learns(settings) and most and width:
            history = history.extended(leaving, most)
            yield
            filled = len(history.rows) == most and not forecast.moves and not history.breaks
            search = filled or history.until_search(self._restless(dependent)) <= 0
            if search or (grown and (self.size or not forecast.patterns)):
                numeric = context.numeric(width)
                forecast = yield from history.seasons(forecast, settings.options, numeric, context.dated, search)
                history = replace(history, fresh=0) if search else history
            if settings.options.trend and (search or grown or forecast.trends) and len(history.run) >= trends.FEWEST:
                yield
                forecast, creep = _with_trends(forecast, history, context, given)
            if (filled and not forecast.moves) or (given and settings.keeps):
                history = History(leaving[:0].copy(), closed=True)
        if forecast.trends and len(history.run) >= settings.least:  # a trend's level is that of the latest rows
            reference = history.run[-max(full, settings.least) :]
        epoch = replace(self, reference=reference, history=history)
        if not grown and (forecast is self.forecast or not (forecast.moves or self.forecast.moves)):
            return epoch, None, creep
        epoch = replace(epoch, size=len(reference), reference=reference.widened(width))
        epoch = replace(epoch, forecast=forecast.levelled(epoch.reference))
        yield
        return epoch, (yield from epoch.scanner(context)), creep

    def restarted(self, history: History, scanner: Scanner | None, idle: int, anchor: Anchor | None = None) -> "Epoch":
        """An epoch with no reference, which keeps the baseline and the evidence of dependence."""
        evidence = scanner.model.evidence if scanner else self.earlier
        earlier = {name: np.append(min(seen[0], _REMEMBERED), seen[1:]) for name, seen in evidence.items()}
        return Epoch(self.reference[:0].copy(), history, 0, self.forecast, idle, False, earlier, anchor)

    def _learns(self, settings: OnlineOptions) -> bool:
        """Whether the baseline still follows the stream. A kept reference keeps its seasons too."""
        kept = self.frozen and bool(self.forecast.patterns)
        return bool(settings.history(self.reference.width)) and not self.history.closed and not kept

    def _restless(self, dependent: bool) -> bool:
        """Whether there is a season, or dependence or alarms that one could explain. Those for a season recur."""
        return dependent or bool(self.forecast.patterns) or len(self.history.breaks) > 1


def _with_trends(forecast: Forecast, history: History, context: Context, given: bool) -> tuple[Forecast, Creep | None]:
    """The forecast with the trends of the latest run, and the most evident of those that were not expected."""
    settings, run = context.settings, history.run
    numeric, full = context.numeric(run.width), settings.full(run.width)
    course = trends.Course.of(np.where(numeric, forecast.deseasonalised(run), 0), run.clock)
    if given:
        history = replace(history, expected=dict.fromkeys(range(run.width), 0), patience=len(run))
    horizon = settings.reach(len(run)) + min(len(run) // 4, TURNOVER)
    expected = history.trends(course, forecast, full, horizon)
    # This test gets a twentieth of the false alarms, and no less than 6 standard errors: its noise is roughly known.
    least = max(-stdtrit(20, min(len(run) / settings.run / 200 / run.width, 0.5)), 6) ** 2
    news = np.where(course.straight, course.line / least, 0)
    news[list(expected)] = 0
    creep = Creep(int(news.argmax()), float(news.max())) if news.max() > 1 else None
    if creep:
        history = replace(history, expected=dict.fromkeys(np.flatnonzero(news > 1).tolist(), 0), patience=len(run))
        expected |= history.trends(course, forecast, full, horizon)
    return replace(forecast, trends=expected) if expected or forecast.trends else forecast, creep
