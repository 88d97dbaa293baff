"""Dask data against the same rows in memory."""

import ast
import gc
import pickle
import tracemalloc
import warnings
from collections import Counter
from contextlib import contextmanager
from functools import partial
from uuid import uuid4

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import aldqr
from aldqr import ALDQuantReg
from aldqr._base.linalg import inverse_root
from aldqr._base.weights import UNWEIGHTED
from aldqr._input.formulas.terms import PARSING
from aldqr._models.partitioned import frames, near, scheduling
from aldqr._solvers.partitioned import bands, blocks, gathering, scanning, search
from tests.oracles import KINDS, linear, problem, thorough, words

FORMULA = "y ~ np.log(x) + z + g + I(z.fillna(0) > 1)"
N = 24_000


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    """Make a few thousand rows behave like many millions."""
    monkeypatch.setattr(scanning, "SAMPLE_CELLS", 24_000)
    monkeypatch.setattr(bands, "_SPARE_ROWS", 100)
    monkeypatch.setattr(blocks, "_CHUNK_ROWS", 3_000)
    monkeypatch.setattr(gathering, "_MANY_TIES", 500)
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture(scope="module")
def data():
    """Sorted rows with gaps, and a level that lives in one place."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": rng.uniform(1, 5, N), "z": rng.normal(size=N), "g": rng.choice(list("bcd"), N)}
    )
    frame["y"] = frame.x + frame.z + frame.x * rng.standard_t(4, N)
    frame = frame.sort_values("x", ignore_index=True).assign(
        w=1 + np.arange(N) % 3, firm=np.arange(N) % 501
    )
    frame.loc[9_000:9_300, "g"] = "a"
    frame.loc[::50, "z"] = frame.loc[20_000:, "y"] = np.nan
    return frame


def counted(frame, reads):
    def read(start, stop, token):
        reads[start, stop] += 1
        return frame[start:stop]

    cuts = [0, 0, 5_000, 5_000, 12_000, 20_000, N]
    # Without a token, Dask reuses an equal frame that is still alive, and its counter.
    return dd.from_map(read, cuts[:-1], cuts[1:], args=[uuid4().hex], meta=frame[:0])


@pytest.mark.parametrize(
    "weighting", [None, *thorough("weights", "freq_weights", "sampling_weights")]
)
@pytest.mark.parametrize("options", [{}, {"cov_type": "nid"}, {"cov_kwds": {"groups": "firm"}}])
def test_a_process_equals_that_in_memory(data, weighting, options):
    weights = {weighting: "w"} if weighting else {}
    ours, theirs = (
        aldqr.quantreg(FORMULA, each, **weights).fit_process([0.31, 0.77], **options)
        for each in (counted(data, Counter()), data)
    )
    assert_frame_equal(ours.params, theirs.params, rtol=1e-9)
    assert_frame_equal(ours.bse, theirs.bse, rtol=1e-6)
    for name in ("llf", "prsquared", "bse_scale", "df_resid_inference", "df_model", "is_unique"):
        assert getattr(ours[0.77], name) == pytest.approx(getattr(theirs[0.77], name), rel=1e-7)
    assert_allclose(ours[0.77].empirical_information, theirs[0.77].empirical_information, rtol=1e-6)
    if options:
        assert words(ours.summary()) == words(theirs.summary())
        assert ours.test_equal_slopes().fvalue == pytest.approx(
            theirs.test_equal_slopes().fvalue, rel=1e-5
        )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [300, 30_000])
def test_arrays_with_ties_give_the_same_optimum(kind, n):
    X, y = problem(kind, n, 2)
    order = y.argsort(kind="stable")
    lazy = ALDQuantReg(da.from_array(y[order], n // 3), da.from_array(X[order], (n // 4, 2)))
    for ours, theirs in zip(
        *(m.fit_process([0.2, 0.5]) for m in (lazy, ALDQuantReg(y, X))), strict=True
    ):
        assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], atol=1e-8)
        assert (ours.converged, ours.model.exog_names) == (True, theirs.model.exog_names)


def test_frequencies_count_among_the_ties():
    X, y = problem("factor", 20_000, 6)
    copies, found = np.random.default_rng(6).integers(0, 5, len(y)), []
    for response in (da.from_array(y, 7_000), y):
        with pytest.warns(aldqr.InferenceWarning, match="750 of 40,004 cases are tied"):
            found.append(ALDQuantReg(response, X, freq_weights=copies).fit(0.3, cov_type="nid").bse)
    assert_allclose(*found)


def test_ties_are_seen_through_the_rounding_of_a_column_far_from_zero():
    X, y = problem("decimals", 20_000, 2)
    X[:, -1] += 1e5
    ours, theirs = (ALDQuantReg(each, X).fit(0.93) for each in (da.from_array(y, 7_000), y))
    assert np.array_equal(ours.resid.compute() == 0, theirs.resid == 0)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)


def test_passes_are_few_and_shared(data, engine):
    reads = Counter()
    res = aldqr.quantreg(FORMULA, counted(data, reads)).fit_process([0.2, 0.5, 0.9])
    assert "times too small" in words(res.summary())
    assert max(reads.values()) == 4


@pytest.mark.parametrize("weighting", [None, "weights", "freq_weights"])
def test_a_short_step_spares_the_pass_that_checks_signs(data, weighting):
    reads, weights = Counter(), {weighting: "w"} if weighting else {}
    model = aldqr.quantreg("y ~ x + z", counted(data, reads), **weights)
    reads.clear()
    ours, theirs = model.fit(0.31), aldqr.quantreg("y ~ x + z", data, **weights).fit(0.31)
    assert reads[5_000, 12_000] == 1
    for name in ("params", "bse", "llf", "prsquared", "bse_scale", "empirical_information"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-9)


def test_a_proof_is_never_given_where_a_sign_is_wrong():
    X, y = linear(2_000)
    X[:, 1] **= 3
    block, rng = blocks.Block(X, y, UNWEIGHTED), np.random.default_rng(0)
    working = blocks.Working(None, inverse_root(X.T @ X), X.std(axis=0) + 1, 1.0)
    band = bands.Band(0.5, np.linalg.lstsq(X, y, rcond=None)[0], 0, limit=3.0, rare=1.0)
    ((kept, _),) = gathering.gather(working, [band], None, block)
    verdicts = Counter()
    for _ in range(300):
        coef = band.coef + working.whiten @ rng.normal(scale=2.0, size=X.shape[1])
        wrong = gathering.misplaced(working, band, coef, block)
        verdicts[kept.proves(working, band, coef), wrong] += 1
    assert set(verdicts) == {(True, False), (False, False), (False, True)}


def test_a_deletion_in_a_later_partition_keeps_its_weights():
    X, y = linear(4)
    first, second = (blocks.Block(X, y, w) for w in (UNWEIGHTED, UNWEIGHTED.times(np.full(4, 0.5))))
    assert list(blocks.Block.join([first, second]).weights.case) == [1] * 4 + [0.5] * 4


def test_the_sides_of_nid_share_their_quantile_s_band(monkeypatch):
    monkeypatch.setattr(scanning, "SAMPLE_CELLS", 6_000)
    (X, y), sizes = linear(N), set()
    monkeypatch.setattr(
        search, "gather", lambda *args: sizes.add(len(args[1])) or gathering.gather(*args)
    )
    ours, theirs = (
        model.fit(0.5, cov_type="nid")
        for model in (ALDQuantReg(da.from_array(y, 9_000), X), ALDQuantReg(y, X))
    )
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-7)
    assert sizes == {1}


def test_degrees_of_freedom_take_no_pass_of_their_own(data):
    passes = []
    for clusters in (400, 10_000):
        reads, firms = Counter(), data.assign(firm=np.arange(len(data)) % clusters)
        aldqr.quantreg(FORMULA, counted(firms, reads)).fit(cov_kwds={"groups": "firm"})
        passes.append(max(reads.values()))
    assert passes == [5, 5]


@pytest.fixture(scope="module")
def curved():
    """A line through these has a sandwich that is too narrow."""
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=N)
    columns = {"w": rng.integers(1, 4, N), "firm": np.arange(N) // 8}
    return pd.DataFrame({"x": x, "y": x**3 + rng.normal(size=N), **columns})


@pytest.mark.parametrize(
    "weighting", [None, *thorough("weights", "freq_weights", "sampling_weights")]
)
@pytest.mark.parametrize("options", [{"cov_type": "nid"}, {"cov_kwds": {"groups": "firm"}}])
@pytest.mark.parametrize("cells", [24_000, *thorough(1_000_000)], ids=["sampled", "whole"])
def test_errors_are_widened_as_in_memory(curved, monkeypatch, weighting, options, cells):
    monkeypatch.setattr(scanning, "SAMPLE_CELLS", cells)
    weights, found = {weighting: "w"} if weighting else {}, []
    for each in (counted(curved, Counter()), curved):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = aldqr.quantreg("y ~ x", each, **weights).fit_process([0.5, 0.9, 0.99], **options)
        found.append((res.bse, [str(one.message) for one in caught], words(res.summary())))
    ours, theirs = found
    assert_frame_equal(ours[0], theirs[0], rtol=1e-6)
    assert ours[1:] == theirs[1:]
    assert "plain sandwich's" in ours[2]


@pytest.mark.parametrize(
    ("constants", "passes"),
    [
        ({}, 4),
        ({"_PER_ERROR": 1, "_SPARE_ROWS": 0}, 5),
        *thorough(({"_CELLS": 400_000, "_SPARE_ROWS": N}, 5), ({"_CELLS": 1}, 7)),
    ],
    ids=["usual", "too few rows", "room for two", "no room"],
)
def test_quantiles_share_the_rows_that_check_errors(data, monkeypatch, constants, passes):
    for name, value in constants.items():
        monkeypatch.setattr(near, name, value)
    reads = Counter()
    ours, theirs = (
        aldqr.quantreg("y ~ x + g", each).fit_process([0.3, 0.5, 0.7], cov_type="nid")
        for each in (counted(data, reads), data)
    )
    assert_frame_equal(ours.bse, theirs.bse, rtol=1e-6)
    assert max(reads.values()) == passes
    gc.collect()
    assert not any(type(each) is near.Near and each.pieces for each in gc.get_objects())


def test_advice_says_that_the_bootstrap_needs_memory(data):
    model = aldqr.quantreg(FORMULA, counted(data, Counter()))
    for res in (model.fit(0.9), model.fit_process([0.2, 0.9])):
        assert 'Use cov_type="nid" (or, for data in memory, "bootstrap")' in words(res.summary())


@pytest.mark.parametrize("weighting", [None, *thorough("weights", "sampling_weights")])
def test_only_partitions_with_gaps_need_the_engine(data, engine, monkeypatch, weighting):
    data = data.assign(x=data.x.astype("float32"), firm=data.firm.astype("int16"))
    data.loc[6_000, "w"] = 0
    options, evaluated = {weighting: "w"} if weighting else {}, []
    model = aldqr.quantreg("y ~ x + firm", counted(data, Counter()), **options)
    read = frames._FormulaReader.read
    monkeypatch.setattr(
        frames._FormulaReader, "read", lambda *args: evaluated.append(len(args[1])) or read(*args)
    )
    ours, theirs = model.fit(0.31), aldqr.quantreg("y ~ x + firm", data, **options).fit(0.31)
    assert set(evaluated) == ({4_000, 7_000} if weighting else {4_000})
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-8)
    assert_allclose(ours.resid.compute().dropna(), theirs.resid, atol=1e-9)


@pytest.mark.parametrize("formula", ["y ~ x:w", "y ~ flag", "y ~ x + y2 - y2", "y ~ 0 + Intercept"])
def test_formulas_that_look_plain_are_read_as_in_memory(data, engine, formula):
    data = data[::20].assign(flag=lambda f: f.x > 2, y2=np.nan, Intercept=lambda f: f.x)
    ours, theirs = (aldqr.quantreg(formula, d).fit(0.31) for d in (dd.from_pandas(data, 2), data))
    assert_series_equal(ours.params, theirs.params, rtol=1e-9)


def test_partitions_never_parse_python_at_once(data, engine, monkeypatch):
    model, parse = aldqr.quantreg(FORMULA, counted(data, Counter())), ast.parse

    def guarded(*args, **kwargs):
        assert PARSING._is_owned()
        return parse(*args, **kwargs)

    with monkeypatch.context() as patch:
        patch.setattr(ast, "parse", guarded)
        res = pickle.loads(pickle.dumps(model.fit()))
        res.predict(counted(data, Counter())).compute()


@pytest.mark.parametrize(("name", "value"), [("_BAND_PER_ERROR", 0.3), ("_BAND_CELLS", 1)])
def test_a_band_that_is_too_thin_or_too_large_changes_nothing(monkeypatch, name, value):
    monkeypatch.setattr(bands, name, value)
    X, y = linear(60_000)
    X[:, 1] += 1.7e9 + np.arange(60_000)
    res = ALDQuantReg(da.from_array(y, 9_000), da.from_array(X, (9_000, 3))).fit(0.8)
    assert_allclose(res.fittedvalues.compute(), ALDQuantReg(y, X).fit(0.8).fittedvalues, atol=1e-7)


def test_predictions_and_diagnostics_are_lazy_and_exact(data):
    data = data.copy()
    data.loc[777, ["z", "y"]] = 1e6, -1e6
    reads = Counter()
    frame = counted(data, reads)
    res, expected = (aldqr.quantreg(FORMULA, each).fit(0.31) for each in (frame, data))
    infl, theirs = res.get_influence(), expected.get_influence()
    reads.clear()
    lazy = [res.predict(frame), res.resid, infl.w, infl.gd1, infl.qd1]
    assert not reads
    for ours, other in zip(
        dask.compute(*lazy),
        [expected.predict(data), expected.resid, theirs.w, theirs.gd1, theirs.qd1],
        strict=True,
    ):
        assert_series_equal(ours, other.reindex(data.index), atol=1e-8, check_index_type=False)
    assert_allclose(infl.dfbeta.compute(), theirs.dfbeta.reindex(data.index), atol=1e-9)
    assert infl.top().index[0] == 777
    assert "The first case moves the fit" in words(infl.summary())
    loaded = pickle.loads(pickle.dumps(res))
    assert words(loaded.summary()) == words(res.summary())
    assert_allclose(loaded.predict(frame).compute(), expected.predict(data), atol=1e-8)


@pytest.fixture
def bars(monkeypatch):
    """The label of each pass's progress bar, with its total and the work reported to it."""
    found = []

    @contextmanager
    def record(total, label):
        done = []
        yield done.append
        found.append((label, total, sum(done)))

    monkeypatch.setattr(scheduling, "progress", record)
    return found


def test_each_pass_fills_a_bar(data, bars):
    aldqr.quantreg("y ~ x", dd.from_pandas(data, 4)).fit().get_influence().top()
    assert bars == [("Reading", 1, 1), ("Scanning", 4, 4), *[("Gathering the band", 4, 4)] * 2]


@pytest.mark.thorough
def test_a_cluster_of_processes(data, bars):
    with (
        dask.config.set(scheduler=None),
        Client(n_workers=1, threads_per_worker=2, dashboard_address="127.0.0.1:0"),
    ):
        frame = dd.from_pandas(data, 4)
        process = aldqr.quantreg(FORMULA, frame).fit_process([0.31, 0.77], cov_type="nid")
        predicted = process.predict(frame).compute()
        loaded = pickle.loads(pickle.dumps(process))
        assert ("Scanning", 4, 4) in bars
        with pytest.raises(ValueError, match="'y' has missing values"):
            aldqr.quantreg("y ~ x", frame, missing="raise")
    assert_allclose(
        predicted, aldqr.quantreg(FORMULA, data).fit_process([0.31, 0.77]).predict(data)
    )
    assert words(loaded.summary()) == words(process.summary())


@pytest.mark.parametrize("size", [1e200, *thorough(1e307, 1e-200)])
@pytest.mark.parametrize("name", ["x", "y"])
def test_extreme_units_are_refused_as_in_memory(data, name, size):
    data, messages = data[:900].assign(one=1.0), []
    data[name] *= (data.index > 600) * size
    for each in (dd.from_pandas(data, 3), data):
        for build in (
            partial(aldqr.quantreg, "y ~ x", each),
            partial(ALDQuantReg, each.y, each[["one", "x"]]),
        ):
            with pytest.raises(ValueError, match=f"'{name}' reaches .* Rescale it") as caught:
                build()
            messages.append(str(caught.value))
    assert len(set(messages)) == 1


def test_a_spline_with_its_knots_given(data):
    formula = "y ~ bs(x, knots=[2, 3], lower_bound=1, upper_bound=5) + C(w)"
    assert_allclose(
        *(aldqr.quantreg(formula, d).fit(0.31).params for d in (dd.from_pandas(data, 3), data))
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: aldqr.quantreg("y ~ x.shift()", f), r"x.shift\(\) .* other rows"),
        (lambda f: aldqr.quantreg("y ~ I(x - x.mean())", f), r"x.mean\(\) .* other rows"),
        (lambda f: aldqr.quantreg("y ~ bs(x, df=4)", f), r"bs\(\) .* learns from the data"),
        (lambda f: aldqr.quantreg("y ~ log(x)", f, eval_env={"log": np.cumsum}), "other rows"),
        (lambda f: aldqr.quantreg("y ~ zz", f), "Did you mean 'z'"),
        (lambda f: aldqr.quantreg("y ~ x", f, absorb="g"), "absorb is not available"),
        (lambda f: aldqr.quantreg("y ~ z", f, missing="raise"), "'z' has missing values"),
        (lambda f: aldqr.quantreg("y ~ np.log(firm)", f), "infinite"),
        (lambda f: aldqr.quantreg("y ~ x", f).fit(cov_type="bootstrap"), "Dask data take"),
        (lambda f: aldqr.quantreg("y ~ x", f).fit().conf_int_rank(), "not available for Dask"),
        (lambda f: aldqr.quantreg("y ~ x.shift()", f.head(99)).fit().predict(f), "other rows"),
    ],
)
def test_what_cannot_be_done_by_partition_is_refused_by_name(data, call, message):
    with pytest.raises(ValueError, match=message):
        call(dd.from_pandas(data, 3))


@pytest.mark.thorough
def test_many_quantiles_of_few_rows_do_not_each_hold_a_copy_of_the_data():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(20_000), rng.normal(size=(20_000, 4))])
    model = aldqr.ALDQuantReg(da.from_array(rng.normal(size=20_000)), da.from_array(X))
    tracemalloc.start()
    model.fit_process(np.linspace(0.1, 0.9, 30))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * X.nbytes
