import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import aldqr
from tests.conftest import FEMALE
from tests.oracles import best_loss, linear

# Intercept, LBM, the range of optimal female effects, sigma and llf.
AIS = {
    0.1: (9.3915, 0.1705, (0.820945, 0.83111), 0.261691562, -417.6060928),
    0.5: (7.648, 0.216, (2.22264, 2.25424), 0.689372673, -406.8928616),
    0.9: (5.8, 0.27, (3.9593, 3.9658), 0.339070446, -469.9324403),
}
# Table 1 of Benites, Lachos and Vilca.
PAPER_ERRORS = {
    0.1: (0.7196, 0.0091, 0.2729, 0.0252),
    0.5: (0.8717, 0.0116, 0.3009, 0.0590),
    0.9: (0.5887, 0.0084, 0.1937, 0.0258),
}


@pytest.mark.parametrize("method", ["auto", "em"])
@pytest.mark.parametrize("q", AIS)
def test_athletes(ais_model, q, method):
    intercept, lbm, (low, high), sigma, llf = AIS[q]
    res = ais_model.fit(q, method=method)
    assert_allclose(res.params[["Intercept", "LBM"]], [intercept, lbm], rtol=1e-10)
    assert low - 1e-9 <= res.params[FEMALE] <= high + 1e-9
    assert res.scale == pytest.approx(sigma, abs=1e-9)
    assert res.llf == pytest.approx(llf, abs=1e-7)
    assert_allclose(
        [*res.bse[["Intercept", "LBM", FEMALE]], res.bse_scale], PAPER_ERRORS[q], rtol=0.04
    )
    assert res.converged
    assert not res.is_unique


def test_a_fit_alters_neither_the_model_nor_earlier_results(ais_model):
    first = ais_model.fit(0.1)
    before = str(first.summary())
    second = ais_model.fit(0.9)
    second.remove_data()
    assert (ais_model.q, first.model.q, second.model.q) == (0.5, 0.1, 0.9)
    assert str(first.summary()) == before
    assert len(first.resid) == len(ais_model.fit().resid) == 202


def test_editing_outputs_alters_nothing():
    X, y = linear(50)
    res = aldqr.ALDQuantReg(y, X).fit()
    infl = res.get_influence()
    before = res.bse, infl.summary_frame()
    for output in (res.resid, res.cov_params(), infl.w, infl.gd1, infl.cooks_distance[0], X, y):
        output[:] = 1
    assert_array_equal(res.bse, before[0])
    pd.testing.assert_frame_equal(infl.summary_frame(), before[1])
    pd.testing.assert_frame_equal(res.get_influence().summary_frame(), before[1])


def test_fit_statistics(frame):
    res = aldqr.quantreg("y ~ x + z", frame, weights="w").fit(0.25)
    w, y = frame.w.to_numpy(), frame.y.to_numpy()
    fitted, null = (
        best_loss(X * w[:, None], y * w, 0.25) for X in (res.model.exog, np.ones((121, 1)))
    )
    assert res.prsquared == pytest.approx(1 - fitted / null)
    assert res.aic == pytest.approx(6 - 2 * res.llf)
    assert res.bic == pytest.approx(3 * np.log(121) - 2 * res.llf)
    assert_allclose(res.resid, y - res.model.exog @ res.params, atol=1e-12)
    assert_allclose(res.fittedvalues, res.predict())


@pytest.mark.parametrize("use_t", [False, True])
def test_tests_and_intervals_follow_the_covariance(frame, use_t):
    res = aldqr.quantreg("y ~ x + z", frame).fit(use_t=use_t)
    law = stats.t(118) if use_t else stats.norm
    assert_allclose(res.bse, np.sqrt(np.diag(res.cov_params())))
    assert_allclose(res.pvalues, 2 * law.sf(abs(res.params / res.bse)))
    assert_allclose(res.conf_int(0.1)[1], res.params + law.ppf(0.95) * res.bse)
    contrast = np.array([0, 1, 2])
    t = (contrast @ res.params - 0.5) / np.sqrt(contrast @ res.cov_params() @ contrast)
    assert res.t_test("x + 2 * z = 0.5").tvalue.item() == pytest.approx(t)
    assert res.f_test("x + 2 * z = 0.5").fvalue == pytest.approx(t**2)


def test_prediction_intervals_match_t_tests(frame):
    res = aldqr.quantreg("y ~ x + g", frame).fit(0.8, cov_type="nid")
    table = res.get_prediction(frame.head(4)).summary_frame(alpha=0.1)
    test = res.t_test(res.model.exog[:4])
    assert list(table) == ["predicted", "se", "ci_lower", "ci_upper"]
    assert_allclose(res.get_prediction(frame.head(4)).predicted_mean, table.predicted)
    assert table.index.equals(frame.index[:4])
    assert_allclose(table, np.column_stack([test.effect, test.sd, test.conf_int(0.1)]))


def test_arrays_in_arrays_out():
    X, y = linear(40)
    res = aldqr.ALDQuantReg(y, X).fit()
    outputs = [res.params, res.resid, res.conf_int(), res.cov_params(), res.empirical_information]
    outputs += [res.predict(X), res.get_influence().gd1, res.get_influence().dfbeta]
    assert {type(output) for output in outputs} == {np.ndarray}
    assert res.model.exog_names == ["const", "x1", "x2"]
