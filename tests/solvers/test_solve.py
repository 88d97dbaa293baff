"""Every route reaches the same certified optimum as HiGHS."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from aldqr import ALDQuantReg
from aldqr._solvers.kernel.pivot import PLACEHOLDER, pivot
from tests.oracles import (
    KINDS,
    assert_optimal,
    best_loss,
    linear,
    loss,
    only_warning,
    problem,
    thorough,
)

METHODS = ("auto", "simplex", "interior", "em")
QS = (0.001, 0.1, 0.25, 0.5, 0.9, 0.999)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [0, 1, 2, *thorough(*range(3, 12))])
def test_methods_match_highs_and_each_other_under_scaling_and_shuffling(kind, seed):
    rng = np.random.default_rng(seed)
    n, q = (20, 60, 300)[seed // 4], QS[seed % 6]
    X, y = problem(kind, n, seed)
    w = np.exp(rng.normal(size=n)) if seed % 4 == 3 else np.ones(n)
    best = best_loss(X * w[:, None], y * w, q)
    fitted = []
    for method in METHODS:
        columns, unit = 10.0 ** rng.integers(-8, 9, X.shape[1]), 10.0 ** rng.integers(-9, 10)
        order = rng.permutation(n)
        model = ALDQuantReg(y[order] * unit, X[order] * columns, weights=w[order])
        res = model.fit(q, method=method)
        fitted.append(X * columns @ res.params / unit)
        assert res.converged
        assert loss(w * (y - fitted[-1]), q) == pytest.approx(best, rel=1e-9)
        assert n * res.scale / unit == pytest.approx(best, rel=1e-9)
    assert_allclose(fitted[1:], [fitted[0]] * 3, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "q"), [(0, 0.5), *thorough((1, 0.9), (2, 0.01))])
def test_screening_matches_highs(kind, seed, q):
    X, y = problem(kind, 6_000, seed)
    res = ALDQuantReg(y, X).fit(q)
    assert res.method == "screened simplex"
    assert_optimal(X, y, q, res.params)


@pytest.mark.parametrize("kind", [*KINDS, "sorted", "skewed", "count by level"])
@pytest.mark.parametrize(("seed", "q"), [(4, 0.9), *thorough((3, 0.5))])
def test_two_levels_of_screening_match_the_plain_simplex(kind, seed, q):
    n = 60_000
    X, y = problem(kind, n, seed)
    rng = np.random.default_rng(seed)
    if kind == "sorted":
        X, y = X[y.argsort()], np.sort(y)
    elif kind == "skewed":
        X[:, 1:] = np.exp(2 * X[:, 1:])
        y = X.sum(axis=1) + X[:, 1] * rng.normal(size=n)
    elif kind == "count by level":
        level = rng.integers(12, size=n)
        X, y = np.eye(12)[level], rng.poisson(2 + level)
    model = ALDQuantReg(y, X)
    screened, plain = model.fit(q), model.fit(q, method="simplex")
    assert screened.converged
    assert screened.scale == pytest.approx(plain.scale, rel=1e-12)
    assert screened.is_unique == plain.is_unique
    assert_allclose(screened.params, plain.params, atol=1e-9)


@pytest.mark.parametrize("method", ["interior", "em"])
def test_bands_swollen_by_equal_residuals(method):
    X, y = np.ones((2_500, 1)), np.maximum(linear(2_500)[1], 1.5)
    assert ALDQuantReg(y, X).fit(0.001, method=method).params == [1.5]


def test_a_flat_edge_that_barely_changes_the_mean_fit():
    digits = ["11001", "11100", "10111", "11010", "11110", "12012", "12210", "10011"]
    X, y = np.array([list(row) for row in digits], float), np.array([2.0, 5, 5, 1, 1, 1, 3, 2])
    assert_optimal(X, y, 0.001, ALDQuantReg(y, X).fit(0.001).params)


def test_pivots_survive_steps_of_zero_length():
    X, y = problem("copies", 24, 0)
    q, k = 0.5, X.shape[1]
    for start in range(6):  # undithered residuals, tied at the start and at every vertex
        resid = y - y[start] * X[:, 0]
        end = pivot(
            X,
            resid,
            np.full(k, PLACEHOLDER),
            q * X.sum(axis=0)[None],
            tolerance=1e-10,
            max_pivots=99,
        )
        assert not end.ray.any()
        assert_optimal(X, resid, q, end.step(resid)[0])


def test_many_columns_take_the_interior_point_route():
    X, y = linear(400, 70)
    res = ALDQuantReg(y, X).fit(0.3)
    assert res.method == "interior point"
    assert_optimal(X, y, 0.3, res.params)


def optimum_width(X, y, q):
    """Return how far the optimal set extends in a random direction, by two programs."""
    n, k = X.shape
    equality = {"A_eq": np.hstack([X, np.eye(n), -np.eye(n)]), "b_eq": y}
    cost = np.r_[np.zeros(k), np.full(n, q), np.full(n, 1 - q)]
    bounds = [(None, None)] * k + [(0, None)] * (2 * n)
    aim = np.r_[np.random.default_rng(0).normal(size=k), np.zeros(2 * n)]
    cap = [best_loss(X, y, q) + 1e-11]
    return -sum(linprog(s * aim, [cost], cap, bounds=bounds, **equality).fun for s in (1, -1))


@pytest.mark.parametrize("kind", ["ratings", "factor", "counts"])
def test_is_unique_agrees_with_the_extent_of_the_optimal_set(kind):
    verdicts = []
    for seed in range(25):
        X, y = problem(kind, 24, seed)
        if kind == "counts":
            X = X.round()
        verdicts.append(ALDQuantReg(y, X).fit().is_unique)
        assert verdicts[-1] == (optimum_width(X, y, 0.5) < 1e-6)
    assert set(verdicts) == {True, False}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [50, 5_000])
def test_a_wild_start_changes_nothing(method, n):
    X, y = linear(n)
    model = ALDQuantReg(y, X)
    res = model.fit(0.7, method=method, start_params=[1e6, -1e4, 0])
    assert_allclose(res.params, model.fit(0.7).params, rtol=1e-10)


def test_running_out_of_pivots_is_reported():
    X, y = linear(1_000, 8)
    with only_warning(ConvergenceWarning, "maxiter"):
        res = ALDQuantReg(y, X).fit(method="simplex", maxiter=1)
    assert not res.converged
    assert loss(res.resid, 0.5) > best_loss(X, y, 0.5) * (1 + 1e-9)
    with pytest.raises(ValueError, match="optimal fit"):
        res.get_influence()


@pytest.mark.parametrize("tiny", [1e-9, 1e-13, 1e-16, 1e-30])
@pytest.mark.parametrize(("n", "k"), [(600, 2), (600, 3), *thorough((6_000, 3))])
def test_rows_that_are_tiny_beside_the_rest_converge(tiny, n, k):
    for seed in range(4):
        X, y = linear(n, k, seed)
        X[:, 1:] = 50 + 10 * X[:, 1:]
        y = X[:, 1] + y - y.mean()
        y[: n // 5], X[: n // 5, 1] = tiny * np.random.default_rng(seed).random((2, n // 5))
        res = ALDQuantReg(y, X).fit(0.25 * (1 + seed % 2))
        assert res.converged
        assert_optimal(X, y, res.q, res.params)
