"""The pairs bootstrap, of cases or of whole clusters, and a survey's own replicates."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from aldqr._base.linalg import Array, triangular_factor
from aldqr._base.progress import progress
from aldqr._base.weights import Weights

from .covariance import Covariance, CovOptions
from .equations import Equations, Refits

_MOST_DRAWN = 1_000_000  # copies drawn one by one, as repeated rows would be
_TASKS = 16  # fixed, so that the batches are the same for every n_jobs
_FROZEN = 1e-9  # of a natural standard error: below it, all resamples gave the same value


def resample(equations: Equations) -> tuple[Covariance, Array]:
    """Return the covariance of the refits, and how many of them lost each coefficient.

    A resample that loses a factor level still counts for the coefficients it determines.
    """
    design, options, n = equations.design, equations.options, len(equations.resid)
    draw = _draw_exponential if equations.keeps_levels else _draw
    refit = partial(equations.resampler(), partial(draw, design.weights, n, options))
    if options.replicates is not None:
        usable = np.count_nonzero(options.replicates, axis=1) > len(design.offset)
        refit = partial(_refit_usable, refit, usable, design.rank)
    steps, lost = _run(refit, equations.refit_cost * n, equations.q, options)
    reps = len(steps)
    known = np.ones((reps, len(design.offset)), bool)
    for row, directions in zip(known, lost, strict=True):
        if directions is not None:
            row &= ~design.moved_by(directions)
    count = known.sum(axis=0)
    draws = np.where(known, steps @ design.whitened_to_params.T, 0.0)
    mean = 0.0 if options.settings.get("mse") else draws.sum(axis=0) / np.maximum(count, 1)
    draws = known * (draws - mean)
    if options.replicates is None:
        draws /= np.sqrt(np.maximum(count - 1, 1))
    else:
        scale = np.reshape(options.settings["scale"], (-1, 1))
        draws *= np.sqrt(scale * reps / np.maximum(count, 1))
    root = triangular_factor(draws).T
    natural = equations.typical_resid * design.unit_bse
    frozen = np.linalg.norm(root, axis=1) < _FROZEN * natural
    null = np.eye(len(root))[:, frozen & ~equations.estimator.on_bounds(equations.fit)]
    return Covariance(root, equations.scale_se(), null, draws=draws), reps - count


def joint_draws(covariances: Sequence[Covariance]) -> Covariance:
    """Stack the covariances of several fits to the same resamples."""
    reps = max(1 if c.draws is None else len(c.draws) for c in covariances)
    draws = [np.zeros((reps, len(c.root))) if c.draws is None else c.draws for c in covariances]
    return Covariance(np.hstack(draws).T, np.nan, block_diag(*(c.null for c in covariances)))


def _draw(weights: Weights, n: int, options: CovOptions, seed: Any) -> Array:
    """Return the factor on each of `n` rows in one resample, or in one replicate."""
    case_weights = weights.case
    if options.replicates is not None:
        factors = options.replicates[seed] / (1.0 if case_weights is None else case_weights)
        return factors / factors.mean()
    rng, groups = np.random.default_rng(seed), options.groups
    units = n if groups is None else int(groups.max()) + 1
    counts: Array
    if options.survey is not None:
        counts = options.survey.draw(options.strata_of_units(units), rng)
    elif case_weights is not None and not weights.sampled and groups is None:
        total = int(case_weights.sum())
        if total > _MOST_DRAWN:
            return rng.multinomial(total, case_weights / total) / case_weights
        picks = case_weights.cumsum().searchsorted(rng.integers(total, size=total), "right")
        return np.bincount(picks, minlength=n) / case_weights
    else:
        counts = np.bincount(rng.integers(units, size=units), minlength=units)
    return counts if groups is None else counts[groups]


def _draw_exponential(weights: Weights, n: int, options: CovOptions, seed: Any) -> Array:
    """Return a factor for each cluster, or each row, that is never zero (Rubin, 1981)."""
    units = np.arange(n) if options.groups is None else options.groups
    return np.random.default_rng(seed).exponential(size=units.max() + 1)[units]


def _refit_usable(
    refit: Callable[[Sequence[int]], Refits], usable: Array, rank: int, numbers: Sequence[int]
) -> Refits:
    """A replicate may miss a small domain, or nearly. It then determines no coefficient."""
    steps = np.zeros((len(numbers), rank))
    lost: list[Array | None] = [np.eye(rank)] * len(numbers)
    places = [place for place, number in enumerate(numbers) if usable[number]]
    if places:
        steps[places], found = refit([numbers[place] for place in places])
        for place, directions in zip(places, found, strict=True):
            lost[place] = directions
    return steps, lost


def _run(refit: Callable[[Sequence[Any]], Refits], n: int, q: float, options: CovOptions) -> Refits:
    """Call `refit` on batches of seeds, or of the replicates' numbers; each costs `n` rows."""
    seeds: Sequence[Any] = range(options.settings.get("n_replicates", 0))
    if options.kind.is_random:
        seeds = np.random.SeedSequence(options.settings["seed"]).spawn(options.settings["reps"])
    reps, n_jobs = len(seeds), options.settings.get("n_jobs", 1)
    size = max(-(-reps // _TASKS), min(50, 1_000_000 // n), 1)
    tasks = [seeds[start : start + size] for start in range(0, reps, size)]
    finished = map(refit, tasks) if n_jobs == 1 else _in_parallel(refit, tasks, n_jobs)
    steps, lost = [], []
    with progress(reps, f"{options.kind.name.capitalize()} at q={q:g}") as report:
        for task_steps, task_lost in finished:
            steps.append(task_steps)
            lost += task_lost
            report(len(task_lost))
    return np.vstack(steps), lost


def _in_parallel(refit: Callable[[Any], Refits], tasks: list[Any], n_jobs: int) -> Iterator[Refits]:
    try:
        import joblib
    except ImportError as error:
        raise ImportError("n_jobs needs joblib. Install it with: pip install joblib") from error
    # In waves, since not every joblib backend can hand back results as they finish.
    wave = 2 * max(joblib.effective_n_jobs(n_jobs), 1)
    with joblib.Parallel(n_jobs) as parallel:
        for start in range(0, len(tasks), wave):
            batch = tasks[start : start + wave]
            yield from parallel(joblib.delayed(refit)(task) for task in batch)
