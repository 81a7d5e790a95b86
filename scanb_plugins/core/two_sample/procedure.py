"""`scan_test`: from two batches to one p-value and a description."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.description import Description, check_columns, describe, least_change, matters
from scanb_plugins.core.errors import SHORT_REFERENCE, warn
from scanb_plugins.core.model.screen import screened
from scanb_plugins.core.model.timeline import Timeline
from scanb_plugins.core.options import Options, check_flag, check_int, check_real
from scanb_plugins.core.search.inputs import inputs_of
from scanb_plugins.core.table.forms import check_lags
from scanb_plugins.core.table.known import Known, split_both
from scanb_plugins.core.table.read import Signal, aligned, as_table
from scanb_plugins.core.two_sample.curves import Curve, bank_curves, named_curve
from scanb_plugins.core.two_sample.modelled import Joined, Residuals
from scanb_plugins.core.two_sample.result import ScanResult
from scanb_plugins.core.two_sample.rounding import reconciled

MAX_PAPER_BLOCK = 2_000
_LEVELS = 0.4
"""The part of alpha for the models' own tests of the columns' levels."""
_NEEDLESS, _PLAIN_STEP = 0.25, 0.001
"""About so many white columns get a model by chance: for what their reference shows, and for a step in the sample."""
_FEW = 3
"""Among so many columns, one with any memory gets a model."""


def scan_test(
    reference: Any,
    sample: Any,
    alpha: float = 0.05,
    *,
    kernel: Any = None,
    calibration: str = "spectral",
    dependence: str = "auto",
    standardize: bool = True,
    n_blocks: int | None = None,
    max_block_size: int | None = None,
    lags: int = 0,
    missing: str = "raise",
    seed: int | None = 0,
    scan: bool = True,
    trend: Any = "auto",
    season: Any = "auto",
    min_effect: Any = None,
    t: Any = None,
    exog: Any = None,
    exposure: Any = None,
) -> ScanResult:
    """Test whether the end of `sample`, or with `scan=False` all of it, left the law of `reference`.

    The null hypothesis is that both come from one process, which is stationary but for the trend and seasons that the
    reference shows. The last B samples are compared with the reference, for each B up to `max_block_size`, which by
    default is as large as the data allows. The other options are those of `ScanB`.

    Parameters
    ----------
    reference
        The samples to compare with: an array, a frame or a list. If a column's level has a few breaks in them, the
        sample is compared with its last level.
    sample
        The samples to test, in time order, with the same columns. Without times, a trend or a season is taken to run on
        from the reference's last row to the sample's first.
    alpha
        The significance level that `threshold` is for.
    scan
        False compares the two batches whole, as independent rows in no order.
    t
        The name of the column that holds the times, or a pair: the reference's times and the sample's. By default
        pandas indexes of times are used.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> result = scan_test(rng.normal(size=500), [*rng.normal(size=60), *rng.normal(4, size=40)])
    >>> result.pvalue < 0.001, result.change_point, result.kind
    (True, 60, 'level')
    """
    alpha = check_real("alpha", alpha, 0, 1)
    options = Options.checked(
        kernel=kernel,
        calibration=calibration,
        dependence=dependence,
        standardize=standardize,
        n_blocks=n_blocks,
        lags=lags,
        missing=missing,
        seed=seed,
        trend=trend,
        season=season,
        min_effect=min_effect,
        exog=exog,
        exposure=exposure,
    )
    if not check_flag("scan", scan):
        ordered = {"lags": lags, "season": options.periods, "max_block_size": max_block_size, "t": t is not None}
        if given := [name for name, value in ordered.items() if value]:
            raise ValueError(f"{given[0]} needs rows in time order, so it cannot go with scan=False")
        options = replace(options, dependence="none", trend=False, finds_seasons=False)
    before, after, known = split_both(*_tables(reference, sample, t, scan, options), options)
    check_columns(options.min_effect, before.columns, before.categories)
    cut, values = len(before.values), np.concatenate([before.values, after.values])
    sizes = _sizes(max_block_size, cut - lags, len(after.values) - lags, scan, options)
    if cut < SHORT_REFERENCE:
        warn(f"The reference has fewer than {SHORT_REFERENCE} samples, so the p-value is rough. Give a longer one.")
    if not (options.kernel.takes_objects or known):
        values = reconciled(values, cut)

    baselines, plain = _baselines(values, before, after, known, sizes, options, bool(scan))
    steady = values.copy()
    for column, own in baselines.items():
        steady[:, column] = own.steady
    each = _LEVELS / (len(baselines) + len(plain) or 1)
    curves, share = [own.curve._replace(share=each) for own in baselines.values()], each * len(baselines)
    if options.uses_bank:
        inputs = inputs_of(before, values, {column: own.left for column, own in baselines.items()}, plain)
        curves += bank_curves(inputs, cut, sizes, options, 1 - share, ordered=bool(scan))
    else:
        noise = values.copy()
        for column, own in baselines.items():
            noise[own.left.rows, column] = own.left.innovations
        curves += named_curve(noise, cut, before, sizes, options, 1 - share)
    best = min(curves or [Curve.flat(sizes)], key=lambda each: each.rank)

    chosen, description, kept = _reported(best, steady, cut, before, baselines, options)
    if description.column in before.columns and (lead := baselines.get(before.columns.index(description.column))):
        description = lead.explained(description, int(best.sizes[chosen]))
    scores, starts = np.zeros(after.length), after.rows[len(after.rows) - best.sizes] * scan
    scores[starts], statistic, at = best.statistics, float(best.statistics[chosen]), int(starts[chosen])
    return ScanResult(
        statistic,
        best.overall(statistic) if kept else 1.0,
        _threshold(best, alpha) if kept else math.inf,
        at,
        scores,
        **vars(description),
        time=after.time(at),
        times=after.times and _detached(after.times.stamps),
        scanned=bool(scan),
    )


def _tables(reference: Any, sample: Any, t: Any, scan: bool, options: Options) -> tuple[Signal, Signal]:
    """Both batches, checked and with the same columns. If they have no order, they get one that their rows decide."""
    if not (t is None or isinstance(t, str) or (isinstance(t, tuple | list) and len(t) == 2)):
        raise TypeError("t must be the name of a column, or a pair: the reference's times and the sample's")
    tables, stamps = [], t if isinstance(t, tuple | list) else (t, t)
    for name, data, times, least in (("reference", reference, stamps[0], 3), ("sample", sample, stamps[1], 2)):
        data = data.reset_index(drop=True) if not scan and hasattr(data, "iloc") else data
        tables.append(table := as_table(data, options.kernel, options.missing, name, t=times))
        if len(table.values) < least + options.lags:
            raise ValueError(f"{name} needs at least {least + options.lags} samples, got {len(table.values)}")
        check_lags(table.values.shape, options.lags)
    before, after = aligned(tables[0], tables[1])
    if scan or options.kernel.takes_objects:
        return before, after
    rng = np.random.default_rng(options.seed)
    before, after = (
        replace(table, values=table.values[np.lexsort(table.values.T)[rng.permutation(len(table.values))]])
        for table in (before, after)
    )
    return before, after


def _sizes(asked: int | None, references: int, samples: int, scan: bool, options: Options) -> Ints:
    """The sizes of the last block that are tried."""
    most = samples if asked is None else min(samples, check_int("max_block_size", asked, 2))
    if options.n_blocks:
        if asked is None and scan:
            most = max(2, min(most, references // options.n_blocks, MAX_PAPER_BLOCK))
        if options.n_blocks * most > references:
            raise ValueError(
                f"{options.n_blocks} blocks of {most} need as many reference samples, but there are {references}"
            )
        check_int(f"{'max_block_size' if scan else 'the length of sample'}, with n_blocks,", most, 2, MAX_PAPER_BLOCK)
    return np.arange(2 if scan else most, most + 1)


def _baselines(
    values: Points, before: Signal, after: Signal, known: Known | None, sizes: Ints, options: Options, scan: bool
) -> tuple[dict[int, Residuals], dict[int, Floats]]:
    """What is left of each column that needs a model, and the innovations of the other columns of numbers."""
    if options.kernel.takes_objects:
        return {}, {}
    first, second, rows = before.clock, after.clock, np.r_[before.rows, before.length + after.rows]
    clock = None if first is None or second is None or second[0] < first[-1] else np.r_[first, second]
    timeline, cut = Timeline.of(rows, clock, before.dated), len(before.rows)
    for period in options.periods:
        if (span := timeline.times[cut - 1] + 1) < 2 * timeline.in_samples(period):
            raise ValueError(f"season={period!r} needs two cycles of reference, which spans only {span:,.0f} samples")
    joined = Joined(values, cut, timeline, clock is not None, options, known)
    varies = np.fmin.reduce(values) < np.fmax.reduce(values)
    numbers = [each for each in np.flatnonzero(varies).tolist() if len(before.categories.get(each, ())) <= 2]
    if not numbers:
        return {}, {}
    screen = screened(values[:, numbers], options.measures_dependence, cut)
    showing = screen.shows(_NEEDLESS) | ((screen.roots != 0) & (len(numbers) <= _FEW))
    if not options.trend and cut >= SHORT_REFERENCE and len(sizes) > 1:
        _warn_of_drift(joined, before, np.compress(showing, numbers).tolist())
    needed = numbers if known or options.periods else []
    if not needed and scan and options.dependence != "none":
        needed = np.compress(showing | screened(values[:, numbers], False).shows(_PLAIN_STEP), numbers).tolist()
    found = {each: own for each in needed if (own := joined.residuals(each, before.columns[each], sizes))}
    return found, {each: screen.innovations[:, i] for i, each in enumerate(numbers) if each not in found}


def _warn_of_drift(joined: Joined, table: Signal, columns: list[int]) -> None:
    for column in columns:
        if column not in table.categories and joined.drifts(column):
            warn(
                f"Column {table.columns[column]!r} of the reference has a trend or a drift that was not allowed for, "
                "so the p-value does not hold. Give a steadier reference, or test its differences."
            )
            return


def _reported(
    scan: Curve, steady: Points, cut: int, table: Signal, baselines: dict[int, Residuals], options: Options
) -> tuple[int, Description, bool]:
    """Which of the scan's blocks to report, its description, and False if it is under `min_effect`.

    A large change at the end can hide behind a small one that began sooner, so shorter blocks are tried too.
    """
    known = (table.columns, table.categories)

    def described(chosen: int) -> tuple[Points, Description]:
        block = steady[-scan.sizes[chosen] :]
        found = describe(steady[:cut], block, *known, table.origin)
        if (own := scan.description) is not None:
            shift = float(table.origin[table.columns.index(own.column)]) * (own.kind == "level")
            shares = (
                found.contributions
                if found.column == own.column
                else dict.fromkeys(table.columns, 0.0) | {own.column: 1.0}
            )
            return block, Description(
                own.kind, own.column, None, shift + (own.before or 0), shift + (own.after or 0), shares
            )
        if found.kind in ("spread", "distribution") and found.column is not None:
            left = baselines.get(table.columns.index(found.column))
            if left and _follows(left.unseasoned[-len(block) :], left.cycle[-len(block) :]):
                return block, Description("season", found.column, contributions=found.contributions)
        return block, found

    def counts(block: Points, found: Description, margin: float = 0.0) -> bool:
        return matters(steady[:cut], block, *known, options.min_effect, table.origin, description=found, margin=margin)

    def diluted(found: Description) -> bool:
        """Whether it names a level that has not moved far enough, although part of the block may have."""
        if found.kind != "level" or found.before is None or found.after is None:
            return False
        at = table.columns.index(found.column)
        return abs(found.after - found.before) < least_change(
            options.min_effect, found.column, steady[:cut, at], table.origin[at]
        )

    best = int(scan.statistics.argmax())
    block, first = described(best)
    if (kept := counts(block, first)) and not diluted(first):
        return best, first, True
    size = scan.sizes[best]
    while scan.description is None and (octave := np.flatnonzero((size // 2 <= scan.sizes) & (scan.sizes < size))).size:
        chosen, size = int(octave[scan.statistics[octave].argmax()]), size // 2
        block, found = described(chosen)
        if counts(block, found, 3) and not diluted(found):
            return chosen, found, True
    return best, first, kept


def _follows(noise: Floats, cycle: Floats) -> bool:
    """Whether what is left of a block moves with its seasons, as when they grow, shrink or shift."""
    seen = ~np.isnan(noise)
    if seen.sum() < 4 or not (np.ptp(noise[seen]) and np.ptp(cycle[seen])):
        return False
    return bool(np.corrcoef(noise[seen], cycle[seen])[0, 1] ** 2 > max(0.2, 9 / seen.sum()))


def _threshold(scan: Curve, alpha: float) -> float:
    def excess(statistic: float) -> float:
        return scan.overall(statistic) - alpha

    return 1e9 if excess(1e9) > 0 else float(brentq(excess, -1e3, 1e9, xtol=1e-10, maxiter=500))


def _detached(stamps: Any) -> Any:
    """The stamps in the user's own container."""
    return stamps.to_native() if hasattr(stamps, "to_native") else stamps
