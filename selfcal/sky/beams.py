"""The voltage patterns of dishes, and the primary beam of a baseline between two of them.

Offsets are direction cosines east and north of the pointing centre, and frequencies are in Hz.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cache
from typing import Protocol

import numpy as np

from selfcal.visibilities import SPEED_OF_LIGHT

ILLUMINATED = 0.9
"""The share of its diameter that a dish behaves as. Feeds light the rim weakly, and so widen the beam from 1.03 to
about 1.14 wavelengths over the diameter."""

_ARCMINUTE = math.pi / 10_800
_SECOND_NULL = 7.0156  # of J1: further sidelobes depend on struts and surface errors that no Airy pattern has
_ALMA = {12: 10.7, 7: 6.25}  # metres: the dish, and the aperture that CASA gives it
_ALMA_BLOCKAGE = 0.75
_ARRAYS_OF_DIPOLES = (
    "LOFAR",
    "AARTFAAC",
    "NENUFAR",
    "MWA",
    "LWA",
    "OVRO-LWA",
    "OVRO_MMA",
    "SKA-LOW",
    "SKA1-LOW",
    "PAPER",
)
_FEWEST_WAVELENGTHS = 3.0  # across a dish: under this, its size does not tell its beam
_MEERKAT_UHF_BELOW = 900e6  # Hz: the middle of the band decides which receiver it is

# R. Perley, Jansky Very Large Array Primary Beam Characteristics, EVLA Memo 195 (2016), as CASA tabulates it. For each
# band: MHz, and a1, a2... in 1 + a1 x^2 + a2 x^4 + ..., in units of 1e-3, 1e-7, 1e-10 and 1e-14, where x is the offset
# in arcminutes times the frequency in GHz. Rows that interpolation between their neighbours gives are left out.
_VLA_BANDS = (
    (
        (232, -1.137, 5.19, -1.04, 0.71),
        (296, -1.125, 5.27, -1.14, 0.96),
        (312, -1.030, 4.44, -0.89, 0.68),
        (344, -0.974, 4.09, -0.76, 0.53),
        (382, -1.002, 4.39, -0.88, 0.64),
        (421, -1.154, 5.85, -1.33, 1.08),
        (458, -0.993, 4.67, -1.04, 0.88),
    ),
    (
        (1040, -1.529, 8.69, -1.88, 0),
        (1168, -1.439, 7.53, -1.45, 0),
        (1296, -1.428, 7.62, -1.54, 0),
        (1424, -1.462, 8.23, -1.83, 0),
        (1552, -1.435, 7.54, -1.49, 0),
        (1808, -1.488, 8.38, -1.83, 0),
        (1936, -1.459, 7.93, -1.62, 0),
        (2000, -1.508, 8.31, -1.68, 0),
    ),
    (
        (2052, -1.429, 7.52, -1.47, 0),
        (2180, -1.389, 7.06, -1.33, 0),
        (2564, -1.381, 6.92, -1.26, 0),
        (3180, -1.497, 8.38, -1.80, 0),
        (3948, -1.516, 8.30, -1.66, 0),
    ),
    (
        (4052, -1.406, 7.41, -1.48, 0),
        (4692, -1.339, 6.56, -1.17, 0),
        (5308, -1.359, 6.82, -1.27, 0),
        (6436, -1.478, 8.22, -1.74, 0),
        (7436, -1.498, 8.22, -1.66, 0),
        (7948, -1.448, 7.69, -1.51, 0),
    ),
    ((8052, -1.403, 7.21, -1.37, 0), (9564, -1.416, 7.45, -1.47, 0), (11948, -1.399, 6.97, -1.22, 0)),
    (
        (12052, -1.399, 7.17, -1.34, 0),
        (14692, -1.384, 7.03, -1.31, 0),
        (16820, -1.407, 7.27, -1.38, 0),
        (17436, -1.452, 8.10, -1.77, 0),
    ),
    (
        (19052, -1.419, 7.56, -1.53, 0),
        (21820, -1.442, 7.92, -1.66, 0),
        (23052, -1.401, 7.21, -1.37, 0),
        (25948, -1.422, 7.46, -1.45, 0),
    ),
    (
        (28052, -1.444, 7.61, -1.44, 0),
        (28948, -1.460, 7.98, -1.64, 0),
        (31052, -1.415, 7.44, -1.44, 0),
        (34308, -1.42, 7.41, -1.42, 0),
        (38048, -1.41, 7.38, -1.43, 0),
    ),
    ((41052, -1.453, 7.69, -1.47, 0), (43052, -1.428, 7.40, -1.38, 0)),
)
_VLA_RANGE = (200e6, 51e9)


class Pattern(Protocol):
    """One dish. Equal patterns compare equal."""

    @property
    def name(self) -> str:
        """What the model is, in words for the user."""

    def voltage(self, east: np.ndarray, north: np.ndarray, frequency: float) -> np.ndarray:
        """Give the amplitude of the response: one at the centre, and zero where the model ends."""


@dataclass(frozen=True)
class Airy:
    """An evenly lit aperture with a central blockage, both in metres, out to its second null."""

    diameter: float
    blockage: float = 0.0
    name: str = ""

    def voltage(self, east: np.ndarray, north: np.ndarray, frequency: float) -> np.ndarray:
        from scipy.special import j1

        x = np.maximum(np.hypot(east, north) * (math.pi * self.diameter * frequency / SPEED_OF_LIGHT), 1e-9)
        share = self.blockage / self.diameter
        return np.where(x < _SECOND_NULL, 2 * (j1(x) - share * j1(share * x)) / (x * (1 - share**2)), 0)


@dataclass(frozen=True)
class VLA:
    """The main lobe, from the polynomials of the nearest band."""

    name = "the VLA's polynomials (EVLA Memo 195)"

    def voltage(self, east: np.ndarray, north: np.ndarray, frequency: float) -> np.ndarray:
        megahertz = frequency / 1e6
        band = np.array(min(_VLA_BANDS, key=lambda rows: max(rows[0][0] - megahertz, megahertz - rows[-1][0])))
        terms = [np.interp(megahertz, band[:, 0], column) for column in band.T[1:]]
        x = np.linspace(0, 70, 701)
        power = np.polynomial.polynomial.polyval(x**2, [1, *np.multiply(terms, [1e-3, 1e-7, 1e-10, 1e-14])])
        return _main_lobe(np.hypot(east, north) * (frequency / 1e9 / _ARCMINUTE), x, power)


@dataclass(frozen=True)
class MeerKAT:
    """The main lobe of katbeam's model of Stokes I, averaged in azimuth as the sky turns in it.

    Beyond the frequencies that were measured, the nearest is scaled.
    """

    band: str

    @property
    def name(self) -> str:
        return f"MeerKAT's {self.band}-band model (katbeam)"

    def voltage(self, east: np.ndarray, north: np.ndarray, frequency: float) -> np.ndarray:
        return _main_lobe(np.hypot(east, north) * frequency, *_meerkat_profile(self.band, round(frequency / 1e6)))


@dataclass(frozen=True, eq=False)
class Sampled:
    """Images of the power, as (plane, y, x). The nearest plane is scaled to each frequency.

    Attributes
    ----------
    frequency : (plane,) float, optional
        Without it, the one plane serves every frequency as it is.
    origin : (2,) float
        The x and y of the pointing centre, from 0.
    steps : (2, 2) float
        Takes offsets east and north to offsets in x and y.
    """

    power: np.ndarray = field(repr=False)
    frequency: np.ndarray | None
    origin: np.ndarray
    steps: np.ndarray
    name: str

    def voltage(self, east: np.ndarray, north: np.ndarray, frequency: float) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        plane = 0 if self.frequency is None else int(np.abs(np.log(self.frequency / frequency)).argmin())
        scale = 1 if self.frequency is None else frequency / self.frequency[plane]
        x, y = (centre + scale * (a * east + b * north) for centre, (a, b) in zip(self.origin, self.steps, strict=True))
        return np.sqrt(map_coordinates(self.power[plane], [y, x], order=1))


@dataclass(frozen=True)
class PrimaryBeam:
    """The response of a baseline: the product of the voltage patterns of its two dishes."""

    first: Pattern
    second: Pattern

    def __call__(self, east: np.ndarray, north: np.ndarray, frequency: float) -> np.ndarray:
        voltage = self.first.voltage(east, north, frequency)
        return voltage * (voltage if self.second == self.first else self.second.voltage(east, north, frequency))

    def radius(self, level: float, frequency: float) -> float:
        """Give the largest offset at which the response reaches `level`, with either sign."""
        offsets = np.geomspace(1e-7, 1, 3000)[:, None] * np.exp(0.25j * np.pi * np.arange(8))
        reached = (np.abs(self(offsets.real, offsets.imag, frequency)) >= level).any(axis=1)
        return float(np.abs(offsets[reached, 0]).max(initial=1e-7))


def airy(diameter: float) -> Airy | None:
    """Give the pattern of a dish of which only the diameter is known, if that is."""
    if not 0 < diameter < math.inf:
        return None
    return Airy(ILLUMINATED * diameter, name=f"an Airy pattern for {diameter:g} m dishes, {ILLUMINATED:.0%} lit")


def published(telescope: str, diameter: float, frequency: float) -> Pattern | None:
    """Give the best model of a dish, or None if there is none. `diameter` is 0 if the file does not state it."""
    name = telescope.strip().upper()
    if name in ("ALMA", "ACA", "OSF"):
        size = round(diameter) if diameter > 0 else 7 if name == "ACA" else 12
        if size in _ALMA:
            return Airy(_ALMA[size], _ALMA_BLOCKAGE, f"ALMA's blocked Airy pattern for {size} m dishes")
    elif name in ("VLA", "EVLA", "JVLA") and _is(diameter, 25) and _VLA_RANGE[0] < frequency < _VLA_RANGE[1]:
        return VLA()
    elif name == "MEERKAT" and _is(diameter, 13.7):
        return MeerKAT("UHF" if frequency < _MEERKAT_UHF_BELOW else "L")
    elif name.startswith(_ARRAYS_OF_DIPOLES):  # their beams change with elevation
        return None
    return airy(diameter) if diameter * frequency > _FEWEST_WAVELENGTHS * SPEED_OF_LIGHT else None


def _is(diameter: float, nominal: float) -> bool:
    return not diameter > 0 or abs(diameter - nominal) < 0.6


def _main_lobe(offset: np.ndarray, known: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Interpolate a profile of power as a voltage, out to its first zero or minimum."""
    end = int(np.argmax(np.append((np.diff(power) > 0) & (power[1:] < 0.5) | (power[:-1] <= 0), True))) + 1
    return np.sqrt(np.interp(offset, known[:end], np.maximum(power[:end], 0) / power[0], right=0))


@cache
def _meerkat_profile(band: str, megahertz: int) -> tuple[np.ndarray, np.ndarray]:
    """Give offsets in radians times Hz, and the power there."""
    from katbeam import JimBeam

    model = JimBeam(f"MKAT-AA-{band}-JIM-2020")
    measured = float(np.clip(megahertz, model.freqMHzlist[0], model.freqMHzlist[-1]))
    degrees = np.linspace(0, 2400, 600) / measured
    offsets = degrees[:, None] * np.exp(2j * np.pi * np.arange(16) / 16)
    return np.radians(degrees) * measured * 1e6, model.I(offsets.real, offsets.imag, measured).mean(axis=1)
