"""One deconvolution: major cycles of CLEAN, interrupted whenever the kind of model should change.

CLEAN finds all emission within the image, and coarse searches what is beyond it. Simple sources are then fitted to the
visibilities, and the components that remain get as many spectral terms as their brightness calls for.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

import imaging
from imaging.components import CleanComponents
from imaging.cycles import UNKNOWN_PSF_ERROR, Progress, major_cycles
from imaging.finding import MOST_SOURCES, PEAK_SIGMA, Finder
from imaging.fitting import MOST_TERMS, SourceFit
from imaging.scales import WIDEST_SCALE
from imaging.sources import Sources
from imaging.spectra import with_terms
from selfcal.gains.correction import Calibration
from selfcal.synthesis import fields, wide
from selfcal.synthesis.image import Image
from selfcal.synthesis.model import ImageModel
from selfcal.synthesis.parts import Parts

if TYPE_CHECKING:
    from selfcal.synthesis.imager import Imager

log = logging.getLogger("selfcal")

MAX_REVISIONS = 12
COMPACT = 2.5  # beams of flux: the holes about wider sources may be the misfit of their shapes, and no artefacts
WORTHWHILE = 0.9  # the search for simple sources ends once a major cycle leaves this share of the rms
LEAST_GUESS = 0.007  # of the PSF's error, before it is measured
TERM_SIGMA = 12.0  # components get a spectral term if, all together, they could hold this much of it...
TERM_STEEPNESS = 2.0  # ...with Taylor term t at this to the power t times the flux
AUTOMATIC_TERMS = 4
REFIT_FALL = 2.0  # sources are fitted again once the rms has fallen by this factor, as more of them becomes significant
SEARCH_FALL = 3.0  # and the sky beyond the image is searched again once this much fainter a source could be found
HIGHEST_SIDELOBE = 6.0  # times their rms
SEARCH_CONTRAST = 0.03  # of the peak in the image: fainter sources wait


class Deepening:
    """Takes an image down to the depth of some settings."""

    def __init__(
        self, imager: Imager, settings: imaging.Deconvolution, allowed: np.ndarray | None, image: Image
    ) -> None:
        self._imager, self._settings, self._image = imager, settings, image
        self._allowed = np.ones(imager.grid.shape, bool) if allowed is None else allowed
        self._finder = Finder(imager.grid, image.beam, self._allowed)
        self._parts, self._latest = image.model._parts, image.model
        self._outliers = Sources()
        self._wanted: tuple[CleanComponents, float] | None = None
        points_only = settings.method == "clean" and imager.options.deconvolver == "auto"
        self._finding = imager.can_fit_sources and imager.options.fits_sources and not points_only

    def run(self) -> Image:
        imager, iterations = self._imager, 0
        if not self._settings.max_iterations:
            return replace(self._image, mask=self._allowed, converged=False, iterations=0)
        if imager.psf_error == UNKNOWN_PSF_ERROR and self._finding:  # the w term spoils only the far sidelobes
            imager.psf_error = float(np.clip(2 * self._image._response.sidelobes, LEAST_GUESS, UNKNOWN_PSF_ERROR))
        if len(self._parts.sources) and not self._image._fitted:
            self._revise(self._finder.without_corrections(self._parts.components, self._parts.sources), self._image.rms)
        for revision in range(MAX_REVISIONS + 1):
            may_revise = revision < MAX_REVISIONS
            if may_revise and self._search() and self._outliers_cast_sidelobes():
                continue
            components = self._parts.components
            components = components.with_flux(with_terms(components.flux, self._image._response.terms))
            start = Progress(components, self._image._residuals, self._allowed, imager.psf_error, iterations=iterations)
            signed = self._finder.footprints(self._parts.sources) if len(self._parts.sources) else None
            interrupt = self._interrupt if may_revise else None
            peaks = self._parts.sources.peaks(self._image.beam)
            compact = self._parts.sources.flux[:, 0].sum() <= COMPACT * peaks.sum()
            brightest = float(peaks.max(initial=0)) if compact else 0.0
            cycles = partial(major_cycles, signed=signed, brightest=brightest, interrupt=interrupt)
            done = cycles(self._image._response, self._exact, self._settings, start)
            imager.psf_error, iterations = done.psf_error, done.iterations
            if self._wanted:
                del done, start, cycles, signed  # their images would add to the peak of the pass
                self._revise(*self._wanted)
                continue
            model = self._model(done.components if iterations > start.iterations else self._parts.components)
            self._parts, self._image = model._parts, replace(self._image, model=model, _residuals=done.residual)
            if not (may_revise and (self._search() or self._fit_is_stale())):
                break
            self._revise(self._parts.components, self._image.rms)
        model, mask = self._model(self._parts.components), done.mask if signed is None else done.mask | signed
        return replace(
            self._image, model=model, mask=mask, converged=done.converged, iterations=iterations, _fitted=True
        )

    def _model(self, components: CleanComponents) -> ImageModel:
        """Give the model with these components. The same object finds its remembered visibilities."""
        parts, latest = replace(self._parts, components=components), self._latest._parts
        if not (
            components is latest.components and parts.sources is latest.sources and parts.searched == latest.searched
        ):
            positive = self._imager.options.positivity == "strict" and self._settings.positivity == "strict"
            slope = self._imager.options.least_terms > 1
            self._latest = self._imager.blank._of(replace(parts, positive=positive), slope=slope)
        return self._latest

    def _exact(self, components: CleanComponents) -> np.ndarray:
        return self._imager.residuals(self._image._calibration, self._model(components), components.flux.shape[1])

    def _interrupt(self, components: CleanComponents, residual: np.ndarray) -> bool:
        """Before a pass: say whether what CLEAN has found calls for another kind of model, and note the start of it."""
        imager, rms = self._imager, imaging.robust_rms(residual[0])
        if self._finding and (found := self._finder.revise(components, self._parts.sources, residual[0])):
            components, self._parts = found[0], replace(self._parts, sources=found[1])
            self._finding = rms < WORTHWHILE * self._image.rms or len(found[1]) < len(self._latest.sources)
        elif not len(self._outliers):
            level = max(TERM_SIGMA * rms, float(np.abs(residual[0]).max()))
            own = self._finder.without_corrections(components, self._parts.sources)
            if (terms := terms_for(imager, own, self._image.beam, level)) <= components.flux.shape[1]:
                return False
            flux = replace(self._parts, components=components).component_flux
            components = components.with_flux(_projected(imager, flux, terms))
        self._wanted = components, rms
        return True

    def _revise(self, components: CleanComponents, rms: float) -> None:
        """Take in the outliers, fit all the sources, and grid the residual."""
        imager, calibration = self._imager, self._image._calibration
        sources = Sources.joined([self._parts.sources, self._outliers])
        parts = replace(self._parts, components=components, sources=sources, beam=self._image.beam)
        parts = _fitted(imager, calibration, replace(parts, noise=rms, depth=self._settings.threshold))
        self._parts, self._outliers, self._wanted = parts, Sources(), None
        self._image = imager.image_of(calibration, self._model(parts.components))
        text = "The model has %d sources, and %d components of %d terms; the rms is %.3g."
        log.debug(text, len(parts.sources), len(components), components.flux.shape[1], self._image.rms)

    def _outliers_cast_sidelobes(self) -> bool:
        """If CLEAN could take those for sources, fit the outliers first, and drop the components that may be such."""
        components, image = self._parts.components, self._image
        highest = HIGHEST_SIDELOBE * image._response.sidelobes * float(self._outliers.flux[:, 0].max())
        if highest < max(self._settings.threshold, self._settings.mask_sigma * image.rms):
            return False
        restored = components.restored(image._response.beam).ravel()[components.pixel]
        self._revise(components[restored > highest], image.rms)
        return True

    def _fit_is_stale(self) -> bool:
        level = max(self._image.rms, self._settings.threshold / 100)
        return len(self._parts.sources) > 0 and REFIT_FALL * level < self._parts.noise

    def _search(self) -> bool:
        """Look beyond the image if that could show something new, and say whether any source is waiting."""
        imager, image, room = self._imager, self._image, MOST_SOURCES - len(self._parts.sources)
        if len(self._outliers) or not (imager.can_fit_sources and imager.options.seeks_outliers and room > 0):
            return len(self._outliers) > 0
        contrast: float = SEARCH_CONTRAST * float(image.residual.max())
        level = max(self._settings.threshold, PEAK_SIGMA * image.rms, contrast)
        hidden = level * image._response.sidelobes < 1.5 * image.rms  # or its sidelobes alone would exceed the rms
        if hidden and SEARCH_FALL * level < self._parts.searched:
            data = imager.data(image._calibration)
            beam = fields.beam_to_search(imager.workspace, imager.coverage.lowest)
            if grids := wide.search_grids(imager.grid, beam, data.sample):
                found, level = wide.find_outliers(data, image.model, grids, level)
                self._outliers = found[np.argsort(-found.flux[:, 0])[:room]]
                log.debug("%d sources are beyond the image, down to %.3g Jy/beam.", len(found), level)
            self._parts = replace(self._parts, searched=level)
        return len(self._outliers) > 0


def refitted(imager: Imager, calibration: Calibration | None, model: ImageModel) -> ImageModel:
    """Fit a model's sources under new gains. The components on them go, for they may be the errors of the old gains."""
    parts = model._parts
    if not len(parts.sources):
        return model
    finder = Finder(imager.grid, parts.beam, np.ones(imager.grid.shape, bool))
    components = finder.without_corrections(parts.components, parts.sources)
    terms = terms_for(imager, components, parts.beam, TERM_SIGMA * parts.noise / 3)
    if terms < components.flux.shape[1]:
        components = components.with_flux(_projected(imager, components.flux, terms))
    return imager.blank._of(
        _fitted(imager, calibration, replace(parts, components=components)), slope=imager.options.least_terms > 1
    )


def terms_for(imager: Imager, components: CleanComponents, beam: imaging.Beam, level: float) -> int:
    """Count the spectral terms that could stand above a level in Jy/beam, in all the components together."""
    options, basis = imager.options, imager.spectral_basis
    level = max(level, 1e-6 * float(np.abs(components.flux[:, 0]).max(initial=0)), float(np.finfo(np.float32).tiny))
    if options.terms or options.deconvolver == "nonnegative":
        return options.least_terms
    if basis.worth_fitting(np.abs(components.flux[:, 0]).sum() / level, TERM_STEEPNESS) <= options.least_terms:
        return options.least_terms
    pixel = imager.grid.pixel
    restored = components.restored(imaging.Beam(beam.major / pixel, beam.minor / pixel, beam.position_angle))
    signal = math.sqrt(max(0.0, float(np.einsum("yx,yx->", restored, components.plane(0), dtype=np.float64))))
    worth = basis.worth_fitting(signal / level, TERM_STEEPNESS)
    return max(options.least_terms, min(worth, AUTOMATIC_TERMS, imager.most_terms))


def _projected(imager: Imager, flux: np.ndarray, terms: int) -> np.ndarray:
    """The nearest spectra of so many Taylor terms."""
    return imager.spectral_basis.taylor(imager.spectral_basis.project(flux)[:, :terms])


def _fitted(imager: Imager, calibration: Calibration | None, parts: Parts) -> Parts:
    if not len(parts.sources):
        return replace(parts, spectrum=np.ones(1))
    data, rest = imager.data(calibration), imager.blank._of(replace(parts, sources=Sources()))
    widest = max(WIDEST_SCALE * imager.grid.width, 4 * parts.beam.major)
    fit = SourceFit(data.sample, parts.beam, widest, imager.options.terms or MOST_TERMS)
    sources = fit(parts.sources, partial(data.pull, rest if len(parts.components) else None), parts.noise, parts.depth)
    spectrum = fit.basis.taylor(fit.common_spectrum(sources[sources.inside(imager.grid)]))
    return replace(parts, sources=sources, spectrum=spectrum)
