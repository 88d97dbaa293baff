"""aldqr inside statsmodels' own tools and those built on them."""

import io
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.base.model import LikelihoodModel
from statsmodels.graphics import regressionplots
from statsmodels.iolib.summary2 import summary_col

import aldqr
from aldqr._base import progress

FORMULA = "y ~ x + g"


@pytest.fixture
def res(frame):
    return aldqr.quantreg(FORMULA, frame).fit(0.7, cov_type="nid")


def test_summary_col(frame, res):
    assert isinstance(res.model, LikelihoodModel)
    others = [smf.ols(FORMULA, frame).fit(), smf.quantreg(FORMULA, frame).fit(0.7)]
    table = summary_col([*others, res], model_names=["ols", "irls", "ald"]).tables[0]
    row = table.index.get_loc("x")
    assert table["ald"].iloc[row : row + 2].tolist() == [
        f"{res.params.x:.4f}",
        f"({res.bse.x:.4f})",
    ]


def test_stargazer(frame, res):
    page = Stargazer([smf.ols(FORMULA, frame).fit(), res]).render_html()
    assert f"{res.params.x:.3f}" in page
    assert f"({res.bse.x:.3f})" in page


@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
def test_these_tools_take_mixed_results(plt, frame):
    frame = frame.assign(y=frame.y + 3 * np.sin(frame.school))
    model = aldqr.MixedQuantReg.from_formula(FORMULA, frame, groups="school")
    fits = [smf.ols(FORMULA, frame).fit(), *model.fit_process([0.3, 0.7])]
    res = fits[-1]
    assert res.cov_re.iloc[0, 0] > 1
    column = summary_col(fits, model_names=["ols", "low", "high"]).tables[0]["high"]
    assert f"{res.params.x:.4f} ({res.bse.x:.4f})" in " ".join(column)
    for page in (Stargazer(fits).render_html(), Stargazer(fits).render_latex()):
        assert f"{res.params.x:.3f}" in page
        assert f"({res.bse.x:.3f})" in page
    points = regressionplots.plot_ccpr(res, "x").axes[0].lines[0]
    assert_allclose(points.get_ydata(), res.resid + res.params.x * frame.x)
    for summary in (res.summary(), res.summary2()):
        page = summary._repr_html_()
        assert page.count("<table") == page.count("</table>") == 3


def test_statsmodels_plots(plt, frame, res):
    points = regressionplots.plot_ccpr(res, "x").axes[0].lines[0]
    assert_allclose(points.get_ydata(), res.resid + res.params.x * frame.x)
    assert len(regressionplots.plot_partregress_grid(res).axes) == 4


@pytest.mark.parametrize("criterion", ["cooks", "dffits"])
def test_statsmodels_influence_plot(plt, ais_model, criterion):
    res = ais_model.fit()
    (ax,) = regressionplots.influence_plot(res, criterion=criterion).axes
    assert_allclose(ax.collections[0].get_offsets()[:, 0], res.get_influence().hat_matrix_diag)
    assert "178" in [text.get_text() for text in ax.texts]


def test_tests_on_terms(frame, engine):
    res = aldqr.quantreg(FORMULA, frame).fit()
    effects, cov = res.params.iloc[1:3], res.cov_params().iloc[1:3, 1:3]
    pairs = res.t_test_pairwise("g").result_frame
    assert pairs.coef["c-b"] == pytest.approx(effects.iloc[1] - effects.iloc[0])
    statistic = res.wald_test_terms(scalar=True).table.statistic["g"]
    assert statistic == pytest.approx(effects @ np.linalg.solve(cov, effects))


@pytest.mark.thorough
def test_results_cross_joblib_workers(frame):
    def squared(values):
        return values**2

    model = aldqr.quantreg("y ~ squared(x) + bs(w, df=3) + g", frame)
    fits = joblib.Parallel(2)(joblib.delayed(model.fit)(q) for q in (0.2, 0.8))
    assert_allclose(fits[1].predict(frame), model.fit(0.8).fittedvalues)


def test_notebooks_get_html(res):
    for summary in (res.summary(), res.summary2(), res.get_influence().summary()):
        page = summary._repr_html_()
        assert page.count("<table") == page.count("</table>") > 0
        assert "Dep. Variable" in page


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_bars_appear_only_on_a_terminal(res, monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "_DELAY", 0)
    res.get_influence().flagged()
    res.get_robustcov_results("bootstrap", reps=20)
    assert ("Deleting cases" in screen.getvalue()) == ("Bootstrap" in screen.getvalue()) == terminal


def test_import_stays_light():
    heavy = "{'matplotlib', 'statsmodels.api', 'joblib', 'tqdm', 'dask', 'sklearn'}"
    code = f"import sys, aldqr; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_users_subclass_fits_deletes_and_saves(frame):
    class Mine(aldqr.ALDQuantReg):
        pass

    res = Mine.from_formula("y ~ center(x)", frame).fit()
    assert type(res.get_influence().delete("r1").model) is Mine
    assert_allclose(pickle.loads(pickle.dumps(res.model)).fit().params, res.params)
