import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
from statsmodels.datasets import engel as engel_data
from threadpoolctl import threadpool_limits

import aldqr

threadpool_limits(1)  # small problems gain nothing from threads, and parallel workers would compete

AIS_FORMULA = "BMI ~ LBM + C(sex, Treatment('male'))"
FEMALE = "C(sex, Treatment('male'))[T.female]"


@pytest.fixture
def ais():
    return aldqr.datasets.load_ais()


@pytest.fixture
def ais_model(ais):
    return aldqr.quantreg(AIS_FORMULA, ais)


@pytest.fixture
def engel():
    return engel_data.load_pandas().data


@pytest.fixture
def frame():
    """Continuous data with a factor, weights, clusters and string labels."""
    rng = np.random.default_rng(7)
    n = 121
    data = pd.DataFrame(
        {
            "x": rng.uniform(1, 5, n),
            "z": rng.normal(size=n),
            "g": rng.choice(list("abc"), n),
            "w": rng.uniform(0.5, 2, n),
            "school": np.arange(n) % 40,
        },
        index=[f"r{i}" for i in range(n)],
    )
    return data.assign(y=1 + 2 * data.x - data.z + (data.g == "b") + rng.standard_t(4, n))


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", request.param)
    elif request.param == "formulaic":
        pytest.skip("statsmodels 0.14 has only patsy")
    return request.param


@pytest.fixture
def plt():
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as pyplot

    yield pyplot
    pyplot.close("all")
