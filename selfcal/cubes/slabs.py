"""One pass over the data, which sorts what the continuum leaves into slabs of neighbouring planes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from selfcal._words import bytes_in_words
from selfcal.cubes.axes import Axis, Band
from selfcal.errors import DataError
from selfcal.gains.correction import Calibration
from selfcal.io.spool import Spool, Spooled
from selfcal.synthesis import ImageModel
from selfcal.synthesis.stokes import stokes_blocks
from selfcal.workspace.workspace import Workspace

LEAST_OVERLAP = 0.02  # of a channel: a plane takes no smaller share, which spares gridding most channels twice
_BYTES_PER_SAMPLE, _BYTES_PER_ROW = 12, 32
_BATCH_BYTES_PER_SAMPLE = 64
_LARGEST_BATCH = 2**22


@dataclass(frozen=True, eq=False)
class Samples:
    """Stokes I of one plane. `uvw` is scaled so that all have one `frequency`; `vis` and `weight` are (sample, 1)."""

    uvw: np.ndarray
    frequency: np.ndarray
    vis: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class Piece:
    """Rows of one window, each with its Doppler `factor`. `vis` and `weight` are (channel, row)."""

    uvw: np.ndarray
    factor: np.ndarray
    frequency: np.ndarray
    width: np.ndarray
    vis: np.ndarray
    weight: np.ndarray

    def between(self, low: float, high: float) -> Piece | None:
        """Give the channels that reach into a range of the cube's frequencies."""
        half, margin = self.width / 2, LEAST_OVERLAP * self.width / 2
        above = (self.frequency + half - margin) * self.factor.max() > low
        own = np.flatnonzero(above & ((self.frequency - half + margin) * self.factor.min() < high))
        if not len(own):
            return None
        return Piece(self.uvw, self.factor, self.frequency[own], self.width[own], self.vis[own], self.weight[own])


@dataclass(frozen=True, eq=False)
class Slab:
    axis: Axis
    planes: range
    pieces: list[Piece | Spooled[Piece]]

    def load(self) -> list[Piece]:
        """Hand over the pieces, which the slab then holds no longer."""
        pieces = [each.load() if isinstance(each, Spooled) else each for each in self.pieces]
        self.pieces.clear()
        return pieces


def plane_samples(pieces: list[Piece], axis: Axis, plane: int) -> Samples | None:
    """Weight each channel by the share of it that lies in a plane. It keeps the uv position of its own frequency."""
    low, parts = axis.start + plane * axis.step, []
    centre = low + axis.step / 2
    for piece in filter(None, (each.between(low, low + axis.step) for each in pieces)):
        for frequency, width, vis, weight in zip(piece.frequency, piece.width, piece.vis, piece.weight, strict=True):
            top = np.minimum(frequency + width / 2, (low + axis.step) / piece.factor)
            share = (top - np.maximum(frequency - width / 2, low / piece.factor)) / width
            if len(own := np.flatnonzero((share > LEAST_OVERLAP) & (weight > 0))):
                uvw = piece.uvw.take(own, axis=0) * (frequency / centre)
                parts.append((uvw, vis[own], (weight[own] * share[own]).astype(np.float32)))
    if not parts:
        return None
    uvw, vis, weight = map(np.concatenate, zip(*parts, strict=True))
    return Samples(uvw, np.array([centre]), vis[:, None], weight[:, None])


def sorted_bytes(axes: list[Axis]) -> int:
    bands = (band for axis in axes for band in axis.bands)
    return sum(band.rows * (_BYTES_PER_ROW + _BYTES_PER_SAMPLE * len(band.channels)) for band in bands)


def sort_into_slabs(
    workspace: Workspace, field: int, calibration: Calibration | None, model: ImageModel, axes: list[Axis], room: float
) -> list[Slab]:
    """Correct the data and subtract the model. Unless all fits in `room` bytes, each slab does, and waits on disk."""
    size, slabs = sorted_bytes(axes), list[Slab]()
    spool = Spool(workspace.folder, size) if size > room else None
    for axis in axes:
        per_plane = sorted_bytes([axis]) / axis.count
        depth = max(int(room / per_plane) - 4, 1) if spool else axis.count  # the rows and the edges take about four
        slabs += [Slab(axis, range(axis.count)[first : first + depth], []) for first in range(0, axis.count, depth)]
    bands = {band.window: band for axis in axes for band in axis.bands}
    batch = min(int(room / _BATCH_BYTES_PER_SAMPLE), _LARGEST_BATCH)
    for band, time, uvw, vis, weight in _batches(workspace, field, calibration, bands, batch):
        offset = band.frequency / model.reference_frequency - 1
        vis -= model._parts.predict(model.grid, uvw, band.frequency, offset, workspace.threads)
        whole = Piece(uvw, np.interp(time, band.time, band.factor), band.frequency, band.width, vis.T, weight.T)
        for slab in (each for each in slabs if band in each.axis.bands):
            low, high = (slab.axis.start + slab.axis.step * edge for edge in (slab.planes.start, slab.planes.stop))
            if piece := whole.between(low, high):
                if (held := spool.put(piece) if spool else piece) is None:
                    raise DataError(
                        f"The cube's visibilities need {bytes_in_words(size)} of scratch space, and the disk is full. "
                        "Set TMPDIR to a larger one, or give more --memory or fewer --cube-channels."
                    )
                slab.pieces.append(held)
    return slabs


def _batches(
    workspace: Workspace, field: int, calibration: Calibration | None, bands: dict[int, Band], samples: int
) -> Iterator[tuple[Band, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the times, UVW, Stokes I and weights of many rows at once, so that one prediction serves them all."""
    waiting: dict[int, list[tuple[np.ndarray, ...]]] = {}

    def emptied() -> Iterator[tuple[Band, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        for window in list(waiting):
            time, uvw, vis, weight = map(np.concatenate, zip(*waiting.pop(window), strict=True))
            yield bands[window], time, uvw, vis, weight

    held = 0
    for chunk in (each for each in workspace.chunks("Subtracting the continuum") if each.window in bands):
        own = chunk.take((chunk.rows.field == field) & np.isfinite(chunk.rows.uvw).all(axis=1))
        for block in stokes_blocks([own], field, calibration):
            vis, weight = (each.take(bands[own.window].channels, axis=1) for each in (block.vis, block.weight))
            waiting.setdefault(own.window, []).append((own.rows.time, block.uvw, vis, weight))
            held += vis.size + 3 * len(vis)
        if held >= samples:
            yield from emptied()
            held = 0
    yield from emptied()
