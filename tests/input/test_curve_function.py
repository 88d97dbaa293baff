"""A curve from a function: layouts, starts, bounds, the trial at the start, and saving."""

import copy
import math
import pickle
import re
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize

from aldqr import DataWarning, NonlinearQuantReg
from aldqr._storage import curve as storage

pytestmark = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
_rng = np.random.default_rng(1)
X, Z = _rng.uniform(0.1, 5, 30), _rng.normal(size=30)
Y = 3 * X / (1 + X) + _rng.normal(size=30) / 10
FRAME = pd.DataFrame({"x": X, "z": Z})


def rate(x, top, half):
    return top * x / (half + x)


def rate_jac(x, top, half):
    return np.column_stack([x / (half + x), -top * x / (half + x) ** 2])


def build(func=rate, exog=X, start=(1, 1), **more):
    return NonlinearQuantReg(Y, exog, func, start=start, **more)


def curve_of(*args, **more):
    return build(*args, **more).__getstate__()[0].curve


@pytest.mark.parametrize(
    ("exog", "new", "func"),
    [
        (np.c_[X, Z], [[1, 2], [3, 4]], lambda x, a, b: a * x[:, 0] + b * x[:, 1]),
        (np.array([X, Z]), np.array([[1, 3], [2, 4]]), lambda x, a, b: a * x[0] + b * x[1]),
        ((FRAME.x, FRAME.z), ([1, 3], [2, 4]), lambda x, a, b: np.array([a, b]) @ x),
        (FRAME, {"z": [2, 4], "x": [1, 3]}, lambda x, a, b: a * x["x"] + b * x.z),
        (FRAME, [[1, 2], [3, 4]], lambda x, a, b: x @ [[a], [b]]),
        (dict(FRAME), {"z": [2, 4], "x": [1, 3]}, lambda x, a, b: x[["z", "x"]].dot([b, a])),
    ],
)
def test_the_function_gets_the_fits_rows_and_new_ones_in_one_layout(exog, new, func):
    res = build(func, exog).fit()
    a, b = res.params
    assert_allclose(res.fittedvalues, a * X + b * Z)
    assert_allclose(res.predict(new), [a + 2 * b, 3 * a + 4 * b])


def test_new_cases_in_another_layout_are_refused():
    res = build(lambda x, a, b: a * x[0] + b * x[1], (X, Z)).fit()
    with pytest.raises(ValueError, match=r"must hold 2 vectors.*transpose it"):
        res.predict(np.c_[X, Z])
    assert_allclose(res.predict(np.c_[X, Z].T), res.fittedvalues)
    assert_allclose(res.predict((X, 0)), res.params[0] * X)
    with pytest.raises(ValueError, match="different indexes"):
        build(exog=(FRAME.x, FRAME.z[::-1]))


def test_a_series_is_an_array_unless_the_function_needs_more():
    seen = set()
    build(lambda x, a, b: seen.add((type(x), x.ndim, type(a))) or rate(x, a, b), FRAME.x)
    assert seen == {(np.ndarray, 1, np.float64)}
    model = build(lambda x, a, b: a + b * x.between(1, 2), FRAME.x)
    assert_array_equal(model.predict([0, 1]), FRAME.x.between(1, 2))


def test_a_function_cannot_change_the_data_or_an_earlier_result():
    buffer = np.empty(30)

    def careless(x, a, b):
        x *= a
        return np.add(x, b, out=buffer[: len(x)])

    model = build(careless)
    first, second = model.predict([2, 0]), model.predict([3, 0])
    assert_array_equal([model.exog[:, 0], first, second], [X, 2 * X, 3 * X])


@pytest.mark.parametrize(
    "func",
    [
        lambda x, a, b: x * a**b,
        lambda x, a, b: x * float(a) ** float(b),
        lambda x, a, b: x * math.sqrt(a) + b,
        lambda x, a, b: x * math.exp(-1000 * a) + b,
        lambda x, a, b: np.ma.log(x * a) + b,
    ],
)
def test_outside_its_domain_a_curve_is_quietly_nan(func):
    assert np.isnan(build(func).predict([-1, 0.5])).all()


def test_a_start_is_matched_to_the_signature():
    def optional(x, a, b=1.0, *, c=0.0):
        return a * x / (b + x) + c

    for func, start, names, values in [
        (rate, {"half": 2, "top": 3}, ["top", "half"], rate(X, 3, 2)),
        (rate, pd.Series({"half": 2, "top": 3}), ["top", "half"], rate(X, 3, 2)),
        (rate, {"V": 3, "K": 2}, ["V", "K"], rate(X, 3, 2)),
        (rate, np.array([3, 2]), ["top", "half"], rate(X, 3, 2)),
        (lambda x, *p: rate(x, *p), [3, 2], ["b0", "b1"], rate(X, 3, 2)),
        (optional, 3, ["a"], rate(X, 3, 1)),
        (optional, {"c": 5, "a": 3}, ["a", "c"], rate(X, 3, 1) + 5),
        (partial(rate, top=3), {"half": 2}, ["half"], rate(X, 3, 2)),
        (partial(rate, top=3), {"K": 2}, ["K"], rate(X, 3, 2)),
        (partial(rate, top=3), [2], ["half"], rate(X, 3, 2)),
    ]:
        curve = curve_of(func, start=start)
        assert curve.names == names
        assert_allclose(curve.values(X[:, None], curve.start), values)


def test_bounds_come_in_any_of_their_forms():
    for bounds in [
        {"half": (0, 4), "top": (0, None)},
        (0, [np.inf, 4]),
        ({"half": 0, "top": 0}, [None, 4]),
        optimize.Bounds(0, [np.inf, 4]),
    ]:
        curve = curve_of(start={"half": 1, "top": 1}, bounds=bounds)
        assert_array_equal([curve.lower, curve.upper], [[0, 0], [np.inf, 4]])


def _outside(x, a, b):
    return a + b * Z


REFUSED = [
    ({"start": {"top": 1, "halve": 1}}, "'halve', which is not a coefficient of rate(x, top,"),
    ({"start": {"top": 1}}, "start lacks 'half'"),
    ({"start": [1, 1, 1]}, "3 values, but rate(x, top, half) takes 2"),
    ({"func": lambda x, p: p[0] * x}, "an argument of its own"),
    ({"start": [1, np.inf]}, "start of 'half' must be a finite number"),
    ({"start": [1, "2"]}, "start of 'half' must be one number"),
    ({"bounds": {"tip": (0, 1)}}, "Did you mean 'top'"),
    ({"bounds": {"top": 0}}, "bounds of 'top' must be a pair"),
    ({"bounds": {"top": (np.nan, 3)}}, "bound of 'top' is NaN"),
    ({"bounds": {"half": (1, 1)}}, "lower bound of 'half', 1, must be below"),
    ({"bounds": {"half": (2, None)}}, "start of 'half', 1, is outside its bounds, 2 to inf"),
    ({"bounds": [(0, 1), (1, 9)]}, "bounds must map names to pairs"),
    ({"bounds": ((0, 5), (0, 9))}, "all lower bounds and then all upper ones"),
    ({"freq_weights": np.arange(30) < 2}, "2 cases for 2 coefficients (top, half)"),
    ({"func": "a * x"}, "use from_formula"),
    ({"jac": "2-point"}, "jac must be a function"),
    ({"jac": lambda *args: rate_jac(*args).T}, "jac must return shape (30, 2)"),
    ({"start": [1, -X[3]]}, f"rate is infinite at the start (top=1, half={-X[3]:g}) in row 3,"),
    ({"func": lambda x, a, b: x * math.log(a - b)}, "Choose a start"),
    ({"func": lambda x, a, b: a * math.exp(b * x)}, "use NumPy's functions"),
    ({"func": lambda x, a, b: a if x > b else 0}, "use np.where"),
    ({"func": lambda x, a, b: None}, "returns None"),
    ({"func": lambda x, a, b: a * x["dose"], "exog": FRAME}, "KeyError: 'dose'"),
    ({"func": lambda x, a, b: a * x[0], "exog": FRAME}, "whose first variable is x[:, 0]"),
    ({"func": lambda x, a, b: a + b * (x - x.mean()), "start": [1, 0]}, "among other rows"),
    ({"func": lambda x, a, b: a + b * x[0]}, "among other rows"),
    ({"func": _outside}, "pass whatever differs by case as a column"),
]  # fmt: skip


def test_bad_arguments_are_refused_by_name():
    for arguments, message in REFUSED:
        with pytest.raises(ValueError, match=re.escape(message)):
            build(**arguments)


def test_a_slight_dependence_on_other_rows_gets_a_warning():
    with pytest.warns(DataWarning, match="among other rows"):
        build(lambda x, a, b: a + b * (x - x.mean()), start=[1000, 1])


@pytest.mark.thorough
def test_dask_data_are_refused():
    import dask.array as da

    for exog in (da.from_array(X), (da.from_array(X), Z)):
        with pytest.raises(ValueError, match=r"Call compute\(\)"):
            build(exog=exog)


@pytest.mark.thorough
def test_a_differential_equation_fits_once_it_follows_the_advice():
    def growth(t, y, top, speed):
        return speed * y * (1 - y / top)

    def from_first_row(t, *params):
        return integrate.odeint(growth, 0.3, t, params, tfirst=True)

    def from_zero(t, *params, **tolerances):
        times, back = np.unique(t, return_inverse=True)
        span = 0, times[-1]
        found = integrate.solve_ivp(growth, span, [0.3], t_eval=times, args=params, **tolerances)
        return found.y[0, back]

    with pytest.raises(ValueError, match=r"np\.unique"):
        build(from_first_row, np.sort(X), [3, 1])
    build(from_zero, X, [3, 1])  # the default tolerance raises no alarm
    build(from_zero, np.arange(30) % 3, [3, 1])  # nor do many cases at time zero
    solved = build(partial(from_zero, rtol=1e-10, atol=1e-12), X, [3, 1]).fit()
    exact = build(lambda t, a, b: a / (1 + (a / 0.3 - 1) * np.exp(-b * t)), X, [3, 1]).fit()
    assert_allclose(solved.params, exact.params, rtol=1e-6)


@pytest.mark.thorough
def test_a_failure_of_odeint_is_outside_the_domain(recwarn):
    def blows_up(t, first, speed):
        times, back = np.unique(t, return_inverse=True)
        return integrate.odeint(lambda y, t: speed * y**2, first, np.r_[0, times])[1:][back]

    model = build(blows_up, start=[1, -1])
    assert_allclose(model.predict([1, -1]), 1 / (1 + X), rtol=1e-5)
    assert np.isnan(model.predict([1, 1])).all()
    with pytest.raises(ValueError, match="Choose a start"):
        build(blows_up, start=[1, 1])
    assert not recwarn


def test_copies_and_pickles_keep_the_function():
    res = build(lambda x, a, b: rate(x, a, b), jac=rate_jac).fit()
    for twin in (copy.copy(res), copy.deepcopy(res), pickle.loads(pickle.dumps(res))):
        assert_array_equal(twin.predict([1, 2]), res.predict([1, 2]))
    curve = pickle.loads(pickle.dumps(curve_of(jac=rate_jac)))
    assert_array_equal(curve.jacobian(X[:, None], curve.start), rate_jac(X, 1, 1))


def test_results_open_without_a_function_that_could_not_be_saved(monkeypatch):
    res = build(jac=rate_jac).fit()
    monkeypatch.setattr(storage, "dump_variable", lambda value: {})
    assert_array_equal(copy.deepcopy(res).predict([1]), res.predict([1]))
    saved = pickle.dumps(res)
    loaded = pickle.loads(saved)
    assert str(loaded.summary()) == str(res.summary())
    assert_array_equal([loaded.params, loaded.bse], [res.params, res.bse])
    with pytest.raises(ValueError, match=r"needs rate, .* under this name in your script"):
        loaded.predict([1])
    monkeypatch.setattr(sys.modules["__main__"], "rate", rate, raising=False)
    again = pickle.loads(saved).get_prediction([1])
    assert_allclose(again.conf_int(), res.get_prediction([1]).conf_int(), rtol=1e-6)


@pytest.mark.thorough
def test_joblib_can_send_the_curve_to_other_processes():
    from joblib.externals.loky.backend.reduction import dumps

    by_formula = NonlinearQuantReg.from_formula(
        "y ~ rate(x, a, b)", FRAME.assign(y=Y), start={"a": 1, "b": 1}
    )
    curves = [curve_of(lambda x, a, b: a * x / (b + x)), by_formula.__getstate__()[0].curve]
    found = [pickle.loads(dumps(each)).values(X[:, None], [3, 2]) for each in curves]
    assert_allclose(found, [rate(X, 3, 2)] * 2)
