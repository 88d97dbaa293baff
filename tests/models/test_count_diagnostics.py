"""What deleting and resampling counts must get right beyond the contract: copies, and zeros."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import aldqr
from aldqr import CountQuantReg
from tests.contract.jittered import by_highs
from tests.oracles import only_warning, thorough, words


def discrete(n=90, seed=0):
    """Most rows have equals, which lie in other wards too."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.integers(3, size=n), "ward": rng.integers(7, size=n)})
    return data.assign(y=rng.poisson(np.exp(0.7 + 0.4 * data.x)), w=rng.uniform(0.5, 2, n))


def fit(data, q=0.5, formula="y ~ x", reps=3, **options):
    return CountQuantReg.from_formula(formula, data, **options).fit(q, reps=reps, rng=0)


def test_equal_rows_have_equal_shifts_in_any_order_and_as_a_table():
    data = discrete()
    shifts = fit(data).get_influence().dfbeta
    shuffled = fit(data.sample(frac=1, random_state=0)).get_influence().dfbeta
    assert_allclose(shuffled.sort_index(), shifts, atol=1e-12)
    by_kind = shifts.groupby([data.x, data.y])
    assert_array_equal(by_kind.min(), by_kind.max())
    table = data.groupby(["x", "y"]).size().rename("copies").reset_index()
    counted = fit(table, freq_weights="copies").get_influence()
    assert_allclose(counted.dfbeta, by_kind.first(), atol=1e-12)
    assert shifts.abs().max(axis=None) > 0.01


@pytest.mark.parametrize("seed", [0, *thorough(1, 2, 3)])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ C(x)"])  # whose medians are often not unique
def test_deleting_some_of_equal_rows_agrees_with_highs(formula, weights, seed):
    data = discrete(seed=seed)
    res = fit(data, formula=formula, sampling_weights=weights)
    base = data.w if weights else 1.0
    for groups, units in ((None, data.index), ("ward", data.ward)):
        influence = res.get_influence(groups=groups)
        for unit in range(3):
            expected = by_highs(res, base * (units != unit))
            assert_allclose(influence.params_not_obsi.loc[unit], expected, atol=1e-9)
            assert_allclose(influence.delete(unit).params, expected, atol=1e-9)


def test_a_table_with_more_copies_than_jitters_loses_a_group():
    table = discrete().groupby(["x", "y", "ward"]).size().mul(1_000).rename("copies").reset_index()
    influence = fit(table, freq_weights="copies", reps=1).get_influence(groups="ward")
    assert_allclose(influence.params_not_obsi.loc[2], influence.delete(2).params, atol=1e-9)
    assert influence.dfbeta.loc[2].abs().max() > 1e-3


def test_a_case_that_says_nothing_shifts_nothing():
    """With fresh jitters, the fit would move by their noise."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.poisson(3, 80), "x": rng.uniform(1, 2, 80)})
    data.loc[0] = 0, 0.0
    res = fit(data, formula="y ~ 0 + x")
    assert_allclose(res.get_influence().delete(0).params, res.params, rtol=1e-12)
    assert abs(fit(data[1:], formula="y ~ 0 + x").params.x - res.params.x) > 1e-4


def test_the_loss_without_a_case_whose_own_prediction_then_overflows():
    data = discrete()
    data.loc[0, ["x", "y"]] = 9_000, 2
    with pytest.warns(aldqr.InferenceWarning, match="One case carries"):
        influence = fit(data).get_influence()
    assert influence.scale_not_obsi[0] == pytest.approx(influence.delete(0).scale)
    assert influence.flagged().index[0] == 0


def test_a_deletions_model_draws_its_own_noise_and_lets_go_of_the_first():
    data = discrete(3_000)
    deleted = fit(data).get_influence().delete([0, 1])
    assert_array_equal(deleted.model.fit(reps=3, rng=0).params, fit(data[2:]).params)
    deleted.remove_data()
    assert len(pickle.dumps(deleted)) < 8_000


@pytest.mark.parametrize("version", [3, 4, *thorough(2)])
def test_saved_fits_are_diagnosed_with_their_own_jitters(version, ais):
    """The fixture of format 3 is from before equal rows were merged, like that of format 2."""
    path = Path(__file__).parents[1] / "reference" / f"saved_v{version}_more.pickle"
    res = pickle.loads(path.read_bytes())[0]["count"]
    influence = res.get_influence(groups="sport")
    expected = by_highs(res, ais.sport != "Row", ais.Wt, by_position=version < 4)
    assert_allclose(res.params, by_highs(res, np.ones(len(ais)), ais.Wt, by_position=version < 4))
    assert_allclose(influence.params_not_obsi.loc["Row"], expected)
    deleted = pickle.loads(pickle.dumps(influence.delete("Row")))
    assert_allclose(deleted.params, expected)
    assert_allclose(deleted.get_robustcov_results("sandwich").bse, deleted.bse)


def test_so_is_a_fit_of_format_3_whose_rows_were_merged():
    res = fit(discrete())
    restore, (state,) = res.__reduce__()
    state["model"]["settings"] = {name: res.history[name] for name in ("reps", "seed")}
    old = restore(state | {"format_version": 3})
    assert_allclose(old.get_influence().delete(0).params, by_highs(res, np.arange(90) > 0))


def test_a_saved_deletion_still_has_the_first_fits_jitters():
    path = Path(__file__).parents[1] / "reference" / "saved_v4_deletion.pickle"
    deleted, case, expected = pickle.loads(path.read_bytes())
    further = deleted.get_influence().delete(case)
    assert_allclose([further.params, further.bse], expected)


def test_the_only_case_of_a_level_is_needed_and_so_is_a_group_with_its_own_dummy():
    data = discrete().assign(own=np.arange(90) == 4)
    with pytest.warns(aldqr.InferenceWarning, match="One case carries"):
        influence = fit(data, formula="y ~ x + own").get_influence()
    assert influence.params_not_obsi.isna().sum().to_dict() == {
        "Intercept": 0,
        "own[T.True]": 1,
        "x": 0,
    }
    assert influence.flagged().leverage[4]
    wards = fit(data, 0.55, "y ~ x + C(ward)").get_influence(groups="ward")
    with pytest.warns(aldqr.InferenceWarning, match="nothing determines"):
        assert_allclose(wards.params_not_obsi.loc[3], wards.delete(3).params, atol=1e-9)


@pytest.mark.parametrize(
    ("positive", "text"), [(0, "Only zero counts bear on 'rare"), (3, "too few positive counts")]
)
def test_a_bootstrap_does_not_take_the_floor_for_a_value(positive, text):
    data = discrete(200).assign(rare=np.arange(200) < 12)
    data.loc[data.rare, "y"] = 3 * (np.arange(12) < positive)
    model = CountQuantReg.from_formula("y ~ x + rare", data)
    with only_warning(aldqr.InferenceWarning, text):
        res = model.fit(0.8, reps=3, rng=0, cov_type="bootstrap", cov_kwds={"reps": 60, "rng": 0})
    assert res.bse["x"] < 0.1
    assert res.bse["rare[T.True]"] < 2 if positive else np.isnan(res.bse["rare[T.True]"])
    assert "same value" not in words(res.summary())


@pytest.mark.thorough
def test_the_resamples_left_out_are_those_that_move_with_the_floor():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=30)})
    res = fit(data.assign(y=rng.poisson(np.exp(data.x))), 0.6)
    with pytest.warns(aldqr.InferenceWarning, match="too few positive counts"):
        resampled = res.get_robustcov_results("bootstrap", reps=100, rng=0)
    kept = []
    for seed in np.random.SeedSequence(resampled.cov_kwds["seed"]).spawn(100):
        drawn = np.bincount(np.random.default_rng(seed).integers(30, size=30), minlength=30)
        one, other = (by_highs(res, drawn, floor=floor) for floor in (1e-9, 0.99e-9))
        kept += [one] if np.allclose(one, other, rtol=0, atol=1e-9) else []
    assert len(kept) < 100
    assert_allclose(resampled.bse, np.std(kept, axis=0, ddof=1))


def test_a_bootstrap_is_of_the_average_and_not_of_one_jitter():
    """Most of one jitter's variance is noise here; the sandwich knows what averaging leaves."""
    y = np.random.default_rng(0).binomial(1, 0.1, 600) + 1
    model, options = CountQuantReg(y, np.ones(600)), {"reps": 300, "rng": 0}
    data = pd.DataFrame({"y": y, "time": 1 + 1e-9 * np.arange(600)})  # so that no rows are equal
    apart = CountQuantReg.from_formula("y ~ 1", data, exposure="time")
    share, part = np.mean(y == 1), 0.5 / np.mean(y == 1)
    exact = np.sqrt(share * (1 - share) / 600) * part / share / (0.5 + part)
    for each in (model, apart):
        res = each.fit(rng=0, cov_type="bootstrap", cov_kwds=options)
        assert np.ravel(res.bse)[0] == pytest.approx(exact, rel=0.15)
    single = apart.fit(reps=1, rng=0, cov_type="bootstrap", cov_kwds=options)
    assert single.bse.item() > 2 * exact


@pytest.mark.thorough
def test_parallel_resamples_are_the_same():
    res = fit(discrete())
    one, two = (res.get_robustcov_results("bootstrap", reps=120, rng=0, n_jobs=j) for j in (1, 2))
    assert_array_equal(one.bse, two.bse)


def test_a_predictions_error_is_that_of_the_latent_quantile():
    data = discrete()
    res = fit(data, exposure="w")
    step, columns = 1e-6, []
    for change in step * np.eye(2):
        X = res.model.exog
        ends = [data.w * np.exp(X @ (res.params + side * change)) for side in (1, -1)]
        columns.append((ends[0] - ends[1]) / (2 * step))
    slopes, found = np.transpose(columns), res.get_prediction(data)
    assert_allclose(found.predicted, res.predict(data, which="latent"))
    assert_allclose(found.se**2, np.diag(slopes @ res.cov_params().to_numpy() @ slopes.T))


@pytest.mark.parametrize("shape", [np.inf, 1.5])
@pytest.mark.parametrize("mean", [2.0, *thorough(0.8, 200.0)])
def test_clean_counts_are_seldom_flagged_and_a_gross_one_is(mean, shape):
    rng = np.random.default_rng(0)
    x = rng.normal(size=1_000)
    frailty = 1 if shape == np.inf else rng.gamma(shape, 1 / shape, 1_000)
    data = pd.DataFrame({"x": x, "y": rng.poisson(mean * np.exp(0.5 * x) * frailty)})
    data.loc[0] = -1.0, 10 * mean + 10  # which is ordinary where x is large
    flagged = fit(data, 0.7).get_influence().flagged()
    assert flagged.residual[0]
    assert len(flagged) <= 15
    assert flagged.cooks_d.sum() <= 2
