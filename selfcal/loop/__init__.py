"""The self-calibration loop: solve, test on held-back baselines, image, and repeat."""

from selfcal.loop.demonstration import demo
from selfcal.loop.external import ImagingRequest
from selfcal.loop.task import run

__all__ = ["ImagingRequest", "demo", "run"]
