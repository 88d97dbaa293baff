import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import make_scorer, mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

from aldqr.sklearn import ALDQuantileRegressor

from ..oracles import linear


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("alpha", [0.0, 0.01])
def test_scikit_learns_own_checks(alpha):
    results = check_estimator(ALDQuantileRegressor(alpha=alpha), on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


@pytest.mark.parametrize("alpha", [0.0, 0.05])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("weights", [None, np.arange(83) % 4 * 1.7])
def test_it_equals_quantile_regressor(alpha, intercept, weights):
    X, y = linear(83, 5)
    ours, theirs = (
        kind(quantile=0.3, alpha=alpha, fit_intercept=intercept).fit(X[:, 1:], y, weights)
        for kind in (ALDQuantileRegressor, QuantileRegressor)
    )
    assert_allclose([ours.intercept_, *ours.coef_], [theirs.intercept_, *theirs.coef_], atol=1e-8)


def test_a_search_over_collinear_dummies_is_quiet(frame):
    columns = make_column_transformer((OneHotEncoder(), ["g"]), ("passthrough", ["x"]))
    search = GridSearchCV(
        make_pipeline(columns, ALDQuantileRegressor()),
        {"aldquantileregressor__alpha": [0.0, 100.0]},
        error_score="raise",
    ).fit(frame, frame.y)
    assert "collinear" in str(search.best_estimator_[-1].results_.summary())


def test_results_keep_the_labels(frame):
    res = ALDQuantileRegressor().fit(frame[["x", "z"]], frame.y).results_
    assert res.params.index.tolist() == ["const", "x", "z"]
    assert res.get_influence().gd1.index.equals(frame.index)


def test_pinball_scoring_finds_the_quantiles_slope_where_r_squared_does_not():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 4, 1_000)
    y = x * rng.normal(size=1_000)  # the mean is flat, and the upper decile is 1.28 x
    pinball = make_scorer(mean_pinball_loss, alpha=0.9, greater_is_better=False)
    advised, default = (
        GridSearchCV(ALDQuantileRegressor(0.9), {"alpha": [0, 0.1, 1]}, scoring=scoring, cv=3)
        .fit(x[:, None], y)
        .best_estimator_.coef_[0]
        for scoring in (pinball, None)
    )
    assert advised == pytest.approx(1.28, abs=0.15)
    assert default < 0.9


@pytest.mark.parametrize("alpha", [[0.1, 1.0], np.array([0.1, 1.0])])
def test_several_penalties_are_refused(frame, alpha):
    with pytest.raises(ValueError, match="alpha must be one number"):
        ALDQuantileRegressor(alpha=alpha).fit(frame[["x", "z"]], frame.y)
