"""The plotting methods of `ALDInfluence`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from aldqr._base.options import Seed, check_choice
from aldqr._reports.plots import influence as plots
from aldqr._reports.records import QQ, EMWeights, LeverageMap, Stems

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
        return plots.draw([self._stems(measure)], ax)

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
        return plots.draw([self._leverage_map()], ax)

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
        return plots.draw([self._qq_record(alpha, reps, refit, rng)], ax)

    def plot_weights(self, *, ax: Axes | None = None) -> Figure:
        """Plot EM's weights against the distances, naming the largest residuals.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        return plots.draw([self._weights_record()], ax)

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
        found = self._labels.index[self._labels.locate(case, "case")[0]]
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
        records: list[plots.Panel] = [self._stems(name) for name in ("cooks_d", "gd1", "qd1")]
        records += [
            self._leverage_map(),
            self._qq_record(0.1, None, False, None),
            self._weights_record(),
        ]
        response, q = self._fitted.estimator.schema.response, self._fitted.fit.q
        return plots.draw(records, ax, f"Diagnostics for {response} at q = {q:g}")

    def _stems(self, measure: str) -> Stems:
        measures, index = self._measures, self._labels.index
        if measure in ("cooks_d", "gd1", "qd1"):
            values, cutoff = measures.against_cutoff(measure)
            return Stems(measure, index, values, cutoff, measures.past_cutoff(measure))
        if measure == "hat_diag":
            values, cutoff = measures.hat, measures.hat_cutoff
        elif measure == "robust_distance":
            if measures.robust is None:
                raise ValueError(f"There is no robust distance: {measures.why_no_distance}")
            values, cutoff = measures.against_cutoff("leverage")
        else:
            return Stems(measure, index, np.asarray(getattr(self, measure)))
        return Stems(measure, index, values, cutoff, values > cutoff)

    def _leverage_map(self) -> LeverageMap:
        measures, (rows, flags) = self._measures, self._measures.flags
        leverage = self._stems("hat_diag" if measures.robust is None else "robust_distance")
        return LeverageMap(leverage, measures.studentized_external, rows, rows[flags[:, 2]])

    def _qq_record(self, alpha: float, reps: int | None, refit: bool, rng: Seed) -> QQ:
        return QQ(self._labels.index, self._measures.w, *self._qq(alpha, reps, refit, rng), alpha)

    def _weights_record(self) -> EMWeights:
        return EMWeights(self._labels.index, np.asarray(self.distance), np.asarray(self.em_weights))
