"""How river's learners score on drifting streams with `ScanBDrift`, and their time, beside their default detector."""

import argparse
import time
import warnings

import numpy as np
from river import datasets, drift, ensemble, evaluate, forest, metrics, rules, tree

from scanb_plugins import ScanBDrift, ScanBWarning

ONE, TWO, SPLIT = ("drift_detector",), ("drift_detector", "warning_detector"), ("change_detector",)
CLASSIFIERS = {
    "DriftRetrainingClassifier": (
        lambda seed, **d: drift.DriftRetrainingClassifier(tree.HoeffdingTreeClassifier(), **d),
        ONE,
    ),
    "HoeffdingAdaptiveTreeClassifier": (tree.HoeffdingAdaptiveTreeClassifier, ONE),
    "LASTClassifier": (lambda seed, **d: tree.LASTClassifier(**d), SPLIT),
    "ARFClassifier": (lambda **d: forest.ARFClassifier(3, **d), TWO),
    "SRPClassifier": (lambda **d: ensemble.SRPClassifier(n_models=3, **d), TWO),
}
REGRESSORS = {
    "HoeffdingAdaptiveTreeRegressor": (tree.HoeffdingAdaptiveTreeRegressor, ONE),
    "AMRules": (lambda seed, **d: rules.AMRules(**d), ONE),
    "ARFRegressor": (lambda **d: forest.ARFRegressor(3, **d), TWO),
    "SRPRegressor": (lambda **d: ensemble.SRPRegressor(n_models=3, **d), TWO),
    "OXTRegressor": (lambda **d: forest.OXTRegressor(3, **d), TWO),
}
SIGNED = {"ARFRegressor"}
"""These feed signed errors, which get worse in either direction."""


def labels(seed, length):
    """The three STAGGER concepts in turn."""
    return [row for rule in range(3) for row in datasets.synth.STAGGER(rule, seed=3 * seed + rule).take(length)]


def targets(seed, length):
    """A linear target of three features, whose weights are drawn again twice."""
    rng, rows = np.random.default_rng(seed), []
    for weights in rng.normal(0, 3, (3, 3)):
        rows += [(dict(enumerate(x.tolist())), float(x @ weights + rng.normal())) for x in rng.normal(size=(length, 3))]
    return rows


def run(model, rows, metric):
    """The learner's score, and its processor time."""
    start = time.process_time()
    return evaluate.progressive_val_score(rows, model, metric()).get(), time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a smoke test")
    parser.add_argument("--only", default="", help="the learners whose name holds this text")
    args = parser.parse_args()
    seeds, length = (1, 50) if args.quick else (4, 1500)
    warnings.simplefilter("ignore", ScanBWarning)
    ScanBDrift().update(0.0)  # compiling is paid once in a process, and is left out
    print("| Learner | Measure | Default detector | `ScanBDrift` | Time ratio |")
    print("|---|---|---|---|---|")
    for learners, stream, metric in (CLASSIFIERS, labels, metrics.Accuracy), (REGRESSORS, targets, metrics.MAE):
        for name, (build, slots) in learners.items():
            if args.only not in name:
                continue
            results, direction = np.zeros((2, 2)), "both" if name in SIGNED else "up"
            for seed in range(seeds):
                arls = zip(slots, (10_000, 1_000), strict=False)
                models = build(seed=seed), build(seed=seed, **{s: ScanBDrift(a, direction=direction) for s, a in arls})
                results += [run(model, stream(seed, length), metric) for model in models]
            (theirs, plain), (ours, taken) = results / seeds
            cells = name, metric.__name__, f"{theirs:.3f}", f"{ours:.3f}", f"{taken / plain:.2f}"
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
