"""The mixed model's likelihood, derivatives and posteriors, against numerical ones."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec

from aldqr._solvers.mixed.conditional import Conditional
from aldqr._solvers.mixed.grouped import Grouped
from aldqr._solvers.mixed.marginal import Marginal, Point
from aldqr._solvers.mixed.normal import unshrunk_point
from aldqr._solvers.mixed.quadrature import rotation

from ..mixed_oracles import integrate, nested

Q, LINEAR = 0.8, np.array([0.3, -0.5, 1.4])


def grouped(sizes, z=lambda rng, n: np.ones(n), copies=False, ties=False):
    """Shuffled rows. A precision weight multiplies a whole row, so any column may vary."""
    rng = np.random.default_rng(len(sizes))
    codes = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    n = len(codes)
    features = rng.normal(size=(n, 3))
    z = np.reshape(z(rng, n), (n, -1))
    columns = np.column_stack([features.round() if ties else features, z])
    each = rng.integers(1, 4, n) if copies else np.ones(n)
    weights = rng.uniform(0.5, 3, len(sizes)) if copies else np.ones(len(sizes))
    return Grouped(columns, z.shape[1], codes, each.astype(float), weights)


def slope(rng, n):
    return np.column_stack([np.ones(n), rng.uniform(-1, 1.5, n)])


ONE = {
    "padded": (grouped([1, 2, 5, 4]), 1.3),
    "negative": (grouped([3, 6], lambda rng, n: rng.normal(size=n)), -0.8),
    "tiny": (grouped([7], lambda rng, n: np.array([1, 1e-9, -1e-13, 0, 2, 0, -1])), 2.0),
    "precision": (grouped([4, 3], lambda rng, n: rng.lognormal(0, 1.5, n)), 0.6),
    "copies": (grouped([2, 5, 4], copies=True), 2.0),
    "ties": (grouped([12, 9], ties=True), 1.0),
    "long": (grouped([400, 390, 3], copies=True), 3.0),
    "small variance": (grouped([4, 5]), 1e-3),
    "large variance": (grouped([1, 5]), 3e3),
}
ROOT = np.array([[1.5, 0.2], [0.3, 0.9]])


def each_group(data, point):
    for group in range(len(data.weights)):
        rows = data.codes == group
        yield rows, -data.features[rows] @ point.linear, data.z[rows] @ point.root


@pytest.mark.parametrize("name", ONE)
def test_one_effect_is_integrated_exactly(name):
    data, root = ONE[name]
    point = Point(LINEAR, np.array([[root]]))
    marginal, found = Marginal.at(point, data, Q), Conditional.at(point, data, Q)
    values = data.sizes * np.log(Q * (1 - Q) * LINEAR[-1])
    for group, (rows, resid, loadings) in enumerate(each_group(data, point)):
        log, v, mass = integrate(resid, loadings[:, 0], data.copies[rows], Q)
        values[group] += log
        errors = resid[:, None] - loadings * v
        psi, mean = Q - (errors < 0), v @ mass
        assert_allclose(found.psi[rows], psi @ mass, atol=1e-9)
        assert_allclose(found.w[rows], psi * errors @ mass, atol=1e-9)
        assert_allclose([found.effects[group], marginal.effects[group]], mean, atol=1e-10)
        assert_allclose(found.variances[group], (v - mean) ** 2 @ mass, atol=1e-11)
    assert_allclose(point.log_likelihood(data, Q), values, rtol=1e-11)
    assert_allclose(marginal.value, data.weights @ values, rtol=1e-11)


def test_the_density_at_zero_is_the_posterior_at_the_knot():
    data, root = ONE["negative"]
    point = Point(LINEAR, np.array([[root]]))
    found = Conditional.at(point, data, Q)
    for rows, resid, loadings in each_group(data, point):
        knots = resid / loadings[:, 0]

        def kernel(v, resid=resid, loadings=loadings[:, 0]):
            errors = resid - loadings * v
            return np.exp(-v * v / 2 - errors @ (Q - (errors < 0)))

        total = quad_vec(kernel, -9, 9, points=knots)[0]
        expected = [kernel(knot) / total for knot in knots] / np.abs(loadings[:, 0])
        assert_allclose(found.density[rows], expected, rtol=1e-8)


def test_a_slope_matches_the_nested_integral():
    data = grouped([1, 4, 3], slope, copies=True)
    point = Point(LINEAR, ROOT, 257)
    found, values = Conditional.at(point, data, Q), point.log_likelihood(data, Q)
    for group, (rows, resid, loadings) in enumerate(each_group(data, point)):
        log, v, mass = nested(resid, loadings, data.copies[rows], Q)
        errors, mean = resid[:, None] - loadings @ v, v @ mass
        constant = data.sizes[group] * np.log(Q * (1 - Q) * LINEAR[-1])
        assert_allclose(values[group], log + constant, atol=1e-6)
        assert_allclose(found.psi[rows], (Q - (errors < 0)) @ mass, atol=1e-4)
        assert_allclose(found.w[rows], errors * (Q - (errors < 0)) @ mass, atol=1e-5)
        assert_allclose(found.effects[group], mean, atol=1e-5)
        assert_allclose(found.variances[group], np.cov(v, aweights=mass, ddof=0), atol=1e-5)


def test_perfectly_correlated_effects_are_turned_into_one():
    data, direction = grouped([3, 8, 600], slope), np.array([1.0, -2.0])
    root = np.outer(direction, [0.6, 0.8])
    point = Point(LINEAR, root @ rotation(data, root, Q), 17)
    one = Point(LINEAR, np.ones((1, 1))).log_likelihood(data.along(direction), Q)
    assert_allclose(point.log_likelihood(data, Q), one, rtol=1e-12)


def test_settling_places_the_nodes_as_an_evaluation_does():
    data, point = grouped([1, 4, 9], slope), Point(LINEAR, ROOT, 17)
    settled, evaluated = point.settled(data, Q).guide, Marginal.at(point, data, Q).point.guide
    assert_allclose(settled.pull, evaluated.pull)
    assert_allclose(settled.stretch, evaluated.stretch)


def differences(function, point, step):
    """Differentiate in `linear`, and then in `root` column by column."""
    p, d, found = len(point.linear), len(point.root), []
    for move in step * np.eye(p + d * d):
        linear, root = move[:p], move[p:].reshape(d, d).T
        up, down = (
            function(replace(point, linear=point.linear + s * linear, root=point.root + s * root))
            for s in (1, -1)
        )
        found.append((up - down) / (2 * step))
    return np.transpose(found)


@pytest.mark.parametrize("name", [*ONE, "slope"])
def test_derivatives_match_differences(name):
    if name == "slope":
        data, point = grouped([1, 4, 9], slope, copies=True), Point(LINEAR, ROOT, 257)
        first, second = 1e-4, 2e-3
    else:
        data, point = ONE[name][0], Point(LINEAR, np.array([[ONE[name][1]]]))
        first = second = 1e-6
    found = Marginal.at(point, data, Q)
    scores = differences(lambda at: at.log_likelihood(data, Q), point, 1e-6)
    hessian = differences(lambda at: Marginal.at(at, data, Q).gradient, point, 1e-6)
    assert_allclose(found.scores, scores, atol=first * np.abs(scores).max())
    assert_allclose(found.gradient, data.weights @ scores, atol=first * np.abs(scores).max())
    assert_allclose(found.hessian, hessian, atol=second * np.abs(hessian).max())


def test_unshrunk_effects_minimise_each_group_s_loss():
    data = grouped([3, 6, 4], lambda rng, n: rng.normal(size=n), copies=True)
    near, loss = Point(LINEAR, np.ones((1, 1))), []
    for rows, resid, z in each_group(data, near):
        errors = resid[:, None] - z * (resid / z[:, 0])
        loss.append(min(data.copies[rows] @ (errors * (Q - (errors < 0)))))
    assert_allclose(unshrunk_point(data, Q, near).linear, LINEAR * data.n / (data.weights @ loss))
