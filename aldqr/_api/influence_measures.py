"""The per-case measures of `ALDInfluence`, with the user's labels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import fdtrc

from aldqr._base.linalg import Array
from aldqr._base.options import Seed, check_count, check_fraction
from aldqr._base.warnings import InferenceWarning, warn
from aldqr._core.capabilities import Feature
from aldqr._core.scope import Scope
from aldqr._influence import envelope
from aldqr._influence.contamination import contaminate
from aldqr._influence.leverage import why_no_distance
from aldqr._input.labels import Table, Vector


class InfluenceMeasures:
    def __init__(self, scope: Scope) -> None:
        self._scope, self._fitted, self._labels = scope, scope.fitted, scope.labels
        self._measures, self._units = scope.measures, scope.units

    def _in_focus(self, values: Array) -> Table:
        return self._labels.attach(values, self._labels.index, self._scope.focal_names)

    @property
    def w(self) -> Vector:
        """W_i, the check loss over sigma: standard exponential if the ALD holds.

        For a censored case it is the expected value, and Q-Q data draw it with a fixed seed.
        """
        return self._labels.per_case(self._measures.w, "w")

    @property
    def distance(self) -> Vector:
        """d_i, the absolute residual over sigma."""
        return self._labels.per_case(self._measures.distance, "distance")

    @property
    def em_weights(self) -> Vector:
        """E[1/U], each case's weight in EM's last step; infinite on interpolated cases."""
        return self._labels.per_case(self._measures.em_weights, "em_weights")

    @property
    def gd1(self) -> Vector:
        """The one-step generalised Cook distance, ``2 (W - 1)**2 / (3 n)``."""
        return self._labels.per_case(self._measures.gd1, "gd1")

    @property
    def gd1_beta(self) -> Vector:
        """The coefficients' part of `gd1`: zero, as the interpolated cases pin them."""
        return self._labels.per_case(np.zeros(self._units.count), "gd1_beta")

    @property
    def gd1_sigma(self) -> Vector:
        """Sigma's part of `gd1`, which is all of it."""
        return self._labels.per_case(self._measures.gd1, "gd1_sigma")

    @property
    def qd1(self) -> Vector:
        """The one-step Q-distance, ``3 n (log t + 1/t - 1)`` with t = `scale_one` / sigma."""
        return self._labels.per_case(self._measures.qd1, "qd1")

    @property
    def params_one(self) -> Table:
        """The one-step coefficients without each case, which equal the full fit's."""
        return self._labels.per_case(np.tile(self._fitted.fit.shown, (self._units.count, 1)))

    @property
    def scale_one(self) -> Vector:
        """The one-step sigma without each case."""
        scale = self._measures.scale * (1 - self._measures.scale_drop)
        return self._labels.per_case(scale, "scale_one")

    @property
    def params_not_obsi(self) -> Table:
        """The exact coefficients without each case; NaN for those that need the case.

        Where the full fit is still optimal, it is the answer.
        """
        return self._labels.per_case(self._fitted.fit.shown - self._measures.dfbeta())

    @property
    def scale_not_obsi(self) -> Vector:
        """The exact sigma without each case."""
        return self._labels.per_case(self._measures.scale_without, "scale_not_obsi")

    @property
    def dfbeta(self) -> Table:
        """The full fit's coefficients less those without each case."""
        return self._in_focus(self._measures.dfbeta()[:, self._measures.columns])

    @property
    def dfbetas(self) -> Table:
        """`dfbeta` in "iid" standard errors."""
        return self._in_focus(self._measures.dfbetas())

    @property
    def dffits(self) -> tuple[Vector, float]:
        """Each case's pull on its own fit in standard errors, and the usual ``2 sqrt(k / n)``."""
        n, k = self._measures.n, self._measures.rank
        return self._labels.per_case(self._measures.dffits, "dffits"), 2 * (k / n) ** 0.5

    @property
    def cooks_distance(self) -> tuple[Vector, Vector]:
        """Cook's exact distance ``dfbeta' V^-1 dfbeta / k``, and its F tail probability.

        V is the "iid" covariance, or the ALD's own where ties leave no density estimate.
        """
        distance = self._measures.cooks_d
        tail = fdtrc(self._measures.dimension, self._fitted.estimator.sizes.df_resid, distance)
        return self._labels.per_case(distance, "cooks_d"), self._labels.per_case(tail, "pvalue")

    @property
    def likelihood_displacement(self) -> Vector:
        """Twice the fall in the full data's log-likelihood at the estimates without each case."""
        return self._labels.per_case(self._measures.displacement, "likelihood_displacement")

    @property
    def hat_matrix_diag(self) -> Vector:
        """The least squares leverage of each weighted row."""
        return self._labels.per_case(self._measures.hat, "hat_diag")

    @property
    def robust_distance(self) -> Vector:
        """Each case's distance from the bulk of the continuous predictors.

        It uses the minimum covariance determinant, estimated on at most 3,000 cases,
        and needs statsmodels 0.15. Where it is undefined it is NaN, with a warning. The
        report's "far out in x" is a distance of this kind that also allows for skew.
        """
        robust = self._scope.robust
        if robust is None:
            warn(f"robust_distance is NaN: {why_no_distance()}", InferenceWarning)
        distance = np.full(self._units.count, np.nan) if robust is None else robust.distance
        return self._labels.per_case(distance, "robust_distance")

    @property
    def resid_studentized(self) -> Vector:
        """The residual over the fitted ALD's standard deviation and ``sqrt(1 - h)``."""
        return self._labels.per_case(self._measures.studentized, "student_resid")

    @property
    def resid_studentized_external(self) -> Vector:
        """Like `resid_studentized`, but from the exact fit and sigma without the case."""
        return self._labels.per_case(self._measures.studentized_external, "student_resid_external")

    def qq_data(
        self,
        *,
        alpha: float = 0.1,
        reps: int | None = None,
        refit: bool = False,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Return the exponential Q-Q data of `w`, with a pointwise envelope.

        Parameters
        ----------
        alpha : float, default 0.1
            The chance that one order statistic falls outside the envelope.
        reps : int, optional
            Simulate the envelope from this many samples. By default it is exact.
        refit : bool, default False
            Simulate from the fitted model and refit each sample (100 unless `reps`
            says otherwise), which allows for the estimation.
        rng : int or Generator, optional
            The source of random numbers.

        Returns
        -------
        DataFrame
            Indexed by case and sorted by W, with the columns ``theoretical`` (the
            exponential quantile at (i - 1/2) / n), ``observed``, ``lower``, ``mean``
            and ``upper``.
        """
        order, columns = self._qq(alpha, reps, refit, rng)
        return pd.DataFrame(columns, index=self._labels.index[order], copy=False)

    def _qq(
        self, alpha: float, reps: int | None, refit: bool, rng: Seed
    ) -> tuple[Array, dict[str, Array]]:
        alpha = check_fraction(alpha, "alpha")
        if reps is None and not refit:
            return envelope.qq_table(self._measures, alpha)
        self._fitted.estimator.require(Feature.SIMULATED_ENVELOPE)
        random, measures = np.random.default_rng(rng), self._measures

        def draw() -> Array:
            return (
                measures.simulate_w(random) if refit else random.exponential(size=len(measures.w))
            )

        count = 100 if reps is None else check_count(reps, "reps", least=2)
        return envelope.qq_table(measures, alpha, envelope.simulated_envelope(draw, count, alpha))

    def contamination(self, case: Any, deltas: ArrayLike | None = None) -> pd.DataFrame:
        """Move one response, and follow this fit and least squares.

        Parameters
        ----------
        case : label
            The case; its row number in the input, from zero, if that had no labels.
        deltas : array_like, optional
            How far to move it, in standard deviations of the response. By default 21
            values from 0 to 10.

        Returns
        -------
        DataFrame
            Indexed by delta. Under ``"quantile"`` and ``"ols"`` it has each
            coefficient's relative change, ``abs(new - old) / abs(old)``.
        """
        positions = self._fitted.estimator.labels.locate(case, "case")
        if len(positions) != 1:
            raise ValueError(f"case must name one case, but {case!r} names {len(positions)}.")
        steps = np.linspace(0, 10, 21) if deltas is None else np.atleast_1d(deltas).astype(float)
        if steps.ndim != 1 or not len(steps) or not np.isfinite(steps).all():
            raise ValueError("deltas must be a list of finite numbers.")
        fit = self._fitted.fit
        self._fitted.estimator.require(Feature.CONTAMINATION)
        shifts = steps * np.std(self._fitted.estimator.sample.cases.y, ddof=1)
        changes = contaminate(self._measures.design, fit.q, fit.shown, positions[0], shifts)
        columns = pd.MultiIndex.from_product([["quantile", "ols"], self._labels.names])
        return pd.DataFrame(np.hstack(changes), pd.Index(steps, name="delta"), columns)
