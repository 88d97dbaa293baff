"""The sandwiches of fits at several quantiles, stacked: whole, or each coefficient's own block."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from aldqr._base.linalg import Array, pivoted_root

from .bands import Paths, errors_of
from .covariance import Covariance
from .equations import Equations, has_expected_meat, psi_covariance
from .stacked import variance_by_coefficient


def joint_sandwich(each: Sequence[Equations], covariances: Sequence[Covariance]) -> Covariance:
    breads = _breads(each, covariances)
    count, k, rank = breads.shape
    if _is_expected(each[0]):
        across = pivoted_root(psi_covariance([one.q for one in each]))
        root = breads[:, :, None, :] * across[:, None, :, None]
    else:
        root = breads @ pivoted_root(each[0].meat(each)).reshape(count, rank, -1)
    null = block_diag(*(c.null for c in covariances))
    return Covariance(root.reshape(count * k, -1), np.nan, null)


def sandwich_paths(
    each: Sequence[Equations], covariances: Sequence[Covariance], has_scores: bool
) -> Paths:
    """Without each case's scores, the blocks are taken from the whole meat."""
    first, breads, blocks = each[0], _breads(each, covariances), None
    count, _, rank = breads.shape
    if _is_expected(first):
        products = breads.transpose(1, 0, 2) @ breads.transpose(1, 2, 0)
        blocks = products * psi_covariance([one.q for one in each])
    elif has_scores and first.one_design:
        blocks = variance_by_coefficient(each, first.options, breads)
    if blocks is None:
        meat = first.meat(each).reshape(count, rank, -1)
        halves = (bread @ rows for bread, rows in zip(breads, meat, strict=True))
        rows = [np.einsum("jbr,bjr->jb", half.reshape(-1, count, rank), breads) for half in halves]
        blocks = np.stack(rows, axis=1)
    return Paths.of_blocks(blocks, errors_of(covariances))


def _is_expected(equations: Equations) -> bool:
    """Tell whether the meat across quantiles follows from them alone."""
    sampled = equations.design.weights.sampled
    return equations.one_design and has_expected_meat(equations.options, sampled)


def _breads(each: Sequence[Equations], covariances: Sequence[Covariance]) -> Array:
    """Stack them, with zeros for one that is absent or has a lower rank than others."""
    designs = [one.design for one in each[: 1 if each[0].one_design else None]]
    breads = np.zeros((len(each), len(designs[0].offset), max(one.rank for one in designs)))
    for bread, covariance in zip(breads, covariances, strict=True):
        if covariance.bread is not None:
            bread[:, : covariance.bread.shape[1]] = covariance.bread
    return breads
