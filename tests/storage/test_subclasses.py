import copy
import pickle
import sys
import threading

import pytest
from numpy.testing import assert_allclose

import aldqr


class Linear(aldqr.ALDQuantReg):
    pass


class Censored(aldqr.CensoredQuantReg):
    pass


class Count(aldqr.CountQuantReg):
    pass


class WithOwnState(aldqr.ALDQuantReg):
    def __getstate__(self):
        return dict(vars(self))

    def __setstate__(self, state):
        vars(self).update(state)


def reloaded(thing):
    return pickle.loads(pickle.dumps(thing))


def noted(ais, kind=Linear, **options):
    model = kind.from_formula("Fe ~ LBM", ais, **options)
    model.note = ["mine"]
    return model


def assert_kept(model, kind=Linear):
    assert (type(model), model.note) == (kind, ["mine"])


@pytest.mark.parametrize("twin", [copy.copy, copy.deepcopy, reloaded])
@pytest.mark.parametrize(
    ("kind", "options"),
    [(Linear, {}), (Linear, {"absorb": "sport"}), (Censored, {"lower": 0}), (Count, {})],
)
@pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning", "ignore::aldqr.DataWarning")
def test_a_subclass_keeps_its_class_and_attributes(ais, kind, options, twin):
    model = noted(ais, kind, **options)
    res = model.fit(0.4)
    for each in (twin(model), res.model, twin(res).model):
        assert_kept(each, kind)
    assert (twin(model).note is model.note) == (twin is copy.copy)
    assert_allclose(twin(res).params, res.params)


def test_so_does_the_model_of_other_results(ais):
    model = noted(ais)
    lasso = model.fit_regularized(alpha=0.1)
    lasso.remove_data()
    path = model.fit_regularized_path(alphas=[0.1], cv=2)
    for each in (reloaded(lasso), reloaded(path).best, reloaded(model.fit_process([0.3, 0.6]))):
        assert_kept(each.model)


@pytest.mark.parametrize("twin", [copy.deepcopy, reloaded])
def test_a_model_may_hold_its_own_results(ais, twin):
    model = noted(ais)
    model.process = model.fit_process([0.3, 0.6])
    assert_allclose(twin(model).process.params, model.process.params)


def test_what_cannot_be_loaded_is_named_and_the_results_still_open(ais, monkeypatch):
    res = noted(ais).fit()
    saved = pickle.dumps(res)
    res.model.lock = threading.Lock()
    with pytest.warns(UserWarning, match="loaded without 'lock'"):
        assert_kept(reloaded(res).model)
    monkeypatch.delattr(sys.modules[__name__], "Linear")
    with pytest.warns(UserWarning, match=r"test_subclasses\.Linear, which cannot be imported"):
        loaded = pickle.loads(saved)
    assert_kept(loaded.model, aldqr.ALDQuantReg)
    assert_allclose(loaded.predict(ais), res.fittedvalues)


def test_refits_and_results_without_data_keep_them_too(ais):
    model = noted(ais)
    res, process = model.fit(), model.fit_process([0.3, 0.6])
    influence = res.get_influence()
    found = reloaded(influence.overturn("LBM", target="sign"))
    res.remove_data()
    process.remove_data()
    for each in (reloaded(influence).delete(5), found.results, reloaded(res), process):
        assert_kept(each.model)


@pytest.mark.parametrize("twin", [copy.copy, reloaded])
def test_a_subclass_may_define_its_own_state(ais, twin):
    res = noted(ais, WithOwnState).fit()
    assert_kept(twin(res).model, WithOwnState)
    model = WithOwnState(res.model.endog, res.model.exog)
    assert_allclose(twin(model).fit().params, res.params)


def test_names_edited_as_in_statsmodels_are_kept(ais):
    model = aldqr.quantreg("Fe ~ LBM", ais)
    model.exog_names[:] = ["base", "lean mass"]
    model.data.ynames = "ferritin"
    res = model.fit()
    slope, text = res.params["lean mass"], str(res.summary())
    twins = [reloaded(res), copy.deepcopy(model).fit()]
    res.remove_data()
    for each in (*twins, res, reloaded(res)):
        assert (each.params["lean mass"], each.model.endog_names) == (slope, "ferritin")
        assert str(each.summary()) == text
