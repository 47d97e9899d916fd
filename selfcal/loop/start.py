"""The first model: the user's, else the data's own image if they are coherent, else a point at the phase centre."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from selfcal.loop.modelling import Modeller, dynamic_range, shows_a_source
from selfcal.loop.policy import POLICY
from selfcal.loop.validation import Score
from selfcal.synthesis import ImageModel
from selfcal.visibilities import SkyModel


@dataclass(frozen=True, eq=False)
class Start:
    """`model` None is the model column. `level` is the depth of the next model, `dynamic_range` that of the data."""

    model: SkyModel | None
    name: str
    reason: str
    level: int = 0
    dynamic_range: float = 1.0


def choose_start(modeller: Modeller, best: Callable[[ImageModel], Score]) -> Start:
    """Choose from the data alone. `best` scores a model with the phases that suit it best."""
    point = modeller.imager.point(1.0)
    of_point = best(point)
    share = modeller.dirty.peak / of_point.scale if of_point.scale else 1.0
    coherence = f"the dirty image peaks at {share:.0%} of the flux that a point has once calibrated"
    if share < POLICY.incoherent:
        return Start(point, "point", f"the data are incoherent: {coherence}")
    deep = modeller.of_input
    if not shows_a_source(deep):
        return Start(point, "point", "the data's own image shows no source")

    # A deep image of ill-calibrated data holds their errors, and a shallow one of good data lacks real structure.
    gentle, level = modeller.model(None, None, 0)
    of_gentle, of_deep = best(gentle.model), best(deep.model)
    own = min(of_gentle, of_deep, key=lambda score: score.misfit)
    placed = share >= POLICY.coherent and dynamic_range(deep) >= POLICY.trusted_peak
    if not placed and own.misfit - of_point.misfit > POLICY.least_chi_square * of_point.noise:
        return Start(point, "point", f"it predicts held-back baselines better than the data's own image; {coherence}")
    reason = "the data are coherent, and show a source"
    if own is of_deep:
        return Start(deep.model, "own image", reason, POLICY.deepest_level, dynamic_range(deep))
    return Start(gentle.model, "own image, brightest parts", reason, level + 1, dynamic_range(deep))
