"""ScanB beside ruptures' KernelCPD and changeforest, on a population of simulated tables.

pip install changeforest
python examples/tables.py [--draws 40] [--quick]

Each table draws its own length, width, correlations, tails and memory. KernelCPD has standardised columns and a penalty
of log n, and changeforest its defaults, with a random forest. It is left out if it is not installed.
"""

import argparse
import importlib.util
import time

import numpy as np
import ruptures as rpt
from scipy.signal import lfilter

from scanb_plugins import ScanB

MARGIN = 0.05
"""A break is right within this share of the table's length."""


def kernel_cpd(table):
    return rpt.KernelCPD("rbf").fit((table - table.mean(axis=0)) / table.std(axis=0)).predict(pen=np.log(len(table)))


def forest(table):
    from changeforest import Control, changeforest

    return [*changeforest(table, "random_forest", "bs", Control(random_forest_n_jobs=1)).split_points(), len(table)]


def autoregression(shocks, root):
    return lfilter([(1 - root**2) ** 0.5], [1, -root], shocks, axis=0)


def beside(first, others):
    return np.column_stack([first, others[:, 1:]])


# Each turns standard noise into the noise of the other state.
CHANGES = {
    "One mean, by 1.5 sd": lambda rng, x: beside(x[:, 0] + 1.5, x),
    "All means, by 1.5 sd in all": lambda rng, x: x + 1.5 * rng.choice([-1, 1], x.shape[1]) / x.shape[1] ** 0.5,
    "One spread doubles": lambda rng, x: beside(2 * x[:, 0], x),
    "All spreads, by half": lambda rng, x: 1.5 * x,
    "One pair's correlation": lambda rng, x: beside(0.6 * x[:, 0] + 0.8 * x[:, 1], x),
    "One column gets two modes": lambda rng, x: beside(0.3 * x[:, 0] + 0.95 * rng.choice([-1, 1], len(x)), x),
    "One column's memory": lambda rng, x: beside(autoregression(x[:, 0], 0.8), x),
    "A vibration in one column": lambda rng, x: beside(0.6 * x[:, 0] + 1.13 * np.sin(np.arange(len(x))), x),
}


def draw(rng, change, dependent):
    """A table that goes back and forth between two states up to three times, and its breaks."""
    lengths = rng.integers(100, 500, rng.integers(2, 5))
    n, width = lengths.sum(), rng.choice([2, 3, 5, 10, 30, 100])
    shocks = rng.standard_t(5, (n, width)) * 0.6**0.5 if rng.random() < 0.3 else rng.normal(size=(n, width))
    loadings = rng.uniform(-0.7, 0.7, width) * (rng.random() < 0.5)
    table = autoregression(shocks * (1 - loadings**2) ** 0.5 + loadings * rng.normal(size=(n, 1)), 0.5 * dependent)
    if change is None:
        return table, []
    other = np.repeat(np.arange(len(lengths)) % 2 == rng.integers(2), lengths)
    table[other] = change(rng, table)[other]
    return table, lengths.cumsum()[:-1].tolist()


def score(found, truth, n):
    """The F1 of the breaks, or with no true one, whether there is any."""
    if not truth:
        return bool(found)
    hits = sum(any(abs(each - true) <= MARGIN * n for each in found) for true in truth)
    return 2 * min(hits, len(found)) / (len(found) + len(truth))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=40, help="tables for each change; five times as many have none")
    parser.add_argument("--quick", action="store_const", dest="draws", const=1, help="one draw, to see that it runs")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    methods = {"`ScanB`": ScanB().fit_predict, "`KernelCPD`": kernel_cpd}
    methods |= {"changeforest": forest} if importlib.util.find_spec("changeforest") else {}
    rng, seconds = np.random.default_rng(args.seed), dict.fromkeys(methods, 0.0)
    quiet = range(args.draws * 5 // 2)
    rows = {"False breaks, independent rows": [draw(rng, None, False) for _ in quiet]}
    rows |= {"False breaks, AR(1) of 0.5": [draw(rng, None, True) for _ in quiet]}
    rows |= {name: [draw(rng, each, k % 3 == 2) for k in range(args.draws)] for name, each in CHANGES.items()}
    print(f"| Tables | {' | '.join(methods)} |\n|---|{'---|' * len(methods)}")
    for name, cases in rows.items():
        means = []
        for method, search in methods.items():
            start = time.process_time()
            means.append(np.mean([score(search(table)[:-1], truth, len(table)) for table, truth in cases]))
            seconds[method] += time.process_time() - start
        print(f"| {name} | {' | '.join(f'{mean:.2f}' for mean in means)} |", flush=True)
    ratios = (f"{each / seconds['`KernelCPD`']:.1f}" for each in seconds.values())
    print(f"| Time over `KernelCPD`'s | {' | '.join(ratios)} |")


if __name__ == "__main__":
    main()
