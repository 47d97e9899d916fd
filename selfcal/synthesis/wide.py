"""Coarse, wide images of the short baselines: how much of the field holds flux, and what lies beyond the image."""

from __future__ import annotations

import math

import numpy as np

import imaging
from imaging.averaging import gather_rows
from imaging.clean import Clean
from imaging.components import CleanComponents
from imaging.convolution import FWHM_PER_SIGMA
from imaging.finding import PEAK_SIGMA, SHADOW_BEAMS, local_maxima
from imaging.fitting import Sample
from imaging.grid import AUTOMATIC_SIZES, MAX_WIDTH, VLBI_PIXELS
from imaging.sources import Sources
from selfcal.synthesis import batching, passes
from selfcal.synthesis.calibrated import CalibratedData
from selfcal.synthesis.model import ImageModel
from selfcal.synthesis.plan import Plan
from selfcal.visibilities import SPEED_OF_LIGHT

SEARCH_SIZES = (256, 512)
LEAST_SIZE = 512  # a final image is never cut to fewer pixels: its noise is measured on empty sky
PIXELS_PER_BEAM = 5
SURE_SIGMA = 7.0  # CLEAN takes lower peaks too, when few baselines make the first look doubtful
MARGIN = 1.5  # faint emission reaches further than what uncalibrated data show
COMPACT, FEW_SOURCES = 0.5, 30  # the rms radius of an island in beams, and how many such can be outliers
ZOOM = 3.0  # from one search to the next, so that a source's position is known to about a beam of the one before
REACH = 4.5  # the width of the widest, in wavelengths over the dish diameter: it takes in two sidelobes of the beam
TAPER, CUT = 0.2, 0.4  # in cycles per pixel: where the weights fall to 1/e, and to nothing
LEAST_SHARE, FEWEST_SAMPLES = 0.003, 100  # of the weight, and of the sample: fewer short baselines make no image
SEARCH_DEPTH = 0.03  # of the peak: the w term makes the PSF of a wide image no better than this
SEARCH_ITERATIONS = 3000
ACCURACY = 2e-2
SMEARING = 0.5  # radians at the corners: a first guess of a flux may be a tenth too low
SHADOW_SHARE = 0.1  # a known source's own gain errors can leave peaks of this share of it


def lies_within(inner: imaging.Grid, outer: imaging.Grid) -> bool:
    """Whether a model on one grid can be moved to the other, with every component still on its lattice."""
    return (
        math.isclose(inner.pixel, outer.pixel, rel_tol=1e-12)
        and inner.size <= outer.size
        and (outer.size - inner.size) % 128 == 0
    )


def size_to_hold(offset: float, field: imaging.Grid, margin: float) -> int:
    """Give the least automatic size that reaches an offset from the centre with a margin, within the field of view."""
    wanted = max(LEAST_SIZE, 2 * margin * offset / field.pixel)
    return min(field.size, next((size for size in AUTOMATIC_SIZES if size >= wanted), field.size))


def occupied_grid(data: CalibratedData) -> imaging.Grid:
    """Cut the grid of the data's plan to the part that holds flux. If they show none, it stays whole, unless even a
    small one has more beams than they have samples.
    """
    field = data.plan.grid
    if field.size <= LEAST_SIZE:
        return field
    coarse = imaging.Grid(SEARCH_SIZES[-1], field.width / SEARCH_SIZES[-1])
    found = _cleaned(data, None, [coarse], 0.0)[0]
    if found is None or not found[0].restored(found[2]).max() > SURE_SIGMA * imaging.robust_rms(found[1]):
        small = (size for size in (LEAST_SIZE // 2, LEAST_SIZE) if data.samples <= (size // PIXELS_PER_BEAM) ** 2)
        return imaging.Grid(next(small, field.size), field.pixel)
    offsets = np.abs(_needing_pixels(*found).offsets)
    return imaging.Grid(size_to_hold(offsets.max() * coarse.pixel, field, MARGIN), field.pixel)


def _needing_pixels(components: CleanComponents, residual: np.ndarray, beam: imaging.Beam) -> CleanComponents:
    """Leave out a few compact sources if there is complex emission too: that is costly to model on a wide grid."""
    from scipy.ndimage import label

    restored = components.restored(beam)
    island = label(restored > imaging.robust_rms(residual))[0].ravel()[components.pixel]
    compact, count = island == 0, 0
    for own in (island == each for each in np.unique(island[island > 0])):
        flux, offsets = np.abs(components.flux[own, 0]), components.offsets[own]
        spread = np.average(np.square(offsets - np.average(offsets, 0, flux)).sum(axis=1), weights=flux)
        if spread < (COMPACT * beam.major) ** 2:
            compact, count = compact | own, count + 1
    return components if compact.all() or count > FEW_SOURCES else components[~compact]


def search_grids(grid: imaging.Grid, primary_beam: float | None, sample: Sample) -> list[imaging.Grid]:
    """List ever wider grids about an image, as far as the beam reaches and there are baselines short enough."""
    if primary_beam is not None and primary_beam > VLBI_PIXELS * grid.pixel:
        return []
    widest = min(MAX_WIDTH, REACH * primary_beam if primary_beam else ZOOM * grid.width)
    size, radius = int(np.clip(grid.size, *SEARCH_SIZES)), np.hypot(sample.uvw[:, 0], sample.uvw[:, 1])
    grids, width = [], grid.width
    while 1.2 * width < widest:
        width = min(max(ZOOM * width, 2 * size * grid.pixel), 1.2 * widest, MAX_WIDTH)
        short = radius * width / size < TAPER
        if short.sum() < FEWEST_SAMPLES or sample.weight[short].sum() < LEAST_SHARE * sample.weight.sum():
            break
        grids.append(imaging.Grid(size, width / size))
    return grids


def find_outliers(
    data: CalibratedData, model: ImageModel, grids: list[imaging.Grid], level: float
) -> tuple[Sources, float]:
    """Guess the sources above a level beyond the image, and give the level that the search reached."""
    found, inner, reached = [Sources()], model.grid, level
    for grid, result in zip(grids, _cleaned(data, model, grids, level), strict=True):
        if result is not None:
            components, residual, beam = result
            smooth, rms = components.restored(beam), imaging.robust_rms(residual)
            y, x = local_maxima(smooth, rms).T
            peak, position = smooth[y, x] + residual[y, x], _summits(smooth, y, x) * grid.pixel
            new = (np.abs(position).max(axis=1) > inner.width / 2) & (peak > max(level, PEAK_SIGMA * rms))
            known = Sources.joined([model.sources, *found])
            near = np.hypot(*(known.position[:, None] - position).T) < SHADOW_BEAMS * beam.major * grid.pixel
            new &= ~(near & (SHADOW_SHARE * known.flux[:, 0] > peak[:, None])).any(axis=1)
            new &= np.hypot(*position.T) < 1
            spread = np.outer(np.ones(new.sum()), [1, 0, 1]) * (beam.minor * grid.pixel / 3 / FWHM_PER_SIGMA) ** 2
            found.append(Sources(position[new], spread, peak[new, None].astype(float), np.ones(new.sum(), int)))
            if residual.max() > PEAK_SIGMA * rms:
                reached = max(reached, float(residual.max()))
        inner = grid
    return Sources.joined(found), reached


def _summits(image: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Pixels east and north of the centre, (peak, 2), from a parabola through the logarithms about each peak."""
    size = len(image)

    def shift(up: int, across: int) -> np.ndarray:
        values = [image[(y + sign * up) % size, (x + sign * across) % size] / image[y, x] for sign in (-1, 1)]
        before, after = np.log(np.clip(values, 1e-3, 0.999))
        return (before - after) / (2 * (before + after))

    return np.stack([size // 2 - x - shift(0, 1), y + shift(1, 0) - size // 2], axis=1)


def _cleaned(
    data: CalibratedData, model: ImageModel | None, grids: list[imaging.Grid], level: float
) -> list[tuple[CleanComponents, np.ndarray, imaging.Beam] | None]:
    """Image the residual on some grids in one pass, and CLEAN the peaks of each. The beam is in pixels."""
    totals = [passes.Sums(np.zeros(1)) for _ in grids]
    for part in data.map(_coarse, data.plan, model, grids, label="Searching"):
        for total, sums in zip(totals, part, strict=True):
            total += sums
    settings = imaging.Deconvolution(
        threshold=level / 2, threshold_sigma=3, mask_sigma=PEAK_SIGMA, gain=0.3, max_iterations=SEARCH_ITERATIONS
    )
    results: list[tuple[CleanComponents, np.ndarray, imaging.Beam] | None] = []
    for grid, total in zip(grids, totals, strict=True):
        if not total.weights[0] > 0:
            results.append(None)
            continue
        response = imaging.Response(np.asarray(total.psf), threads=data.workspace.threads)
        residual = (np.asarray(total.residual) / total.weights[0]).astype(np.float32)[None]
        clean = Clean(response, settings, CleanComponents.of_planes(0 * residual), grid.disc(1.0))
        clean.reduce(residual, SEARCH_DEPTH)
        results.append((clean.components, residual[0], response.beam))
    return results


def _coarse(
    data: batching.Batches, plan: Plan, model: ImageModel | None, grids: list[imaging.Grid]
) -> list[passes.Sums]:
    totals = [passes.Sums(np.zeros(1)) for _ in grids]
    for batch in data:
        for part in batching.residuals(batch, plan, model, grids[0].size):
            for grid, total in zip(grids, totals, strict=True):
                if sums := _of_short_baselines(part, grid, plan):
                    total += sums
            del part  # before the next batch is read
    return totals


def _of_short_baselines(part: batching.Samples, grid: imaging.Grid, plan: Plan) -> passes.Sums | None:
    per_metre = part.frequency / SPEED_OF_LIGHT * grid.pixel
    rows = np.flatnonzero(np.hypot(*part.uvw.T[:2]) * per_metre.min() < CUT)
    short = gather_rows(part.uvw[rows], part.frequency, (grid, SMEARING) if plan.rough else None)
    short.add(0, part.vis[rows], part.weight[rows])
    uvw, vis, weight = short.result()
    cycles = np.outer(np.hypot(*uvw.T[:2]).astype(np.float32), per_metre.astype(np.float32))
    weight *= cycles < CUT
    cycles /= TAPER
    weight *= np.exp(np.negative(np.square(cycles, out=cycles), out=cycles), out=cycles)
    if not weight.any():
        return None
    where, threads = (grid, uvw, part.frequency), plan.threads
    psf = imaging.grid_psf(*where, weight, accuracy=ACCURACY / 4, threads=threads, dtype=np.float32)
    dirty = imaging.grid_visibilities(*where, vis, weight, accuracy=ACCURACY, w_tolerance=0.3, threads=threads)
    return passes.Sums(np.array([weight.sum(dtype=np.float64)]), dirty, psf)
