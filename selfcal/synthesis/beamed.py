"""The imager that a target needs, and the primary beam of its images."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from selfcal._words import ASKED
from selfcal.synthesis.image import Image
from selfcal.synthesis.imager import Imager
from selfcal.synthesis.mosaic import Mosaic
from selfcal.synthesis.options import ImagingOptions
from selfcal.synthesis.pointings import measure_spectra
from selfcal.synthesis.primary import BeamImage, BeamOptions, Dishes, Sensitivity, find_dishes, weights_of_first_term
from selfcal.workspace.workspace import Workspace

ALIKE = 0.1  # the beams of one field's dishes are averaged if they differ by less than this at the image's edge


def make_imager(workspace: Workspace, options: ImagingOptions, beams: BeamOptions, *, plain: bool = False) -> Imager:
    """Give a mosaic for several fields, and for one whose dishes see different skies, unless it must be `plain`."""
    if len(set(workspace.timeline.field)) > 1:
        return Mosaic(workspace, options, beams, dishes_of(workspace, beams))
    imager, dishes = Imager(workspace, options), dishes_of(workspace, beams)
    if plain or beams.mosaic is False or len(dishes.patterns) < 2:
        return imager
    offsets, frequency = np.linspace(0, imager.grid.width / 2, 32), imager.observation.frequency
    cuts = [pattern.voltage(offsets, 0 * offsets, frequency) ** 2 for pattern in dishes.patterns]
    return Mosaic(workspace, options, beams, dishes) if np.ptp(cuts, axis=0).max() > ALIKE else imager


def dishes_of(workspace: Workspace, beams: BeamOptions) -> Dishes:
    timeline, windows, channels = workspace.timeline, workspace.metadata.windows, workspace.filter.channels
    frequency = np.concatenate([windows[index].frequency[channels[index]] for index in timeline.windows])
    return find_dishes(workspace, beams, np.union1d(timeline.antenna1, timeline.antenna2), float(frequency.mean()))


def with_primary_beam(image: Image, imager: Imager, beams: BeamOptions) -> Image:
    """Give the image with its primary beam, if one is known. For a single field this takes a pass over the data."""
    if isinstance(imager, Mosaic):
        return image
    if not (dishes := dishes_of(imager.workspace, beams)):
        return image
    spectra, reference = measure_spectra(imager.workspace, dishes, imager._plan), image.observation.frequency
    total = sum(sum(spectrum.values()) for spectrum in spectra.values())
    response, circles = np.zeros(image.grid.shape, np.float32), []
    for (_, pair), spectrum in spectra.items():
        frequency, weight = np.array(list(spectrum.items())).T
        shares = weights_of_first_term(frequency, weight, reference, image.model.terms)
        response += BeamImage.of(dishes.beam(pair), image.grid, frequency, shares * weight.sum() / total).pixels()
        circles.append((0.0, 0.0, dishes.beam(pair).radius(0.5, reference)))
    return replace(
        image,
        _sensitivity=Sensitivity(
            response, response >= beams.pb_limit, dishes.name, [key[0] for key in spectra], np.array(circles)
        ),
    )


def beam_in_words(imager: Imager, beams: BeamOptions) -> tuple[str, str]:
    """Name the primary beam, and give the reason for it."""
    if not (dishes := dishes_of(imager.workspace, beams)):
        remedy = "" if beams.kind == "none" else "; --primary-beam can give one"
        return "none known", f"{dishes.name}, so there is no image.pbcor.fits{remedy}"
    return dishes.name, "from the telescope and its dishes" if beams.kind == "auto" else ASKED


def pointing_imager(mosaic: Imager, index: int) -> Imager:
    """Give the imager of one pointing of a mosaic by itself. A mask belongs to the mosaic, and is left out."""
    return Imager(mosaic.workspace.view(index), replace(mosaic.options, mask=None))
