import numpy as np
import pytest
from numpy.testing import assert_array_equal
from statsmodels.regression.quantile_regression import hall_sheather

from aldqr._base.linalg import weighted_quantile
from aldqr._inference.density import half_width


@pytest.mark.parametrize("q", [0.01, 0.5, 0.8])
def test_the_usual_bandwidth_is_that_of_statsmodels(q):
    assert half_width(345, q, "hsheather") == pytest.approx(hall_sheather(345, q), rel=1e-14)


@pytest.mark.parametrize("shape", ["smooth", "tied", "periodic"])
def test_quantiles_of_many_values_are_numpys(shape):
    values = np.random.default_rng(0).normal(size=60_002)
    if shape == "tied":
        values = values.round()
    if shape == "periodic":  # the sample then misleads
        values[::6] += 10
    for levels in ([0.25, 0.75], [0.0, 1.0]):
        assert_array_equal(weighted_quantile(values, levels, None), np.quantile(values, levels))
