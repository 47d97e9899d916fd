"""Skies given as pixels."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from imaging.grid import MAX_SIZE, MAX_WIDTH, MIN_SIZE, Grid
from imaging.gridding import predict
from selfcal.errors import DataError
from selfcal.sky.components import Components
from selfcal.sky.limits import MAX_COMPONENTS
from selfcal.visibilities import Field

SPARSE = 100
"""Up to this many pixels with flux are always summed directly."""

_ON_GRID = 1e-4  # pixels


@dataclass(frozen=True, eq=False)
class Image:
    """Jy/pixel on a grid about the phase centre, indexed [y, x] with north up and east to the left."""

    grid: Grid
    pixels: np.ndarray

    def predict(self, uvw: np.ndarray, frequency: np.ndarray, field: Field) -> np.ndarray:
        """Give Stokes I as (row, channel) complex64, for UVW in metres, Hz in any order and a phase centre."""
        known = np.isfinite(uvw).all(axis=1)
        visibilities = predict(self.grid, self.pixels, np.where(known[:, None], uvw, 0), frequency)
        visibilities[~known] = np.nan
        return visibilities


def from_pixels(pixels: np.ndarray, origin: tuple[float, float], step: tuple[float, float]) -> Image | Components:
    """Make a sky of ``pixels[y, x]`` in Jy, with ``l = (x - origin[0]) step[0]`` and ``m = (y - origin[1]) step[1]``.

    Blank pixels, and those off the sky, count as empty. Square pixels with the origin on one of them go to the
    gridder; any others are summed directly.
    """
    y, x = np.nonzero(np.isfinite(pixels) & (pixels != 0))
    position = (np.column_stack([x, y]) - origin) * step
    on_sky = np.hypot(*position.T) < 1
    flux, position = pixels[y, x][on_sky].astype(float), position[on_sky]
    if len(flux) <= SPARSE:
        return Components(flux, position)
    pixel = abs(step[1])
    place = position / [-pixel, pixel]
    index = np.rint(place).astype(np.int64)
    size = max(MIN_SIZE, 2 * int(np.maximum(-index, index + 1).max()))
    if np.abs(place - index).max() < _ON_GRID and size <= min(MAX_SIZE, math.floor(MAX_WIDTH / pixel)):
        image = np.zeros((size, size), dtype=np.float32)
        image[index[:, 1] + size // 2, index[:, 0] + size // 2] = flux
        return Image(Grid(size, pixel), image)
    if len(flux) > MAX_COMPONENTS:
        raise DataError(
            f"The model image has {len(flux)} pixels with flux, and over {MAX_COMPONENTS} need a grid. Regrid it "
            f"to at most {MAX_SIZE} square pixels on a side, with the reference pixel a whole number near the middle."
        )
    return Components(flux, position)
