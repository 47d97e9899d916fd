"""Places on the WGS 84 ellipsoid, by longitude and latitude in radians."""

import math

import numpy as np

DEFAULT_SITE = (math.radians(-107.6), math.radians(34.1))

_EQUATORIAL_RADIUS = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.694_379_99e-3


def horizon(longitude: float, latitude: float) -> np.ndarray:
    """Give the ITRF unit vectors east, north and up, as rows."""
    east = np.array([-math.sin(longitude), math.cos(longitude), 0.0])
    up = np.array([math.cos(longitude), math.sin(longitude), 0.0]) * math.cos(latitude) + [0, 0, math.sin(latitude)]
    return np.array([east, np.cross(up, east), up])


def geocentric(longitude: float, latitude: float) -> np.ndarray:
    """Give the ITRF position of a point on the ellipsoid."""
    normal = _EQUATORIAL_RADIUS / math.sqrt(1 - _ECCENTRICITY_SQUARED * math.sin(latitude) ** 2)
    return normal * horizon(longitude, latitude)[2] * [1, 1, 1 - _ECCENTRICITY_SQUARED]
