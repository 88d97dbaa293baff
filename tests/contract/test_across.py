"""Every model's process tests one term, places a response and draws its intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.contract.models import DATA, MODELS, built, reloaded

QS = [0.5, 0.63, 0.75]


@pytest.mark.parametrize("name", MODELS)
def test_one_term_and_one_response_across_the_quantiles(name, plt):
    live = built(name).fit_process(QS, **MODELS[name].fit_options)
    slim = reloaded(live)
    slim.remove_data()
    b = live.params["x"].to_numpy()
    V = live.cov_params().xs("x", level=1).xs("x", level=1, axis=1).to_numpy()
    quantiles = live.predict(DATA, rearrange=True)
    apart = (np.diff(quantiles, axis=1) > 1e-6).all(axis=1)
    assert apart.any()
    for process in (live, slim):
        steps = np.diff(np.eye(3), axis=0)
        for test, R in (
            (process.wald_test("x"), np.eye(3)),
            (process.test_equal_slopes("x"), steps),
        ):
            chi2, m, df = R @ b @ np.linalg.solve(R @ V @ R.T, R @ b), len(R), test.df_denom
            hotelling = df / (df + m - 1) if process.cov_type == "cluster" else 1
            assert_allclose([test.fvalue, test.df_num], [hotelling * chi2 / m, m])
        assert_allclose(process.centile(quantiles[0.63], DATA)[apart], 0.63)
    (ax,) = slim.plot_coefficients("x").axes
    drawn = [each.get_segments()[0][:, 0] for each in ax.collections]
    assert_allclose(drawn, live.conf_int().xs("x", level=1))
