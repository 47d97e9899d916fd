"""The passes over the data. Each takes the chunks of one partition and returns sums, so it can run on any worker."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

import imaging
from selfcal.gains.correction import Calibration
from selfcal.synthesis.model import ImageModel
from selfcal.synthesis.stokes import Block, batches, stokes_blocks
from selfcal.visibilities import SPEED_OF_LIGHT, Chunk, Field, SkyModel

BATCH_SAMPLES = 2**22  # about 200 MB with the gridder's copies
DIRTY_ACCURACY = 1e-4
RESIDUAL_ACCURACY = 1e-3  # the error is relative to the residual, so it shrinks with every major cycle


@dataclass(frozen=True)
class Coverage:
    """Sums and extremes over the usable samples of one field. Lengths are in wavelengths."""

    weight: float = 0.0
    frequency_moment: float = 0.0
    w_moment: float = 0.0
    longest: float = 0.0
    lowest: float = math.inf
    highest: float = 0.0

    def __add__(self, other: Coverage) -> Coverage:
        return Coverage(
            self.weight + other.weight,
            self.frequency_moment + other.frequency_moment,
            self.w_moment + other.w_moment,
            max(self.longest, other.longest),
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
        )

    @property
    def frequency(self) -> float:
        return self.frequency_moment / self.weight

    @property
    def rms_w(self) -> float:
        return math.sqrt(self.w_moment / self.weight)


@dataclass(frozen=True, eq=False)
class Plan:
    """What stays the same from pass to pass. `terms` is 2 with a spectral slope about `frequency`, otherwise 1."""

    index: int
    field: Field
    grid: imaging.Grid
    weighting: imaging.Weighting
    factors: np.ndarray | None
    frequency: float
    terms: int
    with_w: bool
    threads: int


@dataclass(eq=False)
class Sums:
    """Images not yet divided by the weight, as (term, y, x), or zero if there are none.

    `weights` holds the sums of the imaging weights W, of W^2 / D, of the data's own weights D, and of W w^2 with w in
    wavelengths.
    """

    weights: np.ndarray
    residual: np.ndarray | float = 0.0
    psf: np.ndarray | float = 0.0

    def __iadd__(self, other: Sums) -> Sums:
        self.weights += other.weights
        self.residual += other.residual
        self.psf += other.psf
        return self


def cover(chunks: Iterable[Chunk], field: int) -> Coverage:
    """Measure the uv and frequency coverage."""
    total = Coverage()
    for block in stokes_blocks(chunks, field):
        weight, wavenumber = block.weight.astype(np.float64), block.frequency / SPEED_OF_LIGHT
        channels = weight.sum(axis=0)
        reach = np.where(weight > 0, wavenumber, 0).max(axis=1) * np.hypot(block.uvw[:, 0], block.uvw[:, 1])
        used = block.frequency[channels > 0]
        moments = channels @ block.frequency, block.uvw[:, 2] ** 2 @ weight @ wavenumber**2
        total += Coverage(*map(float, (channels.sum(), *moments, reach.max(), used.min(), used.max())))
    return total


def density(chunks: Iterable[Chunk], field: int, grid: imaging.Grid) -> np.ndarray | float:
    """Sum the weights in each uv cell."""
    groups = (group for batch in batches(stokes_blocks(chunks, field), BATCH_SAMPLES) for group in batch)
    return sum(
        (imaging.weight_density(grid, each.uvw, each.frequency, each.weight) for each in map(_join, groups)), 0.0
    )


def transform(
    chunks: Iterable[Chunk],
    plan: Plan,
    calibration: Calibration | None,
    model: SkyModel | None,
    wanted: tuple[str, ...],
) -> Sums:
    """Sum the images that are `wanted`: "residual", of the calibrated data minus the model, and "psf"."""
    sums = Sums(np.zeros(4))
    chunks = (chunk for chunk in chunks if (chunk.rows.field == plan.index).any())
    blocks = stokes_blocks(chunks if calibration is None else map(calibration, chunks), plan.index)
    accuracy = DIRTY_ACCURACY if model is None else RESIDUAL_ACCURACY
    for batch in batches(blocks, BATCH_SAMPLES):
        parts = [_weigh(group, plan, model, sums) for group in batch]
        if len(parts) > 1 and sum(part.vis.size for part in parts) < len(parts) * plan.grid.size**2:
            parts = [_flatten(parts)]
        for part in parts:
            where = plan.grid, part.uvw, part.frequency
            weights = [
                part.weight * part.offset**order if order else part.weight for order in range(2 * plan.terms - 1)
            ]
            if "psf" in wanted:
                sums.psf += np.stack([imaging.grid_psf(*where, weight, threads=plan.threads) for weight in weights])
            if "residual" in wanted:
                tolerance = 0 if plan.with_w else math.inf
                images = [
                    imaging.grid_visibilities(
                        *where, part.vis, weight, accuracy=accuracy, w_tolerance=tolerance, threads=plan.threads
                    )
                    for weight in weights[: plan.terms]
                ]
                sums.residual += np.stack(images)
    return sums


@dataclass(frozen=True, eq=False)
class _Samples:
    """Residuals with their imaging weights and ``frequency / reference - 1``, which broadcasts against them."""

    uvw: np.ndarray
    frequency: np.ndarray
    vis: np.ndarray
    weight: np.ndarray
    offset: np.ndarray


def _join(group: list[Block]) -> Block:
    if len(group) == 1:
        return group[0]
    uvw, vis, weight = (np.concatenate([getattr(block, name) for block in group]) for name in ("uvw", "vis", "weight"))
    return Block(group[0].window, group[0].frequency, uvw, vis, weight)


def _weigh(group: list[Block], plan: Plan, model: SkyModel | None, sums: Sums) -> _Samples:
    """Subtract the model from one window's blocks, weight them, and count the weights into `sums`."""
    block = _join(group)
    vis = block.vis
    if isinstance(model, ImageModel):
        vis -= model.predict_blocks([each.uvw for each in group], block.frequency, plan.field)
    elif model is not None:
        vis -= model.predict(block.uvw, block.frequency, plan.field)
    weight = plan.weighting.apply(plan.grid, block.uvw, block.frequency, block.weight, plan.factors)
    variance = weight / np.maximum(block.weight, np.finfo(np.float32).tiny) * weight
    sums.weights[3] += (block.uvw[:, 2] ** 2 @ weight) @ (block.frequency / SPEED_OF_LIGHT) ** 2
    sums.weights[:3] += [values.sum(dtype=np.float64) for values in (weight, variance, block.weight)]
    return _Samples(block.uvw, block.frequency, vis, weight, (block.frequency / plan.frequency - 1).astype(np.float32))


def _flatten(parts: list[_Samples]) -> _Samples:
    """Make one channel of many small windows, with UVW in wavelengths, to spare a transform for each."""

    def column(name: str) -> np.ndarray:
        return np.concatenate([np.broadcast_to(getattr(part, name), part.vis.shape).ravel() for part in parts])[:, None]

    uvw = [(part.uvw[:, None] * (part.frequency / SPEED_OF_LIGHT)[:, None]).reshape(-1, 3) for part in parts]
    return _Samples(np.concatenate(uvw), np.array([SPEED_OF_LIGHT]), column("vis"), column("weight"), column("offset"))
