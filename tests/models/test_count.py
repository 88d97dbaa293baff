import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import aldqr
from aldqr import CountQuantReg
from aldqr._solvers.jitter.noise import Jitters, uniform_quantiles


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=500), "years": rng.uniform(1, 3, 500)})
    return frame.assign(y=rng.poisson(frame.years * np.exp(0.5 + 0.4 * frame.x)))


def test_it_is_the_average_of_plain_fits_to_jittered_logarithms(data):
    model = CountQuantReg.from_formula("y ~ x", data, exposure="years")
    res = model.fit(0.7, reps=6, rng=1)
    jitters = Jitters(6, res.history["seed"], np.ones(500))
    noise = np.array([each for each, _ in jitters.draws()])
    ranks = np.lexsort([data.x, data.y]).argsort()  # rows are jittered in the order of their values
    logs = np.log(
        np.maximum(data.y.to_numpy() + noise[:, ranks] - 0.7, 1e-5) / data.years.to_numpy()
    )
    fits = [aldqr.ALDQuantReg(each, model.exog).fit(0.7).params for each in logs]
    assert_allclose(res.params, np.mean(fits, axis=0))
    assert stats.kstest(noise[3], "uniform").pvalue > 0.01
    limits = np.linspace(-0.2, 1.2, 500)
    assert_allclose(jitters.share_below(limits), (noise < limits).mean(axis=0))


@pytest.mark.parametrize("times", [1, 10**5])
def test_a_table_of_counts_has_the_quantiles_of_its_spread_out_rows(times):
    table = pd.DataFrame({"y": [0, 1, 2, 5] * 2, "g": np.repeat([0, 1], 4)})
    copies = times * np.array([300, 400, 200, 100, 100, 100, 600, 200])
    res = CountQuantReg.from_formula("y ~ g", table, freq_weights=copies).fit(0.45, rng=0)
    exact = np.log(np.array([1 + 0.15 / 0.4, 2 + 0.25 / 0.6]) - 0.45)
    assert np.all(np.abs(res.params - [exact[0], exact[1] - exact[0]]) < 0.2 * res.bse)


def test_the_quantiles_of_spread_out_residuals_are_those_of_many_draws():
    rng = np.random.default_rng(0)
    starts, widths, copies = rng.normal(size=30), rng.uniform(0.1, 1, 30), rng.integers(1, 4, 30)
    draws = (starts + widths * np.linspace(0, 1, 2_001)[:, None]).repeat(copies, axis=1)
    levels = [0.21, 0.52, 0.83]
    assert_allclose(
        uniform_quantiles(starts, widths, copies, levels), np.quantile(draws, levels), atol=1e-3
    )


def test_a_case_of_high_leverage_does_not_flip_the_error():
    """As its count moves through the edge of the window, the error changes by small steps."""
    rng = np.random.default_rng(0)
    x = np.append(rng.exponential(size=150), [14, 25, 30])
    y, errors = np.append(rng.poisson(np.exp(1 + 0.3 * x[:-3])), [0, 50, 10**7]), []
    for y[-3] in range(150, 260, 4):
        model = CountQuantReg(y, np.column_stack([np.ones(153), x]))
        errors.append(model.fit(0.75, reps=4, rng=0).bse[1])
    assert np.abs(np.diff(np.log(errors))).max() < 0.3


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


def test_new_cases_bring_their_exposure_in_any_form_that_holds_their_predictors(data):
    res = CountQuantReg.from_formula("y ~ x", data, exposure="years").fit(reps=2, rng=0)
    new = data.head(3)
    rate = np.exp(res.params["Intercept"] + res.params["x"] * new.x)
    for exog, years in (
        (new.to_dict("records"), new.years),
        (new.set_index("years"), new.years),
        ({"x": new.x, "years": 2}, 2),
        ({"x": new.x, "years": new.years[::-1]}, new.years),
    ):
        assert_allclose(res.predict(exog, which="latent"), 0.5 + years * rate)


@pytest.mark.parametrize("subset", [np.arange(500)[::-1], np.arange(500) % 3 > 0])
def test_another_exposure_for_the_fits_own_cases_is_read_as_the_first_was(data, subset):
    data["planned"] = 2 * data.years
    res = CountQuantReg.from_formula("y ~ x", data, subset, exposure="years").fit(reps=2, rng=0)
    expected = 0.5 + 2 * (res.predict(which="latent") - 0.5)
    for exposure in ("planned", data.planned, data.planned.to_numpy()):
        assert_allclose(res.predict(which="latent", exposure=exposure), expected)


def test_a_process_shares_its_jitters_and_clusters_widen_errors(data):
    model = CountQuantReg.from_formula("y ~ x", data)
    process = model.fit_process([0.5, 0.8], reps=10, rng=3)
    assert_array_equal(process.params.loc[0.8], model.fit(0.8, reps=10, rng=3).params)
    assert_allclose(np.sqrt(np.diag(process.cov_params())), process.bse.to_numpy().ravel())
    assert "nan" not in str(process.summary())
    assert (process.plot_fit("x").axes[0].lines[0].get_ydata() % 1 == 0).all()
    copies = CountQuantReg.from_formula("y ~ x", pd.concat([data] * 4, ignore_index=True))
    res = copies.fit(reps=10, rng=0, cov_kwds={"groups": np.tile(np.arange(500), 4)})
    independent = res.get_robustcov_results("sandwich", widen=False)
    assert_allclose(res.bse / independent.bse, 2, 0.05)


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
        ("I(y / years * years) ~ x", None, r"as in \d+\.(0{12}|9{12}).*round a count"),
        ("I(0 * y) ~ x", None, "zero in every row"),
        ("y ~ x", "x", "exposure must be positive"),
    ],
)
def test_bad_input(data, formula, exposure, message):
    with pytest.raises(ValueError, match=message):
        CountQuantReg.from_formula(formula, data, exposure=exposure)


@pytest.mark.parametrize(("q", "sign"), [(0.25, 1), (0.9, -1)])
def test_unequal_exposures_are_no_poisson_offset(q, sign):
    """The manual's caution, and its advice; the two groups have equal rates."""
    rng, group = np.random.default_rng(0), np.arange(4_000) % 2
    years = np.where(rng.random(4_000) < 0.1 + 0.8 * group, 10, 1)
    data = pd.DataFrame({"y": rng.poisson(2 * years), "group": group, "years": years})
    offset = CountQuantReg.from_formula("y ~ group", data, exposure="years").fit(q, reps=5, rng=0)
    free = CountQuantReg.from_formula("y ~ group + np.log(years)", data).fit(q, reps=5, rng=0)
    assert sign * offset.tvalues["group"] > 5
    assert abs(free.tvalues["group"]) < 2.5


def test_a_series_of_exposures_goes_by_position_beside_plain_arrays():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "time": rng.uniform(1, 9, 200)})
    data["y"] = rng.poisson(data.time * np.exp(0.3 * data.x))
    res = aldqr.CountQuantReg.from_formula("y ~ x", data, exposure="time").fit(reps=2, rng=0)
    new = data.sample(frac=1, random_state=0)
    assert_allclose(res.predict({"x": new.x.to_numpy()}, exposure=new.time), res.predict(new))
