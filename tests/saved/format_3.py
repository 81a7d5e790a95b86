"""The data behind the files in `format-3/`, and the script that writes them. Once released, never write them again.

Each detector is saved during an outage, with its alarm open.
"""

import pickle
from pathlib import Path

import numpy as np
from format_2 import DAY, HOURS, SWING
from released import DICTS, noise

from scanb_plugins import ScanBDrift

FOLDER = Path(__file__).with_name("format-3")
START, TAKEN, END = 350, 380, 400
PRICES = 100 + noise(500) + SWING - 60 * ((np.arange(500) >= START) & (np.arange(500) < END))
ORDERS = [row | {"price": price} for row, price in zip(DICTS, PRICES.tolist(), strict=True)]

# name: the options, the stream, and its times
DETECTORS = {
    "number": ({"min_size": 3}, PRICES, None),
    "table": ({"season": DAY, "min_effect": {"price": "20%"}}, ORDERS, HOURS),
}

if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, (options, stream, times) in DETECTORS.items():
        detector = ScanBDrift(arl=1e6, **options)
        assert len(detector.update_many(stream[:TAKEN], times and times[:TAKEN])) == 1
        (FOLDER / f"drift-{name}.pickle").write_bytes(pickle.dumps(detector))
        (FOLDER / f"drift-{name}.bin").write_bytes(detector.to_bytes())
