"""One beam for all the planes of a cube."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

import imaging
from imaging.beam import LOG_16
from imaging.convolution import fast_period

_SAME = 0.002  # share of the beam's area, under which smoothing would change no flux by more


def common_beam(beams: Sequence[imaging.Beam]) -> imaging.Beam:
    """Widen the largest beam by as little as each of the others needs to fit inside it."""
    largest, *others = sorted(beams, key=lambda each: -each.area)
    moments = _moments(largest)
    for beam in others:
        root = np.linalg.cholesky(moments)
        ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, _moments(beam)).T))
        moments = root @ (axes * np.maximum(ratios, 1)) @ axes.T @ root.T
    variances, axes = np.linalg.eigh(moments)
    minor, major = np.sqrt(2 * LOG_16 * variances).tolist()
    return imaging.Beam(major, minor, (math.atan2(axes[0, 1], axes[1, 1]) + math.pi / 2) % math.pi - math.pi / 2)


def smoothed(residual: np.ndarray, pixel: float, own: imaging.Beam, common: imaging.Beam) -> np.ndarray:
    """Take a residual from Jy per its own beam to Jy per the common one."""
    from scipy import fft

    if common.area < (1 + _SAME) * own.area:
        return residual
    (east, both), (_, north) = (_moments(common) - _moments(own)) / pixel**2
    size = len(residual)
    period = fast_period(size + math.ceil(2 * common.major / pixel))
    u, v = -fft.rfftfreq(period)[None, :], fft.fftfreq(period)[:, None]
    taper = np.exp(-2 * np.pi**2 * (east * u**2 + 2 * both * u * v + north * v**2)) * (common.area / own.area)
    spectrum = fft.rfft2(residual, (period, period)) * taper.astype(np.float32)
    return fft.irfft2(spectrum, (period, period))[:size, :size]


def _moments(beam: imaging.Beam) -> np.ndarray:
    return beam.covariance[[[0, 1], [1, 2]]]
