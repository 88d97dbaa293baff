"""No option is accepted and ignored, and the manual's table is what the models declare."""

import re
from functools import partial
from pathlib import Path
from typing import get_args

import dask.dataframe as dd
import numpy as np
import pytest

from aldqr._core.capabilities import Feature
from aldqr._inference.kinds import CovType
from tests.contract.models import DATA, MODELS, Q, Refusal, built, estimator_of, is_same, outcome

NEW = DATA[:5]


def assert_used_or_refused(call, option):
    with_it = outcome(lambda: call(**option))
    assert isinstance(with_it, Refusal) or not is_same(with_it, outcome(call))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("covariance", "option", "value"),
    [
        ("nid", "bandwidth", "bofinger"),
        ("nid", "strata", "region"),
        ("nid", "groups", "sector"),
        ("cluster", "bandwidth", "bofinger"),
        ("cluster", "groups", "year"),
        ("cluster", "groups", "sector"),
        ("cluster", "strata", "region"),
        ("cluster", "fpc", 0.5),
        ("cluster", "single_cluster", "center"),
        ("nid", "fpc", 0.5),
        ("robust", "kernel", "gau"),
        ("HAC", "maxlags", 1),
        ("bootstrap", "reps", 7),
        ("bootstrap", "rng", 1),
        ("bootstrap", "groups", "year"),
        ("bootstrap", "strata", "region"),
        ("bootstrap", "fpc", 0.5),
        ("replicate", "scale", 1.0),
        ("replicate", "mse", True),
    ],
)
def test_an_option_of_the_covariance(name, covariance, option, value):
    def fit(**more):
        return built(name).fit(Q, **MODELS[name].options(covariance, **more)).bse

    assert_used_or_refused(fit, {option: value})


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("option", ["use_t", "subset", "missing"])
def test_an_option_of_the_model(name, option):
    data = DATA.assign(z=DATA.z.where(DATA.index != 100))

    def fit(use_t=False, **more):
        return (
            MODELS[name].build(data, **more).fit(Q, use_t=use_t, **MODELS[name].fit_options).pvalues
        )

    values = {"use_t": True, "subset": (DATA.year > 0).to_numpy(), "missing": "raise"}
    assert_used_or_refused(fit, {option: values[option]})


@pytest.mark.parametrize("cases", ["own", "new", "dask"])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("option", ["which", "lower", "upper", "exposure", "absorb"])
def test_an_option_of_predict(name, option, cases):
    process = built(name).fit_process([Q], **MODELS[name].fit_options)
    exog = {"own": None, "new": DATA, "dask": dd.from_pandas(DATA, 2)}[cases]
    values = {"which": "latent", "lower": 5, "upper": 5, "exposure": 3, "absorb": np.zeros(72, int)}
    for results in (process, process[Q]):
        assert_used_or_refused(partial(results.predict, exog), {option: values[option]})


# The rows of the manual's table: features, or else values of cov_type.
ROWS = {
    '`"empirical"`': ["empirical"],
    '`"iid"`': ["iid"],
    '`"robust"`': ["robust"],
    '`"nid"`, `"cluster"`': ["nid", "cluster"],
    '`"HAC"`': ["HAC"],
    '`"bootstrap"`': ["bootstrap"],
    '`"replicate"`': ["replicate"],
    "`strata`, `fpc`": [Feature.STRATA],
    "a bootstrap with these": [Feature.RESAMPLED_STRATA],
    "`subset`": [Feature.SUBSET],
    "`absorb`": [Feature.ABSORB],
    "`method`, `maxiter` and the like": [Feature.SOLVER_CONTROLS],
    "`moment_estimates`": [Feature.MOMENTS],
    "the lasso and its path": [Feature.LASSO],
    "`fit_interval`": [Feature.PREDICTION_INTERVALS],
    "`loglike`, `loglikeobs`": [Feature.LOGLIKE],
    "`score`, `hessian` and the like": [Feature.SCORE],
    "`empirical_information`": [Feature.EMPIRICAL_INFORMATION],
    "`conf_int_rank`": [Feature.RANK_INTERVALS],
    "the model's own `predict`": [Feature.PREDICTION_FROM_PARAMS],
    "`get_prediction`": [Feature.PREDICTION_ERRORS],
    "`get_distribution`": [Feature.DISTRIBUTION],
    "`predict` for Dask data": [Feature.DASK_PREDICTION],
    "`crossings` of the fit's cases": [Feature.OWN_CASES],
    "`plot_fit`": [Feature.PLOT_FIT],
    "`check_fit` without `data`": [Feature.OWN_CHECK],
    "`get_influence`": [Feature.INFLUENCE],
    "its terms, groups and plots": [Feature.FULL_INFLUENCE],
    "`gd1`, `qd1` and the like": [Feature.LIKELIHOOD_MEASURES],
    "simulated Q-Q envelopes": [Feature.SIMULATED_ENVELOPE],
    "`overturn`": [Feature.OVERTURN],
    "`contamination`": [Feature.CONTAMINATION],
}
COLUMNS = {
    "`weights`": ("plain", "weights"),
    "frequencies": ("plain", "freq_weights"),
    "sampling weights": ("plain", "sampling_weights"),
    "`absorb`": ("absorbed", "none"),
    "Dask": ("dask", "none"),
    "censored": ("censored", "none"),
    "counts": ("count", "none"),
    "mixed": ("mixed", "none"),
    "nonlinear": ("nonlinear", "none"),
}


def offered(estimator, what):
    if isinstance(what, Feature):
        return estimator.offers(what)
    choose = estimator.capabilities.covariance
    return not isinstance(outcome(lambda: choose(what, {}, estimator.schema.weighting)), Refusal)


def test_the_manuals_table_is_what_the_models_declare():
    page = (Path(__file__).parents[2] / "docs" / "options.rst").read_text(encoding="utf-8")
    _, head, body, _ = re.split(r"^=+  [= ]+\n", page, flags=re.MULTILINE)
    table = {row[0]: row[1:] for row in map(re.compile(r"\s\s+").split, body.splitlines())}
    estimators = [
        estimator_of(built(*COLUMNS[name])) for name in re.split(r"\s\s+", head.strip())[1:]
    ]
    defaults = [
        each.capabilities.covariance(None, {}, each.schema.weighting) for each in estimators
    ]
    assert table.pop("the default `cov_type`") == [kind.name for kind in defaults]
    assert list(table) == list(ROWS)
    for row, cells in table.items():
        for what in ROWS[row]:
            assert [cell != "no" for cell in cells] == [offered(e, what) for e in estimators], row
    listed = {what for row in ROWS.values() for what in row}
    assert listed | {"sandwich"} == {*Feature, *get_args(CovType)}


@pytest.mark.parametrize(("rng", "error"), [("a", TypeError), (0.5, TypeError), (-1, ValueError)])
def test_a_bad_seed_is_named(rng, error):
    plain = built("plain")
    for call in (
        lambda: built("count").fit(rng=rng),
        lambda: plain.fit(cov_type="bootstrap", cov_kwds={"rng": rng}),
        lambda: plain.fit_regularized_path(rng=rng),
        lambda: plain.fit().get_influence().qq_data(rng=rng, reps=50),
    ):
        with pytest.raises(error, match="rng must be a whole number"):
            call()
