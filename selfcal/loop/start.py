"""The first model: the user's, else the data's own image if they are coherent, else a point at the phase centre."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from selfcal.loop.acceptance import LEAST_CHI_SQUARE
from selfcal.loop.holdout import Score
from selfcal.loop.modelling import DEEPEST_LEVEL, Modeller, figures
from selfcal.synthesis import Image, ImageModel
from selfcal.visibilities import SkyModel

SIGNIFICANT_PEAK = 7.0
"""An image whose peak is under this many times its rms shows nothing to start from."""
TRUSTED_PEAK = 10.0
"""A few antennas with any constant phases can make a peak under this, so only a higher one is surely the sky's."""
INCOHERENT = 0.2
"""Data whose dirty peak is under this share of the flux of a calibrated point have no image worth trying."""
COHERENT = 0.6
"""Above this share the peak is a source, whose position must be kept: phase errors are under 40 degrees."""


@dataclass(frozen=True, eq=False)
class Start:
    """`model` None is the model column. `level` is the depth of the next model, `figures` are of the data's image."""

    model: SkyModel | None
    name: str
    reason: str
    level: int = 0
    figures: dict[str, Any] = field(default_factory=dict)


def shows_a_source(image: Image) -> bool:
    return image.model.flux > 0 and image.peak >= SIGNIFICANT_PEAK * image.rms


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
    gentle = modeller.model(None, None, 0)
    of_gentle, of_deep = best(gentle.image.model), best(deep.model)
    own = min(of_gentle, of_deep, key=lambda score: score.misfit)
    placed = share >= COHERENT and deep.peak >= TRUSTED_PEAK * deep.rms
    if not placed and own.misfit - of_point.misfit > LEAST_CHI_SQUARE * of_point.noise:
        return Start(point, "point", f"it foretells held-back baselines better than the data's own image; {coherence}")
    reason = "the data are coherent, and show a source"
    if own is of_deep:
        return Start(deep.model, "own image", reason, DEEPEST_LEVEL, figures(deep))
    return Start(gentle.image.model, "own image, brightest parts", reason, gentle.level + 1, figures(deep))
