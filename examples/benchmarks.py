"""Find the regressions in a fleet of benchmarks, with a false discovery rate and a least change that matters.

The timings are simulated: a run each night, with skewed noise, a machine whose speed drifts from night to night, and
now and then a slow run. A few benchmarks change by 8% to 30%, a few by 2%, and one has lost a result.
"""

import argparse
import warnings
from datetime import date, timedelta

import numpy as np
from scipy.signal import lfilter

from scanb_plugins import ScanB, ScanBWarning, segment_many

NIGHTS = 250
LARGE, SMALL = (1.08, 1.12, 1.3, 0.85, 1.2), (1.02, 1.02, 0.98, 1.02, 0.98)


def timings(rng: np.random.Generator, factor: float) -> np.ndarray:
    """Milliseconds for each night, which are multiplied by `factor` from some night on."""
    drift = lfilter([0.006], [1, -0.5], rng.normal(size=NIGHTS))
    slow = rng.exponential(0.2, NIGHTS) * (rng.random(NIGHTS) < 0.02)
    after = np.arange(NIGHTS) >= rng.integers(NIGHTS // 5, NIGHTS - NIGHTS // 5)
    return rng.uniform(5, 500) * np.exp(drift + slow) * np.where(after, factor, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=300, help="the number of benchmarks")
    rng, size = np.random.default_rng(0), parser.parse_args().size
    factors = {f"bench_{k:03}": factor for k, factor in enumerate([*LARGE, *SMALL, *[1.0] * size][:size])}
    fleet = {name: timings(rng, factor) for name, factor in factors.items()}
    fleet["broken"] = np.r_[np.nan, timings(rng, 1)[1:]]
    nights = [date(2025, 1, 1) + timedelta(days=k) for k in range(NIGHTS)]

    with warnings.catch_warnings(action="ignore", category=ScanBWarning):  # the failures are printed below
        found = segment_many(fleet, detector=ScanB(min_effect="5%"), fdr=0.05, t=nights)

    for name, changes in found.items():
        for change in changes:
            print(f"{name} (truly {factors[name] - 1:+.0%}) {change}")
    for name, error in found.errors.items():
        print(f"{name} failed: {error}")
    print(f"Flagged {sum(map(bool, found.values()))} of {len(found)} benchmarks.")
    alone = [name for name, pvalue in found.pvalues.items() if pvalue < 0.05]
    print(f"One by one at alpha = 0.05: {len(alone)}, of which {sum(factors[name] == 1 for name in alone)} by chance.")


if __name__ == "__main__":
    main()
