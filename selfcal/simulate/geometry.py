"""When a simulated array observes, and how its baselines turn with the Earth."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from selfcal.visibilities import Field

# Observations take place within a day of the epoch J2000, where precession can be left out.
_J2000 = 51_544.5 * 86_400
_ROTATION_AT_J2000 = 2 * math.pi * 0.779_057_273_264
_ROTATION_RATE = 2 * math.pi * 1.002_737_811_911_354_5 / 86_400


def schedule(scan: np.ndarray, step: float, gap: float, field: Field, longitude: float) -> np.ndarray:
    """Give the MJD seconds of integrations `step` long, with `gap` between scans, centred on the field's transit."""
    elapsed = step * np.arange(len(scan)) + gap * (scan - scan[0])
    transit = _J2000 + (field.ra - longitude - _ROTATION_AT_J2000) % (2 * math.pi) / _ROTATION_RATE
    return round(transit - elapsed[-1] / 2) + elapsed


def earth_rotation(time: Any) -> Any:
    """Give the hour angle of the equinox at Greenwich, in radians, at MJD seconds."""
    return _ROTATION_AT_J2000 + _ROTATION_RATE * (time - _J2000)


def antenna_uvw(positions: np.ndarray, time: np.ndarray, field: Field) -> np.ndarray:
    """Project (antenna, 3) ITRF positions to (time, antenna, 3) metres. A baseline is antenna 1 minus antenna 2."""
    hour_angle = earth_rotation(time[:, None]) - field.ra
    x, y, z = (positions - positions.mean(axis=0)).T
    east = np.sin(hour_angle) * x + np.cos(hour_angle) * y
    meridian = np.cos(hour_angle) * x - np.sin(hour_angle) * y
    sine, cosine = math.sin(field.dec), math.cos(field.dec)
    return np.stack([east, cosine * z - sine * meridian, sine * z + cosine * meridian], axis=-1)
