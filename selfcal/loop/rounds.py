"""One round: propose a chain, cross-validate it, keep or undo it, and improve the model."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

from selfcal._words import counted
from selfcal.errors import DataError
from selfcal.gains.chain import ChainSolution
from selfcal.gains.sums import TALLIES
from selfcal.gains.table import Gains
from selfcal.gains.terms import Chain
from selfcal.loop.acceptance import Decision, Misfit, decide
from selfcal.loop.choice import Search
from selfcal.loop.closure import Closure, closure_of
from selfcal.loop.modelling import Modeller, count_parameters, dynamic_range, shows_a_source
from selfcal.loop.options import LoopOptions
from selfcal.loop.policy import POLICY
from selfcal.loop.records import record
from selfcal.loop.start import Start
from selfcal.loop.trials import Trials
from selfcal.loop.uvcut import choose_cut
from selfcal.loop.validation import CrossValidation
from selfcal.quality.screening import rescreen
from selfcal.synthesis import Image, ImageModel


@dataclass(frozen=True, eq=False)
class State:
    """All that the next round depends on. The gains are not here: `chain` and `solved_against` give them again.

    Attributes
    ----------
    records : tuple of dict
        The rounds so far, as in summary.json.
    model : ImageModel, optional
        What the next round solves against; None for the start model.
    chain, solved_against, misfit
        Of the last accepted round. `solved_against` None is the start model.
    level, full_depth, dynamic_range
        The depth of the next model, whether the last went as deep as its noise allows, and its peak over its rms.
    shortest : float
        Baselines of fewer metres took no part in the last accepted round.
    searches : tuple
        As in `Chooser`.
    stage : "phase" or "amplitude"
    stop : str
        Why the rounds ended; empty while they go on.
    """

    records: tuple[dict[str, Any], ...] = ()
    model: ImageModel | None = field(default=None, repr=False)
    chain: Chain = field(default_factory=Chain)
    solved_against: ImageModel | None = field(default=None, repr=False)
    misfit: Misfit | None = None
    level: int = 0
    full_depth: bool = False
    dynamic_range: float = 1.0
    shortest: float = 0.0
    searches: tuple[Search, ...] = ()
    stage: str = "phase"
    stop: str = ""


class Rounds:
    """Takes a state from one round to the next. `solution`, `gains` and `data` are the last accepted round's."""

    def __init__(self, modeller: Modeller, trials: Trials, options: LoopOptions, start: Start) -> None:
        self._modeller, self._trials, self._options, self.start = modeller, trials, options, start
        self.solution = ChainSolution(trials.cells)
        self.gains: Gains | None = None
        self._image: Image | None = None  # of the round that reached the noise, which the final image goes on from
        self.data = trials.against(start.model).data
        if not self.data.sums.tally[TALLIES.index("used")]:
            raise DataError("The model is zero or not finite wherever there are data. Give another, or --model point.")

    def begin(self, saved: State | None) -> State:
        """Give the first state, or take up a saved one."""
        if saved:  # it comes with its own screening
            self._trials.forget()
            self._modeller.forget()
            self._trials.chooser.searches = saved.searches
        if saved and saved.chain:
            self._keep(self._last(saved, saved.shortest), saved.chain)
        stage = "amplitude" if self._options.mode == "amplitude" else "phase"
        return saved or State(level=self.start.level, dynamic_range=self.start.dynamic_range, stage=stage)

    def make_room(self) -> None:
        """Give the memory of the sums to imaging. The next round has another model."""
        self.data.set_aside()
        self._trials.forget()

    @property
    def is_resumable(self) -> bool:
        """Whether the latest state holds all that the rest of the run depends on. Otherwise its round is repeated."""
        return self._image is None

    def final_image(self, state: State) -> Image:
        """Deconvolve with the last gains as deep as the imaging options ask."""
        after, self._image = self._modeller.finish(self.gains, state.model, self._image), None
        slipped = state.model and self._modeller.dynamic_range_fell(after, state.dynamic_range)
        return self._modeller.continue_multiscale(after) if slipped else after

    def _next(self, state: State, shortest: float = 0.0) -> CrossValidation:
        """Sum the data against the model of the next round."""
        return self._trials.against(state.model or self.start.model, shortest)

    def _last(self, state: State, shortest: float) -> CrossValidation:
        """Sum the data against the model of the last accepted round."""
        return self._trials.against(state.solved_against or self.start.model, shortest)

    def advance(self, state: State) -> State:
        self._image = None
        chain, shortest = self._propose(state)
        state = replace(state, searches=self._trials.chooser.searches)
        last, trials = self._to_beat(state, shortest), self._next(state, shortest)
        chain, decision = self._decide(trials, chain, last)
        after, closure = state, Closure()
        if decision.accepted:
            after = replace(state, chain=chain, solved_against=state.model, misfit=decision.misfit, shortest=shortest)
            stage = "amplitude" if chain.find("amplitude") else state.stage
            after, closure = replace(after, stage=stage), closure_of(self.data, self.solution)
        del trials
        image = None
        if not self._has_settled(after, state, decision, closure):  # or else the final image comes next
            after, image = self._remodel(after, state, decision)
        facts = record(len(state.records) + 1, chain, decision.accepted, decision.reason, closure, image)
        after = self._next_stage(replace(after, records=(*state.records, facts)), state, decision, closure)
        if (not state.records or (after.full_depth and image)) and self._screens_anew(after):
            after = replace(self._solved_anew(after), stop="")
        elif image and decision.accepted and not after.stop and self._is_at_the_noise(after, state, image, closure):
            after, self._image = replace(after, stop="the residuals are down to the noise"), image
        return self._within_limits(after)

    def _decides_alone(self, state: State) -> bool:
        """Whether this is the last stage, on so many antennas that the gains hardly bend to the model."""
        last_stage = state.stage == "amplitude" or self._options.mode == "phase"
        return last_stage and not (self._options.steps or self._modeller.small_array)

    def _is_at_the_noise(self, state: State, earlier: State, image: Image, closure: Closure) -> bool:
        """Whether neither the closure residuals nor an image of simple sources leave anything to gain."""
        mode = "phase" if self._options.mode == "phase" else "both"
        if not (self._decides_alone(state) and state.chain.mode == mode and state.full_depth and closure.at_noise):
            return False
        thermal = math.sqrt(closure.noise) * self._modeller.imager.nominal_rms
        simple = image.model._parts.share_in_components < POLICY.simple_sky
        absorbed = absorbed_power(self._modeller.antennas, earlier.dynamic_range, state.dynamic_range)
        return simple and max(image.rms / thermal, math.sqrt(1 + absorbed)) < 1 + POLICY.least_image_progress

    def _has_settled(self, state: State, earlier: State, decision: Decision, closure: Closure) -> bool:
        """Whether a round on many antennas has gained so little that no new model could gain more."""
        alike = state.chain.mode == earlier.chain.mode and earlier.full_depth and earlier.misfit is not None
        return self._decides_alone(earlier) and alike and not _progresses(earlier, earlier, decision, closure)

    def _screens_anew(self, state: State) -> bool:
        """Look for bad data in what the gains and an image of the data leave, and say whether any were found."""
        model = state.model or (self.start.model if self.start.level else None)
        calibration = self._modeller.calibration(self.gains)
        return model is not None and rescreen(self._modeller.imager.workspace, self._options, calibration, model)

    def _solved_anew(self, state: State) -> State:
        """Give the state on data that have been screened further, for the next round to beat."""
        self.make_room()
        self._modeller.forget()
        return self._solved_again(state) if state.chain else state

    def _solved_again(self, state: State) -> State:
        trials = self._last(state, state.shortest)
        self._keep(trials, state.chain)
        return replace(state, misfit=state.misfit and decide(trials, state.chain, state.misfit.parameters, None).misfit)

    def _within_limits(self, state: State) -> State:
        done, most = len(state.records), self._options.rounds
        if self._options.steps:
            return replace(state, stop="the schedule is complete" if done == len(self._options.steps) else "")
        if done >= most and not state.stop:
            return replace(state, stop=f"the limit of {counted(most, 'round')} is reached")
        return state

    def _propose(self, state: State) -> tuple[Chain, float]:
        """Choose the chain and the uv cut. A model that is still being deepened gets its chance before any cut."""
        options, chooser = self._options, self._trials.chooser
        step = (
            options.steps[len(state.records)] if options.steps else options.step(amplitudes=state.stage == "amplitude")
        )
        shortest = state.shortest if options.shortest is None else options.shortest
        deep = state.full_depth and not self._rough(state)
        free = deep or bool(options.steps) or self.start.given or _has_free_phases(state.chain)
        last, step = state.chain, replace(step, free=free)
        final_model = deep or (state.model is None and not self.start.level)
        if step.amplitudes and last.find("phase") and not options.steps:  # a better model may suit other phases
            phases = chooser.choose(
                self._next(state, shortest), replace(options.step(amplitudes=False), free=free), last
            )
            last = phases.then(amplitudes) if (amplitudes := last.find("amplitude")) else phases
        chain = chooser.choose(self._next(state, shortest), step, last)
        cut = choose_cut(self._next(state), chain) if final_model and options.shortest is None else shortest
        if cut != shortest:
            chain, shortest = chooser.choose(self._next(state, cut), step, last), cut
        if not state.records and self._rough(state) and self.start.given and not self.start.is_point:
            chain = self._with_gross_amplitudes(self._next(state, shortest), chain)
        return chain, shortest

    def _with_gross_amplitudes(self, trials: CrossValidation, phases: Chain) -> Chain:
        """Amplitudes that are far off would spoil the first image, so the user's model corrects them at once."""
        both = self._trials.chooser.choose(trials, self._options.step(amplitudes=True), phases)
        return both if trials.score(both).misfit < POLICY.gross_amplitudes * trials.score(phases).misfit else phases

    def _to_beat(self, state: State, shortest: float) -> Misfit | None:
        """Give the misfit of the last accepted round, on the baselines that are now judged."""
        if state.misfit is None or shortest == state.shortest:
            return state.misfit
        earlier = self._last(state, shortest)
        return decide(earlier, state.chain, state.misfit.parameters, None).misfit

    def _keep(self, trials: CrossValidation, chain: Chain) -> bool:
        """Solve on all baselines, unless that leaves no gain unflagged."""
        solution = trials.solve(chain)
        if solution.phases and solution.phases.estimate.flag.all():
            return False
        self.solution, self.data, self.gains = solution, trials.data, None  # which frees the last table first
        self.gains = self.data.table(solution)
        return True

    def _decide(self, trials: CrossValidation, chain: Chain, last: Misfit | None) -> tuple[Chain, Decision]:
        """Judge a chain, or else its phases alone, and solve it on all baselines if it passes."""
        parameters, phases = count_parameters(trials.data.model), chain.without("amplitude")
        decision = decide(trials, chain, parameters, last)
        if self._options.accept == "always" and not decision.accepted:
            decision = replace(decision, accepted=True, reason=f"{decision.reason} Kept by --accept always.")
        optional = last and not last.amplitudes and phases and phases != chain and not self._options.steps
        if optional and not decision.accepted and (plain := decide(trials, phases, parameters, last)).accepted:
            chain, decision = phases, replace(plain, reason=f"{plain.reason} Amplitudes would add nothing.")
        if decision.accepted and not self._keep(trials, chain):
            reason = "No gain is left unflagged: see --minsnr and --ambiguous."
            decision = replace(decision, accepted=False, reason=reason)
        return chain, decision

    def _rough(self, state: State) -> bool:
        """Whether models stop above the rms, since they must not hold amplitude errors that are yet to be solved."""
        options = self._options
        by_itself = options.mode != "phase" and not (options.steps or options.depths)
        return by_itself and state.stage == "phase" and not self._modeller.small_array

    def _remodel(self, state: State, earlier: State, decision: Decision) -> tuple[State, Image | None]:
        first_amplitudes = state.chain.find("amplitude") and not earlier.chain.find("amplitude")
        if first_amplitudes and (earlier.full_depth or self._modeller.small_array):
            # So far the model had to explain the amplitude errors too, so it is made again, and not held to its score.
            self.make_room()
            image, level = self._modeller.model_above_errors(self.gains, state.dynamic_range)
            return replace(self._with_model(state, image, level), misfit=None), image
        if not self._goes_on(state) or (state.full_depth and not decision.accepted):  # a deeper model may yet succeed
            return state, None
        if state.model or decision.accepted:
            self.make_room()
        last = state.model
        if last is None and self.start.is_point and isinstance(self.start.model, ImageModel):
            last = self.start.model.scaled(decision.scale)
        elif (
            last is None
            and self.start.level
            and decision.scale < POLICY.steady_scale
            and isinstance(self.start.model, ImageModel)
        ):
            last = self.start.model.of_sources()  # they are fitted again, but its components would keep the errors
        level = state.level + (0 if decision.accepted or self._options.depths else _failures(state))
        image, level = self._modeller.model(self.gains, last, level, rough=self._rough(state))
        if state.model and state.full_depth and self._modeller.dynamic_range_fell(image, state.dynamic_range):
            image = self._modeller.continue_multiscale(image, rough=self._rough(state))
        return self._with_model(state, image, level), image

    def _with_model(self, state: State, image: Image, level: int) -> State:
        if not shows_a_source(image):  # its components could be anything, and the gains would bend to suit them
            return replace(state, full_depth=True)
        full = self._modeller.at_full_depth(image, level, rough=self._rough(state))
        return replace(state, model=image.model, level=level + 1, full_depth=full, dynamic_range=dynamic_range(image))

    def _goes_on(self, state: State) -> bool:
        """Whether to try deeper models: once a round has been kept, or for amplitudes that the user wants."""
        return bool(state.chain or (state.stage == "amplitude" and state.model and self._options.asks_for_amplitudes))

    def _next_stage(self, state: State, earlier: State, decision: Decision, closure: Closure) -> State:
        """Decide whether this stage is over, and what follows it."""
        options, over, steady = self._options, "", decision.scale < POLICY.steady_scale or not decision.accepted
        if options.steps:
            return state
        if state.chain and state.model is None:
            over = "the calibrated image shows no source to improve the model with"
        elif not self._goes_on(state):
            over = "no round helps"
        elif state.stage == "phase" and earlier.model and closure.at_noise:
            over = "the closure residuals are down to the noise"
        elif self._rough(state) and state.full_depth and (earlier.full_depth or self.start.level) and steady:
            over = "the phases have settled"
        elif earlier.full_depth and not (decision.accepted and _progresses(state, earlier, decision, closure)):
            over = "nothing improves any further"
        has_model = state.model is not None or not self.start.is_point
        if over and has_model and state.stage == "phase" and options.mode != "phase":
            deeper = self._rough(state) and state.model is not None
            state, over = replace(state, stage="amplitude", full_depth=state.full_depth and not deeper), ""
            if options.asks_for_amplitudes and self._modeller.small_array and state.dynamic_range > 1:
                state = self._above_errors(state)
        return replace(state, stop=over)

    def _above_errors(self, state: State) -> State:
        """A small array's deep model can hold its amplitude errors so well that they never show. Make it anew."""
        shallow = self._with_model(state, *self._modeller.model_above_errors(self.gains, state.dynamic_range))
        misfit = None
        if state.chain:
            trials = self._next(shallow, state.shortest)
            misfit = decide(trials, state.chain, count_parameters(shallow.model), None).misfit
        return replace(shallow, misfit=misfit, dynamic_range=state.dynamic_range)


def absorbed_power(antennas: int, solved_at: float, now: float) -> float:
    """Give the power, over the present residual's, that gains took from a model of a lower dynamic range."""
    return POLICY.absorbed_errors / antennas * max((now / solved_at) ** 2 - 1, 0)


def _failures(state: State) -> int:
    """Count the latest rounds that were not kept. The gains have not changed since, so the depth may fall faster."""
    return next((count for count, record in enumerate(state.records[::-1]) if record["accepted"]), 0)


def _has_free_phases(chain: Chain) -> bool:
    return any(term.solint.channels for term in chain.terms)


def _progresses(state: State, earlier: State, decision: Decision, closure: Closure) -> bool:
    sharper = state.dynamic_range / earlier.dynamic_range - 1
    if state.misfit is None or earlier.misfit is None or sharper >= POLICY.least_image_progress:
        return True
    fine = not closure.ratio > POLICY.near_noise and 1 - decision.misfit.total / earlier.misfit.total
    return decision.progress >= POLICY.least_progress or fine >= POLICY.least_fine_progress
