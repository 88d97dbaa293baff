"""What a censored model says of doubtful limits and hidden quantiles."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import aldqr
from aldqr import CensoredQuantReg

rng = np.random.default_rng(0)
X = np.column_stack([np.ones(300), rng.normal(size=300)])
LATENT = X @ [0.3, 1] + rng.normal(size=300)


def test_a_limit_known_only_where_it_binds():
    y = np.minimum(LATENT, 1)
    with pytest.raises(ValueError, match=r"upper is missing.*Every case needs its real limit"):
        CensoredQuantReg(y, X, upper=np.where(y == 1, 1, np.nan))
    with pytest.warns(aldqr.DataWarning, match="upper is finite only for the cases that are"):
        CensoredQuantReg(y, X, upper=np.where(y == 1, 1, np.inf))
    CensoredQuantReg(np.where(X[:, 1] > 0, y, LATENT), X, upper=np.where(X[:, 1] > 0, 1, np.inf))


def test_a_large_number_in_place_of_an_unknown_limit():
    y = np.minimum(LATENT, 1)
    with pytest.warns(aldqr.DataWarning, match="upper is 9999 for all uncensored.*its real limit"):
        CensoredQuantReg(y, X, upper=np.where(y == 1, 1, 9999))


@pytest.mark.parametrize(("name", "sign"), [("upper", 1), ("lower", -1)])
def test_one_of_several_limits_is_rounded_past_its_cases(name, sign):
    top = np.resize([1, np.log(2), np.inf], 300)
    y = sign * np.minimum(LATENT, top)
    with pytest.warns(aldqr.DataWarning, match=r"=-?0.7, but \d+ with that limit stop at -?0.693"):
        CensoredQuantReg(y, X, **{name: sign * top.round(1)})
    CensoredQuantReg(y, X, **{name: sign * top})


@pytest.mark.parametrize(
    ("top", "limits"),
    [
        (1, {"upper": 50_000}),
        (np.inf, {"upper": 50_000, "lower": -1}),
        (1, {"upper": np.e, "lower": -1}),
    ],
)
def test_a_limit_in_other_units(top, limits):
    with pytest.warns(aldqr.DataWarning, match="No case is censored at upper=.*transformation"):
        CensoredQuantReg(np.clip(LATENT, -1, top), X, **limits)


def test_a_second_limit_that_no_case_happens_to_reach_is_fine():
    CensoredQuantReg(np.maximum(LATENT, 0), X, lower=0, upper=10)


@pytest.mark.parametrize("limit", [0.1, 0.7])  # single precision rounds one up, the other down
@pytest.mark.parametrize("single", ["response", "limit"])
def test_single_precision_at_the_limit(limit, single):
    y = np.maximum(LATENT, limit)
    clean = CensoredQuantReg(y, X, lower=limit).fit(0.8)
    y, limit = (y.astype("f4"), limit) if single == "response" else (y, np.float32(limit))
    res = CensoredQuantReg(y, X, lower=limit).fit(0.8)
    assert res.history["censored"] == clean.history["censored"]
    assert_allclose([res.params, res.bse], [clean.params, clean.bse], rtol=1e-5)


def test_a_process_gives_each_quantile_its_own_count():
    process = CensoredQuantReg(np.maximum(LATENT, 0), X, lower=0).fit_process([0.5, 0.7, 0.9])
    first, second, third = ((X @ params > 1e-9).sum() for params in np.asarray(process.params))
    text = " ".join(str(process.summary()).split())
    assert f"In place of {first}, read {second} at q=0.7; {third} at q=0.9." in text


@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
@pytest.mark.parametrize(
    ("lower", "upper", "hidden"),
    [(0.7, np.inf, 0.2), pytest.param(-0.4, 0.5, 0.97, marks=pytest.mark.thorough)],
)
def test_a_hidden_quantile_names_those_that_work(lower, upper, hidden):
    y = np.clip(LATENT - X @ [0.3, 1], lower, upper)
    model = CensoredQuantReg(y, X, lower=lower, upper=upper)
    with pytest.raises(ValueError, match=f"hides the quantile q={hidden}") as error:
        model.fit_process([hidden, 0.55] if hidden > 0.5 else [hidden, 0.9])
    low, high = map(float, re.search(r"from ([\d.]+) to ([\d.]+) work", str(error.value)).groups())
    assert model.fit_process([low, round((low + high) * 10) / 20, high]).params.shape == (3, 2)
    with pytest.raises(ValueError, match="hides the quantile"):
        model.fit(round(low - 0.05, 2))


def test_a_level_that_is_always_censored_is_not_sent_to_another_quantile():
    y, level = np.maximum(LATENT[:60] - 0.8, 0), np.arange(60) < 20
    model = CensoredQuantReg(y * ~level, np.column_stack([np.ones(60), level]), lower=0)
    with pytest.raises(ValueError, match=r"for 'x1'.*No other q.*merge or drop those levels"):
        model.fit(0.9)


def test_the_bootstrap_blames_the_limit_and_not_a_factor():
    y = np.maximum(np.random.default_rng(1).normal(size=60), 0)
    res = CensoredQuantReg(y, X[:60, :1], lower=0).fit(0.51)
    with pytest.warns(aldqr.InferenceWarning, match="resamples had no case fitted inside"):
        res.get_robustcov_results("bootstrap", reps=10, rng=0)


def test_limits_of_new_cases_that_cross_or_have_no_effect():
    res = CensoredQuantReg(np.maximum(LATENT, 0), X, lower=0).fit(0.7)
    with pytest.raises(ValueError, match=r"lower is above upper in row 1\. Pass both"):
        res.predict(X[:2], upper=[1, -1])
    assert_allclose(res.predict(X, lower=-2, upper=-1), np.clip(X @ res.params, -2, -1))
    with pytest.warns(aldqr.DataWarning, match='no effect with which="latent"'):
        assert_allclose(res.predict(X, which="latent", upper=1), X @ res.params)
