"""The check of a mixed fit, and its likelihood at other coefficients."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_fprime

import aldqr
from aldqr import MixedQuantReg

pytestmark = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")


def visits(seed, groups=40, rows=6, first=0, spread=1.5):
    """b and arm are constant within groups, and arm has no effect."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    x, t, noise = rng.normal(size=(3, len(g)))
    b, u, share = rng.normal(size=(3, groups))[:, g]
    columns = {"g": g + first, "x": x, "t": t, "b": b, "arm": np.array(["old", "new"])[g % 2]}
    weights = {"w": np.exp(t / 3), "f": 1 + (t > 0), "s": np.exp(share / 2)}
    return pd.DataFrame(columns | weights | {"y": x + b + spread * u + noise})


DATA = visits(0)
WEIGHTS = [{"weights": "w"}, {"freq_weights": "f"}, {"sampling_weights": "s"}]


def build(data=DATA, formula="y ~ x + b", **options):
    return MixedQuantReg.from_formula(formula, data, groups="g", **options)


@cache
def fitted():
    return build(q=0.75).fit()


def on_a_grid(resid, codes, q, sigma, deviation):
    """Return each group's log-likelihood and each row's chance of lying below, by brute force."""
    u = np.linspace(-8, 8, 4001)
    errors = (resid[:, None] - deviation * u) / sigma
    logs = pd.DataFrame(np.log(q * (1 - q) / sigma) - errors * (q - (errors < 0))).groupby(codes)
    density = np.exp(logs.sum().to_numpy() - u**2 / 2) * (u[1] - u[0]) / (2 * np.pi) ** 0.5
    total = density.sum(axis=1)
    return np.log(total), (density[codes] * (errors < 0)).sum(axis=1) / total[codes]


def shares_along(check, name):
    return next(each for each in check._checked.along if each.name == name).shares


# The fit's own cases


@pytest.mark.parametrize("is_new", [False, True])
def test_a_case_counts_by_its_posterior_chance(is_new):
    res, data = fitted(), visits(1, first=20) if is_new else DATA
    resid, codes = (data.y - res.predict(data)).to_numpy(), pd.factorize(data.g)[0]
    chances = on_a_grid(resid, codes, 0.75, res.scale, np.sqrt(np.ravel(res.cov_re)[0]))[1]
    check = res.check_fit(
        variables={"up": data.t > 0}, data=data if is_new else None, reps=19, rng=0
    )
    assert_allclose(shares_along(check, "up"), pd.Series(chances).groupby(data.t > 0).mean(), 2e-3)
    assert ("has not seen 20 of the 40 groups" in str(check.summary())) == is_new


def test_the_fitted_value_is_that_of_a_typical_group():
    spans = next(
        a for a in fitted().check_fit(reps=19, rng=0)._checked.along if a.role == "fitted"
    ).spans
    typical = fitted().predict(DATA)
    assert_allclose([spans[0][0], spans[-1][2]], [typical.min(), typical.max()])


def test_a_treatment_that_is_left_out_is_found_and_sized(plt):
    data = DATA.assign(y=DATA.y + 4 * (DATA.arm == "new"))
    check = build(data).fit().check_fit(variables=["x", "arm"], rng=0)
    check, full = pickle.loads(pickle.dumps(check)), build(data, "y ~ x + b + arm").fit()
    first = check.table.iloc[0]
    assert (first.name, check.pvalue < 0.01, np.isnan(first.share_below)) == ("arm", True, True)
    # Each arm is half of the effect from the middle.
    assert abs(first.too_high_by) == pytest.approx(-full.params["arm[T.old]"] / 2, rel=0.1)
    assert (first.too_high_by > 0) == (first.worst == "old")
    assert np.isnan(check.table.too_high_by["x"])
    assert "for a typical group is about" in repr(check)
    assert "biases the fit" not in " ".join(str(check.summary()).split())  # not by so much
    assert "Try C(arm)" in " ".join(str(check.summary()).split())
    labels = [panel.get_ylabel() for panel in check.plot().axes]
    assert labels[0] == "fit too high by"
    assert "below the fit" in labels


def test_copies_count_as_rows():
    repeated = DATA.loc[DATA.index.repeat(DATA.f)].reset_index(drop=True)
    fits = build(freq_weights="f").fit(), build(repeated).fit()
    one, other = (res.check_fit(variables=["x", "arm"], reps=99, rng=0).table for res in fits)
    pd.testing.assert_frame_equal(one.drop(columns="worst"), other.drop(columns="worst"), rtol=1e-4)


def test_without_variance_it_is_the_plain_check():
    data = DATA.assign(y=DATA.y - DATA.groupby("g").y.transform("median"))
    res, plain = build(data, "y ~ t").fit(), aldqr.quantreg("y ~ t", data)
    plain = plain.fit(cov_kwds={"groups": "g"})
    assert not np.any(res.cov_re)
    for new in (None, data.assign(g=data.g + 20)):
        tables = (each.check_fit(data=new, reps=99, rng=0).table for each in (res, plain))
        pd.testing.assert_frame_equal(*tables, atol=0.05)
    assert res.model.loglike(res.params) == pytest.approx(res.llf)
    assert res.model.score_obs(res.params).shape == (40, 2)


def test_a_miss_in_short_groups_is_doubted_if_the_spread_varies():
    bent = DATA.assign(y=DATA.y + DATA.x**2)
    even = build(bent).fit(0.9).check_fit(rng=0)
    assert even.pvalue < 0.05
    assert "average group" not in str(even.summary())
    noise = np.random.default_rng(2).normal(size=len(DATA)) * 3 * (DATA.x > DATA.x.median())
    res = build(bent.assign(y=bent.y + noise)).fit(0.9)
    with pytest.warns(aldqr.InferenceWarning, match="With 6 rows in an average group"):
        assert res.check_fit(rng=0).table.index[0] == "x"


# Backtests


def test_known_groups_are_judged_by_their_predictions():
    new = DATA.assign(y=DATA.y + np.random.default_rng(1).normal(size=len(DATA))).iloc[:200]
    slim, X = pickle.loads(pickle.dumps(fitted())), DATA[["x", "b"]].assign(one=1.0)
    slim.remove_data()
    arrays = MixedQuantReg(DATA.y.to_numpy(), X.to_numpy(), DATA.g.to_numpy()).fit(0.75)
    checks = [
        fitted().check_fit(data=new, reps=19, rng=0),
        slim.check_fit(data=new.set_index("g"), reps=19, rng=0),
        arrays.check_fit(
            data=(new.y.to_numpy(), X[:200].to_numpy()), groups=new.g.values, reps=19, rng=0
        ),
    ]
    for check in checks:
        share = np.mean(new.y < fitted().predict(new, groups="g"))
        assert check.table.share_below["all cases"] == pytest.approx(share)
        assert "predicted effects counts as a miss" in str(check.summary())


def test_new_groups_show_a_shift():
    new = visits(2, first=100)
    first = fitted().check_fit(data=new.assign(y=new.y + 3), rng=0).table.iloc[0]
    assert (first.name, first.pvalue_adjusted < 0.01) == ("all cases", True)
    assert -4 < first.too_high_by < -2


def test_a_backtest_says_what_it_lacks():
    with pytest.raises(ValueError, match="add the column 'g' to data, or pass them as groups="):
        fitted().check_fit(data=DATA.drop(columns="g"))
    gaps = fitted().check_fit(data=DATA.assign(g=DATA.g.where(DATA.g > 0)), reps=19, rng=0)
    assert "leaves out 6 rows" in str(gaps.summary())
    res, new = MixedQuantReg(DATA.y, DATA[["x"]], DATA.g, DATA.t, weights=DATA.w).fit(), DATA.g + 1
    with pytest.raises(ValueError, match=r"pass data=\(endog, exog, exog_re\)"):
        res.check_fit(data=(DATA.y, DATA[["x"]]), groups=new)
    data = DATA.y, DATA[["x"]], DATA.t
    with pytest.raises(ValueError, match="pass them as weights="):
        res.check_fit(data=data, groups=new)
    assert res.check_fit(data=data, groups=new, weights=DATA.w, reps=19, rng=0).pvalue > 0


@pytest.mark.thorough
def test_true_models_pass_and_bends_are_blamed():
    own, new, blamed = [], [], []
    for seed in range(100):
        data = visits(seed, 60)
        res = build(data).fit(0.75)
        own.append(res.check_fit(reps=199, rng=seed).pvalue)
        new.append(res.check_fit(data=visits(seed + 100, 60, first=60), reps=199, rng=seed).pvalue)
        bent = build(data.assign(y=data.y + data.b**2)).fit(0.75).check_fit(reps=199, rng=seed)
        blamed += [bent.table.index[0] == "b"] * (bent.pvalue <= 0.05)
    for pvalues in np.array([own, new]):
        assert np.mean(pvalues <= 0.05) <= 0.11
        assert 0.35 < np.mean(pvalues <= 0.5) < 0.65
    assert len(blamed) > 60
    assert np.mean(blamed) > 0.9


# The likelihood

FEW = visits(3, groups=12, rows=5)


@pytest.mark.parametrize("scale", [None, pytest.param(0.6, marks=pytest.mark.thorough)])
def test_the_likelihood_is_the_highest_integral(scale):
    model, params = build(FEW, q=0.75), np.array([0.3, 1.2, 0.7])
    resid = FEW.y.to_numpy() - model.exog @ params

    def by_group(logs):
        return on_a_grid(resid, FEW.g.to_numpy(), 0.75, scale or np.exp(logs[0]), np.exp(logs[1]))[
            0
        ]

    best = minimize(
        lambda logs: -by_group(logs).sum(), [-1, 0], options={"eps": 1e-4, "gtol": 0.01}
    )
    assert model.loglike(params, scale) == pytest.approx(-best.fun, abs=1e-3)
    assert_allclose(model.loglikeobs(params, scale), by_group(best.x), atol=0.01)


@pytest.mark.parametrize("options", [{}, *WEIGHTS, {"re_formula": "~t"}])
def test_the_likelihood_of_the_fit_is_llf(options):
    model = build(FEW.assign(y=FEW.y + FEW.t * np.cos(FEW.g)), **options)
    res, error = model.fit(), 0.01 if "re_formula" in options else 1e-8  # that of the quadrature
    assert model.loglike(res.params) == pytest.approx(res.llf, abs=error)
    assert model.loglike(res.params, res.scale) == pytest.approx(res.llf, abs=error)


@pytest.mark.parametrize("scale", [None, 0.6])
@pytest.mark.parametrize(
    "options",
    [
        {},
        *(
            pytest.param(each, marks=pytest.mark.thorough)
            for each in (*WEIGHTS, {"re_formula": "t"})
        ),
    ],
)
def test_derivatives_are_those_of_the_profile(options, scale):
    model = build(FEW.assign(y=FEW.y + FEW.t * np.cos(FEW.g)), q=0.75, **options)
    params, error = np.array([0.3, 1.2, 0.7]), 0.02 if "re_formula" in options else 1e-5
    for function, derivative in ((model.loglike, model.score), (model.score, model.hessian)):
        numerical = approx_fprime(params, function, 1e-4, (scale,), centered=True)
        assert_allclose(derivative(params, scale), numerical, atol=error * np.abs(numerical).max())
    assert model.score_obs(params, scale).shape == (12, 3)
