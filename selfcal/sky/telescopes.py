"""The primary beams that observatories have published, and which of them a dish has."""

from __future__ import annotations

import math
from dataclasses import dataclass

from selfcal.sky.beams import Airy, CosineCubed, CosineTaper, MeerKAT, Pattern, Polynomial, airy
from selfcal.visibilities import SPEED_OF_LIGHT

_YEAR_2010, _YEAR_2016 = 55_197 * 86_400.0, 57_388 * 86_400.0
_AIPS_UNITS = (1e-3, 1e-7, 1e-10, 1e-13)
_DIAMETER_TOLERANCE = 0.6  # metres
_FEWEST_WAVELENGTHS = 3.0  # across a dish: under this, its size does not tell its beam
_ARRAYS_OF_DIPOLES: tuple[str, ...] = ("LOFAR", "AARTFAAC", "NENUFAR", "MWA", "LWA", "OVRO-LWA", "OVRO_MMA", "PAPER")
_ARRAYS_OF_DIPOLES += ("SKA-LOW", "SKA1-LOW")

# R. Perley, Jansky Very Large Array Primary Beam Characteristics, EVLA Memo 195 (2016), as CASA tabulates it.
# Rows that interpolation between their neighbours gives are left out.
_EVLA_BANDS = (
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
_EVLA = Polynomial("the VLA's polynomials (EVLA Memo 195)", _EVLA_BANDS, (1e-3, 1e-7, 1e-10, 1e-14))

# The feeds from before the upgrade: the table of AIPS's PBCOR, as Obit's ObitPBUtil.c lists it.
_OLD_VLA_BANDS = (
    ((73.8, -0.897, 2.71, -0.242),),
    ((327.5, -0.935, 3.23, -0.378),),
    ((1465, -1.343, 6.579, -1.186),),
    ((4885, -1.372, 6.940, -1.309),),
    ((8435, -1.306, 6.253, -1.100),),
    ((14965, -1.305, 6.155, -1.030),),
    ((22485, -1.417, 7.332, -1.352),),
    ((43315, -1.321, 6.185, -0.983),),
)
_OLD_VLA = Polynomial("the polynomials of the VLA before 2010 (AIPS)", _OLD_VLA_BANDS, _AIPS_UNITS[:3])

# Bands 2 to 5, from NCRA's Upgraded GMRT: (Updated) primary-beam shape parameters (2022), as EveryBeam has them.
# Each band has a row at both edges, so that the nearest band is the one that holds the frequency.
_UGMRT_BANDS = tuple(
    ((low, *terms), (high, *terms))
    for low, high, *terms in (
        (125, 250, -3.089, 39.314, -23.011, 5.037),
        (250, 500, -2.939, 33.312, -16.659, 3.066),
        (550, 850, -3.263, 42.618, -25.580, 5.823),
        (1050, 1450, -2.614, 27.594, -13.268, 2.395),
    )
)
_UGMRT = Polynomial("the upgraded GMRT's polynomials (NCRA, 2022)", _UGMRT_BANDS, _AIPS_UNITS)

# The narrow-band feeds: the table of the GMRT User's Manual, as public CASA scripts (pbcorrGMRT) quote it.
_OLD_GMRT_BANDS = (
    ((153, -4.04, 76.2, -68.8, 22.03),),
    ((235, -3.366, 46.159, -29.963, 7.529),),
    ((325, -3.397, 47.192, -30.931, 7.803),),
    ((610, -3.486, 47.749, -35.203, 10.399),),
    ((1280, -2.27961, 21.4611, -9.7929, 1.80153),),
)
_OLD_GMRT = Polynomial("the polynomials of the GMRT before 2016 (NCRA)", _OLD_GMRT_BANDS, _AIPS_UNITS)

# From CASA's PBMath.cc: 16 cm, 4 cm, 15 and 7 mm, and 3 mm. MIRIAD's pb.for has the same from 4 cm on.
_ATCA_BANDS = (
    (
        (1332, 1.06274, 1.32342, -0.872013, 1.08020),
        (1588, 0.980817, 1.17898, -0.783160, 0.866199),
        (1844, 0.953553, 0.933233, -0.426759, 0.563667),
        (2100, 0.978268, 0.663231, 0.0418235, 0.262297),
        (2356, 1.02424, 0.612726, 0.225733, 0.204834),
        (2612, 1.05818, 0.537473, 0.422386, 0.117530),
        (2868, 1.10650, 0.511574, 0.589732, 0.0813628),
    ),
    ((4800, 1.08, 1.31, -1.17, 1.07), (8640, 1.04, 0.836, -0.468, 0.550)),
    ((16_000, 0.9832, 1.081, -0.4676, 0.665), (50_000, 0.9832, 1.081, -0.4676, 0.665)),
    ((90_000, 1.271, -0.304, 1.410, 0),),
)
_ATCA = Polynomial("ATCA's polynomials (CASA)", _ATCA_BANDS, (1e-3, 1e-6, 1e-9, 1e-12), reciprocal=True, reach=53.0)

# SARAO's holography: the means of the four widths of MKAT-AA-S-JIM-2020, a model in katbeam's repository that its
# release lacks.
_MEERKAT_S_WIDTHS = (
    (1750, 54.76), (1800, 53.68), (1900, 50.99), (2000, 48.63), (2100, 46.47), (2200, 44.15), (2300, 42.66),
    (2400, 41.05), (2500, 39.48), (2600, 37.91), (2700, 36.24), (2800, 34.78), (2900, 33.54), (3000, 32.21),
    (3050, 32.63), (3100, 31.29), (3150, 30.10), (3200, 30.41), (3250, 30.93), (3300, 28.27), (3350, 28.48),
    (3400, 29.75), (3450, 27.16),
)  # fmt: skip
_MEERKAT_S = CosineTaper("MeerKAT's S-band model (katbeam)", _MEERKAT_S_WIDTHS)

# From CASA's PBMath.cc, as are ALMA's apertures.
_WSRT = CosineCubed("the WSRT's cosine to the sixth (CASA)", 0.01891)
_WSRT_LOW = CosineCubed(_WSRT.name, 0.01830)
_ALMA_12M = Airy(10.7, 0.75, "ALMA's blocked Airy pattern for 12 m dishes")
_ALMA_7M = Airy(6.25, 0.75, "ALMA's blocked Airy pattern for 7 m dishes")


@dataclass(frozen=True)
class _Model:
    """A pattern, and the dishes that it describes: their telescope's names, metres, MHz and last time."""

    pattern: Pattern
    telescopes: tuple[str, ...]
    diameter: float
    lowest: float = 0.0
    highest: float = math.inf
    until: float = math.inf


_MODELS = (  # the first that fits is taken
    _Model(_ALMA_12M, ("ALMA", "OSF"), 12),
    _Model(_ALMA_7M, ("ALMA", "OSF", "ACA"), 7),
    _Model(_ALMA_12M, ("ACA",), 12),
    _Model(_OLD_VLA, ("VLA",), 25, 60, 51_000, until=_YEAR_2010),
    _Model(_EVLA, ("VLA", "EVLA", "JVLA"), 25, 200, 51_000),
    _Model(_OLD_GMRT, ("GMRT",), 45, 110, 1550, until=_YEAR_2016),
    _Model(_UGMRT, ("GMRT", "UGMRT"), 45, 110, 1550),
    _Model(_ATCA, ("ATCA",), 22, 1000, 120_000),
    _Model(MeerKAT("UHF"), ("MEERKAT",), 13.7, 500, 900),
    _Model(MeerKAT("L"), ("MEERKAT",), 13.7, 900, 1730),
    _Model(_MEERKAT_S, ("MEERKAT",), 13.7, 1730, 3600),
    _Model(_WSRT_LOW, ("WSRT",), 25, 250, 800),
    _Model(_WSRT, ("WSRT",), 25, 800, 9000),
)


def published(telescope: str, diameter: float, frequency: float, time: float | None = None) -> Pattern | None:
    """Give the observatory's model of a dish, or None if there is none.

    `diameter` is 0 if the file does not state it. `time` is in MJD seconds, and by default today's feeds are meant.
    """
    for model in _MODELS:
        if (
            telescope.strip().upper() in model.telescopes
            and (not diameter > 0 or abs(diameter - model.diameter) < _DIAMETER_TOLERANCE)
            and model.lowest <= frequency / 1e6 < model.highest
            and (math.inf if time is None else time) <= model.until
        ):
            return model.pattern
    return None


def diameter(telescope: str) -> float:
    """Give the metres across a telescope's usual dish, or 0 if it is unknown."""
    return next((model.diameter for model in _MODELS if telescope.strip().upper() in model.telescopes), 0.0)


def estimated(telescope: str, diameter: float, frequency: float) -> Pattern | None:
    """Guess a pattern from the diameter alone, or give None for what is no dish. Real widths differ by up to 25%."""
    if telescope.strip().upper().startswith(_ARRAYS_OF_DIPOLES):  # their beams change with elevation
        return None
    return airy(diameter) if diameter * frequency > _FEWEST_WAVELENGTHS * SPEED_OF_LIGHT else None
