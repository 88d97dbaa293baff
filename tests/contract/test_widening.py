"""Every model widens a collapsed sandwich alike, and keeps the result however it is held."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.contract.models import MODELS, Q, doubts, panel, reloaded
from tests.oracles import words

pytestmark = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")


def uneven():
    """Return firms so unequal in size that a window for all is too narrow for the largest."""
    data, rng = panel(firms=30, years=12), np.random.default_rng(1)
    size = rng.lognormal(0, 1.2, 30)[data.firm]
    data = data.assign(x=data.x * size, y=(data.y + rng.normal(size=30)[data.firm]) * size)
    y = np.sign(data.y) * data.y**2
    y.iloc[0] = -0.43 * y.max()  # which keeps the censored model's limit low
    return data.assign(y=y, visits=data.visits * (1 + (size > 2) * 9))


DATA = uneven()


def fit(name, data=DATA, weighting="none", **more):
    model = MODELS[name]
    return model.build(data, weighting).fit_process([Q, 0.8], **model.options("cluster", **more))


@pytest.mark.parametrize("name", MODELS)
def test_errors_are_widened_and_told_or_else_doubted(name):
    # A mixed model has no window. Its sandwich fails where a few groups outweigh the rest.
    data = DATA[DATA.firm < 8] if MODELS[name].groups else DATA
    process, plain = fit(name, data), fit(name, data, widen=False)
    assert (process.bse > 1.3 * plain.bse).any(axis=None)
    assert "misjudges" in words(process.summary())
    assert "misjudges" not in words(plain.summary())
    assert doubts(lambda: fit(name, data, widen=False))


@pytest.mark.parametrize("name", MODELS)
def test_widened_errors_are_those_of_the_joint_covariance_after_saving_too(name):
    process = fit(name)
    expected, summary = process.cov_params(), words(process.summary())
    assert_allclose(np.sqrt(np.diag(expected)), np.ravel(process.bse))
    loaded = reloaded(process)
    assert_allclose(loaded.cov_params(), expected, rtol=1e-6)
    process.remove_data()
    assert words(reloaded(process).summary()) == words(loaded.summary()) == summary


@pytest.mark.parametrize("name", MODELS)
def test_widened_errors_follow_neither_row_order_nor_the_way_copies_are_given(name):
    expected = fit(name, weighting="freq_weights").bse
    repeated = DATA.loc[DATA.index.repeat(DATA.copies)].sample(frac=1, random_state=0)
    assert_allclose(fit(name, repeated.reset_index(drop=True)).bse, expected, rtol=1e-5)
