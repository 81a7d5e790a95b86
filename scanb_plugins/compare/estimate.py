"""A simulated figure with its 95% confidence interval."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

_FEW_ALARMS = 30


@dataclass(frozen=True)
class Estimate:
    """A measured mean and its 95% confidence interval.

    Attributes
    ----------
    mean : float
        The estimate. It is infinite for a run length when no alarm was seen, and NaN when there was nothing to average.
    low, high : float
        The ends of the interval.
    runs : int
        The number of simulated runs behind it.
    cut_off : int
        For a run length or a delay, how many of those runs reached their end with no alarm.

    Examples
    --------
    >>> print(Estimate(512.3, 455.1, 576.7, runs=200))
    512 (455 to 577)
    """

    mean: float
    low: float
    high: float
    runs: int
    cut_off: int = 0

    def __str__(self) -> str:
        if math.isnan(self.mean):
            return "-"
        if math.isinf(self.mean):
            return f"over {figure(self.low)}"
        if math.isnan(self.low):
            return figure(self.mean)
        return f"{figure(self.mean)} ({figure(self.low)} to {figure(self.high)})"


def figure(value: float) -> str:
    """Three significant digits, with whole numbers of ordinary size written in full."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def share(hits: int, runs: int) -> Estimate:
    """A proportion, with Wilson's interval."""
    if runs == 0:
        return Estimate(math.nan, 0.0, 1.0, 0)
    low, high = stats.binomtest(hits, runs).proportion_ci(method="wilson")
    return Estimate(hits / runs, float(low), float(high), runs)


def average(values: ArrayLike, least: float, most: float, cut_off: int = 0) -> Estimate:
    """The mean of values that lie between `least` and `most`, with Student's interval."""
    x = np.asarray(values, dtype=float)
    if len(x) < 2:
        return Estimate(float(x[0]) if len(x) else math.nan, least, most, len(x), cut_off)
    mean, half = float(x.mean()), float(stats.t.ppf(0.975, len(x) - 1) * x.std(ddof=1) / math.sqrt(len(x)))
    return Estimate(mean, float(max(mean - half, least)), float(min(mean + half, most)), len(x), cut_off)


def samples_per_alarm(samples: ArrayLike, alarms: ArrayLike) -> Estimate:
    """Samples watched over alarms raised, for runs that end at an alarm or are cut off.

    With no run cut off this is the mean run length. Otherwise it is the maximum-likelihood estimate for run lengths
    with a geometric tail. The interval is the delta method's for the ratio's logarithm, or Poisson's exact one when
    the alarms are too few for that.
    """
    watched, raised = np.asarray(samples, dtype=float), np.asarray(alarms, dtype=float)
    runs, total, count = len(watched), float(watched.sum()), int(raised.sum())
    if count < _FEW_ALARMS:
        low = total / float(stats.gamma.ppf(0.975, count + 1))
        if count == 0:
            return Estimate(math.inf, low, math.inf, runs, runs)
        return Estimate(total / count, max(low, 1.0), total / float(stats.gamma.ppf(0.025, count)), runs, runs - count)
    mean = total / count
    error = float(np.std(watched - mean * raised, ddof=1)) * math.sqrt(runs) / total
    factor = math.exp(stats.t.ppf(0.975, runs - 1) * error)
    return Estimate(mean, max(mean / factor, 1.0), mean * factor, runs, runs - count)
