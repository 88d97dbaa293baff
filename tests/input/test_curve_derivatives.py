"""A formula's values against NumPy's own, and its derivatives against differences."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from aldqr._input.curves.functions import FUNCTIONS, OPERATORS, RULES
from aldqr._input.curves.reader import read_curve
from aldqr._input.formulas.reader import FormulaCall
from aldqr._input.per_case import PerCase

X = np.linspace(0.11, 0.93, 12)
START = {"a": 0.7, "b": 0.45, "c": 1.3}
# Each argument varies, lies between 0 and 1, and crosses the others.
ARGUMENTS = ["a * x", "b * (1.2 - x)", "c * (x - 0.5) ** 2 + 0.2"]


def curve_of(right, start=START, x=X, **reach):
    call = FormulaCall(f"y ~ {right}", {"y": x, "x": x}, None, "drop", reach, None)
    cases, curve, _ = read_curve(call, start, None, PerCase())
    return curve, cases.X


def check(right):
    curve, rows = curve_of(right)

    def direct(params):
        library = vars(special) | vars(np) | {"x": X}
        return eval(right, library | dict(zip(START, params, strict=True)))

    at = np.array([*START.values()])
    steps = 1e-6 * np.eye(3)
    differences = np.column_stack([(direct(at + h) - direct(at - h)) / 2e-6 for h in steps])
    assert curve.has_jacobian
    assert_allclose(curve.values(rows, at), direct(at), rtol=1e-14)
    assert_allclose(curve.jacobian(rows, at), differences, rtol=1e-7, atol=1e-8)


def test_every_function_has_the_derivative_of_its_values():
    for name, rule in RULES.items():
        arguments = ARGUMENTS[: len(rule)]
        if name == "arccosh":
            arguments = ["1 + a * x"]
        elif name in ("abs", "sign"):
            arguments = ["a * x - b"]
        elif name == "where" or name.startswith("logical"):
            arguments[0] = "a * x > b"
        check(f"a * b + c * {name}({', '.join(arguments)})")


def test_every_operator_has_the_derivative_of_its_values():
    for symbol in OPERATORS:
        check(f"c * ((a * x) {symbol} (b * (1.2 - x)))")


@pytest.mark.parametrize(
    "right",
    [
        "a + b + c * x",
        "-a - -b * +x - c",
        "a * exp(b * x) / (c + exp(b * x)) + exp(b * x) ** 2",
        "(a * x) * (a * x) - (-2) ** 2 * b ** -c + 2 ** (c * x)",
        "maximum(a * x, b) - minimum(c, x * 2) - abs(c)",
        "clip(a * x, b * x * x, c * 0.4)",
        "a * (x > 0.5) - b * (x < c / 2) * x",
    ],
)
def test_parts_combine_by_the_chain_rule(right):
    check(right)


def test_conditions_count_as_numbers():
    right = "a * ((x > 0.3) + (x > 0.6)) - (0.2 < x < 0.5) + (b if x > 0.5 and not x > 0.8 else c)"
    curve, rows = curve_of(right)
    middle = np.where((X > 0.5) & ~(X > 0.8), 0.45, 1.3)
    wanted = 0.7 * (1.0 * (X > 0.3) + (X > 0.6)) - ((X > 0.2) & (X < 0.5)) + middle
    assert_allclose(curve.values(rows, curve.start), wanted)


def test_a_function_is_known_however_it_was_imported():
    curve, rows = curve_of("a * e(b * x) + math.atan(c * x)", e=math.exp, math=math)
    assert curve.has_jacobian
    assert_allclose(curve.values(rows, curve.start), 0.7 * np.exp(0.45 * X) + np.arctan(1.3 * X))
    for name, function in FUNCTIONS.items():
        if hasattr(math, name):
            arguments = [1.5 if name == "acosh" else 0.5] * function.nin
            assert function(*arguments) == pytest.approx(getattr(math, name)(*arguments))


def test_a_call_without_a_rule_has_values_only():
    def own(x, rate, x0, kind):
        return {"fall": np.exp(-rate * (x - x0))}[kind]

    curve, rows = curve_of("a * own(x, b, x0=c, kind='fall')", own=own)
    assert not curve.has_jacobian
    assert_allclose(curve.values(rows, curve.start), 0.7 * np.exp(-0.45 * (X - 1.3)))
    assert curve_of("a + b * own(x, 1, 0, 'fall') ** c", own=own)[0].has_jacobian


def test_a_dose_of_zero_has_a_value_and_a_derivative_in_the_power():
    curve, rows = curve_of("a / (1 + exp(b * log(x))) + x ** c", x=np.arange(5.0))
    assert curve.values(rows, curve.start)[0] == 0.7
    assert_array_equal(curve.jacobian(rows, curve.start)[0, [0, 2]], [1, 0])


def test_many_rows_get_the_values_of_few():
    curve, _ = curve_of("a * exp(-b * x) + c")
    x = np.linspace(0, 1, 40_001)
    assert_allclose(curve.values(x[:, None], curve.start), 0.7 * np.exp(-0.45 * x) + 1.3)
    wanted = np.column_stack([np.exp(-0.45 * x), -0.7 * x * np.exp(-0.45 * x), np.ones(len(x))])
    assert_allclose(curve.jacobian(x[:, None], curve.start), wanted)
