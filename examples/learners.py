"""How river's learners score on real drifting streams with `ErrorDrift`, and their time, beside their own detectors.

Each CSV file in the folder is a stream of numbers, whose last column is the label. The regressors predict the feature
with most distinct values from the others.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from river import datasets, drift, ensemble, evaluate, forest, metrics, naive_bayes, rules, stream, tree

from scanb_plugins import ErrorDrift

ONE, TWO = {"drift_detector": 1_000}, {"drift_detector": 1_000, "warning_detector": 100}
CLASSIFIERS = {
    "DriftRetrainingClassifier": (
        lambda seed, **d: drift.DriftRetrainingClassifier(naive_bayes.GaussianNB(), **d),
        ONE,
    ),
    "HoeffdingAdaptiveTreeClassifier": (tree.HoeffdingAdaptiveTreeClassifier, ONE),
    "ARFClassifier": (forest.ARFClassifier, TWO),
    "SRPClassifier": (lambda **d: ensemble.SRPClassifier(n_models=3, **d), TWO),
}
REGRESSORS = {
    "HoeffdingAdaptiveTreeRegressor": (tree.HoeffdingAdaptiveTreeRegressor, ONE),
    "AMRules": (lambda seed, **d: rules.AMRules(**d), ONE),
    "ARFRegressor": (lambda **d: forest.ARFRegressor(3, **d), TWO),
    "SRPRegressor": (lambda **d: ensemble.SRPRegressor(n_models=3, **d), TWO),
    "OXTRegressor": (lambda **d: forest.OXTRegressor(3, **d), TWO),
}


def read(path):
    rows = [list(x.values()) for x, _ in stream.iter_csv(path)]
    return [(dict(enumerate(map(float, row[:-1]))), row[-1]) for row in rows]


def as_regression(rows):
    """Standardised features, and one of them as the target."""
    values = np.array([list(x.values()) for x, _ in rows])
    values = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-12)
    values = values[:, np.argsort([len(np.unique(column)) for column in values.T], kind="stable")]
    return [(dict(enumerate(row[:-1])), row[-1]) for row in values.tolist()]


def run(model, rows, metric):
    """The learner's score, tested and then trained on each row, and its processor time."""
    start = time.process_time()
    return evaluate.progressive_val_score(rows, model, metric()).get(), time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="by default, river's own Phishing stands in")
    parser.add_argument("--quick", action="store_true", help="a smoke test")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    streams = [read(path) for path in sorted(args.folder.glob("*.csv"))] if args.folder else [list(datasets.Phishing())]
    if not streams:
        parser.error(f"{args.folder} has no CSV file")
    streams = [rows[: 60 if args.quick else None] for rows in streams]
    print("| Learner | Measure | Own detector | `ErrorDrift` | Time ratio |\n|---|---|---|---|---|")
    for learners, prepared, metric in (CLASSIFIERS, list, metrics.Accuracy), (REGRESSORS, as_regression, metrics.MAE):
        for name, (build, slots) in learners.items():
            results = np.zeros((2, 2))
            for rows in map(prepared, streams):
                ours = {slot: ErrorDrift(arl) for slot, arl in slots.items()}
                results += [run(build(seed=args.seed, **detectors), rows, metric) for detectors in ({}, ours)]
            (theirs, plain), (score, taken) = results / len(streams)
            print(f"| {name} | {metric.__name__} | {theirs:.3f} | {score:.3f} | {taken / plain:.2f} |", flush=True)


if __name__ == "__main__":
    main()
