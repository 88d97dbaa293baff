"""One term across the quantiles: is its effect constant, and is it zero everywhere?"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import aldqr
from tests.oracles import only_warning

FOLDER = Path(__file__).parents[1] / "reference"
QS = [0.25, 0.5, 0.75]
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}


def numbers(test):
    return [test.fvalue, test.df_num, test.df_denom, test.pvalue]


@pytest.fixture
def process(frame):
    return aldqr.quantreg("y ~ x + z + C(g)", frame).fit_process(QS, cov_type="iid")


@pytest.mark.parametrize("row", list(pd.read_csv(FOLDER / "anova.csv").itertuples()))
def test_one_slope_against_r(row):
    sample, weights = pd.read_csv(FOLDER / "sample.csv"), "w" if row.weighted else None
    model = aldqr.quantreg("y ~ x + z", sample, weights=weights)
    process = model.fit_process([float(q) for q in row.qs.split()])
    assert_allclose(numbers(process.test_equal_slopes(terms=row.term)), numbers(row), rtol=1e-6)


def test_zero_everywhere_is_the_quadratic_form(process):
    chosen = process.cov_params().index.get_level_values(1).str.startswith("C(g)")
    b, V = process.params.to_numpy().ravel()[chosen], process.cov_params().loc[chosen, chosen]
    assert_allclose(numbers(process.wald_test("g"))[:3], [b @ np.linalg.solve(V, b) / 6, 6, 357])


def test_every_spelling_of_a_hypothesis_agrees(process):
    one, text = np.eye(5)[[3]], [f"x[{q}] = 2" for q in QS]
    expected = numbers(process.wald_test("x = 2"))
    for hypothesis in (text, ", ".join(text), (one, 2), (np.kron(np.eye(3), one), [2, 2, 2])):
        assert_allclose(numbers(process.wald_test(hypothesis)), expected)
    both = numbers(process.wald_test(["x", "z"]))
    texts = "x = 0, z = 0", ["x", "z = 0"], pd.Index(["x", "z"]), "x = z = 0"
    for hypothesis in (*texts, np.eye(5)[3:]):
        assert_allclose(numbers(process.wald_test(hypothesis)), both)


@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
@pytest.mark.parametrize("options", [{"cov_type": "nid"}, CLUSTERED])
def test_the_tests_agree_where_they_overlap(frame, options):
    model = aldqr.quantreg("y ~ x + z + g", frame)
    process = model.fit_process(QS, use_t=True, **options)
    equal = process.wald_test("x[0.25] = x[0.5] = x[0.75]")
    assert_allclose(numbers(equal), numbers(process.test_equal_slopes("x")))
    every = process.test_equal_slopes(["g", "z", "x"])
    assert_allclose(numbers(every), numbers(process.test_equal_slopes()))
    single = process.wald_test("x[0.75] = x[0.25]")
    assert single.fvalue == pytest.approx(process.t_test("x[0.75] = x[0.25]").tvalue ** 2)
    alone = model.fit_process([0.5], **options).wald_test("g")
    assert_allclose(numbers(alone)[:2], numbers(process[0.5].f_test(np.eye(5)[1:3]))[:2])


def test_a_term_that_holds_the_intercept_is_tested_for_its_differences(process, frame):
    frame["x"] = 1e6 + 1e3 * frame.x
    coded = aldqr.quantreg("y ~ 0 + g + x + z", frame).fit_process(QS, cov_type="iid")
    for term in ("g", "x"):
        ours, theirs = (numbers(each.test_equal_slopes(term)) for each in (coded, process))
        assert_allclose(ours, theirs, rtol=1e-5)
    for each, term in ((coded, "g[a]"), (process, "Intercept")):
        with pytest.raises(ValueError, match="holds the intercept"):
            each.test_equal_slopes(term)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("xx", "Did you mean 'x'"),
        ("x[0.3] = 0", "q among 0.25, 0.5, 0.75"),
        (np.ones((1, 7)), "matrix of 15 columns"),
        ("", "cannot be read"),
        ([], "at least one"),
        (["x", "x[0.5] = 1"], "contradict"),
        (np.full(5, np.nan), "finite"),
    ],
)
def test_bad_hypotheses(process, hypothesis, message):
    with pytest.raises(ValueError, match=message):
        process.wald_test(hypothesis)


def test_quantiles_that_short_levels_cannot_tell_apart_count_once():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"unit": np.arange(402) // 2, "x": rng.normal(size=402)})
    data["y"] = 0.1 * data.x + rng.normal(size=402)
    process = aldqr.quantreg("y ~ x", data, absorb="unit").fit_process(QS)
    with only_warning(aldqr.InferenceWarning, "counts such quantiles as one"):
        test = process.wald_test("x")
    assert_allclose([test.df_num, test.pvalue], [1, process.pvalues.x.iloc[0]])
    with only_warning(aldqr.InferenceWarning, "Nothing is left to test"):
        assert np.isnan(process.test_equal_slopes("x").pvalue)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.CollinearityWarning")
@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
@pytest.mark.parametrize("absorb", [None, "g"])
def test_a_column_that_is_not_determined_leaves_the_others_alone(frame, absorb):
    frame["idle"] = 0.1 * frame.g.map({"a": 1, "b": 3, "c": 7})
    fixed = "" if absorb else " + g"
    full, lean = (
        aldqr.quantreg(f"y ~ x{fixed}{more}", frame, absorb=absorb).fit_process(QS, cov_type="nid")
        for more in (" + idle", "")
    )
    for test in ("test_equal_slopes", "wald_test"):
        ours, theirs = (numbers(getattr(each, test)("x")) for each in (full, lean))
        assert_allclose(ours, theirs, rtol=1e-6)
    with pytest.raises(ValueError, match="do not determine it"):
        full.test_equal_slopes("idle")


def test_too_few_clusters_warn(frame):
    frame["school"] %= 5
    process = aldqr.quantreg("y ~ x", frame).fit_process([0.2, 0.4, 0.6, 0.8], **CLUSTERED)
    with only_warning(aldqr.InferenceWarning, "too few for 4 constraints"):
        process.wald_test("x")


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")
@pytest.mark.parametrize("clustered", [False, True])
def test_size_and_power(clustered):
    """The treatment does nothing, while x widens the spread."""
    rng, school, pvalues = np.random.default_rng(0), np.arange(800) // 20, []
    for _ in range(400):
        x, treated = rng.uniform(size=800), school % 2 if clustered else rng.integers(2, size=800)
        shared = 0.5 * clustered * rng.normal(size=40)[school]
        y = x + (1 + 2 * x) * (rng.normal(size=800) + shared)
        data = pd.DataFrame({"y": y, "x": x, "treated": treated, "school": school})
        options = CLUSTERED if clustered else {"cov_type": "nid"}
        process = aldqr.quantreg("y ~ x + treated", data).fit_process(QS, **options)
        tests = process.wald_test("treated"), *map(process.test_equal_slopes, ("treated", "x"))
        pvalues.append([test.pvalue for test in tests])
    *sizes, power = np.mean(np.array(pvalues) < 0.05, axis=0)
    assert 0.015 <= min(sizes) <= max(sizes) <= 0.08
    assert power > 0.9
