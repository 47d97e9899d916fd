"""A solution as the rows and the metadata of a table of sources."""

from __future__ import annotations

import math
from typing import Any

from selfcal.io.ecsv import Measured
from selfcal.modelfit.shapes import ANGLE, EAST, FLUX, KINDS, MAJOR, MINOR, NORTH, POINT
from selfcal.modelfit.solution import Solution

RESOLVED, LIMIT = 2.0, 3.0
"""A squared width within the first of these many sigma of zero is given as a limit, at the second."""
_NAMES = {kind: name for name, kind in KINDS.items()}


def measured(solution: Solution) -> list[Measured]:
    sky, rows = solution.sky, []
    for kind, values, errors in zip(sky.kind, sky.table.tolist(), solution.errors.tolist(), strict=True):
        pairs = list(zip(values, errors, strict=True))
        size: dict[str, Any] = {}
        major, minor = sorted(pairs[MAJOR:ANGLE], reverse=True)
        if kind != POINT and major[0] > RESOLVED * major[1]:
            size = {"major": _width(*major), "minor": _width(*minor)}
            if major[0] > minor[0]:
                angle = values[ANGLE] + math.pi / 2 * (values[MINOR] > values[MAJOR])
                size["angle"] = angle % math.pi, min(errors[ANGLE], math.pi / 2)
        elif kind != POINT:
            size = {"size_limit": math.sqrt(major[0] + LIMIT * major[1])}
        rows.append(Measured(pairs[EAST], pairs[NORTH], pairs[FLUX], shape=_NAMES[kind], **size))
    return rows


def metadata(solution: Solution) -> dict[str, Any]:
    notes: dict[str, Any] = {"method": "model fit", "reduced_chi_square": solution.chi_square}
    if solution.reference is None:
        return notes | {
            "gains": "exact",
            "errors_include": "The noise, and what the model leaves unexplained. Held values have errors of 0.",
            "errors_exclude": "Any error of the gains, the overall flux scale, and the primary beam.",
        }
    number = solution.reference + 1
    place = (
        "It lies where the input phases put it, and its own error is that of the whole model's position."
        if solution.placed
        else "It is held at the phase centre or where the start had it, so absolute positions are not measured."
    )
    return notes | {
        "gains": "marginalised",
        "amplitude_scatter": solution.scatter,
        "reference_component": number,
        "position": f"Position errors are those of the offsets from component {number}. {place}",
        "flux_scale": "That of the data: the antennas' amplitudes are taken to scatter about 1.",
        "errors_include": "The noise, the gains, and what the model leaves unexplained. Held values have errors of 0.",
        "errors_exclude": "An error of the overall flux scale that all antennas share, and the primary beam.",
    }


def _width(square: float, error: float) -> tuple[float, float]:
    """The error of a width near zero is that of its upper side."""
    width = math.sqrt(square)
    return width, error / (2 * width) if square > error else math.sqrt(square + error) - width
