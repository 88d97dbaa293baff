import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import QuantileRegressor

import aldqr
from tests.oracles import KINDS, linear, loss, problem, words


def check_against_sklearn(X, y, q, alpha, weights=None):
    w = np.ones(len(y)) if weights is None else weights / weights.mean()
    res = aldqr.ALDQuantReg(y, X, weights=w).fit_regularized(q, alpha=alpha)
    theirs = QuantileRegressor(quantile=q, alpha=alpha).fit(X[:, 1:], y, w)

    def objective(params):
        return loss(w * (y - X @ params), q) / len(y) + alpha * np.abs(params[1:]).sum()

    expected = objective(np.r_[theirs.intercept_, theirs.coef_])
    assert_allclose([objective(res.params), res.objective], expected, rtol=1e-9)
    assert not ((res.params[1:] != 0) & (np.abs(res.params[1:]) < 1e-10)).any()
    return res, theirs


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "no intercept"])
@pytest.mark.parametrize(("q", "alpha"), [(0.5, 0), (0.5, 0.02), (0.9, 0.1), (0.2, 1e6)])
def test_objective_equals_scikit_learns(kind, q, alpha):
    X, y = problem(kind, 90, 4)
    check_against_sklearn(X, y, q, alpha, weights=1.0 + np.arange(90) % 2)


@pytest.mark.parametrize(("n", "k", "alpha"), [(41, 300, 0.05), (41, 120, 1e-4), (3_001, 12, 0.04)])
def test_true_zeros(n, k, alpha):
    X, _ = linear(n, k)
    y = X[:, :4].sum(axis=1) + np.random.default_rng(1).normal(size=n)
    res, theirs = check_against_sklearn(X, y, 0.3, alpha)
    assert ((res.params[1:] == 0) == (np.abs(theirs.coef_) < 1e-10)).all()
    assert 3 < np.count_nonzero(res.params) < k


def test_results_predict_and_summarise_without_standard_errors(frame):
    model = aldqr.quantreg("y ~ x + z + w", frame)
    res = model.fit_regularized(0.4, alpha={"w": 10, "z": 0, "x": 0, "Intercept": 0})
    smaller = aldqr.quantreg("y ~ x + z", frame).fit(0.4)
    assert_allclose(res.params, [*smaller.params, 0])
    assert_allclose(res.predict(frame[:5]), smaller.fittedvalues[:5])
    assert_allclose(res.resid, smaller.resid, atol=1e-12)
    assert "Non-zero coefficients: 3 of 4" in words(res.summary())
    with pytest.raises(AttributeError, match="not valid after selection"):
        _ = res.bse


def test_a_large_offset_goes_to_the_intercept():
    X, y = linear(60)
    y = (y + 1e9) - 1e9
    near, far = (aldqr.ALDQuantReg(y + c, X).fit_regularized(alpha=0.05) for c in (0, 1e9))
    assert far.objective == pytest.approx(near.objective, rel=1e-12)
    assert_allclose(far.params, near.params + np.array([1e9, 0, 0]), rtol=1e-12)


@pytest.mark.parametrize("alpha", [-1, np.nan, [1, 2], "big"])
def test_bad_penalty(ais_model, alpha):
    with pytest.raises(ValueError, match="alpha"):
        ais_model.fit_regularized(alpha=alpha)


def test_weighted_lasso_is_scikit_learns_with_alpha_over_the_mean_weight():
    X, y = linear(80, 5)
    w = 1.0 + np.arange(80) % 7
    ours = aldqr.ALDQuantReg(y, X, weights=w).fit_regularized(0.3, alpha=0.4)
    theirs = QuantileRegressor(quantile=0.3, alpha=0.4 / w.mean()).fit(X[:, 1:], y, w)
    assert_allclose(ours.params, [theirs.intercept_, *theirs.coef_], atol=1e-9)


@pytest.mark.parametrize(("n", "k", "alpha"), [(60, 300, 0.005), (60, 300, 0.05), (150, 120, 0.01)])
@pytest.mark.parametrize("digits", [0, 9])
def test_wide_problems_reach_scikit_learns_objective(n, k, alpha, digits):
    X, y = (part.round(digits) for part in linear(n, k))
    ours = aldqr.ALDQuantReg(y, X).fit_regularized(0.4, alpha=alpha)
    theirs = QuantileRegressor(quantile=0.4, alpha=alpha).fit(X[:, 1:], y)
    best = loss(y - theirs.predict(X[:, 1:]), 0.4) / n + alpha * np.abs(theirs.coef_).sum()
    assert ours.converged
    assert ours.objective == pytest.approx(best, rel=1e-9)
