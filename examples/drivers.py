"""False breaks, false alarms and power with `exog` and `exposure`, on tables drawn at random."""

import argparse

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from scanb_plugins import ScanB, ScanBDrift, scan_test


def slow(rng, n, weight):
    return lfilter([np.sqrt(1 - weight**2)], [1, -weight], rng.normal(size=n + 300))[300:]


def driver(rng, n):
    """One that is slow, seasonal, rare, or wanders off."""
    kind, t = rng.integers(4), np.arange(n)
    if kind == 0:
        return slow(rng, n, rng.uniform(0.8, 0.99))
    if kind == 1:
        return np.sin(2 * np.pi * (t / rng.choice([7, 24, 90, 365]) + rng.random())) + rng.normal(0, 0.3, n)
    if kind == 2:
        return 3.0 * (np.convolve(rng.random(n) < 0.01, np.ones(rng.integers(1, 6)), "same") > 0)
    return np.cumsum(rng.normal(0, 0.1, n))


def driven(rng, n, at=None):
    """A column with 1 to 10 drivers. From `at` on it is 3 sd of its noise higher."""
    drivers = {f"x{i}": driver(rng, n) for i in range(rng.integers(1, 11))}
    noise = [rng.normal(size=n), rng.standard_t(4, n) / np.sqrt(2), slow(rng, n, 0.6)][rng.integers(3)]
    y = sum(rng.normal(0, 2) * x for x in drivers.values()) + noise + 3 * (np.arange(n) >= (at or n))
    y = np.exp(y / 20) if rng.random() < 0.3 else y
    return pd.DataFrame({"y": y, **drivers}), {"exog": list(drivers)}


def counted(rng, n, at=None):
    """Counts out of 0 to millions. From `at` on their rate is higher, by 2 sd of a row of mean exposure."""
    t, rate = np.arange(n), 10 ** rng.uniform(-3, -0.5)
    shapes = [np.geomspace(0.05, 5, n), np.maximum(np.sin(t * np.pi / 24) + 0.6, 0), rng.lognormal(0, 1.5, n)]
    exposure = rng.poisson(10 ** rng.uniform(1, 6) * shapes[rng.integers(3)])
    extra = rng.choice([0, 0.05])
    step = 2 * np.sqrt(rate / exposure.mean() + (extra * rate) ** 2)
    rates = ((rate + step * (t >= (at or n))) * rng.lognormal(0, extra, n)).clip(max=1)
    return pd.DataFrame({"y": rng.binomial(exposure, rates), "of": exposure}), {"exposure": "of"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a smoke test")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    tables, streams, length, arl = (1, 1, 300, 2_000) if args.quick else (200, 30, 3_000, 2_000)
    print(
        f"| Tables | False breaks | Steps found | `scan_test` level | Run length over {arl:,} |\n|---|---|---|---|---|"
    )
    for name, law in ("1 to 10 drivers", driven), ("Exposures from 0 to millions", counted):
        rng = np.random.default_rng(args.seed)
        quiet = [law(rng, 600) for _ in range(tables)]
        false = np.mean([len(ScanB(**options).fit_predict(x)) > 1 for x, options in quiet])
        level = np.mean([scan_test(x[:500], x[500:], **options).pvalue < 0.05 for x, options in quiet])
        changed = (law(rng, 600, 400) for _ in range(-(-tables // 4)))
        found = np.mean([any(abs(b - 400) <= 20 for b in ScanB(**options).fit_predict(x)) for x, options in changed])
        runs = (law(rng, length) for _ in range(streams))
        alarms = sum(len(ScanBDrift(arl, **options).update_many(x)) for x, options in runs)
        print(f"| {name} | {false:.3f} | {found:.2f} | {level:.3f} | {streams * length / max(alarms, 1) / arl:.2f} |")


if __name__ == "__main__":
    main()
