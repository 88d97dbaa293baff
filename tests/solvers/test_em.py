import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import kv

from aldqr import ALDQuantReg
from tests.oracles import KINDS, assert_optimal, linear, loss, problem, words


@pytest.mark.parametrize("q", [0.1, 0.5, 0.9])
def test_moment_estimates_solve_both_equations(q):
    X, y = linear(80)
    params, scale = ALDQuantReg(y, X).moment_estimates(q)
    theta = (1 - 2 * q) / (q * (1 - q))
    assert_allclose(params, np.linalg.lstsq(X, y - scale * theta, rcond=None)[0])
    assert scale == pytest.approx(loss(y - X @ params, q) / 80)


def test_first_step_equals_the_bessel_form():
    X, y = linear(60)
    q, model = 0.3, ALDQuantReg(y, X)
    start, sigma = model.moment_estimates(q)
    theta, tau2 = (1 - 2 * q) / (q * (1 - q)), 2 / (q * (1 - q))
    delta, gamma = np.abs(y - X @ start) / np.sqrt(tau2 * sigma), np.sqrt(tau2 / sigma) / 2
    inverse, mean = (
        (delta / gamma) ** s * kv(0.5 + s, delta * gamma) / kv(0.5, delta * gamma) for s in (-1, 1)
    )
    params = np.linalg.solve(X.T * inverse @ X, X.T @ (inverse * y - theta))
    r = y - X @ params
    scale = (inverse @ r**2 - 2 * theta * r.sum() + tau2**2 / 4 * mean.sum()) / (3 * 60 * tau2)

    history = model.fit(q, method="em").history
    assert_allclose(history["params"][:2], [start, params])
    assert history["scale"][1] == pytest.approx(scale)
    assert history["llf"][1] == pytest.approx(model.fit(q).model.loglike(params, scale))


@pytest.mark.parametrize("kind", KINDS)
def test_likelihood_never_falls(kind):
    X, y = problem(kind, 90, 1)
    res = ALDQuantReg(y, X, weights=1 + np.arange(90) % 3).fit(0.8, method="em")
    assert len(res.history["llf"]) > 3
    assert (np.diff(res.history["llf"]) >= 0).all()
    assert res.history["llf"][-1] == res.llf


def test_pivots_finish_a_short_run_and_the_summary_says_so():
    X, y = linear(200)
    res = ALDQuantReg(y, X).fit(0.1, method="em", maxiter=2)
    assert res.iterations == 2
    assert_optimal(X, y, 0.1, res.params)
    assert "exact pivots finished the fit" in words(res.summary())
