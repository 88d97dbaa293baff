"""Diagnostics that stay in Dask's partitions."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from aldqr._api.influence import ALDInfluence
from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss
from aldqr._base.options import check_count
from aldqr._core.capabilities import IN_MEMORY
from aldqr._core.schema import Schema
from aldqr._inference.density import sparsity
from aldqr._influence import onestep
from aldqr._reports.tables.influence import top_cases_summary
from aldqr._reports.tables.layout import Summary
from aldqr._solvers.partitioned.blocks import Block, Working
from aldqr._solvers.partitioned.scanning import Scan
from aldqr._solvers.partitioned.search import Optimum

from .band import Gathered, SharedBand, share_band
from .partitions import Partitions


class PartitionedInfluence:
    """Which cases drive a fit to Dask data, from `ALDQuantRegResults.get_influence`.

    Per-case measures are those of `ALDInfluence`, as Dask collections: for Dask frames a
    Series or frame aligned with them, NaN in the rows that the fit dropped; otherwise an array.
    Nothing per case is computed until they are.
    """

    def __init__(
        self, parts: Partitions, scan: Scan, schema: Schema, optimum: Optimum, scale: float
    ) -> None:
        self._parts, self._scan, self._schema = parts, scan, schema
        self._q, self._coef, self._scale = optimum.q, optimum.coef, scale

    def __getattr__(self, name: str) -> NoReturn:
        """Explain why a member of `ALDInfluence` is absent."""
        if name.startswith("_") or not hasattr(ALDInfluence, name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        raise AttributeError(
            f"{name} is not available for Dask data, which have w, gd1, qd1, dfbeta, top() and "
            f"summary(). {IN_MEMORY}"
        )

    def _lazy(self, function: Callable[[Block], Array], name: Any) -> Any:
        return self._parts.lazy(function, name, self._scan.counts)

    def _one_step(self, name: str) -> Any:
        state = self._scan.working, self._q, self._coef, self._scale, self._scan.n
        return self._lazy(partial(_one_step, name, *state), name)

    @property
    def w(self) -> Any:
        """W_i, the check loss over sigma."""
        return self._one_step("w")

    @property
    def gd1(self) -> Any:
        """The one-step generalised Cook distance."""
        return self._one_step("gd1")

    @property
    def qd1(self) -> Any:
        """The one-step Q-distance."""
        return self._one_step("qd1")

    @cached_property
    def _band(self) -> tuple[SharedBand, Gathered]:
        copies = self._schema.weighting == "freq_weights"
        return share_band(self._parts, self._scan, self._q, self._coef, copies)

    @property
    def dfbeta(self) -> Any:
        """The full fit's coefficients less the exact ones without each case.

        First use takes a pass, to gather the rows near the fit.
        """
        function = partial(_dfbeta, self._band[0], self._scan.design.whitened_to_params)
        return self._lazy(function, list(self._schema.names))

    def top(self, count: int = 10) -> pd.DataFrame:
        """List the cases with the largest residuals, and those that move the fit most.

        Parameters
        ----------
        count : int, default 10
            How many of each kind, up to 200. Shifts are exact, and sought among the 200
            cases with the most leverage for their side of the fit.

        Returns
        -------
        DataFrame
            Indexed by case, the largest shift first: ``w``, ``gd1``, ``shift`` (of any
            combination of coefficients) and ``dfb_<name>``, in "iid" standard errors.
        """
        count, (band, cases), scan = check_count(count, "count"), self._band, self._scan
        design, sample = scan.design, scan.sample_design
        density = sparsity(sample, scan.working.resid(scan.sample, self._coef), self._q)
        root = (self._q * (1 - self._q)) ** 0.5
        unit = (density * root or self._scale / root) * (scan.n / scan.effective_n) ** 0.5
        steps, w = band.steps(cases) / unit, check_loss(cases.resid, self._q) / self._scale
        shift = np.linalg.norm(steps, axis=1)
        order = np.argsort(-np.nan_to_num(shift, nan=np.inf), kind="stable")
        order = order[(np.arange(len(w)) < count) | np.isin(order, np.argsort(-w)[:count])]
        moves = (
            -steps
            @ design.whitened_to_params.T
            / np.where(design.unit_bse > 0, design.unit_bse, np.nan)
        )
        starts = scan.supplied.cumsum() - scan.supplied
        index = pd.Index(cases.labels or starts[cases.ids[:, 0]] + cases.ids[:, 1])
        columns = ["w", "gd1", "shift", *(f"dfb_{name}" for name in self._schema.names)]
        values = np.column_stack([w + 0.0, onestep.cook_distance(w - 1, scan.n), shift, moves])
        return pd.DataFrame(values, index, columns).iloc[order]

    def summary(self) -> Summary:
        """Report the cases of `top`.

        Returns
        -------
        Summary
        """
        schema = self._schema
        return top_cases_summary(
            str(schema.response), self._q, int(self._scan.n), schema.names, self.top(8)
        )


def _one_step(
    name: str, working: Working, q: float, coef: Array, scale: float, n: float, block: Block
) -> Array:
    w = check_loss(working.resid(working(block), coef), q) / scale + 0.0
    if name == "w":
        return w
    return (
        onestep.cook_distance(w - 1, n)
        if name == "gd1"
        else onestep.q_distance(onestep.scale_drop(w - 1, n), n)
    )


def _dfbeta(band: SharedBand, to_params: Array, block: Block) -> Array:
    return 0.0 - band.steps_of(block) @ to_params.T
