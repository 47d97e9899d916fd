"""The imager of one field: its grid and weights are fixed once, and it images the data under any gains."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

import numpy as np

import imaging
from imaging.cycles import UNKNOWN_PSF_ERROR
from imaging.grid import format_angle
from imaging.gridding import corner_phase
from imaging.spectra import SpectralBasis
from selfcal.errors import DataError, UsageError
from selfcal.gains.correction import Calibration
from selfcal.gains.table import Gains
from selfcal.synthesis import fields, passes, wide
from selfcal.synthesis.calibrated import CalibratedData
from selfcal.synthesis.deepening import Deepening, refitted
from selfcal.synthesis.image import Image
from selfcal.synthesis.model import ImageModel
from selfcal.synthesis.options import MOST_IMAGE_TERMS, ImagingOptions, reported_as
from selfcal.synthesis.plan import Plan
from selfcal.synthesis.predictions import Predictions, SpooledPredictions
from selfcal.visibilities import SPEED_OF_LIGHT, SkyModel
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")

# Leaving out the w term is five times faster. Models are still subtracted exactly, so it only dims what is left of a
# source, by half the square of its rms w phase. It is tried below this phase at the corners, in radians...
FLAT_PHASE = 0.28
FLAT_LOSS = 0.2  # ...and the image is kept if no pixel was dimmed by this share of its rms
SAME_WEIGHTS = 1e-5  # relative change in the sums of the weights that leaves the PSF as it is
MANY_SAMPLES = 2 * 10**6  # a pass then takes seconds, and the far sidelobes are low
WHOLE_PSF_SIZE = 1024
COARSE_PIXEL = 0.4  # of the finest fringe
VLBI_DISHES = 3000.0  # an array so many dishes across has a primary beam far wider than any image
VLBI_BANDWIDTH = 0.25  # over this share of the frequency, a jet changes against its core by 10%
USUAL_DISH = 25.0  # metres, for files that state no diameters


class NoDataError(DataError):
    """A field has no usable sample."""


class Imager:
    """Stokes I images of one field of a workspace. Building it takes two or three passes over the data.

    Call `Workspace.keep` first if the data may fit in memory; a model's visibilities are then computed only once.

    Parameters
    ----------
    field : int, optional
        Index into the workspace's fields. It can be left out if only one is selected.

    Attributes
    ----------
    grid : imaging.Grid
    field_of_view : imaging.Grid
        The grid that covers the primary beam. `grid` is smaller if the input data show the rest to be empty.
    gridding_passes : int
        How often all the data have been gridded: once for each plane of each residual and PSF.
    longest : float
        The longest baseline with data, in wavelengths.
    blank : ImageModel
        A model without flux, from which `with_pixels` makes others.
    settings : imaging.Deconvolution
        As the options ask.
    mask : (size, size) bool or None
        The user's mask.
    psf_error : float
        How far the last minor cycles strayed from the data. It decides how soon the next ones stop.
    """

    covered: np.ndarray | None = None
    """Where the images have data, if not everywhere."""

    most_terms = MOST_IMAGE_TERMS
    """The spectral terms that there is memory for."""

    can_fit_sources = True
    """Whether all the data see one sky, so that sources can be fitted to them."""

    def __init__(
        self, workspace: Workspace, options: ImagingOptions | None = None, *, field: int | None = None
    ) -> None:
        self.workspace, self.options = workspace, options or ImagingOptions()
        index = _only_field(workspace) if field is None else field
        self.index, self.field = index, workspace.metadata.fields[index]
        coverage = sum(workspace.map(passes.cover, index, workspace.task_threads), passes.Coverage())
        if coverage.weight == 0:
            raise NoDataError(
                f"Field {self.field.name} of {workspace.name} has nothing to image: every sample is flagged, zero, "
                "NaN or without weight. See `selfcal inspect`."
            )
        self._begin(coverage)
        self.field_of_view, self.longest = self._choose_grid(coverage), coverage.longest
        threads, frequency = workspace.task_threads, coverage.frequency
        natural = imaging.Weighting(scheme="natural")
        plan = Plan(index, self.field, self.field_of_view, natural, None, frequency, 1, True, threads)
        plan = replace(plan, batch=workspace.batch_samples)
        automatic = self.options.size is None and self.options.mask is None and self.options.seeks_outliers
        self.grid = (
            wide.occupied_grid(CalibratedData(workspace, plan, None, coverage.samples))
            if automatic
            else self.field_of_view
        )
        self.observation = fields.describe(workspace, index, coverage)
        self.settings = self.options.deconvolution(self.grid.pixel)
        self.options.check_beam(self.grid)
        self.mask = self.options.support(self.grid, self.observation)

        weighting, factors = self.options.weights(), None
        if weighting.needs_density:
            factors = weighting.cell_factors(np.asarray(sum(workspace.map(passes.density, index, self.grid, threads))))
        terms, with_w = self.options.least_terms, corner_phase(self.grid, coverage.rms_w) > FLAT_PHASE
        many = coverage.samples > MANY_SAMPLES
        rough = many and with_w and self.options.iterations > 0
        narrow = many and self.grid.size > WHOLE_PSF_SIZE and self.settings.method != "nonnegative"
        plan = replace(plan, grid=self.grid, weighting=weighting, factors=factors, terms=terms, with_w=with_w)
        self._plan = replace(plan, rough=rough, narrow=narrow)
        self.blank = ImageModel.blank(self.grid, self.field, frequency, threads)
        self.adapt(self.most_terms)

    def adapt(self, most_terms: int) -> None:
        """Suit the way in which the workspace now keeps its data, and give components no more terms than so many."""
        workspace, self.most_terms = self.workspace, most_terms
        self._plan = replace(self._plan, batch=workspace.batch_samples, threads=workspace.task_threads)
        held = Predictions(1) if self.coverage.samples > MANY_SAMPLES else Predictions()
        self.blank = replace(self.blank, _predictions=SpooledPredictions(workspace) if workspace.is_spooled else held)

    def allow_negative_sources(self) -> None:
        self.options = replace(self.options, positivity="off")
        self.settings = self.options.deconvolution(self.grid.pixel)

    def _begin(self, coverage: passes.Coverage) -> None:
        """Check that the spectral terms can be measured, and start with no PSF."""
        frequency, weight = np.array(sorted(coverage.channels.items())).T
        self.coverage = coverage
        self.spectral_basis = SpectralBasis(frequency / coverage.frequency - 1, weight, MOST_IMAGE_TERMS)
        if (count := len(self.spectral_basis)) < self.options.least_terms:
            found = "is one frequency" if count == 1 else f"are {count} distinct frequencies"
            remedy = f"Give --terms {count}" if self.options.terms else "Leave out --slope"
            raise DataError(f"There {found} in {self.workspace.name}, too few for the spectral terms. {remedy}.")
        self._responses: dict[int, imaging.Response] = {}
        self._psf_weights = np.zeros(2)
        self._data: CalibratedData | None = None
        self.psf_error, self.gridding_passes = UNKNOWN_PSF_ERROR, 0

    @property
    def nominal_rms(self) -> float:
        """The thermal noise of the latest image in Jy/beam, if the weights are the inverse variances."""
        return float(np.sqrt(self._psf_weights[1]) / self._psf_weights[0])

    @property
    def is_vlbi(self) -> bool:
        """Whether the array sees one compact source in a narrow band."""
        band = self.observation
        beam = fields.primary_beam(self.workspace, band.frequency) or SPEED_OF_LIGHT / band.frequency / USUAL_DISH
        return band.bandwidth < VLBI_BANDWIDTH * band.frequency and beam * self.longest > VLBI_DISHES

    def point(self, flux: float) -> ImageModel:
        """Give a model of one point at the phase centre."""
        pixels = np.zeros(self.grid.shape, np.float32)
        pixels[self.grid.size // 2, self.grid.size // 2] = flux
        return self.blank.with_pixels(pixels)

    def residual(self, gains: Gains | Calibration | None = None, model: SkyModel | None = None) -> np.ndarray:
        """Image the calibrated data minus a sky model of any kind: (size, size) in Jy/beam. One pass."""
        self._data = None
        return self.residuals(self._calibration(gains), model, 1)[0]

    def assess(
        self, gains: Gains | Calibration | None = None, model: ImageModel | None = None, *, refit: bool = False
    ) -> Image:
        """Give the image of the calibrated data with this model, undeconvolved; without a model, the dirty image.

        It takes one pass, and another for the PSF if these gains flag or weight the data unlike the last. `refit` first
        fits the model's sources to these data, which `deepen` would otherwise do at the cost of a further pass.
        """
        if model is not None and not (isinstance(model, ImageModel) and wide.lies_within(model.grid, self.grid)):
            raise UsageError("The start model must be the model of an image with the same size and scale.")
        if model is not None and model.grid != self.grid:
            model = self.blank._of(model._parts.widened(self.grid.size))
        calibration, self._data = self._calibration(gains), None
        if refit and model is not None:
            model = refitted(self, calibration, model)
        return replace(self.image_of(calibration, model), _fitted=refit)

    def deepen(self, image: Image, *, mask: np.ndarray | None = None, **changes: Any) -> Image:
        """Deconvolve further from an image of this imager, with the same gains.

        Parameters
        ----------
        mask : (size, size) bool, optional
            In place of the user's.
        **changes
            Fields of `imaging.Deconvolution` to override, such as `threshold` in Jy/beam, `threshold_sigma`,
            `mask_sigma` and `positivity`.
        """
        allowed = self.mask if mask is None else np.asarray(mask) != 0
        if allowed is not None and not (allowed.shape == self.grid.shape and allowed.any()):
            raise DataError("The mask leaves no pixel of the image. Check its position and size.")
        try:
            with reported_as(DataError):
                return Deepening(self, replace(self.settings, **changes), allowed, image).run()
        finally:
            self._data = None

    def brightest_outlier(self) -> float:
        """Give the flux of the brightest source that the input shows beyond the image, as far as the beam reaches."""
        if not (self.can_fit_sources and self.options.seeks_outliers):
            return 0.0
        data = self.data(None)
        grids = wide.search_grids(self.grid, fields.beam_to_search(self.workspace, self.coverage.lowest), data.sample)
        return float(wide.find_outliers(data, self.blank, grids, 0.0)[0].flux[:, :1].max(initial=0)) if grids else 0.0

    def size_for(self, model: ImageModel) -> int:
        """Give the size of an image that shows all of a model's sources in the field of view: this one's, or more."""
        if not self.can_fit_sources or self.options.size is not None:
            return self.grid.size
        position = model.sources.position[model.sources.inside(self.field_of_view)]
        return max(self.grid.size, wide.size_to_hold(np.abs(position).max(initial=0), self.field_of_view, margin=1.05))

    def carried_over(self, image: Image) -> Image:
        """Give an image of a smaller grid on this one.

        It is deconvolved further, unless CLEAN would undo a joint fit, or its components have spectra: on a wide grid
        that costs more than all the rest.
        """
        parts = image.model._parts
        if parts.components.flux.shape[1] <= self._plan.terms and not image._least_rms:
            return self.deepen(self.assess(image._calibration, image.model))
        model = self.blank._of(parts.widened(self.grid.size))
        wide = self.image_of(image._calibration, model, terms=self._plan.terms)
        return replace(wide, converged=image.converged, iterations=image.iterations, _least_rms=image._least_rms)

    def data(self, calibration: Calibration | None) -> CalibratedData:
        """Give the data under some gains. The latest are kept from `assess` to the end of `deepen`."""
        if self._data is None or self._data.calibration is not calibration:
            self._data = CalibratedData(self.workspace, self._plan, calibration, self.coverage.samples)
        return self._data

    def image_of(self, calibration: Calibration | None, model: ImageModel | None, terms: int = 0) -> Image:
        """Grid the residual, by default with as many spectral terms as the model's components have."""
        terms = terms or max(self._plan.terms, 1 if model is None else model._parts.components.flux.shape[1])
        wanted = ("residual",) if terms in self._responses else ("residual", "psf")
        sums = self._sum(calibration, model, wanted, terms)
        weight, variance, natural, _ = sums.weights
        if not np.allclose(sums.weights[:2], self._psf_weights, SAME_WEIGHTS, 0):
            for response in self._responses.values():  # earlier images still refer to it
                response.shrink()
            self._responses, self._psf_weights = {}, sums.weights[:2]
        if terms not in self._responses:
            psf = sums.psf if "psf" in wanted else self._sum(calibration, None, ("psf",), terms).psf
            with reported_as(DataError):
                response = imaging.Response(
                    np.asarray(psf), threads=self.workspace.threads, covered=self.covered, size=self.grid.size
                )
            self._responses[terms] = response
        beam, pixel = self._responses[terms].beam, self.grid.pixel
        return Image(
            model or self.blank,
            imaging.Beam(beam.major * pixel, beam.minor * pixel, beam.position_angle),
            self.observation,
            float(np.sqrt(variance * natural) / weight),
            _normalised(sums),
            self._responses[terms],
            calibration,
        )

    def residuals(self, calibration: Calibration | None, model: SkyModel | None, terms: int) -> np.ndarray:
        """Grid the residual of each spectral term: (term, size, size) float32."""
        return _normalised(self._sum(calibration, model, ("residual",), terms))

    def _choose_grid(self, coverage: passes.Coverage) -> imaging.Grid:
        beam = fields.primary_beam(self.workspace, coverage.lowest)
        with reported_as(DataError):
            grid = imaging.choose_grid(
                coverage.longest, primary_beam=beam, size=self.options.size, pixel=self.options.pixel
            )
        if grid.pixel * coverage.longest > COARSE_PIXEL:
            log.warning(
                "Pixels of %s are too coarse for the longest baselines; fringes under two pixels are left out. "
                "--scale %s would suit them all.",
                format_angle(grid.pixel),
                format_angle(imaging.choose_grid(coverage.longest).pixel).replace(" ", ""),
            )
        return grid

    def _calibration(self, gains: Gains | Calibration | None) -> Calibration | None:
        return Calibration([gains], self.workspace.metadata) if isinstance(gains, Gains) else gains

    def _sum(
        self, calibration: Calibration | None, model: SkyModel | None, wanted: tuple[str, ...], terms: int
    ) -> passes.Sums:
        plan = replace(self._plan, terms=terms)
        total = self._pass(plan, calibration, model, wanted)
        self.gridding_passes += terms * ("residual" in wanted) + (2 * terms - 1) * ("psf" in wanted)
        if total.weights[2] == 0:
            raise NoDataError(f"The gains flag every sample of field {self.field.name}. Solve with a lower --minsnr.")
        if total.weights[0] == 0:
            raise DataError("No baseline is short enough for these pixels and this taper. Reduce --scale or --taper.")
        if "residual" in wanted and not self._plan.with_w and self._dimmed(total):
            total.residual = self._pass(replace(plan, with_w=True), calibration, model, ("residual",)).residual
            self.gridding_passes += terms
        return total

    def _pass(
        self, plan: Plan, calibration: Calibration | None, model: SkyModel | None, wanted: tuple[str, ...]
    ) -> passes.Sums:
        total = passes.Sums(np.zeros(4))
        for part in self.data(calibration).map(passes.images, plan, model, wanted, label="Imaging"):
            total += part
        return total

    def _dimmed(self, sums: passes.Sums) -> bool:
        """Whether an image made without the w term has lost a noticeable part of any peak."""
        residual, (east, north) = np.asarray(sums.residual)[0], self.grid.directions()
        phase = corner_phase(self.grid, np.sqrt(sums.weights[3] / sums.weights[0]))
        share = (east**2 + north**2) * (2 / self.grid.width**2)  # of the phase at the corners
        return bool(np.abs(residual * share**2).max() * phase**2 / 2 > FLAT_LOSS * imaging.robust_rms(residual))


def _normalised(sums: passes.Sums) -> np.ndarray:
    return np.divide(sums.residual, sums.weights[0], out=np.empty(np.shape(sums.residual), np.float32))


def _only_field(workspace: Workspace) -> int:
    found = fields.selected_fields(workspace)
    if len(found) > 1:
        raise UsageError(
            f"There are {len(found)} fields in {workspace.name}, and an image has one. Choose it with --field."
        )
    return found[0]
