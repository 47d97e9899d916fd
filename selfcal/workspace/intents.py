"""Which scan intents are selected. By default, all that look at the source."""

import re
from fnmatch import fnmatchcase
from functools import lru_cache

import numpy as np

_ELSEWHERE = re.compile(
    r"CALIBRATE_(ATMOSPHERE|POINTING|FOCUS\w*|SIDEBAND_RATIO)|SYSTEM_CONFIGURATION|[#.](OFF_SOURCE|AMBIENT|HOT)"
)
"""The antennas look at blank sky or a load, are pointed or focused off the source, or are still being set up."""
_ALONGSIDE = "CALIBRATE_WVR"
"""The radiometers run through every scan, so this intent tells nothing of the main beam."""


@lru_cache(maxsize=64)
def selected_states(intents: tuple[str, ...], patterns: tuple[str, ...] = ()) -> np.ndarray:
    """Mark the selected rows of STATE, from its OBS_MODE. A last entry serves the data that have no state."""
    return np.array([_matches(text, patterns) if patterns else not _off_source(text) for text in (*intents, "")])


def _matches(text: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatchcase(text.upper(), f"*{pattern.upper()}*") for pattern in patterns)


def _off_source(text: str) -> bool:
    intents = [each for each in text.upper().replace(" ", "").split(",") if each]
    telling = [each for each in intents if not each.startswith(_ALONGSIDE)] or intents
    return bool(telling) and all(map(_ELSEWHERE.search, telling))
