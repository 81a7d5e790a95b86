"""`ScanB`, the estimator that a ruptures script calls."""

import html
import inspect
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from ruptures.base import BaseEstimator
from ruptures.exceptions import BadSegmentationParameters

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.description import breaks, check_columns, incidents, summary
from scanb_plugins.core.description.incidents import Episode, Spike
from scanb_plugins.core.errors import warn
from scanb_plugins.core.options import check_int, check_real
from scanb_plugins.core.search.analysis import Analysis
from scanb_plugins.core.search.least_squares import packed
from scanb_plugins.core.search.merging import Break
from scanb_plugins.core.search.request import Request
from scanb_plugins.core.search.states import joined
from scanb_plugins.core.similarity.kernels import Cosine, Linear
from scanb_plugins.core.table.forms import as_sequence, check_lags
from scanb_plugins.core.table.read import Signal, as_table
from scanb_plugins.ruptures import state
from scanb_plugins.ruptures.arguments import cost_of, request_of
from scanb_plugins.ruptures.change import Change
from scanb_plugins.ruptures.cost import CostScanB, least_cost
from scanb_plugins.ruptures.searches import Searches

MAX_BREAKS = 2_000


class ScanB(BaseEstimator):  # type: ignore[misc]
    """Find any number of changes in a signal's law, with no penalty to tune.

    Each column gets a model of its trend, seasons, events and noise, and a bank of kernels watches what that leaves. A
    break is kept if it is significant beside all of those, and after allowing for the search.

    Parameters
    ----------
    model
        Any model of ruptures, which says what kind of change counts: "rbf", "l1", "l2", "rank", "normal",
        "mahalanobis", "ar", "clinear" or "cosine". "linear" is `KernelCPD`'s kernel, and not the regression that it is
        in `Dynp` and `Pelt`.
    alpha
        The chance of any break in a signal with no change.
    kernel
        In place of `model`: a name, an object from `scanb_plugins.kernels`, or a callable `k(a, b)` on any objects.
    params
        The model's, as in ruptures. `{"gamma": g}` sets the RBF kernel exp(−g‖x − y‖²), in the data's own units.
    custom_cost
        In place of `model`: any cost of ruptures, or your own. It is copied, and never fitted itself.
    min_size
        The fewest samples in a segment.
    jump
        Breaks are multiples of it.
    width
        Compare at most `width // 2` samples on each side of a break, as `ruptures.Window` does.
    max_block_size
        The most samples to take from the shorter side of a break. By default all, or 256 with `n_blocks`.
    n_blocks
        Test each break with the paper's statistic on this many reference blocks. By default they are all pooled.
    lags
        Join this many neighbouring samples to each one. With "auto", the default kernel watches memory, spectra and
        repeating shapes in their place.
    calibration
        The tail law: "spectral", or the paper's "skewness" or "gaussian".
    dependence
        "auto" allows for serial dependence, and "none" takes the samples as independent.
    standardize
        Whether to rescale the columns, so that their units do not matter.
    missing
        "raise"; "skip" to leave out the rows with NaN or None; or "watch" to keep their other columns and take a
        column's share of gaps as evidence too. Positions always refer to the input.
    seed
        For a named kernel's landmarks and the paper's blocks. The default kernel draws nothing at random.
    progress
        Whether to show progress bars.
    trend
        With "auto", a steady rise or fall or a random walk is no change, and a jump or a bend in it is. With False it
        is a change. "auto" stands down, here and for `season`, if the model is named: by `model`, `custom_cost`,
        `kernel`, `n_blocks`, `dependence="none"`, `pen` or `epsilon`.
    season
        With "auto", cycles that the data shows are no change. Or False, a period in samples or as a `timedelta`, or a
        list of periods.
    min_effect
        Set aside smaller changes: a number in the column's units, a share of its level such as "5%", or a dict of
        those by column.
    exog
        The columns that explain the others, by label or position: numbers, flags or categories. They are not watched.
    exposure
        The column that the others are counted out of. Their rates are watched, and a row with none is no evidence.

    Attributes
    ----------
    n_samples
        The length of the fitted signal.
    signal
        Its samples, with a row each, but for any that were skipped.

    Examples
    --------
    >>> import numpy as np
    >>> from scanb_plugins import ScanB
    >>> signal = np.random.default_rng(0).normal(size=(500, 2))
    >>> signal[200:, 1] += 5
    >>> algo = ScanB(alpha=0.01).fit(signal)
    >>> algo.predict()
    [200, 500]
    >>> [max(change.contributions, key=change.contributions.get) for change in algo.changes()]
    [1]
    """

    def __init__(
        self,
        model: str | None = None,
        *,
        alpha: float = 0.05,
        kernel: Any = None,
        params: dict[str, Any] | None = None,
        custom_cost: Any = None,
        min_size: int = 2,
        jump: int = 1,
        width: int | None = None,
        max_block_size: int | None = None,
        n_blocks: int | None = None,
        lags: int | str = "auto",
        calibration: str = "spectral",
        dependence: str = "auto",
        standardize: bool = True,
        missing: str = "raise",
        seed: int | None = 0,
        progress: bool = False,
        trend: str | bool = "auto",
        season: Any = "auto",
        min_effect: Any = None,
        exog: Any = None,
        exposure: Any = None,
    ) -> None:
        self.model, self.kernel, self.params, self.custom_cost = model, kernel, params, custom_cost
        self.min_size, self.jump, self.width, self.max_block_size = min_size, jump, width, max_block_size
        self.alpha, self.n_blocks, self.lags, self.calibration = alpha, n_blocks, lags, calibration
        self.dependence, self.standardize, self.missing = dependence, standardize, missing
        self.seed, self.progress = seed, progress
        self.trend, self.season, self.min_effect = trend, season, min_effect
        self.exog, self.exposure = exog, exposure
        self.n_samples: int | None = None
        self.signal: Any = None
        self._analysis: Analysis | None = None
        self._last: state.Prediction | None = None
        self._searches: Searches | None = None
        check_real("alpha", alpha, 0, 1)
        request_of(self)

    def __repr__(self) -> str:
        defaults = {name: p.default for name, p in inspect.signature(ScanB).parameters.items()}
        given = (f"{name}={value!r}" for name in defaults if repr(value := getattr(self, name)) != repr(defaults[name]))
        return f"{type(self).__name__}({', '.join(given)})"

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, as scikit-learn asks for them."""
        return {name: getattr(self, name) for name in inspect.signature(ScanB).parameters}

    def set_params(self, **params: Any) -> Self:
        """Change some of the constructor's arguments. Any fitted signal is kept, and is searched again."""
        if unknown := params.keys() - self.get_params().keys():
            raise ValueError(f"ScanB has no parameter {min(unknown)!r}")
        changed = ScanB(**self.get_params() | params)
        if self._analysis:
            changed._take(self._table, self._flat, request_of(changed))
        self.__dict__.update(vars(changed))
        return self

    def __getstate__(self) -> dict[str, Any]:
        last = self._last
        named = last is not None and last.analysis is not self._analysis
        return state.saved(dict(vars(self)), (self._table, self._flat) if self._analysis else None, last, named)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        attributes, fitted, last = state.opened(saved)
        self.__dict__.update(attributes)
        if fitted:
            self._take(*fitted, request_of(self))
        if last:
            analysis = Analysis(self._table, request_of(self, named_model=True)) if last["named"] else self._fitted()
            self._last = state.Prediction(analysis, last["bounds"], last["alpha"])

    def fit(self, signal: Any, t: Any = None) -> Self:
        """Take in a signal of shape (n,) or (n, d), a series or a frame, or a sequence of what the kernel takes.

        `t` gives each sample's time, or names the column that does. By default they are those of its index.
        """
        options = (request := request_of(self)).options
        self._take(as_table(signal, options.kernel, options.missing, t=t), getattr(signal, "ndim", 1) == 1, request)
        return self

    def _take(self, table: Signal, flat: bool, request: Request) -> None:
        check_lags(table.values.shape, request.options.lags)
        if request.kinds and (text := [c for c, labels in table.categories.items() if labels != (False, True)]):
            raise TypeError(f"column {table.columns[text[0]]!r} holds categories, but this cost takes only numbers")
        analysis = Analysis(table, request)
        check_columns(request.options.min_effect, analysis.table.columns, analysis.table.categories)
        if request.options.kernel.takes_objects:
            _ = analysis.findings  # a kernel that fails does so now, and leaves the last fit
        self._analysis, self._table, self._last, self._warned = analysis, table, None, False
        self._flat = flat and not table.named
        self.n_samples, self.signal = table.length, table.values
        self._cost, self._searches = CostScanB.of(request, table), None

    @property
    def cost(self) -> Any:
        """A copy of the ruptures cost that `pen` and `epsilon` refer to, fitted to the signal. None before `fit`."""
        if self._analysis is None:
            return None
        return copy(self._of_ruptures().cost if self._analysis.request.kinds else self._cost)

    def _of_ruptures(self) -> Searches:
        if self._searches is None:
            analysis, table = self._fitted(), self._table
            self._searches = Searches(cost_of(self), table.as_given(table.values), analysis.following, analysis.request)
        return self._searches

    @property
    def pvalue_(self) -> float:
        """The p-value of "no change anywhere": the least `alpha` at which there is a break, `min_effect` aside."""
        return self._fitted().surest[0]

    @property
    def seasons_(self) -> list[float]:
        """The periods in use in any column, in samples."""
        periods: list[float] = []
        for period in (period for _, column in self._fitted().all_columns for period in column.seasons):
            periods += [float(period)] if all(abs(period / other - 1) > 1e-3 for other in periods) else []
        return [int(period) if period.is_integer() else period for period in sorted(periods)]

    @property
    def score(self) -> Floats:
        """The standardised evidence for a break at each sample of the input: near 0 with no change."""
        analysis = self._fitted()
        score = np.zeros(analysis.table.length)
        score[analysis.table.rows] = analysis.score
        return score

    @property
    def baseline_(self) -> Floats:
        """What was expected at each sample, given the last `predict`. It is NaN for gaps and categories."""
        last = self._predicted()
        expected = breaks.baseline(last.analysis, last.bounds)
        return expected[:, 0] if self._flat and expected.shape[1] == 1 else expected

    def predict(
        self,
        n_bkps: int | None = None,
        pen: float | None = None,
        epsilon: float | None = None,
        *,
        alpha: float | None = None,
    ) -> list[int]:
        """The end of each segment, finishing with the signal's length. Give at most one stopping rule.

        Parameters
        ----------
        n_bkps
            The number of breaks, up to 2,000. It comes first as in `KernelCPD` and `Binseg`, unlike in `Pelt`.
        pen
            The least fall in ruptures' cost for the model that a break must bring.
        epsilon
            The total cost to come down to.
        alpha
            In place of the constructor's, which is the rule if none is given.

        Raises
        ------
        ruptures.exceptions.BadSegmentationParameters
            If `n_bkps` breaks do not fit, given `min_size` and `jump`.

        Warns
        -----
        ScanBWarning
            Once for a signal that trends or wanders, if the model is named and `alpha` is the rule.
        """
        analysis = self._fitted()
        rules = {"n_bkps": n_bkps, "pen": pen, "epsilon": epsilon, "alpha": alpha}
        if len(given := [name for name, value in rules.items() if value is not None]) > 1:
            raise ValueError(f"give only one stopping rule, got {' and '.join(given)}")
        if given not in ([], ["alpha"]) and self.min_effect is not None:
            raise ValueError(f"min_effect cannot go with {given[0]}, which decides the breaks itself")
        if n_bkps is not None:
            last = state.Prediction(analysis, self._counted(analysis, n_bkps).tolist())
        elif pen is not None or epsilon is not None:
            budget = None if epsilon is None else check_real("epsilon", epsilon, -np.inf)  # a cost may be negative
            bounds = self._least_cost(given[0], None, _penalty(pen), budget)
            last = state.Prediction(Analysis(self._table, request_of(self, named_model=True)), bounds.tolist())
        else:
            alpha = check_real("alpha", self.alpha if alpha is None else alpha, 0, 1)
            found = breaks.large_enough(analysis, analysis.significant(alpha))
            last = state.Prediction(analysis, [0, *(each.position for each in found), analysis.n], alpha, found)
            if analysis.drifting is not None and self.trend == "auto":
                self._warn(analysis.drifting)
        self._last = last
        return [int(position) for position in analysis.positions[last.bounds[1:]]]

    def _counted(self, analysis: Analysis, n_bkps: Any) -> Ints:
        if isinstance(n_bkps, Real) and not isinstance(n_bkps, Integral):
            raise TypeError(
                f"n_bkps must be an integer, got {n_bkps!r}. If that is a penalty, write pen={n_bkps!r}: it comes "
                "first in Pelt's predict, but not here"
            )
        count, room = check_int("n_bkps", n_bkps, 0), packed(analysis.following, analysis.request.min_size)
        if count > len(room):
            raise BadSegmentationParameters(
                f"n_bkps={count} is too many: min_size={analysis.request.min_size} and jump={self.jump} leave room "
                f"for {len(room)} in {analysis.n} samples"
            )
        count, request = check_int("n_bkps", count, 0, MAX_BREAKS), analysis.request
        named = request.own_units or isinstance(request.options.kernel, Linear | Cosine)
        if request.kinds or (named and not (request.options.periods or request.options.explains)):
            return self._least_cost("n_bkps", count, None, None)
        return analysis.best(count, room)

    def _least_cost(self, rule: str, n_bkps: int | None, pen: float | None, epsilon: float | None) -> Ints:
        analysis = self._fitted()
        if (options := analysis.request.options).periods or options.explains:
            name = "season" if options.periods else "exog" if options.exog else "exposure"
            raise ValueError(f"{name} cannot go with {rule}, which refers to ruptures' cost of the raw signal")
        if analysis.request.kinds:
            return self._of_ruptures().segment(
                n_bkps, pen, epsilon, lambda: [each.position for each in analysis.breaks]
            )
        return least_cost(self._cost, analysis.following, n_bkps, pen, epsilon, by_kernel=self.kernel is not None)

    def fit_predict(
        self,
        signal: Any,
        n_bkps: int | None = None,
        pen: float | None = None,
        epsilon: float | None = None,
        *,
        alpha: float | None = None,
        t: Any = None,
    ) -> list[int]:
        """`fit`, and then `predict`."""
        return self.fit(signal, t).predict(n_bkps, pen, epsilon, alpha=alpha)

    def changes(self) -> list[Change]:
        """A record of each break of the last `predict`, or of `predict()` if there was none since `fit`."""
        last = self._predicted()
        return _records(last.analysis, last.breaks, last.states[1:])

    def states(self, bkps: Any = None, n_states: int | None = None) -> list[int]:
        """The state of each segment, counted from 0 as they first come.

        Segments share a state unless the kernels tell them apart at `alpha`, allowing for serial dependence and for
        the number of pairs.

        Parameters
        ----------
        bkps
            The end of each segment, finishing with the signal's length. By default those of the last `predict`.
        n_states
            The number of states, if it is known. The nearest segments are then joined until there are so many.
        """
        last = (
            self._predicted()
            if bkps is None
            else state.Prediction(self._fitted(), self._bounds(bkps), usual_alpha=self.alpha)
        )
        if n_states is None:
            return list(last.states)
        return joined(last.analysis.source, last.bounds, check_int("n_states", n_states, 1, len(last.bounds) - 1))

    def _bounds(self, bkps: Any) -> list[int]:
        table = self._fitted().table
        ends = [check_int("each of bkps", end, 1, table.length) for end in as_sequence(bkps, "bkps")]
        bounds = [0, *np.searchsorted(table.rows, ends).tolist()]
        if ends[-1:] != [table.length] or np.diff(bounds).min() < 1:
            raise ValueError(
                f"bkps must rise, leave no segment empty, and end in the signal's length, {table.length:,}"
            )
        return bounds

    @property
    def labels_(self) -> Ints:
        """The state of each sample of the input, given the last `predict`."""
        last = self._predicted()
        return np.repeat(last.states, np.diff(last.analysis.positions[last.bounds]))

    def episodes(self) -> list[Episode]:
        """The stretches in which a column left its level and came back, such as outages. Each end is a change."""
        last = self._predicted()
        return incidents.episodes(last.analysis, last.bounds, self.changes())

    def spikes(self) -> list[Spike]:
        """The samples that lie far from their neighbours, and are too few in a row to be an episode."""
        return incidents.spikes(self._predicted().analysis)

    def segments(self) -> list[dict[str, Any]]:
        """A record for each segment and column: `start`, `end`, `column`, `level`, `slope`, `spread` and `state`.

        They are in the column's own units, and the level is that at the segment's middle, as the mean over the
        seasons. If the signal has times, `start_time` and `end_time` are those of the first and the last sample.
        """
        last = self._predicted()
        return breaks.segments(last.analysis, last.bounds, last.states)

    def summary(self) -> str:
        """In words: what was allowed for, and what was found or why nothing was."""
        last, changes = self._predicted(), self.changes()
        analysis, small, best = last.analysis, [], None
        if last.alpha is not None:
            significant = analysis.significant(last.alpha)
            if len(significant) != len(changes) and analysis.request.options.min_effect is None:  # from a pickle
                return summary.outdated(analysis, last.alpha, changes, len(significant))
            if len(significant) > len(changes):
                kept = {change.index for change in changes}
                small = [change for change in _records(analysis, significant) if change.index not in kept]
            elif not changes:  # an interval means nothing for a break that may not be there
                best = next((replace(change, interval=None) for change in _records(analysis, analysis.surest[1])), None)
        return summary.summary(
            analysis, last.alpha, changes, incidents.episodes(analysis, last.bounds, changes), small, best
        )

    def _repr_html_(self) -> str | None:
        return f"<pre>{html.escape(self.summary())}</pre>" if self._analysis else None

    def _fitted(self) -> Analysis:
        if self._analysis is None:
            raise state.NotFittedError("this ScanB has no signal yet: call fit first")
        return self._analysis

    def _predicted(self) -> state.Prediction:
        if self._last is None:
            self.predict()
        assert self._last
        self._last.usual_alpha = self.alpha
        return self._last

    def _warn(self, column: int) -> None:
        if not self._warned:
            names = self._fitted().table.columns
            where = f"column {names[column]!r} of the signal" if len(names) > 1 else "the signal"
            warn(
                f"{where} trends or wanders like a random walk, which a named model takes for changes: these breaks "
                "only describe it. Leave out the model and the kernel, take differences (numpy.diff), or give n_bkps"
            )
            self._warned = True


def prediction_of(algo: ScanB) -> state.Prediction:
    """What the last `predict` found, for the package's pictures."""
    return algo._predicted()


def candidates_of(algo: ScanB) -> list[Change]:
    """The surest breaks, whether or not they are significant."""
    return _records(algo._fitted(), algo._fitted().surest[1])


def _records(analysis: Analysis, found: list[Break], states: Sequence[int | None] = ()) -> list[Change]:
    bounds, own = [0, *(each.position for each in found), analysis.n], states or [None] * len(found)
    return [Change._of(analysis, each, bounds[i], bounds[i + 2], own[i]) for i, each in enumerate(found)]


def _penalty(pen: Any) -> float | None:
    """None, or a finite number from 0 up."""
    if pen is None:
        return None
    if check_real("pen", pen, -np.inf) < 0:
        raise ValueError(f"pen must be at least 0, got {pen}")
    return float(pen)
