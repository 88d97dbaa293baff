"""Diagnostics where the spread, or the weights, are far from even."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import aldqr
from tests.oracles import words

pytestmark = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
CURVE = "weight ~ bs(age, df=6)"


@pytest.fixture(scope="module")
def growth():
    rng = np.random.default_rng(0)
    age = np.append(rng.uniform(0, 2, 750), rng.exponential(7, 750).clip(0, 40) % 21)
    median = 3.5 + 7 * np.sqrt(age).clip(0, 1) + 2.8 * age
    noise = np.exp((0.1 + 0.006 * age) * rng.normal(size=1_500))
    return pd.DataFrame({"age": age, "weight": median * noise})


def headline(influence):
    case, shift = re.search(
        r"(\d+) +[a-z, ]*moves the fit \((\S+)", str(influence.summary())
    ).groups()
    return int(case), float(shift)


@pytest.mark.parametrize("cov_type", ["empirical", "nid"])
def test_a_growth_curves_shifts_are_told_in_a_sandwichs_errors(growth, cov_type):
    res = aldqr.quantreg(CURVE, growth).fit(0.97, cov_type=cov_type)
    influence = res.get_influence()
    case, shift = headline(influence)
    change = influence.delete(case).params - res.params
    covariance = res.get_robustcov_results("nid").cov_params()
    assert shift == pytest.approx((change @ np.linalg.solve(covariance, change)) ** 0.5, abs=0.05)
    assert (7 * influence.cooks_distance[0][case]) ** 0.5 > 10 * shift
    assert "No single case moves the fit by over" in words(influence.summary())
    across = res.model.fit_process([0.5, 0.97]).get_influence().summary()
    assert f"{shift:.1f} at q=0.97" in words(across)


def test_a_gross_outlier_does_not_hide_in_its_own_sandwich(growth):
    data = growth.copy()
    data.loc[5, "age"] = 3_000
    influence = aldqr.quantreg("weight ~ age", data).fit(0.5, cov_type="nid").get_influence()
    case, shift = headline(influence)
    assert (case, shift > 10) == (5, True)
    assert "Case 5 moves the fit on its own" in words(influence.summary())


def dominated(kind, weight, **options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.normal(size=80), "g": np.arange(80) // 8, "h": np.arange(80) % 16}
    )
    data = data.assign(y=2 + data.x + rng.normal(size=80), w=np.append(weight, np.ones(79)))
    return aldqr.quantreg("y ~ x", data, **{kind: "w"}, **options).fit()


@pytest.mark.parametrize("kind", ["sampling_weights", "freq_weights", "weights"])
@pytest.mark.parametrize("absorb", [None, "g"])
def test_one_dominant_weight_leaves_the_one_step_measures_finite(kind, absorb):
    res = dominated(kind, 10_000, absorb=absorb)
    for groups in (None, "h"):
        influence = res.get_influence(groups=groups)
        assert np.isfinite(influence.qd1).all()
        assert (influence.scale_one > 0).all()
        told = "Case 0 has 99% of the sampling weight" in words(influence.summary())
        assert told == (kind == "sampling_weights")


def test_the_light_cases_steps_are_then_those_of_repeated_rows():
    sampled, repeated = (
        dominated(kind, 10_000).get_influence() for kind in ("sampling_weights", "freq_weights")
    )
    assert_allclose(sampled.scale_one[1:], repeated.scale_one[1:])
