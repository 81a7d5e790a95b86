"""`ScanBDrift`, as river's users meet it."""

import subprocess
import sys
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from river import datasets, drift, evaluate, forest, metrics, tree
from streams import loop, quiet, soon_after

from scanb_plugins import ScanBDrift, kernels


def shifted(levels=(0, 3, 0), length=400, columns=()):
    noise = np.random.default_rng(0).normal(size=(len(levels) * length, *columns))
    return (noise.T + np.repeat(levels, length)).T


OPTIONS = [
    {},
    {"standardize": False},
    {"lags": 2},
    {"block_size": 20},
    {"max_block_size": 16},
    *({"kernel": name} for name in ("rbf", "laplacian", "polynomial", "linear", "cosine")),
    {"kernel": kernels.RBF(bandwidth=2), "n_blocks": 3, "block_size": 15},
    {"n_blocks": 2, "max_block_size": 24},
    {"kernel": lambda a, b: np.exp(-abs(a[0] - b[0]))},
    {"kernel": lambda a, b: np.exp(-abs(a[0] - b[0])), "n_blocks": 2, "block_size": 15},
]


@pytest.mark.parametrize("options", OPTIONS)
def test_every_option_finds_both_changes_in_a_loop_or_a_batch(options):
    stream, one, many = shifted(columns=[2]), quiet(**options), quiet(**options)
    alarms = loop(one, stream)
    assert soon_after(alarms, 400, 800)
    assert many.update_many(stream) == alarms
    assert many.change_point == one.change_point == pytest.approx(800, abs=5)
    assert many.statistic == pytest.approx(one.statistic)


@given(st.lists(st.integers(0, 1200), max_size=6), st.sampled_from([np.array, list, iter, pd.Series, pl.Series]))
def test_batches_of_any_size_and_form_equal_the_loop(cuts, form):
    stream, detector, edges = shifted(), quiet(), [0, *sorted(cuts), 1200]
    found = [a + t for a, b in pairwise(edges) for t in detector.update_many(form(stream[a:b]))]
    assert found == loop(quiet(), stream.tolist())


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x * [1e150, 1e-150],
        lambda x: x + 1e9,
        lambda x: np.c_[x, np.zeros(len(x))],
        np.asfortranarray,
        pd.DataFrame,
        pl.DataFrame,
        lambda x: [
            dict(zip("ab", row, strict=True)) if t % 2 else {"b": row[1], "a": row[0]} for t, row in enumerate(x)
        ],
    ],
)
def test_the_form_of_the_input_does_not_matter(form):
    stream = shifted((0, 1, 0), columns=[2])
    assert quiet().update_many(form(stream)) == quiet().update_many(stream) != []


def test_the_statistic_the_warning_and_the_alarm():
    detector, seen = ScanBDrift(), []
    for x in shifted((0, 1.5)):
        detector.update(x)
        seen.append((detector.statistic, detector.threshold, detector.warning_detected, detector.drift_detected))
    assert seen[0] == (None, None, False, False)
    assert all(statistic is not None for statistic, *_ in seen[105:400])
    (alarm,) = [t for t, (*_, drifted) in enumerate(seen) if drifted]
    assert [t for t, (z, b, *_) in enumerate(seen) if z is not None and z > b] == [alarm]
    assert [warned for _, _, warned, _ in seen[alarm - 1 : alarm + 2]] == [True, False, False]
    assert seen[detector.change_point + 105][0] is not None  # the samples since the change count towards the warm-up


@pytest.mark.parametrize(
    ("after", "within"),
    [
        (lambda rng: 2.5 * rng.normal(size=300), 40),
        (lambda rng: 0.3 * rng.normal(size=300), 60),
        (lambda rng: rng.choice([-1, 1], 300) + 0.1 * rng.normal(size=300), 80),
    ],
)
def test_changes_of_scale_and_shape(after, within):
    rng = np.random.default_rng(1)
    assert soon_after(quiet().fit(rng.normal(size=1000)).update_many(after(rng)), 0, within=within)


def test_a_change_of_correlation_names_its_columns():
    stream, detector = shifted((0, 0), 600, [4]), quiet()
    stream[600:, 3] = stream[600:, 1]
    assert soon_after(detector.update_many(stream), 600, within=300)
    assert detector.contributions[1] + detector.contributions[3] > 0.6
    assert sum(detector.contributions.values()) == pytest.approx(1)


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_a_bandwidth_is_in_the_datas_own_units(unit):
    assert quiet(kernel=kernels.RBF(unit)).update_many(shifted() * unit) == quiet(kernel=kernels.RBF(1)).update_many(
        shifted()
    )


def test_an_object_that_the_kernel_refuses_is_not_kept():
    detector = quiet(kernel=lambda a, b: a @ b)
    detector.update(np.zeros(2))
    with pytest.raises(ValueError, match="mismatch"):
        detector.update(np.zeros(3))
    assert soon_after(detector.update_many(shifted(columns=[2])), 400, 800)


def test_spikes_are_no_change():
    stream = shifted([0], 3000)
    stream[250::211] = 1e300
    assert quiet().update_many(stream) == []


@pytest.mark.parametrize("options", [{}, {"kernel": "linear"}, {"n_blocks": 2}, {"kernel": lambda a, b: float(a == b)}])
def test_a_constant_stream_that_moves(options):
    assert soon_after(quiet(**options).update_many([7.0] * 500 + [7.5] * 50), 500, within=10)


def test_slow_drift_is_not_absorbed():
    stream = shifted([0], 20_000) + np.arange(20_000) / 20_000
    assert ScanBDrift(arl=1e5).update_many(stream)


def test_directions():
    assert soon_after(quiet(direction="up").update_many(shifted((0, -3, 0))), 800)
    assert soon_after(quiet(direction="down").update_many(shifted((0, -3, 0))), 400)
    with pytest.raises(ValueError, match="direction"):
        quiet(direction="up").update({"a": 1, "b": 2})


def test_a_kept_reference_reminds_and_falls_silent():
    reference = np.random.default_rng(1).normal(size=500)
    alarms = quiet(after_alarm="keep").fit(reference).update_many(shifted((0, 3, 0, 3)))
    assert [alarm // 400 for alarm in alarms] == [1] * 4 + [3] * 4
    assert min(np.diff(alarms)) > 100


def test_fit_starts_afresh_and_a_clone_is_blank():
    stream, detector = shifted(), quiet()
    detector.update_many(stream)
    assert detector.clone().update_many(stream) == quiet().update_many(stream)
    assert soon_after(detector.fit(stream[:400]).update_many(stream[390:450]), 10)
    assert detector.change_point == pytest.approx(10, abs=2)


def test_a_frame_as_reference_takes_dicts_rows_and_arrays():
    frame = pd.DataFrame(shifted((0, 2), columns=[2]) * [1, 100], columns=["z", "a"])
    later = frame[400:450]
    forms = later.to_dict("records"), [row for _, row in later.iterrows()], later.to_numpy()
    found = [loop(quiet().fit(frame[:400]), form) for form in forms]
    assert found[0] == found[1] == found[2] == quiet().fit(frame[:400]).update_many(later[["a", "z"]]) != []


@pytest.mark.parametrize(
    ("change", "key"),
    [
        (lambda row: row | {"city": "Oslo"}, "city"),
        (lambda row: row | {"paid": True}, "paid"),
        (lambda row: row | {"coupon": 1.0}, "coupon"),
        (lambda row: {key: value for key, value in row.items() if key != "price"}, "price"),
    ],
)
@pytest.mark.filterwarnings("ignore:Feature .id. is text")
@pytest.mark.parametrize("length", [300, 5000])
def test_categories_and_keys_that_come_and_go(change, key, length):
    rng, detector = np.random.default_rng(2), quiet()
    rows = [
        {"price": rng.normal(), "city": str(rng.choice(["Lima", "Pune"])), "paid": rng.random() < 0.3, "id": f"u{t}"}
        for t in range(length + 100)
    ]
    rows[length:] = map(change, rows[length:])
    assert soon_after(loop(detector, rows), length, within=70)
    assert max(detector.contributions, key=detector.contributions.get) == key
    assert quiet().update_many(rows) == loop(quiet(), rows)


@pytest.mark.parametrize("seed", range(6))
def test_one_key_with_two_categories(seed):
    cities = [*np.random.default_rng(seed).choice(["Lima", "Pune"], 300).tolist(), *["Lima"] * 100]
    assert soon_after(quiet().update_many([{"city": city} for city in cities]), 300, within=70)


def test_sparse_dicts_are_ordinary_and_the_keys_are_limited():
    rng, detector = np.random.default_rng(3), quiet()
    rows = [{f"w{word}": 1 for word in rng.zipf(1.5, rng.integers(4)) % 300} for _ in range(1500)]
    assert loop(detector, [{}, *rows]) == []
    before = detector.to_bytes()
    with pytest.raises(ValueError, match="1,000 keys"):
        detector.update(dict.fromkeys(range(1000), 1.0))
    assert detector.to_bytes() == before


def test_keys_that_have_gone_make_room():
    detector = quiet(after_alarm="keep").fit([{"x": x} for x in shifted([0], 100)])
    for batch in range(4):
        detector.update_many([{"x": 0.0, f"k{batch}.{t % 400}": 1.0} for t in range(400)] + [{"x": 0.0}] * 2000)
    assert len(detector.contributions) <= 1000


@pytest.mark.parametrize(
    ("good", "bad", "message"),
    [
        (0.5, float("nan"), "missing"),
        (0.5, None, "missing"),
        (0.5, -np.inf, "infinite"),
        (0.5, "0.5", "number"),
        (0.5, 10**400, "too large"),
        (0.5, [1, 2], "1 number"),
        (0.5, {"a": 1}, "dict"),
        ([1, 2], [[1, 2]], "update_many"),
        ([1, 2], [1, "b"], "column 1"),
        ({"a": 1}, {"b": 2, "a": None}, "'a'"),
        ({"a": 1}, {"b": 2, "when": pd.Timestamp("2024")}, "'when'"),
    ],
)
def test_a_refused_sample_changes_nothing(good, bad, message):
    detector = quiet()
    loop(detector, [good] * 120)
    before = detector.to_bytes()
    with pytest.raises((TypeError, ValueError), match=message):
        detector.update(bad)
    with pytest.raises((TypeError, ValueError)):
        detector.update_many([good, good, bad])
    assert detector.to_bytes() == before


def test_skipped_samples_keep_their_positions():
    stream, plain = shifted(), quiet()
    gappy = [x for value in stream.tolist() for x in (value, None)]
    one, many = quiet(missing="skip"), quiet(missing="skip")
    assert loop(one, gappy) == many.update_many(gappy) == [2 * alarm for alarm in plain.update_many(stream)]
    assert one.change_point == many.change_point == 2 * plain.change_point
    assert one.to_bytes() == many.to_bytes()


@pytest.mark.parametrize(
    "options",
    [
        {"arl": 1},
        {"arl": "high"},
        {"block_size": 1},
        {"block_size": 20, "max_block_size": 50},
        {"max_block_size": 10**9},
        {"n_blocks": 100, "block_size": 1000},
        {"direction": "left"},
        {"after_alarm": None},
        {"lags": -1},
        {"standardize": "yes"},
        {"seed": 0.5},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        ScanBDrift(**options)


def test_graphs():
    upper = np.triu(np.random.default_rng(4).random((260, 10, 10)) < np.repeat([0.2, 0.6], [220, 40])[:, None, None], 1)
    graphs = upper | upper.transpose(0, 2, 1)
    assert soon_after(loop(quiet(kernel="graph"), graphs), 220)


@pytest.mark.parametrize(
    "build",
    [
        lambda detector: drift.DriftRetrainingClassifier(tree.HoeffdingTreeClassifier(), detector),
        lambda detector: forest.ARFClassifier(3, drift_detector=detector, warning_detector=drift.NoDrift(), seed=0),
    ],
)
def test_classifiers_recover_from_drift(build):
    rows = [row for rule in (0, 2) for row in datasets.synth.STAGGER(rule, seed=rule).take(1500)]
    watched, blind = (
        evaluate.progressive_val_score(rows, build(detector), metrics.Accuracy()).get()
        for detector in (ScanBDrift(direction="up"), drift.binary.DDM(warm_start=10**9))
    )
    assert 1 - watched < (1 - blind) / 2


@pytest.mark.parametrize(
    "build",
    [
        lambda detector: forest.ARFRegressor(2, drift_detector=detector, warning_detector=detector.clone(), seed=0),
        lambda detector: forest.OXTRegressor(2, drift_detector=detector, warning_detector=detector.clone(), seed=0),
    ],
)
def test_regressors_recover_from_drift(build):
    """The target changes its sign. A detector that never fires is the control."""
    samples = np.random.default_rng(0).normal(size=(3000, 2)).tolist()
    rows = [({"x": x}, (10 + 3 * x) * (1 if t < 2000 else -1) + error) for t, (x, error) in enumerate(samples)]
    watched, blind = (
        evaluate.progressive_val_score(rows, build(detector), metrics.MAE()).get()
        for detector in (ScanBDrift(season=False), drift.NoDrift())
    )
    assert watched < 0.8 * blind


@pytest.mark.parametrize(("name", "other"), [("ScanBDrift", "ruptures"), ("ScanB", "river")])
def test_one_adapter_does_not_import_the_others_host(name, other):
    code = f"import sys; from scanb_plugins import {name}; sys.exit({other!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
