"""ScanB's accuracy on labelled series, beside ruptures' KernelCPD, both untuned.

python examples/segmentation.py FOLDER
python examples/segmentation.py --quick

FOLDER holds two files for each collection. NAME.npz has an (n, d) array for each series, with NaN for its gaps.
NAME.json maps each series' name to a list of label sets, each a list of breaks. docs/measured.md says where public
collections can be had. With --quick, the series that ship with river are used.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import ruptures as rpt
from river.drift import datasets

from scanb_plugins import ScanB, compare

PEER_SAMPLES = 10_000


def read(folder):
    """Each collection as a list of signals with their labels."""
    collections = {}
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as arrays:
            labelled = json.loads(path.with_suffix(".json").read_text())
            collections[path.stem] = [(filled(arrays[name]), labels) for name, labels in labelled.items()]
    return collections


def filled(signal):
    """KernelCPD takes no gaps, so both methods get them bridged by straight lines."""
    signal = signal.reshape(len(signal), -1).astype(float)
    for column in signal.T:
        gaps = np.isnan(column)
        column[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), column[~gaps])
    return signal


def from_river():
    sets = (datasets.RunLog(), datasets.Occupancy())
    return {"river": [(np.array([[*x.values()] for _, x in data]), [*data.annotations.values()]) for data in sets]}


def peer(signal, count=None):
    """KernelCPD's breaks at pen = log n, or with a count. A long signal is thinned to fit in memory."""
    n, stride = len(signal), 1 + (len(signal) - 1) // PEER_SAMPLES
    thin = (signal[::stride] - signal.mean(axis=0)) / np.maximum(signal.std(axis=0), 1e-300)
    algo = rpt.KernelCPD("rbf").fit(thin)
    ends = algo.predict(pen=np.log(len(thin))) if count is None else algo.predict(n_bkps=max(count, 1))
    return [*(stride * int(end) for end in ends[:-1]), n]


def scores(collection, signal, labels):
    """Covering, F1, covering with the count given, and seconds, each for ScanB and the peer."""
    count = int(np.median([len(breaks) for breaks in labels]))
    margin = 5 if collection in ("tcpd", "rtt") else min(max(len(signal) // 100, 10), 100)
    start, algo = time.process_time(), ScanB()
    ours, middle = algo.fit_predict(signal), time.process_time()
    free, end = (ours, peer(signal)), time.process_time()
    given = algo.predict(count), peer(signal, count)
    return [
        *(compare.covering(labels, ends) for ends in free),
        *(compare.f1(labels, ends, margin=margin) for ends in free),
        *(compare.covering(labels, ends) if count else np.nan for ends in given),
        middle - start,
        end - middle,
    ]


def show(name, count, row):
    pairs = " | ".join(f"{ours:.3f} / {theirs:.3f}" for ours, theirs in row[:6].reshape(3, 2))
    print(f"| {name} | {count} | {pairs} | {row[6] / row[7]:.1f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("folder", nargs="?", type=Path)
    source.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    collections = from_river() if args.quick else read(args.folder)
    if not collections:
        parser.error(f"{args.folder} holds no .npz file")
    print("ScanB / KernelCPD\n\n| Collection | Series | Covering | F1 | Covering, count given | Time ratio |")
    print("|" + "---|" * 6)
    means = []
    for name, series in collections.items():
        means.append(np.nanmean([scores(name, *one) for one in series], axis=0))
        show(name, len(series), means[-1])
    show("mean", "", np.mean(means, axis=0))


if __name__ == "__main__":
    main()
