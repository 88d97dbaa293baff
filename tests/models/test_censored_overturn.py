"""`overturn` on a censored fit, against the lowest loss of every vertex."""

import itertools

import numpy as np
import pytest

from aldqr import CensoredQuantReg
from aldqr._influence.overturn import search
from tests.oracles import thorough, words

pytestmark = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
Q = 0.62


def best_slope(x, y):
    """Try the line through each pair of cases."""
    i, j = np.transpose(list(itertools.combinations(range(len(x)), 2)))
    slopes = (y[i] - y[j]) / (x[i] - x[j])
    resid = y - np.maximum(y[i, None] + slopes[:, None] * (x - x[i, None]), 0)
    return slopes[np.maximum(Q * resid, (Q - 1) * resid).sum(axis=1).argmin()]


@pytest.mark.parametrize("seed", [1, *thorough(0, 2, 3, 4, 5)])
def test_the_set_overturns_the_global_optimum_and_has_no_member_to_spare(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=40)
    y = np.maximum(0.8 + 0.25 * x + rng.normal(size=40), 0)
    res = CensoredQuantReg(y, np.column_stack([np.ones(40), x]), lower=0).fit(Q)
    found = res.get_influence().overturn("x1", target="sign")

    def ratio(rows):
        return best_slope(np.delete(x, rows), np.delete(y, rows)) / res.params[1]

    assert ratio(found.cases) <= 1e-10
    assert all(ratio(found.cases.drop(case)) > 1e-10 for case in found.cases)
    assert found.is_minimal == (found.count == 1)  # descents prove nothing about other sets
    assert "no count from a clean sample" in words(found.summary())


def test_sets_that_keep_failing_their_refit_are_not_tried_one_by_one():
    """As when the deletions hide the quantile, which a descent does not notice."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=120)
    y = np.maximum(0.8 + 0.25 * x + rng.normal(size=120), 0)
    res = CensoredQuantReg(y, np.column_stack([np.ones(120), x]), lower=0).fit(Q)
    probe, refused = res.get_influence()._measures.probe(1, 1.0, 0.01), []

    def refuse(units):
        refused.append(len(units))
        return False

    assert not search(probe, refuse, 60, lambda count: None, prove=False).found
    assert max(refused) == 60
    assert len(refused) < 25  # on two paths, each of 60 deletions
