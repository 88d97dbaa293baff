"""Each model's covariances are those that it declares, and they agree with one another."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aldqr._core.capabilities import Feature
from tests.contract.models import (
    COVARIANCES,
    DATA,
    MODELS,
    REPLICATES,
    WEIGHTED,
    Q,
    Refusal,
    as_reported,
    built,
    doubts,
    estimator_of,
    on_bounds,
    outcome,
    panel,
    reloaded,
    weights_in_thorough,
)


def declared(name, weighting, covariance):
    estimator, (cov_type, kwds) = estimator_of(built(name, weighting)), COVARIANCES[covariance]
    weighting = estimator.schema.weighting
    if isinstance(
        outcome(lambda: estimator.capabilities.covariance(cov_type, kwds, weighting)), Refusal
    ):
        return False
    if "strata" in kwds:
        return estimator.offers(Feature.RESAMPLED_STRATA if "reps" in kwds else Feature.STRATA)
    return covariance != "two-way" or estimator.offers(Feature.OWN_CASES)


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize(("name", "weighting"), weights_in_thorough(WEIGHTED))
def test_a_covariance_is_given_if_declared(name, weighting, covariance):
    model, options = built(name, weighting), MODELS[name].options(covariance)
    if not declared(name, weighting, covariance):
        assert isinstance(outcome(lambda: model.fit(Q, **options)), Refusal)
        return
    process = model.fit_process([Q], **options)
    res = process[Q]
    assert np.all(np.where(on_bounds(res), np.isnan(res.bse), (res.bse >= 0) & (res.bse < 2)))
    assert_allclose(res.get_robustcov_results(res.cov_type, **res.cov_kwds).bse, res.bse)
    if res.cov_type != "empirical":  # for which "nid" stands in
        assert_allclose(process.cov_params(), res.cov_params(), atol=1e-12)


@pytest.mark.parametrize("covariance", ["nid", "cluster", "two-way"])
@pytest.mark.parametrize("name", [name for name in MODELS if name != "dask"])
def test_a_process_agrees_with_its_quantiles(name, covariance):
    process = built(name).fit_process([0.4, Q], **MODELS[name].options(covariance))
    for each in (process, reloaded(process)):
        assert_allclose(np.sqrt(np.diag(each.cov_params())), np.ravel(process.bse))


@pytest.mark.parametrize("name", [name for name, model in MODELS.items() if model.groups])
@pytest.mark.parametrize(
    ("covariance", "option"),
    [
        ("cluster", {"groups": "year"}),
        ("cluster", {"groups": ["firm", "year"]}),
        ("cluster", {"strata": "year"}),
        ("bootstrap", {"groups": "year"}),
        ("replicate", {"replicate_weights": DATA[REPLICATES]}),
    ],
)
def test_no_design_cuts_through_a_models_own_groups(name, covariance, option):
    model = built(name, "sampling_weights" if covariance == "replicate" else "none")
    refusal = outcome(lambda: model.fit(Q, **MODELS[name].options(covariance, **option)))
    assert isinstance(refusal, Refusal)
    assert MODELS[name].groups in refusal


@pytest.mark.parametrize("name", MODELS)
def test_results_share_no_state(name):
    model, options = built(name), MODELS[name].options("nid")
    first, alone = (model.fit_process([0.4, Q], **options) for _ in range(2))
    expected = alone.cov_params()
    other = {"groups": "sector"} if MODELS[name].groups else {"bandwidth": "bofinger"}
    model.fit_process([0.4, Q], **MODELS[name].options("nid", **other))
    for res in first:
        res.history.update(seed=1, reps=1, inside=1)
        res.history["params"].clear()
    assert reloaded(first[Q]).history["params"]
    assert_allclose(first.cov_params(), expected)
    assert_allclose(first[Q].get_robustcov_results("nid").bse, alone[Q].bse)


@pytest.mark.parametrize(
    "name", [name for name in MODELS if declared(name, "sampling_weights", "replicate")]
)
def test_replicates_are_refits(name):
    res = MODELS[name].fit(DATA, "sampling_weights", "replicate")
    refits = [MODELS[name].fit(DATA.assign(w=DATA[w]), "sampling_weights") for w in REPLICATES]
    deviations = np.array([each.params for each in refits])
    expected = 0.5 * len(refits) * np.cov(deviations.T, ddof=0)
    assert_allclose(res.cov_params(), as_reported(expected, res))


@pytest.mark.parametrize("groups", [None, "year"])
@pytest.mark.parametrize(
    ("name", "weighting"),
    [cell for cell in WEIGHTED if cell[0] not in ("dask", "count")],
)
def test_deletion_is_a_refit(name, weighting, groups):
    """A fresh fit to counts has other jitters; `test_diagnostics.py` gives it the same."""
    model, data = MODELS[name], DATA
    influence = built(name, weighting).fit(Q).get_influence(groups=groups)
    units, by_case = model.units_of(data, groups), not (groups or model.groups)
    unit, gone = units[103], (units == units[103]).to_numpy()
    if weighting == "freq_weights" and by_case:
        refit = model.fit(data.assign(copies=data.copies - gone), weighting)
    else:
        refit = model.fit(data, weighting, subset=~gone)
    deleted = influence.delete([unit])
    assert_allclose([deleted.params, deleted.bse], [refit.params, refit.bse], rtol=1e-6)
    if not by_case:
        assert influence.scale_not_obsi[unit] == pytest.approx(refit.scale)


DOUBTS = {  # the data's change, the quantile, any clusters, and what the warning must say
    "thin tail": ({}, 0.99, None, "Too few cases lie above"),
    "few clusters": ({}, Q, "region", "has only 2 clusters"),
    "treated cluster": ({"z": lambda d: 1.0 * (d.firm == 0) * (d.year > 9)}, Q, "firm", "'z'"),
    "dominant case": ({"z": lambda d: d.z.where(d.index != 105, -60)}, Q, None, "One case carries"),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("doubt", DOUBTS)
def test_every_model_has_the_same_doubts(name, doubt):
    model, (change, q, groups, words) = MODELS[name], DOUBTS[doubt]
    options = model.options("nid") if groups is None else model.options("cluster", groups=groups)
    assert words in doubts(lambda: model.build(panel(12, 20).assign(**change)).fit(q, **options))


@pytest.mark.parametrize("name", MODELS)
def test_advice_on_a_dominant_case_can_be_followed(name):
    model, data = MODELS[name], panel(12, 20).assign(**DOUBTS["dominant case"][0])
    res = model.build(data).fit(Q, **model.options("nid"))
    text = doubts(lambda: res.get_robustcov_results("nid"))
    in_memory = "plain" if name == "dask" else name
    assert ("bootstrap" in text) == declared(in_memory, "none", "bootstrap")
    assert ("get_influence" in text) == estimator_of(res.model).offers(Feature.INFLUENCE)
    if "get_influence" in text:
        assert f"\n{model.units_of(data)[105]} " in str(res.get_influence().summary())
    rest = model.build(data.drop(105))
    assert "One case" not in doubts(lambda: rest.fit(Q, **model.options("nid")))


SURVEYED = [name for name in MODELS if declared(name, "sampling_weights", "strata")]


@pytest.mark.parametrize("name", SURVEYED)
def test_a_domain_keeps_the_whole_design(name):
    """Its variance is that of the same clusters in strata that have others without any score."""
    inside = ~DATA.firm.isin(DATA.groupby("region").firm.first())
    options, build = MODELS[name].options("strata"), MODELS[name].build
    domain = build(DATA, "sampling_weights", subset=inside).fit_process([Q], **options)
    zeros = build(DATA.assign(w=DATA.w * inside), "sampling_weights").fit(Q, **options)
    alone = build(DATA[inside], "sampling_weights").fit(Q, **options)
    assert_allclose(zeros.cov_params(), domain[Q].cov_params())
    assert_allclose(reloaded(domain).cov_params(), zeros.cov_params())
    assert not np.allclose(alone.bse, zeros.bse, rtol=1e-3)


@pytest.mark.parametrize("name", SURVEYED)
def test_one_stratum_is_no_strata_and_a_finite_population_shrinks_errors(name):
    model, options = built(name, "sampling_weights"), partial(MODELS[name].options, widen=False)
    plain = model.fit(Q, **options("cluster")).bse
    assert_allclose(model.fit(Q, **options("cluster", strata=np.zeros(len(DATA)))).bse, plain)
    assert_allclose(model.fit(Q, **options("cluster", fpc=0.75)).bse, plain / 2)
