"""The overrides of the loop's decisions, declared and checked once."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

from selfcal import units
from selfcal.errors import UsageError
from selfcal.gains.intervals import Solint, parse_combine
from selfcal.gains.options import SolveOptions, choose

MAX_ROUNDS = 40
_BYTES = {"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12, "kib": 2**10, "mib": 2**20, "gib": 2**30, "tib": 2**40}
_BETWEEN_STEPS = re.compile(r"[;\s]+|,(?!\s*[\d.]+\s*(?:ch|[kmg]?hz))", re.IGNORECASE)


@dataclass(frozen=True)
class Step:
    """What one round may solve for. None leaves a choice to the loop; `solint` is the amplitudes' if they are on."""

    amplitudes: bool
    solint: Solint | None
    gaintype: str | None


@dataclass(frozen=True, kw_only=True)
class LoopOptions:
    """None, or "auto", leaves a decision to the loop. `selfcal.run` describes each field."""

    solint: Any = None
    amplitude_solint: Any = None
    gaintype: str | None = None
    combine: str | Sequence[str] | None = None
    mode: str = "auto"
    schedule: str | Sequence[str] | None = None
    rounds: int = MAX_ROUNDS
    depth: Any = None
    accept: str = "tested"
    method: str = "certified"
    refant: Any = None
    minsnr: float = 0.0
    failed: str = "flag"
    ambiguous: str = "keep"
    robust: bool = False
    average: int | None = None
    memory: Any = "2GB"

    def __post_init__(self) -> None:
        for name in ("solint", "amplitude_solint", "gaintype", "combine", "depth"):
            if isinstance(value := getattr(self, name), str) and value.strip().lower() == "auto":
                object.__setattr__(self, name, None)
        choices = {"accept": ("tested", "always"), "failed": ("flag", "pass"), "gaintype": ("G", "T")}
        for name, allowed in choices.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, choose(getattr(self, name), allowed, f"--{name}"))
        if str(self.mode).lower() != "auto":
            object.__setattr__(self, "mode", "both" if _has_amplitudes(self.mode) else "phase")
        else:
            object.__setattr__(self, "mode", "auto")
        for name, value in (("rounds", self.rounds), ("average", 1 if self.average is None else self.average)):
            if not isinstance(value, Integral) or value < 1:
                raise UsageError(f"--{name} {value} is not usable. Give a whole number, 1 or more.")
        _ = self.solver, self.combined, self.steps, self.depths, self.memory_bytes
        if self.width != Solint("int") and "spw" in (self.combined or ()):
            raise UsageError("--combine spw makes one solution for all frequencies. Drop it, or the width in --solint.")

    @cached_property
    def solver(self) -> SolveOptions:
        """How the phases of an interval are solved."""
        names = ("method", "refant", "minsnr", "ambiguous", "robust")
        return SolveOptions(**{name: getattr(self, name) for name in names})

    @cached_property
    def combined(self) -> frozenset[str] | None:
        if self.combine is None:
            return None
        return frozenset() if units.as_text(self.combine).lower() == "none" else parse_combine(self.combine)

    @property
    def asks_for_amplitudes(self) -> bool:
        return self.mode == "both" or self.amplitude_solint is not None

    def step(self, *, amplitudes: bool) -> Step:
        """Give the limits on a round that is not scheduled."""
        solint = self.amplitude_solint if amplitudes else self.solint
        return Step(amplitudes, None if solint is None else Solint.parse(solint), self.gaintype)

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        """The explicit schedule, if there is one."""
        if self.schedule is None:
            return ()
        words = _BETWEEN_STEPS.split(self.schedule) if isinstance(self.schedule, str) else map(str, self.schedule)
        steps = tuple(self._read_step(word) for word in words if word.strip())
        if not steps:
            raise UsageError("--schedule is empty. Write it like scan,2min,int,scan:both.")
        return steps

    @cached_property
    def width(self) -> Solint:
        """The finest solution that any round may ask for: one integration, by the width in frequency if any."""
        steps = (*self.steps, self.step(amplitudes=False), self.step(amplitudes=True))
        widths = {(step.solint.channels, step.solint.hertz) for step in steps if step.solint} - {(None, None)}
        if len(widths) > 1:
            raise UsageError("The solution intervals have different widths in frequency. Give one width for all.")
        return Solint("int", *next(iter(widths), ()))

    @cached_property
    def depths(self) -> tuple[float, ...]:
        if self.depth is None:
            return ()
        try:
            shares = tuple(float(word) for word in units.as_text(self.depth).split(","))
        except ValueError:
            shares = ()
        if not shares or not all(0 <= share < 1 for share in shares):
            raise UsageError(f"Cannot read --depth {self.depth}. Give shares of the peak, as in 0.3,0.1,0.01.")
        return shares

    @cached_property
    def memory_bytes(self) -> float:
        parts = units.split(str(self.memory))
        if not parts or parts[1] not in _BYTES or parts[0] <= 0:
            raise UsageError(f"Cannot read --memory {self.memory}. Give a size such as 500MB or 8GB.")
        return parts[0] * _BYTES[parts[1]]

    def settings(self) -> dict[str, Any]:
        """Give the options as plain JSON values."""
        values = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return {
            name: value if value is None or isinstance(value, int | float) else units.as_text(value)
            for name, value in values.items()
        }

    def _read_step(self, word: str) -> Step:
        solint, mode, gaintype, *rest = (*(part.strip() for part in word.split(":")), "", "")
        if any(rest):
            raise UsageError(f"Cannot read {word} in --schedule. Write each round as SOLINT[:MODE[:G|T]].")
        return Step(
            _has_amplitudes(mode or "phase"),
            None if solint.lower() == "auto" else Solint.parse(solint),
            choose(gaintype, ("G", "T"), "--gaintype") if gaintype else self.gaintype,
        )


def _has_amplitudes(mode: str) -> bool:
    """The loop never solves amplitudes without phases, so "amplitude" and "both" mean the same."""
    return SolveOptions(mode=mode).mode != "phase"
