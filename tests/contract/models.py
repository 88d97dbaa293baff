"""The models under test, the data that suit them all, and ways to compare their outputs."""

import pickle
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

import aldqr
from tests.contract.test_new_model import CalibrationQuantReg

Q = 0.63
WEIGHTS = {"none": None, "weights": "w", "freq_weights": "copies", "sampling_weights": "w"}
REPLICATES = [f"replicate{j}" for j in range(8)]
COVARIANCES = {  # cov_type and cov_kwds
    "default": (None, {}),
    **{name: (name, {}) for name in ("empirical", "iid", "robust", "nid", "sandwich", "HAC")},
    "cluster": ("cluster", {"groups": "firm"}),
    "two-way": ("cluster", {"groups": ["firm", "year"]}),
    "strata": ("cluster", {"groups": "firm", "strata": "region"}),
    "bootstrap": ("bootstrap", {"reps": 6, "rng": 0}),
    "stratified": ("bootstrap", {"reps": 6, "rng": 0, "groups": "firm", "strata": "region"}),
    "replicate": ("replicate", {"replicate_weights": REPLICATES, "scale": 0.5}),
}


@dataclass(frozen=True)
class Model:
    make: Callable  # from a formula, data and options
    formula: str = "y ~ x + z + g"
    fit_options: dict = field(default_factory=dict)
    weights: tuple = tuple(WEIGHTS)  # the kinds that it is tried with
    units: tuple = ("x", "z", "y")  # the columns whose unit is free
    response: str = "y"  # what is fitted as y, in terms of the columns
    groups: str | None = None  # the factor whose levels are the independent units, if not cases
    second: str = "year"  # clusters other than the firms, which leave those units whole

    def units_of(self, data, groups=None):
        """Return for each row the label under which ``get_influence(groups=groups)`` has it."""
        return data[groups or self.groups] if groups or self.groups else data.index.to_series()

    def prepared(self, data, weighting="none"):
        """Return the data as the model takes them. Only whole units are sampled."""
        data = data if self.response == "y" else data.assign(y=data.eval(self.response))
        if self.groups is None:
            return data
        sampled = [*REPLICATES, "w"] if weighting == "sampling_weights" else REPLICATES
        return data.assign(**data.groupby(self.groups)[sampled].transform("max"))

    def build(self, data, weighting="none", formula=None, **options):
        weights = {} if weighting == "none" else {weighting: WEIGHTS[weighting]}
        data = self.prepared(data, weighting)
        return self.make(formula or self.formula, data, **weights, **options)

    def options(self, covariance, **more):
        cov_type, cov_kwds = COVARIANCES[covariance]
        if covariance == "two-way":
            cov_kwds = {"groups": ["firm", self.second]}
        return {"cov_type": cov_type, "cov_kwds": cov_kwds | more, **self.fit_options}

    def fit(self, data, weighting="none", covariance="default", **options):
        return self.build(data, weighting, **options).fit(Q, **self.options(covariance))


def on_dask(formula, data, **options):
    return aldqr.quantreg(formula, dd.from_pandas(data, 2, sort=False), **options)


def censored(formula, data, **options):
    limit = float(data.y.min() + 0.3 * (data.y.max() - data.y.min()))
    data = data.assign(y=data.y.clip(lower=limit))
    return aldqr.CensoredQuantReg.from_formula(formula, data, lower=limit, **options)


def mixed(response, re_formula=None, **fields):
    make = partial(aldqr.MixedQuantReg.from_formula, groups="firm", re_formula=re_formula)
    return Model(make, response=response, groups="firm", second="sector", **fields)


def curved(formula, data, bounds=None, **options):
    """The tests know a slope by its column's name, which no formula allows, so it is given here."""
    unit = data.y.std()
    start = {"a": unit, "bx": unit / data.x.std(), "bz": -0.1 * unit / data.z.std(), "gain": 0.0}
    model = aldqr.NonlinearQuantReg.from_formula(
        formula, data, start=start, bounds=bounds, **options
    )
    estimator, q = model.__getstate__()
    schema = replace(estimator.schema, names=["a", "x", "z", "gain"])
    model.__setstate__((replace(estimator, schema=schema), q))
    return model


def amplified(signal, gain):
    """A formula cannot see into this, so its derivatives are numerical."""
    return signal * np.exp(gain)


# No linear model has these fits: one factor multiplies both slopes.
CURVE = "y ~ a + (bx * x + bz * z) * exp(gain * g.isin(['b', 'B']))"
MODELS = {
    "plain": Model(aldqr.quantreg),
    "absorbed": Model(partial(aldqr.quantreg, absorb="firm")),
    "dask": Model(on_dask),
    "censored": Model(censored),
    "count": Model(
        aldqr.CountQuantReg.from_formula,
        fit_options={"reps": 4, "rng": 0},
        weights=("none", "freq_weights", "sampling_weights"),
        units=("x", "z"),
        response="visits",
    ),
    "calibration": Model(CalibrationQuantReg, "y ~ 0 + x + z"),
    "mixed": mixed("y + level"),
    "mixed slope": mixed("y + level + tilt", "~x"),
    # The firms do not differ, and with these weights their variance is estimated as zero.
    "mixed flat": mixed("y", weights=("none", "sampling_weights")),
    "nonlinear": Model(curved, CURVE),
    "nonlinear function": Model(
        curved, "y ~ a + amplified(bx * x + bz * z, gain * g.isin(['b', 'B']))", weights=("none",)
    ),
    "nonlinear bound": Model(
        partial(curved, bounds={"gain": (-np.inf, 0)}), CURVE, weights=("none",)
    ),
}
WEIGHTED = [(name, weighting) for name, model in MODELS.items() for weighting in model.weights]


def weights_in_thorough(cases):
    """Mark the cases of a model and its weights that only the thorough run takes."""
    slow = pytest.mark.thorough
    return [case if case[1] == "none" else pytest.param(*case, marks=slow) for case in cases]


def panel(firms=8, years=9, seed=0):
    rng, n = np.random.default_rng(seed), firms * years
    data = pd.DataFrame(
        {
            "x": rng.uniform(1, 5, n),
            "z": rng.normal(size=n),
            "g": rng.choice(["a", "b"], n),
            "w": rng.uniform(0.5, 2, n),
            "copies": rng.integers(1, 4, n),
            "firm": np.arange(n) // years,
            "year": np.arange(n) % years,
        },
        index=pd.Index(100 + np.arange(n), name="case"),
    )
    data["region"], data["sector"] = data.firm % 2, data.firm // 2
    # The firms' effects, in the unit of y, for the models that add them.
    data["level"], data["tilt"] = 2 * np.sin(2 * data.firm), np.cos(5 * data.firm) * (data.x - 3)
    data["y"] = 1 + data.x - 0.3 * data.z + 0.5 * (data.g == "b") + rng.normal(size=n)
    data["visits"] = rng.poisson(np.exp(0.5 + 0.4 * data.x))
    return data.assign(**{name: data.w * rng.uniform(0.5, 1.5, n) for name in REPLICATES})


DATA = panel()


@cache
def built(name, weighting="none"):
    return MODELS[name].build(DATA, weighting)


def estimator_of(model):
    return model.__getstate__()[0]


def on_bounds(res):
    return estimator_of(res.model).on_bounds(res.__getstate__().fit)


def as_reported(covariance, res):
    """Return it without the coefficients that a bound holds, which get no errors."""
    return np.where(np.logical_or.outer(*[on_bounds(res)] * 2), np.nan, covariance)


def reloaded(thing):
    return pickle.loads(pickle.dumps(thing))


class Refusal(str):
    """The sentence with which a call was refused."""


def outcome(call):
    """Return the value of a call, or its refusal. Any other exception passes through."""
    try:
        return plain_value(call())
    except ValueError as error:
        refusal, frame = Refusal(error), traceback.extract_tb(error.__traceback__)[-1]
    assert Path(aldqr.__file__).parent in Path(frame.filename).parents, frame
    assert frame.line.startswith("raise "), frame
    assert refusal.endswith((".", "?")), refusal
    return refusal


def doubts(call):
    """Return the text of a call's warnings about standard errors."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", aldqr.InferenceWarning)
        call()
    return " ".join(str(each.message) for each in caught)


def plain_value(value):
    """Reduce an output to text, arrays, and lists of them."""
    if hasattr(value, "compute"):
        value = value.compute()
    if isinstance(value, aldqr.ALDQuantRegResults | aldqr.QuantileProcess):
        value = [value.params, value.bse]
    elif isinstance(value, ContrastResults):
        value = [value.statistic, value.pvalue]
    elif isinstance(value, WaldTestResults):
        value = value.table
    elif isinstance(value, aldqr.PredictionResults):
        value = value.summary_frame()
    if isinstance(value, pd.DataFrame):
        return [plain_value(value.index), *(plain_value(each.values) for _, each in value.items())]
    if isinstance(value, pd.Series):
        return [plain_value(value.index), plain_value(value.values)]
    if isinstance(value, dict):
        return [str(list(value)), *map(plain_value, value.values())]
    if isinstance(value, list | tuple):
        return [plain_value(each) for each in value]
    if (
        isinstance(value, np.ndarray | float | np.floating)
        and np.asarray(value).dtype.kind in "fib"
    ):
        return np.asarray(value, dtype=float)
    return str(list(value) if isinstance(value, pd.Index) or hasattr(value, "isna") else value)


def assert_same(ours, theirs, label="", rtol=1e-7):
    """Compare two `plain_value`s."""
    assert type(ours) is type(theirs), (label, ours, theirs)
    if isinstance(ours, list):
        for one, other in zip(ours, theirs, strict=True):
            assert_same(one, other, label, rtol)
    elif isinstance(ours, str):
        assert ours == theirs, label
    else:
        assert_allclose(ours, theirs, rtol=rtol, atol=1e-9, err_msg=label)


def is_same(ours, theirs):
    try:
        assert_same(ours, theirs)
    except AssertionError:
        return False
    return True
