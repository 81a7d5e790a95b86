"""Two batches as points for a kernel: scaled, and with categories and gaps as indicators."""

from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.kernel.groups import indicators
from scanb_plugins.core.options import Options
from scanb_plugins.core.table.read import Table
from scanb_plugins.core.table.scaling import cutoff, linear_scaling, normal_scores, with_lags


class Batches(NamedTuple):
    """The points of the reference and of the sample, and for each of their coordinates the table's column."""

    reference: Points
    sample: Points
    columns: Ints

    def only(self, columns: list[int]) -> "Batches":
        """The coordinates of some of the table's columns."""
        kept = np.isin(self.columns, columns)
        return Batches._make(np.ascontiguousarray(part[..., kept]) for part in self)


def as_points(values: Points, cut: int, table: Table, options: Options) -> Batches:
    """The rows `values` with the columns of `table`, of which the first `cut` are the reference."""
    if options.kernel.takes_objects:
        return Batches(values[:cut], values[cut:], np.zeros(0, np.int64))
    gaps = np.isnan(values)
    coded = [column for column, labels in table.categories.items() if len(labels) > 2]
    numbers = np.setdiff1d(np.flatnonzero(~gaps.all(axis=0)), coded)
    parts, columns = [np.zeros((len(values), 0))], [numbers]
    if len(numbers):
        parts.append(_scaled(_filled(values[:, numbers], cut), gaps[:, numbers], cut, options))
    flags = [(column, indicators(values[:, column])) for column in coded]
    flags += [(column, indicators(1.0 * gaps[:, column])[:, :2]) for column in _distinct_gaps(gaps, table)]
    for column, ones in flags:
        parts.append(ones / np.sqrt(2))  # a change of category moves two indicators
        columns.append(np.full(ones.shape[1], column))
    points, owners = np.hstack(parts), np.tile(np.concatenate(columns), options.lags + 1)
    reference, sample = with_lags(points[:cut], options.lags), with_lags(points[cut:], options.lags)
    return Batches(reference, sample, owners)


def _distinct_gaps(gaps: Points, table: Table) -> list[int]:
    """The columns that have gaps. The parts of a vector go missing together, so one of them serves."""
    return list({table.columns[column]: column for column in np.flatnonzero(gaps.any(axis=0)).tolist()}.values())


def _filled(values: Floats, cut: int) -> Floats:
    """The columns with the reference's median in their gaps."""
    for column in values.T:
        if (gaps := np.isnan(column)).any():
            column[gaps] = np.nanmedian(column if gaps[:cut].all() else column[:cut])
    return values


def _scaled(values: Floats, gaps: Points, cut: int, options: Options) -> Floats:
    if options.uses_ranks:
        scores = normal_scores(values)
        for column in np.flatnonzero(gaps.any(axis=0)):
            seen = ~gaps[:, column]
            scores[~seen, column], scores[seen, column] = 0, normal_scores(values[seen, column])
        return scores
    origin, unit = linear_scaling(values[:cut], options.kernel, options.standardize)
    with np.errstate(over="ignore"):
        scaled = (values - origin) / unit
    far = cutoff(scaled[:cut])
    return np.asarray(np.clip(scaled, -far, far))
