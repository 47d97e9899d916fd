"""How deep each round deconvolves: gently while calibration errors could pass for sources, and deeper as they fall."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from selfcal.gains.correction import Calibration
from selfcal.gains.table import Gains
from selfcal.loop.external import UserImager, ask
from selfcal.loop.options import MAX_ROUNDS, LoopOptions
from selfcal.synthesis import Image, ImageModel, Imager

FIRST_DEPTH = float(os.environ.get("FD", 0.3))
"""The first model is deconvolved to this share of the peak, on a small array."""
SLOWEST_DEEPENING = float(os.environ.get("SD", 0.65))
"""Each round lowers the threshold to this share of the last, on arrays of up to `SMALL_ARRAY` antennas."""
SMALL_ARRAY = 10
SIG = float(os.environ.get("SIG", 1.0))
SCRATCH = int(os.environ.get("SCR", 0))


@dataclass(frozen=True, eq=False)
class Made:
    """An image, and whether it went as deep as its noise allows."""

    image: Image
    full_depth: bool


class Modeller:
    """Makes the images of one field, with selfcal's imager or the user's."""

    def __init__(self, imager: Imager, options: LoopOptions, external: UserImager | None, antennas: float) -> None:
        self.imager, self._options, self._external = imager, options, external
        # A false source takes about 2 / antennas of a true one's flux into the gains, so large arrays can hurry.
        self._deepening = SLOWEST_DEEPENING * min(1.0, SMALL_ARRAY / antennas) ** 2

    def share(self, level: int) -> float:
        """Give the threshold of a round, counted from 0, as a share of the peak."""
        if depths := self._options.depths:
            return depths[min(level, len(depths) - 1)]
        return FIRST_DEPTH / SLOWEST_DEEPENING * self._deepening ** (level + 1)

    def level_of(self, image: Image) -> int:
        """Give the first round whose threshold would be within the errors of an image."""
        errors = self.imager.settings.mask_sigma * image.rms / image.peak
        return next((level for level in range(MAX_ROUNDS) if self.share(level) <= errors), MAX_ROUNDS)

    @cached_property
    def dirty(self) -> Image:
        """The data as they came, undeconvolved."""
        return self.assess(None, None)

    @cached_property
    def as_they_came(self) -> Image:
        """The same, deconvolved. On incoherent data this is slow and means nothing."""
        return self.finish(self.dirty, None)

    def calibration(self, gains: Gains | None) -> Calibration | None:
        flag = self._options.failed == "flag"
        return gains and Calibration([gains], self.imager.workspace.metadata, flag_failed=flag)

    def assess(self, gains: Gains | None, model: ImageModel | None) -> Image:
        return self.imager.assess(self.calibration(gains), model)

    def model(self, gains: Gains | None, start: ImageModel | None, level: int) -> Made:
        """Image the calibrated data, from an earlier model if there is one, to the depth of a round."""
        image = self.assess(gains, None if SCRATCH else start) if gains else self.dirty
        threshold = max(self.share(level) * image.peak, self.imager.settings.threshold)
        sigma = max(SIG, self.imager.settings.threshold_sigma)
        image = self._deepen(image, gains, threshold=threshold, threshold_sigma=sigma)
        last = bool(self._options.depths) and level + 1 >= len(self._options.depths)
        return Made(image, last or threshold <= max(sigma * image.rms, self.imager.settings.threshold))

    def finish(self, image: Image, gains: Gains | None) -> Image:
        """Deconvolve as deep as the imaging options ask."""
        return self._deepen(image, gains, threshold=self.imager.settings.threshold)

    def _deepen(self, image: Image, gains: Gains | None, **changes: float) -> Image:
        if self._external is None:
            return self.imager.deepen(image, **changes)
        calibration = self.calibration(gains)
        model = ask(self._external, self.imager, changes["threshold"], gains, calibration)
        return self.imager.assess(calibration, model)


def count_pixels(model: object) -> int:
    return int(np.count_nonzero(model.pixels)) if isinstance(model, ImageModel) else 0
