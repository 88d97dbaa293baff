"""The diagnostics that `get_influence` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import fdtrc

from .._compat import covariance_mcd
from .._distribution import mixture_constants
from .._graphics.influence import InfluencePlots
from .._linalg import Array
from .._options import check_count, check_fraction
from .._summaries.influence import influence_summary
from .._summaries.tables import Summary
from .._warnings import InferenceWarning, warn
from . import envelope, onestep
from .measures import FLAGS, Measures
from .refits import contaminate

if TYPE_CHECKING:
    from .._results import ALDQuantRegResults, ALDQuantRegResultsWrapper


class ALDInfluence(InfluencePlots):
    """Which cases drive a fit, from `ALDQuantRegResults.get_influence`.

    The one-step measures (`gd1`, `qd1`) see large residuals only. Exact deletion
    (`cooks_distance`, `dfbetas`) also sees a far case that drags the fit through
    itself. `robust_distance` and `delete` deal with groups that hide each other.
    `summary` puts them together.

    Per-case measures carry the labels of pandas input, and use weighted residuals.
    Shifts are measured in "iid" standard errors, whatever the fit's `cov_type`.

    Examples
    --------
    >>> import aldqr
    >>> res = aldqr.quantreg("BMI ~ LBM + sex", aldqr.datasets.load_ais()).fit()
    >>> int(res.get_influence().gd1.idxmax())
    178
    """

    def __init__(self, results: ALDQuantRegResults) -> None:
        self._results = results
        model = results.model
        self._labels = model._labels
        self._measures = Measures(model._sample.design, results._fit.solution, model._predictors)

    @property
    def w(self) -> Any:
        """W_i, the check loss over sigma: standard exponential if the ALD holds."""
        return self._labels.per_case(self._measures.w, "w")

    @property
    def distance(self) -> Any:
        """d_i, the absolute residual over sigma."""
        return self._labels.per_case(np.abs(self._measures.resid) / self._results.scale, "distance")

    @property
    def em_weights(self) -> Any:
        """E[1/U], each case's weight in EM's last step; infinite on interpolated cases."""
        tau2 = mixture_constants(self._results.q)[1]
        with np.errstate(divide="ignore"):
            return self._labels.per_case(tau2 / (2 * np.abs(self._measures.resid)), "em_weights")

    @property
    def gd1(self) -> Any:
        """The one-step generalised Cook distance, ``2 (W - 1)**2 / (3 n)``."""
        return self._labels.per_case(self._measures.gd1, "gd1")

    @property
    def gd1_beta(self) -> Any:
        """The coefficients' part of `gd1`: zero, as the interpolated cases pin them."""
        return self._labels.per_case(np.zeros(self._measures.n), "gd1_beta")

    @property
    def gd1_sigma(self) -> Any:
        """Sigma's part of `gd1`, which is all of it."""
        return self._labels.per_case(self._measures.gd1, "gd1_sigma")

    @property
    def qd1(self) -> Any:
        """The one-step Q-distance, ``3 n (log t + 1/t - 1)`` with t = `scale_one` / sigma."""
        return self._labels.per_case(self._measures.qd1, "qd1")

    @property
    def params_one(self) -> Any:
        """The one-step coefficients without each case, which equal the full fit's."""
        return self._labels.per_case(np.tile(self._results.params, (self._measures.n, 1)))

    @property
    def scale_one(self) -> Any:
        """The one-step sigma without each case."""
        scale = self._results.scale * (1 - onestep.scale_drop(self._measures.w))
        return self._labels.per_case(scale, "scale_one")

    @property
    def params_not_obsi(self) -> Any:
        """The exact coefficients without each case; NaN for those that need the case.

        Where the full fit is still optimal, it is the answer.
        """
        return self._labels.per_case(self._results.params - self._measures.dfbeta())

    @property
    def scale_not_obsi(self) -> Any:
        """The exact sigma without each case."""
        return self._labels.per_case(self._measures.scale_without, "scale_not_obsi")

    @property
    def dfbeta(self) -> Any:
        """The full fit's coefficients less those without each case."""
        return self._labels.per_case(self._measures.dfbeta())

    @property
    def dfbetas(self) -> Any:
        """`dfbeta` in "iid" standard errors."""
        return self._labels.per_case(self._measures.dfbeta() / self._measures.se)

    @property
    def dffits(self) -> tuple[Any, float]:
        """Each case's pull on its own fit in standard errors, and the usual ``2 sqrt(k / n)``."""
        n, k = self._measures.design.X.shape
        return self._labels.per_case(self._measures.dffits, "dffits"), 2 * (k / n) ** 0.5

    @property
    def cooks_distance(self) -> tuple[Any, Any]:
        """Cook's exact distance ``dfbeta' V^-1 dfbeta / k``, and its F tail probability.

        V is the "iid" covariance, or the ALD's own where ties leave no density estimate.
        """
        distance = self._measures.cooks_d
        tail = fdtrc(self._measures.design.rank, self._results.df_resid, distance)
        return self._labels.per_case(distance, "cooks_d"), self._labels.per_case(tail, "pvalue")

    @property
    def likelihood_displacement(self) -> Any:
        """Twice the fall in the full data's log-likelihood at the estimates without each case."""
        return self._labels.per_case(self._measures.displacement, "likelihood_displacement")

    @property
    def hat_matrix_diag(self) -> Any:
        """The least squares leverage of each weighted row."""
        return self._labels.per_case(self._measures.hat, "hat_diag")

    @property
    def robust_distance(self) -> Any:
        """Each case's distance from the bulk of the continuous predictors.

        It uses the minimum covariance determinant, estimated on at most 3,000 cases,
        and needs statsmodels 0.15. Where it is undefined it is NaN, with a warning.
        """
        robust = self._measures.robust
        if robust is None:
            warn(f"robust_distance is NaN: {self._why_no_distance()}", InferenceWarning)
        distance = np.full(self._measures.n, np.nan) if robust is None else robust.distance
        return self._labels.per_case(distance, "robust_distance")

    def _why_no_distance(self) -> str:
        reason = "it needs continuous predictors, and five cases for each, not most in one plane"
        if covariance_mcd() is None:
            reason = "it needs CovDetMCD from statsmodels 0.15"
        return (
            f"{reason}. Hat values flag leverage instead, but a group of far cases can mask them."
        )

    @property
    def resid_studentized(self) -> Any:
        """The residual over the fitted ALD's standard deviation and ``sqrt(1 - h)``."""
        return self._labels.per_case(self._measures.studentized, "student_resid")

    @property
    def resid_studentized_external(self) -> Any:
        """Like `resid_studentized`, but from the exact fit and sigma without the case."""
        return self._labels.per_case(self._measures.studentized_external, "student_resid_external")

    def qq_data(
        self,
        *,
        alpha: float = 0.1,
        reps: int | None = None,
        refit: bool = False,
        rng: Any = None,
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
        self, alpha: float, reps: int | None, refit: bool, rng: Any
    ) -> tuple[Array, dict[str, Array]]:
        alpha, measures = check_fraction(alpha, "alpha"), self._measures
        n = measures.n
        if reps is None and not refit:
            lower, mean, upper = envelope.exact_envelope(n, alpha)
        else:
            random = np.random.default_rng(rng)

            def draw() -> Array:
                if refit:
                    return envelope.refitted_w(measures.design, self._results.q, random)
                return random.exponential(size=n)

            count = 100 if reps is None else check_count(reps, "reps", least=2)
            lower, mean, upper = envelope.simulated_envelope(draw, count, alpha)
        order, observed = envelope.ascending(measures.w)
        theoretical = -np.log1p(np.arange(-0.5, -n, -1.0) / n)
        names = ("theoretical", "observed", "lower", "mean", "upper")
        return order, dict(zip(names, (theoretical, observed, lower, mean, upper), strict=True))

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
        positions = self._labels.locate(case, "case")
        if len(positions) != 1:
            raise ValueError(f"case must name one case, but {case!r} names {len(positions)}.")
        steps = np.linspace(0, 10, 21) if deltas is None else np.atleast_1d(deltas).astype(float)
        if steps.ndim != 1 or not len(steps) or not np.isfinite(steps).all():
            raise ValueError("deltas must be a list of finite numbers.")
        results = self._results
        shifts = steps * np.std(results.model.endog, ddof=1)
        changes = contaminate(
            self._measures.design, results.q, results.params, positions[0], shifts
        )
        columns = pd.MultiIndex.from_product([["quantile", "ols"], self._labels.names])
        return pd.DataFrame(np.hstack(changes), pd.Index(steps, name="delta"), columns)

    def delete(self, cases: Any) -> ALDQuantRegResultsWrapper:
        """Fit again without some cases.

        A formula keeps the levels, centres and knots of the full data, so that the
        coefficients stay comparable. One that can no longer be estimated is NaN.

        Parameters
        ----------
        cases : label, list of labels, boolean mask or DataFrame
            Row numbers in the input if that had no labels. A frame such as `flagged` stands for
            its index. A repeated label deletes all its rows.

        Returns
        -------
        ALDQuantRegResults
            With the same kind of covariance.
        """
        return self._results._without(self._labels.locate(cases, "cases"))

    def summary_frame(self, exact: bool = True) -> pd.DataFrame:
        """Collect the measures in a table with a row for each case.

        Parameters
        ----------
        exact : bool, default True
            Whether to include exact deletion, which takes far longer than the rest.

        Returns
        -------
        DataFrame
            The columns ``w``, ``distance``, ``em_weights``, ``gd1``, ``gd1_beta``,
            ``gd1_sigma``, ``qd1``, ``hat_diag`` and ``student_resid``. With `exact`
            also ``cooks_d``, ``dffits``, ``likelihood_displacement`` and, for each
            coefficient, ``dfb_<name>`` (`dfbetas`).
        """
        measures = self._measures
        names = ("w", "distance", "em_weights", "gd1", "gd1_beta", "gd1_sigma", "qd1")
        columns = {name: np.asarray(getattr(self, name)) for name in names}
        columns |= {"hat_diag": measures.hat, "student_resid": measures.studentized}
        if not exact:
            return pd.DataFrame(columns, self._labels.index)
        columns |= {
            "cooks_d": measures.cooks_d,
            "dffits": measures.dffits,
            "likelihood_displacement": measures.displacement,
        }
        headers = [*columns, *(f"dfb_{name}" for name in self._labels.names)]
        values = np.column_stack([*columns.values(), self.dfbetas])
        return pd.DataFrame(values, self._labels.index, headers)

    def flagged(self) -> pd.DataFrame:
        """List the cases that pass a cut-off, gravest first.

        Returns
        -------
        DataFrame
            Indexed by case, with the boolean columns

            - ``gd1``: above ``2 (k + 1) / n``;
            - ``qd1``: above its mean plus 3.5 standard deviations;
            - ``cooks_d``: deleting the case moves one coefficient by more than 1.8
              standard errors, or some combination of them by more than
              ``max(4.5 sqrt(k / (n q (1 - q))), 0.5)``;
            - ``leverage``: a `robust_distance` that normal predictors would reach in
              one sample of a hundred (without it, a hat value above ``3 k / n``), or
              the only case that determines a coefficient.
        """
        rows, flags = self._measures.flags
        return pd.DataFrame(flags.copy(), self._labels.index[rows], list(FLAGS))

    def summary(self) -> Summary:
        """Report the flagged cases, why they are flagged, and what deleting them does.

        Returns
        -------
        Summary
            At most a page, whatever the number of cases.
        """
        return influence_summary(self)
