import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import aldqr
from tests.oracles import words

pytestmark = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
QS = [0.25, 0.5, 0.75]


@pytest.fixture
def process(frame):
    return aldqr.quantreg("y ~ x + z + C(g, Treatment('b'))", frame).fit_process(QS)


def titles(figure):
    return [ax.get_title() for ax in figure.axes]


def curves(ax):
    return {line.get_label(): line for line in ax.lines if not line.get_label().startswith("_")}


def test_terms_and_names_mean_the_same_everywhere(plt, process):
    options = {"terms": ["z", "g"], "names": {"g": "Group", "z": "Size"}}
    expected = ["Size", "Group: a", "Group: c"]
    assert titles(process.plot(**options)) == expected
    labels = process.plot_coefficients(**options).axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == expected
    text = words(process.summary(**options))
    assert sorted(expected, key=text.index) == expected
    assert titles(process.plot(terms=["z", "x"], names=["A", "B"])) == ["A", "B"]


def test_a_list_of_names_still_selects(plt, process):
    assert titles(process.plot(["z", "x"])) == titles(process.plot(names=("z", "x"))) == ["z", "x"]
    assert titles(process.plot("g")) == ["g: a", "g: c"]
    assert titles(process.plot(names={"x": "Dose"}))[-2:] == ["Dose", "z"]
    with pytest.raises(ValueError, match="names has 'zz'"):
        process.plot("zz")


def test_quantiles_differ_in_marker_and_place(plt, process):
    (ax,) = process.plot_coefficients(["x", "z"]).axes
    lines = list(curves(ax).values())
    assert len({line.get_marker() for line in lines}) == 3
    assert len({line.get_ydata()[0] for line in lines}) == 3
    assert_allclose([line.get_xdata() for line in lines], process.params[["x", "z"]])
    drawn = np.array([each.get_segments() for each in ax.collections])[..., 0]
    assert_allclose(drawn.reshape(-1, 2), process.conf_int().query("ilevel_1 in ['x', 'z']"))
    with pytest.raises(ValueError, match="Use plot"):
        process.model.fit_process(np.arange(1, 20) / 20).plot_coefficients()


def test_one_vast_interval_is_cut_with_arrows(plt, frame):
    frame["tiny"] = 1e-4 * np.random.default_rng(0).normal(size=121)
    res = aldqr.quantreg("y ~ x + z + tiny", frame).fit()
    res = aldqr.quantreg("I(y - b * tiny) ~ x + z + tiny", frame.assign(b=res.params.tiny)).fit()
    (ax,) = res.plot_coefficients().axes
    assert np.ptp(ax.get_xlim()) < 10 < np.ptp(res.conf_int().loc["tiny"].to_numpy())
    assert [each.get_offsets()[0, 1] for each in ax.collections[1:]] == [2, 2]


@pytest.mark.parametrize("column", ["y", "x"])
def test_a_far_case_is_left_off_the_axes_and_counted(plt, frame, column):
    frame["y"] -= 2 * frame.x
    process = aldqr.quantreg("y ~ x", frame).fit_process(QS)
    assert not any("outside" in each.get_text() for each in process.plot_fit("x").axes[0].texts)
    frame.loc["r0", column] = 500
    figure = aldqr.quantreg("y ~ x", frame).fit_process(QS).plot_fit("x", ols=False)
    (ax,) = figure.axes
    assert max(*ax.get_xlim(), *ax.get_ylim()) < 20
    inside = frame.x.between(*ax.get_xlim()) & frame.y.between(*ax.get_ylim())
    assert ax.texts[-1].get_text().startswith(f"{(~inside).sum()} of 121 cases")
    assert "OLS" not in curves(ax)
    ax.set(xlim=(-600, 600), ylim=(-600, 600))
    assert ax.texts[-1].get_text() == ""
    assert pickle.loads(pickle.dumps(figure)).axes


def test_seven_rearranged_curves_are_named_apart(plt):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(size=60)})
    data["y"] = (1.02 - data.x) * rng.normal(size=60)
    qs = [0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97]
    process = aldqr.quantreg("y ~ x + I(x**2)", data).fit_process(qs)
    figure = process.plot_fit("x", rearrange=True)
    (ax,) = figure.axes
    new = {"x": curves(ax)["q = 0.5"].get_xdata()}
    assert len(process.crossings(new))
    drawn = [curves(ax)[f"q = {q}"].get_ydata() for q in qs]
    assert_allclose(np.transpose(drawn), process.predict(new, rearrange=True))
    figure.canvas.draw()
    boxes = {text.get_text(): text.get_window_extent() for text in ax.texts if text.get_text()}
    assert sorted(boxes, key=lambda text: boxes[text].y0) == [f"q = {q}" for q in qs]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes.values(), 2))
    assert all(ax.bbox.contains(*box.max) for box in boxes.values())


def test_a_name_may_be_drawn_twice(plt, process):
    assert titles(process.plot(["x", "x"], ax=plt.subplots(2)[1])) == ["x", "x"]
    with pytest.raises(ValueError, match="names must name at least one"):
        process.plot([])


def test_a_series_of_names_is_a_list_unless_its_rows_are_named(process):
    def table(names):
        return str(process.summary(terms=["z", "x"], names=names))

    expected = table(["Size", "Age"])
    assert table(pd.Series(["Size", "Age"], [7, 3])) == expected
    assert table(pd.Series({"x": "Age", "z": "Size"})) == expected
    with pytest.raises(TypeError, match="a list of 2 names"):
        table(3)


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ([-2.0, 0.5, 10.0], ["0.5", "10"]),
        (["1", "1.0", "2.0"], ["1.0", "2.0"]),
        (pd.cut([1, 15, 30], [0, 10, 20, 60]), ["(10, 20]", "(20, 60]"]),
        (pd.date_range("2020-01-01", periods=3), ["2020-01-02", "2020-01-03"]),
        (pd.period_range("2020Q1", periods=3, freq="Q"), ["2020Q2", "2020Q3"]),
    ],
)
def test_levels_are_named_as_a_reader_writes_them(frame, levels, expected):
    data = frame.assign(k=pd.Series(levels).take(np.arange(len(frame)) % 3).array)
    process = aldqr.quantreg("y ~ C(k)", data).fit_process([0.5])
    rows = process.summary(terms="k", names={"k": "Band"}).tables[1][1:5:2]
    assert [row[0].data for row in rows] == [f"Band: {level}" for level in expected]
