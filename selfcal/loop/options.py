"""Checking the overrides of the loop's decisions, one by one and against each other."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

from selfcal import units
from selfcal.errors import UsageError
from selfcal.gains.correction import Calibration
from selfcal.gains.intervals import Solint, parse_combine
from selfcal.gains.options import SolveOptions, choose
from selfcal.gains.table import Gains
from selfcal.loop.policy import POLICY
from selfcal.options.declaring import declared
from selfcal.options.loop import MAX_ROUNDS, Looping
from selfcal.options.solving import Solver
from selfcal.visibilities import Metadata

PEELED_COLUMN = "PEELED_DATA"
_ACROSS = ("constant", "delay", "tec", "delay+tec", "free")
PHASE_TERMS = (*_ACROSS, "pure-delay", "pure-tec", *(f"{kind}+rate" for kind in _ACROSS))
_BETWEEN_STEPS = re.compile(r"[;\s]+|,(?!\s*[\d.]+\s*(?:ch|[kmg]?hz))", re.IGNORECASE)


@dataclass(frozen=True)
class Step:
    """What one round may solve for. None leaves a choice to the loop; `solint` is the amplitudes' if they are on.

    `free` allows free phases across the band where a slope would do. They could take up a poor model's errors.
    """

    amplitudes: bool
    solint: Solint | None
    gaintype: str | None
    free: bool = True


class _Solver(SolveOptions):
    plain_mean = False  # one bad station must not set every flux


@dataclass(frozen=True, kw_only=True)
class LoopOptions(Looping):
    """None, or "auto", leaves a decision to the loop."""

    def __post_init__(self) -> None:
        for name in ("solint", "amplitude_solint", "gaintype", "combine", "phase_terms", "depth", "uvcut", "memory"):
            if isinstance(value := getattr(self, name), str) and value.strip().lower() == "auto":
                object.__setattr__(self, name, None)
        choices = {
            "accept": ("tested", "always"),
            "failed": ("flag", "pass"),
            "gaintype": ("G", "T"),
            "variability": ("auto", "keep", "absorb"),
        }
        for name, allowed in choices.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, choose(getattr(self, name), allowed, f"--{name}"))
        if self.phase_terms is not None:
            object.__setattr__(self, "phase_terms", choose(self.phase_terms, PHASE_TERMS, "--phase-terms"))
        mode = "auto" if str(self.mode).lower() == "auto" else SolveOptions(mode=self.mode).mode
        object.__setattr__(self, "mode", mode)
        for name, value in (("rounds", self.rounds), ("average", 1 if self.average is None else self.average)):
            if not isinstance(value, Integral) or value < 1:
                raise UsageError(f"--{name} {value} is not usable. Give a whole number, 1 or more.")
        if not isinstance(self.peel, Integral) or self.peel < 0:
            raise UsageError(f"--peel {self.peel} is not usable. Give a whole number, or 0 for no peeling.")
        _ = self.solver, self.combined, self.steps, self.depths, self.memory_bytes, self.shortest
        _ = self.extent_radians, self.flux_jansky
        if self.error_floor is not None and not 0 <= self.error_floor < 1:
            raise UsageError(f"--error-floor {self.error_floor} is out of range. Give a share such as 0.02.")
        if contradiction := next(self._contradictions(), None):
            raise UsageError(contradiction)

    def _contradictions(self) -> Iterator[str]:
        if self.width != Solint("int") and "spw" in (self.combined or ()):
            yield "--combine spw makes one solution for all frequencies. Drop it, or the width in --solint."
        if self.subtract_peeled and not self.peel:
            yield "--subtract-peeled needs peeling, which --peel 0 rules out. Drop one of them."
        if self.subtract_peeled and str(self.out_column).upper() == PEELED_COLUMN:
            yield f"--subtract-peeled writes {PEELED_COLUMN} itself. Choose another --out-column."
        if self.phase_terms and self.width != Solint("int"):
            yield "A width in --solint already says how the phases vary. Drop it, or --phase-terms."
        if self.phase_terms and self.mode == "amplitude":
            yield "--phase-terms is for phases, which --mode amplitude rules out. Drop one of them."
        if self.width.channels and self.width.channels % (self.average or 1):
            yield f"--average {self.average} does not divide solutions of {self.width.channels} channels. Drop it."
        scheduled = {step.amplitudes for step in self.steps}
        of_amplitudes = {"--amplitude-solint": self.amplitude_solint, "--amplitude-prior": self.amplitude_prior}
        for flag in (flag for flag, value in of_amplitudes.items() if value is not None):
            if self.mode == "phase":
                yield f"{flag} is for amplitudes, which --mode phase rules out. Drop one of them."
            if scheduled == {False}:
                yield f"{flag} is for amplitudes, and --schedule has none. Add a round such as scan:both."
        if self.variability == "keep" and not self.normalise:
            yield "--no-normalise gives the data the model's flux, which --variability keep forbids. Drop one of them."
        if self.mode == "amplitude" and self.solint is not None:
            yield "--solint is for phases, which --mode amplitude rules out. Use --amplitude-solint."
        ruled_out = {"phase": True in scheduled, "amplitude": False in scheduled, "both": scheduled == {False}}
        if ruled_out.get(self.mode):
            yield f"--mode {self.mode} contradicts the rounds in --schedule. Drop --mode."
        if self.rounds != MAX_ROUNDS and len(self.steps) > self.rounds:
            yield f"--schedule has more rounds than --rounds {self.rounds}. Drop --rounds."
        for step in self.steps:
            if (given := self.step(amplitudes=step.amplitudes).solint) and given != step.solint:
                flag = "--amplitude-solint" if step.amplitudes else "--solint"
                yield f"{flag} {given} contradicts {step.solint} in --schedule. Drop one of them."
            if self.gaintype and step.gaintype != self.gaintype:
                yield f"--gaintype {self.gaintype} contradicts {step.gaintype} in --schedule. Drop one of them."

    def calibration(self, gains: Gains, metadata: Metadata) -> Calibration:
        """Give what applies some gains, and treats the data of those that failed as asked."""
        return Calibration([gains], metadata, flag_failed=self.failed == "flag")

    @cached_property
    def solver(self) -> SolveOptions:
        """How each term is solved."""
        shared = {name: getattr(self, name) for name in declared(Solver)}
        shared["amplitude_prior"] = POLICY.amplitude_prior if self.amplitude_prior is None else self.amplitude_prior
        return _Solver(threshold=self.baseline_threshold, **shared)

    @cached_property
    def combined(self) -> frozenset[str] | None:
        if self.combine is None:
            return None
        return frozenset() if units.as_text(self.combine).lower() == "none" else parse_combine(self.combine)

    @property
    def extent_radians(self) -> float | None:
        return _positive(self.extent, "angle", "--extent")

    @property
    def flux_jansky(self) -> float | None:
        return _positive(self.flux, "flux", "--flux")

    @property
    def asks_for_amplitudes(self) -> bool:
        return self.mode in ("both", "amplitude") or self.amplitude_solint is not None

    @property
    def leaves_the_gains_free(self) -> bool:
        """Whether the user has asked for no form of the gains."""
        given = self.solint, self.amplitude_solint, self.gaintype, self.combine, self.phase_terms, self.amplitude_prior
        return all(each is None for each in given)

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
    def shortest(self) -> float | None:
        """The user's uv cut in metres, 0 for none."""
        if self.uvcut is None:
            return None
        return 0.0 if str(self.uvcut).strip().lower() == "none" else units.quantity(self.uvcut, "length", "--uvcut")

    @cached_property
    def memory_bytes(self) -> float | None:
        if self.memory is None:
            return None
        parts = units.split(str(self.memory))
        if not parts or not (size := units.factor(parts[1], "bytes")) or parts[0] <= 0:
            raise UsageError(f"Cannot read --memory {self.memory}. Give a size such as 500MB or 8GB.")
        return parts[0] * size

    def _read_step(self, word: str) -> Step:
        solint, mode, gaintype, *rest = (*(part.strip() for part in word.split(":")), "", "")
        if any(rest):
            raise UsageError(f"Cannot read {word} in --schedule. Write each round as SOLINT[:MODE[:G|T]].")
        amplitudes = SolveOptions(mode=mode or "phase").mode != "phase"
        return Step(
            amplitudes,
            self.step(amplitudes=amplitudes).solint if solint.lower() == "auto" else Solint.parse(solint),
            choose(gaintype, ("G", "T"), "--gaintype") if gaintype else self.gaintype,
        )


def _positive(value: object, kind: str, flag: str) -> float | None:
    if value is None:
        return None
    if not 0 < (size := units.quantity(value, kind, flag)) < math.inf:
        raise UsageError(f"{flag} {value} is not positive. Give the source's, or leave it out.")
    return size
