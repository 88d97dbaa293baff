"""Every output that tests a contrast, or gives its interval, uses the same degrees of freedom."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from aldqr._core.capabilities import Feature
from aldqr._core.overturn import Finding
from tests.contract.models import MODELS, Q, estimator_of, on_bounds, panel, reloaded
from tests.contract.test_covariances import declared

DATA = panel(firms=14)
CASES = [
    (name, weighting, covariance)
    for name in MODELS
    for weighting, covariance in [
        ("none", "cluster"),
        ("none", "two-way"),
        ("none", "stratified"),
        ("sampling_weights", "strata"),
        ("sampling_weights", "replicate"),
    ]
    if declared(name, weighting, covariance)
]


def check_fit(res, df):
    t, half = np.asarray(res.tvalues), stats.t.isf(0.05, df) * np.asarray(res.bse)
    pvalues, limits = (
        2 * stats.t.sf(np.abs(t), df),
        np.transpose([res.params - half, res.params + half]),
    )
    identity = np.eye(len(t))
    assert res.use_t is True
    assert_allclose(res.pvalues, pvalues)
    assert_allclose(res.conf_int(0.1), limits)
    expected = np.column_stack([pvalues, limits])
    assert_allclose(res.t_test(identity).summary_frame(alpha=0.1).iloc[:, 3:], expected)
    df = np.where(on_bounds(res), np.nan, df)  # it is not shown without a test
    assert_allclose(res.summary2(alpha=0.1).tables[1].iloc[:, 3:], np.column_stack([expected, df]))
    rows = res.summary().tables[1].data[1:]
    assert [(row[4], row[-1]) for row in rows] == [
        (f"{p:.3f}", f"{own:.1f}") for p, own in zip(pvalues, df, strict=True)
    ]
    for test in (res.t_test, res.f_test, res.wald_test):
        free = ~on_bounds(res)
        assert_allclose([test(row).pvalue for row in identity[free]], pvalues[free])
    assert_allclose(res.wald_test_terms().table.pvalue["x"], res.pvalues["x"])
    finding = Finding.of(res.__getstate__(), 1, 0.1)
    assert_allclose([finding.pvalue, *finding.limits], expected[1])
    return expected


def check_predictions(process):
    estimator, res = estimator_of(process.model), process[Q]
    if not estimator.offers(Feature.PREDICTION_ERRORS):
        return
    gradient = estimator.gradient(
        np.asarray(res.params), estimator.new_cases(DATA[:3], latent=True)
    )
    frame, test = res.get_prediction(DATA[:3]).summary_frame(), res.t_test(gradient)
    assert_allclose(frame.ci_upper - frame.ci_lower, np.diff(test.conf_int())[:, 0])
    assert_allclose(process.get_prediction(DATA[:3]).summary_frame()[1::2], frame)


@pytest.mark.parametrize(("name", "weighting", "covariance"), CASES)
def test_outputs_agree_live_loaded_and_without_data(name, weighting, covariance):
    model, options = MODELS[name].build(DATA, weighting), MODELS[name].options(covariance)
    live, alone = model.fit_process([0.4, Q], **options), model.fit(Q, **options)
    k = len(alone.params)
    df = np.broadcast_to(alone.t_test(np.eye(k)).df_denom, k)
    assert 1 <= df.min() <= df.max() <= alone.df_resid_inference
    slim = reloaded(live)
    slim.remove_data()
    for process in (live, reloaded(live), reloaded(slim)):
        expected = check_fit(process[Q], df)
        assert_allclose(process.summary_frame(0.1).iloc[k:, -3:], expected)
        assert_allclose(process.t_test(np.eye(2 * k)[k:]).pvalue, expected[:, 0])
        band = np.asarray(process.conf_int(0.1, uniform=True))[k:]
        assert ((band[:, 1] >= expected[:, 2] - 1e-9) == ~on_bounds(process[Q])).all()
        check_predictions(process)
