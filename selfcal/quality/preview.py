"""What screening would find, for commands that change nothing."""

from __future__ import annotations

import math

import numpy as np

from selfcal.quality.faults import find_faults
from selfcal.quality.limits import NOTABLE, of_data
from selfcal.quality.noise import estimate
from selfcal.quality.samples import Correction
from selfcal.quality.screening import gather_statistics
from selfcal.workspace.census import Problem
from selfcal.workspace.workspace import Workspace


def preview(workspace: Workspace, correction: Correction | None = None) -> tuple[float | None, list[Problem]]:
    """Give the noise of the deepest field with natural weights, if it can be measured, and the data's faults."""
    statistics = gather_statistics(workspace, correction)
    if statistics is None or not math.isfinite((noise := estimate(statistics)).thermal):
        return None, []
    cells, problems = statistics.cells, []
    depths = np.bincount(statistics.bins.field[cells["range"]], cells["weight"] / noise.continuum[cells["group"]])
    for each in of_data(statistics, noise, find_faults(statistics, noise), workspace):
        if each.limit.cause == "spectral lines":
            problems.append(Problem("note", each.limit.evidence, "`selfcal run` leaves them out of the continuum."))
        elif each.variance > NOTABLE:
            action = "measures the weights" if each.limit.cause == "weights" else "flags them"
            problems.append(Problem("warning", each.limit.evidence, f"`selfcal run` {action}."))
    return noise.thermal * math.sqrt(depths.sum() / depths.max()), problems
