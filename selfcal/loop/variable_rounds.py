"""The sky gets its chance before the gains: finding a source that varies, and solving again with its light curve."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from imaging.finding import peak_position
from imaging.sources import Sources
from selfcal.gains.correction import Calibration
from selfcal.gains.intervals import nearest
from selfcal.loop.choice import best_chain
from selfcal.loop.modelling import Modeller, dynamic_range
from selfcal.loop.policy import POLICY
from selfcal.loop.records import in_sequence, undone
from selfcal.loop.remarks import Remarks, offset_in_words
from selfcal.loop.start import OWN_IMAGE, Start
from selfcal.loop.summed import SummedData, flux_ratio
from selfcal.loop.target import Outcome, Plan, Target
from selfcal.loop.variable import LightCurves, Steadying, VariableSky
from selfcal.quality.limits import bright_places
from selfcal.synthesis import Image, ImageModel
from selfcal.synthesis.imager import NoDataError
from selfcal.visibilities import Chunk
from selfcal.workspace.screen import Screen

log = logging.getLogger("selfcal")

Again = Callable[[Target, Plan], Outcome]
Place = tuple[float, float]


def with_variable_source(outcome: Outcome, plan: Plan, first_screen: Screen, again: Again) -> Outcome:
    """Calibrate `again` without the changes of one source, if they explain much of what an outcome has left.

    The workspace is then left reading its data without them. Screening starts again from its `first_screen`, since
    the rounds may have flagged those changes as wild samples.
    """
    target, options, workspace = outcome.target, plan.loop, outcome.target.imager.workspace
    steered = options.steps or plan.external or options.variability == "absorb" or not options.normalise
    if steered or outcome.peeled or outcome.findings or not (outcome.improved and target.imager.can_fit_sources):
        return outcome
    if not (outcome.assessment.is_above_noise or workspace.screen.shares != first_screen.shares):
        return outcome
    last, found = workspace.screen, None
    workspace.screen_with(first_screen)
    with suppress(NoDataError):  # the gains of one integration may calibrate nothing of another
        found = _find(outcome, plan)
    if found and (result := _steadied(outcome, plan, *found, again)):
        return result
    workspace.screen_with(last)
    return outcome


def _steadied(outcome: Outcome, plan: Plan, sky: VariableSky, place: Place, again: Again) -> Outcome | None:
    log.info("The source %s varies, so the gains are solved again.", _in_words(place))
    sky, image = _follow(outcome, plan, sky, place)
    start = Start(image.model, OWN_IMAGE, "without the changes of a variable source", 1, dynamic_range(image))
    result = again(outcome.target, replace(plan, start=start, loop=replace(plan.loop, peel=0)))
    # Changes cancel in the image of the mean sky, so that may have been at the noise already.
    better = result.assessment.noise_ratio < POLICY.clearly_better * outcome.assessment.noise_ratio
    if not (result.improved and (better or not result.assessment.is_above_noise)):
        log.info("Undone: its light curve does not lower the residuals.")
        outcome.target.imager.workspace.subtract(None)
        return None
    earlier = undone(outcome.state.records, "Undone: the gains had made up for a variable source.")
    state = replace(result.state, records=in_sequence(earlier, result.state.records))
    remarks = result.remarks + _remarks(sky, place)
    return replace(result, start=outcome.start, before=outcome.before, state=state, remarks=remarks)


def _find(outcome: Outcome, plan: Plan) -> tuple[VariableSky, Place] | None:
    """Try the brightest sources, and any pulse that the worst integration shows."""
    image, imager, pulses = outcome.after, outcome.target.imager, []
    curves = LightCurves(_summed(outcome, plan, image.model), outcome.solution)
    if (odd := curves.excess > POLICY.detection_sigma).any() and image._calibration:
        of_others = _only(image._calibration, curves.time, ~odd)  # the odd ones have left ghosts in the model
        image, worst = imager.deepen(imager.assess(of_others)), curves.excess == curves.excess.max()
        sound = curves.time[~odd & (curves.misfit > 0)]
        other = sound[np.abs(sound - curves.time[worst][0]).argmin()]
        pulses = [peak_position(imager.residual(_only(of_others, curves.time, worst, other), image.model), image.grid)]
        curves = LightCurves(_summed(outcome, plan, image.model), outcome.solution)
    places = [*bright_places(image, POLICY.variable_candidates, beams=2), *pulses]
    parts = [(*_parted(image, place), place) for place in places]
    fits = [(*curves.fit(rest, source), place) for rest, source, place in parts if rest.parameters]
    sky, removed, place = max(fits, key=lambda each: each[1], default=(None, 0.0, (0.0, 0.0)))
    noise = (outcome.assessment.thermal_rms / imager.nominal_rms) ** 2
    return (sky, place) if sky and removed > POLICY.variable_share * curves.unexplained(noise) else None


def _follow(outcome: Outcome, plan: Plan, sky: VariableSky, place: Place) -> tuple[VariableSky, Image]:
    """Solve the gains, image the steadied data and fit the light curve in turn. Each was bent to suit the others."""
    target, workspace = outcome.target, outcome.target.imager.workspace
    modeller = Modeller(target.imager, plan.loop, None, target.antennas)
    for turn in range(POLICY.variable_turns):
        trials, chain = best_chain(data := _summed(outcome, plan, sky), plan.loop)
        solution = trials.solve(chain)
        scale, gains = flux_ratio(data, solution), data.table(solution)
        sky = replace(sky, rest=sky.rest.scaled(scale), source=sky.source.scaled(scale))
        workspace.subtract(Steadying(sky, Calibration([gains], workspace.metadata, flag_failed=False)))
        image = modeller.finish(gains, None)
        if turn < POLICY.variable_turns - 1:
            workspace.subtract(None)
            sky = LightCurves(_summed(outcome, plan, image.model), solution).fit(*_parted(image, place))[0]
    return sky, image


def _summed(outcome: Outcome, plan: Plan, sky: ImageModel | VariableSky) -> SummedData:
    target = outcome.target
    return SummedData(target.imager.workspace, outcome.solution.cells, sky, plan.loop.solver, target.cells)


def _parted(image: Image, place: Place) -> tuple[ImageModel, ImageModel]:
    """Give the rest of the model, and the source at a place, or else a point too faint to matter until it is raised."""
    source, rest = image.model.split(*place, image.beam.major)
    if source.flux > POLICY.significant_peak * image.rms:
        return rest, source
    point = Sources(np.array([place]), np.zeros((1, 3)), np.array([[image.rms]]), np.ones(1, int))
    blank = image.model.with_pixels(np.zeros(image.grid.shape, np.float32))
    return image.model, blank._of(replace(blank._parts, sources=point))


def _only(calibration: Calibration, time: np.ndarray, kept: np.ndarray, gains_at: float | None = None) -> Calibration:
    """Give a calibration that flags all but the `kept` integrations, and may give them the gains of another time."""
    order = np.argsort(time, kind="stable")
    return cast("Calibration", partial(_of_integrations, calibration, time[order], kept[order], gains_at))


def _of_integrations(
    calibration: Calibration, time: np.ndarray, kept: np.ndarray, gains_at: float | None, chunk: Chunk
) -> Chunk:
    rows = chunk.rows
    done = calibration(replace(chunk, rows=replace(rows, time=np.full(len(rows), gains_at))) if gains_at else chunk)
    return replace(done, rows=rows, flag=done.flag | ~kept[nearest(time, rows.time), None, None])


def _remarks(sky: VariableSky, place: Place) -> Remarks:
    flux = sky.source.flux * sky.factor
    span = f"{_in_words(place)} varies from {flux.min():.3g} to {flux.max():.3g} Jy"
    text = (
        f"The source {span}, against the rest of the sky. The corrected data keep that, and the image shows its mean. "
        "--variability absorb leaves it to the gains."
    )
    return Remarks((("Variable source", f"the one {span}", "no gains can imitate its closure quantities"),), (text,))


def _in_words(place: Place) -> str:
    return f"{offset_in_words(*place)} of the centre" if any(place) else "at the centre"
