import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import aldqr

from ..oracles import highs, linear, words


@pytest.mark.parametrize(("n", "coverage", "rank"), [(44, 0.9, 41), (59, 0.8, 48)])
def test_it_equals_the_construction_by_refits(n, coverage, rank):
    X, y = linear(n + 8)
    (X, new), y, lows, highs_ = (X[:n], X[n:]), y[:n], [], []
    for i in range(n):
        rest = np.delete(X, i, 0), np.delete(y, i)
        low, high = (highs(*rest, (1 + sign * coverage) / 2) for sign in (-1, 1))
        score = max(X[i] @ low - y[i], y[i] - X[i] @ high)
        lows.append(new @ low - score)
        highs_.append(new @ high + score)
    found = aldqr.ALDQuantReg(y, X).fit_interval(coverage).predict(new)
    assert_allclose(found["lower"], np.sort(lows, axis=0)[n - rank], atol=1e-8)
    assert_allclose(found["upper"], np.sort(highs_, axis=0)[rank - 1], atol=1e-8)


def test_leaving_out_the_cases_far_from_the_bound_changes_nothing():
    X, y = linear(3_000)
    model = aldqr.ALDQuantReg(y, X)
    low, high = (model.fit(q).get_influence().params_not_obsi for q in (0.05, 0.95))
    scores = np.maximum((X * low).sum(axis=1) - y, y - (X * high).sum(axis=1))
    new = X[:40] * np.geomspace(0.1, 30, 40)[:, None] ** [0, 1, 1]
    expected = np.sort(new @ high.T + scores)[:, 2_700]
    assert_allclose(model.fit_interval().predict(new[:25])["upper"], expected[:25])


def test_formulas_labels_gaps_and_saving(frame):
    found = aldqr.quantreg("y ~ center(x) + g", frame).fit_interval()
    new = frame.head(3).assign(x=[1, np.nan, 2])
    bounds = pickle.loads(pickle.dumps(found)).predict(new)
    pd.testing.assert_frame_equal(bounds, found.predict(new))
    assert bounds.index.equals(new.index)
    assert bounds.isna().all(axis=1).tolist() == [False, True, False]


def test_too_few_cases_give_infinite_bounds_and_a_level_that_works():
    X, y = linear(8, 2)
    with pytest.warns(aldqr.InferenceWarning, match="infinite.*at most 0.888"):
        bounds = aldqr.ALDQuantReg(y, X).fit_interval(0.9).predict()
    assert bounds.iloc[0].tolist() == [-np.inf, np.inf]
    assert np.isfinite(aldqr.ALDQuantReg(y, X).fit_interval(0.888).predict()).all(axis=None)


def test_weights_and_percentages_are_refused(frame):
    with pytest.raises(ValueError, match="takes no sampling_weights"):
        aldqr.quantreg("y ~ x", frame, sampling_weights="w").fit_interval()
    with pytest.raises(ValueError, match="coverage"):
        aldqr.quantreg("y ~ x", frame).fit_interval(90)


def test_the_summary_shows_the_two_fits_and_their_distance_from_the_bounds():
    X, y = linear(400)
    found = aldqr.ALDQuantReg(y, X).fit_interval(0.8)
    assert repr(found) == "<IntervalResults: 80% intervals for y, from 400 cases>"
    text, (low, high) = words(found.summary()), (highs(X, y, q) for q in (0.1, 0.9))
    assert "q=0.1 q=0.9" in text
    assert "about 80% of the time, and at least 60%" in text
    for pair in zip(low, high, strict=True):
        assert "{:.4f} {:.4f}".format(*pair) in text
    margin = float(re.search(r"outward by about (\S+)\. ", text)[1])
    bounds = found.predict()
    assert np.median([X @ low - bounds.lower, bounds.upper - X @ high]) == pytest.approx(
        margin, rel=0.5
    )
    assert words(pickle.loads(pickle.dumps(found)).summary()) == text


def test_the_summary_tells_of_infinite_bounds():
    X, y = linear(8, 2)
    with pytest.warns(aldqr.InferenceWarning, match="infinite"):
        found = aldqr.ALDQuantReg(y, X).fit_interval(0.9)
    assert "The bounds are infinite" in words(found.summary())
