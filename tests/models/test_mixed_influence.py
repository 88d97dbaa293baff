"""Influence by subject in a mixed model, against integration on a grid and fits from scratch."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, softmax

import aldqr
from aldqr import MixedQuantReg

# Samples this small leave doubts about the standard errors.
pytestmark = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
thorough = pytest.mark.thorough
Q = 0.7
LEGENDRE = np.polynomial.legendre.leggauss(60)
KINDS = ("weights", "freq_weights", "sampling_weights")


def panel(groups=8, size=4, seed=0, level=1.5, slope=0.0, ald=False):
    rng = np.random.default_rng(seed)
    g, n = np.repeat(np.arange(groups), size), groups * size
    x, t = rng.normal(size=n), rng.normal(size=groups)[g]
    up, down = rng.exponential(size=(2, n))
    e = 0.4 * (up / Q - down / (1 - Q)) if ald else rng.normal(size=n)
    u = rng.normal(size=(groups, 2))[g]
    frame = pd.DataFrame({"g": g, "x": x, "t": t, "e": e, "year": np.arange(n) % size})
    return frame.assign(
        y=1 + 2 * x + t + level * u[:, 0] + slope * u[:, 1] * x + e,
        weights=rng.uniform(0.5, 2, n),
        freq_weights=rng.integers(1, 4, n),
        sampling_weights=rng.uniform(0.5, 2, groups)[g],
    )


def fit(data, kind=None, formula="y ~ x + t", **more):
    more |= {} if kind is None else {kind: kind}
    return MixedQuantReg.from_formula(formula, data, groups="g", q=Q, **more).fit()


def flat(text):
    return " ".join(str(text).split())


@pytest.fixture(scope="module")
def small():
    data = panel()
    return data, fit(data).get_influence()


class Grid:
    """The likelihood and the posteriors, by sums over a grid of effects."""

    def __init__(self, data, kind=None, d=1):
        self.data, self.d, ones = data, d, np.ones(len(data))
        self.X = np.column_stack([ones, data.x, data.t])
        self.precision, self.copies, sampled = (
            data[name].to_numpy() if name == kind else ones for name in KINDS
        )
        self.member = (data.g.to_numpy() == np.unique(data.g)[:, None]) * self.copies
        self.weights = self.member @ (sampled / sampled.mean()) / self.member.sum(axis=1)
        line = np.linspace(-7, 7, 4001 if d == 1 else 301)
        self.v = np.array(list(itertools.product(line, repeat=d)))
        self.prior = stats.norm.logpdf(self.v).sum(axis=1) + d * np.log(line[1] - line[0])

    def at(self, params, scale, cov):
        """Return the effects, and at each of them every group's W and log density."""
        u = self.v @ np.linalg.cholesky(np.atleast_2d(cov)).T
        e = (self.data.y.to_numpy() - self.X @ params)[:, None] - self.X[:, : self.d] @ u.T
        w = self.member @ (self.precision[:, None] * e * (Q - (e < 0))) / scale
        constant = self.member @ np.log(Q * (1 - Q) * self.precision / scale)
        return u, w, constant[:, None] - w + self.prior

    def loglike(self, params, scale, cov):
        return self.weights * logsumexp(self.at(params, scale, cov)[2], axis=1)


def smooth_loglike(grid, theta):
    """Integrate one effect between each group's kinks, so that the result can be differentiated."""
    resid, (scale, variance) = grid.data.y.to_numpy() - grid.X @ theta[:3], theta[3:]
    (nodes, weights), found = LEGENDRE, []
    for copies in grid.member:
        ends = np.sort(np.r_[-15, resid[copies > 0], 15])
        half = np.diff(ends)[:, None] / 2
        u = (ends[:-1, None] + half * (nodes + 1)).ravel()
        e = grid.precision[:, None] * (resid[:, None] - u) / scale
        logs = -copies @ (e * (Q - (e < 0)) + np.log(scale)) - u**2 / (2 * variance)
        found.append(np.log(np.exp(logs) @ (half * weights).ravel() / variance**0.5))
    return grid.weights * found


def newton(by_group, theta, h):
    """Return each group's one-step change, and the information, from central differences."""
    steps = np.diag(h)
    scores = np.transpose([by_group(theta + s) - by_group(theta - s) for s in steps]) / (2 * h)
    information = np.empty((len(h), len(h)))
    for i, j in itertools.combinations_with_replacement(range(len(h)), 2):
        signs = itertools.product((1, -1), repeat=2)
        total = sum(a * b * by_group(theta + a * steps[i] + b * steps[j]).sum() for a, b in signs)
        information[i, j] = information[j, i] = -total / (4 * h[i] * h[j])
    return -np.linalg.solve(information, scores.T).T, information


def slowly(*cases):
    return [pytest.param(*case, marks=thorough) for case in cases]


@pytest.mark.parametrize(
    ("kind", "d"), [(None, 1), *slowly((None, 2), *((kind, 1) for kind in KINDS))]
)
def test_sigma_and_the_effects_follow_the_q_function(kind, d):
    data = panel(8 * d, 4 * d, slope=d - 1)
    res, grid = fit(data, kind, re_formula="~x" if d == 2 else None), Grid(data, kind, d)
    infl, cov = res.get_influence(), np.asarray(res.cov_re)
    u, w, logs = grid.at(res.params.to_numpy(), res.scale, cov)
    posterior, sizes, upper = softmax(logs, axis=1), grid.member.sum(axis=1), np.triu_indices(d)
    w, squares = (posterior * w).sum(axis=1), np.einsum("gk,ka,kb->gab", posterior, u, u)

    def q_function(theta):
        scale, psi = theta[0], np.zeros((d, d))
        psi[upper] = psi.T[upper] = theta[1:]
        of_rows = 1.5 * sizes * np.log(scale) + res.scale * (w + sizes / 2) / scale
        of_effects = np.log(np.linalg.det(psi)) + (squares * np.linalg.inv(psi)).sum(axis=(1, 2))
        return -grid.weights * (of_rows + of_effects / 2)

    theta = np.append(res.scale, cov[upper])
    steps, information = newton(q_function, theta, np.full(len(theta), 1e-4))
    close = {"rtol": 5e-3, "atol": 2e-5 * d**4}
    assert_allclose(infl.scale_one, res.scale + steps[:, 0], rtol=1e-4)
    assert_allclose(infl.gd1_sigma, steps[:, 0] ** 2 * information[0, 0], **close)
    effects = np.einsum("ga,ab,gb->g", steps[:, 1:], information[1:, 1:], steps[:, 1:])
    assert_allclose(infl.gd1_effects, effects, **close)
    falls = []
    for step in steps:  # a slope's quadrature leaves the exact Q a slight slope at the fit
        here, there, ahead, back = (q_function(theta + t * step).sum() for t in (0, 1, 1e-4, -1e-4))
        falls.append(2 * (here - there + (ahead - back) / 2e-4))
    assert_allclose(infl.qd1 - infl.gd1_beta, falls, **close)
    assert_allclose(infl.gd1, infl.gd1_beta + infl.gd1_sigma + infl.gd1_effects)


@pytest.mark.parametrize("kind", [None, *slowly(*((kind,) for kind in KINDS))])
def test_the_coefficients_take_a_newton_step(kind):
    data = panel()
    res, grid = fit(data, kind), Grid(data, kind)
    theta = np.r_[res.params, res.scale, np.ravel(res.cov_re)]
    steps, information = newton(lambda t: smooth_loglike(grid, t), theta, np.full(5, 1e-4))
    infl, cov, steps = res.get_influence(), np.linalg.inv(information)[:3, :3], steps[:, :3]
    assert_allclose(infl.params_one - res.params, steps, atol=1e-4)
    assert_allclose(infl.gd1_beta, (steps * np.linalg.solve(cov, steps.T).T).sum(1), rtol=1e-3)
    # Shifts are in that covariance, at the size of the sandwich.
    cov *= infl.gd1_beta.sum() / 3 * 8 / 7
    assert_allclose(infl.dfbetas, infl.dfbeta / np.sqrt(cov.diagonal()), rtol=1e-3)


@pytest.mark.parametrize(
    ("kind", "by"),
    [
        ("sampling_weights", "g"),
        *slowly((None, "g"), ("weights", "g"), ("freq_weights", "g"), (None, "pair")),
        *slowly((None, "year"), ("freq_weights", "year"), ("weights", "row")),
    ],
)
def test_deletions_are_fits_from_scratch(kind, by):
    data = panel(size=5).assign(pair=lambda d: d.g // 2, row=lambda d: d.index)
    res, grid = fit(data, kind), Grid(data, kind)
    infl = res.get_influence(groups={"g": None, "row": data.index}.get(by, by))
    top = grid.loglike(res.params.to_numpy(), res.scale, res.cov_re).sum()
    for label in infl.w.index[:8]:
        anew = fit(data[data[by] != label], kind)
        assert_allclose(infl.params_not_obsi.loc[label], anew.params, atol=1e-7)
        assert_allclose(infl.scale_not_obsi[label], anew.scale, rtol=1e-7)
        fall = top - grid.loglike(anew.params.to_numpy(), anew.scale, anew.cov_re).sum()
        assert_allclose(infl.likelihood_displacement[label], 2 * fall, atol=1e-3)


@thorough
def test_deletions_with_a_random_slope():
    data = panel(12, 6, slope=1.0)
    infl = fit(data, re_formula="~x").get_influence()
    anew = [fit(data[data.g != g], re_formula="~x").params for g in range(12)]
    assert_allclose(infl.params_not_obsi, anew, atol=1e-7)


@thorough
@pytest.mark.parametrize("kind", [None, *KINDS])
@pytest.mark.parametrize(("by", "error"), [("g", 0.2), ("half", 0.7)])
def test_one_step_is_near_exact_deletion(kind, by, error):
    """Part of a group also takes information on its effect along, which one step does not see."""
    data = panel(40, 8).assign(half=lambda d: d.index // 4)
    res = fit(data, kind)
    infl = res.get_influence(groups=by)
    missed = np.linalg.norm(infl.params_one - infl.params_not_obsi, axis=0)
    assert (missed < error * np.linalg.norm(infl.dfbeta, axis=0)).all()
    lengths = np.linalg.norm(infl.params_one - res.params, axis=0)
    assert_allclose(lengths, np.linalg.norm(infl.dfbeta, axis=0), rtol=0.3)
    assert infl.gd1_effects.any() == (by == "g")
    assert_allclose(infl.hat_matrix_diag.sum(), 3)


def test_a_deleted_group_is_measured_from_a_typical_one(small):
    data, infl = small
    own, anew = data[data.g == 3], fit(data[data.g != 3])
    errors = anew.scale**2 * (1 - 2 * Q + 2 * Q**2) / (Q * (1 - Q)) ** 2
    plain = (own.y - anew.predict(own)).mean() / np.sqrt(errors + anew.cov_re.iloc[0, 0])
    assert 0.8 < infl.resid_studentized_external[3] / plain < 1  # by the root of 1 - h
    assert np.sign(infl.dffits[0][3]) == np.sign((fit(data).predict(own) - anew.predict(own)).sum())


@thorough
def test_frequencies_are_copies():
    data = panel()
    copies = data.loc[data.index.repeat(data.freq_weights)].reset_index(drop=True)
    counted, repeated = fit(data, "freq_weights").get_influence(), fit(copies).get_influence()
    assert_allclose(counted.summary_frame(), repeated.summary_frame(), rtol=1e-5, atol=1e-7)
    found = [each.overturn("t", target="sign", max_cases=3) for each in (counted, repeated)]
    assert found[0].count == found[1].count


def test_a_fit_without_effects_is_measured_as_the_plain_one():
    data = panel(6, 5, level=0.0)
    data["y"] -= data.groupby("g").e.transform(lambda e: e.quantile(Q))
    res = fit(data)
    assert not res.cov_re.to_numpy().any()
    infl, plain = res.get_influence(), aldqr.quantreg("y ~ x + t", data).fit(q=Q)
    ours, theirs = infl.summary_frame(), plain.get_influence(groups="g").summary_frame()
    assert not ours.pop("gd1_effects").any()
    assert_allclose(ours, theirs, atol=1e-8)
    with pytest.raises(ValueError, match="do not vary"):
        infl.qq_data(of="effects")
    with pytest.raises(ValueError, match="no random effects"):
        plain.get_influence().qq_data(of="effects")


def test_a_deletion_that_leaves_one_group():
    data = panel(2, 8).assign(y=lambda d: d.y + 9 * d.g)
    infl = fit(data, formula="y ~ x").get_influence()
    assert infl.params_not_obsi.isna().all(axis=None)
    assert infl.cooks_distance[0].isna().all()
    assert "Too little is left to fit without" in flat(infl.summary())


@thorough
def test_a_deletion_that_loses_a_coefficient():
    data = panel().assign(only=lambda d: 1.0 * (d.g == 2))
    found = fit(data, formula="y ~ x + only").get_influence().params_not_obsi
    assert found.only.isna().tolist() == [g == 2 for g in range(8)]
    assert_allclose(found.iloc[2, :2], fit(data[data.g != 2], formula="y ~ x").params, atol=1e-7)


@pytest.mark.parametrize(
    ("column", "change", "flag", "words"),
    [
        ("y", "y + 12", "effect", "large effect"),
        *slowly(
            ("y", "y + 5 * e", "residual", "large residual"),
            ("y", "y - 4 * x", "residual", "large residual"),
            ("x", "x + 9", "leverage", "far out in x"),
            ("t", "t + 12", "cooks_d", "moves the fit"),
        ),
    ],
)
def test_a_planted_subject_is_flagged(column, change, flag, words):
    data = panel(20, 8, seed=1)
    data.loc[data.g == 4, column] = data.eval(change)
    infl = fit(data).get_influence()
    assert infl.flagged().index[0] == 4
    assert infl.flagged().loc[4, flag]
    assert words in next(line for line in str(infl.summary()).splitlines() if line[:2] == "4 ")
    assert "iid" not in str(infl.summary())


def test_one_gross_response_flags_its_long_group():
    data = panel(10, 80)
    data.loc[data.index[data.g == 4][0], "y"] += 11
    infl = fit(data).get_influence()
    assert infl.flagged().residual[4]
    assert infl.w[4] < -np.log(0.005)


@thorough
def test_clean_samples_have_few_flags():
    flagged = [len(fit(panel(40, 5, seed)).get_influence().flagged()) for seed in range(10)]
    assert sum(flagged) <= 0.03 * 400


@thorough
@pytest.mark.parametrize(("size", "level"), [(5, 1.5), (4, 0.4), (15, 1.5)])
def test_w_and_the_effects_have_their_laws(size, level):
    infl = fit(panel(3000, size, level=level, ald=True)).get_influence()
    assert stats.kstest(infl.w, "expon").statistic < 0.03
    assert 0.035 < (infl.w > 3).mean() < 0.065
    effects = infl.qq_data(of="effects").observed
    assert_allclose(effects.std(), 1, atol=0.02)
    assert (effects.abs() > 2.81).mean() < 0.01


def test_the_effects_envelope_is_that_of_normal_order_statistics(small):
    table = small[1].qq_data(of="effects", alpha=0.2)
    assert table.index.names == ["effect", "g"]
    draws = np.sort(np.random.default_rng(0).normal(size=(20_000, 8)), axis=1)
    assert_allclose(table[["lower", "upper"]].T, np.quantile(draws, [0.1, 0.9], axis=0), atol=0.03)
    assert_allclose(table["mean"], draws.mean(axis=0), atol=0.03)
    with pytest.raises(ValueError, match="not simulated"):
        small[1].qq_data(of="effects", reps=10)


@thorough
def test_the_effects_are_drawn_beside_w():
    plt = pytest.importorskip("matplotlib.pyplot")
    data = panel(20, 8, slope=1.0)
    data.loc[data.g == 13, "y"] += 15
    infl = fit(data, re_formula="~x").get_influence()
    axes = infl.plot_qq().axes
    assert [ax.get_xlabel() for ax in axes] == ["Exponential quantile", *["Normal quantile"] * 2]
    assert "13" in [text.get_text() for text in axes[1].texts]
    assert len(infl.plot_qq(ax=plt.subplots()[1]).axes) == 1
    assert infl.plot_qq(ax=plt.subplots(1, 3)[1]).axes[2].get_ylabel() == "Effect x, standardised"
    assert infl.plot_diagnostics().axes[-1].get_xlabel() == "Normal quantile"
    plt.close("all")


@thorough
@pytest.mark.parametrize("seed", [1, 2])
def test_overturn_finds_as_few_as_enumeration(seed):
    data = panel(10, 4, seed).assign(y=lambda d: d.y - 0.7 * d.t)
    res = fit(data)
    found = res.get_influence().overturn("t", target="sign")
    assert found.results.params["t"] * res.params["t"] <= 0
    for fewer in itertools.combinations(range(10), found.count - 1):
        assert fit(data[~data.g.isin(fewer)]).params["t"] * res.params["t"] > 0
    assert pickle.loads(pickle.dumps(found)).cases.equals(found.cases)


def test_a_saved_influence_and_a_process_delete_groups(small):
    data, infl = small
    assert_allclose(pickle.loads(pickle.dumps(infl)).gd1, infl.gd1)
    process = MixedQuantReg.from_formula("y ~ x + t", data, groups="g").fit_process([0.5, Q])
    assert_allclose(process.get_influence().cooks_distance[Q], infl.cooks_distance[0], rtol=1e-6)


def heavy_tailed(groups, seed):
    rng, g = np.random.default_rng(seed), np.arange(5 * groups) // 5
    X = np.column_stack([np.ones(len(g)), rng.normal(size=len(g))])
    return X[:, 1] + 0.5 * rng.normal(size=groups)[g] + rng.standard_t(2, len(g)), X, g


@pytest.mark.parametrize(("groups", "seed"), [(15, 31), pytest.param(120, 1, marks=thorough)])
def test_deletions_end_on_the_peak_that_a_new_fit_finds(groups, seed):
    """Effects take up outliers at one peak, and not at another."""
    y, X, g = heavy_tailed(groups, seed)
    found = MixedQuantReg(y, X, g).fit(0.9).get_influence().params_not_obsi
    for j in range(groups):
        fresh = MixedQuantReg(y[g != j], X[g != j], g[g != j]).fit(0.9)
        assert_allclose(found[j], fresh.params, atol=1e-6)


@pytest.mark.parametrize("weighting", [None, pytest.param("sampling_weights", marks=thorough)])
def test_among_many_groups_a_series_gives_the_refits(weighting):
    rng, g = np.random.default_rng(0), np.arange(12_000) // 4
    X = np.column_stack([np.ones(len(g)), rng.normal(size=len(g)), g % 2])
    y = X[:, 1] + rng.normal(size=3000)[g] + rng.normal(size=len(g))
    weights = {weighting: rng.uniform(1, 2, 3000)[g]} if weighting else {}
    res = MixedQuantReg(y, X, g, **weights).fit()
    infl = res.get_influence()
    by_series = np.flatnonzero(infl._measures._refits._by_series[1])
    assert len(by_series) > 2900
    for j in by_series[np.argsort(infl.cooks_distance[0][by_series])[[1500, -1]]]:
        refit = infl.delete([j])
        assert_allclose((infl.params_not_obsi[j] - refit.params) / res.bse, 0, atol=2e-6)
        assert infl.scale_not_obsi[j] == pytest.approx(refit.scale, rel=1e-7)
        at = refit.params, refit.scale, refit.__getstate__().fit.own["root"]
        full = res.params, res.scale, res.__getstate__().fit.own["root"]
        fall = infl._measures._log_likelihood(*full) - infl._measures._log_likelihood(*at)
        assert infl.likelihood_displacement[j] == pytest.approx(2 * fall, rel=1e-3)
