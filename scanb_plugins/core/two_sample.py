"""The paper's offline test: did the end of a sample leave the law of a reference?"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import brentq

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.errors import SHORT_REFERENCE, ScanBWarning
from scanb_plugins.core.features.kernels import fit_kernel
from scanb_plugins.core.features.nystrom import Features, kernel_features, principal_axes, varies
from scanb_plugins.core.features.scaling import cutoff, linear_scaling, normal_scores, with_lags
from scanb_plugins.core.null import dependence, estimation, rates
from scanb_plugins.core.null.law import NullLaw, Spectrum
from scanb_plugins.core.options import Options, check_int, check_real
from scanb_plugins.core.statistic import block_spectrum, block_statistics
from scanb_plugins.core.table.read import Table, as_table

MAX_PAPER_BLOCK = 2_000
_GRID = 256
_FITTED = 1_000


@dataclass(frozen=True, eq=False)
class ScanResult:
    """The result of `scan_test`. It rejects "no change" if `statistic > threshold`, that is, if `pvalue < alpha`.

    Attributes
    ----------
    statistic
        The largest standardised block statistic, equation (3.2).
    pvalue
        The chance of one as large with no change, allowing for the scan.
    threshold
        The statistic whose p-value is `alpha`.
    change_point
        The index into `sample` at which a change most likely began.
    scores
        The standardised statistic for a change at each index of `sample`, and 0 where none was tried.
    """

    statistic: float
    pvalue: float
    threshold: float
    change_point: int
    scores: Floats = field(repr=False)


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
) -> ScanResult:
    """Test whether the end of `sample` left the law of `reference`.

    The null hypothesis is that both come from one stationary process. The last B samples are compared with the
    reference, for each B up to `max_block_size`, which by default is as large as the data allows. The other options are
    those of `ScanBDrift`.

    Parameters
    ----------
    reference
        Samples with no change in them: an array, a frame or a list.
    sample
        The samples to test, in time order, with the same columns.
    alpha
        The significance level that `threshold` is for.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> result = scan_test(rng.normal(size=500), [*rng.normal(size=60), *rng.normal(4, size=40)])
    >>> result.pvalue < 0.001, result.change_point
    (True, 60)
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
    )
    before, after = (
        as_table(data, options.kernel, missing, name) for name, data in [("reference", reference), ("sample", sample)]
    )
    pool, points, gain = _prepared(before, after, options, alpha)
    largest = _largest(max_block_size, len(pool), len(points), options)
    _warn(before)
    sizes = np.arange(2, largest + 1)
    grid = sizes if len(sizes) <= _GRID else np.unique(np.geomspace(2, largest, _GRID).round().astype(np.int64))
    scan = _paper if options.n_blocks else _pooled
    statistics, law = scan(pool, points[-largest:], grid, gain, options) or (np.zeros(len(sizes)), None)
    if law is None:  # every sample is the same, and the threshold is the Gaussian one
        law = NullLaw(Spectrum(np.ones(1), 1, 0, 0), grid, "gaussian")
    else:
        statistics = (statistics * (sizes - 1) - np.interp(sizes, grid, law.mean * (grid - 1))) / (sizes - 1)
        statistics *= np.interp(sizes, grid, 1 / law.deviation)
    scores, starts = np.zeros(after.length), after.rows[len(after.rows) - sizes]
    scores[starts] = statistics
    pvalue = _pvalue(law, 1.0 if options.n_blocks else 1 + grid / len(pool))
    highest = float(statistics.max())
    threshold = brentq(lambda b: pvalue(b) - alpha, 0, 1e9, xtol=1e-10, maxiter=500)
    return ScanResult(highest, pvalue(highest), float(threshold), int(starts[statistics.argmax()]), scores)


def _prepared(before: Table, after: Table, options: Options, alpha: float) -> tuple[Points, Points, float]:
    """The points of the reference and of the sample, and the allowance for the autoregression behind them."""
    reference, sample = before.values, after.values
    if len(reference) < 3 + options.lags:
        raise ValueError(f"reference needs at least {3 + options.lags} samples, got {len(reference)}")
    if len(sample) < 2 + options.lags:
        raise ValueError(f"sample needs at least {2 + options.lags} samples, got {len(sample)}")
    if options.kernel.takes_objects:
        return reference, sample, 1.0
    if len(before.columns) != len(after.columns):
        raise ValueError(f"reference has {len(before.columns)} columns, but sample has {len(after.columns)}")
    if before.named and after.named:
        if set(before.columns) != set(after.columns):
            raise ValueError(f"sample lacks column {next(c for c in before.columns if c not in after.columns)!r}")
        sample = sample[:, [after.columns.index(column) for column in before.columns]]
    # The sample need not follow on from the reference, so the filter costs it its first rows.
    longest = min(dependence.MAX_ORDER, (min(len(sample), len(reference)) - options.lags) // 3)
    model = dependence.Autoregression.fit(reference, longest * (options.dependence == "auto"))
    reference, sample = model.residuals(reference, fitted=True), model.residuals(sample)
    both = np.r_[reference, sample]
    if options.uses_ranks:
        both = normal_scores(both)
    else:
        origin, unit = linear_scaling(reference, options.kernel, options.standardize)
        with np.errstate(over="ignore"):
            both = (both - origin) / unit
        far = cutoff(both[: len(reference)])
        both = np.clip(both, -far, far)
    gain = estimation.for_autoregression(model, int(np.count_nonzero(np.ptp(both, axis=0))), math.log(alpha))
    return with_lags(both[: len(reference)], options.lags), with_lags(both[len(reference) :], options.lags), gain


def _largest(asked: int | None, references: int, samples: int, options: Options) -> int:
    most = samples if asked is None else min(samples, check_int("max_block_size", asked, 2))
    if not options.n_blocks:
        return most
    if asked is None:
        most = max(2, min(most, references // options.n_blocks, MAX_PAPER_BLOCK))
    if options.n_blocks * most > references:
        raise ValueError(
            f"{options.n_blocks} blocks of {most} need as many reference samples, but there are {references}"
        )
    return check_int("max_block_size, with n_blocks,", most, 2, MAX_PAPER_BLOCK)


def _warn(reference: Table) -> None:
    if len(reference.values) < SHORT_REFERENCE:
        message = f"The reference has fewer than {SHORT_REFERENCE} samples, so the p-value is rough. Give a longer one."
    elif reference.columns and (column := dependence.wandering(reference.values)) is not None:
        message = (
            f"Column {reference.columns[column]!r} of the reference has a trend or wanders like a random walk, so the "
            "p-value does not hold. Test its differences, or remove the trend first."
        )
    else:
        return
    warnings.warn(message, ScanBWarning, stacklevel=3)


def _pooled(pool: Points, points: Points, grid: Ints, gain: float, options: Options) -> tuple[Floats, NullLaw] | None:
    """Z_B against the whole reference. The features are chosen on both sets alike, so neither looks more typical."""
    rng, both = np.random.default_rng(options.seed), np.concatenate([pool, points])
    chosen = both[rng.permutation(len(both))[:_FITTED]]
    features = kernel_features(options.kernel, fit_kernel(options.kernel, both), chosen, rng)(both)
    if not varies(features):
        return None
    features = features @ principal_axes(features)[1]
    before, latest_first = features[: len(pool)], features[len(pool) :][::-1]
    sizes = np.arange(1, len(points) + 1)
    sums = np.cumsum(latest_first - before.mean(axis=0), axis=0)
    own = np.cumsum(np.sum((latest_first - features.mean(axis=0)) ** 2, axis=1))
    statistics = (np.sum(sums**2, axis=1) - own)[1:] / (sizes * (sizes - 1.0))[1:]
    ratio = dependence.block_inflation(before, grid, None, options.lags)[0] if options.measures_dependence else 1.0
    inflation = (1 + grid[:, None] / len(pool)) * gain * ratio
    return statistics, NullLaw(Spectrum.of(features), grid, options.calibration, None, inflation)


def _paper(pool: Points, points: Points, grid: Ints, gain: float, options: Options) -> tuple[Floats, NullLaw] | None:
    """Z_B against N blocks drawn from the reference without replacement, equation (3.1)."""
    rng, similarity = np.random.default_rng(options.seed), fit_kernel(options.kernel, pool)
    spectrum = block_spectrum(similarity, pool, rng) or block_spectrum(similarity, np.concatenate([pool, points]), rng)
    if spectrum is None or not options.n_blocks:
        return None
    partners = rng.permutation(len(pool))[: len(points) * options.n_blocks].reshape(len(points), -1)
    statistics = block_statistics(similarity, points, pool, partners, np.zeros(len(points) + 1))[-1]
    inflation: Floats | float = gain
    if options.measures_dependence:
        features = Features.fit(similarity, pool[rng.permutation(len(pool))[:_FITTED]], rng)(pool)
        inflation = gain * dependence.mean_inflation(features, grid, None, options.lags)[0]
    return statistics, NullLaw(spectrum, grid, options.calibration, options.n_blocks, inflation)


def _pvalue(law: NullLaw, slowing: Floats | float) -> Callable[[float], float]:
    """The p-value of each statistic. An estimated reference mean is common to all sizes, `slowing` their parting."""
    spacing = np.log(np.gradient(law.sizes)) if len(law.sizes) > 1 else 0.0

    def pvalue(statistic: float) -> float:
        b = max(statistic, rates.LOWEST)
        log_tail, tilt = law.tail(b)
        clumps = math.exp(rates.log_level(log_tail + spacing, tilt * b * rates.decorrelation(law.sizes) / slowing))
        if law.calibration == "spectral":  # the theorem leaves out the clumps that the scan's two ends cut short
            tails = np.exp(log_tail)
            clumps = -math.expm1(-min(clumps + tails[0] / 2 + tails[-1], np.sum(tails * np.exp(spacing))))
        # The formulas are for the tail. Below it the p-value rises in a straight line, to 1 at a statistic of 0.
        return 1 - (1 - min(clumps, 1)) * max(statistic / b, 0) if statistic < b else min(clumps, 1)

    return pvalue
