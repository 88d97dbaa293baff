import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import aldqr


@pytest.fixture
def model(frame):
    return aldqr.quantreg("y ~ x + z", frame, q=0.3, weights="w")


def test_likelihood_is_that_of_scipys_density(model, frame):
    params = np.array([1.0, 2.0, -1.0])
    expected = aldqr.ald(0.3, model.exog @ params, 0.7 / frame.w).logpdf(frame.y)
    assert_allclose(model.loglikeobs(params, 0.7), expected)
    assert model.loglike(params, 0.7) == pytest.approx(expected.sum())
    assert model.loglike(params) > max(model.loglike(params, s) for s in np.linspace(0.2, 2, 30))


@pytest.mark.filterwarnings("ignore:get_distribution")  # the weights are arbitrary
def test_fit_reports_the_maximum(model):
    res = model.fit(0.8)
    assert res.llf == pytest.approx(res.model.loglike(res.params))
    assert res.llf == pytest.approx(res.get_distribution().logpdf(model.endog).sum())
    assert np.count_nonzero(~res.model.score_obs(res.params).any(axis=1)) == 3


@pytest.mark.parametrize("scale", [None, 0.7])
def test_score_is_the_numerical_gradient(model, scale):
    params = np.array([1.0, 2.0, -1.0])
    numerical = approx_fprime(params, model.loglike, args=(scale,), centered=True)
    assert_allclose(model.score(params, scale), numerical, rtol=1e-6)


def test_information_is_the_variance_of_simulated_scores():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(200_000), rng.uniform(size=200_000)])
    w = rng.uniform(1, 2, 200_000)
    y = aldqr.ald(0.3, 0, 2 / w).rvs(random_state=rng)
    model = aldqr.ALDQuantReg(y, X, q=0.3, weights=w)
    scores = model.score_obs([0, 0], 2)
    assert_allclose(model.information([0, 0], 2), scores.T @ scores, rtol=0.02)
    assert_allclose(model.hessian([0, 0], 2), -model.information([0, 0], 2))


def test_sigma_among_the_params_is_refused(model):
    with pytest.raises(ValueError, match="scale argument"):
        model.loglike([1, 2, 3, 0.5])


def test_the_models_own_predict_matches_columns_by_name(frame):
    model = aldqr.quantreg("y ~ x + z", frame)
    backwards = frame.assign(Intercept=1.0)[["z", "x", "Intercept"]]
    expected = 1 + 2 * frame.x - 3 * frame.z
    assert_allclose(model.predict([1, 2, -3], backwards), expected)
    assert model.predict([1, 2, -3], backwards.iloc[0]) == pytest.approx(expected.iloc[0])
    assert_allclose(model.predict([-3, 2, 1], backwards.add_prefix("other ")), expected)
