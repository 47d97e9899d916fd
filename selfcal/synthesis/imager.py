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
from selfcal.errors import DataError, UsageError
from selfcal.gains.correction import Calibration
from selfcal.gains.table import Gains
from selfcal.synthesis import fields, passes
from selfcal.synthesis.image import Image
from selfcal.synthesis.model import ImageModel
from selfcal.synthesis.options import ImagingOptions, reported_as
from selfcal.visibilities import SkyModel
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")

# Leaving out the w term is five times faster. Models are still subtracted exactly, so it only dims what is left of a
# source, by half the square of its rms w phase. It is tried below this phase at the corners, in radians...
FLAT_PHASE = 0.28
FLAT_LOSS = 0.2  # ...and the image is kept if no pixel was dimmed by this share of its rms
SAME_WEIGHTS = 1e-5  # relative change in the sums of the weights that leaves the PSF as it is
COARSE_PIXEL = 0.4  # of the finest fringe


class NoDataError(DataError):
    """A field has no usable sample."""


class Imager:
    """Stokes I images of one field of a workspace. Building it takes two passes over the data.

    Call `Workspace.keep` first if the data may fit in memory; a model's visibilities are then computed only once.

    Parameters
    ----------
    field : int, optional
        Index into the workspace's fields. It can be left out if only one is selected.

    Attributes
    ----------
    grid : imaging.Grid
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

    def __init__(
        self, workspace: Workspace, options: ImagingOptions | None = None, *, field: int | None = None
    ) -> None:
        self.workspace, self.options = workspace, options or ImagingOptions()
        index = _only_field(workspace) if field is None else field
        self.field = workspace.metadata.fields[index]
        coverage = sum(workspace.map(passes.cover, index), passes.Coverage())
        if coverage.weight == 0:
            raise NoDataError(
                f"Field {self.field.name} of {workspace.name} has nothing to image: every sample is flagged, zero, "
                "NaN or without weight. See `selfcal inspect`."
            )
        if self.options.slope and coverage.lowest == coverage.highest:
            raise DataError(
                f"There is one frequency in {workspace.name}, so no slope can be fitted. Leave out --slope."
            )
        self.grid, self.longest = self._choose_grid(coverage), coverage.longest
        self.observation = fields.describe(workspace, index, coverage)
        self.settings = self.options.deconvolution(self.grid.pixel)
        self.mask = self.options.support(self.grid, self.observation)

        weighting, factors = self.options.weights(), None
        if weighting.needs_density:
            factors = weighting.cell_factors(np.asarray(sum(workspace.map(passes.density, index, self.grid))))
        threads = 1 if workspace.cluster else workspace.threads
        terms, with_w = 1 + self.options.slope, corner_phase(self.grid, coverage.rms_w) > FLAT_PHASE
        frequency = coverage.frequency
        self._plan = passes.Plan(index, self.field, self.grid, weighting, factors, frequency, terms, with_w, threads)
        self.blank = ImageModel(self.grid, self.field, np.zeros(self.grid.shape, np.float32), None, frequency, threads)
        self._response: imaging.Response | None = None
        self._psf_weights = np.zeros(2)
        self.psf_error = UNKNOWN_PSF_ERROR

    def point(self, flux: float) -> ImageModel:
        """Give a model of one point at the phase centre."""
        pixels = np.zeros(self.grid.shape, np.float32)
        pixels[self.grid.size // 2, self.grid.size // 2] = flux
        return self.blank.with_pixels(pixels)

    def residual(self, gains: Gains | Calibration | None = None, model: SkyModel | None = None) -> np.ndarray:
        """Image the calibrated data minus a sky model of any kind: (size, size) in Jy/beam. One pass."""
        return self._residuals(self._calibration(gains), model)[0]

    def assess(self, gains: Gains | Calibration | None = None, model: ImageModel | None = None) -> Image:
        """Give the image of the calibrated data with this model, undeconvolved; without a model, the dirty image.

        It takes one pass, and another for the PSF if these gains flag or weight the data unlike the last.
        """
        if model is not None and (not isinstance(model, ImageModel) or model.grid != self.grid):
            raise UsageError("The start model must be the model of an image with the same size and scale.")
        calibration = self._calibration(gains)
        sums = self._sum(calibration, model, ("residual",) if self._response else ("residual", "psf"))
        weight, variance, natural, _ = sums.weights
        if self._response is None or not np.allclose(sums.weights[:2], self._psf_weights, SAME_WEIGHTS, 0):
            psf = self._sum(calibration, None, ("psf",)).psf if self._response else sums.psf
            with reported_as(DataError):
                self._response = imaging.Response(np.asarray(psf), threads=self.workspace.threads, covered=self.covered)
            self._psf_weights = sums.weights[:2]
        beam, pixel = self._response.beam, self.grid.pixel
        return Image(
            model or self.blank,
            imaging.Beam(beam.major * pixel, beam.minor * pixel, beam.position_angle),
            self.observation,
            float(np.sqrt(variance * natural) / weight),
            (np.asarray(sums.residual) / weight).astype(np.float32),
            self._response,
            calibration,
        )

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
        start, latest = image.model, image.model

        def as_model(planes: np.ndarray) -> ImageModel:
            nonlocal latest
            planes = planes.reshape(-1, *self.grid.shape)
            if not np.array_equal(planes, self._planes(latest)):  # the same object finds its remembered visibilities
                latest = self.blank.with_pixels(*planes)
            return latest

        with reported_as(DataError):
            result = imaging.deconvolve(
                image._response,
                lambda planes: np.squeeze(self._residuals(image._calibration, as_model(planes))),
                replace(self.settings, **changes),
                start=np.squeeze(self._planes(start)),
                start_residual=np.squeeze(image._residuals),
                mask=self.mask if mask is None else mask,
                psf_error=self.psf_error,
            )
        self.psf_error = result.psf_error
        return replace(
            image,
            model=as_model(result.model),
            _residuals=result.residual.reshape(-1, *self.grid.shape),
            mask=result.mask,
            converged=result.converged,
            iterations=result.iterations,
        )

    def _choose_grid(self, coverage: passes.Coverage) -> imaging.Grid:
        beam = fields.primary_beam(self.workspace, coverage.frequency)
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

    def _planes(self, model: ImageModel) -> np.ndarray:
        slope = self.blank.pixels if model.slope is None else model.slope
        return np.stack([model.pixels, slope][: self._plan.terms])

    def _residuals(self, calibration: Calibration | None, model: SkyModel | None) -> np.ndarray:
        sums = self._sum(calibration, model, ("residual",))
        return np.asarray(sums.residual) / sums.weights[0]

    def _sum(self, calibration: Calibration | None, model: SkyModel | None, wanted: tuple[str, ...]) -> passes.Sums:
        total = self._pass(self._plan, calibration, model, wanted)
        if total.weights[2] == 0:
            raise NoDataError(f"The gains flag every sample of field {self.field.name}. Solve with a lower --minsnr.")
        if total.weights[0] == 0:
            raise DataError("No baseline is short enough for these pixels and this taper. Reduce --scale or --taper.")
        if "residual" in wanted and not self._plan.with_w and self._dimmed(total):
            total.residual = self._pass(replace(self._plan, with_w=True), calibration, model, ("residual",)).residual
        return total

    def _pass(
        self, plan: passes.Plan, calibration: Calibration | None, model: SkyModel | None, wanted: tuple[str, ...]
    ) -> passes.Sums:
        total = passes.Sums(np.zeros(4))
        for part in self.workspace.map(passes.transform, plan, calibration, model, wanted, label="Imaging"):
            total += part
        return total

    def _dimmed(self, sums: passes.Sums) -> bool:
        """Whether an image made without the w term has lost a noticeable part of any peak."""
        residual, (east, north) = np.asarray(sums.residual)[0], self.grid.directions()
        phase = corner_phase(self.grid, np.sqrt(sums.weights[3] / sums.weights[0]))
        share = (east**2 + north**2) * (2 / self.grid.width**2)  # of the phase at the corners
        return bool(np.abs(residual * share**2).max() * phase**2 / 2 > FLAT_LOSS * imaging.robust_rms(residual))


def _only_field(workspace: Workspace) -> int:
    found = fields.selected_fields(workspace)
    if len(found) > 1:
        raise UsageError(
            f"There are {len(found)} fields in {workspace.name}, and an image has one. Choose it with --field."
        )
    return found[0]
