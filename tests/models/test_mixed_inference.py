"""The mixed model's standard errors, its warnings and its notes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import aldqr
from aldqr._solvers.mixed import marginal, newton
from tests.oracles import loss, words


def panel(groups, rows, seed=0, rise=0.0, between=1.0):
    """Return a response, a design with a slope within groups and one between them, and groups."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    X = np.column_stack([np.ones(len(group)), rng.uniform(-1, 1, len(group)), group % 2])
    noise = rng.normal(size=len(group)) * (1 + rise * X[:, 1])
    return X.sum(axis=1) + between * rng.normal(size=groups)[group] + noise, X, group


def covers(res, truth, column=1):
    low, high = res.conf_int()[column]
    return low <= truth <= high


def by_legendre(theta, y, X, rows, q):
    """Return each group's log-likelihood, by Gauss-Legendre nodes between its residuals."""
    *params, sigma, tau = theta
    resid = (y - X @ params).reshape(-1, rows)
    ends = np.sort(np.column_stack([resid, np.outer(np.ones(len(resid)), np.linspace(-9, 9, 7))]))
    nodes, weights = np.polynomial.legendre.leggauss(24)
    half = np.diff(ends)[..., None] / 2
    u = ends[:, :-1, None] + half * (nodes + 1)
    e = resid[:, None, None] - u[..., None]
    density = np.exp(-(e * (q - (e < 0))).sum(axis=-1) / sigma) * stats.norm.pdf(u, scale=tau)
    return np.log((density * half * weights).sum(axis=(1, 2))) + rows * np.log(q * (1 - q) / sigma)


def test_the_plain_sandwich_is_that_of_numerical_derivatives():
    (y, X, group), q = panel(30, 4), 0.7
    res = aldqr.MixedQuantReg(y, X, group).fit(q, cov_kwds={"widen": False})
    theta, given = np.array([*res.params, res.scale, res.cov_re[0, 0] ** 0.5]), (y, X, 4, q)
    scores = approx_fprime(theta, by_legendre, 1e-6, given, centered=True)
    bread = np.linalg.inv(approx_hess(theta, lambda at: by_legendre(at, *given).sum(), 1e-4))
    expected = bread @ scores.T @ scores @ bread
    assert_allclose(res.cov_params(), expected[:3, :3], rtol=1e-3)
    assert res.bse_scale == pytest.approx(expected[3, 3] ** 0.5, rel=1e-3)


def test_default_errors_reach_the_jackknifes_and_a_slight_widening_has_no_note():
    res = aldqr.MixedQuantReg(*panel(24, 12)).fit()
    plain = res.get_robustcov_results("cluster", widen=False)
    jackknife = np.linalg.norm(res.get_influence().dfbeta, axis=0)
    assert (plain.bse[[0, 2]] < jackknife[[0, 2]]).all()
    assert ((jackknife < res.bse) & (res.bse < 1.15 * plain.bse)).all()
    assert "misjudges" not in words(res.summary())


def test_few_groups_raise_the_errors_as_the_jackknife_does_and_the_notes_say_why():
    y, X, group = panel(5, 12, between=20)
    model = aldqr.MixedQuantReg(y, X[:, 0], group)
    process = model.fit_process([0.5])
    with pytest.warns(aldqr.InferenceWarning, match="probably too small"):
        plain = model.fit(cov_kwds={"widen": False})
    assert process.bse[0, 0] / plain.bse[0] == pytest.approx(5 / 4, rel=0.05)
    for text in (process[0.5].summary(), process.summary(), process.summary().as_latex()):
        assert "leverage or the likelihood" in words(text)


def test_groups_that_do_not_vary_give_the_plain_fit_and_a_note():
    y, X, group = panel(40, 5, between=0)
    res = aldqr.MixedQuantReg(y, X, group).fit()
    plain = aldqr.ALDQuantReg(y, X).fit(cov_kwds={"groups": group})
    assert_allclose([res.params, res.bse], [plain.params, plain.bse])
    assert_allclose([res.llf, res.scale], [plain.llf, loss(y - X @ res.params, 0.5) / len(y)])
    assert not res.cov_re.any()
    assert "no variance between groups, so this is the plain fit" in words(res.summary())


def test_the_summary_says_what_the_quantile_means_and_when_groups_are_short():
    model = aldqr.MixedQuantReg(*panel(60, 6))
    middle, tail = (words(model.fit(q).summary()) for q in (0.5, 0.8))
    assert "within a group, not the population's" in middle
    assert ["predictions are then biased" in text for text in (middle, tail)] == [False, True]


def test_a_singular_covariance_gets_a_note():
    y, X, group = panel(40, 6, between=0)
    level, other = np.random.default_rng(1).normal(size=(2, 40))[:, group]
    fits = [
        aldqr.MixedQuantReg(y + level + slope * X[:, 1], X, group, X[:, :2]).fit()
        for slope in (level, 2 * other)
    ]
    assert [np.linalg.cond(res.cov_re) > 1e6 for res in fits] == [True, False]
    assert ["is singular" in words(res.summary()) for res in fits] == [True, False]


def test_a_varying_spread_in_short_groups_is_doubted_where_it_biases():
    y, X, group = panel(300, 5, seed=1, rise=0.6)
    model = aldqr.MixedQuantReg(y, X, group)
    with pytest.warns(aldqr.InferenceWarning, match="spread within groups varies with 'x1', and"):
        res = model.fit(0.9)
    assert not covers(res, 1 + 0.6 * stats.norm.ppf(0.9))
    assert covers(model.fit(0.5), 1)
    with pytest.warns(aldqr.InferenceWarning, match="spread within groups varies"):
        aldqr.MixedQuantReg(y, X, group, weights=1 / (1 + 0.6 * X[:, 1])).fit(0.9)


def test_the_advice_on_a_varying_spread_can_be_followed():
    logs, X, group = panel(300, 5)
    y = np.exp(0.3 * logs)
    with pytest.warns(aldqr.InferenceWarning, match="Try the logarithm.*else ALDQuantReg"):
        aldqr.MixedQuantReg(y, X, group).fit(0.9)
    assert covers(aldqr.MixedQuantReg(np.log(y), X, group).fit(0.9), 0.3)


def rounded(seed):
    """The effect of a treatment within groups is a quarter of the response's spacing."""
    y, X, group = panel(150, 12, seed)
    X = np.column_stack([X[:, 0], X[:, 1] > 0])
    rng = np.random.default_rng(seed + 1)
    y = 0.25 * X[:, 1] + rng.normal(size=150)[group] + rng.normal(size=len(group))
    return y.round(), X, group, rng


def test_a_tied_response_is_doubted_and_jittering_mends_it():
    y, X, group, rng = rounded(0)
    with pytest.warns(aldqr.InferenceWarning, match=r"tied on the fit.*uniform\(-0.5, 0.5"):
        assert not covers(aldqr.MixedQuantReg(y, X, group).fit(0.75), 0.25)
    assert covers(aldqr.MixedQuantReg(y + rng.uniform(-0.5, 0.5, len(y)), X, group).fit(0.75), 0.25)


def test_ties_that_a_predictor_spreads_out_are_harmless():
    y, X, group = panel(100, 6)
    assert covers(aldqr.MixedQuantReg((2 * (y + 4 * X[:, 1])).round() / 2, X, group).fit(), 5)


def test_repeated_rows_are_named_as_such():
    y, X, group = (np.repeat(each, 8, axis=0) for each in panel(40, 3))
    with pytest.warns(aldqr.InferenceWarning, match="Groups repeat their own values"):
        aldqr.MixedQuantReg(y, X, group).fit()


def test_a_response_without_spread_within_groups_is_refused():
    y, X, group = panel(20, 4)
    with pytest.raises(ValueError, match="no spread within groups"):
        aldqr.MixedQuantReg(y[4 * group], X, group).fit()


def test_a_climb_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(newton, "_STEPS", 1)
    model = aldqr.MixedQuantReg(*panel(60, 6))
    with pytest.warns(ConvergenceWarning, match="nearly flat.*verified optimum. Leave out"):
        res = model.fit(0.8)
    assert not res.converged
    assert "not verified" in words(res.summary())
    with pytest.warns(ConvergenceWarning, match="optimum at q=0.8. Leave out"):
        model.fit_process([0.8])


def test_nodes_that_find_no_posterior_get_a_sentence(monkeypatch):
    monkeypatch.setattr(marginal, "_PLACINGS", 0)
    y, X, group = panel(20, 6)
    with pytest.raises(ValueError, match=r"could not be integrated\. Leave out any random slope"):
        aldqr.MixedQuantReg(y, X, group, X[:, :2]).fit()
    assert aldqr.MixedQuantReg(y, X, group).fit().converged


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
def test_intervals_cover_at_an_outer_quantile_of_short_groups():
    fits = [aldqr.MixedQuantReg(*panel(50, 5, seed)).fit(0.9) for seed in range(300)]
    for column in (1, 2):
        assert 0.92 <= np.mean([covers(res, 1, column) for res in fits]) <= 0.98


@pytest.mark.parametrize("size", [300, 1e4])
def test_a_gross_response_that_hides_the_variance_is_doubted_and_clipping_mends_it(size):
    y, X, group = panel(40, 6)
    clean = aldqr.MixedQuantReg(y, X, group).fit().cov_re[0, 0]
    y[3] += size
    with pytest.warns(aldqr.InferenceWarning, match="comes from 1 case far from the fit"):
        res = aldqr.MixedQuantReg(y, X, group).fit()
    assert res.cov_re[0, 0] < 0.7 * clean
    assert np.abs(res.resid).argmax() == 3
    clipped = aldqr.MixedQuantReg(y.clip(max=10), X, group).fit()
    assert_allclose(clipped.cov_re[0, 0], clean, rtol=0.15)


def test_a_gross_response_is_harmless_where_the_groups_differ_far_more():
    y, X, group = panel(40, 6, between=20)
    clean = aldqr.MixedQuantReg(y, X, group).fit().cov_re
    y[3] += 300
    assert_allclose(aldqr.MixedQuantReg(y, X, group).fit().cov_re, clean, rtol=0.05)


def test_centiles_beyond_a_typical_groups_quantiles_point_to_the_groups():
    y, X, group = panel(30, 30, between=3)
    process = aldqr.MixedQuantReg(y, X, group).fit_process([0.1, 0.5, 0.9])
    with pytest.warns(aldqr.DataWarning, match="within its own group, pass groups"):
        typical = process.centile()
    with pytest.warns(aldqr.DataWarning, match=r"more extreme quantiles\.$"):
        own = process.centile(groups=group)
    assert np.mean(np.abs(own - 0.5) > 0.399) < 0.25 < 0.5 < np.mean(np.abs(typical - 0.5) > 0.399)
