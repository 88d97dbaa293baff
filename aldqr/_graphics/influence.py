"""Plots of the case diagnostics."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._linalg import Array
from .._options import check_choice
from .canvas import FLAGGED, GUIDE, MOST_LABELS, PLAIN, Callouts, finish, literal, panels, scatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._influence.influence import ALDInfluence

_TITLES = {
    "cooks_d": "Cook's distance (exact deletion)",
    "gd1": "Generalised Cook distance GD¹",
    "qd1": "Q-distance QD¹",
    "likelihood_displacement": "Likelihood displacement",
    "distance": "Distance |residual| / σ",
    "w": "Check loss / σ",
    "hat_diag": "Hat value",
    "robust_distance": "Robust distance in x",
}
_STEMS = 1_000


class InfluencePlots:
    """The plotting methods of `ALDInfluence`."""

    def plot_index(self: Any, measure: str = "cooks_d", *, ax: Axes | None = None) -> Figure:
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
        check_choice(measure, "measure", _TITLES)
        figure, (ax,) = panels(ax)
        return finish(figure, [_index(self, measure, ax)])

    def plot_influence(self: Any, *, ax: Axes | None = None) -> Figure:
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
        figure, (ax,) = panels(ax)
        return finish(figure, [_leverage(self, ax)])

    def plot_qq(
        self: Any,
        *,
        alpha: float = 0.1,
        reps: int | None = None,
        refit: bool = False,
        rng: Any = None,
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
        ordered = self._qq(alpha, reps, refit, rng)
        figure, (ax,) = panels(ax)
        return finish(figure, [_qq(self, ordered, alpha, ax)])

    def plot_weights(self: Any, *, ax: Axes | None = None) -> Figure:
        """Plot EM's weights against the distances, naming the largest residuals.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        figure, (ax,) = panels(ax)
        return finish(figure, [_weights(self, ax)])

    def plot_contamination(
        self: Any, case: Any, deltas: ArrayLike | None = None, *, ax: Any = None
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
        changes = 100 * self.contamination(case, deltas)
        names = self._labels.names
        shared = ax is not None and np.size(ax) == 1
        figure, axes = panels(ax, 1 if shared else len(names))
        label = literal(self._labels.case_text(self._labels.locate(case, "case")[0]))
        for j, name in enumerate(names):
            axis = axes[0 if shared else j]
            for estimator, text, style, color in (
                ("quantile", f"q = {self._results.q:g}", "-", PLAIN),
                ("ols", "least squares", "--", FLAGGED),
            ):
                axis.plot(
                    changes.index, changes[estimator].iloc[:, j], style,
                    color=f"C{j}" if shared else color,
                    label=f"{text}: {literal(name)}" if shared else text,
                )  # fmt: skip
            axis.set(
                xlabel=f"Shift of case {label} (standard deviations of y)", ylabel="Change (%)"
            )
            axis.set_title("" if shared else literal(name), fontsize="medium")
        axes[0].legend(fontsize="small")
        return figure

    def plot_diagnostics(self: Any, *, ax: Any = None) -> Figure:
        """Draw one sheet: three index plots, leverage, the Q-Q plot and EM's weights.

        Parameters
        ----------
        ax : list of six Axes, optional

        Returns
        -------
        Figure
        """
        figure, axes = panels(ax, 6)
        callouts = [_index(self, name, axes[i]) for i, name in enumerate(("cooks_d", "gd1", "qd1"))]
        callouts += [
            _leverage(self, axes[3]),
            _qq(self, self._qq(0.1, None, False, None), 0.1, axes[4]),
            _weights(self, axes[5]),
        ]
        if ax is None:
            response = literal(self._results.model.endog_names)
            figure.suptitle(f"Diagnostics for {response} at q = {self._results.q:g}")
        return finish(figure, callouts)


def _name(infl: ALDInfluence, ax: Axes, x: Array, y: Array, rows: Array) -> Callouts:
    """Highlight `rows`, which come most important first, and name the first few."""
    scatter(ax, x[rows], y[rows], FLAGGED, alpha=1.0)
    rows = rows[:MOST_LABELS]
    texts = [infl._labels.case_text(row) for row in rows]
    return Callouts(ax, x[rows], y[rows], [t if len(t) <= 20 else t[:19] + "…" for t in texts])


def _largest(values: Array, over: Array | None = None) -> Array:
    """Return the cases marked in `over`, or else the top five, largest first."""
    values = np.nan_to_num(values, nan=-np.inf)
    if over is None:
        rows = np.argpartition(-values, min(5, len(values) - 1))[:5]
    else:
        rows = np.flatnonzero(over)
    return rows[np.argsort(-values[rows], kind="stable")]


def _index(infl: ALDInfluence, measure: str, ax: Axes) -> Callouts:
    measures = infl._measures
    cutoff: float | None
    if measure in ("cooks_d", "gd1", "qd1"):
        values, cutoff = measures.against_cutoff(measure)
    elif measure == "hat_diag":
        values, cutoff = measures.hat, measures.hat_cutoff
    elif measure == "robust_distance":
        if measures.robust is None:
            raise ValueError(f"There is no robust distance: {infl._why_no_distance()}")
        values, cutoff = measures.against_cutoff("leverage")
    else:
        values, cutoff = np.asarray(getattr(infl, measure)), None

    index, n = infl._labels.index, measures.n
    numbered = index.dtype.kind in "iu" and index.is_monotonic_increasing and index.is_unique
    x = index.to_numpy(dtype=float) if numbered else np.arange(n, dtype=float)
    # Neighbouring stems would overprint, so draw the tallest of each run.
    starts = np.arange(0, n, -(-n // _STEMS))
    heights = np.maximum.reduceat(np.nan_to_num(values, posinf=0.0), starts)
    ax.vlines(x[starts], 0, heights, color=PLAIN, linewidth=0.9)
    over = None
    if cutoff is not None:
        over = measures.past_cutoff(measure) if measure == "cooks_d" else values > cutoff
        if cutoff < 10 * heights.max():
            ax.axhline(cutoff, color=GUIDE, linestyle="--", linewidth=1)
        else:  # the line would flatten every stem
            ax.plot([], [], "--", color=GUIDE, label=f"cut-off {cutoff:.2g}, far above")
            ax.legend(fontsize="small", loc="upper right")
    callouts = _name(infl, ax, x, values, _largest(values, over))
    ax.margins(x=0.03, y=0.1)
    ax.set_ylim(bottom=0)
    ax.set(xlabel="Case" if numbered else "Row number", ylabel=_TITLES[measure])
    return callouts


def _leverage(infl: ALDInfluence, ax: Axes) -> Callouts:
    measures = infl._measures
    x, cutoff = measures.against_cutoff("leverage")
    y = measures.studentized_external
    rows, flags = measures.flags
    ax.axhline(0, color=GUIDE, linewidth=0.6)
    ax.axvline(cutoff, color=GUIDE, linestyle="--", linewidth=1)
    scatter(ax, x, y)
    callouts = _name(infl, ax, x, y, rows)
    moving = rows[flags[:, 2]]
    if len(moving):
        ax.plot(
            x[moving],
            y[moving],
            "o",
            color="black",
            fillstyle="none",
            markersize=8,
            label="moves the fit",
        )
        ax.legend(fontsize="small")
    ax.margins(0.1)
    ax.set_xlabel(_TITLES["hat_diag" if measures.robust is None else "robust_distance"])
    ax.set_ylabel("Studentised deleted residual")
    return callouts


def _qq(
    infl: ALDInfluence, ordered: tuple[Array, dict[str, Array]], alpha: float, ax: Axes
) -> Callouts:
    order, columns = ordered
    n = len(order)
    ranks = np.unique(n - np.geomspace(1, n, min(4 * n, 600)).round().astype(int))
    curve = {name: values[ranks] for name, values in columns.items()}
    ax.fill_between(
        curve["theoretical"], curve["lower"], curve["upper"], color=GUIDE, alpha=0.2, linewidth=0,
        label=f"{100 * (1 - alpha):g}% envelope under the ALD",
    )  # fmt: skip
    ax.plot(curve["theoretical"], curve["mean"], color=GUIDE, linewidth=1)
    x = np.empty(n)
    x[order] = columns["theoretical"]
    scatter(ax, x, infl._measures.w)
    above = (columns["observed"] > columns["upper"])[::-1][:5]
    callouts = _name(infl, ax, x, infl._measures.w, order[::-1][:5][above])
    ax.margins(0.07)
    ax.set(xlabel="Exponential quantile", ylabel=_TITLES["w"])
    ax.legend(fontsize="small", loc="upper left")
    return callouts


def _weights(infl: ALDInfluence, ax: Axes) -> Callouts:
    x, y = np.asarray(infl.distance), np.asarray(infl.em_weights)
    ax.set_yscale("log")
    scatter(ax, x, y, label=f"{np.count_nonzero(x == 0):,} on the fit not shown (infinite weight)")
    callouts = _name(infl, ax, x, y, _largest(x))
    ax.margins(0.08)
    ax.set(xlabel=_TITLES["distance"], ylabel="EM weight")
    ax.legend(fontsize="small", loc="upper right", handlelength=0, handletextpad=0, markerscale=0)
    return callouts
