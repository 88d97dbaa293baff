"""Example data."""

from __future__ import annotations

from importlib import resources

import pandas as pd

__all__ = ["load_ais"]


def load_ais() -> pd.DataFrame:
    """Load measurements of 202 athletes at the Australian Institute of Sport.

    Returns
    -------
    DataFrame
        One row per athlete, indexed 1 to 202 like the cases of Benites, Lachos and
        Vilca. The columns are ``sex``, ``sport``, red and white cell counts (``RCC``,
        ``WCC``), haematocrit (``Hc``), haemoglobin (``Hg``), ferritin (``Fe``), body
        mass index (``BMI``), sum of skin folds (``SSF``), percent body fat
        (``Bfat``), lean body mass in kg (``LBM``), height in cm (``Ht``) and weight
        in kg (``Wt``).

    Notes
    -----
    Richard Telford and Ross Cunningham collected the data, which were made public
    with Cook and Weisberg (1994), *An Introduction to Regression Graphics*. This copy
    was exported from the R package sn.

    Examples
    --------
    >>> import aldqr
    >>> aldqr.datasets.load_ais().shape
    (202, 13)
    """
    with resources.files(__name__).joinpath("ais.csv").open("rb") as file:
        frame = pd.read_csv(file)
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="case")
    return frame
