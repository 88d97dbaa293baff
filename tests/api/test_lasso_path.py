import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import QuantileRegressor

import aldqr

from ..oracles import linear, loss


@pytest.mark.parametrize(("n", "k"), [(61, 6), (31, 70)])
def test_the_path_starts_from_zero_and_holds_the_single_fits(n, k):
    X, y = linear(n, k)
    model = aldqr.ALDQuantReg(y + 1e6, X)
    path = model.fit_regularized_path(0.7, cv=2, rng=0)
    assert not path.params[0, 1:].any()
    assert path.params[2, 1:].any()
    for i in (3, 15, 29):
        single = model.fit_regularized(0.7, alpha=path.alphas[i])
        assert_allclose(path.params[i], single.params, atol=1e-7)
    assert path.best.alpha[1] == path.alpha == path.alphas[path.cv_loss.argmin()]


def test_the_held_out_loss_equals_scikit_learns_leaving_one_out():
    (X, y), weights = linear(20, 4), np.random.default_rng(0).uniform(1, 3, 20)
    model = aldqr.ALDQuantReg(y, X, sampling_weights=weights)
    path = model.fit_regularized_path(0.3, alphas=[0.01, 0.1], cv=20)
    for alpha, found in zip([0.1, 0.01], path.cv_loss, strict=True):
        resid = []
        for held in np.eye(20, dtype=bool):
            fit = QuantileRegressor(quantile=0.3, alpha=alpha)
            fit.fit(X[~held, 1:], y[~held], weights[~held])
            resid.append(y[held] - fit.predict(X[held, 1:]))
        assert found == pytest.approx(loss(weights * np.ravel(resid), 0.3) / weights.sum())


def test_labels_the_plot_and_saving(frame):
    model = aldqr.quantreg("y ~ x + z + g", frame)
    path = pickle.loads(pickle.dumps(model.fit_regularized_path(alphas=[0.3, 0.01], rng=0)))
    assert_allclose(path.best.params, path.params.loc[path.cv_loss.idxmin()])
    assert_allclose(path.plot().axes[1].lines[0].get_ydata(), path.cv_loss)
    with pytest.raises(ValueError, match="alphas must be positive"):
        model.fit_regularized_path(alphas=[0, 1])
