"""Which rows are a column's own samples. A reading that is held, or filled forward, is one sample in several rows."""

import math

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points

_FEWEST = 24
"""Fewer readings that are each repeated, or fewer than the rows that each is held for, are steps with no noise."""
_REPEATS = 0.15
"""A smaller share of repeats does no harm."""
_MOSTLY = 0.9


def may_hold(values: Floats) -> Points:
    """Which columns repeat themselves often enough for `own_samples` to leave a row out."""
    return np.asarray(np.count_nonzero(values[1:] == values[:-1], axis=0) > _REPEATS * np.sum(values == values, axis=0))


def own_samples(values: Floats) -> Ints:
    """The rows of a column that are neither gaps nor held. A reading that is stuck counts at its usual pace."""
    rows = np.flatnonzero(~np.isnan(values))
    if not may_hold(values):
        return rows
    starts = np.flatnonzero(np.diff(values[rows], prepend=np.nan))
    lengths = np.diff(starts, append=len(rows))
    if np.count_nonzero(lengths > 1) < max(_FEWEST, np.median(lengths)):
        return rows
    hold = int(np.bincount(lengths).argmax())
    if hold > 1 and np.mean(lengths[1:-1] % hold == 0) > _MOSTLY:
        every = np.full(len(starts), hold)  # on a schedule, even a tie is a sample
    elif _are_fills(values[rows[starts]], lengths):
        # Waits between random readings are geometric, so the longest is about the mean times the log of their number.
        usual = math.ceil(np.minimum(lengths, 8 * np.median(lengths)).mean())
        every = np.where(lengths > usual * (math.log(len(starts)) + 4), usual, lengths)
    else:
        return rows
    return np.compress((np.arange(len(rows)) - starts.repeat(lengths)) % every.repeat(lengths) == 0, rows)


def _are_fills(readings: Floats, lengths: Ints) -> bool:
    """Whether the repeats are no ties, and their lengths are those of a jittered schedule or of random waits.

    Values that tie by chance also come back after one other, or rest at a few levels, such as 0.
    """
    repeats, returns = 1 - len(lengths) / lengths.sum(), np.mean(readings[2:] == readings[:-2])
    commonest = np.unique(readings[lengths > 1], return_counts=True)[1].max() / np.count_nonzero(lengths > 1)
    scheduled = np.mean(np.abs(lengths - np.median(lengths)) <= 1) > _MOSTLY
    random = np.quantile(lengths, 0.1) <= max(np.median(lengths) / 3, 1)
    return bool(returns < repeats / 4 and commonest < 0.25 and (scheduled or random))
