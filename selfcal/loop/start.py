"""The first model: the user's, else the data's own image if they are coherent, else a point."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from selfcal._paths import public
from selfcal._words import ASKED
from selfcal.errors import UsageError
from selfcal.gains.options import SolveOptions
from selfcal.loop.modelling import Modeller, dynamic_range, is_negative, shows_a_source
from selfcal.loop.options import LoopOptions
from selfcal.loop.policy import POLICY
from selfcal.loop.position import is_sure
from selfcal.loop.trials import Trials
from selfcal.loop.validation import Score
from selfcal.quality.limits import SOURCES, bright_places
from selfcal.synthesis import Image, ImageModel
from selfcal.synthesis.primary import BeamOptions
from selfcal.tasks.models.naming import GivenModel, read_given
from selfcal.tasks.models.prediction import sky_for
from selfcal.visibilities import SkyModel
from selfcal.workspace.workspace import Workspace

POINT, PEAK, OWN_IMAGE = "point", "point at the peak", "own image"
COHERENT = "the data are coherent, and show a source"


@dataclass(frozen=True, eq=False)
class Start:
    """`model` None is the model column. `level` is the depth of the next model, `dynamic_range` that of the data.

    `other` is the start to try if this one sticks, and `given` says that the user chose this one.
    """

    model: SkyModel | None
    name: str
    reason: str
    level: int = 0
    dynamic_range: float = 1.0
    other: Start | None = None
    given: bool = False

    @property
    def is_point(self) -> bool:
        return self.name in (POINT, PEAK)


def given_start(options: LoopOptions) -> tuple[Start, GivenModel] | None:
    """Read the user's model, if there is one."""
    model = options.model
    if model is None or (isinstance(model, str) and model.lower() == "auto"):
        return None
    name, given = os.fspath(model) if isinstance(model, str | os.PathLike) else type(model).__name__, read_given(model)
    name = f"{given.fluxes}:{public(given.path)}".lstrip(":") if given.path else name
    start = Start(given.sky, POINT if name.lower().partition(":")[0] == "point" else name, ASKED, given=True)
    if not (given.has_flux or options.normalise) and _first_mode(start, options) != "phase":
        raise UsageError(f"--no-normalise gives the data the model's flux, and --model {name} has none. Give it one.")
    return start, given


def checked_start(
    start: Start, given: GivenModel, workspace: Workspace, options: LoopOptions, beams: BeamOptions
) -> Start:
    """Set the user's model against the data. Normalised gains take neither its flux nor its polarisation."""
    mode = "phase" if options.normalise else _first_mode(start, options)
    first = SolveOptions(mode=mode, gaintype="T" if options.normalise else options.gaintype or "G")
    return replace(start, model=sky_for(given, workspace, first, beams.primary_beam))


def _first_mode(start: Start, options: LoopOptions) -> str:
    """Give the most that can be solved against the start: "phase" or "both"."""
    if options.steps:
        return "both" if options.steps[0].amplitudes else "phase"
    return "phase" if options.mode == "phase" or (start.is_point and options.mode == "auto") else "both"


def choose_start(modeller: Modeller, trials: Trials) -> Start:
    """Choose from the data alone."""
    point, best = modeller.imager.point(1.0), cache(trials.best_phases)
    if is_negative(modeller.dirty) and modeller.imager.options.positivity != "strict":
        modeller.imager.allow_negative_sources()
        return replace(_deep(modeller.of_input), reason="the strongest source is negative, as absorption is")
    if _beyond_any_point(modeller, trials, point):
        return _deep(modeller.of_input)
    if _has_a_brighter_outlier(modeller):
        return replace(_deep(modeller.of_input), reason="the data show their brightest source beyond the image")
    of_point = best(point)
    share = modeller.dirty.peak / of_point.scale if of_point.scale else 1.0
    coherence = f"the dirty image peaks at {share:.0%} of the flux that a point has once calibrated"
    if share < POLICY.coherent and _shows_a_field(modeller, trials):
        return _deep(modeller.of_input)
    if share < POLICY.incoherent:
        return Start(point, POINT, f"the data are incoherent: {coherence}")
    if not shows_a_source(modeller.of_input):
        return Start(point, POINT, "the data's own image shows no source")

    if _is_certain(modeller) and best(modeller.of_input.model).misfit <= of_point.misfit:
        return _deep(modeller.of_input)
    own, of_own = _own_image(modeller, best)
    dirty, antennas = modeller.dirty, modeller.antennas
    central = float(dirty.residual[dirty.grid.disc(dirty.beam.minor / 2)].max()) / dirty.peak
    if central < POLICY.clearly_better and share < 1 and not is_sure(share, share * central, antennas):
        reason = f"the phases are too poor to tell the dirty image's peak from one at the centre; {coherence}"
        return Start(point, POINT, reason, other=replace(own, reason="the start from a point stuck"))
    placed = share >= POLICY.coherent and dynamic_range(modeller.of_input) >= POLICY.trusted_peak
    if not placed and of_own.misfit - of_point.misfit > POLICY.least_chi_square * of_point.noise:
        reason = f"it predicts held-back baselines better than the data's own image; {coherence}"
        return Start(point, POINT, reason, other=replace(own, reason="the start from a point stuck"))
    reason = "the start from the data's own image stuck"
    return replace(own, other=_at_the_peak(modeller, reason) if placed else Start(point, POINT, reason))


def _has_a_brighter_outlier(modeller: Modeller) -> bool:
    """A start from a point would move that source to the centre, and take the target's place."""
    dirty = modeller.dirty
    if modeller.imager.brightest_outlier() <= (least := max(dirty.peak, POLICY.significant_peak * dirty.rms)):
        return False
    sources = modeller.of_input.model.sources  # which are fitted to all the baselines, and not to the short ones alone
    return bool(sources[~sources.inside(dirty.grid)].peaks(dirty.beam).max(initial=0) > least)


def _shows_a_field(modeller: Modeller, trials: Trials) -> bool:
    """Whether the input shows sure sources far apart, which no phases brighten much.

    A point that is brighter still has then found something else, such as the Sun, and its phases would erase them.
    """
    places = bright_places(modeller.dirty, SOURCES)  # a deconvolved image would make speckles look sure
    if not (places and np.ptp(places, axis=0).max() > POLICY.distant_beams * modeller.dirty.beam.major):
        return False
    trials.chooser.forget()
    model = modeller.of_input.model
    return trials.against(model).untouched.scale > POLICY.coherent * trials.best_phases(model).scale


def _is_certain(modeller: Modeller) -> bool:
    """With so high a peak on so many antennas, false components could not sustain themselves."""
    return not modeller.small_array and dynamic_range(modeller.of_input) >= POLICY.certain_peak


def _beyond_any_point(modeller: Modeller, trials: Trials, point: ImageModel) -> bool:
    """Whether the data's own image beats a point whatever its phases, which spares the search for them."""
    if modeller.small_array:
        return False
    ideal = trials.against(point).with_free_phases()
    if modeller.dirty.peak < POLICY.incoherent * ideal.scale:
        return False
    trials.against(point).data.set_aside()
    own = modeller.of_input
    if not (_is_certain(modeller) and 0 < own.peak < POLICY.clearly_better * own.model.flux):
        return False
    if trials.best_phases(own.model).misfit <= ideal.misfit:
        return True
    trials.chooser.forget()  # the slopes that suit an image of speckles may be far from the true ones
    return False


def _own_image(modeller: Modeller, best: Callable[[ImageModel], Score]) -> tuple[Start, Score]:
    """A deep image of ill-calibrated data holds their errors, and a shallow one of good data lacks real structure."""
    (shallow, level), deep = modeller.shallow, modeller.of_input
    reason, of_shallow = COHERENT, best(shallow.model)
    if deep.model is not shallow.model and (of_deep := best(deep.model)).misfit < of_shallow.misfit:
        return _deep(deep), of_deep
    return Start(shallow.model, "own image, brightest parts", reason, level + 1, dynamic_range(deep)), of_shallow


def _deep(image: Image) -> Start:
    return Start(image.model, OWN_IMAGE, COHERENT, POLICY.deepest_level, dynamic_range(image))


def _at_the_peak(modeller: Modeller, reason: str) -> Start:
    dirty = modeller.dirty.residual
    pixels = np.zeros(dirty.shape, np.float32)
    pixels.flat[dirty.argmax()] = 1
    return Start(modeller.imager.blank.with_pixels(pixels), PEAK, reason)
