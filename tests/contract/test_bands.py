"""Bands take a shorter way than the joint covariance, and must end at the same numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aldqr._core.across import Across
from aldqr._inference import scores
from aldqr._inference.covariance import variance_of_sums
from aldqr._inference.stacked import stacked_variance
from tests.contract.models import MODELS, WEIGHTED, Q, built, reloaded
from tests.contract.test_covariances import declared

QS = [0.4, 0.5, Q]
KINDS = ("default", "robust", "nid", "HAC", "cluster", "two-way", "strata", "replicate")
QUICK = {
    *(("plain", "sampling_weights", kind) for kind in KINDS),
    *(("plain", "freq_weights", kind) for kind in ("nid", "robust", "cluster")),
    *(("absorbed", "none", kind) for kind in ("nid", "cluster")),
    *((name, "none", "cluster") for name in MODELS),
    ("plain", "none", "default"),
    ("plain", "none", "HAC"),
}
CASES = [
    pytest.param(*case, marks=() if case in QUICK else pytest.mark.thorough)
    for case in ((name, weighting, kind) for name, weighting in WEIGHTED for kind in KINDS)
    if declared(*case)
]


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    """Cut through the clusters, and leave several batches."""
    for name, value in {"_CELLS": 150, "_FEWEST_UNITS": 3, "_LEAST_ROOM": 1, "_DESIGNS": 1}.items():
        monkeypatch.setattr(scores, name, value)


@pytest.mark.parametrize(("name", "weighting", "covariance"), CASES)
def test_bands_rest_on_the_blocks_of_the_joint_covariance(name, weighting, covariance):
    process = built(name, weighting).fit_process(QS, **MODELS[name].options(covariance))
    state, joint = process.__getstate__(), np.asarray(process.cov_params())
    paths = Across(state).paths
    k = paths.bse.shape[1]
    assert_allclose(paths.bse.ravel() ** 2, joint.diagonal(), rtol=1e-8, atol=1e-20)
    for j, (factor, bse) in enumerate(zip(paths.factors, paths.bse.T, strict=True)):
        root, known = factor * bse[bse > 0], np.ix_(bse > 0, bse > 0)
        assert_allclose(root.T @ root, joint[j::k, j::k][known], rtol=1e-8, atol=1e-14)

    band, slim = process.conf_int(uniform=True), reloaded(process)
    assert_allclose(slim.conf_int(uniform=True), band, rtol=1e-7)
    slim.remove_data()
    assert_allclose(slim.conf_int(uniform=True), band, rtol=1e-7)

    if name != "dask" and covariance != "replicate":
        each = [fitted.equations for fitted in state.each]
        options, weights = each[0].options, each[0].design.weights
        at_once = variance_of_sums(np.hstack([e.scores() for e in each]), options, weights, len(QS))
        assert_allclose(stacked_variance(each, options), at_once, atol=1e-12 * at_once.max())


@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
@pytest.mark.parametrize("weighting", ["none", "weights"])
def test_nid_stands_in_with_its_own_errors_at_many_quantiles(weighting):
    model, qs = built("plain", weighting), np.linspace(0.2, 0.8, 21)
    stand_in = np.asarray(model.fit_process(qs).cov_params()).diagonal() ** 0.5
    assert_allclose(stand_in, np.ravel([model.fit(q, cov_type="nid").bse for q in qs]), rtol=1e-8)
