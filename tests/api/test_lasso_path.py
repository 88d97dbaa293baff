import pickle

import numpy as np
import pandas as pd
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


@pytest.mark.filterwarnings("ignore:The held-out loss is lowest")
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


@pytest.mark.filterwarnings("ignore:The held-out loss is lowest")
def test_labels_the_plot_and_saving(frame):
    model = aldqr.quantreg("y ~ x + z + g", frame)
    path = pickle.loads(pickle.dumps(model.fit_regularized_path(alphas=[0.3, 0.01], rng=0)))
    assert_allclose(path.best.params, path.params.loc[path.cv_loss.idxmin()])
    assert_allclose(path.plot().axes[1].lines[0].get_ydata(), path.cv_loss)
    with pytest.raises(ValueError, match="alphas must be positive"):
        model.fit_regularized_path(alphas=[0, 1])


def accounts(n=150):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"limit": rng.normal(5e5, 2e5, n), "student": np.arange(n) % 5 == 0})
    return data.assign(y=0.002 * data.limit + 400 * data.student + rng.normal(0, 30, n))


def test_a_column_in_small_units_enters_and_the_advice_ends_the_warning():
    data = accounts()
    with pytest.warns(aldqr.DataWarning, match=r"'limit' varies .* 'student.*standardize") as told:
        raw = aldqr.quantreg("y ~ limit + student", data).fit_regularized_path(cv=2, rng=0)
    advised = aldqr.quantreg("y ~ standardize(limit) + student", data)
    assert len(told) == 1
    for path in (raw, advised.fit_regularized_path(cv=2, rng=0)):
        assert path.best.params["student[T.True]"] == pytest.approx(400, abs=20)


def test_the_grid_goes_on_while_the_loss_falls():
    rng = np.random.default_rng(0)
    a, gap, noise = rng.normal(size=(3, 80))
    X = np.column_stack([np.ones(80), a, a + 1e-3 * gap])
    model = aldqr.ALDQuantReg(5 * a + gap + 0.05 * noise, X)
    path = model.fit_regularized_path(cv=2, rng=0)
    assert path.alphas[-1] < path.alpha < path.alphas[29]
    assert path.best.params[2] == pytest.approx(1_000, rel=0.05)
    assert_allclose(
        path.cv_loss, model.fit_regularized_path(alphas=path.alphas, cv=2, rng=0).cv_loss
    )


def test_the_grid_goes_on_past_a_bump_in_a_falling_loss():
    rng = np.random.default_rng(3)
    common, own = rng.normal(size=(24, 1)), rng.normal(size=(24, 12))
    y = common[:, 0] + own[:, 0] - own[:, 1] + 0.1 * rng.normal(size=24)
    model = aldqr.ALDQuantReg(y, np.column_stack([np.ones(24), common + 0.005 * own]))
    path = model.fit_regularized_path(cv=3, rng=0)
    long = model.fit_regularized_path(alphas=np.geomspace(1, 1e-8, 60), cv=3, rng=0)
    assert path.cv_loss[28] < path.cv_loss[29]
    assert path.cv_loss.min() == pytest.approx(long.cv_loss.min(), rel=0.05)


def test_a_best_penalty_at_the_end_of_the_users_grid_warns():
    X, y = linear(60, 3)
    with pytest.warns(aldqr.InferenceWarning, match="smallest penalty tried, 0.2,"):
        aldqr.ALDQuantReg(y, X).fit_regularized_path(alphas=[0.2, 5], rng=0)
    noise = aldqr.ALDQuantReg(np.random.default_rng(1).normal(size=60), linear(60, 20)[0])
    with pytest.warns(aldqr.InferenceWarning, match="largest penalty tried, 0.02,"):
        noise.fit_regularized_path(alphas=[1e-4, 0.02], rng=0)
    noise.fit_regularized_path(alphas=[1e-4, 5], rng=0)  # no slope is left to remove


def test_a_users_grid_that_ends_on_a_plateau_warns():
    data = accounts().assign(noise=np.random.default_rng(1).normal(size=150))
    model = aldqr.quantreg("y ~ student + noise", data)
    with pytest.warns(aldqr.InferenceWarning, match="tried, 1, still holds.*Leave alphas out"):
        path = model.fit_regularized_path(alphas=[1, 10, 100], cv=2, rng=0)
    assert path.best.params["student[T.True]"] == 0
    advised = model.fit_regularized_path(cv=2, rng=0)
    assert advised.best.params["student[T.True]"] > 200


def test_a_rare_dummy_is_in_ordinary_units():
    X, y = linear(3_000, 3)
    rare = np.arange(3_000) < 2
    aldqr.ALDQuantReg(y, np.column_stack([X, rare])).fit_regularized_path(alphas=[0.1], cv=2, rng=0)


@pytest.mark.filterwarnings("ignore:The held-out loss is lowest")
def test_a_frequency_table_is_validated_as_its_rows_are():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers(0, 2, (300, 2)), columns=["a", "b"])
    rows["y"] = np.round(rows.a + rng.normal(size=300))
    table = rows.value_counts().rename("n").reset_index()
    options = {"alphas": [0.3, 0.01], "cv": 3, "rng": 1}
    repeated = aldqr.quantreg("y ~ a + b", table.loc[table.index.repeat(table.n)])
    expected = repeated.fit_regularized_path(0.4, **options).cv_loss
    for times, rtol in ((1, 1e-9), (10**9, 0.02)):
        model = aldqr.quantreg("y ~ a + b", table, freq_weights=times * table.n)
        assert_allclose(model.fit_regularized_path(0.4, **options).cv_loss, expected, rtol=rtol)
