import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.stats import iqr, norm
from scipy.stats import t as student
from statsmodels.regression.quantile_regression import hall_sheather

import aldqr
from aldqr import ALDQuantReg, InferenceWarning
from tests.oracles import linear, only_warning, problem, words


def options(cov_type, n):
    extra = {"cluster": {"groups": np.arange(n) // 2}, "bootstrap": {"reps": 60, "rng": 0}}
    return {"cov_type": cov_type, "cov_kwds": extra.get(cov_type)}


SAFE_TYPES = ("nid", "robust", "iid", "cluster", "HAC", "bootstrap")


@pytest.mark.parametrize("cov_type", ["robust", "iid"])
@pytest.mark.parametrize("kernel", ["epa", "gau", "biw", "cos", "par"])
@pytest.mark.parametrize(
    ("q", "bandwidth"), [(0.1, "hsheather"), (0.5, "bofinger"), (0.9, "chamberlain")]
)
def test_statsmodels_tables_carry_over(engel, cov_type, kernel, q, bandwidth):
    choices = {"kernel": kernel, "bandwidth": bandwidth}
    theirs = smf.quantreg("foodexp ~ income", engel).fit(q, vcov=cov_type, **choices)
    ours = aldqr.quantreg("foodexp ~ income", engel).fit(q, cov_type=cov_type, cov_kwds=choices)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-5)


@pytest.mark.parametrize("cov_type", ["cluster", "HAC"])
def test_dependent_errors_against_an_n_by_n_formula(cov_type):
    X, y = linear(300)
    q, groups = 0.7, np.arange(300) % 40
    kwds = {"groups": groups} if cov_type == "cluster" else {"maxlags": 4}
    res = ALDQuantReg(y, X).fit(q, cov_type=cov_type, cov_kwds=kwds)
    r, h = res.resid, hall_sheather(300, q)
    window = min(r.std(), iqr(r) / 1.34) * (norm.ppf(q + h) - norm.ppf(q - h))
    bread = np.linalg.inv(X.T * (abs(r) < window) @ X / (2 * window))
    psi = q - (r < 0)
    psi[r == 0] = q - (np.linalg.solve(X[r == 0].T, -X[r != 0].T @ psi[r != 0]) < 0)
    links = toeplitz(np.maximum(1 - np.arange(300) / 5, 0))
    if cov_type == "cluster":
        links = groups[:, None] == groups
    assert_allclose(res.cov_params(), bread @ (X.T * psi) @ links @ (X.T * psi).T @ bread)


@pytest.mark.filterwarnings("ignore:.*Leave out widen=False")
@pytest.mark.parametrize("cov_type", ["cluster", "bootstrap"])
def test_copies_clustered_on_the_original_add_no_precision(cov_type):
    X, y = linear(1_000, errors="normal")
    rows = np.repeat(np.arange(1_000), 5)
    kwds = {"groups": rows} | (
        {"reps": 300, "rng": 0} if cov_type == "bootstrap" else {"widen": False}
    )
    copied = ALDQuantReg(y[rows], X[rows]).fit(cov_type=cov_type, cov_kwds=kwds)
    original = ALDQuantReg(y, X).fit(cov_type="nid")
    assert_allclose(copied.bse, original.bse, rtol=0.25)
    assert copied.bse_scale == pytest.approx(original.bse_scale)


@pytest.mark.parametrize("cov_type", ["empirical", *SAFE_TYPES])
@pytest.mark.parametrize(("n", "q"), [(4, 0.5), (200, 0.02)])
def test_few_cases_never_give_a_silent_nan(cov_type, n, q):
    X, y = linear(n, 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = ALDQuantReg(y, X).fit(q, **options(cov_type, n))
    assert [w.category for w in caught] == [InferenceWarning] * (cov_type != "empirical")
    assert (res.bse > 0).all() or "undefined" in str(caught[0].message)
    assert "Too few cases" in words(res.summary())


@pytest.mark.parametrize("cov_type", SAFE_TYPES)
@pytest.mark.parametrize("zeros", [0.6, 0.9])
def test_ties_are_named_with_the_way_out(cov_type, zeros):
    X, _ = linear(600)
    y = np.random.default_rng(0).poisson(-np.log(zeros), 600)
    with only_warning(InferenceWarning, ["Ties", "jitter"]):
        res = ALDQuantReg(y, X).fit(0.4, **options(cov_type, 600))
    assert not (res.bse == 0).any()


def test_one_undefined_error_leaves_the_others_usable():
    X, y = linear(201)
    X = np.column_stack([X, np.arange(201) == 0])
    with only_warning(InferenceWarning, ["'x3'", "factor level"]):
        res = ALDQuantReg(y, X).fit(cov_type="nid")
    assert np.isnan(res.bse).tolist() == [False, False, False, True]
    assert res.t_test("x1").sd.item() == pytest.approx(res.bse[1])
    assert np.isnan(res.get_prediction().se).tolist() == [True] + [False] * 200
    with pytest.raises(ValueError, match="undefined"):
        res.f_test("x3")


@pytest.mark.parametrize("cov_type", SAFE_TYPES)
def test_switching_the_covariance_equals_fitting_with_it(cov_type):
    X, y = problem("continuous", 200, 0)
    model, chosen = ALDQuantReg(y, X), options(cov_type, 200)
    res = model.fit(0.7)
    switched = res.get_robustcov_results(cov_type, **(chosen["cov_kwds"] or {}))
    assert_allclose(switched.bse, model.fit(0.7, **chosen).bse)
    assert (res.cov_type, switched.cov_type) == ("empirical", cov_type)
    assert f"Covariance Type: {cov_type}" in words(switched.summary())


@pytest.mark.parametrize(
    ("cov_type", "kwds", "message"),
    [
        ("hac", {}, "Did you mean 'HAC'"),
        ("HC1", {}, "use 'nid'"),
        ("nonrobust", {}, "use 'iid'"),
        ("HAC", {"maxlag": 2}, "Did you mean 'maxlags'"),
        ("HAC", {"maxlags": 500}, "maxlags"),
        ("empirical", {"kernel": "epa"}, "no option 'kernel'"),
        ("robust", {"kernel": "box"}, "kernel"),
        ("cluster", {}, "needs groups"),
        ("cluster", {"groups": [1] * 121}, "two clusters"),
        ("cluster", {"groups": [None, *range(120)]}, "groups is missing in row r0"),
        ("bootstrap", {"reps": 1}, "reps"),
        ("bootstrap", {"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_options(frame, cov_type, kwds, message):
    with pytest.raises(ValueError, match=message):
        aldqr.quantreg("y ~ x", frame).fit(cov_type=cov_type, cov_kwds=kwds)


def test_too_few_clusters(frame):
    with only_warning(InferenceWarning, "only 3 clusters"):
        aldqr.quantreg("y ~ x + z", frame).fit(cov_type="cluster", cov_kwds={"groups": "g"})


def test_rank_intervals_that_the_data_cannot_bound():
    X, y = linear(30, 2)
    with only_warning(InferenceWarning, "unbounded"):
        bounds = ALDQuantReg(y, X).fit(0.98).conf_int_rank()
    assert bounds[0, 1] == np.inf


@pytest.mark.parametrize("cov_type", ["empirical", *SAFE_TYPES])
@pytest.mark.parametrize("named", [False, True])
def test_a_results_options_can_be_passed_back(frame, cov_type, named):
    frame.loc["r3", "x"] = np.nan
    model, groups = aldqr.quantreg("y ~ x", frame), "school" if named else frame.school.to_numpy()
    kwds = {"cluster": {"groups": groups}, "bootstrap": {"groups": groups, "reps": 30}}
    res = model.fit(cov_type=cov_type, cov_kwds=kwds.get(cov_type))
    assert_allclose(model.fit(cov_type=res.cov_type, cov_kwds=res.cov_kwds).bse, res.bse)
    assert_allclose(res.get_robustcov_results(cov_type, **res.cov_kwds).bse, res.bse)


def test_bofingers_bandwidth_is_rs(ais):
    res = aldqr.quantreg("BMI ~ LBM + sex", ais).fit(0.9)
    se = res.get_robustcov_results("nid", bandwidth="bofinger").bse["sex[T.male]"]
    assert se == pytest.approx(1.063, abs=5e-4)


@pytest.mark.parametrize("cov_type", ["cluster", "bootstrap"])
def test_clustered_t_tests_count_the_clusters(ais, cov_type):
    options = {"cov_kwds": {"groups": ais.sport.factorize()[0]}, "use_t": True}
    df = smf.ols("BMI ~ LBM + sex", ais).fit(cov_type="cluster", **options).df_resid_inference
    model = aldqr.quantreg("BMI ~ LBM + sex", ais)
    res = model.fit(0.9, cov_type=cov_type, **options)
    own = res.t_test(np.eye(3)).df_denom
    assert own.max() < res.df_resid_inference == df
    assert_allclose(res.pvalues, 2 * student.sf(abs(res.tvalues), own))
    assert_allclose(res.conf_int()[1], res.params + student.ppf(0.975, own) * res.bse)
    assert_allclose(res.f_test("LBM").df_denom, res.t_test("LBM").df_denom)
    assert_allclose(res.wald_test_terms().table.df_denom, own)


@pytest.mark.parametrize("kind", ["even", "rare levels", "spread", "rounded"])
def test_nid_on_many_rows_equals_its_formula_from_separate_fits(kind):
    X, y = linear(60_000, 4)
    if kind == "rare levels":
        X[:, 3] = np.arange(60_000) % 150 == 0
    if kind == "spread":
        X[:, 1] = np.exp(X[:, 1])
        y *= X[:, 1]
    model, h = ALDQuantReg(y.round(1 if kind == "rounded" else 12), X), hall_sheather(60_000, 0.8)
    gap = X @ (model.fit(0.8 + h).params - model.fit(0.8 - h).params)
    bread = np.linalg.inv(X.T * np.maximum(2 * h / gap, 0) @ X)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)
        res = model.fit(0.8, cov_type="nid", cov_kwds={"widen": False})
    assert_allclose(res.cov_params(), 0.16 * bread @ X.T @ X @ bread, rtol=1e-6)


def test_two_way_errors_of_noise_are_never_tiny():
    """Clipping a negative variance left a quarter of such samples with an error near zero."""
    rng, factors = np.random.default_rng(0), list(np.divmod(np.arange(256) % 64, 8))
    ratios = []
    for _ in range(60):
        X = np.column_stack([np.ones(256), rng.normal(size=256)])
        res = ALDQuantReg(rng.normal(size=256), X).fit(cov_kwds={"groups": factors})
        ratios.append(res.bse / np.sqrt(np.pi / 2 / 256))
    assert np.min(ratios) > 0.3
    assert 0.85 < np.median(ratios) < 1.15
