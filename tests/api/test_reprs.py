import pickle

import numpy as np
import pytest

import aldqr


@pytest.fixture(scope="module")
def model():
    return aldqr.quantreg("BMI ~ LBM + sex", aldqr.datasets.load_ais())


@pytest.mark.parametrize(
    ("qs", "where"),
    [([0.1, 0.5, 0.9], "q=0.1, 0.5, 0.9"), (np.arange(2, 9) / 10, "7 quantiles, q=0.2 to 0.8")],
)
def test_a_process_names_its_response_and_quantiles(model, qs, where):
    process, expected = model.fit_process(qs), f"<QuantileProcess: BMI at {where}, from 202 cases>"
    assert repr(process) == expected
    process.remove_data()
    assert repr(pickle.loads(pickle.dumps(process))) == expected


def test_a_lasso_counts_what_it_keeps(model):
    lasso = model.fit_regularized(alpha=100.0)
    lasso.remove_data()
    assert repr(lasso) == "<RegularizedResults: BMI at q=0.5, 1 of 3 coefficients non-zero>"
    path = model.fit_regularized_path(alphas=[100.0, 0.001, 0.0001], cv=2, rng=0)
    assert repr(path) == (
        "<RegularizedPath: BMI at q=0.5, 3 of 3 coefficients non-zero at "
        f"alpha={path.alpha:g}, the best of 3>"
    )
