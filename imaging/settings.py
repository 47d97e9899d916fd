"""The choices that govern a deconvolution."""

import math
from dataclasses import dataclass

from imaging.errors import ImagingError

METHODS = ("auto", "clean", "multiscale", "nonnegative")
POSITIVITY = ("strict", "relaxed", "off")


@dataclass(frozen=True, kw_only=True)
class Deconvolution:
    """How a model is found.

    Attributes
    ----------
    method : {"clean", "multiscale", "auto", "nonnegative"}
        Point components; Gaussian components of several widths; the same, but none spilling over the edge of the mask;
        or a regularised non-negative least-squares fit.
    threshold : float
        Stop when the residual inside the mask is under this, in Jy/beam...
    threshold_sigma : float
        ...or under this many times the rms of the residual image, whichever is the higher. "nonnegative" goes to half
        of this.
    mask_sigma : float
        The automatic mask takes in the surroundings of peaks above this many times the rms. Zero turns it off.
    positivity : {"relaxed", "strict", "off"}
        No non-negative image can stand for a point between two pixels to better than a few percent. "relaxed"
        therefore allows negative pixels next to those that are over ten times brighter than the threshold.
    gain : float
        The share of a peak that one CLEAN iteration removes.
    max_iterations, max_major_cycles : int
        Limits on the work. Zero iterations leave the start model as it is.
    scales : tuple of float, optional
        For "multiscale": the FWHM of the components in pixels. By default points, then about 1, 2, 4... beams.
    resolution : float, optional
        For "nonnegative": no feature is narrower than a Gaussian of this FWHM in pixels. By default a quarter of
        the beam's minor axis.
    smoothness : float
        For "nonnegative": the weight of the penalty on squared gradients. At 1, detail one beam across costs about as
        much in the penalty as leaving it out costs in misfit.
    """

    method: str = "clean"
    threshold: float = 0.0
    threshold_sigma: float = 1.0
    mask_sigma: float = 5.0
    positivity: str = "relaxed"
    gain: float = 0.1
    max_iterations: int = 200_000
    max_major_cycles: int = 30
    scales: tuple[float, ...] | None = None
    resolution: float | None = None
    smoothness: float = 0.003

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ImagingError(f"unknown deconvolver {self.method!r}: choose from {', '.join(METHODS)}")
        if self.positivity not in POSITIVITY:
            raise ImagingError(f"unknown positivity {self.positivity!r}: choose from {', '.join(POSITIVITY)}")
        if not 0 < self.gain <= 1:
            raise ImagingError(f"the loop gain must be above 0 and at most 1, not {self.gain}")
        for name in ("threshold", "threshold_sigma", "mask_sigma", "max_iterations", "max_major_cycles", "smoothness"):
            _check_not_negative(name, getattr(self, name))
        _check_not_negative("resolution", self.resolution or 0)
        for scale in self.scales or ():
            _check_not_negative("a scale", scale)

    def floor(self, rms: float) -> float:
        """The depth at which to stop, in Jy/beam."""
        return max(self.threshold, self.threshold_sigma * rms)


def _check_not_negative(name: str, value: float) -> None:
    if not 0 <= value < math.inf:
        raise ImagingError(f"{name} must be zero or positive, not {value}")
