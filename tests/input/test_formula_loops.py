"""One formula on many frames: nothing that an earlier fit saw may reach a later one."""

import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import aldqr
from aldqr import DataWarning
from aldqr._input.formulas import patsy_plans
from aldqr._input.formulas.seen import Fingerprint
from aldqr._input.formulas.source import Columns
from tests.oracles import only_warning

SHIFT = 0.0


@pytest.fixture(autouse=True)
def _patsy_by_default(monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "patsy")


def assert_as_patsy(model, formula, data, **variables):
    """Hold a model's arrays, rows and spec to patsy's own."""
    environment = patsy.EvalEnvironment([{"np": np} | variables])
    y, X = patsy.dmatrices(formula, data, environment, return_type="dataframe")
    assert_frame_equal(model.data.orig_exog, X, rtol=1e-12, atol=1e-12)
    assert_array_equal(model.endog, y.iloc[:, 0])
    ours, theirs = model.data.design_info, X.design_info
    assert ours.term_slices == theirs.term_slices
    assert ours.describe() == theirs.describe()
    (again,) = patsy.build_design_matrices([ours], data)
    assert_allclose(again, X, rtol=1e-12, atol=1e-12)


def checked(formula, data, **variables):
    model = aldqr.quantreg(formula, data, eval_env={"np": np} | variables)
    assert_as_patsy(model, formula, data, **variables)
    return model


@pytest.mark.parametrize(
    "terms",
    [
        "x + z", "x + C(g)", "0 + g + x", "x * g", "x:g + g:C(z > 0)", "g * C(z > 0) * x",
        "np.log(x) + I(z**2)", "C(g, Sum) + C(school % 3, Poly):x", "C(g, Treatment('b'))",
        "center(x) + standardize(z)", "center(standardize(x) ** 2)", "bs(x, df=4):g", "cr(x, df=3)",
    ],
)  # fmt: skip
def test_each_window_has_its_own_levels_centres_and_knots(frame, terms):
    formula = f"y ~ {terms}"
    parts = [frame[:70], frame[40:], frame[frame.g != "a"]]
    models = [aldqr.quantreg(formula, part) for part in parts]
    for model, part in zip(models, parts, strict=True):  # the later fits changed none of them
        assert_as_patsy(model, formula, part)


def test_a_column_may_change_its_type_and_order_of_levels(frame):
    codes = frame.school % 3
    versions = [
        codes, codes.astype(str), codes > 0, codes.astype(float), codes.astype("category"),
        codes.astype(float).astype("category"), codes.astype(pd.CategoricalDtype([2, 0, 1])),
        codes.astype(pd.CategoricalDtype([2, 5, 0, 1])), codes % 2, codes,
    ]  # fmt: skip
    for version in versions:
        for formula in ("y ~ x * v", "y ~ C(v)"):
            checked(formula, frame.assign(v=version))


def test_a_frame_edited_in_place(frame):
    formula, before = "y ~ center(x) + g + z", frame.copy()
    first = aldqr.quantreg(formula, frame)
    frame.loc["r0":"r30", ["x", "y"]] = 9.0
    frame.loc["r5", "g"] = "new"
    checked(formula, frame)
    assert_frame_equal(first.data.frame, before)
    assert_as_patsy(first, formula, before)
    frame.loc["r7", "z"] = np.nan
    assert checked("y ~ x + g + z", frame).nobs == len(frame) - 1


def test_variables_and_functions_are_read_for_each_fit(frame, engine, monkeypatch):
    fits = []
    for power, bend in [(1, np.sin), (2, np.cos), (3, np.tanh)]:
        monkeypatch.setitem(globals(), "SHIFT", power / 4)
        res = aldqr.quantreg("y ~ I(x**power + SHIFT) + bend(z)", frame).fit()
        fits.append((res, np.column_stack([frame.x**power + power / 4, bend(frame.z)])))
    for res, X in fits:
        assert_allclose(res.model.exog[:, 1:], X)
        assert_allclose(res.predict(frame), res.fittedvalues)


def test_a_name_may_change_its_meaning(frame):
    fake = SimpleNamespace(log=np.sqrt)
    for variables in ({}, {"np": fake}, {"C": np.cos}, {"center": np.sin}, {}):
        checked("y ~ np.log(x) + C(school % 3) + center(z)", frame, **variables)
    for step in (np.sin, patsy.center, patsy.standardize, np.sin):
        res = checked("y ~ step(x)", frame, step=step).fit()
        assert_allclose(res.predict(frame[:5]), res.fittedvalues[:5])
    outside = aldqr.quantreg("y ~ v", frame, eval_env={"v": frame.z.to_numpy()})
    assert_array_equal(outside.exog[:, 1], frame.z)
    checked("y ~ v", frame.assign(v=frame.x), v=frame.z.to_numpy())


def test_guards_speak_every_time(frame, engine):
    aldqr.quantreg("y ~ g + np.log(x)", frame)
    for _ in range(2):
        with only_warning(DataWarning, "differ only in case"):
            aldqr.quantreg("y ~ g + np.log(x)", frame.assign(g=frame.g.replace("a", "B")))
        with only_warning(DataWarning, "is undefined in"):
            aldqr.quantreg("y ~ g + np.log(x)", frame.assign(x=frame.z))
        with pytest.raises(ValueError, match="'g', which is not a column"):
            aldqr.quantreg("y ~ g + np.log(x)", frame.drop(columns="g"))
        with pytest.raises(ValueError, match="cannot be read"):
            aldqr.quantreg("y ~ (x", frame)
        with pytest.raises(ValueError, match="gives 3 dimensions"):
            aldqr.quantreg("y ~ np.ones((121, 2, 2))", frame)


def test_results_share_nothing_that_can_be_edited(frame):
    formula = "y ~ center(x) + g"
    first, second = (aldqr.quantreg(formula, frame).fit() for _ in range(2))
    expected, spec = second.params.copy(deep=True), first.model.data.design_info
    for info in spec.factor_infos.values():
        for part in ("transforms", "memorize_code", "pass_bins"):
            info.state[part].clear()
    for subterms in spec.term_codings.values():
        for coding in subterms.pop().contrast_matrices.values():
            coding.matrix[:] = 7
    first.params.index.name = "edited"
    with suppress(ValueError):  # pandas 3 refuses
        first.params.index.array[0] = "edited"
    first.model.exog_names[1] = "renamed"
    assert first.params.index[1] == "renamed"
    for res in (second, aldqr.quantreg(formula, frame).fit()):
        assert_as_patsy(res.model, formula, frame)
        assert_series_equal(res.params, expected)
        assert (res.params.index[0], res.params.index.name) == ("Intercept", None)


def test_threads_keep_to_their_own_data(frame):
    formula = "y ~ standardize(x) * C(g) + I(z * size)"
    parts = {size: frame[:size][frame.g[:size] != "abc"[size % 3]] for size in range(60, 72)}
    with ThreadPoolExecutor(4) as pool:
        models = pool.map(lambda size: aldqr.quantreg(formula, parts[size]), parts)
    for size, model in zip(parts, models, strict=True):
        assert_as_patsy(model, formula, parts[size], size=size)


def test_nothing_of_a_fit_outlives_it(frame, engine):
    class Level(str):
        pass

    def fit():
        def bend(x):
            return x**2

        levels, x = [Level(name) for name in "abc"], frame.x.to_numpy().copy()
        g = pd.Series([levels[i % 3] for i in range(len(x))], frame.index, object)
        data = pd.DataFrame({"x": x, "y": frame.y, "g": g}, copy=False)
        aldqr.quantreg("y ~ bend(x) + center(x):g", data).fit().params  # noqa: B018
        return [weakref.ref(each) for each in (bend, data, x, *levels)]

    references = fit()
    gc.collect()
    assert [each() for each in references] == [None] * 6


def test_many_formulas_do_not_pile_up():
    for i in range(300):
        patsy_plans.parse(f"y ~ x{i}")
    assert patsy_plans.parse.cache_info().currsize < 300


def test_remove_data_lets_go_of_the_rows_kept_for_fingerprints(frame):
    class Tag:
        pass

    data = frame.set_axis(pd.Index([Tag() for _ in range(len(frame))]))
    reference, res = weakref.ref(data.index[0]), aldqr.quantreg("y ~ x", data, eval_env=-1).fit()
    res.remove_data()
    del data
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("count", [5, 64, 700, 2_500])
def test_fingerprints_are_those_in_saved_results(count):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=count), "g": rng.choice(list("ab"), count)})
    data["t"] = pd.date_range("2020-01-01", periods=count)
    rows = data.take(np.linspace(0, count - 1, min(count, 64)).astype(int))
    text = repr([count, *([str(value) for value in rows[name]] for name in rows)])
    expected = int(pd.util.hash_array(np.array([text], dtype=object), categorize=False)[0])
    found = Fingerprint(Columns.of(data))
    data.loc[0, ["x", "g"]] = 9.0, "c"  # before the hash is due
    assert int(found) == expected
    assert found != Fingerprint(Columns.of(data))


def test_loaded_results_know_their_own_rows(frame, engine):
    res = pickle.loads(pickle.dumps(aldqr.quantreg("y ~ I(x - x.mean())", frame).fit()))
    assert_allclose(res.predict(frame), res.fittedvalues)
    with only_warning(DataWarning, "computed from the rows of exog"):
        res.predict(frame[1:])


def test_a_function_that_writes_to_its_argument(frame, engine):
    def capped(x):
        x[x > 3] = 3.0
        return x

    before = frame.copy()
    model = aldqr.quantreg("y ~ capped(x) + x", frame)
    assert_array_equal(model.exog[:, 1:], np.column_stack([before.x.clip(upper=3), before.x]))
    model.fit().predict(frame)
    assert_frame_equal(frame, before)
    assert_frame_equal(model.data.frame, before)


def test_columns_named_like_other_libraries_methods(frame):
    checked("y ~ collect + to_pandas", frame.assign(collect=frame.x, to_pandas=frame.z))


def test_the_data_of_a_model_from_labelled_arrays(frame):
    model = aldqr.ALDQuantReg(frame.y, frame[["x", "z"]])
    for data in (copy.deepcopy(model.data), model.data):
        assert_series_equal(data.orig_endog, frame.y)
        assert_frame_equal(data.orig_exog, frame[["x", "z"]])
        assert data.row_labels.equals(frame.index)
        assert not hasattr(data, "frame")
