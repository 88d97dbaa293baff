"""Degrees of freedom, against the n-by-n matrices that define them."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import aldqr
from aldqr._inference import freedom, shares
from aldqr._models.partitioned import clusters

pytestmark = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
FORMULA = "y ~ treated + x + z"


def sample(count=24, treated=4, seed=0, most=9):
    rng = np.random.default_rng(seed)
    firm = rng.permutation(np.repeat(np.arange(count), rng.integers(2, most, count)))
    n = len(firm)
    data = pd.DataFrame({"firm": firm, "region": firm % 3, "year": rng.integers(12, size=n)})
    data["treated"] = 1.0 * (firm < treated)
    data["x"], data["z"] = rng.lognormal(size=n), rng.normal(size=n)
    data["w"], data["copies"] = rng.uniform(0.3, 3, n), rng.integers(1, 4, n)
    return data.assign(y=data.x + rng.normal(size=n))


def clustered(data, formula=FORMULA, groups="firm", use_t=None, **options):
    model = aldqr.quantreg(formula, data, **options)
    return model.fit(0.4, cov_kwds={"groups": groups}, use_t=use_t)


def df_of(res, contrasts=None):
    contrasts = np.eye(len(res.params)) if contrasts is None else contrasts
    return np.broadcast_to(res.t_test(contrasts).df_denom, len(contrasts))


def brute_force(X, groups, contrasts, centring=None, copies=1):
    """Return the degrees of freedom of the jackknife's covariance of the contrasts."""
    inverse, m = np.linalg.inv(X.T @ X), copies * len(contrasts)
    residual, pulls = np.eye(len(X)) - X @ inverse @ X.T, X @ inverse @ contrasts.T
    deviations = np.array(  # by cluster, error and contrast
        [
            residual[:, own] @ np.linalg.pinv(residual[np.ix_(own, own)], 1e-9) @ pulls[own]
            for own in (groups == each for each in np.unique(groups))
        ]
    )
    deviations = np.kron(np.eye(copies), deviations)
    centring = np.eye(len(deviations)) if centring is None else centring
    forms = np.einsum("gis,gh,hjt->stij", deviations, centring, deviations, optimize=True)
    root = np.linalg.inv(np.linalg.cholesky(np.einsum("stii->st", forms)))
    forms = np.einsum("as,bt,stij->abij", root, root, forms, optimize=True)
    return m * (m + 1) / (np.sum((forms + forms.swapaxes(2, 3)) ** 2) / 2)


def each_by_brute_force(X, groups, contrasts=None, centring=None):
    contrasts = np.eye(X.shape[1]) if contrasts is None else contrasts
    return np.maximum([brute_force(X, groups, row[None], centring) for row in contrasts], 1)


def centring_of(strata, sizes, fractions=0.0):
    factors = ((1 - fractions) * sizes / (sizes - 1))[strata]
    return factors * (np.eye(len(strata)) - (strata == strata[:, None]) / sizes[strata])


def test_each_contrast_has_its_own():
    data = sample()
    res = clustered(data)
    contrasts = np.vstack([np.eye(4), np.random.default_rng(0).normal(size=(3, 4))])
    expected = each_by_brute_force(res.model.exog, data.firm, contrasts)
    assert_allclose(df_of(res, contrasts), expected, rtol=1e-9)
    assert res.use_t is True
    assert res.df_resid_inference == 23
    assert res.t_test("treated = 1").df_denom == pytest.approx(expected[1])
    assert_allclose(res.pvalues, 2 * stats.t.sf(np.abs(res.tvalues), expected[:4]))


@pytest.mark.parametrize("count", [24, 5])  # fewer clusters than columns take another product
def test_joint_tests_are_hotellings(count):
    data = sample(count, treated=2 * count // 3, most=40 if count == 5 else 9)
    res = clustered(data, "y ~ x + z + w + year + copies")
    contrasts = np.eye(6)[[2, 3]]
    eta = min(brute_force(res.model.exog, data.firm, contrasts), count - 1)
    chi2, test = res.wald_test(contrasts, use_f=False), res.f_test(contrasts)
    assert chi2.distribution == "chi2"
    assert_allclose([test.df_num, test.df_denom], [2, eta - 1])
    assert_allclose(test.fvalue, chi2.statistic * (eta - 1) / (2 * eta))
    assert_allclose(res.f_test([[1, 3], [2, -1]] @ contrasts).pvalue, test.pvalue)
    assert_allclose(res.f_test("z = 0.1").pvalue, res.t_test("z = 0.1").pvalue)


def test_weights_enter_as_they_do_in_the_scores():
    data = sample()
    X, copies = clustered(data).model.exog, data.loc[data.index.repeat(data.copies)]
    assert_allclose(
        df_of(clustered(data, freq_weights="copies")), df_of(clustered(copies.reset_index()))
    )
    rows = X * data.w.to_numpy()[:, None]
    assert_allclose(df_of(clustered(data, weights="w")), each_by_brute_force(rows, data.firm))
    contrasts = np.linalg.solve(X.T @ rows, rows.T @ rows)
    centring = centring_of(np.zeros(24, int), np.array([24]))
    expected = each_by_brute_force(rows, data.firm, contrasts, centring)
    assert_allclose(df_of(clustered(data, sampling_weights="w")), expected)


def test_strata_centre_the_clusters_and_absent_ones_count():
    data, fractions = sample(), np.array([0.1, 0.5, 0.8])
    data["fpc"], inside = fractions[data.region], data.firm < 20
    model = aldqr.quantreg(FORMULA, data, subset=inside)
    res = model.fit(cov_kwds={"groups": "firm", "strata": "region", "fpc": "fpc"})
    centring = centring_of(np.arange(20) % 3, np.full(3, 8), fractions)
    firms = data.firm[inside]
    expected = each_by_brute_force(model.exog, firms, centring=centring)
    assert_allclose(df_of(res), np.minimum(expected, 17))
    eta = brute_force(model.exog, firms, np.eye(4)[[1, 3]], centring)
    assert_allclose(res.f_test("treated, z").df_denom, eta - 1)


def test_strata_alone_have_cases_as_units():
    data = sample()
    res = aldqr.quantreg(FORMULA, data).fit(cov_type="nid", cov_kwds={"strata": "region"})
    strata = data.region.to_numpy()
    centring = centring_of(strata, np.bincount(strata))
    assert_allclose(df_of(res), each_by_brute_force(res.model.exog, data.index, None, centring))


def test_two_factors_give_the_smaller():
    data = sample()
    one, other, both = (clustered(data, groups=by) for by in ("firm", "year", ["firm", "year"]))
    assert_allclose(df_of(both), np.minimum(df_of(one), df_of(other)))


def test_absorbed_and_censored_fits_use_the_rows_of_their_scores():
    data = sample()
    res = aldqr.quantreg("y ~ x + z", data, absorb="firm").fit()
    within = data[["x", "z"]] - data.groupby("firm")[["x", "z"]].transform("mean")
    assert_allclose(df_of(res), each_by_brute_force(within.to_numpy(), data.firm))
    model = aldqr.CensoredQuantReg.from_formula("y ~ x + z", data.assign(y=data.y.clip(1)), lower=1)
    for res in model.fit_process([0.4, 0.7], cov_kwds={"groups": "firm"}):
        inside = res.predict(which="latent").to_numpy() > 1 + 1e-9
        assert_allclose(df_of(res), each_by_brute_force(model.exog * inside[:, None], data.firm))


def test_what_one_cluster_determines_has_one():
    data = sample()
    res = clustered(data, "y ~ x + C(firm)")
    expected = each_by_brute_force(res.model.exog, data.firm, np.eye(25)[-1:])
    assert_allclose(df_of(res), [*np.ones(24), *expected])


def test_replicates_are_like_the_clusters_that_they_delete():
    data = sample(30)
    options = {
        "replicate_weights": 1.0 * (data.firm.to_numpy()[:, None] != np.arange(30)),
        "scale": 1,
    }
    model, expected = aldqr.quantreg(FORMULA, data), df_of(clustered(data))
    assert_allclose(df_of(model.fit(cov_type="replicate", cov_kwds=options)), expected, rtol=0.15)
    told = model.fit(cov_type="replicate", cov_kwds=options | {"groups": "firm"})
    assert_allclose(df_of(told), expected, rtol=0.01)


def test_light_clusters_are_summarised(monkeypatch):
    data = sample(3000, treated=5)
    res = clustered(data)
    assert len(res.__getstate__().estimated.freedom[0].shares.values) < 50
    monkeypatch.setattr(freedom, "FEW_CLUSTERS", 3000)
    exact = clustered(data)
    assert_allclose(df_of(res)[1], df_of(exact)[1], rtol=0.01)
    assert_allclose(*(stats.t.isf(0.025, df_of(each)) for each in (res, exact)), rtol=0.005)


def test_shortcuts_for_many_contrasts_and_many_columns(monkeypatch):
    data, contrasts = sample(120), np.random.default_rng(0).normal(size=(40, 4))
    res = aldqr.quantreg(FORMULA, data).fit(cov_kwds={"groups": "firm", "strata": "region"})
    one_by_one = [res.t_test(row).df_denom for row in contrasts]
    assert_allclose(df_of(res, contrasts), one_by_one)
    wide = clustered(data, "y ~ treated + C(year)")
    exact, eta = df_of(wide), wide.f_test(np.eye(13)[1:]).df_denom + 11
    for name, value in {"_DEAR": 0, "_JOINT_WORK": 0, "_ROOM": 3000}.items():
        monkeypatch.setattr(shares if hasattr(shares, name) else freedom, name, value)
    wide = clustered(data, "y ~ treated + C(year)")
    assert_allclose(stats.t.isf(0.025, df_of(wide)), stats.t.isf(0.025, exact), rtol=0.01)
    assert_allclose(wide.f_test(np.eye(13)[1:]).df_denom + 11, eta, rtol=0.25)


@pytest.mark.parametrize("weights", [{}, {"sampling_weights": "w"}, {"freq_weights": "copies"}])
@pytest.mark.parametrize(("count", "unasked"), [(24, 5000), (24, 0), (900, 5000), (900, 0)])
def test_dask_gives_the_same(count, unasked, weights, monkeypatch):
    monkeypatch.setattr(clusters, "_MOST_UNASKED", unasked)
    data = sample(count)
    ours, theirs = (clustered(each, **weights) for each in (dd.from_pandas(data, 3), data))
    assert_allclose(df_of(ours), df_of(theirs), rtol=1e-6)
    assert_allclose(ours.f_test("x, z").df_denom, theirs.f_test("x, z").df_denom, rtol=1e-6)


def test_the_default_follows_the_covariance_and_a_choice_stays():
    model = aldqr.quantreg(FORMULA, sample())
    for asked in (None, True, False):
        res = pickle.loads(pickle.dumps(model.fit(use_t=asked)))
        by_firm = pickle.loads(pickle.dumps(res.get_robustcov_results("cluster", groups="firm")))
        found = [res.use_t, by_firm.use_t, by_firm.get_robustcov_results("nid").use_t]
        assert found == ([False, True, False] if asked is None else [asked] * 3)
    res = clustered(sample())
    assert "P>|t|" in str(res.summary())
    res.use_t = False
    assert_allclose(res.pvalues, 2 * stats.norm.sf(np.abs(res.tvalues)))
    assert res.wald_test("x, z").distribution == "chi2"
    assert not res.get_robustcov_results("cluster", groups="year").use_t


def test_each_engines_syntax_has_the_same(engine):
    res = clustered(sample(), "y ~ treated + np.log(x) + C(region)")
    name = "`np.log(x)`" if engine == "formulaic" else "np.log(x)"
    rows, values = (
        np.eye(5)[[res.model.exog_names.index(n) for n in ("treated", "np.log(x)")]],
        [0, 2],
    )
    for test in (res.t_test, res.f_test):
        assert_allclose(test(f"treated = 0, {name} = 2").pvalue, test((rows, values)).pvalue)
    pairs = res.t_test_pairwise("C(region)")
    expected = [res.t_test(row).pvalue for row in pairs.contrasts]
    assert_allclose(pairs.result_frame["P>|t|"], expected)


def test_predictions_keep_the_cases_that_they_were_given():
    data = sample()
    X = np.column_stack([np.ones(len(data)), data.treated])
    res = aldqr.ALDQuantReg(data.y.to_numpy(), X).fit(cov_kwds={"groups": data.firm.to_numpy()})
    new = np.array([[1.0, 0], [1, 1], [1, np.nan]])
    expected, predicted = res.t_test(new[:2]).conf_int(), res.get_prediction(new)
    new[:] = 0
    assert_allclose(predicted.conf_int(), [*expected, [np.nan, np.nan]])


def test_a_given_covariance_has_the_same():
    res = clustered(sample())
    given = res.cov_params().to_numpy()
    assert_allclose(res.t_test("treated", cov_p=given).pvalue, res.pvalues["treated"])
    assert_allclose(res.f_test("treated, x", cov_p=given).pvalue, res.f_test("treated, x").pvalue)
    assert_allclose(res.f_test("x", invcov=np.eye(1)).df_denom, res.t_test("x").df_denom)


def test_summaries_show_them_where_they_are_few():
    def text(res):
        return " ".join(str(res.summary()).split())

    res, many = clustered(sample()), clustered(sample(200, 100), "y ~ treated + z")
    assert "0.975] df" in text(res)
    assert "few degrees of freedom" in text(res)
    assert_allclose(res.summary2().tables[1]["df"], df_of(res))
    assert "z overstates" in text(clustered(sample(), use_t=False))
    assert "0.975] df" not in text(many)
    assert "degrees of freedom" not in text(many)
    stars = summary_col([res], stars=True).tables[0].iloc[:8:2, 0].str.count(r"\*")
    assert stars.tolist() == [sum(p < level for level in (0.1, 0.05, 0.01)) for p in res.pvalues]


def test_too_few_clusters_for_a_joint_test_give_one_warning_and_a_cautious_p_value():
    data = sample(treated=3, most=40)
    res = clustered(data, "y ~ treated:C(year % 5) + x")
    with pytest.warns(
        aldqr.InferenceWarning, match="about [2-5] clusters.*their average"
    ) as caught:
        test = res.f_test(np.eye(7)[1:6])
    assert len(caught) == 1
    assert test.df_denom == 1
    assert test.pvalue > 0.05
    with pytest.warns(aldqr.InferenceWarning, match="For treated:C") as caught:
        table = res.wald_test_terms(scalar=True).table
    assert len(caught) == 1
    assert (table.df_denom == 1).tolist() == [False, True, False]


def test_equal_slopes_have_errors_of_their_own_at_each_step():
    data = sample()
    process = aldqr.quantreg("y ~ w + z", data).fit_process(
        [0.3, 0.5, 0.7], cov_kwds={"groups": "firm"}
    )
    eta = brute_force(process.model.exog, data.firm, np.eye(3)[1:], copies=2)
    assert_allclose(process.test_equal_slopes().df_denom, eta - 3)


def test_a_process_shares_one_record():
    process = aldqr.quantreg(FORMULA, sample(60)).fit_process(
        [0.3, 0.6], cov_kwds={"groups": "firm"}
    )
    first, second = (each.estimated.freedom for each in process.__getstate__().each)
    assert first is second
    eta = process[0.3].f_test("treated, x, z").df_denom + 2
    assert_allclose(process.test_equal_slopes().df_denom, eta - 2)
    assert_allclose(process.t_test("x[0.3] = x[0.6]").df_denom, df_of(process[0.3])[2])


def placebo_rejections(treated, draws):
    rng, state, year = np.random.default_rng(treated), *np.divmod(np.arange(400), 10)
    rejected = 0
    for _ in range(draws):
        walks = 0.5 * rng.normal(size=(40, 10)).cumsum(axis=1).ravel()
        law = 1.0 * ((state < treated) & (year >= rng.integers(2, 9)))
        model = aldqr.ALDQuantReg(walks + rng.normal(size=400), law[:, None], absorb=[state, year])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rejected += model.fit().pvalues[0] < 0.05
    return rejected / draws


@pytest.mark.thorough
def test_a_placebo_in_two_states_is_seldom_significant():
    assert placebo_rejections(2, 50) <= 0.08


@pytest.mark.thorough
@pytest.mark.parametrize(("treated", "least"), [(3, 0), (5, 0), (20, 0.025)])
def test_placebos_reject_no_more_than_they_should(treated, least):
    assert least <= placebo_rejections(treated, 400) <= 0.08


@pytest.mark.parametrize("weighting", ["weights", "freq_weights", "sampling_weights"])
@pytest.mark.parametrize(("count", "most"), [(12, 200), (3_000, 4)], ids=["large", "light"])
def test_shortcuts_change_no_degrees_of_freedom(monkeypatch, weighting, count, most):
    data = sample(count, count // 3, most=most)
    model = aldqr.quantreg("y ~ treated + z", data, **{weighting: "copies"})
    monkeypatch.setattr(freedom, "_LARGE_CLUSTER", 0)
    short = model.fit(cov_kwds={"groups": "firm"}).conf_int()
    monkeypatch.setattr(freedom, "_LARGE_CLUSTER", len(data))
    monkeypatch.setattr(freedom, "_all_light", lambda design, codes: False)
    assert_allclose(short, model.fit(cov_kwds={"groups": "firm"}).conf_int(), rtol=1e-9)
