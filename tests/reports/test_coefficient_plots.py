import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import CollinearityWarning

import aldqr
from tests.oracles import linear, only_warning

pytestmark = pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
TIMES = " \N{MULTIPLICATION SIGN} "


def rows(figure):
    return [label.get_text() for label in figure.axes[0].get_yticklabels()]


def ticks(figure):
    labels = figure.axes[0].get_xticklabels()
    return [label.get_text().replace("\N{MINUS SIGN}", "-") for label in labels]


def points(ax):
    """Return the lines of estimates, one for each quantile."""
    return [line for line in ax.lines if line.get_linestyle() == "None"]


@pytest.fixture
def events():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"unit": np.arange(240) // 8, "year": np.arange(240) % 8})
    data["treated"] = (data.unit < 12).astype(int)
    data["rel"] = np.where(data.treated, (data.year - 3 - data.unit % 2).clip(-3, 2), -1)
    return data.assign(y=(data.rel >= 0) + rng.normal(size=240))


def test_an_event_study_runs_along_its_periods(plt, events, engine):
    base = "Treatment(-1)" if engine == "patsy" else "contr.treatment(-1)"
    res = aldqr.quantreg(f"y ~ C(rel, {base})", events, absorb=["unit", "year"]).fit()
    figure = res.plot_coefficients(names={"rel": "Years since"})
    (ax,) = figure.axes
    assert (ticks(figure), ax.get_xlabel()) == (["-3", "-2", "-1", "0", "1", "2"], "Years since")
    estimates, reference = points(ax)
    assert_allclose(estimates.get_data(), [[-3, -2, 0, 1, 2], res.params])
    assert_allclose(np.ravel(reference.get_data()), [-1, 0])
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 1], res.conf_int())


def test_periods_in_the_users_own_order_get_rows(plt, events):
    res = aldqr.quantreg("y ~ C(rel)", events).fit()
    assert rows(res.plot_coefficients(["C(rel)[T.2]", "C(rel)[T.0]"])) == ["rel: 2", "rel: 0"]


def test_numbers_as_names_place_dummies(plt, events):
    events = events.assign(lead=1 * (events.rel < -1), lag=1 * (events.rel >= 0))
    res = aldqr.quantreg("y ~ lag + lead", events).fit()
    (ax,) = res.plot_coefficients(names={"lead": -2, "lag": 0}).axes
    assert_allclose(points(ax)[0].get_data(), [[0, -2], res.params[["lag", "lead"]]])


def test_a_code_for_never_does_not_squeeze_the_periods(plt, events):
    events["rel"] = events.rel.where(events.treated == 1, -1000)
    figure = aldqr.quantreg("y ~ C(rel)", events).fit().plot_coefficients()
    assert ticks(figure)[0] == "-1000"
    assert_allclose(np.diff(figure.axes[0].get_xticks()), np.diff(figure.axes[0].get_xticks())[0])


def test_rows_follow_the_terms_and_read_as_words(plt, frame, engine):
    res = aldqr.quantreg("y ~ z + x * C(g) + np.log(w)", frame).fit()
    figure = res.plot_coefficients(["np.log(w)", "g", "z"], alpha=0.2)
    assert rows(figure) == ["np.log(w)", "g: b", "g: c", "z"]
    order, (ax,) = ["np.log(w)", "C(g)[T.b]", "C(g)[T.c]", "z"], figure.axes
    assert ax.yaxis_inverted()
    assert "80%" in ax.get_xlabel()
    assert_allclose(points(ax)[0].get_xdata(), res.params[order])
    assert_allclose(
        np.array(ax.collections[0].get_segments())[:, :, 0], res.conf_int(0.2).loc[order]
    )

    named = rows(res.plot_coefficients(names={"g": "Group", "x": "Dose", "C(g)[T.c]": "Third"}))
    assert {"Group: b", "Third", "Dose", f"Dose{TIMES}Group: b"} < set(named)
    assert "Intercept" not in named
    assert rows(res.plot_coefficients("x:C(g)", names={"x:C(g)": "Slope"})) == [
        "Slope: b",
        "Slope: c",
    ]
    assert rows(res.plot_coefficients(["Intercept", "z"], names=["A", "B"])) == ["A", "B"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "zz"}, "terms has 'zz'.*Did you mean 'z'"),
        ({"terms": []}, "at least one"),
        ({"names": {"zz": "A"}}, "names has 'zz'.*Did you mean 'z'"),
        ({"names": ["A"]}, "list of 2 names"),
        ({"alpha": 5}, "alpha"),
    ],
)
def test_bad_arguments(plt, frame, options, message):
    with pytest.raises(ValueError, match=message):
        aldqr.quantreg("y ~ x + z", frame).fit().plot_coefficients(**options)
    assert not plt.get_fignums()


def test_a_coefficient_that_is_nan_says_so(plt, events):
    with pytest.warns(CollinearityWarning):
        res = aldqr.quantreg("y ~ treated + year", events, absorb="unit").fit()
    figure = res.plot_coefficients()
    assert rows(figure) == ["treated", "year"]
    assert [(t.get_text(), t.xy[1]) for t in figure.axes[0].texts] == [("not estimable", 0)]


def test_names_stay_text_on_the_given_axes(plt, frame):
    X = frame[["x", "w"]].set_axis(["$\\frac$", "a_b%&"], axis=1)
    figure, (other, ax) = plt.subplots(1, 2)
    size = figure.get_size_inches().tolist()
    assert aldqr.ALDQuantReg(frame.y, X).fit().plot_coefficients(ax=ax) is figure
    figure.canvas.draw()
    assert (ax.has_data(), other.has_data(), figure.get_size_inches().tolist()) == (
        True,
        False,
        size,
    )


def test_many_rows_fit_a_page(plt):
    X, y = linear(400, 110)
    res = aldqr.ALDQuantReg(y, X).fit()
    with only_warning(UserWarning, "first 100 of 109"):
        figure = res.plot_coefficients()
    assert figure.get_figheight() <= 11
