"""The passes over the data. Each takes the chunks of one partition and returns sums, so it can run on any worker."""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from dataclasses import field as attribute
from functools import cached_property, partial
from itertools import accumulate, islice
from typing import Any, TypeVar

import numpy as np

import imaging
from imaging.weighting import add_density
from selfcal._heap import release
from selfcal.gains.correction import Calibration
from selfcal.io.spool import Spooled
from selfcal.sky.predictor import threads_for
from selfcal.synthesis.model import ImageModel
from selfcal.synthesis.stokes import Block, batches, stokes_blocks
from selfcal.visibilities import SPEED_OF_LIGHT, Chunk, Field, SkyModel
from selfcal.workspace.workspace import BATCH_SAMPLES
from selfcal_jit.threads import in_order

Item = TypeVar("Item")

_WORTH_RELEASING = 2**21  # samples: so many leave tens of megabytes behind, and take a second to grid
_FLAT_COST = 5  # times the memory of a sample, once it has a UVW of its own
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
    PSF as wide as the image, and not twice as wide. One transform serves about `batch` samples.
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
    batch: int = BATCH_SAMPLES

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


def _with_plane(total: np.ndarray | float, plane: np.ndarray, order: int, count: int) -> np.ndarray:
    """Add to one of `count` planes."""
    planes = total if isinstance(total, np.ndarray) else np.zeros((count, *plane.shape), plane.dtype)
    planes[order] += plane
    return planes


def cover(chunks: Iterable[Chunk], field: int, threads: int = 1) -> Coverage:
    """Measure the uv and frequency coverage."""
    total = Coverage()
    for block in stokes_blocks(chunks, field, None, threads):
        weight, wavenumber = block.weight.astype(np.float64), block.frequency / SPEED_OF_LIGHT
        channels = weight.sum(axis=0)
        reach = np.where(weight > 0, wavenumber, 0).max(axis=1) * np.hypot(block.uvw[:, 0], block.uvw[:, 1])
        used = block.frequency[channels > 0]
        moments = channels @ block.frequency, block.uvw[:, 2] ** 2 @ weight @ wavenumber**2
        sums = map(float, (channels.sum(), *moments, reach.max(), used.min(), used.max()))
        spectrum = Counter(dict(zip(block.frequency.tolist(), channels.tolist(), strict=True)))
        total += Coverage(*sums, int(np.count_nonzero(weight)), spectrum)  # type: ignore[call-arg,arg-type]
    return total


def density(chunks: Iterable[Chunk], field: int, grid: imaging.Grid, threads: int = 1) -> np.ndarray | float:
    """Sum the weights in each uv cell."""
    total: np.ndarray | None = None
    for block in stokes_blocks(chunks, field, None, threads):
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
    frequency: np.ndarray
    sums: np.ndarray
    held: tuple[np.ndarray, np.ndarray] | Spooled[tuple[np.ndarray, np.ndarray]]

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the visibilities and their weights, which must not be changed."""
        return self.held.load() if isinstance(self.held, Spooled) else self.held

    @cached_property
    def uvw(self) -> np.ndarray:
        return np.concatenate(self.pieces)

    def minus(self, model: SkyModel | None, field: Field) -> tuple[np.ndarray, np.ndarray]:
        """Give `samples` with the residual in place of the visibilities."""
        vis, weight = self.samples()
        if isinstance(model, ImageModel):
            predicted = model.predict_blocks(self.pieces, self.frequency, field)
            return np.subtract(vis, predicted, out=predicted), weight
        return vis if model is None else vis - model.predict(self.uvw, self.frequency, field), weight


Batches = Iterable[list[Weighted]]
"""The windows of as much data at a time as one Fourier transform should serve. Each list may be emptied."""


def weighted(chunks: Iterable[Chunk], plan: Plan, calibration: Calibration | None) -> Iterator[list[Weighted]]:
    """Calibrate and weight the data."""
    for batch in batches(stokes_blocks(chunks, plan.index, calibration, plan.threads), plan.batch):
        yield list(in_order(partial(_weigh, plan=plan), _emptying(batch), plan.threads))


def windows(data: Batches) -> Iterator[Weighted]:
    return (window for batch in data for window in _emptying(batch))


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
            if part.vis.size > _WORTH_RELEASING:
                release()
            where, psfs = (part.uvw, part.frequency), 2 * plan.terms - 1
            for order in range(psfs * ("psf" in wanted)):
                sums.psf = _with_plane(sums.psf, psf(*where, part.weight_of(order)), order, psfs)
            for order in range(plan.terms * ("residual" in wanted)):
                sums.residual = _with_plane(
                    sums.residual, dirty(*where, part.vis, part.weight_of(order)), order, plan.terms
                )
            del part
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
    alike = _by_rows(batch)
    sizes = [len(group[0].uvw) * sum(len(window.frequency) for window in group) for group in alike]
    parts = map(partial(_side_by_side, plan=plan, model=model), _emptying(alike))
    while sizes:
        totals = enumerate(accumulate(sizes), 1)
        count = max((n for n, total in totals if total < min(n * size**2, plan.batch / _FLAT_COST)), default=1)
        del sizes[:count]
        yield _flatten(list(islice(parts, count))) if count > 1 else next(parts)


def _by_rows(batch: list[Weighted]) -> list[list[Weighted]]:
    """Move the windows into groups that have the same rows."""
    alike: list[list[Weighted]] = []
    for window in _emptying(batch):
        group = next((group for group in alike if np.array_equal(group[0].uvw, window.uvw)), None)
        alike.append([window]) if group is None else group.append(window)
    return [sorted(group, key=lambda each: each.frequency[0]) for group in alike]


def _emptying(items: list[Item]) -> Iterator[Item]:
    """Hand over each item in turn, so that it is freed once it has been used."""
    while items:
        yield items.pop(0)


def _weigh(group: list[Block], plan: Plan) -> Weighted:
    frequency = group[0].frequency
    uvw, vis, natural = (np.concatenate([getattr(block, name) for block in group]) for name in ("uvw", "vis", "weight"))
    weight = plan.weighting.apply(plan.grid, uvw, frequency, natural, plan.factors)
    variance = weight / np.maximum(natural, np.finfo(np.float32).tiny) * weight
    w_moment = uvw[:, 2] ** 2 @ (weight @ ((frequency / SPEED_OF_LIGHT) ** 2).astype(np.float32))
    sums = [values.sum(dtype=np.float64) for values in (weight, variance, natural)]
    return Weighted([block.uvw for block in group], frequency, np.array([*sums, w_moment]), (vis, weight))


def _side_by_side(group: list[Weighted], plan: Plan, model: SkyModel | None) -> Samples:
    """Make one window of several that have the same rows."""
    frequency = np.concatenate([window.frequency for window in group])
    uvw, edges = group[0].uvw, np.cumsum([0, *(len(window.frequency) for window in group)])
    vis, weight = (np.empty((len(uvw), len(frequency)), kind) for kind in (np.complex64, np.float32))

    def fill(place: tuple[int, Weighted]) -> None:
        own, window = slice(*edges[place[0] : place[0] + 2]), place[1]
        vis[:, own], weight[:, own] = window.minus(model, plan.field)

    deque(in_order(fill, enumerate(_emptying(group)), threads_for(model, plan.threads)), maxlen=0)
    return Samples(uvw, frequency, vis, weight, (frequency / plan.frequency - 1).astype(np.float32))


def _flatten(parts: list[Samples]) -> Samples:
    """Make one channel of many small windows, with UVW in wavelengths, to spare a transform for each."""

    def column(name: str) -> np.ndarray:
        return np.concatenate([np.broadcast_to(getattr(part, name), part.vis.shape).ravel() for part in parts])[:, None]

    uvw = [(part.uvw[:, None] * (part.frequency / SPEED_OF_LIGHT)[:, None]).reshape(-1, 3) for part in parts]
    return Samples(np.concatenate(uvw), np.array([SPEED_OF_LIGHT]), column("vis"), column("weight"), column("offset"))
