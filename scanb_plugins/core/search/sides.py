"""The test of one break by its two sides alone: for the paper's options, and for breaks that another rule chose."""

import math
from dataclasses import dataclass, replace

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.kernel import groups
from scanb_plugins.core.kernel.blocks import block_statistics
from scanb_plugins.core.kernel.null import rates
from scanb_plugins.core.kernel.null.law import NullLaw, Spectrum, log_chi_squared
from scanb_plugins.core.kernel.similarity import Similarity
from scanb_plugins.core.search import moves
from scanb_plugins.core.search.group import Finding, Group

UNLIMITED = 2**60
_FITTED = 1_000


@dataclass(frozen=True)
class Blocks:
    """What the paper's statistic needs: the samples, their kernel and its features' sums, and N."""

    points: Points
    kernel: Similarity
    sums: Floats
    count: int
    seed: int

    def statistic(self, start: int, split: int, end: int, calibration: str) -> tuple[float, NullLaw] | None:
        """Z_B over its deviation, and its law. The test block is on the shorter side, and N others on the longer."""
        test, pool = sorted((self.points[start:split][::-1], self.points[split:end]), key=len)
        size = min(len(test), len(pool) // self.count)
        rows = start + groups.evenly(end - start, _FITTED)
        if size < 2 or (spectrum := Spectrum.of(self.sums[rows + 1] - self.sums[rows])).m2 <= 0:
            return None
        partners = np.random.default_rng(self.seed).choice(len(pool), (size, self.count), replace=False)
        z = block_statistics(self.kernel, test[:size], pool, partners, np.zeros(size + 1))[-1, -1]
        law = NullLaw(spectrum, np.array([size]), calibration, self.count)
        return float(z / law.deviation[0]), law


@dataclass(frozen=True)
class Sides:
    """A test on at most `reach` rows to each side, of which the shorter has at most `largest`."""

    reach: int = UNLIMITED
    largest: int = UNLIMITED
    calibration: str = "spectral"
    blocks: Blocks | None = None

    def finding(self, group: Group, first: int, position: int, last: int) -> Finding | None:
        """The group's evidence for a break at a row, whose neighbours are at `first` and `last`."""
        left, right = min(position - first, self.reach), min(last - position, self.reach)
        left, right = (min(left, self.largest), right) if left < right else (left, min(right, self.largest))
        start, split, end = np.searchsorted(group.rows, [position - left, position, position + right]).tolist()
        if not start < split < end:
            return None
        # Each axis counts by its noise at the frequency of the shorter side.
        fit, sums = group.fit, group.sums
        frequency = min(max(1, (len(sums) - 1) // min(split - start, end - split)), fit.model.n - 1)
        weights = fit.noise.precision[:, frequency] / fit.variance / group.size
        near = split + moves.offsets(len(sums))
        near = near[(near > start) & (near < end)]
        whitened = sums[np.r_[start, near, end]] * np.sqrt(weights)
        contrasts = (
            whitened[1:-1] - whitened[0] - ((near - start) / (end - start))[:, None] * (whitened[-1] - whitened[0])
        )
        profile = np.sum(contrasts**2, axis=1) * (end - start) / ((near - start) * (end - near))
        deviance, d = float(profile[near == split][0]), fit.model.d
        step = deviance * (1 / (split - start) + 1 / (end - split))
        log_places = math.log1p(len(sums) * math.exp(rates.log_local(np.array(step + 1e-12))))
        statistic, log_tail = (deviance - d) / math.sqrt(2 * d), log_chi_squared(deviance, d)
        law = None if self.calibration == "spectral" else _limit(d, self.calibration)
        if self.blocks:
            found = self.blocks.statistic(start, split, end, self.calibration)
            dependence = float(np.mean(fit.noise.precision[:, frequency] / fit.noise.precision[:, 1:].mean(axis=1)))
            statistic, law = (found[0] * min(dependence, 1), found[1]) if found else (0.0, None)
        if law or self.blocks:
            log_tail = float(law.tail(statistic)[0][0]) if law and statistic > rates.LOWEST else 0.0
        log_p = log_tail + log_places - math.log(group.share)
        losses = profile.max() - profile
        return Finding(
            group,
            position,
            group.rows[near],
            (position, position),
            losses,
            "step",
            log_p,
            statistic,
            deviance,
            log_places,
        )

    def retested(self, group: Group) -> list[Finding]:
        """The group's findings, with this test's statistic and p-value."""
        if group.kind == "drift":
            return group.findings
        bounds = [0, *(each.position for each in group.findings), int(group.rows[-1])]
        tests = (self.finding(group, *bounds[i : i + 3]) for i in range(len(group.findings)))
        pairs = zip(group.findings, tests, strict=True)
        pooled = self.calibration == "spectral" and not self.blocks  # then it is the same test, on fewer rows
        return [
            replace(own, log_p=max(test.log_p, own.log_p) if pooled else test.log_p, statistic=test.statistic)
            for own, test in pairs
            if test
        ]


def _limit(d: int, calibration: str) -> NullLaw:
    """The law of the pooled statistic on d even axes, in long blocks."""
    return NullLaw(Spectrum(np.ones(d), d, 0.0, d), np.array([1e9]), calibration)
