"""Tests, when some coefficients or their errors are undefined."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import aldqr
from aldqr import InferenceWarning
from tests.oracles import only_warning


@pytest.fixture
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)
        yield


@pytest.mark.usefixtures("quietly")
@pytest.mark.parametrize("sport", ["Gym", "B_Ball"])
@pytest.mark.parametrize("cov_type", [None, "robust", "empirical"])
def test_tests_after_deleting_a_level_are_those_of_a_refit(ais, sport, cov_type):
    model = aldqr.quantreg("BMI ~ LBM + sport", ais)
    res = model.fit(0.47, cov_type="iid").get_influence().delete(ais.sport == sport)
    refit = aldqr.quantreg("BMI ~ LBM + sport", ais[ais.sport != sport]).fit(0.47, cov_type="iid")
    if cov_type is not None:
        res, refit = res.get_robustcov_results(cov_type), refit.get_robustcov_results(cov_type)
    lost, contrast = "sport[T.Gym]", np.subtract(*model.exog[[20, 201]])
    for each in (res, pickle.loads(pickle.dumps(res))):
        assert_allclose(each.t_test("LBM").tvalue, refit.t_test("LBM").tvalue)
        assert each.f_test("LBM").fvalue == pytest.approx(refit.tvalues["LBM"] ** 2)
        theirs = refit.t_test(np.subtract(*refit.model.exog[refit.resid.index.isin([21, 202])]))
        assert_allclose(each.t_test(contrast).summary_frame(), theirs.summary_frame())
        assert np.isnan([each.bse[lost], each.t_test(np.eye(11)[2]).effect[0]]).all()
        ours, theirs = (
            r.wald_test_terms(scalar=True).table.loc[["sport", "LBM"]] for r in (each, refit)
        )
        assert_allclose(ours.astype(float), theirs.astype(float))
        table = each.get_prediction(ais).summary_frame()
        assert table.isna().all(axis=1).equals(ais.sport == sport)
        assert_allclose(table.dropna(), refit.get_prediction().summary_frame())
    assert np.isnan(res.get_influence().delete(150).params[lost])


def test_the_athletes_without_the_gymnasts(ais):
    infl = aldqr.quantreg("BMI ~ LBM + sport", ais).fit(cov_type="iid").get_influence()
    with only_warning(InferenceWarning, "'sport[T.Gym]'"):
        res = infl.delete(ais.sport == "Gym")
    assert res.t_test("LBM").tvalue.item() == pytest.approx(10.109, abs=5e-4)


@pytest.mark.parametrize("level", ["_", "z"])  # the reference level, and another
def test_a_level_of_one_row_is_left_out_of_joint_tests(frame, level, engine):
    frame.loc["r7", "g"] = level
    model, rest = (aldqr.quantreg("y ~ x + g", data) for data in (frame, frame.drop("r7")))
    with only_warning(InferenceWarning, "undefined"):
        process = model.fit_process([0.33, 0.66], cov_type="nid")
    with only_warning(InferenceWarning, ["g (2 of 3 tested)", "'g[T."]):
        table = process[0.33].wald_test_terms(scalar=True).table
    with only_warning(InferenceWarning, ["leaves out 1 of 4 constraints", "'g[T."]):
        slopes = process.test_equal_slopes()
    expected = rest.fit_process([0.33, 0.66], cov_type="nid")
    terms = expected[0.33].wald_test_terms(scalar=True).table
    # The bandwidth counts the extra row, which accounts for the difference.
    assert_allclose(table[1:].astype(float), terms[1:].astype(float), rtol=0.02, atol=1e-3)
    assert (slopes.fvalue, slopes.df_num) == pytest.approx(
        (expected.test_equal_slopes().fvalue, 3), rel=0.02
    )


def test_a_factor_of_one_level_has_nothing_to_test(frame):
    table = aldqr.quantreg("y ~ x + g", frame[frame.g == "a"]).fit().wald_test_terms().table
    assert table.df_constraint.tolist() == [1, 0, 1]
