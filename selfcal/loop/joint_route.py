"""When a sky gets the joint fit, where that starts, and what is delivered."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from functools import cached_property

from imaging.grid import format_angle
from selfcal._words import counted
from selfcal.gains.chain import ChainSolution
from selfcal.joint.solution import Remainder
from selfcal.joint.task import Imaged, JointModel, JointTask
from selfcal.joint.terms import GainTerm
from selfcal.loop.closure import closure_of
from selfcal.loop.joint_rounds import JointRounds, Round
from selfcal.loop.modelling import Modeller, dynamic_range, shows_a_source
from selfcal.loop.no_gains import equally_good_input
from selfcal.loop.policy import POLICY
from selfcal.loop.protection import protect
from selfcal.loop.records import undone
from selfcal.loop.remarks import Remarks
from selfcal.loop.rounds import State
from selfcal.loop.start import COHERENT, OWN_IMAGE, Start
from selfcal.loop.steering import steering
from selfcal.loop.target import Outcome, Plan, Target
from selfcal.loop.trials import Trials
from selfcal.loop.verdict import with_verdict
from selfcal.synthesis import Image, ImageModel

log = logging.getLogger("selfcal")

_LIKELY = "its rms and its memory are the most likely ones"


class JointRoute:
    """Watches the plain rounds of a target, and takes over from them on a resolved sky.

    Attributes
    ----------
    remarks : Remarks
        They say why a resolved sky got no joint fit, if so.
    """

    def __init__(self, target: Target, plan: Plan, modeller: Modeller, trials: Trials, start: Start) -> None:
        self._target, self._options, self._modeller, self._trials = target, plan.loop, modeller, trials
        self._start, self.remarks = start, Remarks()
        self._sky: JointModel | None = None
        self._is_made = self._waits = False
        self._task = JointTask(target.imager, modeller.dirty.beam, target.budget.spare)
        self._joint = JointRounds(self._task, modeller, trials.cells, plan.loop, target.cells)
        option = steering(plan, "normalise")
        self._obstacle = f"{option} asks for plain rounds" if option else ""
        self._obstacle = self._obstacle if target.imager.can_fit_sources else "it takes one pointing, and no mosaic"

    @cached_property
    def _input_share(self) -> float:
        """What the input's own image explains of the data, over what a point does with the best phases.

        A resolved source is faint in a dirty image even if its phases are good, so its start may have been a point.
        """
        start, own = self._start, self._modeller
        if self._obstacle or start.given or start.level:
            return 0.0 if self._obstacle or start.given else math.inf
        if not shows_a_source(own.of_input):
            return 0.0
        image, point = self._trials.against(own.of_input.model).untouched, self._trials.best_phases(start.model)
        return (image.power - image.misfit) / max(point.power - point.misfit, 1e-30 * point.power)

    @property
    def starts_from_input(self) -> bool:
        return self._input_share > POLICY.own_image_share

    def sees_extended_emission(self, state: State) -> bool:
        """Look at the model that the next round would solve against, or before the first at the input's image."""
        if state.chain and state.model and len(state.records) < self._options.rounds:
            model, depth = state.model, state.dynamic_range
        elif not state.records and self._input_share >= 1:
            model, depth = self._modeller.of_input.model, dynamic_range(self._modeller.of_input)
        else:
            return False
        return not self._waits and self._choose_region(model, depth, only_extended=True) and not self._is_compact(model)

    def _is_compact(self, model: ImageModel) -> bool:
        """Whether a point does nearly as well. On few antennas steady errors can pass for emission about it."""
        if self._modeller.small_array:
            point, own = (self._trials.best_phases(each) for each in (self._target.imager.point(1.0), model))
            self._waits = point.power - point.misfit > POLICY.compact_share * (own.power - own.misfit)
        return self._waits

    def could_improve(self, outcome: Outcome) -> bool:
        """Whether finished rounds have stayed above the noise, or may have hidden errors in their model."""
        image = outcome.after
        if self._is_made or outcome.peeled or (outcome.assessment.quality == "failed" and not self.starts_from_input):
            return False
        if not shows_a_source(image) or len(outcome.state.records) >= self._options.rounds:
            return False
        hiding = self._modeller.small_array and image.model._parts.share_in_components > POLICY.simple_sky
        wanted = hiding or outcome.assessment.noise_ratio > POLICY.near_noise
        return wanted and self._choose_region(image.model, dynamic_range(image), only_extended=False)

    def outcome(self, start: Start, gains: ChainSolution, state: State, plain: Outcome | None = None) -> Outcome | None:
        """Go on from a state, once. None if the sky does not explain the data, or a `plain` outcome is as good."""
        self._is_made, screen = True, self._target.imager.workspace.screen
        outcome = with_verdict(self._fitted(start, gains, state), self._options)
        ratio = outcome.assessment.noise_ratio
        differs = not plain or outcome.improved or plain.improved or ratio < POLICY.near_noise
        better = differs and (not plain or ratio < plain.assessment.noise_ratio)
        if outcome.assessment.quality == "failed" or not better:
            why = "a positive sky and gains explain the data no better than plain rounds do"
            log.info("The joint fit is dropped: %s.", why)
            self.remarks = Remarks((("Joint fit", "dropped", why),))
            self._modeller.restore_screen(screen)
            self._trials.forget()
            return None
        return outcome

    def _fitted(self, start: Start, gains: ChainSolution, state: State) -> Outcome:
        """Fit, and then let the arc solver judge the input data against the final sky. Its verdicts are delivered."""
        joint, target, nothing = self._joint, self._target, ChainSolution(self._trials.cells)
        log.info("The sky is resolved, so it is fitted together with the gains.")
        first, start = self._first_round(start, gains, state)
        joint.records = list(state.records)
        last = joint.repeat(first)
        trials, chain, decision = joint.solve(joint.summed(last.image, calibrated=False))
        state, remarks = replace(state, records=tuple(joint.records), shortest=0.0), on_the_sky(last)
        judged, after, why = trials.solve(chain), last.image, decision.reason
        if not (decision.accepted or self._options.accept == "always"):
            image: Image | None = self._image_of_input(last)
        else:
            image = equally_good_input(target, self._options, trials.data, judged, after)
            why = "A sky that is fitted without gains needs none."
        if image:
            state = replace(state, records=undone(state.records, f"Undone. {why}"), stop="no round helps")
            table = trials.data.table(nothing)
            outcome = Outcome(target, start, state, image, image, nothing, table, trials.data, remarks)
            return replace(outcome, uncertainty=self._task.uncertainty(last.fitted, image, with_gains=False))

        solution, protected = protect(judged, trials.data, start, after, target.antennas, self._options)
        if self._options.leaves_the_gains_free:
            solution = replace(solution, solutions=(*solution.solutions, Remainder(judged, last.gains)))
            remarks += _on_the_gains(last)
        else:
            own = target.imager.image_of(joint.calibration(judged), after.model, target.imager.options.least_terms)
            after = replace(own, mask=after.mask, converged=after.converged, _least_rms=after._least_rms)
        closure = {"closure_ratio": closure_of(trials.data, judged).ratio}
        records, stop = (*state.records[:-1], state.records[-1] | closure), "the joint fit has settled"
        state = replace(state, records=records, model=after.model, chain=chain, misfit=None, stop=stop)
        before, table = self._modeller.before(after), trials.data.table(solution)
        outcome = Outcome(target, start, state, before, after, solution, table, trials.data, protected + remarks)
        return replace(outcome, uncertainty=self._task.uncertainty(last.fitted, last.image, with_gains=True))

    def _image_of_input(self, last: Round) -> Image:
        """Give the image that `image` would make, unless that stalls above a noise that the fit has reached."""
        image = self._modeller.without_gains(self._target.budget.spare)
        stalled = last.sky.errors == 1 and image.rms > POLICY.near_noise * last.image.rms
        return self._task.fit_sky(last.sky, None).image if stalled else image

    def _choose_region(self, model: ImageModel, peak_over_rms: float, *, only_extended: bool) -> bool:
        if self.remarks.choices:
            return False
        nights = bool(self._trials.cells.epoch.any())  # rounds cannot tell their flux scales from a Gaussian's size
        if (sky := self._task.begin(model, 1 / peak_over_rms, only_extended=only_extended, or_simple=nights)) is None:
            return False
        if why := self._obstacle or "so many data do not fit the memory" * (not self._task.can_fit(sky.region)):
            log.info("The sky is not fitted together with the gains: %s.", why)
            self.remarks = Remarks((("Joint fit", "none", why),))
            return False
        self._sky = sky
        return True

    def _first_round(self, start: Start, gains: ChainSolution, state: State) -> tuple[Round, Start]:
        """Start from the input if it proves coherent: that keeps its position, and no gains have bent to a poor sky."""
        joint, nothing, latest = self._joint, ChainSolution(self._trials.cells), self._sky
        assert latest
        from_input = self.starts_from_input
        if from_input:
            own = self._modeller.of_input
            if gains.solutions and not start.level:  # the rounds have moved the sky
                self._choose_region(own.model, dynamic_range(own), only_extended=False)
            first = joint.advance(self._sky or latest, nothing)
            if first.fit.terms[0].prior.scatter < POLICY.coherent_phases or not gains.solutions:
                return first, replace(start, name=OWN_IMAGE, reason=COHERENT)
        return joint.advance(latest, gains), start


def on_the_sky(last: Imaged) -> Remarks:
    across, up = map(format_angle, 2 * last.sky.region.half)
    value = f"{counted(len(last.fit.components), 'positive Gaussian')} and a field, in {across} by {up}"
    return Remarks(
        (
            ("Joint fit", value, "gains that are solved against a fixed model take up what it lacks"),
            ("Components", value, "the joint fit made them, and CLEAN any in the rest of the image"),
            ("Depth", "to the noise", "the joint fit does not take the gains' errors for sources"),
        )
    )


def _on_the_gains(last: Round) -> Remarks:
    def described(*, phases: bool) -> tuple[str, str]:
        found = [_in_words(term) for term in last.fit.terms if term.prior and term.is_phase == phases]
        return ("; ".join(found), _LIKELY) if found else ("left alone", "the data show no scatter")

    return Remarks((("Phases", *described(phases=True)), ("Amplitudes", *described(phases=False))))


def _in_words(term: GainTerm) -> str:
    size = f"{math.degrees(term.prior.scatter):.2g} degrees" if term.is_phase else f"{100 * term.prior.scatter:.2g}%"
    law = {1: ", as frequency", -1: ", as 1/frequency"}.get(term.power, "")
    return f"{term.kind}{law}: {size} rms" + f", correlated for {term.prior.memory:.0f} s" * (not term.is_steady)
