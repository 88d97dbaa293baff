"""What a curve's formula may hold, and the advice for what it may not."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from aldqr import DataWarning, NonlinearQuantReg

pytestmark = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
START = {"a": 1.0, "b": 0.5}
thorough = pytest.mark.thorough


def _data():
    rng = np.random.default_rng(0)
    x, n = rng.uniform(0.1, 5, 40), 40
    columns = {"x": x, "z": rng.normal(size=n), "g": np.tile(["u", "v"], n // 2), "flag": x > 2}
    columns |= {"odd.name": x**2, "yield": x**3, "day": pd.date_range("2020", periods=n)}
    data = pd.DataFrame(columns, [f"r{i}" for i in range(n)])
    return data.assign(y=1 + 3 * x / (1 + x) + rng.normal(size=n) / 10, c=data.g.astype("category"))


D = _data()
REACH = {"K": 2.5, "pd": pd, "stats": stats, "t0": pd.Timestamp("2020"), "grid": np.arange(6.0)}


def build(formula, data=D, start=START, **more):
    return NonlinearQuantReg.from_formula(formula, data, start=start, eval_env=REACH, **more)


PARTS = {
    "(g == 'u') * x": (D.g == "u") * D.x,
    "center(log(x))": np.log(D.x) - np.log(D.x).mean(),
    "x / x.max()": D.x / D.x.max(),
    "(~flag & (z > 0))": ~D.flag & (D.z > 0),
    "(c != 'u')": D.g != "u",
    "Q('odd.name') * `yield`": D.x**5,
    "K * pi * I(x ** 2)": 2.5 * np.pi * D.x**2,
    "g.map({'u': 1, 'v': 3})": 1 + 2 * (D.g == "v"),
    "(day - t0).dt.days": pd.Series(range(40), D.index),
    "((day - t0) / pd.Timedelta('2D'))": pd.Series(range(40), D.index) / 2,
    "(day > '2020-02-01')": D.day > "2020-02-01",
    "np.interp(x, grid, grid ** 2)": pd.Series(
        np.interp(D.x, range(6), np.arange(6) ** 2), D.index
    ),
}


@pytest.mark.parametrize(
    "part", [pytest.param(part, marks=[thorough] * (i > 2)) for i, part in enumerate(PARTS)]
)
def test_a_part_that_reads_data_has_its_value_in_the_fit_and_in_new_cases(engine, part):
    formula, wanted = f"y ~ a + b * {part}", PARTS[part].astype(float)
    model = build(formula)
    assert model.formula == formula
    assert_allclose(model.predict([0, 1]), wanted, atol=1e-14)
    res = pickle.loads(pickle.dumps(model.fit()))
    assert res.model.formula == formula
    assert_allclose(res.predict(D[3:6]), res.params["a"] + res.params["b"] * wanted[3:6])


def test_the_left_side_is_arithmetic_too(engine):
    for left, wanted in {"log(y)": np.log(D.y), "1 / y - 1": 1 / D.y - 1}.items():
        model = build(f"{left} ~ a + b * x")
        assert model.endog_names == left
        assert_allclose(model.endog, wanted)


def test_a_curve_without_columns_is_the_sample_quantile(engine):
    res = build("y ~ exp(a)", D[:39], {"a": 0}).fit()
    assert_allclose(res.predict(D[:2]), D.y[:39].median())


def test_columns_and_coefficients_come_before_our_names_and_the_callers():
    data = D.assign(exp=D.x, pi=D.z, I=np.nan, K=1.0)
    model = build("y ~ gamma * exp(exp) + log * pi * K + (g == 'u')", data, {"gamma": 1, "log": 1})
    assert_allclose(model.predict([2, 3]), 2 * np.exp(D.x) + 3 * D.z + (D.g == "u"))


def test_the_callers_frame_is_read_once():
    shift, vector = 2.0, D.z[::-1]  # noqa: F841
    model = NonlinearQuantReg.from_formula("y ~ a * (x - shift) + b * vector", D, start=START)
    shift = 9.0  # noqa: F841
    assert_allclose(model.predict([1, 1]), D.x - 2 + D.z)


def test_gaps_and_subsets_leave_rows_out():
    data = D.assign(x=D.x.mask(D.index == "r1"), g=D.g.mask(D.index == "r2"))
    formula, chosen = "y ~ a * x / x.max() + b * (g == 'u')", D.x < 4
    res = build(formula, data, subset=chosen).fit()
    kept = D[chosen].drop(["r1", "r2"])
    assert res.resid.index.equals(kept.index)
    assert_allclose(res.model.predict([1, 0]), kept.x / data.x[chosen].max())
    assert res.predict(data[:4]).isna().tolist() == [False, True, True, False]
    with pytest.raises(ValueError, match="'g' has missing values"):
        build(formula, data, missing="raise")


# A mistake, what is said of it, and the formula that follows the advice.
ADVICE = [
    ("y ~ a + b * x^2", "Write ** instead: 'y ~ a + b * x**2'", "y ~ a + b * x**2"),
    ("y ~ a + b * xx", "neither a column of the data nor in start. Did you mean 'x'", ""),
    ("y ~ a * x", "start has 'b', which the formula does not use", "y ~ a + b * x"),
    ("y - a ~ b * x", "'a' is on the left", "y ~ a + b * x"),
    ("yy ~ a + b * x", "Did you mean 'y'", ""),
    ("y = a + b * x", "needs a response and a curve", ""),
    ("y ~ a + 2b", "a * in each product", ""),
    ("y ~ a(1 + b * x)", "write a * (...)", "y ~ a * (1 + b * x)"),
    ("y ~ a + b * g", "write (b + shift * (g == 'v'))", "y ~ (a + b * (g == 'v'))"),
    ("y ~ a + b * C(g)", "shift * (g == 'v')", ""),
    ("y ~ a[c] + b * x", "write (a + shift * (c == 'v'))", "y ~ (a + b * (c == 'v'))"),
    ("y ~ a + b * x:z", "b * x * z", "y ~ a + b * x * z"),
    ("y ~ a + b * x | g", "no random effects", ""),
    ("y ~ a + b * (x > 1 & z > 0)", "parentheses", "y ~ a + b * ((x > 1) & (z > 0))"),
    ("y ~ a + b * (g in ['u'])", "Write g.isin(['u'])", "y ~ a + b * g.isin(['u'])"),
    ("y ~ a + b * odd.name", "Q('odd.name')", "y ~ a + b * Q('odd.name')"),
    ("yield ~ a + b * x", "Q('yield')", "Q('yield') ~ a + b * x"),
    ("y ~ a + pmax(x - b, 0)", "Write maximum", "y ~ a + maximum(x - b, 0)"),
    ("y ~ ifelse(x > 1, a, b)", "Write where", "y ~ where(x > 1, a, b)"),
    ("y ~ a + min(x, b)", "write minimum()", "y ~ a + minimum(x, b)"),
    ("y ~ a + sinc(b * x)", "Write np.sinc", "y ~ a + np.sinc(b * x)"),
    ("y ~ a + b * log(x, 10)", "divide by its log", "y ~ a + b * log(x) / log(10)"),
    ("y ~ SSlogis(x, a, b, 1)", "Asym / (1 + exp(", "y ~ a / (1 + exp((b - x) / 1))"),
    ("y ~ a + center(b * x)", "to columns alone", "y ~ a + b * center(x)"),
    ("y ~ a + b * bs(x, 4)", "use ALDQuantReg", ""),
    ("y ~ a + b * day", "'day' holds dates", "y ~ a + b * (day - t0).dt.days"),
    ("y ~ a + b * grid", "grid in the formula is of type ndarray", ""),
    ("y ~ a + b * np.c_[x, z]", "np.c_[x, z] in the formula must give one number", ""),
    ("y ~ a + log(b * z)", "is NaN at the start (a=1, b=0.5) in rows r0, r5", ""),
    ("y ~ a + (b * x).cumsum()", "another value among other rows", "y ~ a + b * x.cumsum()"),
]  # fmt: skip


def test_a_mistake_gets_advice_that_works():
    for wrong, advice, right in ADVICE:
        with pytest.raises(ValueError, match=re.escape(advice)):
            build(wrong)
        if right:
            assert np.isfinite(build(right).predict([1, 0.5])).all()


@pytest.mark.parametrize(
    ("formula", "start", "message"),
    [
        ("y ~ a + z * x", {"a": 1, "z": 1}, "'z' is both a column of the data and a coefficient"),
        ("y ~ exp(-lambda * x)", {"lambda": 1}, "Call it 'lambda_'"),
        ("y ~ V.max * x", {"V.max": 1}, "Call it 'V_max'"),
        ("y ~ a * x", [1], "start must name the coefficients"),
        ("y ~ a * e ** x", {"a": 1}, "'e', which is neither .* add it to start"),
    ],
)
def test_a_coefficient_that_cannot_be_is_named(formula, start, message):
    with pytest.raises(ValueError, match=message):
        build(formula, start=start)


def test_a_level_that_no_case_has_gets_a_warning():
    with pytest.warns(DataWarning, match="g == 'U' is the same in every row.*Did you mean 'u'"):
        build("y ~ a + b * (g == 'U')")


def test_messages_have_the_users_words(engine):
    with pytest.raises(ValueError, match=r"^x\.lag\(\) cannot be evaluated"):
        build("y ~ a + b * x.lag()")
    with pytest.warns(DataWarning, match=r"^center\(log\(z\)\) is undefined"):
        build("y ~ a + b * center(log(z))")
    res = build("y ~ a + b * x.rank()").fit()
    with pytest.warns(DataWarning, match=r"^x\.rank\(\) is computed from the rows of exog"):
        res.predict(D[:5])
    with pytest.raises(ValueError, match=r"^exog column 'center\(1 / x\)' is infinite"):
        build("y ~ a + b * center(1 / x)").fit().predict({"x": [0.0, 1.0]})


@thorough
def test_shared_tools_read_the_variables(engine, plt):
    start = {"a": 4, "b": 0.5, "shift": 0}
    model = build("log(y) ~ log((a + shift * (g == 'u')) * x / (b + x))", start=start)
    process = model.fit_process([0.25, 0.5, 0.75])
    new = D[:2].assign(y=np.exp(process.predict(D[:2])[0.5]))
    assert_allclose(process.centile(exog=new), 0.5, atol=1e-6)
    assert process.plot_fit("x").axes[0].get_xlabel() == "x"
    assert "numpy" not in str(model.fit().check_fit().summary())
