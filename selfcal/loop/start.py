"""The first model: the user's, else the data's own image if they are coherent, else a point at the phase centre."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from selfcal.loop.holdout import Score
from selfcal.loop.modelling import Modeller
from selfcal.synthesis import Image, ImageModel
from selfcal.visibilities import SkyModel

SIGNIFICANT_PEAK = 7.0
"""An image whose peak is under this many times its rms shows nothing to start from."""
INCOHERENT = 0.2
"""Data whose dirty peak is under this share of the flux of a calibrated point have no image worth trying."""
COHERENT = 0.6
"""Above this share the peak is a source, whose position must be kept: phase errors are under 40 degrees."""


@dataclass(frozen=True, eq=False)
class Start:
    """`model` None is the model column. `level` counts the rounds of deconvolution that the model is worth."""

    model: SkyModel | None
    name: str
    reason: str
    level: int = 0


def shows_a_source(image: Image) -> bool:
    return bool(image.model.pixels.any()) and image.peak >= SIGNIFICANT_PEAK * image.rms


def choose_start(modeller: Modeller, best: Callable[[ImageModel], Score]) -> Start:
    """Choose from the data alone. `best` scores a model with the phases that suit it best."""
    point = modeller.imager.point(1.0)
    of_point = best(point)
    share = modeller.dirty.peak / of_point.scale if of_point.scale else 1.0
    coherence = f"the dirty image peaks at {share:.0%} of the flux that a point has once calibrated"
    if share < INCOHERENT:
        return Start(point, "point", f"the data are incoherent: {coherence}")
    deep = modeller.as_they_came
    if not shows_a_source(deep):
        return Start(point, "point", "the data's own image shows no source")

    # A deep image of ill-calibrated data holds their errors, and a shallow one of good data lacks real structure.
    gentle = modeller.model(None, None, 0).image
    own = [(best(image.model), image, level) for image, level in ((gentle, 1), (deep, modeller.level_of(deep)))]
    score, image, level = min(own, key=lambda entry: entry[0].misfit)
    if share < COHERENT and of_point.misfit < score.misfit:
        return Start(point, "point", f"it foretells held-back baselines better than the data's own image; {coherence}")
    name = "own image" if image is deep else "own image, brightest parts"
    return Start(image.model, name, "the data are coherent, and show a source", level)
