"""Checking the options of polarisation."""

from __future__ import annotations

from dataclasses import dataclass

from selfcal import units
from selfcal.errors import UsageError
from selfcal.gains.options import choose
from selfcal.options.images import KnownAngle


@dataclass(frozen=True, kw_only=True)
class StokesOptions(KnownAngle):
    def __post_init__(self) -> None:
        object.__setattr__(self, "stokes", choose(self.stokes, ("I", "IQUV"), "--stokes"))
        if self.angle is not None and not self.is_wanted:
            raise UsageError("--evpa is for polarisation. Add --stokes IQUV.")

    @property
    def is_wanted(self) -> bool:
        return self.stokes != "I"

    @property
    def angle(self) -> float | None:
        """`evpa` in radians."""
        return None if self.evpa is None else units.quantity(self.evpa, "angle", "--evpa")
