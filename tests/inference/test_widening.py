"""Sandwiches are held against the score around the fit, and widened where they are too narrow."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import poisson

import aldqr
from aldqr import ALDQuantReg, InferenceWarning
from aldqr._inference.surroundings import Surroundings
from tests.oracles import only_warning, thorough, words

AS_IS = {"widen": False}
quietly = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")


def opinion(res, reach=np.inf):
    equations = res._fitted.equations
    first = equations.design.params_to_whitened @ equations.bread().matrix
    return equations.surroundings(equations.meat([equations]), reach).opinion(first)


def curved(seed, n=1_000, origin=0.0):
    """Return a line's design for a response that bends, which "nid" does not allow for."""
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 0.6, n)
    return x**3 + 0.2 * rng.normal(size=n), np.column_stack([np.ones(n), origin + x])


def unequal_units(seed, spread, units=100, rows=20):
    rng, unit = np.random.default_rng(seed), np.arange(units).repeat(rows)
    x, noise = rng.lognormal(0, spread, units)[unit] * rng.normal(size=(2, len(unit)))
    return ALDQuantReg(x + noise + rng.normal(size=units)[unit], x, absorb=unit)


def covers(res, truth, column=-1):
    low, high = np.asarray(res.conf_int())[column]
    return low <= truth <= high


@pytest.mark.parametrize("q", [0.5, 0.9])
def test_the_steps_of_one_quantile_reach_its_order_statistics(q):
    y = np.sort(np.random.default_rng(0).exponential(size=10_001))
    res = ALDQuantReg(y, np.ones((len(y), 1))).fit(q, cov_type="nid")
    ranks = y.searchsorted(res.params[0]) + np.array([-2, 2]) * (len(y) * q * (1 - q)) ** 0.5
    assert_allclose(opinion(res).stepped, np.ptp(y[ranks.round().astype(int)]) / 4, rtol=0.05)


def test_the_smoothed_error_is_that_of_the_true_density():
    y = np.random.default_rng(0).normal(size=200_000)
    res = ALDQuantReg(y, np.ones((len(y), 1))).fit(cov_type="nid")
    assert_allclose(opinion(res).smoothed, (np.pi / 2 / len(y)) ** 0.5, rtol=0.06)


@quietly
def test_the_cases_near_the_fit_say_what_all_do():
    res = ALDQuantReg(*curved(0, 20_000)).fit(cov_type="nid")
    whole = opinion(res)
    near = opinion(res, whole.reach)
    assert_allclose([near.smoothed, near.stepped], [whole.smoothed, whole.stepped], rtol=0.02)
    assert res._fitted.equations.surroundings(np.eye(2), whole.reach).rows.shape[0] < 10_000


@quietly
@pytest.mark.thorough
def test_a_line_through_a_curve_is_covered_only_after_widening():
    truth = ALDQuantReg(*curved(1_000, 400_000)).fit().params[1]
    fits = [ALDQuantReg(*curved(seed)).fit(cov_type="nid") for seed in range(150)]
    assert np.mean([covers(res.get_robustcov_results(**AS_IS), truth) for res in fits]) < 0.8
    assert np.mean([covers(res, truth) for res in fits]) > 0.9


def test_the_summary_tells_and_the_formula_can_be_had():
    res = ALDQuantReg(*curved(0)).fit(cov_type="nid")
    with only_warning(InferenceWarning, ["probably too small", "Leave out widen=False"]):
        plain = res.get_robustcov_results("nid", **AS_IS)
    assert (res.bse >= plain.bse).all()
    assert f"{max(res.bse / plain.bse):.1f} times the plain" in words(res.summary())
    assert "misjudges" not in words(plain.summary())
    assert "errors at q=0.5 come from" in words(
        res.model.fit_process([0.5], cov_type="nid").summary()
    )
    with pytest.raises(ValueError, match="widen must be True or False"):
        res.get_robustcov_results("nid", widen="no")
    with pytest.raises(ValueError, match="no option 'widen'"):
        res.get_robustcov_results("iid", **AS_IS)


def test_widening_keeps_the_cancellation_between_collinear_columns():
    errors = []
    for origin in (0.0, 1e4):
        res = ALDQuantReg(*curved(0, origin=origin)).fit(cov_type="nid")
        errors.append(res.get_prediction([[1, origin + 0.7], [1, origin + 3]]).se)
    assert_allclose(*errors, rtol=0.3)


@pytest.mark.parametrize("design", ["nid", "cluster", *thorough("absorbed", "censored")])
def test_tidy_samples_keep_their_errors(design):
    kept, unit = 0, np.arange(600) // 10
    for seed in range(20):
        x, y = np.random.default_rng(seed).normal(size=(2, 600))
        X, options = (
            np.column_stack([np.ones(600), x]),
            {"groups": unit} if design == "cluster" else {},
        )
        model = ALDQuantReg(x + y, X)
        if design == "absorbed":
            model = ALDQuantReg(x + y, x, absorb=unit)
        elif design == "censored":
            model = aldqr.CensoredQuantReg(np.maximum(x + y, -1), X, lower=-1)
        res = model.fit(0.75, cov_type="nid" if design == "nid" else None, cov_kwds=options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InferenceWarning)
            plain = res.get_robustcov_results(res.cov_type, **options, **AS_IS)
        kept += np.allclose(res.bse, plain.bse, rtol=1e-9)
    assert kept >= 18


@quietly
@pytest.mark.parametrize(
    ("spread", "samples"),
    [(2, 40), *(pytest.param(s, 300, marks=pytest.mark.thorough) for s in (1, 1.5))],
)
def test_units_of_very_different_sizes_are_covered(spread, samples):
    fits = [unequal_units(seed, spread).fit() for seed in range(samples)]
    assert np.mean([covers(res, 1) for res in fits]) >= 0.92


def test_errors_that_had_collapsed_are_called_rough_and_are_near_the_bootstraps():
    with only_warning(InferenceWarning, ["of 'x1' are rough", 'cov_type="bootstrap"']):
        res = unequal_units(8, 1.5).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)
        plain = res.get_robustcov_results("cluster", **AS_IS)
    resampled = res.get_robustcov_results("bootstrap", reps=60, rng=0)
    assert plain.bse < resampled.bse / 3
    assert resampled.bse / 2 < res.bse < 2.5 * resampled.bse
    assert_array_equal(res.params, plain.params)


@pytest.mark.thorough
def test_small_counts_just_past_a_fall_in_probability_are_covered():
    law = poisson(1.2 * np.exp([0, 0.45]))
    whole = law.ppf(0.9)
    truth = np.diff(np.log(whole + (0.9 - law.cdf(whole - 1)) / law.pmf(whole) - 0.9))[0]
    hits = []
    for seed in range(600):
        rng = np.random.default_rng(seed)
        X = np.column_stack([np.ones(1_000), rng.integers(2, size=1_000)])
        model = aldqr.CountQuantReg(rng.poisson(1.2 * np.exp(0.45 * X[:, 1])), X)
        hits.append(covers(model.fit(0.9, reps=5, rng=rng), truth))
    assert 0.92 <= np.mean(hits) <= 0.98


@quietly
def test_giants_that_pin_the_fit_do_not_blow_the_errors_up():
    ratios = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = rng.lognormal(0, 3, 60)
        model = ALDQuantReg(x * rng.lognormal(0, 0.3, 60), np.column_stack([x**0, x]))
        res = model.fit(cov_type="nid")
        assert (res.bse > (1 - 1e-9) * res.get_robustcov_results(**AS_IS).bse).all()
        ratios.append(res.bse[1] / res.get_robustcov_results("bootstrap", reps=50, rng=0).bse[1])
    assert np.median(ratios) < 2.5


@quietly
def test_the_unit_of_the_weights_does_not_decide_whether_to_widen():
    for seed in range(12):
        plain = unequal_units(seed, 0.8, units=30, rows=10)
        unit = np.arange(300) // 10
        small, large = (
            ALDQuantReg(plain.endog, plain.exog, absorb=unit, weights=np.full(300, size)).fit()
            for size in (1e-3, 1e3)
        )
        assert_allclose(small.bse, large.bse, rtol=1e-6)


@quietly
def test_nid_takes_steps_only_where_the_kernels_overrule_it(monkeypatch):
    taken, multiples = [], Surroundings._multiples
    monkeypatch.setattr(Surroundings, "_multiples", lambda *a: taken.append(1) or multiples(*a))
    y, X = curved(0)
    tidy = X[:, 1] + np.random.default_rng(1).normal(size=len(y))
    ALDQuantReg(tidy, X).fit(cov_type="nid")
    assert not taken
    assert ALDQuantReg(y, X).fit(cov_type="nid")._fitted.estimated.widened is not None
    assert taken
