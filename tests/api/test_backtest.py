"""The check of a model on new cases."""

import dask.dataframe as dd
import numpy as np
import pytest

import aldqr
from tests.api.test_check import sample
from tests.oracles import words

OLD, NEW = sample(800), sample(1000, seed=1)
FORMULA, QUICK = "y ~ u + x", {"rng": 0, "reps": 199}


def test_the_share_is_that_of_the_predictions_and_a_shift_is_no_variables_fault():
    res, shifted = aldqr.quantreg(FORMULA, OLD).fit(0.9), NEW.eval("y = y + 0.5")
    assert res.check_fit(data=NEW, **QUICK).pvalue > 0.05
    check = res.check_fit(data=shifted, **QUICK)
    first = check.table.iloc[0]
    assert first.share_below == pytest.approx((shifted.y < res.predict(shifted)).mean())
    assert (first.name, first.pvalue) == ("all cases", 1 / 200)
    assert "fit again with recent cases" in words(check.summary())


def test_a_new_bend_is_named():
    res = aldqr.quantreg(FORMULA, OLD).fit()
    assert res.check_fit(data=NEW.eval("y = y + 0.3 * (x**2 - 1)"), **QUICK).table.index[0] == "x"


def test_the_coefficients_error_is_no_miss():
    """A fit to few cases is off by far more than many new cases can resolve."""
    res, many = aldqr.quantreg(FORMULA, OLD[:40]).fit(), sample(20_000, seed=2)
    check = res.check_fit(data=many, **QUICK)
    assert abs(check.table.share_below["all cases"] - 0.5) > 5 * 0.5 / len(many) ** 0.5
    assert check.pvalue > 0.05


def test_every_way_to_give_the_cases_agrees():
    old, new = (each.assign(one=1.0, wage=np.exp(each.y)) for each in (OLD, NEW))
    columns = ["one", "u", "x"]
    logged = aldqr.quantreg("np.log(wage) ~ u + x", old).fit()
    named = aldqr.ALDQuantReg(old.y, old[columns]).fit()
    lazy = aldqr.quantreg(FORMULA, dd.from_pandas(old, 2)).fit()
    bare = aldqr.ALDQuantReg(old.y.to_numpy(), old[columns].to_numpy()).fit()
    expected = logged.check_fit(data=new, **QUICK).table.share_below.to_numpy()
    for res, data in (
        (logged, (new.y[::-1], new[["u", "x"]])),
        (logged, new.to_dict("list")),
        (named, (new.y, new)),
        (lazy, new),
        (bare, (new.y.to_numpy(), new[columns].to_numpy())),
    ):
        assert res.check_fit(data=data, **QUICK).table.share_below.tolist() == expected.tolist()


def test_incomplete_rows_are_left_out_and_counted():
    holed = NEW.assign(y=NEW.y.where(NEW.index >= 5), x=NEW.x.where(NEW.index < 997))
    res = aldqr.quantreg(FORMULA, OLD).fit()
    check = res.check_fit(data=holed, variables=NEW.z, **QUICK)
    assert check.table.equals(res.check_fit(data=NEW[5:997], variables="z", **QUICK).table)
    assert "leaves out 8 rows" in words(check.summary())


@pytest.mark.parametrize("kind", ["freq_weights", "sampling_weights"])
def test_new_cases_have_their_weights(kind):
    old, new = (each.assign(w=1 + 3 * (each.y > 3)) for each in (OLD, NEW))
    res = aldqr.quantreg(FORMULA, old, **{kind: "w"}).fit(cov_type="nid")
    table = res.check_fit(data=new, **QUICK).table
    share = np.average(new.y < res.predict(new), weights=new.w)
    assert table.share_below["all cases"] == pytest.approx(share)
    with pytest.raises(ValueError, match="add the column 'w' to data, or pass them as weights="):
        res.check_fit(data=NEW)
    res.remove_data()
    assert res.check_fit(data=NEW, weights=new.w, **QUICK).table.equals(table)


def test_new_cases_have_their_clusters():
    effects = np.random.default_rng(5).normal(0, 2, (2, 60))
    old, new = (
        each.assign(y=each.y + e[each.firm]) for each, e in zip((OLD, NEW), effects, strict=True)
    )
    res = aldqr.quantreg(FORMULA, old).fit(cov_kwds={"groups": "firm"})
    check = res.check_fit(data=new, **QUICK)
    assert "from 60 clusters" in words(check.summary())
    with pytest.raises(ValueError, match="all values of 'firm', or pass groups="):
        res.check_fit(data=new.drop(columns="firm"))
    given = res.check_fit(data=new.drop(columns="firm"), groups=new.firm, **QUICK)
    assert given.table.equals(check.table)


def test_new_clusters_are_nested_in_their_strata():
    old, new = (each.assign(psu=each.firm % 2, stratum=each.firm // 2) for each in (OLD, NEW))
    res = aldqr.quantreg(FORMULA, old).fit(cov_kwds={"groups": "psu", "strata": "stratum"})
    assert "from 60 clusters" in words(res.check_fit(data=new, **QUICK).summary())


def test_weights_that_two_columns_could_be_are_not_guessed():
    res = aldqr.quantreg(FORMULA, OLD.assign(w=OLD.u), sampling_weights="w").fit()
    with pytest.raises(ValueError, match="equal each of 'u', 'w', which differ"):
        res.check_fit(data=NEW.assign(w=1.0))
    assert res.check_fit(data=NEW.assign(w=1.0), weights="w", **QUICK).pvalue > 0.05


@pytest.mark.parametrize("has_data", [True, False])
def test_a_panels_backtest_does_not_depend_on_a_predictors_origin(has_data):
    def table(origin):
        old, new = (each.assign(u=each.u + origin) for each in (OLD, NEW.eval("y = y + 0.3")))
        res = aldqr.quantreg(FORMULA, old, absorb="firm").fit()
        if not has_data:
            res.remove_data()
        return res.check_fit(data=new, **QUICK).table.pvalue

    assert table(2000)["all cases"] == 1 / 200
    assert table(2000).equals(table(0))


def test_the_range_that_is_named_misses_by_more_than_the_rest():
    new = NEW.eval("y = y + 0.8 * (x < 0.7)")
    table = aldqr.quantreg(FORMULA, OLD).fit().check_fit(data=new, **QUICK).table
    assert table.share_below["x"] < table.share_below["all cases"] < 0.4


def test_an_arrays_response_is_not_looked_up_by_its_name():
    res = aldqr.ALDQuantReg(np.exp(OLD.y), OLD[["u", "x"]]).fit()
    with pytest.raises(ValueError, match=r"pass data=\(endog, exog\)"):
        res.check_fit(data=NEW)


def test_new_cases_beyond_a_limit_count_as_censored():
    res = aldqr.CensoredQuantReg.from_formula(FORMULA, OLD.assign(y=OLD.y.clip(1)), lower=1).fit()
    raw, clipped = (res.check_fit(data=d, **QUICK) for d in (NEW, NEW.assign(y=NEW.y.clip(1))))
    assert raw.table.equals(clipped.table)
    inside = res.predict(NEW) > 1
    share = (NEW.y < res.predict(NEW))[inside].mean()
    assert raw.table.share_below["all cases"] == pytest.approx(share)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"data": NEW.drop(columns="y")}, r"data lacks 'y'.*data=\(endog, exog\)"),
        ({"data": NEW.to_numpy()}, "one frame only for a model from a formula"),
        ({"data": NEW.assign(y=np.nan)}, "no row with a response"),
        ({"data": NEW.assign(y=np.inf)}, "infinite in rows 0, 1"),
        ({"data": dd.from_pandas(NEW, 2)}, "in memory"),
        ({"data": NEW, "weights": "u"}, "this fit has neither"),
    ],
)
def test_bad_data_are_named(options, match):
    with pytest.raises(ValueError, match=match):
        aldqr.quantreg(FORMULA, OLD).fit().check_fit(**options)


@pytest.mark.thorough
def test_true_models_fail_about_one_backtest_in_twenty():
    def rejects(rng):
        old, new = (sample(n, rng).eval("y = x + (0.2 + u) * z") for n in (500, 800))
        return aldqr.quantreg(FORMULA, old).fit(0.75).check_fit(data=new, reps=99, rng=0).pvalue

    pvalues = np.array([rejects(np.random.default_rng(seed)) for seed in range(400)])
    assert 0.02 <= (pvalues <= 0.05).mean() <= 0.08
