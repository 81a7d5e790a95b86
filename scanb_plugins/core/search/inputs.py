"""What the bank is given of a table: what each column's model leaves, and its categories and gaps."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints
from scanb_plugins.core.kernel.inputs import Inputs, Premade, usual_cycle
from scanb_plugins.core.model.seasons import detrended
from scanb_plugins.core.model.terms import Terms
from scanb_plugins.core.table.read import Signal
from scanb_plugins.core.table.scaling import indicators

_COMMONEST = 8
"""So many of a column's categories take part in the pairs and the joint law."""
_MOVING, _FEW = 40, 3
"""The swings of at most so many columns are watched, and those of at least a few."""
_LINES, _CELL = 3, 4


class Left(NamedTuple):
    """What a model leaves of a column at some `rows`. The fields are as in `Inputs`."""

    rows: Ints
    levels: Floats
    innovations: Floats
    swings: Floats
    moves: bool
    cycle: int
    tested: bool
    """Whether its model tests its level."""
    simple: bool
    """Whether its noise is of the first order. The bank then allows for it as well, and for other columns too."""
    season: tuple[Floats, int] | None

    def among(self, rows: Ints) -> "Left":
        """Its part among some of the table's rows, which hold all its own between their ends, and count from 0."""
        own = slice(*np.searchsorted(self.rows, [rows[0], rows[-1] + 1]))
        season = self.season and (self.season[0][own], self.season[1])
        arrays = np.searchsorted(rows, self.rows[own]), self.levels[own], self.innovations[own], self.swings[own]
        return Left(*arrays, self.moves, self.cycle, self.tested, self.simple, season)


def season_scores(terms: Terms, residuals: Floats) -> tuple[Floats, int] | None:
    """The residuals times the seasons and their strongest harmonics, and the rows in a cycle. None with no season."""
    if not (terms.seasons and np.ptp(terms.cycle)):
        return None
    period = max(terms.periods) if len(residuals) > 8 * max(terms.periods) else min(terms.periods)
    frequencies, powers = (each[:_LINES] for each in terms.lines)
    waves = np.exp(2j * np.pi * terms.times[:, None] * frequencies[powers > powers[0] / 20])
    shapes = np.c_[terms.cycle / terms.cycle.std(), waves.real, waves.imag]
    left, period = detrended(residuals, period), period * math.ceil(_CELL / period)
    return shapes * (left / (left.std() or 1))[:, None], max(1, round(period * len(left) / (np.ptp(terms.times) + 1)))


def inputs_of(table: Signal, values: Floats, left: Mapping[int, Left], plain: Mapping[int, Floats]) -> Inputs:
    """The inputs for `values` with the columns of `table`. Those with no model have the innovations in `plain`."""
    n, numbers = len(values), sorted([*plain, *(position for position in left if left[position].innovations.any())])
    coded = {
        position: indicators(values[:, position])
        for position in sorted(table.categories.keys() - left.keys() - plain.keys())
    }
    # The last two indicators are the rest and the rarest category, which follow from the others.
    flags = [(position, ones) for position, each in coded.items() for ones in each.T[:-2][:_COMMONEST]]
    columns = np.array([*numbers, *(position for position, _ in flags)], np.int64)
    levels, innovations = np.full((2, len(columns), n), np.nan)
    for i, position in enumerate(numbers):
        if own := left.get(position):
            levels[i, own.rows], innovations[i, own.rows] = own.levels, own.innovations
        else:
            levels[i], innovations[i] = values[:, position], plain[position]
    for i, (_, ones) in enumerate(flags, len(numbers)):
        levels[i] = innovations[i] = ones
    noisy = np.arange(len(columns)) < len(numbers)
    tested = [position for position, own in left.items() if own.tested and not (own.simple and len(columns) > 1)]
    untested = noisy & ~np.isin(columns, tested)

    scores = (*_shares(table, values, coded), *_seasons(left, n))
    cycle = usual_cycle([own.cycle for own in left.values()], n, len(columns))
    return Inputs(columns, levels.T, innovations.T, untested, noisy, *_swings(numbers, left, plain, n), scores, cycle)


def _swings(
    numbers: list[int], left: Mapping[int, Left], plain: Mapping[int, Floats], n: int
) -> tuple[Floats, Ints, int]:
    """The swings of the columns that are watched for rhythms, their positions, and how many of them trace shapes."""
    tracing = [each for each in numbers if each in left and left[each].moves][:_MOVING]
    others = [each for each in numbers if each not in tracing and (each in left or len(numbers) <= _FEW)]
    moving = tracing + others[: max(_FEW - len(tracing), 0)]
    swings = np.zeros((len(moving), n))
    for i, position in enumerate(moving):
        if own := left.get(position):
            swings[i, own.rows] = own.swings
        else:
            swings[i] = np.nan_to_num(plain[position])
    return swings.T, np.array(moving, np.int64), len(tracing)


def _shares(table: Signal, values: Floats, coded: Mapping[int, Floats]) -> Iterator[Premade]:
    """The indicators of categories and of gaps."""
    gaps = np.isnan(values)
    for position, ones in coded.items():
        yield Premade("share", position, np.where(gaps[:, position, None], np.nan, ones))
    # The parts of a vector go missing together, so one of them serves.
    for position in {table.columns[each]: each for each in np.flatnonzero(gaps.any(axis=0)).tolist()}.values():
        yield Premade("share", position, 1.0 * gaps[:, position, None])


def _seasons(left: Mapping[int, Left], n: int) -> Iterator[Premade]:
    for position, own in left.items():
        if own.season and own.innovations.any():
            features = np.full((n, own.season[0].shape[1]), np.nan)
            features[own.rows] = own.season[0]
            yield Premade("season", position, features, own.season[1])
