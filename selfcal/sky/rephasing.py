"""Moving visibilities from one phase centre to another."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from selfcal.sky.directions import from_centre, local_axes
from selfcal.visibilities import SPEED_OF_LIGHT, Chunk, Field


@dataclass(frozen=True, eq=False)
class Rephasing:
    """Data of the old centre are those of the new, at ``uvw @ matrix.T``, times the phase of a point at `offset`."""

    matrix: np.ndarray
    offset: np.ndarray

    @classmethod
    def between(cls, field: Field, centre: Field, east: float = 0.0, north: float = 0.0) -> Rephasing:
        """Go from `field` to a facet about (east, north) of the plane that touches the sky at `centre`.

        Offsets in the facet are offsets in that plane, so all facets share its pixels. The slope of n across the facet
        goes into u and v, and its mean curvature into w (Kogan & Greisen 2009, AIPS Memo 113, have the first).
        """
        axes = local_axes(centre.ra, centre.dec, field)
        squared = east**2 + north**2
        out = math.sqrt(1 - squared)
        tilt = np.array([[1, 0, -east / out], [0, 1, -north / out], [0, 0, 1 / out + squared / (2 * out**3)]])
        return cls(tilt @ axes, from_centre(np.array([east, north, out]) @ axes))

    def uvw(self, uvw: np.ndarray) -> np.ndarray:
        return uvw @ self.matrix.T

    def phase(self, uvw: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        """Give the visibilities of a unit point at the new centre, for the old UVW: (row, channel) complex64."""
        turns = np.outer(np.nan_to_num(uvw, posinf=0, neginf=0) @ self.offset, frequency / SPEED_OF_LIGHT)
        angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        return np.cos(angle) + np.complex64(1j) * np.sin(angle)

    def __call__(self, chunk: Chunk) -> Chunk:
        back = self.phase(chunk.rows.uvw, chunk.frequency).conj()[:, :, None]
        rows, model = replace(chunk.rows, uvw=self.uvw(chunk.rows.uvw)), chunk.model
        with np.errstate(invalid="ignore"):
            return replace(chunk, rows=rows, data=chunk.data * back, model=None if model is None else model * back)


def separation(first: Field, second: Field) -> float:
    """Give the angle between two phase centres, or infinity if one moves or their frames cannot be compared."""
    if first.moving or second.moving or len({field.frame.replace("ICRS", "J2000") for field in (first, second)}) > 1:
        return math.inf
    east, north, out = local_axes(second.ra, second.dec, first)[2]
    return math.atan2(math.hypot(east, north), out)
