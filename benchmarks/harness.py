"""What the benchmarks share: options, replicates, and tables for the manual."""

import argparse
import re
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


def replicate(function, designs, args, warned=None):
    """Return, for each design, an array of ``function(rng, *design)`` over the replicates.

    The share of each design's replicates that warn is added to the list `warned`.
    """
    calls = [
        joblib.delayed(_quietly)(function, (number, rep), design)
        for number, design in enumerate(designs)
        for rep in range(args.reps)
    ]
    finished = joblib.Parallel(args.n_jobs, return_as="generator")(calls)
    results, doubted = zip(*tqdm(finished, total=len(calls), disable=None), strict=True)
    if warned is not None:
        warned.extend(np.reshape(doubted, (len(designs), -1)).mean(axis=1))
    return {d: np.array(results[i * args.reps :][: args.reps]) for i, d in enumerate(designs)}


def _quietly(function, seed, design):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", aldqr.InferenceWarning)
        result = function(np.random.default_rng(seed), *design)
    return result, any(each.category is aldqr.InferenceWarning for each in caught)


def coverage_caption(reps, warned, of=""):
    return (
        f"Percent of {reps:,} replicates{of}; 92 to 98 in bold. "
        f"At most {100 * max(warned):.1f}% of a design's replicates warned."
    )


def coverage(share):
    return f"**{100 * share:.1f}**" if 0.92 <= share <= 0.98 else f"{100 * share:.1f}"


def table(headers, rows):
    cells = [[str(cell) for cell in row] for row in (headers, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rule = ["=" * width for width in widths]
    lines = [rule, cells[0], rule, *cells[1:], rule]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def saved(name):
    return (MEASURED / f"{name}.rst").read_text(encoding="utf-8")


def with_saved_rows(name, labels, rows):
    """Complete `rows` from the manual's table, so that some can be measured without the rest."""
    earlier = map(re.compile(r"  +").split, saved(name).splitlines())
    found = {row[0]: row for row in (*earlier, *rows)}
    kept = (found[label] for label in labels if label in found)
    return [[*row, *[""] * (len(rows[0]) - len(row))] for row in kept]


def publish(name, save, *blocks):
    text = "\n\n".join(blocks) + "\n"
    print(text, flush=True)
    if save:
        MEASURED.mkdir(exist_ok=True)
        (MEASURED / f"{name}.rst").write_text(text, encoding="utf-8")
