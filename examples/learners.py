"""How river's learners score on real drifting streams with `ErrorDrift`, and their time, beside their own detectors.

Each CSV file in the folder is a stream of numbers, whose last column is the label. The regressors predict the feature
with most distinct values from the others. `--synthetic` takes river's own generators in their place.
"""

import argparse
import time
from itertools import product
from pathlib import Path

import numpy as np
from river import datasets, drift, ensemble, evaluate, forest, metrics, naive_bayes, rules, stream, tree

from scanb_plugins import ErrorDrift

SEEDS = 4
"""A regressor's score differs by a quarter from one seed to the next, so it is a mean over several."""
ONE, TWO = {"drift_detector": 1}, {"drift_detector": 1, "warning_detector": 0.1}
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


def synthetic(seed):
    """Three of river's generators, each with an abrupt change of concept every 2,500 rows."""
    synth = datasets.synth
    concepts = (
        lambda k: synth.SEA(k, noise=0.1, seed=seed + k),
        lambda k: synth.Agrawal(k, perturbation=0.05, seed=seed + k),
        lambda k: synth.Sine(k, seed=seed + k),
    )
    return [[row for k in range(3) for row in concept(k).take(2_500)] for concept in concepts]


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
    parser.add_argument("--synthetic", action="store_true", help="the classifiers alone, on river's generators")
    parser.add_argument("--arl", type=float, default=1_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--regressors", action="store_true", help="the regressors alone")
    args = parser.parse_args()
    streams = [read(path) for path in sorted(args.folder.glob("*.csv"))] if args.folder else [list(datasets.Phishing())]
    streams = synthetic(args.seed) if args.synthetic else streams
    if not streams:
        parser.error(f"{args.folder} has no CSV file")
    streams = [rows[: 60 if args.quick else None] for rows in streams]
    print("| Learner | Measure | Own detector | `ErrorDrift` | Time ratio |\n|---|---|---|---|---|")
    kinds = (
        (CLASSIFIERS, list, metrics.Accuracy, 1),
        (REGRESSORS, as_regression, metrics.MAE, 1 if args.quick else SEEDS),
    )
    for learners, prepared, metric, seeds in kinds[args.regressors : 1 if args.synthetic else 2]:
        for name, (build, slots) in learners.items():
            results = np.zeros((2, 2))
            for rows, seed in product(map(prepared, streams), range(args.seed, args.seed + seeds)):
                ours = {slot: ErrorDrift(share * args.arl) for slot, share in slots.items()}
                results += [run(build(seed=seed, **detectors), rows, metric) for detectors in ({}, ours)]
            (theirs, plain), (score, taken) = results / len(streams) / seeds
            print(f"| {name} | {metric.__name__} | {theirs:.3f} | {score:.3f} | {taken / plain:.2f} |", flush=True)


if __name__ == "__main__":
    main()
