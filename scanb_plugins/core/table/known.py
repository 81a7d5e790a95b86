"""The columns that explain the others, and are not watched: drivers, and an exposure."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.options import Options
from scanb_plugins.core.table.cells import GAP_HINT
from scanb_plugins.core.table.read import Signal

MAX_DRIVERS = 256
_CATEGORIES = 32
"""So many of a driver's commonest categories have an effect each, and the others share one."""

Feature = tuple[int, float | None]
"""The position of a driver's column, and for a category its code."""


class Roles(NamedTuple):
    """The positions of the columns that are `drivers`, and of the `exposure`."""

    drivers: tuple[int, ...] = ()
    exposure: int | None = None

    @classmethod
    def of(cls, columns: Sequence[Hashable], categorical: Sequence[int], options: Options) -> "Roles":
        """Find the columns that the options name."""
        drivers = tuple(dict.fromkeys(at for name in options.exog for at in _positions("exog", name, columns)))
        roles = cls(drivers)
        if options.exposure is not None:
            first, *others = _positions("exposure", options.exposure, columns)
            if others or first in categorical:
                raise TypeError(f"exposure must be one column of numbers, but {columns[first]!r} is not")
            roles = cls(drivers, first)
        if roles.hidden and len(roles.hidden) == len(columns):
            raise ValueError("exog and exposure name every column, so none is left to watch")
        return roles

    @property
    def hidden(self) -> list[int]:
        """All of them."""
        return sorted({*self.drivers, *([] if self.exposure is None else [self.exposure])})

    def informative(self, values: Floats, columns: Sequence[Hashable], rows: Points, missing: str) -> Points:
        """Which rows are evidence: those with all their drivers, and some exposure. `rows` are their positions."""
        gaps = np.isnan(values[:, self.hidden])
        if missing == "raise" and gaps.any():
            row, place = np.argwhere(gaps)[0]
            raise ValueError(f"row {rows[row]} has no value for {columns[self.hidden[place]]!r}; {GAP_HINT}")
        kept = ~gaps.any(axis=1)
        if self.exposure is None:
            return np.asarray(kept)
        exposure = values[:, self.exposure]
        if (exposure < 0).any():
            at = int((exposure < 0).argmax())
            raise ValueError(f"the exposure {columns[self.exposure]!r} is negative at row {rows[at]}: {exposure[at]:g}")
        return np.asarray(kept & (exposure > 0))

    def features(self, values: Floats, categorical: Sequence[int]) -> tuple[Feature, ...]:
        """Each number, and each common category in these rows. The commonest comes last, as the one to compare with."""
        features: list[Feature] = []
        for column in self.drivers:
            if column in categorical:
                codes, counts = np.unique(values[:, column], return_counts=True)
                common = codes[np.argsort(-counts, kind="stable")[:_CATEGORIES]]
                features += [(column, code) for code in np.roll(common, -1).tolist()]
            else:
                features.append((column, None))
        if len(features) > MAX_DRIVERS:
            raise ValueError(f"exog may come to {MAX_DRIVERS} numbers and categories, got {len(features):,}")
        return tuple(features)


def design(values: Floats, features: Sequence[Feature]) -> Floats:
    """A column for each feature of these rows."""
    made = values[:, [column for column, _ in features]]
    for place, (_, code) in enumerate(features):
        if code is not None:
            made[:, place] = made[:, place] == code
    return made


@dataclass(frozen=True)
class Known:
    """What is known of each row: its `drivers`, which have these `names` and categories, and its `exposure`."""

    drivers: Floats
    exposure: Floats | None = None
    names: tuple[tuple[Hashable, Hashable | None], ...] = ()

    def at(self, rows: Points) -> "Known":
        """What is known of some of the rows."""
        return Known(self.drivers[rows], None if self.exposure is None else self.exposure[rows], self.names)


def split(table: Signal, options: Options) -> tuple[Signal, Known | None]:
    """The columns to watch, as rates if there is an exposure, and what explains them."""
    if not options.explains:
        return table, None
    roles = Roles.of(table.columns, list(table.categories), options)
    kept = roles.informative(table.values + table.origin, table.columns, table.rows, options.missing)
    if not kept.any():
        raise ValueError("no row has both an exposure above 0 and a value for each driver")
    values, watched = table.values[kept], [at for at in range(len(table.columns)) if at not in roles.hidden]
    coded = [at for at, labels in table.categories.items() if labels != (False, True)]
    features = roles.features(values, coded)
    names = tuple(
        (table.columns[at], code if code is None else table.categories[at][int(code)]) for at, code in features
    )
    known, origin = Known(design(values, features), None, names), table.origin.copy()
    if roles.exposure is not None:
        known = replace(known, exposure=values[:, roles.exposure] + origin[roles.exposure])
        counts = [at for at in watched if at not in table.categories]
        values[:, counts] = (values[:, counts] + origin[counts]) / (values + origin)[:, [roles.exposure]]
        origin[counts] = 0
    left = replace(
        table,
        values=np.ascontiguousarray(values[:, watched]),
        columns=tuple(table.columns[at] for at in watched),
        rows=table.rows[kept],
        categories={new: table.categories[old] for new, old in enumerate(watched) if old in table.categories},
        origin=origin[watched],
    )
    return left, known


def split_both(first: Signal, second: Signal, options: Options) -> tuple[Signal, Signal, Known | None]:
    """`split` for two tables with the same columns. What is known is of the rows of both."""
    if not options.explains:
        return first, second, None
    roles = Roles.of(first.columns, list(first.categories), options)
    for name, table in (("reference", first), ("sample", second)):
        kept = roles.informative(table.values + table.origin, table.columns, table.rows, options.missing)
        if kept.sum() < 3:
            raise ValueError(f"{name} needs 3 rows with an exposure above 0 and a value for each driver")
    rows = np.append(first.rows, first.length + second.rows)
    both, known = split(replace(first, values=np.vstack([first.values, second.values]), rows=rows), options)
    cut = int(both.rows.searchsorted(first.length))
    before = replace(both, values=both.values[:cut], rows=both.rows[:cut])
    own = {"length": second.length, "times": second.times, "index": second.index}
    return before, replace(both, values=both.values[cut:], rows=both.rows[cut:] - first.length, **own), known


def _positions(argument: str, name: Hashable, columns: Sequence[Hashable]) -> list[int]:
    """The columns with this label or, if there are none, at this position. A vector has several."""
    labels = list(dict.fromkeys(columns))
    if name not in labels:
        if not (isinstance(name, Integral) and -len(labels) <= int(name) < len(labels)):
            listed = ", ".join(map(repr, labels[:10])) + ", ..." * (len(labels) > 10)
            raise ValueError(f"{argument} names the column {name!r}, but the columns are {listed}")
        name = labels[int(name)]
    return [position for position, label in enumerate(columns) if label == name]
