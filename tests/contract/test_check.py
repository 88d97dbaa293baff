"""Every model in memory can be checked, on its own cases and on new ones."""

import numpy as np
import pandas as pd
import pytest

from tests.contract.models import MODELS, WEIGHTED, Q, panel, reloaded, weights_in_thorough
from tests.oracles import thorough, words

pytestmark = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")


def with_bend(seed):
    data, rng = panel(40, 15, seed), np.random.default_rng(seed)
    bend = 0.8 * (data.x - 3) ** 2
    return data.assign(y=data.y + bend, visits=rng.poisson(np.exp(1 + 0.3 * (data.x + bend))))


BENT, NEW = with_bend(0), with_bend(1)


@pytest.mark.parametrize(("name", "weighting"), weights_in_thorough(WEIGHTED))
def test_a_bend_is_found_in_own_and_new_cases(name, weighting):
    res = MODELS[name].fit(BENT, weighting)
    new = MODELS[name].prepared(NEW, weighting)
    given = {"weights": "copies" if "freq" in weighting else "w"} if "_" in weighting else {}
    checks = [res.check_fit(data=new, reps=99, rng=0, **given)]
    checks += [] if name == "dask" else [res.check_fit(reps=99, rng=0)]
    for check in checks:
        assert (check.table.index[0], check.pvalue) == ("x", 0.01)
        assert words(reloaded(check).summary()) == words(check.summary())


@pytest.mark.parametrize("name", thorough("plain", "absorbed", "censored", "calibration"))
def test_what_chance_leaves_is_what_refits_leave(name):
    """The slope takes three quarters of this split's variance; unless draws lose it, p is 0.7."""
    data, rng = panel(20, 15), np.random.default_rng(0)
    data = data.assign(side=data.x > 3)

    def pvalue():
        errors = rng.normal(size=len(data)) * (data.x if name != "absorbed" else 1)
        res = MODELS[name].fit(data.assign(y=1 + data.x + errors), covariance="nid")
        return res.check_fit(variables="side", reps=99, rng=rng).table.pvalue["side"]

    assert np.mean([pvalue() for _ in range(150)]) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "dask"])
@pytest.mark.parametrize("covariance", ["cluster", *thorough("two-way", "strata")])
def test_the_order_of_the_rows_changes_no_share(name, covariance):
    tables = [
        MODELS[name].fit(data, covariance=covariance).check_fit(reps=99, rng=0).table.loc["x"]
        for data in (BENT, BENT[::-1])
    ]
    assert tables[0].worst == tables[1].worst
    assert tables[0].share_below == pytest.approx(tables[1].share_below)


def test_a_process_is_checked_a_quantile_at_a_time():
    process = MODELS["plain"].build(BENT).fit_process([0.2, Q])
    pd.testing.assert_frame_equal(
        process[Q].check_fit(reps=19, rng=0).table,
        MODELS["plain"].fit(BENT).check_fit(reps=19, rng=0).table,
    )
