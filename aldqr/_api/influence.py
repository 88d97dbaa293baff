"""The diagnostics that `get_influence` returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import fdtrc

from aldqr._base.linalg import Array
from aldqr._base.options import Seed, check_choice, check_count, check_fraction, generator, listing
from aldqr._base.warnings import InferenceWarning, warn
from aldqr._core.capabilities import Feature
from aldqr._core.fitted import Fitted
from aldqr._core.overturn import Target, overturn, overturn_copies
from aldqr._core.scope import Scope
from aldqr._influence import envelope
from aldqr._influence.contamination import contaminate
from aldqr._influence.leverage import why_no_distance
from aldqr._influence.measures import Measures
from aldqr._input.labels import Table, Vector
from aldqr._reports.plots import influence as plots
from aldqr._reports.tables.influence import influence_summary
from aldqr._reports.tables.layout import Summary

from .overturn import OverturnResults
from .saving import Loadable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Results = TypeVar("_Results")


class ALDInfluence(Loadable, Generic[_Results]):
    """Which cases drive a fit, from `ALDQuantRegResults.get_influence`.

    The one-step measures (`gd1`, `qd1`) see large residuals only. Exact deletion
    (`cooks_distance`, `dfbetas`) also sees a far case that drags the fit through
    itself. `robust_distance` and `delete` deal with groups that hide each other.
    `summary` puts them together, and `overturn` tells what one finding rests on.

    Per-case measures carry the labels of pandas input, and use weighted residuals.
    Shifts are measured in "iid" standard errors, whatever the fit's `cov_type`. Where the
    spread varies so that those overstate them, `summary` uses a sandwich's and says so.

    A model without a likelihood, such as `CountQuantReg`, has exact deletion, leverage,
    residuals and the report. It refuses `w`, `distance`, `em_weights`, the one-step measures,
    `likelihood_displacement` and the Q-Q data. A count's deletions keep the others' jitters.

    With ``groups``, read "group" for "case". Exact deletion and the one-step measures
    are of the whole group, `hat_matrix_diag` is a sum, and `w` is the sum of W put back
    on the exponential scale. Residuals, distances and `dffits` are means.

    `MixedQuantReg` deletes its own groups unless given others. Its shifts are in the errors of the
    marginal likelihood's information, scaled to the overall size of the sandwich by group. W is
    a posterior mean, and `distance` and `em_weights` are at the predicted effects. `dffits`, and
    the studentised residuals of whole groups, are about a typical group's quantile. If the groups
    do not vary, all but exact deletion is as for the plain fit.

    For `NonlinearQuantReg`, leverage is that of the curve's Jacobian, and distances in x are in the
    data's columns. Each exact deletion is a verified local minimum, reached from the full fit.
    Where there is none, as when a coefficient drifts off, it is NaN and `summary` says so.

    Examples
    --------
    >>> import aldqr
    >>> res = aldqr.quantreg("BMI ~ LBM + sex", aldqr.datasets.load_ais()).fit()
    >>> print(res.get_influence().gd1.idxmax())
    178
    """

    def __init__(self, scope: Scope, wrap: Callable[[Fitted], _Results]) -> None:
        self._scope, self._fitted, self._labels = scope, scope.fitted, scope.labels
        self._measures, self._units, self._wrap = scope.measures, scope.units, wrap

    def __getstate__(self) -> tuple[Scope, Any]:
        return self._scope, self._wrap

    def _in_focus(self, values: Array) -> Table:
        return self._labels.attach(values, self._labels.index, self._scope.focal_names)

    @property
    def _by_likelihood(self) -> Measures:
        """The measures, for those that only a model with a likelihood has."""
        self._fitted.estimator.require(Feature.LIKELIHOOD_MEASURES)
        return self._measures

    @property
    def w(self) -> Vector:
        """W_i, the check loss over sigma: standard exponential if the ALD holds.

        For a censored case it is the expected value, and Q-Q data draw it with a fixed seed.
        """
        return self._labels.per_case(self._by_likelihood.w, "w")

    @property
    def distance(self) -> Vector:
        """d_i, the absolute residual over sigma."""
        return self._labels.per_case(self._by_likelihood.distance, "distance")

    @property
    def em_weights(self) -> Vector:
        """E[1/U], each case's weight in EM's last step; infinite on interpolated cases."""
        return self._labels.per_case(self._by_likelihood.em_weights, "em_weights")

    @property
    def gd1(self) -> Vector:
        """The one-step generalised Cook distance, ``2 (W - 1)**2 / (3 n)``.

        A curve adds `gd1_beta` to that, and random effects add `gd1_effects` too.
        """
        return self._labels.per_case(self._by_likelihood.gd1, "gd1")

    @property
    def gd1_beta(self) -> Vector:
        """The coefficients' part of `gd1`: zero, as the interpolated cases pin them.

        A curve may pass through too few cases for that. It is then the squared step to
        `params_one` in minus Q's Hessian, and with random effects in the marginal likelihood's
        information.
        """
        return self._labels.per_case(self._by_likelihood.gd1_beta, "gd1_beta")

    @property
    def gd1_sigma(self) -> Vector:
        """Sigma's part of `gd1`, which is all of it in a linear model without random effects."""
        return self._labels.per_case(self._by_likelihood.gd1_sigma, "gd1_sigma")

    @property
    def gd1_effects(self) -> Vector:
        """The part of `gd1` that belongs to ``cov_re``; zero unless whole groups with effects go.

        It is ``tr(B @ B) / (2 G)`` among G groups. B is the posterior mean of ``v v' - I``, and v
        are the group's effects, standardised.
        """
        return self._labels.per_case(self._by_likelihood.gd1_effects, "gd1_effects")

    @property
    def qd1(self) -> Vector:
        """The one-step Q-distance, ``3 n (log t + 1/t - 1)`` with t = `scale_one` / sigma.

        Random effects add `gd1_beta`, and twice the fall in Q over the step of ``cov_re``.
        A curve adds ``gd1_beta / t``, which is right to second order in the coefficients' step.
        """
        return self._labels.per_case(self._by_likelihood.qd1, "qd1")

    @property
    def params_one(self) -> Table:
        """The one-step coefficients without each case, which equal the full fit's.

        A curve that passes through fewer cases than it has free coefficients moves, by Newton's
        step on Q among the curves that keep those cases and its bounds. With random effects, they
        are one Newton step on the marginal likelihood.
        """
        measures = self._by_likelihood
        change = measures.step_one @ measures.design.whitened_to_params.T
        return self._labels.per_case(self._fitted.fit.shown + change)

    @property
    def scale_one(self) -> Vector:
        """The one-step sigma without each case."""
        scale = self._measures.scale * (1 - self._by_likelihood.scale_drop)
        return self._labels.per_case(scale, "scale_one")

    @property
    def params_not_obsi(self) -> Table:
        """The exact coefficients without each case; NaN for those that need the case.

        Where the full fit is still optimal, it is the answer.
        """
        return self._labels.per_case(self._fitted.fit.shown - self._measures.dfbeta())

    @property
    def scale_not_obsi(self) -> Vector:
        """The exact sigma, or mean check loss, without each case."""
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
        n, k = self._measures.independent, self._measures.rank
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
        return self._labels.per_case(self._by_likelihood.displacement, "likelihood_displacement")

    @property
    def hat_matrix_diag(self) -> Vector:
        """The least squares leverage of each weighted row; for counts, weighted as in a GLM."""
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
        """The residual over the fitted ALD's standard deviation and ``sqrt(1 - h)``.

        Without a likelihood the deviation comes from the residuals' deciles, and for counts it
        grows with the fit.
        """
        return self._labels.per_case(self._measures.studentized, "student_resid")

    @property
    def resid_studentized_external(self) -> Vector:
        """Like `resid_studentized`, but from the exact fit and sigma without the case."""
        return self._labels.per_case(self._measures.studentized_external, "student_resid_external")

    def qq_data(
        self,
        *,
        of: Literal["w", "effects"] = "w",
        alpha: float = 0.1,
        reps: int | None = None,
        refit: bool = False,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Return the exponential Q-Q data of `w`, with a pointwise envelope.

        Parameters
        ----------
        of : {"w", "effects"}, default "w"
            "effects" gives the normal Q-Q data of the random effects, each over the deviation
            of its prediction. They are indexed by effect and group.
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
        check_choice(of, "of", ("w", "effects"))
        if of == "effects":
            return self._effects_qq(check_fraction(alpha, "alpha"), reps is not None or refit)
        order, columns = self._qq(alpha, reps, refit, rng)
        return pd.DataFrame(columns, index=self._labels.index[order], copy=False)

    def _effects_qq(self, alpha: float, simulated: bool) -> pd.DataFrame:
        estimator, effects = self._fitted.estimator, self._measures.effects
        if not estimator.capabilities.random_effects:
            raise ValueError(f'{estimator.name} has no random effects. Leave out of="effects".')
        if effects is None:
            raise ValueError(
                'The groups do not vary, so all effects are zero. Leave out of="effects".'
            )
        if simulated:
            raise ValueError("The effects' envelope is not simulated. Omit reps and refit.")
        tables = [envelope.normal_qq_table(each, alpha) for each in effects.standardised.T]
        levels = estimator.schema.groupings[0]
        frames = [pd.DataFrame(columns, levels[order]) for order, columns in tables]
        return pd.concat(frames, keys=estimator.effect_names, names=["effect"])

    def _qq(
        self, alpha: float, reps: int | None, refit: bool, rng: Seed
    ) -> tuple[Array, dict[str, Array]]:
        alpha, measures = check_fraction(alpha, "alpha"), self._by_likelihood
        if reps is None and not refit:
            return envelope.qq_table(measures, alpha)
        self._fitted.estimator.require(Feature.SIMULATED_ENVELOPE)
        random = generator(rng)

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
        self._fitted.estimator.require(Feature.CONTAMINATION)
        positions = self._fitted.estimator.labels.locate(case, "case")
        if len(positions) != 1:
            raise ValueError(f"case must name one case, but {case!r} names {len(positions)}.")
        steps = np.linspace(0, 10, 21) if deltas is None else np.atleast_1d(deltas).astype(float)
        if steps.ndim != 1 or not len(steps) or not np.isfinite(steps).all():
            raise ValueError("deltas must be a list of finite numbers.")
        fit = self._fitted.fit
        shifts = steps * np.std(self._fitted.estimator.sample.cases.y, ddof=1)
        changes = contaminate(self._measures.design, fit.q, fit.shown, positions[0], shifts)
        columns = pd.MultiIndex.from_product([["quantile", "ols"], self._labels.names])
        return pd.DataFrame(np.hstack(changes), pd.Index(steps, name="delta"), columns)

    def overturn(
        self,
        term: Any,
        *,
        target: Target = "significance",
        alpha: float = 0.05,
        max_cases: int | None = None,
    ) -> OverturnResults[_Results]:
        """Search for the fewest cases, or groups, whose deletion changes a finding.

        Parameters
        ----------
        term : str
            One coefficient.
        target : {"significance", "sign", "reversal"}, default "significance"
            To lose significance, or gain it; to reach zero or the other sign; or to
            become significant the other way. Tests use the fit's kind of covariance.
        alpha : float, default 0.05
            The level of the two-sided test.
        max_cases : int, optional
            The most cases or groups to delete. By default half of them.

        Returns
        -------
        OverturnResults
            Its answer is confirmed by an exact refit.

        Examples
        --------
        >>> import aldqr
        >>> res = aldqr.quantreg("BMI ~ LBM + Ht", aldqr.datasets.load_ais()).fit()
        >>> found = res.get_influence().overturn("Ht", target="sign")
        >>> bool(res.params["Ht"] < 0 <= found.results.params["Ht"])
        True
        """
        check_choice(target, "target", get_args(Target))
        alpha, count = check_fraction(alpha, "alpha"), self._scope.count
        columns = self._fitted.estimator.schema.positions(term, "term")
        if len(columns) > 1:
            names = listing(repr(self._labels.names[j]) for j in columns)
            raise ValueError(f"term must be one coefficient; choose among {names}.")
        most = count // 2 if max_cases is None else check_count(max_cases, "max_cases")
        most = min(
            most, count - (2 if self._scope.groups is not None else self._measures.parameters + 1)
        )
        self._fitted.estimator.require(Feature.OVERTURN)
        task = int(columns[0]), target, alpha, most
        if self._units.frequencies is None or self._measures.probes_frequencies:
            outcome = overturn(self._fitted, self._measures, *task)
        else:
            outcome = overturn_copies(self._scope, *task)
        return OverturnResults(self._scope, outcome, self._wrap)

    def delete(self, cases: Any) -> _Results:
        """Fit again without some cases.

        A formula keeps the levels, centres and knots of the full data, so that the
        coefficients stay comparable. One that can no longer be estimated is NaN.

        Parameters
        ----------
        cases : label, list of labels, boolean mask or DataFrame
            Row numbers in the input if that had no labels. A frame such as `flagged` stands for
            its index. A repeated label deletes all its rows, and under ``freq_weights``
            one copy of each goes. With ``groups``, these are
            the groups' labels.

        Returns
        -------
        ALDQuantRegResults
            With the same kind of covariance.
        """
        return self._wrap(self._scope.without(self._labels.locate(cases, "cases")))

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
            coefficient, ``dfb_<name>`` (`dfbetas`). Without a likelihood, those that
            rest on one are left out. Random effects add ``gd1_effects``.
        """
        measures = self._measures
        names = ["w", "distance", "em_weights", "gd1", "gd1_beta", "gd1_sigma", "qd1"]
        if self._fitted.estimator.capabilities.random_effects:
            names.insert(-1, "gd1_effects")
        columns = {name: np.asarray(getattr(self, name)) for name in names if measures.likelihood}
        columns |= {"hat_diag": measures.hat, "student_resid": measures.studentized}
        if not exact:
            return pd.DataFrame(columns, self._labels.index)
        columns |= {"cooks_d": measures.cooks_d, "dffits": measures.dffits}
        if measures.likelihood:
            columns["likelihood_displacement"] = measures.displacement
        headers = [*columns, *(f"dfb_{name}" for name in self._scope.focal_names)]
        values = np.column_stack([*columns.values(), self.dfbetas])
        return pd.DataFrame(values, self._labels.index, headers)

    def flagged(self) -> pd.DataFrame:
        """List the cases that pass a cut-off, gravest first.

        Returns
        -------
        DataFrame
            Indexed by case, with the boolean columns

            - ``gd1``: above ``2 (k + 1) / n``, and where `gd1_beta` adds to it, with W above 2;
            - ``qd1``: above its mean plus 3.5 standard deviations, likewise;
            - ``residual``, in place of those two if there is no likelihood: so far beyond
              the other residuals on its side that an exponential tail leaves 0.5% there;
            - ``cooks_d``: deleting the case moves one coefficient by more than 1.8
              standard errors, or some combination of them by more than
              ``max(4.5 sqrt(k / (n q (1 - q))), 0.5)``.
              The shift must also stand out from the other cases', and not be one that
              many ordinary cases have in common. A curve that drifts off without the case counts;
            - ``leverage``: far out in the predictors, allowing for skew and long tails,
              or the only case that determines a coefficient.

            Where random effects vary, ``residual`` is a check loss that 0.5% of groups reach under
            the ALD, and over twice the mean, or else one case with W over ``log(20 n)``; ``effect``
            marks effects as far out as 0.5% of normal ones; and the joint shift's cut-off is
            ``max((sqrt(k) + 3) / sqrt(groups), 0.5)``.
        """
        rows, flags = self._scope.flags.table
        return pd.DataFrame(flags.copy(), self._labels.index[rows], list(self._scope.flags.names))

    def summary(self) -> Summary:
        """Report the flagged cases, why they are flagged, and what deleting them does.

        Returns
        -------
        Summary
            At most a page, whatever the number of cases.
        """
        return influence_summary(self._scope)

    def plot_index(self, measure: str = "cooks_d", *, ax: Axes | None = None) -> Figure:
        """Plot a measure against the cases' order, naming the cases past its cut-off.

        Those that the measure flags are red. One that passes the cut-off but is not flagged
        is hollow, and the key says why. For groups, GD1 is divided by the group's size.

        Parameters
        ----------
        measure : str, default "cooks_d"
            "cooks_d", "gd1", "qd1", "hat_diag" or "robust_distance"; or, without a
            cut-off, "likelihood_displacement", "distance" or "w".
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        aliases = {"cooks_distance": "cooks_d", "hat_matrix_diag": "hat_diag"}
        measure = aliases.get(measure, measure)
        check_choice(measure, "measure", plots.TITLES)
        return plots.draw([plots.index_panel(self._scope, measure)], ax)

    def plot_influence(self, *, ax: Axes | None = None) -> Figure:
        """Plot residuals against leverage, naming the flagged cases.

        Residuals are from the fit without the case, so that a case cannot hide by
        dragging the fit. Cases that move the fit are ringed. A group shows its mean
        check loss. Where no distance in x tells the cases apart, as with dummies only,
        the fitted value takes its place.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        return plots.draw([partial(plots.leverage_panel, self._scope)], ax)

    def plot_qq(
        self,
        *,
        alpha: float = 0.1,
        reps: int | None = None,
        refit: bool = False,
        rng: Seed = None,
        ax: Axes | Sequence[Axes] | None = None,
    ) -> Figure:
        """Plot the ordered W against exponential quantiles, with their envelope.

        Beside it, each random effect that varies is plotted against normal quantiles.

        Parameters
        ----------
        alpha, reps, refit, rng
            As in `qq_data`.
        ax : Axes or list of Axes, optional
            One for W alone, or one for W and one for each effect.

        Returns
        -------
        Figure
        """
        order, columns = self._qq(alpha, reps, refit, rng)
        painters = [partial(plots.qq_panel, self._scope, order, columns, alpha)]
        effects = self._measures.effects
        if effects is not None and (ax is None or np.size(np.asarray(ax, dtype=object)) > 1):
            panel = partial(plots.effects_panel, self._scope, effects)
            painters += [partial(panel, [j], alpha) for j in range(len(effects.root))]
        return plots.draw(painters, ax)

    def plot_weights(self, *, ax: Axes | None = None) -> Figure:
        """Plot EM's weights against the distances, naming the largest residuals.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        self._fitted.estimator.require(Feature.LIKELIHOOD_MEASURES)
        return plots.draw([partial(plots.weights_panel, self._scope)], ax)

    def plot_contamination(
        self, case: Any, deltas: ArrayLike | None = None, *, ax: Axes | Sequence[Axes] | None = None
    ) -> Figure:
        """Plot how the coefficients change as one response moves, beside least squares.

        Parameters
        ----------
        case, deltas
            As in `contamination`.
        ax : Axes or list of Axes, optional
            One for all coefficients, or one for each. By default each gets a panel.

        Returns
        -------
        Figure
        """
        changes = self.contamination(case, deltas)
        cases = self._fitted.estimator.labels
        found = cases.index[cases.locate(case, "case")[0]]
        return plots.plot_contamination(changes, found, self._fitted.fit.q, ax)

    def plot_diagnostics(self, *, ax: Sequence[Axes] | None = None) -> Figure:
        """Draw one sheet: three index plots, leverage, the Q-Q plot and EM's weights.

        Red points are cases of `flagged`, and each panel's key says why. A model without a
        likelihood has only the panels of Cook's distance and leverage. Random effects that vary
        have their Q-Q plot in place of EM's weights.

        Parameters
        ----------
        ax : list of Axes, optional
            One for each panel: six, or two without a likelihood.

        Returns
        -------
        Figure
        """
        return plots.plot_sheet(self._scope, ax)
