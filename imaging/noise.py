"""The noise of an image that also holds sources."""

import numpy as np

SIGMA_PER_MAD = 1.482602218505602
SAMPLE_SIDE = 170  # neighbouring pixels are correlated, so more of them would add little


def robust_rms(image: np.ndarray) -> float:
    """The standard deviation of a Gaussian with the image's median absolute deviation.

    Blank pixels, which are exactly zero or NaN, do not count.
    """
    step = max(1, min(image.shape) // SAMPLE_SIDE)
    values = image[::step, ::step].ravel()
    values = values[np.abs(values) > 0]
    if not len(values):
        return 0.0
    return SIGMA_PER_MAD * _median(np.abs(values - _median(values)))


def _median(values: np.ndarray) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])
