import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import aldqr
from tests.oracles import linear

pytestmark = pytest.mark.filterwarnings("ignore:The held-out loss", "ignore:The smallest penalty")


def key(ax):
    return [" ".join(text.get_text().split()) for text in ax.get_legend().get_texts()]


@pytest.mark.filterwarnings("ignore:The columns are in very different units")
def test_the_key_names_variables_and_leaves_out_what_is_always_zero(plt, frame, engine):
    frame = frame.rename(columns={"x": "Above_Ground_Living_Area"})
    formula = "y ~ standardize(Above_Ground_Living_Area) + center(z) + C(g) + I(w / 1000)"
    path = aldqr.quantreg(formula, frame).fit_regularized_path(alphas=[0.3, 0.1, 0.001], rng=0)
    ax = pickle.loads(pickle.dumps(path)).plot().axes[0]
    assert key(ax)[:2] == ["Above_Ground_Living_Area (std.)", "z (centred)"]
    assert {"g: b", "1 always zero, not drawn"} <= set(key(ax))
    assert_allclose(ax.lines[0].get_ydata(), path.params.filter(like="Living").squeeze())
    drawn = [line.get_ydata() for line in ax.lines if len(line.get_ydata()) == 3]
    assert len(drawn) == path.params.any().sum() - 1  # the intercept has no penalty
    assert all(np.any(line) for line in drawn)


def test_long_names_stay_distinct_and_many_lines_differ_in_grey(plt):
    X, y = linear(150, 14)
    names = [f"${'wave ' * 8}{j}{' of the survey' * 4}$" for j in range(13)]
    model = aldqr.ALDQuantReg(y, pd.DataFrame(X, columns=["const", *names]))
    figure = model.fit_regularized_path(alphas=[0.1, 1e-4], cv=2, rng=0).plot()
    figure.canvas.draw()
    ax = figure.axes[0]
    assert len(set(key(ax)[:8])) == len({line.get_marker() for line in ax.lines[:8]}) == 8
    assert max(map(len, key(ax))) <= 56
    assert key(ax)[8] == "5 others"
    assert not ax.get_legend().get_window_extent().overlaps(ax.bbox)


def test_a_path_on_which_nothing_enters_says_so(plt, ais_model):
    _, axes = plt.subplots(1, 2)
    ais_model.fit_regularized_path(alphas=[100], cv=2, rng=0).plot(axes)
    assert key(axes[0]) == ["2 always zero, not drawn"]
