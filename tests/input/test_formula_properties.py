"""Generated formulas on generated frames, with gaps, under both engines."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import aldqr
from tests.oracles import thorough

pytestmark = pytest.mark.usefixtures("engine")

N = 150
SEEDS = [*range(6), *thorough(*range(6, 60))]
NUMBERS = [
    "x", "z", "count", "np.log(x)", "center(z)", "standardize(count)", "I(x ** 2)",
    "I(count * count)", "bs(x, df=3, lower_bound=0, upper_bound=9)", "x.shift()", "z.diff()",
    "np.abs(count.shift(2))", "z.fillna(0)", "I(x.rolling(3).mean())", "I(day.dt.day)",
    "I(month.dt.month)", "I(size.cat.codes)", "g.str.len()", "I((day - day.shift()).dt.days)",
]  # fmt: skip
LEVELS = [
    "g", "size", "grade", "flag", "C(count)", "C(g, Sum)", "C(size, Treatment('medium'))",
    "I(size >= 'medium')", "I(x > 3)", "C(day.dt.quarter)", "C(g.shift())", "C(month.dt.year)",
    "I(day > '2020-07-01')", "C(grade, Helmert)", "yes",
]  # fmt: skip
STORAGE = {
    "x": ["float64", "Float64", "float32", "double[pyarrow]", "object"],
    "y": ["float64", "Float64"],
    "count": ["Int64", "float64", "int64[pyarrow]", "UInt8"],
    "g": ["object", "string", "category", "string[pyarrow]"],
    "flag": ["boolean", "object"],
}
INDEXES = [pd.RangeIndex(N), pd.RangeIndex(N)[::-1], [f"r{i}" for i in range(N)], np.arange(N) // 2]


def generate(seed):
    """Return a formula, a frame in NumPy's types, and the same frame stored in other ways."""
    rng = np.random.default_rng(seed)
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 700, N), "D")
    sizes = ["short", "medium", "tall"]
    plain = pd.DataFrame(
        {
            "y": rng.normal(size=N),
            "x": rng.integers(64, 400, N) / 64,
            "z": rng.normal(size=N),
            "count": rng.integers(1, 5, N).astype(float),
            "g": pd.Series(rng.choice(["a", "bb", "ccc"], N), dtype=object),
            "flag": pd.Series(rng.random(N) < 0.5, dtype=object),
            "size": pd.Categorical(rng.choice(sizes, N), sizes, ordered=True),
            "grade": pd.Categorical(rng.integers(1, 4, N), [3, 1, 2]),
            "yes": pd.Categorical(rng.random(N) < 0.5),
            "day": day,
            "month": day.to_period("M"),
        }
    )
    for name in rng.choice(list(plain), rng.integers(0, 6), replace=False):
        plain[name] = plain[name].mask(rng.random(N) < 0.08)
    stored = plain.astype({name: rng.choice(kinds) for name, kinds in STORAGE.items()})
    terms = [*rng.choice(NUMBERS, rng.integers(1, 3), False), *rng.choice(LEVELS, 2, False)]
    if rng.random() < 0.4:
        terms.append(f"{terms[0]}:{terms[-1]}")
    formula = f"y ~ {' + '.join(rng.permutation(terms))}" + " - 1" * (rng.random() < 0.15)
    return formula, plain, stored.set_axis(INDEXES[seed % 4])


def fit(formula, data):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "exog has rank")  # generated terms may overlap
        return aldqr.quantreg(formula, data.assign(row=range(N))).fit(0.3)


@pytest.mark.parametrize("seed", SEEDS)
def test_predictions_for_the_data_are_the_fitted_values(seed):
    formula, _, data = generate(seed)
    res = fit(formula, data)
    rows, fitted = res.model.data.frame.row.to_numpy(), res.fittedvalues
    as_lists = {name: column.astype(object).tolist() for name, column in data.items()}
    loaded = pickle.loads(pickle.dumps(res))
    res.remove_data()
    for results in (res, loaded, pickle.loads(pickle.dumps(res))):
        for given in (data, as_lists):
            assert_allclose(results.predict(given).iloc[rows], fitted, atol=1e-9, err_msg=formula)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_design_spans_that_of_statsmodels(seed):
    formula, plain, data = generate(seed)
    model = fit(formula, data).model
    rows = model.data.frame.row.to_numpy()
    # In statsmodels one gap spoils these transforms, so give it the centres as numbers.
    for learner, name in (("center(z)", "z"), ("standardize(count)", "count")):
        if learner in formula:
            alone = aldqr.quantreg(f"{formula} + {learner} + {name}", data)
            values = pd.DataFrame(alone.exog, columns=alone.exog_names)
            centre = np.polyfit(values[learner], values[name], 1)[1]
            formula = formula.replace(learner, f"I({name} - {centre:.17g})")
    if any("flag[" in n for n in model.exog_names):
        formula = formula.replace("flag", "C(flag)")  # to patsy a boolean is a category
    theirs = smf.ols(formula, plain.astype({"flag": float}))
    labels = pd.Index(theirs.data.row_labels)
    # statsmodels keeps rows in which a comparison or a code hides the gap.
    hidden = labels.difference(rows)
    assert plain.loc[hidden, ["x", "size", "day", "month"]].isna().any(axis=1).all(), formula
    X = theirs.exog[labels.get_indexer(rows)]
    assert (labels.get_indexer(rows) >= 0).all(), formula
    for one, other in ((X, model.exog), (model.exog, X)):
        assert_allclose(one @ np.linalg.lstsq(one, other, rcond=1e-11)[0], other, atol=1e-7)
