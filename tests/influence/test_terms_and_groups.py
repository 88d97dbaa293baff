import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import aldqr
from aldqr import ALDQuantReg, InferenceWarning
from tests.oracles import KINDS, best_loss, linear, loss, only_warning, problem, words


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "count", "q"), [(40, 8, 0.5), (900, 5, 0.8), (900, 60, 0.3)])
def test_deleting_a_group_equals_a_refit(kind, n, count, q):
    X, y = problem(kind, n, 1)
    groups = np.argsort(y + np.sin(np.arange(n))).argsort() * count // n
    infl = ALDQuantReg(y, X).fit(q).get_influence(groups=groups)
    for group in range(0, count, -(-count // 8)):
        rest_X, rest_y = X[groups != group], y[groups != group]
        best, params = best_loss(rest_X, rest_y, q), infl.params_not_obsi[group]
        assert infl.scale_not_obsi[group] * len(rest_y) == pytest.approx(best, rel=1e-9, abs=1e-11)
        assert np.isnan(params).any() == (np.linalg.matrix_rank(rest_X) < X.shape[1])
        if not np.isnan(params).any():
            assert loss(rest_y - rest_X @ params, q) == pytest.approx(best, rel=1e-9, abs=1e-11)


def test_groups_of_one_are_the_cases(frame):
    frame.loc["r3", ["x", "y"]] = 40, -40
    res = aldqr.quantreg("y ~ x + g", frame.sort_index(), weights="w").fit(0.3)
    cases, groups = res.get_influence(), res.get_influence(groups=res.resid.index)
    for name in ("summary_frame", "flagged", "qq_data"):
        assert_frame_equal(getattr(groups, name)(), getattr(cases, name)(), check_index_type=False)


def test_a_firm_with_its_own_dummy_still_moves_the_slope(frame, plt):
    frame["firm"] = "f" + (frame.school % 10).astype(str)
    frame.loc[frame.firm == "f4", "y"] += 12 * frame.x
    frame.loc[frame.firm == "f4", "x"] *= 4
    res = aldqr.quantreg("y ~ x + firm", frame).fit(0.47)
    infl = res.get_influence(terms="x", groups="firm")
    refits = [
        aldqr.quantreg("y ~ x + firm", frame[frame.firm != f]).fit(0.47) for f in infl.w.index
    ]
    assert_allclose(infl.params_not_obsi.x, [each.params["x"] for each in refits])
    assert infl.flagged().index[0] == res.get_influence(groups="firm").flagged().index[0] == "f4"
    assert "Group f4 moves the fit on its own" in words(infl.summary())
    assert "f4" in [text.get_text() for text in infl.plot_diagnostics().axes[0].texts]
    with only_warning(InferenceWarning, "firm[T.f4]"):
        assert infl.delete("f4").params["x"] == pytest.approx(refits[4].params["x"])
    assert str(pickle.loads(pickle.dumps(infl)).summary()) == str(infl.summary())


@pytest.mark.parametrize("terms", [["x", "g"], ["C(g)", "x"], ["x", "C(g)[T.b]", "C(g)[T.c]"]])
def test_cooks_distance_on_some_terms_follows_its_definition(frame, engine, terms):
    res = aldqr.quantreg("y ~ x + z + C(g)", frame).fit(0.7, cov_type="iid")
    infl, names = res.get_influence(terms=terms), ["C(g)[T.b]", "C(g)[T.c]", "x"]
    change = res.get_influence().dfbeta[names]
    assert_frame_equal(infl.dfbeta, change)
    precision = np.linalg.inv(res.cov_params().loc[names, names])
    expected = (change.to_numpy() @ precision * change).sum(axis=1) / 3
    assert_allclose(infl.cooks_distance[0], expected, atol=1e-14)


def test_flags_ignore_the_other_terms():
    X, y = linear(300, 4)
    X[:, 3] = np.arange(300) == 9
    X[5, 2], y[5] = 60, 62
    res = ALDQuantReg(y, X).fit()
    everything, flags = res.get_influence().flagged(), res.get_influence(terms="x1").flagged()
    assert set(everything.index[everything.leverage]) == {5, 9}
    assert not flags.leverage.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "X"}, "Did you mean 'x'"),
        ({"terms": []}, "at least one"),
        ({"groups": "schol"}, "Did you mean 'school'"),
        ({"groups": np.arange(121) == 0}, "too few cases are left"),
    ],
)
def test_bad_options(frame, options, message):
    with pytest.raises(ValueError, match=message):
        aldqr.quantreg("y ~ x", frame).fit().get_influence(**options)


@pytest.mark.parametrize("options", [{}, {"terms": "x", "groups": "school"}])
@pytest.mark.parametrize("qs", [[0.1, 0.5, 0.9], np.arange(1, 20) / 20])
def test_influence_across_quantiles_is_that_of_each_fit(frame, plt, options, qs):
    frame.loc["r3", ["x", "y"]] = 14, 60
    process = aldqr.quantreg("y ~ x + z", frame).fit_process(qs)
    infl = pickle.loads(pickle.dumps(process.get_influence(**options)))
    flags, culprit = infl.flagged(), 3 if options else "r3"
    for res in process:
        alone = res.get_influence(**options)
        assert_allclose(infl.cooks_distance[res.q], alone.cooks_distance[0], atol=1e-12)
        assert set(flags.index[flags[res.q]]) == set(alone.flagged().query("cooks_d").index)
    assert flags.index[0] == culprit
    assert flags.loc[culprit, 0.9]
    assert infl.summary().tables[1][1][0].data == str(culprit)
    assert str(culprit) in [label.get_text() for label in infl.plot().axes[0].get_yticklabels()]


@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
def test_a_factor_that_crosses_the_strata_is_deleted_whole(frame):
    data = frame.assign(state=frame.school % 8, year=frame.school // 8)
    design = {"groups": "school", "strata": "state"}  # one cluster for each state and year
    res = aldqr.quantreg("y ~ x", data).fit(0.4, cov_type="cluster", cov_kwds=design)
    without = res.get_influence(groups="year").params_not_obsi
    assert without.index.tolist() == [0, 1, 2, 3, 4]
    assert_allclose(without.loc[2], aldqr.quantreg("y ~ x", data[data.year != 2]).fit(0.4).params)


@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
def test_clusters_within_strata_whose_labels_do_not_compare(frame):
    state = (frame.school % 2).map({0: 7, 1: "other"})
    data, design = frame.assign(state=state, psu=frame.school % 6 // 2), {"groups": "psu"}
    res = aldqr.quantreg("y ~ x", data).fit(0.4, cov_kwds=design | {"strata": "state"})
    rest = data[(data.state != "other") | (data.psu != 1)]
    without = res.get_influence(groups="psu").params_not_obsi.loc[[("other", 1)]]
    assert_allclose(without.iloc[0], aldqr.quantreg("y ~ x", rest).fit(0.4).params)
