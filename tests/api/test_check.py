"""The check of a model's shape, on its own cases. `tests/contract` tries it on every model."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import aldqr
from tests.oracles import only_warning, words


def sample(n=1500, seed=0, bend=0.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "u": rng.uniform(0, 2, n),
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "kind": rng.choice(list("abcd"), n),
            "firm": np.arange(n) % 60,
        }
    )
    return data.assign(y=1 + data.u + data.x + bend * data.x**2 + rng.normal(size=n))


def checked(formula, data, q=0.75, **options):
    return aldqr.quantreg(formula, data).fit(q).check_fit(rng=0, reps=199, **options)


def test_a_bend_is_named_with_a_range_whose_share_can_be_counted():
    data = sample(bend=0.4)
    res = aldqr.quantreg("y ~ u + x + z", data).fit(0.75)
    check = res.check_fit(rng=0, reps=199)
    first = check.table.iloc[0]
    assert (first.name, check.pvalue, first.pvalue) == ("x", 1 / 200, 1 / 200)
    there = data.x.between(first.worst.left, first.worst.right)
    assert first.share_of_cases == pytest.approx(there.mean())
    assert (res.resid[there] < 0).mean() <= first.share_below <= (res.resid[there] <= 0).mean()
    assert f"{first.share_below:.1%} of the cases lie below the fit, not 75%" in words(
        check.summary()
    )
    assert "Where x is from" in repr(check)


def test_the_chance_of_a_split_is_that_of_the_exact_law():
    """With an intercept alone, the cases below the fit are a random subset: hypergeometric."""
    data = sample(400, seed=3).assign(side=lambda d: d.z > 0.5)
    res = aldqr.quantreg("y ~ 1", data).fit(0.5)
    below, there = res.resid.rank() <= 200, data.side
    law = stats.hypergeom(400, there.sum(), 200)
    gap = abs((below & there).sum() - law.mean())
    strict, lenient = (2 * law.sf(law.mean() + gap - more) for more in (0, 1))
    assert 0.02 < strict < 0.7
    assert strict < res.check_fit(variables="side", reps=20_000, rng=0).pvalue < lenient


@pytest.mark.parametrize(
    ("change", "formula", "variables", "blamed"),
    [
        (lambda d: 0.4 * d.x**2, "y ~ u + x", None, "x"),
        (lambda d: d.kind == "c", "y ~ u + x", ["kind", "x"], "kind"),
        (lambda d: 0.5 * d.z, "y ~ u + x", "z", "z"),
        (lambda d: 0.5 * d["class"], "y ~ u + x", {"class", "u"}, "class"),
        (lambda d: d.step == 2, "y ~ u + x + step", None, "step"),
        (lambda d: 0.4 * d["odd name"] ** 2, "y ~ u + x + Q('odd name')", None, "odd name"),
    ],
)
def test_the_advised_term_ends_the_miss(change, formula, variables, blamed):
    data = sample().assign(
        step=lambda d: d.firm % 4, **dict.fromkeys(("odd name", "class"), lambda d: d.z)
    )
    data["y"] += change(data)
    check = checked(formula, data, variables=variables)
    assert (check.table.index[0], check.pvalue) == (blamed, 1 / 200)
    advised = re.search(r"(cr\(.*'center'\)|C\(\w+\)|(?<=adding )\S+)", words(check.summary()))[0]
    if "in its place" in words(check.summary()):
        formula = formula.rpartition(" + ")[0]
    mended = aldqr.quantreg(f"{formula} + {advised}", data).fit(0.75)
    assert mended.check_fit(variables=variables, rng=0, reps=199).pvalue > 0.05


def test_the_wrong_scale_of_the_response_is_blamed_on_the_fitted_value():
    data = sample(3000).eval("y = exp((y + z) / 2)")
    check = checked("y ~ x + z + u", data)
    assert check.table.index[0] == "fitted value"
    assert "another scale for the response" in words(check.summary())
    assert checked("np.log(y) ~ x + z + u", data).pvalue > 0.05


def test_a_missing_intercept_is_a_miss_of_all_cases():
    check = checked("y ~ 0 + x + z", sample())
    assert check.table.index[0] == "all cases"
    assert "Give the model an intercept" in words(check.summary())
    assert "all cases" not in checked("y ~ x + z", sample()).table.index


def test_variables_are_those_before_any_spline_and_never_the_response():
    data = sample(300).assign(lagged=lambda d: d.y.shift())
    formula = "y ~ bs(x, df=4) + np.log(u) + I(u**2) + C(firm > 30) + I(z / u) + y.shift()"
    names = {"fitted value", "x", "u", "firm", "I(z / u)", "y.shift()"}
    table = checked(formula, data).table
    assert set(table.index) == names
    assert table.pvalue["y.shift()"] > 0.05
    for given in ("y", ["x", "y"], data.y):
        with pytest.raises(ValueError, match="'y', which is in the response"):
            checked("np.exp(y) ~ x", data, variables=given)


def test_the_callers_own_vector_is_a_variable():
    data = sample(300)
    outer = data.pop("x").to_numpy()  # noqa: F841
    check = aldqr.quantreg("y ~ outer", data).fit().check_fit(reps=19, rng=0)
    assert set(check.table.index) == {"fitted value", "outer"}


def test_variables_follow_the_rows_that_the_fit_kept_in_any_form():
    data = sample(600).eval("y = y + 0.3 * z").assign(x=lambda d: d.x.where(d.index % 7 > 0))
    res = aldqr.quantreg("y ~ u + x", data, subset=data.u > 0.3).fit()
    named = res.check_fit(variables="z", rng=0, reps=99).table
    assert named.index[0] == "z"
    for given in (
        ["z"],
        data.z[::-1],
        data[["z"]],
        {"z": data.z.to_numpy()},
        data.z.astype("Float64"),
    ):
        assert res.check_fit(variables=given, rng=0, reps=99).table.equals(named)


def test_arrays_are_checked_along_their_columns():
    data = sample(bend=0.4)
    X = np.column_stack([np.ones(len(data)), data.u, data.x])
    table = aldqr.ALDQuantReg(data.y.to_numpy(), X).fit().check_fit(rng=0, reps=99).table
    assert (table.index[0], len(table)) == ("x2", 3)


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"),
        lambda days: pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(days, "D"),
        lambda days: (pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).dt.to_period("D"),
        lambda days: (pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).dt.date,
        lambda days: pd.to_timedelta(days, "D"),
        lambda days: days.astype("Int64"),
        lambda days: days.astype(np.uint16),
        lambda days: np.exp(days / 20),
    ],
)
def test_any_ordered_type_gives_the_same_check(convert, plt):
    data = sample(400).assign(days=np.arange(400)).eval("y = y + (days > 300)")
    plain = checked("y ~ x", data, variables="days").table
    check = checked("y ~ x", data.assign(days=convert(data.days)), variables="days")
    assert check.table.drop(columns="worst").equals(plain.drop(columns="worst"))
    assert "Where days is from" in words(check.summary())
    assert len(check.plot(ax=plt.subplots()[1]).axes[0].lines) == 3


def test_missing_values_are_a_level_or_else_left_out():
    data = sample().assign(kind=lambda d: d.kind.where(d.kind != "a"))
    data = data.assign(y=data.y + data.kind.isna(), z=data.z.where(data.z > 0))
    table = checked("y ~ u + x", data, variables=["kind", "z"]).table
    assert table.worst["kind"] == "(missing)"
    assert table.worst["z"].left > 0
    assert "rows of z leave out" in words(checked("y ~ x", data, variables="z").summary())


def test_a_saturated_model_has_nothing_to_check():
    with only_warning(aldqr.InferenceWarning, "nothing to check"):
        check = checked("y ~ kind", sample(300))
    assert np.isnan(check.pvalue)
    assert "Nothing could be checked" in words(check.summary())
    with pytest.raises(ValueError, match="nothing to plot"):
        check.plot()
    assert checked("y ~ kind", sample(300), variables="x").pvalue == 1 / 200


def test_the_clusters_own_levels_are_not_mistaken_for_a_miss():
    data = sample().assign(firm=lambda d: d.firm.astype(str))
    data["y"] += np.random.default_rng(1).normal(size=60)[data.firm.astype(int)]
    res = aldqr.quantreg("y ~ u + x", data).fit()
    assert res.check_fit(variables="firm", rng=0, reps=99).pvalue == 0.01
    table = (
        res.get_robustcov_results("cluster", groups="firm").check_fit(variables="firm", rng=0).table
    )
    assert np.isnan(table.pvalue["firm"])


@pytest.mark.filterwarnings("ignore:.*clusters:aldqr.InferenceWarning")
def test_few_clusters_get_a_warning():
    res = aldqr.quantreg("y ~ u + x", sample(300)).fit(cov_kwds={"groups": "kind"})
    with only_warning(aldqr.InferenceWarning, "With 4 clusters the check can hardly"):
        res.check_fit(reps=19, rng=0)


@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
def test_ties_count_on_the_side_that_suits_the_model():
    """The median is 0 at every x, although the responses rise and fall with it."""
    rng, data = np.random.default_rng(0), sample(3000)
    data["y"] = np.round(0.25 * np.cos(2 * data.x) + rng.normal(0, 0.6, 3000))
    check = checked("y ~ x", data, q=0.5)
    assert check.pvalue > 0.5
    assert "tie with the fit" in words(check.summary())
    assert checked("y ~ x", data.eval("y = y + (abs(x) > 1.5)"), q=0.5).pvalue == 1 / 200


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_a_fit_that_hides_below_its_limit_where_the_cases_do_not_is_caught(side):
    data, sign = sample(), 1 if side == "lower" else -1
    data["y"] = sign * (np.where(data.x < -1.5, 2.0, 2 * data.x) + 0.5 * data.z).clip(0)
    res = aldqr.CensoredQuantReg.from_formula("y ~ x", data, **{side: 0}).fit()
    first = res.check_fit(rng=0, reps=99).table.iloc[0]
    assert (first.name, first.pvalue) == ("x", 0.01)
    assert (sign * res.predict({"x": [first.worst.right]}, which="latent") < 0).all()


def test_frequencies_give_the_shares_of_repeated_rows():
    data = sample(300, bend=0.4).assign(copies=np.arange(300) % 3 + 1)
    res = aldqr.quantreg("y ~ u + x", data, freq_weights="copies").fit(0.75)
    table = res.check_fit(rng=0, reps=2000).table
    rows = data.loc[data.index.repeat(data.copies)]
    other = aldqr.quantreg("y ~ u + x", rows).fit(0.75).check_fit(rng=0, reps=2000).table
    assert (table.index[0], table.worst["x"]) == ("x", other.worst["x"])
    assert_allclose(table.share_below["x"], other.share_below["x"], atol=5 / len(rows))
    assert_allclose(table.pvalue, other.pvalue[table.index], atol=0.08)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("options", "cov_kwds"),
    [
        ({}, None),
        ({"freq_weights": "copies"}, None),
        ({"sampling_weights": "copies"}, {"groups": "pair"}),
        ({"absorb": "pair", "weights": "copies"}, None),
    ],
)
def test_pooling_many_units_changes_no_p_value(options, cov_kwds, monkeypatch):
    data = sample(4_500, seed=1).assign(copies=np.arange(4_500) % 2 + 1, pair=np.arange(4_500) // 3)
    res = aldqr.quantreg("y ~ u + x", data, **options).fit(0.6, cov_kwds=cov_kwds)
    drawn = res.check_fit(variables=["u", "x", "z"], reps=3_000, rng=0).table.pvalue
    monkeypatch.setattr("aldqr._inference.check.chance.MANY_UNITS", 1_000)
    pooled = res.check_fit(variables=["u", "x", "z"], reps=3_000, rng=0).table.pvalue
    assert not pooled.equals(drawn)
    assert_allclose(pooled[drawn.index], drawn, atol=0.05)


@pytest.mark.parametrize("options", [{"sampling_weights": "w"}, {"absorb": "firm"}])
def test_a_small_level_with_no_case_beyond_the_fit_is_no_miss(options):
    """Of 20 cases, none lies above a true 95th percentile a third of the time."""
    data = sample(1200).assign(w=np.linspace(0.9, 1.1, 1200))
    res = aldqr.quantreg("y ~ u + x", data, **options).fit(0.95)
    rare = data.index.isin(data.index[res.resid < 0][:20])
    assert res.check_fit(variables={"rare": rare}, rng=0, reps=199).table.pvalue["rare"] > 0.1


def test_a_spread_that_follows_a_skewed_predictor_is_no_miss():
    def fit(rng):
        a = rng.lognormal(0, 1.2, 300)
        return aldqr.quantreg("y ~ a", {"a": a, "y": a * rng.normal(1, 1, 300)}).fit()

    assert rejected(fit, 60) <= 0.12


def test_a_panels_cases_count_by_their_precision_weights():
    """Counted alike, the rows of a short level are off q by an amount that follows its effect."""
    data = sample(9_000).assign(w=np.arange(9_000) % 2 + 1, unit=np.arange(9_000) // 3)
    res = aldqr.quantreg("y ~ u + x", data, absorb="unit", weights="w").fit(0.6)
    check = res.check_fit(rng=0, reps=99)
    assert check.pvalue > 0.05
    assert "Below overall: 60.0%" in words(check.summary())


def test_a_short_panels_miss_comes_with_its_doubt():
    data = sample(bend=0.5).assign(unit=np.arange(1500) // 5)
    with only_warning(aldqr.InferenceWarning, "With 5 rows in an average level"):
        check = aldqr.quantreg("y ~ u + x", data, absorb="unit").fit().check_fit(rng=0, reps=99)
    assert "The effects put 20% of the cases on the fit" in words(check.summary())


def test_too_few_cases_beyond_the_quantile_get_a_warning():
    with only_warning(aldqr.InferenceWarning, "under 5 cases expected beyond"):
        checked("y ~ x", sample(100), q=0.98)


def test_an_exposure_to_blame_gets_advice_that_works():
    rng, data = np.random.default_rng(0), sample().assign(years=lambda d: np.exp(d.z))
    data["visits"] = rng.poisson(20 * np.sqrt(data.years) * np.exp(0.2 * data.u))

    def check(formula):
        model = aldqr.CountQuantReg.from_formula(formula, data, exposure="years")
        return model.fit(reps=4, rng=0).check_fit(rng=0, reps=99)

    assert "Try np.log(years) as a predictor" in words(check("visits ~ u").summary())
    assert check("visits ~ u + np.log(years)").pvalue > 0.05


def test_the_plot_shows_the_table(plt):
    data = sample(bend=0.4).rename(columns={"kind": "$k_"})
    check = checked("y ~ u + x", data, variables=["x", "$k_"])
    figure = check.plot()
    figure.canvas.draw()
    assert [ax.get_xlabel().replace("\\", "") for ax in figure.axes] == list(check.table.index)
    level, _, marked = figure.axes[0].lines
    worst = check.table.iloc[0]
    assert list(level.get_ydata()) == [0.75, 0.75]
    assert all(x in worst.worst for x in marked.get_xdata())
    assert marked.get_ydata().mean() == pytest.approx(worst.share_below, abs=0.005)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"variables": "zz"}, "variables='zz' is not a column.*Did you mean 'z'"),
        ({"variables": ["x", "x"]}, "repeats a name"),
        ({"variables": np.ones(3)}, "variables has 3 values for 100 rows"),
        ({"variables": {"gone": np.full(100, np.nan)}}, "'gone', which is missing in every"),
        ({"reps": 5}, "reps must be an integer of at least 19"),
        ({"rng": -1}, "rng must be"),
        ({"groups": "firm"}, "get_robustcov_results"),
    ],
)
def test_bad_options_are_named(options, match):
    with pytest.raises(ValueError, match=match):
        aldqr.quantreg("y ~ x", sample(100)).fit().check_fit(**options)


def test_a_saved_check_opens_whole(plt):
    path = Path(__file__).parents[1] / "reference" / "saved_v4_check.pickle"
    check, table = pickle.loads(path.read_bytes())
    assert check.table.astype({"worst": str}).to_dict() == table
    assert "Try adding LBM" in words(check.summary())
    assert len(check.plot().axes) == 4


def rejected(make, count):
    checks = (make(np.random.default_rng(seed)).check_fit(reps=99, rng=0) for seed in range(count))
    return np.mean([check.pvalue <= 0.05 for check in checks])


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
@pytest.mark.parametrize("kind", ["spread", "sampling", "clusters", "absorb"])
def test_true_models_are_rejected_about_one_time_in_twenty(kind):
    def fit(rng):
        data = sample(480, rng).assign(w=rng.lognormal(0, 0.5, 480))
        if kind == "spread":
            return aldqr.quantreg("y ~ u + x", data.eval("y = x + (0.1 + u) * z")).fit(0.9)
        if kind == "sampling":
            return aldqr.quantreg("y ~ u + x", data, sampling_weights="w").fit(0.75)
        data[["y", "x"]] += (rng.normal(size=(60, 2)) @ [[1, 0], [1, 1]])[data.firm]
        model = aldqr.quantreg("y ~ u + x", data, absorb="firm" if kind == "absorb" else None)
        return model.fit(0.75, cov_kwds={"groups": "firm", "widen": False})

    assert 0.02 <= rejected(fit, 400) <= 0.08
