"""From a signal to its significant breaks: propose many, prune those that fail their test, and look again."""

import math
from functools import cached_property

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.features.kernels import Linear, Multiscale
from scanb_plugins.core.features.nystrom import principal_axes
from scanb_plugins.ruptures import diagnosis
from scanb_plugins.ruptures.evidence import Test
from scanb_plugins.ruptures.jury import Jury
from scanb_plugins.ruptures.progress import progress_bar
from scanb_plugins.ruptures.search import Cuts, Search, refine
from scanb_plugins.ruptures.serial import memory
from scanb_plugins.ruptures.settings import Settings
from scanb_plugins.ruptures.views import LEVELS, RHYTHM, SPAN, View, increments, lagged, scaled

_SHORTEST = 4  # fewer samples are spikes, and have a heavier tail than three moments show
_USUAL = 0.05  # drift is judged beside the breaks at this alpha, or a larger one
_PENALTY = 2.5  # for a drifting signal's breaks, times the variance and log n
_RIDGE = 20  # times the noise's memory, for a segment under n_bkps
_LEVELS_SHARE, _RHYTHM_SHARE = 0.5, 0.3  # of alpha; the rest is held back for error in the measured dependence
_RHYTHM_SIZE = 3 * SPAN


class Analysis:
    """A signal's views, each with its test and its search."""

    def __init__(self, values: Points, cuts: Cuts, settings: Settings) -> None:
        options, n = settings.options, len(values)
        self.cuts, self.settings, self.ends = cuts, settings, np.array([0, n])
        kernel, adapted = options.kernel, isinstance(options.kernel, Multiscale) and not options.n_blocks
        points = settings.prepared(values)
        with progress_bar(settings.progress, "levels", "samples", n) as advance:
            levels = View([lagged(points, options.lags)], kernel, LEVELS if adapted else None, options.seed, advance)
        self.series = _series(levels, points)
        self.searches = [Search(levels.sums, cuts)]
        dependent, shortest, season = False, _SHORTEST, 0
        if options.measures_dependence:
            plain = self._proposals(levels, self.searches[0], self.ends, 2 * math.log(n) + 6)
            season = diagnosis.season(self.series)
            shortest = max(_SHORTEST, season, diagnosis.longest_hold(self.series))
            dependent = shortest > _SHORTEST or options.lags > 0 or diagnosis.is_dependent(levels, plain)
        with_rhythm = dependent and adapted and settings.auto_lags and n >= 4 * _RHYTHM_SIZE
        share = _LEVELS_SHARE + _RHYTHM_SHARE * (not with_rhythm) if dependent else 1.0
        self.tests = [Test(levels, settings, share, shortest, season, dependent)]
        if with_rhythm:
            parts = [scaled(part, kernel, options.standardize)[0] for part in increments(points)]
            with progress_bar(settings.progress, "rhythm", "samples", n) as advance:
                rhythm = View(parts, kernel, RHYTHM, options.seed, advance)
            self.tests.append(
                Test(rhythm, settings, _RHYTHM_SHARE, max(shortest, _RHYTHM_SIZE), season, True, rhythm=True)
            )
            self.searches.append(Search(rhythm.sums, cuts._replace(min_size=max(cuts.min_size, _RHYTHM_SIZE))))

    @cached_property
    def joint(self) -> Search:
        """The search in all views at once, with levels at a variance of 1 and rhythm, which is spread thinner, at 4."""
        if len(self.tests) == 1:
            return self.searches[0]
        views = [test.view for test in self.tests]
        sums = np.hstack([view.sums for view in views])
        units = [math.sqrt(view.variances.sum() / weight) or 1.0 for view, weight in zip(views, (1, 4), strict=True)]
        sums /= np.repeat(units, [len(view.variances) for view in views])
        return Search(sums, self.cuts)

    def significant(self, alpha: float, jury: Jury) -> Ints:
        """The segmentation to whose breaks a new `jury` gives p-values of at most `alpha`."""
        bounds = self.ends
        with progress_bar(self.settings.progress, "breaks", "tests") as advance:
            for test, search in zip(self.tests, self.searches, strict=True):
                # Dependent noise would propose a break every few samples.
                most = max(1_000, search.n // 200) if test.dependent else None
                fixed, lengths = bounds, np.diff(search.intervals)[:, 0]
                bounds = self._proposals(test.view, search, fixed, 2 * np.log(search.n / lengths) + 4, most)
                bounds = jury.prune(bounds, fixed, [test], search, alpha, advance)
                for _ in range(3):
                    more = jury.prune(search.split_each(bounds), fixed, [test], search, alpha, advance)
                    if len(more) <= len(bounds):
                        break
                    bounds = more
            if len(bounds) == 2:
                return bounds
            # A view's breaks were judged before the later ones were added.
            return jury.prune(bounds, self.ends, self.tests, self.joint, alpha, advance)

    def best(self, count: int, room: Ints) -> Ints:
        """The best `count` breaks. Under dependence, a segment must outlast the noise's memory to count in full."""
        bounds, sums, n = self.joint.with_count(count, room), self.joint.sums, self.joint.n
        if not self.tests[0].dependent:
            return bounds
        typical, floor = n / (count + 1), np.full(sums.shape[1], 1e-9)
        longest = max(memory(sums, bounds, 0, n, 2**k, floor) for k in range(max(1, int(math.log2(typical)) - 1)))
        return self.joint.with_count(count, room, min(_RIDGE * (longest - 1), 0.4 * typical))

    def drifting(self, bounds: Ints, alpha: float) -> Ints:
        """The columns that trend or wander. A plain step that the test let pass, at a small alpha say, is neither."""
        if self.settings.options.dependence == "none":
            return bounds[:0]
        columns = diagnosis.drifting(self.series, bounds)
        if len(columns) and alpha < _USUAL:
            columns = diagnosis.drifting(self.series, self.significant(_USUAL, Jury(self.tests)))
        return columns[diagnosis.drifting(self.series[:, columns], self.descriptive)] if len(columns) else columns

    @cached_property
    def descriptive(self) -> Ints:
        """A segmentation by least squares alone, for a signal on which no test means anything."""
        n, variance = self.ends[1], self.tests[0].view.variances.sum() if len(self.tests) == 1 else 1.0
        return self.joint.with_penalty(_PENALTY * variance * max(math.log(n), math.sqrt(n) / 4))

    def _proposals(
        self, view: View, search: Search, fixed: Ints, chi_squared: Floats | float, most: int | None = None
    ) -> Ints:
        """`fixed`, and the breaks whose gain is about as rare in independent noise as `chi_squared` on one degree."""
        noise = view.noise
        top = noise.max(initial=0)
        bounds = search.candidates(
            noise.sum() + np.sqrt(2 * max(noise @ noise - top**2, 0) * chi_squared) + top * chi_squared, most, fixed
        )
        for _ in range(2):
            refine(search.sums, search.cuts, bounds, np.flatnonzero(~np.isin(bounds, fixed)), search.n)
        return bounds


def _series(view: View, points: Points) -> Floats:
    """Columns that stand for the signal in a diagnosis. For arbitrary objects, the features' first principal axis.

    A column that is too narrow to move the kernel, as it may be with `standardize=False`, is zero.
    """
    if points.dtype != object:
        points = scaled(points, Linear(), False)[0]
        spread = np.clip(points, -8, 8).std(axis=0)
        return points if spread.min() > spread.max() / 100 else np.where(spread > spread.max() / 100, points, 0)
    features = np.diff(view.sums, axis=0)
    variances, axes = principal_axes(features)
    if not variances.any():
        return np.zeros((len(features), 1))
    return np.asarray(np.round(features @ axes[:, :1] / math.sqrt(variances[0]), 6))
