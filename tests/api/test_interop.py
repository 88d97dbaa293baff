"""Packages that the extra ``interop`` installs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import aldqr
from aldqr.sklearn import ALDQuantileRegressor

from ..oracles import linear

pytestmark = pytest.mark.filterwarnings("ignore")  # theirs


def test_marginaleffects_gives_the_slope_of_a_square(frame):
    effects = pytest.importorskip("marginaleffects")
    from marginaleffects.statsmodels import ModelStatsmodels

    frame = frame.astype({"g": "category"})
    res = aldqr.quantreg("y ~ x + I(x**2) + g", frame).fit(0.6, cov_type="nid")
    found = effects.avg_slopes(ModelStatsmodels(res), variables="x")
    contrast = [{"x": 1, "I(x ** 2)": 2 * frame.x.mean()}.get(name, 0) for name in res.params.index]
    test = res.t_test(contrast)
    assert_allclose(
        [found["estimate"][0], found["std_error"][0]], [test.effect[0], test.sd.item()], 1e-3
    )


def test_mapie_calibrates_three_fitted_quantiles():
    regression = pytest.importorskip("mapie.regression")
    X, y = linear(3_000)
    fits = [ALDQuantileRegressor(q).fit(X[:300, 1:], y[:300]) for q in (0.05, 0.95, 0.5)]
    mapie = regression.ConformalizedQuantileRegressor(fits, confidence_level=0.9, prefit=True)
    bounds = mapie.conformalize(X[300:1_500, 1:], y[300:1_500]).predict_interval(X[1_500:, 1:])[1]
    covered = (bounds[:, 0, 0] <= y[1_500:]) & (y[1_500:] <= bounds[:, 1, 0])
    assert np.mean(covered) == pytest.approx(0.9, abs=0.03)
