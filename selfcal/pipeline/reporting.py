"""Filling the report page."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from selfcal.gains.choosing import StoredSolution
from selfcal.loop.peeling.telling import described
from selfcal.loop.target import Outcome
from selfcal.phase.minima import MOST_ANTENNAS
from selfcal.phase.verdict import Verdict
from selfcal.pipeline.summary import gain_errors, losses, phase_table
from selfcal.report import content
from selfcal.report.page import write_report
from selfcal.synthesis import Image
from selfcal.tasks.diagnosis import Diagnosis

INTERVALS_SHOWN = 3
"""At most. If every solution is proven and clear, one shows what that looks like."""


def report(path: Path, outcome: Outcome, summary: dict[str, Any], cubes: Sequence[content.Cube] = ()) -> None:
    """Write the page of one field from its outcome and its part of summary.json."""
    improved, workspace, after = outcome.improved, outcome.data.workspace, _image(outcome.after)
    unusable, assessment = summary["unusable_fraction"], outcome.assessment
    flagged = [
        ("Flagged, unusable or outside the ranges before", unusable),
        ("Found bad, and flagged", (1 - unusable) * summary["screened_fraction"]),
        ("Left without a gain", (1 - unusable) * (1 - summary["screened_fraction"]) * summary["failed_fraction"]),
    ]
    columns = ("solint", "mode", "accepted", "reason", "peak", "rms")
    page = content.Content(
        title=f"{summary['field']} in {workspace.name}" if summary["field"] else workspace.name,
        outcome=summary["outcome"],
        before=_image(outcome.before) if improved else after,
        after=after,
        warnings=[line for line in summary["warnings"] if line not in map(str, assessment.limits)],
        rounds=[content.Round(*(record[name] for name in columns)) for record in summary["rounds"]],
        choices=[content.Choice(**choice) for choice in summary["choices"]],
        gains=outcome.gains if improved else None,
        solved=phase_table(outcome),
        flagged=flagged,
        flagged_by_antenna=losses(outcome)[1] if improved else None,
        intervals=_least_safe(outcome),
        pointings=_pointings(outcome.after),
        antenna_names=workspace.metadata.antenna_names,
        joint_fit=_joint_fit(outcome),
        gain_errors=gain_errors(outcome),
        peeled=[(described(each.source), each.own.table(workspace.metadata)) for each in outcome.peeled],
        vectors=_vectors(outcome.after),
        cubes=cubes,
        quality=assessment.quality,
        verdict=summary["verdict"],
        limits=[astuple(limit) for limit in assessment.limits],
        residuals=content.Residuals(**vars(assessment.profiles)) if assessment.profiles else None,
    )
    write_report(path, page, overwrite=True)


def _image(image: Image) -> content.Image:
    beam = image.beam.major, image.beam.minor, image.beam.position_angle
    return content.Image(image.restored, image.grid.pixel, image.peak, image.rms, beam, image.error)


def _vectors(image: Image) -> content.Vectors | None:
    planes = image.polarisation
    return content.Vectors(planes.intensity, float(np.median(planes.error[:2])), planes.angle) if planes else None


def _joint_fit(outcome: Outcome) -> content.JointFit | None:
    if outcome.findings is None:
        return None
    from selfcal.loop.sparse.showing import joint_fit  # it brings much of SciPy with it

    return joint_fit(outcome.findings, outcome.assessment, outcome.data.workspace.metadata.antenna_labels)


def _pointings(image: Image) -> content.Pointings | None:
    if (beam := image._sensitivity) is None or len(beam.fields) < 2:
        return None
    return content.Pointings(beam.response, image.grid.pixel, beam.fields, beam.circles)


def _least_safe(outcome: Outcome) -> list[content.Interval]:
    if outcome.gains.stored is None or outcome.target.antennas > MOST_ANTENNAS:
        return []
    shown = np.clip((outcome.gains.stored.cells["verdict"] > Verdict.CLEAR).sum(), 1, INTERVALS_SHOWN)
    found = (Diagnosis.of(StoredSolution(outcome.gains, index), {}) for index in range(shown))
    return [
        content.Interval(each.label, each.antenna1, each.antenna2, each.coherence, each.problem["noise_variance"])
        for each in found
    ]
