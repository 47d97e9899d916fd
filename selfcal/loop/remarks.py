"""What a step of the loop has to tell the user."""

from __future__ import annotations

from dataclasses import dataclass

from imaging.grid import format_angle


@dataclass(frozen=True)
class Remarks:
    """Each choice is a name, a value and a reason. Both kinds go into summary.json and the report."""

    choices: tuple[tuple[str, str, str], ...] = ()
    warnings: tuple[str, ...] = ()

    def __add__(self, other: Remarks) -> Remarks:
        return Remarks(self.choices + other.choices, self.warnings + other.warnings)


def offset_in_words(east: float, north: float) -> str:
    across, up = "east" if east >= 0 else "west", "north" if north >= 0 else "south"
    return f"{format_angle(abs(east))} {across} and {format_angle(abs(north))} {up}"
