"""What a sweep of public data found."""

import traceback
import warnings
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

from statsmodels.tools.sm_exceptions import CollinearityWarning, ConvergenceWarning

import aldqr

OURS = (aldqr.DataWarning, aldqr.InferenceWarning, CollinearityWarning, ConvergenceWarning)
PACKAGE = Path(aldqr.__file__).parent
FAULTS = (
    "not converged",
    "wrong prediction",
    "foreign exception",
    "leaked warning",
    "false overturn",
    "unlike its twin",
    "depends on row order",
)


class Log:
    """What happened on one data set."""

    def __init__(self, name):
        self.name, self.counts, self.remarks = name, Counter(), []

    def note(self, event, happened=True, remark=""):
        self.counts[event] += bool(happened)
        if happened and (remark or event in FAULTS):
            self.remarks.append(f"{self.name}: {event}: {remark}")

    @contextmanager
    def step(self, name):
        """Run a step, and sort what it raises into the package's own messages and the rest."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                yield caught
            except Exception as error:
                last = traceback.extract_tb(error.__traceback__)[-1]
                own = isinstance(error, ValueError) and PACKAGE in Path(last.filename).parents
                own = own and last.line.startswith("raise")
                where = f"{name}, {Path(last.filename).name}:{last.lineno}, {error!r:.200}"
                self.note(f"refused {name}" if own else "foreign exception", remark=where)
        for each in caught:
            if not issubclass(each.category, OURS):
                where = f"{name}, {Path(each.filename).name}:{each.lineno}, {each.message}"
                self.note("leaked warning", remark=where)


def share(part, whole):
    return f"{part:,} of {whole:,} ({part / whole:.1%})"
