"""The default verdict joins the scan and the model's score."""

import numpy as np
import pytest

import onnx_si
from onnx_si import SelectiveTest
from onnx_si.conformal.split import training_groups
from tests.api.test_conformal import halving, plain

NORMAL = plain(150, 0)


@pytest.fixture(scope="module")
def joined():
    model = halving((1, 1, 12, 16))
    return model, onnx_si.fit(model, NORMAL, search="none")


def test_a_finding_says_which_of_the_two_found_it(joined):
    model, profile = joined
    speck, spot = plain(2, 1)
    speck[5, 5], spot[4:7, 4:7] = 8, 6
    test = SelectiveTest(model, profile=profile)
    assert not SelectiveTest(model, profile=profile, scan="model").detect(speck).anomalous
    assert [test.detect(x).findings[0].found_by for x in (speck, spot)] == ["scan", "both"]


def test_the_scale_that_joins_them_is_of_the_training_split_alone(joined):
    model, profile = joined
    changed = NORMAL.copy()
    changed[np.setdiff1d(range(150), training_groups(150))] *= 1.5
    ours, theirs = (each.statistics["all"] for each in (profile, onnx_si.fit(model, changed)))
    assert (ours.offset, ours.gain) == (theirs.offset, theirs.gain)
    assert not np.allclose(ours.scores, theirs.scores)


def test_the_verdict_depends_on_the_seed_and_not_on_the_order_of_the_patients(joined):
    def pvalues(order, **options):
        profile = onnx_si.fit(joined[0], NORMAL[order], groups=order // 3, **options)
        test = SelectiveTest(joined[0], profile=profile)
        return [test.detect(image).pvalue_conformal for image in plain(6, 2)]

    order = np.arange(150)
    assert pvalues(order) == pvalues(order[::-1]) != pvalues(order, seed=1)


def test_rare_categories_do_not_blind_the_verdict():
    rng = np.random.default_rng(0)
    kinds = np.eye(12)[rng.choice(12, 340, p=[0.89, *[0.01] * 11])]
    rows = np.c_[rng.normal(size=(340, 4)), kinds]
    rows[320:, 2] += 8
    model = halving((1, 16))
    test = SelectiveTest(model, profile=onnx_si.fit(model, rows[:300], layout="channels-last"))
    flagged = [test.detect(row).anomalous for row in rows[300:]]
    assert sum(flagged[:20]) <= 4 and all(flagged[20:])
