"""Exact deletion against brute-force refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aldqr import ALDQuantReg
from aldqr._solvers.resolving import neighbourhood
from tests.oracles import KINDS, best_loss, linear, loss, problem, thorough


def check_cases(X, y, q, cases, weights=None):
    res = ALDQuantReg(y, X, weights=weights).fit(q)
    infl = res.get_influence()
    params, scale, change = infl.params_not_obsi, infl.scale_not_obsi, infl.dfbeta
    if weights is not None:
        X, y = X * weights[:, None], y * weights
    for i in cases(res):
        rest_X, rest_y = np.delete(X, i, axis=0), np.delete(y, i)
        best = best_loss(rest_X, rest_y, q)
        assert scale[i] * len(rest_y) == pytest.approx(best, rel=1e-9, abs=1e-12)
        lost = np.linalg.matrix_rank(rest_X) < X.shape[1]
        assert np.isnan(params[i]).any() == lost
        if not lost:
            assert loss(rest_y - rest_X @ params[i], q) == pytest.approx(best, rel=1e-9, abs=1e-12)
            if loss(rest_y - rest_X @ res.params, q) <= best * (1 + 1e-12):
                assert not change[i].any()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("seed", "q"), [(0, 0.5), (4, 0.02), *thorough((1, 0.5), (2, 0.25), (3, 0.9))]
)
def test_every_deletion_is_optimal(kind, seed, q):
    X, y = problem(kind, 32, seed)
    weights = 1.0 + np.arange(32) % 3 if seed % 2 else None
    check_cases(X, y, q, lambda res: range(32), weights)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "q"), [(6, 0.9), *thorough((5, 0.5))])
def test_deletions_solved_on_bands_are_optimal(kind, seed, q):
    X, y = problem(kind, 900, seed)

    def cases(res):
        largest = np.nan_to_num(res.get_influence().cooks_distance[0]).argsort()[-5:]
        return [*largest, *np.flatnonzero(res.resid == 0)[:5], *range(100, 105)]

    check_cases(X, y, q, cases)


def test_deleting_a_wild_response_keeps_the_digits_of_the_rest():
    X, y = linear(50)
    expected = ALDQuantReg(y[1:], X[1:]).fit(0.3).scale
    y[0] = 1e12
    scale = ALDQuantReg(y, X).fit(0.3).get_influence().scale_not_obsi[0]
    assert scale == pytest.approx(expected, rel=1e-12)


def test_extreme_leverage_is_not_mistaken_for_a_lost_level():
    X, y = linear(60, 2)
    X[0, 1] = 1e6
    params = ALDQuantReg(y, X).fit(0.4).get_influence().params_not_obsi[0]
    assert_allclose(params, ALDQuantReg(y[1:], X[1:]).fit(0.4).params, rtol=1e-7)


@pytest.mark.parametrize("kind", ["continuous", "counts", "ratings", "censored"])
def test_work_grows_with_n_rather_than_its_square(kind, monkeypatch):
    cells, pivot = [], neighbourhood.pivot

    def counting(X, resid, basis, linear, **options):
        cells.append(len(X) * len(linear))
        return pivot(X, resid, basis, linear, **options)

    monkeypatch.setattr(neighbourhood, "pivot", counting)
    X, y = problem(kind, 20_000, 0)
    assert np.isfinite(ALDQuantReg(y, X).fit().get_influence().dfbeta).all()
    assert 0 < sum(cells) < 400 * 20_000


def test_work_stays_linear_with_very_skewed_predictors(monkeypatch):
    cells, pivot = [], neighbourhood.pivot
    monkeypatch.setattr(
        neighbourhood,
        "pivot",
        lambda X, *a, **k: cells.append(len(X) * len(a[2])) or pivot(X, *a, **k),
    )
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(20_000), rng.lognormal(0, 3, (20_000, 3))])
    y = X.sum(axis=1) * rng.lognormal(size=20_000)
    check_cases(X, y, 0.5, lambda res: [X[:, 1].argmax()])
    assert sum(cells) < 100 * 20_000
