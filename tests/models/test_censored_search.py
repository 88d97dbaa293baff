"""The search for Powell's optimum, and what must not change where it ends."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import aldqr
from aldqr import CensoredQuantReg

quiet = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")


def skewed(seed, n=400):
    """A convex quantile, which a line can follow in several ways."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return np.maximum(x + rng.normal(size=n), 0) ** 4, np.column_stack([np.ones(n), x])


def lowest_loss(y, x, q):
    """Try the line through each pair of uncensored cases."""
    seen = np.flatnonzero(y)
    i, j = (seen[each] for each in np.triu_indices(len(seen), 1))
    fitted = y[i, None] + ((y[i] - y[j]) / (x[i] - x[j]))[:, None] * (x - x[i, None])
    resid = y - np.maximum(fitted, 0)
    return (resid * (q - (resid < 0))).mean(axis=1).min()


@quiet
@pytest.mark.parametrize("seeds", [[14], pytest.param(range(60), marks=pytest.mark.thorough)])
def test_a_skewed_response_reaches_the_global_minimum(seeds):
    for y, X in map(skewed, seeds):
        res = CensoredQuantReg(y, X, lower=0).fit(0.8)
        assert res.scale <= lowest_loss(y, X[:, 1], 0.8) * (1 + 1e-9)


def test_a_distant_rival_gets_one_warning_which_is_saved():
    model = CensoredQuantReg(*skewed(8), lower=0)
    with pytest.warns(
        aldqr.InferenceWarning, match="Another optimum.*'const'.*bootstrap"
    ) as caught:
        res = model.fit(0.8)
    assert len(caught) == 1
    with pytest.warns(aldqr.InferenceWarning, match="Another optimum"):
        pickle.loads(pickle.dumps(res)).get_robustcov_results("cluster", groups=np.arange(400))


@quiet
@pytest.mark.thorough
def test_the_bootstrap_ranges_over_the_rivals_as_refits_do():
    y, X = skewed(8)
    res = CensoredQuantReg(y, X, lower=0).fit(0.8)
    ours, refits = res.get_robustcov_results("bootstrap", reps=40, rng=0), []
    for seed in np.random.SeedSequence(ours.cov_kwds["seed"]).spawn(40):
        rows = np.random.default_rng(seed).integers(400, size=400)
        refits.append(CensoredQuantReg(y[rows], X[rows], lower=0).fit(0.8).params)
    assert_allclose(ours.bse, np.std(refits, axis=0, ddof=1), rtol=0.02)
    assert ours.bse[0] > res.bse[0]


@quiet
@pytest.mark.parametrize("weighting", ["freq_weights", "sampling_weights"])
def test_tied_rows_in_any_order_or_as_a_table(weighting):
    rng = np.random.default_rng(2)
    X = np.column_stack([np.ones(150), rng.integers(5, size=(150, 2))])
    y = np.maximum(X @ [-2, 1, 0.5] + rng.normal(size=150), 0).round(1) ** 2
    copies, order = rng.integers(1, 5, 150), rng.permutation(150)
    ours = CensoredQuantReg(y, X, lower=0, **{weighting: copies}).fit(0.5)
    others = [CensoredQuantReg(y[order], X[order], lower=0, **{weighting: copies[order]})]
    if weighting == "freq_weights":
        rows = rng.permutation(np.arange(150).repeat(copies))
        others.append(CensoredQuantReg(y[rows], X[rows], lower=0))
    for res in (model.fit(0.5) for model in others):
        assert_allclose([res.params, res.bse], [ours.params, ours.bse], rtol=1e-9, atol=1e-12)


def test_on_many_rows_a_part_is_searched(monkeypatch):
    y, X = skewed(0, 3_000)
    whole = CensoredQuantReg(y**0.25, X, lower=0).fit(0.7)
    monkeypatch.setattr("aldqr._solvers.censored.search._MANY_ROWS", 2_000)
    monkeypatch.setattr("aldqr._solvers.censored.search._START_ROWS", 300)
    assert_allclose(CensoredQuantReg(y**0.25, X, lower=0).fit(0.7).scale, whole.scale, rtol=1e-5)
