"""Plots of the case diagnostics."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.progress import progress
from aldqr._core.capabilities import Feature
from aldqr._core.scope import Scope
from aldqr._influence.effects import Effects
from aldqr._influence.envelope import normal_qq_table, qq_table
from aldqr._influence.flags import COEFFICIENT_CUTOFF, GROUP_LOSS
from aldqr._influence.leverage import why_no_distance
from aldqr._input.labels import case_text

from . import marks
from .canvas import (
    GUIDE,
    PLAIN,
    Callouts,
    finish,
    first_page,
    label_panels,
    literal,
    panels,
    scatter,
    shorten,
    title_panel,
)
from .marks import CROSS, FRAME, HOLLOW, HOLLOW_SQUARE, RED, RING, mark, tallest_first

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.gridspec import SubplotSpec

Painter: TypeAlias = Callable[["Axes"], Callouts]


TITLES = {
    "cooks_d": "Cook's distance (exact deletion)",
    "gd1": "Generalised Cook distance GD¹",
    "qd1": "Q-distance QD¹",
    "likelihood_displacement": "Likelihood displacement",
    "distance": "Distance |residual| / σ",
    "w": "Check loss / σ",
    "hat_diag": "Hat value",
    "robust_distance": "Robust distance in x",
}
_WITHOUT_LIKELIHOOD = ("cooks_d", "hat_diag", "robust_distance")
_PAGE_WIDTH, _ROW_HEIGHT = 7.5, 2.9  # inches, so that a journal's page needs little scaling
_STEMS, _FEW_STEMS = 1_000, 60
_WIDE = 10  # a ratio past which the rest of a panel would be squeezed flat
_ROUNDING = 1e-12  # of the cut-off
_STRIPS = 30  # so few distinct values would hide most points behind others
_LARGEST = 5  # named where there is no cut-off
_ALPHA = 0.1  # of the sheet's envelope
_LARGE = "flagged: large residual"
_UNFLAGGED = "among the largest, but not flagged"
_EFFECT_STYLES = ((PLAIN, "o"), ("#228833", "^"))


def draw(painters: Sequence[Painter], ax: Any) -> Figure:
    """Draw a panel with each painter."""
    return _paint(painters, *panels(ax, len(painters)))


def _paint(painters: Sequence[Painter], figure: Figure, axes: Sequence[Axes]) -> Figure:
    with progress(len(painters), "Drawing") as report:
        callouts = []
        for paint, axis in zip(painters, axes, strict=True):
            callouts.append(paint(axis))
            marks.key(axis)
            report(1)
        return finish(figure, callouts)


def plot_sheet(scope: Scope, ax: Any) -> Figure:
    painters: list[Painter] = [index_panel(scope, "cooks_d"), partial(leverage_panel, scope)]
    if scope.fitted.estimator.capabilities.likelihood:
        painters[1:1] = [index_panel(scope, "gd1"), index_panel(scope, "qd1")]
        painters.append(partial(qq_panel, scope, *qq_table(scope.measures, _ALPHA), _ALPHA))
        effects = scope.measures.effects
        if effects is None:
            painters.append(partial(weights_panel, scope))
        else:
            painters.append(
                partial(effects_panel, scope, effects, range(len(effects.root)), _ALPHA)
            )
    rows = len(painters) // 2
    figure, axes = panels(ax, len(painters), 2, (_PAGE_WIDTH, 0.3 + _ROW_HEIGHT * rows))
    if ax is None:
        # The index plots go down the left, where a case has the same place in each.
        places = [axis.get_subplotspec() for axis in axes]
        for axis, place in zip(axes, places[::2] + places[1::2], strict=True):
            axis.set_subplotspec(cast("SubplotSpec", place))
            axis.tick_params(labelsize=8)
            axis.xaxis.label.set_fontsize(9)
            axis.yaxis.label.set_fontsize(9)
        title = f"Diagnostics for {shorten(scope.response, 50)} at q = {scope.fitted.fit.q:g}"
        figure.suptitle(literal(title), fontsize=11)
    return _paint(painters, figure, axes)


def index_panel(scope: Scope, measure: str) -> Painter:
    """Find the values and their cut-off before any figure is opened."""
    measures = scope.measures
    if measure not in _WITHOUT_LIKELIHOOD:
        scope.fitted.estimator.require(Feature.LIKELIHOOD_MEASURES)
    if measure == "cooks_d":
        return partial(_cook_panel, scope, *scope.flags.against_cutoff(measure))
    if measure in ("gd1", "qd1") and measure in scope.flags.names:
        return partial(_one_step_panel, scope, measure, *scope.flags.against_cutoff(measure))
    if measure == "hat_diag":
        values, cutoff = measures.hat, 3 * measures.rank / scope.units.count
        cutoff = min(cutoff, 0.99) if scope.groups is None else cutoff
    elif measure == "robust_distance":
        if scope.robust is None:
            raise ValueError(f"There is no robust distance: {why_no_distance()}")
        values, cutoff = scope.robust.distance, scope.robust.cutoff
    else:
        name = "displacement" if measure == "likelihood_displacement" else measure
        return partial(_uncut_panel, scope, measure, getattr(measures, name))
    return partial(_classical_panel, scope, measure, values, cutoff)


def plot_contamination(changes: pd.DataFrame, case: Any, q: float, ax: Any) -> Figure:
    changes, names, label = 100 * changes, changes["quantile"].columns, literal(case_text(case))
    shared = ax is not None and np.size(ax) == 1
    figure, axes = panels(ax, 1 if shared else first_page(len(names), ax))
    for j, name in enumerate(names if shared else names[: len(axes)]):
        axis = axes[0 if shared else j]
        for estimator, text, style, color in (
            ("quantile", f"q = {q:g}", "-", PLAIN),
            ("ols", "least squares", "--", "black"),
        ):
            axis.plot(
                changes.index, changes[estimator].iloc[:, j], style,
                color=f"C{j}" if shared else color,
                label=f"{text}: {literal(name)}" if shared else text,
            )  # fmt: skip
        title_panel(axis, "" if shared else name, len(axes))
    shift = f"Shift of case {label} (standard deviations of y)"
    label_panels(axes, shift, "Change (%)", own=ax is None)
    return figure


def _stems(scope: Scope, title: str, values: Array, cutoff: float | None, ax: Axes) -> Array:
    """Draw an index plot without its marks, and return the units' places."""
    x, n = marks.along_index(scope.labels.index, ax, scope.noun), len(values)
    heights, run = np.nan_to_num(values, posinf=0.0), -(-n // _STEMS)
    # Neighbouring stems would overprint, so draw the tallest of each run.
    runs = np.pad(heights, (0, -n % run), constant_values=-1.0).reshape(-1, run)
    rows = np.arange(0, n, run) + runs.argmax(axis=1)
    ax.vlines(x[rows], 0, heights[rows], color=PLAIN, linewidth=0.8, alpha=0.75)
    highest = heights.max()
    if cutoff is not None:
        if _ROUNDING * cutoff < highest < cutoff / _WIDE:
            marks.remark(ax, f"all far below the cut-off, {cutoff:.2g}")
        else:
            ax.axhline(
                cutoff, color="black", ls="--", lw=0.8, zorder=5, label=f"cut-off {cutoff:.3g}"
            )
            highest = max(highest, cutoff)
    if n <= _FEW_STEMS and np.isfinite(values).any():  # so that a unit with no stem is seen too
        scatter(ax, x, values, clip_on=False)
    mark(ax, x, heights, np.flatnonzero(~np.isfinite(values)), CROSS, "no value: the fit needs it")
    ax.margins(x=0.04)
    ax.set(ylim=(0, 1.12 * highest or 1.0), ylabel=title)
    ax.ticklabel_format(axis="y", scilimits=(-3, 5), useMathText=True)
    return x


def _cook_panel(scope: Scope, values: Array, joint: float, ax: Axes) -> Callouts:
    flags, measures = scope.flags, scope.measures
    single = COEFFICIENT_CUTOFF**2 / measures.dimension  # the least with which one can move so far
    cutoff = min(joint, single) if measures.dimension == 1 else joint
    x = _stems(scope, TITLES["cooks_d"], values, cutoff, ax)
    between = (values > single) & (values <= cutoff)
    if between.any():
        meaning = f"cut-off if one coefficient moves {COEFFICIENT_CUTOFF:g} s.e."
        ax.axhline(single, color="black", ls=":", lw=1, label=meaning)
    moving = flags.past_cutoff("cooks_d")
    heights = np.nan_to_num(values)  # a fit that drifts off has no distance, and is flagged
    rows = tallest_first(heights, moving)
    mark(ax, x, heights, rows, RED, "flagged: moves the fit")
    shared, spread = flags.large_shift & ~moving, between & ~flags.large_shift
    mark(ax, x, values, np.flatnonzero(shared), HOLLOW, "not flagged: others shift the fit alike")
    for tie in flags.near_ties[:1]:
        if tie.level is not None:
            marks.remark(ax, f"{len(tie.units)} of them in {shorten(case_text(tie.level[1]), 28)}")
    mark(ax, x, values, np.flatnonzero(spread), HOLLOW_SQUARE, "not flagged: no coefficient does")
    if np.isfinite(values).any() and not len(rows) and not (values > _ROUNDING * cutoff).any():
        marks.remark(
            ax, f"all zero: deleting any one {scope.noun}\nleaves the coefficients as they are"
        )
    elif not len(rows):
        marks.remark(ax, f"no {scope.noun} is flagged for moving the fit")
    return marks.name(scope.labels.index, ax, x, heights, rows)


def _one_step_panel(scope: Scope, measure: str, values: Array, cutoff: float, ax: Axes) -> Callouts:
    per_case = measure == "gd1" and scope.groups is not None
    x = _stems(
        scope, "GD¹ / size of the group" if per_case else TITLES[measure], values, cutoff, ax
    )
    flagged = scope.flags.past_cutoff(measure)
    rows, mild = tallest_first(values, flagged), np.flatnonzero((values > cutoff) & ~flagged)
    mark(ax, x, values, rows, RED, _LARGE)
    mark(ax, x, values, mild, HOLLOW, f"not flagged: mean loss under {GROUP_LOSS} σ")
    return marks.name(scope.labels.index, ax, x, values, rows)


def _classical_panel(
    scope: Scope, measure: str, values: Array, cutoff: float, ax: Axes
) -> Callouts:
    x, rows = (
        _stems(scope, TITLES[measure], values, cutoff, ax),
        tallest_first(values, values > cutoff),
    )
    mark(ax, x, values, rows, HOLLOW, "past it; the report does not use this measure")
    return marks.name(scope.labels.index, ax, x, values, rows)


def _uncut_panel(scope: Scope, measure: str, values: Array, ax: Axes) -> Callouts:
    x = _stems(scope, TITLES[measure], values, None, ax)
    if measure in ("gd1", "qd1"):  # of a smooth fit, where they sum up all the reasons for a flag
        flagged = np.isin(np.arange(len(values)), scope.flags.table[0])
        largest = marks.top(values, _LARGEST - 2)
        mark(ax, x, values, np.flatnonzero(flagged), RED, "flagged, for any reason")
        mark(ax, x, values, np.flatnonzero(largest & ~flagged), HOLLOW, _UNFLAGGED)
        return marks.name(
            scope.labels.index, ax, x, values, tallest_first(values, flagged | largest)
        )
    if measure != "likelihood_displacement":
        return _large_residuals(scope, ax, x, values, values, marks.top(values, _LARGEST))
    rows = tallest_first(values, marks.top(values, _LARGEST))
    mark(ax, x, values, rows, HOLLOW, "largest")
    return marks.name(scope.labels.index, ax, x, values, rows)


def _large_residuals(
    scope: Scope, ax: Axes, x: Array, y: Array, size: Array, largest: Array
) -> Callouts:
    """Mark the units flagged for their residuals, and the others that `largest` marks."""
    flagged = scope.flags.large["large residual"]
    others = largest & ~flagged
    mark(ax, x, y, np.flatnonzero(flagged), RED, _LARGE)
    mark(ax, x, y, np.flatnonzero(others), HOLLOW, _UNFLAGGED)
    rows = np.r_[tallest_first(size, flagged)[:_LARGEST], np.flatnonzero(others)]
    return marks.name(scope.labels.index, ax, x, y, rows[np.argsort(-size[rows], kind="stable")])


def leverage_panel(scope: Scope, ax: Axes) -> Callouts:
    flags, y = scope.flags, _residual_axis(scope, ax)
    (x, cutoff), rows = flags.against_cutoff("leverage"), flags.table[0]
    _, moving, far = flags.reasons.T
    alone = far & (x[rows] <= cutoff)
    has_distance = np.ptp(np.quantile(x, [0.1, 0.9])) > 1e-6 * cutoff
    if has_distance:
        if np.nanmax(x) > _WIDE * cutoff:
            ax.set_xscale("symlog", linthresh=cutoff, linscale=1.5)
        ax.axvline(cutoff, color="black", ls="--", lw=0.8)
        ax.set_xlabel("Distance in x / its cut-off")
    else:
        x = _fitted_axis(scope, ax)
    scatter(ax, x, y, alpha=0.5)
    mark(ax, x, y, rows, RED, "flagged, for any reason")
    mark(ax, x, y, rows[moving], RING, "moves the fit")
    mark(ax, x, y, rows[alone], CROSS, "alone determines a coefficient")
    if not has_distance:
        mark(ax, x, y, rows[far & ~alone], FRAME, "far out in x")
        marks.remark(ax, f"no distance in x tells the {scope.noun}s apart")
    ax.margins(0.1)
    return marks.name(scope.labels.index, ax, x, y, rows[flags.by_prominence()])


def _residual_axis(scope: Scope, ax: Axes) -> Array:
    measures = scope.measures
    if scope.groups is not None and not measures.likelihood:
        ax.axhline(1, color="black", ls="--", lw=0.8)
        ax.set_ylabel("Size of the residuals / its cut-off")
        return measures.residual_score
    if scope.groups is not None:  # signed residuals would cancel within a group
        ax.axhline(1, color=GUIDE, linewidth=0.6)
        ax.set_ylabel("Mean check loss / σ")
        return scope.units.mean(measures.case_w)
    ax.axhline(0, color=GUIDE, linewidth=0.6)
    ax.set_ylabel("Studentised deleted residual")
    deleted = measures.studentized_external
    return np.where(np.isfinite(deleted), deleted, measures.studentized)


def _fitted_axis(scope: Scope, ax: Axes) -> Array:
    """Return the fitted values, spread sideways if they would form a few strips."""
    x = scope.units.mean(scope.fitted.estimator.fitted(scope.fitted.fit))
    title = "Fitted value" if scope.groups is None else "Mean fitted value"
    ax.locator_params(axis="x", nbins=5)
    gaps = np.diff(np.unique(x))
    gaps = gaps[gaps > 1e-9 * np.abs(x).max()]
    if len(gaps) >= min(_STRIPS, len(x) / 2):
        ax.set_xlabel(title)
        return x
    ax.set_xlabel(f"{title}, jittered")
    width = 0.3 * (np.median(gaps) if len(gaps) else 1.0)
    return x + np.random.default_rng(0).uniform(-width, width, len(x))


def qq_panel(
    scope: Scope, order: Array, columns: Mapping[str, Array], alpha: float, ax: Axes
) -> Callouts:
    n, w = len(order), scope.measures.qq_w
    ranks = np.unique(n - np.geomspace(1, n, min(4 * n, 600)).round().astype(int))
    curve = {name: values[ranks] for name, values in columns.items()}
    ax.fill_between(
        curve["theoretical"], curve["lower"], curve["upper"], color=GUIDE, alpha=0.2, linewidth=0,
        label=f"{100 * (1 - alpha):g}% envelope under the ALD",
    )  # fmt: skip
    ax.plot(curve["theoretical"], curve["mean"], color=GUIDE, linewidth=1)
    x = np.empty(n)
    x[order] = columns["theoretical"]
    scatter(ax, x, w)
    ax.margins(0.07)
    title = TITLES["w"] if scope.groups is None else "Group's loss, on the scale of W"
    ax.set(xlabel="Exponential quantile", ylabel=title)
    above = np.zeros(n, bool)
    above[order] = columns["observed"] > columns["upper"]
    drawn = w != scope.measures.w
    callouts = _large_residuals(scope, ax, x, w, w, marks.top(w, _LARGEST) & above & ~drawn)
    if drawn.any():
        marks.remark(ax, "losses past a limit are random draws")
    return callouts


def effects_panel(
    scope: Scope, effects: Effects, chosen: Sequence[int], alpha: float, ax: Axes
) -> Callouts:
    """Draw a normal Q-Q plot of some of the effects. Standardised, they share one envelope."""
    estimator = scope.fitted.estimator
    names = [literal(shorten(str(name))) for name in estimator.effect_names]
    y = effects.standardised[:, chosen]
    x, outside = np.empty(y.shape), np.empty(y.shape, bool)
    for place, j in enumerate(chosen):
        order, curve = normal_qq_table(y[:, place], alpha)
        x[order, place], seen = curve["theoretical"], curve["observed"]
        outside[order, place] = np.where(seen > 0, seen > curve["upper"], seen < curve["lower"])
        color, marker = _EFFECT_STYLES[place]
        style = {"label": names[j], "markersize": 4.0} if len(chosen) > 1 else {}
        scatter(ax, x[:, place], y[:, place], color, marker=marker, **style)
    ax.fill_between(
        curve["theoretical"], curve["lower"], curve["upper"], color=GUIDE, alpha=0.2, linewidth=0,
        label=f"{100 * (1 - alpha):g}% envelope if normal",
    )  # fmt: skip
    ax.plot(curve["theoretical"], curve["mean"], color=GUIDE, linewidth=1, zorder=1)
    ax.margins(0.07)
    title = "Effects" if len(chosen) > 1 else f"Effect {names[chosen[0]]}"
    ax.set(xlabel="Normal quantile", ylabel=f"{title}, standardised")
    # Each group is marked once, at its most extreme effect.
    at = np.arange(len(y)), np.abs(y).argmax(axis=1)
    x, y, outside = x[at], y[at], outside[at]
    flagged = effects.score() > 1
    if effects.unit_of is None or scope.units.count != len(y):  # the report is of other units
        flagged, outside = np.zeros(len(y), bool), outside | flagged
    others = marks.top(np.abs(y), _LARGEST - 2) & outside & ~flagged
    mark(ax, x, y, np.flatnonzero(flagged), RED, "flagged: large effect")
    mark(ax, x, y, np.flatnonzero(others), HOLLOW, _UNFLAGGED)
    rows = tallest_first(np.abs(y), flagged | others)
    return marks.name(estimator.schema.groupings[0], ax, x, y, rows)


def weights_panel(scope: Scope, ax: Axes) -> Callouts:
    x, y = scope.measures.distance, scope.measures.em_weights
    ax.set_yscale("log")
    scatter(ax, x, y)
    callouts = _large_residuals(scope, ax, x, y, x, marks.top(x, 3))
    if (x == 0).any():
        marks.remark(ax, f"{np.count_nonzero(x == 0):,} on the fit not shown (infinite weight)")
    if (x > 0).any() and x.max() < _WIDE * x[x > 0].min():
        ax.set_yscale("linear")
    ax.margins(0.08)
    ax.locator_params(axis="x", nbins=5)
    ax.set(xlabel=TITLES["distance"], ylabel="EM weight")
    return callouts
