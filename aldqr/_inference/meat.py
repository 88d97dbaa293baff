"""The variance of sums of scores, under each design."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from aldqr._base.linalg import Array, gram
from aldqr._base.weights import Weights

from .covariance import CovOptions


def variance_of_sums(scores: Array, options: CovOptions, weights: Weights) -> Array:
    """Return the variance of the sum of the rows of `scores`, each with its case weight."""
    if weights.frequencies is not None and options.groups is None:  # the copies are independent
        scores = scores * np.sqrt(weights.frequencies)[:, None]
    else:
        scores = weights.apply(scores)
    if options.maxlags is not None:
        from statsmodels.stats.sandwich_covariance import S_hac_simple

        return S_hac_simple(scores, nlags=options.maxlags)
    groups, strata = options.groups, options.strata
    sums = scores if groups is None else _sums(scores, groups)
    if groups is not None and options.second is not None:  # Cameron, Gelbach and Miller (2011)
        both = pd.factorize(groups * (int(options.second.max()) + 1) + options.second)[0]
        return gram(sums) + gram(_sums(scores, options.second)) - gram(_sums(scores, both))
    if strata is None:
        return gram(sums)
    strata = options.strata_of_units()
    sizes = np.bincount(strata)
    centred = sums - (_sums(sums, strata) / sizes[:, None])[strata]
    return gram(centred * np.sqrt(sizes / np.maximum(sizes - 1, 1))[strata, None])


def _sums(scores: Array, groups: Array) -> Array:
    return csr_array((np.ones(len(groups)), (groups, np.arange(len(groups))))) @ scores
