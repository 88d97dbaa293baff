"""The mixed model's integrals by Gauss-Legendre rules between the kinks."""

from itertools import combinations

import numpy as np
from scipy.special import logsumexp

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_EDGES = np.linspace(-9, 9, 19)


def _rule(edges):
    edges = np.unique(np.clip(np.append(edges, _EDGES), -9, 9))
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _NODES)).ravel(), np.log(half * _WEIGHTS).ravel()


def integrate(resid, loadings, copies, q):
    """Return the log of the mean of exp(-loss) over a standard normal, nodes, and their masses."""
    knots = resid[loadings != 0] / loadings[loadings != 0]
    if np.abs(loadings).max() > 10:  # steep sides need edges of their own
        steps = 2.0 ** np.arange(10) / np.abs(loadings).max()
        knots = knots[:, None] + np.r_[0, steps, -steps]
    v, logs = _rule(knots)
    errors = resid[:, None] - loadings[:, None] * v
    logs -= copies @ (errors * (q - (errors < 0))) + (v**2 + np.log(2 * np.pi)) / 2
    total = logs.max() + np.log(np.exp(logs - logs.max()).sum())
    return total, v, np.exp(logs - total)


def nested(resid, loadings, copies, q):
    """Likewise for two effects. The outer integrand is smooth except where two knots cross."""
    pairs = map(list, combinations(range(len(resid)), 2))
    crossings = [np.linalg.solve(loadings[pair], resid[pair])[1] for pair in pairs]
    seconds, logs = _rule(np.array(crossings))
    inner = [integrate(resid - loadings[:, 1] * s, loadings[:, 0], copies, q) for s in seconds]
    totals, firsts, masses = zip(*inner, strict=True)
    logs += totals - (seconds**2 + np.log(2 * np.pi)) / 2
    total = logsumexp(logs)
    v = np.array([np.concatenate(firsts), seconds.repeat([len(each) for each in firsts])])
    shares = np.exp(logs - total)
    return total, v, np.concatenate([m * s for m, s in zip(masses, shares, strict=True)])
