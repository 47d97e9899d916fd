"""What a step of the loop has to tell the user."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Remarks:
    """Each choice is a name, a value and a reason. Both kinds go into summary.json and the report."""

    choices: tuple[tuple[str, str, str], ...] = ()
    warnings: tuple[str, ...] = ()

    def __add__(self, other: Remarks) -> Remarks:
        return Remarks(self.choices + other.choices, self.warnings + other.warnings)
