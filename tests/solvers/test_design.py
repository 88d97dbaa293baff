"""Scales, offsets, collinearity and degenerate responses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import CollinearityWarning

import aldqr
from aldqr import ALDQuantReg, InferenceWarning
from aldqr._solvers.design import prepare
from tests.conftest import AIS_FORMULA
from tests.oracles import assert_optimal, linear, only_warning, words

METHODS = ("auto", "simplex", "interior", "em")


@pytest.mark.parametrize(
    ("unit", "columns", "offset"),
    [(1e-9, 1, 0), (1e9, 1, 0), (1, 1e-8, 0), (1, 1e8, 0), (1, [1, 1e-8, 1e8], 0), (1, 1, 1e9)],
)
@pytest.mark.parametrize("cov_type", ["empirical", "nid", "robust"])
def test_fit_errors_and_influence_rescale(unit, columns, offset, cov_type):
    X, y = linear(150)
    y = (y + 1e9) - 1e9  # so that adding the offset loses nothing
    base = ALDQuantReg(y, X).fit(0.8, cov_type=cov_type)
    res = ALDQuantReg(y * unit + offset, X * columns).fit(0.8, cov_type=cov_type)
    factor = unit / np.asarray(columns)
    assert_allclose(res.params, base.params * factor + [offset, 0, 0], rtol=1e-10)
    assert_allclose(res.bse, base.bse * factor, rtol=1e-9)
    assert res.scale == pytest.approx(base.scale * unit, rel=1e-12)
    assert res.f_test(np.eye(3)[1:]).fvalue == pytest.approx(base.f_test(np.eye(3)[1:]).fvalue)
    assert_allclose(
        res.get_influence().summary_frame().drop(columns="em_weights"),
        base.get_influence().summary_frame().drop(columns="em_weights"),
        atol=1e-8,
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("column", ["cubic", "years", "timestamps"])
def test_wide_ranging_columns_are_not_collinear(method, column):
    rng = np.random.default_rng(0)
    t = rng.uniform(-1, 1, 400)
    x, degree = {
        "cubic": (6_000 * (t + 1), 3),
        "years": (2_000 + 20 * t, 2),
        "timestamps": (1.7e9 + 4e4 * t, 1),
    }[column]
    y = t**3 - t + rng.normal(size=400)
    X = np.vander(x, degree + 1, increasing=True)
    res = ALDQuantReg(y, X).fit(0.9, method=method)
    tame = np.vander(t, degree + 1, increasing=True)
    assert_optimal(X, y, 0.9, res.params, reference=tame)
    assert res.df_model == degree
    expected = ALDQuantReg(y, tame).fit(0.9).get_prediction().se
    assert_allclose(res.get_prediction().se, expected, rtol=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [100, 8_000])
def test_one_wild_response_changes_no_coefficient(method, n):
    X, y = linear(n)
    fits = [ALDQuantReg(np.r_[wild, y[1:]], X).fit(0.75, method=method) for wild in (1e3, 1e12)]
    assert_allclose(fits[1].params, fits[0].params, rtol=1e-12)
    assert np.count_nonzero(fits[1].resid == 0) == 3


def test_one_row_level_is_fitted_exactly_with_a_finite_error():
    X, y = linear(80)
    X = np.column_stack([X, np.arange(80) == 5])
    res = ALDQuantReg(y, X).fit(0.9)
    assert_optimal(X, y, 0.9, res.params)
    assert res.resid[5] == 0
    assert np.isfinite(res.bse).all()


def test_rare_levels_in_many_rows_stay_on_a_thin_band(monkeypatch):
    X, y = linear(300_000)
    rare = np.zeros((300_000, 3))
    rare[7, 0] = rare[1_000:1_003, 1] = rare[5::10_000, 2] = 1
    model = ALDQuantReg(y + 50 * rare.sum(axis=1), np.hstack([X, rare]))
    plain = model.fit(0.9, method="simplex")

    from aldqr._solvers.routes import screening

    sizes, simplex = [], screening.simplex
    monkeypatch.setattr(
        screening, "simplex", lambda band, *rest: sizes.append(len(band.y)) or simplex(band, *rest)
    )
    assert_allclose(model.fit(0.9).params, plain.params, rtol=1e-10)
    assert 0 < sum(sizes) < 5_000


@pytest.mark.parametrize("redundancy", ["dummy", "copy", "unused"])
def test_redundant_columns(ais, redundancy):
    ais = ais.assign(male=1.0 * (ais.sex == "male"), lean=2 * ais.LBM)
    full = aldqr.quantreg(AIS_FORMULA, ais).fit()
    formula, named = {
        "dummy": (AIS_FORMULA + " + male", ["'male'", "Intercept", "T.female"]),
        "copy": (AIS_FORMULA + " + lean", ["'LBM'", "'lean'"]),
        "unused": (AIS_FORMULA, ["T.other"]),
    }[redundancy]
    if redundancy == "unused":
        ais["sex"] = pd.Categorical(ais.sex, ["female", "male", "other"])
    with only_warning(CollinearityWarning, named):
        res = aldqr.quantreg(formula, ais).fit()
    assert_allclose(res.fittedvalues, full.fittedvalues)
    assert_allclose(res.params, np.linalg.pinv(res.model.exog) @ full.fittedvalues, atol=1e-9)
    assert (res.df_model, res.aic) == (2, pytest.approx(full.aic))
    for name in ("gd1", "qd1", "hat_matrix_diag", "scale_not_obsi"):
        assert_allclose(getattr(res.get_influence(), name), getattr(full.get_influence(), name))
    assert "collinear" in words(res.summary())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("truth", [(0.3, 0.7), (5.0, 0.0), (0.0, 0.0), (1e9, 0.1)])
@pytest.mark.parametrize("n", [30, 5_000])
def test_perfect_fit(method, truth, n):
    X = sm.add_constant(0.1 * np.arange(n))
    with only_warning(InferenceWarning, "scale is 0"):
        res = ALDQuantReg(X @ truth, X).fit(0.3, method=method)
    assert_allclose(res.params, truth, rtol=1e-5, atol=1e-12)
    assert res.scale == 0
    assert np.isnan(res.bse).all()
    assert "undefined" in words(res.summary())
    with pytest.raises(ValueError, match="scale is 0"):
        res.get_influence()


@pytest.mark.parametrize("q", [0.001, 0.3, 0.999])
def test_intercept_only_is_the_sample_quantile(q):
    y = linear(101)[1]
    res = ALDQuantReg(y, np.ones(101)).fit(q)
    assert res.params == pytest.approx([np.quantile(y, q, method="inverted_cdf")])
    assert res.prsquared == pytest.approx(0, abs=1e-14)
    assert ("Too few cases lie" in words(res.summary())) == (q != 0.3)


@pytest.mark.parametrize("method", METHODS)
def test_median_of_an_even_count(method):
    res = ALDQuantReg([4, 1, 3, 2], np.ones(4)).fit(method=method)
    assert_array_equal(res.params, [2])
    assert not res.is_unique
    assert "not unique" in words(res.summary())


def test_constants_are_counted_as_ols_counts_them(frame):
    for formula in ("y ~ x", "y ~ x - 1", "y ~ g + x - 1"):
        ols = sm.OLS.from_formula(formula, frame).fit()
        res = aldqr.quantreg(formula, frame, weights="w").fit()
        assert (res.df_model, res.df_resid, res.k_constant) == (
            ols.df_model,
            ols.df_resid,
            ols.k_constant,
        )


def test_working_coordinates_ignore_the_order_of_the_rows():
    """Ties are broken in them, and a redundant column sends them through a QR factorisation."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(50, 4)), rng.normal(size=50)
    X[:, 3] = X[:, 0] + X[:, 1]
    for rows in (rng.permutation(50) for _ in range(5)):
        assert_allclose(prepare(X[rows], y[rows]).to_params, prepare(X, y).to_params, atol=1e-12)
