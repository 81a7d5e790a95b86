"""Page's CUSUM for a rise in the share of errors, against the share so far."""

from bisect import bisect_left, bisect_right, insort
from collections import deque
from math import inf, log

_ODDS = _SMALL, _MIDDLE, _LARGE = 1.6, 3.0, 10.0
"""The factors on the odds of an error that are looked for."""
_STEPS = tuple(map(log, _ODDS))
_REVIEW = 1.1
"""The threshold is worked out again whenever the stream has grown by this factor."""
_RANKED = 256
"""A loss is ranked among so many of the latest."""


def threshold(share: float, arl: float) -> float:
    """The height that one of the CUSUMs reaches once in `arl` independent errors with this mean.

    Each reaches h at a rate of I ν² exp(−h), where I is the information in a sample and ν the overshoot (Siegmund,
    1985). An error overshoots by a part of its step, so ν is near exp(−step / 3). One error is never enough.
    """
    rate = 0.0
    for odds in _ODDS:
        mean = 1 + share * (odds - 1)
        information = share * odds / mean * log(odds) - log(mean)
        rate += information * (mean / odds) ** (2 / 3)
    return max(log(arl * rate), log(_LARGE))


class Rises:
    """The CUSUMs of one stream of losses, none of which is negative. A loss is an error if it is over their median.

    A forest updates twenty of these for each sample, so the three are written out.
    """

    def __init__(self) -> None:
        self.count, self.errors = 2, 1  # Laplace's prior
        self.heights = 0.0, 0.0, 0.0
        self.limit, self.review = inf, 0.0
        self.latest: deque[float] = deque()
        self.ordered = [0.0]

    def push(self, loss: float, arl: float) -> float:
        """Take a loss, and return the highest CUSUM over its threshold."""
        error = loss if (loss == 0 or loss == 1) and not self.latest else self._is_error(loss)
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
                self.limit, self.review = threshold(share, arl), _REVIEW * self.count
        highest = small if small > middle else middle
        return (highest if highest > large else large) / self.limit

    def _is_error(self, loss: float) -> bool:
        ordered = self.ordered
        error = bisect_left(ordered, loss) + bisect_right(ordered, loss) > len(ordered)
        insort(ordered, loss)
        self.latest.append(loss)
        if len(self.latest) > _RANKED:
            del ordered[bisect_left(ordered, self.latest.popleft())]
        return error
