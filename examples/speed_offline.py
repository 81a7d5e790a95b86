"""ScanB's time and memory beside ruptures' KernelCPD, on three columns with ten shifts of mean.

python examples/speed_offline.py [--quick]
"""

import argparse
import time
import tracemalloc

import numpy as np
import ruptures as rpt
from scipy.signal import lfilter

from scanb_plugins import ScanB


def shifted(n, phi=0.0, size=1.0):
    """AR(1) noise of variance 1, whose mean goes up and down by `size` ten times."""
    noise = lfilter([(1 - phi**2) ** 0.5], [1, -phi], np.random.default_rng(0).standard_normal((n, 3)), axis=0)
    return noise + size * (11 * np.arange(n) // n % 2)[:, None]


def timed(algo, signal, **rule):
    """The CPU time of a fit and a predict, and the number of breaks."""
    start = time.process_time()
    found = algo.fit(signal).predict(**rule)
    return time.process_time() - start, len(found) - 1


def peak(signal, **rule):
    """The most megabytes that a fit and a predict hold at once."""
    tracemalloc.start()
    ScanB().fit(signal).predict(**rule)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short signals")
    base, *longer = (1_500, 3_000) if parser.parse_args().quick else (20_000, 100_000)
    ScanB().fit(shifted(1_500, 0.7, 2)).predict()  # the first call loads SciPy's parts

    # KernelCPD is given gamma, since its own choice of it takes a matrix of all distances.
    peer, _ = timed(rpt.KernelCPD("rbf", params={"gamma": 0.15}), shifted(base), n_bkps=10)
    print("| Method | Noise | Samples | Breaks | Seconds | Over KernelCPD's time | Peak MB |\n|" + "---|" * 7)
    print(f'| `KernelCPD("rbf")`, `n_bkps=10` | white | {base:,} | 10 | {peer:.2f} | 1 | |')
    jobs = [("`ScanB`, `n_bkps=10`", "white", shifted(base), {"n_bkps": 10})]
    jobs += [("`ScanB`", "white", shifted(n), {}) for n in (base, *longer)]
    jobs += [("`ScanB`", "AR(1), 0.7", shifted(n, 0.7, 2), {}) for n in (base, *longer)]
    daily = 4 * np.sin(np.arange(base) * np.pi / 144)[:, None]
    jobs += [("`ScanB`", "AR(1), 0.7, and a season", shifted(base, 0.7, 2) + daily, {})]
    for name, noise, signal, rule in jobs:
        seconds, count = timed(ScanB(), signal, **rule)
        figures = f"{count} | {seconds:.2f} | {seconds / peer:.3f} | {peak(signal, **rule):.0f}"
        print(f"| {name} | {noise} | {len(signal):,} | {figures} |", flush=True)

    short = np.random.default_rng(0).normal(2 * (np.arange(200) >= 120), 1, (base // 100, 200))
    pelt = sum(timed(rpt.Pelt("rbf"), signal, pen=10)[0] for signal in short)
    ours = sum(timed(ScanB(), signal)[0] for signal in short)
    print(f'\nOn series of 200 samples with one step, ScanB takes {ours / pelt:.2f} of the time of Pelt("rbf").')


if __name__ == "__main__":
    main()
