"""Exact quantile regression with a likelihood and case diagnostics, for statsmodels."""

from importlib.metadata import PackageNotFoundError, version

from . import _storage, datasets  # noqa: F401  (importing it registers the saved format)
from ._api.check import FitCheck
from ._api.distribution import ald
from ._api.influence import ALDInfluence
from ._api.interval import IntervalResults
from ._api.lasso import RegularizedPath, RegularizedResults
from ._api.overturn import OverturnResults
from ._api.prediction import PredictionResults
from ._api.process import QuantileProcess
from ._api.process_influence import ProcessInfluence
from ._api.results import ALDQuantRegResults
from ._base.warnings import DataWarning, InferenceWarning
from ._models.ald import ALDQuantReg
from ._models.censored.model import CensoredQuantReg
from ._models.count.model import CountQuantReg
from ._models.mixed.model import MixedQuantReg
from ._models.nonlinear.model import NonlinearQuantReg
from ._models.partitioned.influence import PartitionedInfluence

quantreg = ALDQuantReg.from_formula

try:
    __version__ = version("aldqr")
except PackageNotFoundError:  # a checkout that is not installed
    __version__ = "unknown"

__all__ = [
    "ALDInfluence",
    "ALDQuantReg",
    "ALDQuantRegResults",
    "CensoredQuantReg",
    "CountQuantReg",
    "DataWarning",
    "FitCheck",
    "InferenceWarning",
    "IntervalResults",
    "MixedQuantReg",
    "NonlinearQuantReg",
    "OverturnResults",
    "PartitionedInfluence",
    "PredictionResults",
    "ProcessInfluence",
    "QuantileProcess",
    "RegularizedPath",
    "RegularizedResults",
    "ald",
    "datasets",
    "quantreg",
]
