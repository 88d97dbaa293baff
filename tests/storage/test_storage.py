import pickle
import pickletools
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import aldqr
from aldqr._storage import FORMAT_VERSION
from tests.oracles import linear, words
from tests.reference.saved_curves import allometric

FORMULA = "y ~ np.log(x) + center(z) + g"
FEW_CLUSTERS = r"With under 30 .*? small\.|Few clusters carry .*? use_t=True\.|\[\d\]"
SAVE = """
import aldqr, numpy as np
def cube(v): return v ** 3
ais = aldqr.datasets.load_ais()
res = aldqr.quantreg("BMI ~ np.log(LBM) + center(Ht) + sex + cube(Wt)", ais).fit(0.9)
print(res.summary(), res.predict(ais[:5]))
res.save("whole.pickle")
print(res.summary(), res.predict(ais[:5]))
res.save("slim.pickle", remove_data=True)
"""
LOAD = """
import aldqr
for name in ("whole.pickle", "slim.pickle"):
    res = aldqr.ALDQuantRegResults.load(name)
    print(res.summary(), res.predict(aldqr.datasets.load_ais()[:5]))
"""


def reloaded(thing):
    return pickle.loads(pickle.dumps(thing))


def test_a_fresh_process_gives_the_same_summary_and_predictions(tmp_path):
    saved, loaded = run(SAVE, tmp_path), run(LOAD, tmp_path)
    assert "cube(Wt)" in saved
    assert loaded == saved


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_format_opens_whole(version, ais):
    path = Path(__file__).parents[1] / "reference" / f"saved_v{version}.pickle"
    saved, expected = pickle.loads(path.read_bytes())
    for name, results in saved.items():
        assert_allclose(results.predict(ais[3:8]), expected[name])
        assert "BMI" in str(results.summary())
    res = saved["results"]
    assert_allclose([res.bse, saved["slim"].bse], expected["bse"])
    assert_allclose(res.get_influence().cooks_distance[0], expected["cooks_d"], atol=1e-12)
    assert_allclose(saved["process"].cov_params(), expected["joint"])
    assert res.resid.index.equals(ais.index.drop(3))
    with pytest.warns(aldqr.InferenceWarning, match="rough"):  # few sports reach the spline's end
        assert res.get_robustcov_results("cluster", groups="sport").cov_kwds["n_groups"] == 10


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_so_do_the_other_kinds_of_results(version, ais):
    file = Path(__file__).parents[1] / "reference" / f"saved_v{version}_more.pickle"
    saved, path, expected = pickle.loads(file.read_bytes())
    for name, results in saved.items():
        assert_allclose(results.predict(ais[3:8]), expected[name])
    assert_allclose(path.params, expected["path"])
    for res in (saved["censored"], saved["count"]):
        assert_allclose(res.get_robustcov_results("sandwich").bse, res.bse)


def assert_mixed_numbers(res, expected, ais):
    found = {
        "effects": [res.random_effects[sport] for sport in sorted(set(ais.sport))],
        "typical": res.predict(ais[::40]),
        "known": res.predict(ais[::40], groups="sport"),
    }
    for name, value in expected.items():
        assert_allclose(found[name] if name in found else getattr(res, name), value, err_msg=name)
    text = words(res.summary())
    assert f"LBM {expected['params'][1]:.4f} {expected['bse'][1]:.4f}" in text
    assert f"sport effect {expected['cov_re'][0, 0]:.4f}" in text
    assert "Mean group size: 20.2" in text


@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")  # there are ten sports
def test_so_do_mixed_results(ais):
    file = Path(__file__).parents[1] / "reference" / "saved_v4_mixed.pickle"
    saved, processes, expected = pickle.loads(file.read_bytes())
    for name, res in saved.items():
        assert_mixed_numbers(res, expected[name], ais)
    for name, process in processes.items():
        assert_mixed_numbers(process[0.25], expected[name][0], ais)
        assert_allclose(process.cov_params(), expected[name][1], rtol=1e-6)
        assert "sport variance" in words(process.summary())
    for res in (saved["intercept"], saved["slope"], saved["zero"]):
        assert_allclose(res.get_robustcov_results("cluster").bse, res.bse, rtol=1e-6)
    assert_allclose(saved["slim"].predict(ais, groups="sport"), saved["slope"].fittedvalues)


def assert_nonlinear_numbers(res, expected, ais):
    new = ais[::40] if hasattr(res.model, "formula") else ais.Ht[::40]
    found = {"predictions": res.get_prediction(new).summary_frame()}
    for name, value in expected.items():
        ours = found[name] if name in found else getattr(res, name)
        assert_allclose(ours, value, rtol=1e-6, err_msg=name)
    assert f"power {expected['params'][1]:.4f}" in words(res.summary())


@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning")  # some fits are on their bound
def test_so_do_nonlinear_results(ais, monkeypatch):
    # Another version of Python cannot load a script's code, and looks for its name.
    monkeypatch.setattr(sys.modules["__main__"], "in_the_script", allometric, raising=False)
    file = Path(__file__).parents[1] / "reference" / "saved_v4_nonlinear.pickle"
    saved, processes, expected = pickle.loads(file.read_bytes())
    for name, res in saved.items():
        assert_nonlinear_numbers(res, expected[name], ais)
        if "slim" not in name:
            assert_allclose(res.model.fit(0.75).params, res.params, rtol=1e-6, err_msg=name)
    for name, process in processes.items():
        assert_nonlinear_numbers(process[0.25], expected[name][0], ais)
        assert_allclose(process.cov_params(), expected[name][1], rtol=1e-6)
    deleted = saved["formula"].get_influence().delete([162])
    assert deleted.converged
    assert deleted.nobs == len(ais) - 1
    assert_allclose(saved["slim formula"].predict(ais), saved["formula"].fittedvalues)


def test_the_format_names_one_function_and_refuses_the_future(ais_model):
    res = ais_model.fit()
    strings = [arg for _, arg, _ in pickletools.genops(pickle.dumps(res)) if isinstance(arg, str)]
    assert [s for s in strings if s.startswith(("aldqr", "statsmodels"))] == ["aldqr._storage"]
    restore, (state,) = res.__reduce__()
    with pytest.raises(ValueError, match="Upgrade aldqr"):
        restore(state | {"format_version": FORMAT_VERSION + 1})


def test_everything_works_after_loading(frame, engine):
    model = aldqr.quantreg(FORMULA, frame, weights="w")
    res, process = model.fit(0.3), model.fit_process([0.3, 0.6], cov_type="nid")
    loaded = reloaded(reloaded(res))
    assert_allclose(loaded.predict(frame[:9]), res.fittedvalues[:9])
    assert_allclose(loaded.get_influence().summary_frame(), res.get_influence().summary_frame())
    assert str(loaded.t_test_pairwise("g").result_frame) == str(
        res.t_test_pairwise("g").result_frame
    )
    assert_allclose(reloaded(model).fit(0.3).params, res.params)
    assert_allclose(reloaded(process).cov_params(), process.cov_params())


def test_a_function_that_cannot_be_saved_spoils_only_new_predictions(frame, monkeypatch):
    for module in ("cloudpickle", "joblib.externals.cloudpickle"):
        monkeypatch.setitem(sys.modules, module, None)
    res = aldqr.quantreg("y ~ local(x)", frame, eval_env={"local": lambda v: v**2}).fit()
    loaded = reloaded(res)
    assert str(loaded.summary()) == str(res.summary())
    with pytest.raises(ValueError, match="needs local"):
        loaded.predict(frame)


@pytest.mark.parametrize("formula", [False, True])
def test_remove_data_leaves_nothing_per_case(formula):
    X, y = linear(20_000)
    data = {"y": y, "a": X[:, 1], "b": X[:, 2]}
    model = aldqr.quantreg("y ~ a + b", data) if formula else aldqr.ALDQuantReg(y, X)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(20_000) // 5})
    before, infl = (str(res.summary()), res.fittedvalues), res.get_influence()
    res.remove_data()
    assert len(pickle.dumps(res)) < 8_000
    for slim in (res, reloaded(res)):
        assert str(slim.summary()) == before[0]
        assert_allclose(slim.predict(data if formula else X), before[1])
        assert slim.resid is slim.model.exog is slim.model.data.frame is None
        with pytest.raises(ValueError, match="remove_data"):
            slim.get_influence()
    assert len(infl.gd1) == 20_000


OWN_OBJECTS = """
import aldqr, numpy as np, patsy, functools
class Ranged:
    def memorize_chunk(self, x): self.low, self.span = x.min(), np.ptp(x)
    def memorize_finish(self): pass
    def transform(self, x): return (x - self.low) / self.span
class Signs:
    def code_without_intercept(self, levels): return patsy.ContrastMatrix([[-1], [1]], [".sign"])
    code_with_intercept = code_without_intercept
def power(x, p): return x ** p
ranged, signs, square = patsy.stateful_transform(Ranged), Signs(), functools.partial(power, p=2)
halves = patsy.ContrastMatrix([[0], [0.5]], [".half"])
ais = aldqr.datasets.load_ais()
"""
FIT_OWN = """
formula = "BMI ~ ranged(LBM) + C(sex, signs) + square(Ht) + C(Wt > 70, halves) + C(Fe > 60, Signs)"
res = aldqr.quantreg(formula, ais).fit()
res.save("own.pickle")
"""
LOAD_OWN = "import aldqr; res = aldqr.ALDQuantRegResults.load('own.pickle')\n"
NO_CLOUDPICKLE = (
    "import sys; sys.modules['cloudpickle'] = sys.modules['joblib.externals.cloudpickle'] = None"
)
SHOW = """
print(res.summary(), res.wald_test_terms(scalar=True))
try: print(res.predict(aldqr.datasets.load_ais()[:5]))
except ValueError as error: print(error)
"""


def run(code, folder):
    return subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True)


@pytest.mark.thorough
def test_a_scripts_own_transforms_and_contrasts_are_saved_as_code(tmp_path):
    saved = run(OWN_OBJECTS + FIT_OWN + SHOW, tmp_path)
    assert "dtype: float64" in saved
    assert run(LOAD_OWN + SHOW, tmp_path) == saved


@pytest.mark.thorough
def test_without_cloudpickle_they_are_looked_up_in_the_loading_script(tmp_path):
    saved = run(NO_CLOUDPICKLE + OWN_OBJECTS + FIT_OWN + SHOW, tmp_path)
    assert run(OWN_OBJECTS + LOAD_OWN + SHOW, tmp_path) == saved
    tables, _, message = run(LOAD_OWN + SHOW, tmp_path).partition("The formula needs")
    assert saved.startswith(tables)
    assert "Ranged" in message


@pytest.mark.parametrize("cov_type", ["empirical", "nid"])
def test_a_process_and_a_lasso_can_be_saved_without_data(tmp_path, plt, cov_type):
    X, y = linear(20_000)
    model = aldqr.ALDQuantReg(y, X)
    process, lasso = (
        model.fit_process([0.3, 0.6], cov_type=cov_type),
        model.fit_regularized(alpha=0.1),
    )
    before = process.cov_params(), process.test_equal_slopes().pvalue
    for results in (lasso, process):
        text, predicted = str(results.summary()), results.predict(X)
        results.save(tmp_path / "slim", remove_data=True)
        assert (tmp_path / "slim").stat().st_size < 8_000
        loaded = results.load(tmp_path / "slim")
        assert str(loaded.summary()) == text
        assert_allclose(loaded.predict(X), predicted)
    assert_allclose(loaded.cov_params(), before[0])
    assert loaded.test_equal_slopes().pvalue == before[1]
    assert len(loaded.plot().axes) == 3
    with pytest.raises(ValueError, match="remove_data"):
        loaded.plot_fit("x1")


def test_version_1_keeps_its_numbers_and_loses_its_faults(ais):
    path = Path(__file__).parents[1] / "reference" / "saved_v1_awkward.pickle"
    saved, expected = pickle.loads(path.read_bytes())
    for name, res in saved.items():
        assert_allclose([res.params, res.bse], expected[name])
    new = saved["ordered"].predict({"size": ["short", "tall"]})
    assert_allclose(new, saved["ordered"].params.cumsum())
    assert saved["lost"].t_test("LBM").tvalue.item() == pytest.approx(10.109, abs=5e-4)
    assert saved["lost reference"].predict(ais).isna().equals(ais.sport == "B_Ball")
    assert "as wide as that spacing" in words(saved["ties"].summary())
    assert "narrower" not in words(saved["slim ties"].summary())
    assert "times too small" in words(saved["slim"].summary())


def test_version_2_keeps_every_kind_of_state():
    path = Path(__file__).parents[1] / "reference" / "saved_v2_kinds.pickle"
    saved, expected = pickle.loads(path.read_bytes())
    # That release gave the first quantile's count for both.
    expected["censored"] = expected["censored"].replace("Likewise", "In place of 97, read 90")
    # And its deletion of case 53 stopped short of the refit's loss.
    short, refit = (f"{name:35}{step}" for name, step in [("Intercept", "-0.18"), ("LBM", "+0.40")])
    expected["censored influence"] = expected["censored influence"].replace(short, refit, 1)
    # It did not say when a group has large residuals.
    expected["influence"] += (
        "\n[2] A group has large residuals if it passes the cut-off of GD1 or QD1, and\n"
        "    its mean check loss is over 2 times that of all cases."
    )
    for name, results in saved.items():
        found, then = str(results.summary()), expected[name]
        if "tend to be too small" in words(then):  # the note on few clusters has a new wording
            found, then = (
                " ".join(re.sub(FEW_CLUSTERS, "", words(it)).split()) for it in (found, then)
            )
        assert found == then, name
        if f"joint {name}" in expected:
            assert_allclose(results.cov_params(), expected[f"joint {name}"], err_msg=name)


def test_results_saved_without_degrees_of_freedom_keep_the_designs(ais):
    res = aldqr.quantreg("BMI ~ LBM + sex", ais).fit(cov_kwds={"groups": "sport"})
    restore, (state,) = res.__reduce__()
    del state["fits"][0]["default_t"], state["fits"][0]["covariance"]["freedom"]
    old = restore(state)
    assert old.t_test("LBM").df_denom == old.f_test(np.eye(3)).df_denom == 9
    assert old.get_robustcov_results("nid").use_t
