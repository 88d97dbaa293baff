"""The influence measures of a curve, against a Q function written here and against refits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import aldqr
from aldqr import ALDQuantReg, NonlinearQuantReg
from aldqr._models.nonlinear.estimator import NonlinearEstimator
from aldqr._models.nonlinear.influence import CurveMeasures

pytestmark = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
thorough = pytest.mark.thorough
WAVE, START = "y ~ a + b * sin(c * x)", {"a": 2, "b": 3, "c": 1}
RISE, RISE_START = "y ~ top * x / (half + x)", {"top": 10, "half": 5}


def wave(x, a, b, c):
    return a + b * np.sin(c * x)


def squares(n, seed):
    """A square wave: the sine suits it badly, so that many minima are faces."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 10, n)
    y = 3 * np.sign(np.sin(x)) + x / 2 + rng.normal(size=n)
    return pd.DataFrame({"y": y, "x": x, "w": rng.integers(1, 4, n), "g": np.arange(n) % (n // 4)})


def fit(data, q=0.5, formula=WAVE, start=START, **more):
    return NonlinearQuantReg.from_formula(formula, data, start=start, **more).fit(q)


def on_a_face(n, **more):
    for seed in range(60):
        res = fit(data := squares(n, seed), **more)
        if np.count_nonzero(res.resid == 0) + len(more.get("bounds", ())) == 2:
            return data, res
    raise AssertionError("No sample has a face.")


def derivatives(f, at, h):
    steps = h * np.eye(len(at))

    def slope(b):
        return np.array([f(b + s) - f(b - s) for s in steps]) / (2 * h)

    return slope(at), np.array([slope(at + s) - slope(at - s) for s in steps]) / (2 * h)


BOUND = pytest.param({"bounds": {"b": (0, 2)}, "start": START | {"b": 1}}, marks=thorough)


@pytest.mark.parametrize("more", [{}, BOUND, pytest.param({"weights": "w"}, marks=thorough)])
def test_one_step_on_a_face_is_newtons_on_the_papers_q(more):
    data, res = on_a_face(40, **more)
    x, y, q, sigma = data.x.to_numpy(), data.y.to_numpy(), 0.5, res.scale
    w = data.w.to_numpy() if "weights" in more else 1.0
    on, hat = (res.resid == 0).to_numpy(), res.params.to_numpy()
    theta, tau2 = (1 - 2 * q) / (q * (1 - q)), 2 / (q * (1 - q))
    size = np.abs(w * res.resid.to_numpy())
    inverse = np.divide(tau2 / 2, size, out=np.zeros(len(y)), where=~on)  # E[1/U]
    mean = (2 * size + 4 * sigma) / tau2  # E[U]

    def along(c):
        """Q is finite only where the curve keeps its cases, and a and b follow from c there."""
        rows, wanted = np.c_[np.ones(len(x)), np.sin(c * x)][on], y[on]
        if "bounds" in more:
            rows, wanted = np.vstack([rows, [0, 1]]), np.append(wanted, 2)
        return np.append(np.linalg.solve(rows, wanted), c)

    def terms(at):
        r = w * (y - wave(x, *along(at[0])))
        inner = inverse * r**2 - 2 * r * theta + tau2**2 / 4 * mean
        return -1.5 * np.log(at[1]) - inner / (2 * at[1] * tau2)

    at = np.array([hat[2], sigma])
    scores, bends = derivatives(terms, at, 3e-5)
    hessian, without = bends.sum(axis=-1), scores.sum(axis=1) - scores.T
    steps = -np.linalg.solve(hessian, without.T).T
    tangent = (along(hat[2] + 1e-6) - along(hat[2] - 1e-6)) / 2e-6
    found = res.get_influence()
    assert found.gd1_beta.max() > 1e-3
    assert_allclose(found.params_one - hat, steps[:, :1] * tangent, rtol=1e-4, atol=1e-6)
    assert_allclose(found.scale_one, sigma + steps[:, 1], rtol=1e-5)
    assert_allclose(found.gd1, np.einsum("ij,ij->i", without, steps), rtol=1e-4, atol=1e-7)
    assert_allclose(found.gd1, found.gd1_beta + found.gd1_sigma)
    falls = [2 * (terms(at) - terms(at + step)).sum() for step in steps]
    assert_allclose(found.qd1, falls, rtol=0.03, atol=1e-7)  # to second order in the coefficients
    groups = res.get_influence(groups="g")
    summed = (found.params_one - hat).groupby(data.g).sum()
    assert_allclose(groups.params_one - hat, summed, atol=1e-12)


KINDS = [pytest.param(k, marks=thorough) for k in ("weights", "freq_weights", "sampling_weights")]


@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize("kind", [None, *KINDS])
def test_a_linear_formula_has_the_plain_models_measures(kind, groups):
    data = squares(120, 1)
    more = {kind: data.w} if kind else {}
    curve = fit(data, 0.31, "y ~ a + b * x + c * x**2", **more).get_influence(groups=groups)
    line = ALDQuantReg.from_formula("y ~ x + I(x**2)", data, **more).fit(0.31)
    line = line.get_influence(groups=groups)
    assert_allclose(curve.summary_frame(), line.summary_frame(), rtol=1e-6, atol=1e-8)
    for name in ("params_one", "params_not_obsi", "scale_not_obsi", "resid_studentized_external"):
        assert_allclose(getattr(curve, name), getattr(line, name), rtol=1e-7, atol=1e-9)
    assert curve.flagged().equals(line.flagged())
    if kind in (None, "weights"):
        simulated = [each.qq_data(reps=3, refit=True, rng=0) for each in (curve, line)]
        assert_allclose(*(each["mean"] for each in simulated), atol=1e-8)


def assert_equals_refits(found, units):
    params, scales = found.params_not_obsi, found.scale_not_obsi
    se = (found.dfbeta / found.dfbetas).mean()
    for unit in units:
        refit = found.delete([unit])
        assert refit.converged
        assert (np.abs(refit.params - params.loc[unit]) / se).fillna(0).max() < 1e-4
        assert_allclose(scales[unit], refit.scale, rtol=1e-9)
    return found


@pytest.mark.parametrize("more", [{}, BOUND])
def test_deletions_on_a_face_are_refits(more, monkeypatch):
    refits, refit = [], CurveMeasures._refit_without
    monkeypatch.setattr(CurveMeasures, "_refit_without", lambda *a: refits.append(refit(*a)))
    data, res = on_a_face(400 if more else 40, **more)
    found = assert_equals_refits(res.get_influence(), [*range(6), *data.index[res.resid == 0]])
    assert len(refits) < len(data) / 3
    if more:
        assert found.params_not_obsi["b"].max() == 2


@thorough
@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize("kind", [None, "weights", "freq_weights", "sampling_weights"])
def test_deletions_among_many_rows_are_refits(kind, groups):
    data = squares(800, 3)
    found = fit(data, 0.8, **({kind: "w"} if kind else {})).get_influence(groups=groups)
    assert_equals_refits(found, [*range(8), *found.cooks_distance[0].nlargest(2).index])


@thorough
def test_no_deletion_can_be_bettered_nearby():
    """By a search that shares no code with the package."""
    data, res = on_a_face(40)
    for case, params in res.get_influence().params_not_obsi.iterrows():
        x, y = data.drop(case)[["x", "y"]].to_numpy().T

        def loss(b, x=x, y=y):
            return np.abs(y - wave(x, *b)).sum()

        simplex = params.to_numpy() + 1e-4 * np.eye(4, 3)
        options = {"initial_simplex": simplex, "xatol": 1e-8, "fatol": 1e-10}
        best = minimize(loss, params, method="Nelder-Mead", options=options)
        assert best.fun > loss(params) - 1e-8


@thorough
def test_a_deletion_may_reach_a_bound_or_leave_it():
    data = squares(300, 2)
    free = fit(data)
    spread = free.get_influence().params_not_obsi["b"]
    for limit in (free.params["b"] + spread.max()) / 2, (free.params["b"] + spread.min()) / 2:
        res = fit(data, start=START | {"b": 1}, bounds={"b": (0, limit)})
        found = assert_equals_refits(res.get_influence(), [spread.idxmax(), spread.idxmin()])
        assert found.params_not_obsi["b"].max() == limit > found.params_not_obsi["b"].min()


@thorough
def test_a_minimum_on_a_kink_is_held_in_one_step_and_deleted_in_batches(monkeypatch):
    refits, refit = [], CurveMeasures._refit_without
    monkeypatch.setattr(CurveMeasures, "_refit_without", lambda *a: refits.append(refit(*a)))
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 8, 200).round()
    data = pd.DataFrame({"x": x, "y": 4 - np.abs(x - 4) + (x == 4) + 0.3 * rng.normal(size=200)})
    start = {"a": 0, "b": 1, "e": -2, "c": 4.2}
    res = fit(data, 0.43, "y ~ a + b * x + e * maximum(x - c, 0)", start)
    assert_allclose(res.params["c"], 4)
    found = assert_equals_refits(res.get_influence(), range(8))
    assert len(refits) < 20
    assert not found.gd1_beta.any()


@thorough
def test_an_unverified_refit_gives_no_numbers_and_overturns_nothing(monkeypatch):
    res = fit(squares(12, 0))
    solve = NonlinearEstimator.solve
    monkeypatch.setattr(NonlinearEstimator, "solve", lambda *a: replace(solve(*a), converged=False))
    monkeypatch.setattr("aldqr._models.nonlinear.influence.delete_units", lambda *a: [])
    found = res.get_influence()
    assert found.params_not_obsi.isna().all(axis=None)
    assert found.scale_not_obsi.isna().all()
    assert "No minimum could be verified without any one of" in str(found.summary())
    assert not found.overturn("b", max_cases=2).found
    with pytest.warns(ConvergenceWarning):
        found.delete(0)


def bending_at_one_case():
    """But for case 12, the data bend upwards, and the curve can only become a straight line."""
    x = np.append(np.linspace(0.2, 2, 12), 40)
    y = np.append(x[:12] + 0.05 * x[:12] ** 2 + 0.02 * np.cos(9 * x[:12]), 15)
    return pd.DataFrame({"y": y, "x": x})


def test_a_deletion_that_drifts_off_has_no_numbers_and_is_named():
    found = fit(bending_at_one_case(), 0.5, RISE, RISE_START).get_influence()
    assert found.params_not_obsi.loc[12].isna().all()
    assert np.isnan([found.dffits[0][12], found.cooks_distance[0][12]]).all()
    assert found.params_not_obsi.drop(12).notna().all(axis=None)
    assert found.flagged().index[0] == 12
    text = " ".join(str(found.summary()).split())
    assert "The data do not determine top, half without case 12" in text
    assert "nan" not in text
    assert "factor level" not in text


@thorough
def test_plots_and_processes_show_a_deletion_that_drifts_off():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    model = NonlinearQuantReg.from_formula(RISE, bending_at_one_case(), start=RISE_START)
    figure = model.fit(0.5).get_influence().plot_index()
    assert "12" in [text.get_text() for text in figure.axes[0].texts]
    pyplot.close(figure)
    across = model.fit_process(np.linspace(0.2, 0.8, 11)).get_influence()
    assert across.flagged().loc[12].all()
    assert "lost without case 12" in " ".join(str(across.summary()).split())


def test_a_coefficient_that_one_case_determines_is_lost_alone():
    data = squares(30, 0).assign(d=np.arange(30) == 4).astype(float)
    found = fit(data, 0.5, WAVE + " + e * d", START | {"e": 1}).get_influence()
    assert found.params_not_obsi.loc[4].isna().tolist() == [False, False, False, True]
    assert_allclose(found.params_not_obsi.loc[4][:3], fit(data.drop(4)).params, rtol=1e-6)
    assert "give the same curve" in " ".join(str(found.summary()).split())


@thorough
@pytest.mark.parametrize("target", ["sign", "significance", "reversal"])
def test_a_fresh_fit_confirms_what_overturns(target):
    rng = np.random.default_rng(0)
    x = rng.exponential(5, 300)
    data = pd.DataFrame({"x": x, "y": 0.2 + 10 * x / (3 + x) + 0.7 * rng.normal(size=300)})
    model = RISE + " + base", RISE_START | {"base": 0}
    res = fit(data, 0.5, *model)
    found = res.get_influence().overturn("base", target=target)
    before, after = res.tvalues["base"], fit(data.drop(found.cases), 0.5, *model).tvalues["base"]
    assert before > 0
    assert {"sign": after <= 0, "reversal": after < -1.96}.get(
        target, (abs(before) > 1.96) != (abs(after) > 1.96)
    )


@pytest.mark.filterwarnings("ignore")
def test_overturn_refuses_what_the_data_do_not_set():
    data = squares(40, 0)
    held = fit(data, start=START | {"b": 1}, bounds={"b": (0, 2), "a": (0.1, 9)}).get_influence()
    with pytest.raises(ValueError, match="'b' lies on its bound"):
        held.overturn("b")
    with pytest.raises(ValueError, match="bounds of 'a' fix its sign"):
        held.overturn("a", target="sign")
    twice = fit(data, 0.5, "y ~ a + b * x + c * x").get_influence()
    plain = aldqr.quantreg("y ~ x + b", data.assign(b=2 * data.x)).fit().get_influence()
    for each in (twice, plain):
        with pytest.raises(ValueError, match="do not determine 'b'"):
            each.overturn("b", target="sign")
