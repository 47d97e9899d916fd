"""Directions on the sphere, in the (u, v, w) frame of a phase centre."""

import numpy as np

from selfcal.visibilities import Field


def local_axes(ra: np.ndarray | float, dec: np.ndarray | float, centre: Field) -> np.ndarray:
    """Give the unit vectors east, north and outward at (ra, dec), as (..., 3 vectors, 3) in the frame of `centre`.

    The outward vector is (l, m, n). Everything is built from differences of angles, so that offsets of a
    microarcsecond keep their precision.
    """
    sin_ra, cos_ra = np.sin(np.subtract(ra, centre.ra)), np.cos(np.subtract(ra, centre.ra))
    versine = 2 * np.sin(np.subtract(ra, centre.ra) / 2) ** 2
    sin_step, cos_step = np.sin(np.subtract(dec, centre.dec)), np.cos(np.subtract(dec, centre.dec))
    sin_dec, cos_dec = np.sin(dec), np.cos(dec)
    sin_centre, cos_centre = np.sin(centre.dec), np.cos(centre.dec)
    east = [cos_ra, sin_centre * sin_ra, -cos_centre * sin_ra]
    north = [-sin_dec * sin_ra, cos_step - sin_dec * sin_centre * versine, sin_dec * cos_centre * versine - sin_step]
    out = [cos_dec * sin_ra, sin_step + cos_dec * sin_centre * versine, cos_step - cos_dec * cos_centre * versine]
    return np.stack([np.stack(vector, axis=-1) for vector in (east, north, out)], axis=-2)


def from_centre(direction: np.ndarray) -> np.ndarray:
    """Turn unit vectors (l, m, n) into (l, m, n - 1) without losing the small difference to rounding."""
    east, north, out = np.moveaxis(direction, -1, 0)
    depth = np.where(out > 0, -(east**2 + north**2) / (1 + np.abs(out)), out - 1)
    return np.stack([east, north, depth], axis=-1)
