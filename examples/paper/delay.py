"""Online delay against a Shewhart chart of Hotelling's T², at an ARL of 5,000 (the paper's Table 3).

The first table counts as the paper does: from the first block that lies wholly after the change, over the runs that
raise an alarm within 50 steps. The second counts from the change itself, with both tuned to the same true ARL, and
the defaults as they come.
"""

import numpy as np
from _common import PAPER, command_line, laplace, mixture, normal, show

from scanb_plugins import ScanBDrift, compare

BLOCK, REFERENCE, STEPS = 20, 2000, 50
WIDE, NARROW = normal(20), normal(1)
CASES = {
    "1: mean 0.3": (WIDE, normal(20, 0.3)),
    "2: five variances 2": (WIDE, normal(20, 0, np.repeat([2, 1], [5, 15]))),
    "3: all variances 2": (WIDE, normal(20, 0, 2)),
    "4: to mixture": (WIDE, mixture(20)),
    "5: to Laplace": (NARROW, laplace),
}


def main():
    args = command_line(__doc__).parse_args()
    arl, runs, reference, cases = 5000, 100, REFERENCE, CASES
    if args.quick:
        arl, runs, reference, cases = 200, 2, 120, dict(list(CASES.items())[:1])
    theorem = ScanBDrift(arl=arl, block_size=BLOCK, **PAPER)
    detectors = {
        "Scan B": (lambda v: ScanBDrift(arl=v, block_size=BLOCK, **PAPER), (arl, 1e12)),
        "Hotelling": (lambda v: compare.HotellingChart(v, window_size=BLOCK), (5, 100)),
        "defaults": ScanBDrift(arl=arl),
    }
    if args.quick:
        detectors["Scan B"] = theorem  # tuning it is the slow part
    options = {"runs": runs, "reference": reference, "seed": args.seed}
    matched = compare.delay_table(detectors, cases, arl=arl, change_at=100, progress=not args.quick, **options)

    limits = {row["scenario"]: row["setting"] for row in matched if row["detector"] == "Hotelling"}
    rows = []
    for case, (before, after) in cases.items():
        for name, detector in (("Scan B", theorem), ("Hotelling", detectors["Hotelling"][0](limits[case]))):
            rng = np.random.default_rng(args.seed)
            steps = [steps_to_alarm(detector, before(rng, reference), after, rng) for _ in range(2 * runs)]
            found = [step for step in steps if step]
            delay = float(np.mean(found)) if found else None
            rows.append({"scenario": case, "detector": name, "delay": delay, "detected": len(found) / len(steps)})
    show("As the paper counts (paper: Scan B 4.20, 9.10, 1.00, 23.38, 23.03; Hotelling 2.47, 25.46, 1.27, -, -)", rows)
    laws = {"N(0, I20)": WIDE, "N(0, 1)": NARROW}
    rows = [{"law": name, "arl": compare.run_length(theorem, law, **options)} for name, law in laws.items()]
    show(f"What Theorem 4.2's threshold gives when {arl:,} is asked", rows)
    show("From the change, at the same true ARL; a miss counts as 500", matched)


def steps_to_alarm(detector, reference, after, rng):
    """1 for an alarm by the time that the block is full of changed samples, and None for no alarm."""
    alarms = compare.trace(detector.clone().fit(reference), after(rng, BLOCK - 1 + STEPS)).alarms
    return max(alarms[0] - BLOCK + 2, 1) if alarms else None


if __name__ == "__main__":
    main()
