"""Page's CUSUM for a rise in a learner's errors or losses, against those so far.

A CUSUM reaches h at a rate of I ν² exp(−h), where I is the information in a sample and ν the overshoot (Siegmund,
1985). That gives each threshold.
"""

from dataclasses import dataclass
from math import inf, log

_ODDS = _SMALL, _MIDDLE, _LARGE = 1.6, 3.0, 10.0
"""The factors on the odds of an error that are looked for."""
_STEPS = tuple(map(log, _ODDS))
_REVIEW = 1.1
"""The threshold is worked out again whenever the stream has grown by this factor."""
_LOG_2, _RATE = log(2), 0.05
"""Losses are tested for a doubling of an exponential law's mean. The second is I ν², as simulated with their cap."""
_STEADY, _SLOWEST = 0.1, 0.9
"""Losses with less variance show no memory, and none has more than the second."""
_GROSS = 4.0
"""A loss counts as at most this many times the mean."""
_FEWEST = 5
"""So many losses give their scale."""


@dataclass(slots=True)
class Errors:
    """The CUSUMs of errors of 0 or 1. A forest updates twenty of these for each sample, so the three are written out.

    The count starts with one error, so that a learner which always fails is not taken to have been better.
    """

    count: int = 1
    errors: int = 1
    heights: tuple[float, float, float] = 0.0, 0.0, 0.0
    limit: float = inf
    review: float = 0.0

    def push(self, error: float, arl: float) -> float:
        """Take an error, and return the highest CUSUM over its threshold."""
        share = self.errors / self.count
        small, middle, large = self.heights
        small += error * _STEPS[0] - log(1 + share * (_SMALL - 1))
        middle += error * _STEPS[1] - log(1 + share * (_MIDDLE - 1))
        large += error * _STEPS[2] - log(1 + share * (_LARGE - 1))
        self.heights = small if small > 0 else 0.0, middle if middle > 0 else 0.0, large if large > 0 else 0.0
        self.count += 1
        if error:
            self.errors += 1
            if self.count > self.review:
                self.limit, self.review = _threshold(share, arl), _REVIEW * self.count
        highest = small if small > middle else middle
        return (highest if highest > large else large) / self.limit

    def as_losses(self) -> "Losses":
        """The same past, for a stream that turns out to have other values too."""
        count, errors = self.count - 1, self.errors - 1
        return Losses(count, errors / max(count, 1), min(count / max(errors, 1) - 1, _GROSS - 1) if errors else 1.0)


def _threshold(share: float, arl: float) -> float:
    """For errors with this mean. One is never enough, and its overshoot ν is near exp(−step / 3)."""
    rate = 0.0
    for odds in _ODDS:
        mean = 1 + share * (odds - 1)
        information = share * odds / mean * log(odds) - log(mean)
        rate += information * (mean / odds) ** (2 / 3)
    return log(max(arl * rate, _LARGE))


@dataclass(slots=True)
class Losses:
    """The CUSUM of losses of any size, none of which is negative, by the quasi-likelihood of a gamma law.

    Losses that come in runs raise the threshold by the log of their long-run variance over their variance.
    """

    count: int = 0
    mean: float = 0.0
    variance: float = 1.0
    """That of the losses over their mean."""
    covariance: float = 0.0
    """That of each with the `last`."""
    last: float = 0.0
    height: float = 0.0

    def push(self, loss: float, arl: float) -> float:
        """Take a loss, and return the CUSUM over its threshold."""
        self.count = count = self.count + 1
        if count <= _FEWEST or not self.mean:
            self.mean += (loss - self.mean) / count
            return 0.0
        excess = min(loss / self.mean, _GROSS) - 1
        # Steadier losses count as exponential, or a learner would start again for a rise that is not worth it.
        self.height = max(self.height + ((excess + 1) / 2 - _LOG_2) / max(self.variance, 1), 0)
        self.mean *= 1 + excess / count
        self.variance += (excess * excess - self.variance) / count
        self.covariance += (excess * self.last - self.covariance) / count
        self.last, memory = excess, min(max(self.covariance / (self.variance + _STEADY), 0), _SLOWEST)
        return self.height / log(max(arl * _RATE * (1 + memory) / (1 - memory), _LARGE))
