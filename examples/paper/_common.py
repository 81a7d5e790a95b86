"""What the scripts share: the paper's settings, its laws, and the command line."""

import argparse
import math

import numpy as np

from scanb_plugins import compare, kernels
from scanb_plugins.core.kernel.blocks import block_spectrum, block_statistics
from scanb_plugins.core.null.law import variance
from scanb_plugins.core.similarity.kernels import fit_kernel

# The paper's statistic and its theorems, with none of this package's additions.
PAPER = {"n_blocks": 5, "kernel": "rbf", "calibration": "gaussian", "dependence": "none", "standardize": False}


def command_line(description):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a few runs: shows that it works, and measures nothing")
    parser.add_argument("--seed", type=int, default=0)
    return parser


def show(title, rows):
    print(f"\n{title}\n{rows if isinstance(rows, compare.Table) else compare.Table(rows)}", flush=True)


def statistic(reference, stream, block_size, n_blocks=5, scale=1.0):
    """The paper's online statistic after each sample, for an RBF kernel at `scale` times the median distance.

    `ScanBDrift` computes the same, but starts again at an alarm. An ROC curve or a simulated threshold needs the
    whole path, so this goes to the package's core, which is not part of its public interface.
    """
    reference, stream = (np.reshape(x, (len(x), -1)).astype(float) for x in (reference, stream))
    similarity = fit_kernel(kernels.RBF(scale=scale), reference)
    spectrum = block_spectrum(similarity, reference, np.random.default_rng(0))
    if spectrum is None:
        raise SystemExit("a reference is constant, so the paper's statistic has no variance")
    partners = np.resize(np.random.default_rng(0).permutation(len(reference)), (len(stream), n_blocks))
    path = block_statistics(similarity, stream, reference, partners, np.zeros(block_size + 1))[:, -1]
    path[: block_size - 1] = np.nan
    return path / np.sqrt(variance(spectrum, np.array(block_size), n_blocks))


def simulated_threshold(law, arl, length, reference, rng, **options):
    """The threshold for an ARL, from about `length` samples of the statistic with no change.

    The time to an alarm is nearly exponential, so a stretch of m samples stays below that threshold with a chance of
    exp(−m / ARL). Every ten stretches have a new reference.
    """
    block, stretch = options["block_size"], min(1000, length // 10)
    peaks = []
    for _ in range(length // (10 * stretch)):
        curve = statistic(law(rng, reference), law(rng, block + 10 * stretch), **options)
        peaks += list(curve[block:].reshape(10, stretch).max(axis=1))
    return np.quantile(peaks, np.exp(-stretch / arl))


def normal(d, mean=0.0, variances=1.0):
    return lambda rng, n: mean + np.sqrt(variances) * rng.normal(size=(n, d))


def mixture(d):
    """0.3 N(0, I) + 0.7 N(0, 0.1 I)."""
    return lambda rng, n: np.sqrt(rng.choice([1, 0.1], (n, 1), p=[0.3, 0.7])) * rng.normal(size=(n, d))


def laplace(rng, n):
    return rng.laplace(0, math.sqrt(0.5), (n, 1))


def random_graphs(nodes, p, community=0, p_inside=0.0):
    """Adjacency matrices of Erdős-Rényi graphs, whose first `community` nodes are joined with `p_inside`."""
    chances = np.full((nodes, nodes), p)
    chances[:community, :community] = p_inside

    def law(rng, n):
        upper = np.triu(rng.random((n, nodes, nodes)) < chances, 1)
        return (upper | upper.mT).astype(float)

    return law
