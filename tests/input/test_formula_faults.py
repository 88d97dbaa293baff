import pickle

import numpy as np
import patsy
import pytest

import aldqr


def raised(call):
    with pytest.raises(patsy.PatsyError) as caught:
        call()
    error, twin = caught.value, pickle.loads(pickle.dumps(caught.value))
    assert isinstance(error, ValueError)
    cause = error
    for _ in range(20):  # Dask sends an error's causes along, so they must come to an end
        cause = cause and (cause.__cause__ or cause.__context__)
    assert cause is None
    assert (type(twin), str(twin)) == (type(error), str(error))
    return error


@pytest.mark.parametrize(
    ("formula", "message", "formulaic_class"),
    [
        ("BMI ~ LBM +", "formula cannot be read", "FormulaSyntaxError"),
        ("BMI ~ .", "Name them", "FormulaParsingError"),
        ("BMI ~ . - sex", "Name them", "FormulaParsingError"),
        ("BMI ~ np.log(nope)", "cannot be evaluated", "FactorEvaluationError"),
        ("BMI ~ np.log(sex)", "cannot be evaluated", "FactorEvaluationError"),
        ("BMI ~ I(LBM[:3])", "3 values for 202 rows", "FormulaicError"),
        ("BMI ~ C(sex, levels=['a'])", "levels|categories", "FormulaicError"),
    ],
)
def test_a_fault_is_a_value_error_and_the_engines(ais, engine, formula, message, formulaic_class):
    with pytest.raises(ValueError, match=message):
        aldqr.quantreg(formula, ais)
    error = raised(lambda: aldqr.quantreg(formula, ais, eval_env={"np": np}))
    if engine == "formulaic":
        assert isinstance(error, getattr(pytest.importorskip("formulaic.errors"), formulaic_class))


def test_so_is_a_fault_in_new_cases(ais, engine):
    res = aldqr.quantreg("BMI ~ sex", ais).fit()
    assert "not among its levels" in str(raised(lambda: res.predict({"sex": ["x"]})))
    assert "lacks" in str(raised(lambda: res.predict({"LBM": [1.0]})))


@pytest.mark.parametrize("formula", ["BMI ~ .", "np.log(BMI) ~ .", 'Q("BMI") ~ ./Ht'])
def test_the_advice_for_a_dot_works(ais, engine, formula):
    data = ais[["BMI", "LBM", "Ht"]]
    advice = str(raised(lambda: aldqr.quantreg(formula, data))).partition("as in ")[2][:-1]
    assert aldqr.quantreg(eval(advice), data).exog_names == ["Intercept", "LBM", "Ht"]


def test_other_dots_pass(ais, engine):
    aldqr.quantreg("BMI ~ I(LBM * .5) + I(1. + Ht) + I(sex == '+.+')", ais)
