"""Checking the options of a solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from selfcal import units
from selfcal.errors import UsageError
from selfcal.gains.intervals import Solint, parse_combine
from selfcal.gains.terms import Term
from selfcal.options.solving import Solving
from selfcal.phase.verdict import METHODS

_CHOICES = {
    "gaintype": ("G", "T"),
    "mode": ("phase", "amplitude", "both"),
    "method": tuple(METHODS),
    "baseline_weights": ("coherence", "published"),
    "ambiguous": ("keep", "flag", "drop"),
}
_CASA_MODES = {"p": "phase", "a": "amplitude", "ap": "both"}


@dataclass(frozen=True, kw_only=True)
class SolveOptions(Solving):
    """How to turn sums into gains."""

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            value = str(getattr(self, name)).lower()
            object.__setattr__(
                self, name, choose(_CASA_MODES.get(value, value), choices, f"--{name.replace('_', '-')}")
            )
        _ = self.interval, self.combined, self.closure_length
        if not self.minsnr >= 0:
            raise UsageError(f"--minsnr {self.minsnr} is not usable. Give 0, to flag nothing for weakness, or more.")
        if not 0 <= self.threshold < 1:
            raise UsageError(f"--threshold {self.threshold} is out of range. Give a share from 0 up to 1.")
        if self.amplitude_prior is not None and not self.amplitude_prior > 0:
            raise UsageError(f"--amplitude-prior {self.amplitude_prior} is not positive. Give a scatter such as 0.1.")
        if not isinstance(self.robust, bool | np.bool_) and (
            isinstance(self.robust, float) or self.robust not in (0, 1, None)
        ):
            raise UsageError(f"robust={self.robust} is not True or False. For the imaging weights, use briggs instead.")
        if self.closure_average is not None and self.mode != "phase":
            raise UsageError("--closure-average finds phases alone. Use it with --mode phase.")

    @property
    def interval(self) -> Solint:
        return self.solint if isinstance(self.solint, Solint) else Solint.parse(self.solint)

    @property
    def combined(self) -> frozenset[str]:
        return parse_combine(self.combine)

    @property
    def closure_length(self) -> str | float | None:
        """The length of a closure average: "scan", "inf", seconds, or None for no averaging."""
        if self.closure_average is None or str(self.closure_average) in ("scan", "inf"):
            return self.closure_average
        if not (seconds := units.quantity(self.closure_average, "time", "--closure-average")) > 0:
            raise UsageError(f"--closure-average {self.closure_average} is not positive. Give scan or a time.")
        return seconds

    @property
    def term(self) -> Term:
        return Term(self.mode, self.interval, self.gaintype, self.combined, even=False)

    def settings(self) -> dict[str, Any]:
        """Give the options as plain JSON values, which `SolveOptions` accepts again."""
        length = self.closure_length
        return vars(self) | {
            "solint": str(self.interval),
            "combine": sorted(self.combined),
            "refant": None if self.refant is None else units.as_text(self.refant),
            "closure_average": f"{length}s" if isinstance(length, float) else length,
        }


def choose(value: str, choices: Sequence[str], option: str) -> str:
    """Find `value` among `choices`, in any letter case."""
    for choice in choices:
        if choice.lower() == str(value).lower():
            return choice
    raise UsageError(f"{option} {value} is unknown. Choose from {', '.join(choices)}.")
