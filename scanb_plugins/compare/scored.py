"""What the paper's offline baselines share: ruptures' interface over a score for each index."""

import abc
import math
from typing import Self

from numpy.typing import ArrayLike
from ruptures.base import BaseEstimator

from scanb_plugins.compare import checks
from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.options import check_int, check_real


class ScoredEstimator(BaseEstimator):  # type: ignore[misc]
    """An estimator that scores each index of a signal in `fit`, and picks breaks by their scores in `predict`."""

    signal: Floats | None = None
    score: Floats | None = None

    @abc.abstractmethod
    def _scores(self, x: Floats) -> Floats:
        """The evidence for a change at each index, or NaN."""

    @abc.abstractmethod
    def _breaks(self, x: Floats, score: Floats, most: float, floor: float) -> list[int]:
        """At most `most` breaks, each with a score above `floor`."""

    def fit(self, signal: ArrayLike) -> Self:
        """Score a signal of shape (n,) or (n, d)."""
        x, _ = checks.matrix("signal", signal)
        self.score, self.signal, self.n_samples = self._scores(x), x, len(x)
        return self

    def predict(self, n_bkps: int | None = None, pen: float | None = None) -> list[int]:
        """The ends of the segments: the `n_bkps` best breaks, or every break whose score is above `pen`."""
        if self.signal is None or self.score is None:
            raise ValueError("call fit before predict")
        if (n_bkps is None) == (pen is None):
            raise TypeError("predict needs either n_bkps or pen")
        most = math.inf if n_bkps is None else check_int("n_bkps", n_bkps, 0)
        floor = -math.inf if pen is None else check_real("pen", pen, -math.inf)
        return [*sorted(self._breaks(self.signal, self.score, most, floor)), self.n_samples]

    def fit_predict(self, signal: ArrayLike, n_bkps: int | None = None, pen: float | None = None) -> list[int]:
        """`fit`, then `predict`."""
        return self.fit(signal).predict(n_bkps, pen)
