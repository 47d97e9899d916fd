"""Weighting, gridding and deconvolving one plane."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

import imaging
from imaging.grid import MIN_SIZE
from selfcal.cubes.slabs import Samples
from selfcal.synthesis import Image
from selfcal.synthesis.imager import FLAT_PHASE
from selfcal.synthesis.options import ImagingOptions
from selfcal.synthesis.passes import DIRTY_ACCURACY, RESIDUAL_ACCURACY

_BEAMS_ACROSS = 4  # half of the small PSF to which the beam is fitted


@dataclass(frozen=True, eq=False)
class Plane:
    """A plane's own beam, its model as the Jy of some flat `pixels`, and its residual in Jy/beam."""

    beam: imaging.Beam
    pixels: np.ndarray
    flux: np.ndarray
    residual: np.ndarray
    converged: bool


class PlaneImager:
    """Images planes on the grid of the continuum, with its options. Flux has any sign, as lines can absorb."""

    def __init__(self, continuum: Image, options: ImagingOptions) -> None:
        self._grid = grid = continuum.grid
        self._weighting, self._mask = options.weights(), options.support(grid, continuum.observation)
        method = "clean" if options.deconvolver == "clean" else "multiscale"  # "auto" stalls on flux of any sign
        self._settings = replace(options.deconvolution(grid.pixel), method=method, resolution=None, positivity="off")
        size = max(2 * math.ceil(_BEAMS_ACROSS * continuum.beam.major / grid.pixel / 2), MIN_SIZE)
        self._small = imaging.Grid(min(size, grid.size), grid.pixel)

    def __call__(self, samples: Samples) -> Plane | None:
        grid, where = self._grid, (samples.uvw, samples.frequency)
        weight = self._weighting.apply(grid, *where, samples.weight)
        if not (total := float(weight.sum(dtype=float))) > 0:
            return None

        def image(vis: np.ndarray, accuracy: float) -> np.ndarray:
            sums = imaging.grid_visibilities(
                grid, *where, vis, weight, accuracy=accuracy, w_tolerance=FLAT_PHASE / 2, dtype=np.float32
            )
            return sums / np.float32(total)

        def psf(on: imaging.Grid) -> np.ndarray:
            return imaging.grid_psf(on, *where, weight, accuracy=RESIDUAL_ACCURACY, dtype=np.float32)

        def residual(model: np.ndarray) -> np.ndarray:
            if not model.any():
                return dirty
            return image(samples.vis - imaging.predict(grid, model, *where), RESIDUAL_ACCURACY)

        dirty = image(samples.vis, DIRTY_ACCURACY)
        if not self._stands_out(dirty):
            return Plane(imaging.fit_beam(psf(self._small), grid.pixel), np.zeros(0, int), np.zeros(0), dirty, True)
        whole = psf(grid)
        found = imaging.deconvolve(whole, residual, self._settings, mask=self._mask)
        pixels = np.flatnonzero(found.model)
        beam = imaging.fit_beam(whole, grid.pixel)
        return Plane(beam, pixels, found.model.ravel()[pixels], found.residual, found.converged)

    def _stands_out(self, dirty: np.ndarray) -> bool:
        settings, rms = self._settings, imaging.robust_rms(dirty)
        peak = np.abs(dirty if self._mask is None else dirty[self._mask]).max()
        return settings.max_iterations > 0 and bool(peak > max(settings.floor(rms), settings.mask_sigma * rms))
