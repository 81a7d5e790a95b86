"""Which column changed, in what way, and by how much."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.description.evidence import Difference, findings, noise_ceiling
from scanb_plugins.core.description.moments import level_and_spread

_FAINT = 6.0
"""Under this statistic, which noise passes about once in ten, no one number accounts for a change."""


class Move(NamedTuple):
    """What one column did in a change, in its own units. The fields are those of a `Change`."""

    column: Hashable
    kind: str = "distribution"
    before: float | None = None
    after: float | None = None
    detail: Hashable | None = None


@dataclass(frozen=True)
class Description:
    """A change in the user's terms. A `Change`, an `Alarm` and a `ScanResult` have the same fields.

    The fields before `contributions` are the first of the `moves`.
    """

    kind: str = "distribution"
    column: Hashable | None = None
    detail: Hashable | None = None
    before: float | None = None
    after: float | None = None
    contributions: dict[Hashable, float] = field(default_factory=dict)
    moves: tuple[Move, ...] = ()

    def __post_init__(self) -> None:
        vars(self)["moves"] = led(vars(self))

    @classmethod
    def of(cls, moves: Sequence[Move], contributions: dict[Hashable, float]) -> "Description":
        """That of some moves, the largest first."""
        return cls(**moves[0]._asdict(), contributions=contributions, moves=tuple(moves))


def led(fields: Mapping[str, Any]) -> tuple[Move, ...]:
    """The moves of a record with these fields, led by the one that its other fields tell."""
    if fields.get("column") is None:
        return ()
    first = Move(*(fields[name] for name in Move._fields))
    return first, *(Move(*each) for each in fields.get("moves", ()) if each[0] != first.column)


def describe(
    before: Points,
    after: Points,
    columns: Sequence[Hashable],
    categories: Mapping[int, Sequence[Any]] | None = None,
    origin: Floats | None = None,
) -> Description:
    """How the rows `after` differ from the rows `before`.

    Both are in the user's units less `origin`, with seasons and trend removed and NaN for gaps. `categories` gives the
    labels of the columns that hold codes. Columns with one name are the parts of a vector, and count as one.
    """
    if not len(columns) or not len(before) or not len(after):
        return Description(contributions={name: 1 / len(set(columns)) for name in columns})
    categories = categories or {}
    found = findings(before, after, categories)
    evidence = np.array([sum(finding.evidence for finding in column) for column in found])
    contributions, moves = _contributions(evidence, columns), dict[Hashable, Move]()
    leader = max(contributions, key=contributions.__getitem__)
    moved = (evidence > 2 * noise_ceiling(len(columns))) | np.array([name == leader for name in columns])
    # Evidence is less for a column with memory, although its samples lie as far from the law before.
    distances = [max(column, key=lambda each: each.evidence).statistic for column in found]
    for position in sorted(np.flatnonzero(moved).tolist(), key=lambda each: -distances[each]):
        name, finding = columns[position], max(found[position], key=lambda each: each.evidence)
        if finding.statistic < _FAINT or (columns.count(name) > 1 and finding.kind != "missing"):
            finding = Difference("distribution")
        elif finding.kind in ("level", "spread"):
            shift = 0 if origin is None else origin[position]
            finding = _measured(finding, before[:, position], after[:, position], shift)
        labels = columns if finding.kind == "correlation" else categories.get(position, ())
        detail = None if finding.detail is None else labels[finding.detail]
        if not (finding.kind == "correlation" and detail in moves and moves[detail][1::3] == ("correlation", name)):
            moves.setdefault(name, Move(name, finding.kind, finding.before, finding.after, detail))
    return Description.of(list(moves.values()), contributions)


def _contributions(evidence: Floats, columns: Sequence[Hashable]) -> dict[Hashable, float]:
    """Each name's share of the evidence beyond what noise gives to the best of so many columns."""
    shares = np.maximum(evidence - 2 * math.log(len(columns)) - 2, 0)
    if not shares.any():
        shares = evidence if evidence.max() > 1e-9 else np.ones(len(columns))
    totals = dict.fromkeys(columns, 0.0)
    for name, share in zip(columns, (shares / shares.sum()).tolist(), strict=True):
        totals[name] += share
    return totals


def _measured(finding: Difference, before: Floats, after: Floats, origin: float) -> Difference:
    """The level or the spread on each side, if it is that which differs once spikes are left out."""
    (level, spread), (new_level, new_spread) = level_and_spread(before), level_and_spread(after)
    moves = {"level": abs(new_level - level), "spread": abs(new_spread - spread)}
    # Ranks see a shift of the median, or a new tail of spikes, where the mean and the deviation may not move at all.
    error = min(spread, new_spread) * math.sqrt(1 / len(before) + 1 / len(after))
    if moves[finding.kind] <= max(2 * error, max(moves.values()) / 10):
        return Difference("distribution")
    if finding.kind == "level":
        return finding._replace(before=float(origin + level), after=float(origin + new_level))
    return finding._replace(before=spread, after=new_spread)
