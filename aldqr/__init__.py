"""Exact quantile regression with a likelihood and case diagnostics, for statsmodels."""

from importlib.metadata import PackageNotFoundError, version

from . import datasets
from ._distribution import ald
from ._influence.influence import ALDInfluence
from ._model import ALDQuantReg
from ._prediction import PredictionResults
from ._process import QuantileProcess
from ._regularized import RegularizedResults
from ._results import ALDQuantRegResults
from ._warnings import DataWarning, InferenceWarning

quantreg = ALDQuantReg.from_formula

try:
    __version__ = version("aldqr")
except PackageNotFoundError:  # a checkout that is not installed
    __version__ = "unknown"

__all__ = [
    "ALDInfluence",
    "ALDQuantReg",
    "ALDQuantRegResults",
    "DataWarning",
    "InferenceWarning",
    "PredictionResults",
    "QuantileProcess",
    "RegularizedResults",
    "ald",
    "datasets",
    "quantreg",
]
