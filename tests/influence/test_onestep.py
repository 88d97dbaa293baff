import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import aldqr
from aldqr._influence.envelope import ascending
from tests.oracles import linear

# The largest GD1, its case and its QD1; then the cases past each cut-off.
AIS = {
    0.1: (0.058648, 140, 0.059753, {140}, {76, 130, 140}),
    0.5: (0.052123, 178, 0.053048, {75, 178}, {75, 162, 178, 179}),
    0.9: (0.288636, 178, 0.300941, {53, 75, 162, 178, 179}, {162, 178, 179}),
}


@pytest.mark.parametrize("method", ["auto", "em"])
@pytest.mark.parametrize("q", AIS)
def test_athletes(ais_model, q, method):
    gd1, case, qd1, over_gd1, over_qd1 = AIS[q]
    infl = ais_model.fit(q, method=method).get_influence()
    assert infl.gd1.idxmax() == case
    assert_allclose([infl.gd1[case], infl.qd1[case]], [gd1, qd1], atol=5e-7)
    flags = infl.flagged()
    assert (set(flags.index[flags.gd1]), set(flags.index[flags.qd1])) == (over_gd1, over_qd1)
    if q == 0.5:
        assert infl.distance.nlargest(4).index.tolist() == [178, 75, 162, 179]


def numerical_measures(X, y, q, params, sigma, floor):
    """Differentiate Q numerically, with |r| held above `floor` in the E-step."""
    theta, tau2 = (1 - 2 * q) / (q * (1 - q)), 2 / (q * (1 - q))
    size = np.maximum(np.abs(y - X @ params), floor)
    inverse_u, mean_u = tau2 / (2 * size), (2 * size + 4 * sigma) / tau2

    def terms(point):
        r, s = y - X @ point[:-1], point[-1]
        spread = inverse_u * r**2 - 2 * theta * r + tau2**2 / 4 * mean_u
        return -1.5 * np.log(s) - spread / (2 * s * tau2)

    at = np.r_[params, sigma]
    gradients = -approx_fprime(at, terms, 1e-5, centered=True)  # Q less one case's term
    steps = np.linalg.solve(-approx_hess(at, lambda p: terms(p).sum(), 1e-4), gradients.T).T
    qd1 = [2 * (terms(at).sum() - terms(at + step).sum()) for step in steps]
    parts = steps * gradients
    return np.column_stack(
        [parts.sum(axis=1), parts[:, :-1].sum(axis=1), parts[:, -1], qd1, at + steps]
    )


@pytest.mark.parametrize("q", [0.2, 0.5])
def test_closed_forms_are_the_limit_of_numerical_derivatives(q):
    X, y = linear(41)
    res = aldqr.ALDQuantReg(y, X).fit(q)
    infl = res.get_influence()
    closed = np.column_stack(
        [infl.gd1, infl.gd1_beta, infl.gd1_sigma, infl.qd1, infl.params_one, infl.scale_one]
    )
    gaps = [
        np.abs(numerical_measures(X, y, q, res.params, res.scale, floor) - closed).max()
        for floor in (1e-5, 1e-6, 1e-7, 1e-9)
    ]
    assert gaps[0] > 5 * gaps[1] > 25 * gaps[2]  # in proportion to the floor
    assert gaps[3] < 1e-6


def test_interpolated_cases_are_exact():
    X, y = linear(41)
    res = aldqr.ALDQuantReg(y, X).fit(0.3)
    frame = res.get_influence().summary_frame(exact=False)
    on_fit = frame[frame.w == 0]
    assert len(on_fit) == 3
    assert (on_fit.em_weights == np.inf).all()
    assert_allclose(on_fit.gd1, 2 / (3 * 41))
    off = frame[frame.w > 0]
    assert_allclose(off.em_weights * off.distance * res.scale, 1 / (0.3 * 0.7))
    assert "cooks_d" not in frame


@pytest.mark.parametrize("n", [50, 1_001, 200_000])
def test_exact_envelope_is_the_beta_law(n):
    X, y = linear(n)
    infl = aldqr.ALDQuantReg(y, X).fit().get_influence()
    qq = infl.qq_data(alpha=0.05)
    assert list(qq) == ["theoretical", "observed", "lower", "mean", "upper"]
    assert (qq.observed == infl.w[qq.index]).all()
    assert qq.observed.is_monotonic_increasing
    ranks = np.unique(np.r_[np.geomspace(1, n, 200), n + 1 - np.geomspace(1, n, 200)].astype(int))
    law = stats.beta(ranks, n + 1 - ranks)
    for name, tail in (("lower", 0.025), ("upper", 0.975)):
        assert_allclose(qq[name].iloc[ranks - 1], stats.expon.ppf(law.ppf(tail)), rtol=1e-8)
    assert_allclose(qq.theoretical, stats.expon.ppf((np.arange(n) + 0.5) / n))


def test_ordering_separates_values_that_differ_in_their_last_bits():
    w = np.random.default_rng(0).choice([0, 1, 1 + 2e-16, 1 + 1e-13, 3], 5_000)
    order, values = ascending(w)
    assert (order == w.argsort(kind="stable")).all()
    assert (values == np.sort(w)).all()


def test_simulated_envelopes(ais_model):
    infl = ais_model.fit().get_influence()
    exact, bands = infl.qq_data(), ["lower", "mean", "upper"]
    assert_allclose(infl.qq_data(reps=5_000, rng=0)[bands][20:], exact[bands][20:], rtol=0.04)
    refitted = infl.qq_data(refit=True, rng=0)
    assert refitted.equals(infl.qq_data(refit=True, reps=100, rng=0))
    assert (refitted.upper[:3] == 0).all()  # every refit interpolates k cases
    assert_allclose(refitted["mean"][60:], exact["mean"][60:], rtol=0.08)
