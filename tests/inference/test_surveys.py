"""Domains, finite populations, lone clusters and replicates, against R's survey."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import aldqr
from aldqr._inference.covariance import variance_of_sums
from tests.oracles import words

FOLDER = Path(__file__).parents[1] / "reference"
SAMPLE = pd.read_csv(FOLDER / "designs_sample.csv")
STORED = pd.read_csv(FOLDER / "designs.csv", keep_default_na=False).to_dict("records")
SURVEY = pd.read_csv(FOLDER / "survey_sample.csv")
FACTORS = SURVEY.filter(regex=r"^r\d")
DESIGN = {"groups": "psu", "strata": "stratum"}
HALVES = {"scale": 1 / 8}


def options_of(stored, **more):
    names = ("groups", "strata", "fpc", "single_cluster")
    model = aldqr.quantreg("s0 ~ s1", SAMPLE, **{"sampling_weights": "w"} | more)
    estimator = model._estimator
    options = estimator.read_options(None, {name: stored[name] for name in names if stored[name]})
    cases = estimator.sample.cases
    return options, np.column_stack([cases.y, cases.X[:, 1]]), cases.weights


@pytest.mark.parametrize("stored", STORED, ids=lambda row: "-".join(map(str, [*row.values()][:5])))
def test_the_variance_of_a_total_is_rs(stored):
    inside = SAMPLE.inside | (not stored["domain"])
    expected = np.array([[stored["v00"], stored["v01"]], [stored["v01"], stored["v11"]]])
    for domain in ({"subset": inside}, {"sampling_weights": SAMPLE.w * inside}):
        options, scores, weights = options_of(stored, **domain)
        assert_allclose(variance_of_sums(scores, options, weights), expected, rtol=1e-12)
    assert options.groups is None or options.df == stored["df"]


@pytest.mark.parametrize("stored", [STORED[j] for j in (7, 11, 15, 17)])
def test_resamples_have_that_variance(stored):
    options, scores, weights = options_of(stored, subset=SAMPLE.inside)
    units = np.arange(len(scores)) if options.groups is None else options.groups
    strata, rng = options.strata_of_units(units.max() + 1), np.random.default_rng(0)
    factors = np.array([options.survey.draw(strata, rng)[units] for _ in range(3_000)])
    variances = (factors @ weights.apply(scores)).var(axis=0)
    assert_allclose(variances, [stored["v00"], stored["v11"]], rtol=0.08)
    assert factors.min() >= 0


def test_missing_values_make_a_domain_and_the_options_can_be_passed_on():
    inside = (SURVEY.index % 7 == 0) & ((SURVEY.psu == 1) | (SURVEY.stratum > 9))
    chosen = aldqr.quantreg("y ~ x", SURVEY, subset=inside, sampling_weights="w")
    expected = chosen.fit(0.7, cov_kwds=DESIGN | {"fpc": 0.2})
    X = SURVEY[["x"]].assign(const=1.0)[["const", "x"]]
    for y, exog in ((SURVEY.y.where(inside), X), (np.where(inside, SURVEY.y, np.nan), X.values)):
        model = aldqr.ALDQuantReg(y, exog, sampling_weights=SURVEY.w.values, missing="drop")
        design = {"groups": SURVEY.psu, "strata": SURVEY.stratum.values, "fpc": 10}
        res = pickle.loads(pickle.dumps(model.fit(0.7, cov_kwds=design)))
        assert_allclose(res.bse, expected.bse)
        assert_allclose(res.get_robustcov_results("cluster", **res.cov_kwds).bse, expected.bse)
    assert "in 30 strata, from a finite population" in words(res.summary())


@pytest.mark.parametrize(
    ("data", "domain"),
    [
        (SURVEY, {"subset": SURVEY.x > 3}),
        (SURVEY.assign(w=SURVEY.w * (SURVEY.x > 3)), {}),
        (SURVEY.assign(y=SURVEY.y.where(SURVEY.x > 3)), {}),
    ],
)
def test_a_design_that_covers_the_domain_alone(data, domain):
    model = aldqr.quantreg("y ~ x", data, sampling_weights="w", **domain)
    part = SURVEY.stratum[SURVEY.x > 3]
    for kwds in ({"strata": part}, {"strata": part.to_numpy()}, {"groups": part, "fpc": 40}):
        with pytest.warns(aldqr.DataWarning, match="Pass them for all rows"):
            model.fit(cov_kwds=kwds)
    named, advised = (model.fit(cov_kwds={"strata": s}) for s in ("stratum", SURVEY.stratum))
    assert_allclose(advised.bse, named.bse)


def test_deleting_a_cluster_makes_a_domain():
    res = aldqr.quantreg("y ~ x", SURVEY, sampling_weights="w").fit(0.7, cov_kwds=DESIGN)
    influence = res.get_influence(groups="psu")
    assert influence.summary_frame().index.names == ["stratum", "psu"]
    assert len(influence.summary_frame()) == 60
    rest = (SURVEY.stratum != 4) | (SURVEY.psu != 2)
    refit = aldqr.quantreg("y ~ x", SURVEY, subset=rest, sampling_weights="w")
    refit, deleted = refit.fit(0.7, cov_kwds=DESIGN), influence.delete([(4, 2)])
    assert_allclose([deleted.params, deleted.bse], [refit.params, refit.bse])
    assert_allclose(influence.params_not_obsi.loc[4, 2], refit.params)
    assert len(res.get_influence(groups="stratum").summary_frame()) == 30


def test_replicates_test_with_the_designs_degrees_of_freedom():
    data = SURVEY.assign(**FACTORS.mul(SURVEY.w, axis=0))
    model = aldqr.quantreg("y ~ x", data, subset=data.stratum <= 12, sampling_weights="w")
    kwds = {"replicate_weights": FACTORS.columns, **HALVES}
    alone, told = model.fit(cov_kwds=kwds), model.fit(cov_kwds=kwds | DESIGN)
    assert alone.df_resid_inference == told.df_resid_inference == 12
    assert_allclose(alone.bse, told.bse)
    assert alone.cov_kwds["replicate_weights"] == list(FACTORS)


@pytest.mark.parametrize(
    ("weights", "replicates", "advice"),
    [
        (None, FACTORS.mul(SURVEY.w, axis=0), "Build the model with the survey's sampling_weights"),
        ("w", FACTORS, "multiply each by the sampling weights"),
        ("x", FACTORS.mul(SURVEY.w**2, axis=0), "that they were made from"),
    ],
)
def test_replicates_of_other_weights(weights, replicates, advice):
    model = aldqr.quantreg("y ~ x", SURVEY, sampling_weights=weights)
    with pytest.warns(aldqr.InferenceWarning, match=advice):
        model.fit(cov_kwds={"replicate_weights": replicates, **HALVES})


def test_a_few_negative_replicate_weights_can_be_clipped():
    model = aldqr.quantreg("y ~ x", SURVEY, sampling_weights="w")
    whole = (2 * FACTORS - 1).mul(SURVEY.w, axis=0)
    calibrated = whole.mask((whole == 0) & (np.arange(1_200)[:, None] % 50 == 0), -0.5)
    with pytest.raises(ValueError, match=r"\.clip\(lower=0\)"):
        model.fit(cov_kwds={"replicate_weights": calibrated, "scale": 1 / 32})
    res = model.fit(cov_kwds={"replicate_weights": calibrated.clip(lower=0), "scale": 1 / 32})
    assert_allclose(res.bse, model.fit(cov_kwds=DESIGN).bse, rtol=0.3)


def test_default_clusters_are_the_absorbed_factor_whatever_its_name():
    data = SURVEY[SURVEY.stratum <= 10].assign(unit=lambda rows: rows.index // 5)
    inside = data.unit % 3 > 0
    for frame, absorb, groups in (
        (data, data.unit // 2, data.unit // 2),
        (data.set_index("unit", append=True), "unit", data.unit),
    ):
        weights = data.w.to_numpy() * (inside.to_numpy() if isinstance(absorb, str) else 1)
        model = aldqr.quantreg("y ~ x", frame, absorb=absorb, sampling_weights=weights)
        res = model.fit(cov_kwds={"strata": "stratum"})
        told = res.get_robustcov_results("cluster", strata="stratum", groups=groups.to_numpy())
        assert_allclose(res.bse, told.bse)


def test_rows_that_subset_repeats_are_cases_of_their_own():
    labels, kwds = [*SURVEY.index, *SURVEY.index[::7]], {"strata": "stratum"}
    chosen = aldqr.quantreg("y ~ x", SURVEY, subset=labels, sampling_weights="w")
    repeated = aldqr.quantreg("y ~ x", SURVEY.loc[labels], sampling_weights="w")
    assert_allclose(chosen.fit(cov_kwds=kwds).bse, repeated.fit(cov_kwds=kwds).bse)


def test_lists_of_labels_and_lists_of_names_are_told_apart():
    model = aldqr.quantreg("y ~ x", SURVEY.assign(N=10), subset=SURVEY.x > 3, sampling_weights="w")
    expected = model.fit(cov_kwds=DESIGN | {"fpc": 10})
    for strata in (["stratum"], list(SURVEY.stratum.astype(str))):
        res = model.fit(cov_kwds={"groups": ["psu"], "strata": strata, "fpc": ["N"]})
        assert_allclose(res.bse, expected.bse)
        assert len(res.get_influence(groups="psu").hat_matrix_diag) == res.cov_kwds["n_groups"]
    res.remove_data()
    assert "strata" not in res.cov_kwds


@pytest.mark.parametrize(
    ("absorb", "kwds", "lost"),
    [
        (None, {"strata": SURVEY.stratum, "fpc": 0.3}, "strata"),
        (None, {"strata": "stratum", "fpc": SURVEY.stratum / 40}, "fpc"),
        ("stratum", {"groups": SURVEY.index // 10}, "groups"),
    ],
)
def test_options_that_remove_data_took_are_missed(absorb, kwds, lost):
    model = aldqr.quantreg("y ~ x", SURVEY, absorb=absorb, sampling_weights="w")
    res = model.fit(cov_kwds=kwds)
    res.remove_data()
    with pytest.warns(aldqr.DataWarning, match=f"a fit with {lost}, but"):
        model.fit(cov_kwds=res.cov_kwds)
    assert_allclose(model.fit(cov_kwds=res.cov_kwds | {lost: kwds[lost]}).bse, res.bse)
    model.fit(cov_kwds=res.cov_kwds | {lost: None})


@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
@pytest.mark.parametrize(
    "limit", [{}, pytest.param({"lower": SURVEY.y.quantile(0.05)}, marks=pytest.mark.thorough)]
)
def test_replicates_that_miss_a_domain_are_left_out(limit):
    data = SURVEY[SURVEY.stratum <= 3].assign(y=SURVEY.y.clip(**limit))
    build = aldqr.CensoredQuantReg.from_formula if limit else aldqr.quantreg
    halves = (2 * FACTORS.iloc[data.index, :8] - 1).mul(data.w, axis=0)
    inside, kwds = (data.stratum <= 2) & (data.psu == 1), {"replicate_weights": halves, **HALVES}

    def model(weights):
        return build("y ~ x", data, sampling_weights=weights * inside, **limit)

    refits = [model(w).fit().params for _, w in halves.items() if w[inside].any()]
    assert 2 < len(refits) < 8
    with pytest.warns(aldqr.InferenceWarning, match=f"{8 - len(refits)} of 8 resamples"):
        res = model(data.w).fit(cov_kwds=kwds)
    assert_allclose(res.bse, np.std(refits, axis=0))
    whole = build("y ~ x", data, sampling_weights="w", **limit).fit(cov_kwds=kwds)
    assert_allclose(whole.get_influence().delete(data.index[~inside]).bse, res.bse)


def test_a_tables_empty_cells_are_not_sampled_clusters():
    table = SURVEY.assign(n=SURVEY.index % 3 + 1)
    rows = table.loc[table.index.repeat(table.n)]
    expected = aldqr.quantreg("y ~ x", rows).fit(cov_kwds=DESIGN)
    table = pd.concat([table, table.assign(psu=3, n=0)], ignore_index=True)
    with pytest.warns(aldqr.DataWarning, match="30 clusters without any case"):
        domain = aldqr.quantreg("y ~ x", table, freq_weights="n").fit(cov_kwds=DESIGN)
    dropped = aldqr.quantreg("y ~ x", table[table.n > 0], freq_weights="n")
    chosen = aldqr.quantreg("y ~ x", table, subset=table.n > 0, freq_weights="n")
    assert_allclose(dropped.fit(cov_kwds=DESIGN).bse, expected.bse)
    assert_allclose(chosen.fit(cov_kwds=DESIGN).bse, domain.bse)


def test_replicates_can_be_passed_on_when_subset_reorders_the_rows():
    model = aldqr.quantreg("y ~ x", SURVEY, subset=SURVEY.index[::-1], sampling_weights="w")
    res = model.fit(cov_kwds={"replicate_weights": FACTORS.mul(SURVEY.w, axis=0), **HALVES})
    assert_allclose(res.get_robustcov_results("replicate", **res.cov_kwds).bse, res.bse)


@pytest.mark.parametrize(
    ("kwds", "message"),
    [
        (DESIGN, 'only one cluster.*: 1, 7. .*single_cluster="center"'),
        (DESIGN | {"single_cluster": "adjust"}, "single_cluster must be"),
        ({"groups": "cluster", "single_cluster": "center"}, "how to treat strata"),
        ({"strata": "stratum", "fpc": "w"}, "the same throughout a stratum"),
        ({"strata": "stratum", "fpc": "clusters"}, "below the number of cases"),
        ({"strata": "stratum", "fpc": "s1"}, "missing or negative"),
        ({"strata": SAMPLE.stratum.where(SAMPLE.index != 3)}, "strata is missing in row 3"),
        ({"groups": "cluster", "fpc": ["clusters", "cases"]}, "fpc must be one.*first stage"),
        ({"fpc": 1}, "no sampling error"),
        ({"groups": ["stratum", "psu"], "fpc": 0.5}, "without strata or fpc"),
    ],
)
def test_bad_designs(kwds, message):
    with pytest.raises(ValueError, match=message):
        aldqr.quantreg("s0 ~ s1", SAMPLE, sampling_weights="w").fit(cov_kwds=kwds)
