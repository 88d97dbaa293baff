"""The public model of counts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from aldqr._api.model import QuantileModel
from aldqr._api.process import QuantileProcess
from aldqr._api.results import ALDQuantRegResults
from aldqr._api.saving import revive
from aldqr._base.options import Seed, check_count, generator
from aldqr._inference.kinds import CovType
from aldqr._input.arrays import Missing, read_arrays
from aldqr._input.formulas.reader import FormulaCall, read_formula
from aldqr._input.per_case import PerCase

from .estimator import CountEstimator


class CountQuantReg(QuantileModel):
    """Quantile regression for counts (Machado and Santos Silva, 2005).

    The quantile of the count plus U(0, 1) noise is ``q + exposure * exp(x'b)``, so a
    coefficient is the log of a ratio of such quantiles, less q. There is no likelihood.

    Parameters
    ----------
    endog : array_like of shape (n,)
        Whole numbers from zero.
    exog : array_like of shape (n, k)
        The design matrix. No intercept is added.
    exposure : float or array_like of shape (n,), optional
        The positive time or size over which each count was taken; not its logarithm.
        The quantile is taken to grow in proportion to it. That of a Poisson count does
        not, so where exposures differ a coefficient need not be a difference in rates.
    q, freq_weights, sampling_weights, missing, hasconst
        As in `ALDQuantReg`.

    Examples
    --------
    >>> import aldqr
    >>> data = {"visits": [0, 2, 2, 2, 5] * 20 + [1, 7, 7, 7, 9] * 20, "ill": [0] * 100 + [1] * 100}
    >>> res = aldqr.CountQuantReg.from_formula("visits ~ ill", data).fit(0.5, rng=0)
    >>> res.predict({"ill": [0, 1]}).tolist()
    [2.0, 7.0]
    """

    _estimator: CountEstimator

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        *,
        exposure: ArrayLike | None = None,
        q: float = 0.5,
        freq_weights: ArrayLike | None = None,
        sampling_weights: ArrayLike | None = None,
        missing: Missing = "none",
        hasconst: bool | None = None,
    ) -> None:
        options = PerCase.of(None, freq_weights, sampling_weights, None)
        cases = read_arrays(endog, exog, options, missing)
        super().__setstate__((CountEstimator.of(cases, hasconst, None, exposure=exposure), q))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame | Mapping[str, Any],
        subset: ArrayLike | slice | None = None,
        *,
        exposure: ArrayLike | str | None = None,
        q: float = 0.5,
        freq_weights: ArrayLike | str | None = None,
        sampling_weights: ArrayLike | str | None = None,
        missing: Missing = "drop",
        hasconst: bool | None = None,
        eval_env: int | Mapping[str, Any] | None = None,
        max_design_gb: float | None = None,
    ) -> CountQuantReg:
        """Build the model from a formula.

        Parameters
        ----------
        exposure : float, str or array_like, optional
            A number, a column name, a Series (matched by index) or an array.
        formula, data, subset, q, freq_weights, sampling_weights
            As in `ALDQuantReg.from_formula`.
        missing, hasconst, eval_env, max_design_gb
            Likewise.

        Returns
        -------
        CountQuantReg
        """
        options = PerCase.of(None, freq_weights, sampling_weights, None)
        call = FormulaCall.of(formula, data, subset, missing, eval_env, max_design_gb)
        cases, parsed = read_formula(call, options)
        return revive(cls, (CountEstimator.of(cases, hasconst, parsed, exposure=exposure), q))

    def fit(
        self,
        q: float | None = None,
        *,
        reps: int = 50,
        rng: Seed = None,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> ALDQuantRegResults:
        """Fit one quantile, as the average of exact fits to jittered counts.

        Parameters
        ----------
        q : float, optional
            The quantile. By default the model's.
        reps : int, default 50
            The number of jitters. The errors allow for the noise that remains.
        rng : int or Generator, optional
            The source of the jitters. Give it for a result that can be repeated.
        cov_type : {"sandwich", "cluster", "bootstrap", "replicate"}, optional
            By default "sandwich", or "cluster" if `cov_kwds` has groups. The bootstrap has
            its own `reps` and `rng` in `cov_kwds`, and keeps each case's jitters.
        cov_kwds, use_t
            As in `ALDQuantReg.fit`. "sandwich" has the options of "nid".

        Returns
        -------
        ALDQuantRegResults
        """
        return self._fit(self._jittered(reps, rng), q, cov_type, cov_kwds, use_t)

    def fit_process(
        self,
        qs: ArrayLike,
        *,
        reps: int = 50,
        rng: Seed = None,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> QuantileProcess:
        """Fit several quantiles, all with the same jitters.

        Parameters
        ----------
        qs : array_like
        reps, rng, cov_type, cov_kwds, use_t
            As in `fit`.

        Returns
        -------
        QuantileProcess
        """
        return self._fit_process(self._jittered(reps, rng), qs, cov_type, cov_kwds, use_t)

    def _jittered(self, reps: int, rng: Seed) -> CountEstimator:
        seed = int(generator(rng).integers(2**63))
        return self._estimator.afresh(check_count(reps, "reps"), seed)
