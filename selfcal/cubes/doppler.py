"""The Doppler shift between the frame of a window and that of a cube."""

from __future__ import annotations

import math
import warnings

import erfa
import numpy as np

from selfcal.visibilities import SPEED_OF_LIGHT, Field

SPECSYS = {"TOPO": "TOPOCENT", "GEO": "GEOCENTR", "BARY": "BARYCENT", "LSRK": "LSRK", "LSRD": "LSRD", "REST": "SOURCE"}
SPECSYS |= {"GALACTO": "GALACTOC", "LGROUP": "LOCALGRP", "CMB": "CMBDIPOL"}
CONVERTIBLE = ("TOPO", "GEO", "BARY", "LSRK")

_SOLAR_MOTION = 20e3 * erfa.s2c(math.radians(270.95954), math.radians(30.00467))  # towards 18h, +30 deg of B1900
_EARTH_ROTATION = 7.292115e-5  # radians a second


def doppler_factor(time: np.ndarray, field: Field, position: np.ndarray, own: str, frame: str) -> np.ndarray:
    """Give the frequency in `frame` over that in `own`, at some MJD seconds and an ITRF position in metres."""
    if own == frame:
        return np.ones(len(time))
    towards = erfa.s2c(field.ra, field.dec)
    speed = (_velocity(time, position, own) - _velocity(time, position, frame)) @ towards / SPEED_OF_LIGHT
    return np.sqrt((1 - speed) / (1 + speed))


def _velocity(time: np.ndarray, position: np.ndarray, frame: str) -> np.ndarray:
    """Give (time, 3) m/s about the barycentre. UTC stands in for TDB and UT1, which costs under 1 m/s."""
    if frame in ("BARY", "LSRK"):
        return np.tile(-_SOLAR_MOTION * (frame == "LSRK"), (len(time), 1))
    days = time / erfa.DAYSEC
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)  # of dates outside 1900 to 2100
        earth = erfa.epv00(erfa.DJM0, days)[1]["v"] * (erfa.DAU / erfa.DAYSEC)
    if frame == "GEO":
        return earth
    to_earth = erfa.c2t00b(erfa.DJM0, days, erfa.DJM0, days, 0.0, 0.0)
    return earth + np.cross([0, 0, _EARTH_ROTATION], position) @ to_earth
