import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import aldqr
from tests.oracles import linear, only_warning


def test_the_names_in_a_process_plot_stay_text(plt, frame):
    X = frame[["x", "w"]].set_axis(["$\\frac$", "a_b%&"], axis=1)
    process = aldqr.ALDQuantReg(frame.y.rename("$^$"), X).fit_process([0.3, 0.6])
    coefficients, lines = process.plot(), process.plot_fit("$\\frac$")
    for figure in (coefficients, lines):
        figure.canvas.draw()  # mathematics that is not valid would raise
    assert lines.axes[0].get_xlabel() == r"\$\frac\$"


def test_process_plots_show_the_fits(plt, ais_model, ais):
    process = ais_model.fit_process([0.1, 0.5, 0.9])
    (ax,) = process.plot("LBM").axes
    assert_allclose(ax.lines[0].get_ydata(), process.params.LBM)
    ols = np.linalg.lstsq(ais_model.exog, ais.BMI, rcond=None)[0]
    assert ax.lines[1].get_ydata()[0] == pytest.approx(ols[2])

    (ax,) = process.plot_fit("LBM", at={"sex": "female"}).axes
    x, y = next(line for line in ax.lines if line.get_label() == "q = 0.9").get_data()
    assert_allclose(y, process[0.9].predict({"LBM": x, "sex": ["female"] * len(x)}))
    with pytest.raises(ValueError, match="Did you mean 'LBM'"):
        process.plot_fit("lbm")


def test_the_least_squares_line_says_how_it_is_weighted(plt, frame):
    process = aldqr.quantreg("y ~ x", frame, weights="w").fit_process([0.3, 0.6])
    line = process.plot("x").axes[0].lines[1]
    assert line.get_label() == "WLS (squared weights)"
    assert line.get_ydata()[0] == pytest.approx(np.polyfit(frame.x, frame.y, 1, w=frame.w)[0])


def test_neighbouring_quantiles_get_distinct_colours(plt, ais_model):
    (ax,) = ais_model.fit_process([0.01, 0.05, 0.9]).plot_fit("LBM").axes
    colours = [np.array(line.get_color()) for line in ax.lines if line.get_label().startswith("q")]
    assert min(np.abs(a - b).max() for a, b in itertools.combinations(colours, 2)) > 0.3


def test_many_coefficients_fit_a_page(plt):
    X, y = linear(400, 60)
    figure = aldqr.ALDQuantReg(y, X[:, :33]).fit_process([0.3, 0.6]).plot()
    assert len(figure.axes) == 33
    assert max(figure.get_size_inches()) <= 11
    with only_warning(UserWarning, "first 54 of 60"):
        aldqr.ALDQuantReg(y, X).fit_process([0.3, 0.6]).plot()
