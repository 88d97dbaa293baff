"""What all models share, where a curve needs more: bounds, a domain, and no intercept."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import aldqr
from aldqr import NonlinearQuantReg
from tests.oracles import thorough, words

pytestmark = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")

DECAY, START = "y ~ low + size * exp(-rate * x)", {"low": 1, "size": 8, "rate": 1}
HILL, HILL_START = "y ~ top / (1 + (dose / half) ** slope)", {"top": 90, "half": 1, "slope": 1}
DOSES = [0, 0.001, 0.01, 0.1, 1, 10, 100]


def decay(x, low, size, rate):
    return low + size * np.exp(-rate * x)


def hill(x, top, half, slope):
    return top / (1 + (x / half) ** slope)


def decaying(seed=0, n=150):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 4, n)
    return pd.DataFrame({"x": x, "y": decay(x, 0, 10, 1) + rng.normal(size=n)})


def dosed(seed=0):
    dose = np.repeat(DOSES, 12)
    noise = np.random.default_rng(seed).normal(0, 5, len(dose))
    return pd.DataFrame({"dose": dose, "y": hill(dose, 100, 0.2, 0.9) + noise})


def curve(formula=DECAY, data=None, start=START, **options):
    data = decaying() if data is None else data
    return NonlinearQuantReg.from_formula(formula, data, start=start, **options)


@pytest.fixture(scope="module")
def free():
    return curve().fit_process([0.2, 0.5, 0.8])


@pytest.fixture(scope="module")
def bounded():
    """Only the lowest quantile is on the bound."""
    return curve(bounds={"low": (-0.5, np.inf)}).fit_process([0.2, 0.5, 0.8])


@pytest.fixture(scope="module")
def response():
    return curve(HILL, dosed(), HILL_START).fit_process([0.25, 0.75])


# Predictions


def test_a_predictions_error_is_that_of_the_delta_method(free):
    res, x = free[0.5], np.array([0.0, 1.5, 6.0])
    _, size, rate = res.params
    gradient = np.column_stack([np.ones(3), np.exp(-rate * x), -size * x * np.exp(-rate * x)])
    variance = np.diag(gradient @ res.cov_params().to_numpy() @ gradient.T)
    found = res.get_prediction({"x": x})
    assert_allclose([found.predicted, found.se], [decay(x, *res.params), np.sqrt(variance)])
    assert_allclose(res.get_distribution({"x": x}).ppf(0.5), found.predicted)


def test_a_case_outside_the_domain_gets_one_warning_and_a_missing_one_none(response):
    new = pd.DataFrame({"dose": [0, -1, np.nan], "y": 100.0}, index=["a", "b", "c"])
    for call in (
        response.predict,
        response.centile,
        response[0.25].predict,
        lambda new: response[0.25].get_prediction(new).se,
        lambda new: response.get_prediction(new).se.unstack(),
    ):
        with pytest.warns(aldqr.DataWarning, match="no finite value in row b,") as caught:
            found = pd.DataFrame(call(new))
        assert len(caught) == 1
        assert found.isna().any(axis=1).tolist() == [False, True, True]
        call(new.drop("b"))


@pytest.mark.thorough
def test_so_do_a_function_that_raises_and_a_part_that_the_data_never_saw():
    def strict(x, *params):
        if (x < 0).any():
            raise ValueError("negative time")
        return decay(x, *params)

    data = decaying()
    with pytest.warns(aldqr.DataWarning, match="strict raises ValueError.'negative time'"):
        NonlinearQuantReg(data.y, data.x, strict, start=[1, 8, 1]).fit().predict([-1, 1])
    res = curve(f"{DECAY} + late * (x > 9)", start=START | {"late": 1}).fit()
    with pytest.warns(aldqr.DataWarning, match="in row 1: they change with coefficients"):
        assert np.isnan(res.predict({"x": [1, 10]})).tolist() == [False, True]


@pytest.mark.thorough
def test_rearranging_leaves_a_quantile_without_a_value_in_its_place():
    data = decaying().assign(y=lambda d: 3 * np.sqrt(d.x + 1) + 0.3 * np.sin(50 * d.x))
    process = curve("y ~ a * sqrt(x + b)", data, {"a": 3, "b": 1}).fit_process([0.1, 0.9])
    with pytest.warns(aldqr.DataWarning, match="at q=0.1,"):
        found = process.predict({"x": [-process.params.b.mean()]}, rearrange=True)
    assert found.isna().to_numpy().tolist() == [[True, False]]


# Across quantiles


def test_equal_slopes_are_parallel_curves_or_the_named_coefficients(free):
    for terms, names in ((None, ["size", "rate"]), ("low", ["low"])):
        equal = [f"{name}[{q}] = {name}[0.5]" for name in names for q in (0.2, 0.8)]
        ours, theirs = free.test_equal_slopes(terms), free.wald_test(equal)
        assert_allclose([ours.fvalue, ours.df_num], [theirs.fvalue, len(equal)])


def test_a_curve_that_cannot_be_raised_needs_terms(response):
    with pytest.raises(ValueError, match=r"as in test_equal_slopes\('slope'\)"):
        response.test_equal_slopes()
    assert response.test_equal_slopes("slope").df_num == 1


@pytest.mark.parametrize(
    ("formula", "constant"), [("y ~ a * exp(b * x)", 0), ("y ~ a + b * x", 1), ("y ~ b*(x - a)", 1)]
)
def test_a_constant_is_not_judged_at_a_special_start(formula, constant):
    assert curve(formula, start={"a": 1, "b": 0}).k_constant == constant


@pytest.mark.parametrize("cov_type", [None, *thorough("empirical", "bootstrap")])
def test_a_bound_blanks_its_own_quantile_in_all_joint_inference(bounded, cov_type):
    if cov_type is not None:
        kwds = {"reps": 20, "rng": 0} if cov_type == "bootstrap" else None
        bounded = bounded.model.fit_process(bounded.qs, cov_type=cov_type, cov_kwds=kwds)
    slim, held = pickle.loads(pickle.dumps(bounded)), np.arange(9) == 0
    slim.remove_data()
    for process in (bounded, slim):
        assert (np.isnan(np.diag(process.cov_params())) == held).all()
        assert (process.conf_int(uniform=True).isna().all(axis=1) == held).all()
        assert np.isnan(process.t_test("low[0.2] = low[0.5]").pvalue)
        with pytest.warns(aldqr.InferenceWarning, match="leaves out 1 of 2 constraints"):
            test = process.test_equal_slopes("low")
        assert_allclose(test.fvalue, process.t_test("low[0.5] = low[0.8]").tvalue.item() ** 2)
        assert (process.get_prediction({"x": [0, 3]}).se > 0).all()


@pytest.mark.thorough
def test_undetermined_coefficients_are_so_across_quantiles_too(free):
    formula, start = DECAY.replace("size", "size * twice"), START | {"twice": 2}
    process = curve(formula, start=start).fit_process(free.qs)
    assert np.isnan(process.t_test("size[0.2] = size[0.5]").effect)
    assert np.isnan(np.diag(process.cov_params())).tolist() == [False, True, False, True] * 3
    assert_allclose(*(each.test_equal_slopes("rate").fvalue for each in (process, free)), rtol=1e-5)
    new = {"x": [1, 9]}
    assert_allclose(*(each.get_prediction(new).se for each in (process, free)), rtol=1e-5)


def test_a_factors_test_is_refused(free):
    with pytest.raises(ValueError, match="Compare them by name"):
        free[0.5].t_test_pairwise("size")


# Tables and plots


def test_a_papers_table_has_the_curve_as_written_and_no_advice():
    data = decaying().rename(columns={"x": "cases"})
    model = curve(DECAY.replace("* x", "* cases"), data, bounds={"low": (0.5, 9)})
    summary = model.fit_process([0.3]).summary()
    text = words(summary.as_latex())
    assert "rate $\\times$ cases)." in text
    assert "A bound holds low" in text
    assert "write it into the curve" in words(summary)
    assert "write it" not in text


@pytest.mark.thorough
def test_nor_has_it_the_advice_on_a_weak_coefficient():
    data = decaying().query("x < 1.5")
    summary = curve(data=data).fit_process([0.5]).summary()
    assert "Get data there" in words(summary)
    assert "only weakly" in words(summary.as_latex())
    assert "Get data there" not in words(summary.as_latex())


@pytest.mark.thorough
def test_a_process_says_where_it_is_not_verified():
    def noisy(x, *params):
        return decay(x, *params) + 1e-3 * np.sin(1e7 * (params[1] + params[2] * x))

    data = decaying()
    with pytest.warns(UserWarning, match="prevents a verified optimum"):
        process = NonlinearQuantReg(data.y, data.x, noisy, start=[1, 8, 2]).fit_process([0.3])
    assert "The optimum is not verified at q=0.3." in words(process.summary())


def test_a_curve_is_drawn_smoothly_over_decades_and_zero_with_its_band(response, plt):
    (ax,) = response.plot_fit("dose", alpha=0.1).axes
    (line,) = (each for each in ax.lines if each.get_label() == "q = 0.25")
    x, y = line.get_data()
    assert (ax.get_xscale(), x[0], x[-1]) == ("symlog", 0, 100)
    assert_allclose(y, hill(x, *response[0.25].params))
    assert np.abs(np.diff(y)).max() < 3
    limits = response[0.25].get_prediction({"dose": x}).conf_int(0.1)
    drawn = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(drawn), np.unique(limits))


@pytest.mark.thorough
def test_the_axis_is_logarithmic_only_where_that_helps(free, plt):
    data = dosed().query("dose > 0")
    process = NonlinearQuantReg(data.y, data.dose, hill, start=HILL_START).fit_process([0.5])
    assert process.plot_fit("dose").axes[0].get_xscale() == "log"
    assert free.plot_fit("x").axes[0].get_xscale() == "linear"


@pytest.mark.thorough
def test_a_linear_model_has_bands_too_and_a_latent_one_refuses(frame, plt):
    process = aldqr.quantreg("y ~ x", frame).fit_process([0.5])
    drawn = process.plot_fit("x", alpha=0.05).axes[0].collections[1].get_paths()[0].vertices
    assert_allclose(drawn[:, 1].min(), process.get_prediction().conf_int().min(axis=None))
    censored = aldqr.CensoredQuantReg.from_formula("y ~ x", frame, lower=frame.y.min())
    with pytest.raises(ValueError, match="Leave alpha out"):
        censored.fit_process([0.5]).plot_fit("x", alpha=0.05)


@pytest.mark.thorough
def test_each_coefficient_has_its_own_axis_and_a_bound_its_mark(bounded, plt):
    axes = bounded[0.5].plot_coefficients().axes
    drawn = [ax.collections[0].get_segments()[0][:, 0] for ax in axes]
    assert_allclose(drawn, bounded[0.5].conf_int())
    assert [text.get_text() for text in bounded.plot_coefficients().axes[0].texts] == [
        "no interval"
    ]
    hollow = [line for line in bounded.plot().axes[0].lines if line.get_mfc() == "white"]
    assert hollow[0].get_xydata().tolist() == [[0.2, -0.5]]


# The check of the model


def test_the_check_finds_a_wrong_shape_and_its_advice_mends_it(free):
    check = curve("y ~ size / (1 + rate * x)", start={"size": 8, "rate": 1}).fit().check_fit(rng=0)
    assert check.pvalue < 0.01
    assert "Try a curve of another shape in x" in words(check.summary())
    assert free[0.5].check_fit(reps=99, rng=0).pvalue > 0.05


def test_a_wrong_bound_is_a_miss():
    """A free coefficient would have taken all of it up."""
    check = curve(bounds={"low": (1, 9)}).fit().check_fit(reps=199, rng=0)
    assert check.table.pvalue["all cases"] < 0.01
    assert "widen the bounds of 'low'" in words(check.summary())


def saturating(rng, q):
    """At a dose of zero, the response and every curve are zero."""
    x = np.resize([0, 0.06, 0.11, 0.22, 0.56, 1.1], 120)
    return 20 * x / (0.1 + x) * (1 + 0.1 * (rng.normal(size=120) - stats.norm.ppf(q))), x


def on_its_bound(rng, q):
    x = rng.uniform(0, 4, 150)
    return decay(x, 0, 10, 1) + rng.normal(size=150) - stats.norm.ppf(q), x


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("draw", "func", "options"),
    [
        (saturating, lambda x, top, half: top * x / (half + x), {"start": [20, 0.1]}),
        (on_its_bound, decay, {"start": START, "bounds": {"low": (0, 9)}}),
    ],
)
def test_the_check_gives_true_curves_even_p_values(draw, func, options):
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(100):
        res = NonlinearQuantReg(*draw(rng, 0.6), func, **options).fit(0.6)
        checks = (res.check_fit(data=data, reps=99, rng=rng) for data in (None, draw(rng, 0.6)))
        pvalues.append([check.pvalue for check in checks])
    assert_allclose(np.mean(pvalues, axis=0), 0.5, atol=0.1)
    assert (np.mean(np.less_equal(pvalues, 0.05), axis=0) <= 0.11).all()


@pytest.mark.thorough
def test_a_process_opens_in_a_fresh_interpreter(bounded, tmp_path):
    bounded.save(tmp_path / "process.pickle")
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).predict({'x': [2]}))"
    command = [sys.executable, "-W", "error::UserWarning", "-c", code, tmp_path / "process.pickle"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert words(printed) == words(bounded.predict({"x": [2]}))
