"""Covering, F1 and AUC, against their definitions."""

from itertools import pairwise

import numpy as np
import pytest
import ruptures as rpt
from hypothesis import given, settings
from hypothesis import strategies as st
from ruptures.metrics import precision_recall

from scanb_plugins import compare

BREAKS = st.sets(st.integers(1, 39), max_size=6).map(sorted)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(BREAKS, min_size=1, max_size=3), BREAKS)
def test_covering_is_the_weighted_best_jaccard_index(labels, found):
    def segments(points):
        return [set(range(a, b)) for a, b in pairwise([0, *points, 40])]

    each = [sum(len(a) * max(len(a & b) / len(a | b) for b in segments(found)) for a in segments(t)) for t in labels]
    assert compare.covering(labels, [*found, 40]) == pytest.approx(np.mean(each) / 40)
    assert compare.covering(dict(enumerate(labels)), found, n=40) == pytest.approx(np.mean(each) / 40)
    assert compare.f1(found, [*found, 40], margin=0) == compare.covering(found, [*found, 40]) == 1


def test_f1_agrees_with_ruptures_on_one_label_set():
    truth, found = [100, 200, 300, 400], [95, 103, 206, 250, 305, 400]
    precision, recall = precision_recall(truth, found, margin=6)  # ruptures' margin is exclusive
    assert compare.f1(truth, found, count_start=False) == pytest.approx(2 * precision * recall / (precision + recall))


def test_f1_with_several_label_sets():
    # With the start, 3 of 4 found breaks are in the union, and the recalls are 2/2, 2/3 and 1/1.
    assert compare.f1([[20], [50, 90], []], [21, 50, 70, 100]) == pytest.approx(2 / (4 / 3 + 9 / 8))
    assert compare.f1([50], [100], count_start=False) == compare.f1([], [50, 100], count_start=False) == 0
    assert compare.f1([], [100], count_start=False) == 1


def test_auc_is_the_chance_that_a_change_outscores_a_quiet_window():
    first, second = [1, 0, 0, 0, 0, 4, 0, 3, 0], [np.nan, np.nan, np.nan, 0, 5, 0, 3, 0, 0]
    assert compare.auc(first, [4], margin=1) == 1
    assert compare.auc([first, second], [[4], [7]], margin=1) == pytest.approx((2 + 1.5) / 6)  # 4, 3 against 1, 3, 5


def test_auc_of_noise_is_a_half():
    scores = np.random.default_rng(0).normal(size=(400, 105))
    assert compare.auc(scores, [[52]] * 400, margin=10) == pytest.approx(0.5, abs=0.056)  # 3.5 standard errors


def test_accuracy_table():
    estimators = {"Pelt": compare.Segmenter(rpt.Pelt(), pen=1), "none": lambda x: [len(x)]}
    pelt, none = compare.accuracy_table(estimators, {"step": ([0] * 50 + [1] * 50, [50])}, progress=False)
    assert (pelt["breaks"], pelt["covering"], pelt["f1"], pelt["rand_index"]) == (1, 1, 1, 1)
    assert (none["breaks"], none["covering"], none["rand_index"]) == (0, 0.5, pytest.approx(49 / 99))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compare.covering([50, 100], [48]), "must end with that length"),
        (lambda: compare.covering([50], []), "ends with the signal's length"),
        (lambda: compare.f1([-1], [100]), "each break in labels"),
        (lambda: compare.f1([1.5], [100]), "must be an integer"),
        (lambda: compare.auc([1, 2, 3], [], margin=0), "needs a labelled change"),
        (lambda: compare.auc([[1, 2], [3, 4]], [[1]], margin=0), "2 series and the labels of 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
