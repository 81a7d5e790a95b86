"""In an outage a column stands still, so that taking its seasons away leaves their mirror image, which is no change."""

from collections.abc import Mapping

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.search.column import Column
from scanb_plugins.core.search.group import BREAK
from scanb_plugins.core.search.merging import Break


def without_mirrored(breaks: list[Break], columns: Mapping[int, Column], n: int) -> list[Break]:
    """The breaks, less each one around which its column shows no step, and is nearer a constant than its seasons."""
    kept: list[Break] = []
    for i, found in enumerate(breaks):
        own = found.watched.column if found.watched else None
        column = columns.get(own) if own is not None else columns.get(0) if len(columns) == 1 else None
        if column and column.model.seasons and found.kind != "share":
            bounds = kept[-1].position if kept else 0, breaks[i + 1].position if i + 1 < len(breaks) else n
            start, split, end = np.searchsorted(column.rows, [bounds[0], found.position, bounds[1]]).tolist()
            if start < split < end:
                values, cycle = column.values[start:end], np.asarray(column.model.cycle)[start:end]
                seasonal, stepped = (_error(each, split - start) for each in (values - cycle, values))
                still = len(values) * values.var() - 1e-12
                if still <= seasonal / 2 and still - stepped <= BREAK * values.var():
                    continue
        kept.append(found)
    return kept


def _error(values: Floats, split: int) -> float:
    return float(sum(len(side) * side.var() for side in np.split(values, [split])))
