import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import aldqr
from tests.oracles import linear, problem, words


@pytest.mark.parametrize("kind", ["continuous", "ratings", "factor", "no intercept"])
@pytest.mark.parametrize("q", [0.1, 0.5, 0.8])
def test_information_equals_meilijsons_formula_case_by_case(kind, q):
    X, y = problem(kind, 70, 2)
    w = 1 + np.arange(70) % 2
    res = aldqr.ALDQuantReg(y, X, weights=w).fit(q)
    X, r, k = X * w[:, None], (y - X @ res.params) * w, X.shape[1]
    zero = np.abs(r) < 1e-10
    psi = np.where(zero, 0, q - (r < 0))
    scores = np.column_stack([X * psi[:, None], psi * r / res.scale - 1]) / res.scale
    expected = 70 * np.cov(scores.T, ddof=0)
    expected[:k, :k] += q * (1 - q) * X[zero].T @ X[zero] / res.scale**2
    assert_allclose(res.empirical_information, expected, atol=1e-9 * expected.max())
    inverse = np.linalg.inv(expected)
    assert_allclose(res.cov_params(), inverse[:k, :k], atol=1e-10 * inverse.max())
    assert res.bse_scale == pytest.approx(inverse[k, k] ** 0.5)


def share_with_note(draw, q):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(500), rng.uniform(size=(500, 2))])
    fits = (aldqr.ALDQuantReg(X.sum(axis=1) + draw(rng), X).fit(q) for _ in range(100))
    return np.mean(['cov_type="nid"' in res.summary().extra_txt for res in fits])


def test_the_note_shows_when_the_ald_is_wrong():
    assert share_with_note(lambda rng: rng.normal(size=500), 0.9) >= 0.9


@pytest.mark.parametrize("q", [0.5, 0.9])
def test_the_note_is_rare_when_the_ald_holds(q):
    assert share_with_note(lambda rng: aldqr.ald(q).rvs(500, random_state=rng), q) <= 0.1


def test_the_note_gives_the_true_factor():
    X, y = linear(1_000_000, errors="normal")
    res = aldqr.ALDQuantReg(y, X).fit(0.9)
    factor = float(re.search(r"about (\S+) times too small", words(res.summary()))[1])
    assert factor == pytest.approx(0.09 / 0.17550**2, rel=0.05)  # q (1 - q) / phi(z_q)^2
    assert "times too" not in words(res.get_robustcov_results("nid").summary())


def spread_design(kind, rng, n=2_000):
    x, e, w = rng.uniform(size=n), rng.normal(size=n), None
    if kind == "weights":
        w = np.where(rng.random(n) < 0.1, 20.0, 1.0)
    elif kind == "a noisy group":
        x = 1.0 * (x < 0.1)
        e *= 1 + 9 * x
    else:
        x = rng.normal(size=n)
        e *= np.exp(0.7 * np.abs(x))
    return aldqr.ALDQuantReg(x + e, np.column_stack([np.ones(n), x]), weights=w)


@pytest.mark.parametrize("kind", ["weights", "a noisy group", "noisy at both ends"])
@pytest.mark.parametrize("q", [0.5, 0.9])
@pytest.mark.thorough
def test_the_note_sees_weights_and_unequal_spread(kind, q):
    rng = np.random.default_rng(0)
    fits = [spread_design(kind, rng).fit(q) for _ in range(200)]
    truth = np.std([res.params[1] for res in fits]) / np.mean([res.bse[1] for res in fits])
    told = [re.search(r"about (\S+) times too small", words(res.summary())) for res in fits[:30]]
    off = np.abs(np.log([float(found[1]) / truth for found in told]))
    assert np.mean(off < np.log(1.5)) >= 0.9


@pytest.mark.parametrize(("n", "k", "q"), [(100, 3, 0.5), (400, 12, 0.8), (3_000, 4, 0.1)])
@pytest.mark.thorough
def test_the_note_is_rare_for_weighted_ald_errors(n, k, q):
    rng, shown = np.random.default_rng(0), []
    for seed in range(100):
        X, w = linear(n, k, seed)[0], rng.choice([1.0, 20.0], n, p=[0.9, 0.1])
        y = aldqr.ald(q, X.sum(axis=1), 1 / w).rvs(random_state=rng)
        shown.append("times too" in words(aldqr.ALDQuantReg(y, X, weights=w).fit(q).summary()))
    assert np.mean(shown) <= 0.06
