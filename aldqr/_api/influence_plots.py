"""The plotting methods of `ALDInfluence`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from aldqr._base.options import Seed, check_choice
from aldqr._influence.leverage import why_no_distance
from aldqr._reports.plots import influence as plots
from aldqr._reports.records import QQ, EMWeights, LeverageMap, Stems

from .influence_measures import InfluenceMeasures
from .influence_records import by_prominence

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
        records: list[plots.Panel] = [self._stems(name) for name in ("cooks_d", "gd1", "qd1")]
        records += [
            self._leverage_map(),
            self._qq_record(0.1, None, False, None),
            self._weights_record(),
        ]
        response, q = self._fitted.estimator.schema.response, self._fitted.fit.q
        return plots.draw(records, ax, f"Diagnostics for {response} at q = {q:g}")

    def _stems(self, measure: str) -> Stems:
        flags, index, noun = self._scope.flags, self._labels.index, self._scope.noun
        if measure in ("cooks_d", "gd1", "qd1"):
            values, cutoff = flags.against_cutoff(measure)
            if measure == "gd1" and noun == "group":  # the cut-off grows with a group's size
                return Stems(
                    measure, index, self._measures.gd1, None, flags.past_cutoff(measure), noun
                )
            return Stems(measure, index, values, cutoff, flags.past_cutoff(measure), noun)
        if measure == "hat_diag":
            values, cutoff = self._measures.hat, 3 * self._measures.rank / self._units.count
            cutoff = min(cutoff, 0.99) if noun == "case" else cutoff
        elif measure == "robust_distance":
            if self._robust is None:
                raise ValueError(f"There is no robust distance: {why_no_distance()}")
            values, cutoff = np.asarray(self.robust_distance), self._robust.cutoff
        else:
            return Stems(measure, index, np.asarray(getattr(self, measure)), noun=noun)
        return Stems(measure, index, values, cutoff, values > cutoff, noun)

    def _leverage_map(self) -> LeverageMap:
        scope, (rows, flags) = self._scope, self._scope.flags.table
        leverage = Stems("leverage", self._labels.index, *scope.flags.against_cutoff("leverage"))
        resid = self._measures.studentized_external
        resid = np.where(np.isfinite(resid), resid, self._measures.studentized)
        return LeverageMap(leverage, resid, rows[by_prominence(scope)], rows[flags[:, 2]])

    def _qq_record(self, alpha: float, reps: int | None, refit: bool, rng: Seed) -> QQ:
        return QQ(
            self._labels.index, self._measures.qq_w, *self._qq(alpha, reps, refit, rng), alpha
        )

    def _weights_record(self) -> EMWeights:
        return EMWeights(self._labels.index, np.asarray(self.distance), np.asarray(self.em_weights))
