"""Numerical derivatives, against exact ones."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aldqr._solvers.nonlinear.differences import partial_derivative

X = np.linspace(0.1, 3, 20)


def derivative(function, at, low=-np.inf, high=np.inf):
    def values(params):
        assert low <= params[0] <= high
        return function(params[0])

    with np.errstate(all="ignore"):
        return partial_derivative(values, np.array([at]), function(at), 0, low, high)


@pytest.mark.parametrize("unit", [1e-12, 1e-3, 1.0, 1e9])
@pytest.mark.parametrize("at", [0.0, 1e-17, 0.7])
def test_the_unit_of_a_coefficient_does_not_matter(unit, at):
    found = derivative(lambda b: np.exp(-b / unit * X), at * unit)
    assert_allclose(found * unit, -X * np.exp(-at * X), rtol=1e-8)


def test_a_location_may_dwarf_the_width_of_the_curve():
    times = 1.7e9 + X
    found = derivative(lambda b: np.tanh(times - b), 1.7e9 + 1)
    assert_allclose(found, -1 / np.cosh(times - (1.7e9 + 1)) ** 2, rtol=1e-8)


def test_a_small_term_may_stand_beside_a_large_one():
    assert_allclose(derivative(lambda b: 1e9 + b * X, 1e-3), X, rtol=1e-7)


@pytest.mark.parametrize("bounds", [(0.7, np.inf), (-np.inf, 0.7), (0.7 - 1e-9, 0.7 + 1e-5)])
def test_steps_stay_within_bounds(bounds):
    assert_allclose(derivative(lambda b: X**b, 0.7, *bounds), X**0.7 * np.log(X), rtol=1e-7)


def test_steps_stay_within_the_domain():
    found = derivative(lambda b: np.log(X - b), 0.1 - 1e-8)
    assert_allclose(found[0], -1 / (X[0] - (0.1 - 1e-8)), rtol=1e-6)


def test_a_function_may_take_real_numbers_only():
    found = derivative(lambda b: np.array([math.erf(abs(b) * x) for x in X]), -0.7)
    assert_allclose(found, -2 / np.sqrt(np.pi) * X * np.exp(-((0.7 * X) ** 2)), rtol=1e-7)


@pytest.mark.parametrize("digits", [5, 8])
def test_a_function_with_noise_of_its_own_gets_longer_steps(digits):
    found = derivative(lambda b: np.exp(-b * X).round(digits), 0.7)
    assert_allclose(found, -X * np.exp(-0.7 * X), atol=10 ** (-digits / 2))


@pytest.mark.parametrize("function", [lambda b: X, lambda b: b * b * X])
def test_no_change_gives_exactly_zero(function):
    assert not derivative(function, 0.0).any()
