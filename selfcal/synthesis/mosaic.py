"""The imager of overlapping pointings, and of dishes whose beams differ.

Each pointing's residual is imaged on its own part of one grid, multiplied by its beam, and added in. The sum is
divided by the root of the weight in each pixel, which makes the noise alike everywhere, so it can be deconvolved like
a single field. The PSF is only an average, and the major cycles make up for that.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

import imaging
from imaging.grid import MAX_SIZE
from imaging.gridding import corner_phase
from selfcal.errors import DataError
from selfcal.gains.correction import Calibration
from selfcal.sky.beams import PrimaryBeam
from selfcal.sky.rephasing import Rephasing
from selfcal.synthesis import fields, passes, pointings
from selfcal.synthesis.image import Image
from selfcal.synthesis.imager import FLAT_PHASE, Imager, NoDataError
from selfcal.synthesis.model import ImageModel
from selfcal.synthesis.mosaic_model import MosaicModel
from selfcal.synthesis.options import ImagingOptions, reported_as
from selfcal.synthesis.plan import Plan
from selfcal.synthesis.pointings import Key, Pointing
from selfcal.synthesis.primary import BeamOptions, Dishes, Sensitivity
from selfcal.visibilities import Chunk, Field, SkyModel
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")

EDGE = 0.1  # the image reaches to where the outermost beams fall to this
DENSITY_CELLS = 2**26  # each field has its own uv density while they all fit in this many cells; beyond it they share
LEAST_WEIGHT = 0.25  # where gains flag more of a pixel's weight than leaves this, its noise is not let rise further


@dataclass(frozen=True, eq=False)
class _Layout:
    """What a worker needs to image the pointings. `factors` weight the uv cells of each field."""

    grid: imaging.Grid
    dishes: Dishes
    fields: tuple[Field, ...]
    pointings: dict[Key, Pointing]
    factors: dict[int, np.ndarray]

    def grouped(self, chunks: Iterable[Chunk]) -> dict[Key, list[Chunk]]:
        found: dict[Key, list[Chunk]] = {}
        for key, chunk in pointings.split(chunks, self.dishes):
            if key in self.pointings:
                found.setdefault(key, []).append(self.pointings[key].facet.rephasing(chunk))
        return found


class Mosaic(Imager):
    """Stokes I images of all the selected fields of a workspace. `field` is the middle of the mosaic.

    Attributes
    ----------
    sensitivity : Sensitivity
    indices : list of int
        The fields that have usable data.
    """

    can_fit_sources = False

    def __init__(self, workspace: Workspace, options: ImagingOptions, beams: BeamOptions, dishes: Dishes) -> None:
        self.workspace, self.options, known = workspace, options, workspace.metadata.fields
        if not (spectra := pointings.measure_spectra(workspace, dishes)):
            raise NoDataError(
                f"There is nothing to image in {workspace.name}: every sample is flagged, zero, NaN or without "
                "weight. See `selfcal inspect`."
            )
        self.indices = sorted({index for index, _ in spectra})
        self.field, span = pointings.middle_of([known[index] for index in self.indices])
        coverage = sum(workspace.map(_cover, dishes), passes.Coverage())
        self._begin(coverage)
        self.longest, widest = coverage.longest, [dishes.beam(pair) for pair in {pair for _, pair in spectra}]
        self.grid = self.field_of_view = self._grid_of(span, widest, beams)
        self.observation = replace(
            fields.describe(workspace, self.indices[0], coverage),
            right_ascension=self.field.ra,
            declination=self.field.dec,
            target=self.field.name,
            time=float(workspace.timeline.time.min()),
        )
        self.settings = options.deconvolution(self.grid.pixel)

        placed = pointings.place_pointings(spectra, dishes, known, self.grid, self.field)
        facet, weighting = next(iter(placed.values())).facet.grid, options.weights()
        self._layout = _Layout(self.grid, dishes, known, placed, {})
        if weighting.needs_density:
            self._layout = replace(self._layout, factors=self._cell_factors(weighting, facet))
        threads = workspace.task_threads
        terms, with_w = options.least_terms, corner_phase(facet, coverage.rms_w) > FLAT_PHASE / 2
        self._plan = Plan(0, self.field, facet, weighting, None, coverage.frequency, terms, with_w, threads)
        self._plan = replace(self._plan, batch=workspace.batch_samples)
        self._measure_sensitivity(beams.pb_limit)

        options.check_beam(self.grid)
        response, mask = self.sensitivity.response, options.support(self.grid, self.observation)
        self.covered = response > 0
        self.mask = self.covered if mask is None else self.covered & mask
        if not self.mask.any():
            raise DataError("The mask lies outside the beams of all the pointings. Check its position.")
        self.blank = MosaicModel.blank(
            self.grid, self.field, coverage.frequency, threads, dishes=dishes, response=response
        )

    def image_of(self, calibration: Calibration | None, model: ImageModel | None, terms: int = 0) -> Image:
        image = super().image_of(calibration, model, terms)
        image._response.sidelobes = self._sidelobes  # the faded PSF would understate those near a source
        return replace(image, _sensitivity=self.sensitivity)

    def _grid_of(self, span: float, primary: list[PrimaryBeam], beams: BeamOptions) -> imaging.Grid:
        """Reach beyond the outermost centres by a beam, or as far as a single field would if that is much less."""
        single = self._choose_grid(self.coverage)
        if self.options.size is not None:
            return single
        beam = 2 * max(each.radius(EDGE, self.coverage.frequency) for each in primary)
        size = pointings.even_size((span + (beam if beam < 2 * single.width else single.width)) / single.pixel)
        with reported_as(DataError):
            return imaging.Grid(min(size, MAX_SIZE if beams.mosaic else pointings.LARGEST_AUTOMATIC), single.pixel)

    def _measure_sensitivity(self, limit: float) -> None:
        """Fix it from the weights of the input data, so that a model means the same under any gains."""
        placed, weights = self._layout.pointings, self._mosaic_pass(self._plan, None, None, ())[1]
        self._expected = pointings.summed_squares(placed, weights, self.grid)
        if not self._expected.any():
            raise DataError("No baseline is short enough for these pixels and this taper. Reduce --scale or --taper.")
        best, deepest = pointings.best_beam((placed[key] for key in weights), self.grid), float(self._expected.max())
        response = (np.sqrt(self._expected / deepest) * (best >= min(pointings.COVERED, limit))).astype(np.float32)
        owners, circles = [index for index, _ in weights], np.array([placed[key].circle for key in weights])
        name, depth = self._layout.dishes.name, deepest / sum(weights.values())
        self.sensitivity = Sensitivity(response, best >= limit, name, owners, circles, depth)
        self._decay = pointings.sidelobe_decay(placed, weights, best >= 0.5 * best.max())
        self._scale: tuple[dict[Key, float], np.ndarray] = {}, response

    def _cell_factors(self, weighting: imaging.Weighting, facet: imaging.Grid) -> dict[int, np.ndarray]:
        """Weight each field by its own uv coverage, as CASA's mosweight does, so that each has a good PSF."""
        shared = len(self.indices) * (facet.size + 1) ** 2 > DENSITY_CELLS
        owner = {index: self.indices[0] if shared else index for index in self.indices}
        totals: dict[int, np.ndarray] = {}
        for part in self.workspace.map(_densities, self._layout, owner):
            totals |= {index: totals.get(index, 0) + density for index, density in part.items()}
        factors = {index: weighting.cell_factors(totals.pop(index)) for index in list(totals)}
        return {index: factors[owner[index]] for index in self.indices}

    def _pass(
        self, plan: Plan, calibration: Calibration | None, model: SkyModel | None, wanted: tuple[str, ...]
    ) -> passes.Sums:
        total, weights = self._mosaic_pass(plan, calibration, model, wanted)
        if not weights:
            return total
        if "residual" in wanted:
            if weights != self._scale[0]:
                squares = pointings.summed_squares(self._layout.pointings, weights, self.grid)
                squares = np.maximum(squares, LEAST_WEIGHT * self._expected * (squares.max() / self._expected.max()))
                response = self.sensitivity.response
                self._scale = weights, np.divide(response, squares, out=np.zeros(self.grid.shape), where=response > 0)
            total.residual *= self._scale[1] * total.weights[0]
        if "psf" in wanted:
            size, half = 2 * plan.grid.size, self.grid.size - plan.grid.size
            self._sidelobes = imaging.robust_rms(np.asarray(total.psf)[0]) / float(total.weights[0])
            fading = np.exp(-self._decay * (np.arange(size) - size // 2) ** 2.0)
            total.psf = np.pad(total.psf * np.outer(fading, fading), [(0, 0), (half, half), (half, half)])
        return total

    def _mosaic_pass(
        self, plan: Plan, calibration: Calibration | None, model: SkyModel | None, wanted: tuple[str, ...]
    ) -> tuple[passes.Sums, dict[Key, float]]:
        """Give the sums over all pointings, and the imaging weight of each that has any."""
        total, weights = passes.Sums(np.zeros(4)), dict.fromkeys(self._layout.pointings, 0.0)
        arguments = self._layout, plan, calibration, model, wanted
        for sums, own in self.workspace.map(_transform, *arguments, label="Imaging"):
            total += sums
            weights |= {key: weights[key] + weight for key, weight in own.items()}
        return total, {key: weight for key, weight in weights.items() if weight > 0}

    def _dimmed(self, sums: passes.Sums) -> bool:
        """The beams fade where the w term grows, and it is left out only at half the phase that a field allows."""
        return False


def _cover(chunks: Iterable[Chunk], dishes: Dishes) -> passes.Coverage:
    return sum(
        (passes.cover([chunk], index) for (index, _), chunk in pointings.split(chunks, dishes)), passes.Coverage()
    )


def _densities(chunks: Iterable[Chunk], layout: _Layout, owner: dict[int, int]) -> dict[int, np.ndarray]:
    found: dict[int, np.ndarray] = {}
    for key, own in layout.grouped(chunks).items():
        density = passes.density(own, key[0], layout.pointings[key].facet.grid)
        if np.ndim(density):
            found[owner[key[0]]] = found.get(owner[key[0]], 0) + np.asarray(density)
    return found


def _transform(
    chunks: Iterable[Chunk],
    layout: _Layout,
    plan: Plan,
    calibration: Calibration | None,
    model: SkyModel | None,
    wanted: tuple[str, ...],
) -> tuple[passes.Sums, dict[Key, float]]:
    residual = np.zeros((plan.terms, *layout.grid.shape) if "residual" in wanted else ())
    total, weights = passes.Sums(np.zeros(4), residual), {}
    for key, own in layout.grouped(chunks if calibration is None else map(calibration, chunks)).items():
        pointing, index = layout.pointings[key], key[0]
        seen = model and _OnFacet(model, layout.dishes.beam(key[1]), layout.fields[index], pointing.facet.rephasing)
        sums = passes.transform(own, replace(plan, index=index, factors=layout.factors.get(index)), None, seen, wanted)
        weights[key] = float(sums.weights[0])
        if "residual" in wanted:
            residual[:, *pointing.facet.window] += sums.residual * pointing.image.pixels()
        total.weights += sums.weights
        total.psf += sums.psf
    return total, weights


@dataclass(frozen=True, eq=False)
class _OnFacet:
    """A model as one pointing sees it, for data that have been moved to the middle of its facet."""

    model: SkyModel
    beam: PrimaryBeam
    field: Field
    rephasing: Rephasing

    def predict(self, uvw: np.ndarray, frequency: np.ndarray, field: Field) -> np.ndarray:
        stored = uvw @ np.linalg.inv(self.rephasing.matrix).T
        if isinstance(self.model, MosaicModel):
            vis = self.model.predict_through(self.beam, stored, frequency, self.field)
        else:
            vis = self.model.predict(stored, frequency, self.field)
        return vis * self.rephasing.phase(stored, frequency).conj()
