"""A pickle names only public classes, so that the private ones are free to change."""

import io
import pickle
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import ruptures as rpt
from river import drift

import scanb_plugins as s
from scanb_plugins import compare, kernels

X = np.random.default_rng(0).normal(np.repeat([0, 8, 0], [150, 20, 130]))
X[40] = 30
COLUMNS = {
    "at": [datetime(2025, 1, 1) + timedelta(hours=hour) for hour in range(300)],
    "x": X,
    "shop": ["a", "b", "b"] * 100,
}
PUBLIC = {"scanb_plugins", *(f"scanb_plugins.{name}" for name in ("compare", "kernels", "river", "ruptures"))}


def searched(form=pd.DataFrame, **options):
    algo = s.ScanB(**options).fit(form(COLUMNS), "at")
    algo.predict()
    return algo


def fed(detector, samples=X):
    for x in samples:
        detector.update(x)
    return detector


def monitor():
    step = s.DriftMonitor()
    for x in X:
        step.learn_one({"x": x})
    return step


OBJECTS = {
    "pandas": searched,
    "polars": lambda: searched(pl.DataFrame, min_effect="5%"),
    "arrow": lambda: searched(pa.table, kernel=kernels.RBF(bandwidth=2.0)),
    "records": lambda: [(algo := searched(pl.DataFrame)).changes(), algo.episodes(), algo.spikes(), algo.segments()],
    "a new cost": s.CostScanB,
    "a fitted cost": lambda: s.CostScanB("laplacian").fit(X),
    "a lent cost": lambda: searched(pl.DataFrame, min_effect="5%").cost,
    "a lent cost of ruptures": lambda: s.ScanB("mahalanobis").fit(X).cost,
    "a search with our cost": lambda: rpt.Binseg(custom_cost=s.CostScanB()).fit(X),
    "a fleet": lambda: s.segment_many({"a": X}, t=pl.Series(COLUMNS["at"])),
    "a test": lambda: s.scan_test(X[:100], X[100:170]),
    "a stream": lambda: [detector := fed(s.ScanBDrift(min_effect="5%")), detector.alarm],
    "errors": lambda: fed(s.ErrorDrift(), X > 1),
    "losses": lambda: fed(s.ErrorDrift()),
    "a monitor": monitor,
    "a trace": lambda: compare.trace(s.ScanBDrift(), pl.DataFrame(COLUMNS).drop("shop"), t="at"),
    "a table": lambda: compare.replay({"ADWIN": drift.ADWIN()}, X, changes=[150], within=20),
    "the baselines": lambda: [
        compare.Hotelling().fit(X),
        compare.GaussianGLR().fit(X),
        fed(compare.HotellingChart(20)),
    ],
}


class Names(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("narwhals")
        assert not module.startswith("scanb_plugins") or (module in PUBLIC and not name.startswith("_")), (module, name)
        return super().find_class(module, name)


@pytest.mark.parametrize("name", OBJECTS)
def test_a_pickle_names_no_private_class(name):
    Names(io.BytesIO(pickle.dumps(OBJECTS[name]()))).load()


def test_a_restored_cost_measures_the_same():
    cost = s.ScanB("rbf", lags=1, standardize=False).fit(np.c_[X, 9 * X[::-1]]).cost
    assert (
        pickle.loads(pickle.dumps(cost)).error(100, 200) == cost.error(100, 200) != s.CostScanB().fit(X).error(100, 200)
    )


def test_ruptures_lists_only_our_public_cost():
    assert [each for each in rpt.base.BaseCost.__subclasses__() if "scanb" in each.__module__] == [s.CostScanB]
