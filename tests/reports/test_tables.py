import html
import re

import pytest

import aldqr
from tests.oracles import words

NAMES = ["<b>x</b>", "a_b%&", "$\\x^{2}~#"]


def test_summary_shows_the_fit(ais):
    res = aldqr.quantreg("BMI ~ LBM + sex", ais).fit(0.9)
    for summary in (res.summary(), res.summary2()):
        for text in (
            "Quantile: 0.9", "Scale (sigma): 0.3391", "Covariance Type: empirical",
            "Converged: True", "Log-Likelihood: -469.93", "LBM 0.2700 0.0081", "not unique",
        ):  # fmt: skip
            assert text in words(summary)
    lines = str(res.summary()).splitlines()
    assert {len(line) for line in lines if line.startswith(("=", "-"))} == {78}
    assert max(map(len, lines)) == 78


def test_options_and_small_numbers(engel):
    res = aldqr.quantreg("I(foodexp / 1e9) ~ income", engel).fit(use_t=True)
    text = words(res.summary(yname="food", xname=["a", "b"], title="Mine", alpha=0.1))
    for part in ("Mine", "Dep. Variable: food", "P>|t| [0.05 0.95]", "b 5.6e-10"):
        assert part in text
    with pytest.raises(ValueError, match="xname"):
        res.summary(xname=["a"])


def test_rounding_error_is_shown_as_zero(frame):
    res = aldqr.quantreg("I(school // 25 + 0.1) ~ x + z", frame).fit(0.3)
    assert "e-" not in str(res.summary())


@pytest.mark.parametrize("kind", ["summary", "summary2", "process", "influence", "lasso"])
def test_names_stay_text(frame, kind):
    frame.iloc[0, frame.columns.get_loc("y")] = 100
    frame = frame.rename(index={"r0": "<i>r_0"})
    X = frame[["x", "z", "w"]].set_axis(NAMES, axis=1)
    model = aldqr.ALDQuantReg(frame.y.rename("<u>y_1"), X)
    summary = {
        "summary": lambda: model.fit().summary(),
        "summary2": lambda: model.fit().summary2(),
        "process": lambda: model.fit_process([0.3, 0.6]).summary(),
        "influence": lambda: model.fit().get_influence().summary(),
        "lasso": lambda: model.fit_regularized(alpha=0.01).summary(),
    }[kind]()
    page, latex = summary._repr_html_(), summary.as_latex()
    assert not re.search("<[biu]>", page)
    for name in NAMES:
        assert name in str(summary)
        assert name in html.unescape(page)
    for escaped in (
        r"\textless{}b\textgreater{}x", r"a\_b\%\&", r"y\_1",
        r"\$\textbackslash{}x\textasciicircum{}\{2\}\textasciitilde{}\#",
    ):  # fmt: skip
        assert escaped in latex
    ours = r"\$-\$|\$\\sigma\$|\\wd0>"
    assert not re.search(r"(?<!\\)[_$#^<>]", re.sub(ours, "", latex))
