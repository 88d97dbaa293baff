import numpy as np
import pytest
from numpy.testing import assert_allclose

import aldqr


@pytest.mark.parametrize("q", [0.1, 0.5, 0.9])
def test_density_quantile_and_mean(q):
    law, y = aldqr.ald(q, loc=2, scale=3), np.linspace(-20, 20, 9)
    r = (y - 2) / 3
    assert_allclose(law.pdf(y), q * (1 - q) / 3 * np.exp(-r * (q - (r < 0))))
    assert law.ppf(q) == pytest.approx(2)
    assert law.mean() == pytest.approx(2 + 3 * (1 - 2 * q) / (q * (1 - q)))


@pytest.mark.parametrize(("q", "scale", "name"), [(1, 1, "q"), (0.5, 0, "scale")])
def test_bad_arguments(q, scale, name):
    with pytest.raises(ValueError, match=name):
        aldqr.ald(q, scale=scale)
