import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

import aldqr

from ..oracles import words


@pytest.fixture
def process(frame):
    model = aldqr.quantreg("y ~ x + z", frame)
    return model.fit_process([0.25, 0.5, 0.75], cov_type="cluster", cov_kwds={"groups": "school"})


def test_its_tables_hold_those_of_the_single_fits(process, frame):
    long, single = process.summary_frame().query("q == 0.75"), process[0.75]
    assert long["term"].tolist() == ["Intercept", "x", "z"]
    expected = [single.params, single.bse, single.pvalues, *single.conf_int().to_numpy().T]
    assert_allclose(long.iloc[:, 2:].T, expected)
    assert_allclose(process.tvalues.loc[0.75], single.tvalues)
    predicted = process.get_prediction(frame).summary_frame().xs(0.75, level="q")
    assert predicted.index.equals(frame.index)
    assert_allclose(predicted, single.get_prediction(frame).summary_frame())


def test_a_contrast_across_quantiles_is_the_test_of_equal_slopes(frame):
    process = aldqr.quantreg("y ~ x", frame).fit_process([0.25, 0.75], cov_type="nid")
    test = process.t_test("x[0.75] = x[0.25]")
    assert test.effect == pytest.approx(process.params["x"].diff().iloc[1])
    assert test.tvalue**2 == pytest.approx(process.test_equal_slopes().fvalue)
    assert process.t_test([0, -1, 0, 1]).pvalue == test.pvalue
    assert process.t_test("x[0.25] = 1").pvalue == pytest.approx(
        process[0.25].t_test("x = 1").pvalue
    )
    assert "c0" in str(test)
    with pytest.raises(ValueError, match=r"as in 'x\[0.75\]'"):
        process.t_test("x = 0")


def test_a_uniform_band_holds_its_law_with_its_level(process):
    band = process.conf_int(0.1, uniform=True).to_numpy()[1::3]
    centre, shape = process.params["x"], process.cov_params().iloc[1::3, 1::3]
    law = stats.multivariate_normal(centre, shape, seed=0)
    if process[process.qs[0]].use_t:
        law = stats.multivariate_t(
            centre, shape, process[process.qs[0]].t_test("x").df_denom, seed=0
        )
    assert law.cdf(band[:, 1], lower_limit=band[:, 0]) == pytest.approx(0.9, abs=0.006)
    assert "uniform" in process.plot("x", uniform=True).axes[0].collections[0].get_label()


def test_a_table_for_a_journal(process):
    table = process.summary(terms=["z", "x"], names={"x": "Size & age"}, digits=2, stars=True)
    stars = ["*" * int((p < np.array([0.1, 0.05, 0.01])).sum()) for p in process.pvalues["x"]]
    cells = " ".join(f"{b:.2f}{s}" for b, s in zip(process.params["x"], stars, strict=True))
    assert f"Size & age {cells} ({process.bse['x'].iloc[0]:.2f})" in words(table)
    assert "Intercept" not in words(table)
    assert words(table).index(" z ") < words(table).index("Size")
    assert r"Size \& age" in table.as_latex()
    with pytest.raises(ValueError, match="names has 'xx'"):
        process.summary(names={"xx": "Size"})


def test_a_note_is_printed_once_and_no_cell_says_nan():
    y = np.random.default_rng(0).poisson(3, 2_000)
    with pytest.warns(aldqr.InferenceWarning):
        process = aldqr.ALDQuantReg(y, np.ones(2_000)).fit_process([0.3, 0.5, 0.75], cov_type="nid")
    text = words(process.summary())
    assert text.count("tied on the fit") == 1
    assert "Likewise at q=0.5, 0.75." in text
    assert "(n/a)" in text
    assert "nan" not in text


def test_other_packages_tables_take_the_quantiles_as_heads(process):
    heads = [f"q={q:g}" for q in process.qs]
    assert summary_col(list(process), model_names=heads).tables[0].columns.tolist() == heads
    table = Stargazer(list(process))
    table.custom_columns(heads)
    assert "q=0.75" in table.render_html()
