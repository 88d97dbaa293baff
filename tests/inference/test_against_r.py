"""R's quantreg, as stored by tests/reference/quantreg.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import aldqr

FOLDER = Path(__file__).parents[1] / "reference"
STORED = pd.read_csv(FOLDER / "quantreg.csv").groupby(["data", "q", "quantity"]).value.agg(list)


@pytest.fixture(params=["engel", "sample", "weighted"])
def case(request, engel):
    if request.param == "engel":
        return aldqr.quantreg("foodexp ~ income", engel), STORED["engel"]
    weights = "w" if request.param == "weighted" else None
    model = aldqr.quantreg("y ~ x + z", pd.read_csv(FOLDER / "sample.csv"), weights=weights)
    return model, STORED[request.param]


@pytest.mark.parametrize("q", [0.1, 0.25, 0.5, 0.9])
def test_one_quantile(case, q):
    model, stored = case
    res = model.fit(q, cov_type="nid")
    assert_allclose(res.params, stored[q, "params"], rtol=1e-9)
    assert_allclose(np.ravel(res.cov_params()), stored[q, "nid"], rtol=1e-6)
    bofinger = res.get_robustcov_results("nid", bandwidth="bofinger")
    assert_allclose(bofinger.bse, stored[q, "bofinger"], rtol=1e-6)
    if model.weights is None:  # with weights, R's AIC uses the unweighted loss: no likelihood
        assert_allclose(res.aic, stored[q, "aic"], rtol=1e-9)

    bounds, expected = np.ravel(res.conf_int_rank()), stored[q, "rank"]
    if (q, "rank_steps") in stored:
        steps = np.reshape(stored[q, "rank_steps"], (-1, 2))
        assert ((steps[:, 0] <= bounds) & (bounds <= steps[:, 1])).all()
        if q == 0.1:  # this step is a duplicated row, which R interpolates one copy at a time
            bounds, expected = bounds[1:], expected[1:]
    assert_allclose(bounds, expected, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["empirical", "nid"])
def test_equal_slopes(case, cov_type):
    model, stored = case
    test = model.fit_process([0.25, 0.5, 0.75], cov_type=cov_type).test_equal_slopes()
    found = [test.fvalue, test.df_num, test.df_denom, test.pvalue]
    assert_allclose(found, stored[0, "equal_slopes"], rtol=1e-6)


def test_rank_intervals_at_the_median_of_an_even_count_are_rs_or_just_wider():
    sample, sizes = pd.read_csv(FOLDER / "sample.csv"), range(20, 301, 20)
    ours = np.array(
        [aldqr.quantreg("y ~ x", sample[:n]).fit().conf_int_rank().loc["x"] for n in sizes]
    )
    theirs = np.array([STORED["even", n, "rank"] for n in sizes])
    wider = (ours - theirs) * [-1, 1] / np.diff(theirs)
    assert wider.min() > -1e-9
    assert wider.mean() < 0.02
    assert (wider < 1e-9).mean() > 0.4
