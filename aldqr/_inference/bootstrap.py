"""The pairs bootstrap, of cases or of whole clusters."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import starmap
from typing import Any

import numpy as np

from aldqr._base.linalg import Array, triangular_factor
from aldqr._base.progress import Report, progress
from aldqr._solvers.design import Design
from aldqr._solvers.resolving.neighbourhood import Neighbourhood, neighbourhood
from aldqr._solvers.resolving.resampling import refit_resamples
from aldqr._solvers.solution import Solution

from .covariance import Covariance, CovOptions, Doubt
from .doubts import cluster_doubts
from .sandwich import scale_se
from .ties import heavily_tied, ties_advice

_TASKS = 16  # fixed, so that the batches are the same for every n_jobs
_Refits = tuple[Array, list[Array | None]]


def bootstrap(design: Design, solution: Solution, resid: Array, options: CovOptions) -> Covariance:
    """Return the covariance of the fits to `reps` resamples.

    A resample that loses a factor level still counts for the coefficients it determines.
    """
    reps = options.settings["reps"]
    near = neighbourhood(design, solution)
    with progress(reps, f"Bootstrap at q={solution.q:g}") as report:
        steps, lost = _run(near, options, report)
    known = np.ones((reps, len(design.offset)), bool)
    for row, directions in zip(known, lost, strict=True):
        if directions is not None:
            row &= ~design.moved_by(directions)
    count = known.sum(axis=0)
    draws = np.where(known, steps @ design.whitened_to_params.T, 0.0)
    draws = known * (draws - draws.sum(axis=0) / np.maximum(count, 1))
    draws /= np.sqrt(np.maximum(count - 1, 1))
    root = triangular_factor(draws).T

    typical = np.median(np.abs(resid[resid != 0]))
    natural = typical * design.unit_errors
    frozen = np.linalg.norm(root, axis=1) < 1e-9 * natural
    doubts = _doubts(design, solution, options, frozen, reps - count)
    null = np.eye(len(frozen))[:, frozen]
    return Covariance(root, scale_se(resid, solution, options), null, doubts, draws=draws)


def _doubts(
    design: Design, solution: Solution, options: CovOptions, frozen: Array, absences: Array
) -> tuple[Doubt, ...]:
    """`absences` counts, for each coefficient, the resamples that did not determine it."""
    same = (
        "Every resample gave the same value for {columns}, so the bootstrap standard error is "
        "undefined (NaN). "
    )
    if heavily_tied(design, solution):
        text = (
            f"{len(solution.interpolated):,} of {len(design.y):,} cases are tied on the fit. Ties "
            "make bootstrap standard errors unreliable. "
        )
        advice = ties_advice(design.response, solution.interpolated)
        return (Doubt(text + same * bool(frozen.any()) + advice, frozen),)
    found = [] if options.groups is None else cluster_doubts(design, options.groups, False)
    if frozen.any():
        found.append(Doubt(same + "One case or a few tied ones decide it.", frozen))
    rare = absences > 0
    for doubt in found:
        rare &= ~doubt.columns if doubt.columns is not None else True
    if rare.any():
        text = (
            f"Up to {absences[rare].max():,} of {options.settings['reps']:,} resamples lost a rare "
            "factor level. The standard errors of {columns} come from the other resamples and are "
            "too small if the level has very few cases. Merge rare levels."
        )
        found.append(Doubt(text, rare))
    return tuple(found)


def _run(near: Neighbourhood, options: CovOptions, report: Report) -> _Refits:
    reps, n_jobs = options.settings["reps"], options.settings["n_jobs"]
    seeds = np.random.SeedSequence(options.settings["seed"]).spawn(reps)
    size = max(-(-reps // _TASKS), min(50, 1_000_000 // len(near.X)), 1)
    tasks = [(near, options.groups, seeds[start : start + size]) for start in range(0, reps, size)]
    finished = starmap(refit_resamples, tasks) if n_jobs == 1 else _in_parallel(tasks, n_jobs)
    steps, lost = [], []
    for task_steps, task_lost in finished:
        steps.append(task_steps)
        lost += task_lost
        report(len(task_lost))
    return np.vstack(steps), lost


def _in_parallel(tasks: list[Any], n_jobs: int) -> Iterator[_Refits]:
    try:
        import joblib
    except ImportError as error:
        raise ImportError("n_jobs needs joblib. Install it with: pip install joblib") from error
    # In waves, since not every joblib backend can hand back results as they finish.
    wave = 2 * max(joblib.effective_n_jobs(n_jobs), 1)
    with joblib.Parallel(n_jobs) as parallel:
        for start in range(0, len(tasks), wave):
            batch = tasks[start : start + wave]
            yield from parallel(joblib.delayed(refit_resamples)(*task) for task in batch)
