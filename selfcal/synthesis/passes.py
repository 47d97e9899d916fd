"""The passes over the data. Each takes the chunks of one partition and returns sums, so it can run on any worker."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from dataclasses import field as attribute
from functools import partial
from typing import Any

import numpy as np

import imaging
from imaging.weighting import add_density
from selfcal.gains.correction import Calibration
from selfcal.synthesis.model import ImageModel
from selfcal.synthesis.stokes import Block, batches, stokes_blocks
from selfcal.visibilities import SPEED_OF_LIGHT, Chunk, Field, SkyModel

BATCH_SAMPLES = 2**23  # about 300 MB with the gridder's copies
DIRTY_ACCURACY = 1e-4
ROUGH_ACCURACY = 1e-2  # twice as fast again with the w term, and it adds 0.005% to the rms
RESIDUAL_ACCURACY = 1e-3  # the error is relative to the residual, so it shrinks with every major cycle


@dataclass(frozen=True)
class Coverage:
    """Sums and extremes over the usable samples of one field. Lengths are in wavelengths; `channels` has the weight of
    each frequency.
    """

    weight: float = 0.0
    frequency_moment: float = 0.0
    w_moment: float = 0.0
    longest: float = 0.0
    lowest: float = math.inf
    highest: float = 0.0
    samples: int = 0
    channels: Counter[float] = attribute(default_factory=Counter)

    def __add__(self, other: Coverage) -> Coverage:
        return Coverage(
            self.weight + other.weight,
            self.frequency_moment + other.frequency_moment,
            self.w_moment + other.w_moment,
            max(self.longest, other.longest),
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
            self.samples + other.samples,
            self.channels + other.channels,
        )

    @property
    def frequency(self) -> float:
        return self.frequency_moment / self.weight

    @property
    def rms_w(self) -> float:
        return math.sqrt(self.w_moment / self.weight)


@dataclass(frozen=True, eq=False)
class Plan:
    """What stays the same from pass to pass. There are `terms` spectral terms about `frequency`.

    `rough` is for data so large that the accuracy of gridding is worth trading for its speed. `narrow` makes the
    PSF as wide as the image, and not twice as wide.
    """

    index: int
    field: Field
    grid: imaging.Grid
    weighting: imaging.Weighting
    factors: np.ndarray | None
    frequency: float
    terms: int
    with_w: bool
    threads: int
    rough: bool = False
    narrow: bool = False

    @property
    def psf_grid(self) -> imaging.Grid:
        """The PSF is twice as wide as this."""
        return imaging.Grid(2 * -(-self.grid.size // 4), self.grid.pixel) if self.narrow else self.grid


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
        self.residual, self.psf = _added(self.residual, other.residual), _added(self.psf, other.psf)
        return self


def _added(total: np.ndarray | float, part: np.ndarray | float) -> np.ndarray | float:
    """Add in place. The first part itself becomes the total, which spares a copy."""
    return np.add(total, part, out=total) if isinstance(total, np.ndarray) else part


def cover(chunks: Iterable[Chunk], field: int) -> Coverage:
    """Measure the uv and frequency coverage."""
    total = Coverage()
    for block in stokes_blocks(chunks, field):
        weight, wavenumber = block.weight.astype(np.float64), block.frequency / SPEED_OF_LIGHT
        channels = weight.sum(axis=0)
        reach = np.where(weight > 0, wavenumber, 0).max(axis=1) * np.hypot(block.uvw[:, 0], block.uvw[:, 1])
        used = block.frequency[channels > 0]
        moments = channels @ block.frequency, block.uvw[:, 2] ** 2 @ weight @ wavenumber**2
        sums = map(float, (channels.sum(), *moments, reach.max(), used.min(), used.max()))
        spectrum = Counter(dict(zip(block.frequency.tolist(), channels.tolist(), strict=True)))
        total += Coverage(*sums, int(np.count_nonzero(weight)), spectrum)  # type: ignore[call-arg,arg-type]
    return total


def density(chunks: Iterable[Chunk], field: int, grid: imaging.Grid) -> np.ndarray | float:
    """Sum the weights in each uv cell."""
    total: np.ndarray | None = None
    for block in stokes_blocks(chunks, field):
        total = add_density(grid, block.uvw, block.frequency, block.weight, total)
    return 0.0 if total is None else total + total[::-1, ::-1]


def transform(
    chunks: Iterable[Chunk],
    plan: Plan,
    calibration: Calibration | None,
    model: SkyModel | None,
    wanted: tuple[str, ...],
) -> Sums:
    """Sum the images that are `wanted`: "residual", of the calibrated data minus the model, and "psf"."""
    return images(weighted(chunks, plan, calibration), plan, model, wanted)


@dataclass(frozen=True, eq=False)
class Weighted:
    """Calibrated Stokes I of one window with its imaging weights, and their part of `Sums.weights`.

    `pieces` are the chunks' own arrays that make up `uvw`, by which a model remembers its visibilities.
    """

    pieces: list[np.ndarray]
    uvw: np.ndarray
    frequency: np.ndarray
    vis: np.ndarray
    weight: np.ndarray
    sums: np.ndarray

    def minus(self, model: SkyModel | None, field: Field) -> np.ndarray:
        """Give the residual, which must not be changed."""
        if isinstance(model, ImageModel):
            vis = model.predict_blocks(self.pieces, self.frequency, field)
            return np.subtract(self.vis, vis, out=vis)
        return self.vis if model is None else self.vis - model.predict(self.uvw, self.frequency, field)


Batches = Iterable[list[Weighted]]
"""The windows of as much data at a time as one Fourier transform should serve."""


def weighted(chunks: Iterable[Chunk], plan: Plan, calibration: Calibration | None) -> Iterator[list[Weighted]]:
    """Calibrate and weight the data."""
    chunks = (chunk for chunk in chunks if (chunk.rows.field == plan.index).any())
    blocks = stokes_blocks(chunks if calibration is None else map(calibration, chunks), plan.index)
    for batch in batches(blocks, BATCH_SAMPLES):
        yield [_weigh(batch.pop(0), plan) for _ in range(len(batch))]


def images(data: Batches, plan: Plan, model: SkyModel | None, wanted: tuple[str, ...]) -> Sums:
    """The same as `transform`, from weighted data."""
    sums, tolerance = Sums(np.zeros(4)), 0 if plan.with_w else math.inf
    fine = RESIDUAL_ACCURACY if plan.rough else DIRTY_ACCURACY
    accuracy = ROUGH_ACCURACY if plan.rough else DIRTY_ACCURACY if model is None else RESIDUAL_ACCURACY
    common: dict[str, Any] = {"threads": plan.threads, "dtype": np.float32}
    psf: Callable[..., np.ndarray] = partial(imaging.grid_psf, plan.psf_grid, accuracy=fine, **common)
    dirty: Callable[..., np.ndarray] = partial(
        imaging.grid_visibilities, plan.grid, accuracy=accuracy, w_tolerance=tolerance, **common
    )
    for batch in data:
        sums.weights += sum(window.sums for window in batch)
        for part in residuals(batch, plan, model, plan.grid.size) if wanted else ():
            uvw, frequency, weights = part.uvw, part.frequency, part.weight_of
            if "psf" in wanted:
                planes = [psf(uvw, frequency, weights(order)) for order in range(2 * plan.terms - 1)]
                sums.psf = _added(sums.psf, np.stack(planes))
            if "residual" in wanted:
                planes = [dirty(uvw, frequency, part.vis, weights(order)) for order in range(plan.terms)]
                sums.residual = _added(sums.residual, np.stack(planes))
    return sums


@dataclass(frozen=True, eq=False)
class Samples:
    """Residuals with their imaging weights and ``frequency / reference - 1``, which broadcasts against them."""

    uvw: np.ndarray
    frequency: np.ndarray
    vis: np.ndarray
    weight: np.ndarray
    offset: np.ndarray

    def weight_of(self, order: int) -> np.ndarray:
        return self.weight * self.offset**order if order else self.weight


def residuals(batch: list[Weighted], plan: Plan, model: SkyModel | None, size: int) -> Iterator[Samples]:
    """Subtract a model, and arrange the windows so that few transforms onto `size` pixels are needed."""
    alike: list[list[Weighted]] = []
    for window in batch:
        group = next((group for group in alike if np.array_equal(group[0].uvw, window.uvw)), None)
        alike.append([window]) if group is None else group.append(window)
    parts = (_side_by_side(sorted(group, key=lambda each: each.frequency[0]), plan, model) for group in alike)
    if len(alike) > 1 and sum(window.vis.size for window in batch) < len(alike) * size**2:
        yield _flatten(list(parts))
    else:
        yield from parts


def _weigh(group: list[Block], plan: Plan) -> Weighted:
    frequency = group[0].frequency
    uvw, vis, natural = (np.concatenate([getattr(block, name) for block in group]) for name in ("uvw", "vis", "weight"))
    weight = plan.weighting.apply(plan.grid, uvw, frequency, natural, plan.factors)
    variance = weight / np.maximum(natural, np.finfo(np.float32).tiny) * weight
    w_moment = uvw[:, 2] ** 2 @ (weight @ ((frequency / SPEED_OF_LIGHT) ** 2).astype(np.float32))
    sums = [values.sum(dtype=np.float64) for values in (weight, variance, natural)]
    return Weighted([block.uvw for block in group], uvw, frequency, vis, weight, np.array([*sums, w_moment]))


def _side_by_side(windows: list[Weighted], plan: Plan, model: SkyModel | None) -> Samples:
    """Make one window of several that have the same rows."""
    frequency = np.concatenate([window.frequency for window in windows])
    vis, first = np.empty((len(windows[0].uvw), len(frequency)), np.complex64), 0
    for window in windows:
        vis[:, first : (first := first + len(window.frequency))] = window.minus(model, plan.field)
    weight = np.hstack([window.weight for window in windows])
    return Samples(windows[0].uvw, frequency, vis, weight, (frequency / plan.frequency - 1).astype(np.float32))


def _flatten(parts: list[Samples]) -> Samples:
    """Make one channel of many small windows, with UVW in wavelengths, to spare a transform for each."""

    def column(name: str) -> np.ndarray:
        return np.concatenate([np.broadcast_to(getattr(part, name), part.vis.shape).ravel() for part in parts])[:, None]

    uvw = [(part.uvw[:, None] * (part.frequency / SPEED_OF_LIGHT)[:, None]).reshape(-1, 3) for part in parts]
    return Samples(np.concatenate(uvw), np.array([SPEED_OF_LIGHT]), column("vis"), column("weight"), column("offset"))
