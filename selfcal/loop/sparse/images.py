"""The grid and the final image of a joint fit."""

from __future__ import annotations

import math
from dataclasses import replace

import imaging
from imaging.grid import format_angle
from selfcal.loop.remarks import Remarks
from selfcal.loop.sparse.findings import Findings
from selfcal.sparse.judging import LARGEST_LATTICE
from selfcal.sparse.likeness import RESOLUTION
from selfcal.sparse.sky import FWHM
from selfcal.synthesis import Image
from selfcal.synthesis.imager import Imager
from selfcal.synthesis.options import ImagingOptions

PIXELS_IN_EXTENT = 50
ZOOMED_SIZE = 256
LEFTOVER_SIGMA = 2.0
LEFTOVER_COMPONENTS = 1000
"""CLEAN stops at that many times the rms, or after so many steps: on so few baselines it would eat the noise."""


def zoomed(imager: Imager, options: ImagingOptions, extent: float | None) -> tuple[Imager, Remarks]:
    """Give a source that is only a few beams across pixels that are fine enough to show its model."""
    if not extent or extent * imager.longest > 2 * LARGEST_LATTICE or options.scale is not None:
        return imager, Remarks()
    pixel = format_angle(min(max(extent / PIXELS_IN_EXTENT, imager.grid.pixel / 4), imager.grid.pixel / 2))
    choices = [("Pixel", pixel, "fine enough to show the model within --extent")]
    choices += [("Image size", f"{ZOOMED_SIZE} pixels", "several times --extent")] * (options.size is None)
    finer = Imager(imager.workspace, replace(options, scale=pixel, size=options.size or ZOOMED_SIZE))
    return finer, Remarks(tuple(choices))


def finished(imager: Imager, image: Image, findings: Findings) -> tuple[Image, Remarks]:
    """Restore a smooth sky of known extent at the resolution that it has. Otherwise deconvolve what is left."""
    if findings.smooth and math.isfinite(findings.search.extent):
        width = FWHM * RESOLUTION / findings.search.longest
        choice = "Restoring beam", f"{format_angle(width)}, round", "the resolution at which the starts were compared"
        return replace(image, beam=imaging.Beam(width, width)), Remarks((choice,))
    if findings.is_complete:
        return image, Remarks()
    as_pixels = imager.assess(image._calibration, image.model.with_pixels(image.model.pixels))
    deeper = imager.deepen(as_pixels, threshold=LEFTOVER_SIGMA * image.rms, max_iterations=LEFTOVER_COMPONENTS)
    return min(image, deeper, key=lambda each: each.rms), Remarks()
