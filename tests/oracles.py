"""Independent answers, and seeded problems of the kinds that break solvers."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from scipy.optimize import linprog

KINDS = (
    "continuous",
    "counts",
    "ratings",
    "factor",
    "copies",
    "decimals",
    "no intercept",
    "censored",
)


def thorough(*values):
    """Mark parameters that only the thorough run takes. A tuple holds those of several names."""
    cases = (value if isinstance(value, tuple) else (value,) for value in values)
    return [pytest.param(*case, marks=pytest.mark.thorough) for case in cases]


def loss(resid, q):
    resid = np.asarray(resid)
    return float(np.maximum(q * resid, (q - 1) * resid).sum())


def highs(X, y, q):
    """Return optimal coefficients from SciPy's HiGHS, through the dual program."""
    tight = {"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10}
    solved = linprog(-y, A_eq=X.T, b_eq=(1 - q) * X.sum(axis=0), bounds=(0, 1), options=tight)
    assert solved.success
    return -solved.eqlin.marginals


def best_loss(X, y, q):
    return loss(y - X @ highs(X, y, q), q)


def assert_optimal(X, y, q, params, reference=None):
    """Check the loss at `params` against HiGHS, run on `reference` if X is badly scaled."""
    best = best_loss(X if reference is None else reference, y, q)
    assert loss(y - X @ np.asarray(params), q) <= best * (1 + 1e-9) + 1e-12 * np.abs(y).sum()


def linear(n, k=3, seed=0, errors="t"):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, k - 1))])
    return X, X.sum(axis=1) + (rng.standard_t(3, n) if errors == "t" else rng.normal(size=n))


def problem(kind, n, seed):
    """Return a full-rank X and a y of one of `KINDS`."""
    rng = np.random.default_rng(seed)
    k = int(rng.integers(2, 6))
    X, y = linear(n, k, seed)
    if kind == "counts":
        y = rng.poisson(rng.choice([0.4, 3]), n)
    elif kind == "ratings":
        X[:, 1:], y = rng.integers(0, 3, (n, k - 1)), rng.integers(1, 6, n)
    elif kind == "factor":
        level = rng.choice(k, n, p=rng.dirichlet(np.full(k, 0.5)))
        level[:k] = np.arange(k)
        X[:, 1:], y = np.eye(k)[level][:, 1:], np.round(y + level, rng.choice([0, 1, 8]))
    elif kind == "copies":
        rows = np.arange(n) % max(n // 4, k + 2)
        X, y = X[rows], y[rows]
    elif kind == "decimals":
        X = X.round(1)
        y = (X @ rng.normal(size=k).round(1) + 0.1 * rng.poisson(0.7, n)).round(2)
    elif kind == "no intercept":
        X[:, 0] = rng.exponential(size=n) ** 3
    elif kind == "censored":
        y = np.maximum(y, np.quantile(y, 0.6))
    return X, y.astype(float)


@contextmanager
def only_warning(category, match):
    """Expect exactly one warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    assert [w.category for w in caught] == [category], [str(w.message) for w in caught]
    for text in [match] if isinstance(match, str) else match:
        assert text in str(caught[0].message)
    assert "aldqr/_" not in caught[0].filename.replace("\\", "/")


def words(summary):
    """Return a summary's text with its line breaks undone."""
    return " ".join(str(summary).split())
