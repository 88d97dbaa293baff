"""Absorbed factors against HiGHS on their dummies."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.errors import PerformanceWarning
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import linprog
from statsmodels.tools.sm_exceptions import CollinearityWarning

import aldqr
from aldqr import ALDQuantReg, DataWarning
from aldqr._solvers.absorbed import dense_pivots
from tests.oracles import loss, only_warning, thorough, words

pytestmark = pytest.mark.filterwarnings("ignore:.*(tied on the fit|carries|Too few cases)")
SHAPES = (
    "balanced",
    "unbalanced",
    "two-way",
    "nested",
    "disconnected",
    "three-way",
    "wide",
    "long",
)


def panel(shape, seed, response="continuous", units=70):
    rng = np.random.default_rng(seed)
    sizes = np.full(units, 6) if shape in ("balanced", "two-way") else rng.integers(1, 12, units)
    sizes = rng.integers(30, 60, 6) if shape == "long" else sizes
    unit = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    n, time = len(unit), pd.Series(unit).groupby(unit).cumcount().to_numpy()
    factors = {
        "two-way": [time, unit],
        "nested": [unit, unit // 5, time],
        "disconnected": [unit, time + 20 * (unit % 2)],
        "three-way": [unit, time, rng.integers(4, size=n)],
        "wide": [unit, rng.integers(units - 5, size=n)],
        "long": [unit, time % 3],
    }.get(shape, [unit])
    X = rng.normal(size=(n, 2)) + np.sin(unit)[:, None]
    y = X.sum(axis=1) + sum(np.cos(f) for f in factors) + rng.standard_t(3, n)
    if response != "continuous":
        y, X = y.round(), (X.round() if response == "lattice" else X)
    return X, y, factors


def best_loss(X, y, factors, q, w=None):
    w = np.ones(len(y)) if w is None else w
    dummies = [sparse.csr_array((np.ones(len(y)), (np.arange(len(y)), f))) for f in factors]
    A = sparse.hstack([sparse.csr_array(X), *dummies]).T
    tight = {"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10}
    solved = linprog(-y, A_eq=A, b_eq=(1 - q) * (A @ w), bounds=np.c_[0 * w, w], options=tight)
    return -solved.fun - (1 - q) * (w @ y)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("response", ["continuous", "rounded", "lattice"])
@pytest.mark.parametrize(("seed", "q"), [(0, 0.5), *thorough((1, 0.83), (2, 0.25))])
def test_the_loss_is_that_of_the_dummies(shape, response, seed, q):
    X, y, factors = panel(shape, seed, response)
    w = 0.5 + np.arange(len(y)) % 5 if seed == 2 else np.ones(len(y))
    res = ALDQuantReg(y, X, absorb=factors, weights=w if seed == 2 else None).fit(q)
    effects = sum(
        effect[f].to_numpy() for effect, f in zip(res.effects.values(), factors, strict=True)
    )
    assert res.converged
    assert_allclose(y - X @ res.params - effects, res.resid, atol=1e-9)
    assert loss(w * res.resid, q) == pytest.approx(best_loss(X, y, factors, q, w), rel=1e-9)
    dummies = np.hstack([X, *(np.eye(f.max() + 1)[f] for f in factors)])
    assert res.nobs - res.df_resid == np.linalg.matrix_rank(dummies)


@pytest.mark.parametrize("shape", [SHAPES[0], *thorough(*SHAPES[1:-1]), SHAPES[-1]])
@pytest.mark.parametrize(
    ("response", "q"), [("continuous", 0.5), ("continuous", 0.77), ("rounded", 0.5)]
)
@pytest.mark.parametrize("by", ["case", "unit", "slice"])
def test_deletions_are_exact(shape, response, q, by):
    X, y, factors = panel(shape, 3, response, units=62)
    groups = {
        "case": np.arange(len(y)),
        "unit": max(factors, key=max),
        "slice": np.arange(len(y)) % 9,
    }[by]
    w = 1.0 + (q > 0.5) * (np.arange(len(y)) % 3)
    res = ALDQuantReg(y, X, absorb=factors, weights=w if q > 0.5 else None).fit(q)
    infl = res.get_influence(groups=None if by == "case" else groups)
    for group in {*infl.cooks_distance[0].argsort()[-2:], *groups[:2]}:
        keep = groups != group
        rest = [f[keep] for f in factors]
        best = best_loss(X[keep], y[keep], rest, q, w[keep])
        assert infl.scale_not_obsi[group] * keep.sum() == pytest.approx(best, rel=1e-9)
        held = (y - X @ infl.params_not_obsi[group])[keep]
        assert best_loss(X[keep, :0], held, rest, q, w[keep]) == pytest.approx(best, rel=1e-9)


@pytest.fixture
def firms():
    X, y, (year, firm) = panel("two-way", 5)
    frame = pd.DataFrame({"y": y, "x": X[:, 0], "z": X[:, 1], "year": year + 2000})
    return frame.assign(
        firm=[f"f{i}" for i in firm], size=firm % 7, g=np.resize(list("abc"), len(y))
    )


def test_everything_follows_the_fit_with_dummies(firms, engine, plt):
    firms.loc[3, "firm"] = None
    res = aldqr.quantreg("y ~ x + center(z) + g", firms, absorb=["firm", "year"]).fit(0.43)
    full = aldqr.quantreg("y ~ x + center(z) + g + firm + C(year)", firms).fit(0.43)
    assert list(res.params.index) == ["g[T.b]", "g[T.c]", "x", "center(z)"]
    assert_allclose(res.params, full.params[res.params.index])
    for name in ("llf", "aic", "scale", "prsquared", "df_model", "nobs"):
        assert getattr(res, name) == pytest.approx(getattr(full, name))
    assert res.effects["year"][2003] == pytest.approx(full.params["C(year)[T.2003]"])
    assert res.effects["firm"]["f0"] == pytest.approx(full.params["Intercept"])
    ours, theirs = res.get_influence(), full.get_influence()
    for name in ("gd1", "qd1", "hat_matrix_diag", "scale_not_obsi"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-9)
    assert_allclose(ours.qq_data(), theirs.qq_data(), atol=1e-9)
    assert (ours.qq_data(refit=True, reps=3, rng=0).upper == 0).sum() == 79
    assert len(ours.plot_diagnostics().axes) == 6
    assert res.wald_test_terms().table.df_constraint.tolist() == [2, 1, 1]
    text = words(res.summary())
    for part in (
        "Absorbed firm: 70 levels",
        "Absorbed year: 6 levels",
        "each of 70 clusters",
        "biased",
    ):
        assert part in text
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.get_influence().dfbeta, ours.dfbeta, atol=1e-9)
    res.remove_data()
    for each in (loaded, pickle.loads(pickle.dumps(res))):
        assert_allclose(each.predict(firms), full.predict(firms))
        assert words(each.summary()) == text


def test_slopes_that_are_not_unique_are_told_from_effects_that_are_not():
    X, y, factors = panel("balanced", 0)
    assert ALDQuantReg(y, X, absorb=factors).fit().is_unique
    pairs = ALDQuantReg(
        np.ravel([[0, i] for i in range(20)]), np.tile([0.0, 1], 20), absorb=np.arange(40) // 2
    ).fit()
    assert (pairs.params[0], pairs.is_unique) == (pytest.approx(9), False)


def test_predictors_that_the_factors_absorb_are_named(firms):
    model = aldqr.quantreg("y ~ size + x + I(size + year)", firms, absorb=["firm", "year"])
    with only_warning(CollinearityWarning, "'size', 'I(size + year)'"):
        res = model.fit(0.43)
    clean = aldqr.quantreg("y ~ x", firms, absorb=["firm", "year"]).fit(0.43)
    assert res.params.isna().tolist() == res.bse.isna().tolist() == [True, False, True]
    assert_allclose([res.params["x"], res.bse["x"]], [clean.params["x"], clean.bse["x"]])
    assert_allclose(res.predict(firms), clean.fittedvalues)
    with only_warning(CollinearityWarning, "'x', 'I(1000.0 * size - x)'"):
        assert (
            aldqr.quantreg("y ~ z + x + I(1000.0 * size - x)", firms, absorb="firm").fit().bse["z"]
            > 0
        )


def test_levels_without_an_effect_predict_nan(firms):
    firms["half"] = firms.year + 100 * (firms["size"] > 3)
    res = aldqr.quantreg("y ~ x", firms, absorb=["firm", "half"]).fit()
    with only_warning(DataWarning, "firm = 'new'"):
        assert res.predict({"x": [1, 1], "firm": ["f0", "new"], "half": 2000}).isna().tolist() == [
            0,
            1,
        ]
    with only_warning(DataWarning, "connect the levels of 1 new case"):
        assert res.predict({"x": [1, 1], "firm": "f0", "half": [2000, 2100]}).isna().tolist() == [
            0,
            1,
        ]
    with pytest.raises(ValueError, match="lacks the absorbed factors 'half'"):
        res.predict(firms[["x", "firm"]])
    plain = ALDQuantReg(
        firms.y.to_numpy(), firms[["x"]].to_numpy(), absorb=firms.firm.tolist()
    ).fit()
    assert_allclose(
        plain.predict(plain.model.exog[:5], absorb=firms.firm[:5]), plain.fittedvalues[:5]
    )


def test_errors_agree_with_each_other_and_across_quantiles():
    X, y, factors = panel("balanced", 0, units=300)
    model = ALDQuantReg(y, X, absorb=factors)
    res, kwds = model.fit(), {"reps": 80, "rng": 0}
    assert_allclose(res.get_robustcov_results("bootstrap", **kwds).bse, res.bse, rtol=0.25)
    assert_allclose(res.get_robustcov_results("nid").bse, res.bse, rtol=0.2)
    assert_allclose(
        res.get_influence().dfbeta[:, 0].std() / res.get_influence().dfbetas[:, 0].std(),
        res.bse[0],
        rtol=0.25,
    )
    process = pickle.loads(pickle.dumps(model.fit_process([0.5, 0.7])))
    assert_allclose(process.cov_params()[:2, :2], res.cov_params(), rtol=1e-6)
    assert process.test_equal_slopes().df_num == 2
    assert "Absorbed absorb1: 300 levels" in words(process.summary())


@pytest.mark.parametrize("kind", ["freq_weights", "sampling_weights"])
def test_with_weights(firms, kind):
    firms["f"] = 1 + np.arange(len(firms)) % 3
    res = aldqr.quantreg("y ~ x + z", firms, absorb="firm", **{kind: "f"}).fit(0.43)
    repeated = aldqr.quantreg(
        "y ~ x + z", firms.loc[firms.index.repeat(firms.f)], absorb="firm"
    ).fit(0.43)
    assert_allclose([*res.params, res.scale], [*repeated.params, repeated.scale])
    assert_allclose(res.bse, repeated.bse, rtol=0.1)
    infl = res.get_influence()
    case = infl.cooks_distance[0].idxmax()
    assert_allclose(infl.params_not_obsi.loc[case], infl.delete(case).params)
    assert infl.scale_not_obsi[case] == pytest.approx(infl.delete(case).scale)


@pytest.mark.parametrize("groups", [None, "firm"])
def test_overturning(firms, groups):
    firms["y"] -= 0.8 * firms.x
    res = aldqr.quantreg("y ~ x + z", firms, absorb="firm").fit()
    found = res.get_influence(groups=groups).overturn("x", target="sign")
    rest = firms[~firms.firm.isin(found.cases)] if groups else firms.drop(found.cases)
    assert aldqr.quantreg("y ~ x + z", rest, absorb="firm").fit().params["x"] <= 0 < res.params["x"]
    assert found.count < 20


def test_a_slope_that_one_unit_determines_is_lost_with_it(firms):
    firms["only"] = firms.z * (firms.firm == "f3")
    with only_warning(aldqr.InferenceWarning, "Single clusters determine 'only'"):
        res = aldqr.quantreg("y ~ x + only", firms, absorb="firm").fit()
    lost = res.get_influence(groups="firm").params_not_obsi.isna().stack()
    assert lost[lost].index.tolist() == [("f3", "only")]


def test_many_dummies_point_to_absorb():
    data = pd.DataFrame(
        {"y": np.sin(np.arange(900)), "x": np.cos(np.arange(900)), "id": np.arange(900) // 3}
    )
    with only_warning(PerformanceWarning, "absorb='id'"):
        aldqr.quantreg("y ~ x + C(id)", data)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.fit(cov_type="empirical"), "cannot be combined with absorb"),
        (lambda m: m.fit(method="em"), "its own solver"),
        (lambda m: m.fit_regularized(alpha=1), "not available with absorb"),
        (lambda m: m.fit().get_prediction(), "use predict"),
        (lambda m: m.fit().conf_int_rank(), "Use conf_int"),
        (lambda m: m.loglike([1]), "llf"),
        (
            lambda m: ALDQuantReg(m.endog, m.exog, absorb=np.arange(420)).fit(),
            "No predictor varies",
        ),
        (
            lambda m: ALDQuantReg(
                *np.eye(2, 9_000), absorb=[np.arange(9_000) % m for m in (2_001, 2_002, 2_003)]
            ).fit(),
            "2,000 levels in all",
        ),
    ],
)
def test_refusals(firms, call, message):
    with pytest.raises(ValueError, match=message):
        call(aldqr.quantreg("y ~ x", firms, absorb="firm"))


@pytest.mark.parametrize("slips", [0, 1, 5])
def test_a_response_that_is_all_but_an_exact_function(slips):
    X, _, factors = panel("two-way", 0, "lattice")
    y = X.sum(axis=1) + factors[1] + 4.0 * (np.arange(len(X)) < slips)
    with only_warning(aldqr.InferenceWarning, "tied" if slips else "every case"):
        res = ALDQuantReg(y, X, absorb=factors).fit(0.4)
    assert res.converged
    assert np.count_nonzero(res.resid) == slips


@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
@pytest.mark.parametrize("q", [0.5, 0.9])
@pytest.mark.parametrize("absorb", ["unit", ["unit", "year"]])
def test_errors_do_not_follow_the_choice_among_optimal_effects(absorb, q):
    rng, (unit, year) = np.random.default_rng(1), np.divmod(np.arange(200), 10)
    data = pd.DataFrame(rng.integers(6, size=(200, 3)), columns=["y", "x", "z"])
    data = data.assign(y=data.y + data.x + rng.normal(size=200).round(1), unit=unit, year=year)
    fits = [
        aldqr.quantreg("y ~ x + z", data.sample(frac=1, random_state=seed), absorb=absorb).fit(q)
        for seed in range(3)
    ]
    for res in fits[1:]:
        assert_allclose([res.params, res.bse], [fits[0].params, fits[0].bse], rtol=1e-7, atol=1e-12)
        assert_allclose(res.fittedvalues.sort_index(), fits[0].fittedvalues.sort_index())


def test_levels_of_the_index_are_factors_too(frame):
    data = frame.assign(year=np.arange(121) % 3)
    expected = aldqr.quantreg("y ~ x", data, absorb=["school", "year"]).fit()
    data = data.set_index(["school", "year"])
    by_formula = aldqr.quantreg("y ~ x", data, absorb=["school", "year"])
    for model in (by_formula, ALDQuantReg(data.y, data[["x"]], absorb=["school", "year"])):
        res = model.fit(cov_kwds={"groups": "school"})
        assert_allclose([res.params, res.bse], [expected.params, expected.bse])
        assert_allclose(res.predict(data), expected.fittedvalues)


@pytest.mark.parametrize("container", [pd.Index, np.array])
def test_names_of_factors_may_come_as_an_index_or_an_array(frame, container):
    data, names = frame.assign(year=np.arange(121) % 3), ["school", "year", "g"]
    given, listed = (
        aldqr.quantreg("y ~ x", data, absorb=n).fit() for n in (container(names), names)
    )
    assert_allclose([given.params, given.bse], [listed.params, listed.bse])


@pytest.mark.parametrize("text", ["school^g", "school + g", "school#g"])
def test_other_packages_spelling_of_factors(frame, text):
    frame["school"] %= 4
    with pytest.raises(ValueError, match="For separate factors") as caught:
        aldqr.quantreg("y ~ x", frame, absorb=text)
    advice = re.findall(r"absorb=(\[.*?\]|data.*ngroup\(\))", str(caught.value))
    for absorb, dummies in zip(advice, ["C(school) + g", "C(school):g"], strict=True):
        res = aldqr.quantreg("y ~ x", frame, absorb=eval(absorb, {"data": frame}))
        res = res.fit(0.4, cov_type="nid")
        expected = aldqr.quantreg(f"y ~ x + {dummies}", frame).fit(0.4)
        assert res.scale == pytest.approx(expected.scale)


def test_a_basis_that_proves_singular_is_left_in_silence(frame, monkeypatch):
    """Three factors of public polls gave one; here the first band's answer is spoilt."""
    model = aldqr.quantreg("y ~ x + z", frame, absorb="school")
    expected, pivot, calls = model.fit(0.4).params, dense_pivots._pivot, []

    def spoilt(*args):
        found, *rest = pivot(*args)
        calls.append(found)
        return (found if len(calls) > 1 else found[[0, 0]]), *rest

    monkeypatch.setattr(dense_pivots, "_pivot", spoilt)
    assert_allclose(model.fit(0.4).params, expected)
    assert len(calls) > 1


def test_the_levels_of_new_cases_are_matched_by_name_and_index(firms):
    firms["year"] = pd.to_datetime(firms.year.astype(str)).astype("datetime64[ns]")
    res = aldqr.quantreg("y ~ x", firms, absorb=["firm", "year"]).fit()
    new = firms.sample(frac=1, random_state=0)
    for absorb in (
        [firms.firm, firms.year],
        new[["year", "firm"]],
        {"year": new.year.to_numpy(), "firm": new.firm.tolist()},
        new[["firm", "year"]].set_axis(new.index + 1_000),
    ):
        assert_allclose(res.predict(new[["x"]], absorb=absorb), res.fittedvalues[new.index])
    res = aldqr.quantreg("y ~ x", firms, absorb="firm").fit()
    few = new.head(3)
    assert_allclose(res.predict(few[["x"]], absorb=few.firm.tolist()), res.fittedvalues[few.index])


def test_three_factors_predict_only_what_their_dummies_determine(firms):
    firms["age"] = firms.year - 2000 + firms["size"]
    factors = ["firm", "year", "age"]
    res = aldqr.quantreg("y ~ x", firms, absorb=factors).fit()
    res.remove_data()
    new = firms.head(40).assign(age=np.random.default_rng(0).choice(firms.age, 40))
    dummies = pd.get_dummies(pd.concat([new, firms])[factors].astype(str)).to_numpy(float)
    unseen = np.abs(dummies[:40] @ null_space(dummies[40:])).max(axis=1) > 1e-8
    with only_warning(DataWarning, f"connect the levels of {unseen.sum()} new cases"):
        predicted = pickle.loads(pickle.dumps(res)).predict(new)
    assert predicted.isna().tolist() == unseen.tolist()
    assert 0 < unseen.sum() < 40


@pytest.mark.parametrize("longer", [0, 5])
def test_two_rows_a_level_cannot_compare_quantiles(firms, longer):
    short = firms[(firms.year < 2002) | firms.firm.isin(firms.firm.unique()[:longer])]
    process = aldqr.quantreg("y ~ x", short, absorb=["year", "firm"]).fit_process(
        [0.25, 0.5, 0.75], cov_kwds={"groups": "firm"}
    )
    process.remove_data()
    process = pickle.loads(pickle.dumps(process))
    with only_warning(aldqr.InferenceWarning, "median of the differences"):
        assert np.isnan(process.test_equal_slopes().pvalue) == (not longer)
    with only_warning(aldqr.InferenceWarning, "Do not compare"):
        process.t_test("x[0.75] = x[0.25]")


def test_quantiles_beyond_a_levels_last_row_count_once(firms):
    model = aldqr.quantreg("y ~ x + z", firms, absorb="firm")
    process = model.fit_process([0.1, 0.15, 0.5, 0.85, 0.9])
    assert_allclose(process.params.loc[0.1], process.params.loc[0.15])
    with only_warning(aldqr.InferenceWarning, "q=0.1 from 0.15, q=0.85 from 0.9"):
        test = process.test_equal_slopes()
    expected = model.fit_process([0.15, 0.5, 0.85]).test_equal_slopes()
    assert_allclose([test.fvalue, test.df_num], [expected.fvalue, expected.df_num])


@pytest.mark.filterwarnings("ignore:One case carries")
def test_errors_with_many_predictors_match_the_estimates_spread():
    rng = np.random.default_rng(0)
    model = ALDQuantReg(
        rng.normal(size=1_500), rng.standard_t(3, (1_500, 40)), absorb=np.arange(1_500) // 10
    )
    with pytest.warns(aldqr.InferenceWarning, match="many predictors.*widen=False"):
        assert np.isnan(model.fit(cov_kwds={"widen": False}).bse).any()
    assert 0.6 < model.fit().tvalues.std() < 1.2


@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
@pytest.mark.parametrize("name", ["x", "z"])
def test_slopes_that_differ_by_rounding_are_not_rejected(firms, name):
    model = aldqr.quantreg(f"y ~ {name}", firms[firms.year < 2002], absorb="firm")
    process = model.fit_process([0.25, 0.75])
    process.remove_data()
    assert not pickle.loads(pickle.dumps(process)).test_equal_slopes().pvalue < 1


@pytest.mark.parametrize("seed", range(4))
def test_an_absorbed_column_has_no_error_of_rounding_to_widen_the_others_by(seed):
    """Such an error would make theirs follow the rows' order."""
    X, y, (unit,) = panel("unbalanced", seed)
    X = np.column_stack([np.sin(unit), np.cos(unit), X, X[:, 1], -X[:, 1]])
    design = ALDQuantReg(y, X, absorb=unit)._estimator.design
    assert not design.to_params[:2].any()
    assert design.to_params[2:].any(axis=1).all()
