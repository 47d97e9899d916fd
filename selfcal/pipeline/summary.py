"""What happened to one field, in words and as plain JSON values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from selfcal._words import ASKED, bytes_in_words, counted, listed
from selfcal.gains.slopes.tables import interval_table, wrap_margins
from selfcal.gains.solution import GainSolution
from selfcal.gains.table import Gains
from selfcal.loop.modelling import dynamic_range
from selfcal.loop.peeling.telling import summarised
from selfcal.loop.policy import POLICY
from selfcal.loop.start import POINT
from selfcal.loop.target import Outcome, Plan
from selfcal.pipeline.slopes import slope_choices
from selfcal.quality import screening
from selfcal.synthesis.choices import of_grid, of_model

FORMAT_VERSION = 1

_COUNTS = ("solutions", "certified", "ambiguous", "unproven", "unsolved", "dropped")
_PREDICTED = "it predicted the held-back baselines best"
_SOLVES = {"phase": ("phase",), "amplitude": ("amplitude",), "both": ("phase", "amplitude")}


def phase_table(outcome: Outcome) -> Gains | None:
    """Give the phases and their slopes, one solution for each interval, with the solver's verdicts."""
    return interval_table(outcome.solution, outcome.gains.metadata, {}) if outcome.solution.phases else None


def describe(outcome: Outcome, plan: Plan) -> dict[str, Any]:
    """Give the field's part of summary.json."""
    phases, counts = phase_table(outcome), outcome.target.census.counts
    verdicts = phases.summary() if phases else {}
    lost, weak, errors = losses(outcome)[0], weak_antennas(outcome), gain_errors(outcome)
    return {
        "field": outcome.target.imager.field.name,
        **outcome.assessment.summary(),
        "improved": outcome.improved,
        "outcome": sentence(outcome),
        "stop": outcome.state.stop,
        "before": outcome.before.summary(),
        "after": outcome.after.summary(),
        "rounds": list(outcome.state.records),
        "choices": [
            dict(zip(("name", "value", "reason"), each, strict=True))
            for each in {each[0]: each for each in (*choices(outcome, plan), *outcome.remarks.choices)}.values()
        ],
        **{name: verdicts.get(name, 0) for name in _COUNTS},
        "unusable_fraction": 1 - counts["usable"] / counts["samples"],
        "screened_fraction": float(sum(outcome.target.imager.workspace.screen.shares.values())),
        "failed_fraction": lost,
        "data_passes": vars(outcome.target.imager.workspace.passes).copy(),
        "gridding_passes": outcome.target.imager.gridding_passes,
        "gain_errors": errors and {"phase_deg": math.degrees(errors[0]), "amplitude": errors[1]},
        "weak_antennas": weak,
        "peeled": summarised(outcome.peeled),
        "wraps": wrap_margins(outcome.solution) or None,
        **({"joint_fit": outcome.findings.summary(outcome.gains.metadata.antenna_labels)} if outcome.findings else {}),
        "warnings": [
            *map(str, outcome.assessment.limits),
            *(() if outcome.improved else outcome.remarks.warnings),
            *(warnings(outcome, plan, lost, weak, verdicts) if outcome.improved else ()),
        ],
    }


def sentence(outcome: Outcome) -> str:
    before, after = outcome.before, outcome.after
    if not outcome.improved:
        figures = f"peak {before.peak:.4g}, rms {before.rms:.3g} Jy/beam"
        return f"No round helped, so this is the image of the input data: {figures}."
    kept = sum(record["accepted"] for record in outcome.state.records)
    if outcome.assessment.quality == "failed":
        return (
            f"The gains of {counted(kept, 'round')} predict unseen data better than none do, but the image is not "
            f"established: peak {after.peak:.4g}, rms {after.rms:.3g} Jy/beam."
        )
    ranges = [f"{image.peak / image.rms:.0f}" if image.rms else "infinity" for image in (before, after)]
    return (
        f"{counted(kept, 'round')} of self-calibration took the dynamic range from {ranges[0]} to {ranges[1]}: "
        f"peak {after.peak:.4g}, rms {after.rms:.3g} Jy/beam."
    )


def choices(outcome: Outcome, plan: Plan) -> list[tuple[str, str, str]]:
    """List each decision's name, value and reason."""
    target, loop, imaging = outcome.target, plan.loop, plan.imaging
    data = outcome.data

    def why(given: object, otherwise: str) -> str:
        return otherwise if given is None else ASKED

    averaged = f"{target.average} channels averaged" if target.average > 1 else "every channel"
    held = f"they fit in a memory of {bytes_in_words(target.budget.total)}"
    if not target.in_memory:
        held = "they are on a cluster" if target.imager.workspace.cluster else "they are large, and kept on disk"
    judged = f"{len(data.sums.intervals)} of {len(data.cells.time)} integrations"
    mask = f"about peaks of {target.imager.settings.mask_sigma:g} times the rms"
    found = [
        *(of_grid if outcome.findings else of_model)(target.imager, outcome.after.model),
        ("Channels", averaged, why(loop.average, "as many as can be averaged without smearing the image or the model")),
        ("Data", "in memory" if target.in_memory else "streamed", held),
        *screening.choices(target.imager.workspace.screen, loop),
        ("Judged on", judged, "all their sums fit" if data.complete else "more sums would not fit, or not matter"),
        ("Start model", outcome.start.name, outcome.start.reason),
        ("Mask", mask if imaging.mask is None else "the user's", why(imaging.mask, "noise seldom peaks so high")),
        ("Depth", "falling each round", why(loop.depth, "errors must not be taken for sources")),
    ]
    if outcome.improved:
        chain = outcome.solution.chain
        if phase := chain.find("phase"):
            value = str(phase) + ", with constant offsets" * (chain.find("offset") is not None)
            found.append(("Phases", value, why(loop.solint or loop.schedule, _PREDICTED)))
        found += slope_choices(outcome.solution, why(loop.phase_terms, _PREDICTED))
        if amplitude := chain.find("amplitude"):
            found.append(("Amplitudes", str(amplitude), why(loop.amplitude_solint or loop.schedule, _PREDICTED)))
        else:
            tried = outcome.state.stage == "amplitude" or any(each["mode"] == "both" for each in outcome.state.records)
            reason = ASKED if loop.mode == "phase" else "they did not help" if tried else "no round tried them"
            found.append(("Amplitudes", "left alone", reason))
        name = _name(outcome, outcome.solution.solutions[0].primary)
        found.append(("Reference antenna", name, why(loop.refant, "it has the most and the strongest solutions")))
    return [*found, ("Stop", f"after round {len(outcome.state.records)}", outcome.state.stop)]


def losses(outcome: Outcome) -> tuple[float, np.ndarray]:
    """Give the share of the usable data that has no gain: in all, and of each antenna (NaN if it has no data)."""
    sums, graph = outcome.data.sums, outcome.data.cells.graph
    lost = (sums.count * (outcome.solution.evaluate(sums.intervals).products(graph) == 0)).sum(axis=(0, 1, 2))
    count = sums.count.sum(axis=(0, 1, 2))
    own_lost, own_count = graph.total(np.stack([lost, count]))
    shares = np.divide(own_lost, own_count, out=np.full(graph.antennas, np.nan), where=own_count > 0)
    return float(lost.sum() / max(count.sum(), 1)), shares


def gain_errors(outcome: Outcome) -> tuple[float, float] | None:
    """Give the median standard error of a phase in radians, and of an amplitude, which is 0 if none was solved."""
    if outcome.improved and outcome.uncertainty and outcome.uncertainty.gains:
        return outcome.uncertainty.gains
    found: dict[str, float] = {}
    for each in outcome.solution.solutions:
        if isinstance(each, GainSolution) and (snr := each.estimate.snr[each.estimate.snr > 0]).size:
            found |= dict.fromkeys(_SOLVES.get(each.term.kind, ()), 1 / float(np.median(snr)))
    return (found["phase"], found.get("amplitude", 0.0)) if "phase" in found else None


def weak_antennas(outcome: Outcome) -> list[str]:
    if outcome.solution.phases is None:
        return []
    found = outcome.solution.phases.estimate
    ratios = [found.snr[..., antenna][found.group[..., antenna] >= 0] for antenna in range(found.snr.shape[-1])]
    return [
        _name(outcome, index)
        for index, snr in enumerate(ratios)
        if len(snr) and np.median(snr) < POLICY.weak_antenna_snr
    ]


def warnings(outcome: Outcome, plan: Plan, lost: float, weak: list[str], verdicts: dict[str, Any]) -> list[str]:
    found = list(outcome.remarks.warnings)
    if weak and not plan.loop.minsnr:
        found.append(
            f"The solutions of antenna{'s' * (len(weak) > 1)} {listed(weak)} are mostly noise (median SNR under "
            f"{POLICY.weak_antenna_snr:g}). They were kept; --minsnr {POLICY.weak_antenna_snr:g} would flag those data."
        )
    if lost > POLICY.notable_loss:
        found.append(without_gain(lost, "usable data", plan))
    if max(dynamic_range(outcome.after), POLICY.significant_peak) < dynamic_range(outcome.before):
        found.append("The gains suit the model, but the image's dynamic range has fallen. Check the start model.")
    if outcome.start.name == POINT:
        found.append("The loop started from a point at the phase centre, so the image has no absolute position.")
    if doubtful := verdicts["ambiguous"] + verdicts["unproven"] + verdicts["dropped"]:
        found.append(f"{doubtful} of the {verdicts['solutions']} phase solutions are unproven or have a close rival.")
    return found


def without_gain(share: float, what: str, plan: Plan) -> str:
    fate = "flagged; --failed pass keeps them" if plan.loop.failed == "flag" else "left uncorrected"
    return f"{share:.0%} of the {what} have no gain and were {fate}."


def _name(outcome: Outcome, antenna: int) -> str:
    return outcome.gains.metadata.antenna_labels[antenna]
