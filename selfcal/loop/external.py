"""The user's own imager: visibilities in, model out."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from selfcal.errors import DataError, UsageError
from selfcal.gains.correction import Calibration
from selfcal.gains.table import Gains
from selfcal.synthesis import ImageModel
from selfcal.synthesis.imager import Imager
from selfcal.synthesis.stokes import Block, stokes_blocks
from selfcal.visibilities import Chunk
from selfcal.workspace.workspace import Workspace


@dataclass(frozen=True, eq=False)
class ImagingRequest:
    """What ``run(imager=function)`` passes to the function, once for each model that it needs.

    The function returns Jy/pixel on the requested grid: a (size, size) array indexed [y, x] as in FITS, with the
    phase centre at ``[size // 2, size // 2]`` and east to the left; or the path of a FITS image of that shape.

    Attributes
    ----------
    size : int
    pixel : float
        Radians.
    threshold : float
        The depth in Jy/beam that the loop advises.
    paths : tuple of Path
        The files of the run, closed and not yet corrected. Another program needs a copy with `gains` applied.
        Arrays have none.
    column : str
        The column that is being calibrated.
    field_index : int
    gains : Gains or None
        None for the input data.
    """

    size: int
    pixel: float
    threshold: float
    paths: tuple[Path, ...]
    column: str
    field_index: int
    gains: Gains | None
    _workspace: Workspace = field(repr=False)
    _calibration: Calibration | None = field(repr=False)

    def visibilities(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield calibrated Stokes I in blocks of uvw (row, 3) in metres, frequency (channel,) in Hz, and vis and
        weight (row, channel). The weight is zero where a sample is unusable. The arrays must not be changed.
        """
        for blocks in self._workspace.map(_stokes, self._calibration, self.field_index):
            yield from ((block.uvw, block.frequency, block.vis, block.weight) for block in blocks)


UserImager = Callable[[ImagingRequest], Any]


def ask(
    function: UserImager, imager: Imager, threshold: float, gains: Gains | None, calibration: Calibration | None
) -> ImageModel:
    """Have the user's function make a model on the imager's grid."""
    workspace, grid = imager.workspace, imager.grid
    paths, column = (
        tuple(source.path for source in workspace.sources if not workspace.has_arrays),
        workspace.sources[0].columns.data,
    )
    index = int(workspace.timeline.field[0])
    workspace.release()
    answer = function(
        ImagingRequest(grid.size, grid.pixel, threshold, paths, column, index, gains, workspace, calibration)
    )
    if isinstance(answer, str | os.PathLike):
        from astropy.io import fits

        answer = np.squeeze(fits.getdata(answer))
    if np.shape(answer) != grid.shape:
        raise UsageError(
            f"The imager returned shape {np.shape(answer)}. Return {grid.shape} in Jy/pixel, or a FITS file."
        )
    pixels = np.array(answer, dtype=np.float32)
    if not np.isfinite(pixels).all():
        raise DataError("The imager returned NaN or infinite pixels. Set them to zero.")
    return imager.blank.with_pixels(pixels)


def _stokes(chunks: Iterable[Chunk], calibration: Calibration | None, index: int) -> list[Block]:
    return list(stokes_blocks(chunks if calibration is None else map(calibration, chunks), index))
