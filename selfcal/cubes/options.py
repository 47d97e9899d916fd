"""Checking the options of cubes."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

from selfcal import units
from selfcal.errors import UsageError
from selfcal.gains.options import choose
from selfcal.options.cubes import Cubes, CubesAlone
from selfcal.options.declaring import declared, first_given
from selfcal.workspace.workspace import MEMORY_BYTES


@dataclass(frozen=True, kw_only=True)
class CubeOptions(Cubes):
    def __post_init__(self) -> None:
        frame = choose(self.cube_frame, ("auto", "lsrk", "bary", "topo"), "--cube-frame")
        object.__setattr__(self, "cube_frame", frame)
        if not (isinstance(self.cube_bin, Integral) and self.cube_bin >= 1):
            raise UsageError(f"--cube-bin {self.cube_bin} is not usable. Give a whole number of channels, from 1.")
        if not all(each > 0 for each in self.rest_frequencies):
            raise UsageError(f"--rest-frequency {self.rest_frequency} is not positive. Write it like 1420.406MHz.")
        if not self.cube:
            refuse_without_cube(self)

    @property
    def rest_frequencies(self) -> list[float]:
        """In Hz."""
        words = [] if self.rest_frequency is None else units.as_text(self.rest_frequency).split(",")
        return [units.quantity(word, "frequency", "--rest-frequency") for word in words]


@dataclass(frozen=True, kw_only=True)
class AloneOptions(CubesAlone):
    def __post_init__(self) -> None:
        if not self.memory_bytes > 0:
            raise UsageError(f"--memory {self.memory} is not positive. Give a size such as 500MB or 8GB.")

    @property
    def memory_bytes(self) -> float:
        return MEMORY_BYTES if self.memory is None else units.quantity(self.memory, "bytes", "--memory")


def refuse_without_cube(options: Cubes | CubesAlone) -> None:
    if flag := first_given(options, set(declared(type(options))) - {"cube"}):
        raise UsageError(f"{flag} is for a cube. Add --cube, or leave it out.")
