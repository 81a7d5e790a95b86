"""Saving a detector, and opening what was saved."""

import copy
import hashlib
import pickle
from datetime import datetime, timedelta
from operator import itemgetter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from streams import restored

from scanb_plugins import ScanBDrift, kernels

SAVED = Path(__file__).parents[1] / "saved"
STREAM = lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=9000)) + 5 * (np.arange(9000) >= 8500)


def trace(detector, samples):
    return [(detector.update(x), detector.statistic, detector.warning_detected, detector.change_point) for x in samples]


def orders(start, stop):
    """The stream behind the saved files, from arithmetic alone. The price rises at sample 400."""
    rows, state = [], 1
    for t in range(stop):
        state = state * 48271 % 2147483647
        rows.append({"price": state % 1009 / 1009 + 2 * (t >= 400), "city": "ABC"[state // 1009 % 3], ("tag", 1): True})
    return rows[start:]


@pytest.mark.parametrize("cut", [0, 50, 101, 230, 8400, 8503, 8520])
@pytest.mark.parametrize("duplicate", [restored, lambda detector: pickle.loads(pickle.dumps(detector)), copy.deepcopy])
def test_a_restored_detector_continues_bit_for_bit(cut, duplicate):
    detector = ScanBDrift(arl=1e7)
    detector.update_many(STREAM[:cut])
    twin = duplicate(detector)
    assert (twin.statistic, twin.threshold, twin.change_point) == (
        detector.statistic,
        detector.threshold,
        detector.change_point,
    )
    assert trace(twin, STREAM[cut : cut + 400]) == trace(detector, STREAM[cut : cut + 400])
    assert twin.to_bytes() == detector.to_bytes()


@pytest.mark.parametrize(
    "options",
    [
        {"after_alarm": "keep"},
        {"after_alarm": "keep", "n_blocks": 3, "block_size": 10, "kernel": kernels.RBF(gamma=0.5)},
        {"arl": 300, "direction": "up", "lags": 1, "seed": None},
    ],
)
def test_saving_after_every_batch_changes_nothing(options):
    detector = ScanBDrift(**{"arl": 1e7} | options).fit(STREAM[:300])
    twin = restored(detector)
    for batch in np.array_split(STREAM[5000:], 17):
        twin = restored(twin)
        assert twin.update_many(batch) == detector.update_many(batch)
        assert twin.statistic == detector.statistic


def test_the_state_is_bounded():
    rng, detector = np.random.default_rng(1), ScanBDrift(arl=1e12)
    detector.update_many(rng.normal(size=200_000))
    assert len(detector.to_bytes()) < 320_000
    assert len(ScanBDrift().fit(rng.normal(size=200_000)).to_bytes()) < 420_000


def test_river_does_not_count_the_compiler_in_its_memory():
    """River counts each array twice. The compiler's objects come to 3 MB."""
    assert ScanBDrift().fit(STREAM[:1000])._raw_memory_usage < 1e6


@pytest.mark.parametrize(("name", "load"), [("format-1.bin", ScanBDrift.from_bytes), ("format-1.pickle", pickle.loads)])
def test_format_1_opens(name, load):
    """Both files hold `ScanBDrift(arl=1e6, missing="skip")` after `orders(0, 350)`. Never write them again."""
    detector = load((SAVED / name).read_bytes())
    assert (detector.arl, detector.missing, detector.trend, detector.season) == (1e6, "skip", False, False)
    (alarm,) = detector.update_many(orders(350, 450))
    assert 50 <= alarm < 80
    assert detector.change_point == pytest.approx(400, abs=5)
    assert detector.contributions.keys() == {"price", "city", ("tag", 1)}
    assert max(detector.contributions, key=detector.contributions.get) == "price"


def hourly(start, stop):
    """`orders` by the hour, with a daily swing in the price that is larger than its rise. Also their times."""
    rows = [row | {"price": row["price"] + abs(t % 24 - 12)} for t, row in enumerate(orders(start, stop), start)]
    return rows, [datetime(2025, 1, 1) + timedelta(hours=t) for t in range(start, stop)]


@pytest.mark.parametrize(("name", "load"), [("format-2.bin", ScanBDrift.from_bytes), ("format-2.pickle", pickle.loads)])
def test_format_2_opens(name, load):
    """Both hold `ScanBDrift(1e6, season=DAY, min_effect="5%")` after `hourly(0, 350)`. Never write them again."""
    detector = load((SAVED / name).read_bytes())
    assert (detector.season, detector.seasons_, detector.min_effect) == (timedelta(days=1), (24,), "5%")
    (alarm,) = detector.update_many(*hourly(350, 450))
    assert 50 <= alarm < 60
    assert (detector.alarm.column, detector.alarm.time) == ("price", hourly(350, 450)[1][alarm])
    assert detector.alarm.after - detector.alarm.before == pytest.approx(2, abs=0.4)


@pytest.mark.parametrize(
    ("name", "load", "sample"),
    [
        ("method-3-table.bin", ScanBDrift.from_bytes, dict),
        ("method-3-number.pickle", pickle.loads, itemgetter("price")),
    ],
)
def test_a_model_with_no_pairs_opens_with_all_that_it_had_learned(name, load, sample):
    """Both hold `ScanBDrift(1e6)` after `orders(0, 380)`, whole or the price alone. Never write them again."""
    detector, rows = load((SAVED / name).read_bytes()), [sample(row) for row in orders(0, 450)]
    twin = ScanBDrift(1e6)
    twin.update_many(rows[:380])
    assert detector.warmup_left == 0
    assert detector.update_many(rows[380:]) == twin.update_many(rows[380:]) != []
    assert detector.alarm.statistic == pytest.approx(twin.alarm.statistic)
    assert detector.change_point == pytest.approx(400, abs=5)


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_damage_anywhere_is_refused(where, truncated):
    data = bytearray((SAVED / "format-1.bin").read_bytes())
    at = int(where * len(data))
    data[at] ^= 1
    with pytest.raises(ValueError, match=r"damaged|format"):
        ScanBDrift.from_bytes(data[:at] if truncated else data)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"SCNB\x01", b"SCNB\x05", "upgrade"),
        (b'["count",350]', b'["count",999]', "do not agree"),
        (b'["<f8",350,3]', b'["<f8",950,9]', "damaged"),
        (b'["lags",0]', b'["logs",0]', "damaged"),
    ],
)
def test_a_good_checksum_does_not_excuse_the_content(old, new, message):
    body = (SAVED / "format-1.bin").read_bytes()[:-32].replace(old, new)
    with pytest.raises(ValueError, match=message):
        ScanBDrift.from_bytes(body + hashlib.sha256(body).digest())


def test_oversized_state_is_refused():
    with pytest.raises(ValueError, match="too large"):
        ScanBDrift.from_bytes(bytes(2**29 + 1))


def same(a, b):
    return float(a == b)


def test_objects_can_be_pickled_but_have_no_bytes():
    words = list(np.random.default_rng(2).choice(["ash", "elm"], 200)) + ["oak"] * 30
    detector = ScanBDrift(kernel=same)
    detector.update_many(words[:150])
    assert pickle.loads(pickle.dumps(detector)).update_many(words[150:]) == detector.update_many(words[150:]) != []
    with pytest.raises(TypeError, match="callable"):
        detector.to_bytes()
