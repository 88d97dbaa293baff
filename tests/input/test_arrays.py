import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import aldqr
from aldqr import ALDQuantReg
from tests.oracles import assert_optimal, linear

X, Y = linear(30)


def spoiled(values, value):
    values = values.copy()
    values[(4, 2)[: values.ndim]] = value
    return values


@pytest.mark.parametrize("q", [0, 1, 50, -0.1, np.nan, "0.5", True, 1e-12])
def test_bad_quantile(q):
    with pytest.raises(ValueError, match=r"^q"):
        ALDQuantReg(Y, X).fit(q)
    with pytest.raises(ValueError, match=r"^q"):
        ALDQuantReg(Y, X, q=q)


def test_a_list_of_quantiles_points_to_fit_process():
    with pytest.raises(ValueError, match="fit_process"):
        ALDQuantReg(Y, X).fit([0.1, 0.9])


@pytest.mark.parametrize(
    ("endog", "exog", "weights", "message"),
    [
        (Y[:0], X[:0], None, "no rows"),
        (Y[:3], X[:3], None, "exog has 3 rows and 3 columns"),
        (Y[:-1], X, None, "endog has 29 rows"),
        (X, X, None, "endog must be one column"),
        (Y, None, None, "exog is required"),
        (Y, 0 * X, None, "zero everywhere"),
        (spoiled(Y, np.inf), X, None, "endog is infinite .* row 4"),
        (spoiled(Y, np.nan), X, None, 'endog has missing .* row 4.*missing="drop"'),
        (np.ma.masked_greater(Y, 2), X, None, "endog has missing"),
        (Y, spoiled(X, -np.inf), None, "exog column 2 is infinite"),
        (Y, pd.DataFrame(spoiled(X, np.nan), columns=list("abc")), None, "column 'c' has missing"),
        (Y, pd.DataFrame(X).assign(g="a"), None, "column 'g' must be numeric"),
        (Y.astype(str), X, None, "endog must be numeric"),
        (Y * 1e160, X, None, "endog reaches .* Rescale"),
        (Y, X * [1, 1, 1e-170], None, "exog column 2 reaches"),
        (Y + 1j, X, None, "endog must be numeric"),
        (pd.Series(Y)[::-1], pd.DataFrame(X), None, "different indexes"),
        (Y, X, spoiled(np.ones(30), -1), "weights must be finite and not negative; see row 4"),
        (Y, X, spoiled(np.ones(30), np.nan), "weights has missing"),
        (Y, X, np.ones(29), "weights has 29 values"),
        (Y, X, np.zeros(30), "no rows"),
        (Y, X, "w", "formula"),
    ],
)
def test_bad_data(endog, exog, weights, message):
    with pytest.raises(ValueError, match=message):
        ALDQuantReg(endog, exog, weights=weights).fit()


@pytest.mark.parametrize(
    "option",
    [{"method": "br"}, {"maxiter": 0}, {"tol": -1}, {"start_params": [1]}, {"cov_type": "HC1"}],
)
def test_bad_options(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        ALDQuantReg(Y, X).fit(**option)


def test_misspelt_options_raise(frame):
    with pytest.raises(TypeError, match="tau"):
        ALDQuantReg(Y, X).fit(tau=0.9)
    with pytest.raises(TypeError, match="weigths"):
        ALDQuantReg(Y, X, weigths=Y)
    with pytest.raises(TypeError, match="weigths"):
        aldqr.quantreg("y ~ x", frame, weigths="w")


def test_missing_rows_and_zero_weights_are_dropped():
    weights = np.r_[0, np.arange(1.0, 30)]
    res = ALDQuantReg(pd.Series(spoiled(Y, np.nan)), X, weights=weights, missing="drop").fit()
    kept = np.delete(np.arange(30), [0, 4])
    assert_array_equal(res.resid.index, kept)
    assert_optimal((X.T * weights).T[kept], (Y * weights)[kept], 0.5, res.params)


@pytest.mark.parametrize(
    "dtype", ["Int64", "Float64", "float32", "object", "int8", "double[pyarrow]"]
)
def test_column_types(dtype):
    y, exog = pd.Series(np.round(5 * Y)), pd.DataFrame(np.round(5 * X))
    res = ALDQuantReg(y.astype(dtype), exog.astype(dtype)).fit(0.3)
    assert_allclose(res.params, ALDQuantReg(y, exog).fit(0.3).params)


@pytest.mark.parametrize("n", [30, 400_000])
def test_read_only_arrays_are_never_written(n):
    exog, y = linear(n)
    weights = np.ones(n) if n == 30 else None
    originals = exog.copy(), y.copy()
    for array in (exog, y):
        array.flags.writeable = False
    ALDQuantReg(y, exog, weights=weights).fit().get_influence().summary_frame(exact=n == 30)
    assert_array_equal(exog, originals[0])
    assert_array_equal(y, originals[1])


def test_predict_matches_columns_by_name(frame):
    res = ALDQuantReg(frame.y, frame[["x", "z", "w"]]).fit()
    assert_allclose(res.predict(frame[["w", "g", "z", "x"]]), res.fittedvalues)
    assert_allclose(res.predict(frame.iloc[0]), res.fittedvalues[:1])
    assert res.predict(frame.assign(x=frame.x.shift())).isna().tolist() == [True] + [False] * 120
    with pytest.raises(ValueError, match="lacks the model's columns 'z'"):
        res.predict(frame[["x", "w", "y"]])
    with pytest.raises(ValueError, match="3 columns"):
        res.predict(np.ones((4, 2)))
