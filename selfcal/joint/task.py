"""A joint fit of one field of a workspace: from gains and a model to better ones."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from imaging.beam import Beam
from imaging.positive.patch import Patch
from imaging.positive.transform import Gaussians
from selfcal.gains.chain import ChainSolution
from selfcal.gains.correction import Calibration
from selfcal.joint.averages import Averages, Averaging, average, choose_averaging
from selfcal.joint.drawing import drawn
from selfcal.joint.errors import Uncertainty, sample_errors
from selfcal.joint.fit import Fit, JointFit
from selfcal.joint.gains import JointGains
from selfcal.joint.neighbours import Neighbours
from selfcal.joint.region import UNEXPLAINED, Region, find_emission
from selfcal.joint.solution import Refinement
from selfcal.joint.terms import no_terms, with_power
from selfcal.quality.assessment import noise_and_errors
from selfcal.synthesis import Image, ImageModel
from selfcal.synthesis.adding import adding
from selfcal.synthesis.imager import Imager

log = logging.getLogger("selfcal")

WANTED_SAMPLES = 330_000  # more would cost time, and hardly change the fit
MOST_SAMPLES = 1_500_000
MOST_FRINGES = 100.0  # of the longest baseline, from the centre of a patch to its edge
FULL_BYTES = 600e6  # what a fit of the wanted samples and the most fringes takes
BYTES_PER_SAMPLE = 1000
MOST_ROUNDS = 5  # each leaves a few percent of what the last one lacked
NOTABLE_CHANGE = 0.25  # of the residual image: a new model of the rest of the field that differs less is as good
NOTABLE_ERRORS = 1.4  # residuals that add up along a baseline to this many times the noise are errors, and no sky
SURE_SIGMA, GROWTH = 7.0, 1.2  # a region grows for emission this significant, and by this factor at least


@dataclass(frozen=True, eq=False)
class JointModel:
    """A sky that is parted at the edge of a region. `fit` is the last of the region, if there was one.

    The data's `errors` add up along a baseline to so many times what their noise would, under any sky and gains.
    """

    region: Region
    outside: ImageModel
    fit: Fit | None = None
    errors: float = 1.0


@dataclass(frozen=True, eq=False)
class Imaged:
    """The image of a `fitted` sky, and the `sky` for the next. `unfinished` says why that could do better, if so."""

    image: Image
    fitted: JointModel
    sky: JointModel
    unfinished: str

    @property
    def fit(self) -> Fit:
        assert self.fitted.fit
        return self.fitted.fit


class JointTask:
    """Fits the field of an imager, whose beam is given, in some bytes of memory.

    Attributes
    ----------
    reach : float
        The most radians from the centre of a region to its edge.
    """

    def __init__(self, imager: Imager, beam: Beam, memory: float) -> None:
        share = min(1.0, memory / FULL_BYTES)
        self._imager, self._beam = imager, beam
        self._samples = int(share * WANTED_SAMPLES), int(min(MOST_SAMPLES, memory / BYTES_PER_SAMPLE))
        self.reach = math.sqrt(share) * MOST_FRINGES / imager.longest

    def begin(
        self, model: ImageModel, depth: float, *, only_extended: bool, or_simple: bool = False
    ) -> JointModel | None:
        """Choose the region from a model that holds down to `depth` of its peak. None if it shows no such emission.

        A few Gaussians count as extended only with `or_simple`.
        """
        if only_extended and not or_simple and model._parts.share_in_components < UNEXPLAINED:
            return None
        emission = find_emission(model, self._beam, depth, self.reach)
        if emission is None or (only_extended and not (emission.is_extended and (emission.is_complex or or_simple))):
            return None
        region = emission.region(model.grid, self.reach)
        return JointModel(region, region.outside(model))

    def can_fit(self, region: Region) -> bool:
        """Whether the data can be averaged to few enough samples without smearing a region."""
        return self._averaging(region) is not None

    def fit(
        self, sky: JointModel, calibration: Calibration | None, gains: ChainSolution, kinds: set[str]
    ) -> tuple[JointModel, ImageModel, ChainSolution]:
        """Fit the region's sky, with some `kinds` of terms after the `gains` that `calibration` applies.

        Give the parted sky, the model of the region and the whole gains.
        """
        data, averaging = self._averaged(sky, calibration)
        refinement = Refinement(gains, averaging.intervals, data.axes, int(np.bincount(data.antenna1).argmax()))
        start = with_power(refinement.start, sky.fit.terms[0].power if sky.fit else 1)
        if sky.fit:
            start = tuple(replace(new, prior=old.prior) for new, old in zip(start, sky.fit.terms, strict=True))
        kinds = kinds if data.axes.group.any() else {kind for kind in kinds if not kind.startswith("band")}
        sky, inside, fit = self._fitted(sky, data, JointGains(data, start, kinds))
        return sky, inside, refinement.solution(start, fit.terms)

    def fit_sky(self, sky: JointModel, calibration: Calibration | None) -> Imaged:
        """Fit the sky alone, under gains that stay as they are, until nothing is left to change."""
        for _ in range(MOST_ROUNDS):
            data, _ = self._averaged(sky, calibration)
            sky, inside, _ = self._fitted(sky, data, JointGains(data, no_terms(data.axes), set()))
            if not (latest := self.image(sky, inside, calibration)).unfinished:
                break
            sky = latest.sky
        return latest

    def refit(self, image: Image, calibration: Calibration | None, *, only_extended: bool = False) -> Imaged | None:
        """Fit the sky of an image anew, under fixed gains. None if it shows no such emission, or that is too wide."""
        sky = self.begin(image.model, image.rms / max(image.peak, image.rms, 1e-30), only_extended=only_extended)
        return self.fit_sky(sky, calibration) if sky and self.can_fit(sky.region) else None

    def image(self, sky: JointModel, inside: ImageModel, calibration: Calibration | None) -> Imaged:
        """Deconvolve the rest of the field, less the model `inside` the region, and see what another fit would need."""
        imager, fit, fitted, unfinished = self._imager, sky.fit, sky, ""
        assert fit
        without = adding(calibration, [inside.scaled(-1)], imager.field)
        assumed = imager.residual(without, sky.outside)
        rest = imager.deepen(imager.assess(without, sky.outside.of_sources(), refit=True))
        image = imager.image_of(calibration, inside.plus(rest.model), imager.options.least_terms)
        thermal, errors = noise_and_errors(imager.workspace, image)
        mask, iterations = rest.mask | (inside.pixels != 0), rest.iterations + len(fit.components)
        image = replace(image, mask=mask, converged=rest.converged, iterations=iterations, _least_rms=thermal)
        if np.std(assumed - rest.residual) > NOTABLE_CHANGE * np.std(rest.residual):
            unfinished = "The rest of the field has a new model."
        elif errors > NOTABLE_ERRORS * sky.errors:
            unfinished = f"Errors that no gain explains are {errors:.1f} times the noise, and must not pass for sky."
            return Imaged(image, fitted, replace(sky, fit=None, errors=round(errors, 1)), unfinished)
        elif wider := self._widened(sky.region, image):
            moved = replace(fit.components, position=fit.components.position + sky.region.centre - wider.centre)
            sky = replace(
                sky, region=wider, fit=replace(fit, components=moved[wider.holds(moved.position + wider.centre)])
            )
            unfinished = "The emission reaches further than the first image showed."
        return Imaged(image, fitted, replace(sky, outside=sky.region.outside(rest.model)), unfinished)

    def uncertainty(self, sky: JointModel, image: Image, *, with_gains: bool) -> Uncertainty | None:
        """Give the errors of the fit behind an image. Without gains, they are those of its model alone."""
        if sky.fit is None or not len(sky.fit.components):
            return None
        data, _ = self._averaged(replace(sky, outside=image.model), image._calibration)
        fit = sky.fit if with_gains else replace(sky.fit, terms=no_terms(data.axes))
        with threadpool_limits(1, "blas"):
            return sample_errors(data, self._patch(sky.region, data, data.vis), fit, image.grid)

    def _widened(self, region: Region, image: Image) -> Region | None:
        """Give a larger region, if the emission has turned out to reach the edge of this one."""
        emission = find_emission(image.model, self._beam, SURE_SIGMA * image.rms / max(image.peak, image.rms, 1e-30))
        if emission is None or emission.fits_in(region):
            return None
        wider = emission.region(image.grid, self.reach)
        grows = wider.holds(region.core.mean(axis=0)) and (wider.half > GROWTH * region.half).any()
        return wider if grows and self.can_fit(wider) else None

    def _averaged(self, sky: JointModel, calibration: Calibration | None) -> tuple[Averages, Averaging]:
        imager, averaging = self._imager, self._averaging(sky.region)
        assert averaging
        field = imager.index, imager.field
        return average(imager.workspace, averaging, field, sky.region.centre, calibration, sky.outside), averaging

    def _fitted(self, sky: JointModel, data: Averages, gains: JointGains) -> tuple[JointModel, ImageModel, Fit]:
        blank, mask = self._imager.blank, self._imager.mask
        with threadpool_limits(1, "blas"):  # one thread gives the same bits every time
            patch = self._patch(sky.region, data, data.vis - data.outside)
            components = patch.adopted(sky.fit.components) if sky.fit else Gaussians.none(patch.terms)
            neighbours = Neighbours(data, self._beam, blank.reference_frequency)
            fit = JointFit(data, patch, gains, neighbours, components, sky.outside.sources, sky.errors).run()
            inside, fit = drawn(fit, patch, data, blank, mask), replace(fit, field=None)
        outside = sky.outside._of(replace(sky.outside.scaled(fit.scale)._parts, sources=fit.sources))
        return replace(sky, outside=outside, fit=fit), inside, fit

    def _patch(self, region: Region, data: Averages, vis: np.ndarray) -> Patch:
        imager, samples = self._imager, (data.uvw, data.band, data.axes.frequency, data.weight)
        room = None if imager.mask is None else region.room_in(imager.mask, imager.grid)
        return Patch(*samples, region.half, vis, data.noise, room=room, threads=imager.workspace.threads)

    def _averaging(self, region: Region) -> Averaging | None:
        return choose_averaging(self._imager.workspace, region.half.max() * self._imager.longest, *self._samples)


def without_bowls(imager: Imager, cleaned: Image, memory: float = FULL_BYTES) -> Image:
    """Fit an image's extended emission with positive components. CLEAN stalls on it, and leaves it in a bowl.

    VLBI has so few samples that the components could hold all their errors, and the residual would show none.
    """
    if imager.options.steering or imager.is_vlbi or not (imager.can_fit_sources and 0 < cleaned.rms < cleaned.peak):
        return cleaned
    if not (fitted := JointTask(imager, cleaned.beam, memory).refit(cleaned, cleaned._calibration, only_extended=True)):
        return cleaned
    log.info("The emission is extended, so it was fitted with positive components.")
    return min(fitted.image, cleaned, key=lambda each: float(each.residual.std()))
