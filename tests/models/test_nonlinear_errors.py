"""A curve's standard errors: their formulas, their kinship with the linear model's, and doubts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.regression.quantile_regression import hall_sheather

from aldqr import ALDQuantReg, InferenceWarning, NonlinearQuantReg
from aldqr._inference.spread import local_density, spread_along
from tests.oracles import highs

RATE, TRUTH, Q = "y ~ top * x / (half + x)", {"top": 200.0, "half": 0.1}, 0.4


def rates(n=120, seed=0, reach=1.1, proportional=True, noise=0.1):
    rng = np.random.default_rng(seed)
    x = rng.uniform(reach / 50, reach, n)
    height = 200 * x / (0.1 + x)
    y = height + noise * (height if proportional else height.mean()) * rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": y, "unit": np.arange(n) // 4, "w": rng.integers(1, 4, n)})


def model_of(data, **options):
    return NonlinearQuantReg.from_formula(RATE, data, start=TRUTH, **options)


def jacobian(x, top, half):
    return np.column_stack([x / (half + x), -top * x / (half + x) ** 2])


def scores_of(rows, resid):
    """A case on the fit takes the side of its dual value."""
    psi, on_fit = np.where(resid == 0, 0, Q - (resid < 0)), resid == 0
    psi[on_fit] = Q - (np.linalg.solve(rows[on_fit].T, -psi @ rows) < 0)
    return rows * psi[:, None]


def sandwich(rows, density, meat):
    bread = np.linalg.inv(rows.T @ (rows * density[:, None]))
    return bread @ meat @ bread


@pytest.fixture(scope="module")
def by_hand():
    """Return the data, a fit, its Jacobian, and its residuals with exact zeros."""
    data = rates(proportional=False)
    results = model_of(data).fit(Q)
    resid = (data.y - results.params.top * data.x / (results.params.half + data.x)).to_numpy()
    return data, results, jacobian(data.x, *results.params), np.where(abs(resid) < 1e-8, 0, resid)


# The formulas


def test_the_window_sandwiches_follow_their_formulas(by_hand):
    data, results, rows, resid = by_hand
    n, spread = len(data), spread_along(results.fittedvalues.to_numpy(), resid, np.ones(len(data)))
    below = np.mean(resid < 0) + np.mean(resid == 0) / 2
    low, high = np.quantile(resid / spread, below + hall_sheather(n, Q) * np.array([-1, 1]))
    density = (low * spread <= resid) * (resid <= high * spread) / ((high - low) * spread)
    scores = scores_of(rows, resid)
    plain = results.get_robustcov_results("sandwich", widen=False).cov_params()
    assert_allclose(plain, sandwich(rows, density, scores.T @ scores), rtol=1e-8)
    sums = pd.DataFrame(scores).groupby(data.unit).sum().to_numpy()
    clustered = results.get_robustcov_results("cluster", groups="unit", widen=False).cov_params()
    assert_allclose(clustered, sandwich(rows, density, sums.T @ sums), rtol=1e-8)
    lagged = scores[1:].T @ scores[:-1] / 2
    serial = results.get_robustcov_results("HAC", maxlags=1, widen=False).cov_params()
    assert_allclose(serial, sandwich(rows, density, scores.T @ scores + lagged + lagged.T), 1e-8)


def test_nid_takes_its_quotients_from_the_jacobian_and_a_constant(by_hand):
    _, results, rows, resid = by_hand
    wider, h = np.column_stack([rows, np.ones(len(rows))]), hall_sheather(len(rows), Q)
    gap = wider @ (highs(wider, resid, Q + h) - highs(wider, resid, Q - h))
    expected = sandwich(rows, 2 * h / gap, Q * (1 - Q) * rows.T @ rows)
    assert_allclose(results.get_robustcov_results("nid", widen=False).cov_params(), expected, 1e-6)


def test_the_pooled_sandwiches_follow_their_formulas(by_hand):
    data, results, rows, resid = by_hand
    h = hall_sheather(len(rows), Q)
    width = min(data.y.std(ddof=0), stats.iqr(resid) / 1.34) * np.ptp(
        stats.norm.ppf([Q - h, Q + h])
    )
    density = np.full(len(rows), np.mean(0.75 * np.maximum(1 - (resid / width) ** 2, 0)) / width)
    expected = sandwich(rows, density, Q * (1 - Q) * rows.T @ rows)
    assert_allclose(results.get_robustcov_results("iid").cov_params(), expected, rtol=1e-8)
    scores = scores_of(rows, resid)
    expected = sandwich(rows, density, scores.T @ scores)
    assert_allclose(results.get_robustcov_results("robust").cov_params(), expected, rtol=1e-8)


def test_the_empirical_information_follows_its_formula(by_hand):
    _, results, rows, resid = by_hand
    psi, on_fit = np.where(resid == 0, 0, Q - (resid < 0)), rows[resid == 0]
    scale = np.mean(psi * resid)
    scores = np.column_stack([rows * psi[:, None], psi * resid / scale - 1]) / scale
    information = len(rows) * np.cov(scores.T, ddof=0)
    information[:2, :2] += Q * (1 - Q) * on_fit.T @ on_fit / scale**2
    found = results.get_robustcov_results("empirical").cov_params()
    assert_allclose(found, np.linalg.inv(information)[:2, :2], rtol=1e-8)


def test_replicates_are_refits():
    data = rates(40)
    replicates = np.random.default_rng(1).exponential(size=(40, 5))
    replicates *= (data.w / replicates.mean(axis=1)).to_numpy()[:, None]
    options = {"replicate_weights": replicates, "scale": 0.25}
    results = model_of(data, sampling_weights="w").fit(Q, cov_type="replicate", cov_kwds=options)
    refits = [model_of(data, weights=w).fit(Q, cov_type="empirical").params for w in replicates.T]
    assert_allclose(results.cov_params(), np.cov(np.transpose(refits)), rtol=1e-6)


# The window


def test_the_window_finds_a_density_that_falls_a_hundredfold():
    rng = np.random.default_rng(0)
    height = np.geomspace(1, 100, 20_000)
    resid = height * (rng.normal(size=len(height)) - stats.norm.ppf(0.8))
    found = local_density(height, resid, np.ones(len(height)), 0.05)
    ratio = found * height / stats.norm.pdf(stats.norm.ppf(0.8))
    assert_allclose(ratio.reshape(4, -1).mean(axis=1), 1, atol=0.13)  # three standard errors


@pytest.mark.parametrize("cov_type", ["sandwich", "nid"])
def test_frequencies_are_copies_in_any_order(cov_type):
    data = rates(60)
    copies = data.loc[data.index.repeat(data.w)].sample(frac=1, random_state=0)
    counted, copied = model_of(data, freq_weights="w"), model_of(copies)
    assert_allclose(counted.fit(Q, cov_type=cov_type).bse, copied.fit(Q, cov_type=cov_type).bse)


def test_zero_doses_that_give_zero_are_no_ties():
    data = rates(200)
    blanks = pd.concat([data, pd.DataFrame({"x": np.zeros(50), "y": 0.0})], ignore_index=True)
    # Only the bandwidth, which follows the number of cases, tells the two apart.
    assert_allclose(model_of(blanks).fit(Q).bse, model_of(data).fit(Q).bse, rtol=0.1)


@pytest.mark.thorough
@pytest.mark.parametrize(("cov_type", "proportional"), [("sandwich", True), ("nid", False)])
def test_errors_approach_the_true_ones(cov_type, proportional):
    """These are the designs in which one window, and the Jacobian's own quotients, are far off."""
    rng, x = np.random.default_rng(0), np.linspace(15, 90, 4_000)
    share = 1 / (1 + np.exp((50 - x) / 8))
    slope, spread = 20 * share * (1 - share) / 8, 2 * (share if proportional else 0.5 + 0 * x)
    rows = np.column_stack([share, -slope, slope * (50 - x) / 8])
    expected = np.sqrt(sandwich(rows, stats.norm.pdf(0) / spread, rows.T @ rows / 4).diagonal())
    formula, start = "y ~ a / (1 + exp((b - x) / c))", {"a": 20, "b": 50, "c": 8}
    found = [
        NonlinearQuantReg.from_formula(formula, {"x": x, "y": y}, start=start)
        .fit(cov_type=cov_type)
        .bse
        for y in 20 * share + spread * rng.normal(size=(20, len(x)))
    ]
    assert_allclose(np.mean(found, axis=0), expected, rtol=0.07)


# A linear formula

KINDS = {
    "empirical": {},
    "nid": {},
    "robust": {},
    "iid": {},
    "cluster": {"groups": "unit"},
    "HAC": {"maxlags": 2},
    "bootstrap": {"reps": 8, "rng": 1},
    "replicate": {"scale": 0.2},
}


@pytest.mark.parametrize(
    "weighting",
    [
        None,
        *(
            pytest.param(name, marks=pytest.mark.thorough)
            for name in ("weights", "freq_weights", "sampling_weights")
        ),
    ],
)
@pytest.mark.parametrize(("curve", "line"), [("a + b * x", "x"), ("a * x + b * x**2", None)])
def test_a_linear_formula_has_the_linear_models_errors(curve, line, weighting):
    data, line = rates(80), line or "0 + x + I(x**2)"
    given = {weighting: "w"} if weighting else {}
    linear = ALDQuantReg.from_formula(f"y ~ {line}", data, **given).fit(0.37)
    model = NonlinearQuantReg.from_formula(f"y ~ {curve}", data, start={"a": 1, "b": 1}, **given)
    results, compared = model.fit(0.37), 0
    replicates = np.random.default_rng(1).exponential(size=(80, 6))
    replicates /= replicates.mean(axis=1, keepdims=True)
    if weighting in ("freq_weights", "sampling_weights"):
        replicates *= data.w.to_numpy()[:, None]
    for kind, options in KINDS.items():
        more = {"replicate_weights": replicates} if kind == "replicate" else {}
        try:
            expected = linear.get_robustcov_results(kind, **options, **more)
        except ValueError:  # not with these weights
            with pytest.raises(ValueError, match=weighting):
                results.get_robustcov_results(kind, **options, **more)
            continue
        found = results.get_robustcov_results(kind, **options, **more)
        assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-7, err_msg=kind)
        compared += 1
    assert compared >= 4


# Doubts


def test_the_bend_is_the_marginal_curvature(by_hand):
    data, results, rows, _ = by_hand
    (top, half), x, cov = results.params, data.x.to_numpy(), results.cov_params().to_numpy()
    expected = []
    for j, (up, along) in enumerate(2 * cov / results.bse.to_numpy()[:, None]):
        second = -up * along * x / (half + x) ** 2 + along**2 * top * x / (half + x) ** 3
        expected.append(abs(np.linalg.lstsq(rows, second, rcond=None)[0][j]) / results.bse.iloc[j])
    bend = results._fitted.equations.bend
    found = bend.displacements(results.bse.to_numpy(), np.linalg.cholesky(cov))
    assert_allclose(found, expected, rtol=0.01)


def test_data_far_below_saturation_are_doubted_and_the_advice_works():
    low = rates(100, reach=0.02, proportional=False)
    with pytest.warns(InferenceWarning, match="determine 'top', 'half' only weakly"):
        model_of(low).fit()
    model_of(pd.concat([low, rates(20, seed=1)])).fit()
    known = NonlinearQuantReg.from_formula("y ~ 200 * x / (half + x)", low, start={"half": 1}).fit()
    assert abs(known.params.half - 0.1) < 2 * known.bse.half < 0.01


def test_weights_settle_a_power_law_that_its_largest_cases_decide():
    rng, formula, start = np.random.default_rng(27), "y ~ a * x**b", {"a": 2, "b": 2}
    x = rng.lognormal(0, 0.5, 200)
    data = {"x": x, "y": 2 * x**2.5 * rng.lognormal(0, 0.25, 200)}
    with pytest.warns(InferenceWarning, match="weights of one over the fitted values"):
        plain = NonlinearQuantReg.from_formula(formula, data, start=start).fit(0.9)
    weights = 1 / plain.fittedvalues
    weighted = NonlinearQuantReg.from_formula(formula, data, start=start, weights=weights).fit(0.9)
    assert abs(weighted.params.b - 2.5) < 2 * weighted.bse.b < plain.bse.b


def test_the_bend_is_probed_within_the_bounds():
    data, seen = rates(), []

    def rate(x, top, half):
        seen.append(half)
        return top * x / (half + x)

    least = model_of(data).fit().params.half - 1e-4
    bounds = {"half": (least, None)}
    NonlinearQuantReg(data.y, data.x, rate, start={"top": 200, "half": 1}, bounds=bounds).fit()
    assert min(seen) >= least


@pytest.mark.parametrize("cov_type", ["iid", "robust"])
def test_one_density_is_doubted_where_the_spread_grows(cov_type):
    x = np.linspace(0, 4, 200)
    data = {"x": x, "y": np.exp(x + 0.1 * np.random.default_rng(0).normal(size=200))}
    model = NonlinearQuantReg.from_formula("y ~ a * exp(b * x)", data, start={"a": 1, "b": 1})
    with pytest.warns(InferenceWarning, match='spread changes.*Use cov_type="sandwich"'):
        pooled = model.fit(cov_type=cov_type).bse
    rows, density = np.column_stack([np.exp(x), x * np.exp(x)]), stats.norm.pdf(0) / np.exp(x) / 0.1
    true = np.sqrt(sandwich(rows, density, rows.T @ rows / 4).diagonal())
    assert (np.abs(np.log(model.fit().bse / true)) < np.log(true / pooled)).all()


def test_a_case_that_carries_a_coefficient_gets_advice_for_curves():
    data = rates(40)
    alone = pd.concat([data[data.x > 0.7], data.head(1).assign(x=0.1, y=100.0)])
    with pytest.warns(InferenceWarning, match="carries the estimate of 'half'.*More cases on that"):
        model_of(alone).fit()
    model_of(pd.concat([alone, rates(10, seed=1, reach=0.2)])).fit()


@pytest.mark.thorough
def test_resamples_that_drift_off_are_told_and_bounds_keep_them():
    data, options = rates(100, seed=3, reach=0.015, proportional=False), {"reps": 40, "rng": 0}
    with pytest.warns(InferenceWarning, match="of 40 resamples have no minimum"):
        model_of(data).fit(cov_type="bootstrap", cov_kwds=options)
    with pytest.warns(InferenceWarning, match="only weakly") as caught:
        model_of(data, bounds={"half": (0, 1)}).fit(cov_type="bootstrap", cov_kwds=options)
    assert "resamples" not in str(caught[0].message)


def test_the_others_errors_allow_for_a_coefficient_on_its_bound():
    data = rates()
    free = model_of(data).fit()
    bounds = {"half": (free.params.half + 1e-5, None)}
    start = {"top": 200, "half": 1}
    with pytest.warns(InferenceWarning, match="A bound holds 'half'"):
        held = NonlinearQuantReg.from_formula(RATE, data, start=start, bounds=bounds).fit()
    assert np.isnan(held.bse.half)
    assert held.bse.top == pytest.approx(free.bse.top, rel=0.05)
