"""The short ways to inference at many quantiles, against the long ones."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from aldqr import ALDQuantReg
from aldqr._base.linalg import pivoted_root
from aldqr._inference import pipeline, steps
from aldqr._inference.bands import Paths
from aldqr._inference.covariance import variance_of_sums
from aldqr._inference.hypotheses import wald_statistic
from aldqr._inference.scores import Units, scores_of
from aldqr._inference.stacked import stacked_variance

pytestmark = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")


def sample(n, k):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, k - 1))])
    return X.sum(axis=1) + rng.normal(size=n), X, rng.uniform(1, 3, n)


@pytest.mark.parametrize("size", [1, 2])
def test_steps_give_the_products_of_the_scores_where_fits_cross(size, monkeypatch):
    monkeypatch.setattr(steps, "_ROWS", 50)
    y, X, weights = sample(120, 3)
    process = ALDQuantReg(y, X).fit_process(np.linspace(0.1, 0.9, 32))
    assert len(process.crossings())
    each = [fitted.equations for fitted in process.__getstate__().each]
    codes = np.arange(len(y)) % (len(y) // size)
    sums = np.eye(codes.max() + 1)[:, codes] * weights @ np.hstack([one.scores() for one in each])
    found = steps.products_by_steps(scores_of(each), Units.of(codes, weights), lambda done: None)
    assert_allclose(found, sums.T @ sums, atol=1e-12)


def test_strata_that_hold_all_of_a_variance_leave_none():
    y = np.random.default_rng(0).normal(size=101)
    options = {"strata": y < np.median(y)}
    process = ALDQuantReg(y, np.ones(101)).fit_process([0.3, 0.499], cov_kwds=options)
    each = [fitted.equations for fitted in process.__getstate__().each]
    scores, first = np.hstack([one.scores() for one in each]), each[0]
    expected = variance_of_sums(scores, first.options, first.design.weights)
    assert expected[1, 1] < 1e-25
    assert stacked_variance(each, first.options) is None
    assert_allclose(first.meat(each), expected, atol=1e-25)


def test_bands_hold_neither_all_scores_nor_the_joint_covariance():
    y, X, weights = sample(8_000, 10)
    qs = np.linspace(0.1, 0.9, 30)
    process = ALDQuantReg(y, X, sampling_weights=weights).fit_process(qs, cov_type="robust")
    tracemalloc.start()
    process.conf_int(uniform=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(qs) * X.nbytes / 2
    assert "joint" not in vars(process._across)


def test_critical_values_of_independent_equal_and_single_estimates():
    blocks, bse = np.array([np.eye(6), np.ones((6, 6)), np.eye(6), np.eye(6)]), np.ones((6, 4))
    bse[1:, 2], bse[3:, 3] = 0.0, np.nan
    paths = Paths.of_blocks(blocks, bse)
    sidak = stats.norm.isf((1 - 0.9 ** (1 / np.array([6, 1, 1, 3]))) / 2)
    assert_allclose(paths.critical_values(0.1, [None] * 4), sidak, atol=0.025)
    assert paths.critical_values(0.1, [5.0] * 4)[1] == pytest.approx(stats.t.isf(0.05, 5), abs=0.04)
    assert paths.critical_values(1e-5, [None] * 4)[0] == pytest.approx(stats.norm.isf(1e-5 / 12))


@pytest.mark.parametrize("rank", [0, 3, 8])
def test_a_pivoted_root_has_no_columns_of_rounding_error(rank):
    rows = np.random.default_rng(0).normal(size=(8, rank))
    root = pivoted_root(rows @ rows.T)
    assert root.shape == (8, max(rank, 1))
    assert_allclose(root @ root.T, rows @ rows.T, atol=1e-13)


@pytest.mark.parametrize("rank", [110, 105])
def test_many_constraints_are_tested_as_far_as_they_have_variance(rank):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(111, rank)) @ rng.normal(size=(rank, 130))
    contrasts = np.diff(np.eye(111), axis=0)
    spread = contrasts @ root
    excess = spread @ rng.normal(size=130)
    found = wald_statistic(contrasts, excess, root, np.empty((111, 0)))
    assert (found.df, found.singular) == (rank, 110 - rank)
    shortest = np.linalg.lstsq(spread, excess, rcond=1e-10)[0]
    assert found.chi2 == pytest.approx(shortest @ shortest, rel=1e-9)


def test_a_loaded_process_checks_no_sandwich_that_was_kept(monkeypatch):
    process = ALDQuantReg(*sample(500, 2)[:2]).fit_process([0.4, 0.6], cov_type="nid")
    monkeypatch.setattr(pipeline, "widen", lambda *_: pytest.fail("checked again"))
    assert_allclose(pickle.loads(pickle.dumps(process)).cov_params(), process.cov_params())
