"""How many deletions a clean sample needs, as a yardstick for an overturned finding."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from aldqr._base.linalg import Array
from aldqr._solvers.design import prepare
from aldqr._solvers.solve import solve

from .overturn import descend
from .probe import DenseProbe
from .units import Units

FRAGILE = 0.5  # of the clean count; ``benchmarks/calibration.py`` shows how rarely that is chance
_GRID = 20_000
_LARGE = 150  # n q (1 - q) past which the first-order count is within a fifth
_SAMPLES, _MOST_COLUMNS = 7, 10  # of the clean samples searched otherwise


def clean_count(n: int, k: int, z: float, q: float, share: float | None) -> int | None:
    """Return how many of `n` cases it takes to move a slope by `z` standard errors.

    The errors are normal, and so is the predictor, unless it is a dummy that is one for a
    `share` of the cases. None means that half of the cases would not do.
    """
    if n * q * (1 - q) > _LARGE:
        return first_order_count(n, z, q, share)
    count = np.median([_simulated_count(n, k, z, q, share, seed) for seed in range(_SAMPLES)])
    return int(count) if count <= n / 2 else None


def _simulated_count(n: int, k: int, z: float, q: float, share: float | None, seed: int) -> float:
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, max(min(k, _MOST_COLUMNS, n // 3), 2)))
    X[:, 0] = 1.0
    if share is not None:
        X[:, 1] = np.arange(n) < round(share * n)
    design = prepare(X, rng.normal(size=n))
    se = design.unit_bse[1] * np.sqrt(2 * np.pi * q * (1 - q)) * np.exp(ndtri(q) ** 2 / 2)
    probe = DenseProbe(Units(n), 1, (-1.0) ** seed, z * se, design, solve(design, q).solution)
    found = descend(probe, lambda deleted: True, min(n // 2, n - X.shape[1] - 1), False, 10 * n)
    return len(found.units) if found.found else np.inf


def first_order_count(n: int, z: float, q: float | None, share: float | None) -> int | None:
    """Return the count at which the hardest pulls add up to z times the spread of their sum.

    A case pulls with psi times its centred predictor. The pull of a group (`q` is None)
    is normal itself.
    """
    values, chance = _predictor(share)
    if q is not None:
        psi = np.array([q, q - 1]) / np.sqrt(q * (1 - q))
        values, chance = np.outer(psi, values).ravel(), np.outer([1 - q, q], chance).ravel()
    order = np.argsort(-values)[: np.count_nonzero(values > 0)]
    pulled, gone = (n * np.append(0, part[order].cumsum()) for part in (values * chance, chance))
    count = np.interp(z * np.sqrt(n), pulled / (1 - gone / n + 1e-12), gone, right=np.inf)
    return int(count) + 1 if count <= n / 2 else None


def _predictor(share: float | None) -> tuple[Array, Array]:
    """Return the values of a standardised predictor, and their probabilities."""
    if share is not None:
        spread = np.sqrt(share * (1 - share))
        return np.array([1 - share, -share]) / spread, np.array([share, 1 - share])
    return ndtri((np.arange(_GRID) + 0.5) / _GRID), np.full(_GRID, 1 / _GRID)
