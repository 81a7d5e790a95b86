"""The search of a table in parts. A sure break parts the problem, and each side is searched as the whole was.

After a break in a column's noise or season, each side has a model of its own. Its events replace those that the one
model found there, since that was fitted with the other side's noise.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from scanb_plugins.core.arrays import Ints
from scanb_plugins.core.kernel.bank import KINDS
from scanb_plugins.core.progress import Advance
from scanb_plugins.core.search.column import Column
from scanb_plugins.core.search.findings import Finding
from scanb_plugins.core.search.kernel_breaks import SURE, surest
from scanb_plugins.core.search.merging import merged
from scanb_plugins.core.search.sources import Source

_PLAIN = math.log(1e-4)
"""At this log p-value another kernel has a say in a break of the surest. Its other breaks must show in a segment."""
_DOUBT = 0.1
"""A side's model leaves out the rows to which a kernel's break could move for this share of its evidence."""
_WITHIN = 0.15
"""The segments of a sure set have at most this part of the kernels' share, each by its length."""


def searched(
    whole: Source,
    of_column: Callable[[int, Column], Iterable[Finding]],
    share: float,
    following: Ints,
    advance: Advance,
) -> list[Finding]:
    """The breaks and the best candidates of the columns' models, and of the kernels with this `share` of alpha."""
    n = len(following) - 1
    levels = [each for position, column in whole.columns.items() for each in of_column(position, column)]
    kernels: list[Finding] = []
    waiting = [(whole, 0, n)]
    while waiting:
        source, start, end = waiting.pop()
        own = share if end - start == n else share * _WITHIN * (end - start) / n
        candidate = end - start == n and all(each.log_p >= 0 for each in levels)
        found, others = surest(source, start, end, own, candidate)
        kernels += [replace(each, source=whole) for each in found if end - start == n or each.log_p < 0]
        sure = [each for each in found if each.log_p <= SURE]
        of_noise = any(each.kind in KINDS and KINDS[each.kind].noise != "levels" for each in sure)
        beside = [each for each in levels if of_noise and start < each.position < end]
        cuts = _cuts(sure, [each for each in (*beside, *others) if each.log_p <= SURE], following)
        cuts = [cut for cut in cuts if start < cut.at < end]
        shared = {each for cut in cuts for each in cut.findings}
        kernels += [each for each in others if each in shared and each.log_p < _PLAIN]
        for before, after in pairwise([Cut(start, start, start, []), *cuts, Cut(end, end, end, [])] if cuts else ()):
            part = source.within(before.last, after.first) if of_noise and before.last < after.first else source
            first, last = (before.at, after.at) if part is source else (before.last, after.first)
            waiting.append((part, first, last))
            advance(first - last)
            for position in [each for each, column in part.columns.items() if column is not source.columns[each]]:
                stale = {each for each in beside if each.about[0] == position and before.at <= each.position < after.at}
                levels = [each for each in levels if each in shared or each not in stale]
                levels += [each for each in of_column(position, part.columns[position]) if each.log_p < 0]
        advance(end - start)
    return levels + kernels


class Cut(NamedTuple):
    """A kernel's break `at` a row, which may have been anywhere from `first` to `last`, and all that found it."""

    first: int
    at: int
    last: int
    findings: list[Finding]


def _cuts(sure: list[Finding], others: list[Finding], following: Ints) -> list[Cut]:
    """The `sure` breaks of one kernel, as placed by the sharpest of the `others` that share them."""
    cuts = []
    for each in merged([*others, *sure], following, 1) if sure else ():
        if not set(each.findings).isdisjoint(sure):
            lead = each.findings[0]
            near = lead.places[lead.losses <= lead.losses.min() + _DOUBT * lead.evidence * (lead.kind != "level")]
            ends = [each.position, *lead.span, *near.tolist()]
            cuts.append(Cut(min(ends), each.position, max(ends), each.findings))
    return cuts
