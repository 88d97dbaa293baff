import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import aldqr
from aldqr import ALDQuantReg, InferenceWarning
from tests.oracles import KINDS, linear, only_warning, problem, words


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [60, 5_000])
def test_warm_starts_give_the_separate_fits(kind, n):
    X, y = problem(kind, n, 0)
    model = ALDQuantReg(y, X)
    process = model.fit_process([*np.arange(0.3, 0.4, 0.01), 0.95, 0.02, 0.6])
    for res in process:
        alone = model.fit(res.q)
        assert_allclose([res.params, res.bse], [alone.params, alone.bse], atol=1e-9)
        assert (res.is_unique, res.model.q) == (alone.is_unique, res.q)


def test_errors_carried_along_a_fine_grid_survive_a_wild_response():
    X, y = linear(20_000)
    model = ALDQuantReg(np.r_[1e12, y[1:]], X)
    process = model.fit_process(np.arange(1, 100) / 100)
    for q in (0.3, 0.6, 0.95):
        assert_allclose(process[q].cov_params(), model.fit(q).cov_params(), rtol=1e-8)


def test_labels(ais_model):
    process = ais_model.fit_process(np.arange(0.1, 0.4, 0.1), method="em")
    res = process[0.3]
    assert process.params.index.tolist() == [0.1, 0.2, 0.3, 0.4]
    assert_allclose([process.params.loc[0.3], process.bse.loc[0.3]], [res.params, res.bse])
    assert_allclose(process.conf_int(0.1).loc[0.3], res.conf_int(0.1))
    assert (process.scale[0.3], res.method) == (res.scale, "EM")
    assert f"LBM {process.params.LBM[0.1]:.4f} {process.params.LBM[0.2]:.4f}" in words(
        process.summary()
    )
    with pytest.raises(KeyError, match="not fitted"):
        process[0.5]


@pytest.mark.parametrize(
    ("cov_type", "kwds"),
    [
        ("nid", {}), ("iid", {}), ("robust", {}), ("HAC", {"maxlags": 2}),
        ("cluster", {"groups": np.arange(4_000) // 2}), ("bootstrap", {"reps": 2_000, "rng": 0}),
    ],
)  # fmt: skip
def test_joint_covariance_matches_each_fit_and_the_theory(cov_type, kwds):
    X, y = linear(4_000, 2, errors="normal")
    qs = np.array([0.3, 0.6])
    process = ALDQuantReg(y, X).fit_process(qs, cov_type=cov_type, cov_kwds=kwds)
    joint = process.cov_params()
    assert_allclose(joint[2:, 2:], process[0.6].cov_params(), rtol=1e-9)
    density = stats.norm.pdf(stats.norm.ppf(qs))
    assert_allclose(np.diag(joint[:2, 2:]), 0.3 * 0.4 / density.prod() / 4_000, rtol=0.3)


def test_equal_slopes_does_not_depend_on_the_coding(frame):
    tests = [
        aldqr.quantreg(formula, frame).fit_process([0.3, 0.7]).test_equal_slopes()
        for formula in ("y ~ x + g", "y ~ I(1e8 * x + 1e10) + g - 1")
    ]
    assert tests[0].fvalue == pytest.approx(tests[1].fvalue)
    assert tests[0].df_num == tests[1].df_num == 3
    with pytest.raises(ValueError, match="two quantiles"):
        aldqr.quantreg("y ~ x", frame).fit_process([0.5]).test_equal_slopes()


def test_crossings_and_their_repair(frame):
    process = aldqr.quantreg("y ~ x + z + g", frame).fit_process(np.linspace(0.4, 0.6, 9))
    raw, repaired, crossings = (
        process.predict(),
        process.predict(rearrange=True),
        process.crossings(),
    )
    falls = -raw.diff(axis=1).to_numpy()
    assert_allclose(crossings.gap, falls[falls > 1e-9])
    assert len(crossings) > 0
    first = crossings.iloc[0]
    assert raw.loc[first.name, first.q_low] > raw.loc[first.name, first.q_high]
    assert_allclose(repaired, np.sort(raw, axis=1))
    assert f"cross at {crossings.index.nunique()} of the cases" in words(process.summary())
    assert aldqr.quantreg("y ~ x", frame).fit_process([0.1, 0.9]).crossings().empty


def test_crossed_cases_are_counted_by_row_when_labels_repeat(frame):
    distinct, repeated = (
        aldqr.quantreg("y ~ x + z + g", data).fit_process(np.linspace(0.4, 0.6, 9))
        for data in (frame, frame.set_axis(frame.g.to_numpy()))
    )
    count = distinct.crossings().index.nunique()
    assert count > 3
    assert f"cross at {count} of the cases" in words(repeated.summary())


def test_doubts_make_one_warning_and_wide_tables_wrap(frame):
    with only_warning(InferenceWarning, ["q=0.01", "0.99"]):
        process = aldqr.quantreg("y ~ x", frame).fit_process(
            np.linspace(0.01, 0.99, 15), cov_type="iid"
        )
    assert max(map(len, str(process.summary()).splitlines())) <= 78


@pytest.mark.parametrize("qs", [[], [0.5, 0.5], [0.5, 1], [[0.1, 0.2]], [10, 50]])
def test_bad_grids(ais_model, qs):
    with pytest.raises(ValueError, match="qs"):
        ais_model.fit_process(qs)
