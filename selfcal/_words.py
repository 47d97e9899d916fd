"""Phrases for messages."""

import math
from collections.abc import Iterable

ASKED = "as asked"
"""The reason for a choice that the user made."""


def listed(names: Iterable[str], limit: int = 8) -> str:
    """Join some names, cutting a long list short."""
    names = list(names)
    return ", ".join(names[:limit]) + (f" and {len(names) - limit} more" if len(names) > limit else "")


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def bytes_in_words(size: float, digits: int = 2) -> str:
    """Round up to so many digits, so that the figure can be given back as a limit."""
    unit, name = next((each for each in ((1e9, "GB"), (1e6, "MB")) if size >= each[0]), (1e3, "kB"))
    step = 10 ** (math.floor(math.log10(max(size, 1) / unit)) + 1 - digits)
    return f"{math.ceil(size / unit / step - 1e-9) * step:.12g} {name}"
