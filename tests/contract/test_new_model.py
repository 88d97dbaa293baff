"""A whole new model, defined here and nowhere in the package.

It is a line written as ``slope * (x - zero)`` plus further columns, as in calibration. That is
not linear in its coefficients, which outnumber its columns, and its fit keeps no vertex. Yet it
is the plain model in other coordinates, so the plain model's answers check all of its own.
"""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.regression.quantile_regression import hall_sheather

import aldqr
from aldqr._api.model import QuantileModel
from aldqr._core.capabilities import Capabilities
from aldqr._core.estimator import Estimator
from aldqr._inference import kinds
from aldqr._input.formulas.reader import FormulaCall, read_formula
from aldqr._input.per_case import PerCase
from aldqr._solvers.design import prepare
from aldqr._solvers.solve import solve
from tests.oracles import words


@dataclass(frozen=True)
class CalibrationEstimator(Estimator):
    name, title = "CalibrationQuantReg", "Calibration"
    capabilities = Capabilities(
        covariances=kinds.by_name(
            kinds.SANDWICH,
            kinds.CLUSTER,
            kinds.HAC,
            kinds.BOOTSTRAP,
            kinds.REPLICATE,
            nid=kinds.SANDWICH,
        )
    )

    @classmethod
    def coefficient_names(cls, columns):
        return ["zero", *columns]

    def solve(self, q, controls):
        cases = self.sample.cases
        X = np.column_stack([np.ones(len(cases.y)), cases.X])
        design = prepare(X, cases.y, self.sample.weights)
        line = solve(design, q).solution
        params = design.params(line.coef)
        params[0] /= -params[1]
        return self.record(q, params, line.loss, method="simplex", converged=line.converged)

    def quantile(self, q, params, new):
        return new.X @ params[1:] - params[0] * params[1]

    def gradient(self, params, new):
        X = new.X
        return np.column_stack([np.full(len(X), -params[1]), X[:, 0] - params[0], X[:, 1:]])

    def remarks(self, fit):
        return [f"The line is zero at {self.schema.columns[0]} = {fit.params[0]:.2f}."]


class CalibrationQuantReg(QuantileModel):
    def __init__(self, formula, data, subset=None, *, missing="drop", **weights):
        given = [weights.get(kind) for kind in ("weights", "freq_weights", "sampling_weights")]
        call = FormulaCall.of(formula, data, subset, missing, None, 2.0)
        cases, parsed = read_formula(call, PerCase.of(*given, None))
        self.__setstate__((CalibrationEstimator.of(cases, None, parsed), 0.5))


Q = 0.6


@pytest.fixture
def model(frame):
    return CalibrationQuantReg("y ~ 0 + x + z", frame)


@pytest.fixture
def plain(frame):
    return aldqr.quantreg("y ~ x + z", frame)


def calibrated(params):
    """Turn the plain model's coefficients, along the last axis, into this one's."""
    params = np.array(params)
    params[..., 0] /= -params[..., 1]
    return params


def delta(params):
    """Return the derivative of `calibrated`."""
    (intercept, slope, _), matrix = params, np.eye(3)
    matrix[0, :2] = -1 / slope, intercept / slope**2
    return matrix


def test_it_has_a_summary_and_a_likelihood(model, plain):
    res, line = model.fit(Q), plain.fit(Q)
    assert_allclose(res.params, calibrated(line.params))
    assert_allclose([res.llf, res.aic, res.prsquared], [line.llf, line.aic, line.prsquared])
    assert res.model.loglike(res.params) == pytest.approx(line.llf)
    text = words(res.summary())
    assert text.startswith("Calibration Quantile Regression Results")
    assert f"zero {res.params['zero']:.4f} {res.bse['zero']:.4f}" in text
    assert f"The line is zero at x = {res.params['zero']:.2f}." in text


@pytest.mark.parametrize(
    ("cov_type", "kwds"), [("cluster", {"groups": "school"}), ("HAC", {"maxlags": 3})]
)
def test_its_sandwiches_are_those_of_their_formula(model, frame, cov_type, kwds):
    res = model.fit(Q, cov_type=cov_type, cov_kwds=kwds)
    X, resid = np.column_stack([np.ones(len(frame)), frame.x, frame.z]), res.resid.to_numpy()
    scores = X * (Q - (resid < 0))[:, None]
    if cov_type == "cluster":
        links = np.equal.outer(*[frame.school.to_numpy()] * 2)
    else:
        links = np.maximum(1 - np.abs(np.subtract.outer(*[np.arange(len(X))] * 2)) / 4, 0)
    h = hall_sheather(len(X), Q)
    spread = min(resid.std(), stats.iqr(resid) / 1.34)
    window = spread * (stats.norm.ppf(Q + h) - stats.norm.ppf(Q - h))
    near = X[np.abs(resid) < window]
    zero, slope, other = res.params
    bread = delta([-zero * slope, slope, other]) @ np.linalg.inv(near.T @ near / (2 * window))
    assert_allclose(res.cov_params(), bread @ scores.T @ links @ scores @ bread.T)


def test_its_bootstrap_refits_the_same_resamples(model, plain, frame):
    weights = np.random.default_rng(0).exponential(size=(len(frame), 12))
    kwds = {"replicate_weights": weights, "scale": 0.1}
    refits = [
        aldqr.quantreg("y ~ x + z", frame, sampling_weights=w).fit(Q).params for w in weights.T
    ]
    expected = 0.1 * 12 * np.cov(calibrated(refits).T, ddof=0)
    assert_allclose(model.fit(Q, cov_kwds=kwds).cov_params(), expected)
    kwds = {"reps": 40, "rng": 1, "groups": "school"}
    ours, theirs = (each.fit(Q, cov_type="bootstrap", cov_kwds=kwds) for each in (model, plain))
    assert_allclose(ours.bse[["x", "z"]], theirs.bse[["x", "z"]])


def test_it_has_a_process_and_predictions(model, plain, frame, plt):
    process, lines = model.fit_process([0.3, Q]), plain.fit_process([0.3, Q])
    assert_allclose(process.params, calibrated(lines.params))
    assert_allclose(process.predict(frame), lines.predict(frame))
    assert_allclose(np.sqrt(np.diag(process.cov_params())), process.bse.to_numpy().ravel())
    at_zero = process[Q].get_prediction({"x": process.params.loc[Q, "zero"], "z": 0.0})
    assert at_zero.se[0] == pytest.approx(process.params.loc[Q, "x"] * process.bse.loc[Q, "zero"])
    assert len(process.plot().axes) == 3


@pytest.mark.parametrize("groups", [None, "school"])
def test_its_deletions_are_exact(model, plain, groups):
    ours, theirs = (each.fit(Q).get_influence(groups=groups) for each in (model, plain))
    assert_allclose(ours.params_not_obsi, calibrated(theirs.params_not_obsi))
    for name in ("scale_not_obsi", "gd1", "hat_matrix_diag", "likelihood_displacement"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-9)
    gone = ours.flagged().index[:2]
    assert_allclose(ours.delete(gone).params, calibrated(theirs.delete(gone).params))
    assert "Influence Report" in words(ours.summary())


def test_its_findings_can_be_overturned(frame):
    frame = frame.assign(noise=np.cos(np.arange(len(frame))))
    res = CalibrationQuantReg("y ~ 0 + x + z + noise", frame).fit(Q)
    found = res.get_influence().overturn("noise", target="sign")
    refit = aldqr.quantreg("y ~ x + z + noise", frame.drop(found.cases)).fit(Q)
    assert 0 < found.count < 15
    assert refit.params["noise"] * res.params["noise"] <= 0


def test_it_is_saved_with_or_without_its_data(model, frame):
    res = model.fit(Q)
    loaded = pickle.loads(pickle.dumps(res))
    assert type(loaded.model) is CalibrationQuantReg
    assert_allclose(loaded.get_influence().dfbeta, res.get_influence().dfbeta)
    loaded.remove_data()
    slim = pickle.loads(pickle.dumps(loaded))
    assert str(slim.summary()) == str(res.summary())
    assert_allclose(slim.predict(frame), res.fittedvalues)


def test_what_it_does_not_declare_is_refused(model):
    with pytest.raises(ValueError, match="rank interval is not available for CalibrationQuantReg"):
        model.fit(Q).conf_int_rank()
