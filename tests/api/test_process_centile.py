import numpy as np
import pandas as pd
import pytest
from numpy import log
from numpy.testing import assert_allclose
from scipy import stats

import aldqr
from tests.oracles import only_warning

QS = [0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97]
beyond_is_expected = pytest.mark.filterwarnings("ignore:.*There the centile is")


def children(n=400, seed=0):
    rng = np.random.default_rng(seed)
    age, z = rng.uniform(1, 10, n), rng.normal(size=n)
    weight = np.exp(2 + 0.15 * age + (0.1 + 0.01 * age) * z)
    return pd.DataFrame({"age": age, "weight": weight, "z": z}, [f"c{i}" for i in range(n)])


@pytest.fixture(scope="module")
def chart():
    return aldqr.quantreg("np.log(weight) ~ age", children()).fit_process(QS)


@beyond_is_expected
def test_it_recovers_the_true_centile_of_new_cases():
    process = aldqr.quantreg("np.log(weight) ~ age", children(20_000)).fit_process(QS)
    new = children(seed=1)
    assert_allclose(process.centile(new), stats.norm.cdf(new.z).clip(0.03, 0.97), atol=0.02)


@beyond_is_expected
def test_it_interpolates_among_rearranged_quantiles():
    process = aldqr.quantreg("weight ~ age", children(60)).fit_process(QS)
    new = children(seed=1).assign(age=lambda data: 3 * data.age - 12)
    assert len(process.crossings(new))
    rows = zip(new.weight, process.predict(new, rearrange=True).to_numpy(), strict=True)
    expected = stats.norm.cdf([np.interp(y, row, stats.norm.ppf(QS)) for y, row in rows])
    found = process.centile(exog=new)
    assert_allclose(found, expected)
    assert (found.name, list(found.index)) == ("centile", list(new.index))


def test_a_case_on_the_outermost_fit_is_not_beyond_it(chart):
    below, above = (chart[0.03].resid < 0).sum(), (chart[0.97].resid > 0).sum()
    with only_warning(aldqr.DataWarning, f"{below} below the fit at q=0.03 and {above} above"):
        found = chart.centile()
    assert (found.min(), found.max()) == (0.03, 0.97)
    assert (found[chart[0.25].resid == 0] == 0.25).all()


@beyond_is_expected
def test_every_way_to_give_the_response_agrees(chart):
    data, own = children(), chart.centile()
    logs = np.log(data.weight)
    for found in (
        chart.centile(data),
        chart.centile("weight", data),
        chart.centile("logs", data[["age"]].assign(logs=logs)),
        chart.centile(logs[::-1]),
        chart.centile(logs[::-1], data[["age"]]),
        chart.centile(logs.tolist(), data),
        chart.centile(logs, {"age": data.age.to_numpy()}),
        chart.centile(logs, chart.model.exog, transform=False),
    ):
        pd.testing.assert_series_equal(found, own)
    for found in (
        chart.centile(data.loc["c5"]),
        chart.centile(data.loc["c5"].to_dict()),
        chart.centile(logs["c5"], {"age": data.age["c5"]}),
        chart.centile(logs, data.loc[["c5"]]),
    ):
        assert found.item() == pytest.approx(own["c5"])


def test_one_case_may_have_several_responses(chart):
    quantiles = chart.predict({"age": 5}).iloc[0]
    assert_allclose(chart.centile(quantiles.tolist(), {"age": 5}), QS)
    assert chart.centile(quantiles, pd.DataFrame({"age": [5]})).index.tolist() == QS


def test_missing_values_give_nan_in_silence(chart):
    new = pd.DataFrame({"age": [5, np.nan, 5], "weight": pd.array([16, 16, None], "Int64")})
    assert chart.centile(new).isna().tolist() == [False, True, True]


def test_a_raw_response_for_a_logged_one_is_suspected(chart):
    with only_warning(aldqr.DataWarning, ["lies above the fit at q=0.97", "of np.log(weight)?"]):
        assert chart.centile(16, {"age": 5}).item() == 0.97
    assert 0.3 < chart.centile({"age": 5, "weight": 16}).item() < 0.7


@beyond_is_expected
@pytest.mark.parametrize("left", ["log(weight)", "I(weight / age**2)", "Q('the weight')"])
def test_responses_of_arithmetic_are_computed(left, engine):
    data = children(80).assign(**{"the weight": lambda data: log(data.weight)})
    process = aldqr.quantreg(f"{left} ~ age", data).fit_process([0.2, 0.5, 0.8])
    assert_allclose(process.centile(data[:9]), process.centile()[:9])


@pytest.mark.parametrize("left", ["center(weight)", "I(weight - weight.mean())"])
def test_a_response_that_learned_from_the_data_is_not_guessed(left):
    data = children(80)
    process = aldqr.quantreg(f"{left} ~ age", data).fit_process([0.01, 0.99])
    with pytest.raises(ValueError, match="as endog"):
        process.centile(data[:9])
    centred = data.weight - data.weight.mean()
    assert_allclose(process.centile(centred, data[:9]), process.centile()[:9])


@beyond_is_expected
def test_without_a_formula():
    data = children(80).assign(one=1.0)
    X = data[["one", "age"]]
    labelled = aldqr.ALDQuantReg(data.weight, X).fit_process(QS)
    plain = aldqr.ALDQuantReg(data.weight.to_numpy(), X.to_numpy()).fit_process(QS)
    assert isinstance(plain.centile(), np.ndarray)
    assert_allclose(plain.centile(data.weight.to_numpy(), X.to_numpy()), labelled.centile(data))
    with pytest.raises(ValueError, match="responses as endog"):
        plain.centile(exog=X.to_numpy())


@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
def test_a_count_that_equals_several_quantiles_gets_their_middle():
    data = pd.DataFrame({"y": np.repeat([0, 1, 2, 3, 4], [15, 5, 60, 5, 15])})
    model = aldqr.CountQuantReg.from_formula("y ~ 1", data)
    process = model.fit_process([0.1, 0.3, 0.6, 0.9], reps=4, rng=0)
    assert process.predict(data[:1]).iloc[0].tolist() == [0, 2, 2, 4]
    z = stats.norm.ppf(process.qs)
    expected = stats.norm.cdf([z[0], z[:2].mean(), z[1:3].mean(), z[2:].mean(), z[3]])
    assert_allclose(process.centile(pd.DataFrame({"y": range(5)})), expected)


def test_bad_input(chart):
    data = children()
    for call, message in (
        (lambda: chart.centile(data[["age"]]), "exog lacks 'weight'"),
        (lambda: chart.centile([1, 2, 3], data), "endog has 3 values for 400 rows"),
        (lambda: chart.centile(data.weight[:5], data), "endog has no value for rows c5"),
        (lambda: chart.centile(data.assign(weight="heavy")), "'weight' must be numeric"),
        (lambda: chart.centile(data[["age", "weight", "weight"]]), "several columns"),
        (lambda: chart.centile("wieght", data), "Did you mean 'weight'"),
        (lambda: chart.centile(data, exposure=2), "exposure does not apply"),
        (lambda: chart.model.fit_process([0.5]).centile(), "at least two quantiles"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("by_formula", [True, False])
def test_an_age_far_outside_the_data_is_warned_of(by_formula):
    data = children().assign(one=1.0, y=lambda data: np.log(data.weight))
    model = aldqr.ALDQuantReg(data.y, data[["one", "age"]])
    process = (aldqr.quantreg("y ~ np.sqrt(age)", data) if by_formula else model).fit_process(QS)
    new = pd.DataFrame({"one": 1.0, "age": [10.5, np.nan, 24]})
    new["y"] = process.predict(new, rearrange=True)[0.5]
    assert process.centile(new[:2])[0] == 0.5
    seen = f"'age' from {data.age.min():g} to {data.age.max():g}"
    with only_warning(aldqr.DataWarning, [seen, "1 of 3 cases (24)"]):
        assert process.centile(new)[2] == 0.5
