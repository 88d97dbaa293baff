"""Dask frames as they arrive: merged, sorted, shuffled, from files, with repeated labels."""

import pickle
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
from distributed import Client
from numpy.testing import assert_allclose

import aldqr
from aldqr import ALDQuantReg
from aldqr._models.partitioned import band
from aldqr._solvers.partitioned import bands, scanning

N, Q, FORMULA, COLUMNS = 900, 0.31, "y ~ x + z", ["one", "x", "z"]
thorough = pytest.mark.thorough


def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=N), "z": rng.normal(size=N), "one": 1.0})
    frame = frame.assign(id=np.arange(N), k=rng.integers(40, size=N), w=rng.integers(1, 4, N))
    frame["y"] = 2 * frame.x + frame.z + rng.standard_t(4, N)
    frame.loc[::97, "z"] = np.nan
    return frame


DATA = table()


@pytest.fixture(autouse=True)
def thin_bands(monkeypatch):
    """Make these rows behave like millions."""
    monkeypatch.setattr(scanning, "SAMPLE_CELLS", 1_600)
    monkeypatch.setattr(bands, "_SPARE_ROWS", 20)
    monkeypatch.setattr(band, "_BAND", (200, 0))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    for i in range(3):
        part = DATA[i::3].reset_index(drop=True)
        part.to_csv(folder / f"{i}.csv", index=False)
        part.to_parquet(folder / f"{i}.parquet")
    return folder


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=2, **options) as client:
        yield client


@pytest.fixture(params=["threads", pytest.param("cluster", marks=thorough)])
def scheduler(request):
    if request.param == "threads":
        yield
    else:
        client = request.getfixturevalue("client")
        with client.as_current(), dask.config.set({"dataframe.shuffle.method": "p2p"}):
            yield


def csv(folder):
    return dd.read_csv(str(folder / "*.csv"))


def parquet(folder):
    return dd.read_parquet(str(folder / "*.parquet"))


def scrambled(frame):
    """Give the rows in another order at each evaluation, as a shuffle only may."""
    return frame.map_partitions(lambda part: part.sample(frac=1).reset_index(drop=True))


def merged(frame):
    other = dd.from_pandas(pd.DataFrame({"k": range(40), "m": 1.0}), 3)
    return frame.merge(other, on="k", broadcast=False)


ARRIVALS = {
    "scrambled": lambda folder: scrambled(dd.from_pandas(DATA, 3)),
    "merge": lambda folder: merged(dd.from_pandas(DATA, 3)),
    "csv": csv,
    "parquet": parquet,
    "known divisions": lambda folder: dd.from_pandas(DATA, 3),
    "parquet merge": lambda folder: merged(parquet(folder)),
    "sort_values": lambda folder: csv(folder).sort_values("k"),
    "set_index": lambda folder: csv(folder).assign(key=lambda f: f.k).set_index("key"),
    "shuffle": lambda folder: parquet(folder).shuffle("k"),
    "repartition": lambda folder: csv(folder).shuffle("k").repartition(npartitions=2),
}


def arrivals(*quick):
    cases = [pytest.param(name, marks=() if name in quick else thorough) for name in ARRIVALS]
    return pytest.mark.parametrize("arrival", cases)


def by_id(frame, **columns):
    found = frame.assign(**columns)[["id", *columns]].compute()
    return found.set_index("id").sort_index()


@arrivals("merge")
def test_columns_given_apart_keep_their_rows(scheduler, folder, arrival):
    ours, theirs = (
        ALDQuantReg(each.y, each[COLUMNS], freq_weights=each.w, missing="drop").fit(
            Q, cov_type="cluster", cov_kwds={"groups": each.k}
        )
        for each in (ARRIVALS[arrival](folder), DATA)
    )
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-7)


@pytest.mark.parametrize("interface", ["formula", pytest.param("columns", marks=thorough)])
@arrivals("scrambled")
def test_each_row_gets_its_own_values(scheduler, folder, arrival, interface):
    frame = ARRIVALS[arrival](folder)
    res, expected = (
        aldqr.quantreg(FORMULA, each).fit(Q)
        if interface == "formula"
        else ALDQuantReg(each.y, each[COLUMNS], missing="drop").fit(Q)
        for each in (frame, DATA)
    )
    infl, theirs = res.get_influence(), expected.get_influence()
    found = by_id(
        frame, r=res.resid, d=frame.y - res.fittedvalues, p=res.predict(frame), b=infl.dfbeta["x"]
    )
    wanted = [expected.resid, expected.resid, expected.predict(DATA), theirs.dfbeta["x"]]
    assert_allclose(found, pd.concat(wanted, axis=1).sort_index(), atol=1e-9)
    assert sorted(frame[infl.w > 3].id.compute()) == list(theirs.w.index[theirs.w > 3])


@thorough
def test_a_filter_that_dask_moves_before_set_index():
    data = DATA.assign(day=pd.date_range("2020", periods=N)[::-1])
    frame = dd.from_pandas(data, 3).set_index("day")
    ours, theirs = (aldqr.quantreg(FORMULA, each).fit(Q).resid for each in (frame, data))
    assert sorted(frame[ours > 1].compute().id) == list(theirs.index[theirs > 1])


def test_a_prediction_from_all_columns_shares_the_shuffle():
    res = aldqr.quantreg("y ~ x + k + id", DATA).fit(Q)
    frame = dd.from_pandas(DATA[["x", "k", "id"]], 3).shuffle("k")
    beside = frame.assign(p=res.predict(frame))[["id", "p"]]
    steps = beside.optimize(fuse=False).expr.walk()
    assert sum("Shuffle" in type(step).__name__ for step in steps) == 1


@thorough
@pytest.mark.parametrize("weighting", [None, "freq_weights"])
def test_equal_rows_far_out_are_deleted_one_at_a_time(weighting):
    data = DATA.dropna().copy()
    data.loc[[1, 500], ["x", "z", "y", "w"]] = 120, 0, -300, 1
    frame, options = scrambled(dd.from_pandas(data, 3)), {weighting: "w"} if weighting else {}
    infl = aldqr.quantreg(FORMULA, frame, **options).fit(0.5).get_influence()
    full, without = (aldqr.quantreg(FORMULA, d, **options).fit(0.5) for d in (data, data.drop(1)))
    assert_allclose(by_id(frame, b=infl.dfbeta["x"]).b[[1, 500]], (full.params - without.params).x)
    assert infl._band[0].refitted


def test_rows_that_cannot_be_paired_are_refused(folder):
    plain, complete = dd.from_pandas(DATA, 3), DATA.dropna()
    frame, mixed = plain.shuffle("k"), scrambled(plain.dropna())
    y, X = (da.from_array(complete[names].to_numpy(), 300) for names in ("y", COLUMNS))
    for call, message in [
        (lambda: ALDQuantReg(frame.y.values, frame[COLUMNS].values), "paired by position"),
        (lambda: ALDQuantReg(DATA.y.to_numpy(), frame[COLUMNS]), "paired by position"),
        (lambda: ALDQuantReg(frame.y, plain.shuffle("w")[COLUMNS]), "shuffle the inputs apart"),
        (lambda: ALDQuantReg(plain.y, csv(folder)[["x"]]), "different indexes"),
        (lambda: ALDQuantReg(plain.y, plain[["x"]], weights=DATA.w), "weights is pandas data"),
        (lambda: ALDQuantReg(y, X, weights=complete.w[::-1]), "weights is pandas data"),
        (lambda: ALDQuantReg(mixed.y.values, mixed[["x"]].values).fit(), "changed between two"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@thorough
def test_the_advice_on_pairing_works(scheduler):
    data = DATA.dropna()
    plain, expected = dd.from_pandas(data, 3), ALDQuantReg(data.y, data[COLUMNS], weights=data.w)
    both = plain.shuffle("k")[["y", "w", *COLUMNS]].astype(float).values
    for model in (
        ALDQuantReg(plain.y, plain[COLUMNS], weights=data.w.to_numpy()),
        ALDQuantReg(both[:, 0], both[:, 2:], weights=both[:, 1]),
    ):
        assert_allclose(model.fit(Q).params, expected.fit(Q).params)


def staff():
    """No boss is in their own partition, and the first partition has one year and one length."""
    names = np.where(DATA.id < 400, "ab", np.array(["a", "abc", "abcd"])[DATA.id % 3])
    return DATA.assign(boss=(DATA.id + 450) % 600, s=names, year=DATA.id // 300)


@pytest.mark.parametrize(
    "term",
    [
        "id.isin(boss)",
        "np.isin(id, boss)",
        "I(x * s.str.len().mean())",
        "s.str.len().rank()",
        "I(x / x.size)",
        "I(x / x.shape[0])",
        "I(x / (x @ x))",
        "I(x - x[0])",
        "z.fillna(0, limit=1)",
        "z.fillna(x.abs().max())",
        "s.str.get_dummies()",
        "C(year, levels=year)",
        "center(year)",
        "patsy.center(year)",
        "z.fillna(outside)",
        "bs(year, df=5, knots=None, lower_bound=0, upper_bound=2)",
        "bs(year, df=5, knots=none, lower_bound=0, upper_bound=2)",
        "I(x + np.random.rand())",
    ],
)
def test_terms_that_read_other_rows_are_refused(term):
    scope = {"np": np, "patsy": patsy, "none": None, "outside": DATA.x}
    with pytest.raises(ValueError, match="cannot be done by partition"):
        aldqr.quantreg(f"y ~ {term}", dd.from_pandas(staff(), 3), eval_env=scope)


@pytest.mark.parametrize("term", ["id.isin(boss)", "I(x / x.size)", "s.str.len().rank()"])
def test_nor_are_they_predicted_by_partition(term):
    with pytest.raises(ValueError, match="may read other rows"):
        aldqr.quantreg(f"y ~ {term}", staff()).fit().predict(dd.from_pandas(staff(), 3))


@thorough
def test_terms_that_keep_to_their_row_equal_memory(engine):
    formula = (
        "y ~ id.isin(chosen) + s.str.len() + np.where(x > 0, x, z) + ln(w) + z.clip(-1, x.abs())"
        " + year.map(rates) + I(s.str[-1] == 'c')"
    )
    scope = {"np": np, "ln": np.log, "chosen": range(0, N, 7), "rates": {0: 1, 1: 5, 2: 2}}
    data = staff().dropna()
    frame = dd.from_pandas(data, 3)
    ours, theirs = (aldqr.quantreg(formula, d, eval_env=scope).fit(Q) for d in (frame, data))
    assert_allclose(ours.params, theirs.params)
    assert_allclose(theirs.predict(frame).compute(), theirs.fittedvalues)


def warned(data, formula, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = aldqr.quantreg(formula, data, **options).fit(Q, cov_kwds={"groups": "k"})
    return res, [str(each.message) for each in caught]


@pytest.mark.parametrize("weighting", [None, pytest.param("sampling_weights", marks=thorough)])
@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("I((k == 3) * x)", "Single clusters determine"),
        ("I(np.where(k == 3, 90, 1) * np.sign(z))", "One cluster carries"),
        ("I(z + 900 * (id == 5))", "One case carries"),
    ],
)
def test_clusters_raise_the_doubts_that_they_do_in_memory(term, words, weighting):
    data, options = DATA.dropna(), {weighting: "w"} if weighting else {}
    ours, theirs = (
        warned(each, f"y ~ x + {term}", **options)[1] for each in (dd.from_pandas(data, 3), data)
    )
    assert ours == theirs
    assert words in ours[0]


def test_a_survey_counts_the_clusters_that_lost_all_rows():
    data = DATA.assign(w=DATA.w * (DATA.k > 9), y=DATA.y.where(DATA.k < 35))
    ours, theirs = (
        warned(each, FORMULA, sampling_weights="w")[0] for each in (dd.from_pandas(data, 3), data)
    )
    assert_allclose([*ours.bse, ours.bse_scale], [*theirs.bse, theirs.bse_scale], rtol=1e-7)
    assert ours.df_resid_inference == theirs.df_resid_inference


@thorough
def test_a_second_process_leaves_the_first_alone():
    with dask.config.set(scheduler="sync"):
        model = aldqr.quantreg(FORMULA, dd.from_pandas(DATA, 2))
        first = model.fit_process([Q, 0.6], cov_type="nid")
        second = model.fit_process([Q, 0.6], cov_type="nid", cov_kwds={"bandwidth": "bofinger"})
    expected = aldqr.quantreg(FORMULA, DATA).fit_process([Q, 0.6], cov_type="nid").cov_params()
    assert not np.allclose(second.cov_params(), expected)
    assert_allclose(first.cov_params(), expected, rtol=1e-6)


def test_predict_reads_a_vector_as_in_memory():
    x = DATA.x.to_numpy()
    one, two = (ALDQuantReg(DATA.y, DATA[names]).fit(Q) for names in (["x"], ["one", "x"]))
    assert_allclose(one.predict(da.from_array(x, 300)).compute(), x * one.params.x)
    assert_allclose(one.predict(dd.from_pandas(DATA.x, 3)).compute(), x * one.params.x)
    assert_allclose(two.predict(da.ones(2, chunks=1)).compute(), [two.params.sum()])
    with pytest.raises(ValueError, match="a row for each case and the columns one, x"):
        two.predict(da.from_array(x, 300))
    with pytest.raises(ValueError, match="Pass a frame"):
        two.predict(dd.from_pandas(DATA.x, 3))


def test_absorbed_levels_come_from_the_frame():
    res, frame = aldqr.quantreg("y ~ x", DATA, absorb="k").fit(Q), dd.from_pandas(DATA, 3)
    with pytest.raises(ValueError, match="Give exog the columns 'k'"):
        res.predict(frame, absorb=frame.k)
    with pytest.raises(ValueError, match="Pass exog too"):
        res.predict(absorb=DATA.k)
    assert_allclose(res.predict(frame).compute(), res.fittedvalues)


@pytest.mark.parametrize("option", ["which", "lower", "exposure", "absorb"])
def test_options_of_predict_are_refused_alike_for_any_cases(option):
    model = aldqr.quantreg("y ~ x", DATA)
    messages = set()
    for results in (model.fit(Q), model.fit_process([Q])):
        for exog in (None, DATA, dd.from_pandas(DATA, 3)):
            with pytest.raises(ValueError, match=f"^{option} .* Leave it out") as caught:
                results.predict(exog, **{option: "latent"})
            messages.add(str(caught.value))
    assert len(messages) == 1


def test_rows_in_which_a_term_is_undefined_are_not_dropped_in_silence():
    frame, formula = dd.from_pandas(DATA, 3), "y ~ np.sqrt(x + 2)"
    with pytest.warns(aldqr.DataWarning, match=f"undefined in {(DATA.x < -2).sum()} rows"):
        assert aldqr.quantreg(formula, frame).nobs == (DATA.x >= -2).sum()
    with pytest.raises(ValueError, match=rf"has missing values .* {(DATA.x < -2).idxmax()},"):
        aldqr.quantreg(formula, frame, missing="raise")


@pytest.mark.filterwarnings("ignore:get_distribution")  # the weights are arbitrary
def test_the_distribution_does_not_ignore_weights():
    frame = dd.from_pandas(DATA, 2)
    ours, theirs = (aldqr.quantreg("y ~ x", each, weights="w").fit(Q) for each in (frame, DATA))
    with pytest.raises(ValueError, match="Pass exog"):
        ours.get_distribution()
    assert_allclose(ours.get_distribution(frame).ppf(0.9), theirs.get_distribution(DATA).ppf(0.9))


def test_columns_of_an_aggregate_are_named_as_in_memory():
    data = DATA.groupby("k")[["x", "y"]].agg(["mean", "max"])
    frame, columns = dd.from_pandas(data, 2), [("x", "mean"), ("x", "max")]
    ours, theirs = (ALDQuantReg(each["y", "max"], each[columns]).fit(Q) for each in (frame, data))
    assert ours.model.endog_names == theirs.model.endog_names
    assert ours.model.exog_names == theirs.model.exog_names
    assert_allclose(ours.predict(frame).compute(), theirs.fittedvalues)


def test_clusters_may_be_the_index_or_text_in_memory():
    data = DATA.set_index("k").sort_index()
    frame, text = dd.from_pandas(data, 2), data.index.astype(str).to_numpy(dtype=object)
    expected = aldqr.quantreg("y ~ x", data).fit(Q, cov_kwds={"groups": "k"}).bse
    by_formula, by_columns = (
        aldqr.quantreg("y ~ x", frame),
        ALDQuantReg(frame.y, frame[COLUMNS[:2]]),
    )
    for model, groups in [(by_formula, ["k"]), (by_columns, frame.index), (by_columns, text)]:
        assert_allclose(model.fit(Q, cov_kwds={"groups": groups}).bse, expected)
    with pytest.raises(ValueError, match="one way only"):
        by_formula.fit(Q, cov_kwds={"groups": ["k", "w"]})


def test_inputs_in_memory_beside_a_dask_response():
    y, X = da.from_array(DATA.y.to_numpy(), 450), DATA[["one", "x"]]
    assert_allclose(ALDQuantReg(y, X).fit(Q).params, ALDQuantReg(DATA.y, X).fit(Q).params)
    with pytest.raises(ValueError, match="weights must have one value per row"):
        ALDQuantReg(y, X, weights=2)
    with pytest.raises(ValueError, match="at least one column"):
        ALDQuantReg(y, X[[]])


def test_a_formula_takes_one_dask_frame_and_computed_constants():
    frame = dd.from_pandas(DATA, 2)
    formula, mean = "y ~ I(x - mean)", frame.x.mean()
    with pytest.raises(ValueError, match="reads 'mean', which is Dask data outside the frame"):
        aldqr.quantreg(formula, frame)
    with pytest.raises(ValueError, match="data must be a Dask frame"):
        aldqr.quantreg("y ~ 1", frame.y)
    ours = aldqr.quantreg(formula, frame, eval_env={"mean": mean.compute()}).fit(Q)
    assert_allclose(ours.params, aldqr.quantreg("y ~ center(x)", DATA).fit(Q).params)


def test_the_limit_on_the_design_holds_for_each_partition():
    formula, limit = "y ~ C(k)", 8e-9 * 41 * 500
    frame = dd.from_pandas(DATA, 1)
    with pytest.raises(ValueError, match=r"'C\(k\)' makes about 40 columns.* repartition"):
        aldqr.quantreg(formula, frame, max_design_gb=limit)
    assert aldqr.quantreg(formula, frame.repartition(npartitions=2), max_design_gb=limit).nobs == N


@thorough
def test_many_dummies_bring_no_advice_to_absorb():
    assert aldqr.quantreg("y ~ C(id % 201)", dd.from_pandas(DATA, 2)).df_model == 200


def test_what_needs_the_cases_at_hand_says_so():
    res = aldqr.quantreg("y ~ x", dd.from_pandas(DATA, 1)).fit(Q)
    with pytest.raises(AttributeError, match="overturn is not available for Dask data"):
        res.get_influence().overturn("x")
    with pytest.raises(ValueError, match="saving or copying a fit to Dask data"):
        pickle.loads(pickle.dumps(res)).get_influence()


@pytest.mark.parametrize("weighting", [None, pytest.param("sampling_weights", marks=thorough)])
def test_long_identifiers_of_clusters_are_not_rounded(weighting):
    data = DATA.assign(k=(2**60 + DATA.k).astype("Int64").where(DATA.z.notna()))
    options = {weighting: "w"} if weighting else {}
    ours, theirs = (warned(each, FORMULA, **options)[0] for each in (dd.from_pandas(data, 2), data))
    assert_allclose(ours.bse, theirs.bse)


def test_new_cases_in_a_dask_frame_are_matched_by_name():
    model, new = ALDQuantReg(DATA.y, DATA[["one", "x"]]), dd.from_pandas(DATA[["x", "one"]], 2)
    res, lasso = model.fit(Q), model.fit_regularized(alpha=0.01)
    assert_allclose(res.get_prediction(new).predicted, res.fittedvalues)
    assert_allclose(lasso.predict(new), lasso.fittedvalues)


def test_dask_columns_beside_data_in_memory_are_matched_by_label():
    def fit(other):
        scope = {"v": other.x}
        model = aldqr.quantreg("y ~ v", DATA, other.k > 3, weights=other.w, eval_env=scope)
        return model.fit(Q, cov_kwds={"groups": other.k})

    ours, theirs = fit(dd.from_pandas(DATA[::-1], 2, sort=False)), fit(DATA)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse])
