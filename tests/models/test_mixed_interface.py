"""How the mixed model reads its data, predicts, reports and is saved, whatever it estimates."""

import pickle
import pickletools
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.regression.mixed_linear_model import MixedLM

import aldqr
from aldqr._base.warnings import DataWarning
from aldqr._inference.equations import TooLittleLeftError
from aldqr._models.mixed.model import MixedQuantReg

pytestmark = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")


def _visits():
    """Twelve children in no order, with 4 to 7 visits each."""
    rng = np.random.default_rng(3)
    child = rng.permutation(np.repeat(np.arange(12), [4, 5, 6, 7] * 3))
    n, u = len(child), rng.normal(size=(12, 2)) * [2, 0.7]
    age, x, noise = rng.uniform(1, 5, n), rng.normal(size=n), rng.normal(size=n) / 2
    columns = {"child": [f"c{i:02}" for i in child], "age": age, "x": x, "arm": child % 2}
    y = 3 + age - x + u[child, 0] + u[child, 1] * age + noise
    return pd.DataFrame(columns | {"y": y}, [f"r{i}" for i in range(n)])


DATA = _visits()
X = DATA[["age", "x"]].assign(const=1.0)
NEW = pd.DataFrame(
    {"age": [2.0, 3, 4], "x": [0.0, 1, -1], "child": ["c07", "c00", "c07"]}, [*"pqr"]
)


def build(formula="y ~ age + x", data=DATA, groups="child", **options):
    return MixedQuantReg.from_formula(formula, data, groups=groups, **options)


@cache
def fitted(re_formula=None):
    return build(re_formula=re_formula).fit()


@cache
def process():
    return build(re_formula="~age").fit_process([0.3, 0.7])


def by_hand(res, data, labels=None):
    """Predict from the public coefficients and effects of a fit with a slope in age."""
    found = res.params["Intercept"] + res.params["age"] * data.age + res.params["x"] * data.x
    if labels is None:
        return found
    u = np.array([res.random_effects[label] for label in labels])
    return found + u[:, 0] + u[:, 1] * data.age


def effects_design(model):
    return model._estimator.Z


# Reading


@pytest.mark.parametrize("text", [None, "1", "~age", "1 + age", "age", "0 + age", "~np.log(age)"])
def test_re_formula_is_read_as_mixedlm_reads_it(text, engine):
    ours = build(re_formula=text)._estimator
    theirs = MixedLM.from_formula("y ~ age + x", DATA, groups="child", re_formula=text)
    assert ours.effect_names == theirs.data.exog_re_names
    assert_allclose(ours.Z, theirs.exog_re)
    assert list(ours.grouping.levels) == list(theirs.group_labels)
    assert ours.schema.names[0] == "Intercept"


def test_effects_without_a_column_name_have_those_of_mixedlm():
    def names(model):
        return model._estimator.effect_names

    assert names(build(groups=DATA.child, re_formula="age")) == ["Group", "age"]
    assert names(MixedQuantReg(DATA.y, X, DATA.child)) == ["Group"]
    for Z in (X[["const", "age"]], X.age, X[["const", "age"]].to_numpy()):
        theirs = MixedLM(DATA.y, X, DATA.child, Z)
        assert names(MixedQuantReg(DATA.y, X, DATA.child, Z)) == theirs.data.exog_re_names


def test_gaps_and_subset_reach_both_formulas(engine):
    data = DATA.assign(dose=DATA.age**2)
    data.loc["r0", "dose"], data.loc["r1", "child"], data.loc["r2", "x"] = np.nan, None, np.nan
    model = build("y ~ center(x)", data, re_formula="center(dose)", subset=data.index != "r3")
    left = data[4:]
    assert list(model.data.row_labels) == list(left.index)
    assert_allclose(model.exog[:, 1], left.x - left.x.mean())
    assert_allclose(effects_design(model)[:, 1], left.dose - left.dose.mean())
    grouping = model._estimator.grouping
    assert list(grouping.levels[grouping.codes]) == list(left.child)
    for column, row in (("dose", "r0"), ("child", "r1")):
        with pytest.raises(ValueError, match=f"'{column}' has missing values .* in row {row}"):
            build(
                "y ~ 1",
                DATA.assign(dose=DATA.x).assign(**{column: data[column]}),
                re_formula="dose",
                missing="raise",
            )


def test_a_term_of_both_formulas_is_warned_of_once():
    with pytest.warns(DataWarning, match="is undefined in row") as caught:
        build("y ~ np.log(x + 2)", re_formula="np.log(x + 2)")
    assert len(caught) == 1


def test_gaps_in_arrays_follow_missing():
    z, groups = DATA.age.mask(DATA.index == "r0"), DATA.child.mask(DATA.index == "r1")
    with pytest.raises(ValueError, match=r"exog_re column 'age' has missing values .* row r0"):
        MixedQuantReg(DATA.y, X, DATA.child, z)
    with pytest.raises(ValueError, match=r"groups \('child'\) has missing values .* row r1"):
        MixedQuantReg(DATA.y, X, groups)
    with pytest.raises(ValueError, match="exog_re column 'age' is infinite"):
        MixedQuantReg(DATA.y, X, DATA.child, z.fillna(np.inf))
    model = MixedQuantReg(DATA.y, X, groups[::-1], z[::-1], missing="drop")
    assert_array_equal(effects_design(model)[:, 0], DATA.age[2:])


def test_the_users_columns_are_copied():
    z = DATA.age.to_numpy().copy()
    model = MixedQuantReg(DATA.y, X, DATA.child, z)
    z[:] = 0
    assert_array_equal(effects_design(model)[:, 0], DATA.age)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": None}, "groups must give each row's group.*ALDQuantReg"),
        ({"groups": 3}, "a column name or a label for each row"),
        ({"groups": "chlid"}, "groups='chlid' is not a column.*'child'"),
        ({"groups": np.zeros(len(DATA))}, "single group.*ALDQuantReg"),
        ({"groups": np.arange(len(DATA))}, "has one row"),
        ({"groups": ["child", "arm"]}, "groups has 2 factors"),
        ({"vc_formula": {"arm": "0 + C(arm)"}}, "vc_formula is not available"),
        ({"formula": "y ~ age + (1 | child)"}, r'pass groups="child"\.'),
        ({"formula": "y ~ age + (1 + age|child) + x"}, r'"child" and re_formula="~1 \+ age"'),
        ({"re_formula": "~ age | child"}, 'groups="child" and re_formula="~age"'),
        ({"re_formula": "y ~ age"}, 'no response. Write re_formula="~age"'),
        ({"re_formula": ["age"]}, "re_formula must be text"),
        ({"re_formula": "0"}, "re_formula has no columns"),
        ({"re_formula": "age + x"}, r"3 columns \('Intercept', 'age', 'x'\)"),
        ({"re_formula": "I(0 * age)"}, "is zero in every row"),
        ({"re_formula": "0 + age + I(age / 3)"}, "are collinear"),
        ({"re_formula": "arm"}, "'arm' varies within no group"),
        ({"re_formula": "0 + arm"}, "'arm' varies within no group"),
        ({"re_formula": "0 + I(age * (age > 2))"}, "No random effect reaches rows"),
        ({"data": DATA.groupby("child").head(2), "re_formula": "age"}, "more than two rows"),
        ({"formula": "y ~ x + C(child)"}, "nothing is left for the random effect 'child'"),
        ({"formula": "y ~ age:child", "re_formula": "age"}, "left for the random effect 'age'"),
        ({"formula": "y ~ child", "max_design_gb": 1e-7}, "pass it only as groups="),
        ({"sampling_weights": "age"}, "vary within child = 'c00'"),
        ({"data": dd.from_pandas(DATA, 2)}, "Only ALDQuantReg takes Dask data"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        build(**options)


@pytest.mark.parametrize("text", ["~age +", "~(age", "~."])
def test_a_fault_in_re_formula_shows_the_users_text(text, engine):
    with pytest.raises(ValueError, match=r"re_formula='~.*cannot be read") as caught:
        build(re_formula=text)
    assert "_ ~" not in str(caught.value)


def test_many_dummies_are_not_sent_to_absorb(recwarn):
    rows = np.arange(800)
    build("y ~ C(item)", pd.DataFrame({"y": np.cos(rows), "item": rows % 200, "child": rows // 2}))
    assert not recwarn


@pytest.mark.parametrize(
    ("cov_kwds", "message"),
    [
        ({"groups": DATA.x > 0}, "groups in cov_kwds split child = 'c01'"),
        ({"groups": ["arm", DATA.x > 0]}, "groups in cov_kwds split"),
        ({"strata": DATA.x > 0}, "strata in cov_kwds split"),
        ({"replicate_weights": np.exp(X), "scale": 1}, "replicate_weights .* vary within"),
    ],
)
def test_a_covariance_cannot_split_a_group(cov_kwds, message):
    with pytest.raises(ValueError, match=message):
        build().fit(cov_kwds=cov_kwds)


def test_lines_are_titled_as_a_typical_groups(plt):
    assert (
        process().plot_fit("age").axes[0].get_title().startswith("Lines for a typical group at x")
    )


def test_arrays_are_refused_likewise():
    with pytest.raises(ValueError, match="exog_vc is not available"):
        MixedQuantReg(DATA.y, X, DATA.child, exog_vc={})
    with pytest.raises(ValueError, match=r"exog_re has 3 columns \('age', 'x', 'const'\)"):
        MixedQuantReg(DATA.y, X, DATA.child, X)
    with pytest.raises(ValueError, match="use from_formula with re_formula"):
        MixedQuantReg(DATA.y, X, DATA.child, "~age")


def test_what_only_looks_wrong_is_accepted(engine):
    build("y ~ I((age > 4) | (x > 0))", re_formula="I(~(x > 0))")
    build(re_formula="I(age + 1e8)")
    build(sampling_weights=DATA.arm + 1)
    assert build(groups=np.arange(len(DATA)), freq_weights=DATA.arm + 1).nobs > len(DATA)


def test_a_refit_keeps_its_own_groups_or_has_too_little():
    state = fitted("~age")._fitted
    rest = (DATA.child != "c00").to_numpy()
    other, refit = state.estimator.refit(state.fit, 1.0 * rest)
    assert_array_equal(other.Z[:, 1], DATA.age[rest])
    assert list(other.random_effects(refit).index) == sorted(set(DATA.child[rest]))
    for kept, message in ((~rest, "single group"), (~DATA.child.duplicated(), "has one row")):
        with pytest.raises(TooLittleLeftError, match=message):
            state.estimator.refit(state.fit, 1.0 * np.asarray(kept))


# Predictions


def test_predictions_are_typical_unless_groups_are_given():
    res = fitted("~age")
    assert_allclose(res.predict(NEW), by_hand(res, NEW))
    assert_allclose(res.predict(), by_hand(res, DATA))
    assert_allclose(res.get_prediction(NEW).predicted, by_hand(res, NEW))
    known = by_hand(res, NEW, NEW.child)
    assert not np.allclose(known, by_hand(res, NEW))
    for groups in ("child", NEW.child[[*"qrp"]], NEW.child.to_numpy(), list(NEW.child)):
        pd.testing.assert_series_equal(res.predict(NEW, groups=groups), known, check_names=False)
    assert_allclose(res.predict(NEW.set_index("child"), groups="child"), known)
    assert_allclose(res.predict(NEW, groups="c03"), by_hand(res, NEW, ["c03"] * 3))
    assert_allclose(res.predict(groups="c03"), by_hand(res, DATA, ["c03"] * len(DATA)))
    design = NEW.assign(Intercept=1.0)[res.params.index].to_numpy()
    assert_allclose(res.predict(design, transform=False, groups=NEW.child), known)


def test_fitted_values_include_the_effects():
    res = fitted("~age")
    assert_allclose(res.fittedvalues, by_hand(res, DATA, DATA.child))
    assert_allclose(res.resid, DATA.y - by_hand(res, DATA, DATA.child), atol=1e-10)
    for groups in ("child", DATA.child[::-1], DATA.child.to_numpy()):
        assert_allclose(res.predict(groups=groups), res.fittedvalues)


def test_an_unseen_group_is_typical_and_a_missing_one_unknown():
    res = fitted("~age")
    with pytest.warns(DataWarning, match="no effect for child = 'new'.*typical") as caught:
        found = res.predict(NEW, groups=["c07", "new", None])
    assert len(caught) == 1
    expected = [by_hand(res, NEW, NEW.child).p, by_hand(res, NEW).q, np.nan]
    assert_allclose(found, expected)


def test_arrays_find_their_columns_in_exog_or_ask_for_them():
    codes = pd.factorize(DATA.child)[0]
    y, design = DATA.y.to_numpy(), X.to_numpy()
    res = MixedQuantReg(y, design, codes, design[:, [2, 0]]).fit()
    assert isinstance(res.cov_re, np.ndarray)
    assert_allclose(res.predict(design[:5], groups=codes[:5]), res.fittedvalues[:5])
    assert_allclose(res.predict(design[0], groups=0), res.fittedvalues[:1])
    Z = pd.DataFrame({"one": 1.0, "years": DATA.age - 3})
    res = MixedQuantReg(DATA.y, X, DATA.child, Z).fit()
    with pytest.raises(ValueError, match="pass exog_re with the columns 'one', 'years'"):
        res.predict(X[:5], groups=DATA.child)
    for given in (Z[:5].to_numpy(), Z.iloc[::-1, ::-1]):
        assert_allclose(res.predict(X[:5], groups=DATA.child, exog_re=given), res.fittedvalues[:5])
    for given in (Z.iloc[0], dict(Z.iloc[0])):
        one = res.predict(X.iloc[0], groups=DATA.child.iloc[0], exog_re=given)
        assert_allclose(one, res.fittedvalues[:1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": ["c00", "c01"]}, "one for each of 3 rows"),
        ({"groups": "child", "exog": NEW[["age", "x"]]}, "exog has no column 'child'"),
        ({"groups": "child", "exog_re": np.ones(3)}, "exog_re must have 3 rows, and the columns"),
        ({"exog_re": np.ones((3, 2))}, "Pass groups too"),
        ({"absorb": NEW.child}, "Pass the levels as groups"),
        ({"groups": "child", "exog": dd.from_pandas(NEW, 1)}, r"Call compute\(\)"),
    ],
)
def test_wrong_options_of_predict_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fitted("~age").predict(**{"exog": NEW} | options)


def test_a_process_predicts_and_places_within_groups():
    found = process().predict(NEW, groups="child")
    for q in process().qs:
        assert_allclose(found[q], by_hand(process()[q], NEW, NEW.child))
    # Halfway between the quantiles 0.3 and 0.7 is the median.
    assert_allclose(process().centile(found.mean(axis=1), NEW, groups="child"), 0.5)


def test_other_models_have_no_random_effects():
    model = aldqr.quantreg("y ~ age", DATA, absorb="child")
    res, both = model.fit(), model.fit_process([0.3, 0.7])
    assert res.cov_re.shape == (0, 0)
    assert res.random_effects == {}
    for call in (res.predict, both.predict, both.centile):
        for name in ("groups", "exog_re"):
            with pytest.raises(ValueError, match=f"{name} does not apply to ALDQuantReg"):
                call(exog=DATA, **{name: "child"})


# Results


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("text", "variances"), [(None, 1), ("~age", 3)])
def test_results_are_laid_out_as_those_of_mixedlm(text, variances):
    res = fitted(text)
    theirs = MixedLM.from_formula("y ~ age + x", DATA, groups="child", re_formula=text).fit()
    assert [*map(list, res.cov_re.axes)] == [*map(list, theirs.cov_re.axes)]
    assert res.random_effects is res.random_effects
    table, expected = (pd.DataFrame(each.random_effects).T for each in (res, theirs))
    assert [*map(list, table.axes)] == [*map(list, expected.axes)]
    assert table.corrwith(expected).min() > 0.8
    pd.testing.assert_frame_equal(pd.DataFrame(res.effects), table, check_names=False)
    assert res.aic == pytest.approx(-2 * res.llf + 2 * (3 + variances))
    assert res.bic == pytest.approx(-2 * res.llf + np.log(len(DATA)) * (3 + variances))


def test_editing_the_outputs_changes_no_prediction():
    res = pickle.loads(pickle.dumps(fitted("~age")))
    for output in (res.cov_re, res.effects["age"], res.random_effects["c07"]):
        output.iloc[0] = 99.0
    assert res.cov_re.equals(fitted("~age").cov_re)
    assert_allclose(res.fittedvalues, fitted("~age").fittedvalues)


def words(summary):
    return " ".join(str(summary).split())


def test_summaries_show_the_groups_and_their_spread():
    res = fitted("~age")
    (first, both), (_, second) = res.cov_re.to_numpy()
    for text in (words(res.summary()), words(res.summary2())):
        for fact in ("No. Groups: 12", "Min. group size: 4", "size: 5.5", "Max. group size: 7"):
            assert fact in text
        assert f"child effect {first:.4f} {first**0.5:.4f}" in text
        assert (
            f"age effect {second:.4f} {second**0.5:.4f} {both / (first * second) ** 0.5:.4f}"
            in text
        )
    assert "correlation" not in fitted().summary().tables[2].as_text()
    assert "Integral: exact No. Groups: 12 Min. group size: 4" in words(fitted().summary())
    assert "nodes No. Groups" in words(res.summary())
    rules = [line for line in str(fitted().summary2()).splitlines() if line[0] in "=-"]
    assert len(set(map(len, rules))) == 1


def test_a_process_shows_the_spread_at_each_quantile():
    summary, each = process().summary(), [process()[q].cov_re for q in process().qs]
    variances = " ".join(f"{cov.age.age:.4f}" for cov in each)
    correlations = (cov.age.child / np.sqrt(np.diag(cov).prod()) for cov in each)
    assert f"age variance {variances}" in words(summary)
    assert "Correlation of effects " + " ".join(f"{r:.4f}" for r in correlations) in words(summary)
    latex = summary.as_latex(rename={"child": "Child"})
    assert "Child random effects" in latex
    assert "fixed effects" not in latex
    assert "Child variance & " + f"{each[0].child.child:.4f}".replace(".", "&.") in latex
    assert "variance" not in summary.as_latex(stats=["groups"], notes=False)


def test_saved_results_apply_re_formula_without_their_data(engine):
    def halved(values):
        return values / 2

    res = build("y ~ x", re_formula="center(halved(age))", eval_env=1).fit()
    expected, text = res.fittedvalues[:5], str(res.summary())
    for slim in (False, True):
        if slim:
            res.remove_data()
        saved = pickle.dumps(res)
        names = [arg for _, arg, _ in pickletools.genops(saved) if isinstance(arg, str)]
        assert [s for s in names if s.startswith(("aldqr", "statsmodels"))] == ["aldqr._storage"]
        loaded = pickle.loads(saved)
        assert type(loaded.model) is MixedQuantReg
        assert_allclose(loaded.predict(DATA[:5], groups="child"), expected)
        assert str(loaded.summary()) == text
        if not slim:
            assert_allclose(loaded.resid, res.resid)
    assert b"r17" not in saved


def test_a_process_is_not_drawn_beside_pooled_least_squares():
    axes = [*process().plot().axes, *process().plot_fit("age").axes]
    assert not [line for ax in axes for line in ax.lines if line.get_label() == "OLS"]
