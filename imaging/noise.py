"""The noise of an image that also holds sources. Blank pixels, which are zero or NaN, never count."""

from typing import NamedTuple

import numpy as np

SIGMA_PER_MAD = 1.482602218505602
SAMPLE_SIDE = 170  # neighbouring pixels are correlated, so more of them would add little


class Background(NamedTuple):
    """The scatter of an image about its median, and that median where it is positive.

    A baseline too short to resolve the field lifts the whole image, and that pedestal is no source.
    """

    rms: float
    pedestal: float

    def level(self, sigma: float) -> float:
        """The value of a peak that stands out by this many times the rms."""
        return self.pedestal + sigma * self.rms if sigma else 0.0


def robust_rms(image: np.ndarray) -> float:
    """The standard deviation of a zero-mean Gaussian with the image's median absolute value."""
    return SIGMA_PER_MAD * _median(np.abs(_sample(image)))


def background(image: np.ndarray) -> Background:
    values = _sample(image)
    median = _median(values)
    return Background(SIGMA_PER_MAD * _median(np.abs(values - median)), max(median, 0.0))


def _sample(image: np.ndarray) -> np.ndarray:
    step = max(1, min(image.shape) // SAMPLE_SIDE)
    values = image[::step, ::step].ravel()
    return values[np.abs(values) > 0]


def _median(values: np.ndarray) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2]) if len(values) else 0.0
