"""Two batches as points for a kernel: filtered, scaled, and with categories and gaps as indicators."""

from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.features.groups import indicators
from scanb_plugins.core.features.scaling import cutoff, linear_scaling, normal_scores, with_lags
from scanb_plugins.core.null.dependence import MAX_ORDER, Autoregression
from scanb_plugins.core.options import Options
from scanb_plugins.core.table.read import Table


class Batches(NamedTuple):
    """The points of the reference and of the sample, and for each of their coordinates the table's column.

    `doubt` is the sampling variance of the log of each coordinate's filter gain. `excess` is what the error of its
    fitted seasons adds to the variance of a block's mean, as a share.
    """

    reference: Points
    sample: Points
    columns: Ints
    doubt: Floats
    excess: Floats

    def only(self, columns: list[int]) -> "Batches":
        """The coordinates of some of the table's columns."""
        kept = np.isin(self.columns, columns)
        return Batches._make(np.ascontiguousarray(part[..., kept]) for part in self)


def as_points(values: Points, cut: int, table: Table, excess: Floats, options: Options) -> Batches:
    """The rows `values` with the columns of `table`, of which the first `cut` are the reference."""
    if options.kernel.takes_objects:
        return Batches(values[:cut], values[cut:], np.zeros(0, np.int64), np.zeros(0), np.zeros(0))
    gaps = np.isnan(values)
    coded = [column for column, labels in table.categories.items() if len(labels) > 2]
    numbers = np.setdiff1d(np.flatnonzero(~gaps.all(axis=0)), coded)
    parts, columns, doubt = [np.zeros((len(values), 0))], [numbers], np.zeros(len(excess))
    if len(numbers):
        filtered, doubt[numbers] = _filtered(values[:, numbers], cut, options)
        parts.append(_scaled(filtered, gaps[:, numbers], cut, options))
    flags = [(column, indicators(values[:, column])) for column in coded]
    flags += [(column, indicators(1.0 * gaps[:, column])[:, :2]) for column in _distinct_gaps(gaps, table)]
    for column, ones in flags:
        parts.append(ones / np.sqrt(2))  # a change of category moves two indicators
        columns.append(np.full(ones.shape[1], column))
    points, owners = np.hstack(parts), np.tile(np.concatenate(columns), options.lags + 1)
    reference, sample = with_lags(points[:cut], options.lags), with_lags(points[cut:], options.lags)
    return Batches(reference, sample, owners, doubt[owners], excess[owners])


def _distinct_gaps(gaps: Points, table: Table) -> list[int]:
    """The columns that have gaps. The parts of a vector go missing together, so one of them serves."""
    return list({table.columns[column]: column for column in np.flatnonzero(gaps.any(axis=0)).tolist()}.values())


def _filtered(values: Floats, cut: int, options: Options) -> tuple[Floats, Floats]:
    """What the reference's autoregression does not predict, and the variance of the log of its gain."""
    for column in values.T:
        if (gaps := np.isnan(column)).any():
            column[gaps] = np.nanmedian(column if gaps[:cut].all() else column[:cut])
    longest = min(MAX_ORDER, min(cut, len(values) - cut) // 3) if options.dependence == "auto" else 0
    model = Autoregression.fit(values[:cut], longest)

    def residuals(rows: Floats, fitted: bool) -> Floats:
        """The sample need not follow on from the reference, so first rows are predicted backwards from later ones."""
        backwards = model.residuals(rows[::-1], fitted)[::-1] if model.order else rows
        return np.vstack([backwards[: model.order], model.residuals(rows, fitted)])

    return np.vstack([residuals(values[:cut], True), residuals(values[cut:], False)]), model.noise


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
