"""How deep each round deconvolves: gently while calibration errors could pass for sources, and deeper as they fall."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from imaging.cycles import UNKNOWN_PSF_ERROR
from selfcal.gains.correction import Calibration
from selfcal.gains.table import Gains
from selfcal.joint.task import without_bowls
from selfcal.loop.external import UserImager, ask
from selfcal.loop.options import LoopOptions
from selfcal.loop.policy import POLICY
from selfcal.synthesis import Image, ImageModel
from selfcal.synthesis.imager import Imager
from selfcal.workspace.screen import Screen


class Modeller:
    """Makes the images of one target, with selfcal's imager or the user's. `antennas` counts those with data.

    Depths are numbered levels, from 0. The deepest level is as deep as the noise allows.
    """

    def __init__(self, imager: Imager, options: LoopOptions, external: UserImager | None, antennas: int) -> None:
        self.imager, self._options, self._external = imager, options, external
        self.first_screen = imager.workspace.screen
        self.antennas, self.small_array = antennas, antennas < POLICY.small_array
        # Gaussians take up the phase errors of a few distant stations, and the rounds then stall far above the noise.
        automatic = imager.options.deconvolver == "auto" and imager.options.fit_sources is None
        self._kind: dict[str, Any] = {"method": "clean"} if imager.is_vlbi and self.small_array and automatic else {}
        self._deepening = float(np.clip((POLICY.deepening_antennas / antennas) ** 3, *POLICY.deepening))

    def share(self, level: int) -> float:
        """Give the threshold of a level as a share of the peak."""
        if depths := self._options.depths:
            return depths[min(level, len(depths) - 1)]
        return POLICY.first_depth * self._deepening ** (level + 1)

    @cached_property
    def dirty(self) -> Image:
        """The input data, undeconvolved."""
        return self.imager.assess()

    @cached_property
    def shallow(self) -> tuple[Image, int]:
        """The same with its brightest parts deconvolved, and its level."""
        return self.model(None, None, 0, rough=not self.small_array)

    @cached_property
    def of_input(self) -> Image:
        """The same, roughly deconvolved. On incoherent data this is slow and means nothing."""
        shallow = self.shallow[0]
        return self._deepen(shallow, None, self.imager.settings.threshold, threshold_sigma=self._sigma(shallow, True))

    @cached_property
    def uncalibrated(self) -> Image:
        """The same, deconvolved in full."""
        self.imager.psf_error = UNKNOWN_PSF_ERROR
        return self.finish(None, None)

    def without_gains(self, memory: float) -> Image:
        """Give the image that `image` would make, in some bytes of memory."""
        return self.uncalibrated if self._external else without_bowls(self.imager, self.uncalibrated, memory)

    def before(self, after: Image) -> Image:
        """Give the image of the input to show beside a result: the dirty one, if the data were incoherent."""
        return self.dirty if self.dirty.peak < POLICY.incoherent * after.peak else self.of_input

    def begun(self) -> None:
        """Drop what only the choice of a start needs."""
        vars(self).pop("shallow", None)

    def forget(self) -> None:
        """Drop the images that would be deconvolved further: the data are no longer the same."""
        for name in ("dirty", "shallow", "uncalibrated"):
            vars(self).pop(name, None)

    def restore_screen(self, screen: Screen) -> None:
        """Take back the flags that were set by gains or a model that have since been dropped."""
        if self.imager.workspace.screen is not screen:
            self.imager.workspace.screen_with(screen)
            self.forget()

    def model(
        self, gains: Gains | None, last: ImageModel | None, level: int, *, rough: bool = False
    ) -> tuple[Image, int]:
        """Image the calibrated data to a level, or to the first that adds to the `last` model. Give the level too.

        A `rough` model stops above the artefacts of calibration errors.
        """
        settings, depths = self.imager.settings, self._options.depths
        image = self._opening(gains, last)
        if self.small_array and last is not None:  # it starts from nothing, but need not repeat a search in vain
            image = replace(image, model=image.model._searched_as(last))
        peak, known = image.peak, np.zeros(image.grid.shape, bool) if last is None else last.pixels != 0
        while True:
            threshold = max(self.share(level) * peak, settings.threshold)
            strict = self.share(level) > POLICY.strict_depth and settings.positivity == "relaxed"
            changes = {"threshold_sigma": self._sigma(image, rough)} | ({"positivity": "strict"} if strict else {})
            image = self._deepen(image, gains, threshold, **changes, **self._kind)
            if depths or self.at_full_depth(image, level, threshold, rough=rough) or image.model.pixels[~known].any():
                return image, level
            level += 1

    def at_full_depth(self, image: Image, level: int, threshold: float | None = None, *, rough: bool = False) -> bool:
        """Whether an image of some level is as deep as its noise, or the user, allows."""
        last = level + 1 >= (len(self._options.depths) or POLICY.deepest_level)
        floor = max(self.imager.settings.threshold, self._sigma(image, rough) * image.rms)
        return last or (threshold or self.share(level) * image.peak) <= floor

    def _sigma(self, image: Image, rough: bool) -> float:
        """Give the times the rms at which deconvolution stops. A faint source leaves no artefacts to keep out."""
        above_errors = min(POLICY.rough_sigma, POLICY.rough_share * dynamic_range(image))
        return max(self.imager.settings.threshold_sigma, above_errors * rough)

    def model_above_errors(self, gains: Gains | None, dynamic_range: float) -> tuple[Image, int]:
        """Image afresh, to the deepest level that is safely above the artefacts of an image with this peak over rms."""
        levels = range(len(self._options.depths) or POLICY.deepest_level)
        safe = (level for level in levels if self.share(level) * dynamic_range >= POLICY.artefact_sigma)
        return self.model(gains, None, max(safe, default=0))

    def finish(self, gains: Gains | None, last: ImageModel | None, image: Image | None = None) -> Image:
        """Deconvolve as deep as the imaging options ask, from the `image` of these gains and this model if any."""
        return self._deepen(image or self._opening(gains, last), gains, self.imager.settings.threshold)

    def dynamic_range_fell(self, image: Image, earlier: float) -> bool:
        """Whether a deep image falls short of the dynamic range that the one before it had, with poorer gains."""
        own = not self.small_array and self._external is None and self.imager.settings.method == "auto"
        return own and not self._options.depths and dynamic_range(image) < POLICY.slipped * earlier

    def continue_multiscale(self, image: Image, *, rough: bool = False) -> Image:
        """Deconvolve further, taking the holes about the emission for the bowl of its missing flux, not artefacts."""
        return self.imager.deepen(image, method="multiscale", threshold_sigma=self._sigma(image, rough))

    def calibration(self, gains: Gains | None) -> Calibration | None:
        return self._options.calibration(gains, self.imager.workspace.metadata) if gains else None

    def _opening(self, gains: Gains | None, last: ImageModel | None) -> Image:
        if gains is None:
            return self.dirty
        return self.imager.assess(
            self.calibration(gains), None if self.small_array else last, refit=self._external is None
        )

    def _deepen(self, image: Image, gains: Gains | None, threshold: float, **changes: Any) -> Image:
        if self._external is None:
            return self.imager.deepen(image, threshold=threshold, **changes)
        calibration = self.calibration(gains)
        return self.imager.assess(calibration, ask(self._external, self.imager, threshold, gains, calibration))


def dynamic_range(image: Image) -> float:
    """Give the peak over the rms, or the depth of a source that is negative."""
    return (-image._extremes[0] if is_negative(image) else image.peak) / max(image.rms, 1e-30)


def is_negative(image: Image) -> bool:
    """Whether the strongest source is, as absorption is once its continuum has been taken out."""
    return -image._extremes[0] > max(POLICY.negative_source * image.peak, POLICY.significant_peak * image.rms)


def shows_a_source(image: Image) -> bool:
    flux = -image.model.flux if is_negative(image) else image.model.flux
    return flux > 0 and dynamic_range(image) >= POLICY.significant_peak


def count_parameters(model: object) -> int:
    return model.parameters if isinstance(model, ImageModel) else 0
