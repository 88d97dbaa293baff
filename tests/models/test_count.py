import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import aldqr
from aldqr import CountQuantReg
from aldqr._solvers.jitter import Jitters


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=500), "years": rng.uniform(1, 3, 500)})
    return frame.assign(y=rng.poisson(frame.years * np.exp(0.5 + 0.4 * frame.x)))


def test_it_is_the_average_of_plain_fits_to_jittered_logarithms(data):
    model = CountQuantReg.from_formula("y ~ x", data, exposure="years")
    res = model.fit(0.7, reps=6, rng=1)
    noise = np.array(list(Jitters(6, res.history["seed"]).draws(500)))
    logs = np.log(np.maximum(data.y.to_numpy() + noise - 0.7, 1e-5) / data.years.to_numpy())
    fits = [aldqr.ALDQuantReg(each, model.exog).fit(0.7).params for each in logs]
    assert_allclose(res.params, np.mean(fits, axis=0))
    assert stats.kstest(noise[3], "uniform").pvalue > 0.01
    limits = np.linspace(-0.2, 1.2, 500)
    assert_allclose(
        Jitters(6, res.history["seed"]).share_below(limits), (noise < limits).mean(axis=0)
    )


@pytest.mark.parametrize(("mean", "q"), [(0.9, 0.7), (4.0, 0.5), (150.0, 0.25)])
def test_one_poisson_law_has_a_known_quantile_and_error(mean, q):
    law, n = stats.poisson(mean), 10_000
    whole = law.ppf(q)
    part = (q - law.cdf(whole - 1)) / law.pmf(whole)
    variance = q * (1 - q) - part * (1 - part) * law.pmf(whole)  # less what the jitters add
    se = np.sqrt(variance / n) / law.pmf(whole) / (whole + part - q)
    res = CountQuantReg(law.rvs(n, random_state=0), np.ones(n)).fit(q, reps=20, rng=0)
    assert res.params[0] == pytest.approx(np.log(whole + part - q), abs=3 * se)
    assert res.bse[0] == pytest.approx(se, rel=0.12)
    assert res.predict([[1.0]]) == whole


def test_rng_repeats_the_fit_and_its_noise_is_small(data):
    model = CountQuantReg.from_formula("y ~ x", data, exposure="years")
    fits = [model.fit(rng=seed) for seed in (0, 0, 1, 2, 3)]
    assert_array_equal(fits[0].params, fits[1].params)
    noise = np.std([res.params for res in fits[1:]], axis=0, ddof=1)
    assert (noise > 0).all()
    assert (noise < 0.1 * fits[0].bse).all()


def test_predictions_are_whole_follow_the_exposure_and_survive_saving(data):
    res = CountQuantReg.from_formula("y ~ x", data, exposure="years").fit(0.8, reps=10, rng=0)
    rate = np.exp(res.params["Intercept"] + res.params["x"] * data.x)
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.get_robustcov_results("sandwich").bse, res.bse)
    assert_array_equal(loaded.fittedvalues, np.floor(0.8 + data.years * rate))
    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded))
    assert_array_equal(loaded.predict(data), res.fittedvalues)
    assert_allclose(loaded.predict(data[["x"]], exposure=2, which="latent"), 0.8 + 2 * rate)
    assert str(loaded.summary()) == str(res.summary())
    assert "nan" not in str(res.summary()) + str(res.summary2())
    assert (data.y < res.fittedvalues).mean() < 0.8 < (data.y <= res.fittedvalues).mean()


def test_a_process_shares_its_jitters_and_clusters_widen_errors(data):
    model = CountQuantReg.from_formula("y ~ x", data)
    process = model.fit_process([0.5, 0.8], reps=10, rng=3)
    assert_array_equal(process.params.loc[0.8], model.fit(0.8, reps=10, rng=3).params)
    assert_allclose(np.sqrt(np.diag(process.cov_params())), process.bse.to_numpy().ravel())
    assert "nan" not in str(process.summary())
    assert (process.plot_fit("x").axes[0].lines[0].get_ydata() % 1 == 0).all()
    copies = CountQuantReg.from_formula("y ~ x", pd.concat([data] * 4, ignore_index=True))
    res = copies.fit(reps=10, rng=0, cov_kwds={"groups": np.tile(np.arange(500), 4)})
    assert_allclose(res.bse / res.get_robustcov_results("sandwich").bse, 2, 0.05)


def test_a_level_of_zeros_has_no_error(data):
    data["none"] = np.arange(500) < 30
    data.loc[data.none, "y"] = 0
    with pytest.warns(aldqr.InferenceWarning, match=r"Only zero counts bear on 'none\[T.True\]'"):
        res = CountQuantReg.from_formula("y ~ x + none", data).fit(reps=5, rng=0)
    assert res.bse.isna().tolist() == [name.startswith("none") for name in res.bse.index]


def test_ties_in_a_plain_fit_point_here(data):
    with pytest.warns(aldqr.InferenceWarning, match="For a count, use CountQuantReg"):
        aldqr.quantreg("y ~ 1", data).fit(cov_type="nid")


@pytest.mark.parametrize(
    ("formula", "exposure", "message"),
    [
        ("I(y - 1) ~ x", None, "is negative in"),
        ("I(y / years) ~ x", None, "is fractional in.*exposure"),
        ("I(0 * y) ~ x", None, "zero in every row"),
        ("y ~ x", "x", "exposure must be positive"),
    ],
)
def test_bad_input(data, formula, exposure, message):
    with pytest.raises(ValueError, match=message):
        CountQuantReg.from_formula(formula, data, exposure=exposure)
