"""One standard deviation of each pixel of a restored image."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

import imaging

RESIDUAL_BEAMS = 8.0  # the residuals' power is averaged twice over a square of this side, which measures it to a tenth
SAMPLE_BEAMS = 4.0  # the same for a sample of the model's error


def error_map(
    grid: imaging.Grid, beam: imaging.Beam, residual: np.ndarray, noise: float, samples: Iterable[np.ndarray] = ()
) -> np.ndarray:
    """Give the `noise`, or the residuals about a pixel if more, with the power of `samples` in Jy/beam added."""
    from scipy.ndimage import uniform_filter

    def power(plane: np.ndarray, beams: float) -> np.ndarray:
        side = math.ceil(beams * math.sqrt(beam.major * beam.minor) / grid.pixel)
        return uniform_filter(uniform_filter(np.square(plane / unit, dtype=np.float32), side), side).clip(0)

    unit = max(noise, 1e-30)
    variance = np.maximum(power(residual, RESIDUAL_BEAMS), 1)
    return unit * np.sqrt(sum((power(each, SAMPLE_BEAMS) for each in samples), variance))
