import pickle
import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import aldqr
from tests.oracles import only_warning


@pytest.mark.parametrize("q", [0.1, 0.5, 0.9])
def test_density_quantile_and_mean(q):
    law, y = aldqr.ald(q, loc=2, scale=3), np.linspace(-20, 20, 9)
    r = (y - 2) / 3
    assert_allclose(law.pdf(y), q * (1 - q) / 3 * np.exp(-r * (q - (r < 0))))
    assert law.ppf(q) == pytest.approx(2)
    assert law.mean() == pytest.approx(2 + 3 * (1 - 2 * q) / (q * (1 - q)))


@pytest.mark.parametrize(("q", "scale", "name"), [(1, 1, "q"), (0.5, 0, "scale")])
def test_bad_arguments(q, scale, name):
    with pytest.raises(ValueError, match=name):
        aldqr.ald(q, scale=scale)


def growth(n=1500, seed=0):
    """Weights that spread with age, as children's do."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(0, 18, n)
    weight = (4 + 3.3 * age) * np.exp(0.15 * rng.normal(size=n))
    return pd.DataFrame({"age": age, "weight": weight, "school": np.arange(n) % 10})


def with_errors(errors, seed=0):
    x = np.random.default_rng(seed).uniform(size=len(errors))
    return pd.DataFrame({"x": x, "y": 1 + 2 * x + errors})


def test_a_growth_curve_warns_and_the_advice_works():
    model, new = aldqr.quantreg("weight ~ age", growth()), growth(4000, seed=1)
    babies = new[new.age < 2]
    with only_warning(aldqr.InferenceWarning, ["where the fitted value", "fit_process"]):
        assert model.fit().get_distribution(babies).ppf(0.025).max() < 0
    low, high = model.fit_process([0.05, 0.95]).predict(babies, rearrange=True).to_numpy().T
    assert low.min() > 0
    assert babies.weight.between(low, high).mean() == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("cov_type", ["empirical", "nid"])
@pytest.mark.parametrize("kind", ["plain", "loaded", "dask"])
def test_unequal_spread_is_seen_under_any_covariance(kind, cov_type):
    data = dd.from_pandas(growth(), 2) if kind == "dask" else growth()
    res = aldqr.quantreg("weight ~ age", data).fit(cov_type=cov_type)
    res = pickle.loads(pickle.dumps(res)) if kind == "loaded" else res
    with only_warning(aldqr.InferenceWarning, "spread varies" if kind == "dask" else "as large"):
        res.get_distribution({"age": 1})


def test_without_data_it_tells_what_is_known():
    model = aldqr.quantreg("weight ~ age", growth())
    for cov_type, message in (("empirical", "spread varies"), ("nid", "cannot be checked")):
        res = model.fit(cov_type=cov_type)
        res.remove_data()
        with only_warning(aldqr.InferenceWarning, message):
            res.get_distribution({"age": 1})


def test_absorbed_effects_do_not_hide_unequal_spread():
    res = aldqr.quantreg("weight ~ age", growth(), absorb="school").fit()
    with only_warning(aldqr.InferenceWarning, "times as large"):
        res.get_distribution()


def test_weights_that_undo_the_spread_end_the_warning():
    data = with_errors(aldqr.ald(0.5).rvs(1000, random_state=1))
    data["y"] = 1 + (data.y - 1 - 2 * data.x) * (0.1 + data.x)
    with only_warning(aldqr.InferenceWarning, "times as large"):
        aldqr.quantreg("y ~ x", data).fit().get_distribution()
    aldqr.quantreg("y ~ x", data, weights=1 / (0.1 + data.x)).fit().get_distribution()


def test_weights_that_the_errors_do_not_follow_are_named():
    data = with_errors(aldqr.ald(0.5).rvs(600, random_state=1))
    res = aldqr.quantreg("y ~ x", data, weights=np.arange(600) % 3 + 1).fit()
    with only_warning(aldqr.InferenceWarning, "where the weight is 3 as where it is 1"):
        res.get_distribution()


def test_the_wrong_shape_warns_with_a_true_figure():
    data = with_errors(np.random.default_rng(1).normal(size=3000))
    aldqr.quantreg("y ~ x", data).fit(0.5).get_distribution()  # near enough
    res = aldqr.quantreg("y ~ x", data).fit(0.9)
    with pytest.warns(aldqr.InferenceWarning, match="another shape") as caught:
        law = res.get_distribution()
    seen, claimed = (int(each) / 100 for each in re.findall(r"(\d+)%", str(caught[0].message)))
    assert (data.y < law.ppf(claimed)).mean() == pytest.approx(seen, abs=0.015)


def test_frequencies_warn_as_their_rows_do():
    data = growth(200).assign(copies=np.arange(200) % 3 + 1)
    texts = []
    for model in (
        aldqr.quantreg("weight ~ age", data, freq_weights="copies"),
        aldqr.quantreg("weight ~ age", data.loc[data.index.repeat(data.copies)]),
    ):
        with pytest.warns(aldqr.InferenceWarning) as caught:
            model.fit(0.43).get_distribution()
        texts.append(re.search(r"are ([\d.]+) times", str(caught[0].message))[1])
    assert float(texts[0]) == pytest.approx(float(texts[1]), rel=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize(("q", "n", "absorb"), [(0.5, 60, None), (0.1, 400, None), (0.9, 400, "g")])
def test_a_true_ald_seldom_warns(q, n, absorb):
    warned = 0
    for seed in range(10 if absorb else 50):
        data = with_errors(aldqr.ald(q).rvs(n, random_state=seed), seed).assign(g=np.arange(n) // 5)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            aldqr.quantreg("y ~ x", data, absorb=absorb).fit(q).get_distribution()
        warned += any("get_distribution" in str(each.message) for each in caught)
    assert warned <= 2
