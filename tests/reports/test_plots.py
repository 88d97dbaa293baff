import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import aldqr
from tests.oracles import linear, only_warning

PLOTS = ("plot_index", "plot_influence", "plot_qq", "plot_weights")


def assert_labels_apart(figure):
    figure.canvas.draw()
    for ax in figure.axes:
        boxes = [text.get_window_extent() for text in ax.texts]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("name", PLOTS)
def test_plots_draw_on_the_given_axes(plt, ais_model, name):
    figure, (other, ax) = plt.subplots(1, 2)
    assert getattr(ais_model.fit().get_influence(), name)(ax=ax) is figure
    assert ax.has_data()
    assert ax.get_xlabel()
    assert not other.has_data()


def test_index_plot_names_the_cases_past_its_cutoff(plt, ais_model):
    (ax,) = ais_model.fit(0.9).get_influence().plot_index("gd1").axes
    assert {text.get_text() for text in ax.texts} == {"53", "75", "162", "178", "179"}
    assert ax.lines[0].get_ydata()[0] == pytest.approx(8 / 202)
    with pytest.raises(ValueError, match="measure"):
        ais_model.fit().get_influence().plot_index("gd2")


def test_crowded_labels_do_not_overlap_and_stay_text(plt, frame):
    frame.iloc[:8, frame.columns.get_loc("y")] = 60
    frame.iloc[:8, frame.columns.get_loc("x")] = 3
    frame.index = [f"$\\bad_{i}$" for i in range(121)]
    X = frame[["x", "w"]].set_axis(["$\\frac$", "a_b%&"], axis=1)
    model = aldqr.ALDQuantReg(frame.y.rename("$^$"), X)
    infl, process = model.fit().get_influence(), model.fit_process([0.3, 0.6])
    sheet = infl.plot_diagnostics()
    assert len(sheet.axes[1].texts) >= 4
    contamination = infl.plot_contamination(frame.index[9], [0, 1])
    for figure in (sheet, contamination, process.plot(), process.plot_fit("$\\frac$")):
        assert_labels_apart(figure)


def test_large_data_are_thinned_but_keep_their_extremes(plt):
    X, y = linear(200_000)
    infl = aldqr.ALDQuantReg(y, X).fit().get_influence()
    for figure, values in (
        (infl.plot_qq(), infl.w),
        (infl.plot_index("qd1"), infl.qd1),
        (infl.plot_weights(), infl.distance),
    ):
        (ax,) = figure.axes
        assert sum(len(line.get_xdata()) for line in ax.lines) < 10_000
        assert str(values.argmax()) in [text.get_text() for text in ax.texts]


def test_contamination_curves(plt, ais_model):
    infl = ais_model.fit().get_influence()
    ax = infl.plot_contamination(146, [0, 5]).axes[2]
    assert_allclose(ax.lines[1].get_ydata(), 100 * infl.contamination(146, [0, 5])["ols", "LBM"])
    assert len(infl.plot_contamination(146, [0, 5], ax=plt.subplots()[1]).axes[0].lines) == 6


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


@pytest.mark.parametrize("period", [False, True])
def test_a_time_index_gives_an_axis_of_dates(plt, frame, period):
    days = pd.date_range("2020-01-01", periods=121)
    frame.index = days.to_period() if period else days.tz_localize("Asia/Tokyo")
    (ax,) = aldqr.quantreg("y ~ x", frame).fit().get_influence().plot_index("gd1").axes
    assert ax.get_xlabel() == "Date"
    assert "Mar" in [label.get_text() for label in ax.get_xticklabels()]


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
