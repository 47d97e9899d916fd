"""The sources of a simulated sky."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from selfcal import units
from selfcal.errors import UsageError
from selfcal.sky.components import Components, Spectra

_ANGLES = ("east", "north", "major", "minor", "angle")


@dataclass(frozen=True)
class Source:
    """An unpolarised point or Gaussian.

    Angles are radians, text such as "20arcsec", or astropy quantities. The unit "beam" stands for the array's
    resolution, the wavelength over the longest baseline.

    Attributes
    ----------
    flux : float
        Jy at the centre of the band.
    east, north
        Offset from the phase centre.
    major, minor, angle
        Full widths at half maximum, and position angle east of north. `minor` defaults to `major`.
    spectral_index : float
        The flux goes as the frequency to this power.
    """

    flux: float
    east: Any = 0.0
    north: Any = 0.0
    major: Any = 0.0
    minor: Any = None
    angle: Any = 0.0
    spectral_index: float = 0.0


DEMO_SKY = (
    Source(1.0),
    Source(0.25, "7.3beam", "4.6beam", "5beam", "3beam", "55deg"),
    Source(0.1, "-16.4beam", "-9.7beam"),
    Source(0.03, "-11.2beam", "21.6beam"),
    Source(0.01, "19.5beam", "-17.8beam"),
)


def parse_source(text: str) -> Source:
    """Read ``FLUX[,EAST,NORTH[,MAJOR[,MINOR[,ANGLE[,INDEX]]]]]``, such as ``0.5,20arcsec,-1arcmin``."""
    flux, *rest = (word.strip() for word in text.split(","))
    try:
        angles = {name: word for name, word in zip(_ANGLES, rest, strict=False) if word}
        (index,) = rest[len(_ANGLES) :] or ["0"]
        parts = units.split(flux)
        jansky = units.quantity(flux, "flux", "the source flux") if parts and parts[1] else float(flux)
        return Source(jansky, spectral_index=float(index), **angles)
    except ValueError as error:
        raise UsageError(
            f"Cannot read the source {text}. Give FLUX,EAST,NORTH,MAJOR,MINOR,ANGLE,INDEX or the start of that, "
            "as in 0.5,20arcsec,-1arcmin."
        ) from error


def in_radians(source: Source, beam: float) -> Source:
    """Convert every angle of a source, given the resolution in radians."""
    source = replace(source, minor=source.major if source.minor is None else source.minor)
    angles: dict[str, Any] = {name: _radians(getattr(source, name), beam, name) for name in _ANGLES}
    if not all(map(math.isfinite, (source.flux, source.spectral_index, *angles.values()))):
        raise UsageError(f"{source} has a value that is not finite. Give numbers.")
    return replace(source, **angles)


def _radians(value: Any, beam: float, name: str) -> float:
    if isinstance(value, Real):
        return float(value)
    parts = units.split(value) if isinstance(value, str) else None
    if parts and (parts[1] in ("beam", "beams") or parts[0] == 0):
        return parts[0] * beam
    return units.quantity(value, "angle", f"the source's {name}")


def as_components(sources: Sequence[Source], frequency: float) -> Components:
    """Gather sources whose angles are radians and whose fluxes hold at `frequency`, in Hz."""
    rows = [(one.flux, *(getattr(one, name) for name in _ANGLES), one.spectral_index) for one in sources]
    table = np.array(rows, dtype=float).reshape(-1, 7)
    spectra = Spectra(np.full(len(table), frequency), table[:, 6:], np.ones(len(table), dtype=bool))
    return Components(table[:, 0], table[:, 1:3], table[:, 3:6], spectra)
