"""Every public member gives a value or a declared refusal: live, loaded and without data."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import dask.dataframe as dd
import numpy as np
import pytest

import aldqr
from aldqr._core.capabilities import Feature
from tests.contract.models import (
    DATA,
    MODELS,
    WEIGHTED,
    Q,
    Refusal,
    assert_same,
    built,
    estimator_of,
    on_bounds,
    outcome,
    reloaded,
    weights_in_thorough,
)
from tests.oracles import thorough

NEW = DATA[:5]
# statsmodels' own, which say nothing of the fit, and the ways in and out that other tests take.
NOT_CALLED = {"data", "initialize", "normalized_cov_params", "model", "from_formula"}
NOT_CALLED |= {"save", "load", "remove_data"}


@dataclass(frozen=True)
class Use:
    member: str
    call: Callable = None  # by default the member is read
    needs: tuple = ()  # features, in the order in which they are refused
    data: bool = False  # whether it needs the fit's own cases

    def __call__(self, holder):
        return outcome(lambda: (self.call or (lambda it: it))(getattr(holder, self.member)))


def read(members, **options):
    return [Use(member, **options) for member in members.split()]


def called(members, *args, **options):
    return [Use(member, lambda method: method(*args), **options) for member in members.split()]


def drawn(members, *args, **options):
    return [Use(each, lambda plot: len(plot(*args).axes), **options) for each in members.split()]


def first_measure(influence):
    """Return one that takes no deletions."""
    value = outcome(lambda: influence.gd1)
    return influence.resid_studentized if isinstance(value, Refusal) else influence.gd1


ALD = (Feature.LIKELIHOOD_MEASURES,)
OWN = {"needs": (Feature.OWN_CASES,), "data": True}
RESULTS = [
    *read("q params bse tvalues pvalues scale bse_scale llf aic bic prsquared nobs k_constant"),
    *read("df_model df_resid df_resid_inference converged is_unique method iterations history"),
    *read("cov_type use_t cov_params_default effects cov_re random_effects"),
    *read("resid fittedvalues", data=True),
    *read("empirical_information", needs=(Feature.EMPIRICAL_INFORMATION,)),
    *called("conf_int cov_params summary summary2"),
    *called("t_test f_test wald_test", "x = z"),
    *called("predict", NEW),
    *called("predict", data=True),
    *called("predict", dd.from_pandas(NEW, 2), needs=(Feature.DASK_PREDICTION,)),
    *called("get_prediction", NEW, needs=(Feature.PREDICTION_ERRORS,)),
    *called("get_prediction", needs=(Feature.PREDICTION_ERRORS, Feature.OWN_CASES), data=True),
    *called("conf_int_rank", needs=(Feature.RANK_INTERVALS,), data=True),
    Use("check_fit", lambda check: check(reps=19, rng=0).table, (Feature.OWN_CHECK,), data=True),
    *called("get_robustcov_results", "nid", data=True),
    Use("cov_kwds", lambda kwds: [kwds.get(name) for name in ("bandwidth", "n_groups")]),
    Use("wald_test_terms", lambda test: test(scalar=True).table.astype(float)),
    Use("get_distribution", lambda get: get(NEW).std(), (Feature.DISTRIBUTION,)),
    Use("get_influence", lambda get: first_measure(get()), (Feature.INFLUENCE,), data=True),
]
PROCESS = [
    *read("qs params bse tvalues pvalues scale cov_type"),
    *called("conf_int cov_params summary summary_frame test_equal_slopes"),
    *called("t_test", f"x[0.4] = x[{Q}]"),
    *called("test_equal_slopes wald_test", "x"),
    *called("centile", NEW),
    *called("centile", **OWN),
    *called("predict crossings", NEW),
    *called("predict crossings", **OWN),
    *called("get_prediction", NEW, needs=(Feature.PREDICTION_ERRORS,)),
    Use(
        "get_influence", lambda get: type(get()), (Feature.INFLUENCE, Feature.FULL_INFLUENCE), True
    ),
]
INFLUENCE = [
    *read("w distance em_weights gd1 gd1_beta gd1_sigma qd1 params_one scale_one", needs=ALD),
    *read("gd1_effects", needs=ALD),
    *read("likelihood_displacement", needs=ALD),
    *called("qq_data", needs=ALD),
    *read("params_not_obsi scale_not_obsi dfbeta dfbetas dffits cooks_distance"),
    *read("hat_matrix_diag resid_studentized resid_studentized_external"),
    *called("summary summary_frame flagged"),
    *called("delete", [3]),
    *called("contamination", 103, [0, 2], needs=(Feature.CONTAMINATION,)),
    Use("qq_data", lambda qq: qq(refit=True, reps=2, rng=0), (*ALD, Feature.SIMULATED_ENVELOPE)),
    Use("overturn", lambda find: find("z", max_cases=1).summary(), (Feature.OVERTURN,)),
]
SLOW = {  # these are tried live and without weights only
    "results": drawn("plot_coefficients"),
    "process": [
        *drawn("plot plot_coefficients"),
        *drawn("plot_fit", "x", needs=(Feature.PLOT_FIT,), data=True),
    ],
    "influence": [
        *read("robust_distance"),
        *drawn("plot_index plot_influence plot_diagnostics"),
        *drawn("plot_qq plot_weights", needs=ALD),
        *drawn("plot_contamination", 103, [0, 2], needs=(Feature.CONTAMINATION,)),
    ],
}


def model_uses(name, params):
    options = MODELS[name].fit_options
    return [
        *read("q nobs k_constant df_model df_resid endog_names exog_names formula hasconst"),
        *called("loglike loglikeobs", params, needs=(Feature.LOGLIKE,), data=True),
        *called("score score_obs hessian information", params, needs=(Feature.SCORE,), data=True),
        *called(
            "predict", params, needs=(Feature.PREDICTION_FROM_PARAMS, Feature.OWN_CASES), data=True
        ),
        *called("moment_estimates", needs=(Feature.MOMENTS,), data=True),
        Use("fit", lambda fit: fit(**options), data=True),
        Use("fit_process", lambda fit: fit([Q], **options), data=True),
        Use("fit_regularized", lambda fit: fit(alpha=0.01).summary(), (Feature.LASSO,), True),
        Use(
            "fit_regularized_path",
            lambda fit: fit(alphas=[0.1, 0.01], cv=2, rng=0).cv_loss,
            (Feature.LASSO,),
            data=True,
        ),
        Use("fit_interval", lambda fit: fit().predict(NEW), (Feature.PREDICTION_INTERVALS,), True),
    ]


def refusal(model, use):
    """Return what the model's declarations say that `use` is refused with, if anything."""
    estimator = estimator_of(model)
    reasons = (
        estimator.capabilities.refusal(feature, estimator.name, estimator.schema.weighting)
        for feature in use.needs
    )
    return next(filter(None, reasons), None)


def check(uses, model, live, loaded=None, slim=None):
    """A loaded holder gives the same; one without data too, or says that it needs them."""
    lazy = estimator_of(model).capabilities.lazy  # such data are never saved
    for use in (each for each in uses if each.member in dir(live)):
        value, declared = use(live), refusal(model, use)
        assert (value if isinstance(value, Refusal) else None) == declared, use.member
        for holder, has_data in ((loaded, not lazy), (slim, False)):
            if holder is None or (lazy and declared):
                continue
            other = use(holder)
            if has_data or not use.data:
                assert_same(other, value, use.member)
            else:
                assert other in ("None", declared) or "remove_data()" in other, use.member


def three_states(live):
    slim = reloaded(live)
    slim.remove_data()
    return live, reloaded(live), reloaded(slim)


@pytest.mark.parametrize(("name", "weighting"), WEIGHTED)
def test_results_and_their_model(name, weighting):
    states = three_states(built(name, weighting).fit(Q, **MODELS[name].fit_options))
    model = states[0].model
    check(RESULTS, model, *states)
    check(model_uses(name, states[0].params), model, *(each.model for each in states))


@pytest.mark.filterwarnings("ignore:.*There the centile is")
@pytest.mark.parametrize(("name", "weighting"), weights_in_thorough(WEIGHTED))
def test_a_process(name, weighting):
    process = built(name, weighting).fit_process([0.4, Q], **MODELS[name].fit_options)
    check(PROCESS, process.model, *three_states(process))


def has_full_influence(name):
    return estimator_of(built(name)).offers(Feature.FULL_INFLUENCE)


@pytest.mark.parametrize(
    ("name", "weighting"), weights_in_thorough(c for c in WEIGHTED if has_full_influence(c[0]))
)
def test_influence_by_group(name, weighting):
    """By group, there are few deletions to solve. Those of cases are among the refits' tests."""
    res = built(name, weighting).fit(Q, **MODELS[name].fit_options)
    influence = res.get_influence(groups="year")
    check(INFLUENCE, res.model, influence, reloaded(influence))


@pytest.mark.parametrize("name", ["plain", *thorough(*list(MODELS)[1:])])
def test_plots_and_other_slow_members(name, plt):
    process = built(name).fit_process([0.4, Q], **MODELS[name].fit_options)
    check(SLOW["process"], process.model, process)
    check(SLOW["results"], process.model, process[Q])
    if has_full_influence(name):
        check(SLOW["influence"], process.model, process[Q].get_influence(groups="year"))


def test_no_public_member_is_left_out():
    res, process = built("plain").fit(Q), built("plain").fit_process([Q])
    data = read("endog exog weights freq_weights sampling_weights")  # see the test below
    for holder, uses in (
        (res, [*RESULTS, *SLOW["results"], Use("t_test_pairwise")]),
        (res.model, model_uses("plain", res.params) + data),
        (process, PROCESS + SLOW["process"]),
        (res.get_influence(), INFLUENCE + SLOW["influence"]),
    ):
        public = {member for member in dir(holder) if not member.startswith("_")}
        assert public - NOT_CALLED == {use.member for use in uses}


@pytest.mark.parametrize(("name", "weighting"), WEIGHTED)
def test_a_model_shows_its_data_and_leaves_the_users_alone(name, weighting):
    data = DATA.copy()
    res = MODELS[name].fit(data, weighting)
    assert data.equals(DATA)
    if name != "dask":
        assert len(res.model.endog) == len(res.model.exog) == len(data)
        for kind in ("weights", "freq_weights", "sampling_weights"):
            assert (getattr(res.model, kind) is not None) == (kind == weighting)
    if "g[T.b]" in res.params:
        assert res.t_test_pairwise("g").result_frame.coef.item() == res.params["g[T.b]"]


@pytest.mark.parametrize("name", MODELS)
def test_a_model_predicts_its_own_fit(name):
    res = MODELS[name].fit(DATA)
    predicted = outcome(lambda: res.model.predict(res.params))
    groups = MODELS[name].groups
    # The coefficients alone give a typical group's quantile.
    expected = res.fittedvalues if groups is None else res.predict(DATA)
    assert isinstance(predicted, Refusal) or np.allclose(predicted, expected)
    assert groups is None or np.allclose(res.predict(DATA, groups=groups), res.fittedvalues)


@pytest.mark.parametrize(("name", "varying"), [("mixed", 1), ("mixed slope", 2), ("mixed flat", 0)])
def test_the_mixed_cells_have_the_effects_that_they_stand_for(name, varying):
    for res in built(name).fit_process([0.4, 0.5, Q]):
        assert np.linalg.matrix_rank(res.cov_re, tol=1e-3) == varying


@pytest.mark.thorough
def test_so_have_the_nonlinear_cells_their_derivatives_and_their_bound():
    assert not estimator_of(built("nonlinear function")).curve.has_jacobian
    assert estimator_of(built("nonlinear")).curve.has_jacobian
    for res in built("nonlinear bound").fit_process([0.4, 0.5, Q]):
        assert on_bounds(res).tolist() == [False, False, False, True]


@pytest.mark.parametrize("base", [aldqr.ALDQuantReg, aldqr.CensoredQuantReg, aldqr.CountQuantReg])
def test_a_subclass_stays_what_it_was(base):
    class Mine(base):
        pass

    limit = {"lower": 0} if base is aldqr.CensoredQuantReg else {}
    model = Mine.from_formula("visits ~ x", DATA, **limit)
    model.note = "mine"
    twin = copy.deepcopy(model)
    assert (type(twin), getattr(twin, "note", None)) == (Mine, "mine")
