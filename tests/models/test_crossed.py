"""Workers and firms, whose second factor is a network, against HiGHS and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import CollinearityWarning

from aldqr import ALDQuantReg
from aldqr._models.absorbed import influence
from aldqr._solvers.absorbed import matrix, minor, network, normal
from aldqr._solvers.absorbed.design import prepare_absorbed
from aldqr._solvers.absorbed.panel import Panel
from aldqr._solvers.absorbed.solve import resolve_panel, solve_panel
from tests.models.test_absorbed import best_loss
from tests.oracles import loss, thorough

pytestmark = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
MARKETS = "open", "local", "islands", "years", "industries", "ages"


@pytest.fixture(params=["tree", "thin"])
def as_if_large(request, monkeypatch):
    """Small data take the ways of large data, with either guide to the iterations."""
    monkeypatch.setattr(minor, "_NETWORK_LEVELS", 0)
    monkeypatch.setattr(matrix, "_WIDE", 0)
    monkeypatch.setattr(normal, "_DENSE_WIDTH", 0)
    monkeypatch.setattr(network, "_FILL", 0 if request.param == "tree" else np.inf)
    monkeypatch.setattr(influence, "_FEW_CROSSED", 0)


def market(kind, seed=0, workers=150, firms=40):
    rng = np.random.default_rng(seed)
    worker, year = np.divmod(np.arange(4 * workers), 4)
    n, home = len(worker), rng.integers(firms, size=workers)[worker]
    away = (
        (home + rng.integers(-2, 3, n)) % firms if kind == "local" else rng.integers(firms, size=n)
    )
    firm = np.where(rng.random(n) < 0.25, away, home) + (kind == "islands") * firms * (worker % 3)
    further = {"years": [year], "industries": [firm // 6], "ages": [year, year + worker % 5]}
    factors = [np.unique(f, return_inverse=True)[1] for f in (firm, worker, *further.get(kind, []))]
    X = rng.normal(size=(n, 2)) + np.sin(worker)[:, None]
    return X, X.sum(axis=1) + sum(map(np.cos, factors)) + rng.standard_t(3, n), factors


def dummies(factors):
    return np.hstack([np.eye(f.max() + 1)[f] for f in factors])


@pytest.mark.parametrize("kind", [*MARKETS[::2], *thorough(*MARKETS[1::2])])
@pytest.mark.parametrize("seed", [0, *thorough(1)])
@pytest.mark.parametrize(
    ("response", "q"), [("tied", 0.5), ("weighted", 0.8), *thorough(("continuous", 0.5))]
)
def test_the_loss_and_the_rank_are_those_of_the_dummies(as_if_large, kind, seed, response, q):
    X, y, factors = market(kind, seed)
    X, y = (X.round(), y.round()) if response == "tied" else (X, y)
    w = np.random.default_rng(seed).lognormal(0, 3 * (response == "weighted"), len(y))
    res = ALDQuantReg(y, X, absorb=factors, weights=w).fit(q)
    effects = sum(e[f].to_numpy() for e, f in zip(res.effects.values(), factors, strict=True))
    assert res.converged
    assert_allclose(y - X @ res.params - effects, res.resid, atol=1e-9)
    assert loss(w * res.resid, q) == pytest.approx(best_loss(X, y, factors, q, w), rel=1e-9)
    assert res.nobs - res.df_resid == 2 + np.linalg.matrix_rank(dummies(factors))


@pytest.mark.parametrize("kind", ["open", "ages"])
def test_iterated_projections_and_leverage_are_those_of_least_squares(as_if_large, kind):
    X, y, factors = market(kind)
    D, w = dummies(factors), np.random.default_rng(0).lognormal(size=len(y))
    expected = X - D @ np.linalg.lstsq(D * w[:, None] ** 0.5, X * w[:, None] ** 0.5, rcond=1e-10)[0]
    assert_allclose(matrix.absorb(factors)[0].project(X, w)[0], expected, atol=1e-11)
    design = np.hstack([X, D])
    infl = ALDQuantReg(y, X, absorb=factors).fit().get_influence()
    assert_allclose(infl.hat_matrix_diag, np.diag(design @ np.linalg.pinv(design, 1e-10)))


@pytest.mark.parametrize("rounded", [False, True])
def test_refits_without_some_workers_or_a_firm_are_exact(as_if_large, rounded):
    X, y, (firm, worker) = market("open", 1)
    y = y.round() if rounded else y
    weights = ALDQuantReg(y, X)._estimator.sample.weights
    panel = prepare_absorbed(X, y, [firm, worker], weights).panel(0.5)
    full = solve_panel(panel)
    drawn = replace(panel, weights=np.random.default_rng(0).poisson(1.0, 150)[worker] * 1.0)
    closed = replace(panel, weights=1.0 * (firm != 3))
    ends = [(drawn, solve_panel(drawn, full.coef))]
    for start in (full, replace(full, basis=full.basis[1:], optimal=False)):
        ends.append((closed, resolve_panel(closed, start)))
    for each, end in ends:
        best = best_loss(X, y, [firm, worker], 0.5, each.weights)
        assert end.optimal
        assert loss(each.weights * end.resid, 0.5) == pytest.approx(best, rel=1e-9)


def test_deleting_each_firm_is_exact(as_if_large):
    X, y, factors = market("years", 2, workers=70, firms=12)
    infl = ALDQuantReg(y, X, absorb=factors).fit().get_influence(groups=factors[0])
    for firm in range(0, 12, 3):
        keep = factors[0] != firm
        rest, held = [f[keep] for f in factors], (y - X @ infl.params_not_obsi[firm])[keep]
        best = best_loss(X[keep], y[keep], rest, 0.5)
        assert infl.scale_not_obsi[firm] * keep.sum() == pytest.approx(best, rel=1e-9)
        assert best_loss(X[keep, :0], held, rest, 0.5) == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("rounded", [False, True])
def test_a_flat_optimum_is_crossed_without_pivots(rounded):
    X, y, factors = market("open", workers=2_000, firms=300)
    design = ALDQuantReg(y.round() if rounded else y, X, absorb=factors)._estimator.absorbed
    end = solve_panel(design.panel(0.5))
    assert end.optimal
    assert end.pivots < 30  # one for each slope, and a few for rows that were all but on the fit


@pytest.mark.thorough
def test_the_second_factor_may_have_any_size():
    X, y, factors = market("open", workers=6_000, firms=2_500)
    res = ALDQuantReg(y, X, absorb=factors).fit()
    assert res.converged
    assert loss(res.resid, 0.5) == pytest.approx(best_loss(X, y, factors, 0.5), rel=1e-9)


def test_the_order_of_the_rows_changes_nothing(as_if_large):
    X, y, factors = market("open")
    order = np.random.default_rng(0).permutation(len(y))
    one = ALDQuantReg(y, X, absorb=factors).fit()
    other = ALDQuantReg(y[order], X[order], absorb=[f[order] for f in factors]).fit()
    assert_allclose(other.resid, one.resid[order], atol=1e-10)
    assert_allclose(other.bse, one.bse)


@pytest.mark.thorough
def test_what_a_refusal_of_leverage_offers_works(monkeypatch):
    monkeypatch.setattr(influence, "_MOST_EFFECTS", 10)
    X, y, factors = market("open", workers=60, firms=20)
    res = ALDQuantReg(y, X, absorb=factors).fit()
    infl, part = res.get_influence(), factors[1] % 3
    for member in ("hat_matrix_diag", "params_not_obsi"):
        with pytest.raises(ValueError, match=r"take 10 absorbed effects.* are 19\. Use gd1"):
            getattr(infl, member)
    assert np.isfinite([infl.gd1, infl.qd1]).all()
    assert infl.overturn("x1", target="sign").count > 0
    refit = ALDQuantReg(y[part > 0], X[part > 0], absorb=[f[part > 0] for f in factors]).fit()
    assert_allclose(res.get_influence(groups=part).params_not_obsi[0], refit.params)


def test_a_model_can_be_fitted_twice_when_the_second_factor_comes_last():
    X, y, (firm, worker, year) = market("years", firms=80)
    model = ALDQuantReg(y, X, absorb=[worker, year, firm])
    assert_allclose(model.fit().bse, model.fit().bse)
    assert loss(model.fit(0.3).resid, 0.3) == pytest.approx(
        best_loss(X, y, [worker, year, firm], 0.3)
    )


def rotating(spread):
    """Each unit is seen on three days in a row, so the days make one long chain."""
    rng = np.random.default_rng(3)
    unit, age = np.divmod(np.arange(3_600), 3)
    day, x = unit // 2 + age, rng.normal(size=len(unit))
    y, w = x + np.sin(day) + rng.standard_t(3, len(x)), rng.lognormal(0, spread, len(x))
    return x, age, y, [unit, day], w / w.mean()


@pytest.mark.parametrize("kind", ["weights", *thorough("sampling_weights")])
@pytest.mark.parametrize("mixed", [False, True])
def test_unequal_weights_do_not_hide_what_the_factors_determine(kind, mixed):
    x, age, y, factors, w = rotating(3)
    X = np.column_stack([x**2, age + mixed * x, x])
    with pytest.warns(CollinearityWarning, match="determine 'x2'"):
        res = ALDQuantReg(y, X, absorb=factors, **{kind: w}).fit()
    assert res.converged
    assert_array_equal(np.isnan(res.params), [False, True, mixed])
    assert loss(w * res.resid, 0.5) == pytest.approx(best_loss(X, y, factors, 0.5, w), rel=1e-9)


@pytest.mark.parametrize("own", [1e-13, 1e-9, *thorough(1e-15, 1e-14)])
def test_a_column_all_but_within_the_factors_never_gives_a_wrong_certificate(own):
    x, _, y, factors, w = rotating(2)
    X = np.column_stack([x, np.sin(99 * x)])
    blurred = np.column_stack([x, sum(map(np.cos, factors)) + own * X[:, 1]]) / 60
    end = solve_panel(Panel(replace(matrix.absorb(factors)[0], slopes=blurred), y, w, 0.5))
    best = best_loss(X, y, factors, 0.5, w)
    assert loss(w * end.resid, 0.5) == pytest.approx(best, rel=1e-5) or not end.optimal
    assert end.optimal or own < 1e-9
