"""What must change nothing: the order of the rows, units, names, and how the data are held."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.contract.models import (
    DATA,
    MODELS,
    WEIGHTED,
    WEIGHTS,
    Q,
    assert_same,
    built,
    plain_value,
)

STATISTICS = ("scale", "bse_scale", "llf", "prsquared", "nobs", "df_resid", "df_resid_inference")


def assert_same_fit(ours, theirs):
    for name in ("params", "bse", *STATISTICS):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("covariance", ["default", "cluster"])
@pytest.mark.parametrize(("name", "weighting"), WEIGHTED)
def test_row_order(name, weighting, covariance):
    shuffled = DATA.sample(frac=1, random_state=0)
    ours = MODELS[name].fit(shuffled, weighting, covariance)
    assert_same_fit(ours, built(name, weighting).fit(Q, **MODELS[name].options(covariance)))


@pytest.mark.parametrize(("name", "weighting"), WEIGHTED)
def test_units(name, weighting):
    model, factors = MODELS[name], {"x": 1e6, "z": 1e-4, "y": 250.0}
    factors = {column: factors[column] for column in model.units}
    factors |= dict.fromkeys(("level", "tilt"), factors.get("y", 1))
    data = DATA.assign(**{column: DATA[column] * factor for column, factor in factors.items()})
    ours = model.fit(data.assign(w=data.w * 40), weighting, "nid")
    theirs = built(name, weighting).fit(Q, **model.options("nid"))
    assert_allclose(ours.tvalues, theirs.tvalues, rtol=1e-6)
    assert ours.params["x"] == pytest.approx(theirs.params["x"] * factors.get("y", 1) / 1e6)


@pytest.mark.parametrize("covariance", ["nid", "cluster"])
@pytest.mark.parametrize("name", MODELS)
def test_level_names(name, covariance):
    renamed = DATA.assign(firm=[f"f{7 * firm % 8}" for firm in DATA.firm])
    ours = MODELS[name].fit(renamed.assign(g=DATA.g.str.upper()), "none", covariance)
    assert_same_fit(ours, built(name).fit(Q, **MODELS[name].options(covariance)))


@pytest.mark.parametrize("name", [name for name in MODELS if name != "dask"])
def test_the_order_of_two_clusters(name):
    both = ["firm", MODELS[name].second]
    fits = (
        built(name).fit(Q, **MODELS[name].options("cluster", groups=groups))
        for groups in (both, both[::-1])
    )
    assert_same_fit(*fits)


@pytest.mark.parametrize("covariance", ["default", "nid", "cluster"])
@pytest.mark.parametrize("name", MODELS)
def test_frequencies_are_repeated_rows(name, covariance):
    repeated = DATA.loc[DATA.index.repeat(DATA.copies)].reset_index(drop=True)
    ours = built(name, "freq_weights").fit(Q, **MODELS[name].options(covariance))
    assert_same_fit(ours, MODELS[name].fit(repeated, "none", covariance))


@pytest.mark.parametrize("covariance", ["default", "nid", "cluster"])
@pytest.mark.parametrize("weighting", WEIGHTS)
def test_dask_is_memory(weighting, covariance):
    ours, theirs = (
        built(name, weighting).fit_process([0.4, Q], **MODELS[name].options(covariance))
        for name in ("dask", "plain")
    )
    assert_same_fit(ours[Q], theirs[Q])
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-6, atol=1e-12)
    for member in ("resid", "fittedvalues"):
        assert_same(*(plain_value(getattr(each[Q], member)) for each in (ours, theirs)))
    assert np.isclose(ours.test_equal_slopes().fvalue, theirs.test_equal_slopes().fvalue)
