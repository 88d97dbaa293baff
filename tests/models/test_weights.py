"""Frequency weights against repeated rows, and sampling weights against R's survey."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.linear_model import QuantileRegressor
from statsmodels.regression.quantile_regression import hall_sheather

import aldqr
from aldqr import ALDQuantReg
from aldqr._base.linalg import weighted_quantile
from tests.oracles import KINDS, assert_optimal, highs, linear, problem, thorough, words

FOLDER = Path(__file__).parents[1] / "reference"
STORED = pd.read_csv(FOLDER / "survey.csv").groupby("quantity").value.agg(list)
FORMULA = "y ~ x + z + g"


@pytest.fixture
def pair(frame):
    frame["f"] = np.arange(121) % 4
    repeated = frame.loc[frame.index.repeat(frame.f)]
    return aldqr.quantreg(FORMULA, frame, freq_weights="f"), aldqr.quantreg(FORMULA, repeated)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [40, 4_000])
def test_frequencies_give_the_fit_to_repeated_rows(kind, n):
    X, y = problem(kind, n, 1)
    f = 1 + np.arange(n) % 3
    ours, theirs = ALDQuantReg(y, X, freq_weights=f), ALDQuantReg(y.repeat(f), X.repeat(f, axis=0))
    for res, expected in zip(*(m.fit_process([0.3, 0.5]) for m in (ours, theirs)), strict=True):
        assert_allclose([res.params, res.bse], [expected.params, expected.bse], atol=1e-9)
        assert_allclose(res.resid.repeat(f), expected.resid, atol=1e-9)


@pytest.mark.parametrize(
    ("cov_type", "kwds"),
    [
        (None, {}), ("nid", {}), ("iid", {}), ("robust", {"kernel": "gau"}),
        ("cluster", {"groups": "school"}), ("bootstrap", {"reps": 40, "rng": 0}),
        ("bootstrap", {"reps": 40, "rng": 0, "groups": "school"}),
    ],
)  # fmt: skip
def test_so_do_their_errors_and_summaries(pair, cov_type, kwds):
    ours, theirs = (m.fit(0.73, cov_type=cov_type, cov_kwds=kwds, use_t=True) for m in pair)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-7)
    assert words(ours.summary()).replace(" Weights: frequency", "") == words(theirs.summary())
    tests = [
        m.fit_process([0.33, 0.73], cov_type=cov_type, cov_kwds=kwds).test_equal_slopes()
        for m in pair
    ]
    assert tests[0].pvalue == pytest.approx(tests[1].pvalue)


def test_so_do_the_likelihood_em_and_the_lasso(pair):
    params = np.arange(5.0)
    for name in ("loglike", "score", "information"):
        assert_allclose(*(getattr(model, name)(params) for model in pair))
    assert_allclose(*(m.fit(0.3, method="em", maxiter=5).history["llf"] for m in pair))
    assert_allclose(*(m.fit(0.3).empirical_information for m in pair), atol=1e-9)
    assert_allclose(*(m.fit_regularized(0.3, alpha=0.05).params for m in pair), atol=1e-12)


@pytest.mark.parametrize("groups", [None, *thorough("school")])
def test_deleting_a_case_removes_one_copy(pair, groups, plt):
    ours, theirs = (m.fit(0.73).get_influence(groups=groups) for m in pair)
    for name in ("summary_frame", "flagged"):
        expected = getattr(theirs, name)()
        expected = expected[~expected.index.duplicated()]
        assert_allclose(getattr(ours, name)().astype(float), expected.astype(float), atol=1e-9)
    case = 7 if groups else "r7"
    assert_allclose(ours.delete(case).params, ours.params_not_obsi.loc[case])
    assert ours.delete(case).nobs == (171 if groups else 179)
    found, expected = (infl.overturn("g[T.b]", target="sign") for infl in (ours, theirs))
    assert sorted(found.cases) == sorted(expected.cases)
    assert_allclose(
        found.results.params,
        aldqr.quantreg(FORMULA, expected.results.model.data.frame).fit(0.73).params,
    )
    assert len(ours.plot_diagnostics().axes) == 6


def test_huge_frequencies_repeat_nothing():
    X, y = linear(300)
    res = ALDQuantReg(y, X, freq_weights=np.full(300, 10**8)).fit(0.301)
    assert res.nobs == 3e10
    assert_allclose(res.params, highs(X, y, 0.301))
    assert len(res.get_influence().qq_data()) == 300
    assert not res.get_influence().flagged().cooks_d.any()


@pytest.fixture
def survey():
    return pd.read_csv(FOLDER / "survey_sample.csv")


def test_replicate_weights_are_rs(survey):
    res = aldqr.quantreg("y ~ x", survey, sampling_weights="w").fit(0.7)
    assert_allclose(res.params, STORED["params"])
    weights = survey.filter(regex=r"^r\d").mul(survey.w, axis=0)
    for name in ("replicate", "mse"):
        kwds = {"replicate_weights": weights, "scale": STORED["scale"][0], "mse": name == "mse"}
        other = res.model.fit(0.7, cov_kwds=kwds)
        assert_allclose(np.ravel(other.cov_params()), STORED[name], rtol=1e-7)
    named = aldqr.quantreg("y ~ x", survey.assign(**weights), sampling_weights="w")
    again = named.fit(0.7, cov_kwds=other.cov_kwds | {"replicate_weights": list(weights)})
    assert_allclose(pickle.loads(pickle.dumps(again)).bse, other.bse)
    assert "32 sets of replicate weights" in words(again.summary())


def test_strata_and_clusters_are_rs(survey):
    design = {"groups": "psu", "strata": "stratum"}
    res = aldqr.quantreg("y ~ x", survey, sampling_weights="w").fit(0.7, cov_kwds=design)
    X, r, w = res.model.exog, res.resid.to_numpy(), survey.w.to_numpy()
    h, order = hall_sheather(w.sum() ** 2 / (w @ w), 0.7), r.argsort()
    quartiles = r[order][np.searchsorted(w[order].cumsum() / w.sum(), [0.25, 0.75])]
    spread = min(np.cov(r, aweights=w, ddof=0) ** 0.5, np.ptp(quartiles) / 1.34)
    window = spread * (norm.ppf(0.7 + h) - norm.ppf(0.7 - h))
    bread = X.T * (w * (abs(r) < window) * np.where(r == 0, 0.25, 1)) @ X / (2 * window)
    assert_allclose(
        np.ravel(bread @ res.cov_params().to_numpy() @ bread), STORED["meat"], rtol=0.01
    )
    assert [res.df_resid_inference] == STORED["df"]
    assert "60 clusters, in 30 strata, with the sampling weights" in words(res.summary())
    resampled = res.get_robustcov_results("bootstrap", rng=0, **design)
    assert_allclose(resampled.bse, STORED["bootstrap"], rtol=0.06)


@pytest.mark.parametrize("cov_type", [None, "robust", "HAC", "bootstrap"])
def test_the_unit_of_sampling_weights_changes_nothing(frame, cov_type):
    kwds = {"reps": 30, "rng": 0} if cov_type == "bootstrap" else None
    one, other = (
        aldqr.quantreg(FORMULA, frame, sampling_weights=unit * frame.w).fit(
            0.3, cov_type=cov_type, cov_kwds=kwds
        )
        for unit in (1, 4_096_000)
    )
    assert words(one.summary()) == words(other.summary())
    assert_allclose(
        one.get_influence().summary_frame(), other.get_influence().summary_frame(), atol=1e-9
    )


@pytest.mark.thorough
def test_a_heavy_sampling_weight_is_no_outlier(plt):
    X, y = linear(1_000, 4, errors="normal")
    heavy = np.arange(1_000) < 95
    w = 1.0 + 19 * heavy
    res = ALDQuantReg(y, X, sampling_weights=w).fit(0.4)
    infl = res.get_influence()
    assert_optimal(X * w[:, None], y * w, 0.4, res.params)
    assert_allclose(infl.w, res.resid * (0.4 - (res.resid < 0)) / res.scale)
    assert heavy[infl.flagged().index].sum() <= 10
    for i in (0, 1, 500):
        rest = ALDQuantReg(
            np.delete(y, i), np.delete(X, i, 0), sampling_weights=np.delete(w, i)
        ).fit(0.4)
        assert_allclose(
            [*infl.params_not_obsi[i], infl.scale_not_obsi[i]], [*rest.params, rest.scale]
        )
    found = infl.overturn("x1", target="sign")
    assert found.results.params[1] <= 0
    assert res.model.fit_process([0.4]).plot("x1").axes[0].lines[1].get_ydata()[0] == pytest.approx(
        np.linalg.lstsq(X * w[:, None] ** 0.5, y * w**0.5, rcond=None)[0][1]
    )


def test_the_lasso_divides_by_the_sum_of_sampling_weights():
    X, y = linear(80, 5)
    w = 1.0 + np.arange(80) % 7
    ours = ALDQuantReg(y, X, sampling_weights=w).fit_regularized(0.3, alpha=0.1)
    theirs = QuantileRegressor(quantile=0.3, alpha=0.1).fit(X[:, 1:], y, w)
    assert_allclose(ours.params, [theirs.intercept_, *theirs.coef_], atol=1e-9)


def test_two_way_clusters_add_two_covariances_and_subtract_their_overlap():
    X, y = linear(1_200)
    one, two = np.arange(1_200) // 30, np.arange(1_200) % 15
    res = ALDQuantReg(y + np.sin(one) * (1 + X[:, 1]) + np.cos(two) * (1 + X[:, 2]), X).fit()
    a, b, overlap, both = (
        res.get_robustcov_results("cluster", groups=g)
        for g in (one, two, one * 15 + two, [one, two])
    )
    assert_allclose(both.cov_params(), a.cov_params() + b.cov_params() - overlap.cov_params())
    assert both.df_resid_inference == 14
    assert_allclose(res.get_robustcov_results("cluster", **both.cov_kwds).bse, both.bse)


@pytest.mark.parametrize(
    ("options", "fit", "message"),
    [
        ({"sampling_weights": "z"}, {}, "sampling_weights must be finite and not negative"),
        ({"sampling_weights": "gap"}, {}, r"sampling_weights is missing \(NaN\) in row r0"),
        ({"freq_weights": "gap"}, {}, r"freq_weights is missing \(NaN\) in row r0"),
        ({"freq_weights": "w"}, {}, "whole numbers.*use sampling_weights"),
        ({"weights": "w", "sampling_weights": "w"}, {}, "cannot be combined"),
        ({"sampling_weights": "w"}, {"cov_type": "empirical"}, "would ignore the sampling"),
        ({"freq_weights": "school"}, {"cov_type": "HAC"}, "cannot be combined with freq_weights"),
        ({}, {"cov_kwds": {"groups": "g", "strata": "g"}}, "only one cluster"),
        ({}, {"cov_kwds": {"groups": ["g", "school"], "strata": "g"}}, "without strata"),
        ({}, {"cov_kwds": {"replicate_weights": ["w", "x"]}}, "their scale"),
        ({}, {"cov_kwds": {"replicate_weights": ["w", "z"], "scale": 1}}, "not negative"),
    ],
)
def test_bad_options(frame, options, fit, message):
    frame["gap"] = np.r_[np.nan, np.ones(120)]
    with pytest.raises(ValueError, match=message):
        aldqr.quantreg("y ~ x", frame, **options).fit(**fit)


def test_weighted_quartiles_survive_the_rounding_of_summed_weights():
    values, ones = np.arange(101.0), np.ones(101)
    for weights in (ones + 1e-15, ones - 1e-15):
        assert_allclose(weighted_quantile(values, [0.252, 0.753], weights), [25.2, 75.3])


@pytest.mark.parametrize("levels", [0.5, [0.25, 0.75], [0, 1], [0.001, 0.5, 0.99]])
@pytest.mark.parametrize("kind", ["plain", "tied", "periodic", "one heavy"])
def test_quantiles_of_many_values_are_those_of_their_copies(levels, kind):
    rng = np.random.default_rng(0)
    values, copies = rng.normal(size=60_000), rng.integers(4, size=60_000)
    if kind == "tied":
        values = values.round()
    elif kind == "periodic":  # a strided sample is misled
        values[::6] += 10
    elif kind == "one heavy":
        copies[1] = 50_000
    expected = np.quantile(values.repeat(copies), levels)
    assert_allclose(weighted_quantile(values, levels, 1.0 * copies), expected, rtol=1e-9)
