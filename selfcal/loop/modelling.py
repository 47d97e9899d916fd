"""How deep each round deconvolves: gently while calibration errors could pass for sources, and deeper as they fall."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from selfcal.gains.correction import Calibration
from selfcal.gains.table import Gains
from selfcal.loop.external import UserImager, ask
from selfcal.loop.options import LoopOptions
from selfcal.synthesis import Image, ImageModel
from selfcal.synthesis.imager import Imager

SLOWEST_DEEPENING = 0.72
"""Each round lowers the threshold to this share of the last, on arrays of up to `FEW_ANTENNAS`."""
FASTEST_DEEPENING = 0.03
FEW_ANTENNAS = 10
FIRST_DEPTH = 0.7
"""The first threshold is the peak times this, lowered once."""
MANY_ANTENNAS = 16
"""On smaller arrays a false component sustains itself through the gains, so every model is made from nothing."""
STRICT_DEPTH = 0.01
"""Down to this share of the peak no pixel may be negative. Beyond it a point between pixels needs some."""
ARTEFACT_SIGMA = 20.0
"""Amplitude errors leave artefacts of up to this many times the rms beside a bright source."""
DEEPEST_LEVEL = 60


@dataclass(frozen=True, eq=False)
class Made:
    """An image, the level of depth that it reached, and whether that is as deep as its noise allows."""

    image: Image
    level: int
    full_depth: bool


class Modeller:
    """Makes the images of one field, with selfcal's imager or the user's. `antennas` counts those with data."""

    def __init__(self, imager: Imager, options: LoopOptions, external: UserImager | None, antennas: int) -> None:
        self.imager, self.antennas, self._options, self._external = imager, antennas, options, external
        # The gains absorb about 2 / antennas of whatever the model has wrong, so large arrays can hurry.
        self._deepening = max(SLOWEST_DEEPENING * min(1.0, FEW_ANTENNAS / antennas) ** 3, FASTEST_DEEPENING)

    def share(self, level: int) -> float:
        """Give the threshold of a level, counted from 0, as a share of the peak."""
        if depths := self._options.depths:
            return depths[min(level, len(depths) - 1)]
        return FIRST_DEPTH * self._deepening ** (level + 1)

    def model_above_errors(self, gains: Gains | None, dynamic_range: float) -> Made:
        """Image afresh, to the deepest level that is safely above the artefacts of an image with this peak over rms."""
        levels = range(len(self._options.depths) or DEEPEST_LEVEL)
        safe = (level for level in levels if self.share(level) * dynamic_range >= ARTEFACT_SIGMA)
        return self.model(gains, None, max(safe, default=0))

    @cached_property
    def dirty(self) -> Image:
        """The data as they came, undeconvolved."""
        return self.imager.assess()

    @cached_property
    def as_they_came(self) -> Image:
        """The same, deconvolved. On incoherent data this is slow and means nothing."""
        return self.finish(None, None)

    def model(self, gains: Gains | None, last: ImageModel | None, level: int) -> Made:
        """Image the calibrated data to the depth of a level, or to the first that adds a pixel to the `last` model."""
        settings, depths = self.imager.settings, self._options.depths
        image = self._opening(gains, last)
        peak, known = image.peak, np.zeros(image.grid.shape, bool) if last is None else last.pixels != 0
        while True:
            threshold = max(self.share(level) * peak, settings.threshold)
            strict = self.share(level) > STRICT_DEPTH and settings.positivity == "relaxed"
            image = self._deepen(image, gains, threshold, **{"positivity": "strict"} if strict else {})
            full = threshold <= settings.floor(image.rms) or level + 1 >= (len(depths) or DEEPEST_LEVEL)
            if full or depths or image.model.pixels[~known].any():
                return Made(image, level, full)
            level += 1

    def finish(self, gains: Gains | None, last: ImageModel | None) -> Image:
        """Deconvolve as deep as the imaging options ask."""
        return self._deepen(self._opening(gains, last), gains, self.imager.settings.threshold)

    def _opening(self, gains: Gains | None, last: ImageModel | None) -> Image:
        if gains is None:
            return self.dirty
        return self.imager.assess(self._calibration(gains), last if self.antennas >= MANY_ANTENNAS else None)

    def _calibration(self, gains: Gains | None) -> Calibration | None:
        flag = self._options.failed == "flag"
        return Calibration([gains], self.imager.workspace.metadata, flag_failed=flag) if gains else None

    def _deepen(self, image: Image, gains: Gains | None, threshold: float, **changes: Any) -> Image:
        if self._external is None:
            return self.imager.deepen(image, threshold=threshold, **changes)
        calibration = self._calibration(gains)
        return self.imager.assess(calibration, ask(self._external, self.imager, threshold, gains, calibration))


def figures(image: Image) -> dict[str, Any]:
    """Give what later decisions need to know of an image whose model has flux."""
    return {"compactness": image.peak / image.model.flux, "dynamic_range": image.peak / max(image.rms, 1e-30)}


def count_pixels(model: object) -> int:
    return int(np.count_nonzero(model.pixels)) if isinstance(model, ImageModel) else 0
