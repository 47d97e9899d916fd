"""The imager that a target needs, and the primary beam of its images."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from imaging.grid import format_angle
from selfcal._words import ASKED
from selfcal.sky.beams import Flat, PrimaryBeam
from selfcal.sky.rephasing import separation
from selfcal.synthesis.image import Image
from selfcal.synthesis.imager import Imager
from selfcal.synthesis.mosaic import Mosaic
from selfcal.synthesis.options import ImagingOptions
from selfcal.synthesis.pointings import COVERED, measure_spectra, offsets_from, pointing_offset
from selfcal.synthesis.primary import BeamImage, BeamOptions, Dishes, Sensitivity, find_dishes, taylor_weights
from selfcal.visibilities import SIMULATED
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")

ALIKE = 0.1  # the beams of one field's dishes are averaged if they differ by less than this at the image's edge


def make_imager(workspace: Workspace, options: ImagingOptions, beams: BeamOptions, *, plain: bool = False) -> Imager:
    """Give a mosaic for several fields, and for one whose dishes see different skies, unless it must be `plain`."""
    if len(set(workspace.timeline.field)) > 1:
        return Mosaic(workspace, options, beams, dishes_of(workspace, beams))
    imager, dishes = Imager(workspace, options), dishes_of(workspace, beams)
    if plain or beams.mosaic is False or len(dishes.patterns) < 2 or _looks_elsewhere(imager, dishes):
        return imager
    offsets, frequency = np.linspace(0, _shift(imager) + imager.grid.width / 2, 32), imager.observation.frequency
    cuts = [pattern.voltage(offsets, 0 * offsets, frequency) ** 2 for pattern in dishes.patterns]
    return Mosaic(workspace, options, beams, dishes) if np.ptp(cuts, axis=0).max() > ALIKE else imager


def dishes_of(workspace: Workspace, beams: BeamOptions) -> Dishes:
    timeline = workspace.timeline
    if beams.kind == "auto" and workspace.metadata.telescope == SIMULATED and len(set(timeline.field)) == 1:
        flat = Flat("1 everywhere, as in all of selfcal's simulations")
        return Dishes((flat,), np.zeros(len(workspace.metadata.antenna_names), np.int64), flat.name)
    antennas = np.union1d(timeline.antenna1, timeline.antenna2)
    return find_dishes(workspace, beams, antennas, float(workspace.frequencies.mean()))


def _shift(imager: Imager) -> float:
    """Give the angle from the pointing centre to the phase centre."""
    return separation(imager.field, imager.field.pointing_centre) if imager.field.pointing else 0.0


def _looks_elsewhere(imager: Imager, dishes: Dishes) -> bool:
    """Whether the dishes pointed so far from the phase centre that no beam reaches the image."""
    widest = max(PrimaryBeam(each, each).radius(COVERED, imager.observation.frequency) for each in dishes.patterns)
    return _shift(imager) > widest + imager.grid.width / 2


def with_primary_beam(image: Image, imager: Imager, beams: BeamOptions) -> Image:
    """Give the image with its primary beam, if one is known. For a single field this takes a pass over the data."""
    if isinstance(imager, Mosaic):
        return image
    if not (dishes := dishes_of(imager.workspace, beams)) or _looks_elsewhere(imager, dishes):
        return image
    spectra, reference = measure_spectra(imager.workspace, dishes, imager._plan), image.observation.frequency
    total, field = sum(sum(spectrum.values()) for spectrum in spectra.values()), imager.field
    planes, circles = np.zeros((min(image.model.terms, 2), *image.grid.shape), np.float32), []
    for (_, pair), spectrum in spectra.items():
        (frequency, weight), beam = np.array(list(spectrum.items())).T, dishes.beam(pair)
        shares = taylor_weights(frequency, weight, reference, image.model.terms) * weight.sum() / total
        for plane, own in zip(planes, shares, strict=False):
            plane += BeamImage.of(beam, image.grid, frequency, own, partial(offsets_from, field, field)).pixels()
        circles.append((*pointing_offset(field, field), beam.radius(0.5, reference)))
    response, owners, slope = planes[0], [key[0] for key in spectra], planes[1] if len(planes) > 1 else 0.0
    found = Sensitivity(response, response >= beams.pb_limit, dishes.name, owners, np.array(circles), slope=slope)
    return replace(image, _sensitivity=found)


def beam_in_words(imager: Imager, beams: BeamOptions) -> tuple[str, str]:
    """Name the primary beam, and give the reason for it. Warn if it is a guess."""
    if not (dishes := dishes_of(imager.workspace, beams)):
        remedy = "" if beams.kind == "none" else "; --primary-beam can give one"
        return "none known", f"{dishes.name}, so there is no image.pbcor.fits{remedy}"
    shift = f"{format_angle(_shift(imager))} from the phase centre"
    if _looks_elsewhere(imager, dishes):
        return "none known", f"the dishes pointed {shift}, beyond the image, so there is no image.pbcor.fits"
    if dishes.guessed:
        log.warning(
            "No measured primary beam of %s is built in for these dishes, so image.pbcor.fits rests on a guess from "
            "their diameter, and can be 30%% off at half power. Give --primary-beam an image, or airy to accept it.",
            imager.observation.telescope or "this telescope",
        )
    reason = "from the telescope and its dishes" if beams.kind == "auto" else ASKED
    return dishes.name, f"{reason}; centred where they pointed, {shift}" if imager.field.pointing else reason


def pointing_imager(mosaic: Imager, index: int) -> Imager:
    """Give the imager of one pointing of a mosaic by itself. A mask belongs to the mosaic, and is left out."""
    return Imager(mosaic.workspace.view(index), replace(mosaic.options, mask=None))
