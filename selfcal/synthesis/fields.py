"""The fields of a workspace: which there are, and what their headers say."""

from __future__ import annotations

import logging

import numpy as np

import imaging
from selfcal.sky import telescopes
from selfcal.sky.frames import EQUATORIAL
from selfcal.synthesis.passes import Coverage
from selfcal.visibilities import SPEED_OF_LIGHT
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")

_FEWEST_ROWS = 100  # the channels of fewer would put false sources all over so wide a field
_SPECTRAL_FRAMES = {"LSRK": "LSRK", "LSRD": "LSRD", "BARY": "BARYCENT", "GEO": "GEOCENTR", "REST": "SOURCE"}


def selected_fields(workspace: Workspace) -> list[int]:
    """List the fields that have selected cross-correlations."""
    return np.unique(workspace.timeline.field).tolist()


def primary_beam(workspace: Workspace, frequency: float) -> float | None:
    """Give wavelength over the median dish diameter in radians, or None if the file states no diameters."""
    diameters = workspace.metadata.dish_diameters[_antennas(workspace)]
    diameters = diameters[diameters > 0]
    return SPEED_OF_LIGHT / frequency / float(np.median(diameters)) if len(diameters) else None


def beam_to_search(workspace: Workspace, frequency: float) -> float | None:
    """Give the same, or else that of the telescope's usual dish. Sources anywhere in it can mislead the gains."""
    usual = telescopes.diameter(workspace.metadata.telescope) * (workspace.timeline.row_count >= _FEWEST_ROWS)
    return primary_beam(workspace, frequency) or (SPEED_OF_LIGHT / frequency / usual if usual else None)


def describe(workspace: Workspace, index: int, coverage: Coverage) -> imaging.Observation:
    """Gather the FITS header of one field's image."""
    metadata, timeline = workspace.metadata, workspace.timeline
    field, window = metadata.fields[index], metadata.windows[timeline.windows[0]]
    if field.frame not in EQUATORIAL:
        log.warning(
            "Field %s is in the %s frame, so the RA and Dec of its image are only labels.", field.name, field.frame
        )
    x, y, z = metadata.antenna_positions[_antennas(workspace)].mean(axis=0).tolist()
    return imaging.Observation(
        right_ascension=field.ra,
        declination=field.dec,
        frequency=coverage.frequency,
        bandwidth=coverage.highest - coverage.lowest + float(window.width[0]) or 1.0,
        frame=field.frame,
        spectral_frame=_SPECTRAL_FRAMES.get(window.frame, "TOPOCENT"),
        target=field.name,
        telescope=metadata.telescope,
        time=float(timeline.time[timeline.field == index].min()),
        position=(x, y, z) if any((x, y, z)) else None,
    )


def _antennas(workspace: Workspace) -> np.ndarray:
    return np.union1d(workspace.timeline.antenna1, workspace.timeline.antenna2)
