"""The cubes of a run, and what its summary and report say of them."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import imaging
from selfcal._words import counted
from selfcal.gains.correction import Calibration
from selfcal.loop.remarks import Remarks
from selfcal.loop.target import Outcome, Plan, Target
from selfcal.report import content

if TYPE_CHECKING:
    from selfcal.cubes.restoring import Cube
    from selfcal.cubes.task import CubeMaker


def cube_memory(target: Target) -> float:
    """Give the bytes that the cubes may take, once the visibilities that the loop kept are given up."""
    return 0.8 * target.budget.spare + target.budget._between_images


def with_cubes(outcome: Outcome, maker: CubeMaker, plan: Plan, folder: Path) -> tuple[Outcome, tuple[Cube, ...]]:
    """Write the cubes of a target, and add their remarks to its outcome."""
    imager, model = outcome.target.imager, outcome.after.model
    for each in outcome.peeled:  # the workspace subtracts these, with their own gains
        model = model.plus(each.source.model.scaled(-float(np.median(each.source.factor))))
    calibration = None
    if outcome.improved:
        calibration = Calibration([outcome.gains], imager.workspace.metadata, flag_failed=plan.loop.failed == "flag")
    made = maker.make(replace(outcome.after, model=model), imager, calibration, folder, cube_memory(outcome.target))
    choices = tuple(
        (
            cube.axis.files[0],
            f"{counted(cube.axis.count, 'plane')} of {cube.axis.step / 1e6:.4g} MHz ({cube.axis.frame})",
            f"the beam of every plane fits in {cube.beam}",
        )
        for cube in made.cubes
    )
    return replace(outcome, remarks=outcome.remarks + Remarks(choices, made.warnings)), made.cubes


def shown(cube: Cube, pixel: float) -> content.Cube:
    axis, beam = cube.axis, (cube.beam.major, cube.beam.minor, cube.beam.position_angle)
    place, label = axis.frequency / 1e9, f"{axis.frame} frequency (GHz)"
    if axis.velocity is not None:
        place, label = axis.velocity, f"{axis.frame} radio velocity (km/s)"
    moment = content.Image(cube.moment, pixel, float(cube.moment.max()), imaging.robust_rms(cube.moment), beam)
    summed = int(cube.has_line.sum() or np.isfinite(cube.rms).sum())
    return content.Cube(axis.files[0], place, label, cube.spectrum, cube.rms, moment, summed)
