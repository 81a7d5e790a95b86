"""`ScanB`, the estimator that a ruptures script calls."""

import inspect
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from ruptures.base import BaseEstimator
from ruptures.exceptions import BadSegmentationParameters

from scanb_plugins.core.arrays import Ints
from scanb_plugins.core.errors import ScanBWarning
from scanb_plugins.core.options import check_int, check_real
from scanb_plugins.core.table.read import as_table
from scanb_plugins.ruptures.analysis import Analysis
from scanb_plugins.ruptures.cost import KernelCost
from scanb_plugins.ruptures.jury import Jury
from scanb_plugins.ruptures.search import Cuts, packed
from scanb_plugins.ruptures.settings import Settings

MAX_BREAKS = 2_000


@dataclass(frozen=True)
class Change:
    """One break, and the evidence for it.

    Attributes
    ----------
    index
        The position of the first sample after the break, as `predict` gave it.
    statistic
        The standardised statistic between the segments on its two sides: near 0 with no change.
    pvalue
        It allows for the search, for serial dependence and for the other breaks.
    contributions
        Each column's share, adding up to 1, by name for a frame and by position for an array. It is empty for a
        callable kernel.
    label
        The index label at that position for a pandas input, and otherwise None.
    """

    index: int
    statistic: float
    pvalue: float
    contributions: dict[Hashable, float]
    label: Any = None


class ScanB(BaseEstimator):  # type: ignore[misc]
    """Find any number of changes in a signal's law, with no penalty to tune.

    A break is kept if the Scan B-statistic between the segments on its two sides is significant, after allowing for
    the search and for serial dependence.

    Parameters
    ----------
    model
        ruptures' name for the kernel: "rbf" (the default kernel), "l2" or "linear" (the mean only), or "cosine".
    alpha
        The chance of any break in a signal with no change.
    kernel
        In place of `model`: a name, an object from `scanb_plugins.kernels`, or a callable `k(a, b)` on any objects.
    params
        `{"gamma": g}` sets the RBF kernel exp(−g‖x − y‖²), in the data's own units.
    custom_cost
        A `CostRbf`, `CostL2` or `CostCosine` of ruptures, in place of `model`.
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
        Join this many neighbouring samples to each one. With "auto", the default kernel looks at the increments too
        if the signal is serially dependent.
    calibration
        The tail law: "spectral", or the paper's "skewness" or "gaussian".
    dependence
        "auto" allows for serial dependence, and "none" takes the samples as independent.
    standardize
        Whether to rescale the columns, so that their units do not matter.
    missing
        "raise", or "skip" to leave out the rows with NaN or None. Positions still refer to the input.
    seed
        For the choice of landmarks. The same input and seed give the same answer.
    progress
        Whether to show progress bars.

    Attributes
    ----------
    n_samples
        The length of the fitted signal.
    signal
        Its samples, with a row each, but for any that were skipped.
    cost
        The ruptures cost that `pen` and `epsilon` refer to.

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
    ) -> None:
        self.model, self.kernel, self.params, self.custom_cost = model, kernel, params, custom_cost
        self.min_size, self.jump, self.width, self.max_block_size = min_size, jump, width, max_block_size
        self.alpha, self.n_blocks, self.lags, self.calibration = alpha, n_blocks, lags, calibration
        self.dependence, self.standardize, self.missing = dependence, standardize, missing
        self.seed, self.progress = seed, progress
        self.n_samples: int | None = None
        self.signal: Any = None
        self.cost: Any = None
        self._analysis: Analysis | None = None
        self._bounds: Ints | None = None
        check_real("alpha", alpha, 0, 1)
        Settings.of(self)

    def __repr__(self) -> str:
        defaults = {name: p.default for name, p in inspect.signature(ScanB).parameters.items()}
        given = (f"{name}={value!r}" for name in defaults if (value := getattr(self, name)) != defaults[name])
        return f"{type(self).__name__}({', '.join(given)})"

    def fit(self, signal: Any) -> Self:
        """Take in a signal of shape (n,) or (n, d), a series or a frame, or a sequence of what the kernel takes."""
        settings = Settings.of(self)
        table = as_table(signal, settings.options.kernel, settings.options.missing)
        n = len(table.rows)
        # A break before a kept sample is reported at the last multiple of `jump` since the kept sample before it.
        positions = np.r_[0, table.rows[1:] // settings.jump * settings.jump, table.length]
        admissible = np.r_[np.flatnonzero(positions[1:-1] > table.rows[:-1]) + 1, n]
        following = admissible[np.searchsorted(admissible, np.arange(n + 1))]
        self._analysis = Analysis(table.values, Cuts(following, settings.min_size, min(settings.reach, n)), settings)
        self._table, self._positions, self._bounds, self._warned = table, positions, None, False
        self.n_samples, self.signal, self.cost = table.length, table.values, KernelCost(settings, table)
        return self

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
            The number of breaks, up to 2,000.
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
            Once for a signal that trends or wanders, if `alpha` is the rule.
        """
        analysis = self._fitted()
        rules = {"n_bkps": n_bkps, "pen": pen, "epsilon": epsilon, "alpha": alpha}
        if len(given := [name for name, value in rules.items() if value is not None]) > 1:
            raise ValueError(f"give only one stopping rule, got {' and '.join(given)}")
        jury = Jury(analysis.tests)
        if n_bkps is not None:
            count, room = check_int("n_bkps", n_bkps, 0), packed(analysis.cuts)
            if count > len(room):
                raise BadSegmentationParameters(
                    f"n_bkps={count} is too many: min_size={self.min_size} and jump={self.jump} leave room for "
                    f"{len(room)} in {analysis.ends[1]} samples"
                )
            bounds = analysis.best(check_int("n_bkps", count, 0, MAX_BREAKS), room)
        elif pen is not None or epsilon is not None:
            bounds = self.cost.segment(analysis.cuts, _amount("pen", pen), _amount("epsilon", epsilon))
        else:
            alpha = check_real("alpha", self.alpha if alpha is None else alpha, 0, 1)
            bounds = analysis.significant(alpha, jury)
            if len(columns := analysis.drifting(bounds, alpha)):
                self._warn(columns[0])
                bounds, jury = analysis.descriptive, Jury(analysis.tests)
        self._bounds, self._jury = bounds, jury
        return [int(position) for position in self._positions[bounds[1:]]]

    def fit_predict(
        self,
        signal: Any,
        n_bkps: int | None = None,
        pen: float | None = None,
        epsilon: float | None = None,
        *,
        alpha: float | None = None,
    ) -> list[int]:
        """`fit`, and then `predict`."""
        return self.fit(signal).predict(n_bkps, pen, epsilon, alpha=alpha)

    def changes(self) -> list[Change]:
        """The evidence for each break of the last `predict`, or of `predict()` if there was none since `fit`."""
        analysis, table = self._fitted(), self._table
        if self._bounds is None:
            self.predict()
        if (bounds := self._bounds) is None or len(bounds) == 2:
            return []
        changes = []
        for i, (statistic, pvalue, view) in enumerate(zip(*self._jury.weigh(bounds), strict=True), 1):
            index, shares = int(self._positions[bounds[i]]), analysis.tests[view].shares(bounds, i, len(table.columns))
            contributions = dict(zip(table.columns, shares.tolist(), strict=True))
            label = None if table.index is None else table.index[index]
            changes.append(Change(index, float(statistic), float(pvalue), contributions, label))
        return changes

    def _fitted(self) -> Analysis:
        if self._analysis is None:
            raise ValueError("this ScanB has no signal yet: call fit first")
        return self._analysis

    def _warn(self, column: int) -> None:
        if not self._warned:
            names = self._table.columns
            where = f"column {names[column]!r} of the signal" if len(names) > 1 else "the signal"
            warnings.warn(
                f"{where} trends or wanders like a random walk, so the chance of a false break is not alpha: these "
                "breaks only describe it. Take differences (numpy.diff), remove the trend, or give n_bkps",
                ScanBWarning,
                stacklevel=3,
            )
            self._warned = True


def _amount(name: str, value: Any) -> float | None:
    """None, or a finite number from 0 up."""
    if value is None:
        return None
    if check_real(name, value, -np.inf) < 0:
        raise ValueError(f"{name} must be at least 0, got {value}")
    return float(value)
