"""The data behind the files in `format-3/`, and the script that wrote them at f34385f. Never write them again.

Each detector is saved during an outage, with its alarm open.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import polars as pl
from format_2 import DAY, HOURS, SWING, save_checkpoint
from released import DICTS, NUMBERS, TWICE, noise

from scanb_plugins import CostScanB, ErrorDrift, ScanB, ScanBDrift, kernels

FOLDER = Path(__file__).with_name("format-3")
START, TAKEN, END = 350, 380, 400
OUTAGE = (np.arange(500) >= START) & (np.arange(500) < END)
PRICES = 100 + noise(500) + SWING - 60 * OUTAGE
ORDERS = [row | {"price": price} for row, price in zip(DICTS, PRICES.tolist(), strict=True)]
HEAT, VISITS = noise(500, 246_813_579), np.rint(2_000 + 400 * noise(500, 135_792_468))
DRIVEN = [{"price": x, "heat": heat} for x, heat in zip((PRICES + 20 * HEAT).tolist(), HEAT.tolist(), strict=True)]
SALES = np.rint(VISITS * (0.3 + 0.01 * (noise(500) + SWING) - 0.15 * OUTAGE))
COUNTED = [{"sales": x, "visits": visits} for x, visits in zip(SALES.tolist(), VISITS.tolist(), strict=True)]
POLARS = pl.DataFrame({"at": HOURS, "price": TWICE + SWING, "city": [row["city"] for row in DICTS]})

# name: the options, the stream, and its times
DETECTORS = {
    "number": ({"min_size": 3}, PRICES, None),
    "table": ({"season": DAY, "min_effect": {"price": "20%"}}, ORDERS, HOURS),
    "drivers": ({"season": DAY, "exog": "heat"}, DRIVEN, HOURS),
    "exposure": ({"season": DAY, "exposure": "visits"}, COUNTED, HOURS),
}
# name: the errors, which rise at `END`. Each detector is saved a few samples after that, before its drift.
ERRORS = {"mistakes": (NUMBERS > 1.3).tolist(), "losses": np.abs(NUMBERS).tolist()}
RISING = END + 2
# name: the options, and the arguments of `fit`
SEGMENTERS = {
    "polars": ({}, (POLARS, "at")),
    "drivers": ({"exog": "heat"}, (DRIVEN, HOURS)),
    "exposure": ({"exposure": "visits"}, (COUNTED, HOURS)),
}


def _save(name, thing):
    (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(thing))


def _save_objects():
    for name, (options, stream, times) in DETECTORS.items():
        detector = ScanBDrift(arl=1e6, **options)
        assert len(detector.update_many(stream[:TAKEN], times and times[:TAKEN])) == 1
        _save(f"drift-{name}", detector)
        (FOLDER / f"drift-{name}.bin").write_bytes(detector.to_bytes())
    for name, errors in ERRORS.items():
        detector = ErrorDrift(arl=100_000)
        for error in errors[:RISING]:
            detector.update(error)
            assert not detector.drift_detected
        _save(f"error-drift-{name}", detector)
    for name, (options, data) in SEGMENTERS.items():
        algo = ScanB(alpha=0.001, **options).fit(*data)
        algo.predict()
        _save(f"scanb-{name}", algo)
    _save("cost-new", CostScanB(kernels.RBF(gamma=0.5)))
    _save("cost-default", ScanB(min_effect="5%").fit(TWICE).cost)
    _save("cost-callable", ScanB(kernel=np.dot).fit(TWICE[:60, None]).cost)
    _save("cost-fitted", CostScanB("linear").fit(TWICE))
    _save("cost-lent", ScanB("l2", width=40).fit(POLARS.drop("city"), "at").cost)


if __name__ == "__main__":
    save_checkpoint(FOLDER) if sys.argv[1:] == ["spark"] else _save_objects()
