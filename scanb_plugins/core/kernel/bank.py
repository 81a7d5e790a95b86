"""The default kernel: a bank of many small ones, each for its own kind of change and with its share of alpha.

A kernel of rank one costs only the log of their number, where one that pools everything dilutes a change in one pair.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.kernel import laws, rhythms
from scanb_plugins.core.kernel.inputs import Inputs, Standard, View, usual_cycle
from scanb_plugins.core.kernel.member import Member
from scanb_plugins.core.kernel.noise import Noise
from scanb_plugins.core.kernel.scan import Scan, splits_between, standardised, without_gaps
from scanb_plugins.core.kernel.statistic import cell_totals, screen
from scanb_plugins.core.model.periods import cycle_length

_SPELL = 20
"""The fewest rows that show a spread, a shape or a correlation. A shorter burst is noise."""
_CYCLES, _CELLS = 2, 3
"""A segment has at least so many cycles of the table's rhythm, and so many cells."""
_LONG, _POOLED = 16_000, 5
"""In more rows than the first, the search is on the totals of cells of the second. Each break is then placed by row."""
_FINALISTS, _BY_CELL, _OF_A_MEMBER = 3, 2, 2
"""So many kernels are searched for what they show in all, and so many more for what they show in each cell. Leaving
the others out can only raise a p-value."""


class Kind(NamedTuple):
    """A kind's `weight` in alpha, which its kernels share equally, and the noises that its features may have."""

    weight: float
    noise: Noise
    sharp: bool = False
    """Whether a change shows at once, and needs no spell of rows."""


KINDS = {
    "mean": Kind(1.5, "levels", sharp=True),
    "means": Kind(3.0, "levels", sharp=True),
    "total": Kind(0.5, "levels", sharp=True),
    "factors": Kind(1.0, "levels", sharp=True),
    "share": Kind(1.5, "levels", sharp=True),
    "spread": Kind(1.5, "clusters"),
    "size": Kind(0.4, "clusters"),
    "spreads": Kind(1.5, "clusters"),
    "axes": Kind(1.0, "clusters"),
    "shape": Kind(1.0, "clusters"),
    "pair": Kind(1.0, "clusters"),
    "pairs": Kind(1.0, "clusters"),
    "cross": Kind(0.4, "clusters"),
    "joint": Kind(1.5, "clusters"),
    "lag": Kind(0.5, "clusters"),
    "lags": Kind(0.7, "clusters"),
    "lead": Kind(0.3, "clusters"),
    "swing": Kind(0.4, "wander"),
    "band": Kind(1.0, "wander"),
    "bands": Kind(1.0, "wander"),
    "season": Kind(1.0, "wander"),
    "rhythm": Kind(0.7, "wander"),
}
RHYTHMS = frozenset({"lag", "lags", "lead", "swing", "band", "bands", "rhythm"})
"""The kinds that need the rows in time order."""


@dataclass(frozen=True)
class Recipe:
    """What is asked of a bank: the `kinds` to watch, in segments of at least `shortest` rows."""

    kinds: frozenset[str] = frozenset(KINDS)
    shortest: int = 2
    dependent: bool = True
    """Whether to allow for serial dependence."""
    lags: int = 0


class Bank:
    """The kernels that some rows call for, fitted on those rows. Their memory is learned from the `steady` ones."""

    def __init__(self, inputs: Inputs, recipe: Recipe, steady: slice = slice(None)) -> None:
        self.recipe, self.standard = recipe, Standard(inputs, steady if recipe.dependent else slice(1))
        view, sees = self.standard.own, recipe.kinds.__contains__
        cycles = [cycle_length(column) for column in inputs.swings.T[: inputs.tracing]]
        self.cycle = usual_cycle(cycles[: rhythms.SPECTRA], *inputs.levels.shape) or inputs.cycle
        """The length of the rows' rhythm, or 0."""
        members = [*laws.given(view)]
        if inputs.levels.size:
            members += [*laws.means(view), *laws.spreads(view), *laws.shapes(view), *laws.pairs(view)]
            members += laws.joint(view, recipe.lags) if sees("joint") else ()
            members += rhythms.memory(view)
        members += rhythms.swings(view, cycles) if cycles and sees("swing") else ()
        members += rhythms.bands(view) if sees("band") else ()
        members += rhythms.repeats(view, self.cycle) if sees("rhythm") else ()
        self.members = [each for each in members if sees(each.kind)]
        self.counts = Counter[str]()
        for each in self.members:
            self.counts[each.kind] += len(each.about)
        self.weight = sum(KINDS[kind].weight for kind in self.counts)

    def features(self, inputs: Inputs) -> Iterator[tuple[Member, Floats]]:
        """Each member with its features of any rows: cells × kernels × axes."""
        view = self.standard.own if inputs is self.standard.own.inputs else View(self.standard, inputs)
        return ((each, each.features(view)) for each in self.members)

    def finalists(self, share: float, between: tuple[int, int] | None = None) -> list[Scan]:
        """The few kernels that show most in the fitted rows, out of a `share` of alpha for the whole bank.

        They are judged by any breaks, or by one break `between` two rows, both included.
        """
        scans: list[Scan] = []
        for member, features in self.features(self.standard.own.inputs):
            scans += self._screened(member, features, share, between)
            scans.sort(key=lambda scan: scan.hope)
            # The screen takes rows as independent, so it is surest of the kernels that have most of them.
            scans[_FINALISTS:] = sorted(scans[_FINALISTS:], key=lambda scan: scan.hope * scan.hop)[:_BY_CELL]
        return scans

    def _screened(self, member: Member, raw: Floats, share: float, between: tuple[int, int] | None) -> Iterator[Scan]:
        """A member's most hopeful kernels."""
        kind, by_row = KINDS[member.kind], None
        size = max(member.cycle, _POOLED if len(raw) > _LONG and member.hop == 1 and not between else 1)
        if (hop := member.hop * size) > member.hop:
            raw = cell_totals(by_row := without_gaps(raw), size)
        cycle = 0 if between else self.cycle if member.rhythm is None else member.rhythm
        rows = max(self.recipe.shortest, 0 if kind.sharp else _SPELL, _CYCLES * cycle)
        shortest = max(-(-rows // hop), _CELLS * (hop > 1))
        splits = between and splits_between(*between, len(raw), hop, shortest)
        if len(raw) < 2 * shortest if splits is None else not len(splits):
            return
        features = standardised(raw, member.even)
        log_share = math.log(share * kind.weight / self.weight / self.counts[member.kind])
        hopes = screen(features, shortest, splits) - log_share
        # Where many columns show something, slow noise has as many chances to look like a change.
        chances = len({member.about[each] for each in np.flatnonzero(hopes < 0).tolist()}) or 1
        for best in np.argsort(hopes, kind="stable")[:_OF_A_MEMBER].tolist():
            if (varying := features[:, best].any(axis=0)).any():
                yield Scan(
                    member.kind,
                    np.ascontiguousarray(features[:, best, varying]),
                    shortest,
                    kind.noise if self.recipe.dependent else "white",
                    log_share,
                    member.about[best],
                    hop,
                    member.even,
                    by_row=None if by_row is None else by_row[:, best],
                    hope=float(hopes[best]),
                    log_bank_share=-math.log(chances),
                )
