"""The causes and remedies that still hold once the loop has tried all that its options allow."""

from __future__ import annotations

from dataclasses import replace

from selfcal.loop.options import LoopOptions
from selfcal.options.declaring import first_given
from selfcal.quality.limits import Limit

_OF_GAINS = {
    "phases": ("schedule", "solint", "combine", "gaintype"),
    "delays": ("schedule", "phase_terms", "solint", "combine"),
    "amplitudes": ("schedule", "amplitude_solint", "amplitude_prior", "combine", "gaintype"),
}
"""The options that can keep each kind of error out of the gains."""
_BY_HAND = "Screening has left them, as too few to matter or too many to be faults. Find them in the report."


def advised(options: LoopOptions, rounds: int, limit: Limit) -> Limit | None:
    """Give a limit with a remedy that would change something, after so many rounds.

    None for an error of the gains that nothing kept the loop from solving: held-back baselines have then rejected it.
    """
    remedy = _of_gains(limit.cause, options, rounds) if limit.cause in _OF_GAINS else _of_others(limit, options)
    return replace(limit, remedy=remedy) if remedy else None


def _of_gains(cause: str, options: LoopOptions, rounds: int) -> str:
    if options.mode == ("phase" if cause == "amplitudes" else "amplitude"):
        return f"Leave out --mode {options.mode}."
    if option := first_given(options, _OF_GAINS[cause]):
        return f"Leave out {option}, or let it allow for them."
    return "Allow more --rounds." if rounds >= options.rounds else ""


def _of_others(limit: Limit, options: LoopOptions) -> str:
    match limit.cause:
        case "outliers" | "dead antennas" | "bad baselines" if not first_given(options, ("autoflag",)):
            return _BY_HAND
        case "weights" if options.reweight:
            return "Leave those data out, or correct their weights."
        case "sets that disagree" if options.mode == "phase":
            return "Leave out --mode phase, so that their fluxes are aligned."
        case "flagged data" if options.minsnr:
            return "Try a longer --solint or a lower --minsnr, or --failed pass."
    return limit.remedy
