"""The plotting methods of `ALDInfluence`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from aldqr._base.options import Seed, check_choice
from aldqr._reports.plots import influence as plots

from .influence_measures import InfluenceMeasures

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class InfluencePlots(InfluenceMeasures):
    def plot_index(self, measure: str = "cooks_d", *, ax: Axes | None = None) -> Figure:
        """Plot a measure against the cases' order, naming the cases past its cut-off.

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
        dragging the fit. Cases that move the fit are ringed.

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
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the ordered W against exponential quantiles, with their envelope.

        Parameters
        ----------
        alpha, reps, refit, rng
            As in `qq_data`.
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        order, columns = self._qq(alpha, reps, refit, rng)
        return plots.draw([partial(plots.qq_panel, self._scope, order, columns, alpha)], ax)

    def plot_weights(self, *, ax: Axes | None = None) -> Figure:
        """Plot EM's weights against the distances, naming the largest residuals.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Figure
        """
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

        Parameters
        ----------
        ax : list of six Axes, optional

        Returns
        -------
        Figure
        """
        scope, alpha = self._scope, 0.1
        painters = [plots.index_panel(scope, name) for name in ("cooks_d", "gd1", "qd1")]
        painters += [
            partial(plots.leverage_panel, scope),
            partial(plots.qq_panel, scope, *self._qq(alpha, None, False, None), alpha),
            partial(plots.weights_panel, scope),
        ]
        response, q = self._fitted.estimator.schema.response, self._fitted.fit.q
        return plots.draw(painters, ax, f"Diagnostics for {response} at q = {q:g}")
