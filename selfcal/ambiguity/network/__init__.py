"""Integer ambiguities of GNSS receivers: the closure calibration of a network, and the single baseline."""

from selfcal.ambiguity.network.baseline import BaselineEpoch, BaselineSolver, Outlier, Signal
from selfcal.ambiguity.network.calibration import NetworkCalibrator, NetworkEpoch, Parameter
from selfcal.ambiguity.network.differences import (
    find_double_differences,
    from_double_differences,
    to_double_differences,
)
from selfcal.ambiguity.network.estimate import Estimate, smooth
from selfcal.ambiguity.network.fixing import Validation
from selfcal.ambiguity.network.quality import QualityControl
from selfcal.ambiguity.network.recursive import RecursiveQR
from selfcal.ambiguity.network.simulate import simulate_network, true_solution
from selfcal.ambiguity.network.solution import Link, NetworkSolution, Vertex
from selfcal.ambiguity.network.weights import reduce_differences

__all__ = [
    "BaselineEpoch",
    "BaselineSolver",
    "Estimate",
    "Link",
    "NetworkCalibrator",
    "NetworkEpoch",
    "NetworkSolution",
    "Outlier",
    "Parameter",
    "QualityControl",
    "RecursiveQR",
    "Signal",
    "Validation",
    "Vertex",
    "find_double_differences",
    "from_double_differences",
    "reduce_differences",
    "simulate_network",
    "smooth",
    "to_double_differences",
    "true_solution",
]
