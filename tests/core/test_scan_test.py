"""The offline test, and the rules for input that every detector shares."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from scanb_plugins import ScanBWarning, kernels, scan_test

RNG = np.random.default_rng(0)
REFERENCE = RNG.normal(size=(300, 2))
SAMPLE = RNG.normal(size=(60, 2)) + 3 * (np.arange(60) >= 40)[:, None]


def result(reference=REFERENCE, sample=SAMPLE, **options):
    return scan_test(reference, sample, **options)


@pytest.mark.parametrize("n_blocks", [None, 3])
@pytest.mark.parametrize("kernel", [None, "rbf", "laplacian", "polynomial", "linear", "cosine", lambda a, b: a @ b])
def test_every_kernel_finds_the_change(kernel, n_blocks):
    found = result(kernel=kernel, n_blocks=n_blocks)
    assert found.pvalue < 1e-3
    assert found.change_point == pytest.approx(40, abs=3)
    assert found.scores.shape == (60,)
    assert found.scores[found.change_point] == found.statistic == found.scores.max()


@pytest.mark.parametrize("calibration", ["spectral", "skewness", "gaussian"])
def test_the_threshold_and_the_pvalue_agree(calibration):
    found = result(sample=SAMPLE[:40] + 0.4, calibration=calibration)
    again = result(sample=SAMPLE[:40] + 0.4, calibration=calibration, alpha=found.pvalue)
    assert again.threshold == pytest.approx(found.statistic)


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        pd.DataFrame,
        pl.DataFrame,
        lambda x: pd.DataFrame(x).convert_dtypes(),
        lambda x: (tuple(row) for row in x),
        lambda x: x * [1e150, 1e-150],
        lambda x: np.c_[x, np.ones(len(x))],
    ],
)
@pytest.mark.parametrize("kernel", [None, "linear"])
def test_the_form_of_the_input_does_not_matter(form, kernel):
    assert result(form(REFERENCE), form(SAMPLE), kernel=kernel).scores == pytest.approx(result(kernel=kernel).scores)


@given(st.floats(-100, 100), st.floats(-1e6, 1e6), st.sampled_from([None, "rbf", "polynomial"]), st.booleans())
def test_units_do_not_matter(exponent, offset, kernel, swapped):
    def converted(x):
        return ((x + offset) * [10**exponent, 1])[:, :: -1 if swapped else 1]

    found = result(converted(REFERENCE), converted(SAMPLE), kernel=kernel)
    assert found.statistic == pytest.approx(result(kernel=kernel).statistic, rel=1e-4)


@given(
    st.lists(st.integers(0, 3), min_size=50, max_size=80), st.lists(st.floats(-1e150, 1e150), min_size=2, max_size=30)
)
def test_any_numbers_give_a_pvalue_and_are_left_as_they_were(reference, sample):
    array = np.array(sample)
    assert 0 <= scan_test(reference, array).pvalue <= 1
    assert array.tolist() == sample


def test_frames_are_matched_by_name():
    reference, sample = (pd.DataFrame(x * [1, 50], columns=["a", "b"]) for x in (REFERENCE, SAMPLE))
    assert result(reference, sample[["b", "a"]]).statistic == result(reference, sample).statistic
    with pytest.raises(ValueError, match="'b'"):
        result(reference, sample.rename(columns={"b": "c"}))


@pytest.mark.parametrize("options", [{}, {"kernel": "rbf"}, {"n_blocks": 2}])
def test_a_constant_reference(options):
    assert scan_test(np.zeros(100), np.zeros(30), **options).pvalue == 1
    assert scan_test(np.zeros(100), np.r_[np.zeros(15), np.ones(15)], **options).pvalue < 1e-3


def test_skipped_rows_keep_their_positions():
    sample = np.insert(SAMPLE, [5] * 7, np.nan, axis=0)
    assert result(sample=sample, missing="skip").change_point == result().change_point + 7


def test_a_long_sample():
    rng = np.random.default_rng(1)
    found = scan_test(rng.normal(size=2000), rng.normal(size=20_000) + (np.arange(20_000) >= 19_000))
    assert found.change_point == pytest.approx(19_000, abs=20)


def test_lags_show_a_change_of_rhythm():
    rng = np.random.default_rng(2)
    reference, sample = rng.normal(size=1000), np.repeat(rng.normal(size=150), 2) * np.tile([1, -1], 150)
    assert scan_test(reference, sample, lags=1).pvalue < 1e-3 < scan_test(reference, sample, kernel="rbf").pvalue
    assert scan_test(reference, sample).pvalue < 1e-3


@pytest.mark.parametrize("kernel", ["graph", kernels.Graph(aligned=True)])
def test_graphs(kernel):
    rng = np.random.default_rng(3)
    upper = np.triu(rng.random((140, 12, 12)) < np.where(np.arange(140) < 120, 0.2, 0.5)[:, None, None], 1)
    graphs = upper | upper.transpose(0, 2, 1)
    found = scan_test(graphs[:100], [sparse.csr_array(graph) for graph in graphs[100:]], kernel=kernel)
    assert found.pvalue < 1e-3
    assert found.change_point == pytest.approx(20, abs=2)


def test_strings():
    rng = np.random.default_rng(4)
    words = ["".join(rng.choice(list("abcdef" if t < 120 else "defghi"), 5)) for t in range(140)]
    found = scan_test(words[:100], words[100:], kernel=lambda a, b: len(set(a) & set(b)))
    assert found.pvalue < 1e-3
    assert found.change_point == pytest.approx(20, abs=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sample": [[0, 1], [2, np.nan]]}, "row 1, column 1"),
        ({"sample": [[0, 1], [None, 2]]}, "row 1, column 0"),
        ({"sample": [[0, 1], [np.inf, 2]], "missing": "skip"}, "infinite"),
        ({"sample": [[0, 1], [2, "3"]]}, "row 1, column 1"),
        ({"sample": [[0, 1], [2]]}, "row 1"),
        ({"sample": np.ma.masked_equal([[0, 1], [2, 3]], 2)}, "row 1, column 0"),
        ({"sample": []}, "sample is empty"),
        ({"sample": 3.0}, "sequence"),
        ({"sample": SAMPLE[:, 0]}, "2 columns"),
        ({"sample": SAMPLE + 1j}, "real numbers"),
        ({"sample": SAMPLE[:1]}, "at least 2"),
        ({"reference": np.zeros((3, 3, 3))}, "shape"),
        ({"reference": pd.DataFrame({"when": pd.date_range("2024", periods=9), "x": 1})}, "when"),
        ({"alpha": 1}, "alpha"),
        ({"kernel": "gauss"}, "kernel"),
        ({"kernel": kernels.RBF}, "brackets"),
        ({"kernel": lambda a, b: a - b}, "one number"),
        ({"kernel": lambda a, b: a @ b, "lags": 1}, "lags"),
        ({"calibration": "exact"}, "calibration"),
        ({"n_blocks": 10, "max_block_size": 50}, "reference samples"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        result(**arguments)


@pytest.mark.parametrize(
    ("reference", "advice"), [(REFERENCE[:20], "longer"), (np.arange(600.0).reshape(-1, 2), "differences")]
)
def test_one_warning_says_what_to_do(reference, advice):
    with pytest.warns(ScanBWarning, match=advice) as seen:
        assert 0 <= result(reference, trend=False).pvalue <= 1
    assert [warning.filename for warning in seen] == [__file__]
