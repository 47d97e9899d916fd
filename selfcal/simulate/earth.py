"""Places on the WGS 84 ellipsoid, by longitude and latitude in radians."""

import math

import erfa
import numpy as np

DEFAULT_SITE = (math.radians(-107.6), math.radians(34.1))


def horizon(longitude: float, latitude: float) -> np.ndarray:
    """Give the ITRF unit vectors east, north and up, as rows."""
    east = np.array([-math.sin(longitude), math.cos(longitude), 0.0])
    up = np.array([math.cos(longitude), math.sin(longitude), 0.0]) * math.cos(latitude) + [0, 0, math.sin(latitude)]
    return np.array([east, np.cross(up, east), up])


def geocentric(longitude: float, latitude: float, height: float = 0.0) -> np.ndarray:
    """Give the ITRF position of a point `height` metres above the ellipsoid."""
    return erfa.gd2gc(erfa.WGS84, longitude, latitude, height)
