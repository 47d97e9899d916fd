"""What happened to one field, in words and as plain JSON values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from imaging.grid import format_angle
from selfcal.loop.factors import grouped_products
from selfcal.loop.field import Outcome, Plan, lost_range
from selfcal.loop.stopping import against_amplitudes
from selfcal.workspace.census import listed

FORMAT_VERSION = 1
WEAK_ANTENNA_SNR = 3.0
"""An antenna whose median signal-to-noise ratio is under this is named in a warning."""
NOTABLE_LOSS = 0.05
POOR_CLOSURE = 3.0

_GIVEN = "as asked"
_FORETOLD = "it foretold the held-back baselines best"


def describe(outcome: Outcome, plan: Plan) -> dict[str, Any]:
    """Give the field's part of summary.json."""
    solution, counts = outcome.solution, outcome.prepared.census.counts
    verdicts = solution.phases.summary() if solution else {}
    lost, weak = losses(outcome)[0], weak_antennas(outcome)
    return {
        "field": outcome.prepared.imager.field.name,
        "improved": solution is not None,
        "outcome": sentence(outcome),
        "stop": outcome.state.stop,
        "before": outcome.before.summary(),
        "after": outcome.after.summary(),
        "rounds": list(outcome.state.records),
        "choices": [dict(zip(("name", "value", "reason"), each, strict=True)) for each in choices(outcome, plan)],
        **{name: verdicts.get(name, 0) for name in ("solutions", "certified", "ambiguous", "unproven")},
        "unusable_fraction": 1 - counts["usable"] / counts["samples"],
        "failed_fraction": lost,
        "weak_antennas": weak,
        "warnings": warnings(outcome, plan, lost, weak),
    }


def sentence(outcome: Outcome) -> str:
    before, after = outcome.before, outcome.after
    if outcome.solution is None:
        figures = f"peak {before.peak:.4g}, rms {before.rms:.3g} Jy/beam"
        return f"No round helped, so this is the image of the data as they came: {figures}."
    kept = sum(record["accepted"] for record in outcome.state.records)
    ranges = [f"{image.peak / image.rms:.0f}" if image.rms else "infinity" for image in (before, after)]
    return (
        f"{kept} round{'s' * (kept != 1)} of self-calibration took the dynamic range from {ranges[0]} to {ranges[1]}: "
        f"peak {after.peak:.4g}, rms {after.rms:.3g} Jy/beam."
    )


def choices(outcome: Outcome, plan: Plan) -> list[tuple[str, str, str]]:
    """List each decision's name, value and reason."""
    prepared, loop, imaging = outcome.prepared, plan.loop, plan.imaging
    grid, evidence = prepared.imager.grid, outcome.evidence

    def why(given: object, otherwise: str) -> str:
        return otherwise if given is None else _GIVEN

    averaged = f"{prepared.average} channels averaged" if prepared.average > 1 else "every channel"
    fits = "they fit in" if prepared.kept else "they are on a cluster, or too large for"
    judged = f"{len(evidence.sums.intervals)} of {len(evidence.cells.time)} integrations"
    mask = f"about peaks of {prepared.imager.settings.mask_sigma:g} times the rms"
    found = [
        ("Pixel", format_angle(grid.pixel), why(imaging.scale, "a quarter of the finest fringe")),
        ("Image size", f"{grid.size} pixels", why(imaging.size, "from the primary beam, within the automatic limits")),
        ("Channels", averaged, why(loop.average, "as many as can be averaged without smearing the image or the model")),
        ("Data", "in memory" if prepared.kept else "streamed", f"{fits} --memory {loop.memory}"),
        ("Judged on", judged, "all their sums fit" if evidence.complete else "more sums would not fit, or not matter"),
        ("Start model", outcome.start.name, outcome.start.reason),
        ("Mask", mask if imaging.mask is None else "the user's", why(imaging.mask, "noise seldom peaks so high")),
        ("Depth", "falling each round", why(loop.depth, "errors must not be taken for sources")),
    ]
    if outcome.solution:
        recipe = outcome.solution.recipe
        found.append(("Phases", str(recipe.phase), why(loop.solint or loop.schedule, _FORETOLD)))
        if recipe.amplitude:
            found.append(("Amplitudes", str(recipe.amplitude), why(loop.amplitude_solint or loop.schedule, _FORETOLD)))
        else:
            tried = any(record["mode"] == "both" for record in outcome.state.records)
            reason = against_amplitudes(loop, prepared.antennas, outcome.state.compactness) or "no round tried them"
            found.append(("Amplitudes", "left alone", "they did not help" if tried else reason))
        references = np.concatenate([part.reference for part in outcome.solution.phases.solutions])
        name = _name(outcome, int(np.bincount(references[references >= 0]).argmax()))
        found.append(("Reference antenna", name, why(loop.refant, "it has the most and the strongest solutions")))
    return [*found, ("Stop", f"after round {len(outcome.state.records)}", outcome.state.stop)]


def losses(outcome: Outcome) -> tuple[float, np.ndarray]:
    """Give the share of the usable data that has no gain: in all, and of each antenna (NaN if it has no data)."""
    sums, graph = outcome.evidence.sums, outcome.evidence.graph
    lost = np.zeros(len(graph.antenna1))
    if outcome.solution:
        group = outcome.solution.track.group[sums.intervals]
        lost = (sums.count * (grouped_products(graph, np.ones(group.shape), group) == 0)).sum(axis=(0, 1, 2))
    count = sums.count.sum(axis=(0, 1, 2))
    own_lost, own_count = graph.total(np.stack([lost, count]))
    shares = np.divide(own_lost, own_count, out=np.full(graph.antennas, np.nan), where=own_count > 0)
    return float(lost.sum() / max(count.sum(), 1)), shares


def weak_antennas(outcome: Outcome) -> list[str]:
    if outcome.solution is None:
        return []
    found = outcome.solution.estimate
    ratios = [found.snr[..., antenna][found.group[..., antenna] >= 0] for antenna in range(found.snr.shape[-1])]
    return [_name(outcome, index) for index, snr in enumerate(ratios) if len(snr) and np.median(snr) < WEAK_ANTENNA_SNR]


def warnings(outcome: Outcome, plan: Plan, lost: float, weak: list[str]) -> list[str]:
    solution, found = outcome.solution, []
    if solution is None:
        return []
    if weak and not plan.loop.minsnr:
        found.append(
            f"The solutions of antenna{'s' * (len(weak) > 1)} {listed(weak)} are mostly noise (median SNR under "
            f"{WEAK_ANTENNA_SNR:g}). They were kept; --minsnr {WEAK_ANTENNA_SNR:g} would flag those data."
        )
    if lost > NOTABLE_LOSS:
        fate = "flagged; --failed pass keeps them" if plan.loop.failed == "flag" else "left uncorrected"
        found.append(f"{lost:.0%} of the usable data have no gain and were {fate}.")
    if lost_range(outcome.after, outcome.before):
        found.append("The gains suit the model, but the image's dynamic range has fallen. Check the start model.")
    if outcome.start.name == "point":
        found.append("The loop started from a point at the phase centre, so the image has no absolute position.")
    verdicts = solution.phases.summary()
    if doubtful := verdicts["ambiguous"] + verdicts["unproven"]:
        found.append(f"{doubtful} of the {verdicts['solutions']} phase solutions are unproven or have a close rival.")
    if math.isfinite(ratio := solution.closure.ratio) and ratio > POOR_CLOSURE and not solution.recipe.amplitude:
        found.append(f"Closure residuals are still {ratio:.1f} times the noise. Try a larger --size or multiscale.")
    return found


def _name(outcome: Outcome, antenna: int) -> str:
    return outcome.gains.metadata.antenna_labels[antenna]
