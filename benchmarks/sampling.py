"""Samples from a public data set, whose own fit is the truth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import patsy

import aldqr

from . import public_data
from .populations import Population

KINDS = {  # and the lists of populations that each is drawn from
    "nid": ("cases",),
    "clustered": ("panels",),
    "absorbed": ("panels",),
    "mixed": ("panels",),
    "survey": ("cases", "panels"),
    "censored": ("censored",),
    "counts": ("counts",),
}
CASES, UNITS, ROWS = 1_000, 100, 3_000  # a sample has at most so many, and about so many rows
FEWEST_UNITS, STRATA = 30, 5
RATES = np.array([1, 1, 2, 3, 5])  # of sampling, in the strata from low to high responses


@dataclass(frozen=True)
class Draw:
    """Rows of the population, with the sample's own units."""

    rows: np.ndarray
    units: np.ndarray | None = None
    strata: np.ndarray | None = None
    weights: np.ndarray | None = None


@dataclass(frozen=True)
class Frame:
    """A population, set up for one kind of fit."""

    kind: str
    population: Population
    data: pd.DataFrame
    y: np.ndarray
    X: pd.DataFrame

    @classmethod
    def read(cls, kind, population):
        data = public_data.read(*population.name.split("/"))
        others = [c for c in (population.unit, population.period, population.exposure) if c]
        y, X = patsy.dmatrices(
            population.formula, data.dropna(subset=others), return_type="dataframe"
        )
        X = X.drop(columns="Intercept") if kind == "absorbed" else X
        return cls(kind, population, data.loc[X.index], y.to_numpy()[:, 0], X)

    def column(self, name):
        return self.data[name].to_numpy()

    @cached_property
    def members(self):
        """The rows of each unit; None if cases are drawn one by one."""
        unit = self.population.unit
        return list(self.data.groupby(unit).indices.values()) if unit else None

    @cached_property
    def strata(self):
        """Equal groups of units, by a noisy measure of their response."""
        level = self.y if self.members is None else [self.y[rows].mean() for rows in self.members]
        ranks = pd.Series(level).rank(pct=True) + np.random.default_rng(0).random(len(level))
        return np.array_split(ranks.to_numpy().argsort(), STRATA)

    @property
    def size(self):
        """The number of cases or units in a sample."""
        if self.members is None:
            return min(CASES, len(self.y))
        affordable = max(ROWS * len(self.members) // len(self.y), FEWEST_UNITS)
        return min(UNITS, len(self.members), affordable)

    def whole(self):
        units = self.population.unit and self.column(self.population.unit)
        return Draw(np.arange(len(self.y)), units)

    def draw(self, rng):
        """Sample with replacement; a unit that is drawn twice counts as two."""
        strata = weights = None
        if self.kind == "survey":
            counts = np.maximum(self.size * RATES // RATES.sum(), 2)
            picks = np.concatenate(list(map(rng.choice, self.strata, counts)))
            strata = np.arange(STRATA).repeat(counts)
            weights = (list(map(len, self.strata)) / counts)[strata]
        else:
            picks = rng.integers(len(self.members or self.y), size=self.size)
        if self.members is None:
            return Draw(picks, None, strata, weights)
        units = np.arange(len(picks)).repeat([len(self.members[pick]) for pick in picks])
        rows = np.concatenate([self.members[pick] for pick in picks])
        if strata is None:
            return Draw(rows, units)
        return Draw(rows, units, strata[units], weights[units])

    def fit(self, draw, q, **options):
        """Fit with the errors that the manual recommends for this kind."""
        y, X, known = self.y[draw.rows], self.X.to_numpy()[draw.rows], self.population
        design = {"groups": draw.units, "strata": draw.strata}
        kwds = {name: codes for name, codes in design.items() if codes is not None}
        options["cov_kwds"] = kwds | options.get("cov_kwds", {})
        if self.kind == "censored":
            model = aldqr.CensoredQuantReg(y, X, lower=known.lower, upper=known.upper)
        elif self.kind == "counts":
            exposure = known.exposure and self.column(known.exposure)[draw.rows]
            model = aldqr.CountQuantReg(y, X, exposure=exposure)
            options |= {"rng": draw.rows[:20].sum()}
        elif self.kind == "absorbed":
            periods = [self.column(known.period)[draw.rows]] if known.period else []
            model = aldqr.ALDQuantReg(y, X, absorb=[draw.units, *periods])
        elif self.kind == "mixed":
            model = aldqr.MixedQuantReg(y, X, draw.units)
        else:
            model = aldqr.ALDQuantReg(y, X, sampling_weights=draw.weights)
            options.setdefault("cov_type", "nid" if draw.units is None else "cluster")
        return model.fit(q, **options)
