"""What the benchmarks share: options, replicates, and tables for the manual."""

import argparse
import warnings
from pathlib import Path

import joblib
import numpy as np
from tqdm import tqdm

import aldqr

MEASURED = Path(__file__).parents[1] / "docs" / "measured"


def parser(description):
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--save", action="store_true", help="rewrite the manual's tables")
    return arguments


def study_parser(description, reps):
    arguments = parser(description)
    arguments.add_argument("--reps", type=int, default=reps, help="replicates of each design")
    arguments.add_argument("--n-jobs", type=int, default=-1, help="joblib workers; -1 for all")
    return arguments


def replicate(function, designs, args):
    """Return, for each design, an array of ``function(rng, *design)`` over the replicates."""
    calls = [
        joblib.delayed(_quietly)(function, (number, rep), design)
        for number, design in enumerate(designs)
        for rep in range(args.reps)
    ]
    finished = joblib.Parallel(args.n_jobs, return_as="generator")(calls)
    results = list(tqdm(finished, total=len(calls), disable=None))
    return {d: np.array(results[i * args.reps :][: args.reps]) for i, d in enumerate(designs)}


def _quietly(function, seed, design):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aldqr.InferenceWarning)
        return function(np.random.default_rng(seed), *design)


def coverage(share):
    return f"**{100 * share:.1f}**" if 0.92 <= share <= 0.98 else f"{100 * share:.1f}"


def table(headers, rows):
    cells = [[str(cell) for cell in row] for row in (headers, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rule = ["=" * width for width in widths]
    lines = [rule, cells[0], rule, *cells[1:], rule]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def publish(name, save, *blocks):
    text = "\n\n".join(blocks) + "\n"
    print(text, flush=True)
    if save:
        MEASURED.mkdir(exist_ok=True)
        (MEASURED / f"{name}.rst").write_text(text, encoding="utf-8")
