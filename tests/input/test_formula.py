import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import aldqr
from aldqr import DataWarning
from tests.oracles import assert_optimal, only_warning, thorough

pytestmark = pytest.mark.usefixtures("engine")


@pytest.mark.parametrize(
    ("column", "dtype", "gap"),
    [
        ("x", "float64", np.nan), ("x", "Float64", pd.NA), ("x", "float32", np.nan),
        ("x", "object", None), ("x", "double[pyarrow]", pd.NA), ("y", "Float64", pd.NA),
        ("y", "object", pd.NA), ("count", "Int64", pd.NA), ("count", "int64[pyarrow]", pd.NA),
        ("flag", "boolean", pd.NA), ("flag", "object", None), ("g", "string", pd.NA),
        ("g", "object", None), ("g", "category", np.nan), ("g", "string[pyarrow]", pd.NA),
    ],
)  # fmt: skip
def test_incomplete_rows_of_any_type_are_dropped(frame, column, dtype, gap):
    frame = frame.assign(x=(frame.x * 64).round() / 64, count=frame.school % 3, flag=frame.z > 0)
    formula = "y ~ center(x) + C(count) + flag + g + I(x > 3)"
    clean = aldqr.quantreg(formula, frame.drop(["r3", "r9"])).fit()
    frame[column] = frame[column].astype(dtype)
    frame.loc[["r3", "r9"], column] = gap
    before = frame.copy()
    res = aldqr.quantreg(formula, frame).fit()
    assert_series_equal(res.params, clean.params)
    assert_series_equal(res.resid, clean.resid)
    predicted = res.predict(frame)
    assert_series_equal(predicted.drop(["r3", "r9"]), clean.fittedvalues)
    assert predicted.isna().sum() == (0 if column == "y" else 2)
    assert_frame_equal(frame, before)
    with pytest.raises(ValueError, match=f"'{column}' has missing values .* r3, r9"):
        aldqr.quantreg(formula, frame, missing="raise")


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"é {i}" for i in range(121)]),
        pd.date_range("2020-01-01", periods=121),
        pd.Index(np.arange(121) // 2),
        pd.MultiIndex.from_product([range(11), list("abcdefghijk")]),
    ],
)
def test_labels_reach_every_per_case_output(frame, index):
    frame = frame.set_axis(index).rename(columns={"x": "âge total"})
    frame.iloc[4, 0] = np.nan
    res = aldqr.quantreg("y ~ Q('âge total')", frame, weights=frame.w).fit()
    infl, kept = res.get_influence(), index.delete(4)
    outputs = [res.resid, res.fittedvalues, res.predict(), res.get_prediction().summary_frame()]
    outputs += [infl.gd1, infl.dfbetas, infl.cooks_distance[0], infl.summary_frame()]
    assert all(output.index.equals(kept) for output in outputs)
    assert infl.qq_data().index[-1] == infl.w.idxmax()
    assert infl.delete(kept[-1]).nobs == 119
    assert "Influence Report" in str(infl.summary())


def test_numbers_held_as_text(frame):
    frame["price"] = [f"{value:.3f}".replace(".", ",") for value in frame.x]
    with pytest.raises(ValueError, match="response 'price' must be numeric"):
        aldqr.quantreg("price ~ z", frame)
    with only_warning(DataWarning, ["'price'", "to_numeric"]):
        aldqr.quantreg("y ~ price", frame)
    assert aldqr.quantreg("y ~ C(price)", frame).exog.shape[1] > 100


@pytest.mark.parametrize("response", ["high", "I(y > 7)"])
def test_boolean_response_is_zero_and_one(frame, response):
    res = aldqr.quantreg(f"{response} ~ x", frame.assign(high=frame.y > 7)).fit()
    assert_optimal(res.model.exog, 1.0 * (frame.y > 7).to_numpy(), 0.5, res.params)


@pytest.mark.parametrize("term", ["x:C(id)", *thorough("C(id)", "name", "id.astype(str)")])
def test_a_design_too_large_is_refused_before_it_is_built(term):
    data = pd.DataFrame({"id": np.arange(100_000), "x": 1.0, "y": 0.0})
    data["name"] = "n" + data.id.astype(str)
    term = term.replace("id.astype(str)", "I(id.astype(str))")
    with pytest.raises(
        ValueError, match=r"80 GB, over the limit of 2 GB.*100,000 col.*max_design_gb"
    ):
        aldqr.quantreg(f"y ~ {term}", data)


def test_the_size_limit_is_adjustable(frame):
    with pytest.raises(ValueError, match=r"the term 'C\(school\)'"):
        aldqr.quantreg("y ~ x + C(school)", frame, max_design_gb=1e-5)


def test_predict(frame):
    res = aldqr.quantreg("y ~ np.log(x) + g", frame).fit()
    assert_allclose(res.predict(frame[["g", "x"]]), res.fittedvalues)
    assert_allclose(res.predict({"x": frame.x.iloc[0], "g": frame.g.iloc[0]}), res.fittedvalues[:1])
    some = frame[frame.g == "b"].astype({"g": "category"})
    assert_allclose(res.predict(some), res.fittedvalues[some.index])
    assert_allclose(res.predict(res.model.exog, transform=False), res.fittedvalues)
    assert res.predict({"x": [1, None, 2], "g": ["a", "b", None]}).isna().tolist() == [0, 1, 1]
    with pytest.raises(ValueError, match="zebra"):
        res.predict({"x": [1], "g": ["zebra"]})
    with pytest.raises(ValueError, match="lacks the formula's columns 'g'"):
        res.predict(frame[["x"]])


@pytest.mark.parametrize("given", ["name", "shuffled series", "array", "array of the subset"])
@pytest.mark.parametrize("by_label", [False, True])
def test_weights_and_groups_follow_subset_and_dropped_rows(frame, given, by_label):
    frame.loc["r5", "x"] = np.nan
    frame.loc["r6", "w"] = 0
    mask = frame.school != 3

    def pass_on(column):
        return {
            "name": column,
            "shuffled series": frame[column].sample(frac=1, random_state=0),
            "array": frame[column].to_numpy(),
            "array of the subset": frame[column][mask].to_numpy(),
        }[given]

    subset = frame.index[mask] if by_label else mask
    model = aldqr.quantreg("y ~ x", frame, subset, weights=pass_on("w"))
    res = model.fit(cov_type="cluster", cov_kwds={"groups": pass_on("school")})
    clean = frame[mask].drop(["r5", "r6"])
    X = np.column_stack([np.ones(len(clean)), clean.x])
    expected = aldqr.ALDQuantReg(clean.y.to_numpy(), X, weights=clean.w.to_numpy()).fit(
        cov_type="cluster", cov_kwds={"groups": clean.school.to_numpy()}
    )
    assert_allclose([res.params, res.bse], [expected.params, expected.bse])
    assert res.resid.index.equals(clean.index)


@pytest.mark.parametrize(
    "formula", ["y ~ bs(x, df=4) + g", "y ~ x * g", "y ~ twice(x) + I(z * factor)", "y ~ outside"]
)
def test_designs_equal_those_of_ols(frame, formula):
    def twice(values):
        return 2 * values

    factor, outside = 3, frame.z.to_numpy() ** 2  # noqa: F841
    res, ols = aldqr.quantreg(formula, frame).fit(), smf.ols(formula, frame)
    assert res.model.exog_names == ols.exog_names
    assert_allclose(res.model.exog, ols.exog)
    assert_allclose(res.predict(frame.assign(outside=outside)[:7]), res.fittedvalues[:7])


def test_predict_refuses_numbers_held_as_text(frame):
    with pytest.raises(ValueError, match=r"['`]x['`]"):
        aldqr.quantreg("y ~ x", frame).fit().predict({"x": ["1"]})


def test_an_intercept_alone_predicts_every_row(frame):
    res = aldqr.quantreg("y ~ 1", frame).fit()
    assert_allclose(res.predict(frame), np.full(121, frame.y.median()))


def test_eval_env_reaches_past_a_wrapper(frame):
    def build(**options):
        return aldqr.quantreg("y ~ I(x * hidden)", frame, **options)

    hidden = 2  # noqa: F841
    assert_allclose(build(eval_env=1).exog[:, 1], 2 * frame.x)
    assert_allclose(build(eval_env={"hidden": 5}).exog[:, 1], 5 * frame.x)


def test_lags_and_fills_see_incomplete_rows(frame):
    frame.loc["r5", ["y", "z"]] = frame.loc["r9", "z"] = np.nan
    formula = "y ~ I(x.shift(1)) + I(z.fillna(0))"
    assert_allclose(aldqr.quantreg(formula, frame).exog, smf.ols(formula, frame).exog)


def test_integer_powers_do_not_overflow(frame):
    frame["big"] = (frame.x * 1e7).astype("int32")
    assert_allclose(
        aldqr.quantreg("y ~ I(big ** 3)", frame).exog[:, 1], frame.big.astype(float) ** 3
    )


def test_undefined_and_infinite_values_are_named(frame):
    with only_warning(DataWarning, "np.log(z) is undefined"):
        assert aldqr.quantreg("y ~ np.log(z)", frame).nobs == (frame.z > 0).sum()
    with pytest.raises(ValueError, match=r"np.log\(school\)' is infinite .* r0, r40"):
        aldqr.quantreg("y ~ np.log(school)", frame)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ schol", {}, "Did you mean 'school'"),
        ("y ~ Solar.R", {}, r"needs quoting in a formula: Q\('Solar.R'\)"),
        ("y + z ~ x", {}, "one response"),
        ("x", {}, "one response"),
        ("g ~ x", {}, "response 'g'"),
        ("y ~ day", {}, "'day' holds dates"),
        ("y ~ empty", {}, "Always missing: 'empty'"),
        ("y ~ x", {"weights": "wt"}, "weights='wt' is not a column"),
        ("y ~ x", {"weights": pd.Series(np.ones(121))}, "weights has no value for rows r0"),
        ("y ~ x", {"subset": ["nobody"]}, "subset"),
    ],
)
def test_errors_name_their_cause(frame, formula, options, message):
    frame = frame.assign(day=pd.date_range("2020", periods=121), empty=np.nan, **{"Solar.R": 1})
    with pytest.raises(ValueError, match=message):
        aldqr.quantreg(formula, frame, **options)


def test_a_bare_number_is_told_to_bring_its_name():
    res = aldqr.quantreg("BMI ~ LBM", aldqr.datasets.load_ais()).fit()
    with pytest.raises(ValueError, match=r"as in \{'LBM': 70\}"):
        res.predict(70)
    assert res.predict({"LBM": 70})[0] == pytest.approx(res.params @ [1, 70])
