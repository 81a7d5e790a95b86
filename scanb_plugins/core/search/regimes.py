"""A column that has surely jumped twice may jump again: a clean step of the same size is one more of its jumps.

In smooth or heavy-tailed noise, each step of a column that switches between regimes could be one large error, and only
the sharpest pass a test alone. A column with no change has no sure jumps, so this adds nothing to its false alarms.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from scanb_plugins.core.arrays import Floats

_VOUCHERS = 2
"""One sure jump may itself be a false alarm."""
_ALIKE = 1.7
"""Steps are of the same size if they are within this factor, which stops short of a step and its half."""
_CLEAN = 6.0
"""A step is clean at this many deviations of its two sides. The best split of a line has 2.7, and a walk's seldom 6."""
_REACH = 256
"""The most samples to each side, which are enough for a median."""


def like_jumps(values: Floats, sure: Mapping[int, float], places: Sequence[int]) -> dict[int, float]:
    """Those of the sorted `places` that are like the `sure` ones among them, each with the log p-value of those."""
    while _VOUCHERS <= len(sure) < len(places):
        bounds = [0, *places, len(values)]
        sizes, deviations = np.transpose([_step(values, *bounds[i : i + 3]) for i in range(len(places))])
        known = np.isin(places, list(sure))
        alike = (sizes[:, None] < _ALIKE * sizes[known]) & (sizes[known] < _ALIKE * sizes[:, None])
        stays = known | ((alike.sum(axis=1) >= _VOUCHERS) & (sizes > _CLEAN * deviations))
        if stays.all():
            log_ps = np.sort(np.where(alike, [sure[place] for place in sorted(sure)], 0))[:, _VOUCHERS - 1]
            return {place: log_p for place, log_p in zip(places, log_ps.tolist(), strict=True) if place not in sure}
        # A place that goes lengthens its neighbours' sides, so only the smaller of two neighbours goes at once.
        order = np.pad(np.where(stays, np.inf, sizes), 1, constant_values=np.inf)
        goes = (order[1:-1] < order[:-2]) & (order[1:-1] <= order[2:])
        places = np.array(places)[~goes].tolist()
    return {}


def _step(values: Floats, start: int, split: int, end: int) -> tuple[float, float]:
    """The difference of the medians of equally long sides, and the robust deviation about them."""
    reach = min(split - start, end - split, _REACH)
    sides = np.sort(values[split - reach : split + reach].reshape(2, reach))
    middles = sides[:, reach // 2, None]
    deviation = np.partition(np.abs(sides - middles), reach, axis=None)[reach] / 0.6745
    return abs(float(middles[1, 0] - middles[0, 0])), float(deviation)
