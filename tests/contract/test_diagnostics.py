"""Every model in memory has deletion, a bootstrap, a report and `overturn`, as refits confirm."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from aldqr._core.capabilities import Feature
from aldqr._inference import bootstrap
from tests.contract.jittered import by_highs
from tests.contract.models import (
    DATA,
    MODELS,
    WEIGHTED,
    WEIGHTS,
    Q,
    as_reported,
    built,
    estimator_of,
    panel,
    reloaded,
)
from tests.oracles import words

CELLS = [cell for cell in WEIGHTED if cell[0] != "dask"]
NAMES = [name for name in MODELS if name != "dask"]


def quick_if(wanted):
    """Leave the other cells to the thorough run."""
    slow = pytest.mark.thorough
    return [pytest.param(*cell, marks=() if wanted(*cell) else slow) for cell in CELLS]


MOSTLY_THOROUGH = quick_if(lambda *cell: cell == ("count", "none"))


def fitted(name, weighting, covariance="default"):
    return built(name, weighting).fit(Q, **MODELS[name].options(covariance))


def with_groups_repeated(name, weighting, factors):
    """A firm that is drawn twice stands for two firms, each with an effect of its own."""
    if weighting == "sampling_weights":  # which say just that
        return DATA.assign(w=MODELS[name].prepared(DATA, weighting).w * factors)[factors > 0]
    data = DATA.loc[DATA.index.repeat(np.asarray(factors, dtype=int))]
    return data.assign(firm=data.firm + 100 * data.groupby("case").cumcount()).reset_index()


def brute_force(name, weighting, res, factors):
    """Return the coefficients of a fit from scratch, with each row's weight times its factor."""
    if MODELS[name].groups:
        data = with_groups_repeated(name, weighting, factors)
        return MODELS[name].fit(data, weighting).params.to_numpy()
    weights = factors * (1.0 if weighting == "none" else DATA[WEIGHTS[weighting]])
    if name == "count":
        return by_highs(res, weights)
    return MODELS[name].fit(DATA.assign(w=weights), "sampling_weights").params.to_numpy()


def left_without(units, name, weighting, groups):
    """Return the factors of a deletion; a case is one copy, and may be listed again."""
    groups = groups or MODELS[name].groups
    if groups is not None:
        return 1.0 - DATA[groups].isin(units)
    gone = pd.Series(units).value_counts().reindex(DATA.index, fill_value=0)
    return 1 - gone / (DATA.copies if weighting == "freq_weights" else 1)


@pytest.mark.parametrize("groups", [None, "year"])
@pytest.mark.parametrize(("name", "weighting"), quick_if(lambda n, w: n == "count" or w == "none"))
def test_each_deletion_is_a_fit_from_scratch(name, weighting, groups):
    res = fitted(name, weighting)
    influence = res.get_influence(groups=groups)
    shifts = influence.cooks_distance[0].sort_values()
    assert shifts.iloc[-1] > 0
    for unit in shifts.index[[len(shifts) // 2, -1]]:
        expected = brute_force(name, weighting, res, left_without([unit], name, weighting, groups))
        deleted = influence.delete([unit])
        assert_allclose(influence.params_not_obsi.loc[unit], expected, atol=1e-7)
        assert_allclose(deleted.params, expected, atol=1e-7)
        assert influence.scale_not_obsi[unit] == pytest.approx(deleted.scale)


@pytest.mark.parametrize(("name", "weighting"), quick_if(lambda n, w: n == "count"))
def test_the_results_of_a_deletion_are_ordinary(name, weighting):
    influence = fitted(name, weighting, "cluster").get_influence()
    one, other = MODELS[name].units_of(DATA)[[103, 140]]
    once, both = influence.delete([one]), influence.delete([one, other])
    loaded = reloaded(once)
    assert str(loaded.summary()) == str(once.summary())
    assert_allclose(loaded.get_robustcov_results("cluster", groups="firm").bse, once.bse)
    twice = loaded.get_influence().delete([other])
    assert_allclose([twice.params, twice.bse], [both.params, both.bse], rtol=1e-6)


@pytest.mark.parametrize("groups", [None, "firm"])
@pytest.mark.parametrize(("name", "weighting"), MOSTLY_THOROUGH)
def test_a_bootstrap_is_the_spread_of_fits_from_scratch(name, weighting, groups):
    options = MODELS[name].options("bootstrap", groups=groups)
    process = built(name, weighting).fit_process([0.5, Q], **options)
    equations = process[Q].__getstate__().equations
    draw = bootstrap._draw_exponential if equations.keeps_levels else bootstrap._draw
    seeds = np.random.SeedSequence(process[Q].cov_kwds["seed"]).spawn(6)
    factors = [draw(equations.design.weights, len(DATA), equations.options, s) for s in seeds]
    refits = np.array([brute_force(name, weighting, process[Q], each) for each in factors])
    expected = as_reported(np.cov(refits.T), process[Q])
    assert_allclose(process[Q].cov_params(), expected, atol=1e-8)
    k = len(refits.T)
    assert_allclose(process.cov_params().to_numpy()[k:, k:], expected, atol=1e-8)


def planted(cases=105, **values):
    data = panel(12, 20)
    data.loc[cases, "copies"] = 1  # copies of a case would stand in for one another
    for column, value in values.items():
        data.loc[cases, column] = value
    return data


@pytest.mark.parametrize(("name", "weighting"), MOSTLY_THOROUGH)
def test_the_report_names_a_gross_response_and_a_case_that_drags_the_fit(name, weighting):
    unit = MODELS[name].units_of(DATA)[105]
    cases = range(100, 108) if MODELS[name].groups else 105  # a group is judged by its mean loss
    gross = MODELS[name].fit(planted(cases, y=11.0, x=1.0, visits=90), weighting)
    assert f"{unit} large residual" in words(gross.get_influence().summary())
    term = "z" if MODELS[name].groups else "x"  # a group's own slope in x would take the pull
    far = MODELS[name].fit(planted(y=5.0, visits=5, **{term: 900.0}), weighting)
    influence = far.get_influence(terms=term)
    assert influence.flagged().cooks_d[unit]
    assert influence.hat_matrix_diag.idxmax() == unit
    assert (
        MODELS[name].groups or influence.flagged().leverage[unit]
    )  # a group's other rows share it
    assert f"\n{unit} " in str(influence.summary())
    assert influence.cooks_distance[0].idxmax() == unit
    assert far.get_influence(groups="year").flagged().index[0] == 5


@pytest.mark.parametrize("groups", [None, "year"])
@pytest.mark.parametrize("name", ["count", "calibration"])
def test_without_a_likelihood_nothing_speaks_of_one(name, groups, monkeypatch, plt):
    kind = type(estimator_of(built(name)))
    monkeypatch.setattr(kind, "capabilities", replace(kind.capabilities, likelihood=False))
    data = DATA.assign(y=DATA.y + 40 * (DATA.index == 105))
    data.loc[105, "visits"] = 400
    influence = MODELS[name].fit(data).get_influence(groups=groups)
    assert list(influence.flagged()) == ["residual", "cooks_d", "leverage"]
    assert influence.flagged().residual[105 if groups is None else 5]
    frame = influence.summary_frame()
    assert list(frame)[:4] == ["hat_diag", "student_resid", "cooks_d", "dffits"]
    assert np.isfinite(frame).all(axis=None)
    axes = influence.plot_diagnostics().axes
    text = words(influence.summary()) + " ".join(ax.get_ylabel() for ax in axes)
    assert len(axes) == 2
    assert not [word for word in ("GD", "QD", "ALD", "sigma", "σ") if word in text]
    for measure in ("gd1", "qd1", "w", "distance", "likelihood_displacement"):
        with pytest.raises(ValueError, match="Use cooks_distance, dfbetas"):
            influence.plot_index(measure)


@pytest.mark.parametrize("groups", [None, pytest.param("year", marks=pytest.mark.thorough)])
@pytest.mark.parametrize(("name", "weighting"), MOSTLY_THOROUGH)
def test_a_sign_is_overturned_by_a_set_with_no_member_to_spare(name, weighting, groups):
    res = fitted(name, weighting)
    term = res.tvalues[res.tvalues.index.isin(["z", "g[T.b]"])].abs().idxmin()
    column = list(res.params.index).index(term)
    found = res.get_influence(groups=groups).overturn(term, target="sign", max_cases=30)

    def ratio(units):
        factors = left_without(units, name, weighting, groups)
        return brute_force(name, weighting, res, factors)[column] / res.params[term]

    cases = list(found.cases)
    assert ratio(cases) <= 1e-8
    assert found.results.params[term] / res.params[term] == pytest.approx(ratio(cases), abs=1e-6)
    for place in range(len(cases)):
        assert ratio(cases[:place] + cases[place + 1 :]) > 1e-8


@pytest.mark.thorough
@pytest.mark.parametrize("groups", [None, "year"])
@pytest.mark.parametrize(("name", "weighting"), CELLS)
def test_so_is_a_test(name, weighting, groups, plt):
    res = fitted(name, weighting, "nid")
    term = (res.tvalues[res.tvalues.index.isin(["z", "g[T.b]"])].abs() - 2).abs().idxmin()
    influence = res.get_influence(groups=groups)
    found = influence.overturn(term, max_cases=30)

    def changed(results):
        return results.bse[term] > 0 and (results.pvalues[term] < 0.05) != (
            res.pvalues[term] < 0.05
        )

    cases = list(found.cases)
    expected = brute_force(name, weighting, res, left_without(cases, name, weighting, groups))
    assert_allclose(found.results.params, expected, atol=1e-7)
    assert changed(found.results)
    if weighting != "freq_weights" or groups or MODELS[name].groups:  # else one copy would go
        for case in cases if len(cases) > 1 else []:
            assert not changed(influence.delete(found.cases.drop(case)))
    loaded = reloaded(found)
    assert str(loaded.summary()) == str(found.summary())
    compared = not name.startswith(("censored", "nonlinear"))
    assert ("clean sample of this size" in words(found.summary())) == compared
    assert loaded.plot().axes[0].lines[0].get_ydata()[-1] == found.results.params[term]


@pytest.mark.parametrize("name", NAMES)
def test_a_fault_in_a_refit_is_not_taken_for_a_failed_deletion(name, monkeypatch):
    estimator, influence = estimator_of(built(name)), fitted(name, "none").get_influence()
    assert estimator.offers(Feature.OVERTURN)

    def fault(self, fit):
        raise ValueError("a fault")

    monkeypatch.setattr(type(estimator), "solve_from", fault)
    with pytest.raises(ValueError, match="a fault"):
        influence.overturn("z", max_cases=3)
