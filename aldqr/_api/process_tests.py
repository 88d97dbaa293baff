"""The tests of a process, from the joint covariance of its quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy.linalg import block_diag
from statsmodels.stats.contrast import ContrastResults

from aldqr._base.linalg import Array
from aldqr._base.options import column_listing, listing, suggestion
from aldqr._base.progress import progress
from aldqr._base.warnings import InferenceWarning, warn
from aldqr._core.across import Across
from aldqr._core.fitted import FittedProcess
from aldqr._inference.covariance import moved
from aldqr._inference.hypotheses import (
    FTest,
    WaldStatistic,
    involves,
    rank_of,
    wald_statistic,
    within_span,
)

from .hypotheses import f_results, t_results

_Constraints = tuple[Array, Array]  # their rows, and their right-hand sides


@dataclass(frozen=True)
class ProcessTests:
    across: Across
    names: Sequence[Any]  # of the coefficients, as the user may have edited them

    @property
    def _process(self) -> FittedProcess:
        return self.across.process

    @property
    def _count(self) -> int:
        return len(self._process.each)

    def t_test(self, hypothesis: Any) -> ContrastResults:
        parsed = _parse(self._stacked_names, hypothesis)
        if parsed is None:
            raise ValueError(
                f"r_matrix cannot be read. Name coefficients with their quantile, as in "
                f"{self._stacked_names[-1]!r}, or pass a matrix of {len(self._stacked_names)} "
                "columns."
            )
        (contrasts, values), joint = parsed, self.across.joint.covariance
        effect = contrasts @ self._process.params.ravel()
        lost = block_diag(*(fit.open_directions for fit in self._process.fits))
        effect[involves(contrasts, lost)] = np.nan
        sd = np.linalg.norm(contrasts @ joint.root, axis=1)
        sd[involves(contrasts, joint.null) | (sd == 0)] = np.nan
        for caution in filter(None, (self.across.doubt, self._compares_alike(contrasts))):
            warn(caution, InferenceWarning)
        t = (effect - values) / sd
        if self._process.each[0].use_t:
            return t_results(effect, t, sd, self._process.df_of(contrasts))
        return ContrastResults(effect=effect, statistic=t, sd=sd, distribution="norm")

    def equal_slopes(self, terms: Any) -> ContrastResults:
        schema = self._process.estimator.schema
        chosen = None if terms is None else schema.positions(terms, "terms")
        slopes = self._slopes(chosen) if schema.curve is None else self._of_curve(chosen)
        steps, short_levels = self._steps_to_test(slopes)
        if not len(steps):
            warn(f"{short_levels} Nothing is left to test, so the result is NaN.", InferenceWarning)
            count = (self._count - 1) * len(slopes)
            return ContrastResults(F=np.nan, df_num=count, df_denom=self._df_denom(count))
        contrasts = np.kron(steps, slopes)
        test = self._statistic((contrasts, np.zeros(len(contrasts))), may_repeat=False)
        return self._results(contrasts, test, len(steps), short_levels)

    def wald_test(self, hypothesis: Any) -> ContrastResults:
        listed = isinstance(hypothesis, list | tuple | pd.Index)
        texts = listed and all(isinstance(h, str) for h in hypothesis)
        parts = [self._read(each) for each in (hypothesis if texts else [hypothesis])]
        if not sum(len(values) for (_, values), _ in parts):
            raise ValueError("r_matrix must hold at least one constraint.")
        contrasts = np.vstack([rows for (rows, _), _ in parts])
        values = np.concatenate([values for (_, values), _ in parts])
        if not (np.isfinite(contrasts).all() and np.isfinite(values).all()):
            raise ValueError("r_matrix must hold finite numbers.")
        caution, alike = self._compares_alike(contrasts), self.across.joint.alike
        if caution is None and alike and any(everywhere for _, everywhere in parts):
            caution = f"{self._why_alike()} The test counts such quantiles as one."
        test = self._statistic((contrasts, values), may_repeat=True)
        # For its degrees of freedom, it counts as so many copies of a hypothesis at one quantile.
        copies = max(round(test.df / rank_of(self._by_quantile(test.tested))), 1)
        return self._results(contrasts, test, copies, caution)

    # What is to be equal

    def _slopes(self, chosen: Array | None) -> Array:
        if self._count < 2 or not len(self.across.joint.slopes):
            raise ValueError("The test needs at least two quantiles and one slope.")
        slopes = self.across.joint.slopes
        if chosen is None:
            return slopes
        se = np.linalg.norm(self.across.joint.covariance.root, axis=1)
        slopes = within_span(slopes, chosen, se.reshape(self._count, -1).max(axis=0))
        if not len(slopes):
            raise ValueError(
                f"terms has no slope to test: {column_listing(self.names[j] for j in chosen)} "
                "holds the intercept, or the data do not determine it. Name another term, or "
                "compare differences with wald_test()."
            )
        return slopes

    def _of_curve(self, chosen: Array | None) -> Array:
        """None of a curve's coefficients need be an intercept or a slope, so any can be chosen."""
        if self._count < 2:
            raise ValueError("The test needs at least two quantiles.")
        if chosen is not None:
            return np.eye(len(self.names))[chosen]
        if not self._process.estimator.k_constant:
            raise ValueError(
                "Equal slopes mean parallel curves, but no coefficients raise this curve by a "
                "constant. Name those that are to be the same at every quantile, as in "
                f"test_equal_slopes({self._process.estimator.schema.names[-1]!r})."
            )
        return self._slopes(None)

    # Reading hypotheses

    @property
    def _stacked_names(self) -> list[str]:
        return [f"{name}[{q:g}]" for q in self._process.qs for name in self.names]

    def _read(self, hypothesis: Any) -> tuple[_Constraints, bool]:
        """Also tell whether it names no quantile, and so is to hold at all of them."""
        parsed = None
        if isinstance(hypothesis, str):
            with suppress(ValueError):
                chosen = self._process.estimator.schema.positions(hypothesis, "r_matrix")
                parsed = np.eye(len(self.names))[chosen], np.zeros(len(chosen))
        parsed = parsed or _parse(self.names, hypothesis)
        if parsed is not None:
            repeats = [place + 1 for place in self.across.joint.alike]
            each = np.delete(np.eye(self._count), repeats, axis=0)
            return (np.kron(each, parsed[0]), np.tile(parsed[1], len(each))), True
        parsed = _parse(self._stacked_names, hypothesis)
        if parsed is not None:
            return parsed, False
        name, qs = self.names[-1], self._process.qs
        raise ValueError(
            f"r_matrix cannot be read. Give a term such as '{name}', for zero at every quantile; a "
            f"constraint such as '{name}[{qs[-1]:g}] = 0', with q among "
            f"{listing(f'{q:g}' for q in qs)}; or a matrix of {len(self._stacked_names)} columns."
            + (suggestion(hypothesis, self.names) if isinstance(hypothesis, str) else "")
        )

    # The F test

    def _statistic(self, constraints: _Constraints, *, may_repeat: bool) -> WaldStatistic:
        (contrasts, values), joint = constraints, self.across.joint
        params = self._process.params.ravel()
        excess = contrasts @ params - values
        # Fits that coincide may have a variance of rounding error too, and so any ratio.
        excess[np.abs(excess) <= 1e-14 * (np.abs(contrasts) @ np.abs(params))] = 0.0
        with progress(1, f"Testing {len(contrasts):,} constraints") as report:
            test = wald_statistic(contrasts, excess, joint.covariance.root, joint.covariance.null)
            report(1)
        if test.untestable == len(contrasts):
            cause = joint.doubt or self._process.doubt or "The notes of summary() say why."
            what = "slope" if self._process.estimator.schema.curve is None else "coefficient"
            raise ValueError(f"No {what} can be tested, as their errors are undefined. {cause}")
        if test.singular and may_repeat and rank_of(contrasts) < len(contrasts):
            raise ValueError(
                "Some constraints of r_matrix repeat, follow from the others or contradict them. "
                "Leave these out."
            )
        if test.singular:
            raise ValueError(
                f"The joint covariance cannot test {test.df + test.singular} constraints. Use "
                "fewer quantiles, or more resamples or clusters."
            )
        return test

    def _results(
        self, contrasts: Array, test: WaldStatistic, copies: int, caution: str | None
    ) -> ContrastResults:
        """Refer the statistic to its distribution, after one warning of all doubts."""
        cautions = [self.across.joint.doubt, caution]
        if test.untestable:
            undefined = self.across.joint.covariance.undefined & contrasts.any(axis=0)
            left_out = compress(self.names, moved(undefined.reshape(self._count, -1).T))
            cautions.insert(
                0,
                f"The test leaves out {test.untestable} of {len(contrasts)} constraints, as the "
                f"errors of {column_listing(left_out)} are undefined at some quantiles.",
            )
        found = self._f_test(test, copies)
        if found.caution is not None:
            cautions.append(f"{found.caution} Fewer quantiles make fewer constraints.")
        if any(cautions):
            warn(" ".join(filter(None, cautions)), InferenceWarning)
        return f_results(test.chi2, found)

    def _by_quantile(self, contrasts: Array) -> Array:
        """Return each constraint's part at each quantile that it involves."""
        parts = contrasts.reshape(-1, contrasts.shape[1] // self._count)
        return parts[parts.any(axis=1)]

    def _f_test(self, test: WaldStatistic, copies: int) -> FTest:
        """Refer constraints to the quantile at which the fewest clusters carry them."""
        parts, count = self._by_quantile(test.tested), test.df
        references = {id(each.estimated.freedom): each.reference for each in self._process.each}
        tests = [each.f_test(parts, count, copies) for each in references.values() if each.freedom]
        plain = FTest(1 / count, count, self._df_denom(count))
        return min(tests, key=lambda test: (test.df_denom, not test.caution), default=plain)

    def _df_denom(self, constraints: int) -> float:
        first = self._process.each[0]
        return first.options.df or first.estimator.sizes.nobs * self._count - constraints

    # Quantiles that short absorbed levels cannot tell apart

    def _steps_to_test(self, slopes: Array) -> tuple[Array, str | None]:
        """Return the differences between neighbouring quantiles to test, and a caution."""
        steps, alike = np.diff(np.eye(self._count), axis=0), self.across.joint.alike
        if not alike:
            return steps, None
        why = self._why_alike()
        if len(alike) < len(steps):
            return np.delete(steps, alike, axis=0), f"{why} The test leaves these out."
        values = self._process.params @ slopes.T
        differ = np.abs(steps @ values).max(axis=1) > 1e-9 * np.abs(values).max()
        if differ.any():
            why += " The test rests on the longer levels, and is unreliable if they are few."
        return steps[differ], why

    def _compares_alike(self, contrasts: Array) -> str | None:
        alike = set(self.across.joint.alike)
        for blocks in contrasts.reshape(len(contrasts), self._count, -1):
            places = np.flatnonzero(blocks.any(axis=1))
            if len(places) > 1 and set(range(places[0], places[-1])) <= alike:
                return f"{self._why_alike()} Do not compare them."
        return None

    def _why_alike(self) -> str:
        qs = self._process.qs
        pairs = listing(f"q={qs[i]:g} from {qs[i + 1]:g}" for i in self.across.joint.alike)
        return (
            f"Most absorbed levels have too few rows to tell {pairs}, so their slopes agree "
            "by construction: with two rows a level, every q gives the median of the differences, "
            "and with T rows, nothing changes below q = 1/T or above 1 - 1/T."
        )


def _parse(names: Sequence[Any], hypothesis: Any) -> _Constraints | None:
    try:
        parsed = patsy.DesignInfo(list(map(str, names))).linear_constraint(hypothesis)
    except (patsy.PatsyError, AssertionError, IndexError, ValueError):
        return None
    return parsed.coefs, parsed.constants[:, 0]
