"""Simulated observations with known gains, for demonstrations, tests and benchmarks."""

from selfcal.simulate.observation import Truth, measurement_set
from selfcal.simulate.problems import PROBLEMS
from selfcal.simulate.sources import Source

__all__ = ["PROBLEMS", "Source", "Truth", "measurement_set"]
