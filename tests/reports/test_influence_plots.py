"""What is red in a diagnostic plot is what the report flags, and the plot says why."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import aldqr
from aldqr._reports.plots.canvas import FLAGGED, shorten_apart
from tests.contract.models import MODELS, estimator_of, panel
from tests.oracles import linear

PLOTS = ("plot_index", "plot_influence", "plot_qq", "plot_weights")


def assert_labels_apart(figure):
    figure.canvas.draw()
    for ax in figure.axes:
        boxes = [text.get_window_extent() for text in ax.texts]
        boxes += [ax.get_legend().get_window_extent()] if ax.get_legend() else []
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
        marked = ax.transData.transform(np.vstack([points(ax), points(ax, "not flagged")]))
        assert not any(box.count_contains(marked) for box in boxes)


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
    infl = model.fit().get_influence()
    sheet = infl.plot_diagnostics()
    assert len(sheet.axes[1].texts) >= 4
    contamination = infl.plot_contamination(frame.index[9], [0, 1])
    for figure in (sheet, contamination):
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


@pytest.mark.parametrize("period", [False, True])
def test_a_time_index_gives_an_axis_of_dates(plt, frame, period):
    days = pd.date_range("2020-01-01", periods=121)
    frame.index = days.to_period() if period else days.tz_localize("Asia/Tokyo")
    (ax,) = aldqr.quantreg("y ~ x", frame).fit().get_influence().plot_index("gd1").axes
    assert ax.get_xlabel() == "Date"
    assert "Mar" in [label.get_text() for label in ax.get_xticklabels()]


def points(ax, meaning=None):
    """Return the red points, or else those that the key explains with `meaning`."""
    lines = [
        line.get_xydata()
        for line in ax.lines
        if (line.get_color() == FLAGGED if meaning is None else meaning in line.get_label())
    ]
    return np.vstack([np.empty((0, 2)), *lines])


def key(ax):
    return " ".join(text.get_text() for text in ax.get_legend().get_texts())


def assert_index_plot_explains(ax, values, flagged):
    """The flagged are red and past a line; every other stem past a line is hollow."""
    assert set(points(ax)[:, 0]) == set(flagged)
    lines = points(ax, "cut-off")[:, 1]
    if not len(lines):
        assert "far below the cut-off" in key(ax)
        assert not len(flagged)
        return
    assert lines.max() < ax.get_ylim()[1]
    assert set(values.index[values > lines.min()]) == {*flagged, *points(ax, "not flagged")[:, 0]}


def spoilt():
    data = panel(firms=12)
    data.loc[data.firm == 3, "y"] += 5 * (-1) ** data.year
    data.loc[150, ["x", "y"]] = 40, 3
    return data


@pytest.mark.parametrize(
    ("name", "weighting", "groups"),
    [
        ("absorbed", "none", "firm"),
        *(
            pytest.param(name, weighting, groups, marks=pytest.mark.thorough)
            for name in ("plain", "absorbed", "censored")
            for weighting in ("weights", "freq_weights", "sampling_weights")
            for groups in (None, "firm")
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
def test_red_is_what_the_report_flags(plt, name, weighting, groups):
    infl = MODELS[name].build(spoilt(), weighting).fit(0.63).get_influence(groups=groups)
    sheet, flags = infl.plot_diagnostics(), infl.flagged()
    cook, gd1, qd1, leverage, qq, weights = sheet.axes
    data = spoilt().assign(size=1 if weighting != "freq_weights" else lambda it: it.copies)
    sizes = 1 if groups is None else data.groupby(groups)["size"].sum()
    assert_index_plot_explains(cook, infl.cooks_distance[0], flags.index[flags.cooks_d])
    assert_index_plot_explains(gd1, infl.gd1 / sizes, flags.index[flags.gd1])
    assert_index_plot_explains(qd1, infl.qd1, flags.index[flags.qd1])
    large = flags.index[flags.gd1 | flags.qd1]
    assert len(points(leverage)) == len(flags) > 0
    assert len(points(qq)) == len(large)
    assert_allclose(np.sort(points(weights)[:, 0]), np.sort(infl.distance[large]))
    assert_labels_apart(sheet)


def test_the_largest_distances_are_not_red_unless_they_are_flagged(plt, ais_model):
    infl = ais_model.fit(0.9).get_influence()
    (ax,) = infl.plot_index("distance").axes
    assert set(points(ax)[:, 0]) == set(infl.flagged().index)
    assert set(points(ax, "not flagged")[:, 0]) == set(infl.distance.nlargest(5).index)


def test_tall_stems_that_are_not_flagged_say_why(plt):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=300), "town": ["big"] * 288 + ["split"] * 12})
    data["y"] = data.x + rng.normal(size=300)
    data.loc[288:, "y"] += np.repeat([-6, 6], 6)
    infl = aldqr.quantreg("y ~ x + town", data).fit().get_influence()
    (ax,) = infl.plot_index().axes
    cooks, flags = infl.cooks_distance[0], infl.flagged()
    assert_index_plot_explains(ax, cooks, flags.index[flags.cooks_d])
    assert cooks.idxmax() in points(ax, "others shift the fit alike")[:, 0]
    assert "of them in split" in key(ax)
    assert "town = split" in str(infl.summary())


def test_a_red_stem_under_the_joint_cutoff_has_its_own_line(plt, ais_model):
    infl = ais_model.fit(0.9).get_influence(groups="sport")
    (ax,) = infl.plot_index().axes
    ((place, height),) = points(ax)
    assert points(ax, "one coefficient")[0, 1] == pytest.approx(1.8**2 / 3)
    assert 1.8**2 / 3 < height < points(ax, "cut-off")[:, 1].max()
    assert ax.get_xticklabels()[int(place)].get_text() == "Field"
    assert "mean check loss is over 2 times" in " ".join(str(infl.summary()).split())


def test_dummies_alone_give_neither_a_strip_nor_a_silent_blank(plt):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": np.repeat([0, 1], 200)})
    data["y"] = 5 * data.arm + rng.integers(0, 5, 400)
    res = aldqr.quantreg("y ~ C(arm)", data).fit()
    infl = res.get_influence()
    (cook,), (leverage,) = infl.plot_index().axes, infl.plot_influence().axes
    assert infl.cooks_distance[0].max() < 1e-20
    assert "all zero" in key(cook)
    assert len(points(cook, "cut-off"))
    x = max((line.get_xdata() for line in leverage.lines), key=len)
    assert leverage.get_xlabel() == "Fitted value, jittered"
    assert len(set(x)) == 400
    assert np.abs(x - res.fittedvalues).max() < 2.5


def test_the_only_case_of_a_level_is_crossed(plt, frame):
    frame = frame.reset_index(drop=True)
    frame.loc[7, "g"] = "lone"
    infl = aldqr.quantreg("y ~ x + g", frame).fit().get_influence()
    assert points(infl.plot_index().axes[0], "no value").tolist() == [[7, 0]]
    (ax,) = infl.plot_influence().axes
    assert points(ax, "alone determines")[0].tolist() in points(ax).tolist()


def test_without_a_likelihood_the_sheet_has_two_panels(plt, ais_model, monkeypatch):
    infl, estimator = ais_model.fit().get_influence(), estimator_of(ais_model)
    without = replace(estimator.capabilities, likelihood=False)
    monkeypatch.setattr(type(estimator), "capabilities", property(lambda _: without))
    titles = [ax.get_ylabel() for ax in infl.plot_diagnostics().axes]
    assert titles == ["Cook's distance (exact deletion)", "Studentised deleted residual"]
    with pytest.raises(ValueError, match="2 Axes"):
        infl.plot_diagnostics(ax=plt.subplots(2, 3)[1])


@pytest.mark.parametrize(
    ("names", "short"),
    [
        (["a", "b", "a"], ["a", "b", "a"]),
        (["Fiat (in the 1974 road test)", "Volvo (in the 1974 road test)"], ["Fiat…", "Volvo…"]),
        (["Primary school of Aston", "Primary school of Ashby"], ["…Aston", "…Ashby"]),
    ],
)
def test_names_lose_what_they_share(names, short):
    assert shorten_apart(names) == short


def test_shortened_names_stay_distinct():
    rng = np.random.default_rng(0)
    words = ["north", "household_income", "a", "", "…", " per head of population "]
    for _ in range(200):
        names = ["".join(rng.choice(words, rng.integers(1, 7))) for _ in range(8)]
        assert len(set(shorten_apart(names, 12))) == len(set(names))


def test_the_overturn_plot_names_each_deletion(plt, ais):
    res = aldqr.quantreg("BMI ~ LBM + sex + Fe", ais).fit(0.9, cov_type="nid")
    found = res.get_influence().overturn("Fe")
    (ax,) = found.plot().axes
    assert [text.get_text() for text in ax.child_axes[0].get_xticklabels()] == ["162"]
    assert_allclose(points(ax), [[1, found.results.params["Fe"]]])
    assert "a clean sample needs 5" in key(ax)


def test_the_dots_of_the_map_are_the_flags(plt, ais):
    model = aldqr.quantreg("BMI ~ LBM + sex + Fe", ais)
    infl = model.fit_process([0.2, 0.3, 0.9]).get_influence()
    ax, flags = infl.plot().axes[0], infl.flagged().stack()
    cases = [int(text.get_text()) for text in ax.get_yticklabels()]
    dots = {(cases[int(row)], [0.2, 0.3, 0.9][int(column)]) for column, row in points(ax)}
    assert dots == set(flags.index[flags]) != set()
