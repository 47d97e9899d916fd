"""Checking the options of a solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from selfcal import units
from selfcal.errors import UsageError
from selfcal.gains.intervals import Solint, parse_combine
from selfcal.gains.terms import Chain, Term
from selfcal.options.solving import Solving
from selfcal.phase.verdict import METHODS

_CHOICES = {
    "mode": ("phase", "amplitude", "both"),
    "method": tuple(METHODS),
    "baseline_weights": ("coherence", "published"),
    "ambiguous": ("keep", "flag", "drop"),
}
_SLOPES = {"K": "delay", "TEC": "tec", "rate": "rate"}
_CASA_MODES = {"p": "phase", "a": "amplitude", "ap": "both"}


@dataclass(frozen=True, kw_only=True)
class SolveOptions(Solving):
    """How to turn sums into gains."""

    plain_mean: ClassVar[bool] = True
    """Whether `normalise` counts the antennas that stray from the others."""

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            value = str(getattr(self, name)).lower()
            object.__setattr__(
                self, name, choose(_CASA_MODES.get(value, value), choices, f"--{name.replace('_', '-')}")
            )
        named = {
            choose(word.strip(), ("G", "T", *_SLOPES, "D"), "--gaintype") for word in str(self.gaintype).split("+")
        }
        object.__setattr__(self, "gaintype", "+".join(word for word in (*_SLOPES, "G", "T", "D") if word in named))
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
        if "D" in named and len(named) > 1:
            raise UsageError(f"--gaintype {self.gaintype} joins leakages to gains. Solve those first, for --gaintable.")
        if {"G", "T"} <= named:
            raise UsageError(f"--gaintype {self.gaintype} has both G and T. Drop one.")
        if self.slopes:
            self._check_slopes()

    def _check_slopes(self) -> None:
        asked = f"--gaintype {self.gaintype}"
        if self.interval.channels or self.interval.hertz:
            raise UsageError(f"{asked} is fitted across whole windows. Drop the width in --solint.")
        if self.mode == "amplitude" or (self.mode == "both" and self.gaintype == "K"):
            raise UsageError(
                f"{asked} does not go with --mode {self.mode}. For amplitudes too, give K+G and --mode both."
            )
        if "rate" in self.slopes and self.interval.time == "int":
            raise UsageError(f"{asked} needs several integrations in an interval. Give --solint scan, or a time.")

    @property
    def slopes(self) -> str:
        """The kind of the term of delays, TECs and rates; empty if there is none."""
        return "+".join(name for word, name in _SLOPES.items() if word in self.gaintype.split("+"))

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
        hands = "T" if "T" in self.gaintype.split("+") else "G"
        return Term(self.mode, self.interval, hands, self.combined, even=False)

    @property
    def chain(self) -> Chain:
        return Chain((replace(self.term, kind=self.slopes), self.term) if self.slopes else (self.term,))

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
